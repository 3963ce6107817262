"""What the pictures show, read back from their figures."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, bar, close
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

import fem_spin as fs
from fem_spin.cli import main
from fem_spin.files import vtk
from fem_spin.files.columns import Columns
from fem_spin.plots import solid
from fem_spin.plots.scale import Scale, quantity
from fem_spin.plots.section import section
from fem_spin.plots.source import of_problem

CASES = ROOT / "tests" / "cases"


def words(figure):
    """All the text of a figure, none of which may lie off the page."""
    FigureCanvasAgg(figure).draw()
    box, page = figure.get_tightbbox(), figure.bbox_inches
    assert min(box.x0, box.y0, page.x1 - box.x1, page.y1 - box.y1) > -0.01
    return " | ".join(text.get_text() for text in figure.findobj(Text) if text.get_visible())


def colour(figure, axes, x, y):
    """At these shares of a panel."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    column, row = axes.transAxes.transform((x, y)).astype(int)
    return np.array(canvas.buffer_rgba())[-row, column, :3].astype(int)


def strip(length, width, **material):
    mesh = fs.Stack(
        layers=[("bar", length)], dimension=2, width=width, size=length / 10, cross_size=width / 10
    )
    return replace(bar(length, bias=0.1, **material), mesh=mesh)


def swept(columns, *keys):
    """A table as a sweep of a two-terminal 1D device gives it."""
    keys = [{"name": name, "unit": unit} for name, unit in keys]
    case = {"contacts": {"a": {"voltage": 0.0}}, "regions": {}, "sweep": keys[-1] | {"keys": keys}}
    return Columns(columns, "sweep", {"dimension": 1, "case": case})


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (350e-6, "m", "350 µm"),
        (-0.03, "T", "−30 mT"),
        (1e22, "m^-3", "$10^{22}$ m$^{-3}$"),
        (2e-9, "ohm m^2", "2×$10^{-9}$ Ω m$^{2}$"),
        (0.25, "", "0.25"),
    ],
)
def test_units_suit_the_value(value, unit, text):
    assert quantity(value, unit) == text


def test_a_small_change_is_shown_from_a_round_value():
    scale = Scale.of([-0.025755, -0.025726], "V")
    assert scale.label("U") == "U + 25.7 mV (µV)"
    close(scale.shown([-0.025755]), [-55], 1e-9)


def test_the_edges_of_a_spin_hall_strip_differ_and_its_density_is_uniform():
    solution = fs.Simulation(strip(4e-7, 1e-7, spin_hall_angle=1e-4)).solve()
    figure = fs.plot(solution)
    assert "uniform" in (text := words(figure)) and "$n_1$" not in text and "stretched" not in text
    density, _, spin = figure.axes
    assert len({tuple(colour(figure, density, x, 0.2)) for x in np.linspace(0.1, 0.9, 9)}) == 1
    signs = np.sign(solution.sample([[2e-7, 5e-9], [2e-7, 95e-9]])["n3"])
    reds = [np.sign(np.subtract(*colour(figure, spin, 0.5, y)[::2])) for y in (0.05, 0.95)]
    assert reds == signs.tolist() and reds[0] == -reds[1]
    assert colour(figure, spin, 0.5, 0.5).min() > 225


def test_a_lateral_valve_is_drawn_before_any_solve(capsys):
    text = (
        (CASES / "nonlocal.toml")
        .read_text()
        .replace("[mesh]", '[mesh]\nsize = "200 nm"\ncross_size = "100 nm"')
    )
    Path("valve.toml").write_text(text)
    figure = fs.plot(fs.read_case("valve.toml").simulation())
    for part in ("injector\nm ∥ +y", "right\n(probe)", "y stretched ×10", "x (µm)", "y (nm)"):
        assert part in words(figure)
    red, _, blue = colour(figure, figure.axes[0], 3.2 / 8, 1.0)
    assert red > 120 > 40 > blue and colour(figure, figure.axes[0], 0.2, 0.98)[2] > 200
    assert main(["check", "valve.toml", "--plot", "valve.svg"]) == 0
    assert b"<svg" in Path("valve.svg").read_bytes()
    assert main(["check", "valve.toml", "--plot", "valve.toml"]) == 2
    assert Path("valve.toml").read_text() == text


def test_a_profile_goes_into_given_axes_with_the_solved_values():
    solution = fs.read_case(CASES / "tunnel_valve.toml").run("out")
    ends = solution.sample([[0], [5e-7]])
    for source in (solution, fs.load("out")):
        figure = Figure()
        axes = figure.subplots(2)
        assert fs.plot(source, quantities=["mus", "n0"], axes=axes) is figure
        assert axes[0].get_ylabel() == r"$\mu_s$ (mV)" and axes[1].get_xlabel() == "x (nm)"
        close(axes[0].lines[2].get_ydata()[[0, -1]], 1e3 * ends["mus3"], 1e-9)
        assert np.ptp(axes[1].lines[0].get_ydata()) == 0 and axes[1].get_yticks().tolist() == [0, 1]
    for options, message in (
        ({"axes": axes[0]}, "4 panel"),
        ({"quantities": "mu"}, "Did you mean"),
        ({"picture": "sweep"}, "there is no 'sweep'"),
        ({"picture": "profil"}, "not known"),
        ({"cut": "x"}, "3D"),
        ({"frame": 3}, "from -1 to 0"),
    ):
        with pytest.raises(fs.InputError, match=message):
            fs.plot(solution, **options)


