"""The free energy, written in deviations from equilibrium so that it keeps its precision."""

import ufl
from ufl import dot, grad
from ufl.core.expr import Expr

from fem_spin.forms.terms import Coefficients


def relative_entropy(x: Expr) -> Expr:
    """(1 + x) ln(1 + x) − x. Near 0 the closed form is all rounding, so a series takes over."""
    small = ufl.lt(abs(x), 1e-2)
    y = ufl.conditional(small, x, 0.0)
    series = y * y * sum((-y) ** k / ((k + 1) * (k + 2)) for k in range(1, 7)) + y * y / 2
    ratio = ufl.max_value(1 + x, 1e-300)
    return ufl.conditional(small, series, ratio * ufl.ln(ratio) - ratio + 1)


def free_energy(n_D: Expr, dn0: Expr, spin: Expr, dV: Expr, c: Coefficients) -> ufl.Form:
    """∫ h(n+) + h(n−) + (λ²/2)|∇dV|², for n± = ½(n_D + dn0) ± spin.

    `spin` = n·m gives the paper's H0, and `spin` = |n| its H_Q.
    """
    entropy = sum(relative_entropy((dn0 + sign * 2 * spin) / n_D) for sign in (1, -1))
    electric = c.lambda2 / 2 * dot(grad(dV), grad(dV))
    return c.semiconductor * n_D / 2 * entropy * c.dx0 + electric * c.dx
