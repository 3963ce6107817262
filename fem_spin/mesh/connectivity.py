"""Connected parts of a mesh."""

import numpy as np

from fem_spin.parallel import Array


def components(cells: Array, count: int) -> Array:
    """For each of `count` nodes, the least node that the cells connect it to.

    SciPy's graph routines would do, but importing them takes longer than this does on a million
    unknowns. Each pass hangs larger labels on smaller ones, then shortens the chains.
    """
    labels = np.arange(count)
    first, second = np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()
    while len(first):
        np.minimum.at(labels, np.maximum(first, second), np.minimum(first, second))
        while ((shorter := labels[labels]) != labels).any():
            labels = shorter
        first, second = labels[first], labels[second]
        apart = first != second
        first, second = first[apart], second[apart]
    return labels