def test_pdf_and_svg_are_replaced_with_their_results():
    simulation = fs.Simulation(bar(1e-7, bias=0.1))
    simulation.solve(output="out")
    assert main(["plot", "out", "--format", "pdf"]) == 0
    assert b"/Type3" not in (pdf := Path("out/plots/profile.pdf").read_bytes()) and b"%PDF" in pdf
    assert [path.name for path in fs.plot("out", "mesh", format="svg")] == ["mesh.svg"]
    simulation.solve(output="out", overwrite=True)
    assert not Path("out/plots").exists()


def test_decades_get_log_axes_and_a_line_through_zero_does_not():
    u = np.linspace(-0.2, 0.6, 17)
    diode = fs.plot(swept({"u": u, "current_a": np.expm1(u / 0.026)}, ("u", "V")))
    assert diode.axes[0].get_yscale() == "log" and "open: negative" in words(diode)
    assert (
        fs.plot(swept({"u": u, "current_a": u + 1e-17}, ("u", "V"))).axes[0].get_yscale()
        == "linear"
    )
    doping = np.geomspace(1e20, 1e24, 5)
    assert (
        fs.plot(swept({"d": doping, "current_a": u[:5]}, ("d", "m^-3"))).axes[0].get_xscale()
        == "log"
    )


def test_a_fine_grid_is_a_map_with_each_point_in_its_place():
    a, b = (
        each.ravel() for each in np.meshgrid(np.arange(9.0), np.arange(10.0)[::-1], indexing="ij")
    )
    figure = fs.plot(swept({"a": a, "b": b, "current_a": 10 * a + b}, ("a", "V"), ("b", "T")))
    close(figure.axes[0].collections[0].get_array(), np.arange(90).reshape(9, 10), 0)
    assert "a (V)" in words(figure) and figure.axes[0].get_xlabel() == "b (T)"


def test_resistances_and_probes_come_first_in_a_sweep():
    device = bar(1e-6)
    contacts = {
        "left": fs.Contact(voltage=0),
        "probe": fs.Contact(kind="floating", x=5e-7),
        "right": fs.Contact(current="1 A/m^2"),
    }
    half = fs.Resistance(probes=["probe", "left"], source="right")
    device = replace(device, contacts=contacts, resistances={"half": half})
    columns = fs.Simulation(device).sweep(
        lambda j: device.with_contact("right", current=j), [1e3, 2e3]
    )
    shown = [
        (each.get_ylabel().split()[0], each.lines[0].get_label()) for each in fs.plot(columns).axes
    ]
    assert shown == [("resistance", "half"), ("voltage", "probe"), ("voltage", "right")]


