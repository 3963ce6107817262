"""PETSc options, each set with its reason."""

from typing import Any

from fem_spin.discrete.nodes import Nodes

NEWTON: dict[str, Any] = {
    "snes_type": "newtonls",
    # The update is limited node by node instead; no merit function suits every density scale.
    "snes_linesearch_type": "basic",
    # A depletion edge moves a few cells in each. `stopping.py` ends hopeless solves far sooner.
    "snes_max_it": 300,
    "snes_max_funcs": 100_000,
}

# The flexible method spares the last application of the preconditioner, and allows any.
KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": 30, "ksp_max_it": 200}
# On large meshes that counts for little, and fewer vectors save a tenth of the memory.
LEAN_KRYLOV = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 20}
LEAN_NODES = 100_000

# In 2D so many steps cost about as much as a factorisation, which then takes over.
BEFORE_LU = {"ksp_max_it": 60}

# Where cells span many thermal voltages, the multigrid cycles can amplify an error. This does
# without them. From the left it measures the update, whose rows rounding cannot dominate.
FALLBACK: dict[str, Any] = {
    "ksp_type": "gmres",
    "ksp_pc_side": "left",
    "ksp_rtol": 1e-9,
    "ksp_atol": 0.0,
    "ksp_gmres_restart": 100,
    "ksp_max_it": 500,
    "pc_type": "asm",
    "sub_pc_type": "ilu",
    "sub_pc_factor_levels": 2,
}
# On more nodes than this it takes too many steps, and too much memory.
FALLBACK_NODES = 200_000

# Smoothed aggregation for symmetric operators. A small threshold keeps aggregates from crossing
# a jump of many decades in the coefficient, or the long side of a flat cell.
SYMMETRIC_MULTIGRID: dict[str, Any] = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_reuse_interpolation": True,
    "pc_gamg_coarse_eq_limit": 300,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    # PETSc's test for a zero pivot is absolute, and our entries span many decades.
    "mg_coarse_sub_pc_factor_zeropivot": 1e-300,
    "mg_coarse_sub_pc_factor_shift_type": "none",
}

# On the levels of `levels.py`.
SHARED: dict[str, Any] = {"pc_type": "mg", "pc_mg_cycle_type": "v"}

# Barriers, interfaces and probes are solved a thousand times further, and take more solves. That
# repays the set-up of aggregates that follow flat cells more closely.
THOROUGH: dict[str, Any] = {"pc_gamg_threshold": 0.025}

# A rough solve first tries a short cut, for as many steps as a multigrid of its own would cost to
# set up. On up to so many nodes that is `sweeps`, and on more the `SHARED` levels.
SHORT_CUT: dict[str, Any] = {"ksp_max_it": 60}
SWEPT_NODES = 30_000

# Plain aggregation keeps the upwinding of a drift operator on the coarse levels. The W-cycle
# makes up for its poor interpolation.
DRIFT_MULTIGRID = SYMMETRIC_MULTIGRID | {
    "pc_gamg_agg_nsmooths": 0,
    "pc_mg_cycle_type": "w",
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_levels_sub_pc_factor_zeropivot": 1e-300,
}

# Where drift is weak even on the coarse levels, smoothed aggregates take a third of the steps.
WEAK_DRIFT: dict[str, Any] = {"pc_gamg_agg_nsmooths": 1, "pc_mg_cycle_type": "v"}


def coarsening(nodes: Nodes) -> dict[str, Any]:
    """How multigrid forms its aggregates.

    Squaring the graph is slow, above all in parallel. But there PETSc's other way, MIS-2, never
    ends if the threshold cuts off a cluster of a few nodes.

    With flat cells only the first level has the threshold. The others would coarsen along one axis
    alone, and their smoothed matrices would fill up, to thousands of entries in a row.
    """
    below = {"pc_gamg_threshold_scale": 0.0} if nodes.has_flat_cells else {}
    return {"pc_gamg_aggressive_square_graph": nodes.comm.size > 1} | below


def quick_products(nodes: Nodes) -> dict[str, Any]:
    """For a matrix whose coarse form is made only once. PETSc has this way on one rank only."""
    return {"matptap_via": "rap"} if nodes.comm.size == 1 else {}


def sweeps(nodes: Nodes) -> dict[str, Any]:
    """Over-relaxation. PETSc has Eisenstat's cheaper form of it on one rank only."""
    kind = "eisenstat" if nodes.comm.size == 1 else "sor"
    return SHORT_CUT | {"pc_type": kind, f"pc_{kind}_omega": 1.5}


def direct(nodes: Nodes) -> dict[str, Any]:
    """LU. A 1D matrix on one rank is banded, and MUMPS's set-up would outweigh its solve."""
    banded = nodes.domain.dimension == 1 and nodes.comm.size == 1
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "lu"}
    if banded:
        return options | {"pc_factor_mat_ordering_type": "natural", "pc_factor_zeropivot": 0.0}
    return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}


def smoother(nodes: Nodes) -> dict[str, Any]:
    """Block ILU(0). With one layer of overlap, many ranks need hardly more steps than one.

    Overlap costs a copy of the Jacobian, which the single cut between two ranks does not repay.
    """
    return {"pc_type": "asm" if nodes.comm.size > 2 else "bjacobi", "sub_pc_type": "ilu"}


def prefixed(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options of a nested solver."""
    return {prefix + key: value for key, value in options.items()}
