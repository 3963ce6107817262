"""Has every rank read one slice of a large XDMF file, through a `reader` process of its own."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import ParseError

from mpi4py import MPI

import numpy as np

from fem_spin.device.limits import Budget
from fem_spin.mesh.exchange import Route, before, quantiles
from fem_spin.mesh.raw import Block, RawMesh, format_of, read, refuse
from fem_spin.mesh.reader.errors import RefusalError
from fem_spin.mesh.reader.grids import grids_of, name_groups
from fem_spin.parallel import Array, anywhere, on_root, together

FEWEST_CELLS = 500_000  # Fewer are not worth a reading process on every rank.
_LONGEST_XML = 1e6  # bytes. A longer file has its arrays inline, and cannot be read in part.


@dataclass(frozen=True)
class Slice:
    """Some of a file's nodes, cells and facets. Elements have the file's node numbers.

    The coordinates are this rank's run of the file's. Cells are spread by their highest node, so
    the copies of a cell are on one rank, and the ranks follow the order of `groups.row_labels`.
    """

    raw: RawMesh
    dimension: int
    positions: Array  # of the cells in the file, counting through all its grids


def _is_large(paths: list[Path]) -> bool:
    # The reader says what is wrong with a file.
    with suppress(OSError, ParseError, RefusalError, ValueError, LookupError):
        if all(format_of(p) == "xdmf" and p.stat().st_size < _LONGEST_XML for p in paths):
            grids = grids_of(paths[0])
            return any(grid.kind != "mixed" and grid.count >= FEWEST_CELLS for grid in grids)
    return False


def _spread(comm: MPI.Comm, blocks: list[Block]) -> tuple[list[Block], Array]:
    highest = [block.nodes.max(axis=1) for block in blocks]
    counts = np.arange(1, comm.size) * comm.allreduce(sum(map(len, highest))) // comm.size
    bounds = quantiles(comm, np.concatenate(highest), counts)
    moved, positions, start = [], [], 0
    for block, keys in zip(blocks, highest, strict=True):
        route = Route(comm, np.searchsorted(bounds, keys, side="right"))
        values = {index: route.send(each) for index, each in block.groups.items()}
        moved.append(Block(block.dimension, route.send(block.nodes), values))
        positions.append(route.send(start + before(comm, len(keys)) + np.arange(len(keys))))
        start += comm.allreduce(len(keys))
    return moved, np.concatenate(positions)


def read_slice(path: Path, facet_file: Path | None, budget: Budget, comm: MPI.Comm) -> Slice | None:
    """This rank's slice, or None on all ranks if rank 0 is to read the whole file. Collective."""
    paths = [*filter(None, (path, facet_file))]
    if comm.size == 1 or not on_root(comm, lambda: _is_large(paths)):
        return None
    with together(comm):
        share = comm.rank, comm.size
        raw = read(path, budget, size=None, refinements=0, facet_file=facet_file, share=share)
    # Real numbers are tags only if all are whole, and on that the slices may differ.
    everyones = comm.allgather(raw.tags)
    differ = any([tag[:2] for tag in each] != [tag[:2] for tag in raw.tags] for each in everyones)
    if anywhere(comm, differ or not raw.blocks):
        return None
    tags = [
        (name, dimension, sorted({value for each in everyones for value in each[index][2]}))
        for index, (name, dimension, _) in enumerate(raw.tags)
    ]
    try:
        names, numbers = name_groups(tags)
    except RefusalError as error:
        raise refuse(path, str(error)) from None

    def grouped(block: Block) -> Block:
        pairs = block.groups.items()
        flags = {n: values == value for at, values in pairs for value, n in numbers[at].items()}
        return replace(block, groups=flags)

    dimension = max(block.dimension for block in raw.blocks)
    cells, positions = _spread(comm, [b for b in raw.blocks if b.dimension == dimension])
    cells, facets = (
        [*map(grouped, cells)],
        [grouped(b) for b in raw.blocks if b.dimension < dimension],
    )
    if not any(block.groups for block in cells):
        names[dimension, 0] = ""
        cells = [replace(block, groups={0: np.ones(1, dtype=bool)}) for block in cells]
    groups = [(*key, name) for key, name in names.items()]
    return Slice(replace(raw, blocks=cells + facets, groups=groups), dimension, positions)
