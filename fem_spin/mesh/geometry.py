"""Checks on the shape of a mesh from a file."""

import math
from pathlib import Path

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


def _measure(coordinates: Array, corners: Array, cell: str) -> tuple[int, float]:
    """The number of flat cells, and the sum of the volumes spanned at each first corner."""
    axes = {"quadrilateral": [1, 2], "hexahedron": [1, 2, 4]}.get(cell, range(1, corners.shape[1]))
    points = coordinates.take(corners.T[[0, *axes]], axis=1)
    edges = points[:, 1:] - points[:, :1]  # by coordinate, edge and cell
    if len(edges) == 3:
        x, y, z = edges
        volumes = sum(x[i] * (y[i - 2] * z[i - 1] - y[i - 1] * z[i - 2]) for i in range(3))
    else:
        volumes = edges[0, 0] * edges[1, 1] - edges[0, 1] * edges[1, 0] if len(edges) > 1 else edges
    box = np.sqrt(np.einsum("ijk,ijk->jk", edges, edges).prod(axis=0))
    sizes = np.abs(volumes)
    return int((sizes <= 1e-13 * box).sum()), float(sizes.sum())


def checked_volume(
    path: Path, nodes: Array, corners: Array, cell: str, comm: MPI.Comm
) -> float | None:
    """The volume of a simplex mesh. Refuses flat cells, whose gradients would be infinite."""
    batches, dimension = np.array_split(corners, len(corners) // 4000 + 1), nodes.shape[1]
    coordinates = np.ascontiguousarray(nodes.T)
    sums = np.sum([_measure(coordinates, batch, cell) for batch in batches], axis=0)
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
