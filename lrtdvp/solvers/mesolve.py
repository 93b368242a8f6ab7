"""`mesolve` and `MESolver`: QuTiP's interface to the time evolution."""

from collections.abc import Mapping
from copy import deepcopy
from time import perf_counter
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo
from qutip.core.cy.qobjevo import _Feedback

from ..backend import Real, inf, require_finite
from ..problem import Contents, NeedsQutip, as_list, evolving, read_equation
from ..results import Result, warn
from .handover import Handover
from .options import checked_options, settings_of
from .repetition import Call
from .run import Run, Start

#: The most by which arrays on jump operators may differ from QuTiP's reading of them, as shares of
#: `tol` and of the chance of their jumps.
_MISMATCH_OF_TOL, _MISMATCH_OF_NOISE = 0.02, 1e-3


def checked_times(tlist: ArrayLike, name: str = "tlist") -> Real:
    """Return the times as an array, or refuse them by this name."""
    times = np.asarray(tlist)
    if times.ndim != 1 or not times.size or times.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a flat, non-empty sequence of real numbers.")
    require_finite(name, times := times.astype(float))
    for i in np.flatnonzero(np.diff(times) < 0):
        raise ValueError(f"{name} must not decrease, but {times[i + 1]:g} follows {times[i]:g}.")
    return times


