"""Which pictures a result has, and the way to each."""

from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from fem_spin.device import units
from fem_spin.errors import InputError
from fem_spin.files.columns import Columns
from fem_spin.files.owned import PICTURE_FORMATS
from fem_spin.files.result import Result, load
from fem_spin.plots import animation, curves, fields, fit, line, small_signal, style
from fem_spin.plots import source as sources
from fem_spin.plots.source import Source
from fem_spin.results.solution import Solution

_OF_TABLES = {
    "fit": fit.fit,
    "ac": small_signal.admittance,
    "sweep": curves.sweep,
    "history": curves.history,
}
_OF_FIELDS = ("profile", "fields", "device", "mesh", "animation")


class Choice(NamedTuple):
    """The arguments of `plot` that shape one picture."""

    names: list[str]
    axes: Any = None
    frame: int = -1
    cut: str | None = None


def _available(source: Source) -> list[str]:
    """The one that tells most is first."""
    found = [name for name in _OF_TABLES if name in source.tables]
    if source.times and "converged" in source.summary:
        found += ["profile", "fields"] if source.dimension == 1 else ["fields"]
    found += ["profile"] * ("profile" in source.tables)
    return list(dict.fromkeys(found + ["device", "mesh"] * bool(source.times)))


def _draw(source: Source, picture: str, choice: Choice) -> Figure:
    names, axes, frame, cut = choice
    units.integer("frame", frame, -max(len(source.times), 1), max(len(source.times) - 1, 0))
    if frame != -1 and picture != "fields" and (picture != "profile" or source.dimension > 1):
        raise InputError("frame", 'is for the picture "fields"')
    if cut is not None and source.dimension < 3:
        raise InputError("cut", "is for a 3D device")
    if picture in _OF_TABLES:
        return _OF_TABLES[picture](source.tables[picture], names, axes)
    if picture in ("device", "mesh"):
        if source.dimension == 1:
            return line.device(source, axes, mesh=picture == "mesh")
        return fields.device(source, axes, cut, mesh=picture == "mesh")
    if picture == "profile" or source.dimension == 1:
        drawn = line.profile(source, names, axes, frame)
    else:
        drawn = fields.fields(source, names, axes, frame, cut)
    if axes is None and (moment := curves.moment(source, frame)):
        style.caption(drawn, moment)
    return drawn


def _named(picture: str, available: list[str]) -> str:
    """A picture that other results have is no misspelling."""
    if picture not in available and picture in (*_OF_TABLES, *_OF_FIELDS):
        raise InputError(
            "picture", f"there is no {picture!r} of this. Choose from: {', '.join(available)}"
        )
    return units.choice("picture", picture, available)


def _source(thing: Any) -> Source:
    if isinstance(thing, Result):
        return sources.of_result(thing)
    if isinstance(thing, Solution):
        return sources.of_solution(thing)
    if isinstance(thing, Columns):
        return Source(
            thing._summary, sources.tables_of(thing) | ({thing._kind: thing} if thing else {})
        )
    # A fit's result and a Simulation are in layers above this one.
    if isinstance(getattr(thing, "curve", None), Columns):
        return _source(thing.curve)
    if hasattr(thing, "_problem"):
        return sources.of_problem(thing._problem)
    raise InputError(
        "",
        f"a {type(thing).__name__} cannot be drawn. Give a result folder's path, a Solution, a "
        "Result, the columns of a sweep, a fit's result, or a Simulation",
    )


def figure(thing: Any, picture: str | None, choice: Choice) -> Figure:
    """By default the picture that tells most."""
    source = _source(thing)
    if not (available := _available(source)):
        raise InputError("", "there is nothing to draw in an empty table or a failed run")
    return _draw(source, _named(picture or available[0], available), choice)


def _usual(source: Source) -> list[str]:
    """The pictures that a folder gets unless one is named."""
    names: list[str] = [
        name for name in ("profile", "sweep", "history", "ac", "fit") if name in source.tables
    ]
    if source.times:
        names += ["mesh"] * bool(source.case["mesh"].get("tolerance"))
        names += ["fields"] * (source.dimension > 1 or "profile" not in names)
    return names + ["animation"] * (len(source.times) > 1)


def write(path: Path, picture: str | None, choice: Choice, kind: str) -> list[Path]:
    """Draw a result folder into its folder `plots`, in files of that `kind`."""
    units.choice("format", kind, PICTURE_FORMATS)
    source = sources.of_result(load(path))
    if (path / "last_converged" / "summary.json").exists() and not source.tables:
        raise InputError(
            "", f"{path} holds a failed run. Plot {path / 'last_converged'} to see how far it got"
        )
    if not (names := _usual(source)):
        raise InputError("", f"{path} holds nothing to draw, because its run did not converge")
    if picture is not None:
        names = [_named(picture, list(dict.fromkeys(_available(source) + names)))]
    elif choice.names or choice.frame != -1:
        raise InputError("picture", f"is needed with quantities or a frame: {', '.join(names)}")
    return [
        animation.save(source, path / "plots" / "animation.gif", choice.names, choice.cut)
        if name == "animation"
        else style.save(_draw(source, name, choice), path / "plots" / f"{name}.{kind}")
        for name in names
    ]
