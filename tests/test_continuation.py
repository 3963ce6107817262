"""Sweeps that predict their points must give what cold solves and closed forms give."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import V_TH, D, Q, bar, close, device, solve

import fem_spin as fs
from fem_spin.discrete.fields import Fields
from fem_spin.physics.occupation import Occupation
from fem_spin.solvers.extrapolation import Trail
from fem_spin.solvers.update import positive_update


def swept(device_at, values, *, reference=None, **solver):
    simulation = fs.Simulation(device_at(values[0]), fs.Solver(**solver))
    return simulation.sweep(device_at, values, reference=reference)


def valve():
    return device("valve", size="2 nm")


def spin(table, index, region="spacer"):
    return [table[f"mean_spin_{region}_{axis}"][index] for axis in "xyz"]


SMOOTH = {
    "bias": (lambda U: valve().with_contact("right", voltage=U), np.linspace(0.2, 0.5, 31)),
    "doping": (lambda N: valve().with_region("free", doping=N), np.geomspace(1e22, 3e22, 31)),
    "angle": (
        lambda a: valve().with_region("free", magnetization=[np.sin(a), 0, np.cos(a)]),
        np.linspace(0.5, 1.5, 31),
    ),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_point_of_a_smooth_curve_takes_one_iteration(name):
    device_at, values = SMOOTH[name]
    table = swept(device_at, values)
    assert (table["newton_iterations"][8:] == 1).all()
    for index in (3, 5, 30):
        cold = solve(device_at(values[index]))
        close(table["current_right"][index], cold.currents["right"], 1e-8)
        close(spin(table, index), cold.mean_spin["spacer"], 1e-8)


def test_both_configurations_of_a_magnetoresistance_are_predicted():
    (device_at, values), reference = SMOOTH["bias"], {"free": [0, 0, 1]}
    table = swept(device_at, values[:12], reference=reference)
    cold = fs.Simulation(device_at(values[11])).solve(reference=reference)
    assert table["newton_iterations"][-1] == 2
    close(table["magnetoresistance"][-1], cold.magnetoresistance, 1e-7)


@pytest.mark.parametrize("name", ["bias", "angle"])
def test_values_that_jump_repeat_and_turn_back(name):
    device_at, even = SMOOTH[name]
    values = [*even[:6], 2.5, *even[6:11], even[10], *even[9:4:-1], -0.3]
    table = swept(device_at, values)
    for index in (6, 7, 12, 13, 18):
        cold = solve(device_at(values[index]))
        close(table["current_right"][index], cold.currents["right"], 1e-8)
        # Newton's tolerance is 1e-8 of n0, and the spin is under a tenth of that.
        close(spin(table, index), cold.mean_spin["spacer"], 1e-7)


def test_a_prediction_that_leads_nowhere_is_dropped(monkeypatch):
    predict = Trail.predict

    def spoilt(trail, problem):
        found = predict(trail, problem)
        return found and found._replace(state=replace(found.state, V=np.nan * found.state.V))

    monkeypatch.setattr(Trail, "predict", spoilt)
    device_at, values = SMOOTH["bias"]
    table = swept(device_at, values[:5])
    close(table["current_right"][-1], solve(device_at(values[4])).currents["right"], 1e-8)


@pytest.mark.parametrize("step", [1e-7, 1e-2])
def test_ohms_law_through_zero_bias(step):
    volts = step * np.arange(-6, 7)
    table = swept(lambda U: bar(1e-6, bias=U, mesh={"size": 2e-8}), volts)
    close(table["current_right"], Q * 1e21 * D / V_TH * volts / 1e-6, 1e-6)
    assert table["current_right"][6] == 0


def lateral(field):
    tunnel = {"face": "top", "resistance_area": 2e-9, "polarization": 0.5}
    tunnel["magnetization"] = [0, 1, 0]
    return fs.Device(
        mesh=fs.Stack(layers=[("bar", 4e-6)], dimension=2, width=2e-7, size=5e-8, cross_size=5e-8),
        regions={
            "bar": fs.Material(
                doping=1e22, diffusivity=5e-3, spin_lifetime=2e-10, relative_permittivity=12.9
            )
        },
        contacts={
            "left": fs.Contact(voltage=0),
            "injector": fs.Contact(x=[1e-6, 1.4e-6], current=-0.5, **tunnel),
            "detector": fs.Contact(x=[2.4e-6, 2.8e-6], kind="floating", **tunnel),
            "right": fs.Contact(kind="floating"),
        },
        resistances={"nonlocal": fs.Resistance(probes=["detector", "right"], source="injector")},
        magnetic_field=[0, 0, field],
    )


def test_a_hanle_curve_solves_for_its_unknown_voltages_only_once():
    fields = np.linspace(0, 0.12, 9)
    table = swept(lateral, fields, linear="iterative")
    cold = [solve(lateral(field), linear="direct").resistances["nonlocal"] for field in fields]
    close(table["resistance_nonlocal"], cold, 1e-7)
    first = solve(lateral(fields[-1]), linear="iterative")
    assert table["linear_iterations"][-1] < first.linear_iterations / 2


@pytest.mark.parametrize("axis", [(0, 0, 1), (-1, 0, 0)])
def test_fast_precession_takes_hardly_more_krylov_steps(axis):
    """Here the spin turns by 3.5 and by 70 radians in its lifetime."""
    weak, strong = (replace(lateral(0), magnetic_field=B * np.array(axis)) for B in (0.1, 2))
    few, found = (solve(each, linear="iterative") for each in (weak, strong))
    close(found.mean_spin["bar"], solve(strong, linear="direct").mean_spin["bar"], 1e-7)
    assert found.linear_iterations <= 1.5 * few.linear_iterations


@pytest.mark.parametrize(("spin", "expected"), [(0.9, 0.9 / 1.9), (0.98, 0.5), (1.4, 0.5)])
def test_a_small_update_of_the_density_keeps_the_polarisation_in_bounds(spin, expected):
    """The density falls from 2 to 1.9, so the spin may reach 0.95."""
    state = Fields.from_rows(np.array([[2.0, 0, 0.75, 0, 0]]), np.zeros(0))
    change = Fields.from_rows(np.array([[-0.1, 0, spin - 0.75, 0, 0]]), np.zeros(0))
    limited, held = positive_update(state, change, np.array([True]), Occupation(np.inf))
    new = state + limited
    close([new.n0[0], new.n[0, 1] / new.n0[0]], [1.9, expected], 1e-12)
    assert held == (expected == 0.5)
