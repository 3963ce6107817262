"""Runs in time: accuracy, conservation, the theorems and the proof's fixed-point map."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BASE, CASES, EPS0, TAU, TESTS, V_TH, Q, bar, close, device, script, solve, table
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_spin as fs


def evolve(device, time, initial=None, **solver):
    return fs.Simulation(device, fs.Solver(**solver)).evolve(time, initial)


def test_relaxation_with_default_settings():
    solution = fs.read_case(CASES / "relax.toml").run()
    time, H0, reference = (
        solution.history["time"],
        solution.history["H0"],
        table(CASES / "relax.csv"),
    )
    assert (np.diff(H0) < 0).all() and time[-1] == 300e-12
    kept = reference["H0"] > 1e-12 * H0[0]
    close(
        np.exp(np.interp(reference["time"], time, np.log(H0)))[kept] / reference["H0"][kept],
        1.0,
        0.02,
    )
    close(script("demos", "entropy").late_rate(1e12 * time, H0), 0.1271, 0.01)
    close(solution.history["HQ"] / H0, 1.0, 1e-6)
    # The device is symmetric, so no total current flows, against 1e7 A/m² of electrons.
    assert np.abs(solution.history["current_left"]).max() < 1e-2
    theorems = solution.checks["theorems"]
    assert theorems["proposition_3"]["applies"] and theorems["proposition_3"]["held"]
    assert not theorems["theorem_1"]["applies"] and not theorems["theorem_2"]["applies"]


def closed_box(**material):
    return replace(
        bar(1e-7, mesh={"size": 2.5e-8}, magnetization=[0, 0, 1], **material), contacts={}
    )


def spin_at_end(time, amplitude=0.5, scheme="fitted", **material):
    initial = fs.Initial(spin_polarization=[amplitude, 0, 0])
    line = evolve(
        closed_box(precession_rate=4 / TAU, **material), time, initial, scheme=scheme
    ).profile(3)
    return (line["n1"] + 1j * line["n2"]) / (amplitude * 0.5e21)


@pytest.mark.parametrize("scheme", ["fitted", "galerkin"])
@pytest.mark.parametrize("amplitude", [0.5, 2e-10])
@pytest.mark.parametrize("p", [0.0, 0.6])
def test_uniform_spin_precesses_and_decays(scheme, amplitude, p):
    close(
        spin_at_end(fs.Time(end=2 * TAU), amplitude, scheme, polarization=p),
        np.exp(-2 * (1 + 4j)),
        0.01,
    )


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("sdirk2", 2)])
def test_order_against_the_closed_form(method, order):
    errors = [
        abs(spin_at_end(fs.Time(end=TAU, step=TAU / n, method=method))[0] - np.exp(-1 - 4j))
        for n in (100, 200)
    ]
    assert abs(np.log2(errors[0] / errors[1]) - order) < 0.05


@pytest.mark.parametrize("scheme", ["fitted", "galerkin"])
def test_charge_diffuses_at_its_own_rate(scheme):
    def hump(x):
        return 1e21 * (1 + 0.5 * np.sin(np.pi * x[0] / 1e-7))

    end = evolve(
        bar(1e-7, mesh={"size": 1e-9}),
        fs.Time(end=TAU),
        fs.Initial(density=hump),
        scheme=scheme,
        potential="laplace",
    )
    close(
        end.sample([[5e-8]])["n0"][0] / 1e21 - 1,
        0.5 * np.exp(-1e-3 * (np.pi / 1e-7) ** 2 * TAU),
        2e-3,
    )


def test_free_energy_of_a_known_state_keeps_its_precision():
    for amplitude in (0.6, 1e-9):
        initial = fs.Initial(spin_polarization=[amplitude, 0, 0])
        history = evolve(closed_box(), fs.Time(end=1e-15, step=1e-15), initial).history
        entropy = (
            amplitude**2 / 2 if amplitude < 1e-3 else (1.6 * np.log(1.6) + 0.4 * np.log(0.4)) / 2
        )
        close(history["HQ"][0], Q * V_TH * 1e21 * 1e-7 * entropy, 1e-9)
        assert history["H0"][0] < 1e-9 * history["HQ"][0]  # The spin is across m.
        close(history["n_perp_max"][0], amplitude * 0.5e21, 1e-12)


@pytest.mark.parametrize("scheme", ["fitted", "galerkin"])
def test_voltage_step_conserves_charge_and_ends_in_the_steady_state(scheme):
    diode, fields = device("diode", size="10 nm"), []
    end = fs.Simulation(diode, fs.Solver(scheme=scheme)).evolve(
        fs.Time(end=1e-9), callback=lambda s: fields.append(s.checks["current_balance"]["held"])
    )
    right = end.history["current_right"]
    assert len(fields) == len(right) and all(fields)
    steady = solve(diode, scheme=scheme)
    close(right[-1], steady.currents["right"], 1e-7)
    close(end.profile()["n3"], steady.profile()["n3"], 1e-6)


@pytest.mark.parametrize("linear", ["direct", "iterative"])
@pytest.mark.parametrize("closed", [False, True])
def test_the_balance_holds_while_charge_moves_and_no_current_flows(closed, linear):
    symmetric, reports = device("relax", size="20 nm"), []
    fs.Simulation(
        replace(symmetric, contacts={}) if closed else symmetric, fs.Solver(linear=linear)
    ).evolve(
        fs.Time(end=2e-11),
        fs.Initial(density=(2e21 + 4e18) / 3),
        callback=lambda s: reports.append(s.checks["current_balance"]),
    )
    assert all(report["held"] for report in reports)
    assert reports[-1]["relative_imbalance"] < 1e-7


def test_total_current_is_electrons_plus_displacement_in_any_cell():
    states = []
    diode = device("diode", size="10 nm")
    fs.Simulation(diode).evolve(
        fs.Time(end=2e-12, step=1e-12, method="euler"), callback=states.append
    )
    fields = [-np.diff(state.profile(121)["potential"]) / 1e-8 for state in states[-2:]]
    grid = states[-1].function("n0").function_space.mesh
    order = np.argsort(grid.geometry.x[grid.geometry.dofmaps[0], 0].mean(axis=1))
    electrons = states[-1].fields()[1]["current"][order, 0]
    displacement = 11.8 * 8.8541878188e-12 * (fields[1] - fields[0]) / 1e-12
    assert np.abs(displacement).max() > 0.1 * np.abs(electrons).max()
    close(electrons + displacement, states[-1].currents["left"], 1e-6)


def test_the_current_into_a_gate_adds_up_to_the_charge_that_gauss_finds_on_it():
    capacitor = fs.Device(
        mesh=fs.Stack(layers=[("oxide", 2e-8), ("bar", 2e-7)], size=1e-8),
        regions={
            "oxide": fs.Material(insulator=True, relative_permittivity=3.9),
            "bar": replace(BASE, doping=1e22),
        },
        contacts={"left": fs.Contact(voltage=-0.2, kind="gate"), "right": fs.Contact(voltage=0)},
    )
    charges = []

    def gauss(solution):
        drop = -np.diff(solution.sample([[0], [2e-8]])["potential"])[0]
        charges.append(3.9 * EPS0 * drop / 2e-8)

    history = fs.Simulation(capacitor).evolve(fs.Time(end=2e-11), callback=gauss).history
    current = history["current_left"]
    passed = np.cumsum(history["step"][1:] * (current[1:] + current[:-1]) / 2)
    close(passed, np.subtract(charges[1:], charges[0]), 2e-3)


def test_output_times_are_hit_exactly(tmp_path):
    for step in (None, 0.4e-12):
        time = fs.Time(end="2.1 ps", step=step, save=["0.33 ps", "1 ps"])
        end = fs.Simulation(device("diode", size="40 nm")).evolve(
            time, output="out", overwrite=True
        )
        assert fs.load("out").times == [0, *time.save, time.end]
        assert set(time.save) < set(end.history["time"]) and end.time == time.end


def test_a_pulse_is_followed_and_a_long_fixed_step_converges():
    pulsed = device("diode", size="40 nm").with_contact(
        "right", voltage=lambda t: 0.1 * (4e-11 < t < 4.5e-11)
    )
    history = evolve(pulsed, fs.Time(end=1e-10)).history
    assert history["H0"][history["time"] <= 4e-11].max() < 1e-20 * history["H0"].max()
    assert history["voltage_right"].max() == 0.1
    injection = device("injection", size=None, tolerance=False)  # one mesh for both
    end = evolve(injection, fs.Time(end=2e-6, step=1e-6, method="euler"))
    close(end.currents["right"], solve(injection).currents["right"], 1e-6)


def test_a_steady_solution_stays_put():
    simulation = fs.Simulation(device("valve", size="5 nm"))
    steady = simulation.solve()
    close(
        simulation.evolve(fs.Time(end=1e-11), steady).history["current_right"],
        steady.currents["right"],
        1e-8,
    )


def test_time_steps_on_the_iterative_path():
    box = device("valve", dimension=3, width=6e-8, depth=6e-8, size=1e-8, cross_size=1.5e-8)
    for step in (1e-15, 1e-12):
        direct, iterative = (
            evolve(box, fs.Time(end=3 * step, step=step), linear=each)
            for each in ("direct", "iterative")
        )
        close(iterative.history["current_right"], direct.history["current_right"], 1e-7)
        assert iterative.linear_iterations < 15 * iterative.newton_iterations


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from([1, 2]), st.booleans(), st.booleans())
def test_theorems_hold_under_fitted_euler(seed, dimension, biased, given_potential):
    random = np.random.default_rng(seed)
    m, waves = random.normal(size=3), random.uniform(1e7, 1e8, size=(4, 3))
    section = {"width": 1e-7, "cross_size": 2e-8} if dimension == 2 else {}
    contacts = {
        name: fs.Contact(voltage=0.0, density=1e22)
        for name in ("left", "right", "sides")[: dimension + 1]
    }
    if biased and dimension == 1:
        contacts["right"] = fs.Contact(voltage=random.uniform(-1, 1), density=1e22)
    stack = fs.Device(
        mesh=fs.Stack(layers=[("a", 1e-7), ("b", 1e-7)], dimension=dimension, size=1e-8, **section),
        material=replace(
            BASE, polarization=random.uniform(0, 0.95), magnetization=m, precession_rate=4e12
        ),
        regions={name: fs.Material(doping=10 ** random.uniform(19, 23)) for name in "ab"},
        contacts=contacts,
    )
    initial = fs.Initial(
        density=lambda x: 10 ** (21 + 2 * np.sin(waves[0] @ x)),
        spin_polarization=lambda x: np.sin(waves[1:] @ x) / np.sqrt(3),
    )
    step = 10 ** random.uniform(-14, -11)
    end = evolve(
        stack,
        fs.Time(end=8 * step, step=step, method="euler"),
        initial,
        potential="laplace" if given_potential else "poisson",
    )
    history, theorems = end.history, end.checks["theorems"]
    theorem = theorems["theorem_2" if given_potential else "theorem_1"]
    assert theorem["applies"] and theorem["held"]
    assert min(history["n_plus_min"].min(), history["n_minus_min"].min()) >= 0
    if not given_potential:
        tops = np.maximum(history["n_plus_max"], history["n_minus_max"])
        assert tops.max() <= max(
            1e22, tops[0], *(region.doping for region in stack.regions.values())
        )
    at_rest = contacts["right"].voltage == 0
    assert theorems["proposition_3"]["applies"] == at_rest
    if at_rest:
        assert (
            theorems["proposition_3"]["held"]
            and (np.diff(history["H0"]) < 1e-20 * history["H0"][0]).all()
        )


@pytest.mark.parametrize(("scheme", "held"), [("fitted", True), ("galerkin", False)])
def test_the_bound_of_theorem_2_is_attained_in_a_well_and_can_be_broken(scheme, held):
    """Electrons fill a well of 1.9 V_th up to Boltzmann's factor. Galerkin overfills it."""
    end = evolve(
        bar(1e-7, mesh={"size": 5e-8}),
        fs.Time(end=1e-8, step=2e-9, method="euler"),
        fs.Initial(density=1e21),
        scheme=scheme,
        potential=lambda x: 1.9 * V_TH * np.sin(np.pi * x[0] / 1e-7),
    )
    theorem = end.checks["theorems"]["theorem_2"]
    close(theorem["bound"], 0.5e21 * np.exp(1.9), 1e-12)
    assert theorem["applies"] and theorem["nonnegative"] and theorem["held"] == held
    assert theorem["largest"] > (1 - 1e-9) * theorem["bound"]


