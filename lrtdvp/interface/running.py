"""One time evolution as the user sees it: set up from QuTiP's objects, with its `stats`."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from qutip import Qobj

from ..evolution.loop import Evolution
from ..evolution.ways import Start
from ..files.checkpoint import RunCheckpoint
from ..kernels.arrays import Real
from ..objects import operators, states
from ..objects.private_qutip import dims_of
from ..objects.result import ProgressBar
from ..space import preparation
from ..space.factors import Factors
from ..space.settings import Settings
from ..stepping.budget import Budget
from ..stepping.run import Limits, LowRankOutput, Outputs, Run
from . import alerts
from .checks import require_state, warn
from .convergence import DEFAULT_AIM
from .doubts import Doubts
from .recording import Recording

_SYMMETRY_CHECKS = 100  # Output times at which declared symmetries are checked in advance.


class Running:
    """`symmetries` is None to look for them. With `kets`, a ket stays a ket."""

    def __init__(
        self,
        given: operators.Operators,
        rho0: Qobj,
        times: Real,
        settings: Settings,
        symmetries: list[Qobj] | None,
        kets: bool,
        limits: Limits | None = None,
    ) -> None:
        began, H, equation = time.perf_counter(), given.H, given.equation
        require_state(rho0, H)
        given.require_lindblad_form(settings.aim)
        unitaries = None if symmetries is None else operators.unitaries(symmetries, given)
        self.time, ket = float(times[0]), kets and rho0.isket
        self.dims = dims_of(rho0 if ket else H)
        rho, self.trace = states.initial(rho0)
        samples = times[:: 1 + len(times) // _SYMMETRY_CHECKS]
        first = replace(settings, tol=limits.tolerances[0, 0]) if limits else settings
        generator, state, dropped = preparation.prepare(
            equation, rho, first, unitaries, samples, H.dims[0]
        )
        assert state is not None
        if ket:  # Diagonalising has cost the ket its phase.
            phase = np.vdot(state.columns(), rho0.full())
            state = Factors(state.layout, state.z * phase / abs(phase), state.weights)
        run = Run(generator, settings, H.dims[0], ket, Budget(self.time, self.time), limits=limits)
        run.budget.unavoidable += given.mismatch
        self.evolution = Evolution(run, Start(rho, state, dropped))
        inherited = states.doubt_of(rho0)
        earlier = inherited.bound if inherited else states.bound_of(rho0) / self.trace
        self.doubts = Doubts(self.evolution, inherited, earlier)
        #: Whether a missed tolerance has been warned about, or is not to be.
        self.quiet = False
        self.stats: dict[str, Any] = {
            "solver": "Low-rank Master Equation Evolution",
            "num_collapse": len(equation.jumps),
            "blocks": int(np.count_nonzero(generator.basis.dimensions)),
            "preparation time": time.perf_counter() - began,
            "run time": 0.0,
        }

    def _report(self, outputs: Outputs) -> None:
        ways, counts = self.evolution.ways, self.evolution.run.counts
        self.time, counts.peak_rank = float(outputs.times[-1]), max(counts.peak_rank, outputs.rank)
        self.stats.update(
            way=", ".join(ways.used),
            method=ways.current.method,
            steps=counts.steps,
            rejected=counts.rejected,
            evaluations=counts.evaluations,
            rank=outputs.rank,
            peak_rank=counts.peak_rank,
            error_bound=float(outputs.bound * self.trace),
        )
        settings = self.evolution.run.settings
        if settings.tol:
            self.stats["tol"] = settings.tol if settings.tol_given else float(outputs.bound)
        self._check(outputs.times[0], outputs.rank, outputs.bound)

    def _check(self, t: float, rank: int, bound: float) -> None:
        if not self.quiet and (cause := alerts.shortfall(self.evolution, bound)):
            self.quiet = True
            warn(
                f"The tolerance is not met from t = {t:g} on, at rank {rank}: {cause}. "
                "error_bound still holds."
            )

    def step(self, times: Real) -> Qobj:
        """To one time, with no end in sight."""
        began, evolution = time.perf_counter(), self.evolution
        lost, outputs = evolution.run.budget.truncation, self._reach(times)
        if self._tightens(outputs, lost):
            evolution.go_back()
            outputs = self._reach(times)
        state = self.doubts.as_qobj(outputs.state(0), outputs.bound, self.trace, self.dims)
        self.stats["run time"] += time.perf_counter() - began
        self._report(outputs)
        return state

    def _reach(self, times: Real) -> Outputs:
        evolution = self.evolution
        try:
            (outputs,) = evolution.evolve(times, False, alerts.Stopwatch(evolution, times[0]))
        except BaseException:
            if evolution.anchor:
                evolution.restore(evolution.anchor)  # A step may have been left halfway.
            self.time = max(self.time, evolution.run.budget.t)
            raise
        self.doubts.look_back()
        if isinstance(outputs, LowRankOutput):
            self.doubts.look(times[0], outputs.factors)
        return outputs

    def _tightens(self, outputs: Outputs, before: float) -> bool:
        """Lower the limit on the lost weight, if the rare levels of a `step`'s state need that.

        Returns whether the step is to be repeated. `before` is the weight lost up to its start.
        """
        run = self.evolution.run
        if not (run.settings.adaptive and isinstance(outputs, LowRankOutput)):
            return False
        levels = self.doubts.levels(outputs.times[0], np.array([[1.0], [0.0]]), 1.0)
        allowed = DEFAULT_AIM / levels.errors.sum() if levels else np.inf
        repeat = run.budget.truncation - before > allowed and run.limit[0] > 2 * allowed
        run.limits = Limits(outputs.times, np.minimum([[allowed], [np.inf]], run.settings.aim))
        return bool(repeat)

    def record(self, recording: Recording, checkpoint: RunCheckpoint) -> None:
        """Go through all the times. On a failure, the exception gets what was computed."""
        began, result = time.perf_counter(), recording.result
        if position := checkpoint.resume():
            recording.notes = position
            self.stats |= checkpoint.stats
        if result.times:
            self.time = result.times[-1]
            self._check(self.time, result.rank[-1], recording.bound)
        try:
            if len(result.times) < len(recording.times):
                self._fill(recording, checkpoint.offer)
        except BaseException as error:
            result._truncate(len(result._records))
            error.partial_result = result  # type: ignore[attr-defined]
            error.add_note(f"This exception's `partial_result` has {len(result.times)} outputs.")
            raise
        finally:
            self.stats["run time"] = time.perf_counter() - began
            result.stats.update(self.stats, top_level_weight=recording.top_weights)
            checkpoint.close()

    def _fill(self, recording: Recording, offer_checkpoint: Callable[[], None]) -> None:
        result, times, updates = recording.result, recording.times, 0
        shown = result.options["progress_bar"] not in ("", False, "base")
        stopwatch = alerts.Stopwatch(self.evolution, times[-1])

        def between_steps() -> None:
            offer_checkpoint()
            if not shown:
                stopwatch()

        with ProgressBar(result.options, len(times) - 1) as progress:
            for outputs in self.evolution.evolve(times[len(result.times) :], True, between_steps):
                self._report(outputs)
                recording.add(outputs)
                while shown and updates < len(result.times) - 1:
                    progress.update(outputs.rank)
                    updates += 1
        recording.finish()
