"""A 2D MESFET with magnetic source and drain: output curves, parallel and antiparallel."""

import numpy as np
from common import MESHES, arguments, save, say
from matplotlib.figure import Figure

import fem_spin as fs


def mesfet(gate: float, drain: float, coarse: bool) -> fs.Device:
    well = fs.Material(
        doping="5e23 m^-3", polarization=0.9, magnetization=[0, 0, 1], spin_lifetime="1 ps"
    )
    return fs.Device(
        mesh=fs.MeshFile(file=MESHES / "mesfet.geo", unit="nm", size="12 nm" if coarse else "5 nm"),
        material=fs.Material(diffusivity="1e-3 m^2/s", relative_permittivity=11.8),
        regions={
            "channel": fs.Material(doping="1e23 m^-3", spin_lifetime="100 ps"),
            "source_well": well,
            "drain_well": well,
        },
        contacts={
            "source": fs.Contact(voltage=0.0),
            "gate": fs.Contact(voltage=gate, kind="schottky", barrier="0.8 V"),
            "drain": fs.Contact(voltage=drain),
        },
    )


def main() -> None:
    args = arguments(__doc__)
    gates, drains = (0.0, -1.5, -3.0, -7.0), np.linspace(0, 2, 3 if args.coarse else 9)
    simulation = fs.Simulation(mesfet(0.0, 0.0, args.coarse))
    currents = {}
    for gate in gates:
        for sign in (1, -1):

            def device(drain: float, gate: float = gate, sign: int = sign) -> fs.Device:
                return mesfet(gate, drain, args.coarse).with_region(
                    "drain_well", magnetization=[0, 0, sign]
                )

            currents[gate, sign] = simulation.sweep(device, drains, name="drain")["current_drain"]
        say(f"Gate {gate} V, drain 2 V: {currents[gate, 1][-1]:.4g} A/m")

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        for index, gate in enumerate(gates):
            parallel, opposed = currents[gate, 1], currents[gate, -1]
            left.plot(drains, parallel, f"C{index}o-", markersize=3, label=f"gate {gate:g} V")
            left.plot(drains, opposed, f"C{index}--")
            if gate != gates[-1]:  # Pinched off, the channel carries no current to compare.
                right.plot(drains[1:], 100 * (parallel[1:] / opposed[1:] - 1), f"C{index}o-")
        left.set(
            xlabel="drain voltage (V)",
            ylabel="drain current (A/m)",
            title="Parallel (solid) and antiparallel (dashed)",
        )
        right.set(xlabel="drain voltage (V)", ylabel="magnetoresistance (%)")
        left.legend()

    save(draw, args.output / "mesfet.png", (10, 4.2))
    simulation.update(mesfet(-1.5, 1.0, args.coarse))
    simulation.solve(output=args.output / "mesfet", overwrite=True)
    say(f"Wrote {fs.plot(args.output / 'mesfet')[-1]}")


if __name__ == "__main__":
    main()
