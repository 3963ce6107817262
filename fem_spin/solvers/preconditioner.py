"""A two-stage preconditioner for the coupled Jacobian.

Write δn0/n0 = δψ − δV, where ψ is the quasi-Fermi level. The charge equation then is nearly one
for δψ alone, and Poisson's equation becomes a screened one for δV. Multigrid on these two removes
the smooth error. One block ILU sweep on all the unknowns removes the rest.
Where spin diffuses over more than a few cells, each of its components gets a cycle too.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.laplacian import add_diagonal
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array
from fem_spin.solvers import presets, renewal
from fem_spin.solvers.cycle import Cycle
from fem_spin.solvers.levels import shared_levels
from fem_spin.solvers.scaling import Scaling
from fem_spin.solvers.screened import ScreenedStage

# A spin cycle's answer is relative to the density that it was made at. Within these bounds it is
# converted to the present one. Beyond them, as in a new depletion, that would amplify its errors.
_MOST_AGEING = 0.1, 2.0
_ENDLESS_STEP = 1e6  # diffusion times


def options(problem: Problem) -> dict[str, Any]:
    """The PETSc options of the parts, each under its prefix."""
    nodes, care = problem.nodes, presets.THOROUGH if problem.circuit.has_equations else {}
    drift = presets.DRIFT_MULTIGRID | presets.coarsening(nodes)
    symmetric = presets.SYMMETRIC_MULTIGRID | presets.coarsening(nodes)
    return (
        presets.prefixed("charge_", drift | care)
        | presets.prefixed("charge_shared_", drift | presets.SHARED)
        | presets.prefixed("coupled_", drift | presets.SHARED)
        | presets.prefixed("spin_", drift)
        | presets.prefixed("spin_shared_", drift | presets.SHARED)
        | presets.prefixed("poisson_shared_", symmetric | presets.SHARED)
        | presets.prefixed("poisson_", symmetric | care)
        | presets.prefixed("displacement_", symmetric)
        | presets.prefixed("smoother_", presets.smoother(nodes))
    )


class TwoStage:
    """A PETSc Python preconditioner for the scaled Jacobian `matrix`.

    Each stage adds to the result a correction for the residual that the earlier ones left.
    """

    def __init__(self, problem: Problem, matrix: PETSc.Mat, prefix: str) -> None:
        self._matrix, self._prefix, self._at = matrix, prefix, problem.layout.at
        self._chosen = [prefix + key for key in problem.solver.overrides()]
        self._screened = ScreenedStage(prefix, self._chosen)
        self._displacement = self._cycle("displacement")
        self._spin: list[Cycle] = []
        self._wanted = self._made = renewal.Spin.SHORT
        self._precession: dict[tuple[int, int], Array] = {}  # by the row's and the column's spin
        self._smoother = PETSc.PC().create(matrix.comm)
        self._smoother.setOptionsPrefix(f"{prefix}smoother_")
        self._smoother.setOperators(matrix)
        self._smoother.setFromOptions()
        self._rest, self._work = matrix.createVecs()
        self._smoothed: Array | None = None
        self._cycled: Scaling | None = None

    def _cycle(self, name: str) -> Cycle:
        return Cycle(f"{self._prefix}{name}_", self._chosen)

    def blocks_wanted(self, problem: Problem, scaling: Scaling) -> int:
        """How many diagonal blocks of the next Jacobian it needs: none while its cycles serve."""
        if self._cycled and renewal.cycles_serve(self._cycled, problem, scaling):
            return 0
        self._wanted = renewal.spin_reach(problem, scaling.shift)
        return 1 + problem.layout.spins * (self._wanted is not renewal.Spin.SHORT)

    def update(self, problem: Problem, scaling: Scaling, blocks: list[PETSc.Mat]) -> None:
        """Follow a new Jacobian, and renew the parts that were made too far from it."""
        state, at, owned = scaling.state, self._at, problem.nodes.owned
        rows, free = scaling.rows, scaling.columns > 0
        self._unscale = np.divide(1, rows, out=np.zeros(rows.shape), where=rows > 0)
        # A change of the density at a fixed polarisation carries the spin along.
        stored = problem.layout.pack(state)
        self._carried = [(at.n0, 1.0 * free[at.n0])]
        self._carried += [(k, free[k] * stored[k] / scaling.density[:owned]) for k in at.spin]
        if blocks:
            self._cycled = scaling.point()
            self._renew_cycles(problem, scaling, blocks)
        if self._spin:
            now = self._unscale[at.spin[0]]
            aged = np.divide(self._spin_unscale, now, out=np.ones(owned), where=now > 0)
            self._aged = aged.clip(*_MOST_AGEING)
        if len(self._spin) == 3:
            x, y, z = 2 * scaling.density[:owned] * scaling.turning[:, :owned]
            self._precession = {(1, 0): -z, (2, 0): y, (2, 1): -x}
        fingerprint = renewal.fingerprint(self._matrix)
        serves = renewal.smoother_serves(self._smoothed, problem, fingerprint)
        self._smoothed = self._smoothed if serves else fingerprint
        self._smoother.setReusePreconditioner(serves)
        self._smoother.setUp()
        self._smoother.setUpOnBlocks()

    def _renew_cycles(self, problem: Problem, scaling: Scaling, blocks: list[PETSc.Mat]) -> None:
        nodes, operators, fixed = problem.nodes, problem.operators, problem.fixed
        owned, drop = nodes.owned, renewal.Drop.at(problem, scaling)
        density, shift, drift = scaling.density[:owned], scaling.shift, drop.options

        def block(component: int, loss: Array) -> PETSc.Mat:
            """A diagonal block of the Jacobian, for changes relative to the density."""
            matrix = blocks[component]
            add_diagonal(matrix, loss[:owned])
            columns = matrix.createVecRight()
            columns.array[:] = density
            matrix.diagonalScale(None, columns)
            return matrix

        def linked(matrix: PETSc.Mat, along: Array, factor: Array | float) -> PETSc.Mat:
            if problem.junctions:
                problem.junctions.add_block(matrix, along, factor)
            return matrix

        leaks = scaling.bottoms[:owned] * self._unscale[self._at.n0] / density
        barriers = problem.circuit.conductance[:owned] * scaling.einstein / density
        if problem.surface and shift:
            sheets = operators.storage.getDiagonal().array * problem.surface.flags[:owned]
            leaks = leaks + shift / 4 * sheets / density
        matrix = linked(block(0, leaks + barriers / 4), np.eye(4)[0], scaling.einstein)
        levels = shared_levels(problem, matrix) if drift is presets.WEAK_DRIFT else []
        anew = self._screened.update(problem, scaling, drop, matrix, levels)
        axes = problem.layout.axes[: len(blocks) - 1]
        if self._made is not self._wanted:
            self._spin, self._made, anew = [self._cycle("spin") for _ in axes], self._wanted, True
        for component, (cycle, axis) in enumerate(zip(self._spin, axes, strict=True), 1):
            # Precession away from one component is a loss to it.
            loss = nodes.lump(np.linalg.norm(np.cross(operators.turning(), axis), axis=1))
            matrix = block(component, loss[:owned] + barriers)
            matrix = linked(matrix, np.append(0, axis), 2 * scaling.einstein)
            middling = self._made is renewal.Spin.MIDDLING
            under = self._screened.levels if middling else levels
            cycle.update(matrix, fixed.n[:owned], drift if anew else None, under)
        self._spin_unscale = self._unscale[self._at.spin[0]].copy() if self._spin else np.zeros(0)
        self._screened.rest()
        for level in (level for cycle in self._spin for level in cycle.levels):
            level.rest()

        self._step = 1 / shift if shift and self._screened.has_potential else 0.0
        separate = not shift and self._screened.has_potential and not self._screened.coupled
        if separate and renewal.drifts_neutrally(problem, scaling, drop):
            self._step = _ENDLESS_STEP
        if self._step:
            conduction = self._step * operators.conductivity(scaling.state.n0)
            matrix = linked(
                operators.stiffness(conduction, electric=1), np.eye(4)[0], 4 * self._step
            )
            held = fixed.V | (fixed.screened & ~problem.boundary.screens)
            self._displacement.update(matrix, held[:owned])

    def _total_current(self, r: Array, x: Array, transposed: bool) -> None:
        """Within a short step charge cannot move far enough to screen. What is conserved is the
        total current, whose operator is the permittivity plus step · conductivity.

        With an endless step this is Ohm's law, which holds where the device stays neutral.
        """
        n0, V, weight = self._at.n0, self._at.V, 4 * self._step * self._unscale[self._at.n0]
        if transposed:
            back = self._displacement(r[V])
            x[n0] += weight * back
            x[V] += self._unscale[V] * back
        else:
            x[V] += self._displacement(weight * r[n0] + self._unscale[V] * r[V])

    def _levels(self, r: Array, x: Array, transposed: bool) -> None:
        """The quasi-Fermi level, then the potential that screens it."""
        n0, V, unscale, stage = self._at.n0, self._at.V, self._unscale, self._screened
        if transposed:
            gathered = np.add.reduce([share * r[k] for k, share in self._carried])
            level, potential = stage((gathered, r[V] - gathered / stage.einstein), True)
            x[n0] += unscale[n0] * level
            x[V] += unscale[V] * potential
            return
        level, potential = stage((unscale[n0] * r[n0], unscale[V] * r[V]), False)
        x[V] += potential
        level -= potential / stage.einstein
        for k, share in self._carried:
            x[k] += share * level

    def _spins(self, r: Array, x: Array, transposed: bool) -> None:
        """Gauss-Seidel over the components, with twice the precession between them.

        The blocks have it as a loss too. For turns about x, y or z that puts the eigenvalues
        between ½ and 1, however many the spin makes in its lifetime.
        """
        found: dict[int, Array] = {}
        for k in sorted(range(len(self._spin)), reverse=transposed):
            at, unscale = self._at.spin[k], self._unscale[self._at.spin[k]]
            turned = sum(self._precession[max(k, j), min(k, j)] * found[j] for j in found)
            if transposed:
                found[k] = self._spin[k](self._aged * (r[at] - turned), True)
            else:
                found[k] = self._aged * self._spin[k](unscale * r[at] - turned)
            x[at] += unscale * found[k] if transposed else found[k]

    def _smooth(self, r: Array, x: Array, transposed: bool) -> None:
        smoother = self._smoother
        (smoother.applyTranspose if transposed else smoother.apply)(self._rest, self._work)
        x += self._work.array_r

    def apply(self, load: PETSc.Vec, result: PETSc.Vec, transposed: bool) -> None:
        """The transposed preconditioner runs the transposed stages in the reverse order."""
        stages = [[self._total_current]] * bool(self._step) + [[self._levels]]
        if self._spin and self._made is renewal.Spin.MIDDLING:
            stages[-1].append(self._spins)  # A residual of their own would cost more than they do.
        elif self._spin:
            stages.append([self._spins])
        stages.append([self._smooth])
        result.zeroEntries()
        load.copy(self._rest)
        for count, stage in enumerate(stages[::-1] if transposed else stages):
            if count:
                (self._matrix.multTranspose if transposed else self._matrix.mult)(
                    result, self._rest
                )
                self._rest.aypx(-1, load)
            for part in stage:
                part(self._rest.array_r, result.array, transposed)
