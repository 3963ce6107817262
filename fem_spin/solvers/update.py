"""Limits a Newton update, node by node, so that the density matrix stays positive.

The update of V is left whole. Damping it, as is usual, triples the iterations at high bias.
"""

from dataclasses import replace

import numpy as np

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.discrete.fields import Fields, State
from fem_spin.forms.potentials import LEAST_MINORITY
from fem_spin.parallel import Array
from fem_spin.physics.occupation import Occupation

# In one update the density falls by at most this factor, when it follows the linear prediction.
_STEEPEST_FALL = 1e-4
# An update that cancels a density this closely leaves no digits of the new one.
_CANCELLED = 1e-8


def _overruled(fields: Fields, where: Array, n0: Array | float, n: Array | float) -> Fields:
    if not where.any():
        return fields
    return replace(
        fields, n0=np.where(where, n0, fields.n0), n=np.where(where[:, None], n, fields.n)
    )


def _dropped(state: State, change: Fields, limited: Fields) -> Fields:
    """`limited`, but a density that `change` cancels starts again from nothing.

    The equations are linear in it, so it rises to its value in one step. It would take many to
    fall there, through up to a hundred decades.
    """
    gone = np.abs(state.n0 + change.n0) < _CANCELLED * np.abs(state.n0)
    return _overruled(limited, gone, -state.n0, -state.n)


def positive_update(
    state: State, change: Fields, bounded: Array, occupation: Occupation
) -> tuple[Fields, bool]:
    """The update, limited at the `bounded` nodes, and whether it left Newton's far behind.

    Where the potential moves, a falling density follows it exponentially. Where it does not, the
    equations are linear in the density, and the linear update is the right one. The polarisation
    is carried along, and kept at most 1.
    """
    positive = state.n0 > 0
    n0 = np.where(positive, state.n0, 1.0)
    ratio = change.n0 / n0
    if ratio.min(initial=0) >= -0.1:  # Then only the polarisation can meet its bound.
        spin = (state.n + change.n).T / (n0 * (1 + ratio))
        if np.einsum("ij,ij->j", spin, spin).max(initial=0) <= 1 / 4:
            return free_update(state, change), False
    exponential = (ratio < -0.1) & (np.abs(change.V) > -0.1 * ratio)
    linear = np.maximum(1 + ratio, _STEEPEST_FALL)
    fall = ratio
    if occupation.degenerate:  # Then it is the Fermi level that falls as predicted.
        level = occupation.level(np.log(n0)) + occupation.factor(n0) * np.clip(ratio, -30, 0)
        fall = occupation.log_density(level) - np.log(n0)
    factor = np.where(exponential, np.exp(np.clip(fall, -30, 0)), linear)
    new_n0 = np.maximum(n0 * factor, LEAST_DENSITY)

    share = state.n / n0[:, None]
    turn = change.n / n0[:, None] - share * ratio[:, None]
    share = share + turn / np.where(exponential, 1, linear)[:, None]
    excess = np.maximum(2 * np.sqrt(sum(each**2 for each in share.T)), 1)
    limited = bounded & positive & (exponential | (1 + ratio < _STEEPEST_FALL) | (excess > 1))

    new_n = (new_n0 / excess)[:, None] * share
    held = limited & ((1 + ratio <= 0) | (excess > 1))
    kept = _overruled(change, limited, new_n0 - state.n0, new_n - state.n)
    return _dropped(state, change, kept), bool(held.any())


def free_update(state: State, change: Fields) -> Fields:
    """Newton's own update, whatever the sign of the density."""
    return _dropped(state, change, change)


def at_barriers(state: State, change: Fields, limited: Fields, screened: Array) -> Fields:
    """`limited`, but at a barrier the minority spin falls by at most a factor of 20.

    The barrier's law has the logarithm of its density, down to `LEAST_MINORITY`.
    """
    if not screened.any():
        return limited
    n0, old, new = state.n0[screened], state.n[screened], (state.n + change.n)[screened]
    before, after = (2 * np.linalg.norm(n, axis=1) / n0 for n in (old, new))
    most = np.where(1 - before > LEAST_MINORITY, 1 - (1 - before) / 20, np.inf)
    n = np.array(limited.n)
    n[screened] = new / np.maximum(after / most, 1)[:, None] - old
    return replace(limited, n=n)


def without_underflow(state: State, free: Array) -> State:
    """The state with the least density at those `free` nodes that have less."""
    return _overruled(state, free & (np.abs(state.n0) < LEAST_DENSITY), LEAST_DENSITY, 0.0)


def without_noise(state: State, free: Array, negligible: float) -> State:
    """The state with the least density where rounding alone has made N indefinite."""
    spin = np.hypot.reduce(state.n, axis=1)
    noise = free & (state.n0 * (0.5 + 1e-9) < spin) & (np.abs(state.n0) + spin < negligible)
    return _overruled(state, noise, LEAST_DENSITY, 0.0)
