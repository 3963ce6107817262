"""Newton's method on the coupled system, by PETSc SNES."""

import logging
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.discrete.operators import Operators
from fem_spin.errors import InputError
from fem_spin.parallel import Array, anywhere, largest, log, smallest
from fem_spin.solvers import update
from fem_spin.solvers.convergence import Judge, Verdict
from fem_spin.solvers.linear import newton_options
from fem_spin.solvers.options import publish
from fem_spin.solvers.preconditioner import TwoStage

_REASON = PETSc.SNES.ConvergedReason
_REASON_NAMES = {value: name for name, value in vars(_REASON).items() if name.isupper()}
# The Jacobian is kept until the state has moved this far, relative to n0 and to V_th.
_JACOBIAN_REACH = 0.05
# The parts of the preconditioner need not be as exact.
_SMOOTHER_REACH = 0.5
_MULTIGRID_REACH = 10.0


@dataclass
class Effort:
    """The work of all attempts so far."""

    nonlinear: int = 0
    linear: int = 0
    contraction: float | None = None  # the fixed-point map's largest rate
    updates: list[float] = field(default_factory=list)  # their sizes, in the last attempt


def _weakly(method: Callable[..., Any]) -> Callable[..., Any]:
    """A cycle through PETSc's callbacks would never be collected."""
    reference = weakref.WeakMethod(method)
    return lambda *args: reference()(*args)  # type: ignore[misc]


