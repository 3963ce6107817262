"""Matches a device's regions and contacts to a file's physical groups.

The functions that take `comm` are collective, and each rank brings its own cells and facets. A rank
that holds the whole mesh passes COMM_SELF.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_spin.errors import InputError, suggest
from fem_spin.mesh.domain import compact, facet_vertices
from fem_spin.mesh.raw import Block, RawMesh, refuse
from fem_spin.parallel import Array, anywhere

ENTITY = ("Point", "Curve", "Surface", "Volume")


def row_labels(rows: Array) -> Array:
    """A label for each row, the same for rows that are equal, counting from 0."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((ordered[1:] != ordered[:-1]).any(axis=1))
    return labels


def may_repeat(hashes: Array) -> bool:
    """Whether two hashes are equal. If not, the far slower `row_labels` is not needed."""
    ordered = np.sort(hashes)
    return bool((ordered[1:] == ordered[:-1]).any())


def find_group(raw: RawMesh, path: Path, table: str, name: str, dimension: int) -> list[int]:
    """The numbers of the groups of that dimension with this name, or else with this number."""
    here = [(number, label) for d, number, label in raw.groups if d == dimension]
    found = [n for n, label in here if label == name.strip()]
    # So gmsh names a group without a name when it saves another format.
    saved_as = rf"(G_{dimension}D_-?|Physical(Point|Line|Surface|Volume)){re.escape(name)}"
    found = found or [n for n, label in here if re.fullmatch(saved_as, label)]
    found = found or [n for n, _ in here if raw.numbered and str(n) == name]
    if found:
        return found
    elsewhere = [
        d for d, number, label in raw.groups if name in (label, raw.numbered and str(number))
    ]
    if elsewhere:
        raise InputError(
            f"{table}.{name}",
            f"has dimension {elsewhere[0]} in {path}, but here {table} must have dimension "
            f"{dimension}. Define it as a Physical {ENTITY[dimension]}",
        )
    choices = [label or str(number) for number, label in here]
    raise InputError(
        f"{table}.{name}", f"is no Physical {ENTITY[dimension]} of {path}. {suggest(name, choices)}"
    )


def tagged_cells(
    raw: RawMesh, path: Path, blocks: list[Block], named: Iterable[str], comm: MPI.Comm
) -> tuple[Array, Array, dict[str, int]]:
    """The cells, each one's index into the regions, and the regions' names and numbers.

    A cell in several groups belongs to the one that the device names. A group that it does not
    name becomes a region of the default material, where no named group covers it. The copies of
    a repeated cell must be on one rank.
    """
    dimension = blocks[0].dimension
    cells = np.concatenate([block.nodes for block in blocks])
    ends = np.cumsum([len(block.nodes) for block in blocks])
    # Format 2 repeats a cell for each group that it is in.
    local = cells if comm.size == 1 else compact(cells)[1]
    mixed = np.random.default_rng(0).integers(2**62, size=local.max(initial=0) + 1, dtype=np.uint64)
    unique, labels = cells, np.arange(len(cells))
    if anywhere(comm, may_repeat(np.add.reduce([mixed[column] for column in local.T]))):
        labels = row_labels(np.sort(cells, axis=1))
        unique = np.empty((labels.max(initial=-1) + 1, cells.shape[1]), dtype=np.int64)
        unique[labels] = cells

    def members(numbers: list[int]) -> Array:
        inside = np.zeros(len(unique), dtype=bool)
        for block, end in zip(blocks, ends, strict=True):
            if block.groups.keys() & numbers:
                inside[labels[end - len(block.nodes) : end][block.members(numbers)]] = True
        return inside

    def count(flags: Array) -> int:
        return int(comm.allreduce(np.count_nonzero(flags)))

    if missing := count(~members([n for d, n, _ in raw.groups if d == dimension])):
        raise refuse(
            path,
            f"{missing} of its {comm.allreduce(len(unique))} cells have no region. "
            f"Put every body into a Physical {ENTITY[dimension]}",
        )
    index = np.full(len(unique), -1, dtype=np.int32)
    regions: dict[str, int] = {}

    def assign(name: str, number: int, inside: Array) -> None:
        if (taken := comm.allreduce(index[inside].max(initial=-1), op=MPI.MAX)) >= 0:
            other = list(regions)[taken]
            raise InputError(
                f"regions.{name}",
                f"shares cells with the region {other!r} in {path}; name only one of the two",
            )
        index[inside] = len(regions)
        regions[name] = number

    for name in named:
        numbers = find_group(raw, path, "regions", name, dimension)
        assign(name, numbers[0], members(numbers))
    uncovered = index < 0
    # The smallest first, so that a catch-all group takes only what is left.
    others = [(members([n]) & uncovered, n, label) for d, n, label in raw.groups if d == dimension]
    for inside, number, label in sorted(others, key=lambda other: count(other[0])):
        if count(rest := inside & (index < 0)):
            assign(label if label and label not in regions else str(number), number, rest)
    return unique, index, regions


