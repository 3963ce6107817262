"""Steady states from a cold start: equilibrium first, then the bias, in steps if it must be."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.discrete.fields import STEADY, State
from fem_spin.discrete.problem import Problem
from fem_spin.errors import ConvergenceError
from fem_spin.parallel import Array, largest, log
from fem_spin.solvers.choice import factorises
from fem_spin.solvers.equilibrium import density_at_rest, equilibrium_potential
from fem_spin.solvers.extrapolation import Prediction
from fem_spin.solvers.levels import shared_levels
from fem_spin.solvers.linearisation import Linearisation
from fem_spin.solvers.newton import Newton
from fem_spin.solvers.nonlinear import solve_nonlinear
from fem_spin.solvers.outcome import Effort, Outcome
from fem_spin.solvers.potential import conduction, impose
from fem_spin.solvers.scalar import ROUGH
from fem_spin.solvers.search import CANNOT_CARRY, UNDER_FLOOR, search_voltages, sources, span

_MOST_ATTEMPTS = 200
_LEAST_STEP = 1e-5  # of the whole bias


def state_at_rest(
    problem: Problem, voltages: Array, *, exact: bool = False, one_level: bool = False
) -> State:
    """Thermal equilibrium, for voltages that drive no current.

    Islands are left neutral at every node, unless the whole device is to have `one_level`.
    """
    boundary, state = problem.boundary, impose(problem, problem.zeros(), voltages)
    driving = voltages[~boundary.gates]
    level = boundary.level - (driving[0] / problem.scales.voltage if len(driving) else 0.0)
    V = boundary.potential(voltages) if problem.self_consistent else state.V
    V, islands = (
        V - np.where(boundary.screens, boundary.level, level),
        problem.islands & (not one_level),
    )
    if problem.self_consistent:
        tolerance = 1e-9 if exact or factorises(problem) else 0.1
        V = equilibrium_potential(
            problem.operators,
            problem.occupation,
            (boundary.owner >= 0) | boundary.screens,
            V,
            neutral=islands,
            direct=factorises(problem),
            tolerance=tolerance,
            levels=[] if exact else shared_levels(problem, problem.operators.poisson),
        )
    n0 = np.where(
        islands,
        np.maximum(problem.operators.doping, LEAST_DENSITY),
        density_at_rest(problem.occupation, V),
    )
    return impose(problem, replace(state, n0=n0, V=V + level), voltages)


def _with_linear_response(problem: Problem, state: State, voltages: Array) -> State:
    """Barriers and given currents divide the bias in a way that only the Jacobian knows."""
    state = impose(problem, state, state.voltages)
    change, residual = impose(problem, state, voltages) - state, problem.residual(state)
    driven, wanted = sources(problem), np.abs(problem.boundary.currents()).max()
    lacking = np.abs(residual.voltages[driven]) > 0.01 * wanted / problem.scales.current
    if not change.voltages.any() and not lacking.any():
        return state
    linear = Linearisation.at(problem, state)
    with suppress(ConvergenceError):
        if change.voltages.any():  # The difference leaves out the rounding of the residual.
            share = min(1e-5 * problem.scales.voltage / np.abs(change.voltages).max(), 1.0)
            load = (problem.residual(state + share * change) - residual) / share
            change -= linear.solve(load, 1e-4)
        if lacking.any():
            change += linear.update(residual, 1e-4)
    return replace(state, V=state.V + change.V, voltages=state.voltages + change.voltages)


def with_bias(problem: Problem, state: State, voltages: Array) -> State:
    """A guess at other voltages: their change spreads as in a resistor with the state's density."""
    if problem.circuit.barriers or problem.surface or not problem.fixed.voltages.all():
        return impose(problem, _with_linear_response(problem, state, voltages), voltages)
    if problem.self_consistent and (state.voltages != voltages).any():
        change = problem.boundary.spread((state.voltages - voltages) / problem.scales.voltage)
        state = replace(state, V=state.V + conduction(problem, state, ROUGH).extend(change))
    return impose(problem, state, voltages)


def _continue(problem: Problem, state: State, target: Array, step: float) -> Outcome:
    """Walk from a converged state to `target`. A failure gives the last converged state."""
    start, done, effort, failure = state.voltages, 0.0, Effort(), "too many steps in the bias"
    for _ in range(_MOST_ATTEMPTS):
        share = min(done + step, 1.0)
        voltages = target if share == 1 else start + share * (target - start)
        attempt = solve_nonlinear(problem, with_bias(problem, state, voltages))
        effort += attempt.effort
        if attempt.state:
            if share == 1:
                return replace(attempt, effort=effort)
            log.info("  reached %.3g%% of the bias", 100 * share)
            step = (share - done) * (3 if attempt.effort.nonlinear <= 12 else 1.5)
            done, state = share, attempt.state
            continue
        failure, step = attempt.failure, (share - done) / 4
        if step < _LEAST_STEP or (start == target).all() or problem.solver.nonlinear != "newton":
            break
        log.info("  backing off: %s", failure)
    return Outcome(state, effort, failure)


