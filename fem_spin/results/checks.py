"""The checks that follow every solve. Each warning says what to change."""

from typing import Any

import numpy as np

from fem_spin.discrete.balance import BALANCE_LIMIT, Balance
from fem_spin.discrete.fields import State
from fem_spin.discrete.problem import Problem
from fem_spin.forms.coercivity import WARN_ABOVE
from fem_spin.forms.potentials import LEAST_MINORITY
from fem_spin.parallel import anywhere, smallest
from fem_spin.results import record
from fem_spin.results.coverage import coverage
from fem_spin.results.definiteness import least_conductance, positive_definiteness
from fem_spin.results.material_checks import material_checks
from fem_spin.results.resolution import resolution
from fem_spin.solvers.choice import factorises

type Report = tuple[dict[str, Any], list[str]]


def definiteness(problem: Problem) -> Report:
    """The coercivity constants of each region. Materials that lose coercivity were refused."""
    regions = positive_definiteness(problem)
    warnings = [
        f"The polarization of {name!r} is {region['polarization']:g}, close to 1, where a0 stops "
        f"being coercive (λ− = {region['lambda_minus']:.2g}). Lower it, or check the result on a "
        "finer mesh."
        for name, region in regions.items()
        if region["polarization"] >= WARN_ABOVE
    ]
    law = record.describe(problem.model.law).removeprefix("function ")
    indefinite = [name for name, region in regions.items() if region["least_flux_eigenvalue"] <= 0]
    warnings += [
        f"The flux law {law!r} is not positive definite in {name!r}: its "
        f"least eigenvalue is {regions[name]['least_flux_eigenvalue']:.3g} m^2/s. So a0 is not "
        "coercive, and the result may mean nothing. "
        + (
            "Lower spin_hall_angle or the polarization."
            if problem.device.material_of(name).spin_hall_angle
            else "Check the law's signs."
        )
        for name in indefinite
    ]
    report = {"held": not indefinite, "unit": "m^2/s", "regions": regions}
    if problem.device.interfaces:
        report["interfaces"] = {
            name: {"least_conductance": least_conductance(each), "unit": "S/m^2"}
            for name, each in problem.device.interfaces.items()
        }
    return report, warnings


def positivity(problem: Problem, state: State) -> Report:
    """Whether N is positive semi-definite at the semiconductors' nodes: ½n0 ≥ |n|."""
    inside = problem.conducting & ~problem.metal
    if not anywhere(problem.comm, inside):
        return {"held": True, "least_n0": None, "least_eigenvalue_over_n0": None}, []
    n0, size = state.n0, np.maximum(np.abs(state.n0), 1e-300)
    with np.errstate(over="ignore"):
        least = n0 / size / 2 - np.sqrt(sum((each / size) ** 2 for each in state.n.T))
    # A barrier that extracts one spin holds its density at zero only to within a small margin.
    least += 1e4 * LEAST_MINORITY * np.sign(n0) * problem.fixed.screened
    margin = smallest(problem.comm, np.maximum(least[inside], -1e300))
    report = {
        "held": margin >= -1e-9,
        "least_n0": smallest(problem.comm, n0[inside]) * problem.scales.density,
        "least_eigenvalue_over_n0": margin,
    }
    if report["held"]:
        return report, []
    advice = "Refine the mesh at interfaces, and avoid obtuse cells there."
    if not problem.fitted:
        advice = 'Use scheme = "fitted", or refine the mesh.'
    if report["least_n0"] > 0 and not problem.collinear:
        advice += " If it stays, it is the model's own, from strong magnets at an angle: lower p."
    if problem.occupation.degenerate:
        advice = f"With Fermi-Dirac statistics μs must stay under V_th in depleted parts. {advice}"
    if problem.device.sets("spin_generation"):
        advice = f"Do not let spin_generation pump more spin than there are electrons. {advice}"
    return report, [
        f"The density matrix is not positive semi-definite everywhere: ½n0 − |n| falls to "
        f"{margin:.2g} |n0|, and the least n0 is {report['least_n0']:.3g} m^-3. {advice}"
    ]


def conservation(problem: Problem, balance: Balance, largest: float) -> Report:
    """The sum of the currents as taken at the contacts' own nodes, against the largest current."""
    report = {
        "held": balance._replace(largest=largest).holds,
        "relative_imbalance": balance.imbalance / largest if largest else None,
        "limit": BALANCE_LIMIT,
        "imbalance": balance.imbalance * problem.scales.current,
        "rounding_floor": balance.floor * problem.scales.current,
        "limited_by_rounding": balance.floor > BALANCE_LIMIT * largest,
    }
    if report["held"]:
        return report, []
    advice = "Remove any PETSc options, and look for badly shaped cells."
    if problem.solver.nonlinear != "newton":
        advice = 'Try nonlinear = "newton" under [solver].'
    elif not factorises(problem):
        advice = 'Try linear = "direct" under [solver].'
    return report, [
        f"The currents miss a zero sum by {report['imbalance']:.2g} {problem.scales.unit('A')}, "
        f"more than {BALANCE_LIMIT:g} of the largest. {advice}"
    ]


def gather(reports: dict[str, Report]) -> dict[str, Any]:
    """Several reports as one table, with all their warnings in one list."""
    warnings = [text for _, texts in reports.values() for text in texts]
    return {name: report for name, (report, _) in reports.items()} | {"warnings": warnings}


def all_checks(
    problem: Problem, state: State, balance: Balance, largest: float, **further: Report
) -> dict[str, Any]:
    """Collective."""
    return gather(
        {
            "positive_definiteness": definiteness(problem),
            "positive_semidefinite": positivity(problem, state),
            "current_balance": conservation(problem, balance, largest),
            "resolution": resolution(problem, state),
            **material_checks(problem, state),
            **further,
        }
        | coverage(problem)
    )
