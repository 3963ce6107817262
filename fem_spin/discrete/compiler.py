"""Compiles forms and C, on ranks that may or may not share their cache."""

import ctypes
import hashlib
import platform
import sys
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

from fem_spin.discrete import form_cache, kernel
from fem_spin.errors import InputError
from fem_spin.memory import out_of_memory
from fem_spin.parallel import anywhere, on_root, together

FFCX_OPTIONS: dict[str, Any] = {"scalar_type": np.float64}  # as DOLFINx sets them


def _folder(*signature: object) -> Path:
    """Each thing that is compiled has one of its own."""
    name = hashlib.sha256(repr(signature).encode()).hexdigest()[:32]
    return Path(jit.get_options()["cache_dir"]) / "fem_spin" / name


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
def _cached(source: Any, comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    """Gives the options that load it, once every rank's cache has it."""
    folder = _folder(ffcx.naming.compute_signature([source], sys.version))
    options = jit.get_options() | {"cache_dir": folder}
    build = partial(jit.ffcx_jit, MPI.COMM_SELF, source, FFCX_OPTIONS, options)
    _provide(folder, partial(form_cache.is_ready, folder), build, comm)
    try:
        yield options
    except Exception as error:
        # DOLFINx raises on every rank if loading fails on one.
        if out_of_memory(error) or (comm.size > 1 and "JIT" not in str(error)):
            raise
        if reason := on_root(comm, partial(form_cache.explain, folder, error)):
            raise InputError("", reason) from None
        raise


def compile_form(form: ufl.Form, comm: MPI.Comm) -> fem.Form:
    """Compile `form` for DOLFINx to assemble, or load it from the cache. Collective."""
    with _cached(form, comm) as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: Any, comm: MPI.Comm) -> fem.Expression:
    """Compile an expression for points of the reference cell. Collective."""
    with _cached((expression, points), comm) as options:
        return fem.Expression(expression, points, comm=comm, jit_options=options)


def _load(library: Path, text: Callable[[], str], speed: list[str], comm: MPI.Comm) -> ctypes.CDLL:
    is_ready = partial(form_cache.is_whole, library)

    def build() -> None:
        if not is_ready():  # Whoever held the lock may have built it.
            kernel.build(text(), speed, library)

    _provide(library.parent, is_ready, build, comm)
    try:
        with together(comm):
            return ctypes.CDLL(str(library))
    except OSError as error:
        raise InputError("", form_cache.explain(library.parent, error) or str(error)) from None


def compile_library(text: str, comm: MPI.Comm) -> ctypes.CDLL:
    """Compile C, or load it from the cache. Collective."""
    return _load(_folder(text, platform.machine()) / "library.so", lambda: text, ["-O2"], comm)


def kernel_path(form: ufl.Form, *, unroll: bool) -> Path:
    """Where the cache keeps the kernel of a form over cells, for this kind of processor."""
    recipe = Path(kernel.__file__).read_text(), kernel.DRIVER.read_text(), platform.machine()
    name = ffcx.naming.compute_signature([form], str(ffcx.get_options(FFCX_OPTIONS)))
    return _folder(name, kernel.flags(unroll=unroll), recipe) / "kernel.so"


def kernel_recipe(form: ufl.Form, *, unroll: bool) -> tuple[Path, Callable[[], str], list[str]]:
    """That path, what writes the kernel's C, and the compiler's flags."""
    text = partial(kernel.source, form, ffcx.get_options(FFCX_OPTIONS), unroll=unroll)
    return kernel_path(form, unroll=unroll), text, kernel.flags(unroll=unroll)


def compile_kernel(form: ufl.Form, comm: MPI.Comm, *, unroll: bool) -> ctypes.CDLL:
    """Compile that kernel, or load it from the cache. Collective."""
    return _load(*kernel_recipe(form, unroll=unroll), comm)
