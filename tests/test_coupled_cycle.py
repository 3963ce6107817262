"""One cycle for the Fermi level and the potential: where it is used, and what it saves."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import COMM, ROOT, close, solve
from test_solver_choice import WORK

import fem_spin as fs
from fem_spin.solvers import presets, renewal
from fem_spin.solvers.linear import LinearSolver

ITERATIVE = fs.Solver(linear="iterative")


@pytest.fixture(autouse=True)
def many_levels(monkeypatch):
    monkeypatch.setitem(presets.SYMMETRIC_MULTIGRID, "pc_gamg_coarse_eq_limit", 10)


def flooded(volts=2.0):
    """Space charge limits the current through its magnets. A cell there drops 1 V_th for 1 V."""
    layers = [("lead", 1e-7), ("fixed", 2e-7), ("free", 2e-7), ("lead", 1e-7)]
    pillar = fs.read_case(ROOT / "demos" / "pillar.toml").device
    across = {"width": 4e-8, "depth": 4e-8, "cross_size": 1.01e-8}
    mesh = fs.Stack(layers=layers, dimension=3, size=1e-8, **across)
    return replace(pillar, mesh=mesh).with_contact("right", voltage=volts)


def is_coupled(simulation):
    return LinearSolver.of(simulation._problem)._two_stage._screened.coupled is not None


def degenerate():
    """In its leads, diffusion is over six times what Boltzmann's statistics would give."""
    cold = replace(flooded(0.1), thermal_voltage=1e-3)
    material = replace(cold.material, statistics="fermi_dirac", effective_mass=0.002)
    cold = replace(cold, material=material).with_region("lead", doping=4e20)
    return cold.with_region("fixed", doping=1e19).with_region("free", doping=1e19)


@pytest.mark.parametrize("build", [flooded, degenerate])
def test_it_saves_steps_for_the_same_answer(build, monkeypatch):
    found, exact = (solve(build(), linear=kind) for kind in ("iterative", "direct"))
    close(found.currents["right"], exact.currents["right"], 1e-7)
    close(found.mean_spin["free"], exact.mean_spin["free"], 1e-6)
    monkeypatch.setattr(renewal, "_COUPLED_DRIFT", 0)
    assert found.linear_iterations < 0.85 * solve(build(), linear="iterative").linear_iterations


@pytest.mark.parametrize("work", WORK)
def test_each_kind_of_solve_under_a_bias(work):
    coupled, exact = (
        fs.Simulation(flooded(), fs.Solver(linear=k)) for k in ("iterative", "direct")
    )
    close(WORK[work](coupled), WORK[work](exact), 1e-6)
    assert is_coupled(coupled) == (work in ("steady", "adjoint"))


def test_the_transposed_preconditioner_is_its_transpose():
    simulation = fs.Simulation(degenerate(), ITERATIVE)
    simulation.solve()
    solver, rng = LinearSolver.of(simulation._problem), np.random.default_rng(COMM.rank)
    a, b, forward, backward = (solver.matrix.createVecRight() for _ in range(4))
    a.array[:], b.array[:] = rng.normal(size=(2, a.local_size))
    stages = solver._two_stage
    for load, result, transposed in ((a, forward, False), (b, backward, True)):
        stages._levels(load.array_r, result.array, transposed)
    assert is_coupled(simulation)
    close(b.dot(forward), a.dot(backward), 1e-9)


def test_a_sweep_passes_into_its_range_and_out_again():
    simulation = fs.Simulation(flooded(), ITERATIVE)
    for volts, coupled in ((0.1, False), (1.0, True), (8.0, False), (0.8, True), (0.05, False)):
        simulation.update(flooded(volts))
        exact = solve(flooded(volts), linear="direct")
        close(simulation.solve().currents["right"], exact.currents["right"], 1e-7)
        assert is_coupled(simulation) == coupled


@pytest.mark.parametrize("part", ["charge", "poisson"])
def test_the_users_options_for_a_separate_cycle_are_used(part):
    solver = replace(ITERATIVE, petsc={f"{part}_pc_gamg_threshold": 0.02})
    simulation = fs.Simulation(flooded(), solver)
    assert not any("did not use" in each for each in simulation.solve().warnings)
    assert not is_coupled(simulation)
