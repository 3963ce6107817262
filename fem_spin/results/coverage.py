"""Whether the tables of material values reach over their regions."""

from dataclasses import fields
from typing import Any

import numpy as np

from fem_spin.device.profiles import TabulatedProfile
from fem_spin.discrete.problem import Problem
from fem_spin.parallel import largest, smallest


def coverage(problem: Problem) -> dict[str, tuple[dict[str, Any], list[str]]]:
    """A report by its name, only if some table ends inside its region. Collective."""
    domain, warnings = problem.domain, []
    if not problem.discretisation.quadrature.varies:
        return {}
    for region, material in zip(domain.regions, problem.materials, strict=True):
        for key in (field.name for field in fields(material)):
            if not isinstance(profile := getattr(material, key), TabulatedProfile):
                continue
            geometry = domain.mesh.geometry
            nodes = np.unique(problem.nodes.corners[domain.cells_of(region)])
            x = domain.frame.to_metres(geometry.x[nodes])[:, 0]
            low, high = smallest(problem.comm, x), largest(problem.comm, x)
            first, last = profile.points[0, [0, -1]]
            if max(first - low, high - last) > 1e-6 * (high - low):
                warnings.append(
                    f"The table {profile.table.name!r} gives the {key} of {region!r} from x = "
                    f"{first:.6g} to {last:.6g} m, but the region runs from {low:.6g} to "
                    f"{high:.6g} m. Beyond the table its end values are used. Check the unit of "
                    "x, or add rows."
                )
    return {"tables_cover_regions": ({"held": False}, warnings)} if warnings else {}
