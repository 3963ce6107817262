"""Compiles forms and C, on ranks that may or may not share their cache."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit

from fem_spin.discrete import form_cache
from fem_spin.errors import InputError
from fem_spin.memory import out_of_memory
from fem_spin.parallel import anywhere, on_root, together

# Unrolling a degree-1 kernel lets the compiler drop its many products with zero, which halves
# the time of assembly. Nothing here reorders sums or depends on the processor.
_UNROLLED = [
    "-O3",
    "-g0",
    "-fno-tree-vectorize",
    "--param=max-completely-peeled-insns=100000",
    "--param=max-completely-peel-times=64",
    "-fno-signed-zeros",
    "-ffinite-math-only",
    "-fno-math-errno",
    "-fno-trapping-math",
]


FFCX_OPTIONS: dict[str, Any] = {"scalar_type": np.float64}  # as DOLFINx sets them


def jit_options(source: Any, *, unroll: bool = False) -> dict[str, Any]:
    """For a form, or an expression with its points. Each has a `cache_dir` of its own."""
    options = jit.get_options({"cffi_extra_compile_args": _UNROLLED} if unroll else None)
    name = ffcx.naming.compute_signature([source], f"{sys.version} {unroll}")[:32]
    return options | {"cache_dir": Path(options["cache_dir"]) / "fem_spin" / name}


def _provide(
    folder: Path, is_ready: Callable[[], bool], build: Callable[[], object], comm: MPI.Comm
) -> None:
    """Build something in the cache of every rank that lacks it."""

    def attempt() -> None:
        try:
            with form_cache.locked(folder):
                build()
        except Exception as error:
            if not out_of_memory(error) and (reason := form_cache.explain(folder, error)):
                raise InputError("", reason) from None
            raise

    if anywhere(comm, not is_ready()):
        # Rank 0 goes first, so that those that share its cache need no lock.
        for turn in (comm.rank == 0, comm.rank > 0):
            with together(comm):
                if turn and not is_ready():
                    attempt()


@contextmanager
def _cached(source: Any, comm: MPI.Comm, *, unroll: bool = False) -> Iterator[dict[str, Any]]:
    """Gives the options that load it, once every rank's cache has it."""
    options = jit_options(source, unroll=unroll)
    build = partial(jit.ffcx_jit, MPI.COMM_SELF, source, FFCX_OPTIONS, options)
    _provide(options["cache_dir"], partial(form_cache.is_ready, options["cache_dir"]), build, comm)
    try:
        yield options
    except Exception as error:
        # DOLFINx raises on every rank if loading fails on one.
        if out_of_memory(error) or (comm.size > 1 and "JIT" not in str(error)):
            raise
        if reason := on_root(comm, partial(form_cache.explain, options["cache_dir"], error)):
            raise InputError("", reason) from None
        raise


def compile_form(form: ufl.Form, comm: MPI.Comm, *, unroll: bool = False) -> fem.Form:
    """Compile `form`, or load it from the cache. Collective."""
    with _cached(form, comm, unroll=unroll) as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: Any, comm: MPI.Comm) -> fem.Expression:
    """Compile an expression for points of the reference cell. Collective."""
    with _cached((expression, points), comm) as options:
        return fem.Expression(expression, points, comm=comm, jit_options=options)


def compile_library(source: Path, flags: list[str], comm: MPI.Comm) -> ctypes.CDLL:
    """Compile a file of C with the compiler of the forms, or load it from the cache. Collective."""
    name = hashlib.sha256(source.read_bytes() + f"{flags} {platform.machine()}".encode())
    folder = Path(jit.get_options()["cache_dir"]) / "fem_spin" / name.hexdigest()[:32]
    library, unfinished = folder / f"{source.stem}.so", folder / f"{os.getpid()}.part"

    def build() -> None:
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
        command = [*compiler, "-O2", "-fPIC", "-shared", *flags, str(source), f"-o{unfinished}"]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            raise OSError(done.stderr)
        unfinished.replace(library)

    _provide(folder, lambda: library.exists() and form_cache.is_whole(library), build, comm)
    return ctypes.CDLL(str(library))
