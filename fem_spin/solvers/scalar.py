"""Symmetric scalar problems with Dirichlet nodes."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import constrain
from fem_spin.discrete.nodes import Nodes
from fem_spin.errors import ConvergenceError
from fem_spin.parallel import Array
from fem_spin.solvers import presets
from fem_spin.solvers.options import publish


def scalar_options(nodes: Nodes, direct: bool, tolerance: float) -> dict[str, Any]:
    """LU, or multigrid conjugate gradients to a relative `tolerance`."""
    if direct:
        return presets.direct(nodes)
    krylov = {"ksp_type": "cg", "ksp_rtol": tolerance, "ksp_atol": 0.0, "ksp_max_it": 500}
    return presets.SYMMETRIC_MULTIGRID | krylov


class ScalarSolver:
    """Solves with one matrix, for any loads and any values at the `fixed` nodes. Collective."""

    def __init__(
        self, nodes: Nodes, matrix: PETSc.Mat, fixed: Array, *, direct: bool, tolerance: float
    ) -> None:
        self.nodes, self.matrix, self._fixed = nodes, matrix, fixed[: nodes.owned]
        constrained = matrix.copy()
        constrain(constrained, self._fixed)
        self._ksp = PETSc.KSP().create(nodes.comm)
        self._ksp.setOptionsPrefix(publish(self, scalar_options(nodes, direct, tolerance)))
        self._ksp.setOperators(constrained)
        self._ksp.setFromOptions()
        self._x, self._b = matrix.createVecs()

    def apply(self, values: Array) -> Array:
        """The unconstrained matrix times a nodal array, at the owned nodes."""
        self._x.array[:] = values[: self.nodes.owned]
        self.matrix.mult(self._x, self._b)
        return np.array(self._b.array)

    def solve(self, load: Array) -> Array:
        """The nodal solution for a load on the owned nodes. It is zero at the fixed ones."""
        self._b.array[:] = np.where(self._fixed, 0, load)
        self._ksp.solve(self._b, self._x)
        if self._ksp.getConvergedReason() < 0:
            raise ConvergenceError(
                'an auxiliary linear solve failed. Try linear = "direct" under [solver], and look '
                "for badly shaped cells"
            )
        return self.nodes.with_ghosts(np.where(self._fixed, 0, self._x.array))

    def extend(self, values: Array) -> Array:
        """The solution with no load, for nodal values that are zero off the fixed nodes."""
        return values + self.solve(-self.apply(values))
