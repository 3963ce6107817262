"""Cheap guesses at the relative errors of a steady state, from the state alone. Collective.

They are meant to err on the high side, and only decide whether an error is worth measuring.
"""

from typing import Any

import numpy as np

from fem_spin.discrete.fields import State
from fem_spin.discrete.gradients import Gradients
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, largest, smallest, total
from fem_spin.results.integrals import mean_fluxes

_COLOURS = 4  # regions are told apart up to this many, and then the colours repeat
_FOLLOWED = 1e-6  # of the strongest spin
_SAMPLED, _GOLDEN = 10_000, 0.6180339887498949


def _scatter(problem: Problem, state: State) -> float:
    """How far the cells' currents scatter about their mean at each node, in energy.

    This is the recovery estimate of Zienkiewicz and Zhu, and it sees corners and crowding.
    """
    nodes, comm, inside = problem.nodes, problem.comm, problem.conducting
    level = np.log(np.maximum(np.abs(state.n0[inside]), 1e-300)) + state.V[inside]
    if largest(comm, level) - smallest(comm, level) < 1e-7:
        return 0.0
    current, conductivity = (
        mean_fluxes(problem, state)[:, 0],
        problem.operators.conductivity(state.n0),
    )
    weights = problem.table.conducting / np.maximum(conductivity, 1e-150)
    whole, smooth = nodes.volumes @ (weights * np.einsum("ij,ij->i", current, current)), 0.0
    # Along an interface the current jumps, so each side has a mean of its own.
    colours = problem.domain.cell_regions % _COLOURS
    for colour in range(min(len(problem.domain.regions), _COLOURS)):
        own = np.flatnonzero(colours == colour)
        parts = weights[own] * np.vstack([np.ones(len(own)), current.T.take(own, axis=1)])
        mass, *sums = (nodes.lump(each, own)[: nodes.owned] for each in parts)
        smooth += float(sum((each / np.where(mass > 0, mass, 1)) @ each for each in sums))
    whole, smooth = total(comm, [whole, smooth])
    return float(1 - smooth / whole) / 3 / nodes.degree**2 if whole else 0.0


def _sample(problem: Problem) -> tuple[Array, Gradients]:
    """Some of the conducting cells, spread evenly and the same on any ranks."""
    topology = problem.nodes.mesh.topology
    share = _SAMPLED / topology.index_map(topology.dim).size_global
    scattered = topology.original_cell_index * _GOLDEN % 1
    cells = np.flatnonzero((scattered < share) & problem.table.conducting)
    return cells, Gradients(problem.nodes, cells)


def _variance(local: Array) -> Array:
    """Over the nodes of each cell. NumPy's own takes three times as long."""
    offsets = local - local.sum(axis=-2, keepdims=True) / local.shape[-2]
    return np.asarray((offsets**2).sum(axis=-2) / local.shape[-2])


def _spin_error(problem: Problem, state: State) -> float:
    """What the cells on the spin's way add to its exponent, and what they miss of its mean.

    Downstream the spin is ∝ exp(−kx), with D k² + v k = |1/τ + iω|.
    """
    nodes, comm, table = problem.nodes, problem.comm, problem.table
    share = state.n / np.maximum(np.abs(state.n0), 1e-300)[:, None]
    if (strongest := largest(comm, np.abs(share), 0)) < 1e-12:
        return 0.0
    cells, gradients = problem.cache.get("sample", (problem.fixed,), lambda: _sample(problem))
    corners, volumes = nodes.columns.take(cells, axis=1), nodes.volumes[cells]
    local = share.T.take(corners, axis=1)  # by component, node and cell
    turning = problem.operators.turning().T.take(cells, axis=1)
    top, rate = np.sqrt((local**2).sum(axis=0).max(axis=0)), np.sqrt((turning**2).sum(axis=0))
    followed, variance = top > _FOLLOWED * strongest, _variance(local).sum(axis=0)
    # A cell's size counts in the direction in which the spin changes.
    sizes = 2 * np.sqrt(variance / (gradients.squares(share).sum(axis=1) + 1e-300))
    sizes = np.where(variance > (1e-9 * top) ** 2, sizes, gradients.extents.min(axis=1))
    peclet = 2 * np.sqrt(_variance(state.V.take(corners))) * ~problem.operators.metal[cells]
    # Fitting adds the diffusion (Pe/2) coth(Pe/2) − 1, which is about Pe times this.
    upwind, (added, missed) = peclet / np.sqrt(144 + 4 * peclet**2), np.zeros((2, len(cells)))
    along = _variance((local * (turning / (rate + 1e-300))[:, None]).sum(axis=0))
    tau, per_D = table.mean("tau").take(cells), sizes**2 / table.mean("D").take(cells)
    for part, omega in ((along, 0.0), (np.abs(variance - along), rate)):
        square = np.sqrt(1 / tau**2 + omega**2) * per_D
        kh = 2 * square / (peclet + np.sqrt(peclet**2 + 4 * square) + 1e-300) / nodes.degree
        kh, step = np.minimum(kh, 2), 2 * np.sqrt(part)
        changed = np.minimum(kh, step / (top + 1e-300))
        added = added + changed * (kh * upwind * problem.fitted + kh**2 / 24) / sizes
        missed = missed + step * (upwind + kh / 6) / nodes.degree**2
    regions, count = nodes.domain.cell_regions[cells], len(nodes.domain.regions)
    amounts = added * followed, np.ones(len(cells)), missed * followed, top + 1e-300
    path, volume, lost, held = total(
        comm, [np.bincount(regions, volumes * a, count) for a in amounts]
    )
    # Errors add up along the way, but a magnet makes spin anew.
    magnets = total(comm, [np.any(values["p"]) for values in table.regions]) > 0
    longest = max([path[~magnets].sum(), *path[magnets]]) / (volume.sum() or 1)
    return float(max(longest, (lost / np.where(held > 0, held, 1)).max()))


def suspected_errors(
    problem: Problem, state: State, resolution: dict[str, Any]
) -> dict[str, float]:
    """By name in a sentence. `resolution` is the report of that check."""
    degree, debye = problem.nodes.degree, resolution["cell_over_debye_length"]
    current = min(debye / degree, 10) ** 2 / 200
    if problem.domain.dimension > 1:
        current = max(current, _scatter(problem, state))
    if problem.discretisation.quadrature.varies:  # The state need not show what a function does.
        current = max(current, 0.01)
    return {"the current": current, "the spin": min(_spin_error(problem, state), 1.0)}
