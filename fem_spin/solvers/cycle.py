"""One multigrid cycle on a scalar matrix."""

from collections.abc import Collection

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import constrain
from fem_spin.discrete.settings import Options
from fem_spin.parallel import Array


class Cycle:
    """It reads PETSc's options under `prefix`, of which the user has set those in `chosen`."""

    def __init__(self, prefix: str, chosen: Collection[str] = ()) -> None:
        self._prefix, self._chosen = prefix, chosen
        self._pc: PETSc.PC | None = None

    def update(self, matrix: PETSc.Mat, fixed: Array, options: Options | None = None) -> None:
        """Take over `matrix`. The aggregates are kept, unless `options` for new ones are given."""
        constrain(matrix, fixed)
        self._free = ~fixed
        if self._pc is None or options:
            for key, value in (options or {}).items():
                if self._prefix + key not in self._chosen:
                    PETSc.Options(self._prefix)[key] = value
            self._matrix = matrix
            self._pc = PETSc.PC().create(matrix.comm)
            self._pc.setOptionsPrefix(self._prefix)
            self._pc.setOperators(matrix)
            self._pc.setFromOptions()
            self._x, self._b = matrix.createVecs()
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        self._pc.setUp()

    def __call__(self, load: Array, transposed: bool = False) -> Array:
        assert self._pc is not None
        np.multiply(load, self._free, out=self._b.array)
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        return np.asarray(self._x.array_r * self._free)
