"""The moving basis: a review of the rank, and then one step of the flow."""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from functools import partial

import numpy as np

from ..backend import Real, require_memory
from ..problem.factors import Factors, impurity
from ..problem.generator import Generator, Operators
from ..problem.settings import Settings
from ..stepping.budget import Budget
from ..stepping.integrator import Integrator
from ..stepping.schedule import Schedule
from . import accuracy, leakage, rank
from .flow import LIGHTEST, FactorFlow, PrintedFlow, PseudoInverse
from .steppers import Steppers

#: Columns that are more skew than this make the flow stiffer, and are made orthogonal again.
_MOST_SKEW = 1.3
#: After so many steps at one rank, their length shows which method suits.
_CALM = 12
#: A step of the eighth order is about this many times as long as one of a lower order.
_LONGER = 3
#: The weight with which the user's empty states start, as a share of the accuracy.
_EMPTY_SEED = 1e-3
#: The paper's cut-offs for the pseudo-inverse. Under `tol`, the first is scaled by that.
_PINV_ATOL, _PINV_RTOL = 1e-6, 1e-5
#: A leak below this share of the fastest rate cannot be told from rounding.
_ROUNDING = 1e-15


def _rule(settings: Settings, size: int) -> rank.FixedRank:
    shared = min(settings.cap or size, size), settings.equations != "printed"
    if settings.eps_max:
        thresholds = {name: getattr(settings, name) for name in ("control", "eps_max", "eps_min")}
        return rank.BetweenThresholds(*shared, **thresholds)
    return (rank.FixedRank if settings.rank else rank.WithinBudget)(*shared)


