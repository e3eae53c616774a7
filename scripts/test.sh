#!/usr/bin/env bash
# Installs, and runs the tests. Arguments go to pytest: -m slow runs the long ones, which it otherwise leaves out.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/setup.sh dev
# A warning of ours that a test does not expect is a failure.
pytest --numprocesses auto --maxprocesses 4 --dist worksteal -W error::coupledrom.ReliabilityWarning -m "not slow" "$@"
