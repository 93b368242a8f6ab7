"""When the rank grows and falls, and which states come and go."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels import memory
from ..kernels.arrays import Index, Real
from ..space import leakage
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from ..stepping.run import Run
from .step_control import StepControl

_SEED = 0.005  # The weight given to new states, relative to the budget left.
_WAIT = 3  # Seed weights that must leak between one growth and the next.
_PAUSE = 8  # Steps between searches for spare states, which cost about one step each.
_LEAST_INFLOW = 0.01  # Of the mean, assumed for a new state, so that none starts far lighter.
_SEED_STEPS = 4  # The step after a growth, in units of the time in which the seeds double.
_FILLING = 0.1  # A state whose net growth is this share of its inflow is not yet spare.
_REUSED = 0.6  # Of the present workspace, given up before a larger one is made.
_EXCHANGE_GAIN = 1.5  # A new state must catch this many times what the old one did.
_TINY = 1e-300
_CANDIDATES = 4  # For new states, at least; and the rank over their number. Fewer miss blocks.


def workspace(generator: Generator, layout: Layout) -> float:
    """Bytes needed to evolve at these ranks: the stepper's arrays, and those of a growth."""
    couplings = generator.couplings(layout, layout).size
    return 16.0 * (16 * layout.size + 4 * couplings + 12 * layout.square_size)


@dataclass
class Point:
    """What a rule sees of the evolution."""

    layout: Layout
    chi: float
    lightest: float  # About the least population or below, without diagonalising.
    diagonalise: Callable[[], Factors]

    @cached_property
    def state(self) -> Factors:
        return self.diagonalise()


