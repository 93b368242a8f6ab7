"""Keep steps from passing over what time-dependent operators do between the times they sample.

A step's error estimate knows only those times. From a dark state it is zero, and steps would soon
be longer than any pulse. So the operators are also looked at at every output time, wherever a
coefficient is tabulated, and on a grid of times in between.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Real
from ..space.lindbladian import Lindbladian

#: Times → [time, term]: numbers that follow the operators, in units of a rate.
Signal = Callable[[Real], np.ndarray]

_DEGREE = 11  # Of a polynomial that sees about as much as a Runge-Kutta step does.
_MARGIN = 16  # Spacings of the time by which samples keep to their side of a discontinuity.
_ROUNDING = 1e-13  # Of a signal's size, in a value that is computed from its Chebyshev series.
_LOOKS = 997.3  # In a run, at least. The odd figure keeps them out of step with any pulse train.
_EARLY = np.geomspace(1e-7, 1e-2, 100)  # More of them, in parts of the run, where it begins.
_EARLY_GAP = _EARLY[1] / _EARLY[0] - 1
#: The time between looks in K's fastest times, which is about the step of QuTiP's default. Only
#: steps that take no notice of those times need it, and they get at most the second number.
_RESOLVING, _MOST_LOOKS = 0.2, 1e6
_UNRESOLVED = 3  # Such times between looks, in a step that is too long to stand in for them.
_LOOKS_AT_ONCE = 1e5  # No step is longer, so that its looks fit into memory.


def _chebyshev(x: Real, degree: int) -> Real:
    return np.cos(np.multiply.outer(np.arccos(x.clip(-1, 1)), np.arange(degree + 1)))


@cache
def _interpolation(degree: int) -> tuple[Real, Real]:
    """Nodes from 0 to 1, and the matrix that takes values there to a Chebyshev series."""
    x = -np.cos(np.pi * np.arange(degree + 1) / degree)
    return (x + 1) / 2, np.linalg.inv(_chebyshev(x, degree)).astype(float)


def margin(*times: float) -> float:
    return _MARGIN * math.ulp(max(map(abs, times)))


class Resolved(NamedTuple):
    end: float
    overlooked: float = 0.0  # Pulses too faint to shorten the step, as a trace distance.


class Schedule:
    """The times that one call asks for, and those at which the operators must be looked at."""

    def __init__(
        self,
        equation: Lindbladian,
        times: Real,
        final: bool,
        origin: float = 0.0,
        max_step: float | None = None,
        fastest: float = 0.0,
    ) -> None:
        """`final` says that the run, which began at `origin`, ends with these `times`.

        `fastest` is about the norm of K.
        """
        self.equation, self.times, self.final, self.end = equation, times, final, float(times[-1])
        self.origin, span = origin, self.end - origin
        self._points = np.union1d(times, equation.knots) if len(equation.knots) else times
        self._spacing = self._fine_spacing = np.inf  # Tables show everything at their knots.
        self.max_step = np.inf  # The user's, if it asks for more looks than the usual ones.
        if span > 0 and not equation.tables.complete:
            self.max_step = max_step if max_step and max_step < span / _LOOKS else np.inf
            self._spacing = min(span / _LOOKS, self.max_step)
            resolving = max(_RESOLVING / fastest, span / _MOST_LOOKS) if fastest else np.inf
            self._fine_spacing = min(self._spacing, resolving)

    def stretch(self, t: float) -> tuple[float, float]:
        """The times of the last discontinuity up to t, and of the next."""
        breaks = self.equation.breaks
        after = int(breaks.searchsorted(t, side="right"))
        return (
            float(breaks[after - 1]) if after else -np.inf,
            float(breaks[after]) if after < len(breaks) else np.inf,
        )

    def farthest(self, t: float) -> float:
        """Where a step from t ends at the latest."""
        return t + _LOOKS_AT_ONCE * self._fine_spacing

    def _given(self, t: float, end: float) -> Real:
        """The output times and knots in between."""
        points = self._points
        return points[points.searchsorted(t, side="right") : points.searchsorted(end)]

    def _grid(self, t: float, end: float, spacing: float) -> Real:
        if spacing == np.inf:
            return np.empty(0)
        first, last = ((time - self.origin) // spacing for time in (t, end))
        grid = self.origin + spacing * np.arange(first, last + 1)
        if t - self.origin < _EARLY[-1] * (span := self.end - self.origin):
            grid = np.append(grid, self.origin + span * _EARLY)
        return grid[(t < grid) & (grid < end)]

    def inside_steps(self, edges: Real, end: float) -> Real:
        """The points to look at up to `end`, for steps between `edges` that see their own ends."""
        end, widths = min(edges[-1], np.nextafter(end, np.inf)), np.diff(edges)
        grid = self._grid(edges[0], end, self._spacing)
        spacing = np.minimum(self._spacing, (grid - self.origin) * _EARLY_GAP)
        points = [self._given(edges[0], end), grid[widths[edges.searchsorted(grid) - 1] > spacing]]
        # A stiff integrator's steps may be far longer than any of K's times.
        if (long := widths > _UNRESOLVED * self._fine_spacing).any():
            fine = self._grid(edges[long.argmax()], end, self._fine_spacing)
            points.append(fine[long[edges.searchsorted(fine) - 1]])
        return np.unique(np.concatenate(points))

    def resolved(self, signal: Signal, t: float, end: float, tolerance: float) -> Resolved:
        """Move a step's end back until the operators are smooth at the points that it covers.

        `tolerance` is for the integral over time of what a polynomial leaves out of the signal.
        """
        end = min(end, t + _LOOKS_AT_ONCE * self._fine_spacing)
        points = np.union1d(self._given(t, end), self._grid(t, end, self._fine_spacing))
        if not len(points):
            return Resolved(end)
        seen = signal(points + margin(t, end))  # Just past: a formula may be 0/0 at a round time.
        widths = np.gradient(np.concatenate([[t], points, [end]]))[1:-1]
        while end > points[0]:
            count = int(points.searchsorted(end))
            gaps = _off_polynomial(signal, t, end, points[:count], seen[:count])
            if (missed := float(gaps @ np.minimum(widths[:count], end - t))) <= tolerance:
                return Resolved(end, missed)
            end = max(float(points[0]), (t + end) / 2)
        return Resolved(end)


def _off_polynomial(signal: Signal, t: float, end: float, points: Real, seen: np.ndarray) -> Real:
    """How far the signal [point, term] lies off the polynomial through its values on a step."""
    (nodes, transform), gap = _interpolation(_DEGREE), min(margin(t, end), (end - t) / 2)
    series = transform @ signal(t + gap + (end - t - 2 * gap) * nodes)
    expected = _chebyshev(2 * (points - t) / (end - t) - 1, _DEGREE) @ series
    return (np.abs(seen - expected) - _ROUNDING * np.abs(series).sum(axis=0)).clip(0).sum(axis=1)
