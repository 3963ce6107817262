"""The description of a run that goes into its files: the resolved case and the versions."""

import dataclasses
import hashlib
import platform
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, cast

import mpi4py

import basix
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_spin.device.shapes import Shape
from fem_spin.device.units import BOLTZMANN, ELEMENTARY_CHARGE
from fem_spin.discrete.problem import Problem
from fem_spin.forms import Term
from fem_spin.mesh.file import MeshFile
from fem_spin.parallel import on_root
from fem_spin.physics.field import FREE_G_FACTOR
from fem_spin.solvers.choice import factorises
from fem_spin.version import __version__


@cache
def _names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def describe(value: Any) -> Any:
    """Settings as plain data in SI. Unset ones are None, and a function is known by its name."""
    if value is None or type(value) in (float, str):
        return value
    if isinstance(value, Shape):
        return value.described()
    if dataclasses.is_dataclass(value):
        pairs = [(name, getattr(value, name)) for name in _names(cast(Any, type(value)))]
        return {name: None if each is None else describe(each) for name, each in pairs}
    if isinstance(value, dict):
        return {name: describe(each) for name, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [describe(each) for each in value]
    if isinstance(value, Term):
        return f"term {type(value).__name__}"
    if callable(value):
        return f"function {getattr(value, '__name__', type(value).__name__)}"
    return str(value) if isinstance(value, Path) else value


def settings(problem: Problem) -> dict[str, Any]:
    """The device and the solver as they were given, with each region's material completed."""
    device = problem.device
    mesh = describe(device.mesh)
    if "layers" in mesh:
        mesh["layers"] = [{"region": name, "thickness": size} for name, size in mesh["layers"]]
    return {
        "thermal_voltage": device.V_th,
        "magnetic_field": describe(device.magnetic_field),
        "cross_section": device.cross_section,
        "mesh": mesh,
        "regions": describe(dict(zip(problem.domain.regions, problem.materials, strict=True))),
        "contacts": describe(device.contacts),
        "interfaces": describe(device.interfaces) or None,
        "solver": describe(problem.solver) | {"scheme": "fitted" if problem.fitted else "galerkin"},
    }


def _with_defaults(problem: Problem) -> dict[str, Any]:
    """`settings`, with the values that unset keys stand for. None is left where a key has none."""
    case, device = settings(problem), problem.device
    case["resistances"] = describe(device.resistances)
    case["temperature"] = device.temperature or device.V_th * ELEMENTARY_CHARGE / BOLTZMANN
    for material in case["regions"].values():
        if isinstance(material["diffusivity"], float):
            material["mobility"] = material["diffusivity"] / device.V_th
        if material["g_factor"] is None and not material["insulator"]:
            material["g_factor"] = FREE_G_FACTOR
    return case


def _contacts_with_defaults(problem: Problem) -> dict[str, Any]:
    contacts: dict[str, Any] = describe(problem.device.contacts)
    for contact, density in zip(contacts.values(), problem.boundary.beside, strict=True):
        if contact["kind"] != "gate":
            contact["density"] = contact["density"] or (density if density > 0 else None)
            defaults: dict[str, Any] = {"spin_polarization": [0.0, 0.0, 0.0]}
            if area := contact["resistance_area"]:
                defaults = {
                    "polarization": 0.0,
                    "mixing_conductance": 0.5 / area,
                    "mixing_conductance_imaginary": 0.0,
                }
            contact |= {key: value for key, value in defaults.items() if contact[key] is None}
    return contacts


def facts(problem: Problem) -> dict[str, Any]:
    """What a summary says of the problem, whatever its solution is."""
    # Problems that share a circuit differ only in their contacts' voltages and currents.
    case = problem.cache.get("case", (problem.circuit,), lambda: _with_defaults(problem))
    return {
        "dimension": problem.domain.dimension,
        "unknowns": problem.unknowns,
        "ranks": problem.comm.size,
        "space": problem.layout.name,
        "linear_solver": "direct" if factorises(problem) else "iterative",
        "current_unit": problem.scales.unit("A"),
        "resistance_unit": problem.scales.resistance_unit,
        "torque_unit": problem.scales.unit("J"),
        "case": case | {"contacts": _contacts_with_defaults(problem)},
        "versions": versions(),
    }


def identity(problem: Problem, **more: Any) -> dict[str, Any]:
    """What must not change between a run and its resumption. Collective."""
    case = settings(problem)
    for key in ("petsc", "linear", "space"):
        del case["solver"][key]
    if path := case["mesh"].get("file"):

        def digest() -> str:
            with Path(path).open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()

        case["mesh"]["file"] = on_root(problem.comm, digest)
    if isinstance(mesh := problem.device.mesh, MeshFile):
        # A key of its own, so that a run stored without it still resumes.
        case["mesh"]["included_files"] = on_root(problem.comm, mesh.fingerprint)
    return case | {"dimension": problem.domain.dimension} | describe(more)


@cache
def _gmsh_version() -> str | None:
    """Without loading gmsh, which would take longer than a 1D solve."""
    try:
        return metadata.version("gmsh")
    except metadata.PackageNotFoundError:
        return None


def versions() -> dict[str, str | None]:
    """Of the libraries that decide the numbers."""
    modules = {"dolfinx": dolfinx, "basix": basix, "ufl": ufl, "mpi4py": mpi4py, "numpy": np}
    return {
        "fem_spin": __version__,
        "python": platform.python_version(),
        "gmsh": _gmsh_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
    } | {name: module.__version__ for name, module in modules.items()}
