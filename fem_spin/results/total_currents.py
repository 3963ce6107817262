"""Electron plus displacement current at the contacts, in time. Values here are scaled.

Let ψ be the potential for 1 on one contact and 0 on the others. Testing the charge equation and the
time derivative of Poisson's equation with ψ cancels ∂t n0, and leaves the flux tested with ψ plus
the capacitances times the rates of the voltages (Shockley and Ramo). No difference of nearly equal
charges is divided by a short step.
"""

import numpy as np

from fem_spin.discrete.fields import Fields, State, Step
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, total
from fem_spin.results.currents import _tested, _weights
from fem_spin.solvers.potential import electrostatics
from fem_spin.solvers.response import Response

# A stage's residual is left alone if it cannot change the currents by this share.
_NEGLIGIBLE = 1e-9


class TotalCurrents:
    """A given potential does not answer to the charge, so only electrons count. Collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        if problem.self_consistent:
            solver, owned = electrostatics(problem), problem.nodes.owned
            self._weights, self._on = (
                _weights(problem, solver),
                np.flatnonzero(((problem.boundary.owner >= 0) | problem.boundary.screens)[:owned]),
            )
            # The charge that each ψ puts on the contacts' nodes.
            self._charges = [
                problem.operators.induced(weight)[self._on] for weight in self._weights
            ]

    def of_electrons(self, residual: Fields) -> Array:
        """The part of the currents that a steady residual, or a change of it, stands for.

        It is zero where the current is given.
        """
        problem, boundary = self._problem, self._problem.boundary
        if not problem.self_consistent:
            return -4 * boundary.sums(residual.n0)
        currents = _tested(problem, residual, self._weights)
        if problem.circuit.barriers:  # Only the flux in the cells is to be tested.
            own = ~problem.circuit.resistive * boundary.sums(residual.n0)
            currents += boundary.tunnels * (residual.voltages + 4 * own)
        return np.asarray(currents * ~boundary.driven)

    def _displacement(self, rates: Array, slope: Fields | None) -> Array:
        problem, boundary = self._problem, self._problem.boundary
        if not problem.self_consistent:
            return np.zeros(len(rates))
        rise = boundary.spread(rates * problem.scales.time / problem.scales.voltage)
        if slope:
            unknown = problem.fixed.screened | (boundary.spread(boundary.driven) > 0)
            rise = np.where(unknown, -slope.V, rise)
        return np.asarray(
            total(problem.comm, [each @ rise[self._on] for each in self._charges])
            * ~boundary.driven
        )

    def at(
        self,
        state: State,
        slope: Fields | None,
        rates: Array,
        time: float,
        response: Response | None = None,
        stiff_slope: Fields | None = None,
    ) -> Array:
        """For a state that changes by `slope`, and voltages that change by `rates` in V/s.

        In a good conductor the flux magnifies whatever the state lacks: Newton's last digits, and
        an error of the slope. So the state is corrected by the stage's `response` to its own
        residual, which is taken with the `stiff_slope` if there is one.
        """
        problem, scales = self._problem, self._problem.scales
        if not problem.boundary.names:
            return np.zeros(0)
        steady = problem.residual(state, Step(time=time))
        currents = self.of_electrons(steady) + self._displacement(rates, stiff_slope or slope)
        if problem.boundary.driven.any():
            currents += problem.boundary.currents(time) / scales.current
        if slope is None or response is None:
            return np.asarray(currents)
        if not problem.self_consistent:
            currents += self.of_electrons(problem.mass(slope))
        residual = steady + problem.mass(stiff_slope or slope)
        free = np.flatnonzero(~problem.fixed.n0[: problem.nodes.owned])
        lack = 4 * total(problem.comm, np.abs(residual.n0[free]).sum())
        if problem.circuit.has_equations or lack > _NEGLIGIBLE * np.abs(currents).max():
            excess = response.to(residual)
            currents -= self.of_electrons(response.of_residual(excess))
            if problem.circuit.has_equations:  # It changes the slope of unknown potentials too.
                currents -= self._displacement(0 * rates, response.shift * excess)
        return np.asarray(currents)
