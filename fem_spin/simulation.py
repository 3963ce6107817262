"""The entry point of the Python API."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_spin.analyses.ac.run import with_small_signal
from fem_spin.analyses.ac.settings import AC
from fem_spin.analyses.adaptation.steady import Adaptation
from fem_spin.analyses.evolution import evolve
from fem_spin.analyses.grid import Sweep, axes_of
from fem_spin.analyses.output import make_room_for_fields, write_failure, write_solution
from fem_spin.analyses.sensitivity.field import FieldGradient, field_gradient
from fem_spin.analyses.sensitivity.gradient import gradients, require_reported
from fem_spin.analyses.sensitivity.parameters import Parameter
from fem_spin.analyses.steady import Stationary
from fem_spin.analyses.sweep import run_sweep
from fem_spin.analyses.time.run import Callback
from fem_spin.analyses.time.settings import Initial, Time
from fem_spin.device.device import Device
from fem_spin.device.limits import Limits
from fem_spin.device.units import Value
from fem_spin.discrete.problem import Problem
from fem_spin.discrete.settings import Solver
from fem_spin.discrete.weak_form import WeakForm
from fem_spin.errors import ConvergenceError, InputError
from fem_spin.files.atomic import write_columns
from fem_spin.files.folder import Folder
from fem_spin.parallel import log, on_root
from fem_spin.results import checks, record
from fem_spin.results.profile import Profile
from fem_spin.results.resolution import resolution
from fem_spin.results.solution import Solution
from fem_spin.solvers import steady
from fem_spin.solvers.eigenvalue import least_eigenvalue
from fem_spin.solvers.newton import Newton
from fem_spin.solvers.potential import given_potential

type Output = str | Path | None
type Reference = Mapping[str, Value] | None


class Simulation:
    """A device, meshed and ready to solve. Every method is collective over `comm`.

    Where a method takes `output`, it also writes a result folder there, with `profile` setting
    the line of profile.csv. A folder that holds results needs `overwrite` or `resume`.
    `estimate` asks for the `errors` of a mesh that does not adapt, by a solve on a finer one.
    """

    def __init__(
        self,
        device: Device,
        solver: Solver | None = None,
        *,
        limits: Limits | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._state = Stationary(device, solver or Solver(), limits or Limits(), comm)
        self._adaptation = Adaptation(self._state)
        self._last: Solution | None = None  # from `solve`

    @property
    def _problem(self) -> Problem:
        return self._state.problem

    @property
    def device(self) -> Device:
        """The device that is solved now."""
        return self._problem.device

    def update(self, device: Device) -> None:
        """Go on with another device. The next solve starts from the last.

        The mesh, the forms and the matrices are kept, unless the mesh changes.
        """
        self._state.update(device, self._problem.solver)

    def _folder(
        self, output: Output, profile: Profile | None, overwrite: bool, resume: bool
    ) -> AbstractContextManager[Folder | None]:
        self._problem.announce()
        if output is None:
            if resume:
                raise InputError("resume", "needs the `output` folder of the run to go on with")
            return nullcontext()
        (profile or Profile()).check(self._problem)
        return Folder(output, self._problem.comm, overwrite=overwrite, resume=resume)

    def solve(
        self,
        *,
        reference: Reference = None,
        ac: AC | None = None,
        output: Output = None,
        profile: Profile | None = None,
        overwrite: bool = False,
        resume: bool = False,
        estimate: bool = False,
    ) -> Solution:
        """The steady state. Raises ConvergenceError if it cannot be found.

        `reference` maps regions to their magnetisations in a second configuration. The solution's
        `magnetoresistance` is then (R − R_reference)/R_reference. With `ac`, its own `ac` has the
        small signals about it.
        """
        if ac:
            ac.check(self.device, self._problem.limits)
        with self._folder(output, profile, overwrite, resume) as folder:
            identity = record.identity(self._problem) if folder else {}
            if folder:
                folder.resumes(identity)
            try:
                solution = self._adaptation.solve(reference, estimate=estimate)
                solution = with_small_signal(self._state, solution, ac, estimate)
            except ConvergenceError as error:
                if folder:
                    folder.begin(identity)
                    write_failure(self._problem, error, folder.path, profile)
                raise
            if folder:
                folder.begin(identity)
                case: dict[str, Any] = {"magnetoresistance": dict(reference)} if reference else {}
                if ac:
                    case["ac"], path = ac, folder.path / "ac.csv"
                    on_root(self._problem.comm, lambda: write_columns(path, solution.ac))
                make_room_for_fields(self._problem)
                write_solution(solution, folder.path, profile, case=case)
        self._last = solution
        return _announced(solution)

    def evolve(
        self,
        time: Time,
        initial: Initial | Solution | None = None,
        *,
        callback: Callback | None = None,
        output: Output = None,
        profile: Profile | None = None,
        overwrite: bool = False,
        resume: bool = False,
        estimate: bool = False,
    ) -> Solution:
        """The state at the end of a run in time, with its `history`.

        `initial` may be a solution of this simulation. `callback` gets the Solution at t = 0 and
        after every step, on every rank.
        """
        with self._folder(output, profile, overwrite, resume) as folder:
            start = initial or Initial()
            solution = evolve(self._adaptation, time, start, callback, folder, profile, estimate)
        return _announced(solution)

    def sweep(
        self,
        device_at: Callable[..., Device],
        values: Iterable[Any],
        *,
        name: str | Sequence[str] = "value",
        unit: str | Sequence[str] = "",
        reference: Reference = None,
        ac: AC | None = None,
        callback: Callback | None = None,
        output: Output = None,
        profile: Profile | None = None,
        overwrite: bool = False,
        resume: bool = False,
        estimate: bool = False,
    ) -> dict[str, Any]:
        """Solve `device_at(value)` for each value, each from the last. Gives sweep.csv's columns.

        `name` and `unit` label the values, and `callback` gets each Solution. The simulation goes
        on with the last device. With `ac`, the result's `ac` has the columns of ac.csv.

        For a grid, `name` is a list of names, `values` has a list for each, and `device_at` takes
        an argument for each. The last changes fastest.
        """
        solver = self._problem.solver
        axes, limits = axes_of(name, unit, values), self._problem.limits
        sweep = Sweep.over(axes, lambda *at: (device_at(*at), solver, reference), limits)
        return self._sweep(sweep, callback, output, profile, overwrite, resume, estimate, ac)

    def _sweep(
        self,
        sweep: Sweep,
        callback: Callback | None,
        output: Output,
        profile: Profile | None,
        overwrite: bool,
        resume: bool,
        estimate: bool = False,
        ac: AC | None = None,
    ) -> dict[str, Any]:
        with self._folder(output, profile, overwrite, resume) as folder:
            return run_sweep(self._adaptation, sweep, callback, folder, profile, estimate, ac)

    def gradient(
        self,
        quantity: str | Sequence[str],
        parameters: Sequence[str | Sequence[str]],
        *,
        reference: Reference = None,
        method: str = "auto",
    ) -> dict[str, Any]:
        """The derivatives of a column of sweep.csv by dotted keys of the device, in SI.

        They are by key, and for a list of quantities by quantity first. The keys of an inner list
        move together. `method` is "tangent", with a solve for each parameter, or "adjoint", with
        one for each quantity.
        """
        names = [quantity] if isinstance(quantity, str) else list(quantity)
        chosen, solution = Parameter.list_of(parameters), self._solved(names, reference)
        rows = gradients(self._state, solution, names, chosen, reference, method=method).tolist()
        found = [dict(zip((each.name for each in chosen), row, strict=True)) for row in rows]
        return found[0] if isinstance(quantity, str) else dict(zip(names, found, strict=True))

    def field_gradient(
        self, quantity: str, field: str, *, reference: Reference = None
    ) -> FieldGradient:
        """The derivative of a column of sweep.csv by a material value at every point.

        `field` is a key such as "doping", or "regions.NAME.doping" for one region.
        """
        solution = self._solved([quantity], reference)
        return field_gradient(self._state, solution, quantity, field, reference)

    def _solved(self, quantities: list[str], reference: Reference) -> Solution:
        """The last steady solution if it is the present one, and else a new one."""
        last = self._last
        current = last and last.device is self.device and last._snapshot.state is self._state.state
        solution = last if last and current and not reference else self.solve(reference=reference)
        require_reported(quantities, solution, "quantity")
        return solution

    def check(self) -> dict[str, Any]:
        """Without a solve: positive definiteness, a0's least eigenvalue, and the resolution.

        The resolution is judged on the state from which Newton would start.
        """
        problem = self._problem
        problem.announce()
        definiteness, warnings = checks.definiteness(problem)
        definiteness["K1"] = min(region["K1"] for region in definiteness["regions"].values())
        definiteness["least_eigenvalue"] = least_eigenvalue(problem)
        Newton.of(problem)  # Building it tries the user's PETSc options.
        target = problem.boundary.voltages()
        rest = steady.state_at_rest(problem, problem.boundary.resting(target))
        reports = {
            "positive_definiteness": (definiteness, warnings),
            "resolution": resolution(problem, steady.with_bias(problem, rest, target)),
        }
        return checks.gather(reports | checks.coverage(problem))

    def weak_form(self, potential: Callable[[Any], Any] | None = None) -> WeakForm:
        """The proof's forms on the mixed space, for φ in V as a function of position (default 0).

        The result's `V` is a Function, which you may also set yourself.
        """
        problem = self._problem
        n0, n = problem.boundary.densities()
        state = replace(problem.zeros(), n0=n0, n=n)
        if potential is not None:
            state = replace(state, V=given_potential(problem, potential, "potential"))
        return WeakForm(problem, state)


def _announced(solution: Solution) -> Solution:
    for warning in solution.warnings:
        log.warning("warning: %s", warning)
    return solution
