"""The door: every value from a user is checked and converted to SI here."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from fem_spin.errors import InputError, suggest

# A number in SI, a string with a unit, or a pint quantity. Classes store it as a float in SI.
type Value = Any
type Vector = tuple[float, float, float]

ELEMENTARY_CHARGE = 1.602176634e-19
BOLTZMANN = 1.380649e-23
HBAR = 1.054571817e-34
BOHR_MAGNETON = 9.2740100657e-24
VACUUM_PERMITTIVITY = 8.8541878188e-12


class Kind(NamedTuple):
    """A physical dimension, as messages name it."""

    name: str
    unit: str
    example: str


LENGTH = Kind("length", "m", "400 nm")
TIME = Kind("time", "s", "1 ps")
RATE = Kind("rate", "1/s", "4e12 1/s")
FREQUENCY = Kind("frequency", "Hz", "1 GHz")
DENSITY = Kind("density", "m^-3", "1e21 m^-3")
VOLTAGE = Kind("voltage", "V", "0.5 V")
TEMPERATURE = Kind("temperature", "K", "300 K")
DIFFUSIVITY = Kind("diffusivity", "m^2/s", "1e-3 m^2/s")
MOBILITY = Kind("mobility", "m^2/(V s)", "400 cm^2/(V s)")
WAVE_NUMBER = Kind("wave number", "1/m", "0.5 1/um")
GENERATION = Kind("rate per volume", "m^-3 s^-1", "1e22 cm^-3 s^-1")
AREA = Kind("area", "m^2", "1 um^2")
FIELD = Kind("magnetic field", "T", "30 mT")
RESISTANCE_AREA = Kind("resistance-area product", "ohm m^2", "2e-9 ohm m^2")
RESISTIVITY = Kind("resistivity", "ohm m", "17 nohm m")
CONDUCTANCE = Kind("conductance per area", "S/m^2", "2e8 S/m^2")
# A device in 3D, in 2D and in 1D carries these, unless it has a cross-section.
CURRENTS = (
    Kind("current", "A", "5 uA"),
    Kind("current per length", "A/m", "5 A/m"),
    Kind("current density", "A/m^2", "1e7 A/m^2"),
)
_SPIN_ORBIT = Kind("spin-orbit coefficient", "eV m", "1e-11 eV m")
MEMORY = Kind("size in memory", "byte", "64 GB")

LONGEST_TEXT = 64
# Beyond this range the products that scaling forms could overflow.
_MAGNITUDES = (1e-40, 1e40)
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)", re.ASCII | re.DOTALL)
_POWER_OF_TEN = re.compile(
    r"^([+-]?)(?:([\d.]+)\s*[xX*]\s*)?10\s*(?:\^|\*\*)\s*(?:([+-]?\d++)(?!\.)|[({]([+-]?\d+)[)}])"
)
_TOKEN = re.compile(r"\s*(?:([A-Za-zμÅ°Ω_]+)|(?:\^|\*\*)?\s*([+-]?\d)(?![\d.])|([*/()]))")


_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2}
# Loading pint's whole list takes longer than a 1D solve, so these few are tried first.
_COMMON = (
    *("femto- = 1e-15 = f-", "pico- = 1e-12 = p-", "nano- = 1e-9 = n-", "micro- = 1e-6 = μ- = u-"),
    *("milli- = 1e-3 = m-", "centi- = 1e-2 = c-", "meter = [length] = m", "second = [time] = s"),
    *("kelvin = [temperature] = K", "volt = [voltage] = V", "byte = [memory]"),
    *("ampere = [current] = A", "ohm = volt / ampere = Ω", "siemens = 1 / ohm = S"),
    "tesla = volt * second / meter ** 2 = T",
)


@functools.cache
def _registry(whole: bool) -> Any:
    import pint

    registry: Any = pint.UnitRegistry() if whole else pint.UnitRegistry(list(_COMMON))
    registry.define("Vs = volt * second")
    return registry


def _quantity(magnitude: float, unit: str) -> Any:
    try:
        return _registry(False).Quantity(magnitude, _registry(False).parse_units(unit))
    except AttributeError:  # pint's UndefinedUnitError
        return _registry(True).Quantity(magnitude, _registry(True).parse_units(unit))


def _unit_expression(text: str) -> str:
    """Respell a unit for pint. Only names with one-digit exponents get through."""
    text = re.sub(r"^1\s*(?=/)", "", text)
    text = re.sub(r"[({]([+-]?\d)[)}]", r"\1", text)
    text = re.sub(r"(?<=[\w)])\s*[-.]\s*(?=[^\W\d])", "*", text)  # V-s and V.s
    parts, position, after_name = ["1"] if text.startswith("/") else [], 0, False
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None or (token[2] and not after_name):
            raise ValueError(text)
        parts.append(token[1] or token[3] or f"**{token[2]}")
        position, after_name = token.end(), bool(token[1])
    return " ".join(parts).replace("° C", "°C")


def plain(text: str) -> str:
    """`text` in ASCII signs, with 1.0d15, 1x10^15 and 10¹⁵ written with an e."""
    text = re.sub(r"(?<=\d)(?=[⁰¹²³⁴-⁹⁻⁺])(?<![⁰¹²³⁴-⁹])", "^", text)
    text = unicodedata.normalize("NFKC", text).translate(str.maketrans("−–·⋅∙×", "--****")).strip()
    text = re.sub(r"^([+-]?[\d.]+)[dD](?=[+-]?\d)", r"\1e", text)
    return _POWER_OF_TEN.sub(lambda m: f"{m[1]}{m[2] or 1}e{m[3] or m[4]} ", text).strip()


def _multiple(unit: str, kind: Kind) -> float | None:
    """The factor to SI, for the SI unit with or without a prefix. Most cases then need no pint."""
    if unit == kind.unit:
        return 1.0
    first = re.match(r"(?:[msVTAK]|ohm)(?:\^(-?\d))?", kind.unit)
    if first and unit[1:] == kind.unit and unit[0] in _PREFIXES:
        return _PREFIXES[unit[0]] ** int(first[1] or 1)
    return None


def _fits(quantity: Any, kind: Kind) -> bool:
    try:
        quantity.to(kind.unit)
    except (TypeError, AttributeError):
        return False
    return True


def _parse(text: str, kind: Kind) -> float:
    """Read a string such as "500mV" or "1e15 cm⁻³". The text is never evaluated."""
    example = f'as in "{kind.example}"'
    if len(text) > LONGEST_TEXT:
        raise InputError("", f"is longer than {LONGEST_TEXT} characters; write it {example}")
    if re.search(r"\d\s*,\s*\d", text):
        raise InputError("", f"{text!r} has a comma; use a decimal point and no digit grouping")
    if re.match(r"\s*[+-]?(nan|inf|∞)", text, re.IGNORECASE):
        raise InputError("", f"{text!r} is not finite; give a finite {kind.name}, {example}")
    spelt = plain(text)
    if re.search(r"^[-+\d.eE\s]+(\^|\*\*|[xX*]\s*\d)", spelt):
        raise InputError("", f"write the power of ten in {text!r} with an e, as in 1e21")
    match = _NUMBER.fullmatch(spelt)
    if match is None:
        raise InputError("", f"{text!r} must be a number and a unit, {example}")
    if not match[2] and float(match[1]) == 0 and kind is not TEMPERATURE:
        return 0.0
    if not match[2]:
        raise InputError("", f"{text!r} has no unit; write it {example}")
    if kind is FIELD and (old := re.fullmatch(r"([km]?)(G|[Gg]auss|Oe|[Oo]ersted)", match[2])):
        return float(match[1]) * {"k": 0.1, "": 1e-4, "m": 1e-7}[old[1]]  # in a vacuum
    if kind is RATE and re.search("hz|hertz", match[2], re.IGNORECASE):
        raise InputError("", f"{text!r} leaves a factor 2π open; give the angular rate, {example}")
    if kind is FREQUENCY and not re.search("hz|hertz", match[2], re.IGNORECASE):
        raise InputError("", f"{text!r} must be in Hz, which leaves no factor 2π open, {example}")
    if (factor := _multiple(match[2], kind)) is not None:
        return float(match[1]) * factor
    try:
        unit = _unit_expression(match[2])
        quantity = _quantity(float(match[1]), unit)
        # By custom cm²/V·s has both V and s below the line. The dimension tells which is meant.
        if "/" in unit and not _fits(quantity, kind):
            customary = _quantity(float(match[1]), "{} / ({})".format(*unit.rsplit("/", 1)))
            quantity = customary if _fits(customary, kind) else quantity
    except Exception:  # pint's parser raises many kinds, some of them built in
        raise InputError(
            "", f"cannot read the unit of {text!r}; write it {example}, with exponents from -9 to 9"
        ) from None
    return _convert(quantity, kind, text)


def _convert(quantity: Any, kind: Kind, shown: str) -> float:
    try:
        if kind is VOLTAGE and str(quantity.units).endswith("electron_volt"):
            return float(quantity.to("eV").magnitude)
        return float(quantity.to(kind.unit).magnitude)
    except (TypeError, ArithmeticError, AttributeError):  # The last is a unit that it lacks.
        if kind is WAVE_NUMBER and _fits(quantity, _SPIN_ORBIT):
            raise InputError(
                "",
                f"{shown!r} is a coefficient α, but a wave number is needed. Give q = 2αm*/ħ², "
                "which is 26.2 1/um for α = 1e-12 eV m and the mass of a free electron",
            ) from None
        raise InputError(
            "",
            f"{shown!r} has the dimension {quantity.dimensionality}, but a {kind.name} is needed, "
            f'as in "{kind.example}"',
        ) from None


def is_unit(text: str) -> bool:
    """Whether `text` can be read as a unit, of whatever dimension."""
    try:
        return len(text) <= LONGEST_TEXT and _quantity(1, _unit_expression(plain(text))).m == 1
    except Exception:  # as in `_parse`
        return False


def number(key: str, value: object) -> float:
    """A finite number without a unit, or a percentage such as "60%"."""
    if isinstance(value, str) and (match := _NUMBER.fullmatch(plain(value[: LONGEST_TEXT + 1]))):
        value = float(match[1]) / 100 if match[2] == "%" and len(value) <= LONGEST_TEXT else value
    if isinstance(value, bool) or not isinstance(value, Real):
        comma = isinstance(value, str) and "," in value
        advice = "with a decimal point, not a comma" if comma else "with no quotes and no unit"
        raise InputError(key, f"must be a plain number, {advice}; got {str(value)[:40]!r}")
    if not abs(value) <= _MAGNITUDES[1]:  # type: ignore[operator]
        raise InputError(key, f"must be finite and at most {_MAGNITUDES[1]:g} in size")
    return float(value)


def to_si(key: str, value: Value, kind: Kind | None) -> float:
    """`value` in SI. A bare number is taken to be SI already; the case reader refuses those."""
    try:
        if kind is not None and isinstance(value, str):
            value = _parse(value, kind)
        elif kind is not None and hasattr(value, "magnitude"):
            value = _convert(value, kind, str(value))
    except InputError as error:
        raise InputError(key, error.problem) from None
    result = number(key, value)
    if kind is not None and 0 < abs(result) < _MAGNITUDES[0]:
        raise InputError(key, f"{result:g} {kind.unit} is too small to be meant; check the unit")
    return result


class Measured(float):
    """A value in SI that could have had one of several dimensions, and knows its `unit`."""

    unit: str


def one_of(key: str, value: Value, kinds: Sequence[Kind]) -> float:
    """`value` in SI, as a `Measured` unless it is a bare number or zero."""
    if not isinstance(value, str) and not hasattr(value, "magnitude"):
        return value if isinstance(value, Measured) else number(key, value)
    errors = []
    for kind in kinds:
        try:
            result = Measured(to_si(key, value, kind))
        except InputError as error:
            errors.append(error)
        else:
            result.unit = kind.unit
            return result or 0.0
    raise errors[0]


def current(key: str, value: Value) -> float:
    """A current in A, A/m or A/m². Which of them fits is known only with the device."""
    return one_of(key, value, CURRENTS)


def frequency(key: str, value: Value) -> float:
    """A frequency in Hz, of zero or more."""
    angular = hasattr(value, "magnitude") and "hertz" not in str(value.units)
    result = to_si(key, str(value) if angular else value, FREQUENCY)
    if result < 0:
        raise InputError(key, f"must not be negative; got {value}")
    return result


def positive(key: str, value: Value, kind: Kind | None) -> float:
    """`value` in SI, which must be above zero."""
    result = to_si(key, value, kind)
    if result <= 0:
        raise InputError(key, f"must be positive; got {value}")
    return result


def integer(key: str, value: object, least: int, most: float = math.inf) -> int:
    """A whole number in a range."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise InputError(key, f"must be a whole number {span}; got {str(value)[:40]!r}")
    return int(value)


