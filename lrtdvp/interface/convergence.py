"""The option `expect_tol`: run again at ever lower `tol`, until the values of e_ops settle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..evolution.costs import SECOND
from .options import LEAST_TOL
from .recording import Recording

_LOOSEST = 0.1  # The first tol. The bound is often a hundred times the error of one observable.
_BOUND_PER_ERROR = 100
_RUNG = 4  # From one tol to the next, so that two runs do not agree by having the same states.
_BLIND_RUNG = 100  # Likewise, while an observable is still lost in the truncation.
_RESOLVED = 30  # Times the aim: a cautious estimate above this may hide what both runs have missed.
_SURE = 0.5  # Of the aim: an estimate this low needs no second run.
_PATIENCE = 2 * SECOND  # With a run this costly, and ten times the first, a zero is taken for true.


@dataclass
class Study:
    """Plain numbers and arrays only, so that a checkpoint can hold it."""

    expect_tol: float
    tol: float
    previous: list[Any] | None = None  # The values of the last run.
    first_work: float = 0.0

    @classmethod
    def of(cls, expect_tol: float, tol: float | None) -> "Study":
        """`tol` is the loosest to try, if the user has tightened atol or rtol."""
        return cls(expect_tol, min(_LOOSEST, _BOUND_PER_ERROR * expect_tol, tol or 1))

    def _changes(self, values: list[Any]) -> np.ndarray:
        pairs = zip(values, self.previous or [None] * len(values), strict=True)
        return np.array(
            [
                np.inf if a is None or b is None or a.shape != b.shape else np.abs(a - b).max()
                for a, b in pairs
            ]
        )

    def unsettled(self, recording: Recording) -> np.ndarray:
        """Which observables need a lower tol. The others get their change as `expect_error`."""
        result, values, sizes = recording.result, recording.values(), recording.sizes()
        aims, estimates, changes = (
            self.expect_tol * sizes,
            result.expect_error,
            self._changes(values),
        )
        resolved = ~(estimates > np.minimum(_RESOLVED * aims, sizes / 10))
        settled = (estimates <= _SURE * aims) | (resolved & (changes <= aims)) | np.isnan(sizes)
        result.expect_error = np.where(
            resolved & np.isfinite(changes), np.fmin(estimates, changes), estimates
        )
        return ~settled & (result.stats["way"] != "whole")

    def go_on(self, recording: Recording, unsettled: np.ndarray) -> bool:
        """Choose the next tol. False if no lower one can be expected to help."""
        run, sizes = recording.evolution.run, recording.sizes()
        blind = (recording.result.expect_error > sizes)[unsettled]
        self.first_work = self.first_work or run.counts.work
        hopeless = blind.all() and run.counts.work > max(_PATIENCE, 10 * self.first_work)
        if hopeless or self.tol <= LEAST_TOL or recording.bound > self.tol:
            return False
        self.previous = recording.values()
        self.tol = max(
            LEAST_TOL, min(self.tol, recording.bound) / (_BLIND_RUNG if blind.any() else _RUNG)
        )
        return True
