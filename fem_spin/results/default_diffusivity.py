"""Warns where a result depends on the diffusivity that a metal has by default.

Steady spin that neither precesses nor is pumped depends on the spin diffusion length alone. Any
rate or time is measured against the lifetime λ²/D, which the default would then set in silence.
"""

from collections.abc import Callable

import numpy as np

from fem_spin.device.lengths import METAL_DIFFUSIVITY
from fem_spin.device.material import Material
from fem_spin.discrete.fields import State
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import largest

_ALONG = 1e-6  # Spin at a smaller angle to an axis does not precess about it.


def _defaulted(problem: Problem) -> list[str]:
    device = problem.device
    return [
        region
        for region, material in zip(problem.domain.regions, problem.materials, strict=True)
        if material.is_metal
        and all(
            given.diffusivity is None and given.spin_lifetime is None
            for given in (device.regions.get(region) or Material(), device.material)
        )
    ]


def _warning(region: str, what: str) -> str:
    return (
        f"The metal {region!r} has the default diffusivity of {METAL_DIFFUSIVITY * 1e4:g} cm^2/s, "
        f"which sets its spin lifetime, and so {what}. Give its `diffusivity` or `spin_lifetime`."
    )


def in_time(problem: Problem, has_spin: Callable[[str], bool]) -> list[str]:
    """The warnings for a run in time or a small signal. `has_spin` gets a region's name."""
    regions = filter(has_spin, _defaulted(problem))
    return [_warning(region, "how fast its spin responds") for region in regions]


def _precesses(problem: Problem, state: State, region: str) -> bool:
    material, comm = problem.device.material_of(region), problem.comm
    spin = state.n[np.unique(problem.nodes.cells[problem.domain.cells_of(region)])]
    size = largest(comm, np.abs(spin), 0)
    axes = [problem.device.magnetic_field] * (material.g_factor != 0)
    axes += [material.magnetization] * bool(material.precession_rate)
    return size > 0 and any(
        callable(axis)
        or largest(comm, np.abs(np.cross(spin, axis)), 0) > _ALONG * size * np.abs(axis).max()
        for axis in axes
        if axis is not None
    )


def at_state(problem: Problem, state: State) -> list[str]:
    """The warnings for spin that precesses or is pumped. Collective."""
    warnings = []
    for region in _defaulted(problem):
        pumping = problem.device.material_of(region).spin_generation
        if _precesses(problem, state, region):
            warnings.append(_warning(region, "how far its spin precesses"))
        elif callable(pumping) or np.any(pumping):
            warnings.append(_warning(region, "how much spin is pumped up"))
    return warnings
