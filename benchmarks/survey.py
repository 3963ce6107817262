"""A seeded survey of random stacks, each solved from a cold start with default settings.

python benchmarks/survey.py            # 300 stacks in 1D, and 30 each in 2D and 3D
mpirun -n 2 python benchmarks/survey.py --dimension 3 --seeds 4 17
"""

import argparse
import logging
import sys
import time

from mpi4py import MPI

import numpy as np

import fem_spin as fs

COUNTS = {1: 300, 2: 30, 3: 30}


def random_device(dimension: int, seed: int) -> fs.Device:
    """2 to 7 layers of 5 to 1000 nm; 1e17 to 1e26 m⁻³; p up to 0.99; τ 0.1 ps to 1 ns; ±10 V."""
    random = np.random.default_rng([dimension, seed])

    def decades(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    regions, layers = {}, []
    for index in range(random.integers(2, 8)):
        magnet = {
            "polarization": min(random.uniform(0, 1.1), 0.99),
            "magnetization": random.normal(size=3),
            "precession_rate": decades(1e9, 1e13),
        }
        regions[f"layer{index}"] = fs.Material(
            doping=decades(1e17, 1e26),
            diffusivity=decades(1e-4, 1e-2),
            spin_lifetime=decades(1e-13, 1e-9),
            relative_permittivity=random.uniform(8, 16),
            **(magnet if random.random() < 0.6 else {}),
        )
        layers.append((f"layer{index}", decades(5e-9, 1e-6)))
    width, depth = decades(2e-8, 1e-6), decades(2e-8, 1e-6)
    section = [
        {},
        {"width": width},
        {"diameter": width} if seed % 2 else {"width": width, "depth": depth},
    ]
    return fs.Device(
        mesh=fs.Stack(layers=layers, dimension=dimension, **section[dimension - 1]),
        regions=regions,
        contacts={
            "left": fs.Contact(voltage=0),
            "right": fs.Contact(voltage=random.uniform(-10, 10)),
        },
    )


def survey(dimension: int, seeds: list[int], linear: str, verbose: bool) -> int:
    """Print one line for the dimension, and return the number of failures."""
    say = print if MPI.COMM_WORLD.rank == 0 else lambda *_, **__: None
    iterations, failed, negative, indefinite, unbalanced, floors = {}, [], [], [], [], 0
    started = time.perf_counter()
    for seed in seeds:
        try:
            solution = fs.Simulation(
                random_device(dimension, seed), fs.Solver(linear=linear)
            ).solve()
        except fs.ConvergenceError as error:
            failed.append(seed)
            say(f"{dimension}D seed {seed}: {error}", flush=True)
            continue
        iterations[seed] = solution.newton_iterations
        positivity, balance = (
            solution.checks[k] for k in ("positive_semidefinite", "current_balance")
        )
        negative += [seed] * (positivity["least_n0"] <= 0)
        indefinite += [seed] * (not positivity["held"])
        unbalanced += [seed] * (not balance["held"])
        floors += (balance["relative_imbalance"] or 0) > balance["limit"]
        if verbose:
            say(
                seed,
                solution.newton_iterations,
                solution.linear_iterations,
                solution.currents,
                solution.warnings,
                flush=True,
            )
    counts = list(iterations.values()) or [0]
    say(
        f"{dimension}D: {len(iterations)} of {len(seeds)} converged in "
        f"{time.perf_counter() - started:.0f} s; "
        f"Newton iterations: median {np.median(counts):.0f}, "
        f"most {max(counts)}; hardest seeds {sorted(iterations, key=iterations.get)[::-1][:5]}; "
        f"n0 not positive {negative}; N not semi-definite {indefinite}; "
        f"balance over 1e-7 {floors}, of which above the rounding floor {unbalanced}",
        flush=True,
    )
    return len(failed) + len(negative)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--dimension", type=int, choices=COUNTS)
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--linear", default="auto", choices=("auto", "direct", "iterative"))
    parser.add_argument("--verbose", action="store_true")
    args = parser.parse_args()
    logging.getLogger("fem_spin").setLevel(logging.ERROR)
    dimensions = [args.dimension] if args.dimension else COUNTS
    return int(
        sum(
            survey(d, args.seeds or list(range(COUNTS[d])), args.linear, args.verbose)
            for d in dimensions
        )
        > 0
    )


if __name__ == "__main__":
    sys.exit(main())
