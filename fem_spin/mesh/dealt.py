"""A mesh from a file of which no rank holds more than its share.

It passes the checks of a mesh that rank 0 reads, and gets the same frame, regions and numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from fem_spin.device.device import Device
from fem_spin.mesh import cells as cell_kinds
from fem_spin.mesh import geometry, groups, walls
from fem_spin.mesh.domain import Frame, Piece, compact
from fem_spin.mesh.exchange import Request, Route, before, bisected
from fem_spin.mesh.meshing import Axes
from fem_spin.mesh.raw import refuse
from fem_spin.mesh.slices import Slice
from fem_spin.mesh.whole import WholeMesh
from fem_spin.parallel import Array, together


def _united(shares: list[Piece]) -> Piece:
    order = np.argsort(np.concatenate([share.places for share in shares]))
    numbers, first = np.unique(np.concatenate([s.numbers for s in shares]), return_index=True)
    return Piece(
        cells=np.concatenate([share.numbers[share.cells] for share in shares])[order],
        nodes=np.concatenate([share.nodes for share in shares])[first],
        numbers=numbers,
        places=np.arange(len(order)),
        regions=np.concatenate([share.regions for share in shares])[order],
        faces={
            n: np.concatenate([share.faces[n] for share in shares])[order] for n in shares[0].faces
        },
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class DealtMesh(WholeMesh):
    """Each rank has its `share`, and `piece` is None. Only refining it gathers it on rank 0."""

    share: Piece

    def _own_share(self, comm: MPI.Comm) -> Piece:
        return self.share

    def gathered(self) -> WholeMesh:
        """The mesh that rank 0 would have read."""
        shares = pkl5.Intracomm(self.comm).gather(self.share)
        with together(self.comm):
            piece = _united(shares) if shares else None
        facts = {key: value for key, value in vars(self).items() if key != "share"}
        return WholeMesh(**facts | {"piece": piece})

    def finer(self, axes: Axes = ()) -> WholeMesh:
        return self.gathered().finer(axes)

    def refined(self, errors: Array, reduction: float, most: float) -> WholeMesh:
        return self.gathered().refined(errors, reduction, most)


def _frame(path: Path, metres: Array, dimension: int, comm: MPI.Comm) -> Frame | None:
    extremes = np.array([metres.min(axis=0), metres.max(axis=0)]) if len(metres) else metres
    return geometry.aligned_frame(path, np.concatenate(comm.allgather(extremes)), dimension)


def _tagged_cells(
    part: Slice, path: Path, device: Device, comm: MPI.Comm
) -> tuple[Array, Array, Array, dict[str, int]]:
    """The cells in the file's node numbers, their places, and as in `groups.tagged_cells`."""
    blocks = [block for block in part.raw.blocks if block.dimension == part.dimension]
    cells, index, regions = groups.tagged_cells(part.raw, path, blocks, device.regions, comm)
    if comm.allreduce(len(part.positions) - len(cells)):  # Repeated cells were merged and sorted.
        return cells, before(comm, len(cells)) + np.arange(len(cells)), index, regions
    return cells, part.positions, index, regions


def checked_shares(
    part: Slice,
    path: Path,
    unit: float,
    cracks: bool | Sequence[str],
    device: Device,
    comm: MPI.Comm,
) -> DealtMesh | None:
    """Check the slices of a file, and deal its cells out. Collective.

    Gives None for a line or plane that is tilted, since its frame would depend on the ranks.
    """
    raw, dimension, count = part.raw, part.dimension, len(part.raw.coordinates)
    cell, order, corners, columns = cell_kinds.describe(raw)
    used = np.zeros(count, dtype=bool)
    for block in (block for block in raw.blocks if block.dimension == dimension):
        used[Request(comm, count, compact(block.nodes)[0]).asked] = True
    metres = raw.coordinates[used] * unit
    if not (frame := _frame(path, metres, dimension, comm)):
        return None
    scaled = np.zeros((count, dimension))
    scaled[used] = frame.to_scaled(metres)[:, :dimension]
    numbers = before(comm, len(metres)) + np.cumsum(used) - 1

    cells, places, index, regions = _tagged_cells(part, path, device, comm)
    centres = sum(Request(comm, count, cells[:, k]).fetch(scaled) for k in columns[:corners])
    route = Route(comm, bisected(comm, np.asarray(centres), places))
    turn = np.argsort(places := route.send(places))
    cells, index = route.send(cells)[turn][:, columns], route.send(index)[turn]
    own, packed = compact(cells)
    request = Request(comm, count, own)
    share = Piece(
        cells=packed,
        nodes=request.fetch(scaled),
        numbers=request.fetch(numbers),
        places=places[turn],
        regions=index,
        faces={},
    )

    volume = geometry.checked_volume(path, share.nodes, packed[:, :corners], cell, comm)
    meant = groups.crack_faces(raw, path, cells, cell, cracks, comm)
    straight = replace(share, cells=packed[:, :corners])
    if found := walls.find_seam(comm, straight, cell, volume, meant):
        names = [list(regions)[each] for each in found[1]]
        raise refuse(path, geometry.describe_seam(found[0], frame, unit, names))
    faces = groups.contact_faces(raw, path, cells, cell, device.contacts, comm)
    return DealtMesh(
        comm=comm,
        piece=None,
        share=replace(share, faces=faces),
        cells=comm.allreduce(len(cells)),
        cell=cell,
        order=order,
        frame=frame,
        regions=regions,
    )
