"""Two-time correlations and spectra, with QuTiP's interface."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from ..frozen.spectral_lines import Delays, Frequencies
from ..kernels.arrays import Complex, Real
from ..objects import operators
from . import handover, stationary, two_times
from . import options as option_checks
from .checks import checked_times, require_state, warn

Options = Mapping[str, Any] | None


def correlation_2op_1t(
    H: Any,
    state0: Qobj | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Any,
    b_op: Any,
    solver: str = "me",
    reverse: bool = False,
    args: dict[str, Any] | None = None,
    options: Options = None,
) -> Complex:
    """⟨A(τ) B(0)⟩, with its coherent part ⟨A⟩⟨B⟩.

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

    Examples
    --------
    A mode that decays at rate 2 into a bath with half a photon:

    >>> a = qutip.destroy(30)
    >>> c_ops = [3**0.5 * a, a.dag()]
    >>> lrtdvp.correlation_2op_1t(0 * a, None, [0, 1], c_ops, a.dag(), a).real.round(3)
    array([0.5  , 0.184])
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
    args: dict[str, Any] | None = None,
    options: Options = None,
    *,
    max_t_plus_tau: float | None = None,
    map: str = "serial",
    map_kw: dict[str, Any] | None = None,
) -> Complex:
    """⟨A(t + τ) B(t)⟩, or with `reverse` ⟨A(t) B(t + τ)⟩, as a complex array [t, τ].

    The arguments are those of `correlation_2op_1t`, and these:

    Parameters
    ----------
    tlist : array_like or None
        The times t, in order. `state0` is the state at the first. None stands for ``[0]``.
    max_t_plus_tau : float, optional
        Entries with a later t + τ are left at zero.
    map : {"serial", "parallel", "loky", "mpi"}
        Which of QuTiP's maps runs over the times t, with `map_kw` as its options.

    Examples
    --------
    >>> s, excited = qutip.destroy(2), qutip.basis(2, 1)
    >>> lrtdvp.correlation_2op_2t(0 * s, excited, [0, 1], [0, 2], [s], s.dag(), s).real.round(3)
    array([[1.   , 0.368],
           [0.368, 0.135]])
    """
    named, rest = _pair(a_op, b_op, reverse), (max_t_plus_tau, map, map_kw)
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
    args: dict[str, Any] | None = None,
    options: Options = None,
) -> Complex:
    """⟨A(0) B(τ) C(0)⟩. The arguments and the result are as for `correlation_2op_1t`.

    Examples
    --------
    An atom never emits two photons at once:

    >>> s = qutip.destroy(2)
    >>> G2 = lrtdvp.correlation_3op_1t(s + s.dag(), None, [0, 50], [s], s.dag(), s.dag() * s, s)
    >>> abs(G2 / G2[-1]).round(3)
    array([0., 1.])
    """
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
    args: dict[str, Any] | None = None,
    options: Options = None,
    *,
    max_t_plus_tau: float | None = None,
    map: str = "serial",
    map_kw: dict[str, Any] | None = None,
) -> Complex:
    """⟨A(t) B(t + τ) C(t)⟩. The arguments and the result are as for `correlation_2op_2t`."""
    named, rest = [("a_op", a_op), ("b_op", b_op), ("c_op", c_op)], (max_t_plus_tau, map, map_kw)
    return _correlation(H, state0, tlist, taulist, c_ops, named, solver, args, options, *rest)


def coherence_function_g1(
    H: Any,
    state0: Qobj | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Qobj,
    solver: str = "me",
    args: dict[str, Any] | None = None,
    options: Options = None,
) -> tuple[Complex, Complex]:
    """(g1, G1), with G1 = ⟨A†(τ) A(0)⟩ and g1 = G1 / √(⟨A†A⟩(0) ⟨A†A⟩(τ)).

    The arguments are as for `correlation_2op_1t`.

    Examples
    --------
    A field stays coherent while it decays:

    >>> a = qutip.destroy(15)
    >>> g1, G1 = lrtdvp.coherence_function_g1(0 * a, qutip.coherent(15, 1), [0, 2], [a], a)
    >>> g1.real.round(3), G1.real.round(3)
    (array([1., 1.]), array([1.   , 0.368]))
    """
    correlation = _of_field(H, state0, operators.as_list(c_ops), solver, args, options)
    a_dag = _adjoint(a_op)
    if state0 is None:
        G1 = correlation(taulist, 1, a_dag, a_op)
        return G1 / G1[0].real, G1
    n, fall = _photons(correlation, taulist, a_op)
    G1 = correlation(taulist, 1, a_dag, a_op, share=fall**0.5)
    return G1 / np.sqrt(n[0] * n + 0j), G1


