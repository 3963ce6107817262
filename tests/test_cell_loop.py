"""Our loop over the cells, against DOLFINx's own assembly."""

import os
import subprocess
from dataclasses import replace

import dolfinx.fem.petsc
import dolfinx.jit
import numpy as np
import pytest
import ufl
from helpers import COMM, close, device
from petsc4py import PETSc

import fem_spin as fs
from fem_spin.discrete import cell_loop, kernel
from fem_spin.discrete.assembler import Assembler
from fem_spin.discrete.compiler import compile_library, library_recipe
from fem_spin.discrete.fields import Fields, Step
from fem_spin.solvers.linear import LinearSolver

BOX = {"dimension": 3, "width": "100 nm", "depth": "80 nm", "size": "100 nm", "cross_size": "40 nm"}
STRIP = {"dimension": 2, "width": "100 nm", "size": "100 nm", "cross_size": "40 nm"}
BLOCKED = {"linear": "iterative"}
KINDS = {
    "mixed": ("valve", {"size": "50 nm"}, {}),
    "blocked": ("valve", BOX, BLOCKED),
    "spinless": ("diode", BOX, BLOCKED),
    "extended": ("valve", STRIP, BLOCKED),
    "degree 2": ("valve", STRIP, BLOCKED | {"degree": 2}),
    "mixed degree 2": ("valve", STRIP, {"degree": 2}),
    "scalar format": ("valve", BOX, BLOCKED | {"petsc": {"mat_type": "aij"}}),
}


def at_random(kind):
    name, mesh, solver = KINDS[kind]
    built = device(name, **mesh)
    if kind == "extended":  # Its kernels call all the functions that go lane by lane.
        material = replace(built.material, statistics="fermi_dirac", effective_mass=0.067)
        built = replace(built, material=material).with_region("spacer", rashba=1e7)
    problem = fs.Simulation(built, fs.Solver(**solver))._problem
    rows = np.sin(np.outer(problem.nodes.numbers + 1.0, [1, 2, 3, 4, 5])) + np.array(
        [2, 0, 0, 0, 0]
    )
    return problem, problem.at(Fields.from_rows(rows, np.zeros(2)), Step(shift=3.0))


def rows_of(matrix):
    """Those that this rank owns."""
    return np.array(matrix.convert("dense", PETSc.Mat()).getDenseArray())


@pytest.mark.parametrize("kind", KINDS)
def test_vectors_matrices_and_blocks_are_those_of_dolfinx(kind, monkeypatch):
    if kind in ("blocked", "spinless", "extended"):
        monkeypatch.setattr("fem_spin.discrete.assembler._UNROLL_ABOVE", 0)
    problem, equations = at_random(kind)
    expected = dolfinx.fem.assemble_vector(dolfinx.fem.form(equations.residual.form)).array
    close(equations.residual.vector(np.ones_like(expected)), expected, 1e-13)
    theirs = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(equations.jacobian.form))
    theirs.assemble()
    matrix, layout = LinearSolver.of(problem).matrix, problem.layout
    for _ in range(2):  # Some formats are written directly only the second time.
        blocks = equations.fill(matrix, 1 + layout.spins)
        close(rows_of(matrix), rows_of(theirs), 1e-13)
    numbers = np.arange(*matrix.getOwnershipRange())
    for block, at in zip(blocks, [layout.at.n0, *layout.at.spin], strict=True):
        columns = np.concatenate(COMM.allgather(numbers[at]))
        close(rows_of(block), rows_of(theirs)[at][:, columns], 1e-13)


@pytest.mark.skipif(COMM.size > 1 or not kernel._vector_flags(), reason="it reads GCC's assembly")
@pytest.mark.parametrize("kind", ["blocked", "extended"])
def test_the_jacobians_lanes_become_vector_instructions(kind, monkeypatch):
    monkeypatch.setattr("fem_spin.discrete.assembler._UNROLL_ABOVE", 0)
    recipe = at_random(kind)[1].jacobian.recipe
    command = ["gcc", "-std=c17", "-S", "-o-", "-xc", "-", *recipe.speed]
    code = subprocess.run(command, input=recipe.text(), capture_output=True, text=True).stdout
    assert code.count("vmulpd") > 10 * code.count("vmulsd") + 100


@pytest.mark.skipif(COMM.size > 1, reason="cells at the cut go through PETSc")
@pytest.mark.parametrize("kind", ["mixed", "blocked"])
def test_one_rank_writes_every_cell_directly(kind, monkeypatch):
    problem, equations = at_random(kind)
    matrix = LinearSolver.of(problem).matrix
    equations.fill(matrix)
    refuse = cell_loop.ctypes.CFUNCTYPE(cell_loop.ctypes.c_int)(lambda: 56)
    monkeypatch.setattr(cell_loop._PETSC, "MatSetValuesBlockedLocal", refuse)
    assert equations.fill(matrix, 1)[0].norm() > 0
    with pytest.raises(PETSc.Error):
        equations.fill(dolfinx.fem.petsc.create_matrix(dolfinx.fem.form(equations.jacobian.form)))


def test_an_entry_outside_the_pattern_is_refused_not_misplaced():
    problem, _ = at_random("mixed")
    space = problem.nodes.space
    diagonal = PETSc.Mat().createAIJ([(problem.nodes.owned, None)] * 2, nnz=1, comm=COMM)
    diagonal.setLGMap(*problem.operators.poisson.getLGMap())
    diagonal.setDiagonal(diagonal.createVecLeft())
    with pytest.raises(PETSc.Error):
        form = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
        Assembler(form, problem.nodes)._loop.add_to_matrix(diagonal)


def test_a_function_that_needs_transforming_is_refused():
    nodes = at_random("blocked")[0].nodes
    edges = dolfinx.fem.Function(dolfinx.fem.functionspace(nodes.mesh, ("N1curl", 1)))
    with pytest.raises(fs.InputError, match="Lagrange"):
        Assembler(edges[0] * ufl.TestFunction(nodes.space) * ufl.dx, nodes).vector(np.zeros(1))


@pytest.mark.skipif(COMM.size > 1, reason="it damages the cache")
def test_the_library_is_built_again_if_cut_short_and_a_failure_is_explained(monkeypatch, tmp_path):
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    source = library_recipe("int seven(void) { return 7; }")
    with monkeypatch.context() as patch, pytest.raises(fs.InputError, match="cannot build"):
        patch.setitem(os.environ, "CC", "false")
        compile_library(source, COMM)
    (folder,) = (tmp_path / "fem_spin").iterdir()
    (folder / "library.so").write_bytes(b"\x7fELF")
    assert compile_library(source, COMM).seven() == 7
