"""Machines that are not as they should be: their memory, their libraries, the form cache."""

import errno
import os
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit
import numpy as np
import pytest
import ufl
from helpers import close, refusal, write_case
from petsc4py import PETSc

import fem_spin as fs
from fem_spin import memory
from fem_spin.discrete.compiler import compile_form


@contextmanager
def limited(kind, limit):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (limit, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


def large_case():
    return write_case("diode", ('"1 nm"', '"0.001 nm"'))


def test_a_mesh_too_large_for_ulimit_is_refused(capsys):
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    with limited(resource.RLIMIT_AS, mapped + 10**9):
        assert "ulimit" in refusal(capsys, "run", large_case())


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/docker/a", "memory/memory.limit_in_bytes")],
)
def test_a_mesh_too_large_for_the_control_group_is_refused(capsys, monkeypatch, line, file):
    Path("cgroup").write_text(f"3:cpu:/\n{line}\n")
    for name, text in ((file, "500000000\n"), ("job/step/memory.max", "max\n")):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    monkeypatch.setattr(memory, "_PROCESS", Path())
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", Path())
    assert "0.5 GB (the memory limit of the job" in refusal(capsys, "run", large_case())


@pytest.mark.parametrize(("diagonal", "megabytes", "expected"), [(200, 1, True), (0, 0, False)])
def test_mumps_out_of_memory_is_told_from_a_singular_matrix(diagonal, megabytes, expected):
    dense = PETSc.Mat().createDense(600, array=1 + diagonal * np.eye(600), comm=MPI.COMM_SELF)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(dense.convert("aij"))
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("mumps")
    ksp.pc.setFactorSetUpSolverType()
    ksp.pc.getFactorMatrix().setMumpsIcntl(23, megabytes)
    ksp.solve(*dense.createVecs())
    assert ksp.getConvergedReason() < 0 and memory.out_of_memory(ksp) is expected


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("__version__ = '0.9.0'", "not 0.9.0"),
        ("__version__ = '0.11.0'; default_scalar_type = complex", "not complex128"),
    ],
)
def test_another_dolfinx_is_refused_at_the_start(source, words):
    Path("dolfinx.py").write_text(source)
    command = [sys.executable, "-m", "fem_spin", "example"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    (line,) = done.stderr.splitlines()
    assert words in line and done.returncode == 2


@pytest.fixture
def length(monkeypatch, tmp_path):
    """Compiles a form in a cache of its own, and gives its value, which is 1."""
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    return lambda: dolfinx.fem.assemble_scalar(compile_form(1 * ufl.dx(mesh), mesh.comm))


def test_a_cache_that_has_lost_a_part_is_rebuilt(length):
    length()
    for pattern in ("*.c.cached", "*.c", "*.so"):
        (part,) = Path().rglob(pattern)
        part.unlink()
        close(length(), 1, 1e-12)
    whole = part.read_bytes()
    part.unlink()
    part.write_bytes(whole[:3000])
    close(length(), 1, 1e-12)
    assert part.stat().st_size == len(whole)


def test_a_read_only_cache_serves_what_it_holds(length, monkeypatch):
    def refuse(path, *_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    with monkeypatch.context() as patch:
        patch.setattr(Path, "mkdir", refuse)
        with pytest.raises(fs.InputError, match=r"Read-only.*XDG_CACHE_HOME"):
            length()
    length()
    monkeypatch.setattr(
        Path,
        "open",
        lambda path, mode="r": open(path, mode) if "r" in mode else refuse(path),  # noqa: PTH123, SIM115
    )
    close(length(), 1, 1e-12)


def test_a_cache_without_room_says_so_and_recovers(length):
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    with limited(resource.RLIMIT_FSIZE, 2000), pytest.raises(fs.InputError, match="form cache"):
        length()
    close(length(), 1, 1e-12)
