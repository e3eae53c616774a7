"""Running one command in a folder, and ending all that it started."""

import contextlib
import os
import signal
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import psutil

from coupledrom._waiting import WAKE_SECONDS
from coupledrom.models.failures import FailedRun, Unavailable

STDOUT, STDERR = "stdout.log", "stderr.log"
# Every process of a run inherits this variable, so one that has left its parent can still be found.
MARK = "COUPLEDROM_RUN"


def execute(
    command: Sequence[str], folder: Path, environment: Mapping[str, str], timeout: float | None, stop: threading.Event
) -> None:
    """Run `command` without a shell, and raise `FailedRun` unless it ends with the status 0 in time.

    Setting `stop` ends it from another thread.
    """
    variables = {**os.environ, **environment, MARK: str(folder)}
    with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        except OSError as error:
            raise Unavailable(f"{command[0]} cannot be started: {error}.") from error
    # A thread wakes this one the moment that the process ends, which polling would not.
    waiter, start = threading.Thread(target=process.wait, daemon=True), time.monotonic()
    waiter.start()
    try:
        while waiter.is_alive():
            if stop.is_set() or (timeout is not None and time.monotonic() - start > timeout):
                raise FailedRun("it was stopped" if stop.is_set() else f"it hit the time-out of {timeout:g} s")
            waiter.join(WAKE_SECONDS)
        if status := process.returncode:
            ending = f"was killed by signal {-status}" if status < 0 else f"exited with the status {status}"
            raise FailedRun(f"it {ending}{_last_words(folder)}")
    except BaseException:
        _end_tree(process, str(folder))
        raise


def _end_tree(process: subprocess.Popen, mark: str) -> None:
    tree = list[psutil.Process]()
    if process.returncode is None:
        with contextlib.suppress(psutil.Error):
            root = psutil.Process(process.pid)
            tree = [root, *root.children(recursive=True)]
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    for other in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if other in tree or other.environ().get(MARK) == mark:
                other.kill()
    process.wait()


def _last_words(folder: Path) -> str:
    for name in (STDERR, STDOUT):
        with contextlib.suppress(OSError), (folder / name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 300))
            if lines := log.read().decode(errors="replace").strip().splitlines():
                return f" ({lines[-1].strip()})"
    return ""
