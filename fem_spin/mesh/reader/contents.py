"""A mesh as arrays, in gmsh's element types and node order, whatever file it came from."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import gmsh
import numpy as np
from numpy.typing import NDArray

from .errors import RefusalError

type Array = NDArray[Any]

ALL = np.ones(1, dtype=bool)  # broadcasts to a flag on every element

# The corners of each shape's sides, in Abaqus's order.
SIDES: dict[str, list[list[int]]] = {
    "Line": [[0], [1]],
    "Triangle": [[0, 1], [1, 2], [2, 0]],
    "Quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "Tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "Pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    "Prism": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "Hexahedron": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}
SIDE_TYPES = {1: 15, 2: 1, 3: 2, 4: 3}  # by the number of corners

# gmsh's type, by dimension and number of nodes.
TYPES = {
    0: {1: 15},
    1: {2: 1, 3: 8},
    2: {3: 2, 4: 3, 6: 9, 8: 16, 9: 10, 10: 21},
    3: {4: 4, 5: 7, 6: 6, 8: 5, 10: 11, 13: 19, 15: 18, 20: 17, 27: 12},
}
# XDMF and Abaqus order the nodes as VTK does. These types differ in gmsh.
_HEXAHEDRON = [*range(9), 11, 16, 9, 17, 10, 18, 19, 12, 15, 13, 14]
_FROM_VTK = {
    11: [*range(8), 9, 8],
    12: [*_HEXAHEDRON, 24, 22, 20, 21, 23, 25, 26],
    17: _HEXAHEDRON,
    18: [*range(7), 8, 12, 7, 13, 14, 9, 11, 10],
    19: [*range(6), 8, 9, 6, 10, 7, 11, 12],
}


@dataclass(frozen=True)
class Element:
    """One of gmsh's element types."""

    type: int
    shape: str
    dimension: int
    order: int
    corners: int
    points: Array  # the nodes' reference coordinates, in three columns

    def of_order(self, order: int) -> "Element":
        """The complete Lagrange element of this shape."""
        shape = "Quadrangle" if self.shape == "Quadrilateral" else self.shape
        return element(gmsh.model.mesh.getElementType(shape, order)) if self.dimension else self

    def basis(self, points: Array) -> Array:
        """The shape functions, in columns, at rows of reference coordinates."""
        values = gmsh.model.mesh.getBasisFunctions(self.type, points.ravel(), "Lagrange")[1]
        return np.reshape(values, (len(points), -1))


@cache
def element(kind: int) -> Element:
    """The element of gmsh's type number `kind`."""
    name, dimension, order, count, points, corners = gmsh.model.mesh.getElementProperties(kind)
    if dimension and name.split()[0] not in SIDES:
        raise RefusalError(f"the element {name} is not supported")
    padded = np.zeros((count, 3))
    padded[:, :dimension] = np.reshape(points, (count, -1))[:, :dimension]
    return Element(
        int(kind), name.split()[0], dimension, order, corners if dimension else 1, padded
    )


@dataclass
class Block:
    """Elements of one type."""

    element: Element
    nodes: Array  # rows of indices into the coordinates
    groups: dict[int, Array] = field(default_factory=dict)  # number to flags on the elements

    @classmethod
    def from_vtk(cls, dimension: int, nodes: Array) -> "Block":
        """From rows of nodes in VTK's order."""
        if (kind := TYPES[dimension].get(nodes.shape[1])) is None:
            raise RefusalError(f"{dimension}D elements of {nodes.shape[1]} nodes are not supported")
        return cls(element(kind), nodes[:, _FROM_VTK.get(kind, slice(None))].astype(np.int64))

    def inherited(self, parents: Array) -> dict[int, Array]:
        """The groups of new elements that come from these rows."""
        return {n: flags if len(flags) == 1 else flags[parents] for n, flags in self.groups.items()}


@dataclass
class Contents:
    """Nodes, elements, and the names of the groups by dimension and number."""

    coordinates: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str]

    @property
    def dimension(self) -> int:
        return max((block.element.dimension for block in self.blocks), default=0)

    @property
    def cells(self) -> list[Block]:
        """The blocks of the highest dimension."""
        dimension = self.dimension
        return [block for block in self.blocks if block.element.dimension == dimension]

    def new_group(self, dimension: int, name: str) -> int:
        """A number for a group that the file knows only by name."""
        number = max((number for _, number in self.names), default=0) + 1
        self.names[dimension, number] = name
        return number


def positions(ascending: Array, wanted: Array, what: str) -> Array:
    """Where each of the `wanted` numbers stands among a file's numbers of nodes or elements."""
    if not wanted.size:
        return wanted.astype(np.int64)
    if len(ascending) and ascending[0] <= wanted.min() and wanted.max() <= ascending[-1]:
        if ascending[-1] - ascending[0] == len(ascending) - 1:
            return np.asarray(wanted - ascending[0]).view(np.int64)
        found = np.searchsorted(ascending, wanted)
        if (ascending[found] == wanted).all():
            return found
    raise RefusalError(f"refers to {what} that it does not define. Save it again")


def decoded(name: bytes) -> str:
    """A group's name. Older programs write Latin-1, and MED pads with blanks."""
    try:
        return name.decode().strip()
    except UnicodeDecodeError:
        return name.decode("latin-1").strip()
