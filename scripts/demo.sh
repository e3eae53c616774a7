#!/usr/bin/env bash
# Installs, and runs the main job on Darcy flow. Each run gets a folder of its own under runs/.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/setup.sh ""
coupledrom run configs/learn.yaml --out "runs/demo-$(date +%Y%m%d-%H%M%S)" "$@"
