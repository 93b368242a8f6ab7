"""What the low-rank method cannot treat goes to QuTiP's own solvers."""

from collections.abc import Mapping
from math import isqrt
from typing import Any

import numpy as np
import qutip
from qutip import Qobj, QobjEvo

from ..backend import norm, require_memory
from ..results import Result, warn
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


def allow(reason: Exception, operator: Any, options: Mapping) -> int:
    """Refuse if QuTiP cannot do what was asked for, or lacks the memory. Warn if it is slow.

    Return the dimension N, as H or a Liouvillian shows it.
    """
    size = operator.shape[0]
    if operator.issuper:
        size = isqrt(size)
    for name in filter(options.get, _NEED_LOW_RANK):
        raise type(reason)(
            f"{reason} Only QuTiP's solver can treat that, and options[{name!r}] needs the "
            "low-rank method. Leave the option out."
        ) from None
    takeover = f"{reason} So QuTiP's solver takes over"
    what = f"{takeover}, which in dimension {size}"
    require_memory(_BYTES_PER_ENTRY * size**2, what, "Give H, c_ops and a state as such.")
    if size >= _LARGE:
        warn(f"{takeover}: no low rank is used, and there is no error bound.", category=UserWarning)
    return size


def liouvillian(evos: list) -> Qobj:
    """Return that of a constant H and jump operators, any of which may be superoperators."""
    if not all(evo.isconstant for evo in evos):
        raise TypeError("H and c_ops must be constant for this. Use lrtdvp.mesolve.")
    H, *jumps = (evo(0) for evo in evos)
    return qutip.MESolver(H, jumps).rhs(0)


class _Watched:
    """Warns if a solver of QuTiP's divides by a trace that has decayed into its own error."""

    def _restore_state(self: Any, data: Any, *, copy: bool = True) -> Qobj:
        """Return QuTiP's output for the raw `data`. Their norms differ by what it divided by."""
        state = super()._restore_state(data, copy=copy)  # type: ignore[misc]
        least = _ERROR_PER_ATOL * self.options.get("atol", QUTIP_DEFAULTS["atol"])
        if self._normalize_output and norm(data.to_array()) < least * norm(state.full()):
            warn(
                "QuTiP's solver took over, and has renormalised a state that had decayed to "
                "near its atol. Those outputs may be wrong. Lower options['atol'], or set "
                "options['normalize_output'] to False."
            )
        return state


class Handover:
    """QuTiP's solver for H and the jump operators. With `kets`, it is that of a closed system."""

    def __init__(self, reason: Exception, evos: list, options: dict, kets: bool):
        H, *jumps = map(QobjEvo, evos)
        self.options = options
        self.stats: dict = {
            "way": "qutip",
            "reason": str(reason),
            "rank": allow(reason, H, options),
            "error_bound": np.nan,
        }
        kind, *operators = (_SESolver, H) if kets and not H.issuper else (_MESolver, H, jumps)
        integrator = kind.avail_integrators().get(options["method"], options["method"])
        tol = options.get("tol") or options.get("expect_tol", 1)
        share = min(_TIGHTER, tol / _ERROR_PER_RTOL / QUTIP_DEFAULTS["rtol"])
        ours = {name: share * QUTIP_DEFAULTS[name] for name in ("atol", "rtol")}
        ours |= {"nsteps": options["nsteps"]} | asked(options)
        known = ours.keys() & (kind.solver_options | integrator.integrator_options)
        self.theirs = kind(*operators, options={name: ours[name] for name in known})

    def run(self, state0: Qobj, times: Any, e_ops: Any) -> Result:
        """Return QuTiP's answer in our type. It has the full rank, and no bound."""
        theirs = self.theirs.run(state0, times, e_ops=e_ops)
        ours = Result(None, self.options, solver=theirs.solver, stats=theirs.stats | self.stats)
        for name in "times", "states", "e_ops", "e_data", "_final_state":
            setattr(ours, name, getattr(theirs, name))
        ours._records = [(self.stats["rank"], 0, np.nan)] * len(times)
        return ours


class _MESolver(_Watched, qutip.MESolver):
    """QuTiP's solver for matrices, with that warning."""


class _SESolver(_Watched, qutip.SESolver):
    """QuTiP's solver for kets, with that warning."""
