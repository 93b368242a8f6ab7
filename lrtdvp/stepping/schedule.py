"""Keep the steps from passing over what time-dependent operators do between their stages.

From a dark state the error estimate is zero, and steps would soon be longer than any pulse. So the
operators are also looked at at every output time, at the knots of arrays, and on a grid between.
"""

from collections.abc import Callable
from math import ulp
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from ..backend import Complex, Real, inv
from ..problem import UNDERFLOW, Equation

#: A polynomial through so many points fits to rounding whatever a Runge-Kutta step can follow.
#: The number is even, since a formula may be 0/0 in the very middle.
_POINTS = 18
NODES = chebpts2(_POINTS)
TO_SERIES = inv(chebvander(NODES, _POINTS - 1))
#: A step across a kink errs by about this many times the last terms of that series.
_ERROR_PER_TAIL = 4
#: Roughness below this share of a coefficient's peak is noise, as in a table of six digits.
#: Roughness above the second share of its present size never is.
_NOISE, _ROUGHEST = 1e-6, 1e-2
#: Fewer knots than this in a step are not taken for noise, since stepping up to each costs little.
_FEW_KNOTS = 4
#: The least number of looks in a run. The odd figure keeps them out of step with a pulse train.
_LOOKS = 997.3
#: Further looks where a run begins, in parts of its duration.
_EARLY = np.geomspace(1e-7, 1e-2, 100)
#: QuTiP's default steps last 0.2 of the fastest times or more. To see every pulse that it is sure
#: to see, we look twice as often, ...
_LOOK_EVERY = 0.1
#: ... up to this many times in a run.
_MOST_LOOKS = 1e6
#: A time beyond any run. It stands for no further discontinuity, and still has a finite margin.
_NEVER = 1e300


def margin(*times: float) -> float:
    """Return the distance by which a sample keeps to its side of a discontinuity."""
    return 16 * ulp(max(map(abs, times)))


