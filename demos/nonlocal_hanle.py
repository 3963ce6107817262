"""A lateral non-local spin valve in 2D: its Hanle curve, beside the 1D formula."""

import numpy as np
from common import MESHES, arguments, save, say
from matplotlib.figure import Figure

import fem_spin as fs

D, TAU, DOPING, P, V_TH = 1e-3, 1e-9, 1e23, 0.6, 0.0259
THICKNESS, DISTANCE = 50e-9, 1e-6  # as in the mesh
CHARGE = 1.602176634e-19


def formula(omega: np.ndarray) -> np.ndarray:
    """The non-local resistance in Ω m, for point contacts that take no spin back."""
    kappa = np.sqrt((1 + 1j * omega * TAU) / (D * TAU))
    conductivity = CHARGE * DOPING * D / V_TH
    return (P**2 / (2 * conductivity * THICKNESS) * np.exp(-kappa * DISTANCE) / kappa).real


def simulate(omega: np.ndarray) -> np.ndarray:
    """The detector's voltage against the channel's far end, over the injected current."""
    # Poor conductors, so that little spin flows back into them.
    magnet = fs.Material(diffusivity=1e-4 * D, polarization=P, magnetization=[1, 0, 0])
    device = fs.Device(
        mesh=fs.MeshFile(file=MESHES / "nonlocal_valve.geo", unit="nm"),
        material=fs.Material(
            doping=DOPING, diffusivity=D, spin_lifetime=TAU, relative_permittivity=11.8
        ),
        # A magnetisation with no polarisation is a magnetic field.
        regions={
            "channel": fs.Material(magnetization=[0, 1, 0]),
            "injector": magnet,
            "detector": magnet,
        },
        contacts={"top": fs.Contact(voltage="1 mV"), "end": fs.Contact(voltage="0 V")},
        thermal_voltage=V_TH,
    )
    resistances = []

    def measure(solution: fs.Solution) -> None:
        probes = solution.sample([[DISTANCE, 130e-9], [5e-6, 25e-9]])
        # A voltmeter reads the quasi-Fermi potential.
        volts = probes["potential"] - V_TH * np.log(probes["n0"] / DOPING)
        resistances.append((volts[0] - volts[1]) / solution.currents["top"])

    fs.Simulation(device).sweep(
        lambda rate: device.with_region("channel", precession_rate=rate),
        omega,
        name="omega",
        callback=measure,
    )
    return np.array(resistances)


def main() -> None:
    args = arguments(__doc__)
    omega = np.sinh(np.linspace(-1, 1, 7 if args.coarse else 41) * np.arcsinh(30)) / TAU
    ours = simulate(omega)
    difference = np.abs(ours - formula(omega)).max() / ours.max()
    say(f"Largest difference from the formula: {difference:.2%} of the peak")

    def draw(figure: Figure) -> None:
        axes, smooth = figure.subplots(), np.linspace(-30, 30, 601) / TAU
        axes.plot(smooth * TAU, formula(smooth), label="1D formula")
        axes.plot(omega * TAU, ours, "o", fillstyle="none", label="2D simulation")
        axes.set(
            xlabel="precession rate × spin lifetime, ωτ",
            ylabel="non-local resistance × depth (Ω m)",
        )
        axes.legend()

    save(draw, args.output / "nonlocal_hanle.png", (6.5, 4.2))


if __name__ == "__main__":
    main()
