"""The moving basis: the paper's flow, with its equations, a stepper and a rule for the rank."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..kernels import column_norms, memory
from ..kernels.arrays import Complex, Real
from ..space import accuracy, leakage
from ..space.basis import Layout
from ..space.factors import Factors
from ..stepping import costs
from ..stepping.run import LowRankOutput, Run
from ..stepping.schedule import Schedule, margin
from . import rank
from .equations import Equations, FactorEquations, PrintedEquations, PseudoInverse
from .step_control import ROUNDING, ErrorRatios, StepControl
from .stepper_choice import StepperChoice
from .steppers import Step, Stepper

_LIGHTEST = 1e-16  # The factor form divides by every weight.
_ROUND_TRIP = 1e-13  # The most that rotating a state there and back adds, however short the step.
_EMPTY_SEED = 1e-3  # Of the accuracy: the weight that the user's empty states start with.
_WORST_CONDITION = 1.3  # Columns that drift from orthogonal make the equations stiffer.


class MovingBasis:
    """Call `begin` or `resume` first."""

    name = "moving"
    equations: Equations
    stepper: Stepper
    y: Complex

    def __init__(self, run: Run) -> None:
        self.run, self.control = run, StepControl()
        self.printed = run.settings.equations == "printed" and not run.ket
        self.choice = StepperChoice(run, self.printed)
        self.rule = rank.rule(run, self.control, seeded=not self.printed)
        self._began: tuple[float, float] | None = None  # t and χ before a step not yet settled.
        self._ready = False  # Whether the stepper has the slope at the present point.

    @property
    def method(self) -> str:
        return self.choice.method

    @property
    def parts(self) -> tuple[Any, ...]:
        """The dataclasses whose fields a resumed run needs."""
        return self.control, self.choice, self.choice.spacing, self.rule

    def begin(self, state: Factors) -> None:
        """Start, or take over from another way. `state` has orthonormal columns."""
        run = self.run
        run.generator.at(run.budget.t)
        if (state.weights == 0).any():  # The user has chosen a basis.
            self.rule.least_rank = state.layout.rank
        if run.settings.rank and not run.ket:
            basis, cap = run.generator.basis, self.rule.cap
            self._require(Layout(basis, cap * basis.dimensions // basis.dimensions.sum()))
            missing = cap - state.layout.rank
            state = state.joined(leakage.padding(run.generator, state, missing, run.counts.rng()))
        self._require(state.layout)
        if (empty := state.weights == 0).any() and not self.printed:
            leak = float(run.allowed_loss(int((~empty).sum()), state.impurity, 0.0))
            seed = _EMPTY_SEED * min(run.settings.accuracy, leak if run.settings.tol else np.inf)
            state = Factors(
                state.layout, state.z, np.where(empty, seed / empty.sum(), state.weights)
            )
            run.budget.truncation += seed
        self.control.h = 0.0
        self.adopt(state)
        self.choice.look()

    def _require(self, layout: Layout) -> None:
        what = f"A run at rank {layout.rank} in dimension {layout.basis.size}"
        advice = "Lower the rank with max_rank or a looser tol, or declare symmetries."
        memory.require(rank.workspace(self.run.generator, layout), what, advice)

    def resume(self, variables: Factors) -> None:
        self._bind(Layout(self.run.generator.basis, variables.layout.ranks))
        self.y = variables.z
        self.choice.look()

    def resume_larger(self, variables: Factors) -> None:
        """For the paper's rewinding."""
        assert isinstance(self.rule, rank.ThresholdRule)
        self.resume(variables)
        self.run.generator.at(self.run.budget.t)
        state, self.rule.reviewed = self.point().state, self.run.counts.steps
        self.adopt(self.rule.inflate(state) or state)

    def variables(self) -> dict[str, Any]:
        layout = self.equations.layout
        return {"variables": Factors(layout, self.y, np.ones(layout.rank))}

    def interrupt(self) -> None:
        """The operators have changed, so the slope at the present point is out of date."""
        self._began, self._ready = None, False

    def release(self) -> None:
        """Free the work arrays."""
        vars(self).pop("stepper", None)
        self.interrupt()

    def _bind(self, layout: Layout) -> None:
        self.release()
        run = self.run
        if self.printed:
            pinv = PseudoInverse.of(run.settings, run.limit[0])
            self.equations = PrintedEquations(run.generator, layout, pinv)
        else:
            self.equations = FactorEquations(run.generator, layout, not run.ket, run.emphasis)
        run.counts.peak_rank = max(run.counts.peak_rank, layout.rank)

    def adopt(self, state: Factors) -> None:
        """Go on from a state with orthonormal columns."""
        if not self.printed:
            weights = state.weights.clip(_LIGHTEST)
            self.run.budget.truncation += float((weights - state.weights).sum())
            state = Factors(state.layout, state.z, weights)
        self.choice.energy = 0.0 if self.run.ket else leakage.energy(self.run.generator, state)
        if self.run.settings.adaptive:
            self.rule.noise_rate = leakage.noise_rate(self.run.generator, state, self.run.budget.t)
        self._bind(state.layout)
        self.y = self.equations.variables(state.scaled(1 / state.weights.sum()))

    def _enter(self, schedule: Schedule, limit: float) -> float:
        """Make the stepper ready at the present point; return how far it may go in one step."""
        budget = self.run.budget
        if not hasattr(self, "stepper"):
            self.stepper = self.choice.stepper(self.equations)
        if not self.run.generator.constant:
            before, after = schedule.stretch(budget.t)
            limit = min(limit, after, schedule.end)
            # At a discontinuity, each step must see its own side.
            gap = margin(budget.origin, budget.t, limit)
            self._ready &= before < budget.t
            self.stepper.window = (before + gap, min(after - gap, schedule.end))
        if not self._ready:
            self.stepper.start(budget.t, self.y)
            self._ready = True
        return limit

    def outputs(self, times: Real, schedule: Schedule) -> Iterator[LowRankOutput]:
        if not self._ready:
            self._enter(schedule, schedule.end)
        budget, chi_after = self.run.budget, self.equations.chi
        for i, t in enumerate(times):
            y, chi = self.y, chi_after
            if self._began and t < budget.t:
                start, chi_before = self._began
                fraction = (t - start) / (budget.t - start)
                y, chi = (
                    self.stepper.interpolate(fraction),
                    chi_before + fraction * (chi - chi_before),
                )
            yield LowRankOutput(
                times[i : i + 1], self.equations.state(y).normalised(), chi, budget.bound
            )

    def eigenstates(self) -> Factors:
        """A ket is one already, and would lose its phase."""
        state = self.equations.state(self.y)
        return state if self.run.ket else state.diagonal()

    def point(self) -> rank.Point:
        equations, y = self.equations, self.y
        layout, state = equations.layout, lambda: equations.state(y).diagonal()
        lightest = 0.0 if self.printed else column_norms(layout.grid, y).min() / equations.condition
        return rank.Point(layout, equations.chi, lightest, state)

    def settle(self, review: bool) -> None:
        if not self._ready:  # Nothing has happened since the state was adopted or restored.
            return
        self._retune()
        point, choice = self.point(), self.choice
        if self._began:
            self.stepper.accept(self.y)
            self._began = None
        stale = choice.looks_again(self.stepper, self.control.h)
        state = self.rule.review_once(point) if review and not self.run.ket else None
        if state is None and self.equations.condition > _WORST_CONDITION:
            state = point.state
        if state is not None:
            self.run.counts.work += costs.NEW_RANK * self.stepper.cost
            self.adopt(state)
        if choice.changes(self.control, self.equations.layout) or stale:
            self._bind(self.equations.layout)

    def _retune(self) -> None:
        """Let the budget follow the state, unless the user has chosen the accuracy."""
        run, layout = self.run, self.equations.layout
        if run.settings.adaptive or run.limits:
            impurity = accuracy.impurity(column_norms(layout.grid, self.y))
            run.aim_for(float(run.allowed_loss(layout.rank, impurity, self.rule.noise_rate)))

    def step(self, schedule: Schedule, limit: float) -> None:
        """Take one step that passes the tests, without moving the stepper on."""
        run, control, budget = self.run, self.control, self.run.budget
        self._retune()
        stop, t = self._enter(schedule, min(limit, budget.horizon)), budget.t
        if not control.h:
            control.begin(np.abs(run.generator.drift.sparse.value).max(initial=0), stop - t)
        began, rejected, trace = (t, self.equations.chi), False, self.equations.trace(self.y)
        work, order = run.counts.work, self.stepper.order
        while True:
            end, overlooked = self.stepper.shortened(schedule, t, control.end(t, stop), stop)
            step, ratios = self._attempt(end - t, trace)
            if ratios.passes(t, end - t, tolerable=step.error < run.settings.accuracy):
                break
            control.reject(t, end - t, stop - t, ratios, order)
            run.counts.rejected, rejected = run.counts.rejected + 1, True
        control.accept(end - t, ratios, order, may_grow=not rejected)
        self.choice.note(run.counts.work - work, end - t, self.equations)
        budget.t, self.y, self._began = end, step.y, began
        budget.truncation += step.leak
        budget.stepping += float(step.error) + overlooked
        budget.unavoidable += (end - t) * self.equations.hidden
        if step.interpolation:
            budget.highest = max(budget.highest, budget.spent + step.interpolation)

    def _attempt(self, h: float, trace: float) -> tuple[Step, ErrorRatios]:
        with np.errstate(all="ignore"):  # A step that overflows is rejected like any other.
            step = self.stepper.attempt(self.run.budget.t, h)
            # The equations keep the trace, so any drift is error, whatever the estimate.
            drift = abs(self.equations.trace(step.y) - trace) - ROUNDING
        avoidable = step._replace(error=max(step.error, drift - _ROUND_TRIP))
        step = step._replace(error=max(step.error, drift))
        leak = step.leak / self.rule.leak_allowance(self.equations.layout, h)
        ratios = ErrorRatios(self.stepper.error_ratio(avoidable, h), leak)
        return step, ratios if np.isfinite(sum(ratios)) else ErrorRatios(np.inf, np.inf)
