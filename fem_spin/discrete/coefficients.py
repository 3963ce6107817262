"""The materials, sampled on the mesh into one Function. New values compile nothing."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fem_spin.device.device import Device
from fem_spin.device.material import Material, check_magnet, check_range
from fem_spin.device.scales import Scales
from fem_spin.discrete.nodes import Nodes
from fem_spin.errors import InputError, within
from fem_spin.forms.terms import Coefficients
from fem_spin.parallel import Array, anywhere, together

_SCALARS = ("D", "p", "omega", "tau", "lambda2", "C", "semiconductor")
WIDTH = len(_SCALARS) + 3


def evaluate(key: str, function: Callable[[Array], Any], points: Array, *, rows: int = 0) -> Array:
    """Call a user's function at rows (x, y, z). Gives one value, or `rows` values, for each."""
    shape = (rows, len(points)) if rows else (len(points),)
    if not len(points):
        return np.zeros(shape).T
    result = function(points.T.copy())
    try:
        if rows:
            result = [np.broadcast_to(row, len(points)) for row in result]
        values = np.array(result if rows else np.broadcast_to(result, shape), dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != shape:
        wanted = f"({rows}, n)" if rows else "(n,)"
        raise InputError(key, f"must return numbers of shape {wanted} for x of shape (3, n)")
    if not np.isfinite(values).all():
        raise InputError(key, "must be finite everywhere")
    return values.T


def sample(material: Material, key: str, points: Callable[[], Array]) -> Array:
    """One value of a material in SI: a constant as it is, or a function at `points()`."""
    value = getattr(material, key)
    if not callable(value):
        return np.asarray(value)
    if key == "magnetization":
        values = evaluate(key, value, points(), rows=3)
        length = np.linalg.norm(values, axis=1, keepdims=True)
        return np.asarray(values / np.where(length > 0, length, 1))
    values = evaluate(key, value, points())
    check_range(key, values)
    return values


def pack(c: Coefficients) -> Any:
    """UFL coefficients as one vector, in the order of the table's columns."""
    return ufl.as_vector([*(getattr(c, name) for name in _SCALARS), *(c.m[k] for k in range(3))])


def _unpack(function: fem.Function) -> dict[str, Any]:
    scalars = {name: function[i] for i, name in enumerate(_SCALARS)}
    return scalars | {"m": ufl.as_vector([function[WIDTH - 3 + k] for k in range(3)])}


class Edition:
    """One filling of the table. Its values are copied out only when they are replaced."""

    values: Array | None = None


class CoefficientTable:
    """Scaled coefficients at the quadrature points of each cell.

    There is one point, the centroid, for `fitted` and where materials are constant by region.
    """

    def __init__(self, nodes: Nodes, *, fitted: bool, varies: bool) -> None:
        self.nodes, self.edition, self.varies_across = nodes, Edition(), False
        mesh, degree, cell = nodes.mesh, nodes.degree, nodes.mesh.basix_cell()
        affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        # Exact for the drift term u∇V·∇φ and for the mass term, on affine cells.
        gradient_degree, value_degree = 3 * degree - (2 if affine else 0), 2 * degree
        if varies and not fitted:
            gradient_degree = value_degree = max(gradient_degree, value_degree)
            self.points, weights = basix.make_quadrature(cell, value_degree)
            element = basix.ufl.quadrature_element(cell, (WIDTH,), "default", value_degree)
        else:
            self.points, weights = basix.geometry(cell).mean(axis=0, keepdims=True), np.ones(1)
            element = basix.ufl.element("DG", cell, 0, shape=(WIDTH,))
        self._weights = weights / weights.sum()

        def measure(degree: int, rule: str = "default") -> ufl.Measure:
            return ufl.dx(mesh, metadata={"quadrature_degree": degree, "quadrature_rule": rule})

        self.function = fem.Function(fem.functionspace(mesh, element))
        self.values = self.function.x.array.reshape(-1, len(weights), WIDTH)
        self.ufl = Coefficients(
            **_unpack(self.function),
            dx=measure(1 if fitted else gradient_degree),
            dx0=measure(1, "vertex") if fitted else measure(value_degree),
        )

    def snapshot(self) -> Coefficients:
        """UFL coefficients that keep the present values."""
        return replace(self.ufl, **_unpack(self.function.copy()))

    def __getitem__(self, name: str) -> Array:
        """A view of one coefficient, by cell and point."""
        return self.values[..., -3:] if name == "m" else self.values[..., _SCALARS.index(name)]

    def mean(self, name: str) -> Array:
        """A scalar coefficient's mean in each cell."""
        return np.asarray(self[name] @ self._weights)

    @property
    def conducting(self) -> Array:
        """Which cells are semiconductor."""
        return np.asarray(self["semiconductor"][:, 0] > 0)

    @cached_property
    def _metres(self) -> Array:
        geometry = self.nodes.mesh.geometry
        shapes = self.nodes.mesh.ufl_domain().ufl_coordinate_element().basix_element
        basis = shapes.tabulate(0, self.points)[0, :, :, 0]
        scaled = (basis @ geometry.x[geometry.dofmaps[0]]).reshape(-1, 3)
        return self.nodes.domain.frame.to_metres(scaled).reshape(-1, len(self.points), 3)

    def fill(self, device: Device, scales: Scales) -> bool:
        """Sample the materials, refuse bad values by region, and say if any changed. Collective."""
        before, self.varies_across = self.values.copy(), False
        try:
            with together(self.nodes.comm):
                for region in self.nodes.domain.regions:
                    material = device.material_of(region)
                    with within(f"regions.{region}"):
                        self._fill(material, self.nodes.domain.cells_of(region), scales)
        except Exception:
            self.values[:] = before
            raise
        self.varies_across = anywhere(self.nodes.comm, self.varies_across)
        changed = anywhere(self.nodes.comm, not np.array_equal(before, self.values))
        if changed:
            self.edition.values, self.edition = before, Edition()
        return changed

    @contextmanager
    def showing(self, edition: Edition) -> Iterator[None]:
        """Go back to an earlier edition's values for a moment."""
        if edition.values is None:
            yield
            return
        present, self.values[:] = self.values.copy(), edition.values
        try:
            yield
        finally:
            self.values[:] = present

    def _note_variation(self, key: str, function: Any, cells: Array, values: Array) -> None:
        """A stack's wide cells are harmless unless some function depends on y or z."""
        if self.nodes.domain.section_nodes and len(cells):
            points = self._metres[cells].reshape(-1, 3)
            points[:, 1:] = points[0, 1:]
            flat = sample(Material(**{key: function}), key, lambda: points)
            self.varies_across |= not np.allclose(flat, values, rtol=1e-9, atol=0)

    def _fill(self, material: Material, cells: Array, scales: Scales) -> None:
        def get(key: str) -> Array:
            values = sample(material, key, lambda: self._metres[cells].reshape(-1, 3))
            if callable(getattr(material, key)):
                self._note_variation(key, getattr(material, key), cells, values)
                return values.reshape(len(cells), len(self.points), *values.shape[1:])
            return values

        columns: dict[str, Any] = dict.fromkeys([*_SCALARS, "m"], 0.0)
        columns |= {"tau": 1.0, "lambda2": get("relative_permittivity") / scales.permittivity}
        if not material.insulator:
            columns |= {
                "D": get("diffusivity") / scales.diffusivity,
                "p": get("polarization"),
                "m": get("magnetization"),
                "omega": get("precession_rate") * scales.time,
                "tau": get("spin_lifetime") / scales.time,
                "C": get("doping") / scales.density,
                "semiconductor": 1.0,
            }
            check_magnet(columns["p"], columns["m"].any(axis=-1))
        for name, values in columns.items():
            self[name][cells] = values
