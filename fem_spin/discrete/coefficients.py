"""The coefficients of the model, sampled on the mesh. New values compile nothing."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fem_spin.device.device import Device
from fem_spin.device.material import KINDS, check_range
from fem_spin.device.scales import Scales
from fem_spin.discrete.quadrature import Quadrature, Shapes
from fem_spin.errors import InputError, within
from fem_spin.forms import Region
from fem_spin.parallel import Array, anywhere, together
from fem_spin.physics.model import Model

_FEW_CELLS = 5000  # Up to here a table keeps what it has expanded, which a sweep asks for often.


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


def sample(key: str, value: Any, points: Callable[[], Array], rows: int = 0) -> Array:
    """A value in SI: a constant as it is, or a function of position at `points()`."""
    if not callable(value):
        return np.asarray(value)
    if key == "magnetization":
        values = evaluate(key, value, points(), rows=3)
        length = np.linalg.norm(values, axis=1, keepdims=True)
        return np.asarray(values / np.where(length > 0, length, 1))
    values = evaluate(key, value, points(), rows=rows)
    if key in KINDS:
        check_range(key, values)
    return values


@dataclass(frozen=True, eq=False, kw_only=True)
class Table:
    """The scaled coefficients on this rank's cells. It holds plain arrays, and never changes.

    `regions` has each region's values by name: one value, or one for each of its cells and points.
    `varies_across` says whether some function on a stack depends on y or z.
    """

    shapes: Shapes
    regions: list[dict[str, Array]]
    cell_regions: Array
    weights: Array  # of the points in a cell
    varies_across: bool = False

    def __getitem__(self, name: str) -> Array:
        """One coefficient, by cell and point."""
        if len(self.cell_regions) > _FEW_CELLS:
            return self._expand(name)
        if name not in self._expanded:
            self._expanded[name] = self._expand(name)
            self._expanded[name].flags.writeable = False
        return self._expanded[name]

    @cached_property
    def _expanded(self) -> dict[str, Array]:
        return {}

    def _expand(self, name: str) -> Array:
        shape, given = self.shapes[name], [region[name] for region in self.regions]
        size = (len(self.cell_regions), len(self.weights), *shape)
        if all(values.shape == shape for values in given):
            if not np.any(given):
                return np.broadcast_to(0.0, size)
            return np.broadcast_to(np.array(given).take(self.cell_regions, axis=0)[:, None], size)
        whole = np.empty(size)
        for index, values in enumerate(given):
            whole[self.cell_regions == index] = values
        return whole

    def mean(self, name: str) -> Array:
        """A scalar coefficient's mean in each cell."""
        return self.averaged(self[name])

    def averaged(self, values: Array) -> Array:
        """The mean in each cell, of values by cell and point."""
        return np.tensordot(values, self.weights, (1, 0)) if len(self.weights) > 1 else values[:, 0]

    def where(self, vector: str, scalar: str | None = None) -> Array:
        """Rows with the values that a vector takes, where the `scalar` is not zero."""
        found = []
        for region in self.regions:
            rows, factor = np.broadcast_arrays(
                region[vector], region.get(scalar or "", np.ones(()))[..., None]
            )
            found.append(rows.reshape(-1, 3)[factor.reshape(-1, 3)[:, 0] != 0])
        return np.concatenate(found)

    @property
    def conducting(self) -> Array:
        """Which cells hold electrons."""
        return self.mean("semiconductor") > 0

    def write(self, array: Array) -> None:
        """Fill the array of a `Quadrature.function`."""
        cells, points = len(self.cell_regions), len(self.weights)
        shapes, regions = self.shapes.items(), self.regions
        if all(region[name].shape == shape for region in regions for name, shape in shapes):
            rows = [
                np.concatenate([region[name].ravel() for name, _ in shapes]) for region in regions
            ]
            whole = np.tile(rows, points)
            whole.take(self.cell_regions, 0, array.reshape(cells, whole.shape[1]), mode="clip")
        elif cells:
            parts = [self[name].reshape(cells, points, -1) for name in self.shapes]
            np.concatenate(parts, axis=2, out=array.reshape(cells, points, -1))

    def times(self, name: str, factors: list[float]) -> "Table":
        """A copy with one coefficient multiplied by a factor for each region."""
        pairs = zip(self.regions, factors, strict=True)
        return replace(self, regions=[values | {name: k * values[name]} for values, k in pairs])

    def equals(self, other: "Table", names: Collection[str] = ()) -> bool:
        """Whether all values on this rank are the same, or those with these `names`."""
        pairs = zip(self.regions, other.regions, strict=True)
        return self.shapes == other.shapes and all(
            np.array_equal(mine[name], theirs[name])
            for mine, theirs in pairs
            for name in names or mine
        )


def tabulate(model: Model, device: Device, scales: Scales, quadrature: Quadrature) -> Table:
    """Sample the model's coefficients, and refuse bad values by region. Collective."""
    domain, shapes, across = quadrature.nodes.domain, model.shapes, [False]

    def in_region(name: str, key: str, value: Any = None, rows: int = 0) -> Array:
        value = getattr(materials[name], key) if value is None else value
        if not callable(value):
            return np.asarray(value)
        points = quadrature.metres[domain.cells_of(name)]
        flat = points.reshape(-1, 3)
        values = sample(key, value, lambda: flat, rows)
        if domain.section_nodes and len(flat):
            flat[:, 1:] = flat[0, 1:]
            on_line = sample(key, value, lambda: flat, rows)
            across.append(not np.allclose(on_line, values, rtol=1e-9, atol=0))
        return values.reshape(*points.shape[:2], *values.shape[1:])

    materials, regions = {name: device.material_of(name) for name in domain.regions}, []
    with together(domain.comm):
        for name, material in materials.items():
            read, axes = partial(in_region, name), domain.frame.basis(domain.dimension)
            region = Region(
                name=name, material=material, device=device, scales=scales, sample=read, axes=axes
            )
            with within(f"regions.{name}"):
                given = model.coefficients(region)
                if unknown := set(given) - set(shapes):
                    raise InputError(min(unknown), "is missing from the `shapes` of its term")
            regions.append(
                {k: np.array(given.get(k, np.zeros(s)), float) for k, s in shapes.items()}
            )
    return Table(
        shapes=shapes,
        regions=regions,
        cell_regions=domain.cell_regions,
        weights=quadrature.weights,
        varies_across=anywhere(domain.comm, across),
    )
