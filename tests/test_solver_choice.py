"""Which linear solver runs, and what takes over when the quick one fails."""

import weakref
from dataclasses import replace

import pytest
from helpers import COMM, bar, close, device, solve

import fem_spin as fs
from fem_spin.discrete import discretisation
from fem_spin.solvers import presets
from fem_spin.solvers.choice import factorises
from fem_spin.solvers.linear import LinearSolver


def strip(across=10):
    return device("valve", dimension=2, size="10 nm", width="100 nm", cross_size=1e-7 / across)


def box():
    return device("valve", dimension=3, size="10 nm", width="40 nm", depth="40 nm")


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(discretisation, "_DIRECT_NODES", 0)
    monkeypatch.setattr(discretisation, "_DIRECT_SECTION", 0)


@pytest.mark.parametrize(("across", "kind"), [(10, "direct"), (60, "direct"), (80, "iterative")])
def test_auto_leaves_lu_on_large_2d_meshes(across, kind):
    solution = solve(strip(across))
    assert solution.summary()["linear_solver"] == kind
    in_1d = solve(device("valve", size="10 nm"))
    close(solution.currents["right"] / 1e-7, in_1d.currents["right"], 1e-4)
    other = solve(strip(across), linear="iterative" if kind == "direct" else "direct")
    close(solution.currents["right"], other.currents["right"], 1e-7)


WORK = {
    "steady": lambda simulation: simulation.solve().currents["right"],
    "time": lambda simulation: simulation.evolve(fs.Time(end=2e-13, step=1e-13)).currents["right"],
    "ac": lambda simulation: simulation.solve(ac=fs.AC(contact="right", frequencies=[1e11])).ac[
        "capacitance_right"
    ],
    "adjoint": lambda simulation: list(
        simulation.gradient("current_right", ["regions.free.doping"], method="adjoint").values()
    ),
}


@pytest.mark.parametrize("work", WORK)
def test_lu_takes_over_in_2d_wherever_multigrid_fails(work, all_are_large, monkeypatch):
    simulation = fs.Simulation(strip())
    if work in ("ac", "adjoint"):  # so that their own solves are the first to fail
        assert simulation.solve().summary()["linear_solver"] == "iterative"
        LinearSolver.of(simulation._problem).ksp.max_it = 2
    monkeypatch.setitem(presets.BEFORE_LU, "ksp_max_it", 2)
    close(
        WORK[work](simulation), WORK[work](fs.Simulation(strip(), fs.Solver(linear="direct"))), 1e-7
    )
    assert factorises(simulation._problem)


def test_lu_takes_over_from_an_auxiliary_solve(all_are_large, monkeypatch):
    monkeypatch.setitem(presets.SYMMETRIC_MULTIGRID, "ksp_divtol", 1e-30)
    solution = solve(strip())
    assert solution.summary()["linear_solver"] == "direct"
    close(solution.currents["right"], solve(strip(), linear="direct").currents["right"], 1e-8)


def test_multigrid_takes_over_from_the_sweeps_of_a_start(monkeypatch):
    stepped = box().with_region("spacer", doping=1e21)
    monkeypatch.setitem(presets.SHORT_CUT, "ksp_max_it", 1)
    found = solve(stepped, linear="iterative")
    close(found.currents["right"], solve(stepped, linear="direct").currents["right"], 1e-7)


@pytest.mark.parametrize("work", WORK)
def test_the_lean_krylov_method_of_large_meshes(work, monkeypatch):
    monkeypatch.setattr(presets, "LEAN_NODES", 0)
    lean, exact = (fs.Simulation(box(), fs.Solver(linear=k)) for k in ("iterative", "direct"))
    close(WORK[work](lean), WORK[work](exact), 1e-6)
    assert LinearSolver.of(lean._problem).ksp.getType() == "gmres"


def test_a_2d_device_with_a_probe_keeps_lu():
    assert (
        solve(strip(80).with_contact("right", current=4.0)).summary()["linear_solver"] == "direct"
    )


