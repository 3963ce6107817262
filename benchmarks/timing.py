"""What the benchmarks of speed share: timed processes, their report, and the command line."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parent / "fem_spin" / "examples"
PYTHON, MPIRUN = sys.executable, str(Path(sys.executable).with_name("mpirun"))
# One thread for every contender, and Python's byte code cached as it is in an installed package.
ENVIRONMENT = os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONDONTWRITEBYTECODE": ""}


@dataclass
class Run:
    seconds: float
    megabytes: float  # the peak of the largest process
    output: str
    current: float = 0.0
    unknowns: int = 0
    krylov: float = 0.0  # steps for each Newton step

    def __str__(self) -> str:
        text = f"{self.seconds:.1f} s, {self.megabytes:.0f} MB, {self.current:.6g} A"
        return (
            text + bool(self.unknowns) * f", {self.unknowns:,} unknowns, Krylov {self.krylov:.1f}"
        )


def measure(*command: object) -> Run:
    """One process, from its start to its exit."""
    with Path("log.txt").open("w+") as log:
        started = time.perf_counter()
        words = [str(word) for word in command]
        process = subprocess.Popen(words, stdout=log, stderr=log, env=ENVIRONMENT)
        _, status, usage = os.wait4(process.pid, 0)
        run = Run(
            time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e6, Path(log.name).read_text()
        )
    if status:
        sys.exit(f"{' '.join(words)} failed:\n{run.output[-2000:]}")
    return run


def ours(case: str, count: int = 1, contact: str = "right") -> Run:
    """`fem-spin run` with no options, result files included."""
    Path("case.toml").write_text(case)
    launcher = [MPIRUN, "-n", count] if count > 1 else []
    run = measure(*launcher, PYTHON, "-m", "fem_spin", "run", "case.toml", "--overwrite")
    summary = json.loads(Path("case_results/summary.json").read_text())
    run.current, run.unknowns = summary["currents"][contact], summary["unknowns"]
    run.krylov = summary["linear_iterations"] / summary["newton_iterations"]
    return run


def median(runs: list[Run]) -> Run:
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


class Report:
    """Prints each figure beside its target, and remembers a miss."""

    missed = False

    def figure(
        self, name: str, value: float, *, least: float = 0, most: float = float("inf")
    ) -> None:
        met = least <= value <= most
        self.missed |= not met
        target = f"at least {least:g}" if least else f"at most {most:g}"
        print(f"  {name}: {value:.3g} ({target}: {'met' if met else 'MISSED'})", flush=True)

    def answer(self, name: str, run: Run, exact: float) -> None:
        print(f"  {name}: {run}", flush=True)
        self.figure(
            f"{name}, error of the current in %", 100 * abs(run.current / exact - 1), most=1
        )


def main(description: str, *jobs: Callable[[Report], None]) -> int:
    """Run the parts that the command line names, or all. Gives 1 if a target is missed."""
    parts = {part.__name__: part for part in jobs}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--work", type=Path, default=Path("output/benchmarks"))
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    args.work.mkdir(parents=True, exist_ok=True)
    os.chdir(args.work)
    report = Report()
    for name in args.parts or parts:
        print(name, flush=True)
        parts[name](report)
    return int(report.missed)
