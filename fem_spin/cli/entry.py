"""Runs a command, and turns its errors into one message and an exit code."""

import gc
import io
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path

from mpi4py import MPI

from fem_spin.cli import arguments, commands
from fem_spin.errors import ConvergenceError, FemSpinError, InputError
from fem_spin.parallel import log

BAD_INPUT, NO_CONVERGENCE, INTERRUPTED = 2, 3, 130


def _check_launcher() -> None:
    """Another MPI's launcher starts separate one-rank jobs, which would all write one folder."""
    launched = os.environ.get("OMPI_COMM_WORLD_SIZE", "1")
    if MPI.COMM_WORLD.size == 1 and launched != "1":
        raise InputError(
            "",
            f"mpirun started {launched} separate jobs, because it belongs to another MPI. "
            f"Use {Path(sys.executable).with_name('mpirun')}",
        )


def _show_progress(stack: ExitStack, quiet: bool) -> None:
    """Progress goes to standard output, and warnings to standard error."""
    progress, warnings = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    progress.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    stack.callback(log.setLevel, log.level)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    for handler in (progress, warnings):
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code, which is the same on every rank."""
    comm = MPI.COMM_WORLD
    if argv is None:
        gc.freeze()  # The libraries' objects live to the end; searching them only costs time.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with ExitStack() as stack:
        if comm.rank:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        args = arguments.parse(sys.argv[1:] if argv is None else argv)
        _show_progress(stack, getattr(args, "quiet", False))
        try:
            _check_launcher()
            print(getattr(commands, args.command)(args), flush=True)
        except FemSpinError as error:
            case = getattr(args, "case", None)
            about_case = case is not None and isinstance(error, InputError | ConvergenceError)
            message = " ".join([str(error), *getattr(error, "__notes__", ())])
            print(
                f"error: {f'{case}: ' if about_case else ''}{message}", file=sys.stderr, flush=True
            )
            return NO_CONVERGENCE if isinstance(error, ConvergenceError) else BAD_INPUT
        except KeyboardInterrupt:
            print("Interrupted. A run in time or a sweep can go on with --resume.", file=sys.stderr)
            if comm.size > 1:
                comm.Abort(INTERRUPTED)
            return INTERRUPTED
    return 0
