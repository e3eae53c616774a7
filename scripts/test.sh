#!/usr/bin/env bash
# Installs, and runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/setup.sh dev
pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
