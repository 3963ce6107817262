"""Nodal arrays from one mesh to another, without gathering either."""

import numpy as np
from dolfinx import fem

from fem_spin.discrete.nodes import Nodes
from fem_spin.parallel import Array


def transfer(source: Nodes, rows: Array, target: Nodes, placed: Array) -> tuple[Array, Array]:
    """Interpolate `rows` to the nodes of `target`, and say which of those were reached. Collective.

    `placed` is where the source mesh's geometry points lie, in the target's scaled coordinates.
    """
    width = rows.shape[1] + 1
    old, new = fem.Function(source.blocked(width)), fem.Function(target.blocked(width))
    old.x.array[:] = np.column_stack([rows, np.ones(len(rows))]).ravel()
    cells = np.arange(len(target.cells), dtype=np.int32)
    kept = source.mesh.geometry.x.copy()
    source.mesh.geometry.x[:] = placed
    try:
        found = fem.create_interpolation_data(new.function_space, old.function_space, cells, 1e-9)
        new.interpolate_nonmatching(old, cells, found)
    finally:
        source.mesh.geometry.x[:] = kept
    new.x.scatter_forward()
    values = np.array(new.x.array).reshape(-1, width)
    return values[:, :-1], values[:, -1] > 0.5
