"""Cheap guesses at the relative errors of a steady state, from the state alone. Collective.

They are meant to err on the high side, and only decide whether an error is worth measuring.
"""

from collections.abc import Mapping

import numpy as np

from fem_spin.discrete.fields import State
from fem_spin.discrete.gradients import Gradients
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, largest, smallest, total
from fem_spin.results.integrals import mean_fluxes
from fem_spin.results.solution import Solution

_COLOURS = 4  # regions are told apart up to this many, and then the colours repeat
_FOLLOWED = 1e-6  # of the strongest spin
_SAMPLED = 10_000  # cells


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


def _weakest_current(problem: Problem, currents: Mapping[str, float]) -> tuple[str, float]:
    """Its name in a sentence, and its relative error over the scatter.

    Ohmic contacts at given voltages all share the error of the largest. One whose current is a
    small difference of large flows is that much further off. The ends of such contacts are
    singular, and there the scatter alone is up to twice too low.
    """
    sizes = {
        name: abs(currents[name])
        for name, contact in problem.device.contacts.items()
        if contact.kind == "ohmic" and contact.voltage is not None and not contact.resistance_area
    }
    least, name = min(((size, name) for name, size in sizes.items() if size), default=(0, ""))
    if not least or (times := max(map(abs, currents.values())) / least) < 2:
        return "the current", 1.0
    return f"the current into {name!r}", 2 * times


class _Sample:
    """Some of the conducting cells."""

    def __init__(self, problem: Problem) -> None:
        nodes = problem.nodes
        self.cells = cells = np.flatnonzero(nodes.scattered(_SAMPLED) & problem.table.conducting)
        self.gradients, self.corners = Gradients(nodes, cells), nodes.columns.take(cells, axis=1)
        self.volumes, self.thinnest = nodes.volumes[cells], self.gradients.extents.min(axis=1)
        self.regions = nodes.domain.cell_regions[cells].astype(np.intp)


class _Rates:
    """The coefficients in the cells of a sample."""

    def __init__(self, problem: Problem, cells: Array) -> None:
        table, turning = problem.table, problem.operators.turning().T.take(cells, axis=1)
        rate, tau = np.sqrt((turning**2).sum(axis=0)), table.mean("tau").take(cells)
        self.axis, self.drifts = turning / (rate + 1e-300), ~problem.operators.metal[cells]
        # |1/τ + iω|/D, for the spin along the axis and across it
        self.decay = np.sqrt(1 / tau**2 + np.array([0 * rate, rate**2])) / table.mean("D")[cells]
        self.magnets = total(problem.comm, [np.any(each["p"]) for each in table.regions]) > 0


def _variance(local: Array) -> Array:
    """Over the nodes of each cell. NumPy's own takes three times as long."""
    offsets = local - local.sum(axis=-2, keepdims=True) / local.shape[-2]
    return np.asarray(np.einsum("...nc,...nc->...c", offsets, offsets) / local.shape[-2])


def _spin_error(problem: Problem, state: State) -> float:
    """What the cells on the spin's way add to its exponent, and what they miss of its mean.

    Downstream the spin is ∝ exp(−kx), with D k² + v k = |1/τ + iω|.
    """
    nodes, comm = problem.nodes, problem.comm
    share = state.n / np.maximum(np.abs(state.n0), 1e-300)[:, None]
    if (strongest := largest(comm, np.abs(share), 0)) < 1e-12:
        return 0.0
    sample = problem.cache.get("sample", (problem.fixed,), lambda: _Sample(problem))
    sources = sample, problem.table
    rates = problem.cache.get("sampled rates", sources, lambda: _Rates(problem, sample.cells))
    local = share.T.take(sample.corners, axis=1)  # by component, node and cell
    top = np.sqrt(np.einsum("knc,knc->nc", local, local).max(axis=0))
    followed, variance = top > _FOLLOWED * strongest, _variance(local).sum(axis=0)
    # A cell's size counts in the direction in which the spin changes.
    sizes = 2 * np.sqrt(variance / (sample.gradients.squares(share).sum(axis=1) + 1e-300))
    sizes = np.where(variance > (1e-9 * top) ** 2, sizes, sample.thinnest)
    peclet = 2 * np.sqrt(_variance(state.V.take(sample.corners))) * rates.drifts
    # Fitting adds the diffusion (Pe/2) coth(Pe/2) − 1, which is about Pe times this.
    upwind = peclet / np.sqrt(144 + 4 * peclet**2)
    along = _variance(np.einsum("knc,kc->nc", local, rates.axis))
    square, step = rates.decay * sizes**2, 2 * np.sqrt([along, np.abs(variance - along)])
    kh = 2 * square / (peclet + np.sqrt(peclet**2 + 4 * square) + 1e-300) / nodes.degree
    kh = np.minimum(kh, 2)
    changed = np.minimum(kh, step / (top + 1e-300))
    added = (changed * kh * (upwind * problem.fitted + kh / 24)).sum(axis=0) / sizes
    missed = (step * (upwind + kh / 6)).sum(axis=0) / nodes.degree**2
    amounts, count = (added * followed, 1.0, missed * followed, top + 1e-300), len(rates.magnets)
    path, volume, lost, held = total(
        comm, [np.bincount(sample.regions, sample.volumes * a, count) for a in amounts]
    )
    # Errors add up along the way, but a magnet makes spin anew.
    longest = max([path[~rates.magnets].sum(), *path[rates.magnets]]) / (volume.sum() or 1)
    return float(max(longest, (lost / np.where(held > 0, held, 1)).max()))


def suspected_errors(problem: Problem, state: State, solution: Solution) -> dict[str, float]:
    """By name in a sentence."""
    degree, debye = problem.nodes.degree, solution.checks["resolution"]["cell_over_debye_length"]
    name, current = "the current", min(debye / degree, 10) ** 2 / 200
    if problem.discretisation.quadrature.varies:  # The state need not show what a function does.
        current = max(current, 0.01)
    if problem.domain.dimension > 1:
        weakest, times = _weakest_current(problem, solution.currents)
        if (scatter := min(times * _scatter(problem, state), 1.0)) > current:
            name, current = weakest, scatter
    return {name: current, "the spin": min(_spin_error(problem, state), 1.0)}
