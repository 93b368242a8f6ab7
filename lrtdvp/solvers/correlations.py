"""Two-time correlations and spectra, with QuTiP's interface."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo
from qutip.solver.parallel import _maps

from ..backend import Complex, Real, inf
from ..problem import NeedsQutip, evolving, read_equation, require_dims, sparse
from ..results import warn
from .handover import Handover, allow, liouvillian
from .mesolve import checked_times
from .options import LEAST_TOL, require_choice, settings_of
from .regression import stationary_values
from .stationary import Stationary
from .steady import SteadyState
from .two_times import TwoTimes

#: The least weight in a steady state that kicks which depend on time may select.
_FAINTEST = 1e-6
_IDENTITY = {"": 1}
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
    return correlation_2op_2t(
        H, state0, None, taulist, c_ops, a_op, b_op, solver, reverse, args, options
    )[0]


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
    named = {"a_op": a_op, "b_op": b_op}
    call = _Call(H, c_ops, solver, args, options)
    chain = named | _IDENTITY if reverse else _IDENTITY | named
    return call.correlation(state0, tlist, taulist, chain, max_t_plus_tau, map, map_kw)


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
    return correlation_3op_2t(
        H, state0, None, taulist, c_ops, a_op, b_op, c_op, solver, args, options
    )[0]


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
    chain = {"a_op": a_op, "b_op": b_op, "c_op": c_op}
    call = _Call(H, c_ops, solver, args, options)
    return call.correlation(state0, tlist, taulist, chain, max_t_plus_tau, map, map_kw)


def coherence_function_g1(
    H: Any,
    state0: Qobj | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Qobj,
    solver: str = "me",
    args: dict | None = None,
    options: Options = None,
) -> tuple:
    """Return (g1, G1), with G1 = ⟨A†(τ) A(0)⟩ and g1 = G1 / √(⟨A†A⟩(0) ⟨A†A⟩(τ)).

    The arguments are as for `correlation_2op_1t`.
    """
    return _Call(H, c_ops, solver, args, options).coherence(1, state0, taulist, a_op)


def coherence_function_g2(
    H: Any,
    state0: Qobj | None,
    taulist: ArrayLike,
    c_ops: Any,
    a_op: Qobj,
    solver: str = "me",
    args: dict | None = None,
    options: Options = None,
) -> tuple:
    """Return (g2, G2), with G2 = ⟨A†(0) A†(τ) A(τ) A(0)⟩ and g2 = G2 / (⟨A†A⟩(0) ⟨A†A⟩(τ)).

    The arguments are as for `correlation_2op_1t`.
    """
    return _Call(H, c_ops, solver, args, options).coherence(2, state0, taulist, a_op)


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
    require_choice("solver", solver, "es", "pi", "solve")
    checked_times(np.sort(wlist, None), "wlist")
    call = _Call(H, c_ops, "es", None, options)
    try:
        problem = Stationary(read_equation(call.evos), call.settings)
        chain = call.checked(_IDENTITY | {"a_op": a_op, "b_op": b_op})
        if QobjEvo in map(type, chain):
            raise TypeError("a_op and b_op must be constant for a spectrum.")
        values = stationary_values(problem, chain, np.ravel(wlist).astype(float), True)
        return values.real.reshape(np.shape(wlist))[()]
    except NeedsQutip as reason:
        L = liouvillian(call.evos)
        allow(reason, L, call.settings.options)
    return qutip.spectrum(L, wlist, [], a_op, b_op, solver)


class _Call:
    """The arguments that all these functions share, checked."""

    #: The share of `tol` that evolutions may use.
    share = 1.0

    def __init__(self, H: Any, c_ops: Any, solver: str, args: Any, options: Options):
        require_choice("solver", solver, "me", "es")
        self.settings = settings_of(
            options, "correlations and spectra", "checkpoint_file", "eps_max"
        )
        self.evos = evolving(H, c_ops, args)
        self.args = args

    def checked(self, named: dict) -> list:
        """Return A, B and C, each as a Qobj if it is constant. As in QuTiP, 1 is the identity."""
        H = self.evos[0]
        chain = []
        for name, operator in named.items():
            if isinstance(operator, int) and operator == 1:
                operator = qutip.qeye_like(H)
            (evo,) = evolving(operator, (), self.args, None, name)
            require_dims(name, evo, H._dims)
            chain.append(Qobj(sparse(evo(0), name), H._dims) if evo.isconstant else evo)
        return chain

    def coherence(self, order: int, state0: Any, delays: Any, a: Any) -> tuple:
        """Return the normalised coherence function of this order, and the correlation in it."""
        if not isinstance(a, Qobj | QobjEvo):
            raise TypeError(f"a_op must be a Qobj or a QobjEvo, not {type(a).__name__}.")

        def correlation(delays: Any, A: Any, B: Any, C: Any) -> Complex:
            return self.correlation(state0, None, delays, {"a_op†": A, "a_op": B, "": C})[0]

        a_dag = a.dag()
        # The cut of state0 may lose all the photons at delay 0, unless a kick selects them.
        first = n = correlation([0], 1, a_dag, a).real
        for _ in range(2 * (state0 is not None)):
            n = np.append(first, correlation(delays, 1, a_dag * a, 1).real[1:])
            if not (n[0] > 0 and 2 * n.min() < n.max()):
                break
            self.share = max(n.min(), 0) / n.max()  # Dividing by a small number enlarges errors.
        A, B = (1, a_dag) if order == 1 else (a_dag, a_dag * a)
        G = correlation(delays, A, B, a)
        return G / (n[0] * n + 0j) ** (order / 2), G

    def correlation(
        self,
        state0: Any,
        tlist: Any,
        taulist: Any,
        named: dict,
        latest: Any = None,
        map_name: str = "serial",
        map_kw: Any = None,
    ) -> Complex:
        """Return ⟨A(t) B(t + τ) C(t)⟩ as an array [t, τ], with zeros past the `latest` t + τ.

        `named` has A, B and C under the names by which errors call them.
        """
        require_choice("map", map_name, *_maps)
        delays = checked_times(taulist, "taulist")
        times = checked_times([0] if tlist is None else tlist)
        if delays[0]:
            message = f"taulist should start at 0. As in QuTiP, delays count from {delays[0]:g}."
            warn(message, category=UserWarning)
        wanted = delays <= (inf if latest is None else latest) - times[:, None]
        settings = self.settings
        options = settings.options
        tol = self.share * (settings.expect_tol or settings.aim)
        try:
            equation = read_equation(self.evos)
            chain = self.checked({name: op or 1 for name, op in named.items()})
            if state0 is None:
                if QobjEvo not in map(type, chain):
                    problem = Stationary(equation, settings)
                    return wanted * stationary_values(problem, chain, delays - delays[0], False)
                tight = replace(
                    settings, tol=max(_FAINTEST * tol, LEAST_TOL), default_accuracy=False
                )
                state0 = SteadyState(Stationary(equation, tight), {}).solve()
            bar = ""
            if len(times) > 1:  # Or else the one evolution shows its own progress.
                bar = options["progress_bar"]
                options = options | {"progress_bar": ""}
            mapping = partial(
                _maps[map_name],
                map_kw=map_kw,
                progress_bar=bar,
                progress_bar_kwargs=options["progress_kwargs"],
            )
            return TwoTimes(self.evos, chain, options).all(
                state0, times, delays, wanted, tol, mapping
            )
        except NeedsQutip as reason:
            theirs = Handover(reason, self.evos, options, False).theirs
        if state0 is None:
            state0 = qutip.steadystate(liouvillian(self.evos))
        return wanted * qutip.correlation_3op(theirs, state0, times, delays, *named.values())
