"""A two-stage preconditioner for the coupled Jacobian.

Write δn0/n0 = δψ − δV, where ψ is the quasi-Fermi level. The charge equation then is nearly one
for δψ alone, and Poisson's equation becomes a screened one for δV. One multigrid cycle for each
removes the smooth error. One block ILU sweep on all the unknowns removes the rest.
Where spin diffuses over many cells, each of its components gets a cycle too.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from fem_spin.discrete.assembler import Assembler
from fem_spin.discrete.laplacian import add_diagonal, constrain
from fem_spin.discrete.operators import Operators
from fem_spin.forms import terms
from fem_spin.parallel import Array, largest, total
from fem_spin.solvers import presets

OPTIONS = (
    presets.prefixed("charge_", presets.DRIFT_MULTIGRID)
    | presets.prefixed("spin_", presets.DRIFT_MULTIGRID)
    | presets.prefixed("poisson_", presets.SYMMETRIC_MULTIGRID)
    | presets.prefixed("displacement_", presets.SYMMETRIC_MULTIGRID)
)


# Up to this many node spacings per spin length, block ILU alone serves for the spin.
_SPIN_REACH = 5.0


class _Cycle:
    """One multigrid cycle on a scalar matrix. New values keep the aggregates."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._pc: PETSc.PC | None = None

    def update(self, matrix: PETSc.Mat, fixed: Array) -> None:
        constrain(matrix, fixed)
        self._free = ~fixed
        if self._pc is None:
            self._matrix = matrix
            self._pc = PETSc.PC().create(matrix.comm)
            self._pc.setOptionsPrefix(self._prefix)
            self._pc.setOperators(matrix)
            self._pc.setFromOptions()
            self._x, self._b = matrix.createVecs()
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        self._pc.setUp()

    def __call__(self, load: Array) -> Array:
        assert self._pc is not None
        np.multiply(load, self._free, out=self._b.array)
        self._pc.apply(self._b, self._x)
        return np.asarray(self._x.array_r * self._free)


