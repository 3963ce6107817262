"""Cold starts, conservation, the checks, and what happens when a solve fails."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import CURRENTS, V_TH, bar, close, device, refusal, script, solve, summary, write_case
from petsc4py import PETSc

import fem_spin as fs
from fem_spin.cli import main
from fem_spin.discrete import assembler
from fem_spin.solvers.linear import LinearSolver
from fem_spin.solvers.potential import conduction


@pytest.mark.parametrize(
    ("dimension", "seed", "linear"),
    [
        (1, 260, "auto"),
        (1, 274, "auto"),
        (1, 190, "auto"),
        (1, 16, "auto"),
        (1, 224, "auto"),
        (2, 0, "auto"),
        (2, 7, "auto"),
        (2, 18, "auto"),
        (3, 6, "auto"),
        (2, 5, "iterative"),
        (2, 18, "iterative"),
        (2, 19, "iterative"),
        (2, 24, "iterative"),
    ],
)
def test_hardest_stacks_of_the_survey(dimension, seed, linear):
    stack = script("benchmarks", "random_devices").ohmic_stack(dimension, seed)
    solution = solve(stack, linear=linear)
    assert linear == "iterative" or solution.newton_iterations <= 20
    assert solution.checks["positive_semidefinite"]["least_n0"] > 0
    assert solution.checks["current_balance"]["held"]
    assert solution.currents["right"] * stack.contacts["right"].voltage > 0


@pytest.mark.parametrize("mesh", [{}, {"dimension": 3, "width": 1e-7, "depth": 1e-7, "size": 2e-8}])
def test_equilibrium_is_exact_between_contacts_of_different_doping(mesh):
    step = device("diode", layers=[("lead", 4e-7), ("magnet", 4e-7)], **mesh)
    rest, driven = (solve(step.with_contact("right", voltage=volts)) for volts in (0.0, V_TH))
    assert abs(rest.currents["right"]) < 1e-11 * driven.currents["right"]
    line = rest.profile(21)
    assert np.abs(line["n3"] / line["n0"]).max() < 1e-13
    close(line["n0"] / (1e21 * np.exp(line["potential"] / V_TH)), 1.0, 1e-12)
    close(line["potential"][-1], V_TH * np.log(4e-3), 1e-12)


@pytest.mark.parametrize("name", CURRENTS)
def test_currents_balance_at_a_millivolt_and_are_right_at_a_microvolt(name):
    stack = device(name, size=None)
    milli, minus, micro = (
        solve(stack.with_contact("right", voltage=v)) for v in (1e-3, -1e-3, 1e-6)
    )
    assert abs(sum(milli.currents.values())) < 1e-7 * milli.currents["right"]
    assert milli.checks["current_balance"]["relative_imbalance"] < 1e-7
    conductance = (milli.currents["right"] - minus.currents["right"]) / 2e-3
    close([micro.currents["right"], -micro.currents["left"]], 1e-6 * conductance, 0.005)


def test_a_rounding_floor_is_reported_and_kept_out_of_the_current():
    stack = device("diode", size=None, layers=[("lead", 4e-7), ("magnet", 4e-6), ("lead", 4e-7)])
    stack = stack.with_region("lead", doping=1e26).with_region("magnet", doping=1e17)
    small, tiny = (solve(stack.with_contact("right", voltage=v)) for v in (1e-4, 1e-9))
    balance = tiny.checks["current_balance"]
    assert balance["limited_by_rounding"] and balance["imbalance"] <= balance["rounding_floor"]
    close(tiny.currents["right"], 1e-5 * small.currents["right"], 0.005)


def test_a_coarse_mesh_gets_warnings_that_say_what_to_change():
    coarse = device("valve", size="100 nm").with_contact("right", voltage=2.0)
    simulation = fs.Simulation(coarse, fs.Solver(scheme="galerkin"))
    text = " ".join(simulation.check()["warnings"])
    for words in ("Péclet", "spin diffusion length", "precession length", "Refine"):
        assert words in text
    assert any("may be off by" in each for each in simulation.solve().warnings)
    assert "Debye" in " ".join(fs.Simulation(device("doped", size="20 nm")).check()["warnings"])


def test_negative_galerkin_densities_are_reported():
    solution = solve(
        bar(1e-6, bias=-2.0, mesh={"size": 1e-7}, left={"density": 1e23}),
        scheme="galerkin",
        potential="laplace",
    )
    assert not solution.checks["positive_semidefinite"]["held"]
    assert any("not positive semi-definite" in warning for warning in solution.warnings)


def test_polarization_near_one_gets_a_warning():
    solution = solve(device("diode", size=None).with_region("magnet", polarization=0.995))
    assert any("'magnet'" in warning and "close to 1" in warning for warning in solution.warnings)


def test_continuation_backs_off_and_arrives():
    injection = device("injection", size=None)
    stepped, direct = solve(injection, petsc={"snes_max_it": 5}), solve(injection)
    assert stepped.newton_iterations > 2 * direct.newton_iterations
    close(stepped.currents["right"], direct.currents["right"], 1e-7)


def test_failure_exits_3_and_saves_the_last_converged_state_apart(capsys):
    case = write_case("diode", ('"1 nm"', '"10 nm"'), extra="[solver]\npetsc = { snes_max_it = 1 }")
    message = refusal(capsys, "run", case, "--output", "out", code=3)
    assert "last converged state is at" in message and "Try" in message
    failed, last = summary("out"), summary("out/last_converged")
    assert failed["converged"] is False and failed["currents"] == {}
    assert (
        last["voltages"] == failed["last_converged"]["voltages"] and last["voltages"]["right"] < 1
    )
    assert not Path("out/profile.csv").exists()


def test_loose_petsc_options_cannot_pass_off_an_unconverged_state():
    with pytest.raises(fs.ConvergenceError):
        solve(device("diode", size="10 nm"), petsc={"snes_type": "ksponly"})


def test_petsc_options_override_key_by_key(capfd):
    case = write_case(
        "diode",
        ('"1 nm"', '"10 nm"'),
        extra='[solver]\npetsc = { snes_max_it = 1, ksp_type = "gmres" }',
    )
    assert (
        main(["run", case, "-snes_max_it", "33", "--petsc", "snes_view", "--petsc", "ksp_tipe=cg"])
        == 0
    )
    out, err = capfd.readouterr()
    assert "maximum iterations=33" in out and "type: gmres" in out and "type: lu" in out
    assert "did not use the options ksp_tipe. " in err


def test_a_wrong_petsc_value_is_bad_input(capsys):
    assert "solver.petsc" in refusal(
        capsys, "run", write_case("diode"), "--petsc", "ksp_type=nonsense"
    )


def valve_box():
    return device("valve", dimension=3, width=6e-8, depth=6e-8, size=1e-8, cross_size=1.5e-8)


@pytest.mark.parametrize(
    ("plain", "changes", "width"),
    [
        ([], {}, 5),
        (["fixed"], {"magnetization": [0, 1, -1], "spin_lifetime": 1e-9}, 3),
        (["fixed", "free"], {}, 2),
    ],
    ids=["two magnets", "one magnet", "spinless"],
)
def test_iterative_path_agrees_with_direct_and_drops_vanishing_components(plain, changes, width):
    box = valve_box().with_region("free", **changes)
    for name in plain:
        box = box.with_region(name, polarization=0, magnetization=[0, 0, 0])
    direct, iterative = solve(box, linear="direct"), solve(box, linear="iterative")
    assert iterative.unknowns * 5 == direct.unknowns * width
    assert iterative.linear_iterations < 15 * iterative.newton_iterations
    close(iterative.currents["right"], direct.currents["right"], 1e-7)
    ours, theirs = iterative.profile(), direct.profile()
    # With one magnet, components across it vanish, so they are held against the whole spin.
    for names in (["n0"], ["n1", "n2", "n3"]):
        close([ours[name] for name in names], [theirs[name] for name in names], 1e-7)


def test_new_values_reuse_forms_and_matrices(monkeypatch):
    valve = device("valve", size="5 nm")
    simulation = fs.Simulation(valve)
    first = simulation.solve()
    before = first.fields()[1]["current"]
    matrix = LinearSolver.of(simulation._problem).matrix

    monkeypatch.setattr("dolfinx.fem.form", lambda *_, **__: pytest.fail("a form was built again"))
    changed = valve.with_region("free", polarization=0.2, magnetization=[0, 1, 1], doping=3e21)
    changed = replace(changed.with_region("lead", doping=5e22), thermal_voltage=0.02)
    simulation.update(changed)
    second = simulation.solve()
    assert LinearSolver.of(simulation._problem).matrix is matrix
    close(first.fields()[1]["current"], before, 0)
    monkeypatch.undo()
    close(second.currents["right"], solve(changed).currents["right"], 1e-8)


def test_no_value_changes_the_forms_of_the_iterative_path(monkeypatch):
    kernel_recipe, signatures = assembler.kernel_recipe, []

    def note(form, **options):
        signatures[-1].add(form.signature())
        return kernel_recipe(form, **options)

    monkeypatch.setattr(assembler, "kernel_recipe", note)
    box = valve_box()
    for changed in (
        box,
        box.with_region("free", magnetization=box.regions["fixed"].magnetization),
        box.with_region("free", polarization=0).with_region("fixed", polarization=0),
        box.with_region("free", spin_lifetime=1e-9),
    ):
        signatures.append(set())
        solve(changed, linear="iterative")
    assert signatures[0] and all(each == signatures[0] for each in signatures)


def set_ups():
    """How often PETSc has formed aggregates, and how often the pattern of an ILU."""
    PETSc.Log.begin()
    events = ("MatCreateGraph", "MatILUFactorSym")
    return [PETSc.Log.Event(name).getPerfInfo()["count"] for name in events]


def test_sweep_points_and_time_steps_keep_the_preconditioner():
    box, start = valve_box(), set_ups()
    simulation, counts = fs.Simulation(box, fs.Solver(linear="iterative")), []
    for volts, p in ((0.1, 0.5), (0.15, 0.5), (0.2, 0.5), (0.3, 0.2), (0.8, 0.7), (0.9, 0.6)):
        point = box.with_contact("right", voltage=volts).with_region("free", polarization=p)
        simulation.update(point)
        current = simulation.solve().currents["right"]
        counts.append(set_ups())
    assert all(np.greater(counts[0], start))
    # The aggregates change their kind once, where the drift becomes strong.
    assert counts[1:] == [counts[1]] * 3 + [counts[4]] * 2
    close(current, solve(point, linear="direct").currents["right"], 1e-7)

    counts.clear()
    simulation.evolve(fs.Time(end=6e-13, step=1e-13), callback=lambda _: counts.append(set_ups()))
    assert counts[1:] == [counts[1]] * 6


def test_a_kept_scalar_solver_that_fails_is_set_up_anew():
    box = valve_box()
    simulation = fs.Simulation(box, fs.Solver(linear="iterative"))
    simulation.solve()
    conduction(simulation._problem, simulation._state.state, 1e-4)._ksp.setTolerances(max_it=1)
    point = box.with_contact("right", voltage=0.7)
    simulation.update(point)
    close(simulation.solve().currents["right"], solve(point).currents["right"], 1e-7)
