"""A current along a strip piles up opposite spins at its two edges: the spin Hall effect."""

import numpy as np
from common import arguments, save, say
from matplotlib.figure import Figure

import fem_spin as fs

D, TAU, DOPING, THETA = 1e-2, 2.5e-9, 3e22, 1e-3
LENGTH, WIDTH, CHARGE = 120e-6, 40e-6, 1.602176634e-19


def formula(solution: fs.Solution, y: np.ndarray) -> np.ndarray:
    """n3 far from the contacts, with y from the middle of the strip."""
    flux, spin_length = solution.currents["right"] / (CHARGE * WIDTH), np.sqrt(D * TAU)
    shape = np.sinh(y / spin_length) / np.cosh(WIDTH / (2 * spin_length))
    return -THETA * flux * spin_length / (2 * D) * shape


def solve(coarse: bool) -> fs.Solution:
    strip = fs.Material(
        doping=DOPING, diffusivity=D, spin_lifetime=TAU, preset="GaAs", spin_hall_angle=THETA
    )
    size = 4e-6 if coarse else 1e-6
    device = fs.Device(
        mesh=fs.Stack(layers=[("strip", LENGTH)], dimension=2, width=WIDTH, size=size),
        regions={"strip": strip},
        contacts={"left": fs.Contact(voltage=0), "right": fs.Contact(voltage="0.5 V")},
    )
    return fs.Simulation(device).solve()


def spin(solution: fs.Solution, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """n3, with y from the middle of the strip."""
    x, y = np.broadcast_arrays(x, y)
    points = np.column_stack([x.ravel(), y.ravel() + WIDTH / 2])
    return solution.sample(points)["n3"].reshape(x.shape)


def main() -> None:
    args = arguments(__doc__)
    solution = solve(args.coarse)
    x, y = np.linspace(0, LENGTH, 241), np.linspace(-WIDTH / 2, WIDTH / 2, 81)
    whole = spin(solution, x[None, :], y[:, None])
    ours, exact = spin(solution, 0.7 * LENGTH, y), formula(solution, y)
    say(f"Largest difference from the formula: {np.abs(ours - exact).max() / exact.max():.2%}")

    def draw(figure: Figure) -> None:
        plan, cut = figure.subplots(1, 2, width_ratios=[2.2, 1])
        image = plan.pcolormesh(x * 1e6, y * 1e6, 2e3 * whole / DOPING, cmap="RdBu_r")
        plan.set(title="Electrons drift to the right", xlabel="x (µm)", ylabel="y (µm)")
        figure.colorbar(image, label="$2n_3/n_0$ (‰)")
        cut.plot(2e3 * exact / DOPING, y * 1e6, label="formula")
        cut.plot(2e3 * ours[::2] / DOPING, y[::2] * 1e6, ".", label="simulation")
        cut.set(title=f"x = {0.7e6 * LENGTH:.0f} µm", xlabel="$2n_3/n_0$ (‰)", ylabel="y (µm)")
        cut.legend()

    save(draw, args.output / "spin_hall.png", (11, 3.4))


if __name__ == "__main__":
    main()
