"""The colours and the names of a device's regions and contacts."""

from itertools import cycle
from typing import Any

from matplotlib.patches import Patch

from fem_spin.plots import style
from fem_spin.plots.source import Region, Source

_TINTS = {
    "semiconductor": ("#d5e5f2", "#a9c9e3", "#cfe8dc", "#9fd0bb", "#dcd8ee"),
    "metal": ("#cfcfcf", "#aeb4ba", "#e2e0d8"),
    "insulator": ("#faf6e3", "#efe9c8"),
    "magnet": ("#f8c9a4", "#f0a6a0", "#f5dd9a", "#e3b3d0"),
}
_MOST_NAMED = 6
LETTER = 0.07  # inches: the width of a small one


def region_colours(source: Source) -> dict[int, str]:
    """By number. Magnets are warm, and other regions cool or grey."""
    tints = {kind: cycle(colours) for kind, colours in _TINTS.items()}
    return {
        number: next(tints["magnet" if region.magnetic else region.kind])
        for number, region in source.regions.items()
    }


def region_label(region: Region, between: str) -> str:
    """With a magnet's direction."""
    name = style.literal(region.name)
    if not region.magnetic:
        return name
    return name + between + ("m varies" if region.m is None else style.direction(region.m))


def contact_label(name: str, contact: dict[str, Any]) -> tuple[str, str]:
    """The text and the colour. A contact that is not plainly ohmic says what it is."""
    m, kind = contact.get("magnetization"), contact["kind"]
    if m is not None and any(m):
        return f"{style.literal(name)}\n{style.direction(m)}", style.MAGNET
    said = {"schottky": "Schottky", "gate": "gate", "floating": "probe"}.get(kind, "")
    said = said or ("tunnel" if contact.get("resistance_area") else "")
    said = said or ("polarised" if any(contact.get("spin_polarization") or ()) else "")
    return style.literal(name) + (
        f"\n({said})" if said.lower() not in ("", name) else ""
    ), style.INK


def letters(source: Source) -> int:
    """In the longest line of the regions' legend."""
    labels = (region_label(region, "\n") for region in source.regions.values())
    return max(len(line) for label in labels for line in label.splitlines())


def name_regions(axes: Any, source: Source, numbers: list[int], *, below: bool = False) -> None:
    """A legend of these regions, to the right of the axes, or `below` the whole figure."""
    colours, between = region_colours(source), ", " if below else "\n"
    most = 2 * _MOST_NAMED if below else _MOST_NAMED
    patches = [
        Patch(fc=colours[k], ec=style.INK, lw=0.5, label=region_label(source.regions[k], between))
        for k in numbers[:most]
    ]
    if len(numbers) > most:
        patches.append(Patch(visible=False, label=f"and {len(numbers) - most} more"))
    look = {"handles": patches, "frameon": False, "fontsize": "small", "handlelength": 1.2}
    if patches and below:
        widest = 0.6 + LETTER * max(len(str(patch.get_label())) for patch in patches)
        axes.figure.legend(loc="outside lower center", ncols=max(int(6 / widest), 1), **look)
    elif patches:
        axes.legend(loc="center left", bbox_to_anchor=(1.01, 0.5), **look)


def name_contacts(
    axes: Any, source: Source, places: list[tuple[float, float, str]], width: float
) -> None:
    """Over the places (x, y, name), in shares of axes that are `width` inches wide.

    A label that would touch the one before it stands higher, on a line to its contact. One inside
    the device gets a backing.
    """
    reached, raised = -1.0, False
    for x, y, name in sorted(places):
        label, colour = contact_label(name, source.case["contacts"][name])
        side = "left" if x < 0.03 else "right" if x > 0.97 else "center"
        share, inside = LETTER * max(map(len, label.splitlines())) / width, y < 0.97
        if not inside:
            begins = x - share * {"left": 0, "center": 0.5, "right": 1}[side]
            raised, reached = begins < reached and not raised, begins + share
        lifted = raised and not inside
        axes.annotate(
            label.replace("\nm", ", m").replace("\n", " ") if lifted else label,
            *((x, y), ({"left": 4, "center": 0, "right": -4}[side] * inside, 25 if lifted else 4)),
            **{
                "xycoords": "axes fraction",
                "textcoords": "offset points",
                "annotation_clip": False,
            },
            **{"ha": side, "va": "bottom", "size": "small", "color": colour},
            bbox={"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1} if inside else None,
            arrowprops={"arrowstyle": "-", "lw": 0.4, "color": style.FAINT} if lifted else None,
        )
