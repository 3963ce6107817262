"""Times whole processes against each other in one run, and checks their answers.

python benchmarks/speed.py [PART ...]     # default: all parts

Meshes are made once, in the work folder. Every contender first runs on a small mesh of the same
kind, which warms its form cache. DEVSIM is optional: pip install '.[devsim]'.
"""

import importlib.util
import math
import re
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

from timing import ENVIRONMENT, EXAMPLES, HERE, PYTHON, Report, Run, main, measure, median, ours

PILLAR_CURRENT = 5.40963e-7  # A, from the 1D problem
CUBE_CURRENT = 7.07438 * 1.602176634e-19 * 1.689e22 * 1e-3 * 1e-6
CUBE = """thermal_voltage = "25.9 mV"
mesh = {{ file = "{mesh}", unit = "um" }}
material = {{ diffusivity = "1e-3 m^2/s", spin_lifetime = "1 ps", relative_permittivity = 11.8 }}
regions = {{ lead.doping = "1.689e22 m^-3", middle.doping = "6.756e21 m^-3" }}
contacts = {{ left.voltage = "0 V", right.voltage = "0.259 V" }}
"""
MESHER = """import gmsh, sys
gmsh.initialize(["", "-setnumber", "size", sys.argv[2], "-v", "2"])
gmsh.open(sys.argv[1])
gmsh.model.mesh.generate(3)
gmsh.option.setNumber("Mesh.MshFileVersion", float(sys.argv[4]))
gmsh.option.setNumber("Mesh.Binary", sys.argv[4] != "2.2")
gmsh.write(sys.argv[3])
"""
GUESSER = """import time, fem_spin
from fem_spin.results.suspicion import suspected_errors
state = fem_spin.read_case("case.toml").simulation()._state
solution = state.solve()
solution.fields()  # Writing the results needs the fluxes in any case.
started = time.perf_counter()
suspected_errors(state.problem, state.state, solution)
print(time.perf_counter() - started)
"""


def mesh(name: str, size: float) -> str:
    """The cube is saved as text in format 2.2, which is all that DEVSIM reads."""
    path = f"{name}_{size:g}.msh"
    if not Path(path).exists():
        version = "2.2" if name == "cube" else "4.1"
        measure(PYTHON, "-c", MESHER, HERE.parent / "meshes" / f"{name}.geo", size, path, version)
    return path


def pillar(size: float, doping: float = 1e21, extra: str = "") -> str:
    text = (HERE.parent / "demos" / "pillar.toml").read_text()
    text = text.replace("../meshes/layered_pillar.geo", mesh("pillar", size))
    return text.replace("4e18", f"{4e-3 * doping:g}").replace('"1e21', f'"{doping:g}') + extra


def pillar_in_1d(doping: float) -> float:
    """The pillar's current in A, from its layers on a graded 1D mesh."""
    layers = (("lead", 400), ("fixed", 200), ("free", 200), ("lead", 400))
    stack = ", ".join(f'{{ region = "{name}", thickness = "{nm} nm" }}' for name, nm in layers)
    case = re.sub(r"file = .*\nunit = .*", f"layers = [{stack}]", pillar(30, doping))
    return ours(case).current * math.pi * 200e-9**2


def peer(script: str, path: str) -> Run:
    run = measure(PYTHON, HERE / script, path)
    run.current = float(run.output.split()[-1])
    return run


def against_plain(report: Report) -> None:
    ours(pillar(30))
    peer("plain_fenicsx.py", mesh("pillar", 60))
    first, plain = ours(pillar(18.6)), peer("plain_fenicsx.py", mesh("pillar", 18.6))
    fast = median([first, ours(pillar(18.6)), ours(pillar(18.6))])
    report.answer("fem_spin", fast, PILLAR_CURRENT)
    report.answer("plain script", plain, PILLAR_CURRENT)
    report.figure("times faster", plain.seconds / fast.seconds, least=25)
    report.figure("share of the memory", fast.megabytes / plain.megabytes, most=0.2)


def against_devsim(report: Report) -> None:
    if importlib.util.find_spec("devsim") is None:
        print("  skipped: DEVSIM is not installed")
        return
    ours(CUBE.format(mesh=mesh("cube", 0.06)))
    peer("devsim_cube.py", mesh("cube", 0.06))
    case = CUBE.format(mesh=mesh("cube", 0.0252))
    first, devsim = ours(case), peer("devsim_cube.py", mesh("cube", 0.0252))
    fast = median([first, ours(case), ours(case)])
    report.answer("fem_spin", fast, CUBE_CURRENT)
    print(f"  DEVSIM: {devsim}, {100 * (devsim.current / CUBE_CURRENT - 1):+.1f}% from exact")
    report.figure("times faster", devsim.seconds / fast.seconds, least=16)


