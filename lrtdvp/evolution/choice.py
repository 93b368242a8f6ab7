"""Which way carries the state: the whole matrix, the moving basis, or a frozen basis.

`Choice` answers four questions, all from counted work and never from the clock:

1. `starts_whole`: is the whole equation cheap from the outset?
2. `whole_wins`: would it finish sooner than the moving basis does at its present pace?
3. `may_leave_whole` and `moving_wins`: has the state purified enough to go back?
4. `freezing_effort`: is so much left of a constant equation that one long step is worth a try?
"""

from dataclasses import dataclass

import numpy as np

from ..kernels.arrays import Mask, Real
from ..space import accuracy
from ..space.factors import Factors
from ..stepping import costs
from ..stepping.costs import SECOND, WholeEstimate
from ..stepping.run import Run
from ..stepping.schedule import Schedule

_SMALL = 64  # Up to this dimension users expect every digit, and no wait for a compiler.
#: With no tol given, nobody minds this for an answer with no truncation. A process takes about as
#: long to load the moving basis's kernels.
_CHEAP = 0.8 * SECOND
_TRIVIAL = 0.03 * SECOND  # The moving basis takes this long to get going, whatever the problem.
_LONG = 1e5  # A duration, in K's fastest times, at which A's falling into small parts may decide.
_UNKNOWN_END = 100  # With `step`, a run is taken to last this many times its first step.
_WINDOW = 12  # Steps over which the pace is measured, at least.
_SUNK = 0.05  # Of the whole way's cost, spent before a switch: the first steps are always short.
#: The same while the default accuracy adds cheap states, and in a repeated run. New states then
#: start so light that the short steps after each say little of the pace.
_SUNK_IF_FREE = 0.3
#: The moving basis slows down as its rank grows. With constant operators, the longer steps after
#: the transient make up for that.
_SLOWING = 2
_CLEAR = 3  # A pace this many times better is beyond the error of the estimates.
#: Spent in the whole way before it is left: a few times `_CHEAP`, or what compiling would take.
_LEAST_WHOLE, _LEAST_WHOLE_IF_SMALL = 2 * SECOND, 9 * SECOND
_TRANSIENT_STEPS = 40  # Before a frozen basis is tried.
_FIRST_STEPS = 60  # More of them at the default accuracy, in which the lightest states fill.
_WORTH_FREEZING = 8  # Times the work so far, and at least ...
_LEAST_FREEZING = 3 * SECOND  # ... this, must be left to do.
_MOST_FREEZING = 100 * SECOND  # For one attempt, unless the run has already taken far longer.
_DROPPED = 0.03  # Of the budget left: the weight given up on leaving the whole matrix.
_EVALUATIONS = 2  # Of the moving basis in a unit of time, over the norm of A, if never measured.


