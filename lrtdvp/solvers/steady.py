"""`steadystate`: QuTiP's ways to ask for a steady state."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np
import qutip
from qutip import Qobj

from ..problem import COARSEST, NeedsQutip, as_list, evolving, read_equation, sparse
from ..results import warn
from .estimates import top_level_weight
from .handover import allow, liouvillian
from .options import asked, checked_options, require_choice, settings_of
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
    require_choice("method", str(kwargs.get("method", "direct")).split("-")[0], *_METHODS)
    tolerances = {"atol": kwargs.get("atol"), "rtol": kwargs.get("rtol", kwargs.get("tol"))}
    options = tolerances | asked(checked_options(options))
    settings = settings_of(options, "steadystate", "eps_max", "stepper", "equations")
    named = e_ops if isinstance(e_ops, Mapping) else dict(enumerate(as_list(e_ops)))
    if settings.expect_tol and not named:
        raise ValueError("options['expect_tol'] applies to e_ops, and there are none. Use tol.")
    evos = evolving(H, c_ops)
    try:
        problem = Stationary(
            read_equation(evos), settings, kwargs.get("rho") if rho0 is None else rho0
        )
    except NeedsQutip as reason:
        rho = _by_qutip(reason, evos, options, kwargs)
        if named:
            rho.stats["expect_error"] = np.full(len(named), np.nan)
        if rho0 is not None:
            warn("QuTiP's solver took over. It ignores rho0, and may find another steady state.")
    else:
        matrices = {}
        for key, e_op in named.items():
            if not isinstance(e_op, Qobj):
                raise TypeError(f"e_ops[{key!r}] must be a Qobj for a steady state.")
            name = Observable(key, e_op, problem.equation.dims, ()).name
            matrices[name] = sparse(e_op, name)
        steady = SteadyState(problem, matrices)
        rho = steady.solve()
        warn(*steady.complaints)
    rho.stats["top_level_weight"] = top_level_weight(rho.diag().real, rho.dims[0])
    return rho


def _by_qutip(reason: Exception, evos: list, options: Mapping, kwargs: dict) -> Qobj:
    """Return the state from `qutip.steadystate`, with the `stats` that ours has."""
    began = perf_counter()
    size = allow(reason, L := liouvillian(evos), options)
    rho = qutip.steadystate(L, **kwargs)
    matrix = sparse(L, "H")
    entries = rho.full().ravel("F")
    residual = abs(matrix @ entries).sum()
    # Each of the terms vanishes for a dark state, so the size of L counts too.
    allowed = COARSEST * (abs(matrix) @ abs(entries)).sum() + 1e-9 * abs(matrix).max()
    rho.stats = {
        "way": "qutip",
        "reason": str(reason),
        "converged": bool(residual <= allowed),
        "rank": size,
        "error_estimate": np.nan,
        "relaxation_time": np.nan,
        "residual": residual,
        "rounds": 0,
        "run time": perf_counter() - began,
    }
    if not residual <= allowed:
        warn(f"{reason} QuTiP's solver took over, and its state is not stationary.")
    return rho
