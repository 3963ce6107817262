"""The next state of a sweep, predicted from those before it.

States are smooth in the number of the point if the values are evenly spaced, on a linear or on a
logarithmic scale. Newton's backward differences then shrink with their order, and their sum is the
next state. Where they do not shrink there is no prediction. The weights of the sum are fitted so
that they would have given the last step best, which gains a digit or two.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.discrete.fields import Fields, State
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, largest, largest_each, total

# Each order doubles the rounding, and keeps one more state in memory.
_MOST_ORDER = 8
# A prediction's estimated error must be under this share of the step, and under one V_th.
_USEFUL = 0.3


class Prediction(NamedTuple):
    """A state, with the size of the `step` to it and of its likely `error`, as Newton's sizes."""

    state: State
    step: float
    error: float


def _flat(problem: Problem, state: State) -> Array:
    """ln n0, n/n0, V and U/V_th. In these a depletion is smooth, and the density stays positive."""
    n0 = np.maximum(state.n0, LEAST_DENSITY)
    voltages = state.voltages / problem.scales.voltage
    return np.concatenate([np.log(n0), (state.n.T / n0).ravel(), state.V, voltages])


def _next_step(problem: Problem, differences: Array, error: float) -> Array:
    """From the rows ∇, ∇², … With weights of 1, the last row is what the last step missed."""
    nodes = problem.nodes
    owned = differences[:, : 5 * nodes.count].reshape(len(differences), 5, -1)[..., : nodes.owned]
    rows = owned.reshape(len(differences), -1)
    products, earlier = total(problem.comm, rows @ rows.T), -np.diff(np.eye(len(rows)), axis=0)
    earlier /= np.sqrt(np.abs(np.diag(earlier @ products @ earlier.T)) + 1e-300)[:, None]
    fit = np.linalg.lstsq(earlier @ products @ earlier.T, earlier @ products[-1], rcond=1e-10)[0]
    gain = (fit * np.diag(earlier)) @ differences[:-1]
    # It stands for the last row, so a far larger one comes from a fit to rounding.
    sound = largest(problem.comm, np.abs(gain)) <= 10 * error
    return np.asarray(differences[:-1].sum(axis=0) + (gain if sound else differences[-1]))


@dataclass(frozen=True, eq=False)
class Trail:
    """The last state and its backward differences, on one mesh. Every method is collective."""

    differences: tuple[Array, ...] = ()

    def extended(self, problem: Problem, state: State) -> "Trail":
        """With one more state."""
        differences = [_flat(problem, state)]
        for earlier in self.differences[:_MOST_ORDER]:
            differences.append(differences[-1] - earlier)
        return Trail(tuple(differences))

    def predict(self, problem: Problem) -> Prediction | None:
        """The sum up to the least difference, whose size is taken for the error."""
        if len(self.differences) < 3:
            return None
        step, *sizes = largest_each(problem.comm, map(np.abs, self.differences[1:]), 0)
        if not (error := min(sizes)) < min(_USEFUL * step, 1):
            return None
        last, *used = self.differences[: sizes.index(error) + 3]
        flat, count = last + _next_step(problem, np.array(used), error), problem.nodes.count
        rows, voltages = np.split(flat, [5 * count])
        logarithm, *shares, V = rows.reshape(5, count)
        n0 = np.exp(np.minimum(logarithm, -np.log(LEAST_DENSITY)))
        n, voltages = (np.array(shares) * n0).T, voltages * problem.scales.voltage
        return Prediction(Fields(n0=n0, n=n, V=V, voltages=voltages), step, error)
