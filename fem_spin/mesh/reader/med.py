"""MED files. gmsh reads the elements and their groups, and h5py the groups of nodes."""

from collections.abc import Iterator
from pathlib import Path

import gmsh
import numpy as np

from . import model, node_sets
from .contents import Array, Contents, decoded
from .errors import RefusalError


def _node_groups(path: Path) -> Iterator[tuple[str, Array]]:
    """Each group's name and the coordinates of its nodes. A node has one family of groups."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if len(meshes := list(file["ENS_MAA"])) > 1:
            raise RefusalError(f"holds the meshes {', '.join(meshes)}. Save only one")
        mesh = file["ENS_MAA"][meshes[0]]
        step = mesh if "NOE" in mesh else next(iter(mesh.values()))
        families = file.get(f"FAS/{meshes[0]}/NOEUD") or step.get("FAS/NOEUD")
        if not families or "FAM" not in step["NOE"]:
            return
        own = step["NOE/FAM"][()]
        points = step["NOE/COO"][()].reshape(-1, len(own)).T
        groups: dict[str, list[int]] = {}
        for family in families.values():
            text = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
            for start in range(0, len(text), 80):
                name = decoded(text[start : start + 80].strip(b"\0"))
                groups.setdefault(name, []).append(family.attrs["NUM"])
    for name, numbers in groups.items():
        yield name, np.pad(points[np.isin(own, numbers)], ((0, 0), (0, 3 - points.shape[1])))


def read(link: Path) -> Contents:
    """Groups of elements, and the facets of groups of nodes."""
    groups = list(_node_groups(link))
    gmsh.open(str(link))
    mesh = model.export()
    whole_row = np.dtype((np.void, 24))
    for name, points in groups if mesh.dimension else []:
        known, wanted = (
            np.ascontiguousarray(x).view(whole_row) for x in (mesh.coordinates, points)
        )
        node_sets.add_facets(mesh, name, np.flatnonzero(np.isin(known, wanted)))
    return mesh
