"""Checks on the shape of a mesh from a file."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_spin.mesh.domain import Frame
from fem_spin.mesh.raw import refuse
from fem_spin.mesh.seams import Seam
from fem_spin.parallel import Array, total

_TOUCHING = 1e-9  # of the device's length


def aligned_frame(path: Path, metres: Array, dimension: int) -> Frame | None:
    """The frame of nodes that lie along the axes. Only their extremes matter."""
    if not np.isfinite(metres).all():
        raise refuse(path, "has coordinates that are not finite. Save it again")
    low = metres.min(axis=0)
    extents = metres.max(axis=0) - low
    length = float(extents.max())
    if length == 0:
        raise refuse(path, "has all its nodes at one point")
    spanned = extents > _TOUCHING * length
    frame = Frame(length=length, origin=low, axes=np.eye(3)[:, spanned])
    return frame if spanned.sum() == dimension else None


def find_frame(path: Path, metres: Array, dimension: int) -> Frame:
    """The line, plane or space in which the nodes lie."""
    if frame := aligned_frame(path, metres, dimension):
        return frame
    centre, length = metres.mean(axis=0), float(np.ptp(metres, axis=0).max())
    directions = np.linalg.svd((metres - centre).T @ (metres - centre))[0]
    if np.abs((metres - centre) @ directions[:, dimension:]).max(initial=0) > 1e-6 * length:
        raise refuse(
            path,
            f"has {dimension}D cells that do not lie flat; curved surfaces and lines are not "
            "supported. If it is a body's boundary, mesh the body and give it a physical group",
        )
    return Frame(length=length, origin=centre, axes=directions[:, :dimension])


def _spans(nodes: Array, corners: Array) -> Iterator[tuple[Array, Array]]:
    """In batches that fit the cache: the edges from each row's first corner, and what they span."""
    coordinates = np.ascontiguousarray(nodes.T)
    for batch in np.array_split(corners, len(corners) // 4000 + 1):
        points = coordinates.take(batch.T, axis=1)
        x, *others = edges = points[:, 1:] - points[:, :1]  # by coordinate, edge and cell
        if len(others) == 2:
            y, z = others
            yield edges, sum(x[i] * (y[i - 2] * z[i - 1] - y[i - 1] * z[i - 2]) for i in range(3))
        else:
            yield edges, x[0] * others[0][1] - x[1] * others[0][0] if others else x[0]


def spanned_volumes(nodes: Array, corners: Array) -> Array:
    """The determinant of the edges from each row's first corner to its others."""
    return np.concatenate([volumes for _, volumes in _spans(nodes, corners)])


def checked_volume(
    path: Path, nodes: Array, corners: Array, cell: str, comm: MPI.Comm
) -> float | None:
    """The volume of a simplex mesh. Refuses flat cells, whose gradients would be infinite."""
    spanning: Any = {"quadrilateral": slice(3), "hexahedron": [0, 1, 2, 4]}.get(cell, slice(None))
    sums, dimension = np.zeros(2), nodes.shape[1]
    for edges, volumes in _spans(nodes, corners[:, spanning]):
        box = np.sqrt(np.einsum("ijk,ijk->jk", edges, edges).prod(axis=0))
        sums += (np.abs(volumes) <= 1e-13 * box).sum(), np.abs(volumes).sum()
    flat, volume = total(comm, sums)
    if flat:
        raise refuse(path, f"{flat:.0f} of its cells have no volume. Mesh it again")
    return volume / math.factorial(dimension) if corners.shape[1] == dimension + 1 else None


def describe_seam(seam: Seam, frame: Frame, unit: float, regions: list[str]) -> str:
    """What is wrong between the cells of two regions, and where in the file's coordinates."""
    point = frame.to_metres(seam.point[None])[0] / unit
    point = np.where(np.abs(point) > 1e-9 * np.abs(point).max(), point, 0)
    between = "in {!r}" if regions[0] == regions[1] else "between {!r} and {!r}"
    where = f"at ({', '.join(f'{x:.6g}' for x in point)}), {between.format(*regions)}"
    if seam.overlap:
        return f"its cells overlap {where}. Cut the bodies with BooleanFragments, and mesh it again"
    return (
        f"its cells touch but share no nodes {where}, so no current could cross this seam. Join "
        "the bodies with BooleanFragments or Coherence before meshing. If you mean a crack, say so "
        "with `cracks` under [mesh]"
    )