def test_positivity_that_is_lost_on_the_way_is_reported():
    demo = script("demos", "lost_positivity")
    times, _, end = demo.simulate(fs.Solver(potential="laplace"), 32, 40, 2.0)
    report, exact = end.checks["positive_throughout"], demo.closed_form(times)
    assert end.checks["positive_semidefinite"]["held"] and not report["held"]
    close(report["least_eigenvalue_over_n0"], (1 - exact.max()) / 2, 0.1)
    assert any("HQ has no meaning" in warning for warning in end.warnings)


def test_a_misspelt_petsc_option_is_warned_of():
    end = evolve(bar(1e-7, bias=0.1), fs.Time(end=TAU, step=TAU), petsc={"ksp_typo": "cg"})
    assert any("ksp_typo" in warning for warning in end.warnings)


@pytest.mark.parametrize(
    "name", [pytest.param("crawl", marks=pytest.mark.slow), "crawl_schottky", "first_step"]
)
def test_stiff_devices_take_few_steps(name):
    case = fs.read_case(TESTS / "stiff" / f"{name}.toml")
    simulation = fs.Simulation(case.device, limits=fs.Limits(steps=1200))
    assert simulation.evolve(case.time).time == case.time.end


def test_a_monitor_reports_a_broken_bound():
    spike = fs.Initial(density=lambda x: np.where(np.abs(x[0] - 5e-8) < 1e-9, 1e23, 1e18))
    end = evolve(
        bar(1e-7, mesh={"size": 1e-8}),
        fs.Time(end=1e-15, step=1e-15, method="euler"),
        spike,
        scheme="galerkin",
    )
    theorem = end.checks["theorems"]["theorem_1"]
    assert theorem["applies"] and not theorem["held"] and theorem["least"] < 0
    assert any("Theorem 1" in warning for warning in end.warnings)