def scaling(report: Report) -> None:
    ours(pillar(30))
    for doping in (1e21, 1e25):
        small = median([ours(pillar(18.6, doping)) for _ in range(3)])
        large = ours(pillar(8.4, doping))
        print(f"  doping {doping:g}: {small}\n  doping {doping:g}: {large}")
        growth = (large.seconds / large.unknowns) / (small.seconds / small.unknowns)
        report.figure("growth of the time per unknown", growth, most=1.5)
        report.figure("growth of the Krylov steps", large.krylov / small.krylov, most=2)
        report.figure("memory in GB", large.megabytes / 1000, most=3)
        # At 1e25 neither mesh resolves the Debye length, so the error can only be asked to fall.
        exact = pillar_in_1d(doping)
        coarse, fine = (abs(run.current / exact - 1) for run in (small, large))
        print(f"  errors of the current: {100 * coarse:.2g}% and {100 * fine:.2g}%")
        report.figure("share of the error that is left", fine / coarse, most=0.5)


def largest(report: Report) -> None:
    """It needs 13 GB. The small runs stand on both sides, in case the machine's speed drifts."""
    ours(pillar(30))
    cases = [pillar(18.6), pillar(4.8)]
    before, large = [ours(cases[0]) for _ in range(3)], ours(cases[1])
    small = median(before + [ours(cases[0]) for _ in range(3)])
    report.answer("small", small, PILLAR_CURRENT)
    report.answer("large", large, PILLAR_CURRENT)
    report.figure("unknowns, in millions", large.unknowns / 1e6, least=5)
    growth = (large.seconds / large.unknowns) / (small.seconds / small.unknowns)
    report.figure("growth of the time per unknown", growth, most=1.3)
    report.figure("kB per unknown", 1000 * large.megabytes / large.unknowns, most=2.5)


def ranks(report: Report) -> None:
    ours(pillar(30), 2)
    # In turns, so that a slow spell of the machine falls on both.
    pairs = [(ours(pillar(8.4)), ours(pillar(8.4), 2)) for _ in range(3)]
    print("  in turns:", ", ".join(f"{a.seconds:.1f} and {b.seconds:.1f} s" for a, b in pairs))
    large, two = (median(list(runs)) for runs in zip(*pairs, strict=True))
    eight = ours(pillar(8.4), 8)
    for name, run in (("one rank", large), ("two ranks", two), ("eight ranks", eight)):
        report.answer(name, run, PILLAR_CURRENT)
    report.figure("two ranks, times faster", large.seconds / two.seconds, least=1.6)
    report.figure("two ranks, memory in GB", 2 * two.megabytes / 1000, most=3)
    report.figure("eight ranks, growth of the Krylov steps", eight.krylov / large.krylov, most=1.5)


def degree_2(report: Report) -> None:
    solver = "\n[solver]\ndegree = 2\n"
    ours(pillar(50, extra=solver))
    run = ours(pillar(21, extra=solver), 2)
    report.answer("two ranks", run, PILLAR_CURRENT)
    report.figure("unknowns, in thousands", run.unknowns / 1000, least=500)


def start_up(report: Report) -> None:
    case = (EXAMPLES / "diode.toml").read_text()
    ours(case)
    imports = "from mpi4py import MPI; import dolfinx.fem.petsc, pint"
    pairs = [(ours(case), measure(PYTHON, "-c", imports)) for _ in range(5)]
    diode, bare = (median(list(runs)) for runs in zip(*pairs, strict=True))
    print(f"  the paper's device: {diode.seconds:.2f} s; the imports alone: {bare.seconds:.2f} s")
    report.figure("over twice the imports plus 1 s", diode.seconds / (2 * bare.seconds + 1), most=1)


def indicator(report: Report) -> None:
    """The guess at the errors that every solve on a fixed mesh makes, against the whole run."""
    ours(pillar(30))
    for name, case in (("pillar", pillar(18.6)), ("cube", CUBE.format(mesh=mesh("cube", 0.0252)))):
        whole = median([ours(case) for _ in range(3)])
        guesses = [float(measure(PYTHON, "-c", GUESSER).output.split()[-1]) for _ in range(3)]
        print(f"  {name}: {whole}; the indicator: {sorted(guesses)[1]:.2f} s")
        report.figure(
            "the indicator's share in %", 100 * sorted(guesses)[1] / whole.seconds, most=5
        )


def compiling(report: Report) -> None:
    """The pillar example with an empty form cache, against the same run once that is full."""
    case, shares = (EXAMPLES / "pillar.toml").read_text(), []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as cache, patch.dict(ENVIRONMENT, XDG_CACHE_HOME=cache):
            first, second = ours(case), ours(case)
        print(f"  first run: {first}\n  second run: {second}")
        report.figure("change of the current", abs(first.current / second.current - 1), most=1e-9)
        shares.append(first.seconds / second.seconds - 1)
    report.figure("compiling, over the run itself", sorted(shares)[2], most=0.75)


if __name__ == "__main__":
    parts = against_plain, against_devsim, scaling, largest, ranks, degree_2
    sys.exit(main(__doc__, *parts, start_up, indicator, compiling))
