"""A five-layer spin-valve pillar: magnetoresistance and torque against the magnets' angle."""

import numpy as np
from common import arguments, save, say
from matplotlib.figure import Figure

import fem_spin as fs

DIAMETER = 100e-9


def sweep(degrees: np.ndarray, coarse: bool) -> dict[str, np.ndarray]:
    """The free magnet turns from z towards x, and the fixed one stays along z."""
    magnet = fs.Material(polarization=0.6, magnetization=[0, 0, 1], precession_rate="4e12 1/s")
    layers = [
        ("lead", "100 nm"),
        ("fixed", "60 nm"),
        ("spacer", "20 nm"),
        ("free", "60 nm"),
        ("lead", "100 nm"),
    ]
    sizes = {"size": "5 nm"} if coarse else {"size": "2 nm", "cross_size": "12.5 nm"}
    device = fs.Device(
        mesh=fs.Stack(layers=layers, dimension=3, diameter=DIAMETER, **sizes),
        material=fs.Material(
            doping="1e22 m^-3",
            diffusivity="1e-3 m^2/s",
            spin_lifetime="1 ps",
            relative_permittivity=11.8,
        ),
        regions={"fixed": magnet, "spacer": fs.Material(spin_lifetime="10 ps"), "free": magnet},
        contacts={"left": fs.Contact(voltage="0 V"), "right": fs.Contact(voltage="0.2 V")},
        thermal_voltage="25.9 mV",
    )

    def turned(angle: float) -> fs.Device:
        radians = np.radians(angle)
        return device.with_region("free", magnetization=[np.sin(radians), 0, np.cos(radians)])

    return fs.Simulation(device).sweep(turned, degrees, name="angle", unit="°")


def main() -> None:
    args = arguments(__doc__)
    table = sweep(np.linspace(0, 180, 5 if args.coarse else 13), args.coarse)
    resistance = 100 * (table["current_right"][0] / table["current_right"] - 1)
    say(f"Magnetoresistance, antiparallel against parallel: {resistance[-1]:.3f} %")
    angle = np.radians(table["angle"])
    in_plane = table["torque_free_x"] * np.cos(angle) - table["torque_free_z"] * np.sin(angle)

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        left.plot(table["angle"], resistance, "o-")
        left.set(ylabel="magnetoresistance (%)")
        right.plot(table["angle"], 1e23 * in_plane, "o-", label="in the plane, opening the angle")
        right.plot(table["angle"], 1e23 * table["torque_free_y"], "s-", label="across it, along y")
        right.set(ylabel="torque on the free magnet (10⁻²³ J)")
        right.legend(loc="lower center", bbox_to_anchor=(0.5, 1.04))
        for axes in (left, right):
            axes.set(xlabel="angle between the magnets (°)", xticks=range(0, 181, 45))

    save(draw, args.output / "spin_valve.png", (10, 4.2))


if __name__ == "__main__":
    main()
