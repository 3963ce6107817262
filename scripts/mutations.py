"""Breaks the code on purpose, one change at a time in a copy, and names a test that notices.

python scripts/mutations.py [WORDS ...]     # only the changes whose names hold some of the words
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TERMS = "forms/terms.py"
# Each change has the tests to try, which compare with closed forms and published answers, and its
# edits as (file, old text, new text).
MUTATIONS = {
    "D(1±p) for D/(1±p)": (
        "published_curve",
        (TERMS, "p, m = c.p, c.m", "p, m = -c.p, c.m"),
        (TERMS, "eta = ufl.sqrt(1 - p**2)", "eta = 1 / ufl.sqrt(1 - p**2)"),
        (TERMS, "-dot(c.D / (1 - p**2) * A, J)", "-dot(c.D * A, J)"),
    ),
    "η² for η": ("transverse_spin", (TERMS, "eta = ufl.sqrt(1 - p**2)", "eta = 1 - p**2")),
    "D/η² for D/η across m": ("transverse_spin", (TERMS, "eta = ufl.sqrt(1 - p**2)", "eta = 1")),
    "the sign of the precession": ("transverse_spin", (TERMS, "return -c.omega", "return c.omega")),
    "no ¼ in the time term": (
        "charge_diffuses",
        (TERMS, "dot(w, weighted(phi)) * c.dx0", "dot(w, phi) * c.dx0"),
    ),
    "the sign of the drift in aV": (
        "spin_lengths_in_a_field",
        (TERMS, "transport(outer(w, grad(V))", "transport(-outer(w, grad(V))"),
    ),
    "the sign of the fitted drift": (
        "spin_lengths_in_a_field",
        ("forms/extension.py", "fitted_gradient(u, du, ufl", "fitted_gradient(u, du, -ufl"),
    ),
    "the sign of F": ("ohms_law", (TERMS, "return -(a0(n_D", "return (a0(n_D")),
    "no solve": (
        "manufactured_orders and 1-galerkin-1",
        ("solvers/newton.py", "return iteration.outcome(effort)", "return Outcome(start, effort)"),
    ),
    "the sign of a barrier's polarisation": (
        "mismatch_and_its_cure",
        ("physics/tunnel.py", "keys.polarization or 0", "-(keys.polarization or 0)"),
    ),
    "the sign of a barrier's imaginary mixing conductance": (
        "tunnel_valve_against and solver0",
        ("physics/tunnel.py", "- b.Gi *", "+ b.Gi *"),
    ),
    "the sign of the field's precession": (
        "larmor_rate",
        ("physics/field.py", "return -ufl.dot", "return ufl.dot"),
    ),
    "the sign of the fitted spin-orbit turn": (
        "drifting_spin and fitted",
        ("physics/spin_orbit.py", "- first * across", "+ first * across"),
    ),
    "the sign of Γ in the covariant derivative": (
        "drifting_spin and galerkin",
        ("physics/spin_orbit.py", "[-cross(gamma", "[cross(gamma"),
    ),
    "the sign of the spin Hall effect": (
        "current_polarises and fitted",
        ("physics/spin_hall.py", "spins[a] += ", "spins[a] -= "),
    ),
    "the sign of the inverse spin Hall effect": (
        "are_reciprocal",
        ("physics/spin_hall.py", "charge[a] += ", "charge[a] -= "),
    ),
    "the sign of the degenerate spin's further flux": (
        "test_fermi_dirac and spin_lengths and fitted",
        ("physics/fermi_dirac.py", "J += outer(change", "J -= outer(change"),
    ),
    "the sign of the degenerate excess in the drift": (
        "exact_equilibrium_with_its_built_in",
        ("physics/fermi_dirac.py", "(each - chi[0])", "(chi[0] - each)"),
    ),
    "the sign of ∇g in the degenerate galerkin flux": (
        "splitting_is_flat and galerkin",
        ("physics/fermi_dirac.py", "g * du + outer", "g * du - outer"),
    ),
    "the sign of the pumping": (
        "point_source and fitted",
        ("physics/pumping.py", "return -ufl.dot", "return ufl.dot"),
    ),
    "the sign of the flow into an interface's second side": (
        "conductivity_mismatch",
        ("discrete/junctions.py", "np.array([1.0, -1.0])", "np.array([1.0, 1.0])"),
    ),
    "the sign of an interface's polarisation": (
        "giant_magnetoresistance",
        ("physics/interface.py", "_matrix(G, P, ", "_matrix(G, -P, "),
    ),
    "the sign of an interface's Gi": (
        "valve_at_an_angle",
        ("physics/interface.py", "Gr, Gi, 1.0)", "Gr, -Gi, 1.0)"),
    ),
    "the sign of p² in a metal's resistivity": (
        "giant_magnetoresistance",
        ("physics/metal.py", '(1 - values["p"] ** 2)', '(1 + values["p"] ** 2)'),
    ),
    "the sign of the splitting in a metal": (
        "probe_on_a_metal",
        ("physics/metal.py", ", 2 * spin(u)", ", -2 * spin(u)"),
    ),
    "the sign of the charge that screens": (
        "capacitor_charges",
        ("discrete/surface.py", "sheet / 4", "-sheet / 4"),
        ("discrete/surface.py", "shift / 4", "-shift / 4"),
    ),
}


def failing_tests(tests: str, *edits: tuple[str, str, str]) -> list[str]:
    """The first of the `tests` that fails after the edits, if any does."""
    with tempfile.TemporaryDirectory() as name:
        copy = Path(name)
        for folder in ("fem_spin", "tests", "demos", "benchmarks", "meshes", "docs", "scripts"):
            shutil.copytree(ROOT / folder, copy / folder)
        for file in ("pyproject.toml", "README.md"):
            shutil.copy(ROOT / file, copy)
        for file, old, new in edits:
            path = copy / "fem_spin" / file
            if old not in path.read_text():
                sys.exit(f"{file} no longer holds {old!r}")
            path.write_text(path.read_text().replace(old, new))
        command = [sys.executable, "-m", "pytest", "-qx", "--tb=no", "-k", tests]
        environment = os.environ | {"PYTHONPATH": name}
        run = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    if run.returncode and "FAILED" not in run.stdout:  # The tests did not run at all.
        sys.exit(run.stdout)
    return re.findall(r"FAILED \S+::(\w+)", run.stdout)


def main(words: list[str]) -> int:
    chosen = {k: v for k, v in MUTATIONS.items() if not words or any(w in k for w in words)}
    if broken := failing_tests(" or ".join(f"({tests})" for tests, *_ in chosen.values())):
        sys.exit(f"This fails with no change at all: {broken[0]}")
    survivors = 0
    for name, (tests, *edits) in chosen.items():
        noticed = failing_tests(tests, *edits)
        survivors += not noticed
        print(f"{name}: {', '.join(noticed) or 'NOT NOTICED'}", flush=True)
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
