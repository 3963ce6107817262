"""The facet terms of the tunnel contacts. All of them share their compiled kernels."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from fem_spin.discrete.assembler import FaceAssembler
from fem_spin.discrete.equations import Equations
from fem_spin.discrete.nodes import Nodes
from fem_spin.parallel import Array
from fem_spin.physics.tunnel import Barrier


def single_faces(nodes: Nodes, cells: Array, facets: Array) -> Array:
    """Rows (cell, local facet), with a facet inside the mesh kept on one side only. Collective."""
    keys = np.sort(nodes.numbers[nodes.on_faces(cells, facets)], axis=1)
    parts = nodes.comm.allgather(keys)
    first = np.zeros(sum(map(len, parts)), dtype=bool)
    first[np.unique(np.concatenate(parts), axis=0, return_index=True)[1]] = True
    mine = first[sum(map(len, parts[: nodes.comm.rank])) :][: len(keys)]
    return np.column_stack([cells, facets])[mine].astype(np.int32)


class BarrierForms:
    """One contact's term, on the `faces` from `single_faces`. Like `Equations`, it is scratch."""

    def __init__(self, equations: Equations, faces: Array, on_metal: bool) -> None:
        self._on_metal = on_metal
        self._equations, self._faces, mesh = equations, faces, equations.nodes.mesh
        self._values, self._voltage = fem.Constant(mesh, np.zeros(7)), fem.Constant(mesh, 0.0)
        self._inverse_states = fem.Constant(mesh, 0.0)
        self._weights = fem.Function(equations.nodes.space)

    def take(self, values: Array, voltage: float, states: float) -> None:
        """Make the forms see these `barrier_values`, this voltage over V_th, and this N_c."""
        self._inverse_states.value = 1 / states
        self._values.value, self._voltage.value = values, voltage

    def _tested_with(self, phi: ufl.core.expr.Expr) -> ufl.Form:
        e, barrier = self._equations, Barrier.of(self._values)
        # Coefficients may be stored at points inside the cells, which facets do not have.
        c = replace(e.c, further={"inverse_states": self._inverse_states})
        return e.model.tunnelling(e.unknowns, phi, c, barrier, self._voltage, self._on_metal) * e.ds

    def _assembler(self, form: ufl.Form) -> FaceAssembler:
        return FaceAssembler(form, self._equations.nodes, self._faces)

    @cached_property
    def areas(self) -> Array:
        """About each node's share of the contact's area."""
        nodes = self._equations.nodes
        form = self._assembler(ufl.TestFunction(nodes.space) * self._equations.ds)
        return np.abs(nodes.summed(form.vector(np.empty(nodes.count))))

    @cached_property
    def _form(self) -> ufl.Form:
        return self._tested_with(self._equations.tests[0])

    @cached_property
    def residual(self) -> FaceAssembler:
        return self._assembler(self._form)

    @cached_property
    def jacobian(self) -> FaceAssembler:
        return self._assembler(self._equations.derivative(self._form))

    @cached_property
    def by_voltage(self) -> FaceAssembler:
        """The residual's derivative by U/V_th, which enters only in its sum with V."""
        return self._assembler(self._equations.derivative(self._form, by_potential=True))

    @cached_property
    def _charge_gradient(self) -> FaceAssembler:
        weighted = self._tested_with(ufl.as_vector([self._weights, 0, 0, 0]))
        return self._assembler(self._equations.derivative(weighted))

    def charge_gradient(self, weights: Array | float) -> FaceAssembler:
        """The derivative by the unknowns of the residual's charge rows, summed with `weights`."""
        self._weights.x.array[:] = weights
        return self._charge_gradient
