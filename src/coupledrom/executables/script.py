"""The script that makes one run in its folder, for a queue to call."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

from coupledrom.executables.process import STDERR, STDOUT

SCRIPT, STATUS, RUNNING = "coupledrom-run.sh", "coupledrom-status", "running"


def write_script(folder: Path, command: Sequence[str], environment: Mapping[str, str]) -> None:
    """Write it. It leaves a status, so that the outputs of a run are not read while they are still being written."""
    words = ["env", *(f"{name}={value}" for name, value in environment.items()), *command] if environment else command
    lines = ["#!/bin/sh", 'cd "$(dirname "$0")" || exit', f"echo {RUNNING} > {STATUS}"]
    lines += [f"{shlex.join(words)} < /dev/null > {STDOUT} 2> {STDERR}", "status=$?", f'echo "$status" > {STATUS}']
    (folder / SCRIPT).write_text("\n".join([*lines, 'exit "$status"', ""]), "utf-8", newline="\n")
    (folder / SCRIPT).chmod(0o755)


def status_in(folder: Path) -> str | None:
    """The exit status of the run, or `RUNNING`, or None if the script has not been called."""
    if not (folder / STATUS).exists():
        return None
    text = (folder / STATUS).read_text("utf-8", "replace").strip()
    return text if text.isdecimal() else RUNNING
