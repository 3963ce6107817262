"""Newton's method on the coupled system, by PETSc SNES."""

import logging
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.balance import balance
from fem_spin.discrete.fields import Fields, State, Step
from fem_spin.discrete.problem import Problem
from fem_spin.errors import ConvergenceError
from fem_spin.parallel import anywhere, largest, largest_each, log
from fem_spin.solvers import update
from fem_spin.solvers.choice import factorises, turn_to_lu
from fem_spin.solvers.linear import LinearSolver
from fem_spin.solvers.linearisation import Linearisation
from fem_spin.solvers.outcome import Effort, Outcome
from fem_spin.solvers.scaling import Scaling
from fem_spin.solvers.stopping import TOLERANCE, StoppingRule, Update

_REASON = PETSc.SNES.ConvergedReason
_REASON_NAMES = {value: name for name, value in vars(_REASON).items() if name.isupper()}
# The Jacobian is kept until the state has moved this far, relative to n0 and to V_th.
_JACOBIAN_REACH = 0.05
# After the stopping rule is met, so many more iterations may go into balancing the currents.
_MOST_EXTRA_ITERATIONS = 8
# After so many updates that press against the bounds, they are lifted.
_MOST_PRESSING = 4
# Under this share of the largest V, a spin is too near its rounding to be followed. A step in time
# cannot spare the iterations that it takes to find that out.
_FAINTEST, _FAINTEST_IN_TIME = 1e-14, 1e-10


def _tolerance(problem: Problem, start: State, step: Step) -> float:
    """The largest change that may remain. A steady state needs less where the signal is small."""
    if step.shift:
        return TOLERANCE
    if problem.circuit.has_equations:  # A probe's signal is a small difference of voltages.
        return 1e-3 * TOLERANCE
    driving = start.voltages[~problem.boundary.gates] / problem.scales.voltage
    bias = driving.max() - driving.min() if len(driving) else 0.0
    # At a higher degree the mesh's own error can be under the usual tolerance.
    return TOLERANCE * float(
        np.clip(bias / 4 or 1.0, 1e-3, 0.1 ** min(problem.solver.degree - 1, 3))
    )


