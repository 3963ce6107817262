"""The C of a form's kernel for `cell_loop.py`, and the flags that make it fast.

FFCx writes a kernel for one cell. Here it is compiled to take several side by side, which makes
it four to six times as fast. No sum is reordered or fused, so every processor gives the same bits.
"""

import math
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import ffcx.codegeneration
import ufl

DRIVER = Path(__file__).with_suffix(".c")
_LANES = 8

# Unrolling a degree-1 kernel also lets the compiler drop its many products with zero.
_UNROLLED = (
    "-O3 --param=max-completely-peeled-insns=100000 --param=max-completely-peel-times=64 "
    "-fno-signed-zeros -ffinite-math-only -fno-math-errno -fno-trapping-math "
    "-fopenmp-simd --param=loop-max-datarefs-for-datadeps=10000 -fno-tree-slp-vectorize "
    # These passes would turn choices of a value into branches, which lanes cannot take.
    "-fno-thread-jumps -fno-tree-sink -fno-tree-pre -fno-tree-dominator-opts "
    # These take a fifth of the compiler's time, and gain nothing.
    "-fno-schedule-insns2 -fno-gcse -fno-gcse-after-reload -fno-rerun-cse-after-loop -fno-dse "
    "-fno-tree-vrp -fno-tree-loop-distribution -fno-tree-loop-distribute-patterns "
    "-fno-code-hoisting "
    # Nor do these searches, which take a third of what is left.
    "--param=max-cselib-memory-locations=1 --param=dse-max-alias-queries-per-store=10 "
    "--param=max-combine-insns=2 --param=ira-max-conflict-table-size=1 "
    "--param=ggc-min-heapsize=262144 "
    # A tenth of the usual limit saves another quarter. At 30 the lanes of a 3D Jacobian are lost.
    "--param=sccvn-max-alias-queries-per-access=100"
)
# The compiler gives each of these a version for vectors, which calls the exact one for each lane.
_BY_LANE = """
#pragma omp declare simd notinbranch
static __attribute__((noinline, const, unused)) double lane_{name}({declared})
{{ return {name}({given}); }}
#define {name}({given}) ({short_cut} lane_{name}({given}))
"""
_CALLS = {
    name: _BY_LANE.format(name=name, declared="double x", given="x", short_cut="")
    for name in ("exp", "log", "sin", "cos")
} | {
    "pow": _BY_LANE.format(
        name="pow", declared="double x, double y", given="x, y", short_cut="(y) == 2 ? (x) * (x) :"
    )
}


@cache
def _vector_flags() -> list[str]:
    """For the widest vectors of this processor, beyond those that all of its kind have."""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        features = next(line for line in lines if line.startswith("flags")).split()
        if "avx512dq" in features:
            return ["-mavx512dq", "-mprefer-vector-width=512"]
        return ["-mavx2"] * ("avx2" in features)
    return []


def flags(*, unroll: bool) -> list[str]:
    """The compiler's flags for speed."""
    return [*_UNROLLED.split(), *_vector_flags()] if unroll else ["-O2"]


def source(form: ufl.Form, options: dict[str, Any], *, unroll: bool) -> str:
    """The C for a form over cells. `options` are FFCx's."""
    from ffcx.analysis import analyze_ufl_objects  # A run with a full cache needs none of these.
    from ffcx.codegeneration.codegeneration import generate_code
    from ffcx.ir.representation import compute_ir

    analysis = analyze_ufl_objects([form], options["scalar_type"])
    code, _ = generate_code(compute_ir(analysis, {}, "form", options, False), options)
    # Without the descriptors, which take their addresses, the kernels are compiled only inline.
    bodies = "".join(text[: text.rindex("\nufcx_integral ")] for _, text in code.integrals)
    names, (data,) = re.findall(r"^void (tabulate_tensor_\w+)", bodies, re.MULTILINE), analysis[0]
    coordinates = 3 * form.ufl_domain().ufl_coordinate_element().basix_element.dim
    constants = {
        "LANES": _LANES if unroll else 1,
        "COORDINATES": coordinates,
        "INPUTS": coordinates + sum(each.ufl_element().dim for each in data.reduced_coefficients),
        "OUTPUTS": math.prod(each.ufl_element().dim for each in form.arguments()),
        "COEFFICIENTS": "".join(f"{k}, " for k in data.original_coefficient_positions),
        "KERNELS(...)": "; ".join(f"{name}(__VA_ARGS__)" for name in names),
    }
    header = Path(ffcx.codegeneration.get_include_path()) / "ufcx.h"
    inline = "static inline __attribute__((always_inline)) ufcx_tabulate_tensor_float64"
    return "\n".join(
        [
            code.file_pre[0][1].replace("#include <ufcx.h>", header.read_text()),
            *(text for name, text in _CALLS.items() if unroll and f"{name}(" in bodies),
            *(f"{inline} {name};" for name in names),
            bodies,
            *(f"#define {name} {value}" for name, value in constants.items()),
            DRIVER.read_text(),
        ]
    )