@pytest.mark.parametrize("share", [1e-7, 1e-9, 1e-11])
def test_the_iterative_solver_resolves_a_faint_spin(share):
    pumped = {"bias": 0.01, "spin_lifetime": 1e-10, "spin_generation": [0, 0, share * 1e31]}
    wide = bar(
        4e-6, mesh={"dimension": 2, "size": 5e-8, "width": 1e-6, "cross_size": 1e-7}, **pumped
    )
    found, exact = (solve(wide, linear=kind).mean_spin["bar"] for kind in ("iterative", "direct"))
    close(found, exact, 1e-5)


def test_the_iterative_solver_resolves_the_spin_of_a_leakage_current():
    """It is 1e-14 of n0, so rounding alone leaves it three digits."""
    sizes = {"size": 4e-9, "width": 2.4e-8, "depth": 2.4e-8, "cross_size": 4e-9}
    layers = [("lead", 2e-7), ("magnet", 1e-7), ("end", 2e-7)]
    diode = fs.Device(
        mesh=fs.Stack(layers=layers, dimension=3, **sizes),
        material=fs.Material(
            doping=2e23, diffusivity=1e-3, spin_diffusion_length=2e-8, relative_permittivity=12
        ),
        regions={"magnet": fs.Material(polarization=0.5, magnetization=[0, 0, 1])},
        contacts={
            "left": fs.Contact(voltage=0.0, kind="schottky", barrier=0.8),
            "right": fs.Contact(voltage=0.3),
        },
        temperature=300,
    )
    found, exact = (solve(diode, linear=kind) for kind in ("iterative", "direct"))
    close(found.mean_spin["end"], exact.mean_spin["end"], 5e-3)


def test_a_sweep_that_comes_to_rest_leaves_no_current():
    schottky = bar(
        4e-7, left={"kind": "schottky", "barrier": 0.2}, mesh={"size": 5e-9}, doping=1e22
    )
    cold = replace(schottky, thermal_voltage=0.0066).with_contact(
        "right", spin_polarization=[0, 0, 0.1]
    )
    simulation = fs.Simulation(cold)
    table = simulation.sweep(
        lambda U: cold.with_contact("left", voltage=U), [-0.1, -0.075, -0.05, -0.025, 0]
    )
    assert table["current_left"][-2] != 0 and table["current_left"][-1] == 0


def test_a_given_current_that_is_swept_to_zero_starts_cold():
    forced = bar(4e-7, mesh={"size": 5e-9}, doping=1e22).with_contact("right", current=1e8)
    simulation = fs.Simulation(forced)
    simulation.solve()
    simulation.update(resting := forced.with_contact("right", current=0.0))
    found, cold = simulation.solve(), solve(resting)
    assert (found.voltages, found.newton_iterations) == (cold.voltages, cold.newton_iterations)


def test_the_user_can_still_set_the_cycles():
    weak = box().with_contact("right", voltage=1e-3)
    weak = replace(weak, mesh=replace(weak.mesh, size=2e-9, cross_size=1e-8))
    plain = {"charge_pc_gamg_agg_nsmooths": 0}
    ours, theirs = (solve(weak, linear="iterative", petsc=each) for each in ({}, plain))
    assert ours.linear_iterations < theirs.linear_iterations
    close(ours.currents["right"], theirs.currents["right"], 1e-7)


@pytest.mark.skipif(COMM.size == 1, reason="one rank frees PETSc's objects at once")
def test_a_solve_frees_the_matrices_that_were_dropped_before_it():
    simulation, mark = fs.Simulation(box(), fs.Solver(linear="iterative")), set()
    matrix, alive = simulation._problem.operators.poisson.copy(), weakref.ref(mark)
    matrix.setAttr("mark", mark)
    del matrix, mark
    assert alive() is not None
    simulation.evolve(fs.Time(end=1e-13, step=1e-13))
    assert alive() is None
