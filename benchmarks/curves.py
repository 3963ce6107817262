"""The cost of sweeps, of the choice of linear solver, and of contacts, with the answers checked.

python benchmarks/curves.py [PART ...]     # default: all parts
"""

import re
import sys
import time
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dgbsv
from timing import EXAMPLES, HERE, Report, main, median, ours

import fem_spin as fs

CASES = HERE.parent / "tests" / "cases"
CHECKER_CURRENT = 15.62  # A/m, from an independent solver


def _seconds(work) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def sweep_point(report: Report) -> None:
    """Bias steps of 10 mV on `valve`, in turns with LAPACK on a band of the Jacobian's shape."""
    valve = fs.read_case(EXAMPLES / "valve.toml").device
    simulation, volts, ratios = fs.Simulation(valve), np.linspace(0.2, 1.2, 101), []
    size = simulation.solve().unknowns
    band = np.asfortranarray(np.random.default_rng(0).random((28, size)) + 20 * np.eye(28)[:, [18]])
    table, work = {}, band.copy("F")

    def banded() -> float:
        """In place, since SciPy's own copy can take as long again."""
        work[:] = band
        return _seconds(lambda: dgbsv(9, 9, work, band[0], overwrite_ab=True))

    def sweep() -> None:
        table.update(simulation.sweep(lambda U: valve.with_contact("right", voltage=U), volts))

    for _ in range(7):
        point = _seconds(sweep) / len(volts)
        lapack = np.mean([banded() for _ in range(300)])
        ratios.append((point / lapack, point, lapack))
    ratio, point, lapack = sorted(ratios)[3]
    print(f"  {size:,} unknowns: a point {1e3 * point:.1f} ms, LAPACK {1e3 * lapack:.2f} ms")
    cold = fs.Simulation(simulation.device).solve().currents["right"]
    report.figure("from a cold solve", abs(table["current_right"][-1] / cold - 1), most=1e-7)
    report.figure("banded solves for a point", ratio, most=3)


def lateral_valve(field: str = "") -> str:
    """The `hanle` example in 3D, on a fixed mesh. With a `field` it is one point of the curve."""
    case = (EXAMPLES / "hanle.toml").read_text().split("[output]")[0]
    mesh = 'dimension = 3\ndepth = "1 um"\nsize = "30 nm"\ncross_size = "40 nm"'
    case = re.sub(r"cross_section = .*", "", case).replace("dimension = 2", mesh)
    case = case.replace('"-5 uA"', '"-0.5 uA"')
    return case.split("[sweep]")[0].replace('"0 T"]', f'"{field}"]') if field else case


def hanle(report: Report) -> None:
    """A cold solve costs more in a stronger field, so its mean over the curve is the measure."""
    ours(lateral_valve("10 mT").replace('"30 nm"', '"200 nm"'), contact="left")
    cold, signals = [], {}

    def solve_cold(*indices: int) -> None:
        for index in indices:
            cold.append(ours(lateral_valve(f"{15 * index - 300} mT"), contact="left"))
            signals[index] = fs.load("case_results").summary["resistances"]["nonlocal"]

    solve_cold(4, 12, 20)
    curve = ours(lateral_valve(), contact="left")
    swept = fs.load("case_results").sweep["resistance_nonlocal"]
    solve_cold(28, 36)
    print(f"  the curve: {curve}\n  cold: {', '.join(f'{run.seconds:.1f} s' for run in cold)}")
    report.figure("unknowns, in thousands", curve.unknowns / 1000, least=200)
    miss = max(abs(swept[index] - signal) for index, signal in signals.items()) / swept.max()
    report.figure("from the cold solves, over the peak", miss, most=1e-6)
    report.figure("cold solves", curve.seconds / np.mean([run.seconds for run in cold]), most=10)


