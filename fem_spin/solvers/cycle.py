"""One multigrid cycle on a scalar matrix."""

from collections.abc import Collection

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import constrain
from fem_spin.discrete.settings import Options
from fem_spin.parallel import Array
from fem_spin.solvers.levels import Levels, coarsened, levels_of, take_levels


class Cycle:
    """It reads PETSc's options under `prefix`, of which the user has set those in `chosen`."""

    def __init__(self, prefix: str, chosen: Collection[str] = ()) -> None:
        self._prefix, self._chosen = prefix, chosen
        self._pc: PETSc.PC | None = None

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
        if self._pc is None or options:
            for key, value in (options or {}).items():
                if self._prefix + key not in self._chosen:
                    PETSc.Options(self._prefix)[key] = value
            self._matrix = matrix
            self._pc = PETSc.PC().create(matrix.comm)
            shares = levels and not any(key.startswith(self._prefix) for key in self._chosen)
            self._pc.setOptionsPrefix(self._prefix + ("shared_" if shares else ""))
            self._levels = levels if levels and shares else []
            take_levels(self._pc, self._levels, matrix)
            self._pc.setOperators(matrix)
            self._pc.setFromOptions()
            self._x, self._b = matrix.createVecs()
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
            take_levels(self._pc, self._levels, self._matrix)
        self._pc.setUp()

    @property
    def prolongator(self) -> PETSc.Mat | None:
        """From the second level to the first, if the cycle has levels."""
        assert self._pc is not None
        return next(reversed(levels_of(self._pc)), None)

    def __call__(self, load: Array, transposed: bool = False) -> Array:
        assert self._pc is not None
        np.multiply(load, self._free, out=self._b.array)
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        return np.asarray(self._x.array_r * self._free)


class CoarseCycle(Cycle):
    """A cycle from the second level down, on the aggregates of an `other`.

    It leaves the first level to a smoother outside, and so takes a third of the time to set up
    and a sixth to apply. Where the other has no levels, it is a whole cycle.
    """

    def __init__(self, prefix: str, chosen: Collection[str], other: Cycle) -> None:
        super().__init__(prefix, chosen)
        self._other = other
        self._up: PETSc.Mat | None = None

    def update(
        self,
        matrix: PETSc.Mat,
        fixed: Array,
        options: Options | None = None,
        levels: Levels | None = None,
    ) -> None:
        """Call it after the other's `update`."""
        if (up := self._other.prolongator) != self._up:
            self._up, self._pc = up, None
        if self._up:
            constrain(matrix, fixed)
            self._fine_free, (self._coarse, self._fine) = ~fixed, self._up.createVecs()
            fine, matrix = matrix, coarsened(matrix, self._up)
            fine.destroy()
            fixed = np.zeros(self._coarse.local_size, dtype=bool)
        super().update(matrix, fixed, options, None if self._up else levels)

    def __call__(self, load: Array, transposed: bool = False) -> Array:
        if not self._up:
            return super().__call__(load, transposed)
        np.multiply(load, self._fine_free, out=self._fine.array)
        self._up.multTranspose(self._fine, self._coarse)
        self._coarse.array[:] = super().__call__(self._coarse.array_r, transposed)
        self._up.mult(self._coarse, self._fine)
        return np.asarray(self._fine.array_r * self._fine_free)
