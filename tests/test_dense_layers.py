"""Small signals of dense layers that lie behind a large resistance."""

import numpy as np
import pytest
from helpers import EPS0, Q, close, device

import fem_spin as fs

SILICON = {"doping": 1e22, "mobility": 0.3, "spin_lifetime": 1e-8, "relative_permittivity": 11.7}
BODY, BARRIER = 5e-5, 1e-4


@pytest.mark.parametrize("interface", [False, True])
def test_a_mos_capacitor_with_a_resistive_back_is_a_series_circuit(interface):
    layers, back, more = [("oxide", 1e-8), ("body", BODY)], {"resistance_area": BARRIER}, {}
    regions = {
        "oxide": fs.Material(insulator=True, relative_permittivity=3.9),
        "body": fs.Material(**SILICON),
    }
    if interface:
        layers.append(("metal", 5e-8))
        regions["metal"] = fs.Material(resistivity=3e-8, spin_diffusion_length=3e-7)
        back, more = {}, {"interfaces": {"back": fs.Interface(between=["body", "metal"], **back)}}
    contacts = {"left": fs.Contact(kind="gate", voltage=1), "right": fs.Contact(voltage=0, **back)}
    mos = fs.Device(
        mesh=fs.Stack(layers=layers), regions=regions, contacts=contacts, temperature=77, **more
    )
    solution = fs.Simulation(mos).solve(ac=fs.AC(contact="left", frequencies=[1e4, 1e7]))
    table = solution.ac
    omega = 2 * np.pi * table["frequency"]
    impedance = 1 / (table["conductance_left"] + 1j * omega * table["capacitance_left"])
    close(impedance.real / (BARRIER + BODY / (Q * 1e22 * 0.3)), [1, 1], 1e-4)
    # The layer's own capacitance is its charge over 2 V_th, and the oxide has the rest of the volt.
    oxide, V_th = 3.9 * EPS0 / 1e-8, mos.V_th
    drop = 0.9
    for _ in range(9):
        drop = 1 - V_th * np.log((oxide * drop) ** 2 / (2 * 11.7 * EPS0 * Q * 1e22 * V_th))
    close(-1 / (omega * impedance.imag) * (1 + 2 * V_th / drop) / oxide, [1, 1], 1e-3)
    assert not solution.warnings


def test_a_floating_gate_has_the_same_capacitance_at_one_hertz_as_at_a_kilohertz():
    simulation = fs.Simulation(device("hard/floating_gate", tolerance=False))
    table = simulation.solve(ac=fs.AC(contact="left", frequencies=[0.9, 1, 1.1, 3, 1e3])).ac
    close(table["capacitance_left"][:-1], [table["capacitance_left"][-1]] * 4, 1e-9)
