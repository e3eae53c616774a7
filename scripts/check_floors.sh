#!/usr/bin/env bash
# Installs the lowest version of everything that pyproject.toml gives a floor for, and runs the tests that depend on
# those libraries. Arguments go to pytest in their place. The torch build that it downloads takes several gigabytes.
set -euo pipefail
cd "$(dirname "$0")/.."
environment=${ENVIRONMENT:-.venv-floors}
[ -x "$environment/bin/python" ] || "${PYTHON:-python3}" -m venv "$environment"
export PATH="$(cd "$environment" && pwd)/bin:$PATH"
python - > "$environment/floors.txt" <<'END'
import re, tomllib
project = tomllib.load(open("pyproject.toml", "rb"))["project"]
extras = (one for name, extra in project["optional-dependencies"].items() if name not in ("dev", "benchmarks") for one in extra)
for requirement in (*project["dependencies"], *extras):
    print("{}=={}".format(*re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement).groups()))
END
install="pip install --quiet --no-compile --constraint $environment/floors.txt"
$install --editable ".[onnx,c,serve,mesh,hdf5,tables,umbridge,tensorboard]" \
  fmpy hypothesis neuraloperator pytest pytest-xdist scikit-fem
[ $# -gt 0 ] || set -- tests/test_{surrogate,trainers,training,operator,commands,machines,formats,tables,names,odes}.py \
  tests/test_{export,fmu,mesh_files,parts,server}.py
pytest --numprocesses auto --maxprocesses 4 -k "not jax" "$@"
# JAX needs NumPy 2, which the oldest matplotlib, pandas and pyarrow cannot load.
pip install --quiet --no-compile "$(grep '^jax==' "$environment/floors.txt")" diffrax "matplotlib>=3.8.4" "pandas>=2.2.2" "pyarrow>=16"
pytest -k jax tests/test_{jax,models,parts}.py