def _candidates(rank: int) -> int:
    return max(_CANDIDATES, rank // _CANDIDATES)


def _needed(rates: Real, excess: float) -> int:
    """How many of the leading leaks add up to `excess`."""
    return int(np.searchsorted(np.cumsum(np.sort(rates)[::-1]), excess)) + 1


@dataclass(init=False)
class Rule:
    """A fixed rank, and the means of changing it that the other rules share.

    A method that returns a state has already entered its cost in the budget.
    """

    grow_after: float = 0.0  # No growth before the truncation has reached this.
    review_after: int = 0  # No search for spare states before this step.
    reviewed: int = -1  # The step after which the rule last had its say.
    stalled: bool = False  # The last attempt to grow came to nothing.
    out_of_memory: bool = False
    least_rank: int = 1
    noise_rate: float = 0.0  # When the rank last changed. The default accuracy depends on it.

    def __init__(self, run: Run, control: StepControl, seeded: bool) -> None:
        self.generator, self.settings, self.control = run.generator, run.settings, control
        self.run, self.budget, self.counts = run, run.budget, run.counts
        self.seeded = seeded  # Whether new states need some weight, or may be empty.
        self.cap = min(run.settings.cap or run.generator.basis.size, run.generator.basis.size)

    def seed(self) -> float:
        return _SEED * self.settings.accuracy if self.seeded else 0.0

    def leak_allowance(self, layout: Layout, h: float) -> float:
        """A step that leaks more than this is taken again, shorter."""
        return np.inf

    def exceeded(self, point: Point) -> bool:
        """Whether the steps since the last checkpoint are to be repeated with more states."""
        return False

    def review(self, point: Point) -> Factors | None:
        """The state at a new rank, if that is due."""
        return self.exchange(point)

    def review_once(self, point: Point) -> Factors | None:
        if self.reviewed >= self.counts.steps:
            return None
        self.reviewed = self.counts.steps
        return self.review(point)

    def _fits(self, old: Layout, new: Layout) -> bool:
        grown = Layout(old.basis, old.ranks + new.ranks)
        return memory.fits(
            workspace(self.generator, grown) - _REUSED * workspace(self.generator, old)
        )

    def add(self, state: Factors, new: Factors) -> Factors | None:
        """Weights in proportion to the inflow give all new states the same time scale."""
        self.stalled = True
        if not new.layout.rank:
            return None
        if not self._fits(state.layout, new.layout):
            self.out_of_memory, self.cap = True, state.layout.rank
            return None
        seed, rates = self.seed(), new.weights
        weights = np.full(len(rates), seed / len(rates))
        if seed and rates.any():
            rates = rates + _LEAST_INFLOW * rates.mean()
            # A state that starts above its equilibrium weight would raise χ by its own decay.
            lifetimes = 1 / np.maximum(leakage.loss_rates(self.generator, new), _TINY)
            weights = rates * np.minimum(seed / rates.sum(), lifetimes / 2)
            self.control.h = min(self.control.h, _SEED_STEPS * seed / rates.sum())
        self.budget.truncation += weights.sum()
        self.grow_after = self.budget.truncation + _WAIT * seed
        self.review_after, self.stalled = self.counts.steps + _PAUSE, False
        return state.joined(Factors(new.layout, new.z, weights))

    def drop(self, state: Factors, chosen: Index) -> Factors:
        self.budget.truncation += float(np.abs(state.weights[chosen]).sum())
        return state.select(~np.isin(np.arange(state.layout.rank), chosen))

    def leaks(self, state: Factors, count: int) -> Factors:
        return leakage.leading_leaks(self.generator, state, count, self.counts.rng())

    def exchange(self, point: Point) -> Factors | None:
        """At a cap, trade states for ones that would catch more.

        The flow cannot do so between blocks: it keeps the rank of each.
        """
        budget, steps = self.budget, self.counts.steps
        if steps < self.review_after or budget.truncation < self.grow_after or not point.chi:
            return None
        self.review_after = steps + _PAUSE + steps // _PAUSE
        state = point.state
        new = self.leaks(state, 1 + state.layout.rank // _CANDIDATES)
        inflow, _ = leakage.population_flows(self.generator, state)
        payback = min(budget.time_left, budget.t - budget.origin)
        cost = _EXCHANGE_GAIN * inflow * payback + np.abs(state.weights)
        order = np.argsort(cost)[: min(new.layout.rank, state.layout.rank - 1)]
        count = int((np.sort(new.weights)[::-1][: len(order)] * payback > cost[order]).sum())
        if not count:
            return None
        fewer = self.drop(state, order[:count])
        return self.add(fewer, new.heaviest(count)) or fewer


class BudgetRule(Rule):
    """Hold χ to the rate at which the budget left would last exactly to the end."""

    # What one step may leak, as shares of the budget left:
    _BURST = 0.015  # this much in any case, so that a sudden leak does not stall the run;
    _PACE = 1.5  # this many times its even share on top of that;
    _MOST = 0.9  # and never more than this.
    _RANK_PER_NEW = 6  # A growth costs several steps, so it adds this share of the rank at least.
    _AIM = 0.7  # Growth aims this far below the allowed rate, so that it is not due again at once.
    _FAR_OFF = 3  # At this many times the allowed rate the rank may double; otherwise it creeps.
    _SHRINK_BELOW = 0.4  # Of the allowed rate. The gap to `_AIM` keeps the rank from see-sawing.
    _DROPPED = 0.03  # Of the budget left: the weight that one shrinking may cost.
    _LONG_STEP = 0.01  # Of the plan. Such steps are few, so each may look for spare states.
    _TRIFLE = 1e-3  # A state that costs less than this share is dropped even while it fills.

    def seed(self) -> float:
        return _SEED * min(self.budget.truncation_left, self.settings.accuracy)

    def leak_allowance(self, layout: Layout, h: float) -> float:
        if self.stalled or layout.rank >= self.cap:
            return np.inf
        share = self._BURST + self._PACE * h / self.budget.time_left
        return self.budget.truncation_left * min(self._MOST, share)

    def review(self, point: Point) -> Factors | None:
        """The rank grows if χ exceeds the budget left over the time left. Far below, it falls."""
        budget = self.budget
        allowed = budget.truncation_left / budget.time_left
        if point.chi <= allowed:
            self.stalled = False
            # Near the end, savings allow any rate. Spending them would gain next to no time.
            return self._shrink(point, min(allowed, 2 * budget.truncation_budget / budget.span))
        if point.layout.rank >= self.cap:
            return self.exchange(point)
        # χ responds with a lag. Growing again before some weight has leaked would run away.
        return self._grow(point, allowed) if budget.truncation >= self.grow_after else None

    def _grow(self, point: Point, allowed: float) -> Factors | None:
        rank = point.layout.rank
        most = _candidates(rank)
        if point.chi >= self._FAR_OFF * allowed:
            most = max(2 * _CANDIDATES, rank)
        new = self.leaks(point.state, min(most, self.cap - rank))
        excess = point.chi - self._AIM * allowed
        count = max(1 + rank // self._RANK_PER_NEW, _needed(new.weights, excess))
        return self.add(point.state, new.heaviest(count))

    def _shrink(self, point: Point, allowed: float) -> Factors | None:
        """Drop the states whose weight the budget can spare, and whose inflow χ can take."""
        spare_rate, steps = self._SHRINK_BELOW * allowed - point.chi, self.counts.steps
        spare_weight = self._DROPPED * self.budget.truncation_left
        due = steps >= self.review_after or self.control.h > self._LONG_STEP * self.budget.span
        if spare_rate <= 0 or not due or point.layout.rank == 1:
            return None
        self.review_after = steps + _PAUSE + steps // (4 * _PAUSE)
        if point.lightest > spare_weight or np.abs(point.state.weights).min() > spare_weight:
            return None
        inflow, growth = leakage.population_flows(self.generator, point.state)
        cost = inflow / spare_rate + np.abs(point.state.weights) / spare_weight
        cost[(growth > _FILLING * inflow) & (cost > self._TRIFLE)] = np.inf
        cheapest = np.argsort(cost)[:-1]
        room: Real | float = 1.0
        if self.settings.adaptive:  # Fewer states are allowed to lose less.
            ranks = point.layout.rank - np.arange(point.layout.rank)
            losses = self.run.allowed_loss(ranks, point.state.impurity, self.noise_rate)
            room = (self._SHRINK_BELOW * allowed * losses[1:] / losses[0] - point.chi) / spare_rate
        chosen = cheapest[np.cumsum(cost[cheapest]) <= room]
        return self.drop(point.state, chosen) if len(chosen) else None


class ThresholdRule(Rule):
    """The paper's rule: keep a control quantity between eps_min and eps_max."""

    _STATES_PER_NEW = 20  # At large rank, one state at a time would take a growth at every step.
    _WEIGHT_AS_LEAK = 10  # A dropped weight counts as this many times a leak since the start.

    @property
    def eps_max(self) -> float:
        return self.settings.eps_max or np.inf

    def control_quantity(self, point: Point) -> float:
        match self.settings.control:
            case "leakage":
                return point.chi
            case "scaled_leakage":
                return point.chi / point.layout.rank**0.5
            case "residual":
                return leakage.residual_norm(self.generator, point.state, point.chi)
        weights = point.state.weights
        # A pure state has ratio 1 and must gain a second state, but only where one would fill.
        return float(weights.min() / weights.max()) if len(weights) > 1 or point.chi else 0.0

    def exceeded(self, point: Point) -> bool:
        can_grow = point.layout.rank < self.cap and not self.stalled
        return can_grow and self.control_quantity(point) > self.eps_max

    def inflate(self, state: Factors, excess: float = 0.0) -> Factors | None:
        """Add one state, or a few at large rank, or enough to catch `excess`."""
        rank = state.layout.rank
        new = self.leaks(state, min(_candidates(rank), self.cap - rank))
        new = new.heaviest(max(rank // self._STATES_PER_NEW, _needed(new.weights, excess)))
        if not new.layout.rank and excess == 0:
            new = leakage.padding(self.generator, state, 1, self.counts.rng())
        return self.add(state, new)

    def review(self, point: Point) -> Factors | None:
        value = self.control_quantity(point)
        if value <= self.eps_max:
            low = value < (self.settings.eps_min or 0) and point.layout.rank > self.least_rank
            return self._deflate(point, value) if low else None
        if point.layout.rank >= self.cap:
            return self.exchange(point)
        if self.budget.truncation < self.grow_after:
            return None
        if self.settings.control != "population_ratio":
            return self.inflate(point.state, point.chi * (1 - self.eps_max / value))
        grown = self.inflate(point.state, _TINY)
        self.grow_after = 0.0  # An empty state puts the ratio to zero: there is no lag to wait for.
        return grown

    def _deflate(self, point: Point, value: float) -> Factors | None:
        """Drop the least populated state, unless it is filling or would be needed again at once."""
        state = point.state
        lightest = state.weights.argmin()
        inflow, growth = leakage.population_flows(self.generator, state)
        if self.settings.control == "population_ratio":
            after = np.sort(state.weights)[1] / state.weights.max() if len(inflow) > 2 else 0.0
        else:
            elapsed = max(self.budget.t - self.budget.origin, _TINY)
            loss = inflow[lightest] + self._WEIGHT_AS_LEAK * abs(state.weights[lightest]) / elapsed
            scale = len(inflow) ** -0.5 if self.settings.control == "scaled_leakage" else 1
            after = value + scale * loss
        if growth[lightest] > _FILLING * inflow[lightest] or after > self.eps_max:
            return None
        return self.drop(state, np.array([lightest]))


def rule(run: Run, control: StepControl, seeded: bool) -> Rule:
    """The one that the options ask for."""
    if run.settings.rank or run.ket:
        return Rule(run, control, seeded)
    return (ThresholdRule if run.settings.eps_max else BudgetRule)(run, control, seeded)
