"""Derivatives of compiled forms by everything that they read. UFL takes them; none is restated."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fem_spin.discrete.assembler import AnyAssembler
from fem_spin.discrete.equations import Equations
from fem_spin.parallel import Array


def _array(given: fem.Function | fem.Constant) -> Array:
    """A flat view of its values."""
    return np.asarray(given.x.array if isinstance(given, fem.Function) else given.value).reshape(-1)


def _inputs(form: AnyAssembler) -> tuple[Any, ...]:
    return *form.form.coefficients(), *form.form.constants()


class Derivatives:
    """For some linear `forms` of the `equations`. Each derivative is compiled at its first use.

    The inputs are the values of all their Functions and Constants, joined in one array. Like
    `Equations` this is scratch space: call `Problem.at` before every use. Collective.
    """

    def __init__(self, equations: Equations, forms: Sequence[AnyAssembler]) -> None:
        self._equations, self._mesh = equations, equations.nodes.mesh
        self._inputs = {id(each): each for form in forms for each in _inputs(form)}
        self._changes = {
            key: fem.Function(each.function_space)
            if isinstance(each, fem.Function)
            else fem.Constant(self._mesh, np.zeros(each.ufl_shape))
            for key, each in self._inputs.items()
        }
        self._forward: dict[AnyAssembler, AnyAssembler] = {}
        self._reverse: dict[tuple[AnyAssembler, bool], tuple[AnyAssembler, fem.Function]] = {}

    def inputs(self) -> Array:
        """What the forms read now."""
        return np.concatenate([_array(each) for each in self._inputs.values()])

    def take(self, change: Array) -> None:
        """Make the forms from `forward` see this change of the inputs."""
        start = 0
        for array in map(_array, self._changes.values()):
            array[:], start = change[start : start + len(array)], start + len(array)

    def forward(self, form: AnyAssembler) -> AnyAssembler:
        """The form's derivative along the change that was last taken."""
        if form not in self._forward:
            functions, constants = form.form.coefficients(), form.form.constants()
            changes = tuple(self._changes[id(each)] for each in functions)
            derivative = ufl.derivative(form.form, functions, changes)
            if constants:  # `derivative` takes only Functions.
                t = ufl.variable(fem.Constant(self._mesh, 0.0))
                moved = {each: each + t * self._changes[id(each)] for each in constants}
                derivative += ufl.diff(ufl.replace(form.form, moved), t)
            self._forward[form] = form.like(derivative)
        return self._forward[form]

    def reverse(self, form: AnyAssembler, weights: Array, *, by_table: bool = False) -> Array:
        """This rank's part of the gradient of weights · form, by the unknowns or by the table."""
        if (form, by_table) not in self._reverse:
            (test,) = form.form.arguments()
            function = fem.Function(test.ufl_function_space())
            differentiate = self._equations.by_table if by_table else self._equations.derivative
            gradient = differentiate(ufl.replace(form.form, {test: function}))
            self._reverse[form, by_table] = form.like(gradient), function
        assembler, function = self._reverse[form, by_table]
        function.x.array[:] = weights
        dofmap = assembler.form.arguments()[0].ufl_function_space().dofmap
        count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        return assembler.vector(np.empty(count * dofmap.index_map_bs))
