"""The grids of an XDMF file, their arrays, and the groups that their tags stand for.

meshio reads only a file of one grid, while DOLFINx writes a grid for each set of tags. It also
cannot read the mixed topologies of order 2 that it writes. So the XML is followed here, and h5py
reads the arrays. The solver's own process uses this module too, but reads no array with it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from .errors import IndivisibleError, RefusalError

type Array = NDArray[Any]
type Node = ElementTree.Element
type Tag = tuple[str, int, list[int]]  # an attribute's name, its dimension and its distinct values

_DIMENSIONS = {"polyv": 0, "polyl": 1, "edge": 1, "tri": 2, "quad": 2}
_DIMENSIONS |= dict.fromkeys(("tet", "pyramid", "wedge", "hex"), 3)
_NOT_TAGS = ("gmsh:geometrical", "gmsh:dim_tags", "vtkOriginalCellIds", "vtkGhostType")
_UNNUMBERED = 1_000_000  # groups from here on are known only by name


def _shape(item: Node) -> list[int]:
    return [int(count) for count in item.attrib["Dimensions"].split()]


def _taken(source: Any, shape: list[int], rows: int, share: tuple[int, int] | None) -> Array:
    """All of a stored array, or one of several even slices of it when seen as so many `rows`."""
    if not share:
        return np.reshape(np.array(source[()], copy=None), shape)
    if source.size != math.prod(shape) or not source.size or source.size % rows:
        raise IndivisibleError
    width, stride = source.size // rows, source.size // len(source)
    start, stop = (rows * each // share[1] * width for each in (share[0], share[0] + 1))
    values = np.ravel(source[start // stride : -(-stop // stride)])
    return np.array(values[start % stride :][: stop - start]).reshape(-1, width)


@dataclass(frozen=True)
class Grid:
    """A grid with elements. With the `share` (i, n), it gives slice i of n of each array."""

    node: Node
    topology: Node
    root: Node
    path: Path
    share: tuple[int, int] | None

    @property
    def kind(self) -> str:
        return (self.topology.get("TopologyType") or self.topology.get("Type") or "").lower()

    @property
    def dimension(self) -> int:
        """Of a topology that is not mixed."""
        found = [d for start, d in _DIMENSIONS.items() if self.kind.startswith(start)]
        if not found or self.kind in ("tetrahedron_20", "tet_20"):
            raise RefusalError(f"the topology {self.kind!r} is not supported")
        return found[0]

    @property
    def declared(self) -> int:
        """The number of elements, or 0 if the topology does not state it."""
        get = self.topology.get
        return int(get("NumberOfElements") or get("Dimensions", "0").split()[0])

    @property
    def count(self) -> int:
        """The number of elements of a topology that is not mixed."""
        return self.declared or _shape(self._item(self.topology))[0]

    def _item(self, parent: Node) -> Node:
        item = parent.find("DataItem")
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "") if reference == "XML" else reference
            item = self.root.find(target.strip().removeprefix("/Xdmf/"))
        if item is None or item.get("ItemType", "Uniform") != "Uniform":
            raise RefusalError(f"its {parent.tag} is not one plain DataItem")
        return item

    def _size(self, parent: Node) -> int:
        return math.prod(_shape(self._item(parent)))

    def _array(self, parent: Node, rows: int) -> Array:
        item, folder = self._item(parent), self.path.parent
        text, form = (item.text or "").strip(), item.get("Format", "XML")
        kind = item.get("DataType") or item.get("NumberType")
        whole = kind != "Float" if kind else parent.tag == "Topology"
        if form == "XML":
            values = np.array(text.split(), dtype=float)
            values = values.astype(np.int64) if whole and not (values % 1).any() else values
        elif form == "HDF":
            import h5py

            name, _, inner = text.rpartition(":")
            if not (folder / name).is_file():
                raise RefusalError(
                    f"keeps its arrays in {name}, which is missing. Copy that file too"
                )
            with h5py.File(folder / name, "r", locking=False) as file:
                return _taken(file[inner], _shape(item), rows, self.share)
        else:
            order = ">" if item.get("Endian") == "Big" else "<"
            code = f"{order}{'i' if whole else 'f'}{item.get('Precision', '4')}"
            load: Any = np.memmap if self.share else np.fromfile
            keys = {"mode": "r"} if self.share else {}
            values = load(folder / text, code, offset=int(item.get("Seek", 0)), **keys)
        return _taken(values, _shape(item), rows, self.share)

    def points(self) -> tuple[Array, int] | None:
        """Rows (x, y, z) and their number in the whole grid, if it has points of its own."""
        geometry = self.node.find("Geometry")
        if geometry is None or geometry.find("DataItem") is None:
            return None
        form = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
        if form not in ("X", "XY", "XYZ"):
            raise RefusalError(f"the geometry {form!r} is not supported")
        count = self._size(geometry) // len(form)
        points = self._array(geometry, count).astype(float).reshape(-1, len(form))
        return np.pad(points, ((0, 0), (0, 3 - len(form)))), count

    def numbers(self) -> Array:
        """The topology's array, counting from 0."""
        numbers = self._array(self.topology, self.count).astype(np.int64)
        return numbers - int(self.topology.get("BaseOffset", 0))

    def tags(self, elements: int) -> dict[str, Array]:
        """The attributes that can be tags, of which each must have a value for all `elements`."""
        attributes = {
            attribute.get("Name", ""): attribute
            for attribute in self.node.findall("Attribute[@Center='Cell']")
            if attribute.get("Name") not in _NOT_TAGS
            and attribute.get("AttributeType", "Scalar") == "Scalar"
        }
        found = {name: self._array(a, self._size(a)).ravel() for name, a in attributes.items()}
        if "gmsh:physical" in found:
            found = {"gmsh:physical": np.abs(found["gmsh:physical"])}
        else:
            found = {name: v for name, v in found.items() if v.dtype.kind in "iu"} or {
                name: v for name, v in found.items() if (abs(v) < 2**31).all() and not (v % 1).any()
            }
        for name in found:
            if self._size(attributes[name]) != elements:
                raise RefusalError(f"its attribute {name!r} has not one value for each element")
        return {name: values.astype(np.int64) for name, values in found.items()}

    def lacks_nodes(self) -> RefusalError:
        return RefusalError(f"{self.path.name} has elements on nodes that the mesh lacks")


