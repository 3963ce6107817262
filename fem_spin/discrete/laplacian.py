"""Scalar stiffness matrices: the Poisson operator, and conduction with any weight."""

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_spin.discrete.assembler import Assembler
from fem_spin.discrete.nodes import Nodes
from fem_spin.discrete.pattern import Pattern
from fem_spin.forms import Coefficients
from fem_spin.parallel import Array


def constrain(matrix: PETSc.Mat, fixed: Array) -> None:
    """Replace the rows and columns of the owned unknowns in `fixed` by those of the identity."""
    rows = np.flatnonzero(fixed).astype(PETSc.IntType) + matrix.getOwnershipRange()[0]
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRowsColumns(rows, 1.0)


def add_diagonal(matrix: PETSc.Mat, values: Array) -> None:
    """Add owned values to the diagonal."""
    vector = matrix.createVecLeft()
    vector.array[:] = values
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD)


class Laplacian:
    """Assembles ∫ (a λ² + weight) ∇u·∇v, for a number a and a weight in each cell."""

    def __init__(self, nodes: Nodes, c: Coefficients) -> None:
        self._weight = fem.Function(nodes.cell_space)
        self._electric = fem.Constant(nodes.mesh, 0.0)
        u, v = ufl.TrialFunction(nodes.space), ufl.TestFunction(nodes.space)
        weight = self._electric * c.lambda2 + self._weight
        self._form = Assembler(weight * ufl.dot(ufl.grad(u), ufl.grad(v)) * c.dx, nodes)
        self.pattern = Pattern(nodes.space)
        self._first: PETSc.Mat | None = None

    def blank(self) -> PETSc.Mat:
        """A zero matrix for any scalar form. Copying one is faster than making it."""
        return self._first.duplicate() if self._first else self.pattern.blank()

    def assemble(self, weight: Array | float = 0.0, *, electric: float = 0.0) -> PETSc.Mat:
        """A new matrix, with no boundary condition."""
        self._weight.x.array[:], self._electric.value = weight, electric
        matrix = self._form.matrix(self.blank())
        self._first = self._first or matrix
        return matrix
