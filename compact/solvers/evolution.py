"""The time loop, and the choice between the whole matrix and the moving basis."""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..backend import Complex, Real, probe
from ..frozen.growth import Growth
from ..frozen.long_step import LongStep, longest
from ..linear.packing import Packed
from ..linear.whole import Whole, packed, packed_ket
from ..lowrank import accuracy, leakage
from ..lowrank.moving import MovingBasis
from ..lowrank.rank import BetweenThresholds
from ..problem.columns import Columns
from ..problem.factors import Factors
from ..problem.generator import Generator
from ..problem.problem import Problem
from ..problem.settings import Settings
from ..results.sensitivity import Leak
from ..stepping.budget import Budget
from ..stepping.integrator import StepError
from ..stepping.schedule import Schedule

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


class Limits(NamedTuple):
    """For a repeated run: tolerances below `tol`, each of which holds up to an output time."""

    times: Real
    tolerances: Real  # [kind, time]: for the lost weight, and for the errors of the steps.


class Output(NamedTuple):
    """The state of unit trace at one output time."""

    t: float
    state: Factors | Packed
    chi: float
    errors: Real  # The weight lost, the errors of low-rank steps, and the rest of the bound.


class Evolution:
    """One run of a problem from the time t on.

    A `ket` is the initial state of a closed system, which keeps its phase. Otherwise the run starts
    whole if the matrix has up to `small` entries.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        t: float,
        ket: Complex | None = None,
        limits: Limits | None = None,
        small: float = SMALL,
    ):
        self.problem, self.settings, self.limits = problem, settings, limits
        self.budget = Budget(settings.tol, settings.step_tolerance, t, t)
        self.counts: Counter[str] = Counter()
        self.basis = problem.basis(settings.blocks)
        #: What was last seen of the losses. It is None as long as the run has been whole.
        self.leak: Leak | None = None
        self.way: Whole | MovingBasis
        equation = problem.equation
        if ket is not None:
            self.way = Whole(equation, packed_ket(equation, ket), t)
        elif self.may_go_whole and problem.entries <= small:
            self.way = self._whole(problem.state)
        else:
            self._start_truncated()
        self.ways = [self.way.name]
        self._next_attempt = _FIRST_ATTEMPT
        self._attempted = t
        self._wasted = 0

    @property
    def truncated(self) -> bool:
        """Whether the run has been at low rank at any time."""
        return self.leak is not None

    @property
    def may_go_whole(self) -> bool:
        """Whether the options and the size of the problem allow that."""
        most = min(self.settings.max_rank or np.inf, _MOST_STATES)
        return not self.settings.low_rank_only and self.problem.within_reach.sum() <= most

    def _is_high(self, rank: float) -> bool:
        return self.may_go_whole and rank > _HIGH_RANK * self.problem.within_reach.sum()

    def _whole(self, state: Factors | csr_array) -> Whole:
        equation = self.problem.equation
        return Whole(equation, packed(equation, state, self.problem.permutations), self.budget.t)

    def _ceilings(self) -> Real:
        """Return the `limits` that hold from the present time to the next output."""
        if not self.limits:
            return np.full(2, np.inf)
        return self.limits.tolerances[
            :, self.limits.times[:-1].searchsorted(self.budget.t, "right")
        ]

    def _start_truncated(self) -> None:
        """Cut the initial state. It is compressed first, so that its true rank decides the way."""
        problem = self.problem
        settings = self.settings
        budget = self.budget
        size = problem.equation.size
        tol = min(budget.accuracy, self._ceilings()[0])
        columns = problem.sector_columns
        keep = accuracy.kept(columns.weights, size, tol / 2, settings.default_accuracy)
        if self._is_high(np.count_nonzero(keep) / len(problem.orbits.characters) ** 2):
            self.way = self._whole(problem.state)
            return
        given = columns.select(keep).factors(self.basis)
        state = given.select(given.weights > 0).diagonalised()
        state = state.select(state.weights > 0)
        state = state.select(accuracy.kept(state.weights, size, tol / 2, settings.default_accuracy))
        empty = leakage.complement(state, given.select(given.weights == 0).z)
        state = state.joined(empty.weighted(0 * empty.weights))
        state = state.heaviest(settings.cap or size)
        budget.lost = max(abs(columns.weights).sum() - state.weights.sum(), 0.0)
        self.leak = Leak(state, None, self._sample_of_cut(state), problem.within_reach)
        self.way = MovingBasis(problem.generator(self.basis), state, settings, problem.dims, budget)

    def _sample_of_cut(self, kept: Factors) -> Factors | None:
        """Return the heaviest states of what `kept` lacks, which share all the weight lost."""
        if self.budget.lost < accuracy.FINEST / 100:
            return None
        z = probe(kept.basis.size, leakage.SAMPLE)
        lacking = self.problem.columns.apply(z) - kept.apply(z)
        sample = Factors.plain(lacking, np.ones(leakage.SAMPLE)).normalised()
        return sample.weighted(sample.weights * self.budget.lost)

    def look_at_leak(self, t: float, state: Factors) -> Leak:
        """Sample where a state of the moving basis at time t loses weight to."""
        assert self.leak and isinstance(self.way, MovingBasis)
        (now,) = self.way.generator.at(np.array([t]))
        state = state.diagonalised()
        self.leak = self.leak._replace(state=state, leaking=leakage.destination(now, state))
        return self.leak

    @property
    def errors(self) -> Real:
        return np.array([self.budget.lost, self.budget.stepping, self.budget.untruncated])

    def present(self, chi: float) -> Output:
        """Return the output at the time that the run has reached."""
        return Output(self.budget.t, self.way.state, chi, self.errors)

    def position(self) -> tuple[Whole | MovingBasis, Budget]:
        """Return copies of all that changes, from which `restore` can go on."""
        return copy(self.way), copy(self.budget)

    def restore(self, position: tuple[Whole | MovingBasis, Budget]) -> None:
        self.way = copy(position[0])
        self.budget = copy(position[1])
        self.ways = self.ways[: 1 + self.ways.index(self.way.name)]

    def through(self, times: Real, final: bool) -> Iterator[Output | None]:
        """Yield the outputs at these times, and None whenever the run is between two steps.

        `final` says that the run ends with them.
        """
        schedule = Schedule(
            self.problem.equation, self.budget.origin, times, self.settings.max_step
        )
        for _ in times[times <= self.budget.t]:
            way = self.way
            yield self.present(
                way.point(self.budget, schedule, 0).chi if isinstance(way, MovingBasis) else 0
            )
        last_output = self.counts["steps"]
        while self.budget.t < schedule.end:
            if self.counts["steps"] - last_output >= self.settings.nsteps:
                raise StepError(
                    f"nsteps = {self.settings.nsteps} steps led only to t = {self.budget.t:g}, "
                    "short of an output time."
                )
            yield None
            self.budget.plan(schedule.end, final)
            self._review(schedule)
            if step := self._long_step(schedule.end):
                yield from self._leap(*step, schedule)
                return
            rewinds = self.settings.checkpoint_interval and isinstance(self.way, MovingBasis)
            for output in self._leg(schedule) if rewinds else self._step(schedule, schedule.end):
                last_output = self.counts["steps"]
                yield output

    def _review(self, schedule: Schedule) -> None:
        """Let the rank change, and go whole if it has become high."""
        if isinstance(way := self.way, MovingBasis):
            loss, self.budget.step_ceiling = self._ceilings()
            way.review(self.budget, schedule, self.counts["steps"], loss)
            if self._is_high(way.rank):
                self.way = self._whole(self.look_at_leak(self.budget.t, way.state).state)
                self.ways.append(self.way.name)

    def _long_step(self, end: float) -> tuple[LongStep, Generator] | None:
        """Return one step to the end, if that is accurate and saves very many others."""
        budget = self.budget
        steps = self.counts["steps"]
        equation = self.problem.equation
        if steps < self._next_attempt or not equation.constant or self.settings.low_rank_only:
            return None
        pace = (budget.t - self._attempted) / _FIRST_ATTEMPT
        self._next_attempt = steps + _FIRST_ATTEMPT
        self._attempted = budget.t
        if end - budget.t < _WORTH * (steps + self._wasted) * pace or not equation.jumps:
            return None
        state = self.factors(self.way.state).diagonalised().in_one_block()
        growth = Growth.in_one_block(equation, self.problem.dims)
        allowed = max(budget.loss_limit - budget.lost, 0)
        step = longest(
            growth,
            state,
            end - budget.t,
            min(allowed, budget.loss_left),
            self.settings.cap or np.inf,
        )
        self._wasted = 4 * (steps + self._wasted)
        return (step, growth.now.generator) if step.at(end - budget.t)[1] <= allowed else None

    def _leap(self, step: LongStep, generator: Generator, schedule: Schedule) -> Iterator[Output]:
        """Take that step. Any later one sets out from its last state, in a moving basis."""
        start = self.budget.t
        errors = self.errors
        last, error = step.at(schedule.end - self.budget.t)
        self.budget.t, self.budget.lost = schedule.end, self.budget.lost + error
        self.way = MovingBasis(generator, last, self.settings, self.problem.dims, self.budget)
        self.way.name = "frozen"
        self.way.method = "resolvent"
        self.leak = self.leak or Leak(last)
        self.ways.append("frozen")
        for t in schedule.outputs(start, schedule.end).tolist():
            state, error = step.at(t - start)
            yield Output(t, state, 0.0, np.add(errors, [error, 0, 0]))

    @staticmethod
    def factors(state: Factors | Packed) -> Factors:
        """Return the state as factors. A whole one is diagonalised."""
        if isinstance(state, Factors):
            return state
        return Columns.of(state.packing.sparse(state.y)).plain()

    def _step(self, schedule: Schedule, stop: float) -> Iterator[Output]:
        outputs = self.way.advance(self.budget, schedule, stop, self.counts)
        self.counts["steps"] += 1
        self.counts["peak_rank"] = max(self.counts["peak_rank"], self.way.rank)
        errors = self.errors
        return (Output(t, state, chi, errors) for t, state, chi in outputs)

    def _leg(self, schedule: Schedule) -> list[Output]:
        """Go to the paper's next checkpoint. Past the threshold, start again with more states."""
        origin = self.budget.origin
        interval = self.settings.checkpoint_interval
        checkpoints = origin + interval * ((self.budget.t - origin) // interval + np.arange(1, 3))
        if checkpoints[-1] <= self.budget.t:
            raise StepError(
                f"checkpoint_interval is too short to resolve at t = {self.budget.t:g}."
            )
        stop = min(checkpoints[checkpoints > self.budget.t][0], schedule.end)
        start = self.position()
        outputs = list[Output]()
        while self.budget.t < stop:
            outputs += self._step(schedule, stop)
            way, steps = self.way, self.counts["steps"]
            assert isinstance(way, MovingBasis) and isinstance(way.rule, BetweenThresholds)
            if way.rule.exceeded(way.point(self.budget, schedule, steps)):
                self.restore(start)
                self.way.inflate(self.way.point(self.budget, schedule, steps))  # type: ignore[union-attr]
                start, outputs = self.position(), []
        return outputs
