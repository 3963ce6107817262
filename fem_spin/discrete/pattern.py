"""Zero matrices with an entry for each two dofs that share a cell.

DOLFINx takes three times as long to find that pattern, and then leaves it to the first assembly to
put it into the matrix, so that `cell_loop.py` could not write there directly.
"""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fem_spin.mesh.exchange import Route
from fem_spin.parallel import Array

_BATCH = 2**16  # pairs that fit the processor's cache


def _distinct(keys: Array) -> Array:
    """Like np.unique, but in place and several times faster."""
    keys.sort()
    return np.asarray(keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]])


def _pairs(dofs: Array) -> tuple[Array, Array]:
    """The lower and the higher of each two dofs that are in one row of `dofs`."""
    first, second = np.triu_indices(dofs.shape[1], 1)
    found, step = [np.zeros(0, dtype=np.int64)], 1 + _BATCH // len(first)
    for start in range(0, len(dofs), step):
        part = np.ascontiguousarray(dofs[start : start + step].T)
        a, b = part[first], part[second]
        keys = np.minimum(a, b).astype(np.int64) << 32
        keys |= np.maximum(a, b)
        found.append(_distinct(keys.ravel()))
    keys = _distinct(np.concatenate(found))
    return keys >> 32, keys & (2**32 - 1)


class Pattern:
    """For a `space` with one value at each dof. Every method is collective."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        (low, high), index_map = _pairs(space.dofmap.list), space.dofmap.index_map
        self._comm, owned, size = space.mesh.comm, index_map.size_local, index_map.size_global
        numbers, each = (
            np.append(np.arange(*index_map.local_range), index_map.ghosts),
            np.arange(owned),
        )
        rows, columns = np.concatenate([low, high, each]), np.concatenate([high, low, each])
        keys, ghost = numbers[rows] * size + numbers[columns], rows >= owned
        sent = Route(self._comm, index_map.owners[rows[ghost] - owned]).send(keys[ghost])
        keys = _distinct(np.append(keys[~ghost], sent))
        first, last = index_map.local_range
        starts = np.searchsorted(keys, size * np.arange(first, last + 1))
        self._csr = starts.astype(PETSc.IntType), (keys % size).astype(PETSc.IntType)
        self._numbers = numbers.astype(PETSc.IntType)

    def blank(self, width: int = 1) -> PETSc.Mat:
        """For `width` unknowns at each dof, stored together."""
        size = ((len(self._csr[0]) - 1) * width, None)
        create = PETSc.Mat().createBAIJ if width > 1 else PETSc.Mat().createAIJ
        matrix = create((size, size), width, csr=self._csr, comm=self._comm)
        numbers = PETSc.LGMap().create(self._numbers, width, self._comm)
        matrix.setLGMap(numbers, numbers)
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)  # Interfaces add some.
        return matrix
