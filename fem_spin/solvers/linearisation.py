"""The equations to first order about one state: J and M, with solves by J and by Jᵀ."""

from collections.abc import Callable

import numpy as np

from fem_spin.discrete.fields import Fields, State
from fem_spin.discrete.problem import Problem
from fem_spin.errors import ConvergenceError
from fem_spin.parallel import Array, total
from fem_spin.solvers.border import Border
from fem_spin.solvers.choice import factorises, turn_to_lu
from fem_spin.solvers.linear import LinearSolver
from fem_spin.solvers.scaling import Scaling
from fem_spin.solvers.voltages import Elimination, UnknownVoltages

# A conductance is a small difference of large terms, so its solves need this tolerance.
_ELIMINATION = 1e-8


class Linearisation:
    """J = ∂R/∂u + shift · M, for the unknowns that the problem does not prescribe.

    In a steady state with traps, each one's level follows its own equation in `discrete/wells.py`.
    It is a value. The matrix is shared with all others on the mesh, and is assembled anew whenever
    another has used it in between. Every method is collective.
    """

    def __init__(self, problem: Problem, scaling: Scaling) -> None:
        self.problem, self.scaling, self.solver = problem, scaling, LinearSolver.of(problem)

    @classmethod
    def at(cls, problem: Problem, state: State, shift: float = 0.0) -> "Linearisation":
        """About this very state."""
        return cls(problem, Scaling(problem, state, shift))

    def assemble(self) -> None:
        """Put the scaled J into the solver's matrix."""
        self.solver.hold(self.problem, self.scaling)

    def scaled(self, residual: Fields) -> Array:
        """A residual as the right-hand side of the scaled system."""
        return np.asarray(
            self.scaling.rows * self.problem.layout.pack(residual)[: len(self.scaling.rows)]
        )

    def _solve(self, load: Array, tolerance: float, transposed: bool) -> Array:
        if factorises(self.problem) and not self.solver.direct:
            return Linearisation(self.problem, self.scaling)._solve(load, tolerance, transposed)
        self.assemble()
        ksp, (x, b) = self.solver.ksp, self.solver.matrix.createVecs()
        b.array[:], kept = load, ksp.rtol
        ksp.rtol = tolerance
        with self.solver.blaming_options():
            (ksp.solveTranspose if transposed else ksp.solve)(b, x)
        ksp.rtol = kept
        self.solver.side_steps += 0 if factorises(self.problem) else ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            self.solver.reset()
            if turn_to_lu(self.problem):
                return self._solve(load, tolerance, transposed)
            raise ConvergenceError(
                'a linearised solve failed. Try linear = "direct" under [solver]'
            )
        return np.array(x.array_r)

    def _border(self, tolerance: float) -> Border | None:
        self.assemble()
        if self.solver.border:
            self.solver.border.prepare(lambda load: self._solve(load, tolerance, False))
        return self.solver.border

    def _fields(self, load: Array, tolerance: float) -> Array:
        """The solution of the scaled system, with all voltages held."""
        solution = self._solve(load, tolerance, False)
        if border := self._border(tolerance):
            solution = border.completed(solution, total(self.problem.comm, border.sums @ load))
        return solution

    def voltages(self, tolerance: float) -> tuple[UnknownVoltages, Elimination] | None:
        """The equations of the unknown voltages, and what eliminates them."""
        self.assemble()
        if not (unknown := self.solver.voltages):
            return None
        elimination = unknown.eliminate(lambda load: self._fields(load, tolerance))
        if tolerance <= _ELIMINATION and not factorises(self.problem):
            self.solver.lender = self.scaling.point(), elimination
        return unknown, elimination

    def borrows(self) -> Elimination | None:
        """The elimination of an earlier Jacobian, if that is near enough to serve Newton's step.

        A new one takes several times the Krylov steps of the step itself, for each voltage.
        """
        if not self.solver.lender or not self.solver.voltages or self.solver.voltages.elimination:
            return None
        earlier, elimination = self.solver.lender
        return elimination if earlier.conducts_like(self.scaling) else None

    def _change(
        self,
        solution: Array,
        targets: Callable[[UnknownVoltages], Array],
        equations: tuple[UnknownVoltages, Elimination] | None,
    ) -> Fields:
        """The change of the state, from the scaled solution with all voltages held."""
        voltages, moved = np.zeros_like(self.scaling.state.voltages), 0.0
        if equations:
            unknown, by = equations
            solution, voltages[unknown.contacts] = unknown.completed(by, solution, targets(unknown))
            moved = voltages[unknown.contacts] @ unknown.moves
        return self.problem.layout.unpack(self.scaling.columns * solution + moved, voltages)

    def solve(self, load: Fields, tolerance: float = 1e-10) -> Fields:
        """The change δ with J δ = load. It is zero where the state is prescribed."""
        scaled = self.scaled(load)
        solution = self._fields(scaled, tolerance)
        return self._change(
            solution,
            lambda unknown: unknown.targets(scaled, load.voltages),
            self.voltages(tolerance),
        )

    def newton_step(self, solution: Array, residual: Fields) -> Fields:
        """The update, from the solution of the scaled system for minus the `residual`."""
        if border := self._border(1e-9):
            solution = border.completed(solution, border.defects)
        unknown, borrowed = self.solver.voltages, self.borrows()
        equations = (unknown, borrowed) if unknown and borrowed else self.voltages(_ELIMINATION)
        return self._change(solution, lambda each: each.defects(residual.voltages), equations)

    def update(self, residual: Fields, tolerance: float = 1e-10) -> Fields:
        """Newton's update for this residual. Unlike `solve`, it also corrects the traps' levels."""
        return self.newton_step(self._solve(-self.scaled(residual), tolerance, False), residual)

    def solve_transposed(self, gradient: Fields, tolerance: float = 1e-10) -> Fields:
        """The weights z with Jᵀ z = gradient, so that z·load = gradient·solve(load)."""
        layout, scaling, comm = self.problem.layout, self.scaling, self.problem.comm
        packed, weights = layout.pack(gradient)[: layout.size], np.zeros_like(gradient.voltages)
        load, summed = scaling.columns * packed, 0.0
        if equations := self.voltages(tolerance):
            unknown, elimination = equations
            direct = gradient.voltages[unknown.contacts] + total(comm, unknown.moves @ packed)
            shares = unknown.multipliers(elimination, load, direct)
            weights[unknown.contacts], summed = shares @ unknown.mixing, shares @ unknown.sums
            load = load - shares @ unknown.rows
        if border := self._border(tolerance):
            shares = border.multipliers(load)
            solution = self._solve(load - shares @ border.rows, tolerance, True)
            solution += shares @ border.sums
        else:
            solution = self._solve(load, tolerance, True)
        return layout.unpack(scaling.rows * (solution + summed), weights)

    def mass(self, change: Fields) -> Fields:
        """M δ."""
        return self.problem.mass(change)
