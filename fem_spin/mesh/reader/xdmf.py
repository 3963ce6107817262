"""XDMF meshes with their tags on cells and facets, whole or in slices."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .contents import ALL, Array, Block, Contents
from .errors import IndivisibleError, RefusalError
from .grids import Grid, Tag, grids_of, name_groups

# The codes of a mixed topology: dimension and number of nodes.
_MIXED = {1: (0, 1), 2: (1, 2), 4: (2, 3), 5: (2, 4), 6: (3, 4), 7: (3, 5), 8: (3, 6), 9: (3, 8)}
_MIXED |= {34: (1, 3), 35: (2, 9), 36: (2, 6), 37: (2, 8), 38: (3, 10), 39: (3, 13), 40: (3, 15)}
_MIXED |= {48: (3, 20), 50: (3, 27)}


def _mixed(numbers: Array, total: int) -> Iterator[Block]:
    """A block for each run of like elements."""
    start, window = 0, 16
    while start < len(numbers):
        if (code := int(numbers[start])) not in _MIXED:
            raise RefusalError(f"the element {code} of its mixed topology is not supported")
        dimension, count = _MIXED[code]
        # A polyline, and by the standard a polyvertex, gives its number of nodes first.
        counted = code == 2 or (code == 1 and total < 0)
        width = 1 + counted + count
        rows = numbers[start : start + width * window]
        rows = rows[: len(rows) // width * width].reshape(-1, width)
        alike = (rows[:, 0] == code) & ((rows[:, 1] == count) | (not counted))
        rows = rows if alike.all() else rows[: alike.argmin()]
        if not len(rows):
            raise RefusalError("its mixed topology is damaged, or holds lines of several segments")
        yield Block.from_vtk(dimension, rows[:, -count:])
        start, window = start + rows.size, 4 * len(rows)


def _blocks(grid: Grid) -> list[Block]:
    numbers, total = grid.numbers(), grid.declared
    if grid.kind == "mixed":
        try:
            blocks = list(_mixed(numbers.ravel(), -1))
            if total in (0, sum(len(block.nodes) for block in blocks)):
                return blocks
        except RefusalError:
            pass
        return list(_mixed(numbers.ravel(), total))
    dimension = grid.dimension
    return [Block.from_vtk(dimension, numbers.reshape(grid.count, -1))] if numbers.size else []


def _matched(known: Array, points: Array) -> Array:
    """For each of a further grid's points the mesh's node there, or -1."""
    if np.array_equal(known, points):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    distances, nearest = KDTree(known).query(points)
    return np.where(distances <= 1e-7 * np.ptp(known, axis=0).max(), nearest, -1)


def read(paths: list[Path]) -> Contents:
    """The grids of these files as one mesh. The first grid with nodes gives the nodes."""
    mesh = Contents(np.zeros((0, 3)), [], {})
    tagged: list[tuple[str, Block, Array]] = []
    for path in paths:
        numbers = np.arange(len(mesh.coordinates))
        for grid in grids_of(path):
            if found := grid.points():
                mesh.coordinates = mesh.coordinates if len(mesh.coordinates) else found[0]
                numbers = _matched(mesh.coordinates, found[0])
            blocks = _blocks(grid)
            for block in blocks:
                known = block.nodes.min() >= 0 and block.nodes.max() < len(numbers)
                if not known or (numbers[block.nodes] < 0).any():
                    raise grid.lacks_nodes()
                block.nodes = numbers[block.nodes]
            mesh.blocks += blocks
            ends = np.cumsum([0] + [len(block.nodes) for block in blocks])
            for name, values in grid.tags(ends[-1]).items():
                parts = np.split(values, ends[1:])
                tagged += [(name, *pair) for pair in zip(blocks, parts, strict=False)]
    mesh.names, groups = name_groups([_tag(*each) for each in tagged])
    for (_, block, values), own in zip(tagged, groups, strict=True):
        block.groups |= {number: values == value for value, number in own.items()}
    if not any(block.groups for block in mesh.cells):
        mesh.names[mesh.dimension, 0] = ""
        for block in mesh.cells:
            block.groups[0] = ALL
    return mesh


def _tag(name: str, block: Block, values: Array) -> Tag:
    return name, block.element.dimension, np.unique(values).tolist()


def read_slice(
    paths: list[Path], share: tuple[int, int], admit: Callable[[float, int], None]
) -> tuple[Contents, list[Tag]]:
    """Slice i of n of the nodes and of each grid's elements, which keep the file's node numbers.

    Only all slices together tell the groups. So a block's `groups` hold the values of attributes,
    under their index in the list of tags. `admit` may refuse a number of cells of a dimension.
    """
    grids = [grid for path in paths for grid in grids_of(path, share)]
    if any(grid.kind.startswith(("mixed", "wedge", "pyramid")) for grid in grids):
        raise IndivisibleError
    dimension = max(grid.dimension for grid in grids)
    admit(sum(grid.count for grid in grids if grid.dimension == dimension), dimension)
    mesh, nodes, tags = Contents(np.zeros((0, 3)), [], {}), 0, list[Tag]()
    for grid in grids:
        if found := grid.points():
            if not nodes:
                mesh.coordinates, nodes = found
            elif found[1] != nodes or not np.array_equal(found[0], mesh.coordinates):
                raise IndivisibleError
        block = Block.from_vtk(grid.dimension, grid.numbers())
        if ((block.nodes < 0) | (block.nodes >= nodes)).any():
            raise grid.lacks_nodes()
        mesh.blocks.append(block)
        for name, values in grid.tags(grid.count).items():
            block.groups[len(tags)] = values
            tags.append(_tag(name, block, values))
    return mesh, tags
