"""A device's numbers by their dotted keys, as in a case file, and the range of each."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fem_spin.device.device import Device
from fem_spin.device.lengths import TRIO
from fem_spin.device.material import Material
from fem_spin.device.units import Measured
from fem_spin.errors import InputError, suggest, within

type Step = tuple[Any, str, Any]  # a part of a key: what holds it, its name, and its value

_VECTORS = ("magnetic_field", "magnetization", "spin_polarization", "spin_generation")
_RIVALS = {"mobility": "diffusivity", "temperature": "thermal_voltage"}


def _parts(node: Any) -> dict[str, Any]:
    if isinstance(node, Mapping):
        return dict(node)
    if isinstance(node, list | tuple):
        # A stack keeps each layer as a pair.
        layer = len(node) == 2 and isinstance(node[0], str)
        return dict(zip(("region", "thickness") if layer else map(str, range(len(node))), node))  # noqa: B905
    if dataclasses.is_dataclass(node):
        return {f.name: getattr(node, f.name) for f in dataclasses.fields(node) if f.init}
    return {}


def _implied(device: Device, path: list[str]) -> Any:
    """What the device means by leaving out the value at `path`, if that is known."""
    name = path[-1]
    if path[0] == "regions" and len(path) == 3:
        given = getattr(device.material_of(path[1]), name)
        if name == "mobility" and device.regions[path[1]].diffusivity is None:
            given = device.material.mobility
        if given is not None:
            return given
    if path == ["temperature"] and device.thermal_voltage is None:
        return 300.0
    return (0.0, 0.0, 0.0) if name in _VECTORS else None


def _walk(device: Device, key: str) -> list[Step]:
    node: Any = device
    steps: list[Step] = []
    rest = re.sub(r"\[(\d+)\]", r".\1", key) + "."
    while rest:
        parts = _parts(node)
        # The longest match, because a region's name may hold a dot.
        name = max((n for n in parts if rest.startswith(f"{n}.")), key=len, default=None)
        if name is None:
            word = rest.split(".")[0]
            if node is device.regions and word in dict(getattr(device.mesh, "layers", ())):
                raise InputError(
                    key,
                    f"the layer {word!r} has no values of its own. Give it this one under "
                    f"[regions.{word}], or take material.{rest[len(word) + 1 : -1]}",
                )
            raise InputError(key, f"{word[:60]!r} is not in the device. {suggest(word, parts)}")
        child = parts[name]
        if child is None:
            child = _implied(device, [*(step[1] for step in steps), name])
        steps.append((node, name, child))
        node, rest = child, rest[len(name) + 1 :]
    return steps


def _setters(holder: Any, name: str) -> list[str]:
    """The keys of a material that already settle the value `name`, which it leaves out."""
    if not isinstance(holder, Material) or name not in ("mobility", *TRIO):
        return []
    given = [key for key in ("mobility", *TRIO) if getattr(holder, key) is not None]
    twins = [key for key in given if {key, name} == {"mobility", "diffusivity"}]
    return [] if name in given else twins or given * (len(given) > 1)


def value_of(device: Device, key: str) -> float:
    """The number at a dotted key, in SI."""
    holder, name, value = _walk(device, key)[-1]
    inherits = value is None and isinstance(holder, Material)
    if setters := _setters(holder, name) or _setters(device.material, name) * inherits:
        given = " and ".join(f"`{each}`" for each in setters)
        raise InputError(
            key,
            f"follows from {given}, which the case gives. Take {key.removesuffix(name)}"
            f"{setters[-1]} instead, or give `{name}` in place of `{setters[-1]}`",
        )
    if value is None:
        rival = next((a if name == b else b for a, b in _RIVALS.items() if name in (a, b)), None)
        advice = f", or take `{rival}` if that is what it gives" if rival else ""
        raise InputError(key, f"has no value in the device. Give it one to start from{advice}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        parts = [part for part, each in _parts(value).items() if isinstance(each, float)]
        advice = f" Name a part of it, as in {key}.{parts[0]}" if parts else ""
        raise InputError(key, f"is not a single number.{advice}")
    return float(value)


def _rebuilt(changes: list[tuple[list[Step], float]]) -> Any:
    """What holds the first step of each path, with the number at the path's end."""
    node = changes[0][0][0][0]
    parts = _parts(node)
    for name in dict.fromkeys(steps[0][1] for steps, _ in changes):
        mine = [(steps, value) for steps, value in changes if steps[0][1] == name]
        steps, value = mine[-1]
        if len(steps) > 1:
            with within(name):
                parts[name] = _rebuilt([(rest[1:], each) for rest, each in mine if rest[1:]])
        elif isinstance(old := steps[0][2], Measured) and not isinstance(value, Measured):
            parts[name] = Measured(value)
            parts[name].unit = old.unit
        else:
            parts[name] = value if isinstance(value, Measured) else float(value)
    if isinstance(node, Mapping):
        return parts
    return tuple(parts.values()) if isinstance(node, list | tuple) else replace(node, **parts)


def with_values(device: Device, values: Mapping[str, float]) -> Device:
    """A copy with these numbers, in SI, at their dotted keys. It is checked like any other."""
    changed: Device = _rebuilt([(_walk(device, key), value) for key, value in values.items()])
    return changed


@dataclass(frozen=True)
class Parameter:
    """One number, which all its `keys` share. It is named by the first."""

    keys: tuple[str, ...]

    @classmethod
    def list_of(cls, given: Any) -> list["Parameter"]:
        """From a list whose entries are dotted keys, or lists of keys that share a value."""
        entries = [given] if isinstance(given, str) else given
        groups = [
            tuple(each) if isinstance(each, list | tuple) else (each,)
            for each in (entries if isinstance(entries, Sequence) else ())
        ]
        keys = [key for group in groups for key in group]
        if not groups or not all(groups) or not all(isinstance(key, str) for key in keys):
            raise InputError(
                "parameters", 'must be a list of dotted keys, as in ["regions.a.spin_lifetime"]'
            )
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise InputError("parameters", f"has {twice[0][:200]!r} twice; remove one")
        return [cls(group) for group in groups]

    @property
    def name(self) -> str:
        return self.keys[0]

    def label(self, others: Sequence["Parameter"]) -> str:
        """The shortest end of its name that holds a word, and that none of the `others` has."""
        parts = self.name.split(".")
        ends = (".".join(parts[k:]) for k in reversed(range(len(parts))) if not parts[k].isdigit())
        names = [f".{each.name}" for each in others if each != self]
        return next((e for e in ends if not any(n.endswith(f".{e}") for n in names)), self.name)

    def value(self, device: Device) -> float:
        """That of its first key."""
        return value_of(device, self.name)

    def unit(self, device: Device) -> str:
        """Its unit, if its key allows several dimensions."""
        return str(getattr(_walk(device, self.name)[-1][2], "unit", ""))

    def allows(self, device: Device, value: float) -> bool:
        """Whether the device takes this value."""
        try:
            with_values(device, dict.fromkeys(self.keys, value))
        except InputError:
            return False
        return True

    def bounds(self, device: Device) -> tuple[float, float]:
        """The range that the device's own checks allow: a sign, or a size of at most 1."""
        value = self.value(device)
        upper = 1.0 if value <= 1 and not self.allows(device, 1.5) else math.inf
        if value >= 0 and not self.allows(device, -1e-6 * (value or 1.0)):
            return 0.0, upper
        return (-1.0 if value >= -1 and not self.allows(device, -1.5) else -math.inf), upper
