"""Nodal arrays and states from one mesh to another, without gathering either.

DOLFINx's own search has an absolute tolerance, which the thinnest cells of a graded stack are
under, and it cannot tell the two sides of a crack apart. So cells are chosen here, by reference
coordinates, from the candidates that its tree of bounding boxes gives.
"""

from dataclasses import replace

import basix
import dolfinx
import numpy as np

from fem_spin.discrete.fields import Fields, State
from fem_spin.discrete.nodes import Nodes
from fem_spin.discrete.problem import Problem
from fem_spin.mesh.stack import Stack
from fem_spin.parallel import Array, anywhere, largest

_NUDGE = 1e-3  # a node is looked for this far towards the middle of one of its own cells
_REACH = 0.5  # how far outside a cell, in reference coordinates, its values still serve
_OTHER_REGION = 0.25  # a cell of the node's own region is preferred by that much
_BATCH = 20_000


class _Source:
    """This rank's cells of the mesh that has the values."""

    def __init__(self, nodes: Nodes, rows: Array, placed: Array, padding: float) -> None:
        mesh, self._dimension = nodes.mesh, nodes.domain.dimension
        self._nodes, self._rows, self._placed = nodes, rows, placed[:, : self._dimension]
        self._shapes = mesh.ufl_domain().ufl_coordinate_element().basix_element
        self._affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        kept = mesh.geometry.x.copy()
        mesh.geometry.x[:] = placed
        self._tree = dolfinx.geometry.bb_tree(mesh, self._dimension, padding=padding)
        mesh.geometry.x[:] = kept
        self.box = (
            placed.min(axis=0, initial=np.inf) - padding,
            placed.max(axis=0, initial=-np.inf) + padding,
        )

    def _pulled_back(self, cells: Array, points: Array) -> Array:
        shape = self._placed[self._nodes.corners[cells]]
        points = points[:, : self._dimension]
        if self._affine:
            inverse = np.linalg.inv(shape[:, 1:] - shape[:, :1])
            return np.asarray(np.einsum("nd,nda->na", points - shape[:, 0], inverse))
        reference = np.tile(basix.geometry(self._shapes.cell_type).mean(axis=0), (len(cells), 1))
        for _ in range(4):
            table = np.einsum("ank,nkd->nad", self._shapes.tabulate(1, reference)[..., 0], shape)
            step = np.einsum("nd,nda->na", points - table[:, 0], np.linalg.pinv(table[:, 1:]))
            reference = np.clip(reference + step, -1, 2)
        return reference

    def answer(self, asked: Array) -> Array:
        """For rows (point, nudged point, region): how deep in a cell each is, and its values."""
        found = np.zeros((len(asked), 1 + self._rows.shape[1]))
        found[:, 0] = -np.inf
        near = dolfinx.geometry.compute_collisions_points(self._tree, asked[:, 3:6].copy())
        if not len(cells := near.array):
            return found
        which = np.repeat(np.arange(len(asked)), np.diff(near.offsets))
        reference = self._pulled_back(cells, asked[which, 3:6])
        far = (
            reference.sum(axis=1)
            if self._nodes.mesh.ufl_cell().is_simplex
            else reference.max(axis=1)
        )
        depth = np.minimum(reference.min(axis=1), 1 - far)
        depth -= _OTHER_REGION * (self._nodes.domain.cell_regions[cells] != asked[which, 6])
        best = np.lexsort([-depth, which])[near.offsets[:-1][np.diff(near.offsets) > 0]]
        cells, which = cells[best], which[best]
        basis = self._nodes.element.tabulate(0, self._pulled_back(cells, asked[which, :3]))[0]
        values = np.einsum("nk,nkw->nw", basis, self._rows[self._nodes.cells[cells]])
        found[which] = np.column_stack([depth[best], values])
        return found


def _questions(target: Nodes, preferred: Array) -> Array:
    host = np.zeros(target.count, dtype=np.int64)
    for cells in (np.arange(len(target.cells)), np.flatnonzero(preferred)):
        host[target.cells[cells]] = cells[:, None]
    points = target.scaled
    nudged = points + _NUDGE * (points[target.cells[host]].mean(axis=1) - points)
    return np.column_stack([points, nudged, target.domain.cell_regions[host]])


