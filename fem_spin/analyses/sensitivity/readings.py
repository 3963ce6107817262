"""The few sums from which every reported quantity follows, and their derivatives. Scaled."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_spin.analyses.sensitivity import links
from fem_spin.discrete.assembler import AnyAssembler
from fem_spin.discrete.balance import balance
from fem_spin.discrete.circuit import Through
from fem_spin.discrete.derivatives import Derivatives
from fem_spin.discrete.fields import STEADY, Fields, State
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, total
from fem_spin.results.integrals import spin_by_region, spin_form


class Readings(NamedTuple):
    """Values, changes or weights. Each array may have further axes in front."""

    conduction: Array  # by contact
    inflows: Array  # of spin, by contact and component
    voltages: Array  # by contact, in volts
    integrals: Array  # the mean spin and then each kind of loss, by region and component
    absorbed: Array  # the spin that interfaces take, by interface, side and component

    @property
    def flat(self) -> Array:
        return np.concatenate([each.ravel() for each in self])

    def shaped(self, flat: Array) -> "Readings":
        """Others of this shape, from the last axis of an array."""
        parts = np.split(flat, np.cumsum([each.size for each in self])[:-1], axis=-1)
        pairs = zip(parts, self, strict=True)
        return Readings(*(part.reshape(*flat.shape[:-1], *own.shape) for part, own in pairs))


class Change(NamedTuple):
    """A first-order change of all that the equations read."""

    inputs: Array  # of the forms
    voltages: Array
    currents: Array  # the given ones
    links: Array  # the inputs of the interfaces' terms

    def plus(self, other: "Change") -> "Change":
        return Change(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Meter:
    """Reads a steady state, and differentiates its residual and its readings. Collective."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.problem, self.state, equations = problem, state, problem.equations
        self._links = links.Links(problem, state)
        self._barriers = {k: forms.residual for k, forms in problem.circuit.barriers.items()}
        forms: tuple[AnyAssembler, ...] = (equations.residual, spin_form(problem))
        forms += tuple(self._barriers.values())
        self._forms = problem.cache.get("derivatives", forms, lambda: Derivatives(equations, forms))

    def _read(
        self, rows: Fields, through: Through, absorbed: Array, voltages: Array, form: AnyAssembler
    ) -> Readings:
        circuit = self.problem.circuit
        integrals = np.array([*spin_by_region(self.problem, self.state, 0.0, form).values()])
        return Readings(
            circuit.conduction(rows, through),
            circuit.spin_inflow(rows, through),
            voltages,
            integrals,
            absorbed,
        )

    @cached_property
    def residual(self) -> Fields:
        return self.problem.residual(self.state)

    @cached_property
    def readings(self) -> Readings:
        through = self.problem.through_barriers(self.state)
        return self._read(
            self.residual,
            through,
            self._links.absorbed,
            self.state.voltages,
            spin_form(self.problem),
        )

    @cached_property
    def floors(self) -> Array:
        """The rounding of the current at each contact's own nodes."""
        return balance(self.problem, self.state, STEADY, self.residual).floors

    def inputs(self, problem: Problem, state: State) -> Change:
        """All that the equations read, for a state of a problem that has the same forms."""
        problem.at(state)
        currents = problem.boundary.currents() / problem.scales.current
        return Change(self._forms.inputs(), state.voltages, currents, links.inputs(problem, state))

    @cached_property
    def _origin(self) -> Array:
        self.problem.at(self.problem.zeros())
        return self._forms.inputs()

    def moved(self, change: Fields) -> Change:
        """A change of the state alone."""
        origin = self._origin
        self.problem.at(change)
        return Change(
            self._forms.inputs() - origin,
            change.voltages,
            0 * change.voltages,
            self._links.moved(change),
        )

    def _rows(self, change: Change) -> tuple[Fields, Through, Array]:
        problem, forward = self.problem, self._forms.forward
        self._forms.take(change.inputs)
        cells = problem.assemble(forward(problem.at(self.state).residual))
        through = {k: problem.assemble(forward(form)) for k, form in self._barriers.items()}
        rows, absorbed = self._links.varied(sum(through.values(), cells), change.links)
        if problem.circuit.has_equations:
            lack = problem.circuit.conduction(rows, through) - change.currents
            rows = replace(rows, voltages=lack)
        return rows, through, absorbed

    def varied_residual(self, change: Change) -> Fields:
        """J δu + (∂R/∂p) δp."""
        return self._rows(change)[0]

    def varied(self, change: Change) -> tuple[Fields, Readings]:
        """The changes of the residual and of the readings."""
        rows, through, absorbed = self._rows(change)
        form = self._forms.forward(spin_form(self.problem))
        return rows, self._read(rows, through, absorbed, change.voltages, form)

    def pulled_back(self, on: Readings, on_rows: Fields, *, by_table: bool = False) -> Array:
        """This rank's part of the gradient of `on` · readings + `on_rows` · residual.

        It is by the unknown fields, or else by the table. This is the transpose of `varied`.
        """
        problem, pack, regions = self.problem, self.problem.layout.pack, self.problem.domain.regions
        # Columns for the charge and the spin, of the weights on each contact's outflow.
        outflow = np.column_stack([4 * (on.conduction + on_rows.voltages), -on.inflows])
        own = np.vstack([outflow * ~problem.circuit.resistive[:, None], np.zeros(4)])
        charge, spin = own[problem.boundary.body, 0], own[problem.boundary.owner, 1:]
        cells = replace(on_rows, n0=on_rows.n0 - charge, n=on_rows.n - spin)
        weighted: list[tuple[AnyAssembler, Array]]
        weighted = [(problem.at(self.state).residual, pack(cells))]
        for k, form in self._barriers.items():
            rows = replace(cells, n0=cells.n0 + outflow[k, 0], n=cells.n + outflow[k, 1:])
            weighted.append((form, pack(rows)))
        if on.integrals.any():
            numbers, integrals = problem.domain.cell_regions, on.integrals.copy()
            volumes = total(problem.comm, np.bincount(numbers, problem.nodes.volumes, len(regions)))
            integrals[0] /= volumes[:, None]
            weighted.append((spin_form(problem), integrals.transpose(1, 0, 2)[numbers].ravel()))
        parts = [self._forms.reverse(*each, by_table=by_table) for each in weighted]
        return np.asarray(
            sum(parts, 0.0 if by_table else self._links.pulled_back(cells, on.absorbed))
        )
