"""The time loop: it joins the equations, a stepper and a rule for the rank."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels import memory
from ..kernels.arrays import Complex, Real
from ..space import leakage, onsite
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from ..space.settings import Settings
from .budget import Ledger
from .equations import Equations, FactorEquations, FullEquations, PrintedEquations, PseudoInverse
from .pulses import Schedule
from .rank import BudgetRule, Point, Rule, ThresholdRule, workspace
from .steppers import DormandPrince, Krogstad, Step, Stepper

_LIGHTEST = 1e-16  # The factor form divides by every weight.
_WORST_CONDITION = 1.3  # Columns that drift from orthogonal make the equations stiffer.
_STABLE = 3.0  # The longest stable explicit step, times the spectral radius.


class StepError(RuntimeError):
    """The time stepping cannot go on."""


class Output(NamedTuple):
    state: Factors
    chi: float
    bound: float


class Anchor(NamedTuple):
    """A point from which the run can go on. All outputs before it have been given out."""

    layout: Layout
    y: Complex
    ledger: Ledger


class _Derivative:
    """What a stepper calls. As a method of the driver it would close a reference cycle, and keep
    gigabytes alive after the run.
    """

    def __init__(self, equations: Equations, ledger: Ledger) -> None:
        self.equations, self.ledger, self.window = equations, ledger, (-np.inf, np.inf)

    def __call__(self, t: float, y: Complex, out: Complex) -> float:
        self.ledger.evaluations += 1
        return self.equations.derivative(min(max(t, self.window[0]), self.window[1]), y, out)


class Driver:
    """Evolves a state of unit trace. Call `begin` or `restore`, then `evolve`."""

    ledger: Ledger
    equations: Equations
    stepper: Stepper
    y: Complex
    anchor: Anchor

    def __init__(
        self, generator: Generator, settings: Settings, dims: list[int], keep_phase: bool = False
    ) -> None:
        self.generator, self.settings, self.dims, self.keep_phase = (
            generator,
            settings,
            dims,
            keep_phase,
        )
        self.printed = settings.equations == "printed" and not keep_phase
        kind = (
            Rule
            if settings.rank or keep_phase
            else ThresholdRule
            if settings.eps_max
            else BudgetRule
        )
        self.rule = kind(generator, settings, seeded=not self.printed)
        self.part: onsite.OnSite | None = None
        self._began: tuple[float, float] | None = None  # t and χ before a step not yet settled.
        self._ready = False

    def begin(self, state: Factors, t: float, dropped: float) -> None:
        """`state` has orthonormal columns, and lies within `dropped` of the true one."""
        self.ledger = ledger = Ledger(t, t, horizon=t, truncation=dropped)
        self.generator.at(t)
        if (state.weights == 0).any():  # The user has chosen a basis.
            ledger.least_rank = state.layout.rank
        if self.settings.rank and not self.keep_phase:
            self._require(self._spread(self.rule.cap))
            missing = self.rule.cap - state.layout.rank
            state = state.joined(leakage.padding(self.generator, state, missing, ledger.rng()))
        self._require(state.layout)
        empty = state.weights == 0
        if empty.any() and not self.printed:
            seed = 1e-3 * self.settings.accuracy
            state = Factors(
                state.layout, state.z, np.where(empty, seed / empty.sum(), state.weights)
            )
            ledger.truncation += seed
        self._adopt(state)
        self._mark()

    def _spread(self, rank: int) -> Layout:
        dimensions = self.generator.basis.dimensions
        return Layout(self.generator.basis, rank * dimensions // dimensions.sum())

    def _require(self, layout: Layout) -> None:
        what = f"A run at rank {layout.rank} in dimension {layout.basis.size}"
        advice = "Lower the rank with max_rank or a looser tol, or declare symmetries."
        memory.require(workspace(self.generator, layout), what, advice)

    def restore(self, anchor: Anchor) -> None:
        self.ledger, self.anchor = replace(anchor.ledger), anchor
        self._bind(anchor.layout)
        self.y = anchor.y

    def interrupt(self) -> None:
        """The operators have changed, so the slope at the present point is out of date."""
        self._began, self._ready = None, False
        self._mark()

    def _mark(self) -> None:
        self.anchor = Anchor(self.equations.layout, self.y, replace(self.ledger))

    def _bind(self, layout: Layout) -> None:
        for name in ("stepper", "_derivative"):  # Free their arrays first.
            vars(self).pop(name, None)
        settings = self.settings
        if self.printed:
            # The paper's cut-offs would hold back states that a tight `tol` needs.
            atol, rtol = (1e-6 * settings.tol, 0.0) if settings.tol else (1e-6, 1e-5)
            pinv = PseudoInverse(
                settings.pinv == "smooth",
                atol if settings.pinv_atol is None else settings.pinv_atol,
                rtol if settings.pinv_rtol is None else settings.pinv_rtol,
            )
            self.equations = PrintedEquations(self.generator, layout, pinv)
        elif self.ledger.whole:
            self.equations = FullEquations(self.generator, layout)
        else:
            self.equations = FactorEquations(self.generator, layout, gauge=not self.keep_phase)
        self._derivative = _Derivative(self.equations, self.ledger)
        self.ledger.peak_rank = max(self.ledger.peak_rank, layout.rank)
        self._began, self._ready = None, False

    def _adopt(self, state: Factors) -> None:
        """Go on from a state with orthonormal columns."""
        if not self.printed:
            weights = state.weights.clip(_LIGHTEST)
            self.ledger.truncation += float((weights - state.weights).sum())
            state = Factors(state.layout, state.z, weights)
        self.ledger.energy = 0.0 if self.keep_phase else leakage.energy(self.generator, state)
        whole = self._whole_space(state.layout)
        self.ledger.whole = whole is not None
        self._bind(whole or state.layout)
        self.y = self.equations.variables(state.scaled(1 / state.weights.sum()))

    def _whole_space(self, layout: Layout) -> Layout | None:
        """Past half the full rank the whole matrix is much cheaper to evolve, and barely larger."""
        generator, basis = self.generator, self.generator.basis
        adaptive = isinstance(self.rule, BudgetRule) and not self.printed and self.ledger.steps
        if not adaptive or self.part or basis.orbits.order > 1:
            return None
        whole = Layout(basis, basis.dimensions * generator.reachable(layout.widths > 0)[:, None])
        near = layout.rank > whole.rank / 2 and 16 <= whole.rank <= self.rule.cap
        return whole if near and memory.fits(16 * 16 * whole.size) else None

    def _enter(self, schedule: Schedule, end: float) -> float:
        """Make the stepper ready at the present point; return how far it may go in one step."""
        before, after = schedule.stretch(self.ledger.t)
        # At a discontinuity, each step must see its own side.
        margin = 16 * np.spacing(
            max(abs(self.ledger.origin), abs(self.ledger.t), abs(min(after, end)))
        )
        self._ready &= before < self.ledger.t
        self._derivative.window = (before + margin, min(after - margin, end))
        if not self._ready:
            if not hasattr(self, "stepper"):
                self.stepper = (
                    Krogstad(self.equations, self._derivative, self.part, self.ledger.energy)
                    if self.part and self.ledger.exponential
                    else DormandPrince(self.equations, self._derivative)
                )
            self.stepper.start(self.ledger.t, self.y)
            self._ready = True
        return min(after, end)

    def choose_stepper(self, t: float, energy: float) -> None:
        """Judged by the operators at time t."""
        choice = self.settings.stepper
        if choice == "exponential" or (choice == "auto" and not self.printed):
            self.generator.at(t)
            part = onsite.find(self.generator, self.dims, energy)
            self.part = part if part.stiff or choice == "exponential" else None
            self.ledger.exponential = self.part is not None

    def _compare_steppers(self) -> None:
        """Now and then, try the other stepper for a few steps, and keep the faster.

        Stiffness is not all: where accuracy limits the steps, the explicit method's order wins.
        """
        ledger, part = self.ledger, self.part
        if not part or self.settings.stepper != "auto" or ledger.steps < ledger.compare_at:
            return
        h, other = ledger.h, ledger.h_before_trial
        if other:
            ledger.h_before_trial, ledger.compare_at = 0.0, 2 * ledger.steps
            if h > other:
                return
            ledger.h = other
        elif ledger.exponential and h * part.radius > _STABLE:
            return  # No explicit step could be as long.
        else:
            ledger.h_before_trial, ledger.compare_at = h, ledger.steps + 8
        ledger.exponential = not ledger.exponential
        self._bind(self.equations.layout)

    def _point(self) -> Point:
        equations, y = self.equations, self.y
        looks = partial(equations.eigenstates, y), partial(equations.lightest, y)
        return Point(equations.layout, equations.chi, *looks)

    def _step(self, schedule: Schedule, stop: float) -> None:
        """Take one step that passes the error test, without moving the stepper on."""
        ledger, settings, t = self.ledger, self.settings, self.ledger.t
        if not ledger.h:
            rate = np.abs(self.generator.drift.sparse.value).max(initial=0)
            ledger.h = min(0.1 / rate if rate else np.inf, 0.01 * (stop - t))
        shortest, began, growth = 8 * np.spacing(abs(t)), (t, self.equations.chi), 5.0
        trace = self.equations.trace(self.y)
        while True:
            wanted = max(min(ledger.h, settings.max_step or np.inf), shortest)
            end = stop if t + wanted >= stop else min(t + wanted, (t + stop) / 2)
            end = schedule.resolved(t, end, 0.1 * self._allowance(end - t))
            h = end - t
            with np.errstate(all="ignore"):  # A step that overflows is rejected like any other.
                step = self.stepper.attempt(t, h)
                # The equations keep the trace, so any drift is error, whatever the estimate.
                drift = abs(self.equations.trace(step.y) - trace) - 2e-15
            step = step._replace(error=max(step.error, drift))
            error = step.error / self._allowance(h)
            leak = step.leak / self.rule.leak_allowance(ledger, self.equations.layout, h)
            if not np.isfinite(error + leak):
                error = leak = np.inf
            if (error <= 1 and leak <= 1) or (h <= 2 * shortest and step.error < settings.accuracy):
                break
            if h <= 2 * shortest or h < 1e-30 * (stop - t):
                raise StepError(
                    f"The step size vanished at t = {t:g}. Is a coefficient singular there?"
                )
            ledger.rejected += 1
            factor = min(
                0.85 * max(error, 1e-10) ** (-1 / (self.stepper.order - 1)), 0.8 / max(leak, 0.8)
            )
            ledger.h, growth = h * max(0.1, factor), 1.0
        self._commit(step, end, began)
        # Weighing in the previous error keeps the size steady where stability limits it.
        error, order = max(error, 1e-5), self.stepper.order
        factor = 0.9 * error ** (-0.9 / order) * ledger.last_error ** (0.25 / order)
        proposal = h * min(growth, max(0.3, factor), 0.9 / max(leak, 1e-3))
        ledger.h = max(proposal, ledger.h) if h < 0.9 * wanted and error < 0.5 else proposal
        ledger.last_error = max(error, 1e-2)

    def _allowance(self, h: float) -> float:
        budgeted = self.ledger.step_allowance(h) if self.settings.tol else np.inf
        return max(min(budgeted, self.settings.step_tolerance), 1e-15)

    def _commit(self, step: Step, end: float, began: tuple[float, float]) -> None:
        ledger = self.ledger
        ledger.t, self.y, self._began = end, step.y, began
        ledger.truncation += step.leak
        ledger.stepping += step.error
        ledger.steps += 1

    def _settle(self, review: bool) -> None:
        """Move the stepper to the end of the last step, and let the rule change the rank."""
        point, ledger = self._point(), self.ledger
        if self._began:
            self.stepper.accept(self.y)
            self._began = None
        ledger.reviewed = ledger.steps if review else ledger.reviewed
        state = self.rule.review(ledger, point) if review and not self.keep_phase else None
        if state is None and self.equations.condition > _WORST_CONDITION:
            state = point.state
        if state is None and ledger.exponential and ledger.steps % 16 == 15 and not self.keep_phase:
            state = point.state if self._energy_has_moved() else None
        if state is not None:
            self._adopt(state)
        self._compare_steppers()

    def _energy_has_moved(self) -> bool:
        energy = leakage.energy(self.generator, self.equations.state(self.y))
        return abs(energy - self.ledger.energy) * self.ledger.h > 0.3

    def _output(self, t: float) -> Output:
        ledger, y, chi = self.ledger, self.y, self.equations.chi
        if self._began and t < ledger.t:
            start, chi_before = self._began
            fraction = (t - start) / (ledger.t - start)
            y, chi = self.stepper.interpolate(fraction), chi_before + fraction * (chi - chi_before)
        return Output(self.equations.state(y).normalised(), chi, ledger.bound)

    def _plan(self, end: float, final: bool) -> None:
        ledger = self.ledger
        # With no end in sight, plan for four times as long, on a share that shrinks slowly.
        horizon = end if final else ledger.origin + 4 * (end - ledger.origin)
        ledger.plan(self.settings.tol or 1.0, horizon, 1.0 if final else 1 / (ledger.plans + 3))

    def evolve(
        self, times: Real, final: bool, between_steps: Callable[[], None] | None = None
    ) -> Iterator[Output]:
        """Yield the state at each of these times. `final` says that the run ends with them.

        `between_steps` is called whenever there is a new `anchor`.
        """
        end, interval = float(times[-1]), self.settings.checkpoint_interval
        schedule = Schedule(self.generator, times)
        waiting: list[Output] = []  # Outputs that a rewind may still take back.
        given = steps = 0
        while True:
            if not self._ready:
                self._enter(schedule, end)
            ledger, checkpoint = self.ledger, self._next_checkpoint(end)
            while given + len(waiting) < len(times) and times[given + len(waiting)] <= ledger.t:
                waiting.append(self._output(times[given + len(waiting)]))
                steps = 0
                if not interval:
                    given += 1
                    yield waiting.pop()
            safe = not interval or ledger.t >= checkpoint or ledger.t == self.anchor.ledger.t
            if safe:
                given += len(waiting)
                yield from waiting
                waiting = []
            if given == len(times):
                return
            if self.settings.nsteps and steps >= self.settings.nsteps:
                raise StepError(
                    f"nsteps = {steps} steps led only to t = {ledger.t:g}, short of an output time."
                )
            if ledger.t >= ledger.horizon:
                self._plan(end, final)
            self._settle(review=safe and ledger.reviewed < ledger.steps)
            if safe:
                self._mark()
                if between_steps:
                    between_steps()
            limit = min(ledger.horizon, np.inf if self._overshoots else self._next_checkpoint(end))
            self._step(schedule, self._enter(schedule, limit))
            steps += 1
            if interval and self.rule.exceeded(ledger, self._point()):
                waiting = []
                self._rewind()

    @property
    def _overshoots(self) -> bool:
        """Steps may pass the last time asked for, unless the operators can change there."""
        return self.generator.constant and not self.settings.checkpoint_interval

    def _next_checkpoint(self, end: float) -> float:
        interval = self.settings.checkpoint_interval
        if not interval:
            return end
        origin, last = self.ledger.origin, self.anchor.ledger.t
        times = origin + interval * ((last - origin) // interval + np.arange(3))
        if times[-1] <= last:
            raise StepError(f"checkpoint_interval is too short to resolve at t = {last:g}.")
        return min(end, float(times[times > last][0]))

    def _rewind(self) -> None:
        """Go back to the last checkpoint, with more states."""
        assert isinstance(self.rule, ThresholdRule)
        spent = self.ledger
        self.restore(self.anchor)
        ledger = self.ledger
        ledger.steps, ledger.rejected, ledger.evaluations = (
            spent.steps,
            spent.rejected,
            spent.evaluations,
        )
        ledger.reviewed = ledger.steps
        self.generator.at(ledger.t)
        state = self._point().state
        self._adopt(self.rule.inflate(ledger, state) or state)
        self._mark()
