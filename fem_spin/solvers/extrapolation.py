"""The next state of a sweep, predicted from those before it.

States are smooth in the number of the point if the values are evenly spaced, on a linear or on a
logarithmic scale. Newton's backward differences then shrink with their order, and their sum is the
next state. Where they do not shrink there is no prediction. The weights of the sum are fitted so
that they would have given the last step best, which gains a digit or two.
"""

from dataclasses import dataclass, field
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
    products = total(problem.comm, rows @ rows.T)
    with_rows = products[:-1] - products[1:]  # of the differences one point earlier
    among = with_rows[:, :-1] - with_rows[:, 1:]
    scales = 1 / np.sqrt(np.abs(among.diagonal()) + 1e-300)
    fit = np.linalg.lstsq(among * scales * scales[:, None], scales * with_rows[:, -1], rcond=1e-10)
    gain = (fit[0] * scales) @ differences[:-1]
    # It stands for the last row, so a far larger one comes from a fit to rounding.
    sound = largest(problem.comm, np.abs(gain)) <= 10 * error
    return np.asarray(differences[:-1].sum(axis=0) + (gain if sound else differences[-1]))


@dataclass(frozen=True, eq=False)
class Trail:
    """The last state and its backward differences, on one mesh. Every method is collective."""

    differences: Array = field(default_factory=lambda: np.zeros((0, 0)))  # by order

    def extended(self, problem: Problem, state: State) -> "Trail":
        """With one more state."""
        last, earlier = _flat(problem, state), self.differences[:_MOST_ORDER]
        differences = np.empty((1 + len(earlier), len(last)))
        differences[0] = last
        for order, before in enumerate(earlier):
            np.subtract(differences[order], before, out=differences[order + 1])
        return Trail(differences)

    def predict(self, problem: Problem) -> Prediction | None:
        """The sum up to the least difference, whose size is taken for the error."""
        if len(self.differences) < 3:
            return None
        step, *sizes = largest_each(problem.comm, map(np.abs, self.differences[1:]), 0)
        if not (error := min(sizes)) < min(_USEFUL * step, 1):
            return None
        used, count = self.differences[1 : sizes.index(error) + 3], problem.nodes.count
        flat = self.differences[0] + _next_step(problem, used, error)
        rows, voltages = flat[: 5 * count].reshape(5, count), flat[5 * count :]
        n0 = np.exp(np.minimum(rows[0], -np.log(LEAST_DENSITY)))
        n, voltages = (rows[1:4] * n0).T, voltages * problem.scales.voltage
        return Prediction(Fields(n0=n0, n=n, V=rows[4], voltages=voltages), step, error)
