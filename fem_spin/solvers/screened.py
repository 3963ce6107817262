"""The preconditioner's stage for the quasi-Fermi level and for the potential that screens it."""

from collections.abc import Collection

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import add_diagonal
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import anywhere
from fem_spin.solvers import renewal
from fem_spin.solvers.coupled import CoupledCycle, Pair
from fem_spin.solvers.cycle import Cycle
from fem_spin.solvers.levels import Levels, even_levels, shared_levels
from fem_spin.solvers.scaling import Scaling

_PARTS = "charge_", "poisson_"


class ScreenedStage:
    """A cycle for each in turn, or one for both. Every method is collective.

    It reads PETSc's options under `prefix`, of which the user has set those in `chosen`.
    """

    def __init__(self, prefix: str, chosen: Collection[str]) -> None:
        self._prefix, self._chosen = prefix, chosen
        self._aggregated: renewal.Aggregated | None = None
        self.coupled: CoupledCycle | None = None
        self._clear()

    def _clear(self) -> None:
        self._charge, self._poisson = (Cycle(self._prefix + part, self._chosen) for part in _PARTS)

    @property
    def levels(self) -> Levels:
        """Those of the charge."""
        return (self.coupled or self._charge).levels

    def _coupled_levels(self, problem: Problem, charge: PETSc.Mat) -> Levels:
        """Empty where the user has set options for the separate cycles."""
        theirs = any(key.startswith(self._prefix + part) for key in self._chosen for part in _PARTS)
        levels = [] if theirs else even_levels(problem, charge)
        return levels if len(levels) > 1 else []

    def update(
        self,
        problem: Problem,
        scaling: Scaling,
        drop: renewal.Drop,
        charge: PETSc.Mat,
        shared: Levels,
    ) -> bool:
        """Take over the `charge`'s block, and say whether its levels are new."""
        operators, fixed, owned = problem.operators, problem.fixed, problem.nodes.owned
        density, held = scaling.density[:owned], (fixed.n0 & ~fixed.screened)[:owned]
        self.einstein = g = scaling.einstein  # With degenerate electrons δn0/n0 = (δψ − δV)/g.
        self._screening = operators.volume[:owned] * density * ~fixed.n0[:owned]
        # At a screened node the potential follows the level, as if the density had no bound.
        self._screening += 1e6 * g * operators.poisson.getDiagonal().array * fixed.screened[:owned]
        self.has_potential = anywhere(problem.comm, ~fixed.V)
        couples = drop.couples and self.has_potential and not scaling.shift
        both = self._coupled_levels(problem, charge) if couples else []
        anew = bool(both) != bool(self.coupled)
        if anew := anew or not renewal.aggregates_serve(self._aggregated, problem, drop, density):
            self._aggregated = drop.options, density

        def poisson() -> PETSc.Mat:
            matrix = operators.poisson.copy()
            add_diagonal(matrix, self._screening / g)
            return matrix

        self.coupled = None
        if both:
            self._clear()
            self.coupled = CoupledCycle(
                f"{self._prefix}coupled_",
                both,
                (charge, poisson()),
                (held, fixed.V[:owned]),
                screening=self._screening,
                einstein=g,
            )
            return anew
        self._charge.update(charge, held, drop.options if anew else None, shared)
        if self.has_potential:
            levels = shared_levels(problem, operators.poisson)
            self._poisson.update(poisson(), fixed.V[:owned], None, levels)
        return anew

    def rest(self) -> None:
        """Free what only `update` needs."""
        for level in (*self.levels, *self._poisson.levels):
            level.rest()

    def __call__(self, loads: Pair, transposed: bool) -> Pair:
        """The level and the potential, for the loads of the charge's and Poisson's equations."""
        if self.coupled:
            return self.coupled(loads, transposed)
        poisson = self._poisson if self.has_potential else np.zeros_like
        if transposed:
            potential = poisson(loads[1])
            return self._charge(loads[0] + self._screening * potential, True), potential
        level = self._charge(loads[0])
        return level, poisson(loads[1] + self._screening * level)
