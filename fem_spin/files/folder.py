"""A result folder, which belongs to one run."""

import fcntl
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from fem_spin.errors import OutputError
from fem_spin.files.atomic import plain, read_json, reporting, write_json
from fem_spin.parallel import on_root

# Everything that a run or `fem-spin plot` may write. Nothing else in a folder is ever touched.
_FILES = ("summary.json", "profile.csv", "history.csv", "sweep.csv", "fields.pvd", "run.json")
_FOLDERS = ("checkpoint", "fields", "last_converged", "plots")


def _differences(old: Any, new: Any, key: str = "") -> list[str]:
    """The keys of `old` that changed. Those that only `new` has came with a later release."""
    if isinstance(old, dict) and isinstance(new, dict):
        named = key.endswith(("regions.", "contacts.", "magnetoresistance."))
        names = old | new if named else old
        return [
            d for name in names for d in _differences(old.get(name), new.get(name), f"{key}{name}.")
        ]
    return [] if old == new else [key[:-1]]


class Folder:
    """A context that locks the folder, and refuses to mix or lose results. Collective.

    Nothing is removed before `begin`, so bad input found until then costs no earlier result.
    """

    def __init__(
        self, path: str | Path, comm: MPI.Comm, *, overwrite: bool = False, resume: bool = False
    ) -> None:
        if overwrite and resume:
            raise OutputError("--overwrite and --resume exclude each other; give one")
        self.path, self.comm = Path(path), comm
        self._overwrite, self._resume = overwrite, resume
        self._lock: int | None = None
        self._created = False

    def __enter__(self) -> Self:
        try:
            on_root(self.comm, self._claim)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._created:
            with suppress(OSError):
                self.path.rmdir()  # only if it is still empty
        if self._lock is not None:
            os.close(self._lock)

    def _claim(self) -> None:
        with reporting(self.path):
            self._created = not self.path.exists()
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path, os.O_RDONLY)
        if not os.access(self.path, os.W_OK):
            raise OutputError(f"cannot write to {self.path}; choose another --output")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OutputError(
                f"another run is writing to {self.path}; choose another --output"
            ) from None
        except OSError:
            pass  # Some network file systems have no locks.
        found = [name for name in _FILES + _FOLDERS if (self.path / name).exists()]
        self._marked = "run.json" in found
        if not self._marked and (foreign := [name for name in found if name in _FOLDERS]):
            raise OutputError(
                f"{self.path / foreign[0]} is in the way, and no run of ours made it. "
                "Choose another --output"
            )
        if found and not self._overwrite and not (self._resume and self._marked):
            raise OutputError(
                f"{self.path} already holds results ({found[0]}). Choose another --output, "
                "or add --overwrite to replace them, or --resume to go on with them"
            )

    def resumes(self, identity: dict[str, Any]) -> bool:
        """Whether there is a run to go on with. One of another `identity` is refused."""

        def compare() -> bool:
            if not (self._resume and self._marked):
                return False
            stored = read_json(self.path / "run.json").get("identity")
            if changed := _differences(stored, plain(identity)):
                raise OutputError(
                    f"{self.path} holds a run of another case: {', '.join(changed[:3]) or 'it'} "
                    "differs. Undo the change, choose another --output, or use --overwrite"
                )
            return True

        return on_root(self.comm, compare)

    def begin(self, identity: dict[str, Any]) -> None:
        """Remove any earlier results, and mark the folder as this run's."""

        def clear() -> None:
            self.remove(*_FILES[:-1], *_FOLDERS)
            write_json(self.path / "run.json", {"identity": identity})

        on_root(self.comm, clear)

    def remove(self, *names: str) -> None:
        """Delete our own files. Call on one rank."""
        with reporting(self.path):
            for path in (self.path / name for name in names):
                if path.is_dir() and not path.is_symlink():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)
