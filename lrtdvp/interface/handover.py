"""What the low-rank method cannot treat goes to QuTiP's own solvers."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import qutip

from ..kernels import memory
from ..objects import cutoffs, operators
from ..objects.private_qutip import WatchedMESolver, WatchedSESolver
from ..objects.result import Result
from .checks import warn
from .options import DEFAULT_TOL, QUTIP_DEFAULTS, asked

#: Options that mean nothing without low rank, or without our own loop.
_NEED_LOW_RANK = ("rank", "max_rank", "eps_max", "equations", "symmetries", "checkpoint_file")
_LARGE = 256  # From this dimension on QuTiP takes seconds, and low rank would be missed.
_BYTES_PER_ENTRY = 600  # Of ρ: some twenty work arrays, and a row of the sparse Liouvillian.
_ERROR_PER_RTOL = 100  # QuTiP's error over a run, in units of the rtol of one step; roughly.
_TIGHTER = 1e-2  # Of QuTiP's tolerances. At those, a population of 1e-6 can be off by half.
_ERROR_PER_ATOL = 2e4  # A state below this many times atol may be off by more than 1e-3.
_ROUNDING = 1e-9  # Of L's largest entry, a residual that any solver may leave.


def allow(reason: Exception, size: int, options: Mapping[str, Any]) -> None:
    """Refuse if QuTiP cannot do what was asked for, or lacks the memory; warn if it is slow."""
    for name in _NEED_LOW_RANK:
        if options.get(name):
            advice = (
                f" Only QuTiP's solver can treat that, and options[{name!r}] needs the low-rank "
                "method. Leave the option out."
            )
            raise type(reason)(str(reason).removesuffix(advice) + advice) from None
    what = f"{reason} So QuTiP's solver takes over, which in dimension {size}"
    memory.require(_BYTES_PER_ENTRY * size**2, what, "Give H, c_ops and a state as such.")
    if size >= _LARGE:
        warn(
            f"{reason} So QuTiP's solver takes over: no low rank is used, and there is no error "
            "bound.",
            UserWarning,
        )


def superoperator(H: Any, c_ops: list[Any], purpose: str) -> qutip.Qobj:
    """The Liouvillian, where H or some of `c_ops` may be superoperators already."""
    if not all(isinstance(operator, qutip.Qobj) for operator in (H, *c_ops)):
        raise TypeError(f"H and c_ops must be constant for {purpose}. Use lrtdvp.mesolve.")
    dissipators = (c if c.issuper else qutip.lindblad_dissipator(c) for c in c_ops)
    return sum(dissipators, H if H.issuper else qutip.liouvillian(H))


def dimension(*given: Any) -> int:
    """Of the Hilbert space, from the first operator or superoperator in any nested list."""
    for item in given:
        if isinstance(item, qutip.Qobj | qutip.QobjEvo):
            nested = isinstance(item.dims[0][0], list)
            return round(item.shape[0] ** 0.5) if nested else int(item.shape[0])
        if isinstance(item, list | tuple) and (size := dimension(*item)):
            return size
    return 0


def qutip_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that QuTiP knows. A tolerance of ours becomes its atol and rtol."""
    method = options.get("method", QUTIP_DEFAULTS["method"])
    integrator = qutip.MESolver.avail_integrators().get(method, method)
    known = qutip.MESolver.solver_options.keys() | integrator.integrator_options.keys()
    ours: dict[str, Any] = {"nsteps": QUTIP_DEFAULTS["nsteps"]}
    tol = options.get("tol") or options.get("expect_tol") or 1.0
    share = min(_TIGHTER, tol / _ERROR_PER_RTOL / QUTIP_DEFAULTS["rtol"])
    ours |= {name: share * QUTIP_DEFAULTS[name] for name in ("atol", "rtol")}
    return {name: value for name, value in (ours | asked(options)).items() if name in known}


def stats(reason: Exception, size: int) -> dict[str, Any]:
    return {"way": "qutip", "reason": str(reason), "rank": size, "error_bound": np.nan}


