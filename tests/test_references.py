"""Against the paper's curves, and an independent solver's converged answers."""

import numpy as np
import pytest
from helpers import (
    CASES,
    CURRENTS,
    ROOT,
    close,
    device,
    fem_spin_on,
    script,
    solve,
    summary,
    table,
    write_case,
)

LIMITS = {"linear": 0.003, "poisson": 0.015, "small": 0.02}
CURVES = [
    ("linear", 0.3),
    ("linear", 0.9),
    *((s, p) for s in ("poisson", "small") for p in (0, 0.3, 0.9)),
]


def test_every_published_curve_is_tested():
    assert len(list((ROOT / "demos" / "paper_curves").glob("*.csv"))) == len(CURVES)


@pytest.mark.parametrize(("setup", "p"), CURVES)
def test_published_curve(setup, p):
    demo = script("demos", "paper_figures")
    assert demo.distance(demo.profile(setup, p), demo.published(setup, p)) < LIMITS[setup]


def compare(solution, name, area, limit):
    reference, profile = table(CASES / f"{name}.csv"), solution.profile(181)
    close(solution.currents["right"] / area, CURRENTS[name], limit)
    close(profile["potential"], reference["potential"], limit)
    top = solution.device.regions["lead"].doping
    for column in ("n0", "n1", "n2", "n3"):
        assert np.abs(profile[column] - reference[column]).max() < limit * top


@pytest.mark.parametrize("name", ["diode", "valve"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_galerkin_in_1d(name, degree):
    compare(solve(device(name), scheme="galerkin", degree=degree), name, 1, 5e-4)


@pytest.mark.parametrize(("name", "size"), [("diode", "4 nm"), ("valve", "2 nm")])
@pytest.mark.parametrize(
    "section", [{"width": 1e-7}, {"width": 1e-7, "depth": 2e-7}], ids=["strip", "box"]
)
def test_galerkin_in_2d_and_3d(name, size, section):
    stack = device(name, dimension=1 + len(section), size=size, **section)
    compare(solve(stack, scheme="galerkin"), name, np.prod(list(section.values())), 0.01)


@pytest.mark.parametrize("name", ["doped", "injection"])
@pytest.mark.parametrize("mesh", [{}, {"size": None}], ids=["as written", "graded"])
def test_cold_start_at_real_dopings(name, mesh):
    solution = solve(device(name, **mesh))
    close(solution.currents["right"], CURRENTS[name], 0.005)
    assert not solution.warnings


@pytest.mark.parametrize("name", ["doped", "injection"])
def test_real_dopings_as_pillars_on_two_ranks(name):
    case = write_case(
        name, ("dimension = 1", "dimension = 3"), ('size = "0.1 nm"', 'diameter = "400 nm"')
    )
    fem_spin_on(2, "run", case, "--output", "out")
    close(summary("out")["currents"]["right"], CURRENTS[name] * np.pi * 200e-9**2, 0.02)


def test_both_schemes_tend_to_one_answer():
    gaps = []
    for size in ("4 nm", "2 nm", "1 nm"):
        fitted, galerkin = (
            solve(device("valve", size=size), scheme=s).profile(18) for s in ("fitted", "galerkin")
        )
        gaps.append(max(np.abs(fitted[name] - galerkin[name]).max() for name in ("n0", "n1", "n3")))
    orders = np.log2(np.divide(gaps[:-1], gaps[1:]))
    assert (orders > 1.8).all() and (orders < 2.2).all()
