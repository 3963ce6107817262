"""A state with all that is needed to look at it later, held as plain arrays."""

import weakref

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fem_spin.device import units
from fem_spin.discrete.fields import State
from fem_spin.discrete.problem import Problem
from fem_spin.discrete.sampling import sample_rows
from fem_spin.errors import InputError
from fem_spin.parallel import Array, anywhere
from fem_spin.results import potentials
from fem_spin.results.integrals import mean_fluxes


def device_arrays(problem: Problem) -> tuple[dict[str, Array], dict[str, Array]]:
    """The arrays of the field files that need no solve: those at nodes, and those in cells."""
    domain, m = problem.domain, problem.table["m"]
    return {"contact": problem.boundary.owner.astype(np.int32) + 1}, {
        "region": np.array(list(domain.regions.values()), dtype=np.int32)[domain.cell_regions],
        "semiconductor": problem.table.conducting.astype(np.uint8),
        "magnetization": m.mean(axis=1) if m.shape[1] > 1 else m[:, 0],
    }


class Snapshot:
    """It keeps no DOLFINx or PETSc object alive, but makes them again if need be. Collective."""

    def __init__(self, problem: Problem, state: State) -> None:
        self.state, self.device, self.scales = state, problem.device, problem.scales
        self.recipe, self._table = problem.discretisation.recipe, problem.table
        self._level, self._occupation = problem.boundary.level, problem.occupation
        self._metal = problem.metal
        self._problem = weakref.ref(problem)

    def problem(self) -> Problem:
        """The problem that the state belongs to, or an equal one."""
        original = self._problem()
        if not anywhere(self.recipe.comm, original is None) and original:
            return original
        return Problem(self.recipe.build(), self.device, table=self._table, spins=self.state.n)

    def in_si(self, state: State, stored: bool = False) -> dict[str, Array]:
        """n0, n and the potential φ. A metal has no n0, and its true n unless `stored`."""
        density, voltage, n = self.scales.density, self.scales.voltage, state.n
        if "metal" in self._table.shapes and not stored:
            n = n * self._capacity_at_nodes()[:, None]
        return {
            "n0": state.n0 * density * ~self._metal,
            "n": n * density,
            "potential": 0.0 - state.V * voltage,
        }

    def _at_nodes(self, stored: bool = False) -> dict[str, Array]:
        level, splitting = potentials.electrochemical(
            self.state, self.scales.voltage, self._occupation
        )
        level -= self._level * self.scales.voltage
        found = self.in_si(self.state, stored) | {"mu0": level, "mus": splitting}
        if "metal" in self._table.shapes:
            metal, voltage = self._metal, self.scales.voltage
            level[metal], splitting[metal] = (
                voltage * self.state.V[metal],
                2 * voltage * self.state.n[metal],
            )
            found["n0"][metal] = np.nan
        return found

    def _capacity_at_nodes(self) -> Array:
        """Where two metals join, the spin density jumps, and the node gets its mean."""
        nodes, table = self.recipe.build().nodes, self._table
        volume = nodes.lump(table.conducting)
        return np.asarray(nodes.lump(table.mean("capacity")) / np.where(volume > 0, volume, 1))

    def sample(self, points: ArrayLike) -> dict[str, Array]:
        """See `Solution.sample`."""
        given = np.atleast_2d(np.asarray(points, dtype=float))
        if given.ndim != 2 or not 1 <= given.shape[1] <= 3 or not len(given):
            raise InputError("points", "must be rows of one to three coordinates")
        return self._sample(np.pad(given, ((0, 0), (0, 3 - given.shape[1]))), {})

    def _sample(self, metres: Array, more: dict[str, Array]) -> dict[str, Array]:
        nodal: dict[str, Array] = {}
        for name, values in self._at_nodes(stored=True).items():
            vector = values.ndim > 1
            nodal |= (
                {f"{name}{k + 1}": values[:, k] for k in range(3)} if vector else {name: values}
            )
        nodal |= more
        nodes, rows = self.recipe.build().nodes, np.column_stack(list(nodal.values()))
        factors = {}
        if "metal" in self._table.shapes:
            factors = {list(nodal).index(f"n{k}"): self._table.mean("capacity") for k in (1, 2, 3)}
        sampled, electrons = sample_rows(nodes, rows, self._table.conducting, metres, factors)
        columns = dict(zip("xyz", metres.T, strict=True)) | dict(zip(nodal, sampled.T, strict=True))
        insulating = ~electrons & np.isfinite(columns["potential"])
        for name in set(nodal) - {"potential"}:
            columns[name][insulating] = np.nan if name.startswith("mu") else 0.0
        return columns

    def profile(self, positions: Array) -> dict[str, Array]:
        """`sample` at `positions` on a line, with the polarisation of the current along it."""
        problem = self.problem()
        direction = (positions[-1] - positions[0]) @ problem.domain.frame.axes
        along = mean_fluxes(problem, self.state) @ direction / (np.linalg.norm(direction) or 1.0)
        along = np.pad(along, ((0, 0), (0, 4 - along.shape[1])))
        names, nodal = (
            ("j0", "j1", "j2", "j3", "floor"),
            potentials.fluxes_at_nodes(problem, self.state, along),
        )
        columns = self._sample(positions, dict(zip(names, nodal.T, strict=True)))
        charge, *spins, floor = (columns.pop(name) for name in names)
        charge = np.where(np.abs(charge) > floor, charge, np.nan)
        return columns | {f"polarization{k + 1}": 2 * j / charge + 0.0 for k, j in enumerate(spins)}

    def fields(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """See `Solution.fields`."""
        problem, scales = self.problem(), self.scales
        domain, fluxes = problem.domain, mean_fluxes(problem, self.state)
        polarization = potentials.polarization_in_cells(problem, self.state, fluxes)
        axes = domain.frame.axes.T / scales.area
        at_nodes, in_cells = device_arrays(problem)
        in_cells |= {
            "current": fluxes[:, 0] @ (-scales.current * axes),
            "polarization": polarization,
        }
        for k in (1, 2, 3):
            # Zeros that are never written to take no memory.
            spin = fluxes[:, k] @ (scales.torque * axes) if problem.layout.spins else None
            in_cells[f"spin_current_{k}"] = np.zeros(polarization.shape) if spin is None else spin
        return self._at_nodes() | at_nodes, in_cells

    def function(self, name: str) -> fem.Function:
        """See `Solution.function`."""
        nodes, values = self.recipe.build().nodes, self._at_nodes()
        units.choice("name", name, values)
        function = fem.Function(
            nodes.blocked(3) if name in ("n", "mus") else nodes.space, name=name
        )
        function.x.array[:] = values[name].ravel()
        return function
