"""When a step is rejected, and how long the next one is.

This is the usual proportional-integral controller (Hairer and Wanner, section IV.2), with one more
test: a step may not leak more than its share, which gives the rank time to grow under a pulse.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Complex, Real
from .budget import Budget
from .runge_kutta import Method, Slope, Step, System
from .schedule import Schedule, Stretch, margin

#: What rounding leaves in a state of unit trace. No step is asked to err less.
_ROUNDING = 2e-15
#: The defect amplifies the noise of the coefficients up to this many times.
_DEFECT_PER_NOISE = 40
#: A step that passes only for that reason errs by at most this share of its defect.
_ERROR_PER_DEFECT = 0.25
#: A step aims this far below its limit, since rejections are costly.
_SAFETY = 0.9
#: The limits of a change of the step. The error's power law holds only nearby.
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 5.0
#: The exponents for the last two errors. The second steadies steps that stability limits.
_PRESENT, _PAST = 0.9, 0.25


class StepError(RuntimeError):
    """The time stepping cannot go on."""


@dataclass
class Integrator:
    """A system at one point of its solution.

    Attributes
    ----------
    h : float
        The length proposed for the next step.
    noisy : bool
        Whether noise in the coefficients hid the error of the last step.
    first : Slope or None
        The slope at y, if it is known for the operators' present `window`.
    """

    system: System
    method: Method
    y: Complex
    h: float
    last_ratio: float = 1.0
    noisy: bool = False
    first: Slope | None = None
    window: tuple[float, float] = (-np.inf, np.inf)

    def operators(self, t: float, schedule: Schedule) -> Any:
        """Return the operators with which a step from t begins."""
        return self.system.at(np.array([t]).clip(*schedule.window(t)))[0]

    def slope(self, t: float, schedule: Schedule) -> Slope:
        """Return the slope at the present point, on the later side of a discontinuity."""
        window = schedule.window(t)
        if self.first is None or window[0] != self.window[0] or t > window[1]:
            self.first = self.system.slope(self.operators(t, schedule), self.y)
        self.window = window
        return self.first

    def step(
        self,
        budget: Budget,
        schedule: Schedule,
        stop: float,
        counts: Counter[str],
        emphasis: Real | float = 1.0,
        leak_allowance: Callable[[float], float] = lambda h: np.inf,
    ) -> tuple[Step, float]:
        """Take one step towards `stop`, and move the budget's time on.

        Each of the step's errors counts `emphasis` times against its allowance. Return the step,
        and its error as a trace distance. The shortest step that the clock resolves passes if its
        error is within the accuracy of the whole run, whatever it leaks.
        """
        t = budget.t
        most = _MOST_FACTOR
        order = self.method.order
        shortest = margin(t) or np.finfo(float).tiny

        def allowance(h: float) -> float:
            return max(budget.step_allowance(h), _ROUNDING)

        while True:
            longest = max(min(self.h, schedule.max_step), shortest)
            end = stop if t + longest >= stop else min(t + longest, t + 0.501 * (stop - t))
            stretch = schedule.stretch(t, end, allowance)
            h = stretch.end - t
            step = self._attempt(t, stretch, schedule)
            counts["evaluations"] += step.evaluations
            error = float((step.errors * emphasis).sum())
            allowed = allowance(h) - stretch.missed + _DEFECT_PER_NOISE * stretch.noise
            ratio = error / allowed if np.isfinite(error + step.leak) else np.inf
            leak_ratio = step.leak / leak_allowance(h) if ratio < np.inf else 0.0
            for_leak = _SAFETY / max(leak_ratio, _ROUNDING)
            if max(ratio, leak_ratio) <= 1 or (h <= 2 * shortest and error < budget.accuracy):
                break
            if h <= 2 * shortest or h < _ROUNDING**2 * (stop - t):
                raise StepError(f"The step size vanished at t = {t:g}. Is a coefficient singular?")
            for_error = _SAFETY * max(ratio, 1) ** (-1 / (order - 1))
            self.h = h * max(min(for_error, for_leak), _LEAST_FACTOR)
            most = 1.0
            counts["rejected"] += 1

        ratio = max(ratio, _ROUNDING)
        for_error = _SAFETY * ratio ** (-_PRESENT / order) * self.last_ratio ** (_PAST / order)
        proposal = h * min(for_error, for_leak, most)
        cut_short = h < _SAFETY * self.h and ratio < 0.5
        self.h = max(proposal, self.h) if cut_short else proposal
        self.y = step.y
        self.first = step.slope
        self.last_ratio = max(ratio, 0.01)
        self.noisy = allowed > 2 * allowance(h)
        share = _ERROR_PER_DEFECT if allowance(h) < error <= allowed else 1.0
        budget.advance(stretch.end, share * error + stretch.missed)
        return step, share * float(step.errors.sum()) + stretch.missed + stretch.noise

    def _attempt(self, t: float, stretch: Stretch, schedule: Schedule) -> Step:
        h = stretch.end - t
        first = self.slope(t, schedule)

        def at(fractions: Real) -> Any:
            return self.system.at((t + h * fractions).clip(*self.window))

        with np.errstate(all="ignore"):  # A step that overflows is rejected like any other.
            return self.method.attempt(self.system, at, h, self.y, first)
