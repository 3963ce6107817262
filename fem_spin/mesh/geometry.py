"""Checks on the shape of a mesh from a file. Runs on one rank."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fem_spin.mesh.connectivity import components
from fem_spin.mesh.domain import Frame, facet_vertices
from fem_spin.mesh.gmsh_reader import refuse
from fem_spin.mesh.groups import may_repeat, row_labels
from fem_spin.parallel import Array

_TOUCHING = 1e-9  # of the device's length
_MIXING = np.array([1, 0x9E3779B97F4A7C1, 0x2545F4914F6CDD1D])  # hashes a row of integers


def find_frame(path: Path, metres: Array, dimension: int) -> Frame:
    """The line, plane or space in which the nodes lie."""
    if not np.isfinite(metres).all():
        raise refuse(path, "has coordinates that are not finite. Save it again")
    low = metres.min(axis=0)
    extents = metres.max(axis=0) - low
    length = float(extents.max())
    if length == 0:
        raise refuse(path, "has all its nodes at one point")
    spanned = extents > _TOUCHING * length
    if spanned.sum() == dimension:
        return Frame(length=length, origin=low, axes=np.eye(3)[:, spanned])
    centre = metres.mean(axis=0)
    directions = np.linalg.svd((metres - centre).T @ (metres - centre))[0]
    if np.abs((metres - centre) @ directions[:, dimension:]).max(initial=0) > 1e-6 * length:
        raise refuse(
            path,
            f"has {dimension}D cells that do not lie flat; curved surfaces and lines are not "
            "supported. If it is a body's boundary, mesh the body and give it a physical group",
        )
    return Frame(length=length, origin=centre, axes=directions[:, :dimension])


def _count_flat(nodes: Array, corners: Array, cell: str) -> int:
    axes = {"quadrilateral": [1, 2], "hexahedron": [1, 2, 4]}.get(cell, range(1, corners.shape[1]))
    origins = nodes.take(corners[:, 0], axis=0)
    edges = [nodes.take(corners[:, k], axis=0) - origins for k in axes]
    if len(edges) == 3:
        volumes = np.einsum("ij,ij->i", np.cross(edges[0], edges[1]), edges[2])
    else:
        volumes = np.linalg.det(np.stack(edges, axis=1))
    box = np.prod([np.sqrt(np.einsum("ij,ij->i", edge, edge)) for edge in edges], axis=0)
    return int((np.abs(volumes) <= 1e-13 * box).sum())


def check_volumes(path: Path, nodes: Array, corners: Array, cell: str) -> None:
    """Refuse cells with no volume, whose gradients would be infinite."""
    nodes, batches = np.ascontiguousarray(nodes), np.array_split(corners, len(corners) // 8000 + 1)
    if flat := sum(_count_flat(nodes, batch, cell) for batch in batches):
        raise refuse(path, f"{flat} of its cells have no volume. Mesh it again")


def _parts_touch(nodes: Array, corners: Array, cell: str, parts: Array) -> bool:
    """Whether a node of one connected part lies on or in a cell of another."""
    element = basix.ufl.element("Lagrange", cell, 1, shape=(nodes.shape[1],))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, corners, ufl.Mesh(element), nodes)
    facets = np.sort(np.concatenate([corners[:, v] for v in facet_vertices(cell)]), axis=1)
    labels = row_labels(facets)
    outer = np.unique(facets[np.bincount(labels)[labels] == 1])
    points = np.pad(nodes[outer], ((0, 0), (0, 3 - nodes.shape[1])))
    tree = dolfinx.geometry.bb_tree(mesh, mesh.topology.dim, padding=_TOUCHING)
    near = dolfinx.geometry.compute_collisions_points(tree, points)
    point = np.repeat(np.arange(len(outer)), np.diff(near.offsets))
    cells = corners[mesh.topology.original_cell_index[near.array]]
    foreign = parts[cells[:, 0]] != parts[outer[point]]
    padded = np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1])))
    return any(
        np.linalg.norm(dolfinx.geometry.compute_distance_gjk(points[i : i + 1], padded[vertices]))
        < _TOUCHING
        for i, vertices in zip(point[foreign], cells[foreign], strict=True)
    )


def check_joined(path: Path, nodes: Array, corners: Array, cell: str) -> None:
    """Refuse bodies that touch but share no nodes: no current would cross between them."""
    used = np.zeros(len(nodes), dtype=bool)
    used[corners] = True
    rounded = np.round(nodes[used] / _TOUCHING).astype(np.int64)
    doubled = may_repeat(rounded @ _MIXING[: rounded.shape[1]]) and (
        row_labels(rounded).max() + 1 < len(rounded)
    )
    parts = components(corners, len(nodes))
    if doubled or (np.ptp(parts[used]) > 0 and _parts_touch(nodes, corners, cell, parts)):
        raise refuse(
            path,
            "its bodies touch but share no nodes, so no current could cross. "
            "Join them with BooleanFragments or Coherence before meshing",
        )
