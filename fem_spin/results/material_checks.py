"""Checks of what the further material keys need from the mesh, and of the statistics."""

from typing import Any

import numpy as np

from fem_spin.discrete.coefficients import sample
from fem_spin.discrete.fields import State
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import largest, together, total
from fem_spin.physics.occupation import Occupation, density_of_states
from fem_spin.results import default_diffusivity

type Report = tuple[dict[str, Any], list[str]]

# At this turn across a cell the fitted scheme's Dyakonov-Perel rate is 1% low.
_TURN_LIMIT = 0.35
_PUMPING_LIMIT = 0.01
_DEGENERATE_ABOVE = 1.1  # the factor g in Einstein's relation
_SMALL_POLARIZATION = 0.2


def spin_orbit_turn(problem: Problem, state: State) -> Report:
    """The largest angle by which spin turns across a cell that holds a share of it."""
    nodes, comm, dimension = problem.nodes, problem.comm, problem.domain.dimension
    share = nodes.cell_maximum(np.linalg.norm(state.n, axis=1) / np.maximum(abs(state.n0), 1e-200))
    holds = share > 0.1 * largest(comm, share, 1e-12)
    geometry = nodes.mesh.geometry
    extents = np.ptp(geometry.x[problem.nodes.corners[holds], :dimension], axis=1)
    rates = np.linalg.norm(problem.table["gamma"][holds, :, :dimension], axis=-1)
    turn = largest(comm, rates * extents[:, None], 0)
    limit = _TURN_LIMIT * nodes.degree**2
    if turn <= limit:
        return {"held": True, "turn_per_cell": turn}, []
    return {"held": False, "turn_per_cell": turn}, [
        f"Spin-orbit coupling turns the spin by up to {turn:.2g} rad across a cell, so its "
        f"relaxation is not resolved. Make the cells {turn / limit:.2g} times smaller."
    ]


def pumping_sampled(problem: Problem) -> Report:
    """Whether the rate of pumping has the same integral at the nodes as where it is sampled.

    A spot narrower than the cells is hit by one set of points and missed by the other.
    """
    nodes, table, scales = problem.nodes, problem.table, problem.scales
    sums = np.zeros((len(problem.materials), 2))
    with together(problem.comm):
        for index, region in enumerate(problem.domain.regions):
            rate, cells = problem.materials[index].spin_generation, problem.domain.cells_of(region)
            if callable(rate) and len(cells):
                geometry = nodes.mesh.geometry
                corners = geometry.x[problem.nodes.corners[cells]]
                # A little inside, so that a step at a cell's edge is not taken for a spot.
                corners += 1e-6 * (corners.mean(axis=1, keepdims=True) - corners)
                points = problem.domain.frame.to_metres(corners.reshape(-1, 3))
                given = sample("spin_generation", rate, lambda at=points: at, rows=3)  # type: ignore[misc]
                at_nodes = np.linalg.norm(given, axis=1).reshape(len(cells), -1).mean(axis=1)
                used = np.linalg.norm(table["generation"][cells], axis=2) @ table.weights
                means = [at_nodes * scales.time / scales.density, used]
                sums[index] = np.array(means) @ nodes.volumes[cells]
    at_nodes, used = total(problem.comm, sums.sum(axis=0))
    varies = any(callable(m.spin_generation) for m in problem.materials)
    miss = float(abs(at_nodes - used) / max(at_nodes, used, 1e-300))
    report = {"held": miss <= _PUMPING_LIMIT and (used > 0 or not varies), "difference": miss}
    if report["held"]:
        return report, []
    found = f"two samples of its integral differ by {miss:.1%}" if used else "it is 0 in every cell"
    return report, [
        f"The mesh does not resolve spin_generation: {found}. Give a mesh `size`, and on a stack "
        "a `cross_size`, under the width of the spot."
    ]


def degeneracy(problem: Problem, state: State) -> Report:
    """The largest g in each region whose mass is known, and whether the statistics suit it."""
    factors, tops = {}, problem.nodes.cell_maximum(state.n0) * problem.scales.density
    for region, material in zip(problem.domain.regions, problem.materials, strict=True):
        if material.effective_mass:
            states = density_of_states(material.effective_mass, problem.scales.voltage)
            top = largest(problem.comm, tops[problem.domain.cells_of(region)], 0)
            factors[region] = float(Occupation(states).factor(top))
    degenerate = [region for region, g in factors.items() if g > _DEGENERATE_ABOVE]
    warnings = [
        f"The electrons in {region!r} are degenerate: they diffuse up to {factors[region]:.3g} "
        'times faster than Boltzmann statistics have it. Set statistics = "fermi_dirac".'
        for region in degenerate
        if not problem.occupation.degenerate
    ]
    if degenerate and problem.occupation.degenerate:
        dense = problem.occupation.factor(state.n0 * ~problem.metal) > _DEGENERATE_ABOVE
        r = largest(problem.comm, 2 * np.linalg.norm(state.n[dense], axis=1) / state.n0[dense], 0)
        if r > _SMALL_POLARIZATION:
            warnings.append(
                f"The polarisation 2|n|/n0 of degenerate electrons reaches {r:.2g}. Their law is "
                "for a small one, so expect errors of the order of its square."
            )
    return {"held": not warnings, "einstein_factor": factors}, warnings


def material_checks(problem: Problem, state: State) -> dict[str, Report]:
    """Those that apply to the model. Collective."""
    reports = {}
    if "gamma" in problem.table.shapes:
        reports["spin_orbit_resolution"] = spin_orbit_turn(problem, state)
    if "generation" in problem.table.shapes:
        reports["pumping_resolution"] = pumping_sampled(problem)
    if any(material.effective_mass for material in problem.materials):
        reports["degeneracy"] = degeneracy(problem, state)
    if warnings := default_diffusivity.at_state(problem, state):
        reports["diffusivity_given"] = {"held": False}, warnings
    return reports
