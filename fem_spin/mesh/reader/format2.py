"""The physical tag of each element in a .msh file of format 2.

There an element has a tag of its own, but gmsh gives it the tags of all elements of its entity.
gmsh's own files never show the difference; those of meshio and other converters do.
"""

import mmap
import re
from pathlib import Path

import numpy as np

from .contents import Array, element, positions
from .errors import RefusalError
from .model import GroupsOf

# Lines of elements with the same type, physical tag and entity.
_RUN = re.compile(rb"\d+( (\d+) [2-9] (\d+) (\d+) ).*\n(?:\d++\1.*+\n)*+")


def _plainly_alike(data: mmap.mmap, start: int, end: int) -> bool:
    """Whether each entity has one tag. This is much quicker than converting all the numbers."""
    tags: dict[tuple[int, bytes], bytes] = {}
    while run := _RUN.match(data, start, end):
        if tags.setdefault((element(int(run[2])).dimension, run[4]), run[3]) != run[3]:
            return False
        start = run.end()
    return start == end


def _text_rows(numbers: Array) -> list[Array]:
    """Rows of (number, dimension, physical, entity), taken a run of like elements at a time."""
    runs, start, window = [], 0, 16
    while start < len(numbers):
        kind, tags = map(int, numbers[start + 1 : start + 3])
        width = 3 + tags + len(element(kind).points)
        count = min(window, (len(numbers) - start) // width)
        rows = numbers[start : start + count * width].reshape(count, width)
        alike = (rows[:, 1] == kind) & (rows[:, 2] == tags)
        count = count if alike.all() else int(alike.argmin())
        if not count:
            raise RefusalError("its list of elements is damaged. Save it again")
        runs.append(_described(rows[:count, 0], kind, rows[:count, 3 : 3 + tags]))
        start, window = start + count * width, 4 * count
    return runs


def _binary_rows(numbers: Array, total: int) -> list[Array]:
    runs, start, window = [], 0, 16
    while total > 0:
        kind, count, tags = header = numbers[start : start + 3].tolist()
        width = 1 + tags + len(element(kind).points)
        # gmsh repeats the header before every element.
        length = 3 + count * width
        repeats = min(window, total // count)
        repeats = min(repeats, (len(numbers) - start) // length)
        parts = numbers[start : start + repeats * length].reshape(repeats, length)
        alike = (parts[:, :3] == header).all(axis=1)
        repeats = repeats if alike.all() else int(alike.argmin())
        if repeats < 1:
            raise RefusalError("its list of elements is damaged. Save it again")
        rows = parts[:repeats, 3:].reshape(-1, width)
        runs.append(_described(rows[:, 0], kind, rows[:, 1 : 1 + tags]))
        start, window, total = start + repeats * length, 4 * repeats, total - len(rows)
    return runs


def _described(numbers: Array, kind: int, tags: Array) -> Array:
    rows = np.zeros((len(numbers), 4), dtype=np.int64)
    rows[:, 0], rows[:, 1] = numbers, element(kind).dimension
    rows[:, 2 : 2 + tags.shape[1]] = np.abs(tags[:, :2])
    return rows


def own_tags(path: Path) -> GroupsOf | None:
    """The groups by element number, if some entity's elements differ in theirs."""
    with path.open("rb") as file:
        head = re.match(rb"\$MeshFormat\s+2\S*\s+(\d)\s+\d+\r?\n(.{4})", file.read(64), re.DOTALL)
        if not head:
            return None
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    runs = []
    if section := re.compile(rb"\$Elements\s+(\d+)[ \r]*\n").search(data):
        start, end = section.end(), data.rfind(b"$EndElements")
        if head[1] == b"0" and _plainly_alike(data, start, end):
            return None
        body = data[start:end]
        if head[1] == b"0":
            runs += _text_rows(np.fromstring(body, dtype=np.int64, sep=" "))
        else:
            kind = "<i4" if head[2][0] else ">i4"
            runs += _binary_rows(np.frombuffer(body, kind, len(body) // 4), int(section[1]))
    if not runs:
        return None
    rows = np.concatenate(runs)
    changes = np.append(True, (rows[1:, 1:] != rows[:-1, 1:]).any(axis=1))
    kinds = np.unique(rows[changes, 1:], axis=0)
    if len(np.unique(kinds[:, [0, 2]], axis=0)) == len(kinds):
        return None
    rows = rows[np.argsort(rows[:, 0])]
    if (rows[1:, 0] == rows[:-1, 0]).any():
        raise RefusalError("gives two elements the same number. Number them apart")
    numbers = np.ascontiguousarray(rows[:, 0])

    def groups_of(dimension: int, elements: Array) -> dict[int, Array]:
        physical = rows[positions(numbers, elements, "elements"), 2]
        return {int(n): physical == n for n in np.unique(physical) if n}

    return groups_of
