"""Steady states from a cold start: equilibrium first, then the bias, in steps if it must be."""

from functools import partial

import numpy as np

from fem_spin.parallel import Array, largest, log
from fem_spin.problem import Problem
from fem_spin.results.currents import is_balanced
from fem_spin.solvers.equilibrium import boltzmann, equilibrium_potential

_MOST_ATTEMPTS = 200
_LEAST_STEP = 1e-5  # of the whole bias


def start_at_rest(problem: Problem, voltages: Array, *, exact: bool = False) -> None:
    """Put the state at thermal equilibrium, for voltages that drive no current."""
    boundary, values = problem.boundary, problem.system.values
    driving = voltages[~boundary.gates]
    level = -driving[0] / problem.scales.voltage if len(driving) else 0.0  # of ln n0 + V
    values[:] = 0
    if problem.self_consistent:
        V = equilibrium_potential(
            problem.operators,
            boundary.owner >= 0,
            boundary.potential(voltages) - level,
            direct=problem.direct,
            tolerance=1e-9 if exact or problem.direct else 0.1,
        )
        values[:, 0], values[:, -1] = boltzmann(V), V + level
    else:
        problem.impose(voltages)
        values[:, 0] = boltzmann(values[:, -1] - level)
    problem.impose(voltages)
    problem.nonlinear.forget()


def apply_bias(problem: Problem, before: Array, after: Array) -> None:
    """Change the voltages, and spread the change as a resistor with the present density would."""
    values = problem.system.values
    old = values[:, -1].copy()
    if problem.self_consistent and (before != after).any():
        change = problem.boundary.spread((before - after) / problem.scales.voltage)
        values[:, -1] += problem.conduction(1e-4).extend(change)
    problem.impose(after)
    problem.nonlinear.forget(largest(problem.comm, np.abs(values[:, -1] - old), 0))


def _attempt(problem: Problem, voltages: Array) -> bool:
    converged = problem.nonlinear.solve(partial(is_balanced, problem))
    problem.voltages = voltages if converged else None
    return converged


def _continue(problem: Problem, target: Array, step: float) -> bool:
    """Walk from the converged state to `target`. A failure leaves the last converged state."""
    start, values = problem.voltages, problem.system.values
    assert start is not None
    done, reached, kept = 0.0, start, values.copy()
    for _ in range(_MOST_ATTEMPTS):
        share = min(done + step, 1.0)
        voltages = target if share == 1 else start + share * (target - start)
        apply_bias(problem, reached, voltages)
        if _attempt(problem, voltages):
            if share == 1:
                return True
            log.info("  reached %.3g%% of the bias", 100 * share)
            step = (share - done) * (3 if len(problem.effort.updates) <= 12 else 1.5)
            done, reached, kept = share, voltages, values.copy()
            continue
        values[:], problem.voltages, step = kept, reached, (share - done) / 4
        if step < _LEAST_STEP or (start == target).all() or problem.solver.nonlinear != "newton":
            break
        log.info("  backing off: %s", problem.nonlinear.failure)
    return False


def solve_steady(problem: Problem, target: Array) -> bool:
    """Solve at the voltages `target`, from the last steady state if there is one.

    On failure `problem.voltages` says which converged state is left, or is None if there is none.
    """
    problem.system.set_steady()
    if problem.voltages is not None and _continue(problem, target, 1.0):
        return True
    if not problem.self_consistent:
        # The problem is linear, so any positive start will do.
        problem.system.values[:] = 0
        problem.system.values[:, 0] = 1
        problem.impose(target)
        problem.nonlinear.forget()
        return _attempt(problem, target)

    rest = problem.boundary.resting(target)
    start_at_rest(problem, rest)
    apply_bias(problem, rest, target)
    problem.drop_conduction()  # It would add to the peak of memory, and may never be used again.
    if _attempt(problem, target):
        return True
    failure = problem.nonlinear.failure
    log.info("  backing off: %s", failure)
    start_at_rest(problem, rest, exact=True)
    if not _attempt(problem, rest):
        problem.nonlinear.failure = failure
        return False
    if problem.solver.nonlinear != "newton" and (rest != target).any():
        return False
    return _continue(problem, target, 0.25)


def describe_failure(problem: Problem, target: Array) -> str:
    """How far a failed solve got, and what to try."""

    def show(voltages: Array) -> str:
        pairs = zip(problem.boundary.names, voltages, strict=True)
        return ", ".join(f"{name} = {value:.4g} V" for name, value in pairs)

    reached = "No state converged."
    if problem.voltages is not None:
        reached = f"The last converged state is at {show(problem.voltages)}."
    advice = ["a finer mesh at interfaces and contacts (`fem-spin check` shows where it is coarse)"]
    if problem.solver.nonlinear != "newton":
        advice = ['nonlinear = "newton", or a run in time with short steps']
    if not problem.fitted and problem.solver.nonlinear == "newton":
        advice.append('scheme = "fitted" at degree 1')
    if not problem.direct:
        advice.append('linear = "direct"')
    if problem.solver.overrides():
        advice.insert(0, "a run without your PETSc options")
    if largest(problem.comm, np.abs(target), 0) > 100:
        advice.insert(0, "checking the unit of the voltages")
    return (
        f"no convergence at {show(target)}: {problem.nonlinear.failure}. {reached} "
        f"Try {'; or '.join(advice)}."
    )
