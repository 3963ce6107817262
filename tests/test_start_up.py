"""What a run spares itself at the start: pint, UCX's hooks, and the wait for the C compiler."""

import os
import subprocess
import sys
from pathlib import Path

import dolfinx.jit
import pytest
from helpers import COMM, ROOT, close, device, solve, values_on

import fem_spin as fs
from fem_spin.device import units
from fem_spin.discrete import ahead, c_compiler, form_cache

pytestmark = pytest.mark.skipif(COMM.size > 1, reason="it starts processes of its own")


def test_prefixes_give_pints_numbers_to_the_last_bit(monkeypatch):
    """A stored run resumes only if its case reads as it did."""
    kinds = [*units.CURRENTS, *(k for k in vars(units).values() if isinstance(k, units.Kind))]
    texts = [
        (f"{number} {prefix}{kind.unit}", kind)
        for kind in kinds
        for prefix in ("", *"fpnuμmc")
        for number in ("3.7", "4e21")
        if units._multiple(prefix + kind.unit, kind)
    ]
    quick = [units._parse(*each) for each in texts]
    monkeypatch.setattr(units, "_multiple", lambda *_: None)
    assert len(texts) > 200 and quick == [units._parse(*each) for each in texts]


def test_a_case_in_common_units_does_not_load_pint():
    path = ROOT / "fem_spin" / "examples" / "doped.toml"
    program = f"import sys, fem_spin\nfem_spin.read_case({str(path)!r})"
    assert values_on(1, program, "'pint' in sys.modules") == [False]


@pytest.mark.parametrize(
    ("program", "given", "expected"),
    [
        ("fem-spin", {}, "no"),
        ("fem-spin", {"UCX_MEM_EVENTS": "yes"}, "yes"),
        ("fem-spin", {"OMPI_COMM_WORLD_RANK": "0"}, "None"),
        ("script.py", {}, "None"),
    ],
)
def test_only_a_lone_command_does_without_the_hooks_of_ucx(program, given, expected):
    text = f"import os, sys; sys.argv = [{program!r}]; import fem_spin; "
    text += "print(os.environ.get('UCX_MEM_EVENTS'))"
    others = {key: value for key, value in os.environ.items() if key != "UCX_MEM_EVENTS"}
    said = subprocess.check_output([sys.executable, "-c", text], env=others | given, text=True)
    assert said.strip() == expected


@pytest.fixture
def simulation(monkeypatch, tmp_path):
    """With an empty cache."""
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    return fs.Simulation(device("valve", size="2 nm"))


def test_a_jacobian_that_is_compiled_ahead_is_the_one_that_is_used(simulation, monkeypatch):
    recipe, build = simulation._problem.equations.jacobian.recipe, c_compiler.build
    assert not recipe.is_built()
    process = ahead.compile_ahead(recipe, urgent=False)
    assert os.getpriority(os.PRIO_PROCESS, process.pid) == min(os.nice(0) + 10, 19)
    process.wait(120)
    assert recipe.is_built() and ahead.compile_ahead(recipe) is None

    def all_but_it(text, speed, library):
        assert library != recipe.library
        build(text, speed, library)

    monkeypatch.setattr(c_compiler, "build", all_but_it)
    found = simulation.solve()
    monkeypatch.undo()
    expected = solve(simulation.device)
    assert found.newton_iterations == expected.newton_iterations
    close(found.currents["right"], expected.currents["right"], 1e-12)


def test_compiling_ahead_passes_over_a_busy_form_and_may_fail(simulation, monkeypatch):
    jacobian = simulation._problem.equations.jacobian
    with form_cache.locked(jacobian.recipe.library.parent):
        ahead.compile_ahead(jacobian.recipe).wait(120)
    monkeypatch.setenv("CC", "false")
    ahead.compile_ahead(jacobian.recipe).wait(120)
    assert not jacobian.recipe.is_built()


def test_a_first_run_of_a_large_mesh_on_two_ranks(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(Path("cache").resolve()))
    path = ROOT / "tests" / "cases" / "checker.toml"
    program = f"import fem_spin\nfound = fem_spin.read_case({str(path)!r}).simulation().solve()"
    close(values_on(2, program, "found.currents['right']"), [15.62] * 2, 1e-3)
