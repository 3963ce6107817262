"""Given currents and probes behind large resistances, their linearisation."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import COMM, bar, close, device, script, solve, write_case

import fem_spin as fs
from fem_spin.cli import main
from fem_spin.discrete.fields import Fields
from fem_spin.solvers.linearisation import Linearisation

survey, contact_survey = (script("benchmarks", name) for name in ("survey", "contact_survey"))
random_circuit = contact_survey.random_circuit


@pytest.mark.parametrize("seed", [1, 8, 17, 22, 32, 46, 48])
def test_hard_seeds_converge_by_voltage_and_by_current(seed):
    (first, second), faults, miss = contact_survey.both_drives(1, seed, survey.faults)
    assert not faults and miss < 1e-8
    assert not contact_survey.uncertain(first) and not contact_survey.uncertain(second)
    assert first.checks["current_floor"]["floors"]["right"] < 1e-8 * abs(first.currents["right"])
    close(first.currents["left"], -first.currents["right"], 1e-9)


def behind_barriers(**right):
    """A bar that conducts 1e17 times better than its barriers, with an ohmic probe on it."""
    return fs.Device(
        mesh=fs.Stack(layers=[("bar", 1e-8)], size=1e-9),
        material=fs.Material(
            doping=1e26, mobility=10, spin_lifetime=1e-9, relative_permittivity=12
        ),
        contacts={
            "left": fs.Contact(voltage=0, resistance_area=10),
            "probe": fs.Contact(kind="floating", x=5e-9),
            "right": fs.Contact(resistance_area=30, **right),
        },
    )


@pytest.mark.parametrize("drive", [{"voltage": 0.4}, {"current": 0.01}])
def test_barriers_divide_the_voltage_however_well_the_bar_conducts(drive):
    solution = solve(behind_barriers(**drive))
    close([solution.voltages[name] for name in ("probe", "right")], [0.1, 0.4], 1e-10)
    close([solution.currents[name] for name in ("left", "right")], [-0.01, 0.01], 1e-10)
    assert not solution.warnings


def test_a_probe_that_is_cut_off_is_not_printed_as_a_plain_number(capsys):
    walls = 'kind = "schottky"\nbarrier = "0.8 V"'
    case = write_case(
        "diode",
        ('"1 nm"', '"10 nm"'),
        ('thermal_voltage = "25.9 mV"', 'temperature = "10 K"'),
        ('voltage = "0 V"', f'voltage = "0 V"\n{walls}'),
        ('voltage = "1 V"', f'voltage = "0.1 V"\n{walls}'),
        extra='[contacts.probe]\nkind = "floating"\nx = "100 nm"',
    )
    assert main(["run", case]) == 0
    out, err = COMM.bcast(tuple(capsys.readouterr()))
    assert "± 0.0026 V" in out and "The probe 'probe' is cut off" in out + err


def test_a_current_is_refused_only_beyond_the_limit_of_the_voltage():
    diode = random_circuit(1)
    driven = diode.with_contact("right", current=solve(diode).currents["right"])
    solution = fs.Simulation(driven, limits=fs.Limits(voltage=12.6)).solve()
    close(solution.voltages["right"], diode.contacts["right"].voltage, 1e-8)
    with pytest.raises(fs.ConvergenceError, match=r"cannot carry .* at -12.5 V"):
        fs.Simulation(driven, limits=fs.Limits(voltage=12.5)).solve()


def small_valve():
    valve = device("tunnel_valve", size="25 nm").with_contact("right", current=1.263379e7)
    probe = fs.Contact(kind="floating", x=2e-7)
    return replace(valve, contacts=valve.contacts | {"probe": probe})


@pytest.mark.parametrize(
    ("make", "linear", "shift"),
    [
        (small_valve, "direct", 0.0),
        (small_valve, "iterative", 0.0),
        (small_valve, "direct", 30.0),
        (lambda: behind_barriers(current=0.01), "direct", 0.0),
    ],
)
def test_the_transposed_solve_is_the_adjoint(make, linear, shift):
    simulation = fs.Simulation(make(), fs.Solver(linear=linear))
    simulation.solve()
    problem, state = simulation._state.problem, simulation._state.state
    linearised, owned = Linearisation.at(problem, state, shift), problem.nodes.owned
    assert bool(linearised.scaling.enclosures) == (make is not small_valve)

    def random(seed):
        draw = np.random.default_rng(seed).normal
        rows = draw(size=(problem.nodes.index_map.size_global, 5))[problem.nodes.numbers]
        return Fields.from_rows(rows, 10 * draw(size=3))

    def dot(a, b):
        nodal = sum(np.sum((getattr(a, k) * getattr(b, k))[:owned]) for k in ("n0", "n", "V"))
        return COMM.allreduce(nodal) + a.voltages @ b.voltages

    load, gradient = random(1), random(2)
    forward = dot(gradient, linearised.solve(load))
    close(dot(linearised.solve_transposed(gradient), load), forward, 1e-7)


def test_a_load_on_the_nodes_and_the_contacts_of_an_enclosure_leaves_through_its_barrier():
    simulation = fs.Simulation(behind_barriers(current=0.01))
    simulation.solve()
    problem, state = simulation._state.problem, simulation._state.state
    ampere, zeros = 1 / problem.scales.current, problem.zeros()
    # Each free node's charge row takes a quarter of a flow of electrons.
    free = ~problem.fixed.n0 | problem.fixed.screened
    count = COMM.allreduce(free[: problem.nodes.owned].sum())
    load = replace(
        zeros, n0=-free.astype(float) * ampere / 4 / count, voltages=np.array([0, 2, 4]) * ampere
    )
    change = Linearisation.at(problem, state).solve(load)
    close(change.voltages, [0, 70, 70 + 4 * 30], 1e-9)


def test_a_driven_barrier_at_degree_two():
    valve = device("tunnel_valve", size="50 nm").with_contact("right", current=1.263379e7)
    solution = solve(valve, scheme="galerkin", degree=2)
    close(solution.voltages["right"], 0.1, 1e-4)
    close(solution.mean_spin["channel"] / [5.3887e20, -0.67677e20, -4.8187e20], 1.0, 2e-4)


DIES = """
import os, signal, sys
from fem_spin.cli import main
from fem_spin.discrete.boundary import Boundary
currents = Boundary.currents
def dying(self, time=0.0):
    if time > 2.5e-11:
        os.kill(os.getpid(), signal.SIGKILL)
    return currents(self, time)
