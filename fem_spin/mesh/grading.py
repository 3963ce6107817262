"""Node positions along a stack, fine at interfaces and contacts.

The grading depends on materials and not on voltages, so a bias sweep keeps one mesh. Geometric
growth resolves the layers that a bias adds, whatever their width.
"""

import math
from collections.abc import Sequence

import numpy as np

from fem_spin.device.material import Material
from fem_spin.device.units import ELEMENTARY_CHARGE, VACUUM_PERMITTIVITY
from fem_spin.parallel import Array

_CELLS_PER_LENGTH = 16  # across the shortest physical length, at an interface
_FINEST_SHARE = 1 / 1000  # of a layer, for the cell at its interface
_COARSEST_SHARE = 1 / 64  # of a layer, for its largest cell
_GROWTH = 0.04  # from one cell to the next


def shortest_length(
    material: Material, axis: Array, thermal_voltage: float, beside: float
) -> float:
    """The least of the Debye, spin and precession lengths along the points `axis`, in m.

    `beside` is a contact's density, which may exceed the doping.
    """
    if material.insulator:
        return math.inf

    def sample(key: str) -> Array:
        value = getattr(material, key)
        return np.abs(np.asarray(value(axis) if callable(value) else value, dtype=float))

    with np.errstate(all="ignore"):  # Bad functions are refused later, with their name.
        charge = ELEMENTARY_CHARGE * np.maximum(sample("doping"), beside)
        debye = VACUUM_PERMITTIVITY * sample("relative_permittivity") * thermal_voltage / charge
        rate = np.hypot(1 / sample("spin_lifetime"), sample("precession_rate"))
        squares = np.append(debye, sample("diffusivity") / (2 * rate))
    return math.sqrt(np.min(squares[squares > 0], initial=math.inf))


def _half_layer(half: float, first: float, largest: float) -> Array:
    """Distances from an interface: cells grow from `first` up to `largest`."""
    growing = first * (1 + _GROWTH) ** np.arange(math.log(largest / first) / math.log1p(_GROWTH))
    sizes = np.append(growing, np.full(math.ceil(half / largest), largest))
    ends = np.cumsum(sizes)
    ends = ends[: np.searchsorted(ends, half) + 1]
    return np.append(0, ends * half / ends[-1])


def graded_layers(thicknesses: Sequence[float], lengths: Sequence[float]) -> list[Array]:
    """For each layer, its node positions from 0 to its thickness."""
    wanted = [
        # Rounding to a power of two lets most points of a material sweep share a mesh.
        min(2.0 ** np.floor(np.log2(length / _CELLS_PER_LENGTH)), thickness * _FINEST_SHARE)
        for thickness, length in zip(thicknesses, lengths, strict=True)
    ]
    # Electrons spill across an interface, so both sides get the finer of the two sizes.
    finest = [
        max(min(wanted[max(i - 1, 0) : i + 1]), 1e-9 * sum(thicknesses))
        for i in range(len(wanted) + 1)
    ]
    layers = []
    for i, thickness in enumerate(thicknesses):
        largest = thickness * _COARSEST_SHARE
        left, right = (
            _half_layer(thickness / 2, min(finest[end], largest), largest) for end in (i, i + 1)
        )
        layers.append(np.append(left, thickness - right[-2::-1]))
    return layers