class Newton:
    """Solves the system from the state that it is in, and leaves the last iterate there.

    Columns are scaled by the local density and rows by the diagonal, so the linear solver sees
    relative changes, whatever the dopings are.
    """

    def __init__(
        self, operators: Operators, effort: Effort, *, direct: bool, overrides: dict[str, Any]
    ) -> None:
        self.operators, self.system, self.nodes = operators, operators.system, operators.nodes
        self.comm, self.direct, self._overrides = self.nodes.comm, direct, overrides
        self.effort, self.failure = effort, ""
        self._shift = 0.0
        self._drift = self._smoother_drift = self._multigrid_drift = np.inf
        self._two_stage: TwoStage | None = None

        options = newton_options(self.nodes, direct, overrides)
        form = self.system.jacobian
        self._prefix = publish(self, options)
        with self._blaming_options():
            self._matrix = form.create_matrix(options["mat_type"])
            self._x, self._f = self._matrix.createVecs()
            self.snes = PETSc.SNES().create(self.comm)
            self.snes.setOptionsPrefix(self._prefix)
            self.snes.setFunction(_weakly(self._residual), self._f)
            self.snes.setJacobian(_weakly(self._jacobian), self._matrix)
            self.snes.setConvergenceTest(_weakly(self._test))
            self.snes.setFromOptions()
            self.snes.setLineSearchPreCheck(_weakly(self._limit))
        if options["pc_type"] == "python" and "pc_python_type" not in overrides:
            self._two_stage = TwoStage(operators, self._prefix)
            # Were PETSc to own it, its own PETSc objects would be dropped too late to be freed.
            hooks = {name: _weakly(getattr(self._two_stage, name)) for name in ("setUp", "apply")}
            self.snes.ksp.pc.setPythonContext(SimpleNamespace(**hooks))

    @contextmanager
    def _blaming_options(self) -> Iterator[None]:
        try:
            yield
        except (PETSc.Error, RuntimeError) as error:
            if not self._overrides or not (isinstance(error, PETSc.Error) or "PETSc" in str(error)):
                raise
            detail = [
                line.split("] ", 1)[-1] for line in str(error).splitlines() if "() at " not in line
            ]
            raise InputError(
                "solver.petsc",
                f"PETSc refused the options {', '.join(self._overrides)} "
                f"({' '.join(detail[1:] or detail)[:200]}). Mend or remove them",
            ) from None

    def unused_options(self) -> list[str]:
        """The user's options that PETSc never read."""
        database = PETSc.Options()
        keys = [key for key in self._overrides if key != "mat_type"]
        named = {key: f"{self._prefix}{key}" for key in keys}
        # Asking whether an option is there would itself mark it as used.
        present = database.getAll()
        return [key for key, name in named.items() if name in present and not database.used(name)]

    def forget(self, moved: float = np.inf) -> None:
        """Call when the coefficients or the state have jumped, by `moved` if that is known."""
        self._drift = np.inf
        self._multigrid_drift += moved
        self._smoother_drift += moved

    def solve(self, settled: Callable[[Array], bool] | None = None) -> bool:
        """Whether it converged. `settled` may ask for more iterations, given the residual."""
        PETSc.garbage_cleanup(self.comm)  # or the scalar matrices of earlier steps pile up
        shift = float(self.system.shift.value)
        if shift != self._shift:
            change = abs(np.log(shift or 1e-300) - np.log(self._shift or 1e-300))
            self._multigrid_drift += 5 * change
            self._smoother_drift += change
            self._drift, self._shift = self._drift + 10 * change, shift
        values = self.system.values[: self.nodes.owned]
        self._x.array[:] = values.ravel()
        self._judge = Judge(largest(self.comm, np.abs(values[:, -1]), 0), steady=shift == 0)
        self._settled, self._held, self._free = settled, 0, False
        self.effort.updates = self._judge.sizes
        with self._blaming_options(), np.errstate(over="ignore", invalid="ignore"):
            self.snes.solve(None, self._x)
        self._load(self._x)
        self.effort.nonlinear += self.snes.getIterationNumber()
        self.effort.linear += self.snes.getLinearSolveIterations()
        reason = self.snes.getConvergedReason()
        # SNES can call itself converged for reasons of its own, which we do not accept.
        converged = reason > 0 and self._judge.accurate
        if not converged:
            self.failure = f"SNES stopped with {_REASON_NAMES.get(reason, reason)}"
            self.forget()
        if reason == _REASON.DIVERGED_LINEAR_SOLVE and self.direct:
            self.snes.ksp.reset()  # A factorisation that failed would fail on every later matrix.
        if self._two_stage and not shift:
            # The Krylov vectors make room for the results. The preconditioner keeps its set-up.
            self.snes.ksp.reset()
        return bool(converged)

    def _load(self, x: PETSc.Vec) -> None:
        self.system.values[: self.nodes.owned] = x.array_r.reshape(-1, self.system.width)
        self.system.state.x.scatter_forward()

    def _density_scale(self) -> Array:
        """|n0|, or more where it is lost in the rounding of a far larger neighbour."""
        density = np.maximum(np.abs(self.system.values[:, 0]), 1e10 * LEAST_DENSITY)
        present = density[self.operators.volume > 0]
        if largest(self.comm, present) > 1e8 * smallest(self.comm, present):
            density = np.maximum(density, 1e-8 * self.nodes.nearby_maximum(density))
        return density[: self.nodes.owned]

    def _rescale(self) -> None:
        operators, owned = self.operators, self.nodes.owned
        free = ~self.system.fixed[:owned]
        self._density = self._density_scale()
        # Rounding beside a dense node is a current, which drifts on through a depleted region.
        highest = largest(self.comm, self._density)
        self._density_floor = max(1e-8 * highest, 1e-12 * operators.least_doping)
        volume = operators.volume[:owned]
        diagonal = np.empty(free.shape)
        diagonal[:, :-1] = (operators.diffusion_diagonal + self._shift * volume)[:, None]
        diagonal[:, 0] /= 4
        diagonal[:, 1:-1] += operators.relaxation[:owned, None]
        diagonal[:, :-1] *= self._density[:, None]
        diagonal[:, -1] = operators.poisson.getDiagonal().array + volume * self._density
        self._rows = np.divide(1, diagonal, out=np.zeros(free.shape), where=free)
        self._columns = free.astype(float)
        self._columns[:, :-1] *= self._density[:, None]

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self._load(x)
        if self._drift > _JACOBIAN_REACH:
            self._rescale()
        self._raw = self.system.residual()
        f.array[:] = (self._raw * self._rows).ravel()

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, _: PETSc.Mat) -> None:
        if "ksp_rtol" not in self._overrides and snes.ksp.getType() != "preonly":
            snes.ksp.setTolerances(rtol=self._judge.linear_tolerance(self._f.norm()))
        self._fresh = self._drift > _JACOBIAN_REACH
        if not self._fresh:
            return
        self.system.jacobian.matrix(matrix)
        left, right = matrix.createVecs()
        left.array[:], right.array[:] = self._rows.ravel(), self._columns.ravel()
        matrix.diagonalScale(left, right)
        left.array[:] = self.system.fixed[: self.nodes.owned].ravel()
        matrix.setDiagonal(left, PETSc.InsertMode.ADD)
        self._drift = 0.0
        if self._two_stage:
            cycles = self._multigrid_drift > _MULTIGRID_REACH
            smoother = self._smoother_drift > _SMOOTHER_REACH
            self._two_stage.rescale(self._rows, self._density, cycles=cycles, smoother=smoother)
            self._smoother_drift = 0.0 if smoother else self._smoother_drift
            self._multigrid_drift = 0.0 if cycles else self._multigrid_drift

    def _limit(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Unscale the update, measure it, and keep it within bounds. SNES subtracts y."""
        values = x.array_r.reshape(self._columns.shape)
        step = -y.array_r.reshape(values.shape) * self._columns
        change = np.abs(step[:, :-1]).max(axis=1)
        potential = largest(self.comm, np.abs(step[:, -1]), 0)
        significant = self._density + self._density_floor
        size = max(potential, largest(self.comm, change / self._density, 0))
        self._judge.record(
            size, max(potential, largest(self.comm, change / significant, 0)), self._fresh
        )
        self._drift += size if self._fresh or self._judge.contracts else np.inf
        self._multigrid_drift += size
        self._smoother_drift += size

        if self._free:
            step[:, :-1] = update.free_update(values, step, 1e-7 * significant)
        else:
            step[:, :-1], held = update.positive_update(values, step)
            # A discrete solution need not be positive. If Newton keeps pressing against the
            # bounds once the potential has settled, let it through; the checks will report it.
            self._held = self._held + 1 if anywhere(self.comm, held) and potential < 1 else 0
            self._free = self._held >= 4
        y.array[:] = -(step * (self._columns > 0)).ravel()
        level = logging.INFO if self.nodes.index_map.size_global > 10_000 else logging.DEBUG
        log.log(
            logging.DEBUG if self._shift else level,
            "    Newton %2d: relative update %.1e, %d linear steps",
            *(len(self._judge.sizes), size, self.snes.ksp.getIterationNumber()),
        )
        return True

    def _test(self, snes: PETSc.SNES, iteration: int, _: tuple[float, float, float]) -> int:
        settled = self._settled
        verdict = self._judge.verdict(lambda: settled is None or settled(self._raw))
        last = iteration >= snes.max_it
        if verdict is Verdict.CONVERGED or (last and self._judge.accurate):
            return int(_REASON.CONVERGED_SNORM_RELATIVE)
        if verdict is Verdict.DIVERGED:
            return int(_REASON.DIVERGED_DTOL)
        return int(_REASON.DIVERGED_MAX_IT if last else _REASON.ITERATING)
