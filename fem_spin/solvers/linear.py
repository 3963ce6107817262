"""The matrix of the scaled Jacobian and the KSP that solves it, around the user's own options."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.fields import Step
from fem_spin.discrete.pattern import Pattern
from fem_spin.discrete.problem import Problem
from fem_spin.errors import InputError
from fem_spin.memory import out_of_memory, return_freed_memory
from fem_spin.solvers import preconditioner, presets
from fem_spin.solvers.border import Border, across_rim, add_leaks
from fem_spin.solvers.choice import factorises
from fem_spin.solvers.options import publish
from fem_spin.solvers.scaling import Scaling
from fem_spin.solvers.voltages import Elimination, UnknownVoltages

# These work on PETSc's blocked format. Any other choice gets a scalar matrix.
_BLOCKED = {"lu", "ilu", "bjacobi", "asm", "jacobi", "pbjacobi", "none", "python"}
# On more nodes, the results would raise the peak of memory if the solve's were not given back.
_RETURNING_NODES = 50_000
# SNES reads these, but Newton stops by the rule in `stopping.py`.
_IGNORED = (
    "snes_rtol",
    "snes_atol",
    "snes_stol",
    "snes_divergence_tolerance",
    "snes_convergence_test",
)


def _options(problem: Problem, overrides: dict[str, Any]) -> dict[str, Any]:
    """All options of the SNES and its KSP: ours, overridden key by key."""
    krylov = presets.KRYLOV | preconditioner.options(problem) | {"pc_type": "python"}
    krylov |= presets.prefixed("fallback_", presets.FALLBACK)
    if problem.nodes.index_map.size_global > presets.LEAN_NODES and "ksp_type" not in overrides:
        krylov |= presets.LEAN_KRYLOV
    krylov |= presets.BEFORE_LU if problem.discretisation.lu_stands_by else {}
    options = (
        presets.NEWTON
        | (presets.direct(problem.nodes) if factorises(problem) else krylov)
        | overrides
    )
    factoriser = options.get("pc_factor_mat_solver_type", "petsc")
    blocked = options["pc_type"] in _BLOCKED and factoriser in ("petsc", "mumps")
    return {"mat_type": "baij" if blocked and not problem.layout.mixed else "aij"} | options


def _scale(problem: Problem, scaling: Scaling, matrix: PETSc.Mat) -> None:
    """Scale the Jacobian, and put δ = 0 for each prescribed unknown into a row that is not solved.

    At a screened node that is Poisson's row. The column of n0 stays, as the charge row's pivot.
    """
    at, owned, (right, left) = problem.layout.at, problem.nodes.owned, matrix.createVecs()
    screened, columns = problem.fixed.screened[:owned], scaling.columns.copy()
    columns[at.n0] += screened * scaling.density[:owned]
    left.array[:], right.array[:] = scaling.rows, columns
    matrix.diagonalScale(left, right)
    indices = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
    unsolved = indices[columns == 0]
    for rows, places in ((unsolved, unsolved), (indices[at.V][screened], indices[at.n0][screened])):
        if len(rows):
            matrix.setValuesRCV(rows, places, np.ones(rows.shape), PETSc.InsertMode.ADD)
    matrix.assemble()


def _blank(problem: Problem, kind: str) -> PETSc.Mat:
    """A matrix for the Jacobian, in any of PETSc's formats."""
    layout = problem.layout
    if layout.mixed:
        matrix = Pattern(layout.space).blank()
    else:
        matrix = problem.equations.laplacian.pattern.blank(layout.width)
    if matrix.getType() not in (kind, f"seq{kind}", f"mpi{kind}"):
        maps, matrix = matrix.getLGMap(), matrix.convert(kind, PETSc.Mat())
        matrix.setLGMap(*maps)
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    return matrix


