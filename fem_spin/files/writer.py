"""Puts solutions, and failures, into a result folder. Every function is collective."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_spin.errors import ConvergenceError
from fem_spin.files import record, vtk
from fem_spin.files.atomic import write_columns, write_json
from fem_spin.parallel import on_root
from fem_spin.results import checks
from fem_spin.results.profile import Profile

if TYPE_CHECKING:
    from fem_spin.problem import Problem
    from fem_spin.results.solution import Solution


def write_frame(problem: "Problem", solution: "Solution", path: Path, times: list[float]) -> None:
    """Add the solution's fields to a series, as the last of `times`."""
    vtk.write_frame(path, len(times) - 1, problem.nodes, *solution.fields())
    on_root(problem.comm, lambda: vtk.write_series(path, times))


def write_solution(
    problem: "Problem",
    solution: "Solution",
    path: Path,
    profile: Profile | None,
    *,
    fields: bool = True,
    case: dict[str, Any] | None = None,
    facts: dict[str, Any] | None = None,
) -> None:
    """The summary goes last, so a folder that has one is complete. `case` and `facts` add to it."""
    profile = profile or Profile()
    if fields:
        write_frame(problem, solution, path, [solution.time or 0.0])
    if (positions := profile.positions(problem)) is not None:
        columns = solution.sample(positions)
        on_root(problem.comm, lambda: write_columns(path / "profile.csv", columns))
    summary = solution.summary() | (facts or {})
    summary["case"] = summary["case"] | record.describe({"output": profile} | (case or {}))
    on_root(problem.comm, lambda: write_json(path / "summary.json", summary))


def write_failure(
    problem: "Problem",
    error: ConvergenceError,
    path: Path,
    profile: Profile | None,
    case: dict[str, Any] | None = None,
) -> None:
    """A summary with no currents, and the last converged state in a folder of that name."""
    last = error.last
    if last is not None:
        facts = {"note": "The last converged state of a failed run, not the state asked for."}
        write_solution(problem, last, path / "last_converged", profile, facts=facts)
        error.add_note(f"The last converged state is saved in {path / 'last_converged'}.")
    summary = {
        "converged": False,
        "error": str(error),
        "last_converged": last
        and {"folder": "last_converged", "voltages": last.voltages, "time": last.time},
        "dimension": problem.domain.dimension,
        "unknowns": problem.unknowns,
        "ranks": problem.comm.size,
        "newton_iterations": problem.effort.nonlinear,
        "linear_iterations": problem.effort.linear,
        "currents": {},
        "current_unit": problem.scales.unit("A"),
        "checks": checks.gather({"positive_definiteness": checks.definiteness(problem)}),
        "case": record.resolved_case(problem) | record.describe(case or {}),
        "versions": record.versions(),
    }
    on_root(problem.comm, lambda: write_json(path / "summary.json", summary))
