"""Gets the contents of a mesh file or script from the process in `reader`. Runs on one rank."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_spin import standby
from fem_spin.device.limits import Budget
from fem_spin.errors import InputError
from fem_spin.parallel import Array

_LIBRARIES = "apt-get install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1"
_FORMATS = {".geo": "geo", ".xdmf": "xdmf", ".xmf": "xdmf", ".inp": "inp", ".unv": "unv"}
_FORMATS |= {".med": "med", ".rmed": "med", ".mmed": "med"}
_PATIENCE = 2.0  # seconds of meshing, after which trials estimate what the script will give
_GMSH_BYTES, _GMSH_BYTES_PER_CELL = 500e6, 2000  # well over what gmsh needs, at rest and per cell


@dataclass(frozen=True)
class Block:
    """Cells, or the corners of facets of one shape."""

    dimension: int
    nodes: Array  # rows of indices into the coordinates, in gmsh's order
    groups: dict[int, Array]  # a group's number to a flag on each row, or one flag for all

    def members(self, numbers: list[int]) -> Array:
        """Which rows are in one of these groups."""
        inside = np.zeros(len(self.nodes), dtype=bool)
        for number in self.groups.keys() & numbers:
            inside |= self.groups[number]
        return inside


@dataclass(frozen=True)
class RawMesh:
    """A file's contents, in cells of one kind, not yet checked."""

    coordinates: Array
    blocks: list[Block]
    groups: list[tuple[int, int, str]]  # dimension, number and name of each physical group
    numbered: bool  # whether those numbers are the file's own, so that a case can use them
    cell: tuple[str, int, list[list[float]]]  # gmsh's shape, the order and the reference nodes
    sources: list[str]  # the files that a script included or merged
    left_out: list[int]  # a script's bodies that are in no physical group
    tags: list[tuple[str, int, list[int]]]  # of a slice: see `reader.xdmf.read_slice`


def refuse(path: Path, problem: str) -> InputError:
    """An error about a mesh file."""
    return InputError("mesh.file", f"{path}: {problem}")


def format_of(path: Path) -> str:
    """By the suffix, but a gmsh mesh may have any name other than a script's."""
    form = _FORMATS.get(path.suffix.lower(), "msh")
    with suppress(OSError), path.open("rb") as file:
        if form != "geo" and file.read(11) == b"$MeshFormat":
            return "msh"
    return form


def _check_frame(path: Path, form: str) -> None:
    """gmsh runs whatever it does not recognise as a script, so look before it does."""
    try:
        with path.open("rb") as file:
            head = file.read(256)
            file.seek(max(0, path.stat().st_size - 4096))
            last = file.read().split()[-1:]
    except OSError as error:
        raise refuse(path, f"cannot be read ({error.strerror}). Check the path") from None
    if form == "msh" and not head.startswith((b"$MeshFormat\n", b"$MeshFormat\r\n")):
        raise refuse(
            path,
            "is not a gmsh mesh: it does not begin with $MeshFormat. Save it from gmsh in format "
            "2.2 or 4.1, with no byte-order mark. Other files must be named .geo, .xdmf, .med, "
            ".inp or .unv",
        )
    if form == "med" and not head.startswith(b"\x89HDF"):
        raise refuse(path, "is not a MED file: it does not begin as HDF5 does")
    if form == "unv" and head.split()[:1] != [b"-1"]:
        raise refuse(path, "is not a UNV file: it does not begin with -1")
    if (end := {"msh": b"$End", "unv": b"-1"}.get(form)) and not b"".join(last).startswith(end):
        raise refuse(path, "is truncated: it ends inside a section. Save or copy it again")


@contextmanager
def _worker(folder: Path, job: str) -> Iterator[subprocess.Popen[bytes]]:
    process = standby.reader()
    try:
        assert process.stdin
        with suppress(BrokenPipeError), process.stdin as pipe:  # It has crashed, as `_answer` says.
            pipe.write(json.dumps([str(folder), job]).encode())
        yield process
    finally:
        process.kill()
        process.wait()


