"""Running one command in a folder, and ending all that it started."""

import contextlib
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from coupledrom._waiting import WAKE_SECONDS
from coupledrom.executables import tree
from coupledrom.models.failures import FailedRun, Unavailable

STDOUT, STDERR = "stdout.log", "stderr.log"


def execute(
    command: Sequence[str], folder: Path, environment: Mapping[str, str], timeout: float | None, stop: threading.Event
) -> None:
    """Run `command` without a shell, and raise `FailedRun` unless it ends with the status 0 in time.

    Setting `stop` ends it from another thread.
    """
    variables = {**os.environ, **environment, tree.MARK: str(folder)}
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
    parent = multiprocessing.parent_process()
    with _watched(process.pid, str(folder)):
        try:
            while waiter.is_alive():
                if stop.is_set() or (timeout is not None and time.monotonic() - start > timeout):
                    raise FailedRun("it was stopped" if stop.is_set() else f"it hit the time-out of {timeout:g} s")
                # A pool's workers outlive a script that is killed.
                if parent is not None and not parent.is_alive():
                    raise Unavailable("The process that asked for this run has ended.")
                waiter.join(WAKE_SECONDS)
            if status := process.returncode:
                ending = f"was killed by signal {-status}" if status < 0 else f"exited with the status {status}"
                raise FailedRun(f"it {ending}{_last_words(folder)}")
        except BaseException:
            tree.end(process.pid, str(folder), is_running=process.returncode is None)
            process.wait()
            raise


@contextlib.contextmanager
def _watched(pid: int, mark: str) -> Iterator[None]:
    """End that run if this process dies in the block, by whatever signal.

    A shell waits on a pipe that the system closes then. So no handler is needed, and any thread may make runs.
    """
    if os.name != "posix":
        yield
        return
    command = ["/bin/sh", "-c", 'read _ || exec "$@"', "sh", sys.executable, tree.__file__, str(pid), mark]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
    ) as watcher:
        try:
            yield
        finally:
            watcher.kill()


def _last_words(folder: Path) -> str:
    for name in (STDERR, STDOUT):
        with contextlib.suppress(OSError), (folder / name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 300))
            if lines := log.read().decode(errors="replace").strip().splitlines():
                return f" ({lines[-1].strip()})"
    return ""
