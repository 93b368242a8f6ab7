"""The time loop. It plans the budget, lets the cheapest way take steps, and gives out outputs."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import Real
from ..stepping.run import Outputs, Run, StepError, numbers, set_numbers
from ..stepping.schedule import Schedule
from .rewinding import Rewinding
from .ways import Start, Ways

_FORESIGHT = 4  # With no end in sight, a plan is for this many times the time so far.
_OPEN_PLANS = 3  # The first such plan takes 1/3 of the budget, the next 1/4 of the rest, and so on.
_STAGES = 9  # Likewise for the stages of a very long run, which keep most for a frozen basis.
_TRANSIENT = 1e4  # The first stage, in K's fastest times.
_VERY_LONG = 100  # A run is planned in stages while it is this many times as long as they.


class Anchor(NamedTuple):
    """A point from which the run can go on. All outputs before it have been given out."""

    variables: dict[str, Any]
    numbers: dict[str, Any]


class Evolution:
    def __init__(self, run: Run, start: Start) -> None:
        self.run, self.ways = run, Ways(run, start)
        self.parts = run.budget, run.counts, *self.ways.parts
        self.anchor: Anchor | None = None
        self._outset: tuple[Anchor | None, list[str]] = None, []  # With the ways used up to it.
        self._restored = False  # The ways have yet to take up the anchor.

    def evolve(
        self, times: Real, final: bool, between_steps: Callable[[], None] | None = None
    ) -> Iterator[Outputs]:
        """Yield the state at these times. `final` says that the run ends with them.

        `between_steps` is called whenever there is a new `anchor`.
        """
        ways, budget, settings = self.ways, self.run.budget, self.run.settings
        schedule = self.run.schedule(times, final)
        self._get_ready(schedule)
        self._outset = self.anchor, list(ways.used)
        rewinding = Rewinding(settings.checkpoint_interval, budget.origin, budget.t, schedule.end)
        given = idle = 0  # Outputs, and steps since the last of them.
        while True:
            reached = int(times.searchsorted(budget.t, side="right"))
            outputs = (
                ways.current.outputs(times[given:reached], schedule) if reached > given else ()
            )
            given, idle = reached, 0 if reached > given else idle
            yield from rewinding.release(outputs, budget.t)
            safe = rewinding.safe(budget.t)
            if safe and given == len(times):
                return
            if idle >= (settings.nsteps or np.inf):
                raise StepError(
                    f"nsteps = {idle} steps led only to t = {budget.t:g}, short of an output time."
                )
            self._plan(schedule)
            ways.current.settle(review=safe)
            ways.reconsider(schedule)
            if safe:
                self.mark()
                if between_steps:
                    between_steps()
            ways.step(schedule, rewinding.next)
            idle += 1
            if rewinding.interval and ways.moving.rule.exceeded(ways.moving.point()):
                self._rewind()
                rewinding.forget()
                given = int(times.searchsorted(budget.t, side="right"))

    def mark(self) -> None:
        self.anchor = Anchor(self.ways.current.variables(), numbers(*self.parts))

    def restore(self, anchor: Anchor) -> None:
        set_numbers(anchor.numbers, *self.parts)
        self.anchor, self._restored = anchor, True

    def go_back(self) -> None:
        """Return to where the last call of `evolve` set out."""
        anchor, used = self._outset
        assert anchor
        self.restore(anchor)
        self.ways.used = used

    def interrupt(self) -> None:
        """The operators have changed, from the present time on."""
        self.run.generator.forget_time()
        if self.anchor and not self._restored:
            self.ways.current.settle(review=False)
            self.ways.moving.interrupt()
            self.mark()

    def _get_ready(self, schedule: Schedule) -> None:
        if not self.anchor:
            self.ways.begin(schedule)
        elif self._restored:
            self.ways.resume(self.anchor.variables, schedule)
        else:
            return
        self._restored = False
        self.mark()

    def _plan(self, schedule: Schedule) -> None:
        """Share out the budget anew, once the last plan has run out."""
        run, budget, way = self.run, self.run.budget, self.ways.current.name
        # Only the moving basis stops at the horizon.
        outrun = way == "frozen" or (
            way == "whole" and schedule.end > budget.horizon and not schedule.final
        )
        if budget.t < budget.horizon and not outrun:
            return
        tol, duration = run.settings.tol or 1.0, schedule.end - budget.origin
        fastest = run.generator.drift.sizes.sum() or np.finfo(float).tiny * _TRANSIENT
        stage = max(_FORESIGHT * (budget.t - budget.origin), _TRANSIENT / fastest)
        if not schedule.final:
            budget.plan(
                tol, budget.origin + _FORESIGHT * duration, 1 / (budget.plans + _OPEN_PLANS)
            )
            self.ways.replan(schedule)
        elif self.ways.choice.may_freeze and stage < duration / _VERY_LONG:
            budget.plan(tol, budget.origin + stage, 1 / (budget.plans + _STAGES))
        else:
            budget.plan(tol, schedule.end, 1.0)

    def _rewind(self) -> None:
        """Go back to the last checkpoint, with more states. The work done since still counts."""
        assert self.anchor
        set_numbers(self.anchor.numbers | numbers(self.run.counts), *self.parts)
        self.ways.moving.resume_larger(self.anchor.variables["variables"])
        self.mark()
