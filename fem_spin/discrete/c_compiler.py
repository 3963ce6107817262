"""Runs the C compiler. The process of `ahead.py` loads this file, so it has no slow import."""

import os
import shlex
import subprocess
import sysconfig
import tempfile
from pathlib import Path


def build(text: str, speed: list[str], library: Path) -> None:
    """Compile C with $CC, or else Python's compiler. One that lacks the `speed` flags gets -O2."""
    unfinished = library.with_suffix(f".{os.getpid()}")
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC"))
    command += ["-std=c17", "-ffp-contract=off", "-fPIC", "-shared", "-pipe", f"-o{unfinished}"]
    command += ["-xc", "-", "-lm"]
    for chosen in (speed, ["-O2"]):
        with tempfile.TemporaryFile("w+") as file:  # A pipe would break if the compiler ends early.
            file.write(text)
            file.seek(0)
            done = subprocess.run([*command, *chosen], stdin=file, capture_output=True, text=True)
        if not done.returncode:
            unfinished.replace(library)
            return
    raise OSError(done.stderr)
