"""The material of a region, and the ranges that keep the problem well posed."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_spin.device import light, profiles, units, waveforms
from fem_spin.device.contact import value_at
from fem_spin.device.lengths import LENGTH, with_lifetime
from fem_spin.device.presets import PRESETS
from fem_spin.device.units import Value
from fem_spin.errors import InputError

KINDS = {
    "doping": units.DENSITY,
    "diffusivity": units.DIFFUSIVITY,
    "mobility": units.MOBILITY,
    "spin_lifetime": units.TIME,
    "relative_permittivity": None,
    "polarization": None,
    "precession_rate": units.RATE,
    "g_factor": None,
    "rashba": units.WAVE_NUMBER,
    "dresselhaus": units.WAVE_NUMBER,
    "spin_hall_angle": None,
    "resistivity": units.RESISTIVITY,
    LENGTH: units.LENGTH,
}
_SIGNED = ("precession_rate", "magnetization", "g_factor", "rashba", "dresselhaus")
SPIN_ORBIT_KEYS = ("rashba", "dresselhaus", "spin_orbit")
# With these the spin varies across a stack, even if the materials do not.
SIDEWAYS_KEYS = (*SPIN_ORBIT_KEYS, "spin_hall_angle")
# A metal refuses these, and does not take them from the defaults.
_NOT_FOR_METALS = (
    "doping",
    "mobility",
    "relative_permittivity",
    "effective_mass",
    "preset",
    "statistics",
)
_REQUIRED = {
    "doping": f'"{units.DENSITY.example}"',
    "diffusivity": f'"{units.DIFFUSIVITY.example}"',
    "spin_lifetime": f'"{units.TIME.example}"',
    "relative_permittivity": "11.8",
}


def check_range(key: str, values: ArrayLike) -> None:
    """Refuse values for which a0 is not positive definite, or that have no meaning."""
    values = np.asarray(values)
    if not np.isfinite(values).all():
        raise InputError(key, "must be finite everywhere")
    if key == "polarization" and (values < 0).any():
        raise InputError(
            key, f"must not be negative; got {values.min():g}. Reverse `magnetization` instead"
        )
    if key == "polarization":
        wrong, rule = values >= 1, "lie in [0, 1), or a0 is not positive definite"
    elif key == "doping":
        wrong, rule = values < 0, "not be negative: the model has donors and electrons only"
    elif key == "spin_hall_angle":
        wrong, rule = abs(values) >= 1, "lie between -1 and 1: it is a ratio of two fluxes"
    elif key in _SIGNED:
        return
    else:
        wrong, rule = values <= 0, "be positive"
    if wrong.any():
        raise InputError(key, f"must {rule}; got {values[wrong].flat[0]:g}")


def check_magnet(polarization: ArrayLike, has_direction: ArrayLike) -> None:
    """Refuse p > 0 where there is no m."""
    if np.any((np.asarray(polarization) > 0) & ~np.asarray(has_direction)):
        raise InputError(
            "magnetization", "is needed wherever polarization > 0; add one, such as [0, 0, 1]"
        )


def _three_vectors(key: str, value: object) -> tuple[units.Vector, ...]:
    rows = list(value) if isinstance(value, list | tuple | np.ndarray) else []
    if len(rows) != 3 or any(isinstance(row, str) or not np.iterable(row) for row in rows):
        example = '[[0, "1 1/um", 0], [0, 0, 0], [0, 0, 0]]'
        raise InputError(key, f"must be the three vectors Γx, Γy and Γz, as in {example}")
    return tuple(units.vector_in(key, row, units.WAVE_NUMBER) for row in rows)


@dataclass(frozen=True, kw_only=True)
class Material:
    """The coefficients of one region. What is left out comes from the device's `material`.

    A value is a string with a unit, a pint quantity or a number in SI. It may instead be a
    function of position: it gets x in metres with shape (3, n), and returns SI values with shape
    (n,), or (3, n) for a vector. A scalar may also be a profile: a `Gaussian`, a
    `TabulatedProfile`, or the dictionary that a case file has for one. `insulator`, `spin_orbit`,
    `effective_mass`, `statistics` and `preset` cannot vary. `spin_modulation` is a waveform or a
    function of the time, which multiplies `spin_generation`.
    """

    doping: Value = None
    diffusivity: Value = None
    mobility: Value = None
    spin_lifetime: Value = None
    relative_permittivity: Value = None
    polarization: Value = None
    magnetization: Value = None
    precession_rate: Value = None
    insulator: bool | None = None
    g_factor: Value = None
    rashba: Value = None
    dresselhaus: Value = None
    spin_orbit: Value = None
    spin_hall_angle: Value = None
    spin_generation: Value = None
    spin_modulation: Value = None
    statistics: str | None = None
    effective_mass: float | None = None
    preset: str | None = None
    resistivity: Value = None
    spin_diffusion_length: Value = None

    def __post_init__(self) -> None:
        for key, kind in KINDS.items():
            profiles.settle(self, key, kind)
            if isinstance(getattr(self, key), float):
                check_range(key, getattr(self, key))
        units.settle_field(self, "magnetization", units.direction)
        units.settle(self, "spin_orbit", _three_vectors)
        units.settle(self, "spin_generation", light.generation)
        waveforms.settle(self, "spin_modulation", [])
        units.settle(self, "effective_mass", units.positive, None)
        units.settle(self, "statistics", units.word, ("boltzmann", "fermi_dirac"))
        units.settle(self, "preset", units.word, PRESETS)
        if self.diffusivity is not None and self.mobility is not None:
            raise InputError("mobility", "sets the diffusivity too; give only one of the two")
        if None not in (
            self.spin_diffusion_length,
            self.spin_lifetime,
            self.diffusivity or self.mobility,
        ):
            raise InputError(
                LENGTH, "follows from the diffusivity and spin_lifetime; give only two"
            )
        for key in (*_NOT_FOR_METALS, "insulator") * self.is_metal:
            if getattr(self, key) not in (None, False) or (key == "doping" and self.doping == 0):
                raise InputError(key, "does not apply to a metal; remove it, or the resistivity")
        if not isinstance(self.insulator, bool | None):
            raise InputError("insulator", "must be true or false, without quotes")

    @property
    def is_metal(self) -> bool:
        """Whether it has a resistivity."""
        return self.resistivity is not None

    @cached_property
    def varies(self) -> bool:
        """Whether any value is a function of position."""
        return any(callable(v) for key, v in self._given().items() if key != "spin_modulation")

    def modulation_at(self, time: float) -> float:
        """The factor on `spin_generation` at `time` in s."""
        if self.spin_modulation is None:
            return 1.0
        return value_at("spin_modulation", self.spin_modulation, time, units.number)

    def _given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {key: value for key, value in values.items() if value is not None}

    def resolved(self, defaults: "Material", thermal_voltage: float) -> "Material":
        """This material completed by `defaults`, with a mobility turned into a diffusivity."""
        last = self._last_resolved
        if not last or last[0] is not defaults or last[1] != thermal_voltage:
            last[:] = defaults, thermal_voltage, self._completed(defaults, thermal_voltage)
        found: Material = last[2]
        return found

    @cached_property
    def _last_resolved(self) -> list[Any]:
        """The devices of a sweep share most materials, and checking one is slow."""
        return []

    def _completed(self, defaults: "Material", thermal_voltage: float) -> "Material":
        if self.diffusivity is not None or self.mobility is not None:
            defaults = replace(defaults, diffusivity=None, mobility=None)
        if self.is_metal:
            defaults = replace(defaults, insulator=None, **dict.fromkeys(_NOT_FOR_METALS))
        elif self.insulator or self.doping is not None:
            defaults = replace(defaults, resistivity=None)
        values: dict[str, Any] = {
            "polarization": 0.0,
            "magnetization": (0.0, 0.0, 0.0),
            "precession_rate": 0.0,
            "insulator": False,
            **PRESETS.get(defaults.preset or "", {}),
            **defaults._given(),
            **PRESETS.get(self.preset or "", {}),
            **self._given(),
        }
        if (mobility := values.pop("mobility", None)) is not None:
            values["diffusivity"] = profiles.scaled(mobility, thermal_voltage, units.DIFFUSIVITY)
        needed = ["relative_permittivity"] if values["insulator"] else list(_REQUIRED)
        if not values["insulator"]:
            values = with_lifetime(values, self._given())
        for key in needed * ("resistivity" not in values):
            if key not in values:
                raise InputError(
                    key,
                    "is missing, so the region has no complete material; "
                    f"add {key} = {_REQUIRED[key]} here or under [material]",
                )
        if values["insulator"]:
            return Material(relative_permittivity=values["relative_permittivity"], insulator=True)
        if values.get("statistics") == "fermi_dirac" and "effective_mass" not in values:
            raise InputError(
                "effective_mass", "is needed for Fermi-Dirac statistics; add it, or a `preset`"
            )
        if "spin_generation" not in values:
            if self.spin_modulation is not None:
                raise InputError("spin_modulation", "multiplies the `spin_generation`; add one")
            values.pop("spin_modulation", None)
        if not callable(values["polarization"]) and not callable(values["magnetization"]):
            check_magnet(values["polarization"], any(values["magnetization"]))
        return Material(**values)
