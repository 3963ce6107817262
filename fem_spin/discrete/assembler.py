"""Assembly over batches of cells.

DOLFINx copies every coefficient into every cell before it assembles. For a whole 3D mesh that
copy is half the size of the Jacobian, and it would set the peak of memory.
"""

from functools import cached_property

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_spin.discrete.compiler import compile_form
from fem_spin.discrete.nodes import Nodes
from fem_spin.errors import InputError
from fem_spin.parallel import Array, largest

BATCH = 25_000  # cells
# On fewer nodes than this, unrolling a kernel takes the compiler far longer than it saves.
_UNROLL_ABOVE = 2500


class Assembler:
    """A form with integrals over all cells, or else over `faces`, as rows (cell, local facet).

    It is compiled when first used. Every method is collective.
    """

    def __init__(
        self, form: ufl.Form, nodes: Nodes, *, unroll: bool = True, faces: Array | None = None
    ) -> None:
        self.form, self._faces = form, faces
        self._nodes = nodes
        # All batches share one UFL form, since analysing it costs as much as assembling a batch.
        self._entities: list[tuple[int, Array]] = []
        self.restricted = ufl.Form(
            [i.reconstruct(subdomain_id=0, subdomain_data=self._entities) for i in form.integrals()]
        )
        if faces is not None:
            self.unroll = False
            return
        kinds = {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}
        if kinds != {("cell", "everywhere")}:
            raise InputError("solver.terms", "must integrate over all cells, with c.dx or c.dx0")
        dimension, large = nodes.domain.dimension, nodes.index_map.size_global > _UNROLL_ABOVE
        linear = nodes.cells.shape[1] == dimension + 1
        self.unroll = unroll and linear and dimension > 1 and large

    @cached_property
    def _batches(self) -> list[fem.Form]:
        if self._faces is not None:
            return [self._over(self._faces.ravel())]
        cells = np.arange(len(self._nodes.cells), dtype=np.int32)
        count = 1 + int(largest(self._nodes.comm, len(cells))) // BATCH
        return [self._over(batch) for batch in np.array_split(cells, count)]

    def compiled(self) -> "Assembler":
        """Itself, compiled now."""
        _ = self._batches
        return self

    def like(self, form: ufl.Form) -> "Assembler":
        """Another form over the same cells or faces."""
        return Assembler(form, self._nodes, unroll=False, faces=self._faces)

    def _over(self, entities: Array) -> fem.Form:
        self._entities[:] = [(0, entities)]  # DOLFINx copies them.
        return compile_form(self.restricted, self._nodes.comm, unroll=self.unroll)

    def create_matrix(self, kind: str | None = None) -> PETSc.Mat:
        """A matrix with the form's pattern."""
        whole = self._over(np.arange(len(self._nodes.cells), dtype=np.int32))
        return dolfinx.fem.petsc.create_matrix(whole, kind)

    def matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Fill `matrix` with this form, and return it."""
        matrix.zeroEntries()
        return self.add_to(matrix)

    def add_to(self, matrix: PETSc.Mat, *others: "Assembler") -> PETSc.Mat:
        """Add this form and any `others` to `matrix`, and return it."""
        for batch in (batch for form in (self, *others) for batch in form._batches):
            # The Python wrapper would make the ranks wait for each other after every batch.
            data = fem.pack_constants(batch), fem.pack_coefficients(batch)
            dolfinx.cpp.fem.petsc.assemble_matrix(matrix, batch._cpp_object, *data, [])
            del data
        matrix.assemble()
        return matrix

    def vector(self, array: Array) -> Array:
        """Fill `array` with this rank's contributions, and return it."""
        array[:] = 0
        for batch in self._batches:
            fem.assemble_vector(array, batch)
        return array
