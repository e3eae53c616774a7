"""Waiting for other threads and processes in a way that Ctrl-C always ends."""

import math
import time
from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TypeVar

T = TypeVar("T")

# The system may hand a signal to any thread. Python acts on it only in the main one, and does not wake that for it.
WAKE_SECONDS = 0.1


def first_done(futures: Collection[Future], timeout: float | None = None) -> set[Future]:
    """Those of the `futures` that are done, once there is one."""
    end = math.inf if timeout is None else time.monotonic() + timeout
    while not (done := wait(futures, min(WAKE_SECONDS, max(0.0, end - time.monotonic())), FIRST_COMPLETED).done):
        if time.monotonic() >= end:
            raise TimeoutError
    return done


def result_of(future: Future[T], timeout: float | None = None) -> T:
    """`future.result(timeout)`."""
    return first_done([future], timeout).pop().result()
