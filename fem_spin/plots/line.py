"""Fields along a line: a 1D device, or the profile's line through a 2D or 3D one."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from fem_spin.parallel import Array
from fem_spin.plots import legend, panels, quantities, style
from fem_spin.plots.panels import Along, Table
from fem_spin.plots.scale import Scale, quantity
from fem_spin.plots.source import Source

_STRIP = 4.8  # about its width, in inches


class Line(NamedTuple):
    """Columns at places in m, with the regions (from, to, number) and contacts (from, to, name)."""

    along: Along
    table: dict[str, Array]
    regions: list[tuple[float, float, int]]
    contacts: list[tuple[float, float, str]]


def _runs(starts: Array, ends: Array, numbers: Array) -> list[tuple[float, float, int]]:
    """Neighbouring pieces of one region, joined."""
    first = np.flatnonzero(np.diff(numbers, prepend=np.nan))
    last = np.append(first[1:], len(numbers)) - 1
    return list(zip(starts[first], ends[last], numbers[first].tolist(), strict=True))


def _of_nodes(source: Source, frame: int) -> Line:
    """A 1D mesh, cell by cell, so that thin layers and jumps are drawn as they were solved."""
    grid = source.read(frame)
    extents = np.ptp(grid.points, axis=0)
    axis = int(extents.argmax())
    x, title = np.array(grid.points[:, axis]), "xyz"[axis]
    if np.linalg.norm(extents) > (1 + 1e-9) * extents[axis]:
        x, title = np.linalg.norm(grid.points - grid.points[x.argmin()], axis=1), "distance"
    cells = grid.cell_connectivity.reshape(grid.n_cells, -1)
    order = np.argsort(x[cells].mean(axis=1))
    cells = np.take_along_axis(cells, x[cells].argsort(axis=1), axis=1)[order]
    regions, nodes = np.asarray(grid["region"])[order], cells.ravel()
    table = quantities.at_nodes(source, grid.point_data, nodes, regions.repeat(cells.shape[1]))
    if "polarization" in grid.cell_data:
        # A cell's mean belongs at its centre.
        for k, means in enumerate(grid["polarization"][order].T, 1):
            table[f"polarization{k}"] = np.interp(x[nodes], x[cells].mean(axis=1), means)
    owners = source.contact_numbers(grid)
    contacts = [
        (place, place, name)
        for number, name in enumerate(source.case["contacts"], 1)
        for place in np.unique(x[owners == number])
    ]
    spans = _runs(x[cells[:, 0]], x[cells[:, -1]], regions)
    return Line(Along(title, "m", x[nodes]), table, spans, contacts)


def _stack_marks(source: Source) -> tuple[list[Any], list[Any]]:
    """The layers and the contacts of a stack, along x."""
    layers = source.case["mesh"]["layers"]
    numbers = {region.name: number for number, region in source.regions.items()}
    edges = np.cumsum([0, *(layer["thickness"] for layer in layers)])
    contacts = []
    for name, contact in source.case["contacts"].items():
        x = contact.get("x")
        if (x := {"left": 0.0, "right": edges[-1]}.get(name) if x is None else x) is not None:
            contacts.append((np.min(x), np.max(x), name))
    return _runs(
        edges[:-1], edges[1:], np.array([numbers[each["region"]] for each in layers])
    ), contacts


def _crossed(source: Source, points: Array, x: Array) -> list[tuple[float, float, int]]:
    """The regions that a line passes through, as finely as it is sampled."""
    from fem_spin.plots.section import linear

    grid, size = linear(source.read(-1))
    cells = grid.find_containing_cell((points[1:] + points[:-1]) / (2 * size))
    numbers = np.where(cells < 0, -1, np.asarray(grid["region"])[cells])
    return [run for run in _runs(x[:-1], x[1:], numbers) if run[2] in source.regions]


def _of_profile(source: Source) -> Line:
    table = dict(source.tables["profile"])
    points = np.column_stack([table.pop(axis) for axis in "xyz"])
    varying = "".join(np.array([*"xyz"])[points[0] != points[-1]])
    if len(varying) == 1:
        along = Along(varying, "m", points[:, "xyz".index(varying)])
    else:
        along = Along("distance", "m", np.linalg.norm(points - points[0], axis=1))
    if varying == "x" and "layers" in source.case["mesh"]:
        regions, contacts = _stack_marks(source)
    else:
        regions, contacts = _crossed(source, points, along.values) if source.times else [], []
    numbers = np.zeros(len(points), dtype=int)
    for *ends, number in regions:
        numbers[(along.values >= min(ends)) & (along.values <= max(ends))] = number
    return Line(along, quantities.blanked(source, table, numbers), regions, contacts)


def _strip(axes: Any, source: Source, line: Line, scale: Scale, *, own: bool = True) -> None:
    """The device as a band, with the names of its regions inside and its contacts above."""
    colours, (low, high) = legend.region_colours(source), scale.limits
    named, seen = set(), {}
    for *ends, number in line.regions:
        start, end = np.clip(sorted(scale.shown(ends)), low, high)
        if end > start:
            axes.axvspan(start, end, fc=colours[number], ec=style.INK, lw=0.5)
            label, seen[number] = legend.region_label(source.regions[number], "\n"), True
            # The name goes into the widest stretch that no contact's bar crosses.
            bars = [scale.shown(at) for at, to, _ in line.contacts if at == to]
            stops = np.unique(np.clip([start, end, *bars], start, end))
            start, end = stops[np.diff(stops).argmax() :][:2]
            room = _STRIP * (end - start) / (high - low)
            if legend.LETTER * max(map(len, label.splitlines())) < room:
                axes.text((start + end) / 2, 0.5, label, ha="center", va="center", size="small")
                named.add(number)
    legend.name_regions(axes, source, [number for number in seen if number not in named], below=own)
    places = []
    for *ends, name in line.contacts:
        start, end = scale.shown(ends)
        if -1e-9 <= (share := ((start + end) / 2 - low) / (high - low)) <= 1 + 1e-9:
            colour = legend.contact_label(name, source.case["contacts"][name])[1]
            y = [0, 1] if start == end else [1, 1]
            axes.plot([start, end], y, color=colour, lw=4, solid_capstyle="butt", clip_on=False)
            places.append((share, 1.0, name))
    legend.name_contacts(axes, source, places, _STRIP)
    axes.set(xlim=(low, high), ylim=(0, 1), yticks=[])
    axes.spines[:].set_visible(False)


def _draw(
    source: Source, line: Line, names: Sequence[str], axes: Any, envelope: Table | None = None
) -> Figure:
    chosen = quantities.line_panels(source, envelope or line.table, names)
    scale, own = Scale.of(line.along.values, "m"), axes is None
    if own and line.regions:
        top, *axes = panels.new_axes(len(chosen), top=0.5)
        _strip(top, source, line, scale)
        top.tick_params(bottom=False)
    found = panels.draw(line.along, chosen, line.table, axes, envelope=envelope, own=own)
    colours = legend.region_colours(source)
    for each in found:
        for *ends, number in line.regions:
            if source.regions[number].magnetic:
                each.axvspan(*scale.shown(ends), color=colours[number], alpha=0.3, lw=0, zorder=0)
        for start, _, _ in line.regions[1:] if len(line.regions) < 40 else ():
            each.axvline(scale.shown(start), color=style.FAINT, lw=0.5, zorder=0)
        for *ends, _ in (contact for contact in line.contacts if contact[0] < contact[1]):
            each.axvspan(*scale.shown(ends), color="#eeeeee", lw=0, zorder=0)
        # With a margin, or a thin layer at a contact would hide behind the frame.
        each.set_xlim(scale.limits + 0.012 * np.ptp(scale.limits) * np.array([-1, 1]))
    return style.figure_of(found[0])


def profile(source: Source, names: Sequence[str], axes: Any, frame: int) -> Figure:
    """A 1D device is drawn from its nodes, as far as the profile's line reaches."""
    if source.dimension > 1 or not source.times:
        return _draw(source, _of_profile(source), names, axes)
    line = _of_nodes(source, frame)
    if (table := source.tables.get("profile")) and line.along.title in table:
        ends, x = table[line.along.title], line.along.values
        slack = 1e-9 * np.ptp(x)
        if x.min() < ends.min() - slack or x.max() > ends.max() + slack:
            line = _of_profile(source)
    return _draw(source, line, names, axes)


def frames(source: Source, chosen: list[int], names: Sequence[str]) -> Iterator[Figure]:
    """Of a 1D series, all on the same scales."""
    lines = [_of_nodes(source, frame) for frame in chosen]
    envelope = quantities.envelope([each.table for each in lines])
    for frame, line in zip(chosen, lines, strict=True):
        figure = _draw(source, line, names, None, envelope)
        figure.suptitle(f"t = {quantity(source.times[frame], 's')}", size="medium")
        yield figure


def device(source: Source, axes: Any, *, mesh: bool) -> Figure:
    """A 1D device, and with `mesh` the sizes of its cells under it."""
    line = _of_nodes(source, -1)
    if mesh:
        x = line.along.values.reshape(source.read(-1).n_cells, -1)
        sizes = {"size": np.ptp(x, axis=1).repeat(x.shape[1])}
        return _draw(source, line._replace(table=sizes), ["size"], axes)
    own = (
        style.new_figure(1.9).subplots() if axes is None else style.given_axes(axes, ["device"])[0]
    )
    _strip(own, source, line, Scale.of(line.along.values, "m"), own=axes is None)
    own.set_xlabel(line.along.apply(own)[1])
    return style.figure_of(own)