def test_a_history_shows_the_spin():
    device = bar(1e-7).with_contact("left", spin_polarization=[0, 0.2, 0])
    end = fs.Simulation(device).evolve(fs.Time(end=2e-12, step=1e-12))
    assert (
        "bar, y" in (text := words(fs.plot(end))) and "bar, x" not in text and "time (ps)" in text
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_a_cut_through_a_solid_has_the_potential_of_its_plane(degree):
    mesh = fs.Stack(layers=[("bar", 1e-7)], dimension=3, width=6e-8, depth=4e-8, size=2.5e-8)
    device = replace(bar(1e-7, bias=0.1), mesh=mesh)
    solution = fs.Simulation(device, fs.Solver(degree=degree)).solve()
    assert "cut at z = 20 nm" in (text := words(fs.plot(solution))) and "right" in text
    assert "= 30 mV, uniform" in words(fs.plot(solution, quantities="potential", cut="x = 30 nm"))
    with pytest.raises(fs.InputError, match="misses"):
        fs.plot(solution, cut="x = 1 um")


def test_a_folder_of_format_1_is_drawn_with_its_contacts():
    shutil.copytree(ROOT / "tests" / "stored" / "format1" / "results", "old")
    assert [path.name for path in fs.plot("old")] == ["profile.png", "history.png", "animation.gif"]
    assert (
        "left" in (text := words(fs.plot(fs.load("old"), "profile"))) and "magnet\nm ∥ +z" in text
    )


def test_a_metal_has_no_density_and_an_interface_is_a_jump():
    device = bar(1e-7, bias=0.1)
    device = replace(
        device,
        mesh=fs.Stack(layers=[("iron", 5e-8), ("bar", 1e-7)], size=1e-8),
        regions=device.regions
        | {"iron": fs.Material(resistivity=1e-7, spin_diffusion_length=1e-8)},
        interfaces={"oxide": fs.Interface(between=["iron", "bar"], resistance_area=1e-8)},
    )
    solution = fs.Simulation(device).solve()
    _, density, level = fs.plot(solution, quantities=["n0", "mu0"]).axes
    x, n0 = density.lines[0].get_data()
    assert np.isnan(n0[x < 49]).all() and np.isfinite(n0[x > 51]).all()
    jump = np.ptp(level.lines[0].get_ydata()[np.isclose(x, 50)])
    close(1e-3 * jump, 1e-8 * solution.currents["right"], 1e-6)


def test_small_signals_are_drawn_along_the_frequency_or_the_sweep():
    device, ac = bar(1e-7), fs.AC(contact="right", frequencies=[1e6, 1e8, 1e10])
    simulation = fs.Simulation(device)
    solution = simulation.solve(ac=ac, output="out")
    assert [path.name for path in fs.plot("out")] == ["profile.png", "ac.png"]
    axes = fs.plot(solution).axes
    assert (axes[1].get_xscale(), axes[1].get_xlabel()) == ("log", "frequency (Hz)")
    assert solution.ac.units["mean_spin_bar_x_real"] == "m^-3/V"
    assert "real" in words(fs.plot(solution, quantities="mean_spin"))
    biases = [0, 0.1, 0.2, 0.3]
    columns = simulation.sweep(lambda u: device.with_contact("right", voltage=u), biases, ac=ac)
    figure = fs.plot(columns)
    assert "100 MHz" in words(figure)
    close(figure.axes[0].lines[1].get_xdata(), biases, 1e-12)
    assert dict(columns.ac.to_xarray().sizes) == {"value": 4, "frequency": 3}


def test_a_fit_names_its_parameters_to_the_digits_that_are_known():
    parameters = {
        "regions.bar.spin_lifetime": {"value": 1.97327e-10, "standard_error": 3.7e-12, "unit": "s"},
        "regions.bar.doping": {"value": 1e22, "standard_error": None, "unit": "m^-3"},
    }
    report = {
        "parameters": parameters,
        "offset": None,
        "x": {"key": "magnetic_field.2", "unit": "T"},
    }
    report["y"] = {"quantity": "resistance_nonlocal", "unit": "ohm"}
    x, data = np.array([0.02, 0, 0.01]), np.array([1.0, 3, 2])
    columns = {"x": x, "data": data, "fit": data + 0.1, "residual": x - 0.1}
    figure = fs.plot(Columns(columns, "fit", {"fit": report}))
    for part in ("spin lifetime of bar = 197.3 ± 3.7 ps", "not determined", "$B_z$ (mT)"):
        assert part in words(figure)
    close(figure.axes[0].lines[1].get_data(), [[0, 10, 20], [3.1, 2.1, 1.1]], 1e-12)


@pytest.mark.parametrize("cut", ["z", "y", "x = 50 nm"])
def test_a_cut_along_the_faces_of_cells_has_no_lines_inside(cut):
    mesh = fs.Stack(layers=[("bar", 1e-7)], dimension=3, diameter=6e-8, size=1e-8, cross_size=1e-8)
    plane = section(of_problem(fs.Simulation(replace(bar(1e-7), mesh=mesh))._problem), -1, cut)
    length = np.linalg.norm(np.diff(plane.points[plane.outline], axis=1), axis=2).sum()
    close(length, np.pi * 6e-8 if "x" in cut else 3.2e-7, 0.02)


@pytest.mark.filterwarnings("error:constrained_layout")
def test_a_multilayer_keeps_its_panels_and_its_legend_on_the_page():
    device = bar(1e-7, bias=0.1, polarization=0.5, magnetization=[0.6, 0.8, 0])
    regions = {f"layer {k}": device.regions["bar"] for k in range(20)}
    mesh = fs.Stack(layers=[(name, 1e-8) for name in regions], size=5e-9)
    figure = fs.plot(fs.Simulation(replace(device, mesh=mesh, regions=regions)).solve())
    assert "and 8 more" in words(figure) and figure.axes[-1].get_position().height > 0.1


def test_a_solid_looks_the_same_with_left_handed_cells():
    """As folders of format 1 have them."""
    mesh = fs.Stack(layers=[("bar", 1e-7)], dimension=3, width=6e-8, depth=4e-8, size=2.5e-8)
    source = of_problem(fs.Simulation(replace(bar(1e-7), mesh=mesh))._problem)
    grid, seen = source.read(-1), []
    for order in ([0, 1, 2, 3], [0, 2, 1, 3]):
        cells = grid.cell_connectivity.reshape(-1, 4)[:, order]
        arrays = grid.points, cells, grid.celltypes, grid.point_data, grid.cell_data
        figure = Figure()
        stored = replace(source, read=lambda _, arrays=arrays: vtk.joined(*arrays))
        solid.draw(axes := figure.subplots(), stored, section(stored, -1))
        seen.append([colour(figure, axes, x, 0.42) for x in (0.2, 0.6, 0.9)])
    assert np.abs(np.subtract(*seen)).max() < 8 and seen[0][0].max() < 120 < seen[0][2].min()
