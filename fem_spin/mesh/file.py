"""Meshes from gmsh files. Rank 0 reads and checks the file, then deals the cells out."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_spin.device import units
from fem_spin.device.limits import Budget
from fem_spin.device.units import Value
from fem_spin.errors import InputError
from fem_spin.mesh import geometry, gmsh_reader, groups
from fem_spin.mesh.domain import Domain, Piece, build_domain, compact
from fem_spin.mesh.gmsh_reader import Block, RawMesh, refuse
from fem_spin.parallel import Array, together

if TYPE_CHECKING:
    from fem_spin.device.device import Device

# gmsh's element type: our cell, its order and its number of corners.
_CELLS = {
    1: ("interval", 1, 2),
    8: ("interval", 2, 2),
    2: ("triangle", 1, 3),
    9: ("triangle", 2, 3),
    3: ("quadrilateral", 1, 4),
    10: ("quadrilateral", 2, 4),
    4: ("tetrahedron", 1, 4),
    11: ("tetrahedron", 2, 4),
    5: ("hexahedron", 1, 8),
    12: ("hexahedron", 2, 8),
}


def _top_blocks(raw: RawMesh, path: Path) -> list[Block]:
    """The blocks of the highest dimension, which must be of one supported type."""
    dimension = max((block.dimension for block in raw.blocks), default=0)
    blocks = [block for block in raw.blocks if block.dimension == dimension]
    # With only its boundary in groups, gmsh saves lines that are no 1D mesh.
    spread = (
        np.linalg.matrix_rank(raw.coordinates - raw.coordinates[:1], rtol=1e-6) if blocks else 0
    )
    if dimension == 0 or not any(block.groups for block in blocks) or spread > dimension:
        body = groups.ENTITY[max(dimension, int(spread), 1)]
        raise refuse(
            path,
            f'its regions are missing. Define each as in Physical {body}("lead") = {{1}}; and '
            "save without Mesh.SaveAll, which drops the groups in format 2.2. (A curved surface "
            "or line is not supported as a region.)",
        )
    names = " and ".join(sorted({block.name for block in blocks}))
    if len({block.type for block in blocks}) > 1:
        raise refuse(path, f"mixes the elements {names}; mesh it with one kind")
    if blocks[0].type not in _CELLS:
        raise refuse(
            path,
            f"the element {names} is not supported. Use lines, triangles, tetrahedra, "
            "quadrilaterals or hexahedra, of order 1 or complete order 2",
        )
    return blocks


def _bisect(nodes: Array, corners: Array, cells: Array, parts: int) -> list[Array]:
    """Deal out cells by recursive coordinate bisection.

    A graph partitioner started from one rank takes as long as several Newton steps, and fails
    with more ranks than cells.
    """
    if parts == 1 or not len(cells):
        return [cells] + [cells[:0]] * (parts - 1)
    here = corners.take(cells, axis=0)
    axis = np.argmax(nodes[here[:: len(here) // 10_000 + 1, 0]].var(axis=0))
    coordinate = np.ascontiguousarray(nodes[:, axis])
    along = np.add.reduce([coordinate[column] for column in here.T])
    cut = len(cells) * (parts // 2) // parts
    order = np.argpartition(along, cut)
    left, right = np.sort(cells[order[:cut]]), np.sort(cells[order[cut:]])
    halves = (left, parts // 2), (right, parts - parts // 2)
    return [share for half in halves for share in _bisect(nodes, corners, *half)]


@dataclass(frozen=True, kw_only=True)
class MeshFile:
    """A gmsh mesh (.msh), or a script (.geo) to mesh, with coordinates in `unit`, such as "nm".

    Regions and contacts are physical groups, by name or by number. `size` sets the largest cell
    of a script. `refinements` halves all cells that many times.
    """

    file: str | Path
    unit: Value
    size: Value = None
    refinements: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.file, str | Path) or "\0" in str(self.file):
            raise InputError("file", 'must be a path in quotes, such as "device.msh"')
        object.__setattr__(self, "file", Path(self.file))
        unit = self.unit
        if isinstance(unit, str) and not unit.strip()[:1].isdigit():
            unit = f"1 {unit}"
        object.__setattr__(self, "unit", units.positive("unit", unit, units.LENGTH))
        units.settle(self, "size", units.positive, units.LENGTH)
        units.settle(self, "refinements", units.integer, 0, 30)
        if self.size and Path(self.file).suffix.lower() != ".geo":
            raise InputError(
                "size", "applies to a .geo file; use `refinements` for a finished mesh"
            )

    def check_names(self, regions: Iterable[str], contacts: Iterable[str]) -> None:
        """Names are checked when the file is read."""

    def grading(self, device: "Device") -> None:
        """A file's mesh takes nothing from the materials."""

    def _pieces(
        self, device: "Device", budget: Budget, ranks: int
    ) -> tuple[list[Piece], dict[str, Any]]:
        path = Path(self.file)
        raw = gmsh_reader.read(path, self.size and self.size / self.unit, self.refinements, budget)
        blocks = _top_blocks(raw, path)
        dimension, (cell, order, corners) = blocks[0].dimension, _CELLS[blocks[0].type]
        budget.enforce(sum(len(block.nodes) for block in blocks), dimension, "mesh.file")
        cells, index, regions = groups.tagged_cells(raw, path, blocks, device.regions)
        cells = cells[:, dolfinx.cpp.io.perm_gmsh(dolfinx.mesh.CellType[cell], cells.shape[1])]

        used, packed = compact(cells)
        metres = raw.coordinates[used] * self.unit
        frame = geometry.find_frame(path, metres, dimension)
        nodes = frame.to_scaled(metres)[:, :dimension]
        geometry.check_volumes(path, nodes, packed[:, :corners], cell)
        geometry.check_joined(path, nodes, packed[:, :corners], cell)
        faces = groups.contact_faces(raw, path, cells, cell, device.contacts, dimension)

        pieces = []
        for share in _bisect(nodes, packed[:, :corners], np.arange(len(cells)), ranks):
            numbers, local = compact(packed.take(share, axis=0))
            pieces.append(
                Piece(
                    cells=local,
                    nodes=nodes[numbers],
                    numbers=numbers,
                    places=share,
                    regions=index[share],
                    faces={name: flags.take(share, axis=0) for name, flags in faces.items()},
                )
            )
        return pieces, {"cell": cell, "order": order, "frame": frame, "regions": regions}

    def check_size(self, device: "Device", budget: Budget, comm: MPI.Comm) -> None:
        """Refuse a mesh that would not fit, without refining it. Collective."""
        with together(comm):
            if comm.rank == 0:
                path = Path(self.file)
                raw = gmsh_reader.read(path, self.size and self.size / self.unit, 0, budget)
                blocks = _top_blocks(raw, path)
                dimension, cells = blocks[0].dimension, sum(len(block.nodes) for block in blocks)
                budget.enforce(
                    cells * 2.0 ** (dimension * self.refinements), dimension, "mesh.file"
                )

    def build(self, device: "Device", budget: Budget, comm: MPI.Comm) -> Domain:
        """The distributed mesh. Collective."""
        with together(comm):
            pieces, facts = (
                self._pieces(device, budget, comm.size) if comm.rank == 0 else (None, {})
            )
        piece = pieces[0] if pieces and comm.size == 1 else comm.scatter(pieces)
        del pieces
        return build_domain(comm, piece, **comm.bcast(facts))
