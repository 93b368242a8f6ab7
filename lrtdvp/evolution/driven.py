"""The whole equation with time-dependent operators.

The coefficients are replaced by polynomials, panel by panel. On a panel the solution's Taylor
series follows from a recurrence, so compiled code takes all the steps without calling Python.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev

from ..kernels.arrays import Real
from ..kernels.whole import taylor_steps
from ..space.lindbladian import Lindbladian
from ..space.liouvillian import LinearEquation
from . import costs, pulses
from .propagators import Advance, stored, upcoming
from .pulses import Schedule
from .run import Run, StepError

_DEGREE = 16  # About two periods of a drive fit in a panel. Past this, monomials lose digits.
#: At least, in a run: so a coefficient is seen often, and a late failure loses little. It is a
#: prime, so that the samples keep no step with a regular train of pulses.
_PANELS = 17
_NODE_GAPS = 8  # A panel is this many times max_step at most, which keeps its nodes closer.
_ACCURACY = 1e-6  # For the polynomials, over a run. The estimate assumes that their errors add up.
_NOISE = 30  # Times that, for coefficients that are rough all over, which no polynomial follows.
_FEATURE = 1e-5  # Of the accuracy, for a panel around a jump or a kink.
_ROUGH = 0.01  # A series whose last terms exceed this share of its middle ones is not converging.
_STANDS_OUT = 10  # A second difference this far above the median marks a jump or a kink.
_MOST_WORK = 2e8  # In one compiled call, so that Ctrl-C and checkpoints get their turn.

_TO_MONOMIALS = np.array(
    [np.pad(chebyshev.cheb2poly(np.eye(n + 1)[n]), (0, _DEGREE - n)) for n in range(_DEGREE + 1)]
)


@dataclass
class Panels:
    """Cuts time into panels on which the coefficients are polynomials."""

    width: float = np.inf

    def fit(
        self, signal: pulses.Signal, schedule: Schedule, t: float, stop: float, aims: Real
    ) -> tuple[float, Real, float]:
        """The next panel's end, its Chebyshev series, and the error that this causes.

        `aims` are the errors allowed: per unit of time, the same for noise, and for a feature.
        """
        rate, noisy_rate, feature = aims
        end, shortened = min(stop, t + max(self.width, pulses.margin(t))), False
        seen = signal(points) if len(points := schedule.inside(t, end)) else points
        while True:
            width, series = end - t, pulses.series(signal, t, end, _DEGREE)
            sizes = np.abs(series).sum(axis=1).tolist()
            tail, middle = sizes[-1] + sizes[-2], sizes[_DEGREE // 2] + sizes[_DEGREE // 2 - 1]
            error = width * tail + schedule.missed(series, seen, t, end)
            # The times are rounded, and the coefficients with them.
            allowed = rate * width + feature + pulses.margin(t, end) * sum(sizes[1:])
            factor = 0.9 * (allowed / max(error, 1e-12 * allowed)) ** (1 / _DEGREE)
            if error <= allowed or width <= 2 * pulses.margin(t, end):
                break
            rough = tail > _ROUGH * middle
            if rough and t < (edge := _edge(signal, t, end, feature)) < end:
                end, shortened = edge, True
            elif rough and error <= noisy_rate * width:
                break
            else:
                self.width = width * min(0.7, max(0.25, factor))
                end, shortened = _on_knot(schedule.equation.knots, t, t + self.width), False
        if not shortened and end < stop:
            self.width = max(self.width if factor > 1 else 0, width * max(1, factor))
        return end, series, error


def _on_knot(knots: Real, t: float, end: float) -> float:
    """An interpolated array is smooth between its knots, so a panel had better end on one."""
    last = int(knots.searchsorted(end, side="right"))
    return float(knots[last - 1]) if last and knots[last - 1] > t else end


def _edge(signal: pulses.Signal, t: float, end: float, negligible: float) -> float:
    """Close in on a jump or a kink. Return its near side; from there, its far side."""
    low, high = t, end
    while high - low > _DEGREE * pulses.margin(low, high):
        times = np.linspace(low + pulses.margin(t, end), high - pulses.margin(t, end), _DEGREE + 1)
        bends = np.abs(np.diff(signal(times), 2, axis=0)).sum(axis=1)
        i = int(bends.argmax())
        if (
            bends[i] * (high - low) <= negligible
            or bends[i] < _STANDS_OUT * np.sort(bends)[_DEGREE // 2]
        ):
            break
        low, high = (times[i] if i else low), (times[i + 2] if i + 2 < _DEGREE else high)
    return float(low if low > t else high)


class Taylor:
    name = "Taylor"

    def __init__(
        self, run: Run, equation: Lindbladian, whole: LinearEquation, panels: Panels
    ) -> None:
        self.run, self.equation, self.whole, self.panels = run, equation, whole, panels
        self.norms = np.maximum(whole.norms, 1e-300)
        self.cost = costs.taylor_product(whole.work, whole.size)

    def _signal(self, times: Real) -> Real:
        coefficients = self.equation.sample(times)
        for check in self.run.generator.checks:
            for f, t in zip(coefficients, times, strict=True):
                check(f, t)
        return self.whole.real_coefficients(coefficients) * self.norms

    def _panel(self, t: float, schedule: Schedule) -> tuple[float, Real, float]:
        settings, budget = self.run.settings, self.run.budget
        span = (schedule.end if schedule.final else budget.horizon) - budget.origin
        longest = min(
            span / _PANELS if schedule.final else np.inf, _NODE_GAPS * (settings.max_step or np.inf)
        )
        stop = min(schedule.stretch(t)[1], schedule.end)
        if t + longest + pulses.margin(t, stop) < stop:
            stop = max(t + longest, t + pulses.margin(t))
        most = self.run.whole_share(schedule)
        accuracy = min(_ACCURACY, most)
        aims = np.array(
            [accuracy / span, min(_NOISE * _ACCURACY, most) / span, _FEATURE * accuracy]
        )
        return self.panels.fit(self._signal, schedule, t, stop, aims)

    def step(self, t: float, y: Real, schedule: Schedule, stop: float, rate: float) -> Advance:
        times = upcoming(schedule, t, len(y))
        end, series, missed = self._panel(t, schedule)
        stop, radius = min(end, float(times[-1])), float(np.abs(series).sum())
        times = times[: times.searchsorted(stop, side="right")]
        ys, y, cost = np.empty((len(times), len(y))), y.copy(), self.cost
        reached, error, products = taylor_steps(
            self.whole.terms,
            (series / self.norms).T @ _TO_MONOMIALS,
            self.norms,
            (t, end, stop, radius, rate, _MOST_WORK / cost),
            y,
            times,
            ys,
        )
        if not (reached > t and error < np.inf):
            raise StepError(
                f"The step size vanished at t = {t:g}. Is a coefficient singular there?"
            )
        done = times.searchsorted(reached, side="right")
        at = partial(stored, times[:done], ys[:done])
        return Advance(
            reached, y, error, products, products * cost, at, missed * (reached - t) / (end - t)
        )
