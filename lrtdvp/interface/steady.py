"""`steadystate`: QuTiP's ways to ask for a steady state."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from qutip import Qobj

from ..frozen.uniqueness import NotUniqueError
from ..objects import cutoffs, operators, states
from ..objects.operators import as_list
from . import handover
from . import options as option_checks
from .checks import warn
from .convergence import complaint
from .steady_problem import Problem

_METHODS = ("direct", "iterative", "eigen", "svd", "power", "propagator")
#: These tune QuTiP's linear algebra, so they matter only if its solver takes over.
_QUTIP_KEYWORDS = frozenset(
    "solver sparse use_rcm use_wbm use_precond weight power_tol power_maxiter power_eps mtol "  # noqa: SIM905
    "propagator_T propagator_tol propagator_max_iter return_info permc_spec use_umfpack rcond "
    "maxiter restart x0 M callback callback_type inner_m outer_k drop_tol fill_factor "
    "diag_pivot_thresh ILU_MILU max_iter_refine scaling_vectors weighted_matching".split()
)
#: The tolerances of its iterative solvers, and the options that they stand for.
_QUTIP_TOLERANCES = {"atol": "atol", "rtol": "rtol", "tol": "rtol"}


def steadystate(
    H: Any = None,
    c_ops: Any = (),
    rho0: Qobj | None = None,
    options: Mapping[str, Any] | None = None,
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
        - ``tol``: the trace distance aimed for. It is met by an estimate, not a bound. Without it
          that is at most 1e-3, far less where that is cheap, and each of `e_ops` is within 3%.
        - ``expect_tol``: instead of ``tol``, the error aimed for in each of `e_ops`, relative to
          its value.
        - ``rank``, ``max_rank``, or ``equations="factor"``: use low rank at any size.
        - ``symmetries``, ``blocks``, ``checkpoint_file``, ``progress_bar``: as for `mesolve`.
        - ``nsteps``: the most rounds of the search (100).
    e_ops : Qobj, or list or dict of Qobj, optional
        The operators that the state must get right. ``stats["expect_error"]`` then has an estimate
        of the error in each expectation value.
    **kwargs
        The arguments of `qutip.steadystate`, such as ``method`` and ``solver``.

    Returns
    -------
    Qobj
        Of unit trace. Its attribute ``stats`` has ``way``, ``converged``, ``error_estimate``,
        ``residual``, ``rank``, ``relaxation_time``, ``rounds``, ``top_level_weight`` and
        ``run time``.

    Warns
    -----
    AccuracyWarning
        If a limit in `options`, memory or rounding keeps the state or one of `e_ops` from its
        accuracy, or if the damping is too weak to look for all of several metastable states.

    Raises
    ------
    RuntimeError
        If the steady state is not unique, or the search does not converge. After a search, the
        exception's ``partial_result`` is the last state reached.

    Examples
    --------
    >>> a = qutip.destroy(20)
    >>> rho = lrtdvp.steadystate(a + a.dag(), [2 * a])
    >>> round(qutip.expect(a.dag() * a, rho), 6), rho.stats["way"]
    (0.25, 'whole')
    """
    H = kwargs.pop("A", None) if H is None else H  # QuTiP's name for it.
    options = stationary_options(options, "steadystate")
    tolerances, c_ops, named = _read_keywords(kwargs), as_list(c_ops), _named(e_ops)
    if "expect_tol" in options and not named:
        raise ValueError("options['expect_tol'] applies to e_ops, and there are none. Use tol.")
    try:
        hamiltonian, *jumps = operators.read(H, c_ops)
        given = operators.Operators(hamiltonian, jumps)
    except operators.NeedsQutip as reason:
        rho = handover.steadystate(reason, H, c_ops, options, kwargs)
        if named:
            rho.stats["expect_error"] = np.full(len(named), np.nan)
        if rho0 is not None:
            warn(
                f"{reason} QuTiP's solver took over, and it ignores rho0. If there are several "
                "steady states, this need not be the one that rho0 leads to."
            )
        return rho
    matrices = {
        name: operators.sparse(operators.observable(e_op, name, given.H), name)
        for name, e_op in named.items()
    }
    return solve(given, tolerances | options, kwargs.get("rho") if rho0 is None else rho0, matrices)


def stationary_options(
    options: Mapping[str, Any] | None, function: str, *refused: str
) -> dict[str, Any]:
    """The checked options of a `function` that does no time evolution."""
    options = option_checks.checked(options)
    for name in options.keys() & {"eps_max", "stepper", *refused}:
        advice = " Give max_rank." if name == "rank" else ""
        raise ValueError(f"options[{name!r}] does not apply to {function}.{advice}")
    if options.get("equations") == "printed":
        raise ValueError(f"options['equations'] can only be 'factor' for {function}.")
    return options


def without_values(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for the steady state behind a correlation, which has no `e_ops` of its own."""
    return {"tol" if name == "expect_tol" else name: value for name, value in options.items()}


def _named(e_ops: Any) -> dict[str, Qobj]:
    items = e_ops.items() if isinstance(e_ops, Mapping) else enumerate(as_list(e_ops))
    named = {f"e_ops[{key!r}]": e_op for key, e_op in items}
    for name, e_op in named.items():
        if not isinstance(e_op, Qobj):
            raise TypeError(f"{name} must be a Qobj for a steady state, not {type(e_op).__name__}.")
    return named


def _read_keywords(kwargs: dict[str, Any]) -> dict[str, float]:
    """Check the arguments of `qutip.steadystate`, and return its tolerances as options."""
    for name in kwargs.keys() - _QUTIP_KEYWORDS - _QUTIP_TOLERANCES.keys() - {"method", "rho"}:
        raise TypeError(
            f"steadystate has no argument {name!r}, and nor has QuTiP's. Options of the low-rank "
            "method go into options={...}."
        )
    if str(method := kwargs.get("method", "direct")).split("-")[0] not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    given = {ours: kwargs[name] for name, ours in _QUTIP_TOLERANCES.items() if kwargs.get(name)}
    return option_checks.checked(given)


def solve(
    given: operators.Operators,
    options: Mapping[str, Any],
    rho0: Qobj | None = None,
    e_ops: Mapping[str, sp.csr_matrix] | None = None,
) -> Qobj:
    """`steadystate` for checked operators and options. Those about time steps are ignored."""
    problem = Problem(given, options, rho0, e_ops or {})
    try:
        rho = problem.solve()
    except NotUniqueError:
        if (rho := problem.inside_hidden_sector()) is None:
            raise
    rho.stats["run time"] = time.perf_counter() - problem.began
    reached = rho.stats["error_estimate"]
    rho.stats["tol"] = problem.tol if problem.settings.tol_given else reached
    if states.doubt_of(rho):
        rho.stats["error_bound"] = reached
    rho.stats["top_level_weight"] = cutoffs.top_level_weights([rho])
    if problem.shortfall:
        warn(
            f"The steady state's estimated error is {rho.stats['error_estimate']:.2g}, above tol = "
            f"{problem.tol:g}, at rank {rho.stats['rank']} ({problem.shortfall})."
        )
    elif problem.may_miss_states:
        warn(
            "There are several metastable states, and the damping is too weak to look for them "
            "all, so one may be missing. See whether a rho0 in each gives the same steady state."
        )
    if e_ops:
        rho.stats["expect_error"] = problem.errors
    if problem.unresolved:
        warn(
            complaint(
                [f"the value of {name}" for name in problem.unresolved],
                problem.settings,
                problem.limit,
            )
        )
    return rho
