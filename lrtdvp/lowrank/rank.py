"""When the rank grows and falls, and which states come and go."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Mask, Real, column_products, free_memory, inf
from ..problem import UNDERFLOW, Factors, Operators, Settings
from ..stepping import Budget
from .leakage import jumped_on, leading, outflows, residual_norm

#: The weight given to new states, as a share of what may still be lost.
_SEED = 0.005
#: χ responds to new states with a lag. So this many seeds must leak before the next growth.
_WAIT = 3
#: The steps between searches for spare states, each of which costs about one step.
_PAUSE = 8
#: A state whose net growth is above this share of its inflow is filling, and so is not spare.
_FILLING = 0.1
#: The least number of candidates for new states, since fewer would miss some blocks. At a large
#: rank, there is one for so many states.
_CANDIDATES = 4
#: A step may leak this share of the budget left in any case, so that a pulse does not stall it.
_BURST = 0.015
#: Growth and shrinking aim at these shares of the allowed rate. The gap prevents a see-saw.
_GROWTH_AIM, _SHRINKING_AIM = 0.7, 0.4
#: The share of the budget left that one shrinking may cost.
_DROPPED = 0.03
#: The bytes for each entry of a factor: a step holds some twenty arrays like it.
WORKSPACE = 20 * 16


@dataclass
class Point:
    """What a rule sees of a run. The costly parts are computed only if it asks for them."""

    budget: Budget
    now: Operators
    chi: float
    held: Factors

    @cached_property
    def state(self) -> Factors:
        """The eigenstates and their weights."""
        return self.held.diagonalised()

    @cached_property
    def inflows(self) -> Real:
        """The rate at which jumps fill each eigenstate."""
        z = self.state.z
        return z.map(column_products, jumped_on(self.now, self.state, z)).flat().real

    def filling(self) -> Mask:
        """Return whether each eigenstate is gaining weight."""
        return (1 - _FILLING) * self.inflows > outflows(self.now, self.state) * self.state.weights

    def leaks(self, count: int) -> Factors:
        """Return so many of the states that would catch most of the leakage."""
        return leading(self.now, self.state, count, self.budget.counts["steps"])

    def without(self, chosen: Any) -> Factors:
        """Return the state without some eigenstates, and enter their weight in the budget."""
        self.budget.lost += abs(self.state.weights[chosen]).sum()
        return self.state.select(~np.isin(range(self.state.rank), chosen))


def _needed(new: Factors, least: int, excess: float) -> Factors:
    """Return at least so many of the heaviest, and enough for their rates to reach `excess`."""
    return new.heaviest(max(least, 1 + sum(np.sort(new.weights)[::-1].cumsum() < excess)))


class FixedRank:
    """Keeps the rank at `cap`. It also has the means of changing it that the other rules share.

    A method that returns a state has entered its cost in the budget. None means no change.
    """

    budgeted = False  # Whether it holds χ to the budget.
    least_rank = 1
    review_after = 0  # There is no search for spare states before this step.
    stalled = False  # The last attempt to grow came to nothing.
    out_of_memory = False

    def __init__(self, settings: Settings, size: int):
        self.settings = settings
        self.cap = min(settings.cap, size)
        #: Whether new states need some weight, or may be empty.
        self.seeded = settings.equations != "printed"

    def add(self, point: Point, state: Factors, new: Factors) -> Factors | None:
        """Join new states, whose weights are their inflows, to the state."""
        entries = state.z.flat().size + new.z.flat().size
        if WORKSPACE * entries > free_memory(self.settings.device):
            self.out_of_memory = True
            self.cap = state.rank
        self.stalled = self.out_of_memory or not new
        if self.stalled:
            return None
        budget = point.budget
        seed = _SEED * min(budget.loss_left, budget.accuracy) * self.seeded
        # Weights in proportion to the inflows give all new states the same time scale. But one
        # that started above its equilibrium weight would raise χ by its own decay.
        rates = new.weights + 0.01 * new.weights.mean()
        weights = seed * rates / np.maximum(rates.sum(), 2 * seed * outflows(point.now, new))
        budget.lost += weights.sum()
        budget.grow_after = budget.lost + _WAIT * seed
        self.review_after = budget.counts["steps"] + _PAUSE
        return state.joined(new.weighted(weights))

    def review(self, point: Point) -> Factors | None:
        """Trade states for some that would catch more. The flow keeps the rank of each block."""
        budget = point.budget
        steps = budget.counts["steps"]
        if steps < self.review_after or budget.lost < budget.grow_after or not point.chi:
            return None
        self.review_after = steps + _PAUSE + steps // _PAUSE
        new = point.leaks(1 + point.state.rank // _CANDIDATES)
        payback = min(budget.horizon - budget.t, budget.t - budget.origin)
        # A new state must catch half as much again as the old one, or they would swap back.
        cost = 1.5 * point.inflows * payback + abs(point.state.weights)
        order = cost.argsort()[:-1][: new.rank]
        gains = np.sort(new.weights)[::-1][: len(order)] * payback
        if not (count := sum(gains > cost[order])):
            return None
        fewer = point.without(order[:count])
        return self.add(point, fewer, new.heaviest(count)) or fewer

    def leak_allowance(self, budget: Budget, rank: int, h: float) -> float:
        """Return the leak above which a step h is taken again, shorter."""
        if self.stalled or rank >= self.cap or not self.budgeted:
            return inf
        return min(_BURST * budget.loss_left + 1.5 * budget.leak_rate * h, 0.9 * budget.loss_left)


class WithinBudget(FixedRank):
    """Holds χ to the rate at which the budget that is left would last exactly to the end."""

    budgeted = True

    def review(self, point: Point) -> Factors | None:
        """Shrink if χ is within its rate, or else add enough states to catch the excess."""
        rank = point.held.rank
        allowed = point.budget.leak_rate
        if point.chi <= allowed:
            self.stalled = False
            return self._shrink(point)
        if rank >= self.cap:
            return super().review(point)
        if point.budget.lost < point.budget.grow_after:
            return None
        # Far from the aim the rank may double. A growth costs several steps, so it is at least a
        # sixth.
        most = max(2 * _CANDIDATES, rank) if point.chi > 3 * allowed else _CANDIDATES + rank // 5
        new = point.leaks(min(most, self.cap - rank))
        excess = point.chi - _GROWTH_AIM * allowed
        return self.add(point, point.state, _needed(new, 1 + rank // 6, excess))

    def _shrink(self, point: Point) -> Factors | None:
        """Drop the states whose weight the budget can spare, and whose inflow χ can take."""
        budget = point.budget
        steps = budget.counts["steps"]
        # Near the end, savings allow any rate. Spending them would gain next to no time.
        spare_rate = _SHRINKING_AIM * min(budget.leak_rate, budget.amount / budget.span) - point.chi
        spare_weight = _DROPPED * budget.loss_left
        lightest = min(abs(point.held.weights) * point.held.squares())
        if steps < self.review_after or spare_rate <= 0 or lightest > spare_weight:
            return None
        cost = abs(point.state.weights) / spare_weight + point.inflows / spare_rate
        cost[point.filling() & (cost > 1e-3)] = inf
        cheapest = cost.argsort()[: -self.least_rank]
        if len(chosen := cheapest[cost[cheapest].cumsum() <= 1]):
            return point.without(chosen)
        self.review_after = steps + _PAUSE + steps // (4 * _PAUSE)
        return None


def _population_ratio(point: Point) -> float:
    """A pure state has the ratio 1 and must gain a second state, but only where one would fill."""
    weights = point.state.weights
    return min(weights) / max(weights) if len(weights) > 1 or point.chi else 0


#: The paper's control quantities.
CONTROLS = {
    "leakage": lambda point: point.chi,
    "scaled_leakage": lambda point: point.chi / point.held.rank**0.5,
    "residual": lambda point: residual_norm(point.now, point.state, point.chi),
    "population_ratio": _population_ratio,
}


class BetweenThresholds(FixedRank):
    """The paper's rule, which keeps a control quantity between `eps_min` and `eps_max`."""

    def exceeded(self, point: Point) -> bool:
        """Return whether the steps since the last checkpoint need more states."""
        can_grow = point.held.rank < self.cap and not self.stalled
        return can_grow and CONTROLS[self.settings.control](point) > self.settings.eps_max

    def review(self, point: Point) -> Factors | None:
        """Drop a state if the control quantity is too low, and add some if it is too high."""
        settings = self.settings
        value = CONTROLS[settings.control](point)
        if value <= settings.eps_max:
            spare = value < settings.eps_min and point.held.rank > self.least_rank
            return self._deflate(point, value) if spare else None
        if point.held.rank >= self.cap:
            return super().review(point)
        if settings.control == "population_ratio":  # A new state lowers that at once, with no lag.
            return self.inflate(point)
        if point.budget.lost < point.budget.grow_after:
            return None
        return self.inflate(point, point.chi * (1 - settings.eps_max / value))

    def inflate(self, point: Point, excess: float = 0) -> Factors | None:
        """Add one state, or one in twenty at a large rank, or enough to catch `excess`."""
        rank = point.held.rank
        new = point.leaks(min(max(_CANDIDATES, rank // _CANDIDATES), self.cap - rank))
        return self.add(point, point.state, _needed(new, rank // 20, excess))

    def _deflate(self, point: Point, value: float) -> Factors | None:
        """Drop the least populated state, unless it is filling or would be needed again at once."""
        weights = point.state.weights
        control = self.settings.control
        lightest, second, *others = weights.argsort()
        if control == "population_ratio":
            after = weights[second] / weights.max() if others else 0
        else:  # Its weight counts as ten times a leak that lasted since the start.
            elapsed = point.budget.t - point.budget.origin + UNDERFLOW
            loss = point.inflows[lightest] + 10 * abs(weights[lightest]) / elapsed
            after = value + loss / (len(weights) ** 0.5 if control == "scaled_leakage" else 1)
        needed = point.filling()[lightest] or after > self.settings.eps_max
        return None if needed else point.without(lightest)
