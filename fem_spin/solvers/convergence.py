"""When Newton has converged, judged from the sizes of its updates.

A size is the largest of |δn0|/n0, |δn|/n0 and |δV| over all nodes. So the test does not depend on
units, on the dopings or on the mesh.
"""

import enum
import math
from collections.abc import Callable

import numpy as np

TOLERANCE = 1e-8
# Updates that stop shrinking below this size are rounding, amplified by the condition number.
_STAGNATION = 1e-7
_MOST_EXTRA_ITERATIONS = 4


class Verdict(enum.Enum):
    ITERATING = enum.auto()
    CONVERGED = enum.auto()
    DIVERGED = enum.auto()


class Judge:
    """Follows one nonlinear solve. `potential` is the largest |V|, which sets the rounding."""

    def __init__(self, potential: float, *, steady: bool) -> None:
        self.sizes: list[float] = []
        self.accurate = False
        self._steady, self._slack, self._residual = steady, 0.0, 0.0
        self._rounding = 8 * float(np.finfo(float).eps) * (1 + potential)
        self._stagnant = self._extra = 0

    @property
    def _rate(self) -> float:
        return min(self.sizes[-1] / self.sizes[-2], 1.0) if any(self.sizes[-2:-1]) else 1.0

    @property
    def _target(self) -> float:
        """A small signal must be right in its own digits, not only against the background."""
        return min(TOLERANCE, 1e-4 * self.sizes[0])

    @property
    def contracts(self) -> bool:
        """Whether an old Jacobian still serves."""
        return len(self.sizes) < 2 or self._rate < 0.1 or self.sizes[-1] < 100 * self._rounding

    def record(self, size: float, significant: float, fresh: bool) -> None:
        """`significant` leaves out vanishing densities, and `fresh` says the Jacobian was new."""
        self.sizes.append(size)
        # Rounding is erratic, so a small update among stalled ones does not restart their count.
        stalled = fresh and self._rate > 0.5 and len(self.sizes) > 1
        self._stagnant = self._stagnant + stalled if significant < _STAGNATION else 0
        remaining = size * max(self._rate, self._slack) if size < 1e-4 else size
        self.accurate = (
            remaining <= self._target
            or size <= 100 * self._rounding
            or self._stagnant >= (1 if size < _STAGNATION else 4)
            or (self.accurate and size < _STAGNATION)
        )

    def linear_tolerance(self, residual: float) -> float:
        """Loose while the nonlinearity limits the progress, then as tight as the target needs.

        The next update is expected to shrink as the norm of the `residual` just did.
        """
        fall, self._residual = min(residual / (self._residual or math.inf), 1.0), residual
        if not self.sizes:
            self._slack = 1e-2 if self._steady else 1e-3
        elif self.sizes[-1] > 0.1:
            self._slack = 1e-2
        else:
            expected = self.sizes[-1] * fall
            self._slack = float(np.clip(0.1 * self._target / (expected or 1.0), 1e-3, 3e-2))
        return self._slack

    def verdict(self, settled: Callable[[], bool]) -> Verdict:
        """`settled` is a further wish, which is pursued for a few iterations."""
        if self.accurate:
            self._extra += 1
            done = self._extra > _MOST_EXTRA_ITERATIONS or settled()
            return Verdict.CONVERGED if done else Verdict.ITERATING
        hopeless = self.sizes and not math.isfinite(self.sizes[-1])
        return Verdict.DIVERGED if hopeless else Verdict.ITERATING
