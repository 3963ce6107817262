"""Symmetric scalar problems with Dirichlet nodes."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import constrain
from fem_spin.discrete.nodes import Nodes
from fem_spin.errors import ConvergenceError
from fem_spin.memory import out_of_memory
from fem_spin.parallel import Array
from fem_spin.solvers import presets
from fem_spin.solvers.levels import Levels, is_mild, take_levels
from fem_spin.solvers.options import publish

ROUGH = 1e-4  # the tolerance of a solve that only gives a start


def suits_sweeps(nodes: Nodes, matrix: PETSc.Mat) -> bool:
    """Whether `presets.sweeps` are worth trying, for a start that may be rough. Collective."""
    return nodes.index_map.size_global <= presets.SWEPT_NODES and is_mild(nodes, matrix)


def scalar_options(nodes: Nodes, direct: bool, tolerance: float) -> dict[str, Any]:
    """LU, or multigrid conjugate gradients to a relative `tolerance`."""
    if direct:
        return presets.direct(nodes)
    krylov = {"ksp_type": "cg", "ksp_rtol": tolerance, "ksp_atol": 0.0, "ksp_max_it": 500}
    return presets.SYMMETRIC_MULTIGRID | presets.coarsening(nodes) | krylov


class ScalarSolver:
    """Solves for any loads, and any values at the `fixed` nodes. Collective."""

    def __init__(
        self,
        nodes: Nodes,
        matrix: PETSc.Mat,
        fixed: Array,
        *,
        direct: bool,
        tolerance: float,
        levels: Levels | None = None,
    ) -> None:
        """Sweeps, or multigrid on the given `levels`, are tried first for a rough solve."""
        self.nodes, self.matrix, self._fixed = nodes, matrix, fixed[: nodes.owned]
        self._constrained = matrix.copy()
        constrain(self._constrained, self._fixed)
        options = scalar_options(nodes, direct, tolerance)
        self._prefix = publish(self, options)
        self._x, self._b = matrix.createVecs()
        if not direct and tolerance >= ROUGH and suits_sweeps(nodes, matrix):
            self._set_up(publish(self, options | presets.sweeps(nodes)))
        elif levels:
            self._set_up(publish(self, options | presets.SHARED | presets.SHORT_CUT), levels)
        else:
            self._set_up(self._prefix)

    def _set_up(self, prefix: str, levels: Levels | None = None) -> None:
        self._ksp = PETSc.KSP().create(self.nodes.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._levels = levels or []
        take_levels(self._ksp.pc, self._levels, self._constrained)
        self._ksp.setOperators(self._constrained)
        self._ksp.setFromOptions()
        self._makeshift = prefix != self._prefix  # If so, a failure calls for a new set-up.

    def update(self, matrix: PETSc.Mat, tolerance: float) -> None:
        """Take new values. The ordering or the aggregates are kept for as long as they serve."""
        short_cut = self._ksp.getOptionsPrefix() != self._prefix
        if short_cut and not (tolerance >= ROUGH and is_mild(self.nodes, matrix)):
            self._set_up(self._prefix)
        self.matrix, self._makeshift = matrix, True
        matrix.copy(self._constrained, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        constrain(self._constrained, self._fixed)
        take_levels(self._ksp.pc, self._levels, self._constrained)
        self._ksp.setTolerances(rtol=tolerance)

    def apply(self, values: Array) -> Array:
        """The unconstrained matrix times a nodal array, at the owned nodes."""
        self._x.array[:] = values[: self.nodes.owned]
        self.matrix.mult(self._x, self._b)
        return np.array(self._b.array)

    def solve(self, load: Array) -> Array:
        """The nodal solution for a load on the owned nodes. It is zero at the fixed ones."""
        self._b.array[:] = np.where(self._fixed, 0, load)
        self._ksp.solve(self._b, self._x)
        if self._ksp.getConvergedReason() < 0 and self._makeshift:
            tolerance = self._ksp.rtol
            self._set_up(self._prefix)
            self._ksp.setTolerances(rtol=tolerance)
            self._ksp.solve(self._b, self._x)
        if self._ksp.getConvergedReason() < 0:
            if out_of_memory(self._ksp):
                raise MemoryError
            raise ConvergenceError(
                'an auxiliary linear solve failed. Try linear = "direct" under [solver], and look '
                "for badly shaped cells"
            )
        return self.nodes.with_ghosts(np.where(self._fixed, 0, self._x.array))

    def extend(self, values: Array) -> Array:
        """The solution with no load, for nodal values that are zero off the fixed nodes."""
        return values + self.solve(-self.apply(values))
