"""The mathematics: the paper's terms in UFL, in scaled units."""

from fem_spin.forms.terms import Coefficients, F, Terms, a0, a1, a2, aV, flux, mass, poisson

__all__ = ["Coefficients", "F", "Terms", "a0", "a1", "a2", "aV", "flux", "mass", "poisson"]
