"""Which stepper the moving basis uses. Now and then another is tried, and the cheaper is kept."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..kernels import memory
from ..space import onsite
from ..space.basis import Layout
from ..stepping.run import Run
from . import splitting
from .equations import Equations, FactorEquations
from .splitting import Parts, Spacing, Splitting
from .step_control import StepControl
from .steppers import DormandPrince, Krogstad, Stepper

_STABLE = 3.0  # The longest stable explicit step, times the spectral radius.
_TRIAL_STEPS = {"explicit": 8, "exponential": 8, "split": 4}  # In which a stepper finds its pace.
_FIRST_TRIAL = 250  # Evaluations' worth of work before it. The next wait until that has doubled.
_BEHIND, _SOON = 1.2, 0.15  # At this many times the runner-up's pace, the wait is this share.
_NONE = 1e300  # The pace of a runner-up that there is not.
_LONGER = 3  # A step of order 8 for H, over a Runge-Kutta step for the whole flow.
_AGEING = 1.2  # For each step. A pace is the best of the last few, since new states slow any down.
_WEAK = 0.5  # The fastest loss rate times a Runge-Kutta step, above which kicks are no fewer.
_WORTH_SPLITTING = 1500  # Evaluations' worth of work that must be left, to repay a trial.
_FADED = 0.1  # Of the time left. Damping that acts more slowly than that is not stiff.


@dataclass(init=False)
class StepperChoice:
    """Work is counted in evaluations of the flow here, so that it compares across ranks."""

    method: str = ""
    energy: float = 0.0  # From which the exponential stepper counts its frequencies.
    judged: tuple[float, float] | None = None  # The time and energy at which `part` was found.
    effort: float = 0.0  # The work so far.
    step_pace: float = 0.0  # The present stepper's work for a unit of time. Zero if not known.
    second_pace: float = _NONE  # That of the runner-up in the last round of trials, ...
    ended_at: float = 0.0  # ... and the effort at which it ended.
    tried: str = ""  # The steppers of this round.
    trial_steps: int = 0  # Still to take. Until then the best stepper so far is in the next three.
    best_method: str = ""
    best_pace: float = 0.0
    best_h: float = 0.0

    def __init__(self, run: Run, printed: bool) -> None:
        self.run, self.spacing = run, Spacing()
        self.part: onsite.OnSite | None = None
        asked = run.settings.stepper
        self._may_be_exponential = asked == "exponential" or (asked == "auto" and not printed)
        self._may_split = not (printed or run.generator.equation.snapshot)
        self._looked = False

    @cached_property
    def _parts(self) -> Parts:
        return Parts(self.run.generator)

    def look(self) -> None:
        """Find the stiff part of K, once. A resumed run finds the same part again."""
        run, asked = self.run, self.run.settings.stepper
        if self._may_be_exponential and not self._looked:
            t, energy = self.judged = self.judged or (run.budget.t, self.energy)
            run.generator.at(t)
            part = onsite.find(run.generator, run.dims, energy)
            self.part = part if part.stiff or asked == "exponential" else None
            self._looked = True
        if asked == "split" and self._may_split:
            self.method = "split"
        elif self.method in ("", "exponential"):
            self.method = "exponential" if self.part else "explicit"

    def looks_again(self, stepper: Stepper, h: float) -> bool:
        """Find the stiff part anew, if its damping has faded. Returns whether it has."""
        if not isinstance(stepper, Krogstad):
            return False
        halved = stepper.faded > stepper.part.losses.sum()  # Then even tiny steps may suffer.
        if stepper.faded * (_FADED * self.run.budget.time_left if halved else h) < 1:
            return False
        self.judged, self._looked = (stepper.inside(self.run.budget.t), self.energy), False
        self.look()
        return True

    def stepper(self, equations: Equations) -> Stepper:
        if self.method == "split":
            assert isinstance(equations, FactorEquations)
            return Splitting(self.run, equations, self._parts, self.spacing)
        if self.method == "exponential" and self.part:
            return Krogstad(self.run, equations, self.part, self.energy)
        return DormandPrince(self.run, equations)

    def note(self, work: float, h: float, equations: Equations) -> None:
        """A step h has taken this work, in the unit of `costs`."""
        run, effort = self.run, work / equations.cost
        # At the default accuracy the first steps are far too short for any stiffness to show.
        phase = (run.budget.t + h - run.budget.origin) * run.generator.drift.sizes.sum()
        self.effort += effort * (phase > 1 or not run.settings.adaptive)
        self.step_pace = min(effort / h, _AGEING * self.step_pace or np.inf)
        self.trial_steps = max(self.trial_steps - 1, 0)

    def changes(self, control: StepControl, layout: Layout) -> bool:
        """Begin or end a trial, if that is due. Returns whether the stepper is another now."""
        if self.run.settings.stepper != "auto" or self.trial_steps:
            return False
        before = self.method
        if not self.tried:
            # A stepper that has fallen behind the runner-up is challenged sooner.
            wait = self.ended_at * (_SOON if self.step_pace > _BEHIND * self.second_pace else 1)
            if self.effort < self.ended_at + max(wait, _FIRST_TRIAL):
                return False
            self.second_pace = _NONE
        else:
            self.second_pace = min(self.second_pace, max(self.best_pace, self.step_pace))
            if self.best_pace < self.step_pace:
                self.method, self.step_pace = self.best_method, self.best_pace
                control.h = self.best_h
        self.best_method, self.best_pace, self.best_h = self.method, self.step_pace, control.h
        self.tried += before + " "
        h = self.spacing.unitary_h / _LONGER if self.method == "split" else control.h
        if rivals := [name for name in self._rivals(h, layout) if name not in self.tried]:
            self.method, self.step_pace, self.trial_steps = rivals[0], 0.0, _TRIAL_STEPS[rivals[0]]
            control.h = self.spacing.begin(_LONGER * h) if self.method == "split" else h
        else:
            self.tried, self.ended_at = "", self.effort
        return self.method != before

    def _rivals(self, h: float, layout: Layout) -> list[str]:
        """The steppers that could beat the present one. `h` is a likely Runge-Kutta step."""
        run, names, loss = self.run, [], self.run.generator.loss_rates().max()
        if (
            self._may_split
            and self.step_pace * run.budget.time_left > _WORTH_SPLITTING
            and loss * h < _WEAK
            and loss < _WEAK * run.generator.drift.sizes.sum()  # A soaring rank also shortens h.
            and memory.fits(16.0 * splitting.ARRAYS * layout.size)
        ):
            names.append("split")
        # At their limit of stability explicit steps make noise, which the rank would grow to hold.
        if not self.part or h * self.part.radius < _STABLE:
            names.append("explicit")
        if self.part:
            names.append("exponential")
        return names