def coherence_function_g2(
    H: Any,
    state0: Qobj | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Qobj,
    solver: str = "me",
    args: dict[str, Any] | None = None,
    options: Options = None,
) -> tuple[Complex, Complex]:
    """(g2, G2), with G2 = ⟨A†(0) A†(τ) A(τ) A(0)⟩ and g2 = G2 / (⟨A†A⟩(0) ⟨A†A⟩(τ)).

    The arguments are as for `correlation_2op_1t`.

    Examples
    --------
    Thermal light is bunched:

    >>> a = qutip.destroy(30)
    >>> g2, G2 = lrtdvp.coherence_function_g2(0 * a, None, [0, 20], [3**0.5 * a, a.dag()], a)
    >>> g2.real.round(3)
    array([2., 1.])
    """
    correlation = _of_field(H, state0, operators.as_list(c_ops), solver, args, options)
    a_dag = _adjoint(a_op)
    if state0 is None:
        n, fall = correlation([0], 1, a_dag, a_op).real, 1.0
    else:
        n, fall = _photons(correlation, taulist, a_op)
    G2 = correlation(taulist, a_dag, a_dag * a_op, a_op, share=fall)
    return G2 / (n[0] * n), G2


def _of_field(
    H: Any, state0: Qobj | None, c_ops: Any, solver: str, args: Any, options: Options
) -> Callable[..., Complex]:
    """The function that takes delays, and A, B and C made of a_op, to ⟨A(0) B(τ) C(0)⟩."""

    def correlation(delays: ArrayLike, *chain: Any, share: float = 1.0) -> Complex:
        named = [("a_op", operator) for operator in chain]
        call = H, state0, None, delays, c_ops, named, solver, args, options
        return _correlation(*call, share=share)[0]

    return correlation


def _photons(
    correlation: Callable[..., Complex], delays: ArrayLike, a: Qobj | QobjEvo
) -> tuple[Real, float]:
    """⟨a†a⟩ at the delays, and the share of its largest value to which it falls.

    Dividing by a small number enlarges the errors, so only that share of the tolerance is used.
    """
    number = a.dag() * a
    n = correlation(delays, 1, number, 1).real
    n[0] = correlation([0], 1, a.dag(), a)[0].real  # The cut of state0 may have lost all of it.
    if not (n[0] > 0 and 2 * n.min() < n.max()):
        return n, 1.0
    fall = max(n.min(), 0) / n.max()
    n[1:] = correlation(delays, 1, number, 1, share=fall).real[1:]
    return n, fall


def _adjoint(a_op: Any) -> Qobj | QobjEvo:
    if not isinstance(a_op, Qobj | QobjEvo):
        raise TypeError(f"a_op must be a Qobj or a QobjEvo, not {type(a_op).__name__}.")
    return a_op.dag()


def spectrum(
    H: Any,
    wlist: ArrayLike,
    c_ops: Any,
    a_op: Qobj,
    b_op: Qobj,
    solver: str = "es",
    options: Options = None,
) -> Real:
    """S(ω) = 2 Re ∫₀^∞ [⟨A(τ) B(0)⟩ - ⟨A⟩⟨B⟩] exp(-iωτ) dτ, in the steady state.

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

    Examples
    --------
    >>> a = qutip.destroy(30)
    >>> lrtdvp.spectrum(5 * a.dag() * a, [4, 5, 6], [3**0.5 * a, a.dag()], a.dag(), a).round(3)
    array([0.5, 1. , 0.5])
    """
    _require_choice("solver", solver, ("es", "pi", "solve"))
    checked, frequencies = _checked_options(options), np.asarray(wlist)
    c_ops = operators.as_list(c_ops)
    checked_times(np.sort(frequencies) if frequencies.ndim else frequencies, "wlist")
    try:
        given, chain = _read(H, c_ops, None, _pair(a_op, b_op, False))
    except operators.NeedsQutip as reason:
        L = handover.Solver(reason, [H, *c_ops], checked).liouvillian()
        return np.asarray(qutip.spectrum(L, wlist, [], a_op, b_op, solver))
    if not all(isinstance(operator, Qobj) for operator in chain):
        raise TypeError("a_op and b_op must be constant for a spectrum.")
    return stationary.values(given, chain, Frequencies(frequencies.astype(float)), checked)


