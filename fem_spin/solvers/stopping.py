"""When Newton has converged, judged from the sizes of its updates.

A size is the largest of |δn0|/n0, |δn|/n0 and |δV| over all nodes. So the rule does not depend on
units, on the dopings or on the mesh.
"""

import math
from typing import NamedTuple

import numpy as np

TOLERANCE = 1e-8
# Updates that stop shrinking below this size are rounding, amplified by the condition number.
_STAGNATION = 1e-7
# With a scaled residual above this, small updates mean a poor linear solve, not convergence.
_RESIDUAL = 1e-5
# With a new Jacobian, the update after one of size s is at most s² over this.
_LINEAR_RANGE = 0.01
# A Krylov solve need not shrink the error of a faint spin as it does the rest. So the spin's own
# last update must be under this share of it.
_SETTLED_SPIN = 1e-3
# So many iterations may pass without a new least update of V.
_PATIENCE = 25
# In time it is cheaper to shorten the step than to take more iterations than this.
_MOST_IN_TIME = 40


class Update(NamedTuple):
    """What is known of one Newton update."""

    size: float
    spin: float  # the change of the spin over the spin, where a Krylov solve may neglect it
    significant: float  # its size without the vanishing densities
    potential: float  # the largest |δV|
    residual: float  # the largest scaled residual before it, without the vanishing densities
    fresh: bool  # whether the Jacobian was new


class StoppingRule:
    """Follows one nonlinear solve. `potential` is the largest |V|, which sets the rounding.

    `predicted` is the size of the step by which a prediction has already moved the start.
    """

    def __init__(
        self, potential: float, tolerance: float, *, steady: bool, predicted: float = 0.0
    ) -> None:
        self._tolerance, self._predicted, self._fresh = tolerance, predicted, False
        self.sizes: list[float] = []
        self.met = False
        self._steady, self._slack, self._residual, self._stalls = steady, 0.0, 0.0, 0
        self._least, self._fruitless, self._extra, self._spin = math.inf, 0, 0, 0.0
        self._rounding = 800 * float(np.finfo(float).eps) * (1 + potential)

    @property
    def _rate(self) -> float:
        """The last update over the one before, for which a prediction can stand."""
        before = min(self._predicted, _LINEAR_RANGE) * self._fresh
        before = self.sizes[-2] if len(self.sizes) > 1 else before
        return min(self.sizes[-1] / before, 1.0) if before else 1.0

    @property
    def _target(self) -> float:
        """A small signal must be right in its own digits, not only against the background."""
        return min(self._tolerance, 1e-4 * max(self.sizes[0], self._predicted))

    def _next_update_is_negligible(self) -> bool:
        """The next update will shrink as the last did, or as far as the linear solve allows."""
        size = self.sizes[-1]
        if self._steady and self._spin > _SETTLED_SPIN:
            return False
        return (size * max(self._rate, self._slack) if size < 1e-4 else size) <= self._target

    def _update_is_rounding(self) -> bool:
        """exp(−V) cannot be known better than the last digits of V."""
        return self.sizes[-1] <= self._rounding

    def _updates_have_stalled(self) -> bool:
        """Small updates that a new Jacobian no longer shrinks are rounding too.

        Where only vanishing densities still move, it takes four of them to be sure.
        """
        return self._stalls >= (1 if self.sizes[-1] < _STAGNATION else 4)

    def _stays_converged(self) -> bool:
        """Further iterations, taken to balance the currents, only stir the rounding."""
        return self.met and self.sizes[-1] < _STAGNATION

    def record(self, update: Update) -> None:
        """Take note of one more iteration."""
        self.sizes.append(update.size)
        self._extra, self._fresh, self._spin = self._extra + self.met, update.fresh, update.spin
        potential = max(update.potential, _STAGNATION)
        self._fruitless = 0 if potential < self._least else self._fruitless + 1
        self._least = min(self._least, potential)
        # Rounding is erratic, so a small update among stalled ones does not restart their count.
        stalled = update.fresh and self._rate > 0.5 and len(self.sizes) > 1
        small = update.significant < _STAGNATION and update.residual < _RESIDUAL
        self._stalls = self._stalls + stalled if small else 0
        self.met = (
            self._next_update_is_negligible()
            or self._update_is_rounding()
            or self._updates_have_stalled()
            or self._stays_converged()
        )

    @property
    def diverged(self) -> bool:
        """Whether the last update was not finite."""
        return bool(self.sizes) and not math.isfinite(self.sizes[-1])

    @property
    def hopeless(self) -> bool:
        """A moving depletion edge can take a hundred iterations, but δV shrinks all the while."""
        too_long = not self._steady and len(self.sizes) >= _MOST_IN_TIME
        return too_long or self._fruitless >= _PATIENCE

    @property
    def contracts(self) -> bool:
        """Whether an old Jacobian still serves."""
        return len(self.sizes) < 2 or self._rate < 0.1 or self._update_is_rounding()

    def linear_tolerance(self, residual: float) -> float:
        """Loose while the nonlinearity limits the progress, then as tight as the target needs.

        The next update is expected to shrink as the norm of the `residual` just did.
        """
        fall, self._residual = min(residual / (self._residual or math.inf), 1.0), residual
        if not self.sizes:
            self._slack = 1e-2 if self._steady and not self._predicted else 1e-3
        elif self._extra:  # The residual is mostly rounding now, which hides the imbalance.
            self._slack = 1e-5
        elif self.sizes[-1] > 0.1:  # Eisenstat and Walker's second choice
            self._slack = float(np.clip(fall**2 / 2, 1e-3, 1e-2))
        else:
            expected = self.sizes[-1] * fall
            self._slack = float(np.clip(0.1 * self._target / (expected or 1.0), 1e-3, 3e-2))
        return self._slack
