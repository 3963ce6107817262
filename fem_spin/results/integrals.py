"""Cell and region integrals of a state, by the same terms and rules as the residual. Scaled."""

import numpy as np
import ufl
from dolfinx import fem

from fem_spin.discrete.assembler import AnyAssembler, Assembler
from fem_spin.discrete.equations import Equations
from fem_spin.discrete.fields import State, Step
from fem_spin.discrete.problem import Problem
from fem_spin.memory import REUSED_BYTES, return_freed_memory
from fem_spin.parallel import Array, total


def _cell_test(equations: Equations, *shape: int) -> ufl.Argument:
    return ufl.TestFunction(fem.functionspace(equations.nodes.mesh, ("DG", 0, shape)))


def _flux_form(equations: Equations, spins: int) -> Assembler:
    flux = equations.model.flux(equations.unknowns, equations.c)
    flux = flux if spins else ufl.as_tensor([flux[0, :]])
    form = ufl.inner(flux, _cell_test(equations, *flux.ufl_shape)) * equations.c.dx
    return Assembler(form, equations.nodes)


def _spin_form(equations: Equations) -> Assembler:
    """The mass, and the terms under each heading of the spin balance, tested with constants."""
    model, x, c = equations.model, equations.unknowns, equations.c
    test = _cell_test(equations, 3 * (1 + len(model.balances)))
    first, *others = (
        ufl.as_vector([0, test[k], test[k + 1], test[k + 2]]) for k in range(0, len(test), 3)
    )
    tests = dict(zip(model.balances, others, strict=True))
    losses = [term.form(x, tests[term.balance], c) for term in model.terms if term.balance]
    return Assembler(sum(losses, model.mass(x.u, first, c)), equations.nodes)


def flux_form(problem: Problem) -> Assembler:
    """In each cell, the integral of (j0, j1, j2, j3). Collective."""
    equations, spins = problem.equations, problem.layout.spins
    return problem.cache.get("flux form", (equations,), lambda: _flux_form(equations, spins))


def _mean_fluxes(problem: Problem, state: State) -> Array:
    nodes = problem.at(state).nodes
    sums = np.empty((len(nodes.cells), 4 if problem.layout.spins else 1, nodes.domain.dimension))
    if sums.nbytes > REUSED_BYTES:
        return_freed_memory()
    flux_form(problem).vector(sums.ravel())
    sums /= nodes.volumes[:, None, None]
    sums.flags.writeable = False
    return sums


def mean_fluxes(problem: Problem, state: State) -> Array:
    """The mean of (j0, j1, j2, j3) in each cell, with shape (cells, 4, dimension). Collective.

    Where no spin is stored it has j0 alone.
    The indicator, the field files and the profile share it. The next solve frees it.
    """
    sources = problem.equations, problem.table, state
    return problem.cache.passing("fluxes", sources, lambda: _mean_fluxes(problem, state))


def spin_form(problem: Problem) -> Assembler:
    """In each cell, the integral of n and of each kind of loss. Collective."""
    equations = problem.equations
    return problem.cache.get("spin form", (equations,), lambda: _spin_form(equations))


def spin_by_region(
    problem: Problem, state: State, time: float, form: AnyAssembler | None = None
) -> dict[str, Array]:
    """By region, the "mean" of n and the rate of each kind of loss at `time` in s. Collective.

    A derivative of `spin_form`, given as `form`, gives their derivatives.
    """
    nodes, count = problem.at(state, Step(time=time)).nodes, len(problem.domain.regions)
    names = ["mean", *problem.model.balances]
    if not problem.layout.spins:
        return dict.fromkeys(names, np.zeros((count, 3)))
    form = form or spin_form(problem)
    in_cells = form.vector(np.empty(3 * len(names) * len(nodes.cells))).reshape(-1, 3 * len(names))
    regions, sums = nodes.domain.cell_regions, np.zeros((count, 1 + 3 * len(names)))
    # Neighbouring cells mostly share their region, so each run of them is summed first.
    starts = np.flatnonzero(regions != np.append(-1, regions[:-1]))
    runs = np.column_stack([np.add.reduceat(each, starts) for each in (in_cells, nodes.volumes)])
    np.add.at(sums, regions[starts], runs)
    sums = total(nodes.comm, sums)
    sums[:, :3] /= sums[:, -1:]
    return {name: sums[:, 3 * k : 3 * k + 3] for k, name in enumerate(names)}
