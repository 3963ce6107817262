"""The least eigenvalue of the assembled a0 against the H1 seminorm, by SLEPc."""

from typing import Any

import ufl
from petsc4py import PETSc

from fem_spin.discrete.compiler import compile_form
from fem_spin.discrete.problem import Problem
from fem_spin.errors import ConvergenceError, InputError
from fem_spin.forms import terms
from fem_spin.solvers import presets
from fem_spin.solvers.choice import factorises
from fem_spin.solvers.options import publish


def _matrices(problem: Problem) -> list[PETSc.Mat]:
    """a0 and the seminorm, on the functions that vanish at the contacts.

    Both forms ignore constants, so fixing one node of a part with no contact changes nothing.
    """
    from dolfinx.fem.petsc import assemble_matrix

    nodes, c = problem.nodes, problem.at(problem.zeros()).c
    space = nodes.blocked(4)
    w, phi = ufl.TrialFunction(space), ufl.TestFunction(space)
    seminorm = c.semiconductor * ufl.inner(ufl.grad(w), ufl.grad(phi)) * c.dx
    free = ~(problem.fixed.n0 | problem.closed_nodes)[: nodes.owned]
    rows = PETSc.IS().createBlock(
        4, nodes.numbers[: nodes.owned][free].astype(PETSc.IntType), nodes.comm
    )
    matrices = []
    for form in (terms.a0(w, phi, c, problem.solver.terms.flux), seminorm):
        matrix = assemble_matrix(compile_form(form, nodes.comm))
        matrix.assemble()
        matrices.append(matrix.createSubMatrix(rows, rows))
    return matrices


def least_eigenvalue(problem: Problem) -> float | None:
    """min a0(w, w)/‖∇w‖² in m²/s, or None if no unknown is free. Collective."""
    try:
        from slepc4py import SLEPc
    except ImportError:
        raise InputError(
            "", "the eigenvalue check needs slepc4py; install it beside petsc4py"
        ) from None

    a0, seminorm = _matrices(problem)
    if not a0.getSize()[0]:
        return None
    # The spectrum fills an interval and is dense at its lower end, where LOBPCG's estimate
    # settles long before its vector does. The error of the value is about the tolerance squared.
    inverse: dict[str, Any] = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    if not factorises(problem):
        inverse = presets.SYMMETRIC_MULTIGRID | presets.coarsening(problem.nodes)
    options: dict[str, Any] = {
        "eps_type": "lobpcg",
        "eps_tol": 1e-4,
        "eps_max_it": 5000,
        "eps_conv_rel": True,
    }
    if a0.getSize()[0] <= 200:
        options = {"eps_type": "lapack"}
    eps = SLEPc.EPS().create(problem.comm)
    eps.setOptionsPrefix(
        publish(problem, options | presets.prefixed("st_", {"ksp_type": "preonly"} | inverse))
    )
    eps.setOperators(a0, seminorm)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setFromOptions()
    eps.getST().setPreconditionerMat(seminorm)
    eps.solve()
    if eps.getConverged() < 1:
        raise ConvergenceError("the least eigenvalue of a0 did not converge; try a coarser mesh")
    return float(eps.getEigenvalue(0).real) * problem.scales.diffusivity
