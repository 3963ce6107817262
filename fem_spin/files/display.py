"""A run's summary as a few short tables, in plain text or for a notebook."""

from collections.abc import Mapping
from html import escape
from typing import Any, NamedTuple

import numpy as np

type Table = list[list[str]]  # its first row holds the headings

_MOST_ROWS = 12


class Report(NamedTuple):
    """A title, tables, and sentences under them."""

    title: str
    tables: list[Table]
    notes: list[str]

    def text(self) -> str:
        blocks = [self.title]
        for table in self.tables:
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            rows = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)
            blocks.append("\n".join(f"  {row}" for row in rows))
        return "\n\n".join(blocks + (["\n".join(self.notes)] if self.notes else []))

    def html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

        parts = [f"<p><b>{escape(self.title)}</b></p>"]
        for heads, *rows in self.tables:
            body = "".join(line(row, "td") for row in rows)
            parts.append(f"<table><thead>{line(heads, 'th')}</thead><tbody>{body}</tbody></table>")
        return "\n".join(parts + [f"<p>{escape(note)}</p>" for note in self.notes])


def per(summary: Mapping[str, Any]) -> str:
    """What the currents, torques and energies are per, as the end of a unit."""
    whole = summary.get("case", {}).get("cross_section")
    return "" if whole else {1: "/m^2", 2: "/m", 3: ""}[summary.get("dimension", 3)]


def heading(name: str, unit: str) -> str:
    """Of a column."""
    return f"{name} ({unit})" if unit else name


def margin(value: Any, error: float, digits: int) -> float:
    """The error of a value as printed to so many digits, so no less than their rounding."""
    size = np.abs(np.array(value, dtype=float)).max()
    if not 0 < size < np.inf:
        return error
    return max(error, float(5 * 10 ** (np.floor(np.log10(size)) - digits)))


def doubtful_currents(summary: Mapping[str, Any]) -> dict[str, str]:
    """Those at the end of a run in time that may be rounding alone, with how large that can be."""
    floor = summary["checks"].get("current_balance", {}).get("rounding_floor", 0)
    return {
        name: f"{current:.2g} ± {floor:.2g}"
        for name, current in summary["currents"].items()
        if summary["time"] is not None and 0 < abs(current) < floor
    }


def number(value: Any, error: Any = None) -> str:
    """A number or a vector, with its estimated error if it has one."""
    if value is None or isinstance(value, str):
        return "-" if value is None else str(value)
    if np.ndim(value):
        vector = np.array(value, dtype=float)
        # A component this far under the largest is rounding.
        vector[np.abs(vector) < 1e-9 * np.abs(vector).max()] = 0
        text = "(" + ", ".join(f"{each:.4g}" for each in vector) + ")"
    else:
        text = f"{value + 0.0:.6g}"
    size = 0 if error is None else np.max(np.array(error, dtype=float))
    digits = 4 if np.ndim(value) else 6
    return f"{text} +/- {margin(value, float(size), digits):.2g}" if size > 0 else text


def _table(first: str, columns: dict[str, dict[str, str]]) -> list[Table]:
    """Cells by heading and name. A column that says nothing is left out, as is such a table."""
    columns = {
        head: cells
        for head, cells in columns.items()
        if head.startswith(("voltage", "current", "value"))
        or set(cells.values()) - {"-", "(0, 0, 0)"}
    }
    names = list(next(iter(columns.values()), ()))
    rows = [[name, *(cells.get(name, "-") for cells in columns.values())] for name in names]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS - 1 :] = [[f"{len(rows) - _MOST_ROWS + 1} more", *["..."] * len(columns)]]
    return [[[first, *columns], *rows]] if rows else []


def _tables(summary: Mapping[str, Any]) -> list[Table]:
    errors, unit = summary.get("errors") or {}, per(summary)
    values = dict(summary) | {
        key: {name: region[key] for name, region in summary["regions"].items()}
        for key in ("mean_spin", "torque")
    }

    def cells(key: str) -> dict[str, str]:
        known = errors.get(key) or {}
        return {name: number(v, known.get(name)) for name, v in (values.get(key) or {}).items()}

    rounding = summary["checks"].get("current_floor", {})
    hidden = {
        name: f"under {rounding['floors'][name]:.2g}" for name in rounding.get("under_floor", ())
    }
    contacts = {
        "voltage (V)": cells("voltages"),
        f"current (A{unit})": cells("currents") | doubtful_currents(summary) | hidden,
        "polarization": cells("current_polarization"),
    }
    regions = {"mean spin (m^-3)": cells("mean_spin"), f"torque (J{unit})": cells("torque")}
    resistances = {f"value (ohm{unit.replace('/', ' ')})": cells("resistances")}
    return (
        _table("contact", contacts) + _table("resistance", resistances) + _table("region", regions)
    )


def _fitted(fit: Mapping[str, Any]) -> Table:
    entries = fit["parameters"] | ({"offset": fit["offset"]} if fit["offset"] else {})
    table = [["fitted parameter", "value", "standard error"]]
    for key, entry in entries.items():
        error = entry["standard_error"]
        shown = "not determined" if error is None else f"{error:.2g}"
        table.append([heading(key, entry["unit"]), number(entry["value"]), shown])
    return table


def report(
    name: str,
    summary: Mapping[str, Any],
    notes: tuple[str, ...] = (),
    fit: Mapping[str, Any] | None = None,
) -> Report:
    """What a Solution or a Result shows of itself. `name` starts the title; `fit` is fit.json."""
    if not summary["converged"]:
        state = f"did not converge: {summary['error']}" if "error" in summary else "is unfinished"
        return Report(f"{name}: this run {state}", [], list(notes))
    state = "steady state" if summary["time"] is None else f"at t = {summary['time']:.6g} s"
    if "sweep" in summary["case"]:
        state = "last point of a sweep"
    elif "fit" in summary["case"]:
        state = "fitted device where its curve is largest"
    title = f"{name}: {summary['dimension']}D, {state}, {summary['unknowns']:,} unknowns"
    lines, errors = [], summary.get("errors") or {}
    if summary.get("magnetoresistance") is not None:
        ratio = number(summary["magnetoresistance"], errors.get("magnetoresistance"))
        lines.append(f"magnetoresistance: {ratio}")
    tables = ([_fitted(fit)] if fit else []) + _tables(summary)
    if "+/-" in str((tables, lines)):
        lines.append("+/- gives the estimated error of the mesh.")
    warnings = [f"warning: {warning}" for warning in summary["checks"]["warnings"]]
    return Report(title, tables, [*lines, *notes, *warnings])
