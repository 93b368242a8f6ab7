"""Adaptive steps: how one is taken, when it is rejected, and how long the next one is.

The error of a Runge-Kutta step is judged by its defect, which is how far the interpolant is from
solving the equation. Its integral bounds the error everywhere in the step, and so also at outputs.

The controller is the usual proportional-integral one (Hairer and Wanner, section IV.2), with one
more test: a step may not leak more than its share, which gives the rank time to grow under a pulse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import DOP853, RK45

from ..backend import Complex, Real, combine, inf
from ..problem import UNDERFLOW
from .budget import FINEST, LEAST_ERROR, Budget
from .schedule import margin

#: The defect amplifies the noise of the coefficients up to this many times.
_DEFECT_PER_NOISE = 40
#: A step that passes only for that reason errs by at most this share of its defect, for each order.
#: The large weights of the eighth amplify the noise in the step itself.
_ERROR_PER_DEFECT = {4: 0.25, 5: 0.25, 8: 2, 12: 1}
#: The share of its allowance that a step may miss of the operators, up to `FINEST`. It is small,
#: since a second run could miss the same faint pulse, and so confirm a wrong response to it.
_MISSED = 0.01
#: A step aims this far below its limit, since rejections are costly.
_SAFETY = 0.9
#: The limits of a change of the step. The error's power law holds only nearby.
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 5.0
#: The exponents for the last two errors. The second steadies steps that stability limits.
_PRESENT, _PAST = 0.9, 0.25


class Slope(NamedTuple):
    """An evaluation of a differential equation that may itself depart from the exact one."""

    value: Complex
    chi: float = 0.0  # The leakage.
    leak: float = 0.0  # The rate at which the bound grows: χ, and what an inverse holds back.


class Step(NamedTuple):
    """The outcome of one attempt at a step."""

    y: Complex
    slope: Slope  # At its end.
    errors: Real  # As in `Integrator.system`.
    leak: float  # The integral of `Slope.leak`.
    evaluations: int
    inside: Any = None  # A function that returns y at a fraction of the step.
    strain: float = LEAST_ERROR  # Any further error that limits the step, over its allowance.


class RungeKutta:
    """A tableau with an interpolant, and with further stages at which its defect is taken.

    Parameters
    ----------
    method : class
        SciPy's solver, which has the order and the stages up to the end of the step.
    extra : list of arrays
        The weights of the earlier slopes in each further stage that the interpolant needs.
    roots, dense : arrays
        At the fraction θ, the weights of the slopes are shapes @ dense. The shapes are the
        cumulative products of |θ - roots|.
    checks : list of float
        The fractions of the step at which the defect is taken.
    """

    name = "explicit"

    def __init__(self, method: Any, extra: Any, roots: Real, dense: Real, *checks: float):
        self.order = method.order
        self.last = method.n_stages  # The stage that is the end of the step.
        self.roots = roots
        self.dense = dense
        rows = *method.A[1:], method.B, *extra, *map(self.weights, checks)
        self.rows = [row[:i] for i, row in enumerate(rows, 1)]
        self.fractions = np.array(list(map(sum, rows)))
        self.fractions[self.last - 1] = 1
        gaps = np.subtract.outer(checks, roots)
        derivatives = abs(gaps).cumprod(1) * (1 / gaps).cumsum(1) @ dense  # The product rule.
        self.defects = np.hstack([derivatives, -np.eye(len(checks))])

    def weights(self, fraction: float) -> Real:
        """Return the weights of the slopes in the interpolant."""
        return abs(fraction - self.roots).cumprod() @ self.dense

    def attempt(self, system: Any, at: Callable, h: float, y: Complex, first: Slope) -> Step:
        """Take a step h from y, where the slope is `first`.

        `at` returns the system's operators at fractions of the step.
        """
        slopes = np.empty_like(first.value, shape=(1 + len(self.rows), len(y)))
        leaks = np.empty(len(slopes))
        slopes[0], _, leaks[0] = first
        for i, (row, now) in enumerate(zip(self.rows, at(self.fractions)), 1):
            stage = combine(h * row, slopes) + y
            slopes[i], _, leaks[i] = slope = system.slope(now, stage)
            if i == self.last:
                end = stage, slope
                leak = max(row @ leaks[:i], 0)
        errors = np.max([system.distances(combine(h * d, slopes), end[0]) for d in self.defects], 0)
        leak += abs(self.defects @ leaks).max()
        return Step(*end, errors, h * leak, i, lambda x: y + combine(h * self.weights(x), slopes))


# Dormand and Prince's methods, with the tableaus and the interpolants that SciPy has. That of the
# eighth order is Hairer's, with the shapes θ, θ(1 - θ), θ²(1 - θ), θ²(1 - θ)², and so on.
_step = np.pad(DOP853.B, (0, 4))
_start, _end = np.eye(16)[[0, 12]]
_dense = np.vstack([_step, _start - _step, 2 * _step - _start - _end, DOP853.D])
EIGHTH_ORDER = RungeKutta(DOP853, DOP853.A_EXTRA, np.arange(7) % 2, _dense, 0.4, 0.92)
# Its defect changes sign so often that the errors, within the step too, are below a quarter of it.
EIGHTH_ORDER.defects /= 4

FIFTH_ORDER = RungeKutta(RK45, [], np.zeros(4), RK45.P.T, 0.2113)
# One point can fall on a zero of the defect, so the embedded estimate is a second opinion.
FIFTH_ORDER.defects = np.vstack([FIFTH_ORDER.defects, [*RK45.E, 0]])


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
    last_ratio = 1.0
    noisy = False
    window: Any = -inf, inf

    def operators(self, budget: Budget) -> Any:
        """Return the operators with which a step from the present time begins."""
        return self.system.at(np.clip([budget.t], *budget.schedule.window(budget.t)))[0]

    def slope(self, budget: Budget) -> Slope:
        """Return the slope at the present point, on the later side of a discontinuity."""
        window = budget.schedule.window(budget.t)
        if not self.first or window[0] != self.window[0] or budget.t > self.window[1]:
            self.first = self.system.slope(self.operators(budget), self.y)
        self.window = window
        return self.first

    def step(
        self, budget: Budget, stop: float, emphasis: Any = 1, may_leak: Callable = lambda h: inf
    ) -> tuple:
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
                t, end, lambda h: min(_MISSED * budget.step_allowance(h), FINEST), order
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
        self.noisy = allowed > 2 * planned
        # A step far longer than the last could take the flank of a singularity for noise.
        cut_short = h < _SAFETY * self.h and ratio < 0.5 and not self.noisy
        self.h = max(h * min(for_error, for_leak, most), self.h if cut_short else 0)
        self.y = step.y
        self.first = step.slope
        self.last_ratio = max(ratio, 0.01)
        share = _ERROR_PER_DEFECT[order] if planned < error <= allowed else 1
        budget.advance(end, share * error + missed)
        return step, share * step.errors.sum() + missed + noise
