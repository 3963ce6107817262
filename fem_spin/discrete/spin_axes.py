"""Which spin components can be non-zero."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from fem_spin.parallel import Array, anywhere


def common_axis(comm: MPI.Comm, groups: Sequence[Array]) -> tuple[Array | None, bool]:
    """The direction of the first group with a non-zero row, and whether all rows lie along it."""
    for rows in groups:
        # The largest row in a fixed order, so that the choice does not depend on the ranks.
        rows = rows[rows.any(axis=1)]
        key = rows @ np.array([1.0, np.e, np.pi**2])
        local = [(float(key.max()), tuple(rows[key.argmax()]))] if len(rows) else []
        if found := [best for each in comm.allgather(local) for best in each]:
            axis = np.array(max(found)[1])
            axis /= np.abs(axis).max()
            axis /= np.linalg.norm(axis)
            break
    else:
        return None, True
    rows = np.concatenate(groups)
    across = np.abs(np.cross(rows, axis)).sum(axis=1) > 1e-12 * np.abs(rows).sum(axis=1)
    return axis, not anywhere(comm, across)


def spin_axis(
    comm: MPI.Comm, sources: Sequence[Array], turns: Sequence[Array]
) -> tuple[int, Array | None]:
    """How many components are needed, and their axis if that is one.

    `sources` are the directions in which spin is made, and `turns` those that it precesses about.
    """
    if common_axis(comm, sources)[0] is None:
        return 0, None
    axis, collinear = common_axis(comm, [*sources, *turns])
    return (1, axis) if collinear else (3, None)
