"""The folders of compiled forms, which survive a killed run, a purge and a full disk."""

import fcntl
import re
import shutil
import struct
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Bytes that the largest form takes while it compiles.
_ROOM = 20_000_000
_ELSEWHERE = "Set XDG_CACHE_HOME to a writable folder with some free space"


def is_whole(library: Path) -> bool:
    """Whether a library is all there. Loading one that is cut short would crash the process."""
    try:
        with library.open("rb") as file:
            header = file.read(64)
    except OSError:
        return False
    if sys.platform != "linux" or len(header) < 64:
        return len(header) == 64
    # A 64-bit ELF file ends with its table of sections.
    magic, start, size, count = struct.unpack("=4s36xQ10xHH2x", header)
    return bool(magic == b"\x7fELF" and start + size * count <= library.stat().st_size)


def _remains(folder: Path) -> list[Path]:
    """The files of each module that lacks a part, as after a kill or a purge.

    FFCx would wait in vain for a missing marker, and fail on a missing source or library.
    """
    modules: dict[str, list[Path]] = {}
    for path in folder.glob("libffcx_*"):
        modules.setdefault(path.name.split(".")[0], []).append(path)
    found = []
    for name, parts in modules.items():
        built = any(part.suffix == ".so" and is_whole(part) for part in parts)
        if not (built and {folder / f"{name}.c", folder / f"{name}.c.cached"} <= set(parts)):
            found += parts
    return found


def is_ready(folder: Path) -> bool:
    """Whether it holds a whole module, and nothing else. Then it need not be writable."""
    with suppress(OSError):
        return any(folder.glob("libffcx_*.c.cached")) and not _remains(folder)
    return False


@contextmanager
def locked(folder: Path, *, wait: bool = True) -> Iterator[None]:
    """The folder for this process alone, without remains. If busy, it waits or raises."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            raise
        except OSError:  # Some network file systems have no locks.
            if not wait:
                raise
        for path in _remains(folder):
            path.unlink(missing_ok=True)
        yield


def explain(folder: Path, error: Exception) -> str | None:
    """Why the compiler or its cache failed, if the cause lies in the machine."""
    from cffi import VerificationError  # The process of `ahead.py` would wait for it.

    if not shutil.which("gcc") and not shutil.which("cc"):
        return (
            "the form compiler needs a C compiler. "
            "On Debian run: apt-get install gcc libc6-dev libpython3-dev"
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:  # Unlike statvfs, this meets quotas.
            probe.write(bytes(_ROOM))
    except OSError as full:
        return f"cannot write the form cache {folder} ({full.strerror}). {_ELSEWHERE}"
    # On several ranks DOLFINx passes on only the text of the error.
    if isinstance(error, OSError | ImportError | VerificationError) or re.search(
        r"CompileError|LinkError|\[Errno|\.so\b|JIT cache", str(error)
    ):
        return (
            f"cannot build or load a form in {folder} ({' '.join(str(error).split())[-200:]}). "
            "The compiler needs the headers of C and Python, memory, and space in TMPDIR. "
            "The cache, which XDG_CACHE_HOME moves, must allow programs"
        )
    return None
