"""Cell and region integrals of the state, by the same terms and rules as the residual."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from fem_spin.discrete.assembler import Assembler
from fem_spin.discrete.system import System
from fem_spin.forms import terms
from fem_spin.parallel import Array, total


class Integrals:
    """Scaled values for the state that the system is in. Collective."""

    def __init__(self, system: System) -> None:
        self.system = system

    def _cell_test(self, *shape: int) -> ufl.Argument:
        return ufl.TestFunction(fem.functionspace(self.system.nodes.mesh, ("DG", 0, shape)))

    @cached_property
    def _flux_form(self) -> Assembler:
        system, c = self.system, self.system.table.ufl
        flux = system.model.flux(system.gradient(system.u, system.V), c)
        return Assembler(ufl.inner(flux, self._cell_test(*flux.ufl_shape)) * c.dx, system.nodes)

    @cached_property
    def _source_form(self) -> Assembler:
        system, c, test = self.system, self.system.table.ufl, self._cell_test(9)
        first, second, third = (
            ufl.as_vector([0, test[k], test[k + 1], test[k + 2]]) for k in (0, 3, 6)
        )
        form = terms.mass(system.u, first, c)
        form += system.model.a1(system.u, second, c) + system.model.a2(system.u, third, c)
        return Assembler(form, system.nodes)

    def fluxes(self) -> Array:
        """The mean of (j0, j1, j2, j3) in each cell, with shape (cells, 4, dimension)."""
        nodes = self.system.nodes
        sums = np.empty((len(nodes.cells), 4, nodes.domain.dimension))
        self._flux_form.vector(sums.ravel())
        sums /= nodes.volumes[:, None, None]
        return sums

    def by_region(self) -> Array:
        """For each region the rows: mean n, ∫ ω m×n, and ∫ n/τ."""
        nodes, count = self.system.nodes, len(self.system.nodes.domain.regions)
        if not self.system.spins:
            return np.zeros((count, 3, 3))
        columns = [
            *self._source_form.vector(np.empty(9 * len(nodes.cells))).reshape(-1, 9).T,
            nodes.volumes,
        ]
        sums = total(
            nodes.comm, [np.bincount(nodes.domain.cell_regions, c, count) for c in columns]
        )
        sums[:3] /= sums[9]
        return sums[:9].T.reshape(count, 3, 3)