def auto(report: Report) -> None:
    """`checker` with each linear solver, in turns. `auto` is one of them, so it is not timed."""
    given = (CASES / "checker.toml").read_text()
    for size in (8, 4, 3, 2, 1, 0.5):
        case = given.replace("checker.geo", str(CASES / "checker.geo"))
        case = case.replace('"2 nm"', f'"{size} nm"')
        cases = {kind: f'{case}[solver]\nlinear = "{kind}"\n' for kind in ("direct", "iterative")}
        ours(case)
        chosen = fs.load("case_results").summary["linear_solver"]
        turns = [[ours(each) for each in cases.values()] for _ in range(5 if size > 1 else 1)]
        runs = dict(zip(cases, map(median, zip(*turns, strict=True)), strict=True))
        print(
            f"  {size} nm, auto is {chosen}", *(f"{k}: {v}" for k, v in runs.items()), sep="\n    "
        )
        report.answer(chosen, runs[chosen], CHECKER_CURRENT)
        difference = abs(runs["iterative"].current / runs["direct"].current - 1)
        report.figure("between the solvers", difference, most=1e-7)
        best = min(run.seconds for run in runs.values())
        report.figure("auto over the best", runs[chosen].seconds / best, most=1.2)


def contacts(report: Report) -> None:
    """The Krylov steps of a cold solve, against those of the plain device on the same mesh."""
    pillar = fs.read_case(EXAMPLES / "pillar.toml").device
    _against_plain(report, pillar, nonlinear=False)
    _against_plain(report, pillar.with_contact("right", voltage="1 V"), nonlinear=True)


def _against_plain(report: Report, pillar: fs.Device, *, nonlinear: bool) -> None:
    """Where the contacts are `nonlinear`, they take more Newton iterations with any solver."""
    barrier = {"resistance_area": "1e-9 ohm m^2", "polarization": 0.4, "magnetization": [0, 1, 0]}
    cuts = {
        f"{magnet} {other}": fs.Interface(
            between=[magnet, other], resistance_area="1e-9 ohm m^2", polarization=0.4
        )
        for magnet in ("fixed", "free")
        for other in ("lead", "spacer")
    }
    copper = fs.Material(resistivity="17 nohm m", spin_diffusion_length="400 nm")
    metal = replace(pillar, regions=dict(pillar.regions) | {"lead": copper})
    variants = {
        "tunnel contacts": pillar.with_contact("left", **barrier).with_contact("right", **barrier),
        "interfaces": replace(pillar, interfaces=cuts),
        "metal leads": metal,
        "metal leads and interfaces": replace(metal, interfaces=cuts),
        "a given current": pillar.with_contact("right", current="0.44 uA"),
    }
    plain = fs.Simulation(pillar).solve()
    print(f"  at {pillar.contacts['right'].voltage:g} V")
    print(f"  plain: {plain.linear_iterations} steps in {plain.newton_iterations} iterations")
    for name, device in variants.items():
        found = fs.Simulation(device).solve()
        print(f"  {name}: {found.linear_iterations} steps in {found.newton_iterations} iterations")
        layers = fs.Stack(layers=device.mesh.layers, size=device.mesh.size)
        exact = fs.Simulation(replace(device, mesh=layers, cross_section=np.pi * 60e-9**2)).solve()
        ours, theirs = (s.voltages["right"] / s.currents["right"] for s in (found, exact))
        report.figure("from the resistance in 1D, in %", 100 * abs(ours / theirs - 1), most=1)
        if device.contacts["right"].current is None:  # That takes a solve more, for its voltage.
            growth = found.linear_iterations / plain.linear_iterations
            each = growth * plain.newton_iterations / found.newton_iterations
            report.figure("growth in each Newton iteration", each, most=2)
            if nonlinear:
                print(f"  growth in all: {growth:.3g}")
            else:
                report.figure("growth in all", growth, most=2)


if __name__ == "__main__":
    sys.exit(main(__doc__, sweep_point, hanle, auto, contacts))
