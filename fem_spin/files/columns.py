"""Tables of results that know their units, and become pandas or xarray objects."""

import importlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_spin.errors import InputError
from fem_spin.files import display
from fem_spin.parallel import Array

# A column's unit by its name. {per} is what a 1D or 2D device leaves out, as in A/m^2.
_UNITS = {
    "[xyz]": "m",
    "time|step": "s",
    "frequency": "Hz",
    "n[0-3]|n_(plus|minus|perp)_m..|mean_spin_.*": "m^-3",
    "potential|mu0|mus[1-3]|voltage_.*": "V",
    "H0|HQ|(spin_current|torque|contact_torque|interface_torque)_.*": "J{per}",
    "current_.*": "A{per}",
    "conductance_.*": "S{per}",
    "capacitance_.*": "F{per}",
    "resistance_.*": "ohm{times}",
}
_ROWS_SHOWN, _COLUMNS_SHOWN = 10, 5
# The starts of names. What a case asks for is shown even if it is constant.
_ASKED_FOR = ("resistance_", "magnetoresistance", "conductance_", "capacitance_")
_LEADING = (*_ASKED_FOR, "current_", "voltage_", "mean_spin_", "H", "")
_EFFORT = ("step", "newton_iterations", "linear_iterations", "warnings")


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs {name}. Run: pip install {name}") from error


