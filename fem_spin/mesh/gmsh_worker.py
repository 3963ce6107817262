"""Reads or meshes one file with gmsh, as a process of its own, and saves plain arrays.

A separate process keeps gmsh's crashes, memory and global state away from the solver and from a
user's own gmsh session. It imports nothing from the package, to start quickly.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

# Cells of edge h in a volume h^d, for gmsh's default algorithms.
_CELLS_PER_CUBE = {1: 1.0, 2: 2.3, 3: 4.6}


def _estimate_cells(gmsh: Any, dimension: int) -> float:
    """From the bounding box of each body and the largest cell size, before any meshing."""
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    volume = 0.0
    for entity in gmsh.model.getEntities(dimension):
        try:
            volume += gmsh.model.occ.getMass(*entity)
        except Exception:  # gmsh raises no narrower kind; this body is not OpenCASCADE's
            low, high = np.reshape(gmsh.model.getBoundingBox(*entity), (2, 3))
            volume += math.prod(sorted(high - low)[-dimension:])
    return _CELLS_PER_CUBE[dimension] * volume / size**dimension


def _export(gmsh: Any, folder: Path) -> dict[str, Any]:
    """Save the nodes, and one block of elements for each entity and element type."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    arrays = {"tags": tags, "coordinates": coordinates.reshape(-1, 3)}
    blocks: list[dict[str, Any]] = []
    for dimension, entity in gmsh.model.getEntities():
        groups = [int(g) for g in gmsh.model.getPhysicalGroupsForEntity(dimension, entity)]
        kinds, _, nodes = gmsh.model.mesh.getElements(dimension, entity)
        for kind, connectivity in zip(kinds, nodes, strict=True):
            name, _, _, count, _, _ = gmsh.model.mesh.getElementProperties(kind)
            arrays[f"block{len(blocks)}"] = connectivity.reshape(-1, count)
            blocks.append(
                {"dimension": dimension, "type": int(kind), "name": name, "groups": groups}
            )
    np.savez(folder / "arrays.npz", **arrays)
    named = [(d, g, gmsh.model.getPhysicalName(d, g)) for d, g in gmsh.model.getPhysicalGroups()]
    return {"blocks": blocks, "groups": named}


def _work(task: dict[str, Any], folder: Path) -> dict[str, Any]:
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(task["path"])
    dimension = max(gmsh.model.getDimension(), 1)
    factor = 2.0 ** (dimension * task["refinements"])

    def too_large(cells: float) -> dict[str, Any] | None:
        over = cells > task["most_cells"][dimension - 1]
        return {"cells": cells, "dimension": dimension} if over else None

    if task["script"]:
        if task["size"]:
            gmsh.option.setNumber("Mesh.MeshSizeMax", task["size"])
        if refusal := too_large(factor * _estimate_cells(gmsh, dimension)):
            return refusal
        if not gmsh.model.mesh.getElementTypes(dimension).size:
            gmsh.model.mesh.generate(dimension)
    if task["refinements"]:
        kinds, elements, _ = gmsh.model.mesh.getElements(dimension)
        if refusal := too_large(factor * sum(map(len, elements))):
            return refusal
        order = max((gmsh.model.mesh.getElementProperties(k)[2] for k in kinds), default=1)
        for _ in range(task["refinements"]):
            gmsh.model.mesh.refine()
        if order > 1:
            gmsh.model.mesh.setOrder(order)
    return _export(gmsh, folder)


def main(folder: Path) -> None:
    """Do what `folder`/task.json asks, and answer in answer.json."""
    try:
        answer = _work(json.loads((folder / "task.json").read_text()), folder)
    except OSError as error:
        answer = {"library" if ".so" in str(error) else "error": str(error)}
    except Exception as error:  # gmsh raises no narrower kind
        answer = {"error": str(error)}
    (folder / "answer.json").write_text(json.dumps(answer))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
