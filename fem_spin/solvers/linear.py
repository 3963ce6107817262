"""Chooses the linear solver of the Newton system, around the user's own options."""

from typing import Any

from fem_spin.discrete.nodes import Nodes
from fem_spin.solvers import preconditioner, presets
from fem_spin.solvers.options import Solver

# These work on PETSc's blocked format. Any other choice gets a scalar matrix.
_BLOCKED = {"lu", "ilu", "bjacobi", "asm", "jacobi", "pbjacobi", "none", "python"}


def is_direct(solver: Solver, nodes: Nodes) -> bool:
    """Whether systems are factorised. A `pc_type` from the user decides first."""
    chosen = solver.overrides().get("pc_type")
    if chosen is not None:
        return bool(chosen == "lu")
    return presets.prefers_direct(nodes) if solver.linear == "auto" else solver.linear == "direct"


def newton_options(nodes: Nodes, direct: bool, overrides: dict[str, Any]) -> dict[str, Any]:
    """All options of the SNES: ours, overridden key by key."""
    krylov = presets.KRYLOV | preconditioner.OPTIONS | {"pc_type": "python"}
    krylov |= presets.prefixed("smoother_", presets.smoother(nodes))
    options = presets.NEWTON | (presets.direct(nodes) if direct else krylov) | overrides
    factoriser = options.get("pc_factor_mat_solver_type", "petsc")
    blocked = options["pc_type"] in _BLOCKED and factoriser in ("petsc", "mumps")
    return {"mat_type": "baij" if blocked else "aij"} | options
