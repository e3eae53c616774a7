"""Runs that fail. While many runs are made, an error in one turns its row to NaN and is noted, and the others go on."""

import errno
import traceback
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch

from coupledrom._parts import Misfit
from coupledrom._warnings import ReliabilityWarning
from coupledrom.models.meter import OverBudget

_EXHAUSTED = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
# Torch and JAX report a lack of memory as a RuntimeError with one of these in it.
_NO_MEMORY = ("can't allocate memory", "out of memory", "not enough memory", "std::bad_alloc", "calculation overflowed")
# So many outputs show whether they have a usual shape.
ENOUGH_SHAPES = 10
OWN_NODES = "If the nodes differ from run to run, give each as coupledrom.Field(points, values)."


class Unavailable(ValueError):
    """The model cannot be run at any input, so no run is blamed for it."""


class FailedRun(RuntimeError):
    """A simulator's own report that it could not solve at one input."""


@dataclass
class Failures:
    """What has gone wrong so far.

    Attributes:
        first: The first error, in words.
        error: That error itself, if it was raised in this process and is not a simulator's usual way to give up.
        outer: Those of the enclosing block, which hear of it too.
    """

    first: str | None = None
    error: Exception | None = None
    outer: "Failures | None" = None

    @property
    def sentence(self) -> str:
        """To end a message with."""
        return "" if self.first is None else f" The first error was {self.first}"


_active: ContextVar[Failures | None] = ContextVar("failures", default=None)


@contextmanager
def tolerating() -> Iterator[Failures]:
    """Let this thread's runs fail. Also a decorator."""
    failures = Failures(outer=_active.get())
    token = _active.set(failures)
    try:
        yield failures
    finally:
        _active.reset(token)


@contextmanager
def raising() -> Iterator[None]:
    """Let errors through, as a trial of how to call a model needs."""
    token = _active.set(None)
    try:
        yield
    finally:
        _active.reset(token)


def fail_run(error: Exception, usual: bool = False) -> None:
    """Note that a run ended in `error`, or raise it if runs may not fail now. A `usual` one is never raised."""
    if is_fatal(error) or not (usual or _active.get()):
        raise error
    note_failure(in_words(error), None if usual else error)


def is_fatal(error: Exception) -> bool:
    """Whether `error` is about the machine or the set-up, and would end every other run too."""
    exhausted = isinstance(error, OSError) and error.errno in _EXHAUSTED
    kinds = Unavailable | Misfit | OverBudget | ConnectionError | ReliabilityWarning
    return exhausted or lacks_memory(error) or isinstance(error, kinds)


def lacks_memory(error: Exception) -> bool:
    """Whether `error` says that this process has run out of memory."""
    is_library_error = isinstance(error, RuntimeError) and not isinstance(error, FailedRun)
    return isinstance(error, MemoryError) or (is_library_error and any(one in str(error).lower() for one in _NO_MEMORY))


def note_failure(text: str | None, error: Exception | None = None) -> None:
    """Keep `text` if it is the first. Workers report their errors so."""
    failures = _active.get()
    while failures is not None and failures.first is None:
        failures.first, failures.error, failures = text, error, failures.outer


def usual_shape(counts: Counter[torch.Size], *, so_far: bool = False) -> torch.Size:
    """The shape of most outputs, from how many have each. The others are failed runs. More may come if `so_far`."""
    shape, count = counts.most_common(1)[0]
    if 2 * count <= counts.total() >= ENOUGH_SHAPES * so_far:
        raise ValueError(
            f"The model's outputs change shape between calls: {sorted(map(tuple, counts))[:8]}. {OWN_NODES}"
        )
    for other in counts.keys() - {shape} if 2 * count > counts.total() else ():
        note_failure(
            f"this: its outputs have the shape {tuple(other)}, and those of most runs {tuple(shape)}. {OWN_NODES}"
        )
    return shape


def in_words(error: BaseException) -> str:
    """`error` on one line, with the place that raised it."""
    text = " ".join(str(error).split())[:600].rstrip(".")
    if isinstance(error, FailedRun):
        return f"this: {text}."
    frames = traceback.extract_tb(error.__traceback__)
    place = f" (in {frames[-1].name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {text}{place}."
