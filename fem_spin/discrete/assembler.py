"""Forms that are assembled many times: over all cells, or over some faces."""

from collections.abc import Sequence
from functools import cached_property

import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_spin.discrete.cell_loop import CellLoop, Part
from fem_spin.discrete.compiler import Recipe, compile_form, kernel_recipe
from fem_spin.discrete.nodes import Nodes
from fem_spin.errors import InputError
from fem_spin.parallel import Array

# On fewer nodes, unrolling a kernel in 2D or 3D takes the compiler far longer than it saves.
_UNROLL_ABOVE = 2500


class Assembler:
    """Integrals over all cells, compiled when first used. Every method is collective."""

    def __init__(self, form: ufl.Form, nodes: Nodes, *, unroll: bool = True) -> None:
        self.form, self._nodes = form, nodes
        kinds = {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}
        if kinds != {("cell", "everywhere")}:
            raise InputError("solver.terms", "must integrate over all cells, with c.dx or c.dx0")
        dimension, large = nodes.domain.dimension, nodes.index_map.size_global > _UNROLL_ABOVE
        linear = nodes.cells.shape[1] == dimension + 1
        self.unroll = unroll and linear and (large or dimension == 1)

    @cached_property
    def recipe(self) -> Recipe:
        """For its kernel. Not collective."""
        return kernel_recipe(self.form, unroll=self.unroll)

    @cached_property
    def _loop(self) -> CellLoop:
        return CellLoop(self.form, self._nodes, self.recipe)

    def compile(self) -> None:
        """Now, and not at the first use."""
        _ = self._loop

    def like(self, form: ufl.Form) -> "Assembler":
        """Another form over the same cells."""
        return Assembler(form, self._nodes, unroll=False)

    def matrix(self, matrix: PETSc.Mat, parts: Sequence[Part] = ()) -> PETSc.Mat:
        """Fill `matrix` with this form, and any `parts` with their share of it."""
        matrices = [matrix, *(part.matrix for part in parts)]
        for each in matrices:
            each.zeroEntries()
        self._loop.add_to_matrix(matrix, parts)
        for each in matrices:
            each.assemble()
        return matrix

    def vector(self, array: Array) -> Array:
        """Fill `array` with this rank's contributions, and return it."""
        array[:] = 0
        self._loop.add_to_vector(array)
        return array


class FaceAssembler:
    """The same for integrals over `faces`, which are rows (cell, local facet)."""

    def __init__(self, form: ufl.Form, nodes: Nodes, faces: Array) -> None:
        self.form, self._nodes, self._faces = form, nodes, faces

    @cached_property
    def _compiled(self) -> fem.Form:
        faces = [(0, self._faces.ravel())]
        parts = [i.reconstruct(subdomain_id=0, subdomain_data=faces) for i in self.form.integrals()]
        return compile_form(ufl.Form(parts), self._nodes.comm)

    def like(self, form: ufl.Form) -> "FaceAssembler":
        """Another form over the same faces."""
        return FaceAssembler(form, self._nodes, self._faces)

    def add_to(self, matrix: PETSc.Mat) -> None:
        """Add this form to `matrix`."""
        from dolfinx.fem.petsc import assemble_matrix  # which takes a tenth of all imports' time

        assemble_matrix(matrix, self._compiled)
        matrix.assemble()

    def vector(self, array: Array) -> Array:
        """Fill `array` with this rank's contributions, and return it."""
        array[:] = 0
        fem.assemble_vector(array, self._compiled)
        return array


type AnyAssembler = Assembler | FaceAssembler
