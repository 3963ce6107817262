"""Runs a .geo script, and meshes it as `gmsh` would."""

import re
from pathlib import Path

import gmsh
import numpy as np

from . import format2
from .errors import RefusalError

_COMMENT = rb'("[^"\n]*")|//[^\n]*|/\*.*?\*/'
_MESH_COMMAND = rb"\bMesh\s+[\w(][^;]*;"
_CHANGES_MESH = rb"\b(RefineMesh|RecombineMesh|AdaptMesh|TransformMesh|Plugin)\b"


def _text(path: Path) -> bytes:
    return re.sub(_COMMENT, lambda found: found[1] or b" ", path.read_bytes(), flags=re.DOTALL)


def run(path: Path, folder: Path) -> list[Path]:
    """Run the script, and give the files that it included or merged."""
    # Opening the script itself would also run a NAME.geo.opt beside it.
    wrapper = folder / f"{path.stem}.geo"
    wrapper.write_text("Include Str(fem_spin_script);\n")
    gmsh.parser.setString("fem_spin_script", [str(path)])
    gmsh.logger.start()
    gmsh.merge(str(wrapper))
    try:
        lines = gmsh.logger.get()
    except UnicodeDecodeError:  # The script printed Latin-1.
        lines = []
    gmsh.logger.stop()
    named = (re.fullmatch(r"Info: (?:Reading|Including) '(.*)'\.\.\.", line) for line in lines)
    files = [Path(found[1]) for found in named if found]
    files = [file for file in files if file not in (wrapper, path) and file.is_file()]
    for file in files:
        if format2.own_tags(file) and _pools_groups():
            raise RefusalError(
                f"merges {file.name}, whose elements are tagged one by one, and gmsh would pool "
                "their groups. Name that file itself"
            )
    return files


def _pools_groups() -> bool:
    """False if every element is listed once for each group of its entity, as gmsh writes them."""
    for dimension, entity in gmsh.model.getEntities():
        groups = len(gmsh.model.getPhysicalGroupsForEntity(dimension, entity))
        for _, own, nodes in zip(*gmsh.model.mesh.getElements(dimension, entity), strict=True):
            rows = np.sort(nodes.reshape(len(own), -1), axis=1)
            if groups > 1 and len(np.unique(rows, axis=0)) * groups != len(rows):
                return True
    return not any(
        len(gmsh.model.getPhysicalGroupsForEntity(*entity)) > 1
        for entity in gmsh.model.getEntities()
    )


def region_dimension() -> int:
    """That of the highest physical groups: gmsh saves nothing else."""
    return int(max((d for d, _ in gmsh.model.getPhysicalGroups()), default=0)) or max(
        gmsh.model.getDimension(), 1
    )


def count_cells(dimension: int) -> int:
    """The elements of that dimension that the model has now."""
    return sum(map(len, gmsh.model.mesh.getElements(dimension)[1]))


def is_merged(dimension: int) -> bool:
    """Whether some body is a finished mesh, with no geometry behind it."""
    return any(
        gmsh.model.getType(*entity).startswith("Discrete") and count_cells(dimension)
        for entity in gmsh.model.getEntities(dimension)
    )


def set_size(size: float, scripts: list[Path], dimension: int) -> None:
    """Make `size` the largest cell. It was set before the script too, for its `Mesh` commands."""
    wanted = size / abs(gmsh.option.getNumber("Mesh.ScalingFactor"))
    obeyed = gmsh.option.getNumber("Mesh.MeshSizeMax") == wanted == size
    gmsh.option.setNumber("Mesh.MeshSizeMax", wanted)
    text = b"".join(_text(path) for path in scripts if path.suffix.lower() == ".geo")
    command = re.search(_MESH_COMMAND, text)
    if not command and is_merged(dimension):
        raise RefusalError(
            "merges a finished mesh, to which `size` cannot apply. Use `refinements`"
        )
    if obeyed or not command:
        return
    if later := re.search(_CHANGES_MESH, text[command.end() :]):
        raise RefusalError(
            f"sets its own largest size or scale, meshes itself and then runs {later[1].decode()}, "
            "so `size` cannot apply. Remove `size`, or that setting"
        )
    kinds = gmsh.model.mesh.getElementTypes(dimension)
    orders = [gmsh.model.mesh.getElementProperties(kind)[2] for kind in kinds]
    if orders:
        gmsh.option.setNumber("Mesh.ElementOrder", max(orders))
    gmsh.model.mesh.clear()


def run_geometry(path: Path, folder: Path) -> bool:
    """Run a copy of the script that writes no files, and say if it stopped at a `Mesh` command."""

    def copy(source: Path) -> tuple[Path, bool]:
        text, *rest = re.split(_MESH_COMMAND, _text(source), maxsplit=1)
        text = re.sub(rb"\b(Save|Print|Printf|System(Call)?)\b(\"[^\"]*\"|[^;])*;", b"", text)
        stopped, kept = False, []
        for index, part in enumerate(re.split(rb'"([^"\n]*)"', text)):
            if index % 2 == 0:
                kept.append(part.partition(b";")[0] + b";" if stopped else part)
                if stopped:
                    break
                continue
            named = source.parent / part.decode(errors="surrogateescape")
            if part and named.is_file():
                if named.suffix.lower() == ".geo":
                    named, stopped = copy(named)
                part = bytes(named)
            kept.append(b'"' + part + b'"')
        target = folder / f"trial{len(list(folder.iterdir()))}.geo"
        target.write_bytes(b"".join(kept) + b"\n")
        return target, stopped or bool(rest)

    target, meshes = copy(path)
    gmsh.merge(str(target))
    return meshes