def transfer(
    source: Nodes, rows: Array, target: Nodes, placed: Array, preferred: Array | None = None
) -> tuple[Array, Array]:
    """Interpolate `rows` to the nodes of `target`, and say which of those were reached. Collective.

    `placed` is where the source mesh's geometry points lie, in the target's scaled coordinates.
    A node takes its value from the side of the target's `preferred` cells, if it touches one.
    """
    comm, asked = target.comm, _questions(target, np.zeros(0) if preferred is None else preferred)
    best = np.zeros((target.count, 1 + rows.shape[1]))
    best[:, 0] = -np.inf
    # Where a finer mesh follows a curved wall more closely, its nodes lie outside the coarse one.
    widest = largest(comm, np.ptp(placed[source.corners[:, :2]], axis=1), 0)
    for padding in (0.0, 0.3 * widest):
        if not anywhere(comm, missing := best[:, 0] < -_REACH):
            break
        mine = _Source(source, rows, placed, padding)
        sent = [
            np.flatnonzero(missing & ((low <= asked[:, 3:6]) & (asked[:, 3:6] <= high)).all(axis=1))
            for low, high in comm.allgather(mine.box)
        ]
        answers = [
            np.vstack([mine.answer(b) for b in np.array_split(each, len(each) // _BATCH + 1)])
            for each in comm.alltoall([asked[indices] for indices in sent])
        ]
        for indices, found in zip(sent, comm.alltoall(answers), strict=True):
            deeper = found[:, 0] > best[indices, 0]
            best[indices[deeper]] = found[deeper]
    reached = best[:, 0] >= -_REACH
    columns = [target.with_ghosts(column[: target.owned]) for column in (*best.T[1:], reached)]
    return np.column_stack(columns[:-1]), columns[-1] > 0


def _placed(old: Problem, new: Problem) -> Array:
    """The old mesh's points in the new one's coordinates, with a stack stretched layer by layer."""
    metres = old.domain.frame.to_metres(old.nodes.mesh.geometry.x)
    before, after = old.device.mesh, new.device.mesh
    if isinstance(before, Stack) and isinstance(after, Stack):
        if len(before.layers) == len(after.layers):
            old_x, new_x = (
                np.cumsum([0, *(size for _, size in s.layers)]) for s in (before, after)
            )
            metres[:, 0] = np.interp(metres[:, 0], old_x, new_x)
        for axis, key in ((1, "width"), (2, "depth"), (1, "diameter"), (2, "diameter")):
            if getattr(before, key) and getattr(after, key):
                metres[:, axis] *= getattr(after, key) / getattr(before, key)
    return new.domain.frame.to_scaled(metres)


def _interpolated(old: Problem, state: State, new: Problem) -> tuple[State, Array]:
    """The fitted scheme's densities are exponential within a cell, so their logarithm is taken."""
    exponential = old.fitted and not anywhere(old.comm, old.conducting & (state.n0 <= 0))
    if exponential:
        n0 = np.where(old.conducting, state.n0, 1.0)
        state = replace(state, n0=np.log(n0), n=state.n / n0[:, None])
    rows = np.column_stack([state.rows, old.conducting])
    rows, reached = transfer(old.nodes, rows, new.nodes, _placed(old, new), new.table.conducting)
    found = Fields.from_rows(rows[:, :-1], state.voltages)
    n0 = (np.exp(found.n0) if exponential else found.n0) * new.conducting
    n = found.n * (n0 if exponential else new.conducting)[:, None]
    return replace(found, n0=n0, n=n), reached & (~new.conducting | (rows[:, -1] > 0.1))


def carried_over(old: Problem, state: State, new: Problem) -> State | None:
    """A state of `old` as a start for `new`, if it covers that. Collective."""
    if old.domain.dimension != new.domain.dimension or old.boundary.names != new.boundary.names:
        return None
    reached = np.ones(1, dtype=bool)
    if old.nodes is not new.nodes:
        state, reached = _interpolated(old, state, new)
    if anywhere(new.comm, ~reached | (new.conducting & (state.n0 == 0))):
        return None
    return state.with_density_times(old.scales.density / new.scales.density)
