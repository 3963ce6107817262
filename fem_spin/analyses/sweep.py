"""Sweeps: one steady solve for each value, with a row of sweep.csv as each finishes."""

from collections.abc import Callable
from functools import partial

from fem_spin.analyses.ac.run import finished_rows, rows_of, with_small_signal
from fem_spin.analyses.ac.settings import AC
from fem_spin.analyses.adaptation.holding import holding, mesh_kind
from fem_spin.analyses.adaptation.steady import Adaptation
from fem_spin.analyses.grid import Point, Sweep
from fem_spin.analyses.output import make_room_for_fields, write_failure, write_solution
from fem_spin.discrete.fields import State
from fem_spin.discrete.problem import Problem
from fem_spin.discrete.transfer import carried_over
from fem_spin.errors import ConvergenceError, InputError, OutputError
from fem_spin.files import stored_mesh, table
from fem_spin.files.columns import Columns
from fem_spin.files.folder import Folder
from fem_spin.files.table import Row
from fem_spin.mesh.file import MeshFile
from fem_spin.parallel import log, on_root, together
from fem_spin.progress import Progress
from fem_spin.results import record
from fem_spin.results.profile import Profile
from fem_spin.results.row import result_row
from fem_spin.results.solution import Solution


def _finished_rows(folder: Folder, sweep: Sweep) -> list[Row]:
    """The rows of a stopped sweep, which must be for its first values."""
    path = folder.path / "sweep.csv"
    rows = table.read_rows(path) if path.exists() else []
    labels = [sweep.label(value) for value in sweep.values[: len(rows)]]
    same = [
        [str(row.get(key)) for key in label] == [str(value) for value in label.values()]
        for row, label in zip(rows, labels, strict=False)
    ]
    if len(labels) < len(rows) or not all(same):
        raise OutputError(
            f"{path} holds other values than this sweep begins with. Add values only at the end "
            "of the first key, choose another --output, or use --overwrite"
        )
    if rows:
        table.write_rows(path, rows)
    folder.remove("summary.json", "profile.csv", "fields.pvd", "fields", "last_converged")
    return rows


def run_sweep(
    adaptation: Adaptation,
    sweep: Sweep,
    callback: Callable[[Solution], object] | None,
    folder: Folder | None,
    profile: Profile | None,
    estimate: bool = False,
    ac: AC | None = None,
) -> Columns:
    """The columns of sweep.csv. The folder's other files describe the last point. Collective."""
    state = adaptation.state
    comm, count = state.problem.comm, len(sweep.values)
    if not count:
        raise InputError("sweep", "has no values; give at least one")
    state.problem.limits.enforce("sweep", count, "sweep", "points")
    with together(comm):
        made = [(each := sweep.point(value), mesh_kind(each)) for value in sweep.values]
    points, shareable = [each for each, _ in made], all(kind == made[0][1] for _, kind in made)

    def point(index: int) -> Point:
        """Made again for a mesh file, since the user's function may be what writes that file."""
        with together(comm):
            remake = isinstance(points[index][0].mesh, MeshFile)
            return sweep.point(sweep.values[index]) if remake else points[index]

    state.update(*point(0)[:2])
    state.problem.require_open()
    swept = {
        "sweep": sweep.described(),
        "magnetoresistance": dict(points[0][2] or {}),
    } | ({"ac": ac} if ac else {})
    identity = record.identity(state.problem, **swept) if folder else {}
    rows: list[Row] = []
    begun = folder is None or folder.resumes(identity)
    if folder and begun:
        rows = on_root(comm, lambda: _finished_rows(folder, sweep))
    stored = (
        stored_mesh.read(folder.path, state.problem)[0] if folder and rows and made[0][1] else None
    )
    signals: list[Row] = []
    if folder and ac:
        lines = len(rows) * len(ac.frequencies)
        signals = on_root(comm, lambda: finished_rows(folder.path / "ac.csv", lines))
    warnings: dict[str, str] = {}
    units: dict[str, str] = {}
    resumed = len(rows)
    # On a grid a line starts from the first point of the line before, not from its far end.
    followers: dict[int, list[int]] = {}
    for index in range(1, count):
        if (stride := sweep.stride(index)) > 1:
            followers.setdefault(index - stride, []).append(index)
    kept: dict[int, tuple[Problem, State]] = {}

    # The last point is solved even if its row is there, for the summary and the fields.
    first = min(len(rows), count - 1)
    with (
        holding(adaptation, points if shareable else [], stored) as shared,
        state.tracing(),
        Progress("sweep", count, first) as progress,
    ):
        for index in range(first, count):
            device, solver, reference = point(index)
            label = sweep.label(sweep.values[index])
            if not label.keys() <= units.keys():
                units = Columns(table.as_columns([label]), "sweep", {"case": swept}).units
            where = ", ".join(
                f"{k} = {v:g} {units[k]}".rstrip() if isinstance(v, float) else f"{k} = {v}"
                for k, v in label.items()
            )
            state.update(device, solver)
            if start := kept.pop(index, None):
                state.state, state.curve = carried_over(*start, state.problem), object()
            try:
                solution = adaptation.solve(reference, estimate=estimate)
                solution = with_small_signal(state, solution, ac, estimate)
            except ConvergenceError as error:
                failure = ConvergenceError(
                    f"at point {index + 1} of {count}, {where}: {error}", error.last, error.effort
                )
                if folder:
                    if not begun:
                        folder.begin(identity)
                    write_failure(state.problem, failure, folder.path, profile, swept)
                raise failure from None
            if state.state:
                kept |= dict.fromkeys(followers.get(index, ()), (state.problem, state.state))
            if folder and not begun:
                folder.begin(identity)
                begun = True
            if folder and shared and not rows:
                stored_mesh.write(folder.path, shared, [], comm)
            if index == len(rows):
                row = label | result_row(solution)
                if folder and index == resumed and set(row) > set(rows[0] if rows else row):
                    # The finished rows lack the columns of a later release, or of a new resistance.
                    rows = table.widened(rows, row)
                    on_root(comm, partial(table.write_rows, folder.path / "sweep.csv", rows))
                if rows and list(row) != list(rows[0]):
                    raise InputError(
                        "sweep", "changes the regions or contacts; all points need the same"
                    )
                rows.append(row)
                signals += rows_of(solution, label)
                if folder and ac:  # First, since a row of sweep.csv says that its point is done.
                    on_root(comm, partial(table.write_rows, folder.path / "ac.csv", signals))
                if folder:
                    on_root(comm, partial(table.append_row, folder.path / "sweep.csv", row))
                if callback:
                    callback(solution)
            progress.update(index + 1, f"point {index + 1} of {count}: {where}")
            for warning in solution.warnings:
                if (kind := "".join(filter(str.isalpha, warning))) not in warnings:
                    warnings[kind] = f"At {where}: {warning}"
                    log.warning("warning: %s", warnings[kind])

    if folder:
        facts = {
            key: sum(row[key] for row in rows) for key in ("newton_iterations", "linear_iterations")
        }
        facts["checks"] = solution.checks | {"warnings": list(warnings.values())}
        make_room_for_fields(state.problem)
        write_solution(solution, folder.path, profile, case=swept, facts=facts)
    summary = solution.summary()
    summary["case"] |= record.describe(swept)
    columns = Columns(table.as_columns(rows), "sweep", summary)
    columns.ac = Columns(table.as_columns(signals), "ac", summary)
    return columns
