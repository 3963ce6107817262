"""Exact solutions to manufacture sources from."""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl import as_vector, cos, sin
from ufl.core.expr import Expr


@dataclass(frozen=True, kw_only=True)
class ExactSolution:
    """A steady solution and its coefficients, as UFL expressions or numbers, in scaled units.

    `n` and `m` have three entries, and |m| is 1 or 0.
    """

    n0: Any
    n: Any
    V: Any
    D: Any = 1.0
    p: Any = 0.0
    m: Any = (0.0, 0.0, 0.0)
    omega: Any = 0.0
    tau: Any = 1.0
    lambda2: Any = 1.0
    C: Any = 1.0


def twisted_solution(x: Expr) -> ExactSolution:
    """Every term is active, and every coefficient varies along every axis of the unit cube."""
    dimension = x.ufl_shape[0]

    def wave(*slopes: float) -> Expr:
        return ufl.dot(as_vector(slopes[:dimension]), x)

    polar, azimuth = 0.6 + wave(1.2, 0.5, -0.4), wave(1.5, -0.8, 0.7)
    return ExactSolution(
        n0=2 + 0.7 * sin(0.3 + wave(2.9, 1.7, -1.3)),
        n=(
            0.25 * sin(1.0 + wave(2.1, -1.9, 1.4)),
            0.25 * cos(wave(1.6, 2.3, 1.8)),
            0.25 * sin(0.5 + wave(-2.4, 1.2, 2.0)),
        ),
        V=0.8 * cos(0.4 + wave(2.2, -1.5, 1.9)),
        D=1 + 0.4 * sin(wave(1.3, 0.9, 1.1)),
        p=0.5 + 0.3 * cos(wave(1.7, 1.1, -0.9)),
        m=(sin(polar) * cos(azimuth), sin(polar) * sin(azimuth), cos(polar)),
        omega=4 + wave(1.0, -1.0, 0.5),
        tau=0.5 + wave(0.2, 0.1, 0.1),
        lambda2=0.3 + wave(0.1, 0.05, -0.05),
        C=1.5 + wave(0.5, 0.3, -0.2),
    )
