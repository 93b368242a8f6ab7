"""The time loop, and the choice between the whole matrix and the moving basis."""

from collections import Counter
from collections.abc import Iterable
from copy import copy
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ..backend import Real, inf, probe
from ..frozen import Growth, longest
from ..linear import Packed, Whole, packed
from ..lowrank import SAMPLE, MovingBasis, destination, extended
from ..problem import Columns, Factors, Settings
from ..results import Leak, Siblings
from ..stepping import FINEST, Budget, Schedule, cut, margin

#: A matrix with up to this many independent entries is solved whole from the start. A product with
#: it takes about as long as Python needs for one evaluation of the flow at any rank.
SMALL = 200.0**2
#: A run goes whole once its rank passes this share of the states within reach.
_HIGH_RANK = 0.1
#: The most states within reach that are ever solved whole. Their matrix takes 0.6 GB.
_MOST_STATES = 6000
#: The pace of a run is measured over so many steps. A long step is tried if it would save the
#: second figure times the steps taken so far.
_FIRST_ATTEMPT, _WORTH = 400, 50


class Output(NamedTuple):
    """The state of unit trace at one output time."""

    t: float
    state: Factors | Packed
    chi: float
    errors: Real  # The weight lost, the errors of low-rank steps, and the rest of the bound.


class Evolution:
    """One run from a `Start`. It is whole from there if the matrix has up to `small` entries.

    Its bound starts with the `mismatch` of the equation.

    Attributes
    ----------
    limits : array [kind, time]
        For a repeated run: tolerances below `tol` that hold up to each output time, for the lost
        weight and for the errors of the steps.
    leak : Leak or None
        What was last seen of the losses. It is None as long as the run has been whole.
    way : Whole or MovingBasis
    peak_rank : int
        The highest rank after any step.
    siblings : Siblings
        The states that the user has from this run.
    stats : dict
        At first, those that are known before any step.
    """

    leak: Any = None
    peak_rank = _wasted = 0

    def __init__(self, start: Any, settings: Settings, limits: Any = inf, small: float = SMALL):
        began = perf_counter()
        self.start = start
        self.settings = settings
        self.limits = limits
        self.equation = equation = start.equation
        self.counts = Counter(steps=0, rejected=0, evaluations=0)
        self.budget = Budget(settings.tol, settings.step_tolerance, start.t, start.t, self.counts)
        self.budget.untruncated = equation.mismatch[0]
        self.basis = start.basis(settings.blocks)
        reach = start.within_reach.sum()
        self.may_go_whole = not settings.low_rank_only and reach <= min(
            settings.max_rank, _MOST_STATES
        )
        self._high_rank = _HIGH_RANK * reach if self.may_go_whole else inf
        if start.is_ket:
            self.way: Any = self._whole(start.state.root()[0, 0])
        elif self.may_go_whole and start.entries <= small:
            self.way = self._whole(start.state)
        else:
            self.way = self._truncated()
        self.ways = [self.way.name]
        may_leap = equation.constant and equation.jumps and not settings.low_rank_only
        self._next_attempt = _FIRST_ATTEMPT if may_leap and settings.cap > 1 else inf
        self._attempted = start.t
        self.siblings = Siblings()
        self.stats: dict = {
            "solver": "Low-rank Master Equation Evolution",
            "num_collapse": len(equation.jumps),
            "blocks": len(self.basis.blocks),
            "preparation time": perf_counter() - began,
            "run time": 0.0,
        }

    @property
    def t(self) -> float:
        """The time that the run has reached."""
        return self.budget.t

    def _whole(self, state: Any) -> Whole:
        """Return the whole way, from a ket or a state at the present time."""
        return Whole(self.equation, packed(self.start, state), self.t)

    def _ceilings(self) -> Real:
        """Return the `limits` that hold from the present time to the next output."""
        times = self.start.times
        place = times[:-1].searchsorted(self.t, "right")
        return np.broadcast_to(self.limits, (2, len(times)))[:, place]

    def _truncated(self) -> Whole | MovingBasis:
        """Cut the initial state. It is compressed first, so that its true rank decides the way."""
        start = self.start
        tol = min(self.budget.accuracy, self._ceilings()[0]) / 2
        rule = self.equation.size, tol, self.settings.default_accuracy
        columns = cut(start.columns.in_sectors(start.orbits), *rule)
        if len(columns.weights) / len(start.orbits.characters) ** 2 > self._high_rank:
            return self._whole(start.state)
        given = columns.factors(self.basis)
        state = cut(given.above(0).diagonalised().above(0), *rule)
        state = extended(state, given.select(given.weights == 0).z).heaviest(self.settings.cap)
        lost = abs(start.columns.weights).sum() - state.weights.sum()
        self.budget.lost = max(lost, 0)
        lacking = None
        if lost > FINEST / 100:
            z = probe(self.equation.size, SAMPLE)
            sample = Factors.plain(start.state @ z - state @ z)
            lacking = sample.scaled(lost / sample.trace())
        self.leak = Leak(state, None, lacking, start.within_reach)
        return MovingBasis(start.generator(self.basis), state, self.settings, self.budget)

    def look_at_leak(self, output: Output) -> None:
        """Sample where the state of an output of the moving basis loses weight to."""
        state = as_factors(output.state).diagonalised()
        self.leak = self.leak._replace(
            state=state.on_host(), leaking=destination(self.way.generator.now(output.t), state)
        )

    def present(self, chi: float = 0) -> Output:
        """Return the output at the time that the run has reached."""
        return Output(self.t, self.way.state, chi, self.budget.errors)

    def position(self) -> tuple:
        """Return copies of all that changes, from which `restore` can go on."""
        return copy(self.way), copy(self.budget)

    def restore(self, position: tuple) -> None:
        """Go back to a `position`, which can be used again."""
        self.way, self.budget = map(copy, position)
        self.ways = self.ways[: 1 + self.ways.index(self.way.name)]

    def through(self, times: Real, final: bool) -> Iterable:
        """Yield the outputs at these times, and None whenever the run is between two steps.

        `final` says that the run ends with them.
        """
        end = times[-1]
        self.budget.schedule = Schedule(
            self.equation, self.budget.origin, times, self.settings.max_step
        )
        for _ in times[times <= self.t]:
            yield self.present(self.way.slope(self.budget).chi)
        last_output = self.counts["steps"]
        while self.t < end:
            if self.counts["steps"] - last_output >= self.settings.nsteps:
                raise RuntimeError(
                    f"nsteps = {self.settings.nsteps} steps led only to t = {self.t:g}, "
                    "short of an output time."
                )
            yield None
            self.budget.plan(final)
            self._review()
            rewinds = self.settings.checkpoint_interval and not self.start.is_ket
            for output in self._leap(end) or (self._leg if rewinds else self._step)(end):
                last_output = self.counts["steps"]
                yield output

    def _review(self) -> None:
        """Let the rank change, and go whole if it has become high."""
        if self.way.name != "whole":
            loss, self.budget.step_ceiling = self._ceilings()
            self.way.review(self.budget, loss)
            if self.way.rank > self._high_rank:
                self.look_at_leak(self.present())
                self.way = self._whole(self.leak.state)
                self.ways.append("whole")

    def _leap(self, end: float) -> Iterable | None:
        """Take one step to the end and return its outputs, if it is accurate and saves very many.

        Any later step sets out from its last state, in a moving basis.
        """
        budget = self.budget
        steps = self.counts["steps"]
        if steps < self._next_attempt:
            return None
        start = self.t
        span = end - start
        pace = (start - self._attempted) / _FIRST_ATTEMPT
        self._next_attempt = steps + _FIRST_ATTEMPT
        self._attempted = start
        work = steps + self._wasted
        if span < _WORTH * work * pace:
            return None
        self._wasted = 4 * work
        state = as_factors(self.way.state).diagonalised().in_one_block()
        growth = Growth.in_one_block(self.equation)
        allowed = max(budget.loss_limit - budget.lost, 0)
        step = longest(growth, state, span, min(allowed, budget.loss_left), self.settings.cap)
        last, error = step.at(span)
        if error > allowed:
            return None
        errors = budget.errors
        budget.t = end
        budget.lost += error
        self.way = MovingBasis(growth.generator, last, self.settings, budget)
        self.way.name = "frozen"
        self.way.method = "resolvent"
        self.leak = self.leak or Leak(last.on_host())
        self.ways.append("frozen")
        times = budget.schedule.outputs(start, end)
        found = zip(times, map(step.at, times - start))
        return (Output(t, state, 0, np.add(errors, [error, 0, 0])) for t, (state, error) in found)

    def _step(self, stop: float) -> Iterable:
        """Take one step towards `stop`, and yield the outputs that it passes."""
        start = self.t
        inside = self.way.advance(self.budget, stop)
        self.counts["steps"] += 1
        self.peak_rank = max(self.peak_rank, self.way.rank)
        times = self.budget.schedule.outputs(start, self.t)
        for t, (state, chi) in zip(times, inside(times - start)):
            yield Output(t, state, chi, self.budget.errors)

    def _leg(self, end: float) -> Iterable:
        """Go to the paper's next checkpoint. Past the threshold, start again with more states."""
        t = self.t
        interval = self.settings.checkpoint_interval
        last = t - (t - self.budget.origin) % interval
        stop = min(end, last + interval * (1 + (last + interval <= t + margin(t))))
        if stop <= t:
            raise RuntimeError(f"checkpoint_interval is too short to resolve at t = {t:g}.")
        position = self.position()
        outputs: list = []
        while self.t < stop:
            outputs += self._step(stop)
            if self.way.rule.exceeded(self.way.point(self.budget)):
                self.restore(position)
                self.way.inflate(self.budget)
                position = self.position()
                outputs = []
        return outputs


def as_factors(state: Factors | Packed) -> Factors:
    """Return the state as factors. A whole one is diagonalised."""
    if isinstance(state, Factors):
        return state
    return Columns.of(state.packing.sparse(state.y)).plain()
