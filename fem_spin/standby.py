"""Starts the process that reads meshes, which then waits for its job.

It takes as long to load NumPy and gmsh as a mesh of 100,000 cells takes to read. So the command
line starts one before it loads its own libraries. This module therefore imports none of them.
"""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

_START = "import sys; sys.path.append(sys.argv[1]); import reader.worker as w; w.main()"
_waiting: list[subprocess.Popen[bytes]] = []


def _spawn() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _START, str(Path(__file__).with_name("mesh"))],
        stdin=subprocess.PIPE,  # It ends if this closes without a job.
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        # It is no part of the MPI job.
        env={k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_"))},
    )


def start_early(arguments: list[str]) -> None:
    """Start one if one of a command's arguments looks like a case that names a mesh file."""
    with suppress(OSError, ValueError):
        for case in (Path(each) for each in arguments if each.endswith(".toml")):
            small = case.is_file() and case.stat().st_size < 1e6
            if small and not _waiting and re.search(rb"\bfile *=", case.read_bytes()):
                _waiting.append(_spawn())


def reader() -> subprocess.Popen[bytes]:
    """The one that waits, or else a new one."""
    early = _waiting.pop() if _waiting else None
    return early if early and early.poll() is None else _spawn()
