"""`mesolve` and `MESolver`: QuTiP's interface to the time evolution."""

import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from ..evolution.budget import Budget
from ..evolution.loop import Evolution
from ..evolution.run import Outputs, Run
from ..evolution.ways import Start
from ..files.checkpoint import Checkpoint, RunCheckpoint
from ..kernels import threads
from ..kernels.arrays import Real
from ..objects import operators, states
from ..objects.operators import NeedsQutip
from ..objects.private_qutip import dims_of
from ..objects.result import ProgressBar, Result
from ..space import preparation
from ..space.factors import Factors
from ..space.settings import Settings
from . import alerts, handover
from . import options as option_checks
from .checks import AccuracyWarning, checked_times, require_state, warn
from .convergence import Study
from .recording import Recording, as_qobj

__all__ = ["AccuracyWarning", "MESolver", "mesolve"]

_SYMMETRY_CHECKS = 100  # Output times at which declared symmetries are checked in advance.


def mesolve(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve the Lindblad equation: at an adaptive low rank, or whole where that is cheaper.

    Parameters
    ----------
    H : Qobj, QobjEvo, or anything that QobjEvo takes
        The Hamiltonian. A Liouvillian, like all else that has no low-rank form, goes to QuTiP.
    rho0 : Qobj
        A ket or a positive operator; also an earlier low-rank result, or `lrtdvp.state(z, B)`.
    tlist : array_like
        The output times, in order. The evolution starts at the first.
    c_ops : one operator or a list, in any of the forms of H, optional
        The jump operators. With none, a ket evolves into kets, as in QuTiP.
    e_ops : Qobj, QobjEvo or f(t, state), or a list or dict of these, optional
        What to evaluate at each output time.
    args : dict, optional
        Arguments of the time-dependent coefficients.
    options : dict, optional
        The main ones follow; docs/reference.md has them all.

        - ``tol``: the trace distance to the exact state allowed over the whole run (1e-3).
        - ``expect_tol``: instead, the error aimed for in each of `e_ops`, relative to its size.
        - ``rank``, ``max_rank``: a fixed rank; a cap on the adaptive one.
        - ``symmetries``: commuting unitaries that permute basis states, up to phases. By
          default those of a lattice are found.
        - ``checkpoint_file``: a file from which a killed run goes on.
        - ``eps_max``, ``eps_min``, ``control``, ``checkpoint_interval``: the paper's threshold
          rule, in place of ``tol``.
        - ``equations``: ``"factor"`` or ``"printed"``, with ``pinv``, ``pinv_atol``, ``pinv_rtol``.
        - ``stepper``, ``blocks``: override the automatic choices.
        - QuTiP's own, such as ``max_step``, ``store_states`` and ``progress_bar``.

    Returns
    -------
    qutip.Result
        With the further arrays ``rank``, ``chi``, ``error_bound`` and ``expect_error``. If the run
        is interrupted or fails, the exception carries what was computed, as ``partial_result``.

    Warns
    -----
    AccuracyWarning
        If ``tol`` is missed, or an expectation value is so small that the truncation may spoil it.

    Examples
    --------
    >>> a = qutip.destroy(10)
    >>> result = lrtdvp.mesolve(a.dag() * a, qutip.basis(10, 3), [0, 1], [a], e_ops=[a.dag() * a])
    >>> print(f"{result.expect[0][-1]:.6f} = {3 / np.e:.6f}", result.stats["way"])
    1.103638 = 1.103638 whole
    """
    times = checked_times(tlist)
    try:
        evos = operators.read(H, c_ops, args, times)
        solver = MESolver(evos[0], evos[1:], options=options)
        solver._kets_stay_kets = len(evos) == 1
        return solver._run(rho0, times, e_ops)
    except NeedsQutip as error:
        reason = error.with_traceback(None)
    checked, size = option_checks.for_solver(options), handover.dimension(H, rho0)
    handover.allow(reason, size, checked)
    named = {"e_ops": e_ops, "args": args, "options": handover.qutip_options(checked)}
    return handover.result(qutip.mesolve(H, rho0, times, c_ops, **named), reason, size, checked)


class MESolver:
    """A reusable solver, with the `run`, `start` and `step` of `qutip.MESolver`.

    Parameters
    ----------
    H : Qobj or QobjEvo
    c_ops : Qobj, QobjEvo or a list of these, optional
    options : dict, optional
        As for `mesolve`. Changes to the attribute ``options`` apply from the next `run` or `start`.

    Attributes
    ----------
    stats : dict
        Counts of the work done so far, with the present ``rank`` and ``error_bound``.

    Examples
    --------
    >>> solver = lrtdvp.MESolver(qutip.sigmaz(), [qutip.sigmam()])
    >>> solver.start(qutip.basis(2, 0), 0)
    >>> print(f"{solver.step(np.log(4)).diag()[0]:.6f}")
    0.250000
    """

    name = "lrtdvp"
    ExpectFeedback = staticmethod(qutip.MESolver.ExpectFeedback)
    StateFeedback = staticmethod(qutip.MESolver.StateFeedback)
    _kets_stay_kets = False

    def __init__(
        self, H: Qobj | QobjEvo, c_ops: Any = None, *, options: Mapping[str, Any] | None = None
    ) -> None:
        began = time.perf_counter()
        jumps = c_ops if isinstance(c_ops, list | tuple) else [] if c_ops is None else [c_ops]
        if not all(isinstance(operator, Qobj | QobjEvo) for operator in (H, *jumps)):
            raise TypeError("H and each of c_ops must be a Qobj or a QobjEvo.")
        self._options = option_checks.for_solver(options)
        self._given, self._args = [H, *jumps], dict[str, Any]()
        self._reason: Exception | None = None  # Why these operators need QuTiP's solver.
        try:
            H, *jumps = operators.read(H, jumps)
            self._operators = operators.Operators(H, jumps)
        except NeedsQutip as error:
            self._reason = error.with_traceback(None)
        self._evolution: Evolution | None = None
        self._handed_over: handover.Solver | None = None
        self.stats: dict[str, Any] = {}
        self._init_time = time.perf_counter() - began

    @property
    def options(self) -> dict[str, Any]:
        return self._options

    @options.setter
    def options(self, changes: Mapping[str, Any] | None) -> None:
        """As in QuTiP, assigning keeps the entries that it does not name. None resets one."""
        self._options = option_checks.for_solver({**self._options, **(changes or {})})

    def _settings(self) -> Settings:
        if self._reason:
            raise type(self._reason)(*self._reason.args)
        self._options = option_checks.for_solver(self._options)
        return option_checks.settings(self._options)

    def _hand_over(self, reason: Exception) -> handover.Solver:
        evos = [QobjEvo(operator, args=self._args or None) for operator in self._given]
        self._evolution, self._handed_over = None, handover.Solver(reason, evos, self._options)
        self.stats = handover.stats(reason, self._handed_over.size)
        return self._handed_over

    def _begin(self, rho0: Qobj, times: Real, settings: Settings, look: bool = True) -> Evolution:
        """Without `look`, no symmetries are sought."""
        began, H, equation = time.perf_counter(), self._operators.H, self._operators.equation
        require_state(rho0, H)
        declared = self.options.get("symmetries", None if look and not settings.moving_only else [])
        unitaries = None if declared is None else operators.unitaries(declared, self._operators)
        self._evolution = self._handed_over = None
        self._warned, self._time, ket = False, float(times[0]), self._kets_stay_kets and rho0.isket
        self._dims = dims_of(rho0 if ket else H)
        rho, self._trace = states.initial(rho0)
        samples = times[:: 1 + len(times) // _SYMMETRY_CHECKS]
        generator, state, dropped = preparation.prepare(
            equation, rho, settings, unitaries, samples, dims=H.dims[0]
        )
        assert state is not None
        if ket:  # Diagonalising has cost the ket its phase.
            phase = np.vdot(state.columns(), rho0.full())
            state = Factors(state.layout, state.z * phase / abs(phase), state.weights)
        run = Run(generator, settings, H.dims[0], ket, Budget(self._time, self._time))
        self._evolution = Evolution(run, Start(rho, state, dropped))
        self.stats = {
            "solver": "Low-rank Master Equation Evolution",
            "num_collapse": len(equation.jumps),
            "blocks": int(np.count_nonzero(generator.basis.dimensions)),
            "init time": self._init_time,
            "preparation time": time.perf_counter() - began,
            "run time": 0.0,
        }
        return self._evolution

    def _report(self, evolution: Evolution, outputs: Outputs) -> None:
        """Keep `stats` and the user informed."""
        counts, self._time = evolution.run.counts, float(outputs.times[-1])
        counts.peak_rank = max(counts.peak_rank, outputs.rank)
        self.stats.update(
            way=", ".join(evolution.ways.used),
            method=evolution.ways.current.method,
            steps=counts.steps,
            rejected=counts.rejected,
            evaluations=counts.evaluations,
            rank=outputs.rank,
            peak_rank=counts.peak_rank,
            error_bound=float(outputs.bound * self._trace),
        )
        if not self._warned and (cause := alerts.shortfall(evolution, outputs.bound)):
            self._missed(cause, outputs.times[0], outputs.rank)

    def _missed(self, cause: str, t: float, rank: int) -> None:
        self._warned = True
        warn(
            f"The tolerance is not met from t = {t:g} on, at rank {rank}: {cause}. "
            "error_bound still holds."
        )

    def _update(self, args: dict[str, Any] | None) -> None:
        if args:
            self._args = self._args | args
            if not self._reason:
                self._operators.update(args)
            if self._evolution and not self._evolution.run.generator.constant:
                self._evolution.interrupt()

    def run(
        self,
        state0: Qobj,
        tlist: ArrayLike,
        *,
        e_ops: Any = None,
        args: dict[str, Any] | None = None,
    ) -> Result:
        """Evolve `state0` from ``tlist[0]``. Arguments and result are those of `mesolve`."""
        times = checked_times(tlist)
        self._update(args)
        try:
            return self._run(state0, times, e_ops)
        except NeedsQutip as error:
            reason = error.with_traceback(None)
        return self._hand_over(reason).run(state0, times, e_ops=e_ops)

    def _run(self, state0: Qobj, times: Real, e_ops: Any) -> Result:
        settings, path = self._settings(), self.options.get("checkpoint_file")
        file = Checkpoint(path) if path else None
        with threads.claimed():
            if settings.expect_tol:
                return self._converge(state0, times, e_ops, settings, file)
            recording = self._evolve(state0, times, e_ops, settings, file)
        if spoilt := recording.spoilt():
            remedy = (
                "Raise the rank"
                if settings.rank or settings.eps_max
                else "Set options['expect_tol'], say to 1e-2"
            )
            warn(f"The truncation may have spoilt {', '.join(spoilt)}. {remedy}; or lower tol.")
        return recording.result

    def _converge(
        self, state0: Qobj, times: Real, e_ops: Any, settings: Settings, file: Checkpoint | None
    ) -> Result:
        assert settings.expect_tol
        kinds = Recording(e_ops, self.options, self._operators.H, times).observables.values()
        if not kinds:
            raise ValueError("options['expect_tol'] applies to e_ops, and there are none. Use tol.")
        # A loose run is of no use if atol or rtol are tight, or for a callable, which it may break.
        loose = settings.tol == option_checks.DEFAULT_TOL and all(o.is_operator for o in kinds)
        saved = file.position.get("study") if file else None
        study = (
            Study(**saved)
            if saved
            else Study.of(settings.expect_tol, None if loose else settings.tol)
        )
        while True:
            recording = self._evolve(state0, times, e_ops, settings, file, study)
            unsettled = study.unsettled(recording)
            if not unsettled.any() or not study.go_on(recording, unsettled):
                break
            file = file and file.afresh()
        recording.result.stats["tol"] = self.stats["tol"] = study.tol
        if unsettled.any():
            names = [
                o.name
                for o, bad in zip(recording.observables.values(), unsettled, strict=True)
                if bad
            ]
            cause = alerts.shortfall(recording.evolution, recording.bound)
            warn(
                f"expect_tol is not confirmed for {', '.join(names)} at tol = {study.tol:.1e}: "
                f"{cause or 'it is zero, or too small to resolve'}. See expect_error."
            )
        return recording.result

    def _evolve(
        self,
        state0: Qobj,
        times: Real,
        e_ops: Any,
        asked: Settings,
        file: Checkpoint | None,
        study: Study | None = None,
    ) -> Recording:
        """One run through `times`, from the start or from the checkpoint."""
        began, recording = (
            time.perf_counter(),
            Recording(e_ops, self.options, self._operators.H, times),
        )
        result, saved = recording.result, file.position if file else {}
        # A run goes on as it began, even if that was under the defaults of an earlier release.
        tol, look = study.tol if study else saved.get("tol") or asked.tol, saved.get("looked", True)
        evolution = self._begin(state0, times, replace(asked, tol=tol if asked.tol else None), look)
        self._warned = study is not None
        recording.begin(evolution, self._trace, self._dims)
        checkpoint = RunCheckpoint(file, evolution, result, times, state0, asked)
        checkpoint.notes = lambda: {
            "tol": tol,
            "looked": look,
            "study": study and asdict(study),
            **recording.notes,
        }
        if checkpoint.resume():
            recording.notes = saved
            self.stats |= checkpoint.stats
            if (
                result.times
                and (cause := alerts.shortfall(evolution, recording.bound))
                and not study
            ):
                self._missed(cause, result.times[-1], result.rank[-1])
        try:
            self._record(evolution, recording, checkpoint.offer)
        except BaseException as error:
            result._truncate(len(result._records))
            error.partial_result = result  # type: ignore[attr-defined]
            error.add_note(f"This exception's `partial_result` has {len(result.times)} outputs.")
            raise
        finally:
            self.stats["run time"] = time.perf_counter() - began
            result.stats.update(self.stats, top_level_weight=recording.top_weights)
            checkpoint.close()
        return recording

    def _record(
        self, evolution: Evolution, recording: Recording, offer: Callable[[], None]
    ) -> None:
        times, done = recording.times, len(recording.result.times)
        if done == len(times):  # From a finished checkpoint.
            self._time = float(times[-1])
            return
        shown = self.options["progress_bar"] not in ("", False, "base")
        progress, stopwatch = (
            ProgressBar(self.options, len(times) - 1),
            alerts.Stopwatch(evolution, times[-1]),
        )

        def between_steps() -> None:
            offer()
            if not shown:
                stopwatch()

        updates = 0
        try:
            for outputs in evolution.evolve(times[done:], True, between_steps):
                self._report(evolution, outputs)
                recording.add(outputs)
                while shown and updates < len(recording.result.times) - 1:
                    progress.update(outputs.rank)
                    updates += 1
        finally:
            progress.finish()
        recording.finish()

    def start(self, state0: Qobj, t0: float) -> None:
        """Set the state and the time from which `step` goes on."""
        for name, instead in (("checkpoint_file", "lrtdvp.save"), ("expect_tol", "tol")):
            if self.options.get(name):
                raise ValueError(f"options[{name!r}] needs `run`. With `step`, use {instead}.")
        times = checked_times([t0], "t0")
        try:
            with threads.claimed():
                self._begin(state0, times, self._settings())
        except NeedsQutip as error:
            self._hand_over(error.with_traceback(None)).theirs.start(state0, t0)

    def step(self, t: float, *, args: dict[str, Any] | None = None, copy: bool = True) -> Qobj:
        """Evolve to `t` and return the state. New `args` apply from the previous time on.

        All steps together stay within ``tol``. `copy` has no effect: states are never reused.
        """
        if self._handed_over:
            return self._handed_over.theirs.step(t, args=args)
        if self._evolution is None:
            raise RuntimeError("The `start` method must be called first.")
        began, evolution = time.perf_counter(), self._evolution
        ordinary = isinstance(t, float) and self._time <= t < np.inf
        times = np.array([t]) if ordinary else checked_times([self._time, t], "t")[1:]
        self._update(args)
        with threads.claimed():
            try:
                (outputs,) = evolution.evolve(times, False, alerts.Stopwatch(evolution, times[0]))
            except BaseException:
                if evolution.anchor:
                    evolution.restore(evolution.anchor)  # A step may have been left halfway.
                self._time = max(self._time, evolution.run.budget.t)
                raise
            state = as_qobj(outputs.state(0), self._trace, self._dims)
        self.stats["run time"] += time.perf_counter() - began
        self._report(evolution, outputs)
        return state