@dataclass(init=False)
class Choice:
    """Compares the present way's pace, in work per unit of time, with what the others offer."""

    propagator: str = ""  # Of the whole way, while that is in use.
    assembled: bool = True  # Whether it has assembled the equation.
    pace: float = 0.0
    evaluation_rate: float = 0.0  # Of the moving basis, when it was last used.
    window: tuple[float, int, float, int] = (0.0, 0, 0.0, 0)  # `_position` at its start.
    switch_after: float = 0.0  # The work before which the way is not changed again.
    freeze_after: float = 0.0  # Likewise, for an attempt at a frozen basis.

    def __init__(self, run: Run) -> None:
        self.run, self.window = run, (run.budget.t, 0, 0.0, 0)
        self.estimate: WholeEstimate | None = None  # None if the whole way is ruled out.

    def survey(self, groups: Mask, schedule: Schedule) -> None:
        """Size up the whole equation for a state in these groups of rows."""
        run = self.run
        if run.settings.moving_only:
            return
        reached = run.generator.reachable(groups)
        estimate = WholeEstimate(run.generator, reached, run.ket, run.budget.t, schedule.end)
        if run.ket or estimate.states <= (run.settings.max_rank or np.inf):
            self.estimate = estimate

    def ahead(self, schedule: Schedule) -> tuple[float, int]:
        """The time and the number of outputs that are still to come."""
        t = self.run.budget.t
        if schedule.final:
            return schedule.end - t, max(
                1, len(schedule.times) - int(schedule.times.searchsorted(t))
            )
        elapsed = schedule.end - self.run.budget.origin
        return max(
            self.run.budget.horizon - t, _UNKNOWN_END * (schedule.end - t), elapsed
        ), _UNKNOWN_END

    def routes(self, schedule: Schedule) -> dict[str, float]:
        """The cost of finishing in the whole way, for each form of it that fits into memory."""
        return self.estimate.routes(*self.ahead(schedule)) if self.estimate else {}

    def whole_cost(self, schedule: Schedule) -> float:
        return min(self.routes(schedule).values(), default=np.inf)

    def cost_from_start(self, times: Real) -> float:
        """Of the whole way, for a new run with these output times."""
        routes = self.estimate.routes(times[-1] - times[0], len(times)) if self.estimate else {}
        return min(routes.values(), default=np.inf)

    @property
    def cheap(self) -> float:
        """The cost up to which a run starts whole."""
        if self.run.generator.basis.size <= _SMALL:
            return np.inf
        return max(self.run.affordable, _TRIVIAL if self.run.settings.tol_given else _CHEAP)

    def starts_whole(self, schedule: Schedule) -> bool:
        """Whether to set up the whole way, whose own count of its cost then decides."""
        cost, estimate = self.whole_cost(schedule), self.estimate
        if not estimate or cost == np.inf:
            return False
        if cost <= self.cheap:
            return True
        # The estimate knows nothing of A's parts, whose exponentials take no time over any span.
        span = self.ahead(schedule)[0]
        long = estimate.norm * span > _LONG
        return self.run.generator.constant and estimate.assembly <= (_CHEAP if long else _TRIVIAL)

    @property
    def _position(self) -> tuple[float, int, float, int]:
        counts = self.run.counts
        return self.run.budget.t, counts.steps, counts.work, counts.evaluations

    def measure(self) -> bool:
        """Whether a window of steps has just ended. `pace` is then up to date."""
        elapsed, steps, work, evaluations = np.subtract(self._position, self.window)
        # In the whole way, or while the rank soars, a few steps can cost more than all before.
        costly = self.estimate and work > max(_TRIVIAL, _SUNK * self.estimate.assembly)
        costly = costly and 2 * work > self.run.counts.work
        if not elapsed or not (costly or steps >= _WINDOW + self.window[1] // _WINDOW):
            return False
        self.pace, self.window = work / elapsed, self._position
        if not self.propagator:
            self.evaluation_rate = evaluations / elapsed
        return True

    def switched(self) -> None:
        self.pace, self.switch_after, self.window = 0.0, 2 * self.run.counts.work, self._position

    def tried_freezing(self, work: float) -> None:
        """The next attempt waits until the work has doubled, and has matched this one's."""
        counts = self.run.counts
        self.freeze_after = counts.work + work + max(work, counts.work)
        counts.work += work
        self.switched()

    def whole_wins(self, schedule: Schedule) -> bool:
        """Over the moving basis."""
        estimate, spent = self.estimate, self.run.counts.work
        if not estimate or spent < self.switch_after or spent < _SUNK * estimate.assembly:
            return False
        cost, left = self.whole_cost(schedule), self.pace * self.ahead(schedule)[0]
        free = self.run.settings.adaptive and self.run.counts.peak_rank <= 2 * accuracy.FREE_RANK
        if (free or self.run.limits) and spent < _SUNK_IF_FREE * cost:
            return False
        # A long run's cost is far too high if it reaches a steady state, but its pace is right.
        clear = spent > estimate.assembly and left > _CLEAR * cost
        slowing = 1 if self.run.generator.constant else _SLOWING
        return cost < slowing * left and (spent > _SUNK * cost or clear)

    def may_leave_whole(self, schedule: Schedule) -> bool:
        """Whether it is time to diagonalise ρ and see. The looks take a small share of the work."""
        run, work = self.run, self.run.counts.work
        least = _LEAST_WHOLE if run.generator.basis.size > _SMALL else _LEAST_WHOLE_IF_SMALL
        least = max(least, _CLEAR * costs.diagonalisation(run.generator.basis.dimensions))
        left = self.pace * self.ahead(schedule)[0]
        if run.ket or work < max(self.switch_after, least) or left < least:
            return False
        self.switch_after = 2 * work
        return True

    def truncated(self, state: Factors) -> tuple[Factors, float]:
        """The whole way's eigenstates without the lightest, and the weight of those."""
        run, weights = self.run, np.sort(np.abs(state.weights))
        spare = _DROPPED * min(run.budget.unscaled_left, run.settings.accuracy, run.limit[0])
        if run.settings.adaptive:
            spare = min(spare, accuracy.allowed_cut(weights, run.generator.basis.size, _DROPPED))
        kept = state.heaviest(max(1, int((np.cumsum(weights) > spare).sum())))
        kept = kept.select(kept.weights > 0)
        return kept, float(weights.sum() - kept.weights.sum())

    def moving_wins(self, state: Factors) -> bool:
        """Over the whole way. The rank will have to grow a little past that of `state`."""
        assert self.estimate
        rate = self.evaluation_rate or _EVALUATIONS * self.estimate.norm
        return _CLEAR * rate * costs.evaluation(self.run.generator, state.layout) < self.pace

    @property
    def may_freeze(self) -> bool:
        return self.run.generator.constant and not (self.run.ket or self.run.settings.moving_only)

    @staticmethod
    def must_freeze(effort: float) -> bool:
        """Whether time steps would take so long that any leap within tol is the better answer."""
        return effort >= _MOST_FREEZING

    def freezing_effort(self, schedule: Schedule) -> float:
        """The work that an attempt at a frozen basis may take now. Zero for none."""
        run, counts = self.run, self.run.counts
        if (
            not self.may_freeze
            or counts.steps < _TRANSIENT_STEPS + _FIRST_STEPS * run.settings.adaptive
            or counts.work < self.freeze_after
        ):
            return 0.0
        span = (schedule.end if schedule.final else run.budget.horizon) - run.budget.t
        left = self.pace * span
        if left > _LEAST_FREEZING and not self.propagator:
            left = min(left, self.whole_cost(schedule))
        if left < max(_LEAST_FREEZING, _WORTH_FREEZING * counts.work):
            return 0.0
        return min(left / 2, max(_MOST_FREEZING, _WORTH_FREEZING * counts.work))
