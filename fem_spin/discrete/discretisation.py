"""A mesh with the scheme, the space and the kind of linear solver that suit it."""

import functools
import math
import weakref
import zlib
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

from fem_spin.device.device import Device
from fem_spin.device.limits import Budget, Limits
from fem_spin.discrete import cleanup
from fem_spin.discrete.cache import Cache
from fem_spin.discrete.nodes import Nodes
from fem_spin.discrete.quadrature import Quadrature
from fem_spin.discrete.seam import Seam
from fem_spin.discrete.settings import Solver
from fem_spin.errors import InputError
from fem_spin.mesh.domain import Domain
from fem_spin.mesh.file import MeshFile
from fem_spin.mesh.meshing import Meshing
from fem_spin.mesh.plan import Plan
from fem_spin.parallel import anywhere, on_root, together

# LU is the faster in 1D, and otherwise up to so many nodes in all, or across a stack.
_DIRECT_NODES = 2500
_DIRECT_SECTION = 40


def _uses_fitting(solver: Solver, nodes: Nodes) -> bool:
    cell = nodes.mesh.ufl_cell()
    if solver.scheme == "fitted" and not cell.is_simplex:
        raise InputError(
            "solver.scheme", f'"fitted" does not support {cell.cellname} cells; use "galerkin"'
        )
    return solver.scheme != "galerkin" and solver.degree == 1 and bool(cell.is_simplex)


def _is_direct(solver: Solver, nodes: Nodes, probed: bool) -> bool:
    """Whether systems are factorised. A `pc_type` from the user decides first."""
    if (chosen := solver.overrides().get("pc_type")) is not None:
        return bool(chosen == "lu")
    if solver.linear != "auto":
        return solver.linear == "direct"
    domain = nodes.domain
    # A probe's signal can be far under any tolerance. LU has it to rounding, and is no slower.
    if probed and domain.dimension == 2:
        return True
    across = (domain.section_nodes or math.inf) * nodes.degree ** (domain.dimension - 1)
    return (
        domain.dimension == 1
        or across <= _DIRECT_SECTION
        or nodes.index_map.size_global <= _DIRECT_NODES
    )


def varies(device: Device) -> bool:
    """Whether some material value is a function of position."""
    return any(material.varies for material in (device.material, *device.regions.values()))


class MeshInputs(NamedTuple):
    """All that a discretisation takes from a device. Devices that agree in it can share one."""

    shape: object
    grading: object  # what only decides where a mesh is fine
    varies: bool


def mesh_shape(device: Device) -> object:
    """What decides a mesh's geometry and its parts."""
    places = [(name, contact.x, contact.face) for name, contact in device.contacts.items()]
    cuts: list[object] = [frozenset(each.between) for each in device.interfaces.values()]
    if cuts or device.sets("resistivity"):
        materials = device.material, *device.regions.values()
        cuts += [(m.is_metal, m.insulator, m.doping is None) for m in materials]
    return device.mesh, list(device.regions), places, cuts


def mesh_inputs(device: Device, comm: MPI.Comm) -> MeshInputs:
    """Collective."""
    if isinstance(device.mesh, MeshFile):  # Its grading is a digest of whole files.
        grading = on_root(comm, lambda: device.mesh.grading(device))
    else:
        with together(comm):
            grading = device.mesh.grading(device)
    return MeshInputs(mesh_shape(device), grading, varies(device))


class Discretisation:
    """What all problems on one mesh share, with the `cache` of their forms and matrices."""

    def __init__(
        self,
        domain: Domain,
        solver: Solver,
        limits: Limits,
        comm: MPI.Comm,
        *,
        varies: bool,
        probed: bool = False,
    ) -> None:
        cleanup.watch(domain, comm)
        self.solver, self.limits, self.comm, self.cache = solver, limits, comm, Cache()
        self.nodes, self.probed = Nodes(domain, solver.degree), probed  # with unknown voltages
        self.seam = None if domain.cut_facets is None else Seam(self.nodes)
        self.fitted, self.direct = (
            _uses_fitting(solver, self.nodes),
            _is_direct(solver, self.nodes, probed),
        )
        # In 2D LU is affordable at any size, so it stands by unless the user has chosen.
        chosen = solver.linear != "auto" or "pc_type" in solver.overrides()
        self.lu_stands_by = domain.dimension == 2 and not (self.direct or chosen)
        self.mixed = self.direct if solver.space == "auto" else solver.space == "mixed"
        self.quadrature = Quadrature(self.nodes, fitted=self.fitted, varies=varies)
        self.meshing: Meshing | None = None  # what the domain was built from, if by `of`

    @classmethod
    def of(
        cls,
        device: Device,
        solver: Solver,
        limits: Limits,
        comm: MPI.Comm,
        meshing: Meshing | None = None,
    ) -> "Discretisation":
        """On `meshing`, by default the one that the device's mesh starts from. Collective."""
        cleanup.release(comm)
        meshing = meshing or device.mesh.start(device, Budget.of(limits, solver.degree, comm), comm)
        probed = any(contact.voltage is None for contact in device.contacts.values())
        domain = meshing.build(device, comm)
        made = cls(domain, solver, limits, comm, varies=varies(device), probed=probed)
        made.meshing = meshing
        return made

    @cached_property
    def recipe(self) -> "Recipe":
        return Recipe(self)


class Recipe:
    """Makes a discretisation again from plain arrays, once the original is gone.

    A DOLFINx mesh takes a dozen of MPI's 2,000 communicators, so solutions keep this in its place.
    """

    def __init__(self, original: Discretisation) -> None:
        self._original, self._plan = weakref.ref(original), Plan.of(original.nodes.domain)
        self.solver, self.limits, self.comm = original.solver, original.limits, original.comm
        self.meshing, self._probed = original.meshing, original.probed
        self._varies, self._numbering = original.quadrature.varies, zlib.crc32(original.nodes.cells)

    def build(self) -> Discretisation:
        """The original if it lives, and else one with the same numbering. Collective."""
        original = self._original()
        return _rebuilt(self) if anywhere(self.comm, original is None) or not original else original


@functools.lru_cache(maxsize=2)
def _rebuilt(recipe: Recipe) -> Discretisation:
    cleanup.release(recipe.comm)
    domain = recipe._plan.build(recipe.comm)
    made = Discretisation(
        domain,
        recipe.solver,
        recipe.limits,
        recipe.comm,
        varies=recipe._varies,
        probed=recipe._probed,
    )
    made.meshing = recipe.meshing
    if anywhere(recipe.comm, zlib.crc32(made.nodes.cells) != recipe._numbering):
        raise RuntimeError("DOLFINx numbered the same mesh in two ways")
    return made
