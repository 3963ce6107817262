"""A converged state, and what follows from it, in SI."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fem_spin.device import units
from fem_spin.discrete.mixed import WeakForm
from fem_spin.discrete.sampling import sample_rows
from fem_spin.errors import InputError
from fem_spin.files import record
from fem_spin.files.folder import Folder
from fem_spin.files.writer import write_solution
from fem_spin.parallel import Array
from fem_spin.results import checks
from fem_spin.results.currents import balance, steady_currents
from fem_spin.results.profile import Profile

if TYPE_CHECKING:
    from fem_spin.problem import Problem


class Solution:
    """Attributes are the same on all ranks, and free to read. Methods are collective.

    By contact: `voltages`; `currents`, conventional and into the device; `spin_currents`, the
    angular momentum that flows in; `current_polarization`, 2j/j0, or None where no current flows.
    By region: `mean_spin`; `torque` on the magnet, ħω∫m×n; `relaxation`, ħ∫n/τ.
    In 1D the currents, torques and energies are per m², and in 2D per m.
    """

    def __init__(
        self,
        problem: "Problem",
        voltages: Array,
        *,
        time: float | None = None,
        total_currents: Array | None = None,
    ) -> None:
        system, scales, names = problem.system, problem.scales, problem.boundary.names
        self._problem, self._coefficients = problem, problem.table.edition
        self._rows, self._conducting = system.expand(system.values), problem.table.conducting
        self._case = record.resolved_case(problem)
        self.device, self.scales, self.time = problem.device, scales, time
        self.unknowns = problem.unknowns
        self.newton_iterations = problem.effort.nonlinear
        self.linear_iterations = problem.effort.linear
        self.contraction_rate = problem.effort.contraction
        self.history: dict[str, Array] = {}
        self.magnetoresistance: float | None = None

        residual = system.residual()
        report = balance(problem, residual)
        electrons = (
            report.currents if time is not None else steady_currents(problem, residual, report)
        )
        currents = electrons if total_currents is None else total_currents
        spins = problem.boundary.sums(residual[:, 1:-1]) @ system.axes.T
        self.current_unit = scales.unit("A")
        self.voltages = dict(zip(names, voltages.tolist(), strict=True))
        self.currents = dict(zip(names, (currents * scales.current + 0.0).tolist(), strict=True))
        self.spin_currents = dict(zip(names, spins * scales.torque, strict=True))
        self.current_polarization = {
            name: -2 * spin / flow if abs(flow) > report.floor else None
            for name, spin, flow in zip(names, spins, electrons, strict=True)
        }
        regions = dict(zip(problem.domain.regions, problem.integrals.by_region(), strict=True))
        self.mean_spin = {name: rows[0] * scales.density for name, rows in regions.items()}
        self.torque = {name: rows[1] * scales.torque for name, rows in regions.items()}
        self.relaxation = {name: rows[2] * scales.torque for name, rows in regions.items()}
        if time == 0:  # Before the first step the residual is ∂t n0 itself, and no charge is lost.
            report = report._replace(imbalance=0.0)
        # In time the total currents can vanish while charge moves, as in a symmetric device.
        largest = float(np.abs(currents).max(initial=0 if time is None else report.largest))
        self.checks = checks.all_checks(problem, report, largest)

    @property
    def warnings(self) -> list[str]:
        """What the checks found, each with what to change."""
        return list(self.checks["warnings"])

    def _in_si(self, rows: Array) -> dict[str, Array]:
        densities = rows[:, :4] * self.scales.density
        potential = -rows[:, 4] * self.scales.voltage + 0.0
        return {"n0": densities[:, 0], "n": densities[:, 1:], "potential": potential}

    def sample(self, points: ArrayLike) -> dict[str, Array]:
        """x, y, z, n0, n1, n2, n3 and potential at rows (x, y, z) in m. Outside the mesh: NaN."""
        given = np.atleast_2d(np.asarray(points, dtype=float))
        if given.ndim != 2 or not 1 <= given.shape[1] <= 3 or not len(given):
            raise InputError("points", "must be rows of one to three coordinates")
        metres = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
        values = self._in_si(sample_rows(self._problem.nodes, self._rows, self._conducting, metres))
        columns = [*metres.T, values["n0"], *values["n"].T, values["potential"]]
        return dict(zip(("x", "y", "z", "n0", "n1", "n2", "n3", "potential"), columns, strict=True))

    def profile(self, points: int = 201, line: Any = None) -> dict[str, Array]:
        """`sample` on a line (start, end), by default a stack's axis."""
        positions = Profile(points=points, line=line).positions(self._problem)
        if positions is None:
            raise InputError("line", "is needed for a mesh from a file, as (start, end)")
        return self.sample(positions)

    def fields(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """This rank's arrays of the field files: those at nodes, and those in cells."""
        problem, scales, domain = self._problem, self.scales, self._problem.domain
        with problem.holding(self._rows, self._coefficients):
            fluxes = problem.integrals.fluxes()
            magnetization = np.array(problem.table["m"].mean(axis=1))
        if not np.array_equal(domain.frame.axes, np.eye(3)):
            fluxes = fluxes @ domain.frame.axes.T
        per_area = scales.length ** (1 - scales.dimension)
        fluxes[:, 0] *= -scales.current * per_area
        fluxes[:, 1:] *= scales.torque * per_area
        in_cells: dict[str, Array] = {
            "region": np.array(list(domain.regions.values()), dtype=np.int32)[domain.cell_regions],
            "semiconductor": self._conducting.astype(np.uint8),
            "magnetization": magnetization,
            "current": fluxes[:, 0],
        }
        for k in (1, 2, 3):
            in_cells[f"spin_current_{k}"] = fluxes[:, k]
        return self._in_si(self._rows), in_cells

    def function(self, name: str) -> fem.Function:
        """The field "n0", "n" or "potential" in SI, on the mesh scaled by `scales.length`."""
        nodes, values = self._problem.nodes, self._in_si(self._rows)
        units.choice("name", name, values)
        function = fem.Function(nodes.blocked(3) if name == "n" else nodes.space, name=name)
        function.x.array[:] = values[name].ravel()
        return function

    def weak_form(self) -> WeakForm:
        """The proof's forms at this solution's potential, with the solution as `w`."""
        with self._problem.holding(self._rows, self._coefficients):
            weak = WeakForm(self._problem, frozen=True)
        weak.take(self._rows)
        weak.scales = self.scales
        return weak

    def summary(self) -> dict[str, Any]:
        """The content of summary.json. Not collective."""
        regions = {
            name: {
                "number": number,
                "mean_spin": self.mean_spin[name],
                "torque": self.torque[name],
                "relaxation": self.relaxation[name],
            }
            for name, number in self._problem.domain.regions.items()
        }
        return {
            "converged": True,
            "dimension": self.scales.dimension,
            "unknowns": self.unknowns,
            "ranks": self._problem.comm.size,
            "newton_iterations": self.newton_iterations,
            "linear_iterations": self.linear_iterations,
            "linear_solver": "direct" if self._problem.direct else "iterative",
            "contraction_rate": self.contraction_rate,
            "time": self.time,
            "voltages": self.voltages,
            "currents": self.currents,
            "current_unit": self.current_unit,
            "spin_currents": self.spin_currents,
            "current_polarization": self.current_polarization,
            "torque_unit": self.scales.unit("J"),
            "regions": regions,
            "magnetoresistance": self.magnetoresistance,
            "checks": self.checks,
            "case": self._case,
            "versions": record.versions(),
        }

    def save(
        self, path: str | Path, *, profile: Profile | None = None, overwrite: bool = False
    ) -> None:
        """Write summary.json, profile.csv and the fields into a folder."""
        with Folder(path, self._problem.comm, overwrite=overwrite) as folder:
            (profile or Profile()).check(self._problem)
            folder.begin(self._case | {"dimension": self.scales.dimension})
            write_solution(self._problem, self, folder.path, profile)
