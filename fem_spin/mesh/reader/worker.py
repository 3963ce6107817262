"""The entry point of the reading process."""

import importlib
import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from . import guard

if TYPE_CHECKING:
    from .contents import Contents


def _save(mesh: "Contents", folder: Path) -> dict[str, Any]:
    """Put the cells and the facets into arrays.npy, one array after another, and describe them."""
    dimension = mesh.dimension
    kept = [block for block in mesh.blocks if block.element.dimension >= dimension - 1]
    with (folder / "arrays.npy").open("wb") as file:
        np.save(file, mesh.coordinates)
        for block in kept:
            shape = block.element
            nodes = block.nodes if shape.dimension == dimension else block.nodes[:, : shape.corners]
            for array in (nodes, *block.groups.values()):
                np.save(file, array)
    blocks = [{"dimension": block.element.dimension, "groups": [*block.groups]} for block in kept]
    answer = {"blocks": blocks, "groups": [(*key, name) for key, name in mesh.names.items()]}
    if dimension:
        cell = mesh.cells[0].element
        answer["cell"] = [cell.shape, cell.order, cell.points.tolist()]
    return answer


def _work(request: dict[str, Any], folder: Path, job: str) -> dict[str, Any]:
    try:
        import gmsh
    except OSError as error:
        return {"library": str(error)}
    from . import prepare
    from .contents import decoded
    from .errors import RefusalError, TooLargeError

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    task, facts = prepare.Task(**request), dict[str, Any]()
    try:
        if job == "trial":
            prepare.try_sizes(task, folder)
            return {}
        return _save(prepare.prepare(task, folder, facts), folder) | facts
    except TooLargeError as error:
        return {"cells": error.args[0], "dimension": error.args[1]}
    except RefusalError as error:
        return {"refusal": str(error)}
    except UnicodeDecodeError as error:  # gmsh's message quotes the file
        return {"error": decoded(error.object)[:200]}
    except Exception as error:  # gmsh raises no narrower kind
        return {"error": str(error)}


def main() -> None:
    """Standard input names a folder and a job, "mesh" or "trial", to do on its task.json.

    The answer goes into JOB.json there.
    """
    with suppress(OSError):  # `_work` reports it.
        importlib.import_module(".prepare", __package__)
    if not (order := sys.stdin.read()):
        os._exit(0)
    name, job = json.loads(order)
    folder = Path(name)
    request = json.loads((folder / "task.json").read_text())
    guard.watch(request.pop("parent"), request.pop("memory"), folder / f"{job}.json")
    guard.answer(folder / f"{job}.json", _work(request, folder, job))
