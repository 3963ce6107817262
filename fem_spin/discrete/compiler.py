"""Form compilation, with a cache that survives a killed run."""

import fcntl
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, jit

from fem_spin.errors import InputError
from fem_spin.parallel import together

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


@contextmanager
def _cache(comm: MPI.Comm, name: str) -> Iterator[Path]:
    """A locked folder for one form. FFCx would wait in vain on a file that a killed run left."""
    folder = Path(jit.get_options()["cache_dir"]) / "fem_spin" / name
    lock = None
    with together(comm):
        if comm.rank == 0:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                lock = (folder / "lock").open("a")
            except OSError as error:
                raise InputError(
                    "",
                    f"cannot write the form cache {folder} ({error.strerror}). "
                    "Set XDG_CACHE_HOME to a writable folder",
                ) from None
            with suppress(OSError):  # Some network file systems have no locks.
                fcntl.flock(lock, fcntl.LOCK_EX)
                for source in folder.glob("*.c"):
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink()
    try:
        yield folder
    except Exception:
        if not shutil.which("gcc") and not shutil.which("cc"):
            raise InputError(
                "",
                "the form compiler needs a C compiler. "
                "On Debian run: apt-get install gcc libc6-dev libpython3-dev",
            ) from None
        raise
    finally:
        if lock:
            lock.close()


def compile_form(form: ufl.Form, comm: MPI.Comm, *, unroll: bool = False) -> fem.Form:
    """Compile `form`, or load it from the cache. Collective."""
    with _cache(comm, form.signature()[:32]) as folder:
        options: dict[str, Any] = {"cache_dir": folder}
        if unroll:
            options["cffi_extra_compile_args"] = _UNROLLED
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: Any, comm: MPI.Comm) -> fem.Expression:
    """Compile an expression for points of the reference cell. Collective."""
    with _cache(comm, "expressions") as folder:
        return fem.Expression(expression, points, comm=comm, jit_options={"cache_dir": folder})
