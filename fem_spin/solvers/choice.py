"""Whether linear systems are factorised. In 2D, LU takes over if multigrid fails on a mesh.

That it has failed was costly to learn, so the cache keeps it. It changes no problem and no answer.
"""

from fem_spin.discrete.problem import Problem
from fem_spin.parallel import log

_FAILED = "multigrid has failed"


def factorises(problem: Problem) -> bool:
    """By the first choice, or because LU has taken over."""
    return problem.discretisation.direct or _FAILED in problem.cache


def turn_to_lu(problem: Problem) -> bool:
    """Factorise from now on, if LU stands by and has not yet taken over. Call on all ranks."""
    if factorises(problem) or not problem.discretisation.lu_stands_by:
        return False
    log.info("    the multigrid solver does not suit this problem; going on with LU")
    return problem.cache.get(_FAILED, (), lambda: True)
