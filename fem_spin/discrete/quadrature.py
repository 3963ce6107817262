"""The points in each cell at which the coefficients are stored, and the measures of the forms."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fem_spin.discrete.nodes import Nodes
from fem_spin.forms import Coefficients
from fem_spin.parallel import Array

type Shapes = dict[str, tuple[int, ...]]


class Quadrature:
    """There is one point, the centroid, for `fitted` and where materials are constant by region."""

    def __init__(self, nodes: Nodes, *, fitted: bool, varies: bool) -> None:
        self.nodes, self.fitted, self.varies = nodes, fitted, varies
        mesh, degree, cell = nodes.mesh, nodes.degree, nodes.mesh.basix_cell()
        affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        # Exact for the drift term u∇V·∇φ and for the mass term, on affine cells.
        gradient_degree, self._degree = 3 * degree - (2 if affine else 0), 2 * degree
        self._centroid = fitted or not varies
        if self._centroid:
            self.points, weights = basix.geometry(cell).mean(axis=0, keepdims=True), np.ones(1)
        else:
            gradient_degree = self._degree = max(gradient_degree, self._degree)
            self.points, weights = basix.make_quadrature(cell, self._degree)
        self.weights = weights / weights.sum()

        def measure(degree: int, rule: str = "default") -> ufl.Measure:
            return ufl.dx(mesh, metadata={"quadrature_degree": degree, "quadrature_rule": rule})

        self.dx = measure(1 if fitted else gradient_degree)
        self.dx0 = measure(1, "vertex") if fitted else measure(self._degree)
        lumped = fitted and nodes.domain.dimension > 1
        rule = measure(1, "vertex") if lumped else measure(2 * degree)
        self.ds = ufl.ds(mesh, metadata=rule.metadata())

    @cached_property
    def metres(self) -> Array:
        """The points' (x, y, z) in metres, by cell and point."""
        geometry = self.nodes.mesh.geometry
        shapes = self.nodes.mesh.ufl_domain().ufl_coordinate_element().basix_element
        basis = shapes.tabulate(0, self.points)[0, :, :, 0]
        scaled = (basis @ geometry.x[self.nodes.corners]).reshape(-1, 3)
        return self.nodes.domain.frame.to_metres(scaled).reshape(-1, len(self.points), 3)

    def function(self, shapes: Shapes) -> tuple[fem.Function, Coefficients]:
        """One Function for all the coefficients, in the order of `shapes`, and its parts in UFL."""
        cell, width = self.nodes.mesh.basix_cell(), sum(int(np.prod(s)) for s in shapes.values())
        if self._centroid:
            element = basix.ufl.element("DG", cell, 0, shape=(width,))
        else:
            element = basix.ufl.quadrature_element(cell, (width,), "default", self._degree)
        function = fem.Function(fem.functionspace(self.nodes.mesh, element))
        columns = (function[k] for k in range(width))

        def take(shape: tuple[int, ...]) -> Any:
            return [take(shape[1:]) for _ in range(shape[0])] if shape else next(columns)

        parts = {name: ufl.as_tensor(take(shape)) for name, shape in shapes.items()}
        paper = {f.name: parts.pop(f.name) for f in fields(Coefficients) if f.name in shapes}
        return function, Coefficients(**paper, further=parts, dx=self.dx, dx0=self.dx0)
