"""The Lagrange nodes of a mesh, and arrays that hold one row for each."""

import math
from collections.abc import Callable
from functools import cached_property, reduce

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from fem_spin.discrete.compiler import compile_form
from fem_spin.mesh.connectivity import components
from fem_spin.mesh.domain import Domain
from fem_spin.mesh.geometry import spanned_volumes
from fem_spin.parallel import Array, anywhere, total


class Nodes:
    """A nodal array has the `owned` nodes first, then the ghosts, `count` in all."""

    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain, self.degree, self.comm, self.mesh = domain, degree, domain.comm, domain.mesh
        # VTK's Lagrange cells are equispaced, which costs nothing up to degree 3.
        self.element = basix.ufl.element(
            "Lagrange", self.mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced
        )
        self.space = fem.functionspace(self.mesh, self.element)
        self.index_map = self.space.dofmap.index_map
        self.owned = self.index_map.size_local
        self.count = self.owned + self.index_map.num_ghosts
        self.cells: Array = self.space.dofmap.list
        self._left_handed: Array | None = None
        self._hints: dict[int, Array] = {}
        self._components: dict[bytes, Array] = {}  # of the last two sets of cells

    @cached_property
    def columns(self) -> Array:
        """`cells` transposed. NumPy works several times faster along its long rows."""
        return np.ascontiguousarray(self.cells.T)

    @cached_property
    def corners(self) -> Array:
        """For each cell, its rows of the mesh's coordinates. DOLFINx copies them at each call."""
        rows = np.asarray(self.mesh.geometry.dofmaps[0])
        return self.cells if np.array_equal(rows, self.cells) else rows

    def hints(self, dofs: int) -> Array:
        """Where `cell_loop.c` notes the places in a matrix of each cell with so many dofs.

        It checks them at each use, so all matrices can share them.
        """
        if dofs not in self._hints:
            self._hints[dofs] = np.zeros(len(self.cells) * dofs**2, dtype=np.uint8)
        return self._hints[dofs]

    def blocked(self, width: int) -> fem.FunctionSpace:
        """A space with `width` values at each node, numbered as the nodes are."""
        space = fem.functionspace(self.mesh, basix.ufl.blocked_element(self.element, (width,)))
        if not np.array_equal(space.dofmap.list, self.cells):
            raise RuntimeError("DOLFINx numbered a blocked space unlike its scalar space")
        return space

    @cached_property
    def scaled(self) -> Array:
        """The nodes' coordinates on the scaled mesh."""
        return np.asarray(self.space.tabulate_dof_coordinates())

    @cached_property
    def metres(self) -> Array:
        """The nodes' rows (x, y, z) in metres."""
        return self.domain.frame.to_metres(self.scaled)

    @cached_property
    def cell_space(self) -> fem.FunctionSpace:
        """One value for each cell, numbered as the cells are."""
        return fem.functionspace(self.mesh, ("DG", 0))

    @cached_property
    def volumes(self) -> Array:
        """Of the cells, scaled."""
        if self.mesh.ufl_domain().is_piecewise_linear_simplex_domain():  # It spares a form.
            signed = self._signed_volumes()
            self._left_handed = signed < 0
            return np.abs(signed)
        form = compile_form(ufl.TestFunction(self.cell_space) * ufl.dx, self.comm)
        return np.array(fem.assemble_vector(form).array)

    @property
    def left_handed(self) -> Array:
        """Flags those cells. A 3D mesh has the axes of space."""
        if self._left_handed is None:
            self._left_handed = self._signed_volumes() < 0
        return self._left_handed

    def _signed_volumes(self) -> Array:
        """Of the simplices on the cells' first corners. They are negative for left-handed ones."""
        geometry, dimension = self.mesh.geometry, self.domain.dimension
        corners = np.flatnonzero(basix.geometry(self.mesh.basix_cell()).sum(axis=1) <= 1)
        spanned = spanned_volumes(geometry.x[:, :dimension], self.corners[:, corners])
        return spanned / math.factorial(dimension)

    def scattered(self, count: int) -> Array:
        """Flags about so many cells, spread evenly and the same on any ranks."""
        topology, golden = self.mesh.topology, 0.6180339887498949
        share = count / topology.index_map(topology.dim).size_global
        return np.asarray(topology.original_cell_index * golden % 1 < share)

    @cached_property
    def has_flat_cells(self) -> bool:
        """Whether a fifth of a sample are plates, ten times as wide as thick. Collective."""
        if self.domain.dimension < 3:
            return False
        corners = self.mesh.geometry.x[self.corners[self.scattered(500)]]
        _, width, thickness = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True))[1].T
        flat, count = total(self.comm, [np.sum(width > 10 * thickness), len(corners)])
        return bool(5 * flat > count)

    @cached_property
    def _vector(self) -> la.Vector:
        return la.vector(self.index_map)

    def with_ghosts(self, owned: Array) -> Array:
        """A nodal array from the values at owned nodes. Collective."""
        self._vector.array[: self.owned] = owned
        self._vector.scatter_forward()
        return np.array(self._vector.array)

    def _combine(self, values: Array, mode: PETSc.InsertMode) -> Array:
        if self.comm.size == 1:
            return np.array(values, dtype=float)
        self._vector.array[:] = values
        self._vector.petsc_vec.ghostUpdate(mode, PETSc.ScatterMode.REVERSE)
        return self.with_ghosts(self._vector.array[: self.owned])

    def greatest(self, values: Array) -> Array:
        """At each node, the largest value that any rank has for it. Collective."""
        return self._combine(values, PETSc.InsertMode.MAX)

    def summed(self, values: Array) -> Array:
        """At each node, the sum of the ranks' values for it. Collective."""
        return self._combine(values, PETSc.InsertMode.ADD)

    def touching(self, cells: Array) -> Array:
        """Which nodes belong to one of the given cells, on any rank. Collective."""
        flags = np.zeros(self.count)
        flags[self.cells[cells]] = 1
        return self.greatest(flags) > 0

    def cell_maximum(self, values: Array) -> Array:
        """In each cell, the largest of its nodes' values."""
        return np.asarray(reduce(np.maximum, (values.take(column, 0) for column in self.columns)))

    def cell_range(self, values: Array) -> tuple[Array, Array]:
        """In each cell, the least and the largest of its nodes' values."""
        at_nodes = np.ascontiguousarray(values).take(self.columns)
        return reduce(np.minimum, at_nodes), reduce(np.maximum, at_nodes)

    def nearby_maximum(self, values: Array) -> Array:
        """At each node, the largest value in the cells around it. Collective."""
        result, in_cells = np.array(values), self.cell_maximum(values)
        for column in self.columns:
            np.maximum.at(result, column, in_cells)
        return self.greatest(result)

    def lump(self, cell_values: Array, cells: Array | slice = slice(None)) -> Array:
        """The integral of a constant in each cell, or in some, dealt out to the nodes. Collective.

        The shares follow the mass matrix's diagonal, so they are positive at any degree. At
        degree 1 this is the vertex rule.
        """
        amounts, sums = cell_values * self.volumes[cells], np.zeros(self.count)
        for share, column in zip(self._shares, self.columns, strict=True):
            sums += share * np.bincount(column[cells], amounts, self.count)
        return self.summed(sums)

    @cached_property
    def _shares(self) -> Array:
        points, weights = basix.make_quadrature(self.mesh.basix_cell(), 2 * self.degree)
        shares = weights @ self.element.tabulate(0, points)[0] ** 2
        return np.asarray(shares / shares.sum())

    def on_faces(self, cells: Array, facets: Array) -> Array:
        """For each (cell, local facet) pair, the row of its nodes."""
        closure = np.array(self.element.entity_closure_dofs[self.domain.dimension - 1])
        return np.asarray(self.cells[cells[:, None], closure[facets]])

    @cached_property
    def numbers(self) -> Array:
        """The global number of each node, in this run."""
        return np.append(np.arange(*self.index_map.local_range), self.index_map.ghosts)

    def parts(self, cells: Array, across: Callable[[Array], Array] | None = None) -> Array:
        """For each node, the largest node number that the given cells connect it to. Collective.

        `across` carries the larger of two numbers over a cut.
        """
        key = np.packbits(cells).tobytes()
        if key not in self._components:
            self._components = dict(list(self._components.items())[-1:])
            self._components[key] = components(self.cells[cells], self.count).astype(np.int32)
        local = self._components[key]
        labels = self.numbers.astype(float)
        while True:
            best = np.zeros(self.count)
            np.maximum.at(best, local, labels)
            previous, labels = labels, self.greatest(best[local])
            labels = across(labels) if across else labels
            if not anywhere(self.comm, labels != previous):
                return labels.astype(np.int64)

    @cached_property
    def keys(self) -> Array:
        """A number for each node that is the same on any number of ranks. Collective."""
        per_cell = self.cells.shape[1]
        slots = self.mesh.topology.original_cell_index[:, None] * per_cell + np.arange(per_cell)
        keys = np.zeros(self.count)
        np.maximum.at(keys, self.cells.ravel(), slots.ravel().astype(float))
        return self.greatest(keys).astype(np.int64)
