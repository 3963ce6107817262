"""How values are shown, chosen from the values: the unit, a log axis, or as a constant."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from fem_spin.parallel import Array
from fem_spin.plots.style import literal

_PREFIXES = dict(zip(range(-18, 13, 3), [*"afpnµm", "", *"kMGT"], strict=True))
_PREFIXED = {"m", "s", "V", "A", "T", "Hz", "ohm", "S", "F"}
# Newton's tolerance leaves less than this share of a field, so a smaller variation means nothing.
_CONSTANT = 1e-8
# Under this share the ticks would need many digits, so a round value is taken off.
_NEARLY_CONSTANT = 2e-3


def typeset(unit: str) -> str:
    """A unit such as "ohm m^2", as matplotlib shows it."""
    unit = literal(unit).replace("ohm", "Ω")
    return re.sub(r"\^(-?\d+)", r"$^{\1}$", unit)


def _in_unit(size: float, unit: str) -> tuple[float, str]:
    """The multiple of an SI unit in which a value of this size has few digits, and its name."""
    power = math.floor(math.log10(size) + 1e-9) if size else 0
    if unit in _PREFIXED and (step := 3 * (power // 3)) in _PREFIXES:
        return 10.0**step, _PREFIXES[step] + typeset(unit)
    if -2 <= power <= 2:
        return 1.0, typeset(unit)
    return 10.0**power, f"$10^{{{power}}}$ {typeset(unit)}".strip()


def quantity(value: float, unit: str, digits: int = 4) -> str:
    """A value in SI with its unit, as in "350 µm"."""
    factor, name = _in_unit(abs(value), unit)
    if not value:
        return "0"
    number = f"{value / factor + 0.0:.{digits}g}".replace("-", "−")
    if name.startswith("$10^"):
        return name if number == "1" else f"{number}×{name}"
    return f"{number} {name}".strip()


def finite(values: ArrayLike) -> Array:
    """Those that are numbers, in one row."""
    values = np.asarray(values, dtype=float).ravel()
    return np.asarray(values[np.isfinite(values)])


def spans_decades(values: ArrayLike) -> bool:
    """Whether a linear axis would show a quarter of the values as 0, at a thousandth of the top."""
    sizes = np.abs(finite(values))
    sizes = sizes[sizes > 0]
    return len(sizes) > 2 and bool(sizes.max() > 1e3 * np.quantile(sizes, 0.25, method="lower"))


def is_geometric(values: ArrayLike) -> bool:
    """Whether these places lie more evenly on a log axis, over a decade and a half or more."""
    places = np.unique(finite(values))
    if len(places) < 3 or places[0] <= 0 or places[-1] < 30 * places[0]:
        return False
    linear, logarithmic = (np.diff(v).max() / np.ptp(v) for v in (places, np.log(places)))
    return bool(logarithmic < linear)


@dataclass(frozen=True)
class Scale:
    """Values from `low` to `high` in SI are shown as (value − `offset`)/`factor`, in `name`."""

    low: float
    high: float
    unit: str
    factor: float
    name: str
    log: bool = False
    offset: float = 0.0

    @classmethod
    def of(
        cls,
        values: ArrayLike,
        unit: str,
        *,
        floor: float = 0,
        log: bool = False,
        shift: bool = True,
    ) -> "Scale":
        """`floor` is the rounding of the values. A `log` scale shows their sizes."""
        values = finite(values)
        if log and len(sizes := np.abs(values[np.abs(values) > floor])):
            scale = cls(sizes.min(), sizes.max(), unit, 1.0, typeset(unit), log=True)
            factor, name = _in_unit(math.sqrt(scale.low) * math.sqrt(scale.high), unit)
            return replace(scale, factor=factor, name=name) if scale.few_decades else scale
        low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
        size, offset = max(-low, high), 0.0
        if high - low <= max(_CONSTANT * size, floor):
            low = high = float(f"{(low + high) / 2:.7g}") if size > floor else 0.0
            size = abs(low)
        elif shift and high - low < _NEARLY_CONSTANT * size:
            offset = round((low + high) / 2, -math.ceil(math.log10(high - low)))
            size = max(offset - low, high - offset)
        return cls(low, high, unit, *_in_unit(size, unit), offset=offset)

    @property
    def constant(self) -> bool:
        """Whether the values differ by rounding alone."""
        return self.low == self.high and not self.log

    @property
    def few_decades(self) -> bool:
        """Whether a log scale is short enough for one prefix of its unit, as from 2 to 80 nm."""
        return self.log and self.unit in _PREFIXED and self.high <= 1.001e3 * self.low

    @property
    def limits(self) -> tuple[float, float]:
        """As they are shown."""
        return (self.low - self.offset) / self.factor, (self.high - self.offset) / self.factor

    def shown(self, values: ArrayLike) -> Array:
        """NaN for what has no place on the scale."""
        values = np.asarray(values, dtype=float)
        if self.log:
            return np.where(np.abs(values) >= self.low, np.abs(values) / self.factor, np.nan)
        if self.constant:
            values = np.where(np.isfinite(values), self.low, np.nan)
        return (values - self.offset) / self.factor

    def label(self, title: str, between: str = " ") -> str:
        """For an axis, with the unit and any offset."""
        if self.offset:
            sign = "−" if self.offset > 0 else "+"
            title += f"{between}{sign} {quantity(abs(self.offset), self.unit, 10)}"
        return f"{title}{between}({self.name})" if self.name else title
