"""One multigrid cycle on a scalar matrix."""

from collections.abc import Collection

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import constrain
from fem_spin.discrete.settings import Options
from fem_spin.parallel import Array
from fem_spin.solvers.levels import Levels, levels_of, take_levels


class Cycle:
    """It reads PETSc's options under `prefix`, of which the user has set those in `chosen`.

    On levels that it shares, it starts from the second, and leaves the first to a smoother outside.
    That takes a small part of the time and the memory, for hardly more Krylov steps.
    """

    def __init__(self, prefix: str, chosen: Collection[str] = ()) -> None:
        self._prefix, self._chosen = prefix, chosen
        self._pc, self._matrix = PETSc.PC(), PETSc.Mat()
        self.levels: Levels = []
        self._shares = False

    def update(
        self,
        matrix: PETSc.Mat,
        fixed: Array,
        options: Options | None = None,
        levels: Levels | None = None,
    ) -> None:
        """Take over `matrix`. The aggregates are kept, unless `options` for new ones are given.

        Two or more `levels` take the place of new ones, unless the user has set an option.
        """
        constrain(matrix, fixed)
        self._free = ~fixed
        if anew := not self._pc or bool(options):
            ours = not any(key.startswith(self._prefix) for key in self._chosen)
            self.levels = levels if ours and levels and len(levels) > 1 else []
            self._shares = bool(self.levels)
        if self._shares:
            fine, matrix = matrix, self.levels[-1].coarsened(matrix)
            fine.destroy()
        if anew:
            self._create(matrix, options or {})
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        take_levels(self._pc, self.levels[:-1] if self._shares else [], self._matrix)
        if anew:
            self._pc.setFromOptions()
        self._pc.setUp()
        self.levels = self.levels or levels_of(self._pc)

    def _create(self, matrix: PETSc.Mat, options: Options) -> None:
        prefix = self._prefix + ("shared_" if self._shares else "")
        for key, value in options.items():
            if prefix + key not in self._chosen:
                PETSc.Options(prefix)[key] = value
        self._matrix, self._pc = matrix, PETSc.PC().create(matrix.comm)
        self._pc.setOptionsPrefix(prefix)
        self._pc.setOperators(matrix)
        self._x, self._b = matrix.createVecs()

    def __call__(self, load: Array, transposed: bool = False) -> Array:
        load = load * self._free
        self._b.array[:] = self.levels[-1].restricted(load) if self._shares else load
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        found = self._x.array_r
        return np.asarray(
            (self.levels[-1].prolonged(found) if self._shares else found) * self._free
        )