class Schedule:
    """The output `times` of one call, and the times at which the operators must be looked at."""

    #: How often the signal has looked like noise, but has been too large for that.
    rough = 0
    #: In a step h, noise may be as large as this over √h.
    roughness = 0.0
    #: The time between the further looks at a formula.
    spacing = 0.0
    #: The peak of each term of the signal, so far.
    peaks: Any = 0

    def __init__(self, equation: Equation, origin: float, times: Real, max_step: float):
        self.equation, self.origin, self.times, self.max_step = equation, origin, times, max_step
        self.end = times[-1].item()
        self.breaks = np.r_[-_NEVER, equation.drive.breaks, _NEVER]
        self.looks = np.union1d(times, equation.drive.knots)
        if equation.drive.formula and (span := self.end - origin):
            self.looks = np.union1d(self.looks, origin + span * _EARLY)
            like_qutip = _LOOK_EVERY / (equation.fastest + UNDERFLOW)
            self.spacing = min(span / _LOOKS, max_step, max(like_qutip, span / _MOST_LOOKS))

    def outputs(self, start: float, end: float) -> Real:
        """Return the output times after `start`, up to and including `end`."""
        return self.times[slice(*self.times.searchsorted([start, end], "right"))]

    def around(self, t: float) -> list:
        """Return the times of the last discontinuity up to t, and of the next."""
        return self.breaks[self.breaks.searchsorted(t, "right") - 1 :][:2].tolist()

    def window(self, t: float) -> Real:
        """Return the range of times at which a step from t may evaluate the operators."""
        before, after = self.around(t)
        first = before + margin(self.origin, before)
        last = after - margin(self.origin, after)
        return np.clip([first, last], self.origin, self.end)

    def stretch(self, t: float, end: float, allowance: Callable, order: int) -> tuple:
        """Shorten a step from t to `end` until what it misses is within `allowance(h)`.

        Return its end and two trace distances: from features that are too faint to shorten the
        step, and from noise in the coefficients, which no shorter step would lower.
        """
        if self.equation.constant:
            return end, 0, 0
        # Beside a discontinuity, the operators are taken from a little further on.
        first = self.window(t)[0]
        shifted = first > t and 2 * (first - t) * abs(self.equation.signal([first])).sum()
        # In a step that the clock hardly resolves, the defect has to tell.
        while (end := min(end, self.around(t)[1])) - t > 4 * margin(self.origin, self.end):
            times, signal, missed, noise = self.examine(t, end, order)
            allowed = allowance(end - t)
            knots = between(self.equation.drive.knots, t, end)
            # A faint jump beside a strong term looks like noise, until it is located.
            jump = (
                self._discontinuity(times, signal)
                if missed + noise * (not self.roughness) > allowed
                else t
            )
            if t < jump and jump not in self.breaks:
                self.breaks = np.union1d(self.breaks, jump)
            elif missed + noise * (0 < len(knots) < _FEW_KNOTS) <= allowed:
                return end, missed, noise + shifted
            else:
                end = knots[len(knots) // 2] if len(knots) else t + 0.499 * (end - t)
        return end, 0, shifted

    def examine(self, t: float, end: float, order: int = 8) -> tuple:
        """Compare the operators with a polynomial. Return the times, the signal and both errors.

        A stepper of a lower order has fewer stages, and so misses terms of a lower degree.
        """
        h = end - t
        looks = between(self.looks, t, end)
        if self.spacing:
            first = t - (t - self.origin) % self.spacing
            looks = np.union1d(looks, between(np.arange(first, end, self.spacing), t, end))
        # The looks fall just past their times, since a formula may be 0/0 at a round one.
        times = np.append(t + h * (NODES + 1) / 2, looks + margin(t, end)).clip(*self.window(t))
        signal = self.equation.signal(times)
        series = TO_SERIES @ signal[:_POINTS]
        triples = abs(series).reshape(6, 3, -1).sum(1)
        tail = triples[min(order - 2, 5)]
        self.peaks = np.maximum(self.peaks, abs(signal).min(0))
        # The terms of noise do not fall, and lie far below the first. A pulse's flank does not.
        level = (5 * triples[-1] > triples[-2]) & (triples[-1] < _ROUGHEST * triples[0])
        most = np.maximum(_NOISE * self.peaks, self.roughness / h**0.5)
        self.rough += any(level & (most < tail))
        noise = _ERROR_PER_TAIL * level * np.minimum(tail, most)
        missed = h * (_ERROR_PER_TAIL * tail - noise).sum()
        places = 2 * (times[_POINTS:] - t) / h - 1
        gaps = abs(signal[_POINTS:] - chebvander(places.clip(-1, 1), _POINTS - 1) @ series)
        gaps -= noise + 1e-14 * triples.sum(0)
        edges = np.r_[t, looks, end]
        missed += gaps.clip(0).sum(1) @ (edges[2:] - edges[:-2]) / 2
        return times, signal, missed, h * noise.sum()

    def _discontinuity(self, times: Real, signal: Complex) -> float:
        """Bisect the largest change between samples. Return its time, or NaN if it is gradual."""
        order = times.argsort()
        changes = abs(np.diff(signal[order], 1, 0)).sum(1)
        pair = order[changes.argmax() :][:2]
        ends = times[pair]
        values = signal[pair]
        for _ in range(52):  # A number has so many binary digits.
            if ends[1] - ends[0] <= margin(self.origin, ends[1]) / 8:
                break
            value = self.equation.signal([middle := ends.mean()])
            sides = abs(values - value).sum(1)
            if sides.max() < changes.max() / 2:
                return np.nan
            ends[sides.argmin()] = middle
            values[sides.argmin()] = value
        return ends[1]


def between(times: Real, start: float, end: float) -> Real:
    """Return those of the sorted times that lie strictly between two others."""
    return times[times.searchsorted(start, "right") : times.searchsorted(end)]
