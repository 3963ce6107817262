"""Terminal currents, from the residual. Values here are scaled.

Summed over a contact's nodes, the residual of the charge equation is a quarter of the inflow of
electrons. So the conventional current into the device is −4 times that sum.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fem_spin.parallel import Array, total

if TYPE_CHECKING:
    from fem_spin.problem import Problem
    from fem_spin.solvers.scalar import ScalarSolver

BALANCE_LIMIT = 1e-7


class Balance(NamedTuple):
    """How well charge is conserved."""

    currents: Array  # of electrons alone, at each contact
    largest: float  # of those, and of the charge that is redistributed per time
    imbalance: float  # the charge that appears inside the device, per time
    floor: float  # what rounding alone can make of that


def balance(problem: "Problem", residual: Array) -> Balance:
    """Collective."""
    system, owned = problem.system, problem.nodes.owned
    values, free = system.values[:owned], ~system.fixed[:owned, 0]
    currents = -4 * problem.boundary.sums(residual[:, 0])
    # A current is the small difference of drift and diffusion at the contact, each of this size.
    gross = (
        problem.operators.diffusion_diagonal * np.abs(values[:, 0]) * (1 + np.abs(values[:, -1]))
    )
    rates = float(system.shift.value) * problem.operators.volume[:owned]
    sums = (
        4 * residual[free, 0].sum(),
        gross[~free].sum() + rates @ np.abs(values[:, 0]),
        rates @ np.abs(values[:, 0] - system.earlier[:owned]) / 2,
    )
    made, floor, moved = total(problem.comm, sums)
    largest = float(np.abs(currents).max(initial=moved))
    return Balance(currents, largest, abs(float(made)), 4 * float(np.finfo(float).eps * floor))


def is_balanced(problem: "Problem", residual: Array) -> bool:
    """Whether the check of the balance would hold with room to spare. Collective."""
    report = balance(problem, residual)
    return report.imbalance <= max(0.2 * BALANCE_LIMIT * report.largest, 0.1 * report.floor)


def _weights(problem: "Problem", solver: "ScalarSolver") -> list[Array]:
    """For each contact, the solution that is 1 on it and 0 on the others. They sum to 1."""
    units = np.eye(len(problem.boundary.names))
    others = [solver.extend(problem.boundary.spread(unit)) for unit in units[1:]]
    return [np.ones(problem.nodes.count) - sum(others), *others][: len(units)]


def _tested(problem: "Problem", residual: Array, weights: list[Array]) -> Array:
    owned = problem.nodes.owned
    return -4 * total(problem.comm, [weight[:owned] @ residual[:, 0] for weight in weights])


def steady_currents(problem: "Problem", residual: Array, report: Balance) -> Array:
    """The currents, with the rounding of a highly doped contact taken out where it shows.

    Any test function that is 1 on one contact and 0 on the others gives that contact's current.
    The one that solves the conduction problem is flat wherever the density, and so the rounding,
    is large.
    """
    boundary = problem.boundary
    if report.floor <= BALANCE_LIMIT * report.largest or not boundary.names:
        return report.currents
    currents = _tested(problem, residual, _weights(problem, problem.conduction(1e-10)))
    # A gate draws no direct current, so its weight goes to another contact.
    currents[np.argmin(boundary.gates)] += currents[boundary.gates].sum()
    return np.where(boundary.gates, 0.0, currents)


class TotalCurrents:
    """Electron plus displacement current, by the theorem of Shockley and Ramo.

    Let ψ be the potential for 1 on one contact and 0 on the others. Testing the charge equation
    and the time derivative of Poisson's equation with ψ cancels ∂t n0, and leaves the flux tested
    with ψ plus the capacitances times the rates of the voltages. No difference of nearly equal
    charges is divided by a short step.
    """

    def __init__(self, problem: "Problem") -> None:
        self.problem = problem
        if problem.self_consistent:
            boundary, solver, owned = problem.boundary, problem.electrostatics, problem.nodes.owned
            count = len(boundary.names)
            self._weights = _weights(problem, solver)
            fields = [solver.apply(weight) for weight in self._weights]
            products = [[weight[:owned] @ field for field in fields] for weight in self._weights]
            self._capacitance = total(problem.comm, products).reshape(count, count)

    def __call__(self, voltage_rates: Array) -> Array:
        """At the end of a step. The rates are in volts per scaled time."""
        problem, system = self.problem, self.problem.system
        if not problem.self_consistent:
            # A given field does not answer to the charge, so only electrons count.
            return balance(problem, system.residual()).currents
        kept = float(system.shift.value), system.load
        system.set_steady()
        residual = system.residual()
        system.shift.value, system.load = kept
        displacement = self._capacitance @ voltage_rates / problem.scales.voltage
        return np.asarray(_tested(problem, residual, self._weights) + displacement)
