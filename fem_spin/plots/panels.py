"""Curves in panels that share their horizontal axis."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from fem_spin.errors import InputError, suggest
from fem_spin.parallel import Array
from fem_spin.plots import style
from fem_spin.plots.scale import Scale

type Table = Mapping[str, Array]

_PANEL_HEIGHT = 1.55
_MOST_MARKERS = 60


class Curve(NamedTuple):
    """A column, times a factor. It is drawn for the given `rows` only."""

    column: str
    label: str = ""
    colour: Any = style.COLOURS[2]
    dashes: str = "-"
    factor: float = 1.0
    rows: Any = slice(None)

    def values(self, table: Table) -> Array:
        return np.asarray(self.factor * table[self.column][self.rows], dtype=float)


class Panel(NamedTuple):
    """Curves with one unit. `floor` is their rounding, and a `log` panel shows their sizes."""

    title: str
    unit: str
    curves: list[Curve]
    floor: float = 0.0
    log: bool = False
    remark: str = ""

    def scale(self, table: Table) -> Scale:
        values = np.concatenate([curve.values(table) for curve in self.curves])
        return Scale.of(values, self.unit, floor=self.floor, log=self.log)


def _set_log(axes: Any, which: str, scale: Scale) -> None:
    """Over a few decades the ticks are plain numbers, as in 2, 5, 10, 20."""
    axes.set(**{f"{which}scale": "log"})
    if scale.few_decades:
        axis, wide = getattr(axes, f"{which}axis"), scale.high > 100 * scale.low
        axis.set_major_locator(LogLocator(subs=(1,) if wide else (1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(LogLocator(subs="auto"))
        axis.set_minor_formatter(NullFormatter())


class Along(NamedTuple):
    """The horizontal axis: a number or a word for each row."""

    title: str
    unit: str
    values: Array
    log: bool = False

    def apply(self, axes: Any, which: str = "x") -> tuple[Array, str]:
        """Set the scale and the ticks. Gives the places of the rows, and the label."""
        axis = getattr(axes, f"{which}axis")
        if self.values.dtype.kind not in "fi":
            words = list(dict.fromkeys(self.values.tolist()))
            axis.set_ticks(range(len(words)), [style.literal(str(word)) for word in words])
            return np.array([words.index(word) for word in self.values.tolist()]), self.title
        scale = Scale.of(self.values, self.unit, log=self.log)
        if scale.log:
            _set_log(axes, which, scale)
        elif self.unit == "°":
            axis.set_major_locator(MaxNLocator(8, steps=[1, 1.5, 3, 4.5, 6, 9, 10]))
        else:
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        return scale.shown(self.values), scale.label(self.title)


def matching(name: str, table: Table) -> list[str]:
    """The columns that a quantity stands for: itself, or all its contacts or components."""
    pattern = re.escape(name) + ("[123]" if name == "n" else "([123]|_.+)")
    found = [name] if name in table else [key for key in table if re.fullmatch(pattern, key)]
    if not found:
        raise InputError("quantities", f"there is no {name!r} here. {suggest(name, table)}")
    return found


def _fill(axes: Any, x: Array, panel: Panel, table: Table, scale: Scale, marked: bool) -> None:
    negative = False
    for curve in panel.curves:
        values, places = curve.values(table), x[curve.rows]
        dots = (marked and len(places) <= _MOST_MARKERS) or curve.dashes == "none"
        shown, look = (
            scale.shown(values),
            {"color": curve.colour, "markersize": 3.5 if marked else 2.5},
        )
        below = (values < -panel.floor) & scale.log
        negative |= bool(below.any())
        axes.plot(
            *(places, shown),
            linestyle="none" if below.any() and not dots else curve.dashes,
            marker="o" if dots else None,
            linewidth=1.4,
            label=curve.label or None,
            **look,
        )
        if below.any() and dots:
            axes.plot(places[below], shown[below], "o", markerfacecolor="white", **look)
        elif below.any():
            axes.lines[-1].set(ydata=np.where(below, np.nan, shown), linestyle="-")
            axes.plot(places, np.where(below, shown, np.nan), ":", linewidth=1.4, **look)
    title = f"|{panel.title}|" if negative else panel.title
    axes.set_ylabel(scale.label(title, "\n" if len(title) > 8 or scale.offset else " "))
    signs = ("open: negative" if dots else "dotted: negative") * negative
    if signs or panel.remark:
        style.note(axes, signs or panel.remark)
    set_vertical(axes, scale)


def set_vertical(axes: Any, scale: Scale) -> None:
    """Round ticks; a constant has only its own value and zero."""
    low, high = scale.limits
    if scale.log:
        _set_log(axes, "y", scale)
    elif scale.constant:
        axes.set_yticks(
            sorted({0.0, low}), [f"{v:g}".replace("-", "−") for v in sorted({0.0, low})]
        )
        axes.set_ylim(sorted((0, 1.6 * low)) if low else (-1, 1))
    else:
        axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
        axes.ticklabel_format(axis="y", useOffset=False)
        if low < 0 < high and not scale.offset:
            axes.axhline(0, color=style.FAINT, linewidth=0.5, zorder=0)


def new_axes(count: int, top: float = 0) -> list[Any]:
    """A column of panels in a new figure, under one more of height `top` if that is given."""
    each = _PANEL_HEIGHT * {1: 2.0, 2: 1.35}.get(count, 1)
    heights = [top] * bool(top) + [each] * count
    figure = style.new_figure(0.5 + sum(heights))
    return list(
        figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False).flat
    )


def draw(
    along: Along,
    panels: Sequence[Panel],
    table: Table,
    axes: Any = None,
    *,
    marked: bool = False,
    envelope: Table | None = None,
    own: bool = False,
) -> list[Any]:
    """Into `axes`, or a new figure. `own` says that the axes are from `new_axes`.

    The scales hold all of the `envelope`, so that the frames of an animation share them.
    """
    own |= axes is None
    found = (
        new_axes(len(panels)) if axes is None else style.given_axes(axes, [p.title for p in panels])
    )
    for each, panel in zip(found, panels, strict=True):
        x, label = along.apply(each)
        scale = panel.scale(envelope or table)
        _fill(each, x, panel, table, scale, marked)
        if envelope and not scale.constant:
            each.update_datalim([(np.nanmin(x), limit) for limit in scale.limits])
        each.margins(x=0.04 if marked else 0.012)
        if each is found[-1] or not each.get_shared_x_axes().joined(each, found[-1]):
            each.set_xlabel(label)
        each.tick_params(which="both", direction="in", top=True, right=True)
        if any(curve.label for curve in panel.curves):
            place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if own else {}
            each.legend(frameon=False, fontsize="small", handlelength=2.8, **place)
    if own:
        style.figure_of(found[0]).align_ylabels(found)
    return found
