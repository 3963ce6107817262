"""How much memory a run may use, and how to tell that it has run out."""

import ctypes
import errno
import os
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

_PROCESS, _CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_PETSC_ERR_MEM = 55
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4
REUSED_BYTES = 2**25  # By default, glibc gives any larger array new pages.
# MUMPS's INFOG(1) for an allocation that failed, or one over the cap ICNTL(23). Its other
# "memory" errors mean that pivoting outgrew an estimate, which a better state may cure.
_MUMPS_ALLOCATIONS = (-5, -7, -13, -19)
# What C++, the loader and MPI say, in errors of no special kind.
_PHRASES = ("bad_alloc", "out of memory", "cannot allocate memory", "unable to allocate")


def _control_group_limit() -> float:
    """The lowest limit on this process's control group and its parents, in version 1 or 2."""
    limits = [float("inf")]
    with suppress(OSError, ValueError):
        for line in (_PROCESS / "cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root = _CONTROL_GROUPS / controllers
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                with suppress(OSError, ValueError):  # no such level, or "max"
                    limits.append(int((root / folder / name).read_text()))
    return min(limits)


def _process_allowance() -> float:
    """What `ulimit -v` and `ulimit -d` leave, beyond what the libraries have already mapped."""
    allowance, pages = float("inf"), [0] * 7
    with suppress(OSError):
        pages = [int(count) for count in (_PROCESS / "statm").read_text().split()]
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            allowance = min(allowance, max(limit - used * resource.getpagesize(), 1))
    return allowance


def _bounds(allowance: float) -> list[tuple[float, str]]:
    return [
        (os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "the installed memory"),
        (_control_group_limit(), "the memory limit of the job or container"),
        (allowance, "what ulimit leaves"),
    ]


def available_memory(comm: MPI.Comm) -> tuple[float, str]:
    """The bytes that all ranks together may use, and what sets that figure. Collective."""
    host = MPI.Get_processor_name()
    ranks = comm.allgather((host, _process_allowance()))
    here = min(_bounds(sum(allowance for name, allowance in ranks if name == host)))
    hosts = dict(comm.allgather((host, here))).values()
    return sum(size for size, _ in hosts), min(hosts)[1]


def keep_freed_memory() -> None:
    """Let glibc reuse what NumPy's temporary arrays had. New pages cost a tenth of a run."""
    with suppress(AttributeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2 * REUSED_BYTES)


def return_freed_memory() -> None:
    """Give the system what glibc keeps, which may be in pieces too small for the next array."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def _factorisation_ran_out(ksp: PETSc.KSP) -> bool:
    pc = ksp.getPC()
    if not (reason := pc.getFailedReason()):
        return False
    if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps":
        return pc.getFactorMatrix().getMumpsInfog(1) in _MUMPS_ALLOCATIONS
    return bool(reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY)


def out_of_memory(failed: PETSc.KSP | BaseException) -> bool:
    """Whether a linear solve, or an error or any of its causes, failed for lack of memory.

    Ask a KSP before it is reset. MUMPS gives all ranks the same answer.
    """
    if not isinstance(failed, BaseException):
        return _factorisation_ran_out(failed)
    said = str(failed).lower() if isinstance(failed, RuntimeError | ImportError) else ""
    return (
        isinstance(failed, MemoryError)
        or (isinstance(failed, OSError) and failed.errno == errno.ENOMEM)
        or (isinstance(failed, PETSc.Error) and failed.ierr == _PETSC_ERR_MEM)
        or any(f"infog(1)={code}," in said for code in _MUMPS_ALLOCATIONS)
        or any(phrase in said for phrase in _PHRASES)
        or ("failed to map segment" in said and _process_allowance() < float("inf"))
        or (failed.__cause__ is not None and out_of_memory(failed.__cause__))
    )


def exhausted_message() -> str:
    """What to tell the user when memory has run out. Not collective."""
    limit = min(
        resource.getrlimit(kind)[0] % 2**64 for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
    )
    size, source = min(_bounds(limit))
    source = "ulimit, for each process," if size == limit else source
    return (
        f"out of memory; {source} is {size / 1e9:.3g} GB. Use a coarser mesh or a lower degree, "
        'try linear = "iterative" under [solver], or allow more memory'
    )