def _has_ended(process: subprocess.Popen[bytes], seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


def _answer(folder: Path, script: bool) -> dict[str, Any]:
    def said(job: str) -> dict[str, Any]:
        path = folder / f"{job}.json"
        return dict(json.loads(path.read_text())) if path.exists() else {}

    with _worker(folder, "mesh") as mesher:
        if script and not _has_ended(mesher, _PATIENCE) and not (folder / "meshed").exists():
            with _worker(folder, "trial") as trial:
                while not (_has_ended(trial, 0.05) or (folder / "meshed").exists()):
                    if mesher.poll() is not None:
                        break
            if said("trial").keys() & {"cells", "refusal"} and not (folder / "meshed").exists():
                return said("trial")
        status = mesher.wait()
    if script and status == 0 and not said("mesh"):
        return {"refusal": "ends gmsh before the mesh can be taken. Remove its Exit command"}
    return said("mesh") or {"refusal": "gmsh crashed on it. It is damaged; save it again"}


def read(
    path: Path,
    budget: Budget,
    *,
    size: float | None,
    refinements: int,
    facet_file: Path | None,
    curved: bool = False,
    share: tuple[int, int] | None = None,
) -> RawMesh:
    """Read a mesh, or mesh a script with cells of at most `size` in the file's unit.

    `curved` raises a script's straight cells to order 2, which shows where its walls bend.
    The `share` (i, n) reads slice i of n of an XDMF file; it has no blocks if that cannot be done.
    """
    form, most = format_of(path), [budget.most_cells(dimension) for dimension in (1, 2, 3)]
    for each in filter(None, (path, facet_file)):
        _check_frame(each, form)
    memory = _GMSH_BYTES + min(0.8 * budget.memory, _GMSH_BYTES_PER_CELL * max(most))
    task = {
        "path": str(path.resolve()),
        "format": form,
        "facet_file": facet_file and str(facet_file.resolve()),
        "size": size,
        "refinements": refinements,
        "curved": curved,
        "share": share,
        "most_cells": most,
        "memory": memory,
        "parent": os.getpid(),
    }
    with tempfile.TemporaryDirectory(prefix="fem-spin-") as name:
        folder = Path(name)
        (folder / "task.json").write_text(json.dumps(task))
        answer = _answer(folder, form == "geo")
        if "cells" in answer:
            budget.enforce(
                answer["cells"], answer["dimension"], f"mesh.{'size' if size else 'file'}"
            )
        if problem := _problem(answer, form):
            raise refuse(path, problem.replace(str(folder / f"mesh.{form}"), path.name))
        return _load(folder, answer, numbered=form not in ("med", "inp", "unv"))


def _problem(answer: dict[str, Any], form: str) -> str | None:
    if "library" in answer:
        return f"gmsh cannot load ({answer['library']}). On Debian run: {_LIBRARIES}"
    if "memory" in answer:
        return (
            f"was stopped at {answer['memory'] / 1e9:.3g} GB of memory, more than a mesh within "
            "the limits takes. Check its sizes, or raise `cells` or `memory` under [limits]"
        )
    if "error" in answer:
        failure = "cannot be read" if form in ("xdmf", "inp") else "gmsh cannot read it"
        return f"{failure} ({' '.join(answer['error'].split())}). Correct it or save it again"
    return answer.get("refusal")


def _load(folder: Path, answer: dict[str, Any], *, numbered: bool) -> RawMesh:
    with (folder / "arrays.npy").open("rb") as file:
        coordinates = np.load(file)
        blocks = [
            Block(block["dimension"], np.load(file), {n: np.load(file) for n in block["groups"]})
            for block in answer["blocks"]
        ]
    return RawMesh(
        coordinates,
        blocks,
        groups=[tuple(group) for group in answer["groups"]],
        numbered=numbered,
        cell=answer.get("cell", ("Point", 1, [])),
        sources=answer.get("sources", []),
        left_out=answer.get("left_out", []),
        tags=answer.get("tags", []),
    )
