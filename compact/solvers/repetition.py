"""One call of `mesolve`: as many runs as it takes to resolve the values. That is mostly one."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from qutip import QobjEvo

from ..backend import Real
from ..lowrank.accuracy import COARSEST
from ..problem.settings import Settings
from ..results.result import Result
from ..results.sensitivity import SPOILT
from . import checkpoint
from .checkpoint import Checkpoint
from .estimates import Values, complaint
from .evolution import SMALL, Limits
from .progress import Progress
from .recording import Observable, Recording
from .refinement import DEFAULT_AIM, Refinement
from .run import Run, Start

#: Under `expect_tol` the first run has this many times that as its tol, but at most the second
#: figure. The bound is often a hundred times the error of one observable.
_BOUND_PER_ERROR, _LOOSEST = 100, 0.1
#: Low rank is dearer in a repeated run. That starts whole up to `SMALL` entries times the rank of
#: the last, or at most times this.
_DEARER = 10
#: Where no truncated run can resolve a value, so many entries are solved whole, in a minute.
_LAST_RESORT = 100 * SMALL


class Call:
    """The arguments of one call, for which `solve` returns the result."""

    def __init__(
        self,
        H: QobjEvo,
        start: Start,
        times: Real,
        e_ops: Any,
        options: dict,
        mismatch: float,
    ):
        self.start, self.times, self.e_ops = start, times, e_ops
        self.options, self.mismatch = options, mismatch
        #: The warnings that are due for the values.
        self.complaints: list[str] = []
        try:
            named = Result(e_ops, options).e_ops
        except TypeError as error:
            raise TypeError(f"e_ops must hold Qobj, QobjEvo or callables: {error}") from error
        self.observables = [Observable(key, e_op.op, H, times) for key, e_op in named.items()]

    def _refinement(self, settings: Settings) -> Refinement | None:
        """Return the plan for the first run, or None if the user has chosen the accuracy."""
        if self.options.keys() & {"tol", "rank", "eps_max"}:
            return None
        if not (aim := settings.expect_tol):
            return Refinement(DEFAULT_AIM, settings.tol, True)
        if not self.observables:
            raise ValueError("options['expect_tol'] applies to e_ops, and there are none. Use tol.")
        # A loose run is of no use if atol or rtol are tight, or for a callable, which it may break.
        loose = settings.tol == COARSEST and all(o.largest is not None for o in self.observables)
        tol = min(_LOOSEST if loose else settings.tol, _BOUND_PER_ERROR * aim)
        return Refinement(aim, tol, not loose)

    def solve(self, settings: Settings, quiet: bool) -> tuple[Result, Run]:
        """Return the result, and the last run. A `quiet` one does not warn of a missed `tol`."""
        plan = self._refinement(settings)
        small = SMALL
        start = self.start
        self.checkpoint = Checkpoint(self.start, self.times, self.observables, self.options)
        if saved := self.checkpoint.read():
            position = saved["position"]
            if position.get("plan"):
                plan = Refinement(**position["plan"])
            elif not settings.expect_tol:  # A run of an earlier release ends as it began.
                plan = None
            start = self.start.moved_to(position["state"], position["budget"]["t"])
        while True:
            own, limits = settings, None
            if plan:
                by_default = settings.default_accuracy and plan.adaptive
                own = replace(settings, tol=plan.tol, default_accuracy=by_default)
                limits = None if plan.limits is None else Limits(self.times, plan.limits)
            run = Run(start, own, self.mismatch, limits, small)
            run.quiet = bool(quiet or settings.expect_tol or limits)
            result = Result(self.e_ops, self.options, solver="lrtdvp")
            recording = Recording(result, self.observables, run, judging=bool(plan))
            if saved:
                checkpoint.restore(recording, saved)
            saved, start = None, self.start
            self._record(recording, plan)
            judged = recording.judged()
            recording.result.expect_error = recording.expect_errors(judged)
            if not (run.truncated and plan):
                spoilt = [v.label for v in judged if v and v.spoilt]
                self.complaints += [complaint(spoilt, self.options, "")] if spoilt else []
                break
            if (limit := self._next_run(plan, recording, judged, small)) is None:
                break
            small = limit
        self._inherit(recording.result)
        return recording.result, run

    def _record(self, recording: Recording, plan: Refinement | None) -> None:
        """Go through the times that are left. On a failure, the exception gets what there is."""
        began = time.perf_counter()
        run = recording.run
        result = recording.result
        times = self.times[len(result.times) :]
        progress = Progress(self.options, run, max(len(times) - 1, 1), self.times[-1])
        try:
            for output in run.through(times, True) if len(times) else ():
                if not output:
                    self.checkpoint.offer(recording, plan)
                    progress.step()
                    continue
                run.report(output, "tol" in self.options)
                recording.add(output, last=len(result.times) == len(self.times) - 1)
                if output.t > times[0]:
                    progress.update(output.state.rank)
            self.checkpoint.mark(run)
        except BaseException as error:
            error.partial_result = result  # type: ignore[attr-defined]
            error.add_note(f"This exception's `partial_result` has {len(result.times)} outputs.")
            raise
        finally:
            progress.bar.finished()
            run.stats["run time"] = time.perf_counter() - began
            result.stats |= run.stats
            self.checkpoint.close(recording, plan)

    def _next_run(
        self, plan: Refinement, recording: Recording, judged: list[Values | None], small: float
    ) -> float | None:
        """Tighten the plan, and return the number of entries up to which the next run starts whole.

        None means that the values are settled, or that nothing helps and a complaint is entered.
        """
        run = recording.run
        spent = recording.spent
        result = recording.result
        if plan.previous and run.settings.expect_tol:
            changes = [plan.changes(v, spent).max() if v else np.nan for v in judged]
            result.expect_error = np.fmin(
                result.expect_error, np.multiply(changes, self.start.trace)
            )
        if result.final_state is not None and not run.settings.expect_tol:
            judged = [*judged, run.levels(spent, chained=bool(self.start.errors[0]))]
        found = [values for values in judged if values]
        unsettled = [
            plan.unsettled(values, spent, run.budget.bound <= COARSEST) for values in found
        ]
        if not np.any(unsettled):
            return None
        if not run.obstacle and plan.tighten(found, unsettled, spent):
            return np.inf if "whole" in run.ways else SMALL * min(run.counts["peak_rank"], _DEARER)
        if run.may_go_whole and small < run.problem.entries <= _LAST_RESORT:
            return _LAST_RESORT
        names = [v.label for v, times in zip(found, unsettled, strict=True) if times.any()]
        self.complaints.append(complaint(names, self.options, run.obstacle))
        return None

    def _inherit(self, result: Result) -> None:
        """Add the errors of a truncated initial state, and warn of what these alone may spoil."""
        spoilt = []
        for i, (o, column) in enumerate(zip(self.observables, result.e_data.values(), strict=True)):
            if self.start.errors[0] and o.largest is not None:
                error, zero = self.start.rho0.data.error_of(o.largest)
                result.expect_error[i] += error
                spoilt += [o.name] * bool(error > SPOILT * max(np.abs(column).max(), zero))
        if spoilt:
            self.complaints.append(
                f"The truncation of rho0 may have spoilt {', '.join(spoilt)}. Compute rho0 with "
                "these e_ops, and no tol."
            )
