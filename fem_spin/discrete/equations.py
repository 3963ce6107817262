"""The model's forms on one layout, compiled."""

import operator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.core.expr import Expr

from fem_spin.discrete.assembler import Assembler
from fem_spin.discrete.cell_loop import Part
from fem_spin.discrete.coefficients import Table
from fem_spin.discrete.fields import State, Step
from fem_spin.discrete.laplacian import Laplacian
from fem_spin.discrete.layout import Layout
from fem_spin.discrete.quadrature import Quadrature
from fem_spin.forms import Unknowns
from fem_spin.parallel import Array
from fem_spin.physics.model import Model


class Equations:
    """shift · mass + the model's residual, and the forms that derive from it.

    Its Functions are scratch space, which means nothing between calls: `Problem.at` fills them
    before each assembly. On the mixed space the unknown is the proof's w = u − n_D. On a blocked
    space it is u itself, which spares the evaluation of F.
    """

    def __init__(self, quadrature: Quadrature, model: Model, layout: Layout) -> None:
        self.nodes, self.model, self._layout = quadrature.nodes, model, layout
        self._coefficients, self.c = quadrature.function(model.shapes)
        self.ds = quadrature.ds
        self._table: Table | None = None
        self._taken: tuple[object, ...] = (None,)
        self._function, self._change = fem.Function(layout.space), fem.Function(layout.space)
        self._data = fem.Function(layout.space) if layout.mixed else None
        self._shift = fem.Constant(self.nodes.mesh, 0.0)
        self._axis = fem.Constant(self.nodes.mesh, layout.axis)
        w, V = self.split(self._function)
        n_D = None if self._data is None else self.split(self._data)[0]
        self.unknowns = Unknowns(w=w, V=V, n_D=n_D, fitted=quadrature.fitted)
        self.tests = self.split(ufl.TestFunction(layout.space))

    def split(self, stored: Expr) -> tuple[Expr, Expr]:
        """The densities and the potential of a Function or an argument on the layout's space."""
        return self._layout.split(stored, self._axis)

    def take_coefficients(self, table: Table) -> None:
        """Make the forms see this table."""
        if table is not self._table:
            table.write(self._coefficients.x.array)
            self._table = table

    def take(self, layout: Layout, state: State, data: Array, step: Step) -> None:
        """Make the forms see a state. `data` flags the entries that belong to n_D."""
        self._axis.value, self._shift.value = layout.axis, step.shift
        if all(map(operator.is_, taken := (layout, state, data, step.base), self._taken)):
            return
        self._taken, values = taken, layout.pack(state)
        # Subtracting before the assembly keeps a short step's change clear of the rounding.
        self._change.x.array[:] = values - layout.pack(step.base) if step.base else values
        if self._data is not None:
            self._data.x.array[:], values = np.where(data, values, 0), np.where(data, 0, values)
        self._function.x.array[:] = values

    def derivative(self, form: ufl.Form, *, by_potential: bool = False) -> ufl.Form:
        """By the unknowns, or else by a shift of V that is the same everywhere."""
        shift = self._layout.join(0, ufl.zero(3), 1) if by_potential else None
        return ufl.derivative(form, self._function, shift)

    def by_table(self, form: ufl.Form) -> ufl.Form:
        """The derivative by the coefficients, in the order of `Table.write`."""
        return ufl.derivative(form, self._coefficients)

    def _mass(self, stored: fem.Function, phi: Expr) -> ufl.Form:
        return self.model.mass(self.split(stored)[0], phi, self.c)

    @cached_property
    def steady(self) -> ufl.Form:
        """The residual without the time derivative."""
        return self.model.residual(self.unknowns, *self.tests, self.c)

    @cached_property
    def residual(self) -> Assembler:
        in_time = self._shift * self._mass(self._change, self.tests[0])
        return Assembler(self.steady + in_time, self.nodes)

    @cached_property
    def mass(self) -> Assembler:
        return Assembler(self._mass(self._change, self.tests[0]), self.nodes)

    @cached_property
    def _shifted(self) -> ufl.Form:
        return self.steady + self._shift * self._mass(self._function, self.tests[0])

    @cached_property
    def jacobian(self) -> Assembler:
        """The exact derivative of `residual`, prescribed unknowns included."""
        return Assembler(self.derivative(self._shifted), self.nodes)

    def fill(self, matrix: PETSc.Mat, blocks: int = 0) -> list[PETSc.Mat]:
        """Assemble `jacobian`, and give its first diagonal `blocks`: of n0, then of the spin."""
        parts = [
            Part(self.laplacian.blank(), self.nodes.space, self._layout.in_cell(component))
            for component in range(blocks)
        ]
        self.jacobian.matrix(matrix, parts)
        return [part.matrix for part in parts]

    @cached_property
    def laplacian(self) -> Laplacian:
        return Laplacian(self.nodes, self.c)
