"""A distributed mesh with its regions and contacts."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from fem_spin.mesh.cutting import Cuts, cut
from fem_spin.mesh.joining import join, sweep_order
from fem_spin.parallel import Array


@dataclass(frozen=True, kw_only=True)
class Piece:
    """One rank's share of a mesh, as plain arrays."""

    cells: Array  # rows of indices into `nodes`, in DOLFINx's order
    nodes: Array  # the scaled coordinates of the nodes that these cells use
    numbers: Array  # those nodes' numbers in the whole mesh, ascending
    places: Array  # each cell's number in the whole mesh, the same on any number of ranks
    regions: Array  # for each cell, an index into the region names
    faces: dict[str, Array]  # for each contact, a flag on each facet of each cell


@dataclass(frozen=True, kw_only=True)
class Frame:
    """Where the scaled mesh lies in space: x = origin + length · axes @ ξ, in metres."""

    length: float
    origin: Array
    axes: Array

    def basis(self, dimension: int) -> Array:
        """Orthonormal rows: the axes of a mesh of that dimension, then those that it lacks."""
        own = self.axes[:, :dimension].T
        return np.vstack([own, np.linalg.svd(own)[2][dimension:]])

    def to_metres(self, scaled: Array) -> Array:
        """Rows of mesh coordinates to rows (x, y, z)."""
        return self.origin + self.length * scaled[:, : self.axes.shape[1]] @ self.axes.T

    def to_scaled(self, metres: Array) -> Array:
        """Rows (x, y, z) to rows of mesh coordinates, padded to three columns."""
        scaled = np.zeros((len(metres), 3))
        scaled[:, : self.axes.shape[1]] = (metres - self.origin) @ self.axes / self.length
        return scaled


@dataclass(frozen=True, kw_only=True)
class Domain:
    """A DOLFINx mesh in scaled coordinates, without ghost cells.

    A contact is stored as (cell, local facet) pairs. That spares numbering all facets, which in
    3D costs as much as building the mesh.
    """

    mesh: dolfinx.mesh.Mesh
    frame: Frame
    regions: dict[str, int]  # name to the region number that result files show
    cell_regions: Array  # for each cell, an index into `regions`
    faces: dict[str, tuple[Array, Array]]
    section_nodes: int | None = None  # nodes across a stack
    cut_facets: Array | None = None  # rows (cell, local facet, number), if the mesh is cut

    @property
    def comm(self) -> MPI.Comm:
        return self.mesh.comm

    @property
    def dimension(self) -> int:
        return int(self.mesh.topology.dim)

    def cells_of(self, region: str) -> Array:
        """This rank's cells in a region."""
        return np.flatnonzero(self.cell_regions == list(self.regions).index(region))


def compact(cells: Array) -> tuple[Array, Array]:
    """The node numbers that the cells use, ascending, and the cells as indices into them."""
    if not len(cells):
        return np.arange(0), cells
    low = cells.min()
    shifted = cells - low
    if (span := shifted.max() + 1) > 2 * cells.size:  # A table would grow with the whole mesh.
        numbers, local = np.unique(cells, return_inverse=True)
        return numbers, local.reshape(cells.shape)
    used = np.zeros(span, dtype=bool)
    used[shifted] = True
    return np.flatnonzero(used) + low, (np.cumsum(used) - 1)[shifted]


def facet_vertices(cell: str) -> list[list[int]]:
    """The local vertices of each facet of a cell type."""
    return [list(facet) for facet in basix.topology(basix.CellType[cell])[-2]]


def build_domain(
    comm: MPI.Comm,
    piece: Piece,
    *,
    cell: str,
    order: int,
    frame: Frame,
    regions: dict[str, int],
    cuts: Cuts,
    section_nodes: int | None = None,
) -> Domain:
    """Join the ranks' pieces into a mesh. Every cell stays on the rank that brings it."""
    # A stack's cells come in order already.
    source = np.arange(len(piece.cells)) if section_nodes else sweep_order(piece.cells, piece.nodes)
    cells, places = piece.cells.take(source, axis=0), piece.places[source]
    numbers, nodes, cut_facets = piece.numbers, piece.nodes, None
    if cuts.pairs:
        new, cut_facets = cut(comm, cuts, cells, numbers, piece.regions[source], cell, order)
        old, (numbers, cells) = cells, compact(new)
        nodes = np.empty((len(numbers), nodes.shape[1]))
        nodes[cells] = piece.nodes[old]
    mesh = join(comm, cell, order, cells, numbers, nodes, places)
    faces = {}
    for name, flags in piece.faces.items():
        faces[name] = np.divmod(np.flatnonzero(flags.take(source, axis=0)), flags.shape[1])
    return Domain(
        mesh=mesh,
        frame=frame,
        regions=regions,
        cell_regions=piece.regions[source],
        faces=faces,
        section_nodes=section_nodes,
        cut_facets=cut_facets,
    )