def result(theirs: qutip.Result, reason: Exception, size: int, options: dict[str, Any]) -> Result:
    """QuTiP's answer in our type. It has the full rank, and no bound."""
    ours = Result(None, options, solver=theirs.solver, stats=theirs.stats | stats(reason, size))
    ours.times, ours.states = [float(t) for t in theirs.times], theirs.states
    ours.e_ops, ours.e_data, ours._final_state = theirs.e_ops, theirs.e_data, theirs.final_state
    ours._records = [(size, 0.0, np.nan)] * len(ours.times)
    ours.expect_error = np.full(len(ours.e_data), np.nan)
    return ours


class Solver:
    """QuTiP's solver for H and the jump operators, which are `given` in any of their forms.

    With `kets`, it is the one for Schrödinger's equation.
    """

    def __init__(
        self,
        reason: Exception,
        given: list[Any],
        options: dict[str, Any],
        args: dict[str, Any] | None = None,
        kets: bool = False,
    ) -> None:
        H, *jumps = (qutip.QobjEvo(operator, args=args or None) for operator in given)
        self.reason, self.size, self.options = reason, dimension(H), options
        allow(reason, self.size, options)
        known = qutip_options(options)
        if kets:
            known.pop("matrix_form", None)
            self.theirs = WatchedSESolver(H, options=known)
        else:
            self.theirs = WatchedMESolver(H, jumps, options=known)

    def liouvillian(self) -> qutip.Qobj:
        if not self.theirs.rhs.isconstant:
            raise TypeError(
                "H and c_ops must be constant for a steady state. A correlation can start from "
                "state0."
            )
        return self.theirs.rhs(0)

    def _check(self) -> None:
        """QuTiP divides by the trace or norm, even when that has decayed into its own error."""
        least, self.theirs.least_norm = self.theirs.least_norm, np.inf
        atol = self.theirs.options.get("atol", QUTIP_DEFAULTS["atol"])
        if least < _ERROR_PER_ATOL * atol:
            warn(
                f"{self.reason} QuTiP's solver took over, and has renormalised a state that had "
                f"decayed to {least:.1e}, near its atol of {atol:.0e}. Those outputs may be wrong. "
                "Lower options['atol'], or set options['normalize_output'] to False."
            )

    def run(self, *arguments: Any, **named: Any) -> Result:
        theirs = self.theirs.run(*arguments, **named)
        self._check()
        return result(theirs, self.reason, self.size, self.options)

    def step(self, t: float, args: dict[str, Any] | None) -> qutip.Qobj:
        state = self.theirs.step(t, args=args)
        self._check()
        return state


def steadystate(
    reason: Exception, H: Any, c_ops: Any, options: Mapping[str, Any], kwargs: dict[str, Any]
) -> qutip.Qobj:
    """From `qutip.steadystate` with these `kwargs`, with the `stats` that ours has."""
    began = time.perf_counter()
    liouvillian = superoperator(H, c_ops, "a steady state")
    allow(reason, size := dimension(H), options)
    rho, L = qutip.steadystate(liouvillian, **kwargs), operators.sparse(liouvillian, "L")
    entries = rho.full().ravel("F")
    residual, terms = np.abs(L @ entries).sum(), (abs(L) @ np.abs(entries)).sum()
    # Against L's own size too, since each term vanishes for a dark state.
    converged = residual <= DEFAULT_TOL * terms + _ROUNDING * abs(L).max()
    rho.stats = {
        "way": "qutip",
        "reason": str(reason),
        "converged": bool(converged),
        "error_estimate": np.nan,
        "residual": float(residual),
        "rank": size,
        "relaxation_time": np.nan,
        "rounds": 0,
        "top_level_weight": cutoffs.top_level_weights([rho]),
        "run time": time.perf_counter() - began,
    }
    if not converged:
        warn(f"{reason} QuTiP's solver took over, and its state is not stationary.")
    return rho
