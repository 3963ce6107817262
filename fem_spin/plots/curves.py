"""Sweeps and histories."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from fem_spin.files.columns import Columns
from fem_spin.parallel import Array
from fem_spin.plots import panels, style, terminals
from fem_spin.plots.panels import Along, Curve, Panel
from fem_spin.plots.scale import finite, is_geometric, quantity
from fem_spin.plots.source import Source

_MOST_LINES = 8  # More than these cannot be told apart, so a grid of two keys becomes a map.
_START = 0.01  # of a run in time
_MOST_PANELS = 4  # of a grid, where each holds one column


def key_title(key: str) -> str:
    """A dotted key in words, as in "voltage of left"."""
    parts = key.split(".")
    axis = "xyz"[int(parts.pop())] if parts[1:] and parts[-1] in ("0", "1", "2") else ""
    if parts == ["magnetic_field"]:
        return f"$B_{axis}$" if axis else "$B$"
    if len(parts) == 3 and parts[0] in ("contacts", "regions", "interfaces"):
        words = f"{parts[2].replace('_', ' ')} of {parts[1]}"
        return style.literal(words + (f", {axis}" if axis else ""))
    return style.literal(key)


def along_key(table: Columns, key: tuple[str, str, list[str]], rows: Any = slice(None)) -> Along:
    """A swept key's axis. A vector's is the component that changes, or how far it has turned."""
    name, unit, parts = key
    moving = [part for part in parts if len(set(table[part][rows].tolist())) > 1] or parts[:1]
    vectors = np.column_stack([table[part] for part in parts])
    if len(moving) == 1 and not (parts[1:] and name.endswith("magnetization")):
        values = table[moving[0]]
        title = key_title(f"{name}.{parts.index(moving[0])}" if parts[1:] else name)
        return Along(title, unit, values, values.dtype.kind in "fi" and is_geometric(values))
    sizes = np.linalg.norm(vectors, axis=1)
    if name.endswith("magnetization") or np.ptp(sizes) < 1e-3 * sizes.max():
        sines = np.linalg.norm(np.cross(vectors[:-1], vectors[1:]), axis=1)
        turns = np.degrees(np.arctan2(sines, (vectors[:-1] * vectors[1:]).sum(axis=1)))
        return Along(f"{key_title(name)}: angle turned", "°", np.append(0, turns.cumsum()))
    distances = np.linalg.norm(vectors - vectors[0], axis=1)
    return Along(f"{key_title(name)}: change from the first value", unit, distances)


def describe(table: Columns, keys: Sequence[tuple[str, str, list[str]]]) -> tuple[str, Array]:
    """A title for these swept keys, and for each row their values in words."""

    def words(value: Any, unit: str) -> str:
        return style.literal(value) if isinstance(value, str) else quantity(value, unit, 6)

    def cell(row: int, unit: str, parts: list[str]) -> str:
        text = ", ".join(words(table[part][row], unit) for part in parts)
        return f"({text})" if parts[1:] else text

    rows = range(len(next(iter(table.values()))))
    labels = [", ".join(cell(row, *key[1:]) for key in keys) for row in rows]
    return ",\n".join(key_title(key[0]) for key in keys), np.array(labels)


def moment(source: Source, frame: int) -> str:
    """Which of a run's many states the fields are of. A lone steady state needs no words."""
    tables = source.tables
    if "history" in tables and source.times:
        return f"t = {quantity(source.times[frame], 's')}"
    if "fit" in tables:
        return "the fitted device, where its curve is largest"
    if "sweep" in tables and source.summary["converged"]:
        values = (describe(tables["sweep"], [key]) for key in tables["sweep"]._swept())
        return "last point: " + ", ".join(f"{title} = {rows[-1]}" for title, rows in values)
    return ""


def _alone(table: Columns, column: str) -> Panel:
    """A panel whose title says all, since its legend is that of the family."""
    panel = terminals.panel(table, [column])
    return panel._replace(title=terminals.column_title(column)) if panel.curves[0].label else panel


def family(
    table: Columns, along: Along, outer: Sequence[Any], columns: list[str], axes: Any
) -> Figure:
    """A panel for each column, with a curve for each value of the `outer` keys."""
    title, labels = describe(table, outer)
    lines = list(dict.fromkeys(labels.tolist()))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(lines)))
    chosen = [_alone(table, column) for column in columns]
    for panel in chosen:
        panel.curves[:] = [
            panel.curves[0]._replace(label="", colour=colour, dashes="-", rows=labels == line)
            for line, colour in zip(lines, colours, strict=True)
        ]
    found = panels.draw(along, chosen, table, axes, marked=True)
    every = math.ceil(len(lines) / _MOST_LINES)
    keys = [found[0].plot([], [], color=colour)[0] for colour in colours[::every]]
    options = {"title": title, "frameon": False, "fontsize": "small", "title_fontsize": "small"}
    if axes is None:
        found[0].figure.legend(keys, lines[::every], loc="outside right upper", **options)
    else:
        found[0].legend(keys, lines[::every], **options)
    return style.figure_of(found[0])


