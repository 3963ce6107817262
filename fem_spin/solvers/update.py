"""Limits a Newton update, node by node, so that the density matrix stays positive.

The update of V is left whole. Damping it, as is usual, triples the iterations at high bias.
"""

import numpy as np

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.parallel import Array

# In one update the density falls by at most this factor, when it follows the linear prediction.
_STEEPEST_FALL = 1e-4


def positive_update(values: Array, step: Array) -> tuple[Array, bool]:
    """The update of the columns (n0, s), and whether it had to leave Newton's far behind.

    Where the potential moves, a falling density follows it exponentially. Where it does not, the
    equations are linear in the density, and the linear update is the right one. The polarisation
    is carried along, and kept at most 1.
    """
    n0, spin = values[:, 0], values[:, 1:-1]
    positive = n0 > 0
    n0 = np.where(positive, n0, 1.0)
    ratio = step[:, 0] / n0
    exponential = (ratio < -0.1) & (np.abs(step[:, -1]) > -0.1 * ratio)
    linear = np.maximum(1 + ratio, _STEEPEST_FALL)
    factor = np.where(exponential, np.exp(np.clip(ratio, -30, 0)), linear)
    new_n0 = np.maximum(n0 * factor, LEAST_DENSITY)

    share = spin / n0[:, None]
    turn = step[:, 1:-1] / n0[:, None] - share * ratio[:, None]
    share = share + turn / np.where(exponential, 1, linear)[:, None]
    excess = np.maximum(2 * np.hypot.reduce(share, axis=1, initial=0), 1)
    limited = positive & (exponential | (1 + ratio < _STEEPEST_FALL) | (excess > 1))

    changed = np.column_stack([new_n0, new_n0[:, None] * share / excess[:, None]]) - values[:, :-1]
    held = limited & ((1 + ratio <= 0) | (excess > 1))
    return np.where(limited[:, None], changed, step[:, :-1]), bool(held.any())


def free_update(values: Array, step: Array, negligible: Array) -> Array:
    """Newton's own update of (n0, s), unless rounding alone would make n0 negative."""
    new_n0 = values[:, 0] + step[:, 0]
    noise = (values[:, 0] > 0) & (new_n0 <= 0) & (-new_n0 < negligible)
    factor = np.where(values[:, 0] * _STEEPEST_FALL > LEAST_DENSITY, _STEEPEST_FALL, 1)
    return np.where(noise[:, None], (factor[:, None] - 1) * values[:, :-1], step[:, :-1])
