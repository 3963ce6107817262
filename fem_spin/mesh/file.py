"""Meshes from files. Rank 0 reads and checks the file, unless all ranks can read it in slices."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from fem_spin.device import units
from fem_spin.device.contact import Contact
from fem_spin.device.limits import Budget
from fem_spin.device.units import Value
from fem_spin.errors import InputError
from fem_spin.mesh import cells as cell_kinds
from fem_spin.mesh import geometry, groups, seams, slices, sources
from fem_spin.mesh.dealt import checked_shares
from fem_spin.mesh.domain import Domain, Piece, compact
from fem_spin.mesh.meshing import check_tolerance
from fem_spin.mesh.raw import RawMesh, format_of, read, refuse
from fem_spin.mesh.whole import WholeMesh
from fem_spin.parallel import log, together

if TYPE_CHECKING:
    from fem_spin.device.device import Device


@dataclass(frozen=True, kw_only=True)
class MeshFile:
    """A mesh file, or a gmsh script (.geo) to mesh, with coordinates in `unit`, such as "nm".

    The file is gmsh's (.msh), XDMF, MED, Abaqus's (.inp) or UNV. Regions and contacts are its
    groups, by name or by number. `size` sets the largest cell of a script. `refinements` halves all
    cells that many times. `facet_file` is a second XDMF file with the tags of the facets, relative
    to the folder of the first. Cells that touch without being joined are refused, but along the
    groups of facets in `cracks`, or anywhere if it is True; no current crosses there.
    With a `tolerance` the mesh is refined until the estimated relative errors are under it.
    """

    file: str | Path
    unit: Value
    size: Value = None
    refinements: int = 0
    facet_file: str | Path | None = None
    cracks: bool | Sequence[str] = False
    tolerance: float | None = None

    def __post_init__(self) -> None:
        for key in ("file", "facet_file")[: 1 if self.facet_file is None else 2]:
            if not isinstance(path := getattr(self, key), str | Path) or "\0" in str(path):
                raise InputError(key, 'must be a path in quotes, such as "device.xdmf"')
            object.__setattr__(self, key, Path(path))
        if self.facet_file and format_of(Path(self.file)) != "xdmf":
            raise InputError("facet_file", "applies to an XDMF mesh; other files hold their facets")
        if isinstance(self.cracks, list | tuple):
            names = (str(name) if type(name) is int else name for name in self.cracks)
            object.__setattr__(self, "cracks", tuple(units.name("cracks", name) for name in names))
        elif not isinstance(self.cracks, bool):
            raise InputError("cracks", 'must be true, or a list of groups such as ["slit"]')
        unit = self.unit
        if isinstance(unit, str) and not unit.strip()[:1].isdigit():
            unit = f"1 {unit}"
        object.__setattr__(self, "unit", units.positive("unit", unit, units.LENGTH))
        units.settle(self, "size", units.positive, units.LENGTH)
        units.settle(self, "refinements", units.integer, 0, 30)
        units.settle(self, "tolerance", check_tolerance)
        if self.size and Path(self.file).suffix.lower() != ".geo":
            raise InputError(
                "size", "applies to a .geo file; use `refinements` for a finished mesh"
            )

    @property
    def target(self) -> float | None:
        """The relative error that the mesh adapts to, if it does."""
        return self.tolerance or None

    def check_names(self, regions: Iterable[str], contacts: Mapping[str, Contact]) -> None:
        """Names are checked when the file is read."""
        for name, contact in contacts.items():
            if contact.x is not None:
                raise InputError(
                    f"contacts.{name}.x", "is for stacks; here a contact is a physical group"
                )

    @property
    def _facet_path(self) -> Path | None:
        return Path(self.file).parent / self.facet_file if self.facet_file else None

    def fingerprint(self) -> str:
        """A digest of the file and of all that it includes; of a lone file, its SHA-256 in hex."""
        return sources.fingerprint([*filter(None, (Path(self.file), self._facet_path))])

    def grading(self, device: "Device") -> str:
        """What the mesh depends on besides these keys: equal gradings give equal meshes."""
        return self.fingerprint()

    def _read(self, budget: Budget, refinements: int, curved: bool = False) -> RawMesh:
        return read(
            Path(self.file),
            budget,
            size=self.size and self.size / self.unit,
            refinements=refinements,
            facet_file=self._facet_path,
            curved=curved,
        )

    def _checked(self, raw: RawMesh, device: "Device", comm: MPI.Comm) -> WholeMesh:
        path, alone = Path(self.file), MPI.COMM_SELF
        blocks = cell_kinds.top_blocks(raw, path)
        cell, order, corners, columns = cell_kinds.describe(raw)
        dimension = blocks[0].dimension
        cells, index, regions = groups.tagged_cells(raw, path, blocks, device.regions, alone)
        if (columns != np.arange(len(columns))).any():
            cells = cells[:, columns]

        used, packed = compact(cells)
        metres = raw.coordinates[used] * self.unit
        frame = geometry.find_frame(path, metres, dimension)
        nodes = np.ascontiguousarray(frame.to_scaled(metres)[:, :dimension])
        volume = geometry.checked_volume(path, nodes, packed[:, :corners], cell, alone)
        cracks = groups.crack_faces(raw, path, cells, cell, self.cracks, alone)
        if seam := seams.find_seam(nodes, packed[:, :corners], cell, volume, cracks):
            names = [list(regions)[index[each]] for each in seam.cells]
            raise refuse(path, geometry.describe_seam(seam, frame, self.unit, names))
        faces = groups.contact_faces(raw, path, cells, cell, device.contacts, alone)

        piece = Piece(
            cells=packed.astype(np.int32),  # It is kept for the whole run.
            nodes=nodes,
            numbers=np.arange(len(nodes)),
            places=np.arange(len(cells)),
            regions=index,
            faces=faces,
        )
        return WholeMesh(
            comm=comm,
            piece=piece,
            cells=len(cells),
            cell=cell,
            order=order,
            frame=frame,
            regions=regions,
        )

    def check_size(self, device: "Device", budget: Budget, comm: MPI.Comm) -> None:
        """Refuse a mesh that would not fit, without refining it. Collective."""
        with together(comm):
            if comm.rank == 0:
                blocks = cell_kinds.top_blocks(self._read(budget, 0), Path(self.file))
                dimension, cells = blocks[0].dimension, sum(len(block.nodes) for block in blocks)
                budget.enforce(
                    cells * 2.0 ** (dimension * self.refinements), dimension, "mesh.file"
                )

    def start(self, device: "Device", budget: Budget, comm: MPI.Comm) -> WholeMesh:
        """The mesh as the file gives it. Collective."""
        path, plain = Path(self.file), not (self.refinements or self.tolerance)
        part = slices.read_slice(path, self._facet_path, budget, comm) if plain else None
        if part and (dealt := checked_shares(part, path, self.unit, self.cracks, device, comm)):
            return dealt
        whole, included = None, []
        with together(comm):
            if comm.rank == 0:
                raw = self._read(budget, self.refinements)
                whole, included = self._checked(raw, device, comm), raw.sources
                if raw.left_out:
                    log.warning(
                        "%s: %s %s is in no physical group, so it is left out, "
                        "as gmsh leaves it out",
                        self.file,
                        groups.ENTITY[whole.frame.axes.shape[1]],
                        ", ".join(map(str, raw.left_out[:10])),
                    )
        sources.remember(Path(self.file), comm.bcast(included))
        return WholeMesh.shared(whole, comm)

    def with_walls(self, start: WholeMesh, device: "Device", budget: Budget) -> WholeMesh:
        """`start`, such that refining it follows the curved walls of a script. Collective."""
        if start.order > 1 or format_of(Path(self.file)) != "geo":
            return start
        curved, comm = None, start.comm
        with together(comm):
            if comm.rank == 0:
                curved = self._checked(self._read(budget, self.refinements, True), device, comm)
        return start.guided_by(WholeMesh.shared(curved, comm))

    def build(self, device: "Device", budget: Budget, comm: MPI.Comm) -> Domain:
        """The distributed mesh, before any adaptation. Collective."""
        return self.start(device, budget, comm).build(device, comm)
