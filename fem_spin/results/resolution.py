"""Whether the mesh resolves the lengths of the problem, where the solution varies on them."""

from functools import reduce
from typing import Any

import numpy as np

from fem_spin.device.material import SIDEWAYS_KEYS
from fem_spin.discrete.fields import State
from fem_spin.discrete.nodes import Nodes
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, anywhere, largest, largest_each

_PECLET_LIMIT = 2.0
_SIZE_LIMIT = 1.0  # cell size over the length, at degree 1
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


def _steps(nodes: Nodes, values: Array) -> Array:
    """The cells across which a positive nodal array changes by more than a fifth."""
    least, most = nodes.cell_range(values)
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


def _spin_varies(problem: Problem, share: Array) -> tuple[Array, Array]:
    """The cells in which the spin changes, and those of them in which some of it precesses.

    A coarse mesh can hide the spin altogether, so the cells where it is made always count.
    """
    changes, scale = _spin_sources(problem), largest(problem.comm, np.abs(share), 0)
    for column in share.T if scale > 1e-12 else ():
        least, most = problem.nodes.cell_range(column)
        changes |= most - least > 0.1 * scale
    return changes, changes & (not problem.collinear) & problem.table["m"].any(axis=(1, 2))


def resolution(problem: Problem, state: State) -> tuple[dict[str, Any], list[str]]:
    """The worst ratios for a state, and warnings. Collective."""
    nodes, table, comm = problem.nodes, problem.table, problem.comm
    conducting = table.conducting
    n0 = np.maximum(np.abs(state.n0), 1e-200)
    top, sizes = nodes.cell_maximum(n0), _cell_sizes(problem)
    peclet = np.subtract(*nodes.cell_range(state.V)[::-1])
    steps = _steps(nodes, n0)
    density_varies = (steps | _steps(nodes, problem.operators.doping)) & problem.self_consistent
    spin_varies, precesses = _spin_varies(problem, state.n / n0[:, None])
    # Spin along m diffuses with D, and spin across it with D/η.
    g = problem.occupation.factor(top * ~problem.operators.metal)
    D = g * np.where(conducting, table.mean("D"), 1.0)
    eta = np.sqrt(1 - table.mean("p") ** 2)
    inverse_squares = {
        "debye": density_varies * top / (g * table.mean("lambda2")),
        "spin": spin_varies / (D * table.mean("tau")),
        "precession": precesses * np.abs(table.mean("omega")) * eta / D,
    }
    report: dict[str, Any] = {
        "peclet": largest(comm, (peclet / g)[conducting & ~problem.operators.metal], 0)
    }
    warnings = []
    limit = _PECLET_LIMIT * nodes.degree
    # Drift alone does no harm: galerkin oscillates where it meets a step that it cannot resolve.
    stepping = conducting & ~problem.operators.metal & (steps | spin_varies)
    if (steepest := largest(comm, peclet[stepping], 0)) > limit and not problem.fitted:
        warnings.append(
            f"The cell Péclet number reaches {steepest:.3g} where the densities change fast, so "
            "galerkin may oscillate there. Give `tolerance` under [mesh], or a mesh size "
            f"{steepest / limit:.2g} times smaller."
        )
    cells = {name: problem.domain.cells_of(name) for name in problem.domain.regions}
    for key, inverse_square in inverse_squares.items():
        ratios = sizes * np.sqrt(inverse_square) * conducting
        found = largest_each(comm, map(ratios.take, cells.values()), 0)
        worst = dict(zip(cells, found, strict=True))
        region = max(worst, key=worst.__getitem__)
        report[f"cell_over_{key}_length"] = worst[region]
        if worst[region] > _SIZE_LIMIT * nodes.degree:
            length = problem.scales.length / np.sqrt(largest(comm, inverse_square * conducting))
            graded = (
                ", or leave `size` out for a graded mesh" if problem.domain.section_nodes else ""
            )
            warnings.append(
                f"Cells in {region!r} are up to {worst[region]:.3g} times the {_LENGTHS[key]} "
                f"length. Refine until no cell at its interfaces and contacts spans more than "
                f"{1e9 * length:.3g} nm{graded}."
            )
    if problem.device.mesh.target:  # The mesh adapts, and says so itself if it falls short.
        warnings = []
    return report | {"resolved": not warnings, "warnings": warnings}, warnings
