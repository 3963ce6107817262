"""Zero matrices with an entry for each two nodes that share a cell.

DOLFINx takes three times as long to find that pattern, and then leaves it to the first assembly to
put it into the matrix, so that `cell_loop.py` could not write there directly.
"""

from itertools import combinations

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.nodes import Nodes
from fem_spin.mesh.exchange import Route
from fem_spin.parallel import Array


def _distinct(keys: Array) -> Array:
    """Like np.unique, but in place and several times faster."""
    keys.sort()
    return np.asarray(keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]])


def _edges(nodes: Nodes) -> tuple[Array, Array]:
    """The two ends of each pair of nodes in this rank's cells."""
    pairs = list(combinations(nodes.columns, 2))
    keys = np.empty((len(pairs), len(nodes.cells)), dtype=np.int64)
    for row, (a, b) in zip(keys, pairs, strict=True):
        row[:] = np.minimum(a, b)
        row <<= 32
        row |= np.maximum(a, b)
    found = _distinct(keys.ravel())
    return found >> 32, found & (2**32 - 1)


class Pattern:
    """Every method is collective."""

    def __init__(self, nodes: Nodes) -> None:
        (low, high), index_map = _edges(nodes), nodes.index_map
        each, size, numbers = np.arange(nodes.owned), index_map.size_global, nodes.numbers
        rows, columns = np.concatenate([low, high, each]), np.concatenate([high, low, each])
        keys, ghost = numbers[rows] * size + numbers[columns], rows >= nodes.owned
        sent = Route(nodes.comm, index_map.owners[rows[ghost] - nodes.owned]).send(keys[ghost])
        keys = _distinct(np.append(keys[~ghost], sent))
        first, last = index_map.local_range
        starts = np.searchsorted(keys, size * np.arange(first, last + 1))
        self._csr = starts.astype(PETSc.IntType), (keys % size).astype(PETSc.IntType)
        self._nodes = nodes

    def blank(self, width: int = 1) -> PETSc.Mat:
        """For `width` unknowns at each node, stored by node."""
        nodes, size = self._nodes, (self._nodes.owned * width, None)
        create = PETSc.Mat().createBAIJ if width > 1 else PETSc.Mat().createAIJ
        matrix = create((size, size), width, csr=self._csr, comm=nodes.comm)
        numbers = PETSc.LGMap().create(nodes.numbers.astype(PETSc.IntType), width, nodes.comm)
        matrix.setLGMap(numbers, numbers)
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return matrix
