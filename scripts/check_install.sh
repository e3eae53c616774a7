#!/usr/bin/env bash
# Installs a built wheel, and then this repository's git URL, into clean environments, and runs the main job from each.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"${PYTHON:-python3}" -m pip wheel --quiet --no-deps --wheel-dir dist "$root"
for source in dist/*.whl "git+file://$root"; do
  rm -rf environment project
  "${PYTHON:-python3}" -m venv environment
  environment/bin/pip install --quiet "$(grep '^torch==' "$root/constraints.txt")"
  environment/bin/pip install --quiet --constraint "$root/constraints.txt" "$source"
  environment/bin/coupledrom init project
  environment/bin/coupledrom run project/config.yaml --out project/run --fit.progress false
  test -s project/run/report.html
  echo "Works: $source"
done
