"""The panels of a sweep or a history: what is measured at the contacts, and then the spin."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np

from fem_spin.files.columns import Columns
from fem_spin.plots import style
from fem_spin.plots.panels import Curve, Panel, matching
from fem_spin.plots.scale import Scale, finite, spans_decades

_MOST_CURVES = 6
_VECTORS = (
    "mean_spin",
    "torque",
    "contact_torque",
    "interface_torque",
    "spin_current",
    "polarization",
)
_FAMILIES = (*_VECTORS, "current", "voltage", "resistance", "conductance", "capacitance")
_AXES = ("_x", "_y", "_z")
_TITLES = {"polarization": "polarisation", "H0": "$H_0$", "HQ": "$H_Q$"}


def _top(values: Any) -> float:
    return float(np.abs(finite(values)).max(initial=0))


def _split(column: str) -> tuple[str, str]:
    """A column's family, and what it is of."""
    family = next((name for name in _FAMILIES if column.startswith(f"{name}_")), column)
    return family, column[len(family) + 1 :]


def column_title(column: str) -> str:
    """In two lines: the family, and what it is of."""
    family, owner = _split(column)
    owner = f"{owner[:-2]}, {owner[-1:]}" if family in _VECTORS and owner.endswith(_AXES) else owner
    title = _TITLES.get(family, style.literal(family.replace("_", " ")))
    return f"{title}\n{style.literal(owner)}".strip()


def _floor(table: Columns, family: str) -> float:
    """The size of a family's rounding."""
    summary = table._summary
    if family == "current" and table._kind == "history":
        return float(summary.get("checks", {}).get("current_balance", {}).get("rounding_floor", 0))
    if family == "mean_spin":
        dopings = [region.get("doping") for region in summary["case"]["regions"].values()]
        return 1e-12 * min((each for each in dopings if isinstance(each, float)), default=0)
    if family.endswith("torque"):
        return 1e-9 * max(
            (_top(v) for k, v in table.items() if k.startswith("spin_current_")), default=0
        )
    return 0.0


def panel(table: Columns, columns: Sequence[str]) -> Panel:
    """Of columns of one family. A vector's colour gives its component."""
    family, curves = _split(columns[0])[0], []
    title = _TITLES.get(family, style.literal(family.replace("_", " ")))
    if family == "magnetoresistance":
        return Panel("MR", "%", [Curve(family, factor=100)])
    owners = list(dict.fromkeys(_split(column)[1][:-2] for column in columns))
    colours = cycle(style.COLOURS[k] for k in (2, 0, 1, 3, 4, 5, 6))
    for column, colour, dashes in zip(columns, colours, cycle(style.DASHES)):
        name = _split(column)[1]
        if family in _VECTORS and name.endswith(_AXES):
            colour = style.COLOURS["xyz".index(name[-1])]
            dashes = style.DASHES[owners.index(name[:-2]) % len(style.DASHES)]
            name = f"{name[:-2]}, {name[-1]}"
        curves.append(Curve(column, style.literal(name), colour, dashes))
    floor, values = _floor(table, family), np.concatenate([table[name] for name in columns])
    values = values[np.abs(values) > floor]
    one_sign = (values > 0).all() or (values < 0).all()
    log = family == "current" or (one_sign and family not in (*_VECTORS, "voltage"))
    wide = any(spans_decades(table[name][np.abs(table[name]) > floor]) for name in columns)
    return Panel(title, table.units[columns[0]], curves, floor, bool(log and wide))


def _vector(table: Columns, family: str) -> list[str]:
    """The largest components, down to a thousandth of the first."""
    tops = {name: _top(values) for name, values in table.items() if _split(name)[0] == family}
    least = max(1e-3 * max(tops.values(), default=0), _floor(table, family))
    largest = sorted(tops, key=lambda name: -tops[name])[:_MOST_CURVES]
    return [name for name in tops if name in largest and tops[name] > least]


def _currents(table: Columns) -> list[str]:
    """Those that are results. Of two that are equal and opposite, the driven contact's."""
    contacts, swept = table._summary["case"]["contacts"], [key for key, _, _ in table._swept()]
    free = [name for name, each in contacts.items() if each["voltage"] is not None]
    if len(free) == 1 < len(contacts):  # It carries what the others are given.
        return []
    columns = [f"current_{name}" for name in free]
    columns = [name for name in columns if _top(table[name])] or columns[:1]
    if len(columns) == 2 and _top(table[columns[0]] + table[columns[1]]) <= 1e-3 * _top(
        table[columns[0]]
    ):

        def drive(column: str) -> tuple[bool, float, float]:
            name = _split(column)[1]
            moved = any(key.startswith(f"contacts.{name}.") for key in swept)
            return moved, _top(table.get(f"voltage_{name}", 0)), np.nansum(table[column])

        return [max(columns, key=drive)]
    return columns


def chosen(table: Columns, names: Sequence[str]) -> list[list[str]]:
    """The columns of each panel: those named, or else what an experiment would record first."""
    if names:
        found = [matching(name, table) for name in names]
        return [[c for c in each if not each[1:] or _top(table[c])] or each for each in found]
    contacts = table._summary["case"]["contacts"]
    unknown = [name for name, contact in contacts.items() if contact["voltage"] is None]
    probes = [name for name in unknown if not contacts[name].get("current")]
    resistances = [name for name in table if _split(name)[0] == "resistance"]
    groups = [[name] for name in resistances] if len(resistances) < 4 else [resistances]
    groups += [[f"voltage_{name}" for name in probes], ["magnetoresistance"]]
    groups += [[f"voltage_{name}" for name in unknown if name not in probes]]
    if table._kind == "history":
        given = [f"voltage_{name}" for name in contacts if name not in unknown]
        groups += [[name for name in given if not Scale.of(table[name], "V").constant]]
        driven = [f"current_{name}" for name in unknown if name not in probes]
        groups += [[name for name in driven if not Scale.of(table[name][1:], "").constant]]
    vectors = {family: _vector(table, family) for family in _VECTORS[:4]}
    # A magnet's torque includes that of its interfaces, and often is nothing else.
    vectors["interface_torque"] = [
        name for name in vectors["interface_torque"] if not table._repeats(name, vectors["torque"])
    ]
    groups += [_currents(table), *vectors.values()]
    groups = [[name for name in group if name in table] for group in groups]
    return [group for group in groups if group]
