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
from fem_spin.mesh.groups import row_labels
from fem_spin.parallel import Array

_TOUCHING = 1e-9  # of the device's length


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


def check_volumes(path: Path, nodes: Array, corners: Array, cell: str) -> None:
    """Refuse cells with no volume, whose gradients would be infinite."""
    axes = {"quadrilateral": [1, 2], "hexahedron": [1, 2, 4]}.get(cell, range(1, corners.shape[1]))
    edges = [nodes[corners[:, k]] - nodes[corners[:, 0]] for k in axes]
    if len(edges) == 3:
        volumes = np.einsum("ij,ij->i", np.cross(edges[0], edges[1]), edges[2])
    else:
        volumes = np.linalg.det(np.stack(edges, axis=1))
    box = np.prod([np.sqrt(np.einsum("ij,ij->i", edge, edge)) for edge in edges], axis=0)
    if flat := int((np.abs(volumes) <= 1e-13 * box).sum()):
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
    doubled = row_labels(np.round(nodes[used] / _TOUCHING)).max() + 1 < used.sum()
    parts = components(corners, len(nodes))
    if doubled or (len(np.unique(parts[used])) > 1 and _parts_touch(nodes, corners, cell, parts)):
        raise refuse(
            path,
            "its bodies touch but share no nodes, so no current could cross. "
            "Join them with BooleanFragments or Coherence before meshing",
        )
