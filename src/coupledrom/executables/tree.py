"""Ending all the processes of a run. This is a script too, so it imports nothing of ours."""

import contextlib
import os
import signal
import sys

import psutil

# Every process of a run inherits this variable, so one that has left its parent can still be found.
MARK = "COUPLEDROM_RUN"


def end(pid: int, mark: str, is_running: bool = True) -> None:
    """Kill the process `pid`, its group, its descendants, and whatever has this `mark`."""
    tree = list[psutil.Process]()
    if is_running:
        with contextlib.suppress(psutil.Error):
            root = psutil.Process(pid)
            tree = [root, *root.children(recursive=True)]
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    for other in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if other in tree or other.environ().get(MARK) == mark:
                other.kill()


if __name__ == "__main__":
    end(int(sys.argv[1]), sys.argv[2])
