"""The scalar operators that starts, scalings and preconditioners share."""

from functools import cached_property, reduce

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.discrete.coefficients import Table
from fem_spin.discrete.equations import Equations
from fem_spin.parallel import Array, anywhere, smallest


class Operators:
    """For one table of coefficients. Each is built when first needed. Collective."""

    def __init__(self, equations: Equations, table: Table, like: "Operators | None") -> None:
        """Poisson's matrix is taken from `like`, if that has one for the same permittivities."""
        self._equations, self.nodes, self.table = equations, equations.nodes, table
        self._poisson: PETSc.Mat | None = None
        if like and like._equations is equations:
            differs = anywhere(self.nodes.comm, not table.equals(like.table, ["lambda2"]))
            self._poisson = None if differs else like._poisson

    def stiffness(self, weight: Array | float = 0.0, *, electric: float = 0.0) -> PETSc.Mat:
        """A new matrix of ∫ (electric · λ² + weight) ∇u·∇v, for a weight in each cell."""
        self._equations.take_coefficients(self.table)
        return self._equations.laplacian.assemble(weight, electric=electric)

    @property
    def poisson(self) -> PETSc.Mat:
        """∫ λ² ∇u·∇v."""
        self._poisson = self._poisson or self.stiffness(electric=1.0)
        return self._poisson

    @cached_property
    def metal(self) -> Array:
        """Which cells are a metal's."""
        table = self.table
        return (
            table.mean("metal") > 0
            if "metal" in table.shapes
            else np.zeros(len(table.cell_regions), dtype=bool)
        )

    @cached_property
    def storage(self) -> PETSc.Mat:
        """`poisson` without the metals, in which no field stores any charge."""
        if "metal" not in self.table.shapes:
            return self.poisson
        return self.stiffness(-self.table["lambda2"][:, 0] * self.metal, electric=1.0)

    def induced(self, V: Array) -> Array:
        """`storage` times a nodal V, at the owned nodes."""
        x, field = self.storage.createVecs()
        x.array[:] = V[: x.local_size]
        self.storage.mult(x, field)
        return np.array(field.array_r)

    @cached_property
    def volume(self) -> Array:
        """Each node's share of the semiconductor."""
        return self.nodes.lump(self.table.mean("semiconductor") * ~self.metal)

    @cached_property
    def capacity(self) -> Array:
        """What each node holds of the spin, for a unit of the stored n."""
        if "metal" not in self.table.shapes:
            return self.volume
        return self.nodes.lump(self.table.mean("capacity"))

    @cached_property
    def doping(self) -> Array:
        """The mean doping around each node."""
        return self.nodes.lump(self.table.mean("C")) / np.where(self.volume > 0, self.volume, 1)

    @cached_property
    def least_doping(self) -> float:
        """The least doping above zero, and at most n_ref."""
        doping = self.table.mean("C")
        return min(smallest(self.nodes.comm, doping[doping > 0]), 1.0)

    @cached_property
    def diffusivity(self) -> Array:
        """D/η² in each cell."""
        return self.table.mean("D") / (1 - self.table.mean("p") ** 2)

    @cached_property
    def diffusion_diagonal(self) -> Array:
        """About the diagonal of ∫ (D/η²) ∇u·∇v at the owned nodes, taken from Poisson's."""
        ratio = self.nodes.lump(self.diffusivity) / self.nodes.lump(self.table.mean("lambda2"))
        return np.asarray(self.poisson.getDiagonal().array * ratio[: self.nodes.owned])

    def turning(self) -> Array:
        """The angular velocity with which all terms together turn the spin, in each cell."""
        rates = (term.turning(self.table) for term in self._equations.model.terms)
        return self.table.averaged(reduce(np.add, (rate for rate in rates if rate is not None)))

    @cached_property
    def nodal_turning(self) -> Array:
        """Each node's share of ∫ `turning`, with a row for each component."""
        return np.array([self.nodes.lump(each) for each in self.turning().T])

    @cached_property
    def relaxation(self) -> Array:
        """Each node's share of ∫ |1/τ + iω|."""
        turning = self.turning()
        rate = np.sqrt(self.table.mean("tau") ** -2 + np.einsum("ij,ij->i", turning, turning))
        return self.nodes.lump(rate * self.table.conducting)

    def conductivity(self, n0: Array) -> Array:
        """D n0 in each cell, with the geometric mean of n0, which suits an exponential profile."""
        logarithm = np.log(np.maximum(np.abs(n0), LEAST_DENSITY))
        mean = sum(logarithm[column] for column in self.nodes.columns) / self.nodes.cells.shape[1]
        return np.asarray(self.table.mean("D") * np.exp(mean))
