"""Fields as binary VTK files: one piece for each rank, joined by a .pvtu and listed in a .pvd.

DOLFINx's own VTK writer prints text, cannot go on with a series after a restart, and leaves a
broken index when it is killed.
"""

import html
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dolfinx.plot
import numpy as np

from fem_spin.discrete.nodes import Nodes
from fem_spin.files.atomic import FORMAT_VERSION, replacing, write_text
from fem_spin.files.owned import FRAME
from fem_spin.parallel import Array, on_root, together

_TYPES = {"float64": "Float64", "int32": "Int32", "int64": "Int64", "uint8": "UInt8"}
_BATCH = 50_000  # rows, so that writing does not set the peak of memory


def _open(kind: str) -> str:
    return (
        f'<?xml version="1.0"?>\n<!-- fem_spin format_version {FORMAT_VERSION} -->\n'
        f'<VTKFile type="{kind}" version="2.2" byte_order="LittleEndian" header_type="UInt64">\n'
    )


def _attributes(name: str, values: Array) -> str:
    components = values.shape[1] if values.ndim > 1 else 1
    kind = _TYPES[values.dtype.name]
    return f'type="{kind}" Name="{html.escape(name)}" NumberOfComponents="{components}"'


def _write_piece(path: Path, sections: dict[str, dict[str, Array]]) -> None:
    points, cells = len(sections["Points"]["Points"]), len(sections["Cells"]["types"])
    head = _open("UnstructuredGrid")
    head += f'<UnstructuredGrid><Piece NumberOfPoints="{points}" NumberOfCells="{cells}">\n'
    offset = 0
    for section, arrays in sections.items():
        head += f"<{section}>\n"
        for name, values in arrays.items():
            head += (
                f'<DataArray {_attributes(name, values)} format="appended" offset="{offset}"/>\n'
            )
            offset += 8 + values.nbytes
        head += f"</{section}>\n"
    with replacing(path) as file:
        file.write(f'{head}</Piece></UnstructuredGrid>\n<AppendedData encoding="raw">\n_'.encode())
        for arrays in sections.values():
            for values in arrays.values():
                file.write(values.nbytes.to_bytes(8, "little"))
                for start in range(0, len(values), _BATCH):
                    file.write(np.ascontiguousarray(values[start : start + _BATCH]).data)
        file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _connectivity(nodes: Nodes) -> tuple[Array, Array]:
    """Each cell's nodes in VTK's order, and its VTK type.

    DOLFINx takes a cell of either handedness, but VTK gives a left-handed one a negative volume.
    Such a cell is written with its first two reference axes exchanged.
    """
    if not len(nodes.cells):
        return nodes.cells, np.zeros(0, dtype=np.uint8)
    first, kind, _ = dolfinx.plot.vtk_mesh(nodes.space, np.arange(1))
    order = (first[1:, None] == nodes.cells[0]).argmax(axis=1)
    rows = nodes.cells.take(order, axis=1)
    if nodes.domain.dimension == 3:
        points = nodes.element.basix_element.points[order]
        mirror = [np.abs(points - point).sum(axis=1).argmin() for point in points[:, [1, 0, 2]]]
        left = np.flatnonzero(nodes.left_handed)
        rows[left] = rows.take(left, axis=0).take(mirror, axis=1)
    return rows, np.full(len(rows), kind[0], dtype=np.uint8)


def write_frame(
    folder: Path, index: int, nodes: Nodes, at_nodes: dict[str, Array], in_cells: dict[str, Array]
) -> None:
    """Write fields/INDEX.pvtu and its pieces, with coordinates in metres. Collective."""
    comm = nodes.comm
    rows, kinds = _connectivity(nodes)
    per_cell = nodes.cells.shape[1]
    at_nodes = at_nodes | {"node": nodes.numbers}  # for joining the pieces
    described = {"Points": {"Points": nodes.metres}, "PointData": at_nodes, "CellData": in_cells}
    cells = {
        "connectivity": rows.ravel(),
        "offsets": np.arange(per_cell, rows.size + 1, per_cell),
        "types": kinds,
    }
    ranks = [rank for rank, count in enumerate(comm.allgather(len(kinds))) if count]
    with together(comm):
        if comm.rank in ranks:
            piece = folder / "fields" / f"{index:06d}_{comm.rank}.vtu"
            _write_piece(piece, described | {"Cells": cells})

    text = _open("PUnstructuredGrid") + '<PUnstructuredGrid GhostLevel="0">\n'
    for section, arrays in described.items():
        entries = "".join(f"<PDataArray {_attributes(*item)}/>\n" for item in arrays.items())
        text += f"<P{section}>\n{entries}</P{section}>\n"
    text += "".join(f'<Piece Source="{index:06d}_{rank}.vtu"/>\n' for rank in ranks)
    text += "</PUnstructuredGrid>\n</VTKFile>\n"
    on_root(comm, lambda: write_text(folder / "fields" / f"{index:06d}.pvtu", text))


def write_series(folder: Path, times: list[float]) -> None:
    """Write fields.pvd, which lists the frames 0, 1, … at these times in s. Call on one rank."""
    entries = "".join(
        f'<DataSet timestep="{float(time)!r}" part="0" file="fields/{index:06d}.pvtu"/>\n'
        for index, time in enumerate(times)
    )
    text = f"{_open('Collection')}<Collection>\n{entries}</Collection>\n</VTKFile>\n"
    write_text(folder / "fields.pvd", text)


def drop_frames(folder: Path, first: int) -> None:
    """Delete the frames from `first` on, which a killed run wrote after its last checkpoint."""
    for path in (folder / "fields").glob("*vtu"):
        if (frame := FRAME.fullmatch(path.name)) and int(frame[1]) >= first:
            path.unlink()


def load_pyvista() -> Any:
    """When first needed. In a notebook it would warn about widgets, which nothing here uses."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        import pyvista

    return pyvista


def joined(
    points: Array,
    cells: Array,
    kinds: Array,
    at_nodes: Mapping[str, Array],
    in_cells: Mapping[str, Array],
) -> Any:
    """The ranks' pieces as one pyvista grid, in which equal values of `node` are one point."""
    _, first, merged = np.unique(at_nodes["node"], return_index=True, return_inverse=True)
    sized = np.column_stack([np.full(len(cells), cells.shape[1]), merged[cells]])
    grid = load_pyvista().UnstructuredGrid(sized.ravel(), kinds, points[first])
    grid.point_data.update({name: values[first] for name, values in at_nodes.items()})
    grid.cell_data.update(in_cells)
    return grid


def gathered(nodes: Nodes, at_nodes: dict[str, Array], in_cells: dict[str, Array]) -> Any:
    """On every rank, the grid that writing this frame and reading it would give. Collective."""

    def whole(values: Array) -> Array:
        return np.concatenate(nodes.comm.allgather(values))

    rows, kinds = _connectivity(nodes)
    before = sum(nodes.comm.allgather(nodes.count)[: nodes.comm.rank])
    at_nodes = at_nodes | {"node": nodes.numbers}
    return joined(
        whole(nodes.metres),
        whole(rows + np.int64(before)),
        whole(kinds),
        {name: whole(values) for name, values in at_nodes.items()},
        {name: whole(values) for name, values in in_cells.items()},
    )
