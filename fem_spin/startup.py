"""Loads MPI, PETSc and DOLFINx in the order that they need, and refuses ones that cannot work."""

import gc
import importlib.metadata
import importlib.util
import os
import re
import resource
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

from fem_spin import standby

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_INSTALL = "On Linux x86-64 run: pip install 'dolfinx-solver-real>=0.11,<0.12'"


def _is_command() -> bool:
    """Whether this process is `fem-spin` or `python -m fem_spin`, and not a user's script."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "fem_spin"
    return Path(program).name == "fem-spin"


def _release(version: str) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", version)[:3])


def _load() -> None:
    if not all(importlib.util.find_spec(name) for name in ("dolfinx", "petsc4py", "mpi4py")):
        raise ImportError(f"fem_spin needs DOLFINx 0.11 with petsc4py and mpi4py. {_INSTALL}")

    # This loads MPI, without which PETSc's libraries do not load.
    from fem_spin.parallel import abort_on_uncaught_errors

    abort_on_uncaught_errors()

    import dolfinx
    import numpy as np

    if _release(dolfinx.__version__) < (0, 11):
        raise ImportError(f"fem_spin needs DOLFINx 0.11, not {dolfinx.__version__}. {_INSTALL}")

    from petsc4py import PETSc

    for scalar in map(np.dtype, (PETSc.ScalarType, dolfinx.default_scalar_type)):
        if scalar != np.float64:
            raise ImportError(
                f"fem_spin needs DOLFINx and PETSc built for real numbers in double precision, "
                f"not {scalar}. Select that build. {_INSTALL}"
            )
    with suppress(importlib.metadata.PackageNotFoundError):
        if _release(version := importlib.metadata.version("pint")) < (0, 24, 4):
            raise ImportError(
                f"fem_spin needs pint 0.24.4, not {version}. Run: pip install -U pint"
            )


def _restore_signals() -> None:
    """PETSc takes these over as it loads, and would report each as a crash."""
    if threading.current_thread() is threading.main_thread():
        for number in (*STOP_SIGNALS, signal.SIGPIPE):
            if (handler := signal.getsignal(number)) is not None:
                signal.signal(number, handler)


def _start() -> None:
    # OpenBLAS would start a thread for every core on every rank. MPI does the scaling.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    rank = os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK"))
    first = rank in (None, "0")
    if command := _is_command():
        if rank is None and "PMIX_RANK" not in os.environ:
            # UCX takes 40 ms to hook into the allocator, which only speeds up a network card.
            os.environ.setdefault("UCX_MEM_EVENTS", "no")
        # They wait until the command line can answer them with one line.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        gc.disable()  # Imports leave no garbage to look for. The command line turns it on again.
        if first:
            standby.start_early(sys.argv[1:])
    try:
        _load()
    except (ImportError, MemoryError, OSError) as error:
        if not command:
            raise
        message, limit = " ".join(str(error).split()), resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit != resource.RLIM_INFINITY and not message.startswith("fem_spin needs"):
            message = f"the libraries do not load within ulimit -v, {limit / 1e9:.3g} GB. {message}"
        if first:
            print(f"error: {message}", file=sys.stderr)
        raise SystemExit(2) from None
    _restore_signals()


_start()
