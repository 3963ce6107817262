"""Ranks that, as on separate machines, share nothing but a network and files."""

from pathlib import Path

import mesh_writers as writers
import pytest
from helpers import COMM, close, solve, values_on, write_case

import fem_spin as fs

pytestmark = pytest.mark.skipif(COMM.size > 1, reason="it starts ranks of its own")

# MPICH then takes each rank for a machine. It is kept to TCP on the loopback device, through
# libfabric: UCX would use shared memory of its own.
LOOPBACK = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
}

SLICED = """
import sys
sys.path.insert(0, {tests!r})
import fem_spin as fs, mesh_writers as writers
from fem_spin.mesh import slices
from mpi4py import MPI
slices.FEWEST_CELLS = 1
device = writers.device("m.xdmf", writers.TAGS)
solution = fs.Simulation(device, fs.Solver(linear="iterative")).solve()
found = [
    MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size,
    type(solution._snapshot.recipe.meshing).__name__,
    solution.currents["11"],
]
"""


def test_ranks_that_share_no_memory(monkeypatch):
    whole = writers.WAYS["dolfinx xdmf"][0](writers.script(3).replace("h = 0.5", "h = 0.25"))
    expected = solve(whole, linear="iterative").currents["11"]
    close(expected, writers.current(3), 1e-6)
    for name, value in LOOPBACK.items():
        monkeypatch.setenv(name, value)
    program = SLICED.format(tests=str(Path(__file__).parent))
    for neighbours, kind, current in values_on(3, program, "found"):
        assert (neighbours, kind) == (1, "DealtMesh")
        close(current, expected, 1e-7)


def test_ranks_with_a_form_cache_each():
    case = write_case("diode", ('"1 nm"', '"20 nm"'))
    program = (
        "import os, pathlib\nfrom mpi4py import MPI\n"
        "cache = pathlib.Path(f'cache{MPI.COMM_WORLD.rank}').resolve()\n"
        "os.environ['XDG_CACHE_HOME'] = str(cache)\n"
        f"import fem_spin as fs\nsolution = fs.read_case({case!r}).simulation().solve()"
    )
    found = values_on(2, program, "[len([*cache.rglob('*.so')]), solution.currents['right']]")
    for libraries, current in found:
        assert libraries > 0
        close(current, fs.read_case(case).simulation().solve().currents["right"], 1e-7)
