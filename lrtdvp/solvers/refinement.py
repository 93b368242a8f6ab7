"""Run again, more accurately, until the values asked for are resolved."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backend import Mask, Real, inf
from ..problem import UNDERFLOW
from ..stepping import STEPPING_SHARE, TRUNCATION_SHARE
from .estimates import Values
from .options import LEAST_TOL

#: The relative error aimed for where the user has named none. It leaves a margin below 3%.
DEFAULT_AIM = 0.02
#: An estimate below this share of the aim needs no second run.
_SURE = 0.5
#: A cautious estimate above this many times the aim, or above this share of the value, may hide
#: something that two runs have both missed.
_RESOLVED, _BLIND = 30, 0.1
#: The factor on an error from one run to the next is at most the first, so that two runs do not
#: agree by having the same states. It is at least the second, as a poor run overstates the need.
_SLOWEST, _FASTEST = 1 / 4, 1e-3
#: An error this many times its limit is rounding, which no lower limit removes.
_OVERSPENT = 10


@dataclass
class Refinement:
    """What the runs so far have shown, and the limits for the next.

    Arrays of shape [kind, time] have a row for the lost weight and one for the steps' errors.
    """

    aim: float  # The relative error aimed for.
    tol: float  # Of every run. The `limits` lie below it.
    adaptive: bool  # Whether the runs have the default accuracy, which keeps any cheap state.
    limits: Any = inf  # [kind, time]: a `tol` for the run up to each output time.
    spent: Any = None  # [kind, time]: the errors of the last run, ...
    previous: dict = field(default_factory=dict)  # ... and its values.

    def changes(self, values: Values, spent: Real) -> Real:
        """Return, for each time, the change since the last run, plus any error that has not halved.

        It is infinite if there was no run before, or if both may have missed the same weight. That
        is so for a large estimate, unless the runs kept enough states for the leak to point to it.
        """
        old = self.previous.get(values.name)
        aims = self.aim * values.sizes
        if np.shape(old) != values.numbers.shape:
            return aims + inf
        lower = spent <= np.maximum(self.spent / 2, LEAST_TOL)
        moved = abs(values.numbers - old).max(1, initial=0) + np.where(lower, 0, values.errors).sum(
            0
        )
        small = values.errors.sum(0) <= min(_RESOLVED * self.aim, _BLIND) * values.sizes
        return np.where(small | self.adaptive & (values.seen <= aims), moved, inf)

    def unsettled(self, values: Values, spent: Real, careful: bool) -> Mask:
        """Return the times at which a value misses the aim. A `careful` run may settle it alone."""
        aims = self.aim * values.sizes
        sure = careful & (values.errors.sum(0) <= _SURE * aims)
        return ~(sure | (self.changes(values, spent) <= aims)) & spent.any(0)

    def tighten(self, found: list, unsettled: list, spent: Real) -> bool:
        """Set the limits of the next run. Return False if lower ones cannot help."""
        limits = old = np.minimum(self.limits, 0 * spent + self.tol)
        used = np.minimum(old, spent / [[TRUNCATION_SHARE], [STEPPING_SHARE]])
        possible = (used > LEAST_TOL) & (spent < _OVERSPENT * old)
        blind = False
        for values, times in zip(found, unsettled):
            if self.previous and np.max([values.sizes, values.seen]) < LEAST_TOL * values.unit:
                continue  # No truncated state resolves that.
            aims = _SURE * self.aim * values.sizes
            lower = _SLOWEST * used
            if self.adaptive:
                lower[0] = used[0] * (aims / values.seen.clip(UNDERFLOW)).clip(_FASTEST, _SLOWEST)
            harmful = values.errors > aims / 2
            limits = np.where(
                times & possible & (harmful | ~harmful.any(0)), limits.clip(max=lower), limits
            )
            blind |= any(times & (values.errors[0] > values.sizes))
        if (limits == old).all():
            return False
        # Errors only add up, so a limit also binds all earlier times.
        self.limits = np.minimum.accumulate(limits[:, ::-1], 1)[:, ::-1].clip(LEAST_TOL)
        self.spent = spent
        self.previous = {values.name: values.numbers for values in found}
        self.adaptive |= blind
        return True
