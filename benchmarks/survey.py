"""A seeded survey of random devices, each solved from a cold start with default settings.

python benchmarks/survey.py                    # 1,000 steady stacks, and 30 devices in 2D and 3D
python benchmarks/survey.py --time             # 100 runs in time
python benchmarks/survey.py --materials        # other seeds, with the keys of docs/materials.md
python benchmarks/survey.py --contacts         # with barriers, probes and currents; also --time
python benchmarks/survey.py --metals           # 100 stacks with metals and interfaces
python benchmarks/survey.py --adapt            # stacks on their default meshes; also --time
mpirun -n 2 python benchmarks/survey.py --dimension 3 --seeds 4 7 --verbose
"""

import argparse
import logging
import sys
import time
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import contact_survey
import numpy as np
import random_metals
from random_contacts import random_circuit_run
from random_devices import random_device, random_run
from random_materials import random_materials

import fem_spin as fs
from fem_spin.device.units import ELEMENTARY_CHARGE
from fem_spin.physics.fermi_dirac import occupation_of

COUNTS = {1: 1000, 2: 20, 3: 10}
WITH_MATERIALS = {1: 150, 2: 6, 3: 3}
RUNS, FEW_STEPS, MOST_STEPS = 100, 2000, 20_000


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def _off_the_chain(device: fs.Device, solution: fs.Solution) -> dict[str, bool]:
    """Compare a stack without magnets with the closed form in its own potential.

    With u = n0 exp(V), the flux is (u_left − u_right)/R, where R = ∫ exp(V)/D dx, and u falls in
    proportion to R. All of it is summed in logarithms, so nothing is lost in rounding.
    For degenerate electrons V includes their excess chemical potential.
    """
    potential, density = solution.function("potential"), solution.function("n0")
    x = potential.function_space.tabulate_dof_coordinates()[:, 0] * solution.scales.length
    rows = np.vstack(MPI.COMM_WORLD.allgather(np.c_[x, potential.x.array, density.x.array]))
    x, potential, n0 = rows[np.unique(rows[:, 0], return_index=True)[1]].T
    V, (names, sizes) = -potential / device.V_th, zip(*device.mesh.layers, strict=True)
    materials = [device.material_of(name) for name in names]
    occupation, at_left, at_right = occupation_of(device, names), V[0], V[-1]
    V = V + occupation.excess(n0)
    layer = np.searchsorted(np.cumsum(sizes), (x[1:] + x[:-1]) / 2)
    D, step = np.array([m.diffusivity for m in materials])[layer], np.abs(np.diff(V)) + 1e-30
    cells = np.log(np.diff(x) / D * -np.expm1(-step) / step) + np.maximum(V[1:], V[:-1])
    before = np.logaddexp.accumulate(np.append(-np.inf, cells))
    after = np.logaddexp.accumulate(np.append(-np.inf, cells[::-1]))[::-1]

    first, last = device.contacts["left"], device.contacts["right"]
    left = occupation.level(np.log(first.density or materials[0].doping))
    left = left - (first.barrier or 0) / device.V_th + at_left
    bias, digits = (solution.voltages["right"] - solution.voltages["left"]) / device.V_th, 0.0
    if first.resistance_area or last.resistance_area:  # Only a part of it falls along the chain.
        right = occupation.level(np.log(last.density or materials[-1].doping))
        bias = left - (right - (last.barrier or 0) / device.V_th + at_right)
        digits = 1e-14 * (100 + np.abs(V).max())
    flux = np.exp(max(left, left - bias) - before[-1]) * -np.expm1(-abs(bias))
    current = np.sign(bias) * ELEMENTARY_CHARGE * flux
    exact = np.exp(np.logaddexp(left + after, left - bias + before) - before[-1] - V)
    floor = solution.checks["current_floor"]["floors"]["right"]
    allowed = 1e-6 * abs(current) + floor * (1 if solution.currents["right"] else 2)
    if digits:
        allowed += digits * ELEMENTARY_CHARGE * np.exp(max(left, left - bias) - before[-1])
    dense = exact > 1e-9 * max(exact.max(), 1e10)
    return {
        "the current is not the closed form's": abs(solution.currents["right"] - current) > allowed,
        "n0 is not the closed form's": (np.abs(n0 - exact) > 1e-5 * exact)[dense].any(),
    }


def faults(device: fs.Device, solution: fs.Solution) -> list[str]:
    """What shows a converged state to be wrong."""
    contacts, checks = device.contacts.values(), solution.checks
    currents = np.array(list(solution.currents.values()))
    magnetic = any(material.polarization for material in device.regions.values())
    magnetic |= device.sets("spin_hall_angle")  # which couples charge and spin as a magnet does
    polarised = any(contact.polarization for contact in contacts)
    # Spin that is injected into a magnet is a battery.
    injected = any(contact.spin_polarization for contact in contacts)
    battery = (magnetic or polarised) and (injected or device.sets("spin_generation"))
    spare = 1e-6 * np.abs(currents).max() + 2 * sum(checks["current_floor"]["floors"].values())
    # Light on a depleted layer pumps more spin than there are electrons. The run warns of it.
    if device.sets("spin_generation") and not checks["positive_semidefinite"]["held"]:
        return []
    found = {
        "n0 is not positive": checks["positive_semidefinite"]["least_n0"] <= 0,
        "the contacts' residuals do not balance": not checks["current_balance"]["held"],
        "the currents do not add up to zero": abs(currents.sum()) > spare,
        "the device gives power": not battery and currents @ list(solution.voltages.values()) < 0,
    }
    if solution.scales.dimension == 1 and not magnetic and all(c.kind != "gate" for c in contacts):
        found |= _off_the_chain(device, solution)
    return [fault for fault, present in found.items() if present]


