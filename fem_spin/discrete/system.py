"""The coupled residual and its Jacobian, with the unknowns stored node by node."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from fem_spin.discrete.assembler import Assembler
from fem_spin.discrete.coefficients import CoefficientTable
from fem_spin.discrete.nodes import Nodes
from fem_spin.forms import terms
from fem_spin.forms.fitting import fitted_gradient
from fem_spin.parallel import Array


class System:
    """shift · mass(u, φ) + a(u, φ) + poisson(V, n0, ψ) = load.

    With u = w + n_D this is the proof's a(w, φ) = F(φ). Each row of `values` is (n0, s, V), where
    the spin vector is n = `axes` @ s and s has 3 entries, or 1 or 0 where the others vanish.
    Unknowns marked in `fixed` keep the values that they have.
    """

    def __init__(
        self, nodes: Nodes, table: CoefficientTable, *, fitted: bool, spins: int, model: terms.Terms
    ) -> None:
        self.nodes, self.table, self.comm = nodes, table, nodes.comm
        self.fitted, self.spins, self.model = fitted, spins, model
        self.width = spins + 2
        self.state = fem.Function(nodes.blocked(self.width))
        self.values: Array = self.state.x.array.reshape(-1, self.width)
        self.fixed = np.zeros(self.values.shape, dtype=bool)
        self.load: Array | None = None
        self.earlier = np.zeros(len(self.values))  # n0 where the step starts
        self.shift = fem.Constant(nodes.mesh, 0.0)
        self.axis = fem.Constant(nodes.mesh, np.array([0.0, 0.0, 1.0]))

        c, test = table.ufl, ufl.TestFunction(self.state.function_space)
        self.u, self.V = self.densities(self.state), self.state[spins + 1]
        self._phi = phi = self.densities(test)
        self._form = self.transport(self.u, phi) + self.shift * terms.mass(self.u, phi, c)
        if spins:
            self._form += model.a1(self.u, phi, c) + model.a2(self.u, phi, c)
        self._form += terms.poisson(self.V, self.u[0], test[spins + 1], c)
        self._vector = la.vector(nodes.index_map, self.width)

    @property
    def axes(self) -> Array:
        """The columns are the directions of the stored spin components."""
        return np.eye(3) if self.spins == 3 else np.array(self.axis.value)[:, None][:, : self.spins]

    def densities(self, stored: Expr) -> Expr:
        """(n0, n1, n2, n3) from a function or an argument of the stored layout."""
        if self.spins == 3:
            return ufl.as_vector([stored[k] for k in range(4)])
        spin = [stored[1] * self.axis[k] if self.spins else 0 for k in range(3)]
        return ufl.as_vector([stored[0], *spin])

    def expand(self, stored: Array) -> Array:
        """Rows (n0, n1, n2, n3, V) from stored rows."""
        return np.column_stack([stored[:, 0], stored[:, 1:-1] @ self.axes.T, stored[:, -1]])

    def contract(self, rows: Array) -> Array:
        """Stored rows from rows (n0, n1, n2, n3), or (n0, n1, n2, n3, V)."""
        return np.column_stack([rows[:, 0], rows[:, 1:4] @ self.axes, rows[:, 4:]])

    def gradient(self, u: Expr, V: Expr) -> Expr:
        """∇u + u∇V, as the scheme takes it."""
        if self.fitted:
            return fitted_gradient(u, V, self.nodes.mesh.ufl_domain())
        return ufl.grad(u) + ufl.outer(u, ufl.grad(V))

    def transport(self, u: Expr, phi: Expr) -> ufl.Form:
        """a0 + aV, as the scheme takes them."""
        gradient = self.gradient(u, self.V)
        return terms.transport(gradient, phi, self.table.ufl, self.model.flux)

    @cached_property
    def _residual(self) -> Assembler:
        return Assembler(self._form, self.nodes)

    @cached_property
    def _mass(self) -> Assembler:
        return Assembler(terms.mass(self.u, self._phi, self.table.ufl), self.nodes)

    @cached_property
    def jacobian(self) -> Assembler:
        """The exact derivative of `residual`, fixed unknowns included."""
        return Assembler(ufl.derivative(self._form, self.state), self.nodes)

    def assemble(self, form: Assembler) -> Array:
        """A linear form on the state's space, as rows for the owned nodes."""
        form.vector(self._vector.array)
        self._vector.scatter_reverse(la.InsertMode.add)
        return np.array(self._vector.array.reshape(-1, self.width)[: self.nodes.owned])

    def residual(self) -> Array:
        """At a contact's nodes its density rows are the inflow, with ¼ on the charge."""
        rows = self.assemble(self._residual)
        return rows if self.load is None else rows - self.load

    def set_step(self, start: Array, step: float) -> None:
        """Make the system an implicit Euler step from the stored rows `start`."""
        self.values[:], self.earlier[:] = start, start[:, 0]
        self.shift.value = 1 / step
        self.load = self.assemble(self._mass) / step

    def set_steady(self) -> None:
        """Drop the time derivative."""
        self.shift.value, self.load = 0.0, None
