"""Nodal arrays at arbitrary points."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from fem_spin.discrete.nodes import Nodes
from fem_spin.parallel import Array

_PADDING = 1e-9  # of the device's length
_OUTSIDE = 1e-6  # of a cell


def _candidates(nodes: Nodes, points: Array) -> tuple[Array, Array]:
    """Pairs of a point and a local cell whose bounding box holds it."""
    x, (low, high) = nodes.mesh.geometry.x, (points.min(axis=0), points.max(axis=0))
    beyond = np.hstack([x < low - _PADDING, x > high + _PADDING])
    sides = (
        beyond @ (2 ** np.arange(6) * np.tile(np.arange(3) < nodes.domain.dimension, 2))
    ).astype(np.uint8)
    # A cell is passed over if all its corners are beyond one side of the points' box.
    cells = np.flatnonzero(np.bitwise_and.reduce(sides.take(nodes.corners.T)) == 0).astype(np.int32)
    tree = dolfinx.geometry.bb_tree(
        nodes.mesh, nodes.domain.dimension, entities=cells, padding=_PADDING
    )
    if not len(cells):
        return cells, cells
    pairs = dolfinx.geometry.compute_collisions_points(tree, points)
    return np.repeat(np.arange(len(points)), np.diff(pairs.offsets)), np.array(pairs.array)


def _pull_back(nodes: Nodes, points: Array, cells: Array) -> tuple[Array, Array]:
    """Reference coordinates, and how far outside the reference cell they are.

    DOLFINx's own test has an absolute tolerance, which spans several cells of a graded mesh.
    """
    mesh, dimension = nodes.mesh, nodes.domain.dimension
    shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element
    corners = mesh.geometry.x[nodes.corners[cells], :dimension]
    reference = np.tile(basix.geometry(mesh.basix_cell()).mean(axis=0), (len(cells), 1))
    if not len(cells):
        return reference, np.zeros(0)
    affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    # Outside a curved cell its map can be singular.
    invert = np.linalg.inv if affine else np.linalg.pinv
    for _ in range(1 if affine else 10):
        mapped = np.einsum("dpn,pnx->pxd", shapes.tabulate(1, reference)[..., 0], corners)
        miss = points[:, :dimension] - mapped[..., 0]
        step = np.einsum("pdx,px->pd", invert(mapped[..., 1:]), miss)
        reference = np.clip(reference + step, -1, 2)
    far = reference.sum(axis=1) if mesh.ufl_cell().is_simplex else reference.max(axis=1)
    return reference, np.maximum(np.maximum(far - 1, -reference.min(axis=1)), 0)


def sample_rows(
    nodes: Nodes,
    rows: Array,
    conducting: Array,
    metres: Array,
    factors: dict[int, Array] | None = None,
) -> tuple[Array, Array]:
    """Nodal rows at points that all ranks pass alike, and which of those hold electrons.

    Some columns may have `factors`, one for each cell. Points outside the mesh get NaN. Collective.
    """
    frame, comm = nodes.domain.frame, nodes.comm
    points = frame.to_scaled(metres)
    in_plane = np.abs(frame.to_metres(points) - metres).max(axis=1) <= 1e-6 * frame.length
    point, cells = _candidates(nodes, points)
    reference, outside = _pull_back(nodes, points[point], cells)
    inside = np.flatnonzero((outside < _OUTSIDE) & in_plane[point])
    # On an interface, a semiconductor's side counts.
    penalty = outside + 1.0 * ~conducting[cells]
    if factors or nodes.domain.cut_facets is not None:  # At a jump, the earlier region counts.
        penalty += 2 * _OUTSIDE * nodes.domain.cell_regions[cells]
    inside = inside[np.argsort(penalty[inside])]
    chosen = inside[np.unique(point[inside], return_index=True)[1]]

    local, best = np.full(len(points), np.inf), np.empty(len(points))
    local[point[chosen]] = penalty[chosen]
    comm.Allreduce(local, best, op=MPI.MIN)
    chosen = chosen[penalty[chosen] == best[point[chosen]]]
    sums = np.zeros((len(points), rows.shape[1] + 1))
    if len(chosen):
        basis = nodes.element.tabulate(0, reference[chosen])[0]
        basis[np.abs(basis) < 1e-11] = 0  # or a node's tiny density drowns in its neighbour's
        corners = np.where(basis[..., None] == 0, 0, rows[nodes.cells[cells[chosen]]])
        values = np.einsum("pn,pnk->pk", basis, corners)
        for column, each in (factors or {}).items():
            values[:, column] *= each[cells[chosen]]
        sums[point[chosen]] = np.column_stack([values, np.ones(len(chosen))])
    comm.Allreduce(MPI.IN_PLACE, sums)
    return sums[:, :-1] / np.where(sums[:, -1:] > 0, sums[:, -1:], np.nan), best < 1
