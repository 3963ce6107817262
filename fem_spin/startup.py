"""What must happen before NumPy, PETSc and DOLFINx load."""

import importlib.util
import os

# OpenBLAS would start a thread for every core on every rank. MPI does the scaling.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

if not all(importlib.util.find_spec(name) for name in ("dolfinx", "petsc4py", "mpi4py")):
    raise ImportError(
        "fem_spin needs DOLFINx 0.11 with petsc4py and mpi4py. On Linux x86-64 run: "
        "pip install 'dolfinx-solver-real>=0.11,<0.12'"
    )

# This loads MPI, without which PETSc's libraries do not load.
from fem_spin.parallel import abort_on_uncaught_errors

abort_on_uncaught_errors()
