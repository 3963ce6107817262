"""Saved results, read back into NumPy and pyvista."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fem_spin.errors import InputError
from fem_spin.files.atomic import read_json
from fem_spin.files.table import as_columns, read_rows
from fem_spin.parallel import Array


@dataclass(frozen=True, kw_only=True)
class Result:
    """A result folder. A table is a dictionary of columns, and is empty if the run has none."""

    path: Path
    summary: dict[str, Any]
    profile: dict[str, Array]
    history: dict[str, Array]
    sweep: dict[str, Array]
    times: list[float]  # of the frames of fields, in s

    @property
    def dimension(self) -> int:
        """Of the mesh."""
        return int(self.summary["dimension"])

    def fields(self, frame: int = -1) -> Any:
        """One frame as a `pyvista.UnstructuredGrid`, in SI, with the ranks' pieces joined."""
        import pyvista

        if not self.times:
            raise InputError("", f"{self.path} holds no fields")
        file = self.path / "fields" / f"{range(len(self.times))[frame]:06d}.pvtu"
        if not file.exists():
            raise InputError("", f"{file} is missing; copy the whole result folder")
        grid = pyvista.read(file)
        if not grid.n_cells:
            raise InputError("", f"{file} or one of its pieces is damaged")
        if file.read_text().count("<Piece") == 1:
            return grid
        size = max(high - low for low, high in zip(grid.bounds[::2], grid.bounds[1::2], strict=True))
        return grid.clean(tolerance=1e-11 * size, produce_merge_map=False, average_point_data=False)


def load(path: str | Path) -> Result:
    """Read a result folder, also one that a run is still writing or was stopped in. One rank will do."""
    path = Path(path)
    unfinished = not (path / "summary.json").exists() and (path / "run.json").exists()
    if unfinished:
        identity = read_json(path / "run.json")["identity"]
        summary = {"converged": False, "dimension": identity["dimension"], "case": identity}
    else:
        summary = read_json(path / "summary.json")

    def table(name: str) -> dict[str, Array]:
        return as_columns(read_rows(path / name)) if (path / name).exists() else {}

    series = (path / "fields.pvd").read_text() if (path / "fields.pvd").exists() else ""
    return Result(
        path=path,
        summary=summary,
        profile=table("profile.csv"),
        history=table("history.csv"),
        sweep=table("sweep.csv"),
        times=[float(time) for time in re.findall(r'timestep="([^"]+)"', series)],
    )
