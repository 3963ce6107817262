"""The scales on which changes of a state are measured, and with which its Jacobian is solved."""

import copy
import math
from dataclasses import replace

import numpy as np

from fem_spin.discrete.boundary import LEAST_DENSITY
from fem_spin.discrete.enclosures import find_enclosures
from fem_spin.discrete.fields import Fields, State
from fem_spin.discrete.problem import Problem
from fem_spin.discrete.wells import find_traps
from fem_spin.parallel import Array, anywhere, largest, smallest
from fem_spin.solvers.choice import factorises


def _density_scale(problem: Problem, state: State) -> Array:
    """|n0|, or more where it is lost in the rounding of a far larger neighbour."""
    density = np.maximum(np.abs(state.n0), 1e10 * LEAST_DENSITY)
    present = density[problem.conducting]
    if largest(problem.comm, present) > 1e8 * smallest(problem.comm, present):
        density = np.maximum(density, 1e-8 * problem.nodes.nearby_maximum(density))
    return np.asarray(density)


def _parameters(problem: Problem) -> tuple[object, ...]:
    """All that the Jacobian depends on beside the state. Arrays by value, the rest by identity.

    The first three are those that `Scaling.resembles` needs unchanged.
    """
    links, axis = problem.junctions and problem.junctions.key, problem.layout.axis.tobytes()
    return problem.fixed, axis, links, problem.table, problem.circuit.key


class Scaling:
    """The point at which a Jacobian is taken, with the factors for its `rows` and `columns`.

    Columns are scaled by the local density and rows by the diagonal, so the linear solver sees
    relative changes, whatever the dopings are. A column is zero for a prescribed unknown, and a
    row for an equation that is not solved.
    """

    def __init__(self, problem: Problem, state: State, shift: float) -> None:
        self.state, self.shift, self._comm = state, shift, problem.comm
        self._V_th = problem.scales.voltage
        self._parameters = _parameters(problem)
        operators, owned, spread = problem.operators, problem.nodes.owned, problem.layout.spread
        self.density = _density_scale(problem, state)
        # Rounding beside a dense node is a current, which drifts on through a depleted region.
        self.floor = max(1e-8 * largest(self._comm, self.density), 1e-12 * operators.least_doping)
        density, volume = self.density[:owned], operators.volume[:owned]
        self.einstein = problem.occupation.factor(density * ~problem.metal[:owned])
        transport = operators.diffusion_diagonal * self.einstein + shift * volume
        fixed, barriers = problem.fixed, problem.circuit.conductance[:owned] * self.einstein
        charge = transport * density + barriers
        spin = (transport + operators.relaxation[:owned]) * density + barriers
        if problem.surface:
            charge += shift * operators.storage.getDiagonal().array * problem.surface.flags[:owned]
            spin += shift * (operators.capacity[:owned] - volume) * density
        if problem.junctions:
            charge += problem.junctions.at_nodes()[:owned]
            spin += problem.junctions.at_nodes(spin=True)[:owned]
        electric = operators.poisson.getDiagonal().array
        diagonal = spread(charge / 4, spin, electric + volume * density)
        turns = problem.layout.spins == 3 and not factorises(problem)  # Only multigrid asks.
        self.turning = operators.nodal_turning if turns else np.zeros((3, 1))
        conductances = operators.diffusion_diagonal, electric, problem.circuit.conductance
        self._strengths = operators.relaxation, *conductances
        solved = ~spread(fixed.n0 & ~fixed.screened, fixed.n, fixed.V | fixed.screened)
        self.rows = np.divide(1, diagonal, out=np.zeros(solved.shape), where=solved)
        self.columns = ~spread(fixed.n0, fixed.n, fixed.V) * spread(
            density, density, np.ones(owned)
        )
        share = density / (density + self.floor)
        self.significance = spread(share, share, np.ones(owned))  # of each row, from 0 to 1
        # In time, a well's level is held by the charge that it had.
        self.traps = [] if shift else find_traps(problem, state)
        self.enclosures = {} if shift else find_enclosures(problem, state)
        self.bottoms = np.zeros(problem.nodes.count, dtype=bool)
        for trap in self.traps:
            self.bottoms |= trap.bottom

    @property
    def is_estimated(self) -> bool:
        """Whether some well's level or probe's voltage does not follow from a balance of fluxes."""
        gaps = [each.gap is not None for each in self.enclosures.values()]
        return any(gaps) or any(trap.weights for trap in self.traps)

    def point(self) -> "Scaling":
        """A copy for comparisons alone, without the large `rows`, `columns` and `significance`."""
        other = copy.copy(self)
        other.rows = other.columns = other.significance = np.zeros(0)
        return other

    def size(self, change: Fields, floor: float = 0.0) -> float:
        """The largest of |δn0|/n0, |δn|/n0, |δV| and |δU|/V_th, with `floor` added to n0."""
        densities = np.maximum.reduce([np.abs(change.n0), *np.abs(change.n).T])
        sizes = np.maximum(densities / (self.density + floor), abs(change.V))
        return largest(self._comm, sizes, np.abs(change.voltages).max(initial=0) / self._V_th)

    def resembles(self, other: "Scaling", *, spin: bool = True) -> bool:
        """Whether the other's coefficients are all within a factor of 2, at the same contacts.

        Without `spin`, the rates at which spin relaxes and turns do not count.
        """
        if self._parameters[:3] != other._parameters[:3]:
            return False
        pairs = list(zip(self._strengths, other._strengths, strict=True))[not spin :]
        apart = [((a > 2 * b) | (b > 2 * a)).any() for a, b in pairs]
        if spin:  # The axis must not have turned far, either.
            rates = np.maximum(self._strengths[0], other._strengths[0])
            apart.append((np.abs(other.turning - self.turning) > 0.7 * rates).any())
        return not anywhere(self._comm, apart)

    def conducts_like(self, other: "Scaling") -> bool:
        """Whether its densities and its shift are also within a tenth, and nothing is trapped."""
        if self.traps or self.enclosures or other.traps or other.enclosures:
            return False
        change = other.state - self.state
        moved = self.size(replace(change, V=0 * change.V, voltages=0 * change.voltages))
        alike = moved <= 0.1 and abs(other.shift - self.shift) <= 0.1 * self.shift
        return alike and self.resembles(other, spin=False)

    def distance(self, problem: Problem, state: State, shift: float, weight: float) -> float:
        """`moved`, but infinite for other parameters."""
        same = _parameters(problem) == self._parameters
        return self.moved(state, shift, weight) if same else math.inf

    def moved(self, state: State, shift: float, weight: float) -> float:
        """How far another point is. A change of the shift by a factor e counts as `weight`."""
        steps = abs(math.log((shift or 1e-100) / (self.shift or 1e-100)))
        return self.size(state - self.state) + weight * steps
