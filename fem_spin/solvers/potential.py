"""The scalar problems beside the coupled one: electrostatics, conduction and a given potential."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.coefficients import evaluate
from fem_spin.discrete.fields import State
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, largest, together
from fem_spin.solvers.choice import factorises
from fem_spin.solvers.levels import shared_levels
from fem_spin.solvers.scalar import ROUGH, ScalarSolver


def _solver(problem: Problem, matrix: PETSc.Mat, tolerance: float) -> ScalarSolver:
    fixed = problem.fixed.electrodes
    levels = shared_levels(problem, matrix) if tolerance >= ROUGH else []
    return ScalarSolver(
        problem.nodes, matrix, fixed, direct=factorises(problem), tolerance=tolerance, levels=levels
    )


def electrostatics(problem: Problem) -> ScalarSolver:
    """Solves Poisson's equation with the potential given at the contacts. Collective."""
    sources = problem.operators, problem.fixed, factorises(problem)
    return problem.cache.get(
        "electrostatics", sources, lambda: _solver(problem, problem.operators.poisson, 1e-13)
    )


def conduction(problem: Problem, state: State, tolerance: float) -> ScalarSolver:
    """Solves div(D n0 ∇ψ) = 0 with ψ given at the contacts, until the next call. Collective."""
    conductivity = problem.operators.conductivity(state.n0)
    matrix = problem.operators.stiffness(conductivity + 1e-13 * largest(problem.comm, conductivity))
    solver = problem.cache.get(
        "conduction",
        (problem.fixed, factorises(problem)),
        lambda: _solver(problem, matrix, tolerance),
    )
    if solver.matrix is not matrix:
        solver.update(matrix, tolerance)
    return solver


def given_potential(problem: Problem, function: Callable[[Array], Any], key: str) -> Array:
    """The nodal V of a user's function for φ in volts. Collective."""
    with together(problem.comm):
        return -evaluate(key, function, problem.nodes.metres) / problem.scales.voltage


def _given_basis(problem: Problem) -> Array:
    """The columns of a given potential: V at 0 V, then V per volt on each contact."""
    boundary, count = problem.boundary, len(problem.boundary.names)
    if callable(problem.solver.potential):
        V = given_potential(problem, problem.solver.potential, "solver.potential")
        return np.outer(V, np.eye(1, count + 1))
    harmonic = _solver(problem, problem.operators.stiffness(1.0), 1e-13)
    data = [boundary.potential(np.zeros(count))]
    data += [boundary.spread(-unit / problem.scales.voltage) for unit in np.eye(count)]
    return np.column_stack([harmonic.extend(values) for values in data])


def impose(problem: Problem, state: State, voltages: Array, time: float = 0.0) -> State:
    """The state with the prescribed unknowns at their values for these voltages and this time.

    Where a voltage is NaN the state keeps its own. Collective.
    """
    boundary, fixed = problem.boundary, problem.fixed
    voltages = np.where(np.isnan(voltages), state.voltages, voltages)
    if problem.self_consistent:
        V = np.where(boundary.prescribes("potential"), boundary.potential(voltages), state.V)
    else:
        basis = problem.cache.get("given potential", (boundary,), lambda: _given_basis(problem))
        V = basis @ np.append(1.0, voltages)
    n0, n = boundary.densities(time)
    n0, n = np.where(fixed.n0, n0, state.n0), np.where(fixed.n, n.T, state.n.T).T
    return replace(state, n0=n0, n=n, V=V, voltages=np.array(voltages))


def solve_poisson(problem: Problem, state: State) -> State:
    """The state with the V that its density and its contacts' potentials make. Collective."""
    if not problem.self_consistent:
        return state
    residual = problem.in_cells(state).V[: problem.nodes.owned]
    return replace(state, V=state.V - electrostatics(problem).solve(residual))
