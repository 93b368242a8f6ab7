"""One call of `mesolve`: as many runs as it takes to resolve the values. That is mostly one."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from time import perf_counter
from typing import Any

import numpy as np

from ..backend import inf
from ..problem import COARSEST
from ..results import SPOILT, Result, attach
from .checkpoint import Checkpoint
from .estimates import DEFAULT_AIM, Refinement, complaints, first_tol
from .evolution import SMALL
from .progress import Progress
from .recording import Observable, Recording
from .run import Run, Start

#: Where no truncated run can resolve a value, so many entries are solved whole, in a minute.
_LAST_RESORT = 100 * SMALL


class Call:
    """The arguments of one call, for which `solve` returns the result.

    Attributes
    ----------
    complaints : list of str
        After that, the warnings that are due for the values.
    """

    def __init__(self, start: Start, e_ops: Any):
        self.start = start
        self.e_ops = e_ops
        self.settings = start.settings
        self.progress = Progress(self.settings.options)
        try:
            named = Result(e_ops, self.settings.options).e_ops
        except TypeError as error:
            raise TypeError(f"e_ops must hold Qobj, QobjEvo or callables: {error}") from error
        self.observables = [
            Observable(key, named[key].op, start.equation.dims, start.times) for key in named
        ]
        self.checkpoint = Checkpoint(start, self.observables)

    def _refinement(self) -> Refinement | None:
        """Return the plan for the first run, or None if the user has chosen the accuracy."""
        tol = self.settings.tol
        if not (aim := self.settings.expect_tol):
            return None if self.settings.chosen else Refinement(DEFAULT_AIM, tol, True)
        first = first_tol(aim, self.observables)
        # A loose run is of no use if atol or rtol are tight, or for a callable, which it may break.
        if tol == COARSEST and all(o.is_operator for o in self.observables):
            return Refinement(aim, first, False)
        return Refinement(aim, min(tol, first), True)

    def solve(self, quiet: bool, on_start: Callable) -> Result:
        """Return the result of the last run. A `quiet` one does not warn of a missed `tol`.

        Each `Run` is given to `on_start`, so that its `stats` can be watched.
        """
        plan = self._refinement()
        small = SMALL
        start = self.start
        if self.checkpoint.saved:
            position = self.checkpoint.position
            if position.get("plan"):
                plan = Refinement(**position["plan"])
            elif not self.settings.expect_tol:  # A run of an earlier release ends as it began.
                plan = None
            start = start.moved_to(position["state"], position["budget"]["t"])
        while small:
            settings = copy(self.settings)
            if plan:
                settings.tol = plan.tol
                settings.default_accuracy &= plan.adaptive
            run = Run(start, settings, plan.limits if plan else inf, small)
            on_start(run)
            run.quiet = any([quiet, settings.expect_tol, plan and plan.previous])
            result = Result(self.e_ops, settings.options, solver="lrtdvp")
            recording = Recording(result, self.observables, run, plan)
            if start is not self.start:
                self.checkpoint.restore(recording)
                start = self.start
            self._record(recording)
            small = self._next_run(recording, small)
        self._inherit(result)
        return result

    def _record(self, recording: Recording) -> None:
        """Go through the times that are left. On a failure, the exception gets what there is."""
        run = recording.run
        result = recording.result
        checkpoint = self.checkpoint
        progress = self.progress
        progress.began = perf_counter()  # An earlier run says nothing of this one's pace.
        checkpoint.anchor = None  # That of an earlier run does not go with these outputs.
        times = self.start.times[len(result.times) :]
        try:
            with progress.bar(max(len(times) - 1, 1)):
                for output in run.through(times, True) if len(times) else ():
                    if output:
                        run.report(output)
                        recording.add(output)
                        if output.t > times[0]:
                            progress.update(output.state.rank, 0)
                    else:
                        checkpoint.anchor = run.position()
                        if checkpoint.due:
                            checkpoint.store(recording)
                        if done := run.t - run.start.t:
                            progress.foresee(run.way.rank, (times[-1] - run.t) / done)
            checkpoint.anchor = run.position()
        except BaseException as error:
            attach(
                error, result, f"This exception's `partial_result` has {len(result.times)} outputs."
            )
            raise
        finally:
            run.stats["run time"] = perf_counter() - progress.began
            result.stats |= run.stats
            if checkpoint.path and checkpoint.anchor:
                with suppress(OSError, TypeError):  # It must not hide the result or an error.
                    checkpoint.store(recording)

    def _next_run(self, recording: Recording, small: float) -> float:
        """Tighten the plan, and return the number of entries up to which the next run starts whole.

        0 means that the values are settled, or that nothing helps and a complaint is entered.
        """
        run = recording.run
        plan = recording.plan
        spent = recording.spent
        found = recording.judged()
        names = [v.label for v in found if v.spoilt]
        if plan:
            keeps_state = recording.result.final_state and not self.settings.expect_tol
            if keeps_state and (levels := run.levels(spent, self.start.errors[0])):
                found.append(levels)
            careful = sum(run.budget.errors) <= COARSEST
            names = [v.label for v in found if any(plan.unsettled(v, spent, careful))]
            if not run.obstacle and plan.tighten(found, spent, careful):
                return inf if "whole" in run.ways else small
            if names and run.may_go_whole and small < run.start.entries <= _LAST_RESORT:
                return _LAST_RESORT
        self.complaints = complaints(names, self.settings, run.obstacle)
        return 0

    def _inherit(self, result: Result) -> None:
        """Add the errors of a truncated initial state, and warn of what these alone may spoil."""
        for i, o in enumerate(self.observables):
            if self.start.errors[0] and o.is_operator:
                error, zero = self.start.rho0.data.error_of(o.largest)
                result.expect_error[i] += error
                if error > SPOILT * max(zero, *np.abs(result.e_data[o.key])):
                    self.complaints.append(
                        f"The truncation of rho0 may have spoilt {o.name}. Compute rho0 with these "
                        "e_ops, and no tol."
                    )
