"""Finds the seams of a mesh that is spread over the ranks.

Rank 0 gets the cells that have a wall, and judges them with `seams`. Where deeper cells could
change the verdict, it names the points that it looked at, gets the cells there, and judges again.
"""

from functools import cache, partial

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from fem_spin.mesh import seams
from fem_spin.mesh.domain import Piece, facet_vertices
from fem_spin.mesh.exchange import Route
from fem_spin.mesh.groups import row_labels
from fem_spin.mesh.joining import agree
from fem_spin.parallel import Array, anywhere, on_root, together

type Found = tuple[seams.Seam, list[int]]  # with the regions of its two cells


def _walls(comm: MPI.Comm, share: Piece, cell: str) -> tuple[Array, Array]:
    """A flag on each facet that no other cell has, and on each cell at a facet of three or more."""
    sides = np.array(facet_vertices(cell))
    lone = np.zeros((len(share.cells), len(sides)), dtype=bool)
    crowded = np.zeros(len(share.cells), dtype=bool)
    with together(comm):
        if len(share.cells):
            owners, side, crowd = seams.lone_facets(share.cells, cell, len(share.nodes))
            lone[owners, side] = crowded[crowd] = True
    # Another rank can have a facet only if other ranks have all its nodes.
    shared = agree(comm, share.numbers, np.ones(len(share.numbers)), MPI.SUM, 0) > 1
    owners, side = np.nonzero(shared[share.cells][:, sides].all(axis=2))
    facets = np.sort(share.numbers[share.cells[owners[:, None], sides[side]]])
    route = Route(comm, facets[:, 0] % comm.size)
    labels = row_labels(route.send(facets))
    uses = route.reply(np.bincount(labels)[labels])
    lone[owners, side] = uses == 1
    crowded[owners[uses > 2]] = True
    return lone, crowded


def _judge(
    parts: list[list[Array]], cell: str, volume: float | None, crowded: bool
) -> tuple[Found | None, list[Array], bool]:
    """The verdict on the cells that rank 0 was sent, and the `asked` and `folded` of an excerpt."""
    places, *arrays = (np.concatenate(each) for each in zip(*parts, strict=True))
    order = np.argsort(places)
    numbers, points, regions, lone, *cracks = (each[order] for each in arrays)
    _, first, corners = np.unique(numbers, return_index=True, return_inverse=True)
    nodes, corners = points.reshape(numbers.size, -1)[first], corners.reshape(numbers.shape)
    side, owners = np.nonzero(lone.T)
    walls = seams.lone_facets(corners, cell, len(nodes)) if crowded else (owners, side, side[:0])
    excerpt = seams.Excerpt(walls)
    seam = seams.find_seam(nodes, corners, cell, volume, cracks[0] if cracks else None, excerpt)
    found = (seam, [int(regions[each]) for each in seam.cells]) if seam else None
    return found, excerpt.asked, excerpt.folded


class _Search:
    """Looks for points in this rank's cells."""

    def __init__(self, comm: MPI.Comm, share: Piece, cell: str) -> None:
        self._comm, self._share = comm, share
        every = np.arange(len(share.cells))
        self._finder = cache(partial(seams.Finder, share.nodes, share.cells, cell, every))

    def hits(self, points: Array) -> tuple[Array, Array]:
        """Pairs of a point and a cell that it lies in or on."""
        pairs = np.arange(0), np.arange(0)
        with together(self._comm):
            if len(self._share.cells):
                pairs = self._finder().hits(points, seams.ON)
                self._finder().asked.clear()
        return pairs

    def first_overlap(self) -> float:
        """The place of the first cell whose centre lies in another. The ranks ask in turn."""
        share, first = self._share, np.inf
        own = share.places, share.nodes[share.cells].mean(axis=1)
        for rank in range(self._comm.size):
            places, centres = pkl5.Intracomm(self._comm).bcast(own, rank)
            which, cells = self.hits(centres)
            first = min([first, *np.sort(places[which][places[which] != share.places[cells]])[:1]])
        return float(self._comm.allreduce(first, op=MPI.MIN))


def find_seam(
    comm: MPI.Comm, share: Piece, cell: str, volume: float | None, cracks: Array | None
) -> Found | None:
    """What `seams.find_seam` finds in the whole mesh. `share` has only corners. Collective."""
    lone, at_crowd = _walls(comm, share, cell)
    crowded = anywhere(comm, at_crowd)
    # A mesh without any wall is refused at its first cell.
    chosen = at_crowd if crowded else lone.any(axis=1) | (share.places == 0)
    search, unfolded = _Search(comm, share, cell), False
    while True:
        corners = share.cells[chosen]
        rows = [share.places[chosen], share.numbers[corners], share.nodes[corners]]
        rows += [each[chosen] for each in (share.regions, lone, cracks) if each is not None]
        parts = pkl5.Intracomm(comm).gather(rows) or []
        found, asked, folded = on_root(comm, partial(_judge, parts, cell, volume, crowded))
        count = np.count_nonzero(chosen)
        if folded and not unfolded:
            chosen, unfolded = chosen | (share.places == search.first_overlap()), True
        for points in asked:
            chosen[search.hits(points)[1]] = True
        if not anywhere(comm, np.count_nonzero(chosen) > count):
            return found
