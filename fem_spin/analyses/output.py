"""Writes what an analysis found, or how it failed, into a result folder. Collective."""

from pathlib import Path
from typing import Any

from petsc4py import PETSc

from fem_spin.discrete.problem import Problem
from fem_spin.errors import ConvergenceError
from fem_spin.files.atomic import write_json
from fem_spin.parallel import on_root
from fem_spin.results import checks, record
from fem_spin.results.profile import Profile
from fem_spin.results.solution import Solution
from fem_spin.results.writer import write_result
from fem_spin.solvers import presets
from fem_spin.solvers.outcome import Effort


def make_room_for_fields(problem: Problem) -> None:
    """After the last solve on a large mesh, free its matrices. Else writing would set the peak."""
    if problem.nodes.index_map.size_global > presets.LEAN_NODES:
        for name in ("newton", "linear solver"):
            problem.cache.free(name)
        PETSc.garbage_cleanup(problem.nodes.comm)


def write_solution(
    solution: Solution,
    path: Path,
    profile: Profile | None,
    *,
    fields: bool = True,
    case: dict[str, Any] | None = None,
    facts: dict[str, Any] | None = None,
) -> None:
    """The fields, the profile and the summary, to which `case` and `facts` add."""
    summary = solution.summary() | (facts or {})
    write_result(solution._snapshot, summary, path, profile, fields=fields, case=case)


def write_failure(
    problem: Problem,
    error: ConvergenceError,
    path: Path,
    profile: Profile | None,
    case: dict[str, Any] | None = None,
) -> None:
    """A summary with no currents, and the last converged state in a folder of that name."""
    last, effort = error.last, error.effort or Effort()
    if last is not None:
        facts = {"note": "The last converged state of a failed run, not the state asked for."}
        write_solution(last, path / "last_converged", profile, facts=facts)
        error.add_note(f"The last converged state is saved in {path / 'last_converged'}.")
    summary = {
        "converged": False,
        "error": str(error),
        "last_converged": last
        and {"folder": "last_converged", "voltages": last.voltages, "time": last.time},
        "newton_iterations": effort.nonlinear,
        "linear_iterations": effort.linear,
        "currents": {},
        "checks": checks.gather({"positive_definiteness": checks.definiteness(problem)}),
    } | record.facts(problem)
    summary["case"] |= record.describe(case or {})
    on_root(problem.comm, lambda: write_json(path / "summary.json", summary))
