"""What the low-rank method cannot treat goes to QuTiP's own solvers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import qutip

from ..backend import require_memory
from ..results.result import Result
from ..results.warning import warn
from .options import QUTIP_DEFAULTS, asked

#: These options mean nothing without low rank, or without our own loop.
_NEED_LOW_RANK = ("rank", "max_rank", "eps_max", "equations", "symmetries", "checkpoint_file")
#: From this dimension on QuTiP takes seconds, and the user should know that no low rank is used.
_LARGE = 256
#: For each entry of ρ, QuTiP holds some twenty work arrays and a row of the sparse Liouvillian.
_BYTES_PER_ENTRY = 600
#: At QuTiP's own tolerances a population of 1e-6 can be off by half, so we take this share of them.
_TIGHTER = 1e-2
#: QuTiP's error over a run is roughly this many times the rtol of one step.
_ERROR_PER_RTOL = 100
#: A state that has decayed below this many times atol may be off by more than 1e-3.
_ERROR_PER_ATOL = 2e4


def allow(reason: Exception, size: int, options: Mapping) -> None:
    """Refuse if QuTiP cannot do what was asked for, or lacks the memory. Warn if it is slow."""
    for name in _NEED_LOW_RANK:
        if options.get(name):
            raise type(reason)(
                f"{reason} Only QuTiP's solver can treat that, and options[{name!r}] needs the "
                "low-rank method. Leave the option out."
            ) from None
    takeover = f"{reason} So QuTiP's solver takes over"
    what = f"{takeover}, which in dimension {size}"
    require_memory(_BYTES_PER_ENTRY * size**2, what, "Give H, c_ops and a state as such.")
    if size >= _LARGE:
        warn(f"{takeover}: no low rank is used, and there is no error bound.", category=UserWarning)


def liouvillian(evos: Sequence[qutip.QobjEvo]) -> qutip.Qobj:
    """Return it for a constant H and jump operators, any of which may be superoperators already."""
    if not all(evo.isconstant for evo in evos):
        raise TypeError("H and c_ops must be constant for this. Use lrtdvp.mesolve.")
    H, *jumps = (evo(0) for evo in evos)
    dissipators = (c if c.issuper else qutip.lindblad_dissipator(c) for c in jumps)
    return sum(dissipators, H if H.issuper else qutip.liouvillian(H))


class _Watched:
    """Warns if a solver of QuTiP's divides by a trace that has decayed into its own error."""

    def _restore_state(self: Any, data: Any, *, copy: bool = True) -> qutip.Qobj:
        normalising = self._normalize_output
        self._normalize_output = False
        state = super()._restore_state(data, copy=copy)  # type: ignore[misc]
        self._normalize_output = normalising
        if not normalising:
            return state
        norm = state.tr() if state.isoper else state.norm()
        if abs(norm) < _ERROR_PER_ATOL * self.options.get("atol", QUTIP_DEFAULTS["atol"]):
            warn(
                "QuTiP's solver took over, and has renormalised a state that had decayed to near "
                "its atol. Those outputs may be wrong. Lower options['atol'], or set "
                "options['normalize_output'] to False."
            )
        return state / norm


class _MESolver(_Watched, qutip.MESolver):
    pass


class _SESolver(_Watched, qutip.SESolver):
    pass


class Solver:
    """QuTiP's solver for H and the jump operators. With `kets`, it is that of a closed system."""

    def __init__(self, reason: Exception, evos: Sequence[qutip.QobjEvo], options: dict, kets: bool):
        H, *jumps = (qutip.QobjEvo(evo) for evo in evos)
        size = round(H.shape[0] ** 0.5) if H.issuper else H.shape[0]
        allow(reason, size, options)
        self.options = options
        self.stats = {"way": "qutip", "reason": str(reason), "rank": size, "error_bound": np.nan}
        kind = _SESolver if kets and not H.issuper else _MESolver
        integrator = kind.avail_integrators().get(options["method"], options["method"])
        known = kind.solver_options.keys() | integrator.integrator_options.keys()
        tol = options.get("tol") or options.get("expect_tol") or 1.0
        share = min(_TIGHTER, tol / _ERROR_PER_RTOL / QUTIP_DEFAULTS["rtol"])
        ours = {name: share * QUTIP_DEFAULTS[name] for name in ("atol", "rtol")}
        ours |= {"nsteps": QUTIP_DEFAULTS["nsteps"]} | asked(options)
        operators = [H] if kind is _SESolver else [H, jumps]
        self.theirs = kind(*operators, options={name: ours[name] for name in known & ours.keys()})

    def run(self, state0: qutip.Qobj, times: Any, e_ops: Any) -> Result:
        """Return QuTiP's answer in our type. It has the full rank, and no bound."""
        theirs = self.theirs.run(state0, times, e_ops=e_ops)
        ours = Result(None, self.options, solver=theirs.solver, stats=theirs.stats | self.stats)
        ours.times = [float(t) for t in theirs.times]
        ours.states = theirs.states
        ours.e_ops = theirs.e_ops
        ours.e_data = theirs.e_data
        ours._final_state = theirs.final_state
        ours._records = [(self.stats["rank"], 0.0, np.nan)] * len(ours.times)
        ours.expect_error = np.full(len(ours.e_data), np.nan)
        return ours
