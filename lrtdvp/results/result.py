"""The result of a time evolution, and the warning that a number may be wrong."""

import inspect
import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import qutip

from ..backend import Real

#: The folders whose frames a warning passes over.
_INSIDE = str(Path(__file__).parents[1]) + os.sep, *qutip.core.__path__


def _column(place: int, kind: type) -> property:
    """Return the property that gathers one entry of each record into an array."""
    return property(lambda self: np.array([record[place] for record in self._records], kind))


class Result(qutip.Result):
    """A `qutip.Result` with more arrays, which have one entry for each output time.

    Attributes
    ----------
    rank : array of int
        The number of states kept.
    chi : array of float
        The rate at which weight leaks out of them.
    error_bound : array of float
        A bound on the trace distance to the exact state.
    expect_error : array of float
        For each entry of e_ops instead, an estimate of its absolute error, or NaN.
    """

    rank = _column(0, int)
    chi = _column(1, float)
    error_bound = _column(2, float)

    @cached_property
    def expect_error(self) -> Real:
        """There is none until a run has set it."""
        return np.full(len(self.e_data), np.nan)

    @cached_property
    def _records(self) -> list:
        """The rank, χ and the bound at each output. The list starts empty."""
        return []

    @property
    def columns(self) -> list:
        """The lists that grow with each output."""
        return [self.times, self.states, self._records, *self.e_data.values()]


def attach(error: Any, so_far: Any, note: str) -> None:
    """Let an exception carry what was computed before it, as its `partial_result`."""
    error.partial_result = so_far
    error.add_note(note)


class AccuracyWarning(UserWarning):
    """The result is returned, but it misses the accuracy that was asked for."""


def warn(*messages: str, category: type = AccuracyWarning) -> None:
    """Give each of these warnings at the user's line, however deep the call is."""
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_INSIDE):
        level += 1
        frame = frame.f_back
    for message in messages:
        warnings.warn(message, category, stacklevel=level)
