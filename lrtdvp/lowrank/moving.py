"""The moving basis: a review of the rank, and then one step of the flow."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..backend import Real, column_products, free_memory, inf, norm, require_memory
from ..problem import UNDERFLOW, Factors, Generator, Operators, Settings, impurity
from ..stepping import EIGHTH_ORDER, FIFTH_ORDER, FINEST, Budget, Integrator, allowed_loss
from .exponential import Krogstad, StiffPart, find_stiff_part
from .flow import LIGHTEST, FactorFlow, PrintedFlow
from .leakage import SAMPLE, outflows, padded
from .rank import WORKSPACE, BetweenThresholds, FixedRank, Point, WithinBudget
from .split import Split

#: Columns that are more skew than this make the flow stiffer, and are made orthogonal again.
_MOST_SKEW = 1.3
#: After so many steps at one rank, their length shows which method suits.
_CALM = 12
#: A step of the eighth order is about this many times as long as one of a lower order.
_LONGER = 3
#: If this share of all jumps may leak, the midpoint rule takes no more steps than the flow.
_WEAK = 0.004
#: The weight with which the user's empty states start, as a share of the accuracy.
_EMPTY_SEED = 1e-3
#: A leak below this share of the fastest rate cannot be told from rounding.
_ROUNDING = 1e-15
#: The exponential method is used if its steps have to resolve less than this share of K.
_STIFF = 0.4
#: Steps that turn the fastest phase by less are limited by accuracy, and gain from a high order.
_ACCURATE = 1.5


class MovingBasis(Integrator):
    """Carries a state with orthonormal columns along the flow, from the time of the `budget` on."""

    name = "moving"
    rank = steps_at_rank = 0
    stepper: Any = FIFTH_ORDER
    radius = 0.0  # Of the constant K, counted from the state's energy.
    noise_rate = 0.0  # Of the jumps that matter. Only the default accuracy needs it.
    weak = inf  # The noise counts as weak if more than this may leak in a unit of time.

    def __init__(self, generator: Generator, state: Factors, settings: Settings, budget: Budget):
        self.generator = generator
        self.settings = settings
        equation = generator.equation
        self.fastest = equation.fastest + UNDERFLOW
        kind = BetweenThresholds if settings.eps_max else WithinBudget
        self.rule: Any = (FixedRank if settings.rank else kind)(settings, equation.size)
        if not all(state.weights):  # The user has chosen a basis.
            self.rule.least_rank = state.rank
        count = self.rule.cap if settings.rank else state.rank
        entries = count * state.z.flat().size / state.rank
        what = f"A run at rank {count} in dimension {equation.size}"
        require_memory(WORKSPACE * entries, what, "Lower the rank with max_rank.", settings.device)
        state = padded(now := generator.now(budget.t), state, count)
        if self.rule.seeded and any(empty := state.weights == 0):
            seed = _EMPTY_SEED * (FINEST if settings.default_accuracy else budget.accuracy)
            state = state.weighted(state.weights + seed * empty / empty.sum())
            budget.lost += seed
        #: The generator, or for operator-valued functions its first value.
        self.snapshot = now.generator
        # Only a budget shortens a first step that leaks too much.
        self.h = (1 if self.rule.budgeted else 0.1) / self.fastest
        self._adopt(now, state, budget)

    def _adopt(self, now: Operators, state: Factors, budget: Budget) -> None:
        """Go on from a state with orthonormal columns."""
        state = state / state.weights.sum()
        self.steps_at_rank *= state.rank == self.rank
        self.rank = state.rank
        if self.rule.seeded:
            budget.lost += (LIGHTEST - state.weights).clip(0).sum()
            state = state.weighted(state.weights.clip(LIGHTEST))
            self.system = FactorFlow(self.generator, state)
            self.stepper = self._choose(now, budget.t)
        else:
            self.system = PrintedFlow(self.generator, state, self.settings)
        self.method = self.stepper.name
        self.y = self.system.start
        self.first = None
        self.last_ratio = 1
        if self.settings.default_accuracy:  # Σ(⟨Γ†Γ⟩ - |⟨Γ⟩|²) counts the jumps that matter.
            heavy = state.heaviest(SAMPLE).normalised()
            means = heavy.expect(self.generator.equation.matrices(budget.t)[1:])
            self.noise_rate = max(outflows(now, heavy) @ heavy.weights - norm(means) ** 2, 0)

    @property
    def state(self) -> Factors:
        """The present state, of unit trace."""
        return self.system.state(self.y).normalised()

    def point(self, budget: Budget) -> Point:
        """Return what the rank rule sees at the present time."""
        return Point(budget, self.operators(budget), self.slope(budget).chi, self.state)

    def _aim(self, budget: Budget, ceiling: float) -> None:
        """Hold the lost weight to this ceiling, and to the default accuracy where that applies."""
        if self.settings.default_accuracy:
            duration = budget.horizon - budget.origin
            mixed = impurity(self.system.weights(self.y))
            noise = self.noise_rate * duration
            elapsed = (budget.t - budget.origin) / duration
            allowed = allowed_loss(self.rank, self.generator.basis.size, mixed, noise, elapsed)
            ceiling = min(ceiling, max(allowed, _ROUNDING * self.fastest * duration))
        budget.loss_ceiling = ceiling

    def review(self, budget: Budget, ceiling: float) -> None:
        """Let the rule change the rank. `ceiling` is the most that may be lost in the run."""
        self._aim(budget, ceiling)
        lost = budget.lost
        if state := self.rule.review(point := self.point(budget)):
            if state.rank > self.rank and budget.lost > lost:  # The seeds may double in h/4.
                self.h = min(self.h, 4 * (budget.lost - lost) / (point.chi + UNDERFLOW))
            self._adopt(point.now, state, budget)
            self._aim(budget, ceiling)

    def inflate(self, budget: Budget) -> None:
        """Add a state, after the paper's rule has rewound the run to the budget's time."""
        if not (state := self.rule.inflate(point := self.point(budget))):
            # Nothing leaks yet, so look ahead.
            wider = padded(point.now, Factors(point.state.basis, point.state.z), self.rank + 1)
            new = wider.select(wider.weights == 0).weighted(np.ones(1))
            state = self.rule.add(point, point.state, new)
        self._adopt(point.now, state or point.state, budget)

    def advance(self, budget: Budget, stop: float) -> Callable:
        """Step towards `stop`. Return a function that yields the state and χ at times into it."""
        self.steps_at_rank += 1
        cap = min(
            self.rule.cap, free_memory(self.settings.device) / WORKSPACE * self.rank // len(self.y)
        )
        splits = self.rank < cap and self._is_weak(budget)
        due = self.steps_at_rank % (4 * _CALM) == _CALM or self.method == Split.name
        if not splits and (due or self.system.skew(self.y) > _MOST_SKEW):
            self._adopt(self.operators(budget), self.state.diagonalised(), budget)
        self.h = min(self.h, self.settings.max_step)
        start = budget.t
        chi = self.slope(budget).chi
        flow = self.system
        if splits:
            self.stepper = Split(budget, cap)
            step, error = self.step(budget, budget.schedule.outputs(start, stop)[0])
            self._adopt(self.operators(budget), step.y, budget)
            self.method = Split.name
            self.first = step.slope
            budget.donate()
        else:
            may_leak = partial(self.rule.leak_allowance, budget, self.rank)
            step, error = self.step(budget, stop, budget.emphasis(flow.weights(self.y)), may_leak)
        h = budget.t - start
        budget.lost += step.leak
        budget.stepping += error
        budget.untruncated += _ROUNDING * (1 + self.fastest * h)

        def outputs(taus: Real) -> Iterator:
            for fraction in taus / h:
                state = (
                    flow.state(step.inside(fraction)).normalised() if fraction < 1 else self.state
                )
                yield state, chi + fraction * (step.slope.chi - chi)

        return outputs

    @cached_property
    def _stiff(self) -> StiffPart:
        """The part of K that the exponential method would take. It is found only if needed."""
        return find_stiff_part(self.snapshot)

    def _choose(self, now: Operators, t: float) -> Any:
        """Return the stepper for the flow's start at time t, by a rule on the operators' norms."""
        asked = self.settings.stepper
        flow = self.system
        drifted = now.drift(flow.m)
        terms = flow.m.map(column_products, drifted).flat()
        mean = terms.sum()
        # A split step misses second jumps, which come at the rates of the states after a first.
        again = max(-2 * terms.real / flow.weights(flow.start)) / self.fastest
        self.weak = -2 * mean.real * (_WEAK + again)
        self.radius = self.radius or StiffPart(self.snapshot, 1j * mean.imag).remainder
        drive = abs(self.snapshot.equation.signal([t])).sum()
        if asked != "exponential":
            h = self.h / _LONGER if self.stepper.order == 8 else self.h
            accurate = self.steps_at_rank >= _CALM and self.radius + drive < _ACCURATE / h
            if accurate or asked == "split":
                return EIGHTH_ORDER
            # No step can be long beside the drive, or beside the frequencies within the state.
            resolved = drive + 2 * norm(drifted.flat() - mean * flow.start)
            if asked != "auto" or self._stiff.remainder + resolved >= _STIFF * self.radius:
                return FIFTH_ORDER
        return Krogstad(self._stiff, flow.m, -mean.imag)

    def _is_weak(self, budget: Budget) -> bool:
        """Return whether the noise is weak enough for split steps.

        Each ends at the next output, so those must not be closer than other steps would be. The
        printed form takes none, since its `weak` stays infinite.
        """
        return (
            self.rule.budgeted
            and self.stepper.name == "explicit" != self.settings.stepper
            and budget.leak_rate > self.weak > 0
            and budget.accuracy > FINEST
            and len(budget.schedule.times) < _CALM + 2 * self.fastest * budget.span
        )
