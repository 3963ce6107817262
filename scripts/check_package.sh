#!/usr/bin/env bash
# Installs the package outside the checkout, from a wheel and from a git URL, and runs it there.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

git clone --quiet "$root" source
"$root/.venv/bin/python" -m build --wheel --outdir wheels source >build.log
"$root/.venv/bin/python" -m venv env
export PATH="$scratch/env/bin:$PATH"

try_it() {
    mkdir "$1"
    (
        cd "$1"
        fem-spin example diode
        mpirun -n 2 fem-spin run diode.toml
        fem-spin plot diode_results
        fem-spin convergence --dimension 2 --cells 4 8 --unstructured --quiet
        python -c "
import fem_spin as fs
assert '$scratch/env' in fs.__file__, fs.__file__
assert abs(fs.load('diode_results').summary['currents']['right'] / 4.82063e6 - 1) < 5e-4"
    )
}

pip install --quiet --constraint "$root/constraints.txt" "$(echo wheels/*.whl)[fenicsx]"
try_it from_wheel
pip uninstall --quiet --yes fem-spin
pip install --quiet --constraint "$root/constraints.txt" \
    "fem-spin[fenicsx] @ git+file://localhost$scratch/source"
try_it from_git
