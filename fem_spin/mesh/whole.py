"""A mesh from a file, held whole on rank 0, where it is refined and from where it is dealt out.

So every refined mesh is the same on any number of ranks, and is balanced anew.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from fem_spin.device.device import Device
from fem_spin.mesh import subdivision
from fem_spin.mesh.cutting import Cuts
from fem_spin.mesh.domain import Domain, Frame, Piece, build_domain, compact
from fem_spin.mesh.meshing import Axes
from fem_spin.parallel import Array, together

_BULK = 0.5  # of the error lies in the cells that one pass halves
_MOST_PASSES = 6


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


@dataclass(frozen=True, eq=False, kw_only=True)
class WholeMesh:
    """`piece` has all the cells on rank 0, and is None elsewhere. Every method is collective.

    With `straight`, the nodes beyond the corners only guide new corners onto curved walls, and the
    mesh that is built has straight cells. `parent` is the mesh that this one is the halving of.
    """

    comm: MPI.Comm
    piece: Piece | None
    cells: int
    cell: str
    order: int
    frame: Frame
    regions: dict[str, int]
    straight: bool = False
    parent: "WholeMesh | None" = None

    @property
    def children(self) -> int:
        """Into how many cells halving turns one."""
        return int(2 ** self.frame.axes.shape[1])

    def _shares(self, whole: Piece) -> list[Piece]:
        corners = whole.cells[:, : len(subdivision.corners_of(self.cell))]
        if self.comm.size == 1 and not self.straight:
            return [whole]
        pieces = []
        for share in _bisect(whole.nodes, corners, np.arange(self.cells), self.comm.size):
            numbers, local = compact(
                (corners if self.straight else whole.cells).take(share, axis=0)
            )
            pieces.append(
                Piece(
                    cells=local,
                    nodes=whole.nodes[numbers],
                    numbers=numbers,
                    places=share,
                    regions=whole.regions[share],
                    faces={name: flags.take(share, axis=0) for name, flags in whole.faces.items()},
                )
            )
        return pieces

    def _own_share(self, comm: MPI.Comm) -> Piece:
        with together(comm):
            pieces = self._shares(self.piece) if self.piece else None
        # A plain scatter sends one message, which MPI-3 limits to 2 GiB.
        return pieces[0] if pieces and comm.size == 1 else pkl5.Intracomm(comm).scatter(pieces)

    def build(self, device: Device, comm: MPI.Comm) -> Domain:
        order, cuts = 1 if self.straight else self.order, Cuts.of(device, list(self.regions))
        return build_domain(
            comm,
            self._own_share(comm),
            cell=self.cell,
            order=order,
            frame=self.frame,
            regions=self.regions,
            cuts=cuts,
        )

    def _with(self, piece: Piece | None, parent: "WholeMesh | None") -> "WholeMesh":
        cells = self.comm.bcast(piece and len(piece.cells))
        return replace(self, piece=piece, cells=cells, parent=parent)

    def finer(self, axes: Axes = ()) -> "WholeMesh":
        with together(self.comm):
            piece = self.piece and subdivision.halved(self.piece, self.cell, self.order)
        return self._with(piece, replace(self, parent=None))

    def coarser(self, axes: Axes = ()) -> "WholeMesh | None":
        return self.parent

    def _split(self, piece: Piece, errors: Array, reduction: float, most: float) -> Piece:
        goal = errors.sum() / reduction
        for _ in range(_MOST_PASSES):
            ranked = np.sort(errors)[::-1]
            least = ranked[np.searchsorted(np.cumsum(ranked), _BULK * ranked.sum())]
            # Equal errors are marked together, so that rounding and the ranks decide nothing.
            finer, parents = subdivision.split(piece, self.cell, self.order, errors >= 0.99 * least)
            if len(parents) > most:
                break
            counts = np.bincount(parents)[parents]
            piece, errors = finer, errors[parents] / counts ** (1 + 2 / piece.nodes.shape[1])
            if errors.sum() <= goal:
                break
        return piece

    def refined(self, errors: Array, reduction: float, most: float) -> "WholeMesh":
        """With at most `most` cells, split where the `errors` are, to make their sum so much less.

        Rank 0 gives an error for each cell. Quadrilaterals and hexahedra are all halved.
        """
        if self.cell in ("quadrilateral", "hexahedron"):
            return self.finer() if self.cells * self.children <= most else self
        with together(self.comm):
            piece = self.piece and self._split(self.piece, errors, reduction, most)
        return self._with(piece, None)

    def guided_by(self, curved: "WholeMesh") -> "WholeMesh":
        """This mesh, to be refined towards the walls of `curved`, the same mesh at order 2."""
        piece = None
        with together(self.comm):
            if self.piece and curved.piece and (curved.cells, curved.order) == (self.cells, 2):
                nodes = self.frame.to_scaled(curved.frame.to_metres(curved.piece.nodes))
                piece = replace(curved.piece, nodes=nodes[:, : self.piece.nodes.shape[1]])
                corners = piece.nodes[piece.cells[:, : self.piece.cells.shape[1]]]
                same = np.allclose(corners, self.piece.nodes[self.piece.cells], rtol=0, atol=1e-9)
                piece = (
                    replace(piece, nodes=subdivision.untangled(piece, self.cell)) if same else None
                )
        if not self.comm.bcast(piece is not None):
            return self
        return replace(self, piece=piece, order=2, straight=True)

    def arrays(self) -> dict[str, Array]:
        assert self.piece
        facts = {key: getattr(self, key) for key in ("cell", "order", "regions", "straight")}
        return {
            "facts": np.array(json.dumps(facts | {"contacts": list(self.piece.faces)})),
            "faces": np.array(list(self.piece.faces.values()), dtype=bool),
            **{key: getattr(self.piece, key) for key in ("cells", "nodes", "regions")},
            **{key: np.asarray(value) for key, value in vars(self.frame).items()},
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], comm: MPI.Comm) -> "WholeMesh":
        """The inverse of `arrays`, which only rank 0 needs. Not collective."""
        facts, cells, nodes = json.loads(str(arrays["facts"])), arrays["cells"], arrays["nodes"]
        piece = Piece(
            cells=cells,
            nodes=nodes,
            numbers=np.arange(len(nodes)),
            places=np.arange(len(cells)),
            regions=arrays["regions"],
            faces=dict(zip(facts.pop("contacts"), arrays["faces"], strict=True)),
        )
        frame = Frame(length=float(arrays["length"]), origin=arrays["origin"], axes=arrays["axes"])
        return cls(comm=comm, piece=piece, cells=len(cells), frame=frame, **facts)

    @classmethod
    def shared(cls, whole: "WholeMesh | None", comm: MPI.Comm) -> "WholeMesh":
        """Rank 0's mesh as every rank knows it."""
        facts = whole and {k: v for k, v in vars(whole).items() if k not in ("comm", "piece")}
        return cls(comm=comm, piece=whole.piece if whole else None, **comm.bcast(facts))
