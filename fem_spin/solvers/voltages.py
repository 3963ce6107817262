"""The rows and columns that the unknown voltages add to the Jacobian.

    [ A  B ] [ δu ]   [ f ]
    [ C  D ] [ δU ] = [ g ]

There are only a few, and they are dense. So they stand beside the sparse matrix A, and are
eliminated with one solve by A for each. A contact with an enclosure has that one's equation, which
is a sum of others; see `discrete/enclosures.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.problem import Problem
from fem_spin.errors import ConvergenceError
from fem_spin.parallel import Array, total
from fem_spin.solvers.border import across_barriers
from fem_spin.solvers.scaling import Scaling


class Elimination(NamedTuple):
    """The rows of (A⁻¹B)ᵀ, and the inverse of the contacts' conductances D − C A⁻¹B."""

    responses: Array
    inverse: Array


class UnknownVoltages:
    """B, C and D for the scaled A, with δU in volts. Every method is collective."""

    def __init__(
        self, problem: Problem, scaling: Scaling, jacobian: PETSc.Mat, rims: dict[int, Array]
    ) -> None:
        """`jacobian` is not scaled yet, and the problem's forms are at its state.

        `rims` has `across_rim` for each enclosure.
        """
        self._comm, self.contacts = problem.comm, np.flatnonzero(~problem.fixed.voltages)
        layout, circuit, V_th = problem.layout, problem.circuit, problem.scales.voltage
        nothing, count = np.zeros(problem.nodes.count), len(self.contacts)
        x, y = jacobian.createVecs()

        def charge_rows(weights: Array) -> Array:
            return layout.spread(weights, nothing, nothing)

        # A voltage moves V where that is prescribed, and enters a barrier's term directly.
        on = 1.0 * (problem.boundary.owner == self.contacts[:, None])
        # The metal that a contact has to itself moves along, and counts as part of it.
        body = 1.0 * (problem.boundary.body == self.contacts[:, None])
        moved = (on * ~problem.fixed.V - body) / V_th
        self.moves = np.array([layout.spread(nothing, nothing, each) for each in moved])
        direct, columns = np.zeros((2, *self.moves.shape))
        for k, index in enumerate(self.contacts.tolist()):
            if barrier := circuit.barriers.get(index):
                direct[k] = problem.vector(barrier.by_voltage) / V_th
            x.array[:] = self.moves[k]
            jacobian.mult(x, y)
            columns[k] = y.array_r + direct[k]

        counted, whole = (
            body * ~circuit.resistive[self.contacts, None],
            direct @ charge_rows(nothing + 1),
        )
        rows, self.sums = np.zeros((2, *self.moves.shape))
        corner, self.mixing = np.zeros((count, count)), np.eye(count)
        self._defects: dict[int, float] = {}
        for k, index in enumerate(self.contacts.tolist()):
            enclosure = scaling.enclosures.get(index)
            if enclosure is None:
                x.array[:] = layout.spread(-4 * counted[k], nothing, -scaling.shift * on[k])
                jacobian.multTranspose(x, y)
                barrier = circuit.barriers.get(index)
                rows[k] = y.array_r + (
                    4 * problem.vector(barrier.charge_gradient(1)) if barrier else 0
                )
                corner[k] = direct @ x.array_r + 4 * whole * self.mixing[k]
            elif enclosure.gap is None:
                inside, self.mixing[k] = enclosure.inside, enclosure.contacts[self.contacts]
                rows[k] = -4 * (rims[index] + across_barriers(problem, inside, enclosure.contacts))
                corner[k] = [
                    4 * own @ charge_rows(share - inside)
                    for own, share in zip(direct, self.mixing[k], strict=True)
                ]
                self.sums[k] = 4 * charge_rows(self.mixing[k] @ counted - inside)
                self._defects[k] = -enclosure.lack
            else:
                corner[k, k], self.mixing[k], self._defects[k] = (
                    1 / self._comm.size,
                    0,
                    enclosure.gap,
                )
        self._corner = total(self._comm, corner + rows @ self.moves.T)
        self._columns, self.rows = columns * scaling.rows, rows * scaling.columns
        self.sums /= np.where(scaling.rows > 0, scaling.rows, np.inf)
        self.elimination: Elimination | None = None

    def targets(self, load: Array, currents: Array) -> Array:
        """g, for a scaled load f and the right-hand sides of the contacts' own equations."""
        return np.asarray(
            self.mixing @ currents[self.contacts] + total(self._comm, self.sums @ load)
        )

    def defects(self, lack: Array) -> Array:
        """g in a Newton step, for the residual of the contacts' own equations."""
        return np.array([self._defects.get(k, -own) for k, own in enumerate(lack[self.contacts])])

    def eliminate(self, solve: Callable[[Array], Array]) -> Elimination:
        """Find what each voltage does to the fields, by a `solve` with A, unless that is known."""
        if self.elimination is None:
            responses = np.array([solve(column) for column in self._columns])
            conductance = self._corner - total(self._comm, self.rows @ responses.T)
            size = np.maximum(np.abs(conductance).max(axis=1), 1e-300)
            try:
                inverse = np.linalg.inv(conductance / size[:, None]) / size
            except np.linalg.LinAlgError:
                raise ConvergenceError(
                    "a contact's current does not depend on its voltage"
                ) from None
            self.elimination = Elimination(responses, inverse)
        return self.elimination

    def completed(self, by: Elimination, solution: Array, targets: Array) -> tuple[Array, Array]:
        """δu and δU, from A⁻¹f and g."""
        voltages = by.inverse @ (targets - total(self._comm, self.rows @ solution))
        return solution - voltages @ by.responses, voltages

    def multipliers(self, by: Elimination, gradient: Array, by_voltages: Array) -> Array:
        """The weights of these equations in a transposed solve."""
        return np.asarray((by_voltages - total(self._comm, by.responses @ gradient)) @ by.inverse)
