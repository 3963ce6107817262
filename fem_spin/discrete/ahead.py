"""Lets the C compiler work on a library, while this process goes on.

Whoever gets the lock of its folder first compiles it, so if this fails nothing is lost.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress

from fem_spin.discrete import c_compiler, form_cache
from fem_spin.discrete.compiler import Recipe

# A thread would not do: Python may collect garbage in it, and so free PETSc's and MPI's objects.
_PROGRAM = """
import pathlib, runpy, sys
cache, compiler, library, *speed = sys.argv[1:]
cache, library = runpy.run_path(cache), pathlib.Path(library)
with cache["locked"](library.parent, wait=False):
    if not cache["is_whole"](library):
        runpy.run_path(compiler)["build"](sys.stdin.read(), speed, library)
"""


def compile_ahead(recipe: Recipe, *, urgent: bool = True) -> subprocess.Popen[bytes] | None:
    """Start a process on it, if the cache lacks it and that can be done. Call on one rank.

    Unless it is `urgent`, it gives way to this process and to the urgent ones.
    """
    if recipe.is_built():
        return None
    arguments = [form_cache.__file__, c_compiler.__file__, str(recipe.library), *recipe.speed]
    with suppress(OSError), tempfile.TemporaryFile("w+") as text:
        text.write(recipe.text())
        text.seek(0)
        process = subprocess.Popen(
            [sys.executable, "-P", "-S", "-c", _PROGRAM, *arguments],
            stdin=text,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        if not urgent:
            os.setpriority(os.PRIO_PROCESS, process.pid, os.nice(0) + 10)
        return process
    return None
