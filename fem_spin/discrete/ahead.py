"""Lets the C compiler work on a kernel, while this process goes on to other forms.

Whoever gets the lock of its folder first compiles it, so if this fails nothing is lost.
"""

import subprocess
import sys
import tempfile
from contextlib import suppress

from fem_spin.discrete import form_cache, kernel
from fem_spin.discrete.assembler import Assembler
from fem_spin.discrete.compiler import kernel_path, kernel_recipe

# A thread would not do: Python may collect garbage in it, and so free PETSc's and MPI's objects.
_PROGRAM = """
import pathlib, runpy, sys
cache, kernel, library, *speed = sys.argv[1:]
cache, library = runpy.run_path(cache), pathlib.Path(library)
with cache["locked"](library.parent, wait=False):
    if not cache["is_whole"](library):
        runpy.run_path(kernel)["build"](sys.stdin.read(), speed, library)
"""


def is_missing(form: Assembler) -> bool:
    """Whether this rank's cache lacks it."""
    return not form_cache.is_whole(kernel_path(form.form, unroll=form.unroll))


def compile_ahead(form: Assembler) -> subprocess.Popen[bytes] | None:
    """Start a process on it, if that can be done. Call on one rank."""
    library, write, speed = kernel_recipe(form.form, unroll=form.unroll)
    arguments = [form_cache.__file__, kernel.__file__, str(library), *speed]
    with suppress(OSError), tempfile.TemporaryFile("w+") as text:
        text.write(write())
        text.seek(0)
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, *arguments],
            stdin=text,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    return None
