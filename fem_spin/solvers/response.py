"""How the solution of a stage in time answers to a small source in its equations."""

from functools import cached_property

import numpy as np

from fem_spin.discrete.fields import Fields, State
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import largest
from fem_spin.solvers.linear import LinearSolver
from fem_spin.solvers.linearisation import Linearisation

# A response is this exact, and from a Jacobian this near, so that neither the number of ranks nor
# a resume changes the steps that are chosen from it.
_TOLERANCE = 1e-6
_REACH = 1e-4
# A change of the state by this share is far above rounding, and still acts linearly.
_PROBE = 1e-5


class Response:
    """At the `state` that solves a stage of length 1/`shift`. Every method is collective."""

    def __init__(self, problem: Problem, state: State, shift: float) -> None:
        self._problem, self._state, self.shift = problem, state, shift

    @cached_property
    def _linear(self) -> Linearisation:
        problem, held = self._problem, LinearSolver.of(self._problem).scaling
        if held and held.distance(problem, self._state, self.shift, 1) < _REACH:
            return Linearisation(problem, held)
        return Linearisation.at(problem, self._state, self.shift)

    def to(self, source: Fields) -> Fields:
        """The change of the state."""
        return self._linear.solve(source, _TOLERANCE)

    def of_residual(self, change: Fields) -> Fields:
        """How the steady residual moves with a change, even one below the state's rounding.

        In a good conductor this is the small difference of large terms. So it is taken at the very
        point of the Jacobian, and by central differences, in which the quadratic terms cancel.
        """
        problem, state = self._problem, self._linear.scaling.state
        density = np.abs(state.n0) + 1e-6 * problem.operators.least_doping
        parts = np.abs(change.n0) / density, np.abs(change.n).max(axis=1) / density, abs(change.V)
        volts = np.abs(change.voltages).max(initial=0) / problem.scales.voltage
        gain = _PROBE / largest(problem.comm, parts, volts + 1e-100)
        up, down = (problem.residual(state + each * change) for each in (gain, -gain))
        return (up - down) / (2 * gain)
