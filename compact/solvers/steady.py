"""`steadystate`: QuTiP's ways to ask for a steady state."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import qutip
from qutip import Qobj

from ..lowrank.accuracy import COARSEST
from ..problem import reading
from ..problem.equation import NeedsQutip, sparse
from ..results.warning import warn
from . import handover
from . import options as option_checks
from .estimates import top_level_weight
from .recording import Observable
from .stationary import Stationary
from .steady_state import SteadyState

_METHODS = "direct", "iterative", "eigen", "svd", "power", "propagator"
#: These keywords tune QuTiP's linear algebra, so they matter only if its solver takes over.
_QUTIP_KEYWORDS = """
    method rho atol rtol tol solver sparse use_rcm use_wbm use_precond weight power_tol
    power_maxiter power_eps mtol propagator_T propagator_tol propagator_max_iter return_info
    permc_spec use_umfpack rcond maxiter restart x0 M callback callback_type inner_m outer_k
    drop_tol fill_factor diag_pivot_thresh ILU_MILU max_iter_refine scaling_vectors
    weighted_matching
"""


def steadystate(
    H: Any = None,
    c_ops: Any = (),
    rho0: Qobj | None = None,
    options: Mapping | None = None,
    *,
    e_ops: Any = None,
    **kwargs: Any,
) -> Qobj:
    """Find the steady state of a Lindblad equation: whole if that is cheap, or else at low rank.

    Parameters
    ----------
    H : Qobj
        The Hamiltonian. A Liouvillian, or one that is not Hermitian, goes to QuTiP's solver.
    c_ops : Qobj or iterable of Qobj
    rho0 : Qobj, optional
        Where to start, such as the steady state at a neighbouring point of a sweep. If it lies
        inside one sector of a conserved quantity, it selects that sector's steady state.
    options : dict, optional
        docs/steady-states.md lists them. With none, the estimated trace distance to the exact
        state is at most 1e-3, far less where that is cheap, and each of `e_ops` is within 3%.
    e_ops : Qobj, or list or dict of Qobj, optional
        The operators that the state must get right. ``stats["expect_error"]`` then has an estimate
        of the error in each expectation value.
    **kwargs
        The arguments of `qutip.steadystate`, such as ``method`` and ``solver``.

    Returns
    -------
    Qobj
        It has unit trace. Its attribute ``stats`` says how it was found, and how accurately.

    Warns
    -----
    AccuracyWarning
        If a limit in `options`, memory or rounding keeps the state or a value from its accuracy.

    Raises
    ------
    RuntimeError
        If the steady state is not unique, or the search does not converge. After a search, the
        exception's ``partial_result`` is the last state reached.
    """
    H = kwargs.pop("A", None) if H is None else H  # That is QuTiP's name for it.
    # QuTiP passes any further keywords on to a linear solver that is named.
    for name in () if "solver" in kwargs else kwargs.keys() - _QUTIP_KEYWORDS.split():
        raise TypeError(f"steadystate has no argument {name!r}. Ours go into options={{...}}.")
    if str(method := kwargs.get("method", "direct")).split("-")[0] not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    options = option_checks.stationary(options, "steadystate")
    tolerances = {"atol": kwargs.get("atol"), "rtol": kwargs.get("rtol", kwargs.get("tol"))}
    options = option_checks.checked(tolerances | option_checks.asked(options))
    named = e_ops if isinstance(e_ops, Mapping) else dict(enumerate(reading.as_list(e_ops)))
    if "expect_tol" in options and not named:
        raise ValueError("options['expect_tol'] applies to e_ops, and there are none. Use tol.")
    evos = reading.evolving(H, c_ops)
    try:
        equation = reading.read(evos)[0]
        equation.sample(np.zeros(1))
    except NeedsQutip as reason:
        rho = _by_qutip(reason, evos, options, kwargs)
        complaints = []
        rho.stats |= {"expect_error": np.full(len(named), np.nan)} if named else {}
        if rho0 is not None:
            complaints.append(
                "QuTiP's solver took over. It ignores rho0, and may find another steady state."
            )
    else:
        matrices = {}
        for key, e_op in named.items():
            if not isinstance(e_op, Qobj):
                raise TypeError(f"e_ops[{key!r}] must be a Qobj for a steady state.")
            name = Observable(key, e_op, evos[0], np.zeros(1)).name
            matrices[name] = sparse(e_op, name)
        problem = Stationary(
            evos[0], equation, options, kwargs.get("rho") if rho0 is None else rho0
        )
        steady = SteadyState(problem, matrices)
        rho = steady.solve()
        complaints = steady.complaints
    rho.stats["top_level_weight"] = top_level_weight(rho.diag().real, rho.dims[0])
    warn(*complaints)
    return rho


def _by_qutip(reason: Exception, evos: list[qutip.QobjEvo], options: dict, kwargs: dict) -> Qobj:
    """Return the state from `qutip.steadystate`, with the `stats` that ours has."""
    began = time.perf_counter()
    L = handover.liouvillian(evos)
    handover.allow(reason, size := round(L.shape[0] ** 0.5), options)
    rho = qutip.steadystate(L, **kwargs)
    matrix = sparse(L, "H")
    entries = rho.full().ravel("F")
    residual = abs(matrix @ entries).sum()
    terms = (abs(matrix) @ abs(entries)).sum()
    # Each of the terms vanishes for a dark state, so the size of L counts too.
    converged = bool(residual <= COARSEST * terms + 1e-9 * abs(matrix).max())
    rho.stats = {"way": "qutip", "reason": str(reason), "converged": converged, "rank": size}
    rho.stats |= {"error_estimate": np.nan, "relaxation_time": np.nan, "residual": residual}
    rho.stats |= {"rounds": 0, "run time": time.perf_counter() - began}
    if not converged:
        warn(f"{reason} QuTiP's solver took over, and its state is not stationary.")
    return rho