Boundary.currents = dying
main(["run", sys.argv[1], "-o", "killed"])
"""


def test_a_killed_run_with_a_current_drive_resumes(capsys):
    if COMM.size > 1:
        pytest.skip("it starts a process of its own")
    case = write_case(
        "tunnel_valve",
        (
            'voltage = "0.1 V"',
            'current = { sine = { amplitude = "1e7 A/m^2", frequency = "10 GHz" } }',
        ),
        ("[mesh]", '[mesh]\nsize = "50 nm"'),
        extra='[contacts.probe]\nkind = "floating"\nx = "200 nm"\n'
        '[time]\nend = "40 ps"\nsave = "10 ps"',
    )
    assert subprocess.run([sys.executable, "-c", DIES, case], timeout=300).returncode == -9
    assert main(["run", case, "-o", "killed", "--resume"]) == 0
    out = capsys.readouterr().out
    assert "resuming at t = " in out and "resuming at t = 0 " not in out
    assert main(["run", case, "-o", "unbroken"]) == 0
    resumed, unbroken = (fs.load(name).history for name in ("killed", "unbroken"))
    for column in ("time", "voltage_right", "voltage_probe", "current_left"):
        close(resumed[column], unbroken[column], 1e-7)
    close(resumed["current_left"], -1e7 * np.sin(2e10 * np.pi * resumed["time"]), 2e-3)


@pytest.mark.parametrize("left", [{}, {"resistance_area": 1e-8}])
def test_fixed_steps_carry_a_given_current_out_again(left):
    """The step is near the dielectric relaxation time, so much of it is displacement current."""
    charging = bar(4e-6, mesh={"size": 5e-8}, doping=1e22, left=left).with_contact(
        "left", current=5e5
    )
    history = fs.Simulation(charging).evolve(fs.Time(end=1e-12, step=5e-13)).history
    close(history["current_right"][1:], [-5e5] * 2, 1e-6)
