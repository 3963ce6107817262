"""A flat device: its outline, regions, magnets and contacts, on axes that suit its shape."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from fem_spin.parallel import Array
from fem_spin.plots import legend, style
from fem_spin.plots.scale import Scale
from fem_spin.plots.section import Section
from fem_spin.plots.source import Source

# A device is legible between these ratios of height to width, and is else stretched to the last.
_FLATTEST, _TALLEST = (0.12, 0.156), (2.5, 1.0)
_ARROW_SPACING = 0.33  # inches
_TICK_SPACING = 0.2  # inches; closer labels up the side would touch


def _width(axes: Any) -> float:
    """In inches."""
    return float(axes.get_position().width * style.figure_of(axes).get_figwidth())


def _stroke(axes: Any, segments: Array, **look: Any) -> None:
    """Joined end to end. Drawn one by one, short segments look ragged where they overlap."""
    onward: defaultdict[tuple[float, ...], set[tuple[float, ...]]] = defaultdict(set)
    for start, end in (map(tuple, each) for each in segments.tolist()):
        onward[start].add(end)
        onward[end].add(start)
    path: list[tuple[float, ...]] = []
    for point in sorted(onward, key=lambda each: len(onward[each]) % 2 == 0):  # loose ends first
        while onward[point]:
            path += [(np.nan, np.nan), here := point]
            while onward[here]:
                path.append(following := onward[here].pop())
                onward[following].discard(here)
                here = following
    # Snapped to pixels, the nodes of a straight wall would fall to either side by their rounding.
    axes.plot(*np.transpose(path), solid_capstyle="butt", clip_on=False, snap=False, **look)


class Sheet:
    """How a section lies on the page. A thin one is stretched by a round factor."""

    def __init__(self, source: Source, section: Section) -> None:
        self.source, self.section = source, section
        width, height = np.ptp(section.points, axis=0)
        ratio, factor = height / width, 1.0
        if not _FLATTEST[0] <= ratio <= _TALLEST[0]:
            least = max(_FLATTEST[1] / ratio, ratio / _TALLEST[1])
            decade = 10.0 ** math.floor(math.log10(least))
            factor = next(k * decade for k in (1, 2, 3, 5, 10) if k * decade >= least)
        self.shape = float(ratio * (factor if height < width else 1 / factor))
        x, y = (Scale.of(each, "m") for each in section.points.T)
        if factor == 1 and not (x.offset or y.offset):  # True to scale, so one unit for both.
            x = y = Scale.of(np.append(section.points, 0), "m")
        self.scales = x, y
        self.points = np.column_stack(
            [x.shown(section.points[:, 0]), y.shown(section.points[:, 1])]
        )
        self.low, self.extents = self.points.min(axis=0), np.ptp(self.points, axis=0)
        stretched = f"{section.names[int(height < width)]} stretched ×{factor:g}" * (factor > 1)
        self.remark = "; ".join(filter(None, (section.remark, stretched)))

    def _contacts(self) -> dict[str, Array]:
        """The segments of each contact that the section meets."""
        edges = self.section.outline
        found = {name: edges[on[edges].all(axis=1)] for name, on in self.section.contacts.items()}
        return {name: self.points[each] for name, each in found.items() if len(each)}

    def frame(self, axes: Any, *, bottom: bool = True, left: bool = True) -> None:
        """The axes, the regions' outlines and the contacts. Sides that are shared get no label."""
        _stroke(axes, self.points[self.section.outline], color=style.INK, lw=0.5)
        for name, segments in self._contacts().items():
            colour = legend.contact_label(name, self.source.case["contacts"][name])[1]
            _stroke(axes, segments, color=colour, lw=3, zorder=3)
        (x, y), high = self.scales, self.low + self.extents
        axes.set(xlim=(self.low[0], high[0]), ylim=(self.low[1], high[1]), box_aspect=self.shape)
        axes.set_xlabel(x.label(self.section.names[0]) * bottom)
        axes.set_ylabel(y.label(self.section.names[1]) * left)
        up = int(np.clip(self.shape * _width(axes) / _TICK_SPACING, 1, 6))
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_locator(MaxNLocator(up, steps=[1, 2, 2.5, 4, 5, 10]))
        axes.tick_params(labelbottom=bottom, labelleft=left)
        for side, spine in axes.spines.items():
            spine.set(visible=side in ("left", "bottom"), position=("outward", 4))

    def _magnets(self, axes: Any) -> None:
        """Arrows on a lattice. ⊙ points at the reader, and ⊗ away."""
        section, page = self.section, np.array([1, self.shape]) * _width(axes)
        points = (self.points - self.low) / self.extents * page
        magnetic = np.linalg.norm(section.magnetization, axis=1) > 0.1
        for number in np.unique(section.regions[magnetic]):
            own = np.flatnonzero(magnetic & (section.regions == number))
            corners = points[section.triangles[own]]
            low, size = corners.min(axis=(0, 1)), np.ptp(corners, axis=(0, 1))
            counts = np.maximum(size / _ARROW_SPACING, 1).astype(int)
            sides = np.roll(corners, 1, axis=1) - corners
            for index in np.ndindex(*counts):
                place = low + size * (np.array(index) + 0.5) / counts
                to = place - corners
                turns = sides[..., 0] * to[..., 1] - sides[..., 1] * to[..., 0]
                if len(inside := own[(turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)]):
                    x, y, z = section.magnetization[inside[0]]
                    flat = np.hypot(x, y) > 0.3 * abs(z)
                    axes.text(
                        *(self.low + self.extents * place / page),
                        "→" if flat else "⊙" if z > 0 else "⊗",
                        rotation=np.degrees(np.arctan2(y, x)) if flat else 0,
                        size=6 + 6 * np.hypot(x, y) if flat else 10,
                        **{"ha": "center", "va": "center", "color": style.MAGNET},
                        family="DejaVu Sans",
                    )

    def name_contacts(self, axes: Any) -> None:
        """Above the device, where the axes leave room; one at the bottom is named inside it."""
        places = []
        for name, segments in self._contacts().items():
            shares = (segments.reshape(-1, 2) - self.low) / self.extents
            highest = shares[shares[:, 1] > shares[:, 1].max() - 1e-6]
            x, y = (highest.min(axis=0) + highest.max(axis=0)) / 2
            places.append((x, y, name))
        legend.name_contacts(axes, self.source, places, _width(axes))

    def device(self, axes: Any, cells: Array | None = None) -> None:
        """The regions in colour. `cells` are polygons in m, to draw as the mesh."""
        section, colours = self.section, legend.region_colours(self.source)
        for number in np.unique(section.regions).tolist():
            triangles = section.triangles[section.regions == number]
            self.fill(axes, triangles, colours.get(number, "white"))
        if cells is None:
            self._magnets(axes)
        else:
            shown = np.stack(
                [scale.shown(cells[..., k]) for k, scale in enumerate(self.scales)], -1
            )
            width = float(np.clip(15 / np.sqrt(len(cells)), 0.1, 0.4))
            mesh = PolyCollection(list(shown), fc="none", ec=style.INK, lw=width, snap=False)
            axes.add_collection(mesh).set_rasterized(len(cells) > 20_000)
        self.name_contacts(axes)

    def fill(self, axes: Any, triangles: Array, colour: Any) -> None:
        """As one shape, which has no seams between the triangles."""
        axes.tricontourf(
            *self.points.T, triangles, np.zeros(len(self.points)), [-1, 1], colors=[colour]
        )
