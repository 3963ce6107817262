"""Finds where the cells of a file do not fit together. Runs on one rank.

A facet that only one cell has is a wall to the solver. So no other cell may lie against it, and no
node of the wall may lie in a cell that does not have that node. That finds unjoined bodies, hanging
nodes and overlaps alike. Cells are taken as straight between their corners.
"""

from dataclasses import dataclass, field

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_spin.mesh.connectivity import components
from fem_spin.mesh.domain import compact, facet_vertices
from fem_spin.mesh.joining import join
from fem_spin.parallel import Array

_BATCH = 2**15  # keys that fit the cache
_BESIDE = 1e-3  # of a cell's height: a narrower gap is a seam
ON = 1e-6  # of a cell's height: a node so near is on the cell
_FACING = -0.85  # the cosine between the normals on the two sides of a sliver


@dataclass(frozen=True)
class Seam:
    """A point, in scaled coordinates, at which two cells meet wrongly."""

    point: Array
    cells: tuple[int, int]
    overlap: bool


@dataclass
class Excerpt:
    """What `find_seam` is told, and tells, when it is given only some of a mesh's cells."""

    walls: tuple[Array, Array, Array]  # as `lone_facets` would give them for the whole mesh
    asked: list[Array] = field(default_factory=list)  # points at which the other cells matter
    folded: bool = False  # whether any two cells may overlap, however far from a wall


def _dot(a: Array, b: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", a, b))


def _mean(nodes: Array, rows: Array) -> Array:
    return np.asarray(sum(nodes.take(column, axis=0) for column in rows.T) / rows.shape[1])


def _planes(nodes: Array, facets: Array, inside: Array) -> tuple[Array, Array]:
    """Each facet's centre, and its area times its normal, which points away from `inside`."""
    points = [nodes.take(column, axis=0) for column in facets.T]
    centres = np.add.reduce(points) / len(points)
    if len(points) == 1:
        normals = np.ones_like(centres)
    elif len(points) == 2:
        normals = (points[1] - points[0])[:, ::-1] * [1, -1]
    else:
        normals = np.cross(points[-1] - points[0], points[2] - points[1]) / 2
    return centres, normals * np.sign(_dot(normals, centres - inside))[:, None]


def lone_facets(corners: Array, cell: str, count: int) -> tuple[Array, Array, Array]:
    """The cell and the side of each facet that is alone, and the cells at a facet of three."""
    sides = facet_vertices(cell)
    # A facet is the sum of its corners' random codes. The low bits carry its place through the
    # sort, which is several times faster than sorting indices.
    bits = np.uint64((len(corners) * len(sides)).bit_length())
    codes = np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64)
    table = np.zeros((len(sides), len(corners)), dtype=np.uint64)
    for corner, column in enumerate(corners.T):
        shifted = codes.take(column) << bits
        for row in (row for row, side in zip(table, sides, strict=True) if corner in side):
            row += shifted
    for index, row in enumerate(table):
        row |= np.arange(index * len(row), (index + 1) * len(row), dtype=np.uint64)
    keys, low = table.ravel(), (np.uint64(1) << bits) - np.uint64(1)
    keys.sort()
    edges = np.ones(len(keys) + 1, dtype=bool)
    for start in range(1, len(keys), _BATCH):
        part = keys[start - 1 : start + _BATCH]
        edges[start : start + len(part) - 1] = (part[1:] ^ part[:-1]) > low
    paired = edges[:-2] & ~edges[1:-1] & edges[2:]
    places = (keys[~(np.append(paired, False) | np.append(False, paired))] & low).astype(np.int64)
    # The shortened codes can clash, so the whole ones decide among the few facets that are left.
    side, owner = np.divmod(places, len(corners))
    whole = codes[corners[owner[:, None], np.array(sides)[side]]].sum(axis=1)
    _, labels, uses = np.unique(whole, return_inverse=True, return_counts=True)
    side, owner = np.divmod(np.sort(places[uses[labels] == 1]), len(corners))
    crowded = places[labels == uses.argmax()] if uses.max(initial=0) > 2 else places[:0]
    return owner, side, crowded % len(corners)


class Finder:
    """Finds the cells, among some, in which points lie."""

    def __init__(self, nodes: Array, corners: Array, cell: str, among: Array) -> None:
        self.nodes, self.corners, self.cell, self.among = nodes, corners, cell, among
        used, local = compact(corners[among])
        numbers, places = np.arange(len(used)), np.arange(len(among))
        self.mesh = join(MPI.COMM_SELF, cell, 1, local, numbers, nodes[used], places)
        self.tree = dolfinx.geometry.bb_tree(self.mesh, nodes.shape[1], padding=1e-9)
        self.asked: list[Array] = []

    def hits(self, points: Array, margin: float, own: Array | None = None) -> tuple[Array, Array]:
        """Pairs of a point and a cell, grown by `margin`, that lacks the point's node `own`."""
        self.asked.append(points)
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        near = dolfinx.geometry.compute_collisions_points(self.tree, padded)
        which = np.repeat(np.arange(len(points)), np.diff(near.offsets))
        cells = self.among[near.array]
        if own is not None:
            foreign = (self.corners.take(cells, axis=0) != own[which, None]).all(axis=1)
            which, cells = which[foreign], cells[foreign]
        inside = _mean(self.nodes, self.corners.take(cells, axis=0))
        for side in facet_vertices(self.cell):
            centres, normals = _planes(self.nodes, self.corners[cells[:, None], side], inside)
            kept = _dot(normals, points[which] - centres) <= margin * _dot(
                normals, centres - inside
            )
            which, cells, inside = which[kept], cells[kept], inside[kept]
        return which, cells

    def overlap(self, cells: Array) -> Seam | None:
        """Where the centre of one of these cells lies in another cell."""
        centres = _mean(self.nodes, self.corners[cells])
        which, others = self.hits(centres, ON)
        for index in np.flatnonzero(cells[which] != others)[:1]:
            return Seam(centres[which[index]], (cells[which[index]], others[index]), overlap=True)
        return None


