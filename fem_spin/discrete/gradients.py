"""Gradients of nodal arrays in each cell, by NumPy: good enough for indicators, with no form."""

import basix
import numpy as np

from fem_spin.discrete.nodes import Nodes
from fem_spin.parallel import Array


class Gradients:
    """On this rank's cells, or the `chosen` ones, which are taken to be affine."""

    def __init__(self, nodes: Nodes, chosen: Array | slice = slice(None)) -> None:
        self.cells, geometry, dimension = (
            nodes.cells[chosen],
            nodes.mesh.geometry,
            nodes.domain.dimension,
        )
        cell = nodes.mesh.basix_cell()
        reference = basix.geometry(cell)
        corners = geometry.x[nodes.corners[chosen, : len(reference)], :dimension]
        along = np.flatnonzero(reference.sum(axis=1) == 1)
        self._inverse = np.linalg.inv(corners[:, along] - corners[:, :1]).transpose(1, 2, 0).copy()
        self._columns = self.cells.T.astype(np.intp, order="C")
        self.centres, self.extents = corners.mean(axis=1), np.ptp(corners, axis=1)
        points, weights = basix.make_quadrature(cell, 2 * nodes.degree - 2)
        self._slopes, self._weights = nodes.element.tabulate(1, points)[1:], weights / weights.sum()

    def squares(self, values: Array, rounding: float = 0.0) -> Array:
        """The mean square of each partial derivative, summed over the columns of `values`.

        Differences under `rounding` count as none.
        """
        # The cells come last, since NumPy is slow along short rows.
        local = values.reshape(len(values), -1 if values.size else 1).T.take(self._columns, axis=1)
        found = np.zeros(self.extents.T.shape)
        for point, weight in enumerate(self._weights):
            gradient = np.einsum("xdc,kdc->kxc", self._inverse, self._slopes[:, point] @ local)
            if rounding:
                gradient[np.abs(gradient) * self.extents.T < rounding] = 0
            found += weight * (gradient**2).sum(axis=0)
        return found.T

    def mean(self, values: Array) -> Array:
        """The mean of each cell's nodal values."""
        return np.asarray(values[self.cells].mean(axis=1))