class _Iteration:
    """The callbacks of one solve. SNES's vector is the proof's (w0, w, V), without n_D.

    The unknown voltages are kept beside it, and move in the same update.
    """

    def __init__(
        self, problem: Problem, start: State, step: Step, predicted: float, x: PETSc.Vec
    ) -> None:
        """It puts the `start` into SNES's vector `x`."""
        self.problem, self.state, self.step = problem, start, step
        self.rule = StoppingRule(
            largest(problem.comm, problem.potential_size(start), 0),
            _tolerance(problem, start, step),
            steady=not step.shift,
            predicted=predicted,
        )
        self._solver, size = LinearSolver.of(problem), problem.layout.size
        values, data = problem.layout.pack(start)[:size], problem.boundary_data()[:size]
        x.array[:], self._data = np.where(data, 0, values), np.where(data, values, 0)
        held = not predicted and self._solver.scaling  # With a new Jacobian one update can do.
        self._linear = Linearisation(problem, held) if held else None
        self._voltages, self._pressed, self._extra = start.voltages, 0, 0
        self._negligible, self._linear_failure = 0.0, False

    def residual(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        problem, shift = self.problem, self.step.shift
        self._stored = problem.layout.unpack(x.array_r + self._data, self._voltages)
        self.state = state = update.without_underflow(self._stored, ~problem.fixed.n0)
        if (
            not self._linear
            or self._linear.scaling.traps  # Their equations come with the Jacobian.
            or self._linear.scaling.enclosures
            or self._linear.scaling.distance(problem, state, shift, 10) > _JACOBIAN_REACH
        ):
            self._linear = Linearisation.at(problem, state, shift)
        self._residual = problem.residual(state, self.step)
        f.array[:] = self._scaled = self._linear.scaled(self._residual)
        if self.rule.met and not factorises(problem) and self._extra % 2 == 0:
            # What is left to balance is at the dense nodes, and the others' rounding would hide it.
            # They get every second turn, in case some of it is theirs.
            f.array[:] *= self._linear.scaling.significance > 0.5

    def jacobian(self, snes: PETSc.SNES) -> None:
        assert self._linear
        chosen = "ksp_rtol" in self._solver.overrides or self._solver.on_fallback
        if not chosen and snes.ksp.getType() != "preonly":
            snes.ksp.rtol = self.rule.linear_tolerance(snes.getFunctionNorm())
        self._fresh = self._linear.scaling is not self._solver.scaling
        self._linear.assemble()
        self._fresh &= not self._linear.borrows()

    def _limited(self, change: Fields) -> Fields:
        """A discrete solution need not be positive. If Newton keeps pressing against the bounds
        once the potential has settled, it is let through, and the checks will report it."""
        if self._pressed >= _MOST_PRESSING:
            return update.free_update(self.state, change)
        limited, held = update.positive_update(
            self.state,
            change,
            ~self.problem.fixed.screened & ~self.problem.metal,
            self.problem.occupation,
        )
        settled = largest(self.problem.comm, np.abs(change.V), 0) < 1
        self._pressed = self._pressed + 1 if anywhere(self.problem.comm, held) and settled else 0
        return limited

    def _of_spin(self, change: Fields, scaling: Scaling) -> float:
        """The size of the update of the spin against the spin itself: in all, and in each metal.

        A faint spin can be far under the tolerance, where a Krylov solve neglects it.
        """
        problem, sizes = self.problem, []
        if factorises(problem) or not problem.layout.spins:
            return 0.0
        faintest = _FAINTEST_IN_TIME if self.step.shift else _FAINTEST
        rounding = faintest * (1e-3 + largest(problem.comm, np.abs(self.state.V)))
        moved, spin = (
            np.maximum.reduce(list(np.abs(n).T)) / (scaling.density + scaling.floor)
            for n in (change.n, self.state.n + change.n)
        )
        metals = zip(problem.domain.regions, problem.materials, strict=True)
        parts = [problem.nodes.cells[problem.domain.cells_of(r)] for r, m in metals if m.is_metal]
        for inside in (slice(None), *parts):
            step, whole = largest_each(problem.comm, (moved[inside], spin[inside]), 0)
            sizes.append(step / (whole + rounding))
        return max(sizes)

    def _measured(self, change: Fields, scaling: Scaling) -> Update:
        problem, spin = self.problem, self._of_spin(change, scaling)
        return Update(  # The spin's tolerance is that much wider.
            size=max(scaling.size(change), spin * (1e-2 if self.step.shift else 1e-4)),
            spin=spin,
            significant=scaling.size(change, scaling.floor),
            potential=largest(problem.comm, np.abs(change.V), 0),
            residual=largest(problem.comm, np.abs(self._scaled) * scaling.significance, 0),
            fresh=self._fresh,
        )

    def limit(self, y: PETSc.Vec) -> bool:
        """Measure the update, and keep it within bounds. SNES subtracts y."""
        assert self._linear
        problem, scaling, rule = self.problem, self._linear.scaling, self.rule
        try:
            change = self._linear.newton_step(-y.array_r, self._residual)
        except ConvergenceError:  # It must not pass through PETSc.
            y.array[:], self._linear_failure = 0, True
            return True
        rule.record(self._measured(change, scaling))
        change = update.at_barriers(
            self.state, change, self._limited(change), problem.fixed.screened & ~problem.metal
        )
        self._negligible = 1e-7 * scaling.floor
        change += self.state - self._stored
        moved = problem.layout.pack(change) * ~problem.boundary_data()
        y.array[:], self._voltages = -moved[: problem.layout.size], self._voltages + change.voltages
        if not (self._fresh or rule.contracts):
            self._linear = self._solver.lender = None
        worth_telling = problem.nodes.index_map.size_global > 10_000 and not self.step.shift
        log.log(
            logging.INFO if worth_telling else logging.DEBUG,
            "    Newton %2d: relative update %.1e, %d linear steps",
            *(len(rule.sizes), rule.sizes[-1], self._solver.ksp.getIterationNumber()),
        )
        return True

    def verdict(self, last: bool) -> int:
        if self._linear_failure:
            self._linear_failure = False
            return int(_REASON.DIVERGED_LINEAR_SOLVE)
        last = last or self.rule.hopeless
        if self.rule.met:
            self._extra += 1
            self._balance = report = balance(self.problem, self.state, self.step, self._residual)
            # Further iterations stir the rounding, and could spoil a balance that just holds.
            balanced = report.has_room_to_spare or (self._extra > 2 and report.holds)
            if last or self._extra > _MOST_EXTRA_ITERATIONS or balanced:
                return int(_REASON.CONVERGED_SNORM_RELATIVE)
        if self.rule.diverged:
            return int(_REASON.DIVERGED_DTOL)
        return int(_REASON.DIVERGED_MAX_IT if last else _REASON.ITERATING)

    def outcome(self, effort: Effort) -> Outcome:
        """The last iterate, cleared of the negative densities that are mere rounding."""
        if self._pressed < _MOST_PRESSING:
            return Outcome(self.state, effort, residual=self._residual, balance=self._balance)
        free = ~self.problem.fixed.n0
        return Outcome(update.without_noise(self.state, free, self._negligible), effort)


class Newton:
    """A SNES over the linear solver's matrix and KSP. It keeps no state between solves."""

    def __init__(self, solver: LinearSolver) -> None:
        # A cycle through PETSc's callbacks would never be collected, so they see only this list.
        running: list[_Iteration] = []
        self._running, self._solver, (self._x, f) = running, solver, solver.matrix.createVecs()
        with solver.blaming_options():
            self._snes = snes = PETSc.SNES().create(solver.matrix.comm)
            snes.setOptionsPrefix(solver.prefix)
            snes.setKSP(solver.ksp)
            snes.setFunction(lambda _, x, f: running[0].residual(x, f), f)
            snes.setJacobian(lambda snes, *_: running[0].jacobian(snes), solver.matrix)
            snes.setConvergenceTest(lambda snes, count, _: running[0].verdict(count >= snes.max_it))
            snes.setFromOptions()
            snes.setLineSearchPreCheck(lambda _, y: running[0].limit(y))

    @classmethod
    def of(cls, problem: Problem) -> "Newton":
        """The one that all problems with these equations share. Collective."""
        solver = LinearSolver.of(problem)
        return problem.cache.get("newton", (solver,), lambda: cls(solver))

    def _run(self, iteration: _Iteration) -> tuple[int, Effort]:
        """Go on from the vector as it is, with the linear solver's present KSP."""
        snes, solver = self._snes, self._solver
        snes.setKSP(solver.ksp)
        self._running.append(iteration)
        try:
            with solver.blaming_options(), np.errstate(over="ignore", invalid="ignore"):
                snes.solve(None, self._x)
        finally:
            self._running.clear()
        reason = snes.getConvergedReason()
        # A factorisation that failed would fail on every later matrix, and after a steady solve
        # the Krylov vectors make room for the results.
        if reason == _REASON.DIVERGED_LINEAR_SOLVE or (solver.is_ours and not iteration.step.shift):
            solver.reset()
        return reason, Effort(snes.getIterationNumber(), snes.getLinearSolveIterations())

    def solve(self, problem: Problem, start: State, step: Step, predicted: float = 0.0) -> Outcome:
        """Iterate from `start`, which must have the prescribed values. Collective.

        If it is a prediction, `predicted` is the size of the step that was made to it.
        """
        # Or the matrices of earlier steps pile up. They wait on the mesh's own communicator.
        PETSc.garbage_cleanup(problem.nodes.comm)
        problem.cache.make_room()
        solver, iteration = self._solver, _Iteration(problem, start, step, predicted, self._x)
        reason, effort = self._run(iteration)
        if reason == _REASON.DIVERGED_LINEAR_SOLVE and solver.has_fallback and not step.shift:
            log.info("    the multigrid solver failed; going on with incomplete LU")
            with solver.falling_back():
                reason, more = self._run(iteration)
            effort += more
        if reason == _REASON.DIVERGED_LINEAR_SOLVE and not solver.direct:
            turn_to_lu(problem)
            if factorises(problem):
                again = Newton.of(problem).solve(problem, start, step, predicted)
                return replace(again, effort=effort + again.effort)
        # SNES can call itself converged for reasons of its own, which we do not accept.
        if reason > 0 and iteration.rule.met:
            return iteration.outcome(effort)
        solver.scaling = None
        return Outcome(None, effort, f"SNES stopped with {_REASON_NAMES.get(reason, reason)}")
