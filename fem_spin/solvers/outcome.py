"""What a nonlinear solver gives back."""

from dataclasses import dataclass

from fem_spin.discrete.balance import Balance
from fem_spin.discrete.fields import Fields, State


@dataclass(frozen=True)
class Effort:
    """Iterations, and the largest contraction rate of the fixed-point map if that ran."""

    nonlinear: int = 0
    linear: int = 0
    contraction: float | None = None

    def __add__(self, other: "Effort") -> "Effort":
        rates = [rate for rate in (self.contraction, other.contraction) if rate is not None]
        return Effort(
            self.nonlinear + other.nonlinear, self.linear + other.linear, max(rates, default=None)
        )


@dataclass(frozen=True)
class Outcome:
    """`state` has converged, or is None. With a `failure`, it is not the one asked for.

    `residual` and `balance` are the state's, if the solver had them at hand.
    """

    state: State | None
    effort: Effort
    failure: str = ""
    residual: Fields | None = None
    balance: Balance | None = None
