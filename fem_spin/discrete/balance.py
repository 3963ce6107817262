"""How well a state conserves charge. Values here are scaled.

Summed over a contact's nodes, the residual of the charge equation is a quarter of the inflow of
electrons. So the conventional current into the device is −4 times that sum.
"""

from typing import NamedTuple

import numpy as np

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.discrete.fields import Fields, State, Step
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, total

BALANCE_LIMIT = 1e-7
_EPSILON = float(np.finfo(float).eps)


class Balance(NamedTuple):
    """The currents at the contacts' own nodes, and the charge that they do not account for."""

    currents: Array  # of electrons alone, at each contact
    largest: float  # of those, and of the charge that is redistributed per time
    imbalance: float  # the charge that appears inside the device, per time
    floor: float  # what rounding alone can make of that
    floors: Array  # and of each contact's current

    @property
    def holds(self) -> bool:
        """Whether the imbalance is within the limit, or is rounding."""
        return self.imbalance <= max(BALANCE_LIMIT * self.largest, self.floor)

    @property
    def has_room_to_spare(self) -> bool:
        """Whether the check of the balance would hold easily."""
        return self.imbalance <= max(0.2 * BALANCE_LIMIT * self.largest, 0.1 * self.floor)


def _with_bodies(problem: Problem, state: State, rounding: Array) -> Array:
    """Within a contact's body the rounding of the fluxes cancels. That across its rim is left."""
    boundary, owned = problem.boundary, problem.nodes.owned
    alone = boundary.sums(1.0 * boundary.screens, whole=True) > 0
    rounding = np.where(
        (boundary.metal & np.append(alone, False)[boundary.body])[:owned], 0, rounding
    )
    if junctions := problem.junctions:
        seam = junctions.seam
        leaving = np.diff(seam.gather(boundary.body)[seam.ends])[:, 0] != 0
        levels = 1 + np.abs(state.V) + np.abs(np.log(np.abs(state.n0) + LEAST_DENSITY))
        rounding += (4 * _EPSILON * junctions.at_nodes(links=leaving) * seam.greatest(levels))[
            :owned
        ]
    return rounding


def balance(problem: Problem, state: State, step: Step, residual: Fields) -> Balance:
    """Collective."""
    owned = problem.nodes.owned
    n0, free = state.n0[:owned], (~problem.fixed.n0 | problem.fixed.screened)[:owned]
    circuit, boundary = problem.circuit, problem.boundary
    currents = circuit.conduction(residual, problem.through_barriers(state))
    # A current is the small difference of drift and diffusion at the contact, each of this size.
    density, V = np.abs(state.n0), problem.potential_size(state)
    steady = not step.shift and step.source is None
    if steady:  # Beside a barrier the neighbours are far larger than the contact's own values.
        density, V = (problem.nodes.nearby_maximum(values) for values in (density, V))
    rounding = (_EPSILON * density + 100 * LEAST_DENSITY) * (1 + V)
    rounding = problem.operators.diffusion_diagonal * rounding[:owned]
    if circuit.resistive.any():  # Such a current is a conductance times a difference of levels.
        levels = 1 + V + np.abs(boundary.spread(state.voltages)) / problem.scales.voltage
        own = (4 * _EPSILON * circuit.conductance * levels)[:owned]
        rounding = np.where(boundary.spread(circuit.resistive)[:owned] > 0, own, rounding)
    counted = boundary.carries[:owned]
    if problem.junctions or problem.model.metals:
        rounding, counted = _with_bodies(problem, state, rounding), problem.conducting[:owned]
    floors = 4 * boundary.sums(rounding * counted, whole=True)
    rates = step.shift * problem.operators.volume[:owned]
    sums = (
        4 * residual.n0[:owned][free].sum(),
        4 * _EPSILON * rates @ np.abs(n0),
        rates @ np.abs(n0 - (step.base or state).n0[:owned]) / 2,
    )
    made, floor, moved = total(problem.comm, sums)
    largest = float(np.abs(currents).max(initial=moved))
    if steady:  # The two sums are then equal, and the contacts' has less rounding.
        made = currents.sum()
    return Balance(currents, largest, abs(float(made)), float(floor + floors.sum()), floors)
