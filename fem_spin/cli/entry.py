"""Runs a command, and turns its errors into one message and an exit code."""

import gc
import io
import logging
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TextIO

from mpi4py import MPI

from fem_spin.cli import arguments, commands
from fem_spin.cli.stopping import Stop, abort, interruption, say
from fem_spin.errors import ConvergenceError, FemSpinError, InputError
from fem_spin.memory import exhausted_message, keep_freed_memory, out_of_memory
from fem_spin.parallel import log

BAD_INPUT, NO_CONVERGENCE = 2, 3


def _check_launcher() -> None:
    """Another MPI's launcher starts separate one-rank jobs, which would all write one folder."""
    launched = os.environ.get("OMPI_COMM_WORLD_SIZE", "1")
    if MPI.COMM_WORLD.size == 1 and launched != "1":
        raise InputError(
            "",
            f"mpirun started {launched} separate jobs, because it belongs to another MPI. "
            f"Use {Path(sys.executable).with_name('mpirun')}",
        )


class _Progress(logging.StreamHandler[TextIO]):
    """Stops the command if nobody reads on, where logging would print a traceback for each line."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(sys.stdout)
        self._stop = stop

    def handleError(self, record: logging.LogRecord) -> None:
        if isinstance(error := sys.exception(), OSError):
            self._stop.on_lost_output(error)
        else:
            super().handleError(record)


def _show_progress(stack: ExitStack, quiet: bool, stop: Stop) -> None:
    """Progress goes to standard output, and warnings to standard error."""
    progress, warnings = _Progress(stop), logging.StreamHandler(sys.stderr)
    progress.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    stack.callback(log.setLevel, log.level)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    for handler in (progress, warnings):
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)


def _report(error: BaseException, case: Path | None, comm: MPI.Comm) -> int | None:
    """Show an error in one line, and give its exit code. None for one that is a fault of ours."""
    about = "" if case is None else f"{case}: "
    if isinstance(error, FemSpinError):
        about = about if isinstance(error, InputError | ConvergenceError) else ""
        say(" ".join([f"error: {about}{error}", *getattr(error, "__notes__", ())]))
        return NO_CONVERGENCE if isinstance(error, ConvergenceError) else BAD_INPUT
    if isinstance(error, KeyboardInterrupt):
        message, code = interruption(signal.SIGINT)
    elif out_of_memory(error):
        message, code = f"error: {about}{exhausted_message()}", BAD_INPUT
    else:
        return None
    if comm.size > 1:  # These two may have struck this rank alone.
        abort(comm, message, code)
    say(message)
    return code


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code, which is the same on every rank."""
    comm = MPI.COMM_WORLD
    if argv is None:
        gc.freeze()  # The libraries' objects live to the end; searching them only costs time.
        gc.enable()
        keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    stop, args = Stop(comm), None
    with ExitStack() as stack:
        if comm.rank:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        try:
            stack.enter_context(stop.watching())
            args = arguments.parse(sys.argv[1:] if argv is None else argv)
            _show_progress(stack, getattr(args, "quiet", False), stop)
            _check_launcher()
            text = getattr(commands, args.command)(args)
            try:
                print(text, flush=True)
            except OSError as error:
                stop.on_lost_output(error)
        except (Exception, KeyboardInterrupt) as error:
            code = stop.code or _report(error, getattr(args, "case", None), comm)
            if code is None:
                raise
            return code
    return stop.code or 0