class LinearSolver:
    """Has room for one Jacobian. `scaling` says which one it holds. Collective."""

    def __init__(self, problem: Problem) -> None:
        self.overrides, self.direct = problem.solver.overrides(), factorises(problem)
        options = _options(problem, self.overrides)
        self.prefix = publish(self, options)
        self.scaling: Scaling | None = None
        self.voltages: UnknownVoltages | None = None
        self.border: Border | None = None
        self.lender: tuple[Scaling, Elimination] | None = None  # see `Linearisation.borrows`
        self.side_steps = 0  # the Krylov steps of all solves but SNES's own
        self._two_stage, self.on_fallback = None, False
        self._large = problem.nodes.index_map.size_global > _RETURNING_NODES
        with self.blaming_options():
            self.matrix = _blank(problem, options["mat_type"])
            self.ksp = self._create(self.prefix)
        self.is_ours = options["pc_type"] == "python" and "pc_python_type" not in self.overrides
        self.has_fallback = (
            self.is_ours
            and not problem.discretisation.lu_stands_by
            and problem.nodes.index_map.size_global <= presets.FALLBACK_NODES
            and not any(key.startswith("ksp_") for key in self.overrides)
        )
        if self.is_ours:
            self._two_stage = preconditioner.TwoStage(problem, self.matrix, self.prefix)
            # Were PETSc to own it, its own PETSc objects would be dropped too late to be freed.
            own = weakref.proxy(self._two_stage)
            hooks = SimpleNamespace(
                apply=lambda _, load, result: own.apply(load, result, False),
                applyTranspose=lambda _, load, result: own.apply(load, result, True),
            )
            self.ksp.pc.setPythonContext(hooks)

    def _create(self, prefix: str) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self.matrix)
        ksp.setFromOptions()
        return ksp

    @classmethod
    def of(cls, problem: Problem) -> "LinearSolver":
        """The one that all problems with these equations share."""
        sources = problem.equations, factorises(problem)
        return problem.cache.get("linear solver", sources, lambda: cls(problem))

    def hold(self, problem: Problem, scaling: Scaling) -> None:
        """Assemble the Jacobian at that point, unless it is there already."""
        if scaling is not self.scaling:
            self.scaling, matrix = None, self.matrix
            stages = None if self.on_fallback else self._two_stage
            wanted = stages.blocks_wanted(problem, scaling) if stages else 0
            blocks = problem.at(scaling.state, Step(shift=scaling.shift)).fill(matrix, wanted)
            # These two take the cells' terms alone, before the barriers' add their rounding.
            self.border = Border(problem, scaling, matrix) if scaling.traps else None
            rims = {
                k: across_rim(problem, matrix, scaling.state, e.inside)
                for k, e in scaling.enclosures.items()
            }
            for forms in problem.circuit.barriers.values():
                forms.jacobian.add_to(matrix)
            if problem.surface and scaling.shift:
                problem.surface.add_jacobian(matrix, problem.layout, scaling.shift)
            if problem.junctions:
                problem.junctions.add_jacobian(matrix, problem.layout, scaling.state)
            driven = not problem.fixed.voltages.all()
            self.voltages = UnknownVoltages(problem, scaling, matrix, rims) if driven else None
            _scale(problem, scaling, matrix)
            if scaling.traps:
                add_leaks(problem, scaling, matrix)
            if stages:
                stages.update(problem, scaling, blocks)
            self.scaling = scaling

    def reset(self) -> None:
        """Free the Krylov vectors or the factors. Our own preconditioner keeps its set-up."""
        if self.ksp.getConvergedReason() < 0 and out_of_memory(self.ksp):
            raise MemoryError
        self.ksp.reset()
        self.ksp.setOperators(self.matrix)
        if self._large:
            return_freed_memory()

    @contextmanager
    def falling_back(self) -> Iterator[None]:
        """For a while, let `ksp` be the slower and safer one of `presets.FALLBACK`."""
        usual, self.ksp, self.on_fallback = self.ksp, self._create(f"{self.prefix}fallback_"), True
        try:
            yield
        finally:
            self.ksp.reset()
            # The usual preconditioner has not followed the matrix meanwhile.
            self.ksp, self.on_fallback, self.scaling = usual, False, None

    @contextmanager
    def blaming_options(self) -> Iterator[None]:
        """Report a PETSc error as bad input, if the user gave options."""
        try:
            yield
        except (PETSc.Error, RuntimeError) as error:
            if isinstance(error.__cause__, KeyboardInterrupt | InputError):
                raise error.__cause__ from None
            if out_of_memory(error):
                raise MemoryError from error
            if not self.overrides or not (isinstance(error, PETSc.Error) or "PETSc" in str(error)):
                raise
            detail = [
                line.split("] ", 1)[-1] for line in str(error).splitlines() if "() at " not in line
            ]
            raise InputError(
                "solver.petsc",
                f"PETSc refused the options {', '.join(self.overrides)} "
                f"({' '.join(detail[1:] or detail)[:200]}). Correct or remove them",
            ) from None

    def option_warnings(self) -> list[str]:
        """A sentence for each kind of option from the user that had no effect."""
        if not self.overrides:
            return []
        database = PETSc.Options()
        named = {key: f"{self.prefix}{key}" for key in self.overrides if key != "mat_type"}
        # Asking whether an option is there would itself mark it as used.
        present = database.getAll()
        kinds = {
            "PETSc did not use the options {}. Check their spelling.": [
                key for key, name in named.items() if name in present and not database.used(name)
            ],
            "The options {} have no effect: Newton stops by the size of its updates.": [
                key for key in named if key in _IGNORED
            ],
        }
        return [text.format(", ".join(keys)) for text, keys in kinds.items() if keys]
