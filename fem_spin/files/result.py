"""Saved results, read back into NumPy and pyvista."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fem_spin.errors import InputError
from fem_spin.files import display, owned, replacement, vtk
from fem_spin.files.atomic import read_json
from fem_spin.files.columns import Columns
from fem_spin.files.table import as_columns, read_rows
from fem_spin.parallel import log


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """A result folder, as `load` reads it. A table is a dictionary of columns, or is empty.

    summary:                     summary.json.
    profile, history, sweep, ac: the tables of those names.
    fit, fit_curve:              fit.json, and the table fit.csv.
    times:                       the time of each frame of the fields, in s.
    """

    path: Path
    summary: dict[str, Any]
    profile: Columns
    history: Columns
    sweep: Columns
    times: list[float]  # of the frames of fields, in s
    ac: Columns = field(default_factory=Columns)
    fit: dict[str, Any] = field(default_factory=dict)  # fit.json
    fit_curve: Columns = field(default_factory=Columns)  # fit.csv

    @property
    def dimension(self) -> int:
        """The dimension of the mesh."""
        return int(self.summary["dimension"])

    def fields(self, frame: int = -1) -> Any:
        """One frame as a `pyvista.UnstructuredGrid`, in SI, with the ranks' pieces joined."""
        if not self.times:
            raise InputError("", f"{self.path} holds no fields")
        file = self.path / "fields" / f"{range(len(self.times))[frame]:06d}.pvtu"
        if not file.exists():
            raise InputError("", f"{file} is missing; copy the whole result folder")
        grid = vtk.load_pyvista().read(file)
        if not grid.n_cells:
            raise InputError("", f"{file} or one of its pieces is damaged")
        cells = grid.cell_connectivity.reshape(grid.n_cells, -1)
        return vtk.joined(grid.points, cells, grid.celltypes, grid.point_data, grid.cell_data)

    def _report(self) -> display.Report:
        tables = {name: each for name, each in vars(self).items() if isinstance(each, Columns)}
        held = [
            f"{name} ({len(next(iter(each.values())))} rows)"
            for name, each in tables.items()
            if each
        ]
        held += [f"fields ({len(self.times)} in time)" if self.times[1:] else "fields"] * bool(
            self.times
        )
        notes = (f"holds: {', '.join(held) or 'nothing'}",)
        return display.report(f"Result {self.path}", self.summary, notes, self.fit)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def load(path: str | Path) -> Result:
    """Read a result folder, also that of a running or stopped run. Not collective."""
    path = Path(path)
    if replacement.is_under_way(path):
        raise InputError(
            "", f"{path} is being replaced. If its run was stopped, complete it with --resume"
        )
    if (path / replacement.NAME / "run.json").exists():
        log.warning(
            "warning: %s holds earlier results. The run that was to replace them has not "
            "finished, and is in %s.",
            *(path, path / replacement.NAME),
        )
    ours = {file.name for file in owned.files(path) if file.parent == path}
    unfinished = not (path / "summary.json").exists() and (path / "run.json").exists()
    if unfinished:
        identity = read_json(path / "run.json")["identity"]
        summary = {"converged": False, "dimension": identity["dimension"], "case": identity}
    else:
        summary = read_json(path / "summary.json")

    def table(name: str) -> Columns:
        columns = as_columns(read_rows(path / name)) if name in ours else {}
        return Columns(columns, name.removesuffix(".csv"), summary)

    fit = read_json(path / "fit.json") if "fit.json" in ours else {}
    series = (path / "fields.pvd").read_text() if (path / "fields.pvd").exists() else ""
    return Result(
        path=path,
        summary=summary,
        profile=table("profile.csv"),
        history=table("history.csv"),
        sweep=table("sweep.csv"),
        ac=table("ac.csv"),
        fit=fit,
        fit_curve=Columns(table("fit.csv") if fit else {}, "fit", {"fit": fit}),
        times=[float(time) for time in re.findall(r'timestep="([^"]+)"', series)],
    )
