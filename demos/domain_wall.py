"""A 3D wire with a domain wall m(x): the spin accumulation and the torque along it."""

import numpy as np
from common import arguments, save, say
from matplotlib.figure import Figure

import fem_spin as fs

LENGTH, WALL, OMEGA, P = 600e-9, 40e-9, 2e13, 0.6
HBAR, CHARGE = 1.054571817e-34, 1.602176634e-19


def wall(x: np.ndarray) -> np.ndarray:
    """A Néel wall, from +z through x to −z."""
    s = (x[0] - LENGTH / 2) / WALL
    return np.array([1 / np.cosh(s), 0 * s, -np.tanh(s)])


def solve(coarse: bool) -> fs.Solution:
    sizes = (
        {"size": "4 nm"} if coarse else {"size": "2 nm", "cross_size": "15 nm", "tolerance": 0.01}
    )
    wire = fs.Material(
        doping="1e23 m^-3",
        diffusivity="1e-3 m^2/s",
        spin_lifetime="1 ps",
        relative_permittivity=11.8,
        polarization=P,
        magnetization=wall,
        precession_rate=OMEGA,
    )
    device = fs.Device(
        mesh=fs.Stack(layers=[("wire", LENGTH)], dimension=3, diameter="120 nm", **sizes),
        regions={"wire": wire},
        contacts={"left": fs.Contact(voltage="0 V"), "right": fs.Contact(voltage="50 mV")},
    )
    return fs.Simulation(device).solve()


def adiabatic_torque(solution: fs.Solution) -> float:
    """−ħpI/q. The current's polarisation is −p m, and it turns over in crossing a wide wall."""
    return -HBAR * P * solution.currents["right"] / CHARGE


def main() -> None:
    args = arguments(__doc__)
    solution = solve(args.coarse)
    say(f"Torque along z: {solution.torque['wire'][2] / adiabatic_torque(solution):.3f} of −ħpI/q")
    line = solution.profile(301)
    m, n = wall(np.array([line["x"]])), np.array([line[f"n{k}"] for k in (1, 2, 3)])
    panels = {
        "magnetisation m": m,
        "spin density n (10²⁰ m⁻³)": n / 1e20,
        "torque density ħω m×n (J/m³)": HBAR * OMEGA * np.cross(m, n, axis=0),
    }

    def draw(figure: Figure) -> None:
        for axes, (label, rows) in zip(
            figure.subplots(3, sharex=True), panels.items(), strict=True
        ):
            axes.plot(1e9 * line["x"], rows.T, label=["x", "y", "z"])
            axes.set(ylabel=label)
        figure.axes[0].legend(title="component")
        figure.axes[-1].set(xlabel="x (nm)")

    save(draw, args.output / "domain_wall.png", (7, 7.5))
    solution.save(args.output / "domain_wall", overwrite=True)
    say(f"Wrote {fs.plot(args.output / 'domain_wall')[-1]}")


if __name__ == "__main__":
    main()
