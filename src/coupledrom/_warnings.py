"""Our warning for results that may mislead, and silence from other libraries."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

# Our decorators put frames of contextlib between the user's call and the warning.
_OURS = (str(Path(__file__).parent), contextlib.__file__)


class ReliabilityWarning(UserWarning):
    """A result was computed, but the data give a reason to doubt it."""


_collector: ContextVar[tuple[list[str], bool] | None] = ContextVar("collector", default=None)


@contextlib.contextmanager
def collected(passing_on: bool = False) -> Iterator[list[str]]:
    """Keep this thread's warnings in a list. They are issued too only if `passing_on`."""
    notes, outer = list[str](), _collector.get()
    # Within a block that issues none, as a study of a cheap model is, an inner one issues none either.
    token = _collector.set((notes, passing_on and (outer is None or outer[1])))
    try:
        yield notes
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's own line."""
    if (collector := _collector.get()) is not None:
        collector[0].append(message)
        if not collector[1]:
            return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)


@contextlib.contextmanager
def quiet(*loggers: str) -> Iterator[None]:
    """Hold back other libraries' notes and warnings, which are about our calls and not the user's."""
    levels = {logger: logger.level for logger in map(logging.getLogger, loggers)}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(torch|lightning|onnx|copyreg)")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextlib.contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Hold back the warnings of `category` that begin with the pattern `message`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield
