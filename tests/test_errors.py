"""Estimated errors against true ones, and meshes that adapt to a tolerance."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    CASES,
    COMM,
    TESTS,
    V_TH,
    D,
    Q,
    bar,
    close,
    device,
    script,
    summary,
)

import fem_spin as fs
from fem_spin import studies
from fem_spin.analyses.steady import Stationary
from fem_spin.cli import main
from fem_spin.parallel import on_root

benchmark = script("benchmarks", "errors")


def flight(voltage=20.0, **mesh):
    """Spin that drifts through 350 µm of silicon, and turns by 30 radians on its way."""
    whole = fs.read_case(CASES / "time_of_flight.toml").device
    return replace(whole, mesh=replace(whole.mesh, **mesh)).with_contact("right", voltage=voltage)


def drifting_bar(peclet=1500.0, turn=30.0, **mesh):
    """A neutral bar, for which the benchmark has the closed form."""
    transit = 1e-4**2 / D / peclet
    return bar(
        1e-4,
        bias=peclet * V_TH,
        left={"spin_polarization": [0, 0.2, 0]},
        mesh=mesh,
        spin_lifetime=8 * transit,
        magnetization=[0, 0, 1],
        precession_rate=turn / transit,
    )


def true_errors(solution):
    exact = benchmark.bar_exact(solution.device)
    return benchmark.relative_errors(benchmark.numbers(solution), exact)


def test_the_time_of_flight_is_right_by_default_and_its_error_is_printed(capsys):
    assert main(["run", str(CASES / "time_of_flight.toml"), "-o", "out"]) == 0
    result = summary("out")
    close(np.linalg.norm(result["current_polarization"]["right"]), 0.0966, 3e-3)
    assert 1e-5 < np.linalg.norm(result["errors"]["current_polarization"]["right"]) < 2e-3 * 0.0966
    assert result["checks"]["warnings"] == []
    shown = [line for line in COMM.bcast(capsys.readouterr().out).splitlines() if "+/-" in line]
    assert len(shown) == 5  # two currents, two polarisations and a mean spin


def test_a_fixed_mesh_says_how_wrong_it_is_and_the_advice_works():
    coarse = fs.Simulation(drifting_bar(size=1e-7)).solve()
    key = "current_polarization", "right"
    exact = np.linalg.norm(benchmark.bar_exact(coarse.device)[key])
    estimated = np.linalg.norm(coarse.errors[key[0]][key[1]]) / exact
    assert true_errors(coarse)[key] > 0.05 and 0.7 < estimated / true_errors(coarse)[key] < 1.5
    (warning,) = coarse.warnings
    assert (
        "the polarisation at 'right' may be off by 1" in warning and "tolerance = 2e-3" in warning
    )
    advised = fs.Simulation(drifting_bar(size=1e-7, tolerance=2e-3)).solve()
    assert not advised.warnings and max(true_errors(advised).values()) < 2e-3


def test_galerkin_is_not_warned_off_a_mesh_on_which_it_is_right():
    solution = fs.Simulation(flight(size=1e-6), fs.Solver(degree=2)).solve()
    assert not any("fitted" in text for text in solution.checks["resolution"]["warnings"])


def test_a_spin_that_both_meshes_wipe_out_still_drives_the_adaptation():
    harder = drifting_bar(peclet=3e4, turn=150.0)
    fixed = fs.Simulation(replace(harder, mesh=replace(harder.mesh, tolerance=False))).solve()
    assert np.linalg.norm(fixed.current_polarization["right"]) < 1e-12 and fixed.warnings
    adapted = fs.Simulation(replace(harder, mesh=replace(harder.mesh, tolerance=0.1))).solve()
    assert max(true_errors(adapted).values()) < 0.1


def test_a_large_fixed_mesh_is_not_solved_again_unless_asked():
    simulation = fs.Simulation(drifting_bar(turn=60.0, size=3e-8))
    plain, asked = simulation.solve(), simulation.solve(estimate=True)
    assert not plain.errors and "--estimate" in plain.warnings[0]
    worst = max(true_errors(plain).values())
    for solution, key in ((plain, "suspected_error"), (asked, "relative_error")):
        assert 0.7 < solution.checks["resolution"][key] / worst < 1.5
    assert asked.unknowns == plain.unknowns


def tapped_channel(volts, **mesh):
    """Near 0.24 V the current into its tap passes through zero."""
    channel = bar(4e-6, bias=0.8, mesh={"dimension": 2, "width": 3e-7} | mesh, doping=1e22)
    tops = {"source": (1e-6, -0.4), "tap": (2.5e-6, volts)}
    more = {k: fs.Contact(x=(x, x + 3e-7), face="top", voltage=U) for k, (x, U) in tops.items()}
    return replace(channel, contacts=dict(channel.contacts) | more)


@pytest.mark.parametrize(("volts", "warns"), [(0.3, True), (0.22, True), (0.0, False)])
def test_a_small_difference_of_large_currents_is_suspected(volts, warns):
    found = fs.Simulation(tapped_channel(volts, size=2.5e-8, cross_size=2.5e-8)).solve()
    exact = fs.Simulation(tapped_channel(volts, tolerance=1e-2)).solve().currents
    error = max(abs(found.currents[name] / exact[name] - 1) for name in exact)
    assert not found.errors and (error > 0.04 if warns else error < 0.02)
    assert any("the current into 'tap'" in text for text in found.warnings) == warns
    assert not warns or 1 < found.checks["resolution"]["suspected_error"] / error < 3


@pytest.mark.parametrize("width", [10e-9, 0.5e-9])
def test_an_implant_keeps_its_dose(width):
    implanted = bar(
        2e-6, doping=lambda x: 1e22 + 5e24 * np.exp(-(((x[0] - 1.01e-6) / width) ** 2) / 2)
    )
    solution = fs.Simulation(implanted.with_contact("right", voltage=0.01)).solve()
    line = solution.profile(100_001)
    close(np.trapezoid(line["n0"] - 1e22, line["x"]), 5e24 * width * np.sqrt(2 * np.pi), 5e-3)
    assert not solution.warnings


def graded_strip(**mesh):
    """Its diffusivity falls across it, and its current is known."""
    shape = {"dimension": 2, "width": 1e-7} | mesh
    strip = bar(2e-7, bias=0.01, mesh=shape, diffusivity=lambda x: D * np.exp(-5 * x[1] / 1e-7))
    return strip, Q * 1e21 / V_TH * 0.01 / 2e-7 * D * 1e-7 * (1 - np.exp(-5)) / 5


def test_a_stack_adapts_across():
    strip, exact = graded_strip()
    solution = fs.Simulation(strip).solve()
    close(solution.currents["right"], exact, 2e-3)
    assert not solution.warnings


def test_estimates_on_a_fixed_stack_refine_it_across():
    strip, exact = graded_strip(size=2e-8)
    solution = fs.Simulation(strip).solve()
    assert (
        0.7 < solution.errors["currents"]["right"] / abs(solution.currents["right"] - exact) < 1.5
    )
    assert "the current into" in solution.warnings[0]
    found = studies.refinement_study(fs.Case(device=strip)).estimates["current_right"]
    assert 0.7 < found["error"] / abs(found["value"] - exact) < 1.5


def test_a_current_that_vanishes_by_symmetry_drives_nothing():
    plain = bar(
        1e-6,
        bias=1e-3,
        mesh={"dimension": 2, "width": 4e-7, "size": 5e-8, "cross_size": 1e-7, "tolerance": 0.01},
    )
    # Two unequal layers keep the mesh from having the device's symmetry.
    plain = replace(plain, mesh=replace(plain.mesh, layers=[("bar", 4.3e-7), ("bar", 5.7e-7)]))
    middle = fs.Contact(voltage=5e-4, x=(4.5e-7, 5.5e-7), face="top")
    three = replace(plain, contacts={**plain.contacts, "middle": middle})
    solution = fs.Simulation(three, fs.Solver(potential="laplace")).solve()
    assert 0 < abs(solution.currents["middle"]) < 0.01 * solution.currents["right"]
    assert solution.errors["currents"]["middle"] >= abs(solution.currents["middle"])
    assert not solution.warnings


def test_a_limit_ends_the_adaptation_with_a_true_warning():
    solution = fs.Simulation(drifting_bar(), limits=fs.Limits(cells=1500)).solve()
    (warning,) = solution.warnings
    assert "is not met: the polarisation at 'right'" in warning and "[limits]" in warning
    ratio = solution.checks["resolution"]["relative_error"] / max(true_errors(solution).values())
    assert solution.unknowns <= 5 * 1501 and 0.5 < ratio < 3


@pytest.mark.parametrize("seed", [8, 57])
def test_cold_barriers_do_not_make_the_mesh_run_away(seed):
    """In the first all densities underflow. In the second, spin sits in a very thin layer."""
    survey = script("benchmarks", "survey")
    solution = fs.Simulation(survey.adapting(survey.random_device(1, seed))).solve()
    assert solution.checks["resolution"]["resolved"] and solution.unknowns < 20_000


def test_a_failure_on_a_finer_mesh_does_not_cost_the_result(monkeypatch):
    simulation, solve = fs.Simulation(device("diode", size=None)), Stationary.solve

    def only_at_home(state, reference=None):
        if state is not simulation._state:
            raise fs.ConvergenceError("no convergence. Try again")
        return solve(state, reference)

    monkeypatch.setattr(Stationary, "solve", only_at_home)
    solution = simulation.solve()
    close(solution.currents["right"], 4.82063e6, 1e-3)
    assert not solution.errors and "The errors are unknown" in solution.warnings[0]


def test_a_sweep_holds_one_mesh_and_resumes_on_it():
    def sweep(values, **keys):
        simulation = fs.Simulation(drifting_bar(200.0, 10.0))
        return simulation.sweep(lambda turn: drifting_bar(200.0, turn), values, **keys)

    seen = []
    sweep([0.0, 5.0, 10.0], callback=seen.append, output="out")
    sweep([0.0, 5.0, 10.0, 25.0], callback=seen.append, output="out", resume=True)
    assert len({each.unknowns for each in seen}) == 1
    assert all(max(true_errors(each).values()) < 3e-3 and not each.warnings for each in seen[:3])
    assert "all points share" in seen[3].warnings[0]


def test_a_sweep_over_a_thickness_stretches_its_mesh():
    def valve(spacer):
        layers = [(r, spacer if r == "spacer" else t) for r, t in device("valve").mesh.layers]
        return device("valve", size=None, layers=layers)

    seen = []
    fs.Simulation(valve(1e-8)).sweep(
        valve, [1e-8, 6e-8], reference={"free": [0, 0, 1]}, callback=seen.append
    )
    alone = fs.Simulation(valve(6e-8)).solve(reference={"free": [0, 0, 1]})
    assert seen[0].unknowns == seen[1].unknowns
    close(seen[1].magnetoresistance, alone.magnetoresistance, 2e-3)
    assert 0 < alone.errors["magnetoresistance"] < 2e-3 * abs(alone.magnetoresistance)


def packet_width(**mesh):
    """The variance of a packet of spin that has drifted for 5 ns, the true one, and warnings."""
    length, start, width, end, speed = 1e-4, 2e-5, 2e-6, 5e-9, 1e4
    long = bar(length, bias=speed / D * V_TH * length, mesh=mesh, spin_lifetime=1e-6)
    initial = fs.Initial(
        spin_polarization=lambda x: (0, 0, 0.5 * np.exp(-(((x[0] - start) / width) ** 2) / 2))
    )
    solution = fs.Simulation(long).evolve(fs.Time(end=end), initial)
    line = solution.profile(4001)
    mean = np.average(line["x"], weights=line["n3"])
    found = np.sqrt(np.average((line["x"] - mean) ** 2, weights=line["n3"]))
    return found / np.sqrt(width**2 + 2 * D * end) - 1, solution.warnings


def test_a_drifting_packet_keeps_its_width():
    excess, warnings = packet_width()
    assert abs(excess) < 0.005 and not warnings
    excess, warnings = packet_width(size=2e-7)
    assert 0.1 < excess < 0.12 and any("too wide by 11%" in text for text in warnings)


def test_a_run_from_an_adapted_steady_state_stays_there():
    simulation = fs.Simulation(drifting_bar(200.0, 10.0))
    steady = simulation.solve()
    simulation.update(drifting_bar(200.0, 20.0))
    assert simulation.solve().unknowns > steady.unknowns
    simulation.update(steady.device)
    end = simulation.evolve(fs.Time(end=1e-8, step=5e-9), steady, estimate=True)
    close(end.mean_spin["bar"], steady.mean_spin["bar"], 1e-7)
    close(*(np.linalg.norm(each.errors["mean_spin"]["bar"]) for each in (end, steady)), 0.7)


def resumed(name):
    """A stored run taken on to twice its end, and the same without a break."""
    on_root(COMM, lambda: shutil.copytree(TESTS / "stored" / name, "stored") and None)
    case = fs.read_case("stored/case.toml")
    longer = replace(case, time=replace(case.time, end=2 * case.time.end))
    return longer, longer.run("stored/results", resume=True)


def test_a_graded_stack_of_format_1_resumes_on_its_own_mesh():
    longer, end = resumed("format1_graded")
    fixed = replace(longer.device, mesh=replace(longer.device.mesh, tolerance=False))
    whole = replace(longer, device=fixed).run()
    assert end.unknowns == whole.unknowns < longer.run().unknowns
    close(end.mean_spin["bar"], whole.mean_spin["bar"], 1e-7)


def test_a_stored_run_of_format_2_resumes_on_the_mesh_that_it_holds():
    """Made in tests/stored/format2 by: mpirun -n 2 fem-spin run case.toml -o results"""
    stored = fs.load(TESTS / "stored" / "format2" / "results").summary
    longer, end = resumed("format2")
    start = longer.simulation()._problem.unknowns
    assert stored["format_version"] == 2 and end.unknowns == stored["unknowns"] > start
    close(end.mean_spin["bar"], longer.run().mean_spin["bar"], 1e-3)


def test_a_damaged_mesh_is_refused():
    on_root(COMM, lambda: shutil.copytree(TESTS / "stored" / "format2", "stored") and None)
    on_root(COMM, lambda: Path("stored/results/checkpoint/mesh.npz").write_text("PK"))
    with pytest.raises(fs.OutputError, match=r"mesh\.npz is damaged"):
        fs.read_case("stored/case.toml").run("stored/results", resume=True)


@pytest.mark.parametrize("tolerance", [0, 1, -1e-3, True, "fine"])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(fs.InputError, match="tolerance"):
        fs.Stack(layers=[("a", 1e-6)], tolerance=tolerance)


@pytest.mark.parametrize("seed", [4, 12, 21])
def test_some_devices_of_the_benchmark(seed):
    outcome = benchmark.examine(seed)
    assert outcome.default < 2e-3 and 0.5 < outcome.ratio < 2
    assert outcome.warned == (outcome.fixed > 0.02)
