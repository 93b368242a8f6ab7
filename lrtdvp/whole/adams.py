"""Time-dependent operators: SciPy's Adams methods, one of which is QuTiP's default.

It evaluates the true coefficients, and at a far tighter tolerance than QuTiP's it looks at them
more often. On top of that, `_missed` compares what it saw with the looks of the `Schedule`.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Real
from ..stepping import costs
from ..stepping.run import Run, StepError
from ..stepping.schedule import Schedule, margin
from .equations import MatVec, WholeEquation
from .propagators import EPSILON, Advance, stored, upcoming
from .quiet_ode import QuietOde

# Tolerances are for the root mean square error of y's numbers in one step.
TOLERANCE = 1e-11
_IN_LONG_RUNS = 1e-8  # It saves half of the steps. A looser one would save little more.
_LEAST_IF_ROUGH = 1e-9  # Against noise, still shorter steps would add up to the same estimate.
_ROUGH_PER_IMPURITY = 1e-5  # Less in a nearly pure state: a run errs by some thousand tolerances.
_DEARER = 3  # There accuracy costs far more, so the steps take this many times their share of tol.
_TIGHTEST = 200 * EPSILON  # LSODA refuses half of this. VODE can hold all of y to it together.
_LOOSEST, _LOOSEST_ATOL = 5e-8, 1e-9  # Still a tenth of QuTiP's, for large and for small numbers.
_CHANGE = 30  # The most by which it changes at a restart.
#: Of the tolerance, counted for each step: twice the most that was seen on a spin that precesses or
#: is tilted slowly, whose errors all add up. Those from noise do not.
_USED, _USED_IF_ROUGH = {"lsoda": 1.3, "vode": 3.0}, 0.6
_JACOBIAN = 300  # Up to this length of y, a dense Jacobian costs only a few steps' time.
_LARGEST_JACOBIAN = 10_000  # Where LSODA must stand in. That is 800 MB.
_ROUGH = 25  # Steps in a unit of time over ‖A‖. With more, noise or jumps are what limits them.
_FEW = 5000  # Steps. So many are taken rather than a tolerance that the budget cannot afford.
_PATIENCE = 1e8  # A run is long if more work than this, about 0.07 s, is left.
_STEPS = (200, 1000)  # Between restarts, at which the tolerance adapts and a checkpoint may come.
_MOST_WORK = 2e8  # Between those numbers, a restart comes after this much work.
_MOST_BREAKS = 300  # With more jumps in a table, a restart at each costs more than crossing them.
_MISSED = 100  # Times a step's tolerance: a feature of this weight makes the integrator stop at it.
_NEARBY = 4  # Ends of steps, two on either side, whose curvatures say what a smooth drive does.
_ATTEMPTS = 50  # Evaluations that the integrator spends on one step before it gives up.
_STANDS_OUT = 4  # A slope this many times those of the steps around it marks a jump.
_UNDERSTATED = 1e5  # Tolerances that a step across one can hide. More means it acts on nothing.
_SINGULAR = 1e-30  # Of the time to go: the first step, where the usual one fails.


@dataclass
class Accuracy:
    """What one restart hands to the next."""

    tolerance: float = 0.0
    rough: bool = False  # Noise or jumps in the coefficients have limited the steps.
    floor: float = np.inf  # A lower limit on the error of small numbers, if they are wanted.
    max_step: float = np.inf  # The user's, from the first time that longer steps missed a pulse.

    @property
    def atol(self) -> float:
        return min(self.tolerance, self.floor, _LOOSEST_ATOL)


class _Path(NamedTuple):
    """The steps from one restart to the next."""

    times: Real  # Where the coefficients were taken: the start, and the end of each step.
    signal: np.ndarray  # [time, term]
    end: float
    y: Real
    outputs: list[Real]
    evaluations: int


class Adams:
    name = "Adams"

    def __init__(self, run: Run, equation: WholeEquation, size: int, accuracy: Accuracy) -> None:
        """`size` is the length of y."""
        self.run, self.equation, self.size, self.accuracy = run, equation, size, accuracy
        self._failure: BaseException | None = None  # It waits until the outputs before it are out.
        self._swapped = False  # Neither integrator can run inside itself, as in a coefficient.

    def step(self, t: float, y: Real, schedule: Schedule, stop: float, rate: float) -> Advance:
        """Here `rate` is the most that may be spent. Far less is, if that costs little."""
        self._raise_failure()
        t = float(t)  # NumPy's numbers would be slower in the coefficients.
        times, cost = upcoming(schedule, t, len(y)), costs.adams_step(self.equation.work, len(y))
        stop = float(min(times[-1], schedule.farthest(t)))
        if len(schedule.equation.breaks) <= _MOST_BREAKS:
            stop = min(stop, schedule.stretch(t)[1])
        if not self.accuracy.tolerance:
            allowed = rate * self.run.planned_span(schedule)
            self._set(min(TOLERANCE, allowed / (self._used * self.size**0.5 * _STEPS[1])))
        most, evaluations = int(np.clip(_MOST_WORK / cost, *_STEPS)), 0
        while True:
            path = self._integrate(t, y, stop, times, most, schedule)
            each = self.size**0.5 * self.accuracy.tolerance
            evaluations += path.evaluations
            points, missed, faint = self._missed(path, schedule)
            step = path.times.searchsorted(points)  # One pulse may be spread over many points.
            overlooked = (missed > 0) & (np.bincount(step, missed)[step] > _MISSED * each)
            if not overlooked.any():
                break
            if isinstance(self._failure, Exception):  # Unlike a Ctrl-C, it will come again.
                self._failure = None
            stop = float(points[overlooked.argmax()])
            self.accuracy.max_step = schedule.max_step
        steps, elapsed = len(path.times), path.end - t
        norm = float(np.trapezoid(np.abs(path.signal).sum(axis=1), path.times)) / elapsed
        error, jumps = self._used * each * steps, _jumps(path, each)
        left = steps / elapsed * (schedule.end - path.end)
        long = steps > most / 2 and left * cost > _PATIENCE
        rough = long and left > _FEW and steps > _ROUGH * norm * elapsed and jumps < error
        self._adapt(long, rough, rate * elapsed / (error + jumps), 1 - float(path.y @ path.y))
        at = partial(stored, times[: len(path.outputs)], np.array(path.outputs))
        # The times are rounded, and the coefficients with them.
        blur = np.abs(np.diff(path.signal, axis=0)).sum(axis=1) @ np.spacing(abs(path.times[1:]))
        unseen = float(max(missed.sum(), faint) + jumps + 2 * blur + margin(t, path.end) * norm)
        return Advance(
            path.end, path.y, error, norm, at, evaluations, evaluations * cost / 2, unseen
        )

    @property
    def _integrator(self) -> str:
        """LSODA finds its best order more surely, and turns to BDF where the equation is stiff.

        But that takes a dense Jacobian, and on rough coefficients it needs twice VODE's steps.
        """
        usual = self.size <= _JACOBIAN and not self.accuracy.rough
        return "lsoda" if usual != self._swapped else "vode"

    @property
    def _used(self) -> float:
        return _USED_IF_ROUGH if self.accuracy.rough else _USED[self._integrator]

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _set(self, tolerance: float) -> None:
        """To one digit, so that the last digits of the budget do not steer the steps."""
        tightest = _TIGHTEST / (self.size**0.5 if self._integrator == "vode" else 1)
        self.accuracy.tolerance = min(_LOOSEST, max(tightest, float(f"{tolerance:.0e}")))

    def _adapt(self, long: bool, rough: bool, room: float, impurity: float) -> None:
        """Set the next tolerance. `room` is the error that the budget affords over that made."""
        accuracy, now = self.accuracy, self.accuracy.tolerance
        affordable = now * float(np.clip(room, 1 / _CHANGE, _CHANGE))
        if accuracy.rough and not long:  # Too little is left to judge it anew.
            return
        if not rough:
            self._set(min(affordable, max(now, _IN_LONG_RUNS if long else TOLERANCE)))
        elif accuracy.floor < now:  # The small numbers are probably rounding errors.
            accuracy.floor *= _CHANGE
        else:
            accuracy.rough = True
            least = max(now, TOLERANCE) if self.run.settings.strict else _LEAST_IF_ROUGH
            if not self.run.ket:
                least = min(least, max(now, TOLERANCE, _ROUGH_PER_IMPURITY * impurity))
            self._set(max(least, _DEARER * affordable))

    def _integrate(
        self, t: float, y: Real, stop: float, times: Real, most: int, schedule: Schedule
    ) -> _Path:
        """About so many steps towards `stop`, with outputs at `times`. Raises unless it moves."""
        # The last step passes `stop`. There, as at a jump, the coefficients keep to their side.
        gap = min(margin(t, stop), (stop - t) / 2)
        window = t + gap * (schedule.stretch(t)[0] == t), stop - gap
        for first_step, swap in ((0.0, False), (_SINGULAR * (stop - t), False), (0.0, True)):
            self._swapped ^= swap and (self._swapped or self.size <= _LARGEST_JACOBIAN)
            self._set(self.accuracy.tolerance)  # The other integrator has another limit.
            with np.errstate(all="ignore"):
                path = self._steps(t, y, stop, times[times <= stop], window, most, first_step)
            if path:
                return path
            self._raise_failure()
        raise StepError(f"The step size vanished at t = {t:g}. Is a coefficient singular there?")

    def _steps(
        self,
        t: float,
        y: Real,
        stop: float,
        times: Real,
        window: tuple[float, float],
        most: int,
        first_step: float,
    ) -> _Path | None:
        (earliest, latest), accuracy = window, self.accuracy
        seen, log = list[float](), list[bytes]()
        moment, last, evaluations = self.equation.moments(log), np.nan, 0
        product: MatVec

        def derivative(elapsed: float, y: Real) -> Real:
            nonlocal last, product, evaluations
            evaluations += 1
            try:
                if elapsed != last:  # A step evaluates twice at one time.
                    now = t + elapsed  # The integrator's clock starts at zero, to lose no digits.
                    now = latest if now > latest else earliest if now < earliest else now
                    seen.append(now)
                    product, last = moment(now), elapsed
                return product(y)
            except BaseException as error:  # It would not get through the integrator.
                self._failure, last = self._failure or error, np.nan
                return np.full_like(y, np.nan)

        longest = min(stop - t, accuracy.max_step)
        limits = {"first_step": first_step, "max_step": longest, "nsteps": most}
        tolerances = {"atol": accuracy.atol, "rtol": accuracy.tolerance - accuracy.atol}
        solver = QuietOde(derivative, self._integrator, **tolerances, **limits)
        solver.set_initial_value(y, 0.0)
        outputs, end, good = list[Real](), t, 0
        for target in [*times.tolist(), stop]:
            try:
                later = solver.integrate(target - t)
            except RuntimeError:  # VODE's way to fail, if a coefficient has used it.
                break
            if self._failure:
                break
            if not solver.successful() or np.isnan(later[0]):  # It is out of steps, or stuck.
                self._failure = self._fault(log, seen)
                if not self._failure and solver.t and np.isfinite(later).all():
                    end, y, good = t + solver.t, later, len(log)
                    while good > 1 and seen[good - 1] > end:
                        good -= 1
                break
            end, y, good = target, later.copy(), len(log)
            outputs.append(y)
            if good > most and target < stop:
                break
        if end <= t:
            return None
        # Rounding may have carried the end onto an output time.
        outputs = (outputs + [y] * len(times))[: times.searchsorted(end, side="right")]
        # A time belongs to a step that was accepted if no later evaluation lies at or before it.
        clock = np.array(seen[:good])
        kept = np.flatnonzero(clock < np.append(np.minimum.accumulate(clock[:0:-1])[::-1], np.inf))
        signal = self.equation.signal([log[i] for i in kept.tolist()], clock[kept].tolist())
        return _Path(clock[kept], signal, end, y, outputs, evaluations)

    def _fault(self, log: list[bytes], times: list[float]) -> Exception | None:
        """What is wrong with the coefficients that the integrator gave up on, if anything."""
        try:
            self.equation.signal(log[-_ATTEMPTS:], times[-_ATTEMPTS:])
        except Exception as error:
            return error
        return None

    def _missed(self, path: _Path, schedule: Schedule) -> tuple[Real, Real, float]:
        """The schedule's points inside the steps, and the weight of what only they reveal.

        That is how far a point lies off the line between the ends of its step, beyond what the
        curvature on either side accounts for, times the time that the point stands for. Last
        comes the total by a finer measure, which sees a weak pulse on top of a strong drive.
        """
        times, signal, widths = path.times, path.signal, np.diff(path.times)[:, None]
        if len(times) < 2 or not len(points := schedule.inside_steps(times, path.end)):
            return np.empty(0), np.empty(0), 0.0
        slopes = np.diff(signal, axis=0) / widths
        bends = np.pad(
            np.abs(np.diff(slopes, axis=0)) / (widths[1:] + widths[:-1]), ((1, 1), (0, 0))
        )
        allowed = np.maximum(bends[1:], bends[:-1]) * widths**2 + np.abs(slopes) * widths
        step = times.searchsorted(points) - 1
        taken = (
            points + margin(*points[[0, -1]])
        ).tolist()  # A formula may be 0/0 at a round time.
        found = self.equation.look(taken)
        expected = signal[step] + slopes[step] * (points - times[step])[:, None]
        excess = np.abs(found - expected) - allowed[step] - 4 * EPSILON * np.abs(found)
        spacing = np.gradient(np.concatenate([times[:1], points, times[-1:]]))[1:-1]
        weights = np.minimum(spacing, widths[step, 0])
        faint = weights @ _off_parabolas(times, slopes, points, found - expected)
        return points, excess.clip(0).sum(axis=1) * weights, float(faint)


def _off_parabolas(times: Real, slopes: np.ndarray, points: Real, off_line: np.ndarray) -> Real:
    """What is left of `off_line` [point, term] beyond the spread of the curvatures nearby."""
    if len(slopes) < _NEARBY + 1:
        return np.zeros(len(points))
    curvatures, step = np.diff(slopes, axis=0), times.searchsorted(points) - 1
    curvatures /= (times[2:] - times[:-2])[:, None]
    first = (step - _NEARBY // 2).clip(0, len(curvatures) - _NEARBY)
    nearby = curvatures[first + np.arange(_NEARBY)[:, None]]
    spread = np.abs(nearby - nearby.mean(axis=0)).sum(axis=0)
    before, after = (points - times[step])[:, None], (times[step + 1] - points)[:, None]
    left = np.abs(off_line + nearby.mean(axis=0) * before * after)
    return (left - spread * (before + after) ** 2).clip(0).sum(axis=1)


def _jumps(path: _Path, tolerance: float) -> float:
    """The error from steps across a jump, which the integrator's own estimate understates."""
    widths = np.diff(path.times)
    changes = np.abs(np.diff(path.signal, axis=0))
    slopes = changes / widths[:, None]
    # An end step has one neighbour, whose slope may pass through zero. The next stand in.
    before, after = (side.max(axis=0, initial=0) for side in (slopes[2:4], slopes[-4:-2]))
    slopes = np.vstack([before, slopes, after])
    stands_out = slopes[1:-1] > _STANDS_OUT * np.maximum(slopes[:-2], slopes[2:])
    errors = (changes * stands_out).sum(axis=1) * widths / 2
    return float(errors.clip(max=_UNDERSTATED * tolerance).sum())