def _at_once(problem: Problem, target: Array) -> Outcome:
    if not problem.self_consistent:  # The problem is linear, so any positive start will do.
        start = replace(problem.zeros(), n0=np.ones(problem.nodes.count))
        return solve_nonlinear(problem, impose(problem, start, target))
    start = with_bias(problem, state_at_rest(problem, problem.boundary.resting(target)), target)
    problem.cache.free("conduction")  # It would add to the peak of memory, and may not be needed.
    return solve_nonlinear(problem, start)


def _in_steps(problem: Problem, target: Array, failure: str) -> Outcome:
    log.info("  backing off: %s", failure)
    voltages = problem.boundary.resting(target)
    rest = solve_nonlinear(problem, state_at_rest(problem, voltages, exact=True))
    if not rest.state or (problem.solver.nonlinear != "newton" and (voltages != target).any()):
        return replace(rest, failure=failure)
    walk = _continue(problem, rest.state, target, 0.25)
    return replace(walk, effort=rest.effort + walk.effort)


def _with_given_currents(problem: Problem, target: Array, near: State | None) -> Outcome:
    start = near or state_at_rest(problem, problem.boundary.resting(target))
    guess, limit, effort = with_bias(problem, start, target), problem.limits.voltage, Effort()
    if span(problem, guess.voltages) <= limit:
        attempt = solve_nonlinear(problem, guess)
        if attempt.state and span(problem, attempt.state.voltages) <= limit:
            return attempt
        effort = attempt.effort
    found = search_voltages(problem, target, solve_steady)
    return replace(found, effort=effort + found.effort)


def solve_predicted(problem: Problem, target: Array, prediction: Prediction | None) -> Outcome:
    """Newton's method from a prediction, if there is one and it fits the voltages `target`."""
    if prediction and problem.solver.nonlinear == "newton":
        miss = np.nan_to_num(target - prediction.state.voltages) / problem.scales.voltage
        if np.abs(miss).max() <= 3 * prediction.error + 1e-9:
            start = impose(problem, prediction.state, target)
            outcome = Newton.of(problem).solve(problem, start, STEADY, prediction.step)
            if not outcome.state or span(problem, outcome.state.voltages) <= problem.limits.voltage:
                return outcome
    return Outcome(None, Effort(), "no prediction")


def solve_steady(problem: Problem, target: Array, near: State | None = None) -> Outcome:
    """The steady state at the voltages `target`, from a steady state `near` it if there is one.

    An unknown voltage is NaN. With a failure comes the last state that did converge on the way,
    if any. Collective.
    """
    if not problem.fixed.voltages.all() and sources(problem).any():
        return _with_given_currents(problem, target, near)
    tried = [_continue(problem, near, target, 1.0)] if near else []
    if not tried or tried[-1].failure:
        tried.append(_at_once(problem, target))
    if tried[-1].failure and problem.self_consistent:
        tried.append(_in_steps(problem, target, tried[-1].failure))
    return replace(tried[-1], effort=sum((each.effort for each in tried), Effort()))


def describe_failure(problem: Problem, target: Array, outcome: Outcome) -> str:
    """How far a failed solve got, and what to try."""

    def show(voltages: Array) -> str:
        pairs = zip(problem.boundary.names, voltages, strict=True)
        return ", ".join(f"{name} = {U:.4g} V" for name, U in pairs if not np.isnan(U))

    if outcome.failure.startswith(CANNOT_CARRY):
        return f"{outcome.failure}. Check its sign and unit, or raise `voltage` under [limits]."
    if outcome.failure.startswith(UNDER_FLOOR):
        return f"{outcome.failure}, so it sets no voltage. Check its unit, or give a voltage."

    reached = "No state converged."
    if outcome.state:
        reached = f"The last converged state is at {show(outcome.state.voltages)}."
    advice = ["a finer mesh at interfaces and contacts (`fem-spin check` shows where it is coarse)"]
    if problem.solver.nonlinear != "newton":
        advice = ['nonlinear = "newton", or a run in time with short steps']
    if not problem.fitted and problem.solver.nonlinear == "newton":
        advice.append('scheme = "fitted" at degree 1')
    if not factorises(problem):
        advice.append('linear = "direct"')
    if problem.solver.overrides():
        advice.insert(0, "a run without your PETSc options")
    if largest(problem.comm, np.abs(np.nan_to_num(target)), 0) > 100:
        advice.insert(0, "checking the unit of the voltages")
    return (
        f"no convergence at {show(target)}: {outcome.failure}. {reached} "
        f"Try {'; or '.join(advice)}."
    )
