"""What all pictures share: colours, names, the figure, and how it is saved."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from fem_spin.errors import InputError
from fem_spin.files.atomic import replacing

# Okabe and Ito's colours, which colour-blind readers tell apart. The first three are x, y and z.
COLOURS = ("#D55E00", "#009E73", "#0072B2", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
INK, FAINT, MAGNET = "#222222", "#9a9a9a", "#9c2f00"
SMALL_PRINT = "#555555"
WIDTH = 6.7  # inches: the width of a two-column page


class Picture(Figure):
    """A figure that a notebook shows, whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def new_figure(height: float) -> Figure:
    """Of the usual width, and that height in inches."""
    return Picture(figsize=(WIDTH, height), layout="constrained")


def given_axes(axes: Any, names: list[str]) -> list[Any]:
    """The user's axes, which must be one for each panel."""
    found = list(np.ravel(axes))
    if len(found) != len(names):
        raise InputError(
            "axes",
            f"this picture has {len(names)} panel(s) ({', '.join(names)}), and {len(found)} axes "
            "were given. Give one for each, or choose the panels with `quantities`",
        )
    return found


def figure_of(axes: Any) -> Figure:
    """The whole figure, also for axes in a subfigure."""
    figure: Figure = axes.figure.figure
    return figure


def literal(name: str) -> str:
    """A user's name, as matplotlib shows it unchanged."""
    return " " * name.startswith("_") + name.replace("$", r"\$")


def direction(vector: Any) -> str:
    """A magnetisation, as a label."""
    m = np.asarray(vector, dtype=float)
    axis = int(np.abs(m).argmax())
    if np.abs(m[axis]) > 0.9999 * np.linalg.norm(m):
        return f"m ∥ {'+' if m[axis] > 0 else '−'}{'xyz'[axis]}"
    return "m = (" + ", ".join(f"{round(each, 2) + 0.0:g}" for each in m).replace("-", "−") + ")"


def note(axes: Any, text: str) -> None:
    """A remark over the right end of a panel."""
    axes.set_title(text, loc="right", fontsize="small", color=SMALL_PRINT, pad=3)


def caption(figure: Figure, text: str) -> None:
    """A remark over the whole figure."""
    top = 1 - 0.04 / figure.get_figheight()
    place = {} if figure.get_constrained_layout() else {"y": top}
    figure.suptitle(text, size="small", color=SMALL_PRINT, wrap=True, **place)


def save(figure: Figure, path: Path) -> Path:
    """Atomically, in the format of the path's suffix."""
    kind = path.suffix[1:]
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}), replacing(path) as file:
        figure.savefig(file, format=kind, dpi=150 if kind == "png" else 300)
    return path
