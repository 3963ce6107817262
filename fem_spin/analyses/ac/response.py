"""Small signals about a steady state: the admittance of every contact, and the spin's response.

A response is δ exp(iΩt). It is kept as the real pair (a, b) of δ = a + iΩb, so that a capacitance
has all its digits at low frequencies, and its limit at zero.
"""

import math
from dataclasses import replace

import numpy as np

from fem_spin.analyses.ac.refinement import Refined
from fem_spin.analyses.sensitivity.quantities import Quantities
from fem_spin.analyses.sensitivity.readings import Meter, Readings
from fem_spin.discrete.fields import Fields, State
from fem_spin.discrete.problem import Problem
from fem_spin.errors import ConvergenceError
from fem_spin.files.table import Row
from fem_spin.parallel import Array
from fem_spin.solvers.choice import factorises
from fem_spin.solvers.harmonic import solve_harmonic
from fem_spin.solvers.potential import impose

_DIRECT_TOLERANCE, _ITERATIVE_TOLERANCE = 1e-11, 1e-8
_SPIN_COLUMNS = ("mean_spin_", "spin_current_", "torque_", "contact_torque_", "interface_torque_")


class SmallSignal:
    """The response of one steady state to one contact. Every method is collective."""

    def __init__(self, problem: Problem, state: State, contact: str) -> None:
        self._problem, self._meter = problem, Meter(problem, state)
        self._quantities, zeros = Quantities(self._meter), problem.zeros()
        self._tolerance = _DIRECT_TOLERANCE if factorises(problem) else _ITERATIVE_TOLERANCE
        self._rounding = 0.0  # of the last response, relative
        self._index = problem.boundary.names.index(contact)
        unit = np.eye(len(zeros.voltages))[self._index]
        # A contact whose current is given gets a unit of current; its voltage divides the result.
        self._current = replace(zeros, voltages=unit * problem.boundary.driven)
        volts = unit * ~problem.boundary.driven
        self._jump = impose(problem, zeros, volts) - impose(problem, zeros, zeros.voltages)
        self.unresolved: dict[
            str, float
        ] = {}  # by contact, the floor that a conductance fell under

    def _readings(self, change: Fields) -> tuple[Readings, Readings]:
        """Those of a change, and what its rate adds to them."""
        problem, circuit = self._problem, self._problem.circuit
        own, mass = self._meter.varied(self._meter.moved(change))[1], problem.mass(change)
        currents = circuit.conduction(mass, {})
        if problem.self_consistent:
            currents = currents + circuit.charge(change, mass)
        none = own.shaped(0 * own.flat)
        return own, none._replace(conduction=currents, inflows=circuit.spin_inflow(mass, {}))

    def _response(self, omega: float) -> tuple[Readings, Readings]:
        """The readings a + iΩb for one volt on the contact, at a scaled Ω."""
        linear, driven = Refined(self._meter, omega), self._problem.boundary.driven
        if linear.scaling.is_estimated:
            raise ConvergenceError("barriers hold some charge in. Take a frequency above zero")
        shifted = linear.response(self._current, self._jump, self._tolerance)
        pair, self._rounding = solve_harmonic(linear, shifted, self._tolerance), linear.rounding
        (a, rate_of_a), (b, rate_of_b) = map(self._readings, pair)
        a = a.shaped(a.flat - omega**2 * rate_of_b.flat)
        b = b.shaped(b.flat + rate_of_a.flat)
        a.conduction[driven], b.conduction[driven] = self._current.voltages[driven], 0
        c, d = a.voltages[self._index], b.voltages[self._index]
        size = c**2 + (omega * d) ** 2
        real, imaginary = a.flat * c + omega**2 * b.flat * d, b.flat * c - a.flat * d
        return a.shaped(real / size), a.shaped(imaginary / size)

    def _floors(self, admittances: Array) -> Array:
        """Under these, a scaled conductance is rounding, or what an iterative solve leaves."""
        problem = self._problem
        rounding = self._meter.floors * ~problem.boundary.driven / problem.scales.voltage
        share = max(self._rounding, 1e-15 if factorises(problem) else self._tolerance)
        return np.asarray(abs(self._quantities.closure) @ rounding + share * abs(admittances))

    def row(self, frequency: float) -> Row:
        """One line of ac.csv."""
        problem, scales = self._problem, self._problem.scales
        omega, boundary = 2 * math.pi * frequency * scales.time, problem.boundary
        a, b = self._response(omega)
        G, C = (self._quantities.closure @ each.conduction for each in (a, b))
        floors = self._floors(G + 1j * omega * C)
        row: Row = {"frequency": frequency}
        for k, name in enumerate(boundary.names):
            if lost := 0 < abs(G[k]) <= floors[k]:
                self.unresolved[name] = max(
                    self.unresolved.get(name, 0), floors[k] * scales.current
                )
            row[f"conductance_{name}"] = 0.0 if lost else float(G[k] * scales.current) + 0.0
            row[f"capacitance_{name}"] = float(C[k] * scales.current * scales.time) + 0.0
        names = [f"voltage_{name}" for name in np.array(boundary.names)[boundary.driven]]
        for name in names + [name for name in self._quantities if name.startswith(_SPIN_COLUMNS)]:
            real, rate = (float(self._quantities[name](problem, each)) for each in (a, b))
            row |= {f"{name}_real": real + 0.0, f"{name}_imaginary": omega * rate + 0.0}
        return row
