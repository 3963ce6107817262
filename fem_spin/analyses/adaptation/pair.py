"""A simulation's mesh, and the companion on which its solutions are solved again."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from fem_spin.analyses.adaptation import features
from fem_spin.analyses.adaptation.comparison import Solved
from fem_spin.analyses.adaptation.indicators import varying_axes
from fem_spin.analyses.steady import Stationary
from fem_spin.device.limits import Budget
from fem_spin.discrete.problem import Problem
from fem_spin.discrete.transfer import carried_over
from fem_spin.errors import FemSpinError
from fem_spin.mesh.file import MeshFile
from fem_spin.mesh.grid import Grid
from fem_spin.mesh.meshing import Axes, Meshing
from fem_spin.mesh.whole import WholeMesh
from fem_spin.parallel import on_root
from fem_spin.results.solution import Solution

type Reference = Mapping[str, Any] | None

# What may end a further solve, without ending the one that it was to judge.
SETBACKS = (FemSpinError, MemoryError)


def cells_of(nodes: float, problem: Problem) -> float:
    """About how many cells a mesh like the problem's has with so many nodes."""
    dimension = problem.domain.dimension
    return nodes * math.factorial(dimension) / problem.nodes.degree**dimension


def most_cells(problem: Problem) -> float:
    """What the limits allow."""
    budget = Budget.of(problem.limits, problem.solver.degree, problem.comm)
    return budget.most_cells(problem.domain.dimension)


def solved(state: Stationary, solution: Solution) -> Solved:
    """With the problem and the state that it was just measured from."""
    return Solved(state.problem, solution._snapshot.state, solution)


def axes_of(now: Solved) -> Axes:
    """The lines of a stack along which the state or some function changes. Collective."""
    problem, grid = now.problem, now.problem.discretisation.meshing
    axes = varying_axes(problem, now.state)
    if isinstance(grid, Grid) and len(axes) < len(grid.lines):
        given = features.functions_of(problem.device, problem.solver.potential)
        axes += on_root(problem.comm, lambda: features.changing_axes(grid, problem.device, given))
    return tuple(sorted(set(axes)))


def halved(problem: Problem, axes: Axes, *, walls: bool) -> Meshing:
    """The problem's mesh, halved. `walls` asks gmsh where those of a script bend. Collective."""
    meshing, file = problem.discretisation.meshing, problem.device.mesh
    assert meshing
    if walls and isinstance(meshing, WholeMesh) and isinstance(file, MeshFile):
        budget = Budget.of(problem.limits, problem.solver.degree, problem.comm)
        meshing = file.with_walls(meshing, problem.device, budget)
    return meshing.finer(axes)


def halved_cells(problem: Problem, axes: Axes) -> int:
    """How many cells `halved` would give."""
    meshing = problem.discretisation.meshing
    assert meshing
    return (
        meshing.cells * meshing.children
        if isinstance(meshing, WholeMesh)
        else meshing.finer(axes).cells
    )


class Companion:
    """A second mesh, kept with its forms for as long as the first stays. Collective."""

    def __init__(self) -> None:
        self.other: Stationary | None = None
        self._made_for: tuple[Meshing, Axes, bool] | None = None

    def _candidates(
        self, state: Stationary, axes: Axes, cheap: float, walls: bool
    ) -> Iterator[Stationary]:
        if self.other and self._made_for == (state.meshing, axes, walls):
            self.other.update(state.problem.device, state.problem.solver)
            self.other.curve = state.curve
            yield self.other
        self.other, coarser = None, state.meshing.coarser(axes)
        cells = halved_cells(state.problem, axes)
        if coarser and cells > cheap:
            yield state.on(coarser)
        if cells <= most_cells(state.problem):
            yield state.on(halved(state.problem, axes, walls=walls))
        if coarser and cells <= cheap:
            yield state.on(coarser)

    def solve(
        self, state: Stationary, reference: Reference, axes: Axes, *, cheap: float, walls: bool
    ) -> Solved | str:
        """The device on a finer mesh if that has at most `cheap` cells, else on a coarser one.

        If the one fails, the other is tried. If both do, this gives the reason.
        """
        reason = "a finer mesh would pass the limits on cells or memory under [limits]"
        try:
            for other in self._candidates(state, axes, cheap, walls):
                if other is self.other and state.state:
                    other.state = carried_over(state.problem, state.state, other.problem)
                try:
                    found = solved(other, other.solve(reference))
                except SETBACKS as error:
                    reason = f"the solve on a second mesh failed ({first_clause(error)})"
                    continue
                self.other, self._made_for = other, (state.meshing, axes, walls)
                return found
        except SETBACKS as error:
            reason = f"a second mesh could not be made ({first_clause(error)})"
        return reason

    def exchange(self, state: Stationary) -> None:
        """Make the companion's mesh the simulation's, and the reverse."""
        assert self.other and self._made_for
        other, self.other = self.other, state.on(state.meshing)
        state.follow(other)
        self._made_for = (state.meshing, *self._made_for[1:])


def first_clause(error: BaseException) -> str:
    """What went wrong, without the advice."""
    return str(error).split(". ")[0] or "out of memory"
