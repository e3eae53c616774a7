#!/usr/bin/env bash
# Makes .venv and installs the package with the given extras, at the tested versions. Source it from the root.
extras=${1:-}
stamp=".venv/installed-${extras:-core}-$(cat pyproject.toml constraints.txt <(pwd) | cksum | cut -d' ' -f1)"
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
# Most of what is installed is never imported, so Python compiles each file on first use, and must be let to keep it.
unset PYTHONDONTWRITEBYTECODE
if [ ! -e "$stamp" ]; then
  # torch goes first, or another package would pull in whichever build is newest.
  .venv/bin/python -m pip install --quiet --no-compile "$(grep '^torch==' constraints.txt)"
  .venv/bin/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".${extras:+[$extras]}"
  touch "$stamp"
fi
export PATH="$PWD/.venv/bin:$PATH"
