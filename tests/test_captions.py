"""What pictures and printed results say about the numbers that they show."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import bar, close
from matplotlib.backends.backend_agg import FigureCanvasAgg
from test_pictures import strip, swept, words

import fem_spin as fs
from fem_spin.cli import main
from fem_spin.files import display

BAR = """
[mesh]
layers = [{ region = "bar", thickness = "1 um" }]
size = "100 nm"
[material]
doping = "1e22 m^-3"
mobility = "0.1 m^2/(V s)"
spin_lifetime = "1 ns"
relative_permittivity = 12
[contacts]
left = { voltage = 0 }
"""
CONDUCTANCE = 1.602176634e-19 * 1e22 * 0.1 / 1e-6


def printed(capsys, rest):
    Path("bar.toml").write_text(BAR + rest)
    assert main(["run", "bar.toml", "--quiet"]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize("device", [bar(1e-7), strip(1e-7, 4e-8)], ids=["1D", "2D"])
def test_the_fields_of_a_sweep_name_their_point(device):
    simulation = fs.Simulation(device)
    assert not fs.plot(simulation.solve()).get_suptitle()
    simulation.sweep(
        lambda u: device.with_contact("right", voltage=u),
        [0.1, 0.02],
        name="U",
        unit="V",
        output="out",
    )
    assert "last point: U = 20 mV" in words(fs.plot(fs.load("out"), "fields"))
    with pytest.raises(fs.InputError, match="there is no 'history' of this"):
        fs.plot(fs.load("out"), "history")


def test_the_fields_of_a_run_in_time_name_their_time():
    time = fs.Time(end=2e-12, step=1e-12, save=1e-12)
    fs.Simulation(bar(1e-7, bias=0.1)).evolve(time, output="out")
    for frame, text in ((1, "t = 1 ps"), (-1, "t = 2 ps")):
        assert fs.plot(fs.load("out"), "fields", frame=frame).get_suptitle() == text


def test_a_log_axis_over_few_decades_has_a_prefix_and_plain_ticks():
    columns = {"d": np.array([2e-9, 6e-9, 2e-8, 8e-8]), "current_a": np.arange(1.0, 5)}
    figure = fs.plot(swept(columns, ("d", "m")))
    assert {"d (nm)", "2", "5", "10", "20", "50"} <= set(words(figure).split(" | "))
    close(figure.axes[0].lines[0].get_xdata(), [2, 6, 20, 80], 1e-12)


def test_a_straight_wall_is_drawn_straight():
    """Its nodes differ by rounding, which must not put them on different pixels."""
    figure = fs.plot(fs.Simulation(strip(1e-7, 4e-8)))
    axes, canvas = figure.axes[0], FigureCanvasAgg(figure)
    canvas.draw()
    wall = axes.lines[1]  # the left contact
    x, y = axes.transData.inverted().transform([[300.5, 0]])[0][0], wall.get_ydata()
    pictures = []
    for rounding in (0, 1e-9):
        wall.set_xdata(x + rounding * (-1) ** np.arange(len(y)))
        canvas.draw()
        pictures.append(np.array(canvas.buffer_rgba()).astype(int))
    assert np.abs(pictures[1] - pictures[0]).max() < 10


def test_a_name_lies_clear_of_the_contacts_and_a_polarised_one_says_so():
    device = bar(1e-6).with_contact("left", spin_polarization=[0, 0, 0.1])
    probe = fs.Contact(x=0.49e-6, kind="floating")
    figure = fs.plot(fs.Simulation(replace(device, contacts=device.contacts | {"p": probe})))
    assert "left\n(polarised)" in words(figure)
    name = next(text for text in figure.axes[0].texts if text.get_text() == "bar")
    close(name.get_position()[0], 0.745, 1e-9)


def test_a_torque_that_is_all_an_interfaces_is_drawn_once():
    x = np.arange(1.0, 4)
    for factor, count in ((1, 0), (0.5, 1)):
        columns = {"u": x, "current_a": x, "torque_m_x": x, "interface_torque_i_x": factor * x}
        assert words(fs.plot(swept(columns, ("u", "V")))).count("interface torque") == count


def test_a_sweep_and_its_small_signals_are_printed_without_repeats(capsys):
    text = printed(
        capsys,
        'right = { voltage = 0 }\n[sweep]\n"contacts.right.voltage" = ["0 V", "0.2 V"]\n'
        '[ac]\ncontact = "right"\nfrequencies = ["1 kHz"]\n',
    )
    rows = [line.split() for line in text.splitlines() if line.startswith("  ")]
    assert rows[0] == ["contacts.right.voltage", "(V)", "current_right", "(A/m^2)"]
    close(np.array(rows[2], dtype=float), [0.2, 0.2 * CONDUCTANCE], 1e-5)
    assert rows[3][4::2] == ["conductance_right", "capacitance_right"]
    close(float(rows[4][2]), CONDUCTANCE, 1e-5)


def test_a_current_that_has_died_out_is_printed_with_its_rounding(capsys):
    pulse = 'right = { voltage = { pulse = { high = "0.1 V", length = "1 ps" } } }\n'
    text = printed(capsys, pulse + '[time]\nend = "100 ps"\nstep = "5 ps"\n')
    assert text.startswith("At t = 1e-10 s, after")
    summary = fs.load("bar_results").summary
    floor = summary["checks"]["current_balance"]["rounding_floor"]
    assert 0 < floor < 1e-9 * CONDUCTANCE
    summary["currents"] = {"left": 1.234567e-3 * floor, "right": 2 * floor}
    shown = display.report("", summary).text()
    assert shown.count("±") == 1 and f"{1.2e-3 * floor:.0e}"[-4:] + f" ± {floor:.2g}" in shown


def test_a_printed_error_covers_the_digits_that_are_left_out():
    assert display.number(300408.1189, 3e-11) == "300408 +/- 0.5"
    assert display.number([0.30245, 0, 0], [1e-6, 0, 0]).endswith("+/- 5e-05")
    assert display.number(300408.1189, 12.0) == "300408 +/- 12"


def test_the_log_of_a_sweep_gives_units(caplog):
    device = bar(1e-7)
    with caplog.at_level("INFO", "fem_spin"):
        fs.Simulation(device).sweep(
            lambda B, k: replace(device, magnetic_field=B),
            [[[0, 0, 0.5]], [2]],
            name=["B", "k"],
            unit=["T", ""],
        )
    assert "point 1 of 1: B_x = 0 T, B_y = 0 T, B_z = 0.5 T, k = 2\n" in caplog.text


def test_the_folder_of_a_fit_prints_its_parameters():
    Path("iv.csv").write_text("U (V),I (A/m^2)\n0.1,3.21e7\n0.2,6.39e7\n0.3,9.62e7\n")
    Path("bar.toml").write_text(
        BAR + 'right = { voltage = 0 }\n[fit]\ndata = "iv.csv"\n'
        'x = { key = "contacts.right.voltage" }\ny = { quantity = "current_right" }\n'
        'parameters = ["material.mobility"]\n'
    )
    assert main(["fit", "bar.toml", "--quiet"]) == 0
    result = fs.load("bar_results")
    row = next(line for line in repr(result).splitlines() if "material.mobility" in line)
    close(float(row.split()[-2]), 0.2, 1e-3)
    assert "fitted device" in fs.plot(result, "profile").get_suptitle()


def test_check_sees_the_spin_that_a_tunnel_contact_will_inject():
    magnet = {"resistance_area": 1e-9, "polarization": 0.5, "magnetization": [0, 0, 1]}
    coarse = bar(1e-6, bias=0.01, left=magnet, mesh={"size": 1e-7})
    report = fs.Simulation(coarse).check()["resolution"]
    close(report["cell_over_spin_length"], 1e-7 / np.sqrt(1e-3 * 1e-12), 1e-9)
    assert any("spin diffusion" in warning for warning in report["warnings"])


def test_a_parameter_of_a_layer_without_values_says_what_to_take():
    given = bar(1e-6, bias=0.01)
    plain = replace(given, regions={}, material=replace(given.material, doping=1e21))
    with pytest.raises(fs.InputError, match=r"\[regions.bar\], or take material.diffusivity$"):
        fs.Simulation(plain).gradient("current_right", ["regions.bar.diffusivity"])
