"""`mesolve` and `MESolver`: QuTiP's interface to the time evolution."""

import time
from collections.abc import Mapping
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from ..files.checkpoint import Checkpoint, RunCheckpoint
from ..kernels import threads
from ..kernels.arrays import Real
from ..objects import operators
from ..objects.operators import NeedsQutip
from ..objects.result import Result
from ..space.settings import Settings
from ..stepping.run import Limits
from . import handover
from . import options as option_checks
from .checks import AccuracyWarning, checked_times, warn
from .recording import Recording
from .repetition import Repetition, by_default
from .running import Running

__all__ = ["AccuracyWarning", "MESolver", "mesolve"]

#: Up to this dimension no thread helps, and claiming BLAS's would take a third of a `step`.
_NO_THREADS = 32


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

        - ``tol``: the trace distance to the exact state allowed over the whole run. Without it
          that is at most 1e-3, far less where that is cheap, and the run is repeated until each
          value of `e_ops` is within 3%.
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
        If a limit in `options`, memory or rounding keeps the state or a value from its accuracy.

    Examples
    --------
    >>> a = qutip.destroy(10)
    >>> result = lrtdvp.mesolve(a.dag() * a, qutip.basis(10, 3), [0, 1], [a], e_ops=[a.dag() * a])
    >>> print(f"{result.expect[0][-1]:.6f} = {3 / np.e:.6f}", result.stats["way"])
    1.103638 = 1.103638 whole
    """
    times, c_ops = checked_times(tlist), operators.as_list(c_ops)
    try:
        evos = operators.read(H, c_ops, args, times)
        solver = MESolver(evos[0], evos[1:], options=options)
        solver._kets_stay_kets = len(evos) == 1
        return solver._run(rho0, times, e_ops)
    except NeedsQutip as error:
        reason = error.with_traceback(None)
    evos = [QobjEvo(operator, args=args, tlist=times) for operator in (H, *c_ops)]
    kets = not c_ops and rho0.isket and not evos[0].issuper
    theirs = handover.Solver(reason, evos, option_checks.for_solver(options), kets=kets)
    return theirs.run(rho0, times, e_ops=e_ops)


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
    _quiet = False  # Whether the caller judges the accuracy, so that there is no AccuracyWarning.
    _latest: tuple[Qobj, float] | None = None  # The state and time of the last `start` or `step`.

    def __init__(
        self, H: Qobj | QobjEvo, c_ops: Any = None, *, options: Mapping[str, Any] | None = None
    ) -> None:
        began = time.perf_counter()
        jumps = operators.as_list(c_ops)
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
        self._running: Running | None = None
        self._handed_over: handover.Solver | None = None
        self.stats: dict[str, Any] = {}
        self._init_time = time.perf_counter() - began

    def __copy__(self) -> "MESolver":
        """A copy goes on by itself, with its own `args`."""
        return deepcopy(self)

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
        self._running = None
        self._handed_over = handover.Solver(reason, self._given, self._options, self._args)
        self.stats = handover.stats(reason, self._handed_over.size)
        return self._handed_over

    def _begin(
        self,
        rho0: Qobj,
        times: Real,
        settings: Settings,
        look: bool = True,
        limits: Limits | None = None,
    ) -> Running:
        """Without `look`, no symmetries are sought."""
        symmetries = self.options.get(
            "symmetries", None if look and not settings.moving_only else []
        )
        self._running = self._handed_over = None
        self._running = Running(
            self._operators, rho0, times, settings, symmetries, self._kets_stay_kets, limits
        )
        self.stats = self._running.stats
        self.stats["init time"] = self._init_time
        return self._running

    def _update(self, args: dict[str, Any]) -> None:
        self._args = self._args | args
        if self._reason or self._operators.equation.constant:
            return
        self._operators.update(args)
        if self._running:
            self._running.evolution.interrupt()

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
        self._running = self._latest = None
        self._update(args or {})
        try:
            return self._run(state0, times, e_ops)
        except NeedsQutip as error:
            reason = error.with_traceback(None)
        return self._hand_over(reason).run(state0, times, e_ops=e_ops)

    def _run(self, state0: Qobj, times: Real, e_ops: Any) -> Result:
        """Run as often as it takes to resolve the values asked for. That is mostly once."""
        settings, path = self._settings(), self.options.get("checkpoint_file")
        file = Checkpoint(path) if path else None
        new_recording = partial(Recording, e_ops, self.options, self._operators.H, times)
        recording = new_recording()
        plan = Repetition.of(settings, recording, file.position if file else {})
        with threads.claimed():
            self._evolve(state0, recording, settings, file, plan)
            while plan.goes_on(recording):
                recording = new_recording()
                self._evolve(state0, recording, settings, file and file.afresh(), plan)
        spoilt = ", ".join(recording.inherit())
        if plan.complaint and not self._quiet:
            warn(plan.complaint)
        if spoilt and not self._quiet:
            warn(
                f"The truncation of rho0 may have spoilt {spoilt}. Compute rho0 with these e_ops, "
                "and no tol."
            )
        return recording.result

    def _evolve(
        self,
        state0: Qobj,
        recording: Recording,
        asked: Settings,
        file: Checkpoint | None,
        plan: Repetition,
    ) -> None:
        """One run, which fills the `recording`."""
        times, tolerances = recording.times, plan.study.limits if plan.study else None
        limits = None if tolerances is None else Limits(times, tolerances)
        running = self._begin(state0, times, plan.settings(asked), plan.looked, limits)
        running.evolution.run.affordable = plan.whole
        running.evolution.ways.accuracy.floor = recording.floor = plan.floor
        running.quiet = self._quiet or bool(asked.expect_tol or limits)
        recording.begin(running.doubts, running.trace, running.dims, pointwise=bool(plan.study))
        checkpoint = RunCheckpoint(file, running.evolution, recording.result, times, state0, asked)
        checkpoint.notes = lambda: plan.notes | recording.notes
        running.record(recording, checkpoint)

    def start(self, state0: Qobj, t0: float) -> None:
        """Set the state and the time from which `step` goes on."""
        for name, instead in (("checkpoint_file", "lrtdvp.save"), ("expect_tol", "tol")):
            if self.options.get(name):
                raise ValueError(f"options[{name!r}] needs `run`. With `step`, use {instead}.")
        times = checked_times([t0], "t0")
        self._running, self._latest = None, (state0, t0)
        self._update({})
        try:
            with threads.claimed():
                self._begin(state0, times, by_default(self._settings()))
        except NeedsQutip as error:
            self._hand_over(error.with_traceback(None)).theirs.start(state0, t0)

    def step(self, t: float, *, args: dict[str, Any] | None = None, copy: bool = True) -> Qobj:
        """Evolve to `t` and return the state. New `args` apply from the previous time on.

        All steps together stay within ``tol``. `copy` has no effect: states are never reused.
        """
        if self._handed_over:
            self._args = self._args | (args or {})
            return self._handed_over.step(t, args)
        if (running := self._running) is None:
            raise RuntimeError("The `start` method must be called first.")
        ordinary = isinstance(t, float) and running.time <= t < np.inf
        times = np.array([t]) if ordinary else checked_times([running.time, t], "t")[1:]
        if args:
            self._update(args)
        try:
            with threads.claimed() if running.dims.shape[0] > _NO_THREADS else nullcontext():
                state = running.step(times)
        except NeedsQutip as error:  # H has turned out not to be Hermitian.
            if self._latest is None:
                raise
            self._hand_over(error.with_traceback(None)).theirs.start(*self._latest)
            return self.step(t)
        self._latest = state, t
        return state


class InnerSolver(MESolver):
    """For a run inside another calculation, which judges the errors and warns by itself."""

    _quiet = True
    #: The most that `tol` may be. Unlike that option, it leaves the default accuracy in force.
    ceiling = np.inf

    def _settings(self) -> Settings:
        settings = super()._settings()
        return replace(settings, tol=min(settings.aim, self.ceiling))
