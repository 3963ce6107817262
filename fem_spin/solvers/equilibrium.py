"""Thermal equilibrium: the nonlinear Poisson equation, started at charge neutrality."""

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.discrete.laplacian import add_diagonal, constrain
from fem_spin.discrete.operators import Operators
from fem_spin.discrete.settings import Options
from fem_spin.errors import ConvergenceError
from fem_spin.memory import out_of_memory
from fem_spin.parallel import Array, largest
from fem_spin.physics.occupation import Occupation
from fem_spin.solvers import presets
from fem_spin.solvers.levels import Levels, take_levels
from fem_spin.solvers.options import publish
from fem_spin.solvers.scalar import ROUGH, scalar_options, suits_sweeps


def density_at_rest(occupation: Occupation, V: Array) -> Array:
    """n0 where the Fermi level is 0, kept in range. With Boltzmann's statistics it is exp(−V)."""
    bound = -np.log(LEAST_DENSITY)
    return np.asarray(np.exp(np.clip(occupation.log_density(-V), -bound, bound)))


class _Poisson:
    """−div(λ²∇V) = n0(V) − C with lumped charge, as callbacks for SNES."""

    def __init__(
        self,
        operators: Operators,
        occupation: Occupation,
        fixed: Array,
        neutral: Array,
        tolerance: float,
    ) -> None:
        owned = operators.nodes.owned
        self.comm, self.stiffness = operators.nodes.comm, operators.poisson
        self.fixed, self.tolerance = fixed[:owned], tolerance
        self.volume, self.doping = (operators.volume * ~neutral)[:owned], operators.doping[:owned]
        self.neutral = -occupation.level(
            np.log(np.maximum(self.doping, 1e-3 * operators.least_doping))
        )
        self.occupation, self.size = occupation, np.inf

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        self.stiffness.mult(x, f)
        charge = self.volume * (density_at_rest(self.occupation, x.array_r) - self.doping)
        f.array[:] = np.where(self.fixed, 0, f.array - charge)

    def jacobian(self, _: PETSc.SNES, x: PETSc.Vec, matrix: PETSc.Mat, __: PETSc.Mat) -> None:
        self.stiffness.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        n0 = density_at_rest(self.occupation, x.array_r)
        add_diagonal(matrix, self.volume * n0 / self.occupation.factor(n0))
        constrain(matrix, self.fixed)

    def limit(self, x: PETSc.Vec, y: PETSc.Vec) -> bool:
        """Above the doping, let the density rise by no more than its linearisation predicts."""
        V, step = x.array_r, np.where(self.fixed, 0, y.array)
        # Under a gate V can be 1e6, and its last digits are not to be had.
        self.size = largest(self.comm, np.abs(step) - 1e-9 * np.abs(V))
        knee = np.minimum(V, self.neutral)
        beyond = np.maximum(knee - (V - step), 0) * (self.volume > 0)
        n0, excess = density_at_rest(self.occupation, knee), self.occupation.excess
        gain = beyond / self.occupation.factor(n0)
        y.array[:] = step - (beyond - np.log1p(gain) - (excess(n0 * (1 + gain)) - excess(n0)))
        return True

    def test(self, snes: PETSc.SNES, iteration: int, _: tuple[float, float, float]) -> int:
        reason = PETSc.SNES.ConvergedReason
        if self.size < self.tolerance:
            return int(reason.CONVERGED_SNORM_RELATIVE)
        return int(reason.DIVERGED_MAX_IT if iteration >= snes.max_it else reason.ITERATING)


def _iterate(
    problem: _Poisson, matrix: PETSc.Mat, x: PETSc.Vec, options: Options, levels: Levels
) -> bool:
    """Go on from `x`, and say whether it has converged."""
    snes = PETSc.SNES().create(problem.comm)
    snes.setOptionsPrefix(publish(problem, options))
    snes.setFunction(problem.residual, x.duplicate())
    snes.setJacobian(problem.jacobian, matrix)
    snes.setConvergenceTest(problem.test)
    if levels:  # The coarse matrices of the first iteration serve for all.
        problem.jacobian(snes, x, matrix, matrix)
        take_levels(snes.ksp.pc, levels, matrix)
    snes.setFromOptions()
    snes.setLineSearchPreCheck(problem.limit)
    snes.solve(None, x)
    converged = bool(snes.getConvergedReason() > 0)
    if not converged and out_of_memory(snes.ksp):
        raise MemoryError
    snes.destroy()
    return converged


def equilibrium_potential(
    operators: Operators,
    occupation: Occupation,
    fixed: Array,
    values: Array,
    *,
    neutral: Array,
    direct: bool,
    tolerance: float,
    levels: Levels,
) -> Array:
    """The nodal V that has the given `values` at the `fixed` nodes, with the Fermi level at 0.

    The nodes flagged as `neutral` carry no charge. Multigrid on any `levels` is tried first.
    """
    nodes = operators.nodes
    problem = _Poisson(operators, occupation, fixed, neutral, tolerance)
    options = presets.NEWTON | scalar_options(nodes, direct, 1e-2) | {"snes_max_it": 1000}
    matrix = operators.poisson.copy()
    x = matrix.createVecRight()
    x.array[:] = np.where(problem.fixed, values[: nodes.owned], problem.neutral)

    attempts: list[tuple[Options, Levels]] = [(options, [])]
    if levels:
        attempts.insert(0, (options | presets.SHARED | presets.SHORT_CUT, levels))
    elif not direct and tolerance >= ROUGH and suits_sweeps(nodes, matrix):
        attempts.insert(0, (options | presets.sweeps(nodes), []))
    if not any(_iterate(problem, matrix, x, *each) for each in attempts):
        raise ConvergenceError(
            "no thermal equilibrium was found. Check the units of the dopings and sizes, "
            'and try linear = "direct" under [solver]'
        )
    return nodes.with_ghosts(x.array)
