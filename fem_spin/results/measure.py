"""Turns a converged state into a Solution: its currents, its spin balance and its checks."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_spin.discrete.balance import Balance, balance
from fem_spin.discrete.fields import STEADY, Fields, State, Step
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array
from fem_spin.results import checks, record
from fem_spin.results.snapshot import Snapshot
from fem_spin.results.solution import Solution
from fem_spin.results.spin import spin_report
from fem_spin.results.steady_currents import floor_report, steady_currents
from fem_spin.results.steady_voltages import voltage_report
from fem_spin.solvers.outcome import Effort


def _resistances(problem: Problem, voltages: Array, currents: Array) -> dict[str, float]:
    """NaN where the source carries no current."""
    U, flow = (
        dict(zip(problem.boundary.names, each.tolist(), strict=True))
        for each in (voltages, currents)
    )
    return {
        name: (U[each.probes[0]] - U[each.probes[1]]) / (flow[each.source] or np.nan)
        for name, each in problem.device.resistances.items()
    }


def measure(
    problem: Problem,
    state: State,
    effort: Effort,
    step: Step = STEADY,
    *,
    time: float | None = None,
    total_currents: Array | None = None,
    residual: Fields | None = None,
    report: Balance | None = None,
) -> Solution:
    """In time, `step` reached the state, and the scaled `total_currents` are given. Collective."""
    scales, names = problem.scales, problem.boundary.names
    residual = residual or problem.residual(state, step)
    report = report or balance(problem, state, step, residual)
    electrons, further = report.currents, {}
    if time is None:
        found = steady_currents(problem, state, report)
        electrons, further = found.currents, {"current_floor": floor_report(problem, found)}
        if not problem.fixed.voltages.all():
            further["voltage_floor"] = voltage_report(problem, state, report)
    currents = electrons if total_currents is None else total_currents
    if time == 0:  # Before the first step the residual is ∂t n0 itself, and no charge is lost.
        report = report._replace(imbalance=0.0)
    # In time the total currents can vanish while charge moves, as in a symmetric device.
    largest = float(np.abs(currents).max(initial=0 if time is None else report.largest))

    def by_contact(values: Any) -> dict[str, Any]:
        return dict(zip(names, values, strict=True))

    spin = spin_report(problem, state, residual, report._replace(currents=electrons), step.time)
    return Solution(
        device=problem.device,
        scales=scales,
        time=time,
        voltages=by_contact(state.voltages.tolist()),
        currents=by_contact((currents * scales.current + 0.0).tolist()),
        resistances=_resistances(problem, state.voltages, currents * scales.current),
        **spin._asdict(),
        checks=checks.all_checks(problem, state, report, largest, **further),
        unknowns=problem.unknowns,
        newton_iterations=effort.nonlinear,
        linear_iterations=effort.linear,
        contraction_rate=effort.contraction,
        _snapshot=Snapshot(problem, state),
        _facts=record.facts(problem),
        _region_numbers=problem.domain.regions,
    )


def with_checks(solution: Solution, warnings: list[str], **reports: Any) -> Solution:
    """A copy with more warnings, and more reports under `checks`."""
    more = reports | {"warnings": solution.warnings + warnings}
    return replace(solution, checks=solution.checks | more)
