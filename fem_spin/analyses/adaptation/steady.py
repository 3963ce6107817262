"""Steady states whose errors are known, on meshes that adapt to a tolerance."""

import math
from dataclasses import replace

import numpy as np

from fem_spin.analyses.adaptation import features, pair, verdict
from fem_spin.analyses.adaptation.comparison import Comparison, Estimate, Solved
from fem_spin.analyses.adaptation.pair import SETBACKS, Reference
from fem_spin.analyses.adaptation.proposal import proposed
from fem_spin.analyses.adaptation.quantities import Key, Quantity
from fem_spin.analyses.adaptation.verdict import judged, offenders, percent
from fem_spin.analyses.steady import Stationary
from fem_spin.mesh.grid import Grid
from fem_spin.mesh.meshing import Axes, Meshing
from fem_spin.parallel import on_root
from fem_spin.progress import Progress
from fem_spin.results.solution import Solution
from fem_spin.results.suspicion import suspected_errors

# Sizes of meshes, in nodes.
_CHEAP = 5000  # a finer companion up to here costs less than a second
_TINY = 400  # and up to here, less than a guess is worth
_UNASKED = 100_000  # where adaptation stops unless the user gave the tolerance
_SUSPECT = 2e-3  # a guess above this is checked, if that is cheap
_ALARMING = 0.03  # and above this it is warned of, if not
_AIM = 0.6  # of the tolerance, so that one step is usually enough
_MOST_STEPS = 60
# Signals pass through zero in a sweep, so there they count against a tenth of their largest.
_SIGNALS = "differences", "resistances", "magnetoresistance", "current_polarization"


def _futility(now: Solved, history: list[float]) -> str:
    """Why going on would not help, from the worst errors so far; or nothing."""
    if now.solution.checks["current_floor"]["estimated_levels"]:
        return "since no mesh would settle the level of trapped electrons"
    # An error near 100% stays there until the mesh begins to resolve the solution.
    stalled = len(history) > 3 and 0.7 * history[-3] < history[-1] < 0.3
    dear = now.problem.nodes.index_map.size_global > _CHEAP
    if stalled and dear and now.problem.device.mesh.tolerance is None:
        return "since two steps gained little. Give `tolerance` under [mesh] to go on"
    return ""


