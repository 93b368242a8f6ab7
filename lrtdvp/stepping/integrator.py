"""When a step is rejected, and how long the next one is.

This is the usual proportional-integral controller (Hairer and Wanner, section IV.2), with one more
test: a step may not leak more than its share, which gives the rank time to grow under a pulse.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Complex, inf
from ..problem import UNDERFLOW
from .budget import LEAST_ERROR, Budget
from .runge_kutta import Slope, Step
from .schedule import margin

#: The defect amplifies the noise of the coefficients up to this many times.
_DEFECT_PER_NOISE = 40
#: A step that passes only for that reason errs by at most this share of its defect. That does not
#: hold at the eighth order, whose large weights amplify the noise in the step itself.
_ERROR_PER_DEFECT = 0.25
#: A step aims this far below its limit, since rejections are costly.
_SAFETY = 0.9
#: The limits of a change of the step. The error's power law holds only nearby.
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 5.0
#: The exponents for the last two errors. The second steadies steps that stability limits.
_PRESENT, _PAST = 0.9, 0.25


class Integrator:
    """A differential equation at one point of its solution. Both ways of evolving are one.

    `y` is never changed in place, so a shallow copy can rewind a run. Copies share the system.

    Attributes
    ----------
    system
        The equation for the flat array `y`. Its `at(times)` returns the operators at each time,
        `slope(now, y)` the `Slope` for one of those, and `distances(change, y)` some terms whose
        sum bounds the trace distance between y and y + change.
    stepper
        It has `attempt`, as `RungeKutta` does, and the `order` of its error estimate.
    h : float
        The length proposed for the next step.
    noisy : bool
        Whether noise in the coefficients hid the error of the last step.
    first : Slope or None
        The slope at y, if it is known for the operators' present `window`.
    """

    system: Any
    stepper: Any
    y: Complex
    h: float
    first: Any = None
    #: The share of a step's allowance for what it may miss of the operators.
    missed_share = 0.3
    last_ratio = 1.0
    noisy = False
    window = -inf, inf

    def operators(self, budget: Budget) -> Any:
        """Return the operators with which a step from the present time begins."""
        return self.system.at(np.clip([budget.t], *budget.schedule.window(budget.t)))[0]

    def slope(self, budget: Budget) -> Slope:
        """Return the slope at the present point, on the later side of a discontinuity."""
        window = budget.schedule.window(budget.t)
        if not self.first or window[0] != self.window[0] or budget.t > window[1]:
            self.first = self.system.slope(self.operators(budget), self.y)
        self.window = window
        return self.first

    def step(
        self, budget: Budget, stop: float, emphasis: Any = 1, may_leak: Callable = lambda h: inf
    ) -> tuple[Step, float]:
        """Take one step towards `stop`, and move the budget's time on.

        Each of the step's errors counts `emphasis` times against its allowance. Return the step,
        and its error as a trace distance. The shortest step that the clock resolves passes if its
        error is within the accuracy of the whole run, whatever it leaks.
        """
        t = budget.t
        most = _MOST_FACTOR
        order = self.stepper.order
        shortest = margin(t) + UNDERFLOW

        def at(fractions: Any) -> list:
            return self.system.at((t + h * np.array(fractions)).clip(*self.window))

        while True:
            longest = max(self.h, shortest)
            end = stop if t + longest >= stop else t + min(longest, 0.501 * (stop - t))
            end, missed, noise = budget.schedule.stretch(
                t, end, lambda h: self.missed_share * budget.step_allowance(h), order
            )
            h = end - t
            first = self.slope(budget)
            with np.errstate(all="ignore"):  # A step that overflows is rejected like any other.
                step = self.stepper.attempt(self.system, at, h, self.y, first)
            budget.counts["evaluations"] += step.evaluations
            error = (step.errors * emphasis).sum().item()
            planned = budget.step_allowance(h)
            allowed = planned - missed + _DEFECT_PER_NOISE * noise
            ratio = max(error / allowed, step.strain) if error + step.leak < inf else inf
            leak_ratio = step.leak / may_leak(h) if ratio < inf else 0
            for_leak = _SAFETY / max(leak_ratio, LEAST_ERROR)
            if max(ratio, leak_ratio) <= 1 or (h <= 2 * shortest and error < budget.accuracy):
                break
            if h <= 2 * shortest or h < LEAST_ERROR**2 * (stop - t):
                raise RuntimeError(
                    f"The step size vanished at t = {t:g}. Is a coefficient singular?"
                )
            for_error = _SAFETY * max(ratio, 1) ** (1 / (1 - order))
            self.h = h * max(min(for_error, for_leak), _LEAST_FACTOR)
            most = 1
            budget.counts["rejected"] += 1
        for_error = _SAFETY * (self.last_ratio**_PAST / ratio**_PRESENT) ** (1 / order)
        cut_short = h < _SAFETY * self.h and ratio < 0.5
        self.h = max(h * min(for_error, for_leak, most), self.h if cut_short else 0)
        self.y = step.y
        self.first = step.slope
        self.last_ratio = max(ratio, 0.01)
        self.noisy = allowed > 2 * planned
        share = _ERROR_PER_DEFECT if planned < error <= allowed and order < 8 else 1
        budget.advance(end, share * error + missed)
        return step, share * step.errors.sum() + missed + noise
