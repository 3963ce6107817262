"""Solves by J + ΩM that get their digits back by iterative refinement.

A dense layer behind a large resistance, such as an accumulation layer, conducts up to 1e15 times
better across its cells than to the contact. The rounding of the matrix's entries then acts as a
leak from that layer. The forms take differences before they multiply, so their residual has no such
leak, and corrections by it converge unless the leak is by far the better path.
"""

import math

import numpy as np

from fem_spin.analyses.sensitivity.readings import Meter
from fem_spin.discrete.fields import Fields
from fem_spin.errors import ConvergenceError
from fem_spin.parallel import Array, total
from fem_spin.solvers.linearisation import Linearisation
from fem_spin.solvers.scaling import Scaling

_MOST_ROUNDING = 1e-4  # of a solution, as the last correction shows it
_SLOWEST = 0.5  # to this share the error must fall in two corrections, or it is rounding
_ROUGH = 1e-3  # the tolerance of a correction's own solve


class Refined(Linearisation):
    """About the state of a `meter`, at a scaled Ω. Every method is collective.

    `rounding` is the relative error that is left in the `response`.
    """

    def __init__(self, meter: Meter, omega: float) -> None:
        super().__init__(meter.problem, Scaling(meter.problem, meter.state, omega))
        self._meter, self._needed, self.rounding = meter, False, 0.0

    def _correction(self, load: Fields, change: Fields, tolerance: float) -> Fields:
        meter = self._meter
        rows = meter.varied_residual(meter.moved(change)) + self.scaling.shift * self.mass(change)
        return super().solve(load - rows, tolerance)

    def _relative(self, change: Fields) -> Array:
        layout, density = self.problem.layout, self.scaling.density + self.scaling.floor
        units = layout.spread(density, density, np.ones_like(density))
        return np.asarray(layout.pack(change)[: layout.size] / units)

    def _refined(self, load: Fields, change: Fields, tolerance: float) -> tuple[Fields, float]:
        """The leak spoils one mode, so Aitken's factor on the corrections can make up for it."""
        scaling, errors, factor, before = self.scaling, [math.inf] * 2, 1.0, None
        while True:
            step = self._correction(load, change, _ROUGH)
            vector = self._relative(step)
            if before is not None:
                turn = before - vector
                along, square = total(self.problem.comm, [before @ turn, turn @ turn])
                factor *= along / square if square else 1.0
            size = scaling.size(change, scaling.floor) or 1.0
            error = max(abs(factor), 1) * scaling.size(step, scaling.floor) / size
            change, before = change + factor * step, vector
            self._needed |= error > 1e3 * tolerance
            if not self._needed or not tolerance < error < _SLOWEST * errors[-2]:
                break
            errors.append(error)
        if not error <= max(_MOST_ROUNDING, tolerance):
            raise ConvergenceError(
                "rounding hides the response. Some charge is tied too weakly to the contacts, as "
                "when barriers hold it in, or when a dense layer with very small cells lies behind "
                "a large resistance. Try a higher frequency, or a coarser mesh"
            )
        return change, error

    def response(self, load: Fields, jump: Fields, tolerance: float) -> Fields:
        """The solution that is `jump` where the state is prescribed.

        It is checked, and shows whether later solves need to be refined.
        """
        first = jump + self._correction(load, jump, tolerance)
        if self.scaling.traps:  # The rounding inside a well would pass for a current into it.
            return first
        change, self.rounding = self._refined(load, first, tolerance)
        return change

    def solve(self, load: Fields, tolerance: float = 1e-10) -> Fields:
        """The change δ with (J + ΩM) δ = load. It is zero where the state is prescribed."""
        first = super().solve(load, tolerance)
        return self._refined(load, first, tolerance)[0] if self._needed else first
