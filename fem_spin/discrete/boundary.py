"""Contacts on the mesh: their nodes, their values, and the checks that they make sense."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_spin.device.contact import Contact
from fem_spin.device.device import Device
from fem_spin.discrete import sides
from fem_spin.discrete.coefficients import sample
from fem_spin.discrete.nodes import Nodes
from fem_spin.discrete.seam import Seam
from fem_spin.errors import InputError, within
from fem_spin.parallel import Array, anywhere, largest, together, total
from fem_spin.physics.contacts import condition_of
from fem_spin.physics.fermi_dirac import occupation_of
from fem_spin.physics.occupation import Occupation

# Scaled densities stay above this, so that their products and inverses stay in range.
LEAST_DENSITY = 1e-140
# Behind cold barriers n_ref underflows, so the scale is no further under the doping than this.
_LEAST_SCALE = 1e-30


class Boundary:
    """The Dirichlet data of one device. Every method is collective.

    Voltages are passed as arrays in volts, in the order of `names`, with NaN for unknown ones.
    Off the contacts, the density is given at the `screens`: in a `metal`, and beside a cut.
    """

    def __init__(
        self, device: Device, nodes: Nodes, doping: float, seam: Seam | None = None
    ) -> None:
        """`doping` is a typical one in m⁻³, which bounds the `density_scale`."""
        self.device, self.nodes, self.comm = device, nodes, nodes.comm
        self.names = list(device.contacts)
        self.conditions = [condition_of(contact) for contact in device.contacts.values()]
        self.gates = np.array([not each.density for each in self.conditions], dtype=bool)
        self.owner = np.full(nodes.count, -1, dtype=np.int32)  # each node's contact
        self._log_density = np.full(nodes.count, -np.inf)  # ln(n_D / m⁻³)
        self.spins = np.zeros((len(self.names), 3))  # each contact's 2n/n0
        self._levels: dict[int, float] = {}  # each contact's largest ln n_D
        self.beside = np.zeros(len(self.names))  # the largest doping at each contact
        self._touching: list[tuple[int, int]] = []
        self.tunnels = (
            np.array([not each.spin for each in self.conditions], dtype=bool) & ~self.gates
        )
        self.driven = np.array([c.voltage is None for c in device.contacts.values()], dtype=bool)
        self._occupation = occupation_of(device, list(nodes.domain.regions))  # in m⁻³
        self.seam, self.links = seam, sides.links_of(device, nodes, seam)
        self._has_metal = device.sets("resistivity")
        self.metal = np.zeros(nodes.count, dtype=bool)
        self.on_metal = np.zeros(len(self.names), dtype=bool)
        if self._has_metal:
            self.metal = nodes.touching(sides.metal_cells(device, nodes))
        sides.refuse_contacts_on_cuts(device, nodes)
        # A node that a barrier shares with another contact is that contact's.
        for index in np.argsort(self.tunnels, kind="stable").tolist():
            self._place(index, self.names[index])
        self.carries = np.isfinite(self._log_density)  # contacts' nodes that have electrons
        self._log_reference = largest(self.comm, self._log_density[~self.metal])
        self.has_screens, self.body = self._has_metal or seam is not None, self.owner
        if self.has_screens:
            self._screen(doping)
        self._given = np.isfinite(self._log_density)
        self.screens = self._given & ~self.carries
        # The unit of the scaled densities in m⁻³ is n_ref, the largest contact density, if it can.
        self.density_scale = doping
        self._offset = 0.0  # ln of the scaled n_ref
        if np.isfinite(self._log_reference):
            # Prefer the user's own number to the exponential of its logarithm.
            reference = float(f"{np.exp(self._log_reference):.13g}")
            self.density_scale = max(reference, _LEAST_SCALE * doping)
            if self.density_scale > reference:
                self._offset = self._log_reference - np.log(self.density_scale)
        self.occupation = Occupation(self._occupation.states / self.density_scale)
        self.level = float(self.occupation.level(self._offset))  # ln n0 + χ + V on a contact at 0 V

    def _on_faces(self, cells: Array, facets: Array) -> tuple[Array, Array]:
        """The doping at the nodes of these facets, ∞ in a metal and −1 if none; and their flags."""
        nodes, domain = self.nodes, self.nodes.domain
        doping = np.full(nodes.count, -1.0)
        member = np.zeros(nodes.count)
        with together(self.comm):
            for position, region in enumerate(domain.regions):
                material = self.device.material_of(region)
                inside = domain.cell_regions[cells] == position
                here = np.unique(nodes.on_faces(cells[inside], facets[inside]))
                member[here] = 1
                if material.is_metal:
                    doping[here] = np.inf
                elif not material.insulator:
                    with within(f"regions.{region}"):
                        values = sample("doping", material.doping, lambda at=here: nodes.metres[at])  # type: ignore[misc]
                    doping[here] = np.maximum(doping[here], values)
        return nodes.greatest(doping), nodes.greatest(member) > 0

    def _screen(self, typical: float) -> None:
        """Give the density beside the cuts, and in the metals, which store n_ref."""
        if (cut := self.nodes.domain.cut_facets) is not None:
            doping = self._on_faces(cut[:, 0], cut[:, 1])[0]
            sides.refuse_no_doping(self.nodes, doping)
            beside = (doping > 0) & ~self.carries
            self._log_density[beside] = np.log(doping[beside])
        if self._has_metal:
            found = largest(self.comm, self._log_density[~self.metal])
            least = np.log(2 * _LEAST_SCALE * typical)
            self._log_reference = max(found, least) if np.isfinite(found) else np.log(typical)
            self._log_density[self.metal] = self._log_reference
            self._levels |= dict.fromkeys(
                np.flatnonzero(self.on_metal).tolist(), self._log_reference
            )
        self.owner[np.isfinite(self._log_density) & ~self.carries] = -1
        self.continuous = sides.continuous_links(self.seam, self.links)
        self.body, shorted = sides.bodies(
            self.device, self.nodes, self.owner, self.seam, self.continuous
        )
        self._touching += shorted

    def _place(self, index: int, name: str) -> None:
        contact = self.device.contacts[name]
        doping, on = self._on_faces(*self.nodes.domain.faces[name])
        conducting = doping >= 0
        if self._has_metal and contact.kind != "gate" and anywhere(self.comm, np.isinf(doping)):
            mixed = anywhere(self.comm, conducting & np.isfinite(doping))
            sides.refuse_keys_on_metal(name, self.device, mixed)
            self.on_metal[index] = True
        if contact.kind == "gate" and anywhere(self.comm, conducting):
            raise InputError(
                f"contacts.{name}.kind",
                'a gate must lie on an insulator; on a semiconductor use "schottky" or "ohmic"',
            )
        if contact.kind != "gate" and not anywhere(self.comm, conducting):
            raise InputError(f"contacts.{name}.kind", 'it lies on an insulator; use kind = "gate"')
        if contact.density is None and anywhere(self.comm, doping == 0):
            raise InputError(f"contacts.{name}.density", "is needed where the doping beside is 0")
        self.beside[index] = largest(self.comm, doping[np.isfinite(doping)])
        shorted = self.owner[on & ~(conducting & self.tunnels[index])]
        self._touching += [
            (k, index) for k in range(len(self.names)) if anywhere(self.comm, shorted == k)
        ]
        mine = on & (self.owner < 0)
        self.owner[mine] = index
        mine &= conducting
        barrier = (contact.barrier or 0) / self.device.V_th
        doping[self.metal] = 1.0  # until n_ref is known
        level = self._occupation.level(np.log(contact.density or doping[mine]))
        self._log_density[mine] = self._occupation.log_density(level - barrier)
        self.spins[index] = contact.spin_polarization or 0
        if contact.kind != "gate":
            # Where the contact runs on over an insulator, the metal keeps its potential.
            self._levels[index] = largest(self.comm, self._log_density[mine])

    def _each(self, value: Callable[[Contact], float]) -> Array:
        values = np.zeros(len(self.names))
        with together(self.comm):
            for index, (name, contact) in enumerate(self.device.contacts.items()):
                with within(f"contacts.{name}"):
                    values[index] = value(contact)
        return values

    def currents(self, time: float = 0.0) -> Array:
        """The given currents at `time` in s, in the unit of the results. The others are 0."""
        if not self.driven.any():
            return np.zeros(len(self.names))
        dimension = self.nodes.domain.dimension
        return self._each(lambda contact: self.device.current_of(contact, dimension, time))

    def is_biased(self, voltages: Array) -> bool:
        """Whether the contacts drive a steady current."""
        given = voltages[~self.gates & ~self.driven]
        return len(set(given)) > 1 or bool(self.driven.any() and self.currents().any())

    def voltages(self, time: float = 0.0) -> Array:
        """The contacts' voltages at `time` in s."""
        values = self._each(lambda contact: contact.voltage_at(time))
        for first, second in self._touching:
            if not abs(values[first] - values[second]) <= 1e-12 * abs(values[first]):
                raise InputError(
                    f"contacts.{self.names[second]}",
                    f"touches the contact {self.names[first]!r} but has another voltage, so the "
                    "current between them is infinite. Leave a gap, or give both one voltage",
                )
        return values

    @property
    def log_density(self) -> Array:
        """ln of the scaled n0 at the nodes in `carries`, however small, and −∞ elsewhere."""
        reference = self._log_reference if np.isfinite(self._log_reference) else 0.0
        return self._log_density - reference + self._offset

    def densities(self, time: float = 0.0) -> tuple[Array, Array]:
        """The scaled n0 and n at the nodes in `carries` and `screens`, and 0 elsewhere."""
        nodal = np.zeros(self.nodes.count)
        nodal[self._given] = np.maximum(np.exp(self.log_density[self._given]), LEAST_DENSITY)
        spins = self.spins
        if any(contact.spin_modulation is not None for contact in self.device.contacts.values()):
            spins = spins * self._each(lambda contact: contact.modulation_at(time))[:, None]
        return nodal, (np.vstack([spins / 2, np.zeros(3)]).T.take(self.owner, axis=1) * nodal).T

    def prescribes(self, unknown: str) -> Array:
        """The nodes at which a contact gives the "density", the "spin" or the "potential"."""
        given = self.spread(np.array([getattr(each, unknown) for each in self.conditions])) > 0
        if unknown == "potential":  # On an insulator every contact acts as a gate.
            return np.asarray(given | ((self.owner >= 0) & ~self.carries))
        return np.asarray(given & self.carries)

    def potential(self, voltages: Array) -> Array:
        """V at the contacts' nodes, and 0 elsewhere."""
        return self._built_in + self.spread(-voltages / self.device.V_th)

    @cached_property
    def _built_in(self) -> Array:
        built_in = np.zeros(self.nodes.count)
        level, reference = self._occupation.level, self._occupation.level(self._log_reference)
        for index, log_density in self._levels.items():
            built_in[self.owner == index] = reference - level(log_density)
        built_in[self._given] = reference - level(self._log_density[self._given])
        return built_in

    def spread(self, values: Array) -> Array:
        """One value for each contact, put on its nodes, with 0 elsewhere."""
        return np.asarray(np.concatenate([values, [0.0]]).take(self.owner))

    def sums(self, values: Array, *, whole: bool = False) -> Array:
        """The sum of nodal rows over each contact, or with `whole` over its `body`."""
        owner = self.body if whole else self.owner
        on = np.flatnonzero(owner[: self.nodes.owned] >= 0)
        sums = np.zeros((len(self.names), *values.shape[1:]))
        np.add.at(sums, owner[on], values[on])
        return total(self.comm, sums)

    def resting(self, voltages: Array) -> Array:
        """The nearest voltages at which no current flows. Gates keep theirs."""
        driving = voltages[~self.gates & ~np.isnan(voltages)]
        common = driving[np.argmin(np.abs(driving))] if len(driving) else 0.0
        return np.where(self.gates & ~np.isnan(voltages), voltages, common)

    def unreached(self, cells: Array, anchors: Array) -> tuple[list[str], Array, Array]:
        """The parts of `cells` without any `anchors`: their regions and nodes, and one of each."""
        nodes, domain = self.nodes, self.nodes.domain
        parts = nodes.parts(cells, self.seam.greatest if self.seam else None)
        anchored = np.concatenate(self.comm.allgather(np.unique(parts[anchors])))
        loose = nodes.touching(cells) & ~np.isin(parts, anchored)
        found = np.unique(domain.cell_regions[cells & loose[nodes.cells[:, 0]]])
        indices = np.unique(np.concatenate(self.comm.allgather(found)))
        return [list(domain.regions)[i] for i in indices], loose, loose & (parts == nodes.numbers)
