"""The warning for results that were computed but may mislead."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class ReliabilityWarning(UserWarning):
    """A result was computed, but the data give a reason to doubt it."""


def warn(message: str) -> None:
    """Issue a `ReliabilityWarning` that points at the caller's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ReliabilityWarning, stacklevel=level)