class Columns(dict[str, Array]):
    """A dictionary of columns in SI: a `kind` of table, from the run that `summary` describes."""

    ac: "Columns"  # of a sweep that was just run: its small signals, if it had any

    def __init__(
        self,
        columns: Mapping[str, Array] | Any = (),
        kind: str = "",
        summary: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(columns)
        self._kind, self._summary = kind, dict(summary or {})

    def _swept(self) -> list[tuple[str, str, list[str]]]:
        """The name, the unit and the columns of each swept key. The last changes fastest."""
        sweep = self._summary.get("case", {}).get("sweep")
        keys = sweep.get("keys", [sweep]) if sweep else []
        found = []
        for key in keys:
            name = key["name"]
            parts = [name] if name in self else [f"{name}_{axis}" for axis in "xyz"]
            if all(part in self for part in parts):
                found.append((name, key["unit"], parts))
        return found

    @property
    def units(self) -> dict[str, str]:
        """Of each column, as pint reads them. A plain number has an empty one."""
        if fit := self._summary.get("fit"):
            return {name: fit["x" if name == "x" else "y"]["unit"] for name in self}
        per = display.per(self._summary)
        units = dict.fromkeys(self, "")
        for name in self:
            for pattern, unit in _UNITS.items():
                if re.fullmatch(pattern, name, re.DOTALL):
                    units[name] = unit.format(per=per, times=per.replace("/", " "))
            if self._kind == "ac" and name.endswith(("_real", "_imaginary")):  # per volt of drive
                units[name] = "" if units[name] == "V" else f"{units[name] or 1}/V"
        return units | {part: unit for _, unit, parts in self._swept() for part in parts}

    def to_pandas(self) -> Any:
        """A DataFrame with the same rows and columns, and the units in `attrs["units"]`."""
        frame = _optional("pandas").DataFrame(dict(self))
        frame.attrs["units"] = self.units
        return frame

    def _dimensions(self) -> list[tuple[str, list[str]]]:
        """The name of each dimension, and the columns that give a row's place along it."""
        dimensions = [(name, parts) for name, _, parts in self._swept()]
        dimensions += [(name, [name]) for name in ("time", "frequency", "x") if self._runs_in(name)]
        if self._kind == "profile":
            varying = [axis for axis in "xyz" if np.ptp(self[axis])]
            return [(varying[0], varying) if len(varying) == 1 else ("point", [*"xyz"])]
        return dimensions

    def _runs_in(self, name: str) -> bool:
        return name in self and (self._kind, name) in (
            ("history", "time"),
            ("ac", "frequency"),
            ("fit", "x"),
        )

    def _places(self, parts: list[str]) -> tuple[Array, Array]:
        """Each row's index among the distinct values of some columns, and each value's first row.

        The values are counted in the order in which they come.
        """
        seen: dict[tuple[Any, ...], int] = {}
        rows = zip(*(self[part].tolist() for part in parts), strict=True)
        places = np.array([seen.setdefault(row, len(seen)) for row in rows])
        return places, np.unique(places, return_index=True)[1]

    def to_xarray(self) -> Any:
        """A Dataset over the time or the swept keys, with `attrs["units"]` on each variable.

        A grid has a dimension for each key, and NaN where a stopped run has no point. If it
        visits a point twice, it has the one dimension `point`.
        """
        xarray, dimensions, units = _optional("xarray"), self._dimensions(), self.units
        if not self or not dimensions:
            raise InputError("", f"this run has no {self._kind or 'such table'}")
        names, rows = [name for name, _ in dimensions], np.arange(len(next(iter(self.values()))))
        places = [self._places(parts) for _, parts in dimensions]
        if len(set(zip(*(index for index, _ in places), strict=True))) < len(rows):
            name = names[0] if len(names) == 1 else "point"
            names, places = [name], [(rows, rows)]
            dimensions = [(name, [part for _, parts in dimensions for part in parts])]
        coordinates = {
            part: (name, self[part][first], {"units": units[part]})
            for (name, parts), (_, first) in zip(dimensions, places, strict=True)
            for part in parts
        }
        row_at = np.full([len(first) for _, first in places], -1)
        row_at[tuple(index for index, _ in places)] = rows
        variables = {}
        for name in (name for name in self if name not in coordinates):
            values = self[name][row_at]
            values = values if (row_at >= 0).all() else np.where(row_at < 0, np.nan, values)
            variables[name] = (names, values, {"units": units[name]})
        return xarray.Dataset(variables, coordinates)

    def _repeats(self, name: str, others: list[str]) -> bool:
        """Whether a column is one of the others, or its negative, to the digits that are shown."""
        numbers = [other for other in others if self[other].dtype.kind in "fi"]
        return self[name].dtype.kind in "fi" and any(
            np.abs(self[name] - sign * self[other]).max() <= 1e-6 * np.abs(self[other]).max()
            for other in numbers
            for sign in (1, -1)
        )

    def _leading(self) -> list[str]:
        """The columns that a reader looks for first: where a row is, and the results that vary."""
        names = [part for _, parts in self._dimensions() for part in parts] if self else []
        driven = self._summary.get("case", {}).get("ac") or {}
        contacts = [name.split(".")[1] for name in names if name.startswith("contacts.")]
        contacts += [driven["contact"]] if driven else []
        ranked = [
            name
            for start in _LEADING
            for name in sorted(self, key=lambda name: name.partition("_")[2] not in contacts)
            if name.startswith(start) and name not in (*names, *_EFFORT)
        ]
        for name in ranked:
            values = self[name][:: len(self[name]) // 50 + 1]
            shown = set(map(display.number, values)) - {"nan"}
            wanted = len(values) == 1 or name.startswith(_ASKED_FOR)
            telling = len(shown) > 1 or (wanted and shown - {"0"})
            if len(names) < _COLUMNS_SHOWN and telling and not self._repeats(name, names):
                names.append(name)
        return names if set(names) & set(ranked) else names + ranked[:1]

    def _excerpt(self) -> display.Report:
        """The first and the last rows of the leading columns."""
        names, units = self._leading(), self.units
        count, half = len(next(iter(self.values()), ())), _ROWS_SHOWN // 2
        chosen = range(count) if count <= _ROWS_SHOWN else [*range(half), None, *range(-half, 0)]
        rows = [
            ["..." if row is None else display.number(self[name][row]) for name in names]
            for row in chosen
        ]
        heads = [display.heading(name, units[name]) for name in names]
        title = f"{self._kind or 'table'}: {count} rows of {len(self)} columns"
        return display.Report(title, [[heads, *rows]] if self else [], [])

    def __str__(self) -> str:
        return self._excerpt().text()

    def _repr_html_(self) -> str:
        return self._excerpt().html()
