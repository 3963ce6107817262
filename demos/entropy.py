"""The paper's entropy plot: the free energy H0 falls exponentially, in 1D and in a 3D box."""

import numpy as np
from common import arguments, save, say
from matplotlib.figure import Figure

import fem_spin as fs

WIDTH = 100e-9


def decay(dimension: int, coarse: bool) -> tuple[np.ndarray, np.ndarray]:
    """Times in ps, and H0 in J/m²."""
    section = {"width": WIDTH, "depth": WIDTH} if dimension == 3 else {}
    layers = [("lead", "400 nm"), ("magnet", "400 nm"), ("lead", "400 nm")]
    device = fs.Device(
        mesh=fs.Stack(
            layers=layers, dimension=dimension, size="20 nm" if coarse else "5 nm", **section
        ),
        material=fs.Material(
            diffusivity="1e-3 m^2/s", spin_lifetime="1 ps", relative_permittivity=11.8
        ),
        regions={
            "lead": fs.Material(doping="1e21 m^-3"),
            "magnet": fs.Material(
                doping="4e18 m^-3",
                polarization=0.9,
                magnetization=[0, 0, 1],
                precession_rate="4e12 1/s",
            ),
        },
        contacts={"left": fs.Contact(voltage="0 V"), "right": fs.Contact(voltage="0 V")},
        thermal_voltage="25.9 mV",
    )
    time = fs.Time(end="150 ps" if coarse else "300 ps")
    history = fs.Simulation(device).evolve(time, fs.Initial(density="1e21 m^-3")).history
    return 1e12 * history["time"], history["H0"] / WIDTH ** (dimension - 1)


def late_rate(times: np.ndarray, H0: np.ndarray) -> float:
    """Per ps, from 100 ps on."""
    late = times > 100
    return float(-np.polyfit(times[late], np.log(H0[late]), 1)[0])


def main() -> None:
    args = arguments(__doc__)
    runs = {dimension: decay(dimension, args.coarse) for dimension in (1, 3)}
    for dimension, run in runs.items():
        say(f"{dimension}D: H0 falls at {late_rate(*run):.4f} per ps")

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        axes.semilogy(*runs[1], label=f"1D: {late_rate(*runs[1]):.4f} per ps")
        axes.semilogy(
            *runs[3],
            "o",
            markevery=0.04,
            fillstyle="none",
            label=f"3D: {late_rate(*runs[3]):.4f} per ps",
        )
        axes.set(xlabel="time (ps)", ylabel="free energy $H_0$ (J/m²)")
        axes.legend()

    save(draw, args.output / "entropy.png", (6.5, 4.2))


if __name__ == "__main__":
    main()
