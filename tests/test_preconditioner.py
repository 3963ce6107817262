"""The multigrid cycles and the ILU: what they share, and for how long they are kept."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BASE, ROOT, V_TH, bar, close, device, solve, values_on
from test_solver_choice import WORK, box

import fem_spin as fs
from fem_spin.discrete.sparse import add_entries
from fem_spin.solvers import preconditioner, presets, renewal
from fem_spin.solvers.levels import shared_levels
from fem_spin.solvers.linear import LinearSolver


@pytest.fixture
def many_levels(monkeypatch):
    for options in (presets.SYMMETRIC_MULTIGRID, presets.DRIFT_MULTIGRID):
        monkeypatch.setitem(options, "pc_gamg_coarse_eq_limit", 10)


@pytest.fixture
def all_share_levels(monkeypatch, many_levels):
    monkeypatch.setattr(presets, "SWEPT_NODES", 0)


def kinds_of_cycles(simulation):
    stage = LinearSolver.of(simulation._problem)._two_stage._screened
    return [cycle._pc.getType() for cycle in (stage._charge, stage._poisson)]


@pytest.mark.parametrize("work", WORK)
def test_the_shared_levels_of_large_meshes(work, all_share_levels):
    shared, exact = (fs.Simulation(box(), fs.Solver(linear=k)) for k in ("iterative", "direct"))
    close(WORK[work](shared), WORK[work](exact), 1e-6)
    assert kinds_of_cycles(shared)[1] == "mg"


def test_shared_levels_follow_a_sweep(all_share_levels, monkeypatch):
    monkeypatch.setattr(renewal, "_MULTIGRID_REACH", 0)
    simulation = fs.Simulation(box(), fs.Solver(linear="iterative"))
    for doping in (1e22, 3e21, 1e21):
        simulation.update(point := box().with_region("spacer", doping=doping))
        found = simulation.solve()
        close(found.currents["right"], solve(point, linear="direct").currents["right"], 1e-7)
    poisson = LinearSolver.of(simulation._problem)._two_stage._screened._poisson
    third = poisson._pc.getMGSmoother(len(poisson.levels) - 2).getOperators()[0]
    close(third.norm(), poisson._matrix.ptap(poisson.levels[-2].prolongator).norm(), 1e-10)


def test_own_levels_take_over_from_the_shared_ones_of_a_start(all_share_levels, monkeypatch):
    stepped = box().with_region("spacer", doping=1e21)
    monkeypatch.setitem(presets.SHORT_CUT, "ksp_max_it", 1)
    found = solve(stepped, linear="iterative")
    close(found.currents["right"], solve(stepped, linear="direct").currents["right"], 1e-7)


def test_no_levels_are_shared_across_a_large_jump_or_against_the_user(all_share_levels):
    weak = box().with_contact("right", voltage=0.01)
    barred = weak.with_contact("left", kind="schottky", barrier=0.4)
    for each, options, kinds in (
        (weak, {}, ["mg", "mg"]),
        (barred, {}, ["gamg", "mg"]),
        (weak, {"poisson_pc_gamg_threshold": 0.02}, ["mg", "gamg"]),
    ):
        simulation = fs.Simulation(each, fs.Solver(linear="iterative", petsc=options))
        simulation.solve()
        assert kinds_of_cycles(simulation) == kinds


def middling():
    """Its spin diffuses over six cells."""
    sizes = {"size": "5 nm", "cross_size": "5 nm", "width": "50 nm", "depth": "50 nm"}
    return device("valve", dimension=3, **sizes).with_region("spacer", spin_lifetime="1 ps")


def test_coarse_cycles_for_the_spin_save_a_third_of_the_steps(monkeypatch):
    found = solve(middling(), linear="iterative")
    monkeypatch.setattr(renewal, "_SHORT_SPIN", 10)
    without = solve(middling(), linear="iterative")
    close(found.mean_spin["free"], without.mean_spin["free"], 1e-6)  # 1e-8 of n0
    assert found.linear_iterations < 2 / 3 * without.linear_iterations


@pytest.mark.parametrize("work", WORK)
def test_coarse_cycles_in_each_kind_of_solve(work, many_levels, monkeypatch):
    monkeypatch.setattr(renewal, "_SHORT_SPIN", 0)
    coarse, exact = (fs.Simulation(box(), fs.Solver(linear=k)) for k in ("iterative", "direct"))
    close(WORK[work](coarse), WORK[work](exact), 1e-6)
    assert LinearSolver.of(coarse._problem)._two_stage._spin[0]._shares


@pytest.mark.parametrize("option", [("pc_type", "lu"), ("pc_gamg_reuse_interpolation", False)])
def test_coarse_cycles_bear_the_users_choice_for_the_charge(option, many_levels, monkeypatch):
    monkeypatch.setattr(renewal, "_SHORT_SPIN", 0)
    monkeypatch.setattr(renewal, "_MULTIGRID_REACH", 0)
    found = solve(box(), linear="iterative", petsc={f"charge_{option[0]}": option[1]})
    close(found.currents["right"], solve(box(), linear="direct").currents["right"], 1e-7)


def test_multigrid_on_two_ranks_ends_where_a_few_nodes_are_cut_off():
    program = """
