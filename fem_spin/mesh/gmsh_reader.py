"""Gets the raw contents of a .msh or .geo file from gmsh. Runs on one rank."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_spin.device.limits import Budget
from fem_spin.errors import InputError
from fem_spin.parallel import Array

_LIBRARIES = "apt-get install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1"


@dataclass(frozen=True)
class Block:
    """Elements of one type that belong to the same physical groups."""

    dimension: int
    type: int
    name: str
    groups: list[int]
    nodes: Array  # rows of indices into the coordinates, in gmsh's order


@dataclass(frozen=True)
class RawMesh:
    """A file's contents, not yet checked."""

    coordinates: Array
    blocks: list[Block]
    groups: list[tuple[int, int, str]]  # dimension, number and name of each physical group


def refuse(path: Path, problem: str) -> InputError:
    """An error about a mesh file."""
    return InputError("mesh.file", f"{path}: {problem}")


def _check_frame(path: Path) -> None:
    """gmsh runs whatever it does not recognise as a script, so look before it does."""
    with path.open("rb") as file:
        head = file.read(16)
        file.seek(max(0, path.stat().st_size - 4096))
        last = file.read().split()[-1:]
    if not head.startswith((b"$MeshFormat\n", b"$MeshFormat\r\n")):
        raise refuse(
            path,
            "is not a gmsh mesh: it does not begin with $MeshFormat. Save it from gmsh in format "
            "2.2 or 4.1, with no byte-order mark. A gmsh script must be named .geo",
        )
    if not last[0].startswith(b"$End"):
        raise refuse(path, "is truncated: it ends inside a section. Save or copy it again")


def read(path: Path, size: float | None, refinements: int, budget: Budget) -> RawMesh:
    """Read a mesh, or mesh a script with cells of at most `size` in the file's unit."""
    script = path.suffix.lower() == ".geo"
    with tempfile.TemporaryDirectory(prefix="fem-spin-") as name:
        folder, source = Path(name), path.resolve()
        try:
            if script:
                path.open("rb").close()
            else:
                _check_frame(path)
        except OSError as error:
            raise refuse(path, f"cannot be read ({error.strerror}). Check the path") from None
        if not script:
            # gmsh picks its reader by the suffix, and runs a NAME.opt beside the file as a script.
            (folder / "mesh.msh").symlink_to(source)
            source = folder / "mesh.msh"
        task = {
            "path": str(source),
            "script": script,
            "size": size,
            "refinements": refinements,
            "most_cells": [budget.most_cells(dimension) for dimension in (1, 2, 3)],
        }
        (folder / "task.json").write_text(json.dumps(task))
        subprocess.run(
            [sys.executable, "-P", str(Path(__file__).with_name("gmsh_worker.py")), name],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
            # The worker is no part of the MPI job.
            env={k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_"))},
        )
        return _collect(path, folder, budget, "mesh.size" if size else "mesh.file")


def _collect(path: Path, folder: Path, budget: Budget, size_key: str) -> RawMesh:
    if not (folder / "answer.json").exists():
        raise refuse(path, "gmsh crashed on it. It is damaged; save it again")
    answer = json.loads((folder / "answer.json").read_text())
    if "library" in answer:
        raise refuse(path, f"gmsh cannot load ({answer['library']}). On Debian run: {_LIBRARIES}")
    if "error" in answer:
        reason = answer["error"].replace(str(folder / "mesh.msh"), path.name)
        raise refuse(path, f"gmsh cannot read it ({reason}). Mend it or save it again")
    if "cells" in answer:
        budget.enforce(answer["cells"], answer["dimension"], size_key)
    with np.load(folder / "arrays.npz") as arrays:
        tags = arrays["tags"]
        order = np.argsort(tags)
        ascending = tags[order]
        gapless = len(tags) > 0 and ascending[-1] - ascending[0] == len(tags) - 1

        def index(nodes: Array) -> Array:
            found = nodes - ascending[0] if gapless else np.searchsorted(ascending, nodes)
            return found.astype(np.int64)

        blocks = [
            Block(nodes=index(arrays[f"block{i}"]), **block)
            for i, block in enumerate(answer["blocks"])
        ]
        return RawMesh(arrays["coordinates"][order], blocks, [tuple(g) for g in answer["groups"]])