@pytest.mark.parametrize("scheme", ["fitted", "galerkin"])
def test_fixed_point_map_agrees_with_snes(scheme):
    valve = device("valve", size="5 nm")
    thin = replace(
        valve,
        regions={name: replace(region, doping=1e20) for name, region in valve.regions.items()},
    )
    time = fs.Time(end=2e-13, step=5e-14)
    for run in (lambda **s: solve(thin, **s), lambda **s: evolve(valve, time, **s)):
        newton, mapped = run(scheme=scheme), run(scheme=scheme, nonlinear="fixed_point")
        assert 0 < mapped.contraction_rate < 1 and newton.contraction_rate is None
        close(mapped.currents["right"], newton.currents["right"], 1e-7)
        close(mapped.profile()["n1"], newton.profile()["n1"], 1e-7)


def test_fixed_point_map_says_when_it_does_not_contract():
    with pytest.raises(fs.ConvergenceError, match="does not contract"):
        solve(device("doped", size="10 nm"), nonlinear="fixed_point")


def test_a_closed_device_must_be_neutral():
    with pytest.raises(fs.InputError, match=r"initial\.density"):
        evolve(closed_box(), fs.Time(end=TAU), fs.Initial(density=2e21))


def test_a_front_is_not_followed_down_to_the_density_of_cold_schottky_contacts():
    barrier = {"kind": "schottky", "barrier": 0.5}
    cold = fs.Device(
        mesh=fs.Stack(layers=[("bar", 2e-7)], size=1e-8),
        material=replace(BASE, doping=1e23),
        contacts={
            "left": fs.Contact(voltage=0, **barrier),
            "right": fs.Contact(voltage=1, **barrier),
        },
        temperature=20,
    )
    assert len(evolve(cold, fs.Time(end=1e-13)).history["time"]) < 300
