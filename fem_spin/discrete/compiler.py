"""Compiles forms and C, on ranks that may or may not share their cache."""

import ctypes
import hashlib
import platform
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit

from fem_spin.discrete import c_compiler, form_cache, kernel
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


class Recipe(NamedTuple):
    """Where the cache keeps a `library`, what writes its C, and the compiler's flags."""

    library: Path
    text: Callable[[], str]
    speed: list[str]

    def is_built(self) -> bool:
        """Whether this rank's cache has it."""
        return form_cache.is_whole(self.library)


def library_recipe(text: str) -> Recipe:
    """For any C."""
    return Recipe(_folder(text, platform.machine()) / "library.so", lambda: text, ["-O2"])


def kernel_recipe(form: ufl.Form, *, unroll: bool) -> Recipe:
    """For the kernel of a form over cells, on this kind of processor."""
    options, speed = ffcx.get_options(FFCX_OPTIONS), kernel.flags(unroll=unroll)
    makers = [
        Path(each).read_text() for each in (kernel.__file__, kernel.DRIVER, c_compiler.__file__)
    ]
    name = ffcx.naming.compute_signature([form], str(options))
    library = _folder(name, speed, makers, platform.machine()) / "kernel.so"
    return Recipe(library, partial(kernel.source, form, options, unroll=unroll), speed)


def compile_library(recipe: Recipe, comm: MPI.Comm) -> ctypes.CDLL:
    """Compile it, or load it from the cache. Collective."""
    folder = recipe.library.parent

    def build() -> None:
        if not recipe.is_built():  # Whoever held the lock may have built it.
            c_compiler.build(recipe.text(), recipe.speed, recipe.library)

    _provide(folder, recipe.is_built, build, comm)
    try:
        with together(comm):
            return ctypes.CDLL(str(recipe.library))
    except OSError as error:
        raise InputError("", form_cache.explain(folder, error) or str(error)) from None