def _slivers(facets: Array, normals: Array) -> Array:
    """The facets that meet a facing one at every corner, as at a hanging node on a curved seam."""
    order = np.argsort(facets.ravel())
    nodes, normals = facets.ravel()[order], normals[order // facets.shape[1]]
    # Only where the wall bends sharply can two of its facets face each other.
    starts = np.flatnonzero(np.append(True, nodes[1:] != nodes[:-1]))
    first = np.repeat(starts, np.diff(starts, append=len(nodes)))
    bent = np.isin(first, first[_dot(normals, normals[first]) < 0.5])
    order, nodes, normals = order[bent], nodes[bent], normals[bent]
    faced, step = np.zeros(facets.size, dtype=bool), 1
    while (same := np.flatnonzero(nodes[step:] == nodes[:-step])).size:
        pairs = same[_dot(normals[same], normals[same + step]) < _FACING]
        faced[order[pairs]] = faced[order[pairs + step]] = True
        step += 1
    return np.flatnonzero(faced.reshape(facets.shape).all(axis=1))


def find_seam(
    nodes: Array,
    corners: Array,
    cell: str,
    volume: float | None,
    cracks: Array | None,
    excerpt: Excerpt | None = None,
) -> Seam | None:
    """The first place at which the mesh is not conforming.

    `volume` is the sum over the cells, if they are simplices. `cracks` flags each facet of each
    cell that is meant as a wall although another cell lies against it.
    """
    dimension, sides = nodes.shape[1], np.array(facet_vertices(cell))
    owners, side, crowded = excerpt.walls if excerpt else lone_facets(corners, cell, len(nodes))
    if len(crowded) or not len(owners):
        pair = crowded if len(crowded) else [0, 0]
        return Seam(nodes[corners[pair[0]]].mean(axis=0), (pair[0], pair[-1]), overlap=True)
    facets, inside = corners[owners[:, None], sides[side]], _mean(nodes, corners[owners])
    centres, areas = _planes(nodes, facets, inside)
    sizes = np.sqrt(_dot(areas, areas))
    normals = areas / sizes[:, None]

    # By Gauss's theorem each closed wall gives a volume: positive for a body, negative for a hole.
    used, local = compact(facets)
    enclosed = np.bincount(components(local, len(used))[local[:, 0]], _dot(centres, areas))
    folded = volume is not None and abs(enclosed.sum() / dimension - volume) > 1e-9 * volume
    # Only a second body can lie deep inside, away from all cells at a wall.
    deep = folded or (enclosed > 0).sum() > 1 or dimension == 1
    finder = Finder(nodes, corners, cell, np.arange(len(corners)) if deep else np.unique(owners))
    if excerpt and deep:
        excerpt.asked, excerpt.folded = finder.asked, folded
    if folded and (seam := finder.overlap(finder.among)):
        return seam

    reach = _BESIDE * _dot(normals, centres - inside)
    slivers = _slivers(facets, normals) if dimension > 1 else owners[:0]
    reach[slivers] = 0.3 * sizes[slivers] ** (1 / max(dimension - 1, 1))
    near = centres[slivers] + _BESIDE * (centres - inside)[slivers]
    probed = np.append(np.arange(len(facets)), slivers)
    which, cells = finder.hits(np.vstack([centres + reach[:, None] * normals, near]), 0)
    which = probed[which]
    at_node, holders = finder.hits(nodes[used], ON, used)
    if not len(which) and not len(at_node):
        return None
    facet_at = np.empty(len(used), dtype=np.int64)
    facet_at[local] = np.arange(len(facets))[:, None]
    points = np.vstack([centres[which], nodes[used[at_node]]])
    first, second = owners[np.append(which, facet_at[at_node])], np.append(cells, holders)
    if seam := finder.overlap(np.unique(np.append(first, second))):
        return seam
    meant = np.zeros(len(points), dtype=bool)
    if cracks is not None:
        declared, marked = cracks[owners, side], np.zeros(len(nodes), dtype=bool)
        marked[facets[declared]] = True
        # A group need hold only one of the two sides of its crack.
        meant = np.append(
            declared[which] | cracks[cells].any(axis=1),
            marked[used[at_node]] | marked[corners[holders]].any(axis=1),
        )
    for index in np.flatnonzero(~meant)[:1]:
        return Seam(points[index], (first[index], second[index]), overlap=False)
    return None
