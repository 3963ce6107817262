"""A spot of light pumps spin into a quantum well, with and without the persistent spin helix."""

import numpy as np
from common import arguments, save, say
from matplotlib.figure import Figure
from scipy.integrate import quad_vec

import fem_spin as fs

D, TAU, DOPING = 1e-2, 2e-9, 1e23
Q, SPOT, RATE, SIDE = 5e5, 6e-7, 1e31, 32e-6  # q in 1/m; the spot's width and rate; the sheet


def formula(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """n3 in an endless sheet at equal strengths, with x and y from the spot's centre.

    Seen from a frame that turns with the helix, the spin just diffuses and decays.
    """
    k, along = 2 * Q, (x + y) / np.sqrt(2)

    def pumped_before(age: float) -> np.ndarray:
        kept = SPOT**2 / (SPOT**2 + 2 * D * TAU * age)
        exponent = age + kept * ((x**2 + y**2) / (2 * SPOT**2) + k**2 * D * TAU * age)
        return kept * np.exp(-exponent) * np.cos(k * along * (1 - kept))

    return RATE * TAU * quad_vec(pumped_before, 0, 30, epsrel=1e-7)[0]


def solve(dresselhaus: float, size: float) -> fs.Solution:
    well = fs.Material(
        doping=DOPING,
        diffusivity=D,
        spin_lifetime=TAU,
        preset="GaAs",
        rashba=Q,
        dresselhaus=dresselhaus,
        spin_generation=fs.Spot(peak=[0, 0, RATE], centre=[SIDE / 2, SIDE / 2], width=SPOT),
    )
    device = fs.Device(
        mesh=fs.Stack(layers=[("well", SIDE)], dimension=2, width=SIDE, size=size, cross_size=size),
        regions={"well": well},
        contacts={"left": fs.Contact(voltage=0)},
    )
    return fs.Simulation(device).solve()


def spin(solution: fs.Solution, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """n3, with x and y from the spot's centre."""
    points = np.column_stack([x.ravel(), y.ravel()]) + SIDE / 2
    return solution.sample(points)["n3"].reshape(x.shape)


def main() -> None:
    args = arguments(__doc__)
    solutions = [solve(strength, 5e-7 if args.coarse else 2.5e-7) for strength in (0.0, Q)]
    axis = np.linspace(-12e-6, 12e-6, 161)
    maps = [spin(each, *np.meshgrid(axis, axis)) for each in solutions]
    line = np.linspace(-9e-6, 9e-6, 73)
    ours, exact = spin(solutions[1], line, line), formula(line, line)
    say(f"Largest difference from the formula: {np.abs(ours - exact).max() / exact.max():.2%}")

    def draw(figure: Figure) -> None:
        *panels, cut = figure.subplots(1, 3, width_ratios=[1, 1, 1.2])
        titles = "Rashba alone", "Rashba = Dresselhaus"
        for axes, n3, title in zip(panels, maps, titles, strict=True):
            image = axes.pcolormesh(
                axis * 1e6, axis * 1e6, 200 * n3 / DOPING, cmap="RdBu_r", vmin=-0.1, vmax=0.1
            )
            axes.set(title=title, xlabel="x (µm)", ylabel="y (µm)", aspect="equal")
        bar = panels[1].inset_axes((1.04, 0, 0.05, 1))
        figure.colorbar(image, cax=bar, extend="both", ticks=[-0.1, 0, 0.1], format="{x:g}%")
        cut.plot(line * 2**0.5 * 1e6, 200 * exact / DOPING, label="formula")
        cut.plot(line * 2**0.5 * 1e6, 200 * ours / DOPING, ".", label="simulation")
        cut.set(title="Along the helix", xlabel="distance (µm)", box_aspect=1 / 1.2)
        cut.set(ylabel="spin polarisation $2n_3/n_0$ (%)")
        cut.legend(loc="upper right", frameon=False, handlelength=1, handletextpad=0.4)

    save(draw, args.output / "spin_helix.png", (11, 3.4))


if __name__ == "__main__":
    main()
