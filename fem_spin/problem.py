"""A device, discretised and ready to solve. The solvers and the results work on this."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_spin import cleanup
from fem_spin.device.device import Device
from fem_spin.device.limits import Budget, Limits
from fem_spin.device.scales import Scales
from fem_spin.discrete.boundary import Boundary
from fem_spin.discrete.coefficients import CoefficientTable, Edition, evaluate
from fem_spin.discrete.nodes import Nodes
from fem_spin.discrete.operators import Operators
from fem_spin.discrete.spin_axes import possible_spins, spin_layout
from fem_spin.discrete.system import System
from fem_spin.errors import InputError
from fem_spin.forms.coercivity import positive_definiteness
from fem_spin.forms.terms import Terms
from fem_spin.parallel import Array, anywhere, largest, log, together
from fem_spin.results.integrals import Integrals
from fem_spin.solvers.fixed_point import FixedPoint
from fem_spin.solvers.linear import is_direct
from fem_spin.solvers.newton import Effort, Newton
from fem_spin.solvers.options import Solver
from fem_spin.solvers.scalar import ScalarSolver


def _uses_fitting(solver: Solver, nodes: Nodes) -> bool:
    cell = nodes.mesh.ufl_cell()
    if solver.scheme == "fitted" and not cell.is_simplex:
        raise InputError(
            "solver.scheme", f'"fitted" does not support {cell.cellname} cells; use "galerkin"'
        )
    return solver.scheme != "galerkin" and solver.degree == 1 and bool(cell.is_simplex)


def _varies(device: Device) -> bool:
    return any(material.varies for material in (device.material, *device.regions.values()))


class Problem:
    """Owns the mesh, the forms and the matrices. Every method is collective."""

    def __init__(self, device: Device, solver: Solver, limits: Limits, comm: MPI.Comm) -> None:
        self.solver, self.limits, self.comm = solver, limits, comm
        cleanup.release(comm)
        self.domain = device.mesh.build(device, Budget.of(limits, solver.degree, comm), comm)
        cleanup.watch(self.domain, comm)
        self._shape = self._mesh_inputs(device)
        self.nodes = Nodes(self.domain, solver.degree)
        self.fitted = _uses_fitting(solver, self.nodes)
        self.direct = is_direct(solver, self.nodes)
        self.table = CoefficientTable(self.nodes, fitted=self.fitted, varies=_varies(device))
        self.self_consistent = solver.potential == "poisson"
        self.voltages: Array | None = None  # those of the converged steady state, if there is one
        self.effort = Effort()
        self._conduction: ScalarSolver | None = None
        self._load(device)

    def _mesh_inputs(self, device: Device) -> object:
        with together(self.comm):
            grading = device.mesh.grading(device)
        return device.mesh, grading, list(device.regions), list(device.contacts), _varies(device)

    def reuse_for(self, device: Device) -> bool:
        """Take on another device, keeping the state, if it has the same mesh."""
        if self._mesh_inputs(device) != self._shape:
            return False
        before, density = self.device, self.scales.density
        try:
            self._load(device)
        except Exception:
            self._load(before)
            raise
        self.system.values[:, :-1] *= density / self.scales.density
        return True

    def _load(self, device: Device) -> None:
        materials = [device.material_of(region) for region in self.domain.regions]
        if all(material.insulator for material in materials):
            raise InputError("regions", "all are insulators; at least one must hold electrons")
        self.boundary = Boundary(device, self.nodes)

        def typical(key: str, otherwise: float) -> float:
            values = [getattr(material, key) for material in materials]
            return max([v for v in values if isinstance(v, float) and v > 0], default=otherwise)

        self.scales = Scales(
            dimension=self.domain.dimension,
            length=self.domain.frame.length,
            density=self.boundary.reference_density or typical("doping", 1e21),
            diffusivity=typical("diffusivity", 1e-3),
            voltage=device.V_th,
        )
        changed = self.table.fill(device, self.scales)
        self.device = device
        self.boundary.voltages()
        self.positive_definiteness = positive_definiteness(self.table, self.scales)
        self._find_loose_parts()
        vars(self).pop("_given_basis", None)
        vars(self).pop("electrostatics", None)
        fixed = self.system.fixed.copy() if "system" in vars(self) else None
        self.make_room_for_spin()
        if anywhere(self.comm, fixed is None or not np.array_equal(fixed, self.system.fixed)):
            changed = True
            self.drop_conduction()
        if self.solver.nonlinear == "fixed_point":
            vars(self).pop("nonlinear", None)  # Its boundary conditions are built in.
        if changed:
            self.operators.forget()
            if "nonlinear" in vars(self):
                self.nonlinear.forget()

    def _find_loose_parts(self) -> None:
        boundary, conducting = self.boundary, self.table.conducting
        loose, self._gauge = boundary.unreached(np.ones_like(conducting), boundary.owner >= 0)
        self.closed, self.closed_nodes = loose, self._gauge
        if boundary.gates.any() or anywhere(self.comm, ~conducting):
            self.closed, self.closed_nodes = boundary.unreached(conducting, boundary.carries)
        parts = self.comm.allreduce(int(self._gauge[: self.nodes.owned].sum()))
        # One body with no contacts at all is a closed system, which a transient may study.
        if parts > (0 if boundary.names else 1):
            raise InputError(
                f"regions.{loose[0]}",
                "has a part that no contact reaches, so its potential is undefined. "
                "Join it to the device, give it a contact, or remove it from the mesh",
            )

    def require_open(self) -> None:
        """Refuse a steady problem in which some electrons cannot reach a contact."""
        if self.closed:
            raise InputError(
                f"regions.{self.closed[0]}",
                "has a part that no contact reaches, so its steady charge is undefined. "
                "Add an ohmic contact under [contacts], or run it in time",
            )

    def make_room_for_spin(self, *initial: Array) -> None:
        """Choose the stored spin components. They only ever grow, and the state is kept.

        Small problems always store three, so that they all share their forms.
        """
        table, existing = self.table, getattr(self, "system", None)
        sources = [table["m"][table["p"] > 0], self.boundary.densities()[:, 1:], *initial]
        spins, axis = spin_layout(self.comm, sources, table["m"][table["omega"] != 0])
        self.collinear = spins < 3
        materials = [self.device.material_of(region) for region in self.domain.regions]
        given = sum(anywhere(self.comm, rows) for rows in initial)
        spins = max(spins, possible_spins(materials, self.device.contacts.values(), given))
        if self.direct or self.solver.terms != Terms() or self.solver.nonlinear != "newton":
            spins = 3
        rows = existing.expand(existing.values) if existing else np.zeros((self.nodes.count, 5))
        if existing is None or spins > existing.spins:
            self.system: System = System(
                self.nodes, table, fitted=self.fitted, spins=spins, model=self.solver.terms
            )
            self.operators, self.integrals = Operators(self.system), Integrals(self.system)
            vars(self).pop("nonlinear", None)
        if axis is not None:
            self.system.axis.value = axis
        self.system.values[:] = self.system.contract(rows)
        self.conducting = self.nodes.touching(table.conducting)
        self.system.fixed[:, :-1] = (self.boundary.carries | ~self.conducting)[:, None]
        self.electrodes = (self.boundary.owner >= 0) | self._gauge
        self.system.fixed[:, -1] = self.electrodes if self.self_consistent else True

    @cached_property
    def nonlinear(self) -> Newton | FixedPoint:
        """The solver of the system."""
        if self.solver.nonlinear == "fixed_point":
            return FixedPoint(self)
        overrides = self.solver.overrides()
        return Newton(self.operators, self.effort, direct=self.direct, overrides=overrides)

    def reset_effort(self) -> None:
        """Count iterations from zero."""
        self.effort.nonlinear = self.effort.linear = 0
        self.effort.contraction = None

    @cached_property
    def electrostatics(self) -> ScalarSolver:
        """Solves Poisson's equation with the potential given at the contacts."""
        return self.scalar_solver(self.operators.poisson, 1e-13)

    def scalar_solver(self, matrix: PETSc.Mat, tolerance: float) -> ScalarSolver:
        """A solver for `matrix` with values given at the contacts."""
        return ScalarSolver(
            self.nodes, matrix, self.electrodes, direct=self.direct, tolerance=tolerance
        )

    def conduction(self, tolerance: float) -> ScalarSolver:
        """The solver for div(D n0 ∇ψ) = 0, brought up to the present state."""
        conductivity = self.operators.conductivity()
        floor = 1e-13 * largest(self.comm, conductivity)
        matrix = self.operators.laplacian.assemble(conductivity + floor)
        if self._conduction is None:
            self._conduction = self.scalar_solver(matrix, tolerance)
        else:
            self._conduction.update(matrix, tolerance)
        return self._conduction

    def drop_conduction(self) -> None:
        """Free that solver's memory. The next call sets it up anew."""
        self._conduction = None

    @cached_property
    def _given_basis(self) -> Array:
        """The columns of a given potential: V at 0 V, then V per volt on each contact."""
        if callable(self.solver.potential):
            with together(self.comm):
                volts = evaluate("solver.potential", self.solver.potential, self.nodes.metres)
            return np.outer(-volts / self.scales.voltage, np.eye(1, len(self.boundary.names) + 1))
        harmonic = self.scalar_solver(self.operators.laplacian.assemble(1.0), 1e-13)
        count = len(self.boundary.names)
        data = [self.boundary.potential(np.zeros(count))]
        data += [self.boundary.spread(-unit / self.scales.voltage) for unit in np.eye(count)]
        return np.column_stack([harmonic.extend(values) for values in data])

    def impose(self, voltages: Array) -> None:
        """Put the fixed unknowns at their values for these contact voltages."""
        values, boundary = self.system.values, self.boundary
        values[~self.conducting, :-1] = 0
        values[boundary.carries, :-1] = self.system.contract(boundary.densities())
        if self.self_consistent:
            on = boundary.owner >= 0
            values[on, -1] = boundary.potential(voltages)[on]
        else:
            values[:, -1] = self._given_basis @ np.append(1.0, voltages)

    def solve_poisson(self) -> None:
        """Make V fit the present density and contact potentials."""
        if self.self_consistent:
            self.system.values[:, -1] -= self.electrostatics.solve(self.system.residual()[:, -1])

    @property
    def unknowns(self) -> int:
        return int(self.nodes.index_map.size_global) * self.system.width

    def announce(self) -> None:
        """Log what is about to be solved."""
        cells = self.nodes.mesh.topology.index_map(self.domain.dimension).size_global
        log.info(
            "%dD, %s cells, %s unknowns on %d rank(s); %s, degree %d; %s linear solver",
            *(self.domain.dimension, f"{cells:,}", f"{self.unknowns:,}", self.comm.size),
            "fitted" if self.fitted else "galerkin",
            self.solver.degree,
            "direct" if self.direct else "iterative",
        )

    @contextmanager
    def holding(self, rows: Array, edition: Edition) -> Iterator[System]:
        """Let the forms see an earlier state and its coefficients for a moment."""
        system = self.system
        kept = system.values.copy(), np.array(system.axis.value)
        if system.spins == 1:
            axis = spin_layout(self.comm, [rows[:, 1:4]], np.zeros((0, 3)))[1]
            system.axis.value = kept[1] if axis is None else axis
        system.values[:] = system.contract(rows)
        try:
            with self.table.showing(edition):
                yield system
        finally:
            system.values[:], system.axis.value = kept
