"""One multigrid cycle for the quasi-Fermi level and the potential together.

At a fixed level, a change of the potential still changes the density that carries the current.
Separate cycles leave that out, so under a bias each Krylov solve must find the longest waves anew.
Like a `Cycle` on shared levels, this one starts from the second.
"""

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import constrain
from fem_spin.parallel import Array
from fem_spin.solvers.levels import Level, Levels, take_levels

type Pair = tuple[Array, Array]
type Parts = dict[tuple[int, int], PETSc.Mat]  # by row and column


def _paired(parts: Parts) -> PETSc.Mat:
    """One matrix, with the two unknowns of each node together."""
    rows, columns, values = [], [], []
    for (down, across), part in parts.items():
        starts, indices, entries = part.getValuesCSR()
        own = np.arange(*part.getOwnershipRange(), dtype=PETSc.IntType)
        rows.append(2 * np.repeat(own, np.diff(starts)) + down)
        columns.append(2 * indices + across)
        values.append(entries)
    matrix = PETSc.Mat().createAIJ([(2 * n, None) for n in part.getLocalSize()], comm=part.comm)
    matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))
    matrix.setValuesCOO(np.concatenate(values))
    return matrix


def _coarse_parts(
    top: Level, charge: PETSc.Mat, screened: PETSc.Mat, screening: Array, einstein: Array
) -> Parts:
    """The skew part of the charge's block is the current's. It acts on δn0/n0 = (δψ − δV)/g."""
    charge, screened = top.coarsened(charge), top.coarsened(screened)
    drift, columns = charge.transpose(PETSc.Mat()), charge.createVecRight()
    drift.axpy(-1, charge)
    columns.array[:] = top.restricted(0.5 / einstein) / top.restricted(1.0)
    drift.diagonalScale(None, columns)
    # Lumping the screening would nearly treble the Krylov steps.
    return {(0, 0): charge, (0, 1): drift, (1, 0): top.weighted(-screening), (1, 1): screened}


class CoupledCycle:
    """It reads PETSc's options under `prefix`. Every method is collective."""

    def __init__(
        self,
        prefix: str,
        levels: Levels,
        matrices: tuple[PETSc.Mat, PETSc.Mat],
        fixed: Pair,
        *,
        screening: Array,
        einstein: Array,
    ) -> None:
        """It uses up the `matrices` that the two separate cycles would take."""
        self.levels, self._free = levels, [~each for each in fixed]
        for each, flags in zip(matrices, fixed, strict=True):
            constrain(each, flags)
        matrix = _paired(_coarse_parts(levels[-1], *matrices, screening, einstein))
        for each in matrices:
            each.destroy()
        self._x, self._b = matrix.createVecs()
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(prefix)
        self._pc.setOperators(matrix)
        below = [Level(_paired({(k, k): each.prolongator for k in (0, 1)})) for each in levels[:-1]]
        take_levels(self._pc, below, matrix)
        self._pc.setFromOptions()
        self._pc.setUp()
        for level in below:
            level.rest()

    def __call__(self, loads: Pair, transposed: bool) -> Pair:
        """The level and the potential, for the loads of the charge's and Poisson's equations."""
        top = self.levels[-1]
        for k, free in enumerate(self._free):
            self._b.array[k::2] = top.restricted(loads[k] * free)
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        level, potential = (top.prolonged(self._x.array_r[k::2]) for k in (0, 1))
        return level * self._free[0], potential * self._free[1]
