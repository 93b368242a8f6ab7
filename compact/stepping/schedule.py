"""Keep the steps from passing over what time-dependent operators do between their stages.

From a dark state the error estimate is zero, and steps would soon be longer than any pulse. So the
operators are also looked at at every output time, at the knots of arrays, and on a grid between.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander

from ..backend import Complex, Real
from ..problem.equation import Equation

#: A polynomial of this degree fits to rounding whatever a Runge-Kutta step can follow. It is odd,
#: since a formula may be 0/0 in the very middle.
_DEGREE = 17
_NODES = chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebvander(_NODES, _DEGREE))
#: A step across a kink errs by about this many times the last terms of that series.
_ERROR_PER_TAIL = 4
#: Roughness below this share of a coefficient's peak is noise, as in a table of six digits.
_NOISE = 1e-6
#: The least number of looks in a run. The odd figure keeps them out of step with a pulse train.
_LOOKS = 997.3
#: Further looks where a run begins, in parts of its duration.
_EARLY = np.geomspace(1e-7, 1e-2, 100)
#: QuTiP's default steps are about this many of the fastest times long, and we look as often, ...
_QUTIP_STEP = 0.2
#: ... up to this many times in a run.
_MOST_LOOKS = 1e6
#: The share of a step's allowance for what it may miss of the operators.
_MISSED_SHARE = 0.3


def margin(*times: float) -> float:
    """Return the distance by which a sample keeps to its side of a discontinuity."""
    return 16 * math.ulp(max(map(abs, times)))


class Stretch(NamedTuple):
    """A step over which the operators are smooth enough. Both errors are trace distances."""

    end: float
    missed: float = 0.0  # From features that are too faint to shorten the step.
    noise: float = 0.0  # From noise in the coefficients, which no shorter step would lower.


class Schedule:
    """The output `times` of one call, and the times at which the operators must be looked at."""

    def __init__(self, equation: Equation, origin: float, times: Real, max_step: float):
        self.equation, self.origin, self.times = equation, origin, times
        self.end = float(times[-1])
        self.max_step = max_step
        self.breaks = equation.drive.breaks
        self.looks = times
        self.spacing = np.inf
        self.peaks: Real | float = 0.0  # Of each term of the signal, so far.
        if not equation.constant:
            self.looks = np.union1d(times, equation.drive.knots)
        if equation.drive.formula and (span := self.end - origin):
            self.looks = np.union1d(self.looks, origin + span * _EARLY)
            like_qutip = _QUTIP_STEP / equation.fastest if equation.fastest else np.inf
            self.spacing = min(span / _LOOKS, max_step, max(like_qutip, span / _MOST_LOOKS))

    def outputs(self, start: float, end: float) -> Real:
        """Return the output times after `start`, up to and including `end`."""
        first, last = self.times.searchsorted([start, end], "right")
        return self.times[first:last]

    def around(self, t: float) -> tuple[float, float]:
        """Return the times of the last discontinuity up to t, and of the next."""
        after = self.breaks.searchsorted(t, "right")
        return (
            self.breaks[after - 1] if after else -np.inf,
            self.breaks[after] if after < len(self.breaks) else np.inf,
        )

    def window(self, t: float) -> tuple[float, float]:
        """Return the range of times at which a step from t may evaluate the operators."""
        before, after = self.around(t)
        first = before + margin(self.origin, before) if before > -np.inf else self.origin
        last = after - margin(self.origin, after) if after < np.inf else self.end
        return min(first, self.end), min(max(last, self.origin), self.end)

    def stretch(self, t: float, end: float, allowance: Callable[[float], float]) -> Stretch:
        """Shorten a step from t to `end` until it misses little of its `allowance`."""
        if self.equation.constant:
            return Stretch(end)
        # Beside a discontinuity, the operators are taken from a little further on.
        first = np.array(self.window(t)[:1])
        shifted = 2 * (first[0] - t) * abs(self.equation.signal(first)).sum() if first > t else 0
        while True:
            end = min(end, self.around(t)[1])
            if end - t <= 4 * margin(self.origin, self.end):  # There the defect has to tell.
                return Stretch(end, 0.0, shifted)
            times, signal, stretch = self._examine(t, end)
            if stretch.missed <= _MISSED_SHARE * allowance(end - t):
                return stretch._replace(noise=stretch.noise + shifted)
            knots = _between(self.equation.drive.knots, t, end)
            if t < (jump := self._discontinuity(times, signal)) and jump not in self.breaks:
                self.breaks = np.union1d(self.breaks, [jump])
            else:
                end = knots[len(knots) // 2] if len(knots) else t + 0.499 * (end - t)

    def variation(self, t: float, end: float) -> float:
        """Return the error of taking the operators for constant from t to `end`."""
        _, signal, _ = self._examine(t, end)
        return float(2 * (end - t) * abs(signal - signal[0]).sum(axis=1).max())

    def _examine(self, t: float, end: float) -> tuple[Real, Complex, Stretch]:
        """Compare the operators with a polynomial. Return the times, the signal and the verdict."""
        h = end - t
        looks = _between(self.looks, t, end)
        if self.spacing < np.inf:
            first, last = ((time - self.origin) // self.spacing for time in (t, end))
            grid = self.origin + self.spacing * np.arange(first, last + 1)
            looks = np.union1d(looks, _between(grid, t, end))
        # The looks fall just past their times, since a formula may be 0/0 at a round one.
        times = np.append(t + h * (_NODES + 1) / 2, looks + margin(t, end)).clip(*self.window(t))
        signal = self.equation.signal(times)
        series = _TO_SERIES @ signal[: len(_NODES)]
        tail = abs(series[-3:]).sum(axis=0)
        self.peaks = np.maximum(self.peaks, abs(signal).min(axis=0))
        noise = np.minimum(tail, _NOISE * self.peaks)
        missed = _ERROR_PER_TAIL * h * (tail - noise).sum()
        if len(looks):
            angles = np.arccos((2 * (times[len(_NODES) :] - t) / h - 1).clip(-1, 1))
            expected = np.cos(np.multiply.outer(angles, np.arange(len(_NODES)))) @ series
            scatter = _ERROR_PER_TAIL * noise + 1e-14 * abs(series).sum(axis=0)
            gaps = (abs(signal[len(_NODES) :] - expected) - scatter).clip(0).sum(axis=1)
            edges = np.concatenate([[t], looks, [end]])
            missed += gaps @ (edges[2:] - edges[:-2]) / 2
        return times, signal, Stretch(end, missed, _ERROR_PER_TAIL * h * noise.sum())

    def _discontinuity(self, times: Real, signal: Complex) -> float:
        """Bisect the largest change between samples. Return its time, or NaN if it is gradual."""
        order = np.argsort(times)
        changes = abs(np.diff(signal[order], axis=0)).sum(axis=1)
        pair = order[changes.argmax() :][:2]
        ends, values = times[pair], signal[pair]
        for _ in range(np.finfo(float).nmant):
            if ends[1] - ends[0] <= margin(self.origin, ends[1]) / 8:
                break
            middle = ends.mean(keepdims=True)
            value = self.equation.signal(middle)[0]
            sides = abs(values - value).sum(axis=1)
            if sides.max() < changes.max() / 2:
                return np.nan
            ends[sides.argmin()] = middle[0]
            values[sides.argmin()] = value
        return float(ends[1])


def _between(times: Real, start: float, end: float) -> Real:
    return times[times.searchsorted(start, "right") : times.searchsorted(end)]