class TwoStage:
    """A PETSc Python preconditioner for the scaled Jacobian of `Newton`."""

    def __init__(self, operators: Operators, prefix: str) -> None:
        self.operators, self.system, self._prefix = operators, operators.system, prefix
        system, space = self.system, operators.nodes.space
        u, phi = (ufl.as_vector([f(space), 0, 0, 0]) for f in (ufl.TrialFunction, ufl.TestFunction))
        form = system.transport(u, phi) + system.shift * terms.mass(u, phi, system.table.ufl)
        self._charge_form = Assembler(form, system.nodes)
        self._charge, self._poisson, self._displacement = (
            _Cycle(f"{prefix}{name}_") for name in ("charge", "poisson", "displacement")
        )
        # Built at once, or a longer spin lifetime could have to compile it.
        self._spin_form = self._build_spin_form() if system.spins else None
        self._spin: list[_Cycle] = []
        self._smoother: PETSc.PC | None = None

    def _build_spin_form(self) -> tuple[fem.Constant, Assembler]:
        """The spin equation for one direction, with precession away from it taken as a loss."""
        system, c, space = self.system, self.system.table.ufl, self.operators.nodes.space
        e = fem.Constant(space.mesh, np.zeros(3))
        u, phi = (
            f(space) * ufl.as_vector([0, e[0], e[1], e[2]])
            for f in (ufl.TrialFunction, ufl.TestFunction)
        )
        across = ufl.cross(c.m, e)
        rate = abs(c.omega) * ufl.sqrt(ufl.dot(across, across)) + 1 / c.tau + system.shift
        form = system.transport(u, phi) + rate * c.semiconductor * ufl.dot(u, phi) * c.dx0
        return e, Assembler(form, system.nodes)

    def _spin_reaches_far(self) -> bool:
        nodes, table = self.operators.nodes, self.system.table
        squares = table.mean("D") / (1 / table.mean("tau") + float(self.system.shift.value))
        spacing = (float(total(nodes.comm, nodes.volumes.sum())) / nodes.index_map.size_global) ** (
            1 / nodes.domain.dimension
        )
        return largest(nodes.comm, squares) > (_SPIN_REACH * spacing) ** 2

    def _block(self, form: Assembler, density: Array) -> PETSc.Mat:
        """A diagonal block of the Jacobian, for changes relative to the density."""
        matrix = form.matrix(self.operators.laplacian.blank())
        columns = matrix.createVecRight()
        columns.array[:] = density
        matrix.diagonalScale(None, columns)
        return matrix

    def rescale(self, rows: Array, density: Array, *, cycles: bool, smoother: bool) -> None:
        """Take the scaling of a new Jacobian, and renew the parts that are asked for."""
        if self._smoother is not None:
            self._smoother.setReusePreconditioner(not smoother)
        system, operators, owned = self.system, self.operators, self.operators.nodes.owned
        fixed, values = system.fixed[:owned], system.values[:owned]
        self._unscale = np.divide(1, rows, out=np.zeros(rows.shape), where=rows > 0)
        self._carried = np.column_stack([np.ones(owned), values[:, 1:-1] / density[:, None]])
        self._carried *= ~fixed[:, :-1]
        if not cycles:
            return
        self._screening = operators.volume[:owned] * density * ~fixed[:, 0]
        self._self_consistent = system.comm.allreduce(int((~fixed[:, -1]).sum())) > 0
        self._step = 1 / float(system.shift.value) if system.shift.value else 0.0

        self._charge.update(self._block(self._charge_form, density), fixed[:, 0])
        if self._spin_form and self._spin_reaches_far():
            direction, form = self._spin_form
            self._spin = self._spin or [_Cycle(f"{self._prefix}spin_") for _ in range(system.spins)]
            for cycle, direction.value in zip(self._spin, system.axes.T, strict=True):
                cycle.update(self._block(form, density), fixed[:, 0])
        else:
            self._spin = []
        if not self._self_consistent:
            return
        screened = operators.poisson.copy()
        add_diagonal(screened, self._screening)
        self._poisson.update(screened, fixed[:, -1])
        if self._step:
            both = operators.laplacian.assemble(self._step * operators.conductivity(), electric=1)
            self._displacement.update(both, fixed[:, -1])

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = pc.getOperators()[0]
        if self._smoother is None:
            self._smoother = PETSc.PC().create(self._matrix.comm)
            self._smoother.setOptionsPrefix(f"{self._prefix}smoother_")
            self._smoother.setOperators(self._matrix)
            self._smoother.setFromOptions()
            self._rest, self._work = self._matrix.createVecs()
        self._smoother.setUp()
        self._smoother.setUpOnBlocks()

    def _loads(self, residual: PETSc.Vec) -> Any:
        """The unscaled residuals of the charge and Poisson equations."""
        rows = residual.array_r.reshape(-1, self.system.width)
        return rows[:, 0] * self._unscale[:, 0], rows[:, -1] * self._unscale[:, -1]

    def _remainder(self, residual: PETSc.Vec, result: PETSc.Vec) -> PETSc.Vec:
        self._matrix.mult(result, self._rest)
        self._rest.aypx(-1, residual)
        return self._rest

    def apply(self, _: PETSc.PC, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        assert self._smoother is not None
        charge, poisson = self._loads(residual)
        result.zeroEntries()
        if self._step and self._self_consistent:
            # Within a short step charge cannot move far enough to screen. What is conserved is
            # the total current, whose operator is the permittivity plus step · conductivity.
            result.array[self.system.width - 1 :: self.system.width] = self._displacement(
                poisson + 4 * self._step * charge
            )
            charge, poisson = self._loads(self._remainder(residual, result))
        psi = self._charge(charge)
        V = self._poisson(poisson + self._screening * psi) if self._self_consistent else 0.0
        rows = result.array.reshape(-1, self.system.width)
        rows[:, :-1] = self._carried * (psi - V)[:, None]
        rows[:, -1] += V
        del rows  # PETSc marks the vector as changed when its array is released.
        if self._spin:
            loads = (
                self._remainder(residual, result).array_r.reshape(self._unscale.shape)
                * self._unscale
            )
            for k, cycle in enumerate(self._spin, start=1):
                result.array[k :: self.system.width] += cycle(loads[:, k])
        self._smoother.apply(self._remainder(residual, result), self._work)
        result.axpy(1, self._work)
