"""Two-time correlations and spectra, with QuTiP's interface."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from ..backend import Complex, Real, dagger
from ..frozen.response import Question
from ..problem import reading
from ..problem.equation import NeedsQutip, parallel, sparse
from ..results.sensitivity import has_one_sign
from ..results.warning import warn
from . import handover, regression
from . import options as option_checks
from .mesolve import checked_times
from .refinement import DEFAULT_AIM
from .stationary import Stationary
from .steady_state import SteadyState
from .two_times import TwoTimes

_MAPS = {
    "serial": qutip.serial_map,
    "parallel": qutip.parallel_map,
    "loky": qutip.loky_pmap,
    "mpi": qutip.mpi_pmap,
}
#: The least weight in a steady state that kicks which depend on time may select.
_FAINTEST = 1e-6
Options = Mapping | None


def correlation_2op_1t(
    H: Any,
    state0: Qobj | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    solver: str = "me",
    reverse: bool = False,
    args: dict | None = None,
    options: Options = None,
) -> Complex:
    """Return ⟨A(τ) B(0)⟩, with its coherent part ⟨A⟩⟨B⟩.

    Parameters
    ----------
    H, c_ops, args
        As for `mesolve`.
    state0 : Qobj or None
        The state at time 0. None stands for the steady state.
    taulist : array_like
        The delays τ, in order from 0.
    a_op, b_op : Qobj or QobjEvo
    solver : {"me", "es"}
        QuTiP's names for its methods. Both give the same result here.
    reverse : bool
        Return ⟨A(0) B(τ)⟩ instead.
    options : dict, optional
        As for `mesolve`. Here ``tol`` (1e-3) is the error aimed for, relative to the largest
        magnitude of the correlation. It is met by an estimate, not a bound. Without it, values of
        one sign are also held to 3% of their own size.

    Returns
    -------
    array of complex
        One value for each delay.

    Warns
    -----
    AccuracyWarning
        If the estimated error stays above ``tol``.
    """
    named = _pair(a_op, b_op, reverse)
    return _correlation(H, state0, None, taulist, c_ops, named, solver, args, options)[0]


def correlation_2op_2t(
    H: Any,
    state0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    solver: str = "me",
    reverse: bool = False,
    args: dict | None = None,
    options: Options = None,
    *,
    max_t_plus_tau: float | None = None,
    map: str = "serial",
    map_kw: dict | None = None,
) -> Complex:
    """Return ⟨A(t + τ) B(t)⟩, or with `reverse` ⟨A(t) B(t + τ)⟩, as a complex array [t, τ].

    The arguments are those of `correlation_2op_1t`, and these:

    Parameters
    ----------
    tlist : array_like or None
        The times t, in order. `state0` is the state at the first. None stands for ``[0]``.
    max_t_plus_tau : float, optional
        Entries with a later t + τ are left at zero.
    map : {"serial", "parallel", "loky", "mpi"}
        Which of QuTiP's maps runs over the times t, with `map_kw` as its options.
    """
    named = _pair(a_op, b_op, reverse)
    rest = (max_t_plus_tau, map, map_kw)
    return _correlation(H, state0, tlist, taulist, c_ops, named, solver, args, options, *rest)


def correlation_3op_1t(
    H: Any,
    state0: Qobj | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    c_op: Any,
    solver: str = "me",
    args: dict | None = None,
    options: Options = None,
) -> Complex:
    """Return ⟨A(0) B(τ) C(0)⟩. The arguments and the result are as for `correlation_2op_1t`."""
    named = [("a_op", a_op), ("b_op", b_op), ("c_op", c_op)]
    return _correlation(H, state0, None, taulist, c_ops, named, solver, args, options)[0]


def correlation_3op_2t(
    H: Any,
    state0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    c_op: Any,
    solver: str = "me",
    args: dict | None = None,
    options: Options = None,
    *,
    max_t_plus_tau: float | None = None,
    map: str = "serial",
    map_kw: dict | None = None,
) -> Complex:
    """Return ⟨A(t) B(t + τ) C(t)⟩. The arguments and the result are as for `correlation_2op_2t`."""
    named = [("a_op", a_op), ("b_op", b_op), ("c_op", c_op)]
    rest = (max_t_plus_tau, map, map_kw)
    return _correlation(H, state0, tlist, taulist, c_ops, named, solver, args, options, *rest)


def coherence_function_g1(
    H: Any,
    state0: Qobj | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Qobj,
    solver: str = "me",
    args: dict | None = None,
    options: Options = None,
) -> tuple[Complex, Complex]:
    """Return (g1, G1), with G1 = ⟨A†(τ) A(0)⟩ and g1 = G1 / √(⟨A†A⟩(0) ⟨A†A⟩(τ)).

    The arguments are as for `correlation_2op_1t`.
    """
    return _coherence(1, H, state0, taulist, c_ops, a_op, solver, args, options)


def coherence_function_g2(
    H: Any,
    state0: Qobj | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Qobj,
    solver: str = "me",
    args: dict | None = None,
    options: Options = None,
) -> tuple[Complex, Complex]:
    """Return (g2, G2), with G2 = ⟨A†(0) A†(τ) A(τ) A(0)⟩ and g2 = G2 / (⟨A†A⟩(0) ⟨A†A⟩(τ)).

    The arguments are as for `correlation_2op_1t`.
    """
    return _coherence(2, H, state0, taulist, c_ops, a_op, solver, args, options)


def _coherence(
    order: int, H: Any, state0: Any, delays: Any, c_ops: Any, a: Any, *rest: Any
) -> tuple[Complex, Complex]:
    if not isinstance(a, Qobj | QobjEvo):
        raise TypeError(f"a_op must be a Qobj or a QobjEvo, not {type(a).__name__}.")
    solver, args, options = rest
    c_ops, share = reading.as_list(c_ops), 1.0

    def correlation(delays: Any, *chain: Any) -> Complex:
        named = [("a_op", operator) for operator in chain]
        return _correlation(
            H, state0, None, delays, c_ops, named, solver, args, options, share=share
        )[0]

    # The cut of state0 may lose all the photons at delay 0, unless a kick selects them.
    first = n = correlation([0], 1, a.dag(), a).real
    for _ in range(2 * (state0 is not None)):
        n = np.append(first, correlation(delays, 1, a.dag() * a, 1).real[1:])
        if not (n[0] > 0 and 2 * n.min() < n.max()):
            break
        share = max(n.min(), 0) / n.max()  # Dividing by a small number enlarges the errors.
    G = correlation(delays, *((1, a.dag(), a) if order == 1 else (a.dag(), a.dag() * a, a)))
    return G / (n[0] * n + 0j) ** (order / 2), G


def spectrum(
    H: Any,
    wlist: ArrayLike,
    c_ops: Any,
    a_op: Qobj,
    b_op: Qobj,
    solver: str = "es",
    options: Options = None,
) -> Real:
    """Return S(ω) = 2 Re ∫₀^∞ [⟨A(τ) B(0)⟩ - ⟨A⟩⟨B⟩] exp(-iωτ) dτ, in the steady state.

    As in QuTiP, the coherent peak 2π⟨A⟩⟨B⟩δ(ω) is left out.

    Parameters
    ----------
    H, c_ops
        As for `steadystate`.
    wlist : array_like
        The angular frequencies, in any order.
    a_op, b_op : Qobj
    solver : {"es", "pi", "solve"}
        QuTiP's names for its methods. All give the same result here.
    options : dict, optional
        As for `correlation_2op_1t`. ``tol`` is relative to the largest value returned.
    """
    _require_choice("solver", solver, ("es", "pi", "solve"))
    checked_times(np.sort(wlist, None), "wlist")
    options = _checked(options)
    evos = reading.evolving(H, c_ops)
    try:
        equation = reading.read(evos)[0]
        chain = _chain(_pair(a_op, b_op, False), evos[0], None)
        if not all(isinstance(operator, Qobj) for operator in chain):
            raise TypeError("a_op and b_op must be constant for a spectrum.")
        problem = Stationary(evos[0], equation, options)
        values = _stationary(problem, chain, np.ravel(wlist).astype(float), True)
        return values.real.reshape(np.shape(wlist))[()]
    except NeedsQutip as reason:
        L = handover.liouvillian(evos)
        handover.allow(reason, round(L.shape[0] ** 0.5), options)
    return qutip.spectrum(L, wlist, [], a_op, b_op, solver)


def _pair(a_op: Any, b_op: Any, reverse: bool) -> list[tuple[str, Any]]:
    """Return A, B and C with their names. As in QuTiP, 1 is the identity."""
    pair = [("a_op", a_op), ("b_op", b_op)]
    identity = [("", 1)]
    return pair + identity if reverse else identity + pair


def _require_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _checked(options: Options) -> dict:
    options = option_checks.checked(options)
    for name in options.keys() & {"checkpoint_file", "eps_max"}:
        raise ValueError(f"options[{name!r}] does not apply to correlations and spectra.")
    return options


def _chain(named: Sequence[tuple[str, Any]], H: QobjEvo, args: Any) -> list[Any]:
    """Return the checked operators, each as a Qobj if it is constant."""
    chain = []
    for name, operator in named:
        if isinstance(operator, int) and operator == 1:
            operator = qutip.qeye_like(H)
        (evo,) = reading.evolving(operator, (), args, None, name)
        reading.require_dims(name, evo, H)
        chain.append(Qobj(sparse(evo(0), name), H._dims) if evo.isconstant else evo)
    return chain


def _stationary(problem: Stationary, chain: list[Qobj], points: Real, is_spectrum: bool) -> Complex:
    """Without `tol`, values are also held to their own size, if they all have one sign."""
    A, B, C = matrices = [sparse(operator, "An operator") for operator in chain]
    settings = problem.settings
    own = np.full(len(points), np.inf)
    one_sign = parallel(dagger(B), C) if is_spectrum else parallel(dagger(A), C) and has_one_sign(B)
    if one_sign and settings.default_accuracy:
        # At delay 0 a correlation may vanish, as the pairs of a two-level atom do.
        own[(points != 0) | bool(is_spectrum or (B @ C).count_nonzero())] = (
            settings.expect_tol or DEFAULT_AIM
        )
    question = Question(points, is_spectrum, settings.expect_tol or settings.tol, own)
    return regression.values(problem, matrices, question)


def _correlation(
    H: Any,
    state0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: Any,
    named: Sequence[tuple[str, Any]],
    solver: str,
    args: dict | None,
    options: Options,
    latest: float | None = None,
    map: str = "serial",
    map_kw: dict | None = None,
    share: float = 1.0,
) -> Complex:
    """Return ⟨A(t) B(t + τ) C(t)⟩ as an array [t, τ]. Evolutions use this `share` of tol."""
    _require_choice("solver", solver, ("me", "es"))
    _require_choice("map", map, list(_MAPS))
    options = _checked(options)
    delays = checked_times(taulist, "taulist")
    times = checked_times([0] if tlist is None else tlist)
    evos = reading.evolving(H, c_ops, args)
    if delays[0]:
        warn(
            f"taulist should start at 0. As in QuTiP, delays count from {delays[0]:g}.",
            category=UserWarning,
        )
    named = [(name, 1 if operator is None else operator) for name, operator in named]
    wanted = delays <= (np.inf if latest is None else latest) - times[:, None]
    settings = option_checks.settings(options)
    tol = share * (settings.expect_tol or option_checks.aim(settings))
    try:
        equation = reading.read(evos)[0]
        chain = _chain(named, evos[0], args)
        if state0 is None and all(isinstance(operator, Qobj) for operator in chain):
            return wanted * _stationary(
                Stationary(evos[0], equation, options), chain, delays - delays[0], False
            )
        if state0 is None:
            tight = {"tol": max(_FAINTEST * tol, option_checks.LEAST_TOL)}
            state0 = SteadyState(Stationary(evos[0], equation, options | tight), {}).solve()
        bar = {
            "progress_bar": options["progress_bar"],
            "progress_bar_kwargs": options["progress_kwargs"],
        }
        if len(times) > 1:  # Or else the one evolution shows its own progress.
            options = options | {"progress_bar": ""}
        mapping = partial(_MAPS[map], map_kw=map_kw, **bar if len(times) > 1 else {})
        return TwoTimes(evos, chain, options).all(state0, times, delays, wanted, tol, mapping)
    except NeedsQutip as reason:
        theirs = handover.Solver(reason, evos, options, False).theirs
    state0 = qutip.steadystate(handover.liouvillian(evos)) if state0 is None else state0
    return wanted * qutip.correlation_3op(
        theirs, state0, times, delays, *(operator for _, operator in named)
    )
