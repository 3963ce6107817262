"""An XDMF file that all ranks read in slices gives the mesh, or the refusal, that rank 0 would.

On one rank nothing is sliced, so there the first test runs the others on three ranks.
"""

import json
import tracemalloc
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import gmsh
import mesh_writers as writers
import meshio
import numpy as np
import pytest
from helpers import COMM, close, joined, python_on
from mesh_writers import TAGS, device
from test_mesh_seams import block

import fem_spin as fs
from fem_spin.device.limits import Budget
from fem_spin.mesh import raw, slices
from fem_spin.mesh.dealt import DealtMesh
from fem_spin.mesh.reader import worker
from fem_spin.parallel import on_root

several = pytest.mark.skipif(COMM.size == 1, reason="only several ranks read slices")
SIMPLICES = ["vertex", "line", "triangle", "tetra"]
NEVER = 10**12


@pytest.mark.parametrize(
    "chosen",
    ["currents or holds or (refus and not 2D)", pytest.param("", marks=pytest.mark.slow)],
    ids=["some", "all"],
)
def test_the_others_on_three_ranks(chosen):
    out, _ = python_on(3, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", chosen, __file__)
    assert " passed" in out


@pytest.fixture
def in_process(monkeypatch):
    """Run the reader without starting a process, which takes longer than all the rest."""

    def answer(folder, script):
        task = json.loads((folder / "task.json").read_text())
        del task["parent"], task["memory"]
        try:
            return json.loads(json.dumps(worker._work(task, folder, "mesh")))
        finally:
            gmsh.finalize()

    monkeypatch.setattr(raw, "_answer", answer)


def with_fewest(cells, work):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(slices, "FEWEST_CELLS", cells)
        return work()


def start(whole, fewest=1, cells=10**7):
    return with_fewest(fewest, lambda: whole.mesh.start(whole, Budget(cells, 1e10, 1), COMM))


def assert_same(whole, sliced=True):
    """Cell for cell and bit for bit."""
    dealt, read = start(whole), start(whole, NEVER)
    assert isinstance(dealt, DealtMesh) == sliced and not isinstance(read, DealtMesh)
    assert dealt.cells == read.cells
    found = dealt.gathered() if sliced else dealt
    if sliced:
        assert np.array_equal(np.sort(joined(dealt.share.places)), np.arange(read.cells))
        assert np.ptp(COMM.allgather(len(dealt.share.cells))) <= 1
    if COMM.rank == 0:
        np.testing.assert_equal(found.arrays(), read.arrays())


def written(way, *shape):
    return on_root(COMM, lambda: writers.WAYS[way][0](writers.script(*shape)))


class Bar:
    """Two squares or cubes in series, as arrays to spoil. Nodes and cells are in random order."""

    def __init__(self, dimension=2, count=6):
        nodes, cells = block(dimension, count)
        random = np.random.default_rng(1)
        order = random.permutation(len(nodes))
        self.nodes = nodes[order] * [2, 1, 1][:dimension]
        self.cells = random.permutation(np.argsort(order)[cells])
        self.tags = {"tag": 1 + (self.nodes[self.cells, 0].mean(axis=1) > 1)}
        ends = [self.facets_at(0), self.facets_at(2)]
        self.facets = np.vstack(ends)
        self.facet_tags = np.repeat([10, 11], [len(each) for each in ends])
        self.facet_nodes, self.form, self.keys = None, "HDF", {}

    def facets_at(self, x):
        on = np.isclose(self.nodes[self.cells, 0], x)
        rows = on.sum(axis=1) == self.nodes.shape[1]
        return self.cells[rows][on[rows]].reshape(-1, self.nodes.shape[1])

    def node_at(self, x):
        return np.linalg.norm(self.nodes - [x, 0.5, 0.5][: self.nodes.shape[1]], axis=1).argmin()

    def add_cells(self, cells, tag=1):
        self.cells = np.vstack([self.cells, cells])
        self.tags["tag"] = np.append(self.tags["tag"], np.broadcast_to(tag, len(cells)))

    def add_facets(self, facets, tag):
        self.facets = np.vstack([self.facets, facets])
        self.facet_tags = np.append(self.facet_tags, np.full(len(facets), tag))

    def add_body(self, low, size):
        nodes, cells = block(self.nodes.shape[1], 1, low, size)
        self.add_cells(cells + len(self.nodes))
        self.nodes = np.vstack([self.nodes, nodes])

    def part(self):
        """Give the second body nodes of its own."""
        self.add_facets(self.facets_at(1), 12)
        self.cells[self.tags["tag"] == 2] += len(self.nodes)
        self.facets[self.facet_tags == 11] += len(self.nodes)
        self.nodes = np.vstack([self.nodes, self.nodes])

    def write(self):
        facet_nodes = self.nodes if self.facet_nodes is None else self.facet_nodes
        for name, nodes, rows, tags in [
            ("m.xdmf", self.nodes, self.cells, self.tags),
            ("f.xdmf", facet_nodes, self.facets, {"tag": self.facet_tags}),
        ]:
            data = {key: [values] for key, values in tags.items()}
            mesh = meshio.Mesh(nodes, [(SIMPLICES[rows.shape[1] - 1], rows)], cell_data=data)
            on_root(COMM, partial(meshio.write, name, mesh, data_format=self.form))
        return device("m.xdmf", self.keys.pop("names", TAGS), facet_file="f.xdmf", **self.keys)


@several
@pytest.mark.parametrize(("way", "dimension"), [("dolfinx xdmf", 3), ("two xdmf files", 2)])
def test_currents_are_those_of_one_rank(monkeypatch, way, dimension):
    # Only a mesh as small as this one is refined unasked, for an estimate.
    monkeypatch.setattr("fem_spin.analyses.adaptation.pair.cells_of", lambda *_: 0)
    monkeypatch.setattr(DealtMesh, "gathered", lambda _: pytest.fail("the mesh was gathered"))
    whole = written(way, dimension)
    simulation = with_fewest(1, lambda: fs.Simulation(whole))
    solution = with_fewest(1, lambda: simulation.solve(output="results"))
    assert isinstance(solution._snapshot.recipe.meshing, DealtMesh)
    alone = on_root(COMM, lambda: fs.Simulation(whole, comm=MPI.COMM_SELF).solve().currents["11"])
    close(solution.currents["11"], alone, 1e-9)
    close(alone, writers.current(dimension), 1e-6)


@several
@pytest.mark.parametrize("way", ["dolfinx xdmf", "two xdmf files"])
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(("cells", "order"), [("simplices", 1), ("simplices", 2), ("boxes", 1)])
def test_the_mesh_is_the_one_that_rank_0_reads(in_process, way, dimension, cells, order):
    assert_same(written(way, dimension, cells, order))


def unusual(bar, change):
    match change:
        case "binary":
            bar.form = "Binary"
        case "repeated cells":
            bar.add_cells(bar.cells[:9, ::-1], bar.tags["tag"][:9])
        case "unused nodes":
            bar.nodes = np.vstack([np.full((30, 3), 7.0), bar.nodes])
            bar.cells, bar.facets = bar.cells + 30, bar.facets + 30
        case "unnamed regions":
            bar.tags["tag"][:7], bar.tags["tag"][-2:] = 5, 9
        case "real tags":
            bar.tags["tag"] = 1.0 * bar.tags["tag"]
        case "two attributes":
            bar.tags["other"] = np.arange(len(bar.cells)) // 100
            bar.keys["names"] = TAGS | {"a": "tag:1", "b": "tag:2"}
        case "a crack":
            bar.part()
            bar.keys["cracks"] = ["12"]
        case "a second body":
            bar.add_body(3.0, 1.0)
        case "a real field that is whole in one slice":
            bar.tags = {"tag": 1.0 * bar.tags["tag"], "field": np.zeros(len(bar.cells))}
            bar.tags["field"][-1] = 0.5
        case "facets on nodes of their own":
            bar.facet_nodes, bar.facets = bar.nodes[::-1], len(bar.nodes) - 1 - bar.facets
        case "refinements":
            bar.keys["refinements"] = 1
    return bar.write()


@several
@pytest.mark.parametrize(
    "change",
    [
        *("binary", "repeated cells", "unused nodes", "unnamed regions", "real tags"),
        *("two attributes", "a crack", "a second body"),
    ],
)
def test_unusual_files_are_sliced(in_process, change):
    assert_same(unusual(Bar(3, 4), change))


@several
def test_other_files_are_read_by_rank_0(in_process):
    for change in ("a real field that is whole in one slice", "facets on nodes of their own"):
        assert_same(unusual(Bar(), change), sliced=False)
    assert_same(unusual(Bar(), "refinements"), sliced=False)
    tilted = Bar()
    tilted.nodes = tilted.nodes @ [[1, 0, 0], [0, 0.6, 0.8]]
    assert_same(tilted.write(), sliced=False)
    assert_same(written("meshio xdmf", 2), sliced=False)
    assert_same(written("two xdmf files", 3, "prisms"), sliced=False)


@several
def test_a_line_is_sliced(in_process):
    bar = Bar(2, 1)
    bar.nodes, bar.cells = np.outer(np.arange(9) / 4, [0, 1]), np.arange(8)[:, None] + [0, 1]
    bar.tags, bar.facets = {"tag": np.repeat([1, 2], 4)}, np.array([[0], [8]])
    assert_same(bar.write())


@several
def test_more_ranks_than_cells(in_process):
    bar = Bar(2, 1)
    bar.tags["tag"][:] = 1, 2
    assert_same(bar.write())


def spoil(bar, fault):
    dimension = bar.nodes.shape[1]
    match fault:
        case "high index" | "negative index":
            bar.cells[-1, 0] = len(bar.nodes) if fault == "high index" else -1
        case "not finite":
            bar.nodes[bar.node_at(1), 0] = np.inf
        case "flat":
            bar.cells[[0, -1], 0] = bar.cells[[0, -1], 1]
        case "signs":
            bar.tags["tag"][-1] = -2
        case "two regions":
            bar.add_cells(bar.cells[bar.tags["tag"] == 1][:1], 2)
        case "unknown region":
            bar.keys["names"] = TAGS | {"b": 3}
        case "wrong dimension":
            bar.keys["names"] = TAGS | {"b": 11}
        case "no face":
            bar.facets[-1, 0] = bar.node_at(0)
        case "two contacts":
            bar.add_facets(bar.facets[:1], 11)
        case "no crack":
            bar.add_facets(bar.facets_at(1), 12)
            bar.keys["cracks"] = ["12"]
        case "seam":
            bar.part()
        case "one loose node":
            node = bar.node_at(1)
            bar.cells[(bar.cells == node) & (bar.tags["tag"] == 2)[:, None]] = len(bar.nodes)
            bar.nodes = np.vstack([bar.nodes, bar.nodes[node]])
        case "buried body":
            bar.add_body(np.array([1.03, 0.52, 0.47][:dimension]), 0.01)
            bar.keys["cracks"] = True
        case "fold":
            bar.nodes[bar.node_at(1)] += [0.5, 0.21, 0.13][:dimension]
        case "three at a facet":
            bar.add_cells([[*bar.facets_at(1)[0], len(bar.nodes)]])
            bar.nodes = np.vstack([bar.nodes, [1.1, 0.4, 0.45][:dimension]])
            bar.keys["cracks"] = True
    return bar.write()


def assert_refused_alike(whole, words, monkeypatch, **limits):
    with pytest.raises(fs.InputError, match=words) as expected:
        start(whole, NEVER, **limits)
    monkeypatch.setattr(fs.MeshFile, "_read", lambda *_: pytest.fail("rank 0 read it all"))
    with pytest.raises(fs.InputError) as found:
        start(whole, **limits)
    assert set(COMM.allgather(str(found.value))) == {str(expected.value)}


FAULTS = {
    "high index": "nodes that the mesh lacks",
    "negative index": "nodes that the mesh lacks",
    "not finite": "not finite",
    "flat": "2 of its cells have no volume",
    "signs": "both the tags 2 and -2",
    "two regions": "shares cells with the region '1'",
    "unknown region": "regions.3: is no Physical",
    "wrong dimension": "regions.11: has dimension",
    "no face": "contacts.11: is not made of faces",
    "two contacts": "shares faces with the contact '10'",
    "no crack": "is no crack",
    "seam": r"share no nodes at \(1, ",
    "one loose node": r"share no nodes at \(1, ",
    "buried body": r"overlap at \(1.03",
    "fold": "overlap at",
    "three at a facet": "overlap at",
}


@several
@pytest.mark.parametrize("dimension", [2, 3], ids=["2D", "3D"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_mesh_gets_the_same_refusal(in_process, monkeypatch, fault, dimension):
    assert_refused_alike(spoil(Bar(dimension), fault), FAULTS[fault], monkeypatch)


@several
def test_too_many_cells_are_refused(in_process, monkeypatch):
    assert_refused_alike(Bar().write(), "about 72 cells", monkeypatch, cells=71)


@several
def test_missing_arrays_are_refused(in_process, monkeypatch):
    whole = Bar().write()
    on_root(COMM, Path("f.h5").unlink)
    assert_refused_alike(whole, "f.h5, which is missing", monkeypatch)


@several
def test_cells_without_a_tag_are_refused(in_process, monkeypatch):
    def write(bar, name):
        mesh = meshio.Mesh(bar.nodes, [("triangle", bar.cells[5:])])
        mesh.cell_data["tag"] = [bar.tags["tag"][5:]]
        meshio.write(name, mesh)

    bar = Bar()
    tags, bar.tags = bar.tags, {}
    whole, bar.tags = bar.write(), tags
    on_root(COMM, lambda: write(bar, "f.xdmf"))
    assert_refused_alike(whole, "5 of its 72 cells have no region", monkeypatch)


@several
def test_no_rank_holds_the_whole_mesh(in_process, monkeypatch):
    import h5py

    whole, read, parts = Bar(2, 200).write(), h5py.Dataset.__getitem__, []

    def recorded(dataset, rows):
        values = read(dataset, rows)
        parts.append((len(values) - 1) / len(dataset))
        return values

    def peak(fewest):
        tracemalloc.start()
        mesh = start(whole, fewest)
        mesh.build(whole, COMM)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return mesh, max(COMM.allgather(most))

    read_whole, of_rank_0 = peak(NEVER)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", recorded)
    dealt, of_any_rank = peak(1)
    assert len(parts) == 6 and max(parts) < 1 / COMM.size
    assert of_any_rank < 1.8 / COMM.size * of_rank_0
    # The shares are as compact as those that rank 0 deals out.
    shared = [
        COMM.allreduce(len(mesh._own_share(COMM).nodes)) - 201**2 for mesh in (dealt, read_whole)
    ]
    assert dealt.piece is None and shared[0] <= 1.05 * shared[1]


@several
def test_an_estimate_gathers_the_mesh(in_process):
    whole = Bar().write()
    finer, expected = start(whole).finer(), start(whole, NEVER).finer()
    if COMM.rank == 0:
        np.testing.assert_equal(finer.arrays(), expected.arrays())
        np.testing.assert_equal(finer.coarser().arrays(), expected.coarser().arrays())


@several
@pytest.mark.parametrize(("before", "after"), [(1, NEVER), (NEVER, 1)])
def test_a_run_resumes_however_the_file_is_read(in_process, before, after):
    whole = Bar().write()
    spin = fs.Contact(voltage=0.0, spin_polarization=[0, 0, 0.5])
    whole = replace(whole, contacts=whole.contacts | {"10": spin})
    time, seen = fs.Time(end=4e-12, step=1e-12, save=1e-12), []

    def stop(state):
        if state.time > 2.5e-12:
            raise KeyError

    def evolve(**keys):
        return fs.Simulation(whole).evolve(time, **keys)

    with pytest.raises(KeyError):
        with_fewest(before, lambda: evolve(output="run", callback=stop))
    resumed = with_fewest(after, lambda: evolve(output="run", resume=True, callback=seen.append))
    assert 0 < len(seen) < 4
    close(resumed.currents["11"], evolve().currents["11"], 1e-8)
