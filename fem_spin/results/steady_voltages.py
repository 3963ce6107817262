"""How well rounding lets a steady state's given currents determine their voltages."""

from typing import Any

import numpy as np

from fem_spin.discrete.balance import Balance
from fem_spin.discrete.enclosures import find_enclosures
from fem_spin.discrete.fields import State
from fem_spin.discrete.problem import Problem
from fem_spin.errors import ConvergenceError
from fem_spin.parallel import Array
from fem_spin.results.steady_currents import has_spin
from fem_spin.solvers.linearisation import Linearisation

# A voltage is uncertain if rounding can move it by this share of the bias.
_LIMIT = 1e-5


def _floors(problem: Problem, state: State, currents: Array) -> Array:
    """The change of each voltage that these changes of the currents can make."""
    floors = np.zeros(len(currents))
    try:
        if equations := Linearisation.at(problem, state).voltages(1e-6):
            contacts, inverse = equations[0].contacts, equations[1].inverse
            floors[contacts] = np.abs(inverse) @ currents[contacts]
    except ConvergenceError:
        floors[~problem.fixed.voltages] = problem.limits.voltage
    return np.asarray(np.fmin(floors, problem.limits.voltage))


def voltage_report(
    problem: Problem, state: State, report: Balance
) -> tuple[dict[str, Any], list[str]]:
    """The check `voltage_floor`, and its warnings. Collective."""
    boundary, V_th = problem.boundary, problem.scales.voltage
    enclosures, rounding = find_enclosures(problem, state), report.floors.copy()
    for k, enclosure in enclosures.items():
        rounding[k] = enclosure.floor if enclosure.gap is None else 0
    biased, uncertain, warnings = boundary.is_biased(state.voltages), {}, []
    if enclosures or (biased and report.floor > _LIMIT * report.largest):
        floors = _floors(problem, state, rounding)
        stirred = biased or has_spin(problem, state)  # or else the network's level is exact
        limit = _LIMIT * (np.ptp(state.voltages[~boundary.gates]) if biased else V_th)
        for k, name in enumerate(boundary.names):
            if stirred and k in enclosures and enclosures[k].estimated:
                uncertain[name] = 3 * V_th
                warnings.append(
                    f"The probe {name!r} is cut off by barriers whose leakage is under the "
                    "rounding floor. Its voltage is estimated without spin, and may be off by a "
                    f"few thermal voltages ({1e3 * V_th:.2g} mV each)."
                )
            elif floors[k] > limit:
                uncertain[name] = float(floors[k])
                warnings.append(
                    f"The current into {name!r} changes so little with its voltage that rounding "
                    f"leaves the voltage uncertain by {floors[k]:.2g} V."
                )
    return {"uncertain": uncertain}, warnings
