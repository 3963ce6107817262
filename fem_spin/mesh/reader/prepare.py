"""From a file to cells of one kind that DOLFINx takes, refined as often as asked."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gmsh
import numpy as np

from . import abaqus, estimates, format2, med, model, script, subdivide, unv, xdmf
from .contents import ALL, Contents
from .errors import IndivisibleError, RefusalError, TooLargeError

_SIMPLICES_IN = {"Quadrilateral": 2, "Pyramid": 2, "Prism": 3, "Hexahedron": 6}
_TRIAL_ERROR = 1.5  # a trial's estimate must pass the limit by this factor


@dataclass(frozen=True)
class Task:
    """What the parent asks for. `size` is in the file's unit."""

    path: str
    format: str
    facet_file: str | None
    size: float | None
    refinements: int
    curved: bool
    most_cells: list[float]  # by dimension, from 1
    share: tuple[int, int] | None  # which slice of how many to read, of an XDMF file

    def admit(self, cells: float, dimension: int, margin: float = 1) -> None:
        """Refuse if that many cells, once refined, are over the limit."""
        cells *= 2.0 ** (dimension * self.refinements)
        if dimension and cells > margin * self.most_cells[dimension - 1]:
            raise TooLargeError(cells, dimension)


def _is_mixed(mesh: Contents) -> bool:
    shapes = {block.element.shape for block in mesh.cells}
    return len(shapes) > 1 or bool(shapes & {"Prism", "Pyramid"})


def _is_complete(mesh: Contents) -> bool:
    return all(b.element.of_order(b.element.order).type == b.element.type for b in mesh.cells)


def _admitted_order(task: Task, mesh: Contents) -> int:
    """The order of the cells, if there are not too many."""
    split = _SIMPLICES_IN if _is_mixed(mesh) else {}
    task.admit(
        sum(len(b.nodes) * split.get(b.element.shape, 1) for b in mesh.cells), mesh.dimension
    )
    orders = sorted({block.element.order for block in mesh.cells})
    if len(orders) > 1:
        raise RefusalError(f"mixes cells of the orders {orders[0]} and {orders[-1]}. Use one order")
    return orders[0] if orders else 1


def _finish(mesh: Contents, refinements: int) -> Contents:
    if not mesh.dimension:
        return mesh
    if _is_mixed(mesh):
        mesh = subdivide.to_simplices(mesh)
    elif not _is_complete(mesh):
        mesh = subdivide.completed(mesh)
    for _ in range(refinements):
        mesh = subdivide.halved(mesh)
    return mesh


def _refine_saved(task: Task, mesh: Contents) -> Contents:
    """Refine a mesh that has no geometry behind it, and is also gmsh's current model."""
    order = _admitted_order(task, mesh)
    plain = task.refinements and not _is_mixed(mesh) and _is_complete(mesh)
    if not plain or subdivide.is_curved(mesh):
        return _finish(mesh, task.refinements)
    # Checkpoints rely on gmsh's numbering of these. It lists each element's children together.
    model.refine(task.refinements, order)
    fine = model.export(only_grouped=_only_grouped(task))
    for coarse, block in zip(mesh.blocks, fine.blocks, strict=True):
        children = len(block.nodes) // len(coarse.nodes)
        block.groups = coarse.inherited(np.arange(len(block.nodes)) // children)
    return fine


def _only_grouped(task: Task) -> bool:
    """gmsh saves only a script's physical groups, if it has any."""
    grouped = task.format == "geo" and gmsh.model.getPhysicalGroups()
    return bool(grouped and not gmsh.option.getNumber("Mesh.SaveAll"))


def _from_script(task: Task, folder: Path, facts: dict[str, Any]) -> Contents:
    path = Path(task.path)
    if task.size:
        gmsh.option.setNumber("Mesh.MeshSizeMax", task.size)
    sources = script.run(path, folder)
    dimension, scale = script.region_dimension(), gmsh.option.getNumber("Mesh.ScalingFactor")
    if task.size:
        script.set_size(task.size, [path, *sources], dimension)
    merged = script.is_merged(dimension)
    if not script.count_cells(dimension):
        task.admit(estimates.cells_by_volume(dimension), dimension)
        gmsh.model.mesh.generate(dimension)
    (folder / "meshed").touch()
    mesh = model.export(only_grouped=_only_grouped(task))
    facts["sources"] = [str(source) for source in sources]
    facts["left_out"] = [
        entity
        for _, entity in gmsh.model.getEntities(dimension)
        if _only_grouped(task) and not len(gmsh.model.getPhysicalGroupsForEntity(dimension, entity))
    ]
    if merged:
        mesh = _refine_saved(task, mesh)
    else:
        order = _admitted_order(task, mesh)
        if task.refinements:
            model.refine(task.refinements, order)
        if task.curved:
            gmsh.model.mesh.setOrder(2)
        if task.refinements or task.curved:
            mesh = model.export(only_grouped=_only_grouped(task))
        mesh = _finish(mesh, 0)
    mesh.coordinates = mesh.coordinates * scale
    return mesh


def _slice(
    task: Task, paths: list[Path], share: tuple[int, int], facts: dict[str, Any]
) -> Contents:
    """A slice of a mesh whose cells need no change, or else an empty mesh."""
    with suppress(IndivisibleError):
        mesh, facts["tags"] = xdmf.read_slice(paths, share, task.admit)
        if mesh.dimension and len({b.element.type for b in mesh.cells}) == 1 and _is_complete(mesh):
            return mesh
    return Contents(np.zeros((0, 3)), [], {})


def prepare(task: Task, folder: Path, facts: dict[str, Any]) -> Contents:
    """The mesh. `facts` gets what else the parent should know."""
    path = Path(task.path)
    if task.format == "geo":
        return _from_script(task, folder, facts)
    if task.format == "xdmf":
        paths = [path, *([Path(task.facet_file)] if task.facet_file else [])]
        if task.share:
            return _slice(task, paths, task.share, facts)
        mesh = xdmf.read(paths)
    elif task.format == "inp":
        mesh = abaqus.read(path)
    else:
        # gmsh picks its reader by the suffix, and runs a NAME.opt beside the file as a script.
        link = folder / f"mesh.{task.format}"
        link.symlink_to(path)
        if task.format == "msh":
            gmsh.open(str(link))
            return _refine_saved(task, model.export(groups_of=format2.own_tags(path)))
        mesh = med.read(link) if task.format == "med" else unv.read(link)
        if mesh.dimension and not any(block.groups for block in mesh.cells):
            number = mesh.new_group(mesh.dimension, "unnamed")
            for block in mesh.cells:
                block.groups = {number: ALL}
    _admitted_order(task, mesh)
    return _finish(mesh, task.refinements)


def try_sizes(task: Task, folder: Path) -> None:
    """Refuse if coarse trials show that a script's mesh will be over the limit."""
    meshes, dimension = script.run_geometry(Path(task.path), folder), script.region_dimension()
    if task.size:
        if meshes and estimates.cells_by_volume(dimension) > task.most_cells[dimension - 1]:
            raise RefusalError(
                "meshes itself with a Mesh.MeshSizeMax that gives more cells than the limit, "
                "before `size` can apply. Remove that setting, or the Mesh command"
            )
        scale = abs(gmsh.option.getNumber("Mesh.ScalingFactor"))
        gmsh.option.setNumber("Mesh.MeshSizeMax", task.size / scale)
    for cells in estimates.cells_by_trials(dimension):
        task.admit(cells, dimension, _TRIAL_ERROR)
