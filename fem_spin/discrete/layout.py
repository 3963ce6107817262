"""Where each field lies in the solver's vectors. No other module knows that."""

import copy
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from fem_spin.discrete.fields import Fields
from fem_spin.discrete.nodes import Nodes
from fem_spin.parallel import Array

type Index = slice | Array


class Positions(NamedTuple):
    """Indices into a vector, with one entry for each owned node."""

    n0: Index
    spin: list[Index]  # one for each stored component
    V: Index


def mixed_space(nodes: Nodes, *, potential: bool) -> tuple[fem.FunctionSpace, Array]:
    """The mixed space for (w0, w) or (w0, w, V), and each node's indices into its Functions."""
    scalar, vector = nodes.element, basix.ufl.blocked_element(nodes.element, (3,))
    element = basix.ufl.mixed_element([scalar, vector, scalar][: 2 + potential])
    space = fem.functionspace(nodes.mesh, element)
    parts = [space.sub(0), *(space.sub(1).sub(k) for k in range(3))]
    parts += [space.sub(2)] if potential else []
    dofs = np.empty((nodes.count, len(parts)), dtype=np.int32)
    for column, part in enumerate(parts):
        dofs[nodes.cells, column] = part.dofmap.list
    return space, dofs


class Layout:
    """The unknowns on the proof's mixed space, or on a blocked space that stores them by node.

    A blocked space stores 3 spin components, or 1 along `axis`, or none, where the others vanish.
    A vector has `size` owned entries, and a Function's array has its ghosts after those.
    """

    def __init__(self, nodes: Nodes, *, mixed: bool, spins: int) -> None:
        self.mixed, self.spins, self.width = mixed, spins, spins + 2
        self.name = "mixed" if mixed else "blocked"
        self.size, self.axis = nodes.owned * self.width, np.array([0.0, 0.0, 1.0])
        columns: list[Index] = [slice(k, self.size, self.width) for k in range(self.width)]
        if mixed:
            self.space, dofs = mixed_space(nodes, potential=True)
            self._dofs = np.ascontiguousarray(dofs.T, dtype=np.intp)
            columns = list(self._dofs[:, : nodes.owned])
        else:
            self.space = nodes.blocked(self.width)
        self.at = Positions(columns[0], columns[1:-1], columns[-1])
        self._ghosted = la.vector(self.space.dofmap.index_map, self.space.dofmap.index_map_bs)

    def along(self, axis: Array | None) -> "Layout":
        """The same space, with a single spin component meaning another direction."""
        if self.spins != 1 or axis is None or np.array_equal(axis, self.axis):
            return self
        turned = copy.copy(self)
        turned.axis = axis
        return turned

    @property
    def axes(self) -> Array:
        """The rows are the directions of the stored spin components."""
        return np.eye(3) if self.spins == 3 else self.axis[None, :][: self.spins]

    def split(self, stored: Expr, axis: Expr) -> tuple[Expr, Expr]:
        """(w0, w1, w2, w3) and V in UFL, from a Function or an argument on the space."""
        if self.spins == 3:
            return ufl.as_vector([stored[k] for k in range(4)]), stored[4]
        spin = [stored[1] * axis[k] if self.spins else 0 for k in range(3)]
        return ufl.as_vector([stored[0], *spin]), stored[self.width - 1]

    def join(self, n0: Expr, spin: Expr, V: Expr = 0) -> Expr:
        """The UFL vector on the space that has this n0, these stored components and this V."""
        return ufl.as_vector([n0, *(spin[k] for k in range(self.spins)), V])

    def in_cell(self, component: int) -> range:
        """Where n0, or from 1 on a stored spin component, is among the unknowns of a cell."""
        nodes = self.space.element.space_dimension // self.width
        if not self.mixed:
            return range(component, self.width * nodes, self.width)
        return range(nodes + component - 1, 4 * nodes, 3) if component else range(nodes)

    def _flat(self, parts: list[Array]) -> Array:
        array = np.empty(self.width * len(parts[0]), dtype=np.result_type(*parts))
        for k, part in enumerate(parts):
            array[self._dofs[k, : len(part)] if self.mixed else slice(k, None, self.width)] = part
        return array

    def pack(self, fields: Fields) -> Array:
        """The array of a Function that holds these fields."""
        spin = fields.n if self.spins == 3 else fields.n @ self.axes.T
        return self._flat([fields.n0, *spin.T, fields.V])

    def spread(self, n0: Array, spin: Array, V: Array, *, ghosts: bool = False) -> Array:
        """A vector from nodal arrays, with one value for all spin components of a node."""
        array = self._flat([n0, *[spin] * self.spins, V])
        return array if ghosts else array[: self.size]

    def unpack(self, vector: Array, voltages: ArrayLike) -> Fields:
        """The fields that a vector's owned entries stand for. Collective."""
        array = self._ghosted.array
        array[: self.size] = vector[: self.size]
        self._ghosted.scatter_forward()
        # With each component in one piece, NumPy works several times faster.
        parts = array.take(self._dofs) if self.mixed else array.reshape(-1, self.width).T.copy()
        spin = parts[1:4] if self.spins == 3 else self.axes.T @ parts[1:-1]
        return Fields(n0=parts[0], n=spin.T, V=parts[-1], voltages=np.array(voltages))

    def summed(self, contributions: Array) -> Array:
        """The vector that the ranks' assembled `contributions` add up to. Collective."""
        self._ghosted.array[:] = contributions
        self._ghosted.scatter_reverse(la.InsertMode.add)
        return np.array(self._ghosted.array[: self.size])
