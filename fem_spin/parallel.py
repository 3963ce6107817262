"""Collective helpers, so that a fault on one rank never leaves the others waiting."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_spin.errors import FemSpinError

type Array = NDArray[Any]

log = logging.getLogger("fem_spin")
log.addFilter(lambda _: MPI.COMM_WORLD.rank == 0)


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Run rank-local work, and raise on all ranks if it raises on any."""
    error: Exception | None = None
    try:
        yield
    except Exception as raised:
        error = raised
    if not anywhere(comm, error is not None):
        return
    if isinstance(error, MemoryError):
        error = MemoryError(str(error))  # NumPy raises a kind of its own.
    # Only these errors are known to survive pickling.
    foreign = error is not None and not isinstance(error, FemSpinError | MemoryError)
    message = RuntimeError(f"rank {comm.rank} failed: {error!r}") if foreign else error
    first = next(each for each in comm.allgather(message) if each is not None)
    raise error if error is not None and foreign else first


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do `work` on rank 0, and give its result or its error to every rank."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    shared: T = comm.bcast(result)
    return shared


def _reduced[T](comm: MPI.Comm, value: T, op: MPI.Op) -> T:
    """On one rank this spares the pickling, which is a tenth of a small solve."""
    return value if comm.size == 1 else comm.allreduce(value, op=op)


def _maximum(values: ArrayLike, empty: float) -> float:
    local = float(np.asarray(values, dtype=float).max(initial=empty))
    return math.inf if math.isnan(local) else local


def largest(comm: MPI.Comm, values: ArrayLike, empty: float = -np.inf) -> float:
    """The maximum over all ranks, and at least `empty`. NaN counts as infinite."""
    return _reduced(comm, _maximum(values, empty), MPI.MAX)


def largest_each(comm: MPI.Comm, arrays: Iterable[ArrayLike], empty: float) -> list[float]:
    """`largest` of each array, in one message."""
    found = np.array([_maximum(values, empty) for values in arrays])
    comm.Allreduce(MPI.IN_PLACE, found, op=MPI.MAX)
    return list(found.tolist())


def smallest(comm: MPI.Comm, values: ArrayLike) -> float:
    """The minimum over all ranks."""
    return -largest(comm, -np.asarray(values, dtype=float))


def total(comm: MPI.Comm, values: ArrayLike) -> Array:
    """The sum over all ranks, entry by entry."""
    return np.asarray(_reduced(comm, np.array(values, dtype=float), MPI.SUM))


def anywhere(comm: MPI.Comm, flags: ArrayLike) -> bool:
    """Whether any entry on any rank is true."""
    return bool(_reduced(comm, bool(np.asarray(flags).any()), MPI.LOR))


def abort_on_uncaught_errors() -> None:
    """Make an uncaught exception end the whole job, where it would hang the other ranks."""
    comm, report = MPI.COMM_WORLD, sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        sys.stderr.flush()
        time.sleep(0.5)  # The launcher drops what it has not yet passed on.
        comm.Abort(1)

    if comm.size > 1:
        sys.excepthook = hook
