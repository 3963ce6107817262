"""The electrochemical potentials and the current's polarisation, as the field reports them."""

import numpy as np

from fem_spin.discrete.fields import State
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array
from fem_spin.physics.occupation import Occupation

# A flux under this share of drift or diffusion alone is rounding, and has no polarisation.
_ROUNDING = 1e-12


def electrochemical(
    state: State, thermal_voltage: float, occupation: Occupation
) -> tuple[Array, Array]:
    """μ0 and μs in volts at the nodes, as in `forms/potentials.py`. NaN where there are none."""
    with np.errstate(all="ignore"):
        share = 2 * state.n / state.n0[:, None]
        r = np.linalg.norm(share, axis=1)
        r[r >= 1] = np.nan
        level = np.log(np.where(state.n0 > 0, state.n0, np.nan)) + np.log1p(-(r**2)) / 2 + state.V
        ratio = np.where(r == 0, 1.0, np.arctanh(r) / r) + 0 * level
    level, ratio = level + occupation.excess(state.n0), ratio * occupation.factor(state.n0)
    return thermal_voltage * level, thermal_voltage * ratio[:, None] * share


def _flux_floor(problem: Problem, state: State) -> Array:
    """In each cell."""
    nodes, operators = problem.nodes, problem.operators
    volume = np.where(operators.capacity > 0, operators.capacity, np.inf)
    # D/h, from the diagonal of the diffusion matrix. The largest D is 1.
    speed = np.sqrt(nodes.with_ghosts(operators.diffusion_diagonal) / volume)
    if problem.model.metals:  # They have no drift and diffusion to cancel, only V to round.
        gain = np.where(problem.metal, 1e-2 * operators.capacity, 1.0)
        speed *= gain / np.where(problem.metal, nodes.lump(operators.metal), 1.0)
    return _ROUNDING * nodes.cell_maximum(
        speed * np.abs(state.n0) * (1 + problem.potential_size(state))
    )


def polarization_in_cells(problem: Problem, state: State, fluxes: Array) -> Array:
    """2j/j0 along the current's own direction, from the cells' mean `fluxes`. Collective."""
    size = np.linalg.norm(fluxes[:, 0], axis=1)
    size[size <= _flux_floor(problem, state)] = np.nan
    if not problem.layout.spins:
        return np.outer(size, np.zeros(3))
    return np.asarray(
        2 * np.einsum("ckd,cd->ck", fluxes[:, 1:], fluxes[:, 0] / size[:, None]) / size[:, None]
    )


def fluxes_at_nodes(problem: Problem, state: State, along: Array) -> Array:
    """Rows (j0, j1, j2, j3, rounding floor), from the cells' mean fluxes `along` a line.

    Small cells weigh more, which in 1D is linear interpolation between their centres. Collective.
    """
    nodes = problem.nodes
    weights = problem.table.conducting / nodes.volumes**2
    sums = [nodes.lump(weights * each) for each in (*along.T, _flux_floor(problem, state))]
    return np.asarray(np.column_stack(sums) / np.maximum(nodes.lump(weights), 1e-300)[:, None])
