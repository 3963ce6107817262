"""Whether the mesh resolves the lengths of the problem, where the solution varies on them."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fem_spin.device.material import SIDEWAYS_KEYS
from fem_spin.discrete.fields import State
from fem_spin.discrete.nodes import Nodes
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, anywhere, largest, smallest

_PECLET_LIMIT = 2.0
_SIZE_LIMIT = 1.0  # cell size over the length, at degree 1
_KEPT_NODES = 100_000  # On more, what the check keeps would add to the peak of a solve.
_LENGTHS = {"debye": "Debye", "spin": "spin diffusion", "precession": "precession"}


def _extents(nodes: Nodes, axes: int) -> Array:
    """The widest extent of each cell along one of the first `axes`."""
    geometry = nodes.mesh.geometry
    sizes = np.zeros(len(nodes.cells))
    for axis in range(axes):
        along = np.ascontiguousarray(geometry.x[:, axis])
        corners = [along.take(column) for column in nodes.corners.T]
        sizes = np.maximum(sizes, reduce(np.maximum, corners) - reduce(np.minimum, corners))
    return sizes


def _cell_sizes(problem: Problem) -> Array:
    """Along x only, if nothing varies across."""
    device = problem.device
    lateral = "sides" in device.contacts or any(c.face for c in device.contacts.values())
    lateral |= device.sets(*SIDEWAYS_KEYS)
    layered = problem.domain.section_nodes and not lateral
    across = not layered or problem.table.varies_across or callable(problem.solver.potential)
    axes = problem.domain.dimension if across else 1
    return problem.cache.get("cell sizes", (axes,), lambda: _extents(problem.nodes, axes))


def _steps(least: Array, most: Array) -> Array:
    """The cells across which a positive value changes by more than a fifth."""
    return np.asarray(most > 1.2 * least)


def _spin_sources(problem: Problem) -> Array:
    """The cells at the edges of magnets, and at the contacts that inject spin."""
    nodes, boundary = problem.nodes, problem.boundary
    contacts = problem.device.contacts.values()
    injects = [bool(c.polarization or any(c.spin_polarization or ())) for c in contacts]
    edges = boundary.spread(np.array(injects)) > 0
    for index, values in enumerate(problem.table.regions):
        if anywhere(problem.comm, values["p"]):
            inside = problem.domain.cell_regions == index
            edges |= nodes.touching(inside) & (nodes.touching(~inside) | boundary.carries)
    return nodes.cell_maximum(edges)


class _Rates(NamedTuple):
    """What the check needs of a problem, whatever its state. The arrays are by cell."""

    doping_steps: Array
    spin_sources: Array
    debye: Array  # 1/length² over n0
    spin: Array  # 1/length²
    precession: Array

    @classmethod
    def of(cls, problem: Problem) -> "_Rates":
        table, conducting = problem.table, problem.table.conducting
        # Spin along m diffuses with D, and spin across it with D/η.
        D, eta = np.where(conducting, table.mean("D"), 1.0), np.sqrt(1 - table.mean("p") ** 2)
        turns = table["m"].any(axis=(1, 2)) & (not problem.collinear)
        return cls(
            _steps(*problem.nodes.cell_range(problem.operators.doping)),
            _spin_sources(problem),
            (conducting & problem.self_consistent) / table.mean("lambda2"),
            conducting / (D * table.mean("tau")),
            (conducting & turns) * np.abs(table.mean("omega")) * eta / D,
        )


def _spin_changes(problem: Problem, share: Array) -> Array:
    """The cells across which the polarisation changes by a tenth of its largest."""
    changes = np.zeros(len(problem.nodes.cells), dtype=bool)
    scale = largest(problem.comm, np.abs(share), 0)
    for column in share.T if scale > 1e-12 else ():
        least, most = problem.nodes.cell_range(column)
        changes |= most - least > 0.1 * scale
    return changes


def resolution(problem: Problem, state: State) -> tuple[dict[str, Any], list[str]]:
    """The worst ratios for a state, and warnings. Collective."""
    nodes, comm, conducting = problem.nodes, problem.comm, problem.table.conducting
    sources = problem.operators, problem.circuit, problem.collinear
    rates = problem.cache.get("rates", sources, lambda: _Rates.of(problem))
    if nodes.index_map.size_global > _KEPT_NODES:
        problem.cache.free("rates")
    n0 = np.maximum(np.abs(state.n0), 1e-200)
    (bottom, top), sizes = nodes.cell_range(n0), _cell_sizes(problem)
    peclet = np.subtract(*nodes.cell_range(state.V)[::-1])
    steps = _steps(bottom, top)
    # A coarse mesh can hide the spin altogether, so the cells where it is made always count.
    spin_varies = rates.spin_sources | _spin_changes(problem, state.n / n0[:, None])
    g = problem.occupation.factor(top * ~problem.operators.metal)
    inverse_squares = {
        "debye": (steps | rates.doping_steps) * top * rates.debye / g,
        "spin": spin_varies * rates.spin / g,
        "precession": spin_varies * rates.precession / g,
    }
    report: dict[str, Any] = {
        "peclet": largest(comm, (peclet / g)[conducting & ~problem.operators.metal], 0)
    }
    warnings, adapts = [], problem.device.mesh.target  # If so, it says itself if it falls short.
    limit = _PECLET_LIMIT * nodes.degree
    # Drift alone does no harm: galerkin oscillates where it meets a step that it cannot resolve.
    stepping = conducting & ~problem.operators.metal & (steps | spin_varies)
    if not (problem.fitted or adapts) and (steepest := largest(comm, peclet[stepping], 0)) > limit:
        warnings.append(
            f"The cell Péclet number reaches {steepest:.3g} where the densities change fast, so "
            "galerkin may oscillate there. Give `tolerance` under [mesh], or a mesh size "
            f"{steepest / limit:.2g} times smaller."
        )
    for key, inverse_square in inverse_squares.items():
        ratios = sizes * np.sqrt(inverse_square)
        report[f"cell_over_{key}_length"] = worst = largest(comm, ratios, 0)
        if worst > _SIZE_LIMIT * nodes.degree and not adapts:
            first = smallest(comm, problem.domain.cell_regions[~(ratios < worst)])
            region = list(problem.domain.regions)[int(first)]
            length = problem.scales.length / np.sqrt(largest(comm, inverse_square))
            graded = (
                ", or leave `size` out for a graded mesh" if problem.domain.section_nodes else ""
            )
            warnings.append(
                f"Cells in {region!r} are up to {worst:.3g} times the {_LENGTHS[key]} "
                f"length. Refine until no cell at its interfaces and contacts spans more than "
                f"{1e9 * length:.3g} nm{graded}."
            )
    return report | {"resolved": not warnings, "warnings": warnings}, warnings
