"""A distributed mesh with its regions and contacts."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from fem_spin.parallel import Array


@dataclass(frozen=True, kw_only=True)
class Piece:
    """One rank's share of a mesh, as plain arrays."""

    cells: Array  # global node numbers, in DOLFINx's order
    nodes: Array  # this rank's block of the scaled coordinates
    regions: Array  # for each cell, an index into the region names
    faces: dict[str, Array]  # for each contact, a flag on each facet of each cell


@dataclass(frozen=True, kw_only=True)
class Frame:
    """Where the scaled mesh lies in space: x = origin + length · axes @ ξ, in metres."""

    length: float
    origin: Array
    axes: Array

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

    @property
    def comm(self) -> MPI.Comm:
        return self.mesh.comm

    @property
    def dimension(self) -> int:
        return int(self.mesh.topology.dim)

    def cells_of(self, region: str) -> Array:
        """This rank's cells in a region."""
        return np.flatnonzero(self.cell_regions == list(self.regions).index(region))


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
    section_nodes: int | None = None,
) -> Domain:
    """Join the ranks' pieces into a mesh. Every cell stays on the rank that brings it."""

    def stay(*_: Any) -> Any:
        ranks = np.full((len(piece.cells), 1), comm.rank, dtype=np.int32)
        return dolfinx.graph.adjacencylist(ranks)._cpp_object

    element = basix.ufl.element("Lagrange", cell, order, shape=(piece.nodes.shape[1],))
    partitioner = stay if comm.size > 1 else None
    mesh = dolfinx.mesh.create_mesh(comm, piece.cells, ufl.Mesh(element), piece.nodes, partitioner)
    source = mesh.topology.original_cell_index - sum(comm.allgather(len(piece.cells))[: comm.rank])
    faces = {}
    for name, flags in piece.faces.items():
        cells, facets = np.nonzero(flags[source])
        faces[name] = cells, facets
    return Domain(
        mesh=mesh,
        frame=frame,
        regions=regions,
        cell_regions=piece.regions[source],
        faces=faces,
        section_nodes=section_nodes,
    )
