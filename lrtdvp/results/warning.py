"""The warning that a number may be wrong."""

import inspect
import os
import warnings
from pathlib import Path

import qutip

_INSIDE = str(Path(__file__).parents[1]) + os.sep, str(Path(qutip.__file__).parent / "core")


class AccuracyWarning(UserWarning):
    """The result is returned, but it misses the accuracy that was asked for."""


def warn(*messages: str, category: type[Warning] = AccuracyWarning) -> None:
    """Give each of these warnings at the user's line, however deep the call is."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, category, stacklevel=level)