class MovingBasis:
    """Carries a state with orthonormal columns along the flow, from the time of the `budget` on."""

    name = "moving"

    def __init__(
        self,
        generator: Generator,
        state: Factors,
        settings: Settings,
        dims: list[int],
        budget: Budget,
    ):
        self.generator, self.settings = generator, settings
        self.rule = _rule(settings, generator.basis.size)
        (now,) = generator.at(np.array([budget.t]))
        if not state.weights.all():  # The user has chosen a basis.
            self.rule.least_rank = state.rank
        heights = np.mean([len(z) for z in state.z.values()])
        count = self.rule.cap if settings.rank else state.rank
        what = f"A run at rank {count} in dimension {generator.basis.size}"
        require_memory(rank.WORKSPACE * heights * count, what, "Lower the rank with max_rank.")
        state = leakage.padded(now, state, count)
        if self.rule.seeded and (empty := state.weights == 0).any():
            seed = _EMPTY_SEED * (accuracy.FINEST if settings.default_accuracy else budget.accuracy)
            state = state.weighted(state.weights + seed * empty / empty.sum())
            budget.lost += seed

        self.steppers = Steppers(generator, settings.stepper, dims)
        self.rank = self.steps_at_rank = self.order = 0
        fastest = generator.equation.fastest
        self._adopt(now, state, budget, 0.1 / fastest if fastest else np.inf)

    def __copy__(self) -> "MovingBasis":
        """Return a copy that goes on by itself. No array is ever changed in place."""
        twin = object.__new__(MovingBasis)
        vars(twin).update(vars(self), rule=copy(self.rule), integrator=copy(self.integrator))
        return twin

    def _adopt(self, now: Operators, state: Factors, budget: Budget, h: float) -> None:
        """Go on from a state with orthonormal columns, with steps of about h."""
        settings = self.settings
        if self.rule.seeded:
            budget.lost += float((LIGHTEST - state.weights).clip(0).sum())
            state = state.weighted(state.weights.clip(LIGHTEST))
            self.flow = FactorFlow(self.generator, state)
        else:  # The paper's cut-offs would hold back states that a tight `tol` needs.
            under_tol = settings.tol < np.inf
            atol = settings.pinv_atol or _PINV_ATOL * (settings.tol if under_tol else 1)
            rtol = (
                _PINV_RTOL * (not under_tol) if settings.pinv_rtol is None else settings.pinv_rtol
            )
            pinv = PseudoInverse(settings.pinv == "smooth", atol, rtol)
            self.flow = PrintedFlow(self.generator, state, pinv)
        state = state.weighted(state.weights / state.weights.sum())
        y = self.flow.variables(state)
        if state.rank != self.rank:
            self.steps_at_rank = 0
        settled = h / _LONGER if self.order == 8 else h
        settled = settled if self.steps_at_rank >= _CALM else np.inf
        self.method, method = self.steppers.choose(now, budget.t, self.flow, y, settled)
        self.order = method.order
        self.integrator = Integrator(self.flow, method, y, h)
        self.rank, self.noise_rate = state.rank, 0.0
        if settings.default_accuracy:  # Σ(⟨Γ†Γ⟩ - |⟨Γ⟩|²) counts the jumps that change the state.
            means = state.expect(self.generator.equation.matrices(np.array([budget.t]))[0][1:])
            loss = -2 * leakage.drifts(now, state).real @ state.weights
            self.noise_rate = max(loss - np.vdot(means, means).real, 0.0)

    @property
    def state(self) -> Factors:
        return self.flow.state(self.integrator.y).normalised()

    def forget_operators(self) -> None:
        """Take note that the operators have changed."""
        self.integrator.first = None

    def point(self, budget: Budget, schedule: Schedule, steps: int) -> rank.Point:
        """Return what the rank rule sees at the present time."""
        now = self.integrator.operators(budget.t, schedule)
        return rank.Point(
            budget, now, self.integrator.slope(budget.t, schedule).chi, self.state, steps
        )

    def _aim(self, budget: Budget, ceiling: float) -> None:
        """Hold the lost weight to this ceiling, and to the default accuracy where that applies."""
        if self.settings.default_accuracy:
            duration = budget.horizon - budget.origin
            allowed = accuracy.allowed_loss(
                self.rank,
                self.generator.basis.size,
                impurity(self.flow.weights(self.integrator.y)),
                noise=self.noise_rate * duration,
                elapsed=(budget.t - budget.origin) / duration,
            )
            rounding = _ROUNDING * self.generator.equation.fastest * duration
            ceiling = min(ceiling, max(float(allowed), rounding))
        budget.loss_ceiling = ceiling

    def review(self, budget: Budget, schedule: Schedule, steps: int, ceiling: float) -> None:
        """Let the rule change the rank. `ceiling` is the most that may be lost in the run."""
        self._aim(budget, ceiling)
        point = self.point(budget, schedule, steps)
        lost = budget.lost
        if state := self.rule.review(point):
            h = self.integrator.h
            if state.rank > self.rank and budget.lost > lost:
                h = min(h, 4 * (budget.lost - lost) / point.chi)  # The seeds double in h/4.
            self._adopt(point.now, state, budget, h)
            self._aim(budget, ceiling)

    def inflate(self, point: rank.Point) -> None:
        """Add a state, after the paper's rule has rewound the run to this point."""
        assert isinstance(self.rule, rank.BetweenThresholds)
        state = self.rule.inflate(point, 0.0)
        if not state:  # Nothing leaks yet, so look ahead.
            wider = leakage.padded(point.now, point.state, self.rank + 1)
            new = wider.select(np.arange(wider.rank) == np.flatnonzero(wider.weights == 0)[-1])
            state = self.rule.add(point, point.state, new.weighted(np.ones(1)))
        self._adopt(point.now, state or point.state, point.budget, self.integrator.h)

    def advance(
        self, budget: Budget, schedule: Schedule, stop: float, counts: Counter[str]
    ) -> Iterator[tuple[float, Factors, float]]:
        """Take one step towards `stop`. Return the output times in it, with the state and χ."""
        self.steps_at_rank += 1
        if (
            self.steps_at_rank % (4 * _CALM) == _CALM
            or self.flow.skew(self.integrator.y) > _MOST_SKEW
        ):
            now = self.integrator.operators(budget.t, schedule)
            self._adopt(now, self.state.diagonalised(), budget, self.integrator.h)
        start = budget.t
        first = self.integrator.slope(budget.t, schedule)
        emphasis = budget.emphasis(self.flow.weights(self.integrator.y))
        allowance = partial(self.rule.leak_allowance, budget, self.rank)
        step, error = self.integrator.step(budget, schedule, stop, counts, emphasis, allowance)
        budget.lost += step.leak
        budget.stepping += error
        h, flow = budget.t - start, self.flow
        budget.untruncated += _ROUNDING * (1 + self.generator.equation.fastest * h)

        def outputs(times: Real) -> Iterator[tuple[float, Factors, float]]:
            for t in times.tolist():
                fraction = (t - start) / h
                state = flow.state(step.inside(fraction) if fraction < 1 else step.y)
                yield t, state.normalised(), first.chi + fraction * (step.slope.chi - first.chi)

        return outputs(schedule.outputs(start, budget.t))
