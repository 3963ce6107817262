"""Moves rows of arrays between ranks, and decides where they go. Everything here is collective."""

import math

from mpi4py import MPI

import numpy as np

from fem_spin.parallel import Array, largest, smallest, total


def before(comm: MPI.Comm, count: int) -> int:
    """The sum of `count` over the lower ranks."""
    return int(sum(comm.allgather(count)[: comm.rank]))


class Route:
    """Takes row i to `ranks[i]`. Rows arrive in the order of their senders, and as they were."""

    def __init__(self, comm: MPI.Comm, ranks: Array) -> None:
        self._comm, self._order = comm, np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def _swap(self, rows: Array, sent: Array, received: Array) -> Array:
        arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        # Counted in rows, a message may pass 2 GiB.
        row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [arrived, received, row])
        row.Free()
        return arrived

    def send(self, rows: Array) -> Array:
        return self._swap(rows.take(self._order, axis=0), self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Take an answer to each row that arrived back to where that row came from."""
        arrived = self._swap(rows, self._received, self._sent)
        answers = np.empty_like(arrived)
        answers[self._order] = arrived
        return answers


class Request:
    """Asks for the rows `wanted` of a table of which each rank holds `count`, in their order."""

    def __init__(self, comm: MPI.Comm, count: int, wanted: Array) -> None:
        starts = np.cumsum([0, *comm.allgather(count)])
        self._route = Route(comm, np.searchsorted(starts, wanted, side="right") - 1)
        self.asked = self._route.send(wanted) - starts[comm.rank]  # of this rank's rows

    def fetch(self, table: Array) -> Array:
        return self._route.reply(table.take(self.asked, axis=0))


def quantiles(comm: MPI.Comm, keys: Array, counts: Array) -> Array:
    """For each count, the least bound that so many of all ranks' whole `keys` ≥ 0 are under."""
    ordered, low = np.sort(keys), np.zeros(len(counts), dtype=np.int64)
    high = low + comm.allreduce(int(keys.max(initial=0)), op=MPI.MAX) + 1
    while (low < high).any():
        middle = low + (high - low) // 2
        under = np.searchsorted(ordered, middle)
        comm.Allreduce(MPI.IN_PLACE, under)
        enough = (under >= counts) | (low == high)
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    return low


def bisected(comm: MPI.Comm, centres: Array, places: Array) -> Array:
    """A rank for each cell, by recursive coordinate bisection. No cell moves meanwhile."""
    ranks, everything = np.zeros(len(centres), dtype=np.int64), comm.allreduce(len(centres))

    def split(cells: Array, count: int, first: int, parts: int) -> None:
        if parts == 1 or not count:
            ranks[cells] = first
            return
        offsets = centres[cells] - total(comm, centres[cells].sum(axis=0)) / count
        along = centres[cells, comm.bcast(total(comm, (offsets**2).sum(axis=0)).argmax())]
        low, high = smallest(comm, along), largest(comm, along)
        # A cell's place breaks ties, so that the halves are even on a lattice too.
        steps = (along - low) / (high - low or 1) * (2**62 // everything)
        keys, cut = (
            steps.astype(np.int64) * everything + places[cells],
            count * (parts // 2) // parts,
        )
        left = keys < quantiles(comm, keys, np.array([cut]))
        split(cells[left], cut, first, parts // 2)
        split(cells[~left], count - cut, first + parts // 2, parts - parts // 2)

    split(np.arange(len(centres)), everything, 0, comm.size)
    return ranks
