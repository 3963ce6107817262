"""Connected parts of a mesh."""

import numpy as np

from fem_spin.parallel import Array


def components(cells: Array, count: int) -> Array:
    """For each of `count` nodes, the least node that the cells connect it to.

    SciPy's graph routines would do, but importing them takes longer than this does on a million
    unknowns. Each pass hangs larger labels on smaller ones, then shortens the chains.
    """
    labels = np.arange(count)
    # The first corners join nearly all, which leaves little for the others.
    for corner in range(1, cells.shape[1]):
        first, second = cells[:, 0], cells[:, corner]
        while True:
            first, second = labels.take(first), labels.take(second)
            if not (apart := np.flatnonzero(first != second)).size:
                break
            first, second = first.take(apart), second.take(apart)
            np.minimum.at(labels, np.maximum(first, second), np.minimum(first, second))
            while ((shorter := labels.take(labels)) != labels).any():
                labels = shorter
    return labels
