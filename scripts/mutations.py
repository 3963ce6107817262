"""Breaks the model on purpose, one change at a time in a copy, and names the tests that notice.

python scripts/mutations.py
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# Tests against closed forms and published answers, in which nothing is checked against itself.
TESTS = "spin_lengths or transverse or diffuses or published_curve or given_potential or precesses"
FLUX = "-dot(c.D / (1 - p**2) * A, J)"
MUTATIONS = {
    "D(1±p) for D/(1±p)": [
        ("p, m = c.p, c.m", "p, m = -c.p, c.m"),
        ("eta = ufl.sqrt(1 - p**2)", "eta = 1 / ufl.sqrt(1 - p**2)"),
        (FLUX, "-dot(c.D * A, J)"),
    ],
    "η² for η": [("eta = ufl.sqrt(1 - p**2)", "eta = 1 - p**2")],
    "D/η² for D/η across m": [("eta = ufl.sqrt(1 - p**2)", "eta = 1")],
    "the sign of the precession": [("return -c.omega", "return c.omega")],
    "no ¼ in the time term": [("dot(w, weighted(phi)) * c.dx0", "dot(w, phi) * c.dx0")],
    "the sign of the drift": [
        ("transport(outer(w, grad(V))", "transport(-outer(w, grad(V))"),
        ("self.gradient(u, self.V)", "self.gradient(u, -self.V)"),
    ],
}


def failing_tests(changes: list[tuple[str, str]]) -> list[str]:
    with tempfile.TemporaryDirectory() as name:
        copy = Path(name)
        for folder in ("fem_spin", "tests", "demos"):
            shutil.copytree(ROOT / folder, copy / folder)
        shutil.copy(ROOT / "pyproject.toml", copy)
        sources = [copy / "fem_spin" / path for path in ("forms/terms.py", "discrete/system.py")]
        for old, new in changes:
            (path,) = (path for path in sources if old in path.read_text())
            path.write_text(path.read_text().replace(old, new))
        command = [sys.executable, "-m", "pytest", "-q", "--tb=no", "-k", TESTS]
        environment = os.environ | {"PYTHONPATH": name}
        run = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    if run.returncode > 1:
        sys.exit(run.stdout)
    return sorted(set(re.findall(r"FAILED \S+::(\w+)", run.stdout)))


def main() -> int:
    if broken := failing_tests([]):
        sys.exit(f"These fail with no change at all: {', '.join(broken)}")
    survivors = 0
    for name, changes in MUTATIONS.items():
        noticed = failing_tests(changes)
        survivors += not noticed
        print(f"{name}: {', '.join(noticed) or 'NOT NOTICED'}", flush=True)
    return int(survivors > 0)


if __name__ == "__main__":
    sys.exit(main())
