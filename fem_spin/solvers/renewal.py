"""Which parts the preconditioner needs at a state, and for how long those that it has will do."""

from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from fem_spin.discrete.problem import Problem
from fem_spin.parallel import Array, anywhere, largest, smallest, total
from fem_spin.solvers import presets
from fem_spin.solvers.scaling import Scaling

type Aggregated = tuple[dict[str, Any], Array]  # the options and the density that they had

# The node spacings per spin length that part the three kinds of `Spin`.
_SHORT_SPIN, _LONG_SPIN = 2.0, 10.0
# Up to this drop of the Fermi level across a cell, in V_th, smoothed aggregates bear the drift.
_WEAK_DRIFT = 1.5
# A coupled cycle saves steps from this bias on. At over twice this drop in a cell, it can fail.
_COUPLING_BIAS, _COUPLED_DRIFT = 8.0, 3.0
# In V_th, and the share of the device that electrons drift in a dielectric relaxation time.
_LARGE_BIAS, _NEUTRAL_REACH = 20.0, 0.5
# ILU is kept until a row has changed by about this share of its diagonal.
_SMOOTHER_REACH = 0.6
# The cycles and their aggregates are kept until the state has moved this far, over n0 and V_th.
_MULTIGRID_REACH = 10.0
_SMOOTHED_REACH = 3.0


class Drop(NamedTuple):
    """How far the Fermi level drops, in V_th."""

    in_all: float
    in_a_cell: float

    @classmethod
    def at(cls, problem: Problem, scaling: Scaling) -> "Drop":
        """Collective."""
        level, comm = np.log(scaling.density) + problem.felt_potential(scaling.state), problem.comm
        (least, most), present = problem.nodes.cell_range(level), level[problem.conducting]
        steepest = largest(comm, (most - least)[problem.table.conducting])
        return cls(largest(comm, present) - smallest(comm, present), steepest)

    @property
    def options(self) -> dict[str, Any]:
        """For the cycles of charge and spin."""
        strong = {key: presets.DRIFT_MULTIGRID[key] for key in presets.WEAK_DRIFT}
        return presets.WEAK_DRIFT if self.in_a_cell <= _WEAK_DRIFT else strong

    @property
    def couples(self) -> bool:
        """Whether it calls for a `CoupledCycle`, and that can bear it."""
        return self.in_all > _COUPLING_BIAS and self.in_a_cell <= _COUPLED_DRIFT


def drifts_neutrally(problem: Problem, scaling: Scaling, drop: Drop) -> bool:
    """Whether the bias is large, yet charge relaxes everywhere before it drifts far.

    The charge's own block then overrates long waves by their Péclet number, since in them the
    potential moves and the density does not.
    """
    nodes, table, comm = problem.nodes, problem.table, problem.comm
    if drop.in_all <= _LARGE_BIAS:
        return False
    least, most = nodes.cell_range(scaling.state.V)
    field = (most - least) / nodes.volumes ** (1 / nodes.domain.dimension)
    reach = field * table.mean("lambda2") / nodes.cell_range(scaling.density)[0]
    return largest(comm, reach[table.conducting & ~problem.operators.metal]) < _NEUTRAL_REACH


class Spin(Enum):
    """Over how many cells it diffuses, and so what each of its components needs."""

    SHORT = auto()  # block ILU alone
    MIDDLING = auto()  # a cycle on the charge's levels
    LONG = auto()  # a cycle in a stage of its own


def spin_reach(problem: Problem, shift: float) -> Spin:
    """From the longest spin length, and the mean spacing of the nodes."""
    if problem.model.metals:  # Their layers are thin, but so are the cells in them.
        return Spin.LONG
    nodes, table = problem.nodes, problem.table
    length = largest(nodes.comm, table.mean("D") / (1 / table.mean("tau") + shift)) ** 0.5
    volume = float(total(nodes.comm, nodes.volumes.sum())) / nodes.index_map.size_global
    reach = length / volume ** (1 / nodes.domain.dimension)
    return Spin.LONG if reach > _LONG_SPIN else Spin.MIDDLING if reach > _SHORT_SPIN else Spin.SHORT


def cycles_serve(old: Scaling, problem: Problem, new: Scaling) -> bool:
    """Whether those made at the point `old` will do. They bear other parameters, as in a sweep."""
    near = old.resembles(new) and old.moved(new.state, new.shift, 5) <= _MULTIGRID_REACH
    return near and not anywhere(problem.comm, old.bottoms != new.bottoms)


def fingerprint(matrix: PETSc.Mat) -> Array:
    """The scaled Jacobian times a fixed vector of random signs."""
    signs, product = matrix.createVecs()
    signs.array[:] = 2 * np.random.default_rng(0).integers(2, size=signs.local_size, dtype=bool) - 1
    matrix.mult(signs, product)
    return np.array(product.array_r)


def smoother_serves(old: Array | None, problem: Problem, new: Array) -> bool:
    """By the `fingerprint`s of its matrix and the present one.

    ILU only has to fit each row, and on a fine mesh those change far less than the state.
    """
    return old is not None and not anywhere(problem.comm, ~(abs(new - old) <= _SMOOTHER_REACH))


def aggregates_serve(old: Aggregated | None, problem: Problem, drop: Drop, density: Array) -> bool:
    """Plain ones suit any density, but smoothed ones only that which they were made for."""
    if not old or drop.options != old[0]:
        return False
    moved = largest(problem.comm, np.abs(np.log(density / old[1])))
    return drop.options is not presets.WEAK_DRIFT or moved < _SMOOTHED_REACH