def mesolve(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    e_ops: Any = None,
    args: dict | None = None,
    options: Mapping | None = None,
) -> Result:
    """Solve the Lindblad equation: at an adaptive low rank, or whole if that is small or needed.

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
        The arguments of the time-dependent coefficients.
    options : dict, optional
        docs/reference.md lists them. With none, the trace distance to the exact state is at most
        1e-3, far less where that is cheap, and each value of `e_ops` is estimated to be within 3%
        of itself, or of its largest magnitude if the operator has both signs.

    Returns
    -------
    qutip.Result
        It has the further arrays ``rank``, ``chi``, ``error_bound`` and ``expect_error``. If the
        run is interrupted or fails, the exception carries what was computed, as ``partial_result``.

    Warns
    -----
    AccuracyWarning
        If a limit in `options`, memory or rounding keeps the state or a value from its accuracy.
    """
    times = checked_times(tlist)
    H, *jumps = evolving(H, c_ops, args, times)
    solver = MESolver(H, jumps, options=options)
    solver._kets_stay_kets = not jumps
    return solver.run(rho0, times, e_ops=e_ops)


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
    """

    name = "lrtdvp"
    ExpectFeedback = qutip.MESolver.ExpectFeedback
    StateFeedback = qutip.MESolver.StateFeedback
    #: Any copy goes on by itself, with its own `args`.
    __copy__ = deepcopy
    _kets_stay_kets = False
    #: A correlation sets this to a tolerance. It judges the errors itself, so `run` does not warn.
    _ceiling = inf
    #: Why these operators need QuTiP's solver, if they do.
    _reason = ""
    _stepping: Any = None

    def __init__(self, H: Qobj | QobjEvo, c_ops: Any = None, *, options: Mapping | None = None):
        began = perf_counter()
        jumps = as_list(c_ops)
        if not all(isinstance(operator, Qobj | QobjEvo) for operator in [H, *jumps]):
            raise TypeError("H and each of c_ops must be a Qobj or a QobjEvo.")
        self._options = checked_options(options)
        self._evos = evolving(H, jumps)
        self._args: dict = {}
        try:
            self._equation = read_equation(self._evos)
        except NeedsQutip as error:
            self._reason = str(error)
        self.stats: dict = {}
        self._init_time = {"init time": perf_counter() - began}

    @property
    def options(self) -> dict:
        return self._options

    @options.setter
    def options(self, changes: Mapping | None) -> None:
        """As in QuTiP, assigning keeps the entries that it does not name. None resets one."""
        self._options = checked_options(self._options | dict(changes or {}))

    def _update(self, args: Any) -> None:
        """Take new `args`, which hold for all later runs and steps."""
        self._args |= args or {}
        if any(isinstance(value, _Feedback) for value in self._args.values()):
            self._reason = "args has feedback, and the error bound needs a linear equation."
        if args and not self._reason:
            self._equation.drive.update(args)

    def _begin(self, state0: Qobj, times: Real) -> Start:
        """Check the options and the state. Raise `NeedsQutip` if we cannot treat the problem."""
        self._stepping = None
        settings = settings_of(self._options)
        self._options = settings.options
        settings.tol = min(settings.tol, self._ceiling)
        if self._reason:
            raise NeedsQutip(self._reason)
        mismatch, noise = self._equation.mismatch
        if mismatch > min(_MISMATCH_OF_TOL * settings.tol, _MISMATCH_OF_NOISE * noise):
            raise NeedsQutip(
                "An array in c_ops is too coarse: between its points, QuTiP's interpolation makes "
                "a rate negative, or is not that of one jump operator. A finer grid, order=0 or a "
                "function avoids that."
            )
        return Start(self._equation, state0, times, settings, self._kets_stay_kets)

    def _hand_over(self, reason: Exception, state0: Qobj) -> Handover:
        """Return QuTiP's solver for this state, which from now on takes the steps."""
        evos = [QobjEvo(evo, Contents(self._args).mended or None) for evo in self._evos]
        self._stepping = Handover(
            reason, evos, self._options, self._kets_stay_kets and state0.isket
        )
        self.stats = self._stepping.stats
        return self._stepping

    def _go_on_with(self, run: Run) -> None:
        """Make this the run that `step` continues, and whose `stats` are shown."""
        self._stepping = run
        self.stats = run.stats
        self.stats |= self._init_time

    def run(
        self, state0: Qobj, tlist: ArrayLike, *, e_ops: Any = None, args: dict | None = None
    ) -> Result:
        """Evolve `state0` from ``tlist[0]``. The arguments and result are as for `mesolve`."""
        times = checked_times(tlist)
        self._update(args)
        quiet = self._ceiling < inf
        try:
            call = Call(self._begin(state0, times), e_ops)
            result = call.solve(quiet, self._go_on_with)
        except NeedsQutip as reason:
            if quiet:
                raise
            theirs = self._hand_over(reason, state0)
        else:
            if not quiet:
                warn(*call.complaints)
            return result
        return theirs.run(state0, times, e_ops)

    def start(self, state0: Qobj, t0: float) -> None:
        """Set the state and the time from which `step` goes on."""
        for name, instead in ("checkpoint_file", "lrtdvp.save"), ("expect_tol", "tol"):
            if self._options.get(name):
                raise ValueError(f"options[{name!r}] needs `run`. With `step`, use {instead}.")
        try:
            start = self._begin(state0, checked_times([t0], "t0"))
            self._go_on_with(Run(start, start.settings))
        except NeedsQutip as reason:
            self._hand_over(reason, state0).theirs.start(state0, t0)

    def step(self, t: float, *, args: dict | None = None, copy: bool = True) -> Qobj:
        """Evolve to `t` and return the state. New `args` apply from the previous time on.

        All steps together stay within ``tol``. `copy` has no effect: states are never reused.
        """
        if not (run := self._stepping):
            raise RuntimeError("The `start` method must be called first.")
        if isinstance(run, Handover):
            self._update(args)
            return run.theirs.step(t, args=args)
        began = perf_counter()
        position = run.position()
        t = checked_times([run.budget.t, t], "t")[1]
        self._update(args)
        if args:
            run.way.first = None
        try:
            if self._reason:
                raise NeedsQutip(self._reason)
            output = run.step(t)
        except NeedsQutip as reason:  # From feedback, or an H that proves not Hermitian.
            run.restore(position)
            state = run.qobj(run.present())
            self._hand_over(reason, state).theirs.start(state.to("Dense"), run.budget.t)
            return self.step(t)
        run.stats["run time"] += perf_counter() - began
        run.report(output)
        return run.qobj(output)