def facet_flags(
    raw: RawMesh, path: Path, cells: Array, cell: str, table: str, name: str, comm: MPI.Comm
) -> Array:
    """Which facets of each cell are in a group. `table` is where the case names it."""
    local, dimension = facet_vertices(cell), max(block.dimension for block in raw.blocks)
    numbers = find_group(raw, path, table, name, dimension - 1)
    parts = [
        block.nodes[block.members(numbers)]
        for block in raw.blocks
        if block.dimension == dimension - 1 and block.groups.keys() & numbers
    ]
    if parts and all(part.shape[1] == len(local[0]) for part in parts):
        wanted = np.concatenate(comm.allgather(np.concatenate(parts)))
        # Every facet holds the first or the last corner of its cell.
        near = np.flatnonzero(np.isin(cells[:, [0, max(map(max, local))]], wanted).any(axis=1))
        found, sides = np.nonzero(np.isin(cells[near], wanted)[:, local].all(axis=2))
        owners, flags = near[found], np.zeros((len(cells), len(local)), dtype=bool)
        candidates = cells[owners[:, None], np.array(local)[sides]]
        labels = row_labels(np.sort(np.concatenate([candidates, wanted]), axis=1))
        ours, theirs = labels[: len(candidates)], labels[len(candidates) :]
        if len(wanted) and comm.allreduce(np.isin(theirs, ours), op=np.logical_or).all():
            flags[owners, sides] = np.isin(ours, theirs)
            return flags
    raise InputError(
        f"{table}.{name}",
        f"is not made of faces of the cells in {path}. Join it to the body with "
        "BooleanFragments, and put every body that it touches into a region",
    )


def contact_faces(
    raw: RawMesh, path: Path, cells: Array, cell: str, contacts: Iterable[str], comm: MPI.Comm
) -> dict[str, Array]:
    """For each contact, a flag on each facet of each cell."""
    faces: dict[str, Array] = {}
    for name in contacts:
        flags = facet_flags(raw, path, cells, cell, "contacts", name, comm)
        for other, taken in faces.items():
            if anywhere(comm, flags & taken):
                raise InputError(
                    f"contacts.{name}",
                    f"shares faces with the contact {other!r} in {path}; name only one of the two",
                )
        faces[name] = flags
    return faces


def crack_faces(
    raw: RawMesh, path: Path, cells: Array, cell: str, names: bool | Iterable[str], comm: MPI.Comm
) -> Array | None:
    """Which facets of each cell the case declares as cracks: those of some groups, or all."""
    local = np.array(facet_vertices(cell))
    if isinstance(names, bool):
        return np.ones((len(cells), len(local)), dtype=bool) if names else None
    cracks = np.zeros((len(cells), len(local)), dtype=bool)
    for name in names:
        flags = facet_flags(raw, path, cells, cell, "mesh.cracks", name, comm)
        owners, sides = np.nonzero(flags)
        facets = np.concatenate(comm.allgather(np.sort(cells[owners[:, None], local[sides]])))
        if row_labels(facets).max() + 1 < len(facets):
            raise InputError(
                f"mesh.cracks.{name}",
                f"is no crack in {path}: the cells on its two sides are joined, so current would "
                "cross it. Open it when meshing, as gmsh's Plugin(Crack) does",
            )
        cracks |= flags
    return cracks
