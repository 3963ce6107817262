"""A succession of steady states, each started from the last, even across a change of mesh."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fem_spin.device.device import Device
from fem_spin.device.limits import Limits
from fem_spin.device.material import Material
from fem_spin.device.units import Value
from fem_spin.discrete.ahead import compile_ahead
from fem_spin.discrete.cell_loop import loop_recipe
from fem_spin.discrete.compiler import Recipe
from fem_spin.discrete.discretisation import Discretisation, mesh_inputs
from fem_spin.discrete.fields import State
from fem_spin.discrete.problem import Problem
from fem_spin.discrete.settings import Solver
from fem_spin.discrete.transfer import carried_over
from fem_spin.errors import ConvergenceError, InputError, suggest, within
from fem_spin.mesh.meshing import Meshing
from fem_spin.parallel import Array, anywhere, together
from fem_spin.results.definiteness import positive_definiteness
from fem_spin.results.integrals import flux_form, spin_form
from fem_spin.results.measure import measure, with_checks
from fem_spin.results.solution import Solution
from fem_spin.solvers.choice import turn_to_lu
from fem_spin.solvers.extrapolation import Trail
from fem_spin.solvers.linear import LinearSolver
from fem_spin.solvers.outcome import Effort, Outcome
from fem_spin.solvers.steady import describe_failure, solve_predicted, solve_steady


def reference_device(device: Device, reference: Mapping[str, Value]) -> Device:
    """The device with the given regions or tunnel contacts magnetised otherwise."""
    magnets = [name for name, contact in device.contacts.items() if contact.resistance_area]
    for name, direction in reference.items():
        if name in device.interfaces and name not in (*device.regions, *magnets):
            device = device.with_interface(name, magnetization=direction)
            continue
        with within("magnetoresistance"):
            if name not in device.regions and name not in magnets:
                choices = suggest(name, [*device.regions, *magnets])
                raise InputError(
                    name, f"is neither under [regions] nor a tunnel contact. {choices}"
                )
            if name in device.regions and name in magnets:
                raise InputError(name, "is both a region and a tunnel contact; rename one")
            try:
                Material(magnetization=direction)
                change = device.with_contact if name in magnets else device.with_region
                device = change(name, magnetization=direction)
            except InputError as error:
                raise InputError(name, error.problem) from None
    return device


def _magnetoresistance(solution: Solution, reference: Solution) -> float:
    """R/R_ref − 1, between the contacts with the largest currents in and out."""
    currents = solution.currents
    main = max(currents, key=lambda name: abs(currents[name]))
    other = min(currents, key=lambda name: currents[name] * np.sign(currents[main]))
    # A current under its rounding floor is given as 0, and makes no ratio.
    ours, theirs = (
        (each.voltages[main] - each.voltages[other]) / (each.currents[main] or np.nan)
        for each in (solution, reference)
    )
    return float(ours / (theirs or np.nan) - 1)


def _prepare_forms(problem: Problem) -> None:
    """On a first run, a second core compiles the Jacobian while this one does the smaller forms.
    It then has those of the results to do, beside the solve."""
    equations, comm = problem.equations, problem.comm
    large = equations.jacobian.unroll and problem.domain.dimension > 1
    if not large or not anywhere(comm, not equations.jacobian.recipe.is_built()):
        return

    def start(*recipes: Recipe, urgent: bool = True) -> None:
        with together(comm):
            for recipe in recipes if comm.rank == 0 else ():
                compile_ahead(recipe, urgent=urgent)

    start(loop_recipe(), equations.jacobian.recipe)
    equations.residual.compile()
    positive_definiteness(problem)
    results = [flux_form(problem), *([spin_form(problem)] if problem.layout.spins else [])]
    start(*(form.recipe for form in results), urgent=False)


def _comes_to_rest(problem: Problem, last: State, target: Array) -> bool:
    """Whether the bias goes, so that a warm start would leave a trace of the last current."""
    boundary, contacts = problem.boundary, problem.device.contacts.values()
    # Of a given current that has gone to zero, only the last voltages tell.
    forced = any(each.current is not None for each in contacts)
    forced = forced and len(set(last.voltages[~boundary.gates].round(12))) > 1
    return (forced or boundary.is_biased(last.voltages)) and not boundary.is_biased(target)


def _with_any_solver(problem: Problem, target: Array, near: State | None) -> Outcome:
    """`solve_steady`, and once more with LU if that stands by and inexact solves have failed."""
    try:
        outcome = solve_steady(problem, target, near)
    except ConvergenceError:
        if not turn_to_lu(problem):
            raise
        return solve_steady(problem, target, near)
    if outcome.failure and turn_to_lu(problem):
        again = solve_steady(problem, target, near)
        return replace(again, effort=outcome.effort + again.effort)
    return outcome


class Stationary:
    """The present `problem`, and the last steady `state`, from which the next solve starts.

    Both are values, so whoever took them is not affected by what happens here later. While a mesh
    is `held`, every device is solved on it. While `curve` stays one object, the devices are taken
    for the points of a curve, and each state is predicted. Every method is collective.
    """

    def __init__(self, device: Device, solver: Solver, limits: Limits, comm: MPI.Comm) -> None:
        self.problem = Problem(Discretisation.of(device, solver, limits, comm), device)
        self.state: State | None = None
        self.held: Meshing | None = None
        self.curve: object = None
        self._trails: Mapping[tuple[object, bool], Trail] = {}  # by curve and configuration
        self._mesh_inputs = mesh_inputs(device, comm)

    @property
    def meshing(self) -> Meshing:
        """What the present mesh was built from."""
        assert self.problem.discretisation.meshing
        return self.problem.discretisation.meshing

    @contextmanager
    def tracing(self) -> Iterator[None]:
        """Within, the devices are the points of a curve."""
        self.curve = object()
        try:
            yield
        finally:
            self.curve, self._trails = None, {}

    def _take(self, new: Problem) -> None:
        self.state = self.state and carried_over(self.problem, self.state, new)
        self._trails = self._trails if new.nodes is self.problem.nodes else {}
        self.problem = new

    def update(self, device: Device, solver: Solver) -> None:
        """Take on another device, on the same mesh if that serves."""
        old, before = self.problem, self._mesh_inputs
        inputs = mesh_inputs(device, old.comm)
        alike = solver == old.solver and inputs.shape == before.shape
        meshing = self.held or (
            self.meshing if alike and inputs.grading == before.grading else None
        )
        if alike and meshing is self.meshing and inputs.varies == before.varies:
            self._take(old.for_device(device))
        else:
            made = Discretisation.of(device, solver, old.limits, old.comm, meshing)
            self._take(Problem(made, device))
        self._mesh_inputs = inputs

    def on(self, meshing: Meshing) -> "Stationary":
        """A copy that holds that mesh, with the state carried over to it."""
        other, old = copy.copy(self), self.problem
        other.held = meshing
        if meshing is not self.meshing:
            made = Discretisation.of(old.device, old.solver, old.limits, old.comm, meshing)
            other._take(Problem(made, old.device))
        return other

    def follow(self, other: "Stationary") -> None:
        """Go on from where the other is, on its mesh."""
        self.problem, self.state, self._mesh_inputs = other.problem, other.state, other._mesh_inputs
        self._trails = other._trails

    def _converge(self, spent: Effort, *, of_reference: bool = False) -> Solution:
        problem = self.problem
        problem.require_open()
        target = problem.boundary.voltages()
        problem.cache.get("forms ahead", (problem.equations,), lambda: _prepare_forms(problem))
        key, solver = (self.curve, of_reference), LinearSolver.of(problem)
        trails = {k: trail for k, trail in self._trails.items() if k[0] is self.curve}
        trail, self._trails, before = trails.pop(key, Trail()), trails, solver.side_steps
        prediction, near = trail.predict(problem), self.state
        if near and _comes_to_rest(problem, near, target):
            prediction = near = None
        outcome = solve_predicted(problem, target, prediction)
        if outcome.failure:
            spent, outcome = spent + outcome.effort, _with_any_solver(problem, target, near)
        self.state = outcome.state
        effort = spent + outcome.effort + Effort(linear=solver.side_steps - before)
        if outcome.failure or not outcome.state:
            last = outcome.state and measure(problem, outcome.state, effort)
            raise ConvergenceError(describe_failure(problem, target, outcome), last, effort)
        if self.curve:
            self._trails = trails | {key: trail.extended(problem, outcome.state)}
        return measure(
            problem, outcome.state, effort, residual=outcome.residual, report=outcome.balance
        )

    def _in_reference(self, reference: Mapping[str, Value]) -> Solution:
        device, solver = self.problem.device, self.problem.solver
        self.update(reference_device(device, reference), solver)
        try:
            return self._converge(Effort(), of_reference=True)
        finally:
            self.update(device, solver)

    def solve(self, reference: Mapping[str, Value] | None = None) -> Solution:
        """The steady state, with its magnetoresistance against `reference` if that is given."""
        other, spent = None, Effort()
        if reference:
            self.problem.require_open()
            other = self._in_reference(reference)
            spent = Effort(other.newton_iterations, other.linear_iterations, other.contraction_rate)
        solution = self._converge(spent)
        warnings = LinearSolver.of(self.problem).option_warnings()
        warnings += [
            f"The magnetoresistance is that between the contacts that carry the current, and "
            f"{name!r} carries none. For its signal, sweep its direction and read [resistances]."
            for name in reference or ()
            if name not in solution.mean_spin
            and solution.currents.get(name) == 0
            and any(solution.currents.values())
        ]
        if other is not None:
            solution = replace(solution, magnetoresistance=_magnetoresistance(solution, other))
        return with_checks(solution, warnings)
