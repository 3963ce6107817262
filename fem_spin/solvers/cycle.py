"""One multigrid cycle on a scalar matrix."""

from collections.abc import Collection

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import constrain
from fem_spin.discrete.settings import Options
from fem_spin.parallel import Array
from fem_spin.solvers.levels import Level, Levels, levels_of, take_levels


class Cycle:
    """It reads PETSc's options under `prefix`, of which the user has set those in `chosen`."""

    def __init__(self, prefix: str, chosen: Collection[str] = ()) -> None:
        self._prefix, self._chosen = prefix, chosen
        self._pc: PETSc.PC | None = None
        self._matrix = PETSc.Mat()
        self._shared: Levels = []
        self.levels: Levels = []  # its own, or those that it shares

    def update(
        self,
        matrix: PETSc.Mat,
        fixed: Array,
        options: Options | None = None,
        levels: Levels | None = None,
    ) -> None:
        """Take over `matrix`. The aggregates are kept, unless `options` for new ones are given.

        Any `levels` take the place of new ones, unless the user has set an option.
        """
        constrain(matrix, fixed)
        self._free = ~fixed
        if self._pc is not None and not options:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
            take_levels(self._pc, self._shared, self._matrix)
            self._pc.setUp()
            return
        alone = not levels or any(key.startswith(self._prefix) for key in self._chosen)
        prefix = self._prefix + ("" if alone else "shared_")
        for key, value in (options or {}).items():
            if prefix + key not in self._chosen:
                PETSc.Options(prefix)[key] = value
        self._matrix, self._shared = matrix, [] if alone else levels or []
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(prefix)
        take_levels(self._pc, self._shared, matrix)
        self._pc.setOperators(matrix)
        self._pc.setFromOptions()
        self._pc.setUp()
        self._x, self._b = matrix.createVecs()
        self.levels = self._shared or levels_of(self._pc)

    def __call__(self, load: Array, transposed: bool = False) -> Array:
        assert self._pc is not None
        np.multiply(load, self._free, out=self._b.array)
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        return np.asarray(self._x.array_r * self._free)


class CoarseCycle(Cycle):
    """A cycle from the second level down, on the levels of another.

    It leaves the first level to a smoother outside, and so takes a small part of the time to set
    up and to apply. Where the other has no levels, it is a whole cycle.
    """

    _top: Level | None = None

    def update(
        self,
        matrix: PETSc.Mat,
        fixed: Array,
        options: Options | None = None,
        levels: Levels | None = None,
    ) -> None:
        """Other `levels` than the last must come with `options`."""
        lower, self._top = (levels[:-1], levels[-1]) if levels else ([], None)
        if self._top:
            constrain(matrix, fixed)
            self._fine_free, (self._coarse, self._fine) = ~fixed, self._top.prolongator.createVecs()
            fine, matrix = matrix, self._top.coarsened(matrix)
            fine.destroy()
            fixed = np.zeros(self._coarse.local_size, dtype=bool)
        super().update(matrix, fixed, options, lower)

    def __call__(self, load: Array, transposed: bool = False) -> Array:
        if not self._top:
            return super().__call__(load, transposed)
        np.multiply(load, self._fine_free, out=self._fine.array)
        self._top.prolongator.multTranspose(self._fine, self._coarse)
        self._coarse.array[:] = super().__call__(self._coarse.array_r, transposed)
        self._top.prolongator.mult(self._coarse, self._fine)
        return np.asarray(self._fine.array_r * self._fine_free)
