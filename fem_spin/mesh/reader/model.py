"""Takes the mesh out of gmsh's current model."""

import re
from collections.abc import Callable

import gmsh
import numpy as np

from .contents import ALL, Array, Block, Contents, decoded, element, positions
from .errors import RefusalError

type GroupsOf = Callable[[int, Array], dict[int, Array]]


def _name(dimension: int, number: int) -> str:
    try:
        return str(gmsh.model.getPhysicalName(dimension, number)).strip()
    except UnicodeDecodeError as error:
        return decoded(error.object)


def _refuse_lost_names(names: dict[tuple[int, int], str]) -> None:
    """Saving MED, gmsh puts the reversed part of the group N into a group G_2D_-N of its own."""
    labels = set(names.values())
    for label in labels:
        if re.fullmatch(r"G_\dD_-\d+", label) and label.replace("-", "") not in labels:
            raise RefusalError(
                f"has the group {label}, a part of another group that lost its name because it was "
                "listed with a minus sign. Define that group with Abs(...), or save as .msh"
            )


def export(*, only_grouped: bool = False, groups_of: GroupsOf | None = None) -> Contents:
    """One block for each entity and element type, in gmsh's order, on which checkpoints rely.

    `groups_of` gives the groups from a dimension and element numbers, in place of the entities'.
    """
    numbers, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    numbers, blocks = numbers[order], []
    for dimension, entity in gmsh.model.getEntities():
        # The sign of a tag is the entity's orientation in the group.
        whole = {abs(int(n)): ALL for n in gmsh.model.getPhysicalGroupsForEntity(dimension, entity)}
        if only_grouped and not whole:
            continue
        for kind, own, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
            groups = groups_of(dimension, own.astype(np.int64)) if groups_of else whole
            rows = positions(numbers, nodes, "nodes").reshape(len(own), -1)
            blocks.append(Block(element(kind), rows, groups))
    names = {(d, abs(n)): _name(d, abs(n)) for d, n in gmsh.model.getPhysicalGroups()}
    _refuse_lost_names(names)
    return Contents(coordinates.reshape(-1, 3)[order], blocks, names)


def refine(times: int, order: int) -> None:
    """Halve all cells. New nodes follow a script's geometry, but not a file's curved cells."""
    for _ in range(times):
        gmsh.model.mesh.refine()
    if order > 1:
        gmsh.model.mesh.setOrder(order)
