"""Where the maps of a device go on the page.

matplotlib's own layout clips the labels of axes whose shape is fixed, so this one is in inches.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from fem_spin.plots import style
from fem_spin.plots.legend import LETTER

_LEFT, _BOTTOM, _TOP = 0.85, 0.7, 0.7
_TALLEST, _OVERVIEW = 3.6, 1.8
_BAR_GAP, _BAR = 0.12, 0.1


class Page(NamedTuple):
    """Axes for a view of the device or None, those of the panels, and how many are side by side."""

    figure: Figure
    above: Any
    flat: list[Any]
    columns: int


def columns_for(shape: float, count: int) -> int:
    """Two, if one column of these panels would be taller than a page."""
    return 2 if count > 1 and (shape > 0.5 or (count > 4 and shape > 0.25)) else 1


def new_page(shape: float, count: int, *, above: str | None, letters: int) -> Page:
    """For `count` panels whose height over width is `shape`.

    `above` them is a "flat" or a "solid" view of the device, whose legend has that many `letters`
    in a line. In one column a panel's label is beside it, and in two it is on top.
    """
    columns = columns_for(shape, count)
    legend = min(0.6 + LETTER * letters, 3)
    beside, gap = (max(1.35, legend), 0.22) if columns == 1 else (0.7, 0.45)
    width = min((style.WIDTH - _LEFT) / columns - beside, _TALLEST / shape)
    rows, pitch = math.ceil(count / columns), width * shape + gap
    panels = _BOTTOM + rows * pitch
    page_width = _LEFT + columns * (width + beside) if count else style.WIDTH
    box = _LEFT, panels + 0.5 * (columns - 1), page_width - _LEFT - max(1.35, legend)
    tall = width * shape if columns == 1 else min(box[2] * shape, _OVERVIEW)
    if above == "solid":
        box, tall = (0.4, panels + 0.4 if count else 0.5, box[2] + _LEFT - 0.4), _OVERVIEW
    page_height = (box[1] + tall if above else panels - gap) + _TOP
    figure = style.Picture(figsize=(page_width, page_height))
    figure.set_layout_engine("none")

    def axes(*inches: float) -> Any:
        x, y, across, up = np.divide(inches, [page_width, page_height] * 2)
        return figure.add_axes((x, y, across, up))

    top = axes(*box, tall) if above else None
    flat = [
        axes(_LEFT + column * (width + beside), panels - (row + 1) * pitch, width, width * shape)
        for row, column in (divmod(index, columns) for index in range(count))
    ]
    return Page(figure, top, flat, columns)


def bar_beside(axes: Any) -> Any:
    """Axes for a colour bar, which follow the panel wherever a layout puts it."""
    width = axes.get_position().width * style.figure_of(axes).get_figwidth()
    return axes.inset_axes((1 + _BAR_GAP / width, 0, _BAR / width, 1))


def remark(figure: Figure, *parts: str) -> None:
    """In small print, in the bottom corner."""
    text = "; ".join(filter(None, parts))
    figure.text(
        0.99, 0.06 / figure.get_figheight(), text, ha="right", size="small", color=style.SMALL_PRINT
    )