def _maps(table: Columns, across: Along, up: Along, columns: list[str], axes: Any) -> Figure:
    """A grid of two keys in colours, with a cell for each point."""
    found = panels.new_axes(len(columns)) if axes is None else style.given_axes(axes, columns)
    for each, column in zip(found, columns, strict=True):
        panel = _alone(table, column)
        scale = panel.scale(table)
        (x, x_label), (y, y_label) = across.apply(each), up.apply(each, "y")
        (xs, i), (ys, j) = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
        values = np.full((len(ys), len(xs)), np.nan)
        values[j, i] = scale.shown(panel.curves[0].values(table))
        low, high = scale.limits
        look: dict[str, Any] = {"cmap": "viridis", "norm": "log" if scale.log else None}
        if low < 0 < high and not scale.offset:
            look = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
        cells = each.pcolormesh(_edges(xs, across.log), _edges(ys, up.log), values, **look)
        cells.set_rasterized(True)
        title = f"size of {panel.title}" if scale.log and (table[column] < 0).any() else panel.title
        bar = each.figure.colorbar(
            cells, ax=each, label=scale.label(title, "\n"), pad=0.02, aspect=12
        )
        if scale.constant:
            bar.set_ticks([low])
        each.set(ylabel=y_label, xlabel=x_label * (axes is not None or each is found[-1]))
    return style.figure_of(found[0])


def _edges(centres: Array, log: bool) -> Array:
    places = np.log(centres) if log else centres
    places = np.pad(places, 1, mode="reflect", reflect_type="odd")
    middles = (places[1:] + places[:-1]) / 2
    return np.asarray(np.exp(middles) if log else middles)


def sweep(table: Columns, names: Sequence[str], axes: Any) -> Figure:
    """Against the last key. The other keys of a grid give a family of curves, or a map."""
    *outer, last = table._swept()
    groups = terminals.chosen(table, names) or [
        [next(k for k in table if k.startswith("current_"))]
    ]
    if not outer:
        chosen = [terminals.panel(table, columns) for columns in groups]
        return style.figure_of(
            panels.draw(along_key(table, last), chosen, table, axes, marked=True)[0]
        )
    columns = [column for group in groups for column in group][: None if names else _MOST_PANELS]
    labels = describe(table, outer)[1]
    # Every line takes the last key's values in the same order as the first line does.
    along, count = along_key(table, last, labels == labels[0]), np.sum(labels == labels[0])
    along = along._replace(values=np.resize(along.values[:count], len(labels)))
    distinct = len(set(along.values.tolist())) == count > _MOST_LINES
    if len(outer) == 1 == len(outer[0][2]) and len(set(labels)) > _MOST_LINES and distinct:
        return _maps(table, along, along_key(table, outer[0]), columns, axes)
    return family(table, along, outer, columns, axes)


def _is_early(panel: Panel, table: Columns) -> bool:
    """Whether nearly all that a panel shows happens at the very start of the run."""
    time, scale = table["time"], panel.scale(table)
    moves = np.nansum([np.abs(np.diff(scale.shown(c.values(table)))) for c in panel.curves], 0)
    return not scale.log and moves[time[1:] <= _START * time[-1]].sum() > 0.8 * moves.sum() > 0


def _after_the_start(panel: Panel, table: Columns) -> Panel:
    """Without the surge at switching on, which would flatten all the rest."""
    rows = table["time"] >= _START * table["time"][-1]
    return panel._replace(
        curves=[curve._replace(rows=rows) for curve in panel.curves],
        remark=f"from t = {quantity(table['time'][rows][0], 's', 2)}",
    )


def _without_bias(table: Columns, chosen: list[Panel]) -> list[Panel]:
    """The free energy comes first, and a current that symmetry forbids is left out."""
    energy, summary = finite(table["H0"]), table._summary
    if not len(energy):
        return chosen
    curves = [Curve("H0", "$H_0$", style.INK), Curve("HQ", "$H_Q$", style.COLOURS[4], "--")]
    decays = bool(energy.max() > 30 * max(energy.min(), 0))
    typical = energy.max() / (summary["case"]["thermal_voltage"] * (table["time"][-1] or 1))
    return [Panel("free energy", table.units["H0"], curves, log=decays)] + [
        panel
        for panel in chosen
        if panel.title != "current"
        or max(np.abs(table[c.column]).max() for c in panel.curves) > 1e-8 * typical
    ]


def history(table: Columns, names: Sequence[str], axes: Any) -> Figure:
    """What the contacts and the spin do, and without a bias how the free energy decays."""
    chosen = [terminals.panel(table, columns) for columns in terminals.chosen(table, names)]
    voltages = finite([values for name, values in table.items() if name.startswith("voltage_")])
    if not names and not (len(voltages) and np.ptp(voltages)):
        chosen = _without_bias(table, chosen)
    time = table["time"]
    early = [len(time) > 10 and _is_early(panel, table) for panel in chosen]
    if not all(early):
        chosen = [
            _after_the_start(panel, table)
            if surges and panel.title in ("current", "voltage")
            else panel
            for panel, surges in zip(chosen, early, strict=True)
        ]
    return style.figure_of(
        panels.draw(Along("time", "s", time, all(early)), chosen, table, axes)[0]
    )
