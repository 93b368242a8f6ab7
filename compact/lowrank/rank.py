"""When the rank grows and falls, and which states come and go."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend import Index, Real, fits
from ..problem.factors import Factors
from ..problem.generator import Operators
from ..stepping.budget import Budget
from . import leakage

#: The weight given to new states, as a share of what may still be lost.
_SEED = 0.005
#: χ responds to new states with a lag. So this many seeds must leak before the next growth.
_WAIT = 3
#: The steps between searches for spare states, each of which costs about one step.
_PAUSE = 8
#: A state whose net growth is above this share of its inflow is filling, and so is not spare.
_FILLING = 0.1
#: The least number of candidates for new states. Fewer would miss some blocks.
_CANDIDATES = 4
#: The bytes for each entry of a factor: a step holds some twenty arrays like it.
WORKSPACE = 20 * 16


@dataclass
class Point:
    """What a rule sees of a run. The costly parts are computed only if it asks for them."""

    budget: Budget
    now: Operators
    chi: float
    held: Factors
    steps: int

    @cached_property
    def state(self) -> Factors:
        """The eigenstates and their weights."""
        return self.held.diagonalised()

    @cached_property
    def inflows(self) -> Real:
        return leakage.inflows(self.now, self.state)

    @cached_property
    def filling(self) -> Real:
        """Whether each eigenstate is gaining weight."""
        outflows = -2 * leakage.drifts(self.now, self.state).real * self.state.weights
        return self.inflows - outflows > _FILLING * self.inflows

    def leaks(self, count: int) -> Factors:
        """Return so many of the states that would catch most of the leakage."""
        return leakage.leading(self.now, self.state, count, self.steps)

    def without(self, chosen: Index) -> Factors:
        """Return the state without some eigenstates, and enter their weight in the budget."""
        self.budget.lost += float(abs(self.state.weights[chosen]).sum())
        return self.state.select(~np.isin(np.arange(self.state.rank), chosen))


def _needed(rates: Real, excess: float) -> int:
    """Return how many of the largest rates add up to `excess`."""
    return 1 + int(np.sort(rates)[::-1].cumsum().searchsorted(excess))


@dataclass
class FixedRank:
    """Keeps the rank at `cap`. It also has the means of changing it that the other rules share.

    A method that returns a state has entered its cost in the budget. None means no change.
    """

    cap: int
    seeded: bool  # Whether new states need some weight, or may be empty.
    least_rank: int = 1
    grow_after: float = 0.0  # There is no growth before so much weight is lost.
    review_after: int = 0  # There is no search for spare states before this step.
    stalled: bool = False  # The last attempt to grow came to nothing.
    out_of_memory: bool = False

    def review(self, point: Point) -> Factors | None:
        """Return the state with other columns, if that is due."""
        return self.exchange(point)

    def leak_allowance(self, budget: Budget, rank: int, h: float) -> float:
        """Return the leak above which a step h is taken again, shorter."""
        return np.inf

    def add(self, point: Point, state: Factors, new: Factors) -> Factors | None:
        """Join new states, whose weights are their inflows, to the state."""
        entries = sum(z.size for z in (*state.z.values(), *new.z.values()))
        if not fits(WORKSPACE * entries):
            self.out_of_memory = True
            self.cap = state.rank
        self.stalled = self.out_of_memory or not new.rank
        if self.stalled:
            return None
        budget = point.budget
        seed = _SEED * min(budget.loss_left, budget.accuracy) * self.seeded
        # Weights in proportion to the inflows give all new states the same time scale. But one
        # that started above its equilibrium weight would raise χ by its own decay.
        rates = new.weights + 0.01 * new.weights.mean()
        losses = -2 * leakage.drifts(point.now, new).real
        weights = seed * rates / np.maximum(rates.sum(), 2 * seed * losses)
        budget.lost += weights.sum()
        self.grow_after = budget.lost + _WAIT * seed
        self.review_after = point.steps + _PAUSE
        return state.joined(new.weighted(weights))

    def exchange(self, point: Point) -> Factors | None:
        """Trade states for some that would catch more. The flow keeps the rank of each block."""
        budget = point.budget
        if point.steps < self.review_after or budget.lost < self.grow_after or not point.chi:
            return None
        self.review_after = point.steps + _PAUSE + point.steps // _PAUSE
        new = point.leaks(1 + point.state.rank // _CANDIDATES)
        payback = min(budget.time_left, budget.t - budget.origin)
        # A new state must catch half as much again as the old one, or they would swap back.
        cost = 1.5 * point.inflows * payback + abs(point.state.weights)
        order = np.argsort(cost)[: min(new.rank, point.state.rank - 1)]
        gains = np.sort(new.weights)[::-1][: len(order)] * payback
        if not (count := int(np.count_nonzero(gains > cost[order]))):
            return None
        fewer = point.without(order[:count])
        return self.add(point, fewer, new.heaviest(count)) or fewer


@dataclass
class WithinBudget(FixedRank):
    """Holds χ to the rate at which the budget that is left would last exactly to the end."""

    #: A step may leak this share of the budget left in any case, so that a pulse does not stall it.
    burst: float = 0.015
    #: Growth aims at this share of the allowed rate, so that it is not due again at once.
    growth_aim: float = 0.7
    #: Shrinking aims at this share. The gap between the two keeps the rank from see-sawing.
    shrinking_aim: float = 0.4
    #: The share of the budget left that one shrinking may cost.
    dropped: float = 0.03

    def leak_allowance(self, budget: Budget, rank: int, h: float) -> float:
        if self.stalled or rank >= self.cap:
            return np.inf
        left = budget.loss_left
        return min(self.burst * left + 1.5 * budget.leak_rate * h, 0.9 * left)

    def review(self, point: Point) -> Factors | None:
        if point.chi <= point.budget.leak_rate:
            self.stalled = False
            return self._shrink(point) if point.steps >= self.review_after else None
        if point.held.rank >= self.cap:
            return self.exchange(point)
        return self._grow(point) if point.budget.lost >= self.grow_after else None

    def _grow(self, point: Point) -> Factors | None:
        """Add enough states to catch the excess. A growth costs several steps, so take a sixth."""
        rank = point.held.rank
        allowed = point.budget.leak_rate
        # Far from the aim the rank may double. Near it, it creeps.
        most = max(2 * _CANDIDATES, rank) if point.chi > 3 * allowed else _CANDIDATES + rank // 5
        new = point.leaks(min(most, self.cap - rank))
        count = max(1 + rank // 6, _needed(new.weights, point.chi - self.growth_aim * allowed))
        return self.add(point, point.state, new.heaviest(count))

    def _shrink(self, point: Point) -> Factors | None:
        """Drop the states whose weight the budget can spare, and whose inflow χ can take."""
        budget = point.budget
        # Near the end, savings allow any rate. Spending them would gain next to no time.
        spare_rate = self.shrinking_aim * min(budget.leak_rate, budget.amount / budget.span)
        spare_rate -= point.chi
        if spare_rate <= 0 or point.held.rank <= self.least_rank:
            return None
        spare_weight = self.dropped * budget.loss_left
        if (abs(point.held.weights) * point.held.squares()).min() > spare_weight:
            return None
        cost = abs(point.state.weights) / spare_weight + point.inflows / spare_rate
        cost[point.filling & (cost > 1e-3)] = np.inf
        cheapest = np.argsort(cost)[: -self.least_rank]
        chosen = cheapest[cost[cheapest].cumsum() <= 1]
        if len(chosen):
            return point.without(chosen)
        self.review_after = point.steps + _PAUSE + point.steps // (4 * _PAUSE)
        return None


def _population_ratio(point: Point) -> float:
    """A pure state has the ratio 1 and must gain a second state, but only where one would fill."""
    weights = point.state.weights
    return float(weights.min() / weights.max()) if len(weights) > 1 or point.chi else 0.0


#: The paper's control quantities.
CONTROLS: dict[str, Callable[[Point], float]] = {
    "leakage": lambda point: point.chi,
    "scaled_leakage": lambda point: point.chi / point.held.rank**0.5,
    "residual": lambda point: leakage.residual_norm(point.now, point.state, point.chi),
    "population_ratio": _population_ratio,
}


@dataclass
class BetweenThresholds(FixedRank):
    """The paper's rule, which keeps a control quantity between `eps_min` and `eps_max`."""

    control: str = "leakage"
    eps_max: float = np.inf
    eps_min: float = 0.0

    def exceeded(self, point: Point) -> bool:
        """Return whether the steps since the last checkpoint need more states."""
        can_grow = point.held.rank < self.cap and not self.stalled
        return can_grow and CONTROLS[self.control](point) > self.eps_max

    def review(self, point: Point) -> Factors | None:
        value = CONTROLS[self.control](point)
        if value <= self.eps_max:
            spare = value < self.eps_min and point.held.rank > self.least_rank
            return self._deflate(point, value) if spare else None
        if point.held.rank >= self.cap:
            return self.exchange(point)
        if self.control == "population_ratio":  # A new state lowers that at once, with no lag.
            return self.inflate(point, 0.0)
        if point.budget.lost < self.grow_after:
            return None
        return self.inflate(point, point.chi * (1 - self.eps_max / value))

    def inflate(self, point: Point, excess: float) -> Factors | None:
        """Add one state, or one in twenty at a large rank, or enough to catch `excess`."""
        rank = point.held.rank
        new = point.leaks(min(max(_CANDIDATES, rank // _CANDIDATES), self.cap - rank))
        count = max(rank // 20, _needed(new.weights, excess))
        return self.add(point, point.state, new.heaviest(count))

    def _deflate(self, point: Point, value: float) -> Factors | None:
        """Drop the least populated state, unless it is filling or would be needed again at once."""
        weights = point.state.weights
        budget = point.budget
        lightest, second = np.argsort(weights)[:2]
        if self.control == "population_ratio":
            after = weights[second] / weights.max() if len(weights) > 2 else 0.0
        else:  # Its weight counts as ten times a leak that lasted since the start.
            elapsed = budget.t - budget.origin or np.finfo(float).tiny
            loss = point.inflows[lightest] + 10 * abs(weights[lightest]) / elapsed
            after = value + loss / (len(weights) ** 0.5 if self.control == "scaled_leakage" else 1)
        if point.filling[lightest] or after > self.eps_max:
            return None
        return point.without(np.array([lightest]))