def grids_of(path: Path, share: tuple[int, int] | None = None) -> Iterator[Grid]:
    root = ElementTree.parse(path).getroot()
    for node in root.iter("Grid"):
        if (topology := node.find("Topology")) is not None:
            yield Grid(node, topology, root, path, share)


def name_groups(tags: list[Tag]) -> tuple[dict[tuple[int, int], str], list[dict[int, int]]]:
    """The groups' names by dimension and number, and for each attribute its values' groups.

    A tag is known by its number, or as ATTRIBUTE:NUMBER where there are several attributes.
    """
    names: dict[tuple[int, int], str] = {}
    several: dict[str, int] = {}
    numbers: list[dict[int, int]] = [{} for _ in tags]
    sets = {(dimension, name) for name, dimension, _ in tags}
    for (name, dimension, values), own in zip(tags, numbers, strict=True):
        alone = sum(d == dimension for d, _ in sets) == 1
        for value in values:
            label = "" if alone else f"{name}:{value}"
            own[value] = value if alone else several.setdefault(label, _UNNUMBERED + len(several))
            names[dimension, own[value]] = label
    for dimension, number in names:
        # -1 commonly marks what has no tag.
        if number < -1 and (dimension, -number) in names:
            raise RefusalError(
                f"has both the tags {-number} and {number}, which gmsh would mean as one group. "
                "Save the tags without signs"
            )
    return names, numbers
