"""One set of multigrid levels for all the scalar operators of a large, even mesh.

Forming aggregates is two thirds of multigrid's set-up, and more in parallel. Where no coefficient
jumps by many decades, those of Poisson's matrix serve the other operators as well as their own.
"""

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import constrain
from fem_spin.discrete.nodes import Nodes
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, largest, smallest
from fem_spin.solvers import presets
from fem_spin.solvers.choice import factorises
from fem_spin.solvers.options import publish

# With more contrast in the diagonal than this, a small residual would not mean a small error.
_MILD_CONTRAST = 1e4


class Level:
    """A `prolongator` P from the next coarser level. Every method is collective."""

    def __init__(self, prolongator: PETSc.Mat) -> None:
        self.prolongator, self._entries = prolongator, 0.0
        self._products: tuple[PETSc.Mat, ...] = ()
        self._coarse, self._fine = prolongator.createVecs()

    def restricted(self, values: Array | float) -> Array:
        """Pᵀv."""
        self._fine.array[:] = values
        self.prolongator.multTranspose(self._fine, self._coarse)
        return np.array(self._coarse.array_r)

    def prolonged(self, values: Array) -> Array:
        """Pv."""
        self._coarse.array[:] = values
        self.prolongator.mult(self._coarse, self._fine)
        return np.array(self._fine.array_r)

    def weighted(self, diagonal: Array) -> PETSc.Mat:
        """PᵀDP."""
        self._fine.array[:], transpose = diagonal, self.prolongator.transpose(PETSc.Mat())
        transpose.diagonalScale(None, self._fine)
        return transpose.matMult(self.prolongator)

    def coarsened(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """PᵀAP. These two products take half the time of PETSc's `ptap`, and a sixth with the
        patterns of the last call. Matrices of one level differ in theirs only by added entries."""
        entries = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        if self._products and entries == self._entries:
            transpose, half, product = self._products
            transpose.matMult(matrix.matMult(self.prolongator, half), product)
        else:
            self.rest()
            transpose = self.prolongator.transpose(PETSc.Mat())
            product = transpose.matMult(half := matrix.matMult(self.prolongator))
            self._products, self._entries = (transpose, half, product), entries
        return product.duplicate(copy=True)

    def rest(self) -> None:
        """Free the patterns. They hold on to the last matrix, and to a large work space."""
        for each in self._products:
            each.destroy()
        self._products = ()


type Levels = list[Level]  # from the coarsest up


def is_mild(nodes: Nodes, matrix: PETSc.Mat) -> bool:
    """Whether a scalar matrix is one in 3D for which short cuts are worth trying. Collective."""
    diagonal = matrix.getDiagonal().array
    even = largest(nodes.comm, diagonal) < _MILD_CONTRAST * smallest(nodes.comm, diagonal)
    return even and nodes.domain.dimension == 3


def levels_of(pc: PETSc.PC) -> Levels:
    """They are empty if it is no multigrid."""
    count = pc.getMGLevels() if pc.getType() in ("gamg", "mg") else 1
    return [Level(pc.getMGInterpolation(level)) for level in range(1, count)]


def _of_poisson(problem: Problem) -> Levels:
    matrix, pc = problem.operators.poisson.copy(), PETSc.PC().create(problem.nodes.comm)
    constrain(matrix, problem.fixed.electrodes[: problem.nodes.owned])
    options = presets.SYMMETRIC_MULTIGRID | presets.coarsening(problem.nodes)
    prefix = publish(problem, options | presets.quick_products(problem.nodes))
    pc.setOptionsPrefix(prefix)
    matrix.setOptionsPrefix(prefix)
    pc.setOperators(matrix)
    pc.setFromOptions()
    pc.setUp()
    levels = levels_of(pc)
    pc.destroy()
    matrix.destroy()
    return levels


def even_levels(problem: Problem, matrix: PETSc.Mat) -> Levels:
    """For a scalar matrix with no boundary condition. Empty if it needs its own. Collective."""
    nodes, poisson, fixed = problem.nodes, problem.operators.poisson, problem.fixed
    if (
        factorises(problem)
        or problem.circuit.has_equations
        or not (is_mild(nodes, poisson) and is_mild(nodes, matrix))
    ):
        return []
    return problem.cache.get("levels", (poisson, fixed), lambda: _of_poisson(problem))


def shared_levels(problem: Problem, matrix: PETSc.Mat) -> Levels:
    """`even_levels`, on a mesh that is large enough to repay them in a scalar problem."""
    large = problem.nodes.index_map.size_global > presets.SWEPT_NODES
    return even_levels(problem, matrix) if large else []


def take_levels(pc: PETSc.PC, levels: Levels, matrix: PETSc.Mat) -> None:
    """Call before it reads its options, which include `presets.SHARED`, and for a new `matrix`."""
    if levels:
        pc.setType("mg")
        pc.setMGLevels(len(levels) + 1)
    for below, level in reversed(list(enumerate(levels))):
        matrix = level.coarsened(matrix)
        pc.setMGInterpolation(below + 1, level.prolongator)
        pc.getMGSmoother(below).setOperators(matrix)