import numpy as np, fem_spin
from types import SimpleNamespace
from mpi4py import MPI
from petsc4py import PETSc
from fem_spin.solvers import presets, renewal
from fem_spin.solvers.cycle import Cycle
grid, pair = PETSc.Mat().createAIJ([(1000, None)] * 2, nnz=(5, 4)), (125, 126)
for k in range(*grid.getOwnershipRange()):
    near = [j for j in (k - 50, k - 1, k + 1, k + 50) if 0 <= j < 2000]
    links = [1 if (j in pair) == (k in pair) else 1e-9 for j in near]
    grid[k, [*near, k]] = [*(-each for each in links), 1e-3 + sum(links)]
grid.assemble()
nodes = SimpleNamespace(comm=MPI.COMM_WORLD, has_flat_cells=False)
cycle, options = Cycle("cut_"), presets.coarsening(nodes)
cycle.update(grid, np.zeros(1000, bool), presets.SYMMETRIC_MULTIGRID | options)
"""
    close(values_on(2, program, "cycle(np.full(1000, 1e-3))[500]"), [1, 1], 0.2)


def test_a_level_coarsens_one_matrix_after_another(all_share_levels):
    problem = fs.Simulation(box(), fs.Solver(linear="iterative"))._problem
    stiffness, rng = problem.operators.stiffness, np.random.default_rng(0)
    matrices = [stiffness(1 + rng.random(len(problem.nodes.cells))) for _ in range(4)]
    middle = matrices[2].getSize()[0] // 2  # as an interface does
    add_entries(matrices[2], np.array([middle - 100]), np.array([middle + 100]), np.array([9.0]))
    level = shared_levels(problem, matrices[0])[-1]
    found = [level.coarsened(each) for each in matrices]
    for matrix, coarse in zip(matrices, found, strict=True):
        exact = matrix.ptap(level.prolongator)
        assert (coarse - exact).norm() <= 1e-13 * exact.norm()


def injected():
    """The bias floods its magnets, whose density grows severalfold in the first iteration."""
    layers = [("lead", 1e-7), ("fixed", 2e-7), ("free", 2e-7), ("lead", 1e-7)]
    pillar = fs.read_case(ROOT / "demos" / "pillar.toml").device
    mesh = fs.Stack(layers=layers, dimension=2, width=2e-7, size=5e-9, cross_size=5e-9)
    return replace(pillar, mesh=mesh, material=replace(pillar.material, spin_lifetime=1e-10))


def test_kept_spin_cycles_follow_the_density(monkeypatch):
    found = solve(injected(), linear="iterative")
    monkeypatch.setattr(preconditioner, "_MOST_AGEING", (1, 1))
    without = solve(injected(), linear="iterative")
    close(found.mean_spin["free"], without.mean_spin["free"], 1e-6)
    assert found.linear_iterations < 0.85 * without.linear_iterations


def test_ilu_is_kept_until_the_rows_change():
    simulation, factorised = fs.Simulation(box(), fs.Solver(linear="iterative")), []
    for volts, p in ((0.1, 0.6), (0.14, 0.6), (0.14, -0.6)):
        point = box().with_contact("right", voltage=volts)
        simulation.update(point.with_region("free", magnetization=[p, 0, 0]))
        current = simulation.solve().currents["right"]
        factorised.append(LinearSolver.of(simulation._problem)._two_stage._smoothed)
        close(current, solve(simulation.device, linear="direct").currents["right"], 1e-7)
    assert factorised[0] is factorised[1] is not factorised[2]


def test_few_steps_where_a_large_bias_leaves_the_device_neutral():
    """A bar of 150 Debye lengths, across each cell of which the potential drops by 6 V_th."""
    mesh = {"dimension": 3, "size": 5e-7, "width": 3e-6, "depth": 3e-6, "cross_size": 5.01e-7}
    injects = {"spin_polarization": [0.5, 0, 0]}
    long = bar(6e-5, bias=20.0, left=injects, mesh=mesh, doping=1e20, spin_lifetime=1e-6)
    long = replace(long, magnetic_field=(0, 0, 0.02))
    found, exact = (solve(long, linear=kind) for kind in ("iterative", "direct"))
    close(found.mean_spin["bar"], exact.mean_spin["bar"], 1e-6)
    ohm = 1.602176634e-19 * 1e20 * BASE.diffusivity / V_TH * 20 / 6e-5 * 9e-12
    close(found.currents["right"], ohm, 1e-6)
    assert found.linear_iterations < 12 * found.newton_iterations


@pytest.mark.parametrize("aspect", [1, 100])
def test_the_coarse_matrices_stay_sparse_on_flat_cells(aspect):
    across = {"width": 5e-8 * aspect, "depth": 5e-8 * aspect, "cross_size": 5.01e-9 * aspect}
    plate = bar(3e-7, bias=0.01, mesh={"dimension": 3, "size": 5e-9} | across)
    simulation = fs.Simulation(plate, fs.Solver(linear="iterative"))
    ohm = 1.602176634e-19 * 1e21 * BASE.diffusivity / V_TH * 0.01 / 3e-7 * across["width"] ** 2
    close(simulation.solve().currents["right"], ohm, 1e-6)
    assert simulation._problem.nodes.has_flat_cells == (aspect > 1)
    cycle = LinearSolver.of(simulation._problem)._two_stage._screened._charge._pc
    matrices = [cycle.getMGSmoother(k).getOperators()[0] for k in range(cycle.getMGLevels())]
    *coarse, fine = (each.getInfo()["nz_used"] for each in matrices)
    assert sum(coarse) < 2 * fine
