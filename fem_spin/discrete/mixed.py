"""The proof's problem on a DOLFINx mixed space for (w0, w)."""

from typing import TYPE_CHECKING

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from fem_spin.forms import terms
from fem_spin.parallel import Array

if TYPE_CHECKING:
    from fem_spin.problem import Problem


class WeakForm:
    """a(w, φ) = F(φ) for one potential, in scaled units.

    space:         the mixed space of a scalar w0 and a vector w.
    V, n_D, w:     the potential energy, the boundary data (zero at all other nodes), and the
                   solution w = (n0, n) − n_D.
    a0, aV, a1, a2, F, mass: the paper's forms, whatever the scheme.
    a:             a0 + aV + a1 + a2.
    scheme:        the pair (a, F) that the simulation solves. It is the pair above for `galerkin`.
    bcs:           w = 0 on the contacts, and inside insulators.
    dofs:          for each node, the indices of (w0, w1, w2, w3) in a Function's array.
    coefficients, scales: the data of the forms, and the SI values of their units.
    """

    def __init__(self, problem: "Problem", *, frozen: bool = False) -> None:
        """`frozen` keeps the present coefficients, whatever device the problem takes on next."""
        nodes, system, model = problem.nodes, problem.system, problem.solver.terms
        vector = basix.ufl.blocked_element(nodes.element, (3,))
        self.space = fem.functionspace(nodes.mesh, basix.ufl.mixed_element([nodes.element, vector]))
        self.V = fem.Function(nodes.space, name="V")
        self.n_D, self.w = fem.Function(self.space, name="n_D"), fem.Function(self.space, name="w")
        self.coefficients = problem.table.snapshot() if frozen else problem.table.ufl
        self.scales = problem.scales

        # A mixed space does not number its unknowns node by node.
        self.dofs = np.empty((nodes.count, 4), dtype=np.int32)
        parts = [self.space.sub(0), *(self.space.sub(1).sub(k) for k in range(3))]
        for column, part in enumerate(parts):
            self.dofs[nodes.cells, column] = part.dofmap.list
        self._fixed = system.fixed[:, 0].copy()
        zero = fem.Function(self.space)
        self.bcs = [fem.dirichletbc(zero, np.sort(self.dofs[self._fixed].ravel()))]

        w, phi, c = ufl.TrialFunction(self.space), ufl.TestFunction(self.space), self.coefficients
        self.a0, self.aV = terms.a0(w, phi, c, model.flux), terms.aV(w, phi, self.V, c, model.flux)
        self.a1, self.a2 = model.a1(w, phi, c), model.a2(w, phi, c)
        self.a = self.a0 + self.aV + self.a1 + self.a2
        self.mass = terms.mass(w, phi, c)
        # The paper's n_D has no spin. That of a spin-injecting contact relaxes and precesses.
        reaction = model.a1(self.n_D, phi, c) + model.a2(self.n_D, phi, c)
        self.F = terms.F(phi, self.n_D, self.V, c, model.flux) - reaction
        self.scheme = self.a, self.F
        if system.fitted:

            def fitted(u: Expr) -> ufl.Form:
                return terms.transport(system.gradient(u, self.V), phi, c, model.flux)

            self.scheme = (
                fitted(w) + self.a1 + self.a2,
                -fitted(self.n_D) - reaction,
            )

    def take(self, rows: Array) -> None:
        """Set V, n_D and w from nodal rows (n0, n1, n2, n3, V)."""
        self.V.x.array[:] = rows[:, 4]
        self.n_D.x.array[self.dofs] = rows[:, :4] * self._fixed[:, None]
        self.w.x.array[self.dofs] = rows[:, :4] * ~self._fixed[:, None]
