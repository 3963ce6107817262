"""The mesh of a run that can be resumed, which an adaptation could not be trusted to find again."""

from pathlib import Path
from typing import Any
from zipfile import BadZipFile

from mpi4py import MPI

import numpy as np

from fem_spin.device.limits import Budget
from fem_spin.discrete.problem import Problem
from fem_spin.errors import OutputError
from fem_spin.files.atomic import replacing
from fem_spin.mesh.dealt import DealtMesh
from fem_spin.mesh.grid import Grid
from fem_spin.mesh.meshing import Meshing
from fem_spin.mesh.whole import WholeMesh
from fem_spin.parallel import on_root, together


def _path(folder: Path) -> Path:
    return folder / "checkpoint" / "mesh.npz"


def write(folder: Path, meshing: Meshing, warnings: list[str], comm: MPI.Comm) -> None:
    """With the `warnings` that were given when the mesh was chosen. Collective."""
    if isinstance(meshing, DealtMesh):
        meshing = meshing.gathered()

    def store() -> None:
        arrays: dict[str, Any] = meshing.arrays() | {"warnings": np.array(warnings, dtype=str)}
        with replacing(_path(folder)) as file:
            np.savez(file, **arrays)

    on_root(comm, store)


def _load(path: Path, comm: MPI.Comm) -> tuple[Grid | WholeMesh, list[str]]:
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file))
        warnings = arrays.pop("warnings").tolist()
        if "round" in arrays:
            return Grid.from_arrays(arrays), warnings
        return WholeMesh.from_arrays(arrays, comm), warnings
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        raise OutputError(f"{path} is damaged. Start again with --overwrite") from None


def read(folder: Path, problem: Problem) -> tuple[Meshing, list[str]]:
    """A run of format 1 has none, and was on the mesh that its case starts from. Collective."""
    comm, device, own = problem.comm, problem.device, problem.discretisation.meshing
    if not on_root(comm, _path(folder).exists):
        if own and not device.mesh.target:
            return own, []
        return device.mesh.start(
            device, Budget.of(problem.limits, problem.solver.degree, comm), comm
        ), []
    with together(comm):
        found, warnings = _load(_path(folder), comm) if comm.rank == 0 else (None, [])
    grid, warnings = comm.bcast((found if isinstance(found, Grid) else None, warnings))
    return grid or WholeMesh.shared(found if isinstance(found, WholeMesh) else None, comm), warnings
