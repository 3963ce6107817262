"""The fixed-point map of the existence proof, as a solver.

Given a density, solve Poisson's equation with that density truncated to [0, 2M]; then solve the
linear problem a(w, φ) = F(φ) on the mixed space; repeat. The proof needs the map to be compact,
not contracting, and it contracts only for short time steps or devices of a few Debye lengths.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.compiler import compile_form
from fem_spin.discrete.mixed import WeakForm
from fem_spin.parallel import Array, largest
from fem_spin.solvers import presets
from fem_spin.solvers.options import publish

if TYPE_CHECKING:
    from fem_spin.problem import Problem

_TOLERANCE = 1e-10
_MOST_ITERATIONS = 500
_WINDOW = 6  # iterations over which the rate is averaged


class FixedPoint:
    """Has the interface of `Newton`."""

    def __init__(self, problem: "Problem") -> None:
        self.problem, self.system, self.comm = problem, problem.system, problem.comm
        self.effort, self.failure = problem.effort, ""
        self.bound = 0.0  # M of Theorem 1, as far as the initial data raise it
        self._weak = weak = WeakForm(problem)
        a, F = weak.scheme
        self._a = compile_form(a + self.system.shift * weak.mass, self.comm)
        self._F = compile_form(F - self.system.shift * weak.mass * weak.n_D, self.comm)
        self._matrix = dolfinx.fem.petsc.create_matrix(self._a)
        self._ksp = PETSc.KSP().create(self.comm)
        options = presets.direct(problem.nodes) | {"pc_factor_mat_solver_type": "mumps"}
        options.pop("pc_factor_mat_ordering_type", None)
        self._ksp.setOptionsPrefix(publish(self, options))
        self._ksp.setOperators(self._matrix)
        self._ksp.setFromOptions()

    def forget(self, moved: float = np.inf) -> None:
        """Nothing is kept between solves."""

    def unused_options(self) -> list[str]:
        """There is no SNES to read them."""
        return list(self.problem.solver.petsc)

    def _map(self, M: float) -> None:
        system, weak, owned = self.system, self._weak, self.problem.nodes.owned
        system.values[:, 0] = np.clip(system.values[:, 0], 0, 2 * M)
        self.problem.solve_poisson()
        weak.take(system.values)
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._a, bcs=weak.bcs)
        self._matrix.assemble()
        load = dolfinx.fem.petsc.assemble_vector(self._F)
        if system.load is not None:
            with load.localForm() as local:
                local.array[weak.dofs[:owned]] += system.load[:, :4]
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        dolfinx.fem.petsc.set_bc(load, weak.bcs)
        self._ksp.solve(load, weak.w.x.petsc_vec)
        if self._ksp.getConvergedReason() < 0:
            # A factorisation that failed would fail again when a shorter step is tried.
            self._ksp.reset()
            self._ksp.setOperators(self._matrix)
        weak.w.x.scatter_forward()
        system.values[:, :4] = (weak.w.x.array + weak.n_D.x.array)[weak.dofs]

    def solve(self, settled: Callable[[Array], bool] | None = None) -> bool:
        """Iterate from the present state, and say whether that converged."""
        values, operators = self.system.values, self.problem.operators
        M = max(self.bound, 1.0, largest(self.comm, self.problem.table["C"]))
        sizes = self.effort.updates = []
        rate, converged = 0.0, False
        while len(sizes) < _MOST_ITERATIONS and not converged:
            before = values[:, :4].copy()
            self._map(M)
            scale = np.abs(before[:, :1]) + np.abs(values[:, :1]) + 1e-6 * operators.least_doping
            sizes.append(largest(self.comm, 2 * np.abs(values[:, :4] - before) / scale, 0))
            recent = sizes[-_WINDOW - 1 :]
            if len(recent) > 1 and sizes[-1] > 1e-2 * _TOLERANCE:
                rate = (recent[-1] / recent[0]) ** (1 / (len(recent) - 1))
            converged = sizes[-1] <= _TOLERANCE * max(1 - rate, 1e-2)
            if not np.isfinite(sizes[-1]) or (len(sizes) > 2 * _WINDOW and rate >= 0.999):
                break
        self.effort.nonlinear += len(sizes)
        self.effort.linear += len(sizes)
        if converged and largest(self.comm, values[:, 0]) > 2 * M and self.problem.self_consistent:
            self.failure = (
                "the map's fixed point exceeds the truncation at 2M, so it is no solution"
            )
            return False
        if converged:
            self.effort.contraction = max(self.effort.contraction or 0.0, rate)
            self.problem.solve_poisson()
        else:
            verb = "contracts too slowly" if rate < 0.999 else "does not contract"
            self.failure = f"the fixed-point map {verb} (rate {rate:.3g})"
        return converged
