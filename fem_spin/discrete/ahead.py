"""Compiles forms in a second process, while the first goes on to other forms and to the solve.

The two share only the cache. Whoever gets to a form first compiles it, so if the second process
fails or is slow, nothing is lost.
"""

import atexit
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import basix
import ffcx
import ufl

from fem_spin.discrete import form_cache, kernel
from fem_spin.discrete.assembler import Assembler
from fem_spin.discrete.compiler import FFCX_OPTIONS, kernel_path

# It loads neither MPI nor this package, and is no part of the job.
_PROGRAM = """
import contextlib, gc, os, pickle, runpy, sys
gc.disable()
cache, kernel = map(runpy.run_path, sys.argv[1:])
parent, options, jobs = pickle.load(sys.stdin.buffer)
for form, unroll, library in jobs:
    with contextlib.suppress(BlockingIOError), cache["locked"](library.parent, wait=False):
        if os.getppid() == parent and not cache["is_whole"](library):
            text = kernel["source"](form, options, unroll=unroll)
            kernel["build"](text, kernel["flags"](unroll=unroll), library)
"""


class _Pickler(pickle.Pickler):
    """Leaves out the C++ objects behind the forms."""

    def reducer_override(self, each: Any) -> Any:
        if isinstance(each, ufl.Mesh):
            return ufl.Mesh, (each.ufl_coordinate_element(), each.ufl_id())
        if isinstance(each, ufl.FunctionSpace):
            return ufl.FunctionSpace, (each.ufl_domain(), each.ufl_element())
        if isinstance(each, ufl.Coefficient):
            return ufl.Coefficient, (each.ufl_function_space(), each.count())
        if isinstance(each, ufl.Constant):
            return ufl.Constant, (each.ufl_domain(), each.ufl_shape, each.count())
        if isinstance(each, ufl.Form):
            return ufl.Form, (list(each.integrals()),)
        if isinstance(each, ufl.core.expr.Expr):
            each._hash = None  # UFL caches it, and another process hashes otherwise.
        if not isinstance(each, basix.finite_element.FiniteElement):
            return NotImplemented
        kind = each.family, each.cell_type, each.degree, each.lagrange_variant, each.dpc_variant
        return basix.create_element, (*kind, each.discontinuous)


def _stop(process: subprocess.Popen[bytes]) -> None:
    if process.returncode is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # with its C compiler


def is_missing(form: Assembler) -> bool:
    """Whether this rank's cache lacks it."""
    return not form_cache.is_whole(kernel_path(form.form, unroll=form.unroll))


def compile_ahead(forms: Sequence[Assembler]) -> subprocess.Popen[bytes] | None:
    """Start a process on these forms, in this order, if that can be done. Call on one rank."""
    jobs = [(each.form, each.unroll, kernel_path(each.form, unroll=each.unroll)) for each in forms]
    compiler = ffcx.get_options(FFCX_OPTIONS)
    # A user's term may hold anything, and fail to be pickled in any way.
    with suppress(Exception), tempfile.TemporaryFile() as task:
        _Pickler(task).dump((os.getpid(), compiler, jobs))
        task.seek(0)
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, form_cache.__file__, kernel.__file__],
            stdin=task,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        atexit.register(_stop, process)
        threading.Thread(target=process.wait, daemon=True).start()
        return process
    return None