class Adaptation:
    """Solves what `state` holds, and moves it to the mesh that the tolerance needs. Collective.

    `unasked` bounds the nodes of a mesh that adapts by default.
    """

    def __init__(self, state: Stationary, unasked: int = _UNASKED) -> None:
        self.state, self._companion, self._unasked = state, pair.Companion(), unasked
        self.floors: dict[Key, float] | None = None  # of signals, while a curve is traced
        self.shortfall = ""  # why the last adaptation missed its tolerance, if it did
        self.estimate: Estimate | None = None  # of the last solution
        self.learned: tuple[Meshing, dict[Key, float]] | None = None  # a mesh's remainders

    def fork(self) -> "Adaptation":
        """One for trials, which leave this one's mesh and state as they are."""
        other = Adaptation(self.state.on(self.state.meshing), self._unasked)
        other.floors = self.floors
        return other

    def note_signals(self, values: dict[Key, Quantity]) -> None:
        """Raise the `floors`, if there are any, to suit a point of the curve."""
        for key, quantity in values.items():
            if self.floors is not None and key[0] in _SIGNALS:
                size = float(np.linalg.norm(quantity.value))
                self.floors[key] = max(self.floors.get(key, 0), size / 10)

    def most_cells(self) -> tuple[float, str]:
        """The largest mesh to adapt to, and what to say on reaching it."""
        problem = self.state.problem
        allowed, unasked = pair.most_cells(problem), pair.cells_of(self._unasked, problem)
        if problem.device.mesh.tolerance is None and unasked < allowed:
            return unasked, "the most that it takes unasked. Give `tolerance` under [mesh] to go on"
        return allowed, "the most that `cells` and `memory` under [limits] allow"

    def _compare(
        self,
        now: Solved,
        reference: Reference,
        axes: Axes,
        cheap: float,
        earlier: Comparison | None = None,
        walls: bool = True,
    ) -> tuple[Comparison, Solved, bool] | str:
        """With the companion's solution and whether that is the finer; or why there is none."""
        other = self._companion.solve(self.state, reference, axes, cheap=cheap, walls=walls)
        if isinstance(other, str):
            return other
        finer = other.problem.nodes.index_map.size_global > now.problem.nodes.index_map.size_global
        known = self.learned[1] if self.learned and self.learned[0] is self.state.meshing else None
        coarse, fine = (now, other) if finer else (other, now)
        comparison = Comparison(coarse, fine, earlier, known)
        self.learned = self.state.meshing, comparison.remainders
        self.note_signals(comparison.values)
        return comparison, other, finer

    def _move(self, meshing: Meshing, reference: Reference) -> Solved:
        other = self.state.on(meshing)
        found = pair.solved(other, other.solve(reference))
        self.state.follow(other)
        return found

    def _seeing_functions(self, now: Solved, reference: Reference) -> Solved:
        problem, grid = now.problem, self.state.meshing
        if not isinstance(grid, Grid):
            return now
        given, most = (
            features.functions_of(problem.device, problem.solver.potential),
            self.most_cells()[0],
        )
        if not given:
            return now
        seen = on_root(problem.comm, lambda: features.seeing(grid, problem.device, given, most))
        return self._move(seen, reference) if seen.cells > grid.cells else now

    def _adapt(self, now: Solved, reference: Reference, tolerance: float) -> Solved:
        with Progress("adapting the mesh") as progress:
            return self._refine(now, reference, tolerance, progress)

    def _refine(
        self, now: Solved, reference: Reference, tolerance: float, progress: Progress
    ) -> Solved:
        """Sets `estimate` and `shortfall`. Whatever fails, the last solution is kept."""
        cheap, spread = pair.cells_of(_CHEAP, now.problem), 0.1
        earlier, history, spent = None, [math.inf], 0
        axes: Axes = ()
        self.shortfall = "after its last allowed step"
        try:
            now = self._seeing_functions(now, reference)
            for step in range(_MOST_STEPS):
                axes = tuple(sorted({*axes, *pair.axes_of(now)}))
                found = self._compare(now, reference, axes, 0 if step else cheap, earlier)
                if isinstance(found, str):
                    self.shortfall = f"since {found}"
                    break
                earlier, other, finer = found
                self.estimate = earlier.estimate(of_fine=not finer, floors=self.floors)
                if finer and self.estimate.worst > tolerance:
                    self._companion.exchange(self.state)
                    now, other = other, now
                    self.estimate = earlier.estimate(of_fine=True, floors=self.floors)
                if (worst := self.estimate.worst) <= tolerance:
                    self.shortfall = ""
                    break
                history.append(worst)
                if futile := _futility(now, history):
                    self.shortfall = futile
                    break
                spread = min(3 * spread, 3.0) if worst > 0.8 * history[-2] else max(spread / 2, 0.1)
                most, bound = self.most_cells()
                meshing = proposed(
                    other.problem,
                    now,
                    self.estimate,
                    axes,
                    aim=_AIM * tolerance,
                    spread=spread,
                    most=most,
                )
                if meshing is None:
                    self.shortfall = bound
                    break
                # The work goes with the cells, and the next mesh is meant to be the last.
                cells = self.state.meshing.cells
                spent += cells
                note = f"{cells:,} cells: estimated error {percent(worst)}"
                progress.update(spent, note, total=spent + meshing.cells)
                del found, other
                self._companion = pair.Companion()  # Its memory makes room for the next mesh.
                now = self._move(meshing, reference)
        except SETBACKS as error:
            self.shortfall = f"since the solve on a finer mesh failed ({pair.first_clause(error)})"
        return now

    def _adapted(self, now: Solved, reference: Reference, tolerance: float) -> Solution:
        first, now = now.solution, self._adapt(now, reference, tolerance)
        warnings = []
        if self.shortfall:
            doubt = "The errors are unknown"
            if self.estimate:
                clause = offenders(self.estimate, tolerance)
                doubt = f"The tolerance of {percent(tolerance)} is not met: {clause}"
            cells = self.state.meshing.cells
            warnings = [f"{doubt}. The mesh stopped adapting at {cells:,} cells, {self.shortfall}."]
        effort = {key: getattr(first, key) for key in ("newton_iterations", "linear_iterations")}
        return judged(replace(now.solution, **effort), self.estimate, warnings)

    def _measured(self, now: Solved, reference: Reference, cheap: float, *, walls: bool) -> str:
        """Sets `estimate` on the mesh as it is, or says why it cannot."""
        found = self._compare(now, reference, pair.axes_of(now), cheap, walls=walls)
        if isinstance(found, str):
            return f"The errors could not be estimated, since {found}."
        self.estimate = found[0].estimate(of_fine=not found[2], floors=self.floors)
        return ""

    def _on_held_mesh(self, now: Solved, reference: Reference, tolerance: float) -> Solution:
        failure = self._measured(now, reference, pair.cells_of(_CHEAP, now.problem), walls=True)
        warnings = [failure] if failure else []
        if self.estimate and self.estimate.worst > 2 * tolerance:
            cure = (
                f"It stopped adapting, {self.shortfall}"
                if self.shortfall
                else "Lower `tolerance` under [mesh]"
            )
            clause = offenders(self.estimate, 2 * tolerance)
            warnings = [f"On the mesh that all points share, {clause}. {cure}."]
        return judged(now.solution, self.estimate, warnings)

    def _on_fixed_mesh(self, now: Solved, reference: Reference, asked: bool) -> Solution:
        problem, advice = now.problem, verdict.advice(now.problem.device.mesh)
        guesses = suspected_errors(problem, now.state, now.solution)
        guess, failure = max(guesses.values()), ""
        worth = pair.cells_of(_CHEAP if guess > _SUSPECT else _TINY, problem)
        if asked:
            failure = self._measured(now, reference, math.inf, walls=True)
        elif (
            self.state.meshing.cells < worth
            and pair.halved_cells(problem, pair.axes_of(now)) <= worth
        ):
            self._measured(now, reference, math.inf, walls=False)
        warnings = [failure] if failure else []
        if self.estimate is None:
            warnings += [
                f"By the sizes of the cells, {name} may be off by {percent(each)}. "
                f"--estimate measures it. {advice}"
                for name, each in guesses.items()
                if each > _ALARMING
            ]
        elif self.estimate.worst > verdict.WARN_ABOVE:
            warnings = [f"On this mesh {offenders(self.estimate, verdict.WARN_ABOVE)}. {advice}"]
        return judged(now.solution, self.estimate, warnings, suspected_error=guess)

    def solve(self, reference: Reference = None, *, estimate: bool = False) -> Solution:
        """`Stationary.solve`, with errors. `estimate` asks for them on a mesh that is fixed."""
        self.estimate, tolerance = None, self.state.problem.device.mesh.target
        now = pair.solved(self.state, self.state.solve(reference))
        if tolerance is None:
            return self._on_fixed_mesh(now, reference, estimate)
        if self.state.held:
            return self._on_held_mesh(now, reference, tolerance)
        return self._adapted(now, reference, tolerance)

    def suit(self, reference: Reference, tolerance: float) -> None:
        """Adapt to the present device, for the mesh alone. Raises ConvergenceError as `solve`."""
        self.estimate = None
        self._adapt(pair.solved(self.state, self.state.solve(reference)), reference, tolerance)
