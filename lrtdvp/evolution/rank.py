"""Rules for the rank: when to add states, when to drop them, and which."""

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
from ..space.settings import Settings
from .budget import Ledger

_SEED = 0.005  # The weight given to new states, relative to the budget left.
_WAIT = 3  # Seed weights that must leak between one growth and the next.
_PAUSE = 8  # Steps between searches for spare states, which cost about one step each.


def workspace(generator: Generator, layout: Layout) -> float:
    """Bytes needed to evolve at these ranks."""
    couplings = generator.couplings(layout, layout).size
    return 16.0 * (16 * layout.size + 4 * couplings + 12 * layout.square_size)


@dataclass
class Point:
    """What a rule sees of the evolution."""

    layout: Layout
    chi: float
    diagonalise: Callable[[], Factors]
    lightest: Callable[[], float]  # About the least population or below, without diagonalising.

    @cached_property
    def state(self) -> Factors:
        return self.diagonalise()


def _mask(size: int, chosen: Index) -> np.ndarray:
    return np.isin(np.arange(size), chosen)


class Rule:
    """A fixed rank, and the means of changing it that the other rules share.

    A method that returns a state has already entered its cost in the ledger.
    """

    def __init__(self, generator: Generator, settings: Settings, seeded: bool) -> None:
        self.generator, self.settings = generator, settings
        self.seeded = seeded  # Whether new states need some weight, or may be empty.
        self.cap = min(settings.cap or generator.basis.size, generator.basis.size)

    def seed(self, ledger: Ledger) -> float:
        return _SEED * self.settings.accuracy if self.seeded else 0.0

    def leak_allowance(self, ledger: Ledger, layout: Layout, h: float) -> float:
        """A step that leaks more than this is taken again, shorter."""
        return np.inf

    def exceeded(self, ledger: Ledger, point: Point) -> bool:
        """Whether the steps since the last checkpoint are to be repeated with more states."""
        return False

    def review(self, ledger: Ledger, point: Point) -> Factors | None:
        return self.exchange(ledger, point)

    def add(self, ledger: Ledger, state: Factors, new: Factors) -> Factors | None:
        """Weights in proportion to the inflow give all new states the same time scale."""
        ledger.stalled = True
        if not new.layout.rank:
            return None
        grown = Layout(state.layout.basis, state.layout.ranks + new.layout.ranks)
        # Most of the present workspace is given up before the new one is made.
        if not memory.fits(
            workspace(self.generator, grown) - 0.6 * workspace(self.generator, state.layout)
        ):
            ledger.out_of_memory, self.cap = True, state.layout.rank
            return None
        seed, rates = self.seed(ledger), new.weights
        weights = np.full(len(rates), seed / len(rates))
        if seed and rates.any():
            rates = rates + 0.01 * rates.mean()
            # A state that starts above its equilibrium weight would raise χ by its own decay.
            lifetimes = 1 / np.maximum(leakage.loss_rates(self.generator, new), 1e-300)
            weights = rates * np.minimum(seed / rates.sum(), 0.5 * lifetimes)
            ledger.h = min(ledger.h, 4 * seed / rates.sum())
        ledger.truncation += weights.sum()
        ledger.grow_after = ledger.truncation + _WAIT * seed
        ledger.review_after, ledger.stalled = ledger.steps + _PAUSE, False
        return state.joined(Factors(new.layout, new.z, weights))

    def drop(self, ledger: Ledger, state: Factors, chosen: Index) -> Factors:
        ledger.truncation += float(np.abs(state.weights[chosen]).sum())
        return state.select(~_mask(state.layout.rank, chosen))

    def leaks(self, ledger: Ledger, state: Factors, count: int) -> Factors:
        return leakage.leading_leaks(self.generator, state, count, ledger.rng())

    def exchange(self, ledger: Ledger, point: Point) -> Factors | None:
        """At a cap, trade states for ones that would catch more.

        The flow cannot do so between blocks: it keeps the rank of each.
        """
        if (
            ledger.steps < ledger.review_after
            or ledger.truncation < ledger.grow_after
            or not point.chi
        ):
            return None
        ledger.review_after = ledger.steps + _PAUSE + ledger.steps // 8
        state = point.state
        new = self.leaks(ledger, state, 1 + state.layout.rank // 4)
        inflow, _ = leakage.population_flows(self.generator, state)
        payback = min(ledger.time_left, ledger.t - ledger.origin)
        cost = 1.5 * inflow * payback + np.abs(state.weights)
        order = np.argsort(cost)[: min(new.layout.rank, state.layout.rank - 1)]
        count = int((np.sort(new.weights)[::-1][: len(order)] * payback > cost[order]).sum())
        if not count:
            return None
        fewer = self.drop(ledger, state, order[:count])
        return self.add(ledger, fewer, new.heaviest(count)) or fewer


def _needed(rates: Real, excess: float) -> int:
    """How many of the leading leaks add up to `excess`."""
    return int(np.searchsorted(np.cumsum(np.sort(rates)[::-1]), excess)) + 1


class BudgetRule(Rule):
    """Hold χ to the rate at which the budget left would last exactly to the end."""

    def seed(self, ledger: Ledger) -> float:
        return _SEED * min(ledger.truncation_left, self.settings.accuracy)

    def leak_allowance(self, ledger: Ledger, layout: Layout, h: float) -> float:
        if ledger.stalled or layout.rank >= self.cap:
            return np.inf
        return ledger.truncation_left * min(0.9, 0.015 + 1.5 * h / ledger.time_left)

    def review(self, ledger: Ledger, point: Point) -> Factors | None:
        allowed, rank = ledger.truncation_left / ledger.time_left, point.layout.rank
        if point.chi <= allowed:
            ledger.stalled = False
            return self._shrink(
                ledger, point, min(allowed, 2 * ledger.truncation_budget / ledger.span)
            )
        if rank >= self.cap:
            return self.exchange(ledger, point)
        # χ responds with a lag. Growing again before some weight has leaked would run away.
        if ledger.truncation < ledger.grow_after:
            return None
        most = max(4, rank // 4) if point.chi < 3 * allowed else max(8, rank)
        new = self.leaks(ledger, point.state, min(most, self.cap - rank))
        count = max(1 + rank // 6, _needed(new.weights, point.chi - 0.7 * allowed))
        return self.add(ledger, point.state, new.heaviest(count))

    def _shrink(self, ledger: Ledger, point: Point, allowed: float) -> Factors | None:
        spare = 0.4 * allowed - point.chi
        due = ledger.steps >= ledger.review_after or ledger.h > 0.01 * ledger.span
        if spare <= 0 or not due or point.layout.rank == 1:
            return None
        ledger.review_after = ledger.steps + _PAUSE + ledger.steps // 32
        affordable = 0.03 * ledger.truncation_left
        if point.lightest() > affordable:
            return None
        weights = np.abs(point.state.weights)
        # Leaving the whole matrix pays only at a much lower rank.
        least = 2 * len(weights) // 3 if ledger.whole else 1
        if np.sort(weights)[:least].sum() > affordable:
            return None
        inflow, growth = leakage.population_flows(self.generator, point.state)
        # Once a state is dropped, its inflow leaks.
        cost = inflow / spare + weights / affordable
        cost[(growth > 0.1 * inflow) & (cost > 1e-3)] = np.inf  # Still filling.
        order = np.argsort(cost)[:-1]
        chosen = order[np.cumsum(cost[order]) <= 1]
        return self.drop(ledger, point.state, chosen) if len(chosen) >= least else None


class ThresholdRule(Rule):
    """The paper's rule: keep a control quantity between eps_min and eps_max."""

    def __init__(self, generator: Generator, settings: Settings, seeded: bool) -> None:
        super().__init__(generator, settings, seeded)
        self.eps_max = settings.eps_max or np.inf

    def control(self, point: Point) -> float:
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

    def exceeded(self, ledger: Ledger, point: Point) -> bool:
        return (
            point.layout.rank < self.cap
            and not ledger.stalled
            and self.control(point) > self.eps_max
        )

    def inflate(self, ledger: Ledger, state: Factors, excess: float = 0.0) -> Factors | None:
        """Add one state, or one in twenty at large rank, or enough to catch `excess`."""
        rank = state.layout.rank
        new = self.leaks(ledger, state, min(max(4, rank // 4), self.cap - rank))
        new = new.heaviest(max(rank // 20, _needed(new.weights, excess)))
        if not new.layout.rank and excess == 0:
            new = leakage.padding(self.generator, state, 1, ledger.rng())
        return self.add(ledger, state, new)

    def review(self, ledger: Ledger, point: Point) -> Factors | None:
        value = self.control(point)
        if value > self.eps_max:
            if point.layout.rank >= self.cap:
                return self.exchange(ledger, point)
            if ledger.truncation < ledger.grow_after:
                return None
            by_rate = self.settings.control != "population_ratio"
            grown = self.inflate(
                ledger, point.state, point.chi * (1 - self.eps_max / value) if by_rate else 1e-300
            )
            if not by_rate:  # An empty state puts the ratio to zero: there is no lag to wait for.
                ledger.grow_after = 0.0
            return grown
        if value >= (self.settings.eps_min or 0) or point.layout.rank <= ledger.least_rank:
            return None
        return self._deflate(ledger, point, value)

    def _deflate(self, ledger: Ledger, point: Point, value: float) -> Factors | None:
        """Drop the least populated state, unless it is filling or would be needed again at once."""
        state = point.state
        lightest = state.weights.argmin()
        inflow, growth = leakage.population_flows(self.generator, state)
        weight = abs(state.weights[lightest])
        if self.settings.control == "population_ratio":
            after = np.sort(state.weights)[1] / state.weights.max() if len(inflow) > 2 else 0.0
        else:
            # Its inflow would leak. Its weight is lost too, like a leak since the start.
            loss = inflow[lightest] + 10 * weight / max(ledger.t - ledger.origin, 1e-300)
            scale = len(inflow) ** -0.5 if self.settings.control == "scaled_leakage" else 1
            after = value + scale * loss
        if growth[lightest] > 0.1 * inflow[lightest] or after > self.eps_max:
            return None
        return self.drop(ledger, state, np.array([lightest]))
