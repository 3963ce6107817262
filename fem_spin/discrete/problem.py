"""A device on a mesh: the parameters of the equations, and their residual at any state."""

import copy
from dataclasses import replace

import numpy as np

from fem_spin.device.device import Device
from fem_spin.device.scales import Scales
from fem_spin.discrete.assembler import AnyAssembler
from fem_spin.discrete.barriers import BarrierForms, single_faces
from fem_spin.discrete.boundary import Boundary
from fem_spin.discrete.circuit import Circuit, Through
from fem_spin.discrete.coefficients import Table, tabulate
from fem_spin.discrete.constraints import Fixed, constraints, require_paths
from fem_spin.discrete.discretisation import Discretisation
from fem_spin.discrete.equations import Equations
from fem_spin.discrete.fields import STEADY, Fields, State, Step
from fem_spin.discrete.junctions import Junctions, directions
from fem_spin.discrete.layout import Layout
from fem_spin.discrete.operators import Operators
from fem_spin.discrete.spin_axes import spin_axis
from fem_spin.discrete.surface import Surface
from fem_spin.errors import InputError, within
from fem_spin.parallel import Array, anywhere, log, together
from fem_spin.physics.model import Model


class Problem:
    """The parameters of one solve. It never changes: another device makes another Problem.

    Those on one discretisation share its forms and matrices. Every method is collective.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        device: Device,
        *,
        like: "Problem | None" = None,
        table: Table | None = None,
        spins: Array | None = None,
    ) -> None:
        """Parts that equal those of `like` are shared with it, so what is cached for them stays.

        A `table` replaces the device's materials. `spins` are further directions that the spin
        must have room for, as in an initial state.
        """
        self.discretisation, self.device, self.nodes = discretisation, device, discretisation.nodes
        self.solver, self.limits = discretisation.solver, discretisation.limits
        self.fitted = discretisation.fitted
        self.comm, self.cache, self.domain = (
            discretisation.comm,
            discretisation.cache,
            self.nodes.domain,
        )
        self.self_consistent = self.solver.potential == "poisson"
        self.materials = [device.material_of(region) for region in self.domain.regions]
        if all(material.insulator for material in self.materials):
            raise InputError("regions", "all are insulators; at least one must hold electrons")

        self.model = Model.of(device, self.solver.terms)
        self.boundary = Boundary(
            device, self.nodes, self._typical("doping", 1e21), discretisation.seam
        )
        self.occupation = self.boundary.occupation
        if self.occupation.degenerate and self.solver.nonlinear != "newton":
            raise InputError(
                "solver.nonlinear", 'the proof\'s map is for Boltzmann statistics; use "newton"'
            )
        self.scales = Scales(
            dimension=self.domain.dimension,
            length=self.domain.frame.length,
            density=self.boundary.density_scale,
            diffusivity=self._typical("diffusivity", 1e-3),
            voltage=device.V_th,
            section=device.section(self.domain.dimension),
        )
        self.table: Table = table or tabulate(
            self.model, device, self.scales, discretisation.quadrature
        )
        self.boundary.voltages()  # which refuses bad ones
        self.boundary.currents()
        self.conducting = self.nodes.touching(self.table.conducting)
        self.metal = self.boundary.metal
        fixed, islands = constraints(
            self.boundary, self.table.conducting, self.conducting, self.solver
        )
        self.fixed: Fixed = fixed
        self.closed, self.islands, self.closed_nodes = islands
        if like and not anywhere(self.comm, not self.table.equals(like.table)):
            self.table = like.table
        if like and not anywhere(self.comm, not self.fixed.equals(like.fixed)):
            self.fixed = like.fixed
        self.layout: Layout = self._lay_out(np.zeros((0, 3)) if spins is None else spins, like)
        self.equations = self.cache.get(
            "equations",
            (self.model, self.layout.spins),
            lambda: Equations(discretisation.quadrature, self.model, self.layout),
        )
        sources = self.equations, self.table
        self.operators: Operators = self.cache.get(
            "operators", sources, lambda: Operators(*sources, like.operators if like else None)
        )
        self.circuit = Circuit(self.boundary, self.operators, self.scales, self._barriers())
        boundary = self.boundary
        self.junctions = Junctions(boundary, self.operators, self.scales) if boundary.seam else None
        self.surface = Surface(self.operators, boundary.screens) if boundary.has_screens else None

    def _barriers(self) -> dict[int, BarrierForms]:
        boundary, conducting = self.boundary, self.table.conducting
        special = np.flatnonzero(boundary.tunnels | boundary.driven)
        if len(special) and (not self.self_consistent or self.solver.nonlinear != "newton"):
            raise InputError(
                f"contacts.{boundary.names[special[0]]}",
                'a tunnel barrier or a given current needs potential = "poisson" and '
                'nonlinear = "newton" under [solver]',
            )

        def forms(index: int) -> BarrierForms:
            cells, facets = self.domain.faces[boundary.names[index]]
            on = conducting[cells]
            faces = single_faces(self.nodes, cells[on], facets[on])
            return BarrierForms(self.equations, faces, bool(boundary.on_metal[index]))

        tunnels = np.flatnonzero(boundary.tunnels).tolist()
        sources = self.equations, self.fixed, tunnels, boundary.on_metal.tolist()
        return self.cache.get("barriers", sources, lambda: {k: forms(k) for k in tunnels})

    def _typical(self, key: str, otherwise: float) -> float:
        values = [getattr(material, key) for material in self.materials]
        return max([v for v in values if isinstance(v, float) and v > 0], default=otherwise)

    def _lay_out(self, spins: Array, like: "Problem | None") -> Layout:
        """Store as many spin components as any values could need, so that none compiles a form."""
        terms, mixed = self.model.terms, self.discretisation.mixed
        contacts = self.device.contacts.values()
        magnets = np.array([c.magnetization or (0, 0, 0) for c in contacts], float).reshape(-1, 3)
        sources = [
            *(term.sources(self.table) for term in terms),
            self.boundary.spins,
            magnets,
            *directions(self.boundary).values(),
            spins,
        ]
        turns = [term.axes_of_turning(self.table) for term in terms]
        needed, axis = spin_axis(self.comm, sources, turns)
        self.collinear = needed < 3
        possible = anywhere(self.comm, spins) + sum(
            [term.directions(self.device, self.materials) for term in terms]
            + [(c.spin_polarization or c.magnetization) is not None for c in contacts]
            + [each.magnetization is not None for each in self.device.interfaces.values()]
        )
        count = max(needed, possible, like.layout.spins if like else 0)
        # Small problems always store three, so that they all share their forms.
        count = 3 if count > 1 or mixed or self.discretisation.direct else count
        layout = self.cache.get(
            "layout", (count,), lambda: Layout(self.nodes, mixed=mixed, spins=count)
        )
        return layout.along(axis)

    def for_device(self, device: Device) -> "Problem":
        """The problem of another device on this mesh. A new bias alone costs next to nothing."""
        # A function or a term of the user's may give other values each time.
        sampled = self.discretisation.quadrature.varies or self.solver.terms.extra
        if sampled or not device.differs_only_in_drive(self.device):
            return Problem(self.discretisation, device, like=self)
        other = copy.copy(self)
        other.device, other.boundary = device, copy.copy(self.boundary)
        other.boundary.device = device
        other.boundary.voltages()  # which refuses bad ones
        other.boundary.currents()
        return other

    def with_fixed(self, **masks: Array) -> "Problem":
        """A copy in which other nodes keep the values that they have."""
        other = copy.copy(self)
        other.fixed = replace(self.fixed, **masks)
        return other

    def require_open(self) -> None:
        """Refuse a steady problem with no contacts, or with a given current that has no way out."""
        if not self.boundary.names:
            raise InputError(
                f"regions.{self.closed[0]}",
                "has a part that no contact reaches, so its potential is undefined. "
                "Add an ohmic contact under [contacts], or run it in time",
            )
        if self.boundary.driven.any():
            require_paths(self.boundary, self.table.conducting)

    def felt_potential(self, state: State) -> Array:
        """V + χ, in which the charge drifts and diffuses as if its statistics were Boltzmann's."""
        return state.V + self.occupation.excess(state.n0)

    def potential_size(self, state: State) -> Array:
        """|V|, and more for χ: the rounding of the Fermi level is this many times that of 1."""
        return np.asarray(np.abs(state.V) + 4 * (self.occupation.factor(state.n0) - 1))

    def zeros(self) -> Fields:
        """Fields that vanish everywhere."""
        return Fields.from_rows(np.zeros((self.nodes.count, 5)), np.zeros(len(self.boundary.names)))

    def boundary_data(self) -> Array:
        """Flags on a Function's entries that belong to the proof's n_D, where w is zero."""
        fixed, layout = self.fixed, self.layout
        return self.cache.get(
            "boundary data",
            (fixed, layout.spins),
            lambda: layout.spread(fixed.n0, fixed.n, np.zeros_like(fixed.V), ghosts=True),
        )

    def _table_at(self, time: float) -> Table:
        """The coefficients with the light that shines at `time` in s."""
        if all(material.spin_modulation is None for material in self.materials):
            return self.table
        factors = []
        with together(self.comm):
            for name, material in zip(self.domain.regions, self.materials, strict=True):
                with within(f"regions.{name}"):
                    factors.append(material.modulation_at(time))
        return self.table.times("generation", factors)

    def at(self, state: State, step: Step = STEADY) -> Equations:
        """The forms, ready to be assembled at this state."""
        self.equations.take_coefficients(self._table_at(step.time))
        self.equations.take(self.layout, state, self.boundary_data(), step)
        self.circuit.take(state.voltages)
        return self.equations

    def vector(self, form: AnyAssembler) -> Array:
        """A linear form on the layout's space, as a vector."""
        return self.layout.summed(form.vector(np.empty(self.nodes.count * self.layout.width)))

    def assemble(self, form: AnyAssembler) -> Fields:
        """A linear form on the layout's space, by field."""
        return self.layout.unpack(self.vector(form), np.zeros(len(self.boundary.names)))

    def in_cells(self, state: State, step: Step = STEADY) -> Fields:
        """The residual without the contacts' own terms and equations."""
        rows = self.assemble(self.at(state, step).residual)
        if self.surface and step.shift:
            change = state - step.base if step.base else state
            bulk = self.assemble(self.equations.mass)
            rows += step.shift * (self.surface.mass(change, bulk) - bulk)
        return rows if step.source is None else rows - step.source

    def through_barriers(self, state: State) -> Through:
        """Each tunnel contact's part of the residual."""
        if self.circuit.barriers:
            self.at(state)
        return {k: self.assemble(forms.residual) for k, forms in self.circuit.barriers.items()}

    def residual(self, state: State, step: Step = STEADY) -> Fields:
        """At an ohmic contact's nodes its density rows are the inflow, with ¼ on the charge.

        With barriers or given currents, `voltages` has each contact's current less any given one.
        """
        through, circuit = self.through_barriers(state), self.circuit
        rows = sum(through.values(), self.in_cells(state, step))
        if not circuit.has_equations:
            return rows
        if self.junctions:
            rows = self.junctions.with_flows(rows, *self.junctions.flows(state))
        lack = (
            circuit.conduction(rows, through)
            - self.boundary.currents(step.time) / self.scales.current
        )
        if step.base and step.shift and self.boundary.driven.any():
            lack += step.shift * circuit.charge(
                state - step.base, self._mass_rows(state - step.base)
            )
        return replace(rows, voltages=lack)

    def _mass_rows(self, change: Fields) -> Fields:
        rows = self.assemble(self.at(change).mass)
        return self.surface.mass(change, rows) if self.surface else rows

    def mass(self, change: Fields) -> Fields:
        """M δ: what a step's residual gains for a change δ, over its shift."""
        rows, circuit = self._mass_rows(change), self.circuit
        if not self.boundary.driven.any():
            return rows
        gain = circuit.conduction(rows, {}) + circuit.charge(change, rows)
        return replace(rows, voltages=gain * self.boundary.driven)

    @property
    def unknowns(self) -> int:
        return int(self.nodes.index_map.size_global) * self.layout.width

    def announce(self) -> None:
        """Log what is about to be solved."""
        cells = self.nodes.mesh.topology.index_map(self.domain.dimension).size_global
        log.info(
            "%dD, %s cells, %s unknowns on %d rank(s); %s, degree %d; %s space, %s linear solver",
            *(self.domain.dimension, f"{cells:,}", f"{self.unknowns:,}", self.comm.size),
            *("fitted" if self.fitted else "galerkin", self.solver.degree),
            *(self.layout.name, "direct" if self.discretisation.direct else "iterative"),
        )