def adapting(device: fs.Device) -> fs.Device:
    """A stack on its default mesh, which adapts."""
    return replace(device, mesh=replace(device.mesh, tolerance=None))


def adapting_run(seed: int) -> tuple[fs.Device, fs.Time]:
    device, run = random_run(seed)
    return adapting(device), run


def steady_survey(
    dimension: int,
    seeds: list[int],
    linear: str | None,
    verbose: bool,
    make=random_device,
    faults=faults,
) -> bool:
    """Print a line for each failure and one for the dimension. Return whether all is well."""
    solver = fs.Solver(linear=linear or ("auto" if dimension == 1 else "iterative"))
    iterations, wrong, indefinite, under_floor = {}, [], [], 0
    started = time.perf_counter()
    for seed in seeds:
        device = make(dimension, seed)
        try:
            solution = fs.Simulation(device, solver).solve()
        except fs.ConvergenceError as error:
            say(f"{dimension}D seed {seed}: {error}")
            continue
        iterations[seed] = solution.newton_iterations
        found = faults(device, solution)
        wrong += [seed] * bool(found)
        indefinite += [seed] * (not solution.checks["positive_semidefinite"]["held"])
        under_floor += bool(solution.checks["current_floor"]["under_floor"])
        if found or verbose:
            say(f"{dimension}D seed {seed}: {iterations[seed]} its, {solution.currents} {found}")
    counts = list(iterations.values()) or [0]
    say(
        f"{dimension}D: {len(iterations)} of {len(seeds)} converged in "
        f"{time.perf_counter() - started:.0f} s, {len(wrong)} of them to a wrong state. "
        f"Newton iterations: median {np.median(counts):.0f}, most {max(counts)}; "
        f"hardest seeds {sorted(iterations, key=iterations.get)[::-1][:5]}; "
        f"{under_floor} with a current under the rounding floor; |n| > n0/2 in seeds {indefinite}"
    )
    return len(iterations) == len(seeds) and not wrong


def time_survey(seeds: list[int], verbose: bool, make=random_run) -> bool:
    """All runs must finish, and 95% of them in under `FEW_STEPS` steps."""
    steps = {}
    started = time.perf_counter()
    for seed in seeds:
        device, run = make(seed)
        try:
            result = fs.Simulation(device, limits=fs.Limits(steps=MOST_STEPS)).evolve(run)
        except fs.ConvergenceError as error:
            say(f"run {seed}: {error}")
            continue
        steps[seed] = len(result.history["time"]) - 1
        if verbose or steps[seed] >= FEW_STEPS:
            say(f"run {seed}: {steps[seed]} steps")
    counts = np.array(list(steps.values()) or [MOST_STEPS])
    few = int((counts < FEW_STEPS).sum())
    say(
        f"In time: {len(steps)} of {len(seeds)} finished in {time.perf_counter() - started:.0f} s, "
        f"{few} in under {FEW_STEPS} steps. Steps: median {np.median(counts):.0f}, "
        f"most {counts.max()}; hardest seeds {sorted(steps, key=steps.get)[::-1][:5]}"
    )
    return len(steps) == len(seeds) and few >= 0.95 * len(seeds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--time", action="store_true", help="runs in time, not steady states")
    parser.add_argument("--materials", action="store_true", help="with the further material keys")
    parser.add_argument("--contacts", action="store_true", help="with barriers and given currents")
    parser.add_argument("--metals", action="store_true", help="with metals and interfaces")
    parser.add_argument("--dimension", type=int, choices=COUNTS)
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--linear", choices=("auto", "direct", "iterative"))
    parser.add_argument("--unresolved", action="store_true", help="the whole range in 3D too")
    parser.add_argument("--adapt", action="store_true", help="let the stacks' meshes adapt")
    parser.add_argument("--verbose", action="store_true")
    args = parser.parse_args()
    logging.getLogger("fem_spin").setLevel(logging.ERROR)
    if args.contacts and args.time:
        seeds = args.seeds or list(range(contact_survey.RUNS))
        return int(not time_survey(seeds, args.verbose, random_circuit_run))
    if args.contacts:
        passed = [
            contact_survey.contact_survey(d, args.seeds or list(range(n)), args.linear, faults, say)
            for d, n in contact_survey.COUNTS.items()
            if args.dimension in (None, d)
        ]
        return int(not all(passed))
    if args.metals:
        seeds = args.seeds or list(range(random_metals.COUNT))
        make, judge = lambda _, seed: random_metals.random_stack(seed), random_metals.faults
        return int(not steady_survey(1, seeds, args.linear, args.verbose, make, judge))
    if args.time:
        runs = adapting_run if args.adapt else random_run
        return int(not time_survey(args.seeds or list(range(RUNS)), args.verbose, runs))
    plain = partial(random_device, unresolved=args.unresolved)
    counts, draw = (WITH_MATERIALS, random_materials) if args.materials else (COUNTS, plain)
    make = (lambda *which: adapting(draw(*which))) if args.adapt else draw
    passed = [
        steady_survey(d, args.seeds or list(range(counts[d])), args.linear, args.verbose, make)
        for d in ([args.dimension] if args.dimension else COUNTS)
    ]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
