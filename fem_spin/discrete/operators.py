"""The scalar operators that starts, scalings and preconditioners share."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.discrete.laplacian import Laplacian
from fem_spin.discrete.system import System
from fem_spin.parallel import Array, smallest


class Operators:
    """Each is built when first needed, for the coefficients of that time. Collective."""

    def __init__(self, system: System) -> None:
        self.system, self.nodes, self.table = system, system.nodes, system.table
        self.laplacian = Laplacian(system)

    def forget(self) -> None:
        """Call when the coefficients have changed."""
        for name, member in vars(Operators).items():
            if isinstance(member, cached_property):
                vars(self).pop(name, None)

    @cached_property
    def poisson(self) -> PETSc.Mat:
        """∫ λ² ∇u·∇v."""
        return self.laplacian.assemble(electric=1.0)

    @cached_property
    def volume(self) -> Array:
        """Each node's share of the semiconductor."""
        return self.nodes.lump(self.table.mean("semiconductor"))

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

    @cached_property
    def relaxation(self) -> Array:
        """Each node's share of ∫ |1/τ + iω|."""
        rate = np.hypot(1 / self.table.mean("tau"), self.table.mean("omega"))
        return self.nodes.lump(rate * self.table.conducting)

    def conductivity(self) -> Array:
        """D n0 in each cell, with the geometric mean of n0, which suits an exponential profile."""
        logarithm = np.log(np.maximum(np.abs(self.system.values[:, 0]), LEAST_DENSITY))
        mean = sum(logarithm[column] for column in self.nodes.cells.T) / self.nodes.cells.shape[1]
        return np.asarray(self.table.mean("D") * np.exp(mean))