def choice(key: str, value: object, choices: Iterable[str]) -> str:
    """One of several words."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(key, f"{str(value)[:40]!r} is not known. {suggest(value, choices)}")
    return value


def word(key: str, value: object, choices: Iterable[str]) -> str:
    """Like `choice`, in upper or lower case. Keep the result, which is spelt as in `choices`."""
    spellings = {each.lower(): each for each in choices}
    given = spellings.get(value.lower(), value) if isinstance(value, str) else value
    return choice(key, given, spellings.values())


def name(key: str, value: object) -> str:
    """The name of a region or a contact. A number stands for that physical group."""
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise InputError(key, 'must be a name in quotes, such as "lead"')
    if not str(value) or not str(value).isprintable():
        raise InputError(key, f"the name {value!r} is empty or holds a control character")
    return str(value)


def vector(key: str, value: object) -> Vector:
    """Three finite numbers."""
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != 3:
        raise InputError(key, "must be three numbers, as in [0, 0, 1]")
    x, y, z = (number(key, each) for each in value)
    return x, y, z


def direction(key: str, value: object) -> Vector:
    """A unit vector, or zero."""
    x, y, z = vector(key, value)
    length = math.hypot(x, y, z)
    # Leave a unit vector as it is, so that copying a material does not change its last digit.
    if length == 0 or abs(length - 1) < 1e-15:
        return x, y, z
    return x / length, y / length, z / length


def vector_in(key: str, value: object, kind: Kind) -> Vector:
    """Three values in SI."""
    if (
        isinstance(value, str)
        or not hasattr(value, "__len__")
        or np.ndim(getattr(value, "magnitude", [0])) != 1
        or len(value) != 3
    ):
        raise InputError(key, f'must be three values, as in [0, 0, "{kind.example}"]')
    x, y, z = (to_si(key, each, kind) for each in value)  # type: ignore[attr-defined]
    return x, y, z


def spin_polarization(key: str, value: object) -> Vector:
    """The vector 2n/n0, which is at most 1 long."""
    result = vector(key, value)
    if math.hypot(*result) > 1 + 1e-12:
        raise InputError(key, f"is 2n/n0, so its length is at most 1; got {math.hypot(*result):g}")
    return result


def settle(owner: object, key: str, convert: Callable[..., object], *args: object) -> None:
    """Replace a field of a frozen dataclass by its checked form, unless it is None."""
    value = getattr(owner, key)
    if value is not None:
        object.__setattr__(owner, key, convert(key, value, *args))


def settle_field(owner: object, key: str, convert: Callable[..., object], *args: object) -> None:
    """Like `settle`, for a field that may also be a function."""
    if not callable(getattr(owner, key)):
        settle(owner, key, convert, *args)
