"""The time loop. It plans the budget, lets the cheapest way take steps, and gives out outputs."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import Mask, Real
from ..space import leakage
from ..space.basis import Basis, Layout
from ..space.factors import Factors
from ..space.lindbladian import Lindbladian, OutsideSpan
from ..subspace.long_steps import frozen_leap
from . import costs
from .choice import Choice
from .driven import Panels
from .frozen import FrozenBasis
from .moving import MovingBasis
from .pulses import Schedule
from .rank import ThresholdRule
from .rewinding import Rewinding
from .run import Outputs, Run, StepError, Way, numbers, set_numbers
from .whole import Matrix, Whole

_FORESIGHT = 4  # With no end in sight, a plan is for this many times the time so far.
_OPEN_PLANS, _STAGES = (
    3,
    9,
)  # The first plan of such a run, or of a very long one, takes 1 in so many.
_TRANSIENT = 1e4  # The first stage of a very long run, in K's fastest times.
_VERY_LONG = 100  # Times a stage. The rest may then be done in a frozen basis, at a low leak.
_LEAP_SHARE = 0.85  # Of the budget left.


class Start(NamedTuple):
    """The initial state, of unit trace."""

    given: Matrix
    factors: Factors  # In blocks, with orthonormal columns.
    dropped: float  # The distance between the two.


class Anchor(NamedTuple):
    """A point from which the run can go on. All outputs before it have been given out."""

    variables: dict[str, Any]
    numbers: dict[str, Any]


class Evolution:
    way: Way

    def __init__(self, run: Run, start: Start) -> None:
        self.run, self.start = run, start
        self.moving, self.choice, self.panels = MovingBasis(run), Choice(run), Panels()
        moving = self.moving
        self.parts = (
            run.budget,
            run.counts,
            self.choice,
            self.panels,
            moving.control,
            moving.choice,
            moving.rule,
        )
        self.anchor: Anchor | None = None
        self.ways: list[str] = []  # In the order of their use.
        #: The last state of the moving basis, once the whole way has taken over from it.
        self.left_behind: tuple[float, Factors] | None = None
        self._equation: Lindbladian | None = None
        self._pending: Anchor | None = None

    def evolve(
        self, times: Real, final: bool, between_steps: Callable[[], None] | None = None
    ) -> Iterator[Outputs]:
        """Yield the state at these times. `final` says that the run ends with them.

        `between_steps` is called whenever there is a new `anchor`.
        """
        budget, settings = self.run.budget, self.run.settings
        schedule = Schedule(self.run.generator.equation, times, final)
        self._get_ready(schedule)
        rewinding = Rewinding(settings.checkpoint_interval, budget.origin, budget.t, schedule.end)
        given, idle = 0, 0
        while True:
            reached = int(times.searchsorted(budget.t, side="right"))
            outputs = self.way.outputs(times[given:reached], schedule) if reached > given else ()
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
            self.way.settle(review=safe)
            self._reconsider(schedule)
            if safe:
                self.mark()
                if between_steps:
                    between_steps()
            self._step(schedule, rewinding.next)
            idle += 1
            if rewinding.interval and self.moving.rule.exceeded(self.moving.point()):
                self._rewind()
                rewinding.forget()
                given = int(times.searchsorted(budget.t, side="right"))

    def mark(self) -> None:
        self.anchor = Anchor(self.way.variables(), numbers(*self.parts))

    def restore(self, anchor: Anchor, ways: list[str] | None = None) -> None:
        """It takes effect with the next call to `evolve`."""
        self.ways = ways or self.ways
        set_numbers(anchor.numbers, *self.parts)
        self.anchor = self._pending = anchor

    def interrupt(self) -> None:
        """The operators have changed, from the present time on."""
        self.run.generator.forget_time()
        if self.anchor and not self._pending:
            self.way.settle(review=False)
            self.moving.interrupt()
            self.mark()

    def _use(self, way: Way) -> None:
        self.way = way
        self.ways += [way.name] * (self.ways[-1:] != [way.name])

    def _get_ready(self, schedule: Schedule) -> None:
        if not hasattr(self, "way"):
            self._survey(schedule)
        if anchor := self._pending:
            self._resume(anchor.variables, schedule)
        elif not self.anchor:
            self._begin(schedule)
            self.mark()

    def _survey(self, schedule: Schedule) -> None:
        equation = self.run.generator.equation
        self._equation = None if equation.snapshot else equation
        if equation.snapshot and not self.run.settings.moving_only:
            # A later failure of the function belongs to the run, which keeps what it has by then.
            with suppress(Exception):
                self._equation = equation.expanded(
                    np.append(self.run.budget.origin, schedule.times)
                )
        self.choice.survey(self._equation, self._populated())

    def _populated(self) -> Mask:
        """The groups of rows on which the initial state has any weight, however little."""
        given, basis = self.start.given, self.run.generator.basis
        groups = self.start.factors.layout.widths > 0
        if not isinstance(given, Factors):
            groups[basis.group[given.diagonal() != 0]] = True
        elif self.start.dropped:
            for z, _ in given.chunks():
                groups[basis.group[z.any(axis=1)]] = True
        return groups

    def _whole(self, schedule: Schedule) -> Whole:
        assert self._equation
        # What the blocks left out of the initial state may lie between them.
        basis = (
            Basis.plain(self._equation.size)
            if self.start.dropped > 1e-13
            else self.run.generator.basis
        )
        return Whole(self.run, self._equation, self.panels, basis, self.choice.products(schedule))

    def _energy(self, state: Factors) -> float:
        self.run.generator.at(self.run.budget.t)
        return leakage.energy(self.run.generator, state) if self.run.ket else 0.0

    def _begin(self, schedule: Schedule) -> None:
        choice, start = self.choice, self.start
        if choice.worth_assembling(schedule):
            whole = self._whole(schedule)
            whole.begin(start.given, self._energy(start.factors))
            if whole.choose_propagator(*choice.ahead(schedule)) <= choice.cheap:
                choice.exact, choice.propagator = True, whole.method
                self.run.budget.unavoidable += start.dropped * (
                    self.run.generator.basis.orbits.order > 1
                )
                return self._use(whole)
        self._go_moving(start.factors, start.dropped)

    def _resume(self, variables: dict[str, Any], schedule: Schedule) -> None:
        self._pending = None
        if "whole" in variables:
            whole = self._whole(schedule)
            whole.resume(variables["whole"])
            whole.choose_propagator(*self.choice.ahead(schedule), self.choice.propagator)
            self._use(whole)
        elif held := variables.get("eigenstates"):
            layout = Layout(self.run.generator.basis, held.layout.ranks)
            self._go_moving(*self.choice.truncated(Factors(layout, held.z, held.weights)))
            self.mark()
        else:
            self.moving.resume(variables["variables"])
            self._use(self.moving)

    def _go_moving(self, state: Factors, dropped: float) -> None:
        self.run.budget.truncation += dropped
        self.choice.propagator, self.left_behind = "", None
        self.moving.begin(state)
        self._use(self.moving)
        self.choice.switched()

    def _go_whole(self, schedule: Schedule) -> None:
        state, whole = self.moving.eigenstates().normalised(), self._whole(schedule)
        self.moving.release()
        whole.begin(state, self._energy(state))
        whole.choose_propagator(*self.choice.ahead(schedule))
        self.choice.propagator, self.left_behind = whole.method, (self.run.budget.t, state)
        self._use(whole)
        self.choice.switched()

    def _leave_whole(self) -> tuple[Factors, float]:
        state, dropped = self.choice.truncated(self.way.eigenstates())
        return state, dropped + self.start.dropped * self.choice.exact

    def _reconsider(self, schedule: Schedule) -> None:
        """Change to another way, if that is cheaper from here on."""
        choice, way = self.choice, self.way
        if isinstance(way, FrozenBasis):
            self._go_moving(*choice.truncated(way.eigenstates()))
        elif not choice.measure():
            return
        elif way is self.moving:
            if not choice.freezing_effort(schedule) and choice.whole_wins(schedule):
                self._go_whole(schedule)
        elif choice.may_leave_whole(schedule):
            state, dropped = self._leave_whole()
            if choice.moving_wins(state):
                self._go_moving(state, dropped)

    def _step(self, schedule: Schedule, limit: float) -> None:
        run, budget, t = self.run, self.run.budget, self.run.budget.t
        if effort := self.choice.freezing_effort(schedule):
            limit = schedule.end if schedule.final else budget.horizon
            self._freeze(limit - t, effort, schedule.final)
        try:
            self.way.step(schedule, limit)
        except OutsideSpan:  # An operator-valued function with too many terms for the whole way.
            self._fall_back()
            self.way.step(schedule, limit)
        run.counts.steps += 1
        budget.unavoidable += run.generator.asymmetry * (budget.t - t)

    def _fall_back(self) -> None:
        assert isinstance(self.way, Whole)
        self._equation = self.choice.estimate = None
        if self.run.ket:
            psi = self.way.state(self.way.y, self.run.budget.t)
            self._go_moving(Factors.plain(psi, np.ones(1)), 0.0)  # type: ignore[arg-type]
        else:
            self._go_moving(*self._leave_whole())

    def _freeze(self, span: float, effort: float, final: bool) -> None:
        run, budget = self.run, self.run.budget
        state, dropped = (
            (self.way.eigenstates(), 0.0) if self.way is self.moving else self._leave_whole()
        )
        left = budget.left(run.settings.accuracy) - dropped if final else budget.truncation_left
        arguments = span, _LEAP_SHARE * left, self.moving.rule.cap, costs.multiply_adds(effort)
        leap = frozen_leap(run.generator, run.dims, state.normalised(), *arguments)
        work = costs.from_multiply_adds(leap.work) if leap else effort
        run.counts.work += work
        self.choice.switched()
        self.choice.freeze_after = run.counts.work + max(work, run.counts.work - work)
        if leap and leap.span:
            budget.truncation += dropped
            self.moving.release()
            self._use(FrozenBasis(run, leap))

    def _plan(self, schedule: Schedule) -> None:
        """Share out the budget anew, once the last plan has run out."""
        run, budget = self.run, self.run.budget
        if budget.t < budget.horizon and not isinstance(self.way, FrozenBasis):
            return
        tol, elapsed = run.settings.tol or 1.0, budget.t - budget.origin
        if not schedule.final:
            horizon = budget.origin + _FORESIGHT * (schedule.end - budget.origin)
            budget.plan(tol, horizon, 1 / (budget.plans + _OPEN_PLANS))
            if isinstance(self.way, Whole):
                self.way.choose_propagator(*self.choice.ahead(schedule))
                self.choice.propagator = self.way.method
            return
        stage = max(_FORESIGHT * elapsed, _TRANSIENT / (run.generator.drift.sizes.sum() or 1e-300))
        if self.choice.may_freeze and _VERY_LONG * stage < schedule.end - budget.origin:
            budget.plan(tol, budget.origin + stage, 1 / (budget.plans + _STAGES))
        else:
            budget.plan(tol, schedule.end, 1.0)

    def _rewind(self) -> None:
        """Go back to the last checkpoint, with more states. The work done since still counts."""
        moving, counts = self.moving, self.run.counts
        assert self.anchor and isinstance(moving.rule, ThresholdRule)
        set_numbers(self.anchor.numbers | numbers(counts) | {"reviewed": counts.steps}, *self.parts)
        moving.resume(self.anchor.variables["variables"])
        self.run.generator.at(self.run.budget.t)
        state = moving.point().state
        moving.adopt(moving.rule.inflate(state) or state)
        self.mark()