def _pair(a_op: Any, b_op: Any, reverse: bool) -> list[tuple[str, Any]]:
    """A, B and C of ⟨A(t) B(t + τ) C(t)⟩, with their names. As in QuTiP, 1 is the identity."""
    pair, identity = [("a_op", a_op), ("b_op", b_op)], [("", 1)]
    return pair + identity if reverse else identity + pair


def _require_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def _checked_options(options: Options) -> dict[str, Any]:
    checked = option_checks.checked(options)
    for name in ("checkpoint_file", "eps_max"):
        if name in checked:
            raise ValueError(f"options[{name!r}] does not apply to correlations and spectra.")
    return checked


def _read(
    H: Any, c_ops: Any, args: dict[str, Any] | None, named: Sequence[tuple[str, Any]]
) -> tuple[operators.Operators, list[Any]]:
    """The checked equation, and A, B and C: each a Qobj if it is constant."""
    H, *jumps = operators.read(H, c_ops, args)
    chain = []
    for name, operator in named:
        if isinstance(operator, int) and operator == 1:
            operator = qutip.qeye_like(H)
        if not isinstance(operator, Qobj | QobjEvo):
            operator = operators.evolving(operator, name, args, None)
        operator = operators.observable(operator, name, H)
        if isinstance(operator, QobjEvo) and operator.isconstant:
            operator = operator(0)
        chain.append(operator)
    return operators.Operators(H, jumps), chain


_MAPS: dict[str, Callable[..., Any]] = {
    "serial": qutip.serial_map,
    "parallel": qutip.parallel_map,
    "loky": qutip.loky_pmap,
    "mpi": qutip.mpi_pmap,
}


def _correlation(
    H: Any,
    state0: Qobj | None,
    tlist: ArrayLike | None,
    taulist: ArrayLike,
    c_ops: Any,
    named: Sequence[tuple[str, Any]],
    solver: str,
    args: dict[str, Any] | None,
    options: Options,
    latest: float | None = None,
    map: str = "serial",
    map_kw: dict[str, Any] | None = None,
    share: float = 1.0,
) -> Complex:
    """⟨A(t) B(t + τ) C(t)⟩ as an array [t, τ]. From a given state, to this `share` of tol."""
    _require_choice("solver", solver, ("me", "es"))
    _require_choice("map", map, list(_MAPS))
    checked, delays = _checked_options(options), checked_times(taulist, "taulist")
    times, c_ops = checked_times([0] if tlist is None else tlist), operators.as_list(c_ops)
    if delays[0]:
        warn(
            f"taulist should start at 0. As in QuTiP, delays count from {delays[0]:g}.", UserWarning
        )
    wanted = delays <= (np.inf if latest is None else latest) - times[:, None]
    try:
        given, chain = _read(H, c_ops, args, named)
        if state0 is None and all(isinstance(operator, Qobj) for operator in chain):
            return wanted * stationary.values(given, chain, Delays(delays - delays[0]), checked)
        if state0 is not None:
            require_state(state0, given.H)
        mapping = partial(_MAPS[map], map_kw=map_kw)
        correlation = two_times.Correlation(given, chain, checked, share)
        return correlation.all(state0, times, delays, wanted, mapping)
    except operators.NeedsQutip as reason:
        other = handover.Solver(reason, [H, *c_ops], checked, args)
    if state0 is None:
        state0 = qutip.steadystate(other.liouvillian())
    chain = [operator for _, operator in named]
    return np.asarray(wanted * qutip.correlation_3op(other.theirs, state0, times, delays, *chain))
