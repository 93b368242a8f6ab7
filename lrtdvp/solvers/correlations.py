"""Two-time correlations and spectra, with QuTiP's interface."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo
from qutip.solver.parallel import _maps
from scipy.sparse import csr_array, vstack

from ..backend import Complex, Mask, Real, dagger, inf
from ..problem import (
    UNDERFLOW,
    Columns,
    Factors,
    NeedsQutip,
    evolving,
    parallel,
    read_equation,
    require_dims,
    sparse,
)
from ..results import SPOILT, LowRank, Result, State, hermitian, warn
from .channel import with_register
from .handover import Handover, allow, liouvillian
from .mesolve import MESolver, checked_times
from .options import LEAST_TOL, require_choice, settings_of
from .regression import stationary_values, warn_of_error
from .steady import SteadyState

#: The least weight in a steady state that kicks which depend on time may select.
_FAINTEST = 1e-6
#: The least and the most that is left of the bound from one pass to the next.
_RUNGS = 1e-3, 1 / 4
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
        problem = SteadyState(read_equation(call.evos), call.settings)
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
                    problem = SteadyState(equation, settings)
                    return wanted * stationary_values(problem, chain, delays - delays[0], False)
                tight = replace(
                    settings, tol=max(_FAINTEST * tol, LEAST_TOL), default_accuracy=False
                )
                state0 = SteadyState(equation, tight).solve()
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
            return _TwoTimes(self.evos, chain, options).all(
                state0, times, delays, wanted, tol, mapping
            )
        except NeedsQutip as reason:
            theirs = Handover(reason, self.evos, options, False).theirs
        if state0 is None:
            state0 = qutip.steadystate(liouvillian(self.evos))
        return wanted * qutip.correlation_3op(theirs, state0, times, delays, *named.values())


@dataclass
class _TwoTimes:
    """Finds ⟨A(t) B(t + τ) C(t)⟩ from a given state, by two time evolutions.

    CρA is not positive, but it is a block of the positive matrix SρS†, where S stacks C on A†. That
    is a state of the system with one idle qubit added, and the solver evolves it like any other.

    `evos` are H and the jump operators. `chain` has A, B and C, each a Qobj if constant.
    """

    evos: list
    chain: list
    options: dict

    def _run(self, levels: int, start: Qobj, times: Real, e_ops: list) -> Result:
        """Evolve a state that has a register of so many levels, or ρ itself if there are none."""
        options = self.options | {"store_states": not levels, "store_final_state": False}
        H, *jumps = self.evos
        if levels:  # The kicks may break any symmetry.
            H, *jumps = (with_register(evo, np.eye(levels)) for evo in self.evos)
            options["symmetries"] = None
        solver = MESolver(H, jumps, options=options)
        solver._ceiling = max(self.ceiling, LEAST_TOL)
        return solver.run(start, times, e_ops=e_ops)

    def all(
        self, state0: Qobj, times: Real, delays: Real, wanted: Mask, tol: float, mapping: Callable
    ) -> Complex:
        """Return the array [t, τ] to `tol` of its largest value, with zeros where not `wanted`.

        Both evolutions are repeated at lower tolerances until their errors allow that, or until two
        passes agree.
        """
        A, B, C = self.chain
        # These make the first run heed the small part of ρ(t) that the kicks select.
        e_ops = [A * A.dag(), C.dag() * C, A * B * C]
        evolves = times[-1] > times[0]
        before: Any = inf
        self.ceiling = tol / 2
        while True:
            run = self._run(0, state0, times, e_ops)
            tasks = zip(
                times, run.states if evolves else repeat(state0), map(delays.compress, wanted)
            )
            rows, later, runs = zip(*mapping(self._row, list(tasks)))
            values = 0j * wanted
            values[wanted] = np.concatenate(rows)
            largest = abs(values).max()
            # The correlation goes as the root of the weight that each kick selects.
            scales = np.append(largest / 2 / (np.abs(run.expect[:2]).max(1) + UNDERFLOW), 1)
            errors = np.array([max(scales * run.expect_error) * evolves, *later])
            error = errors[0] + max(later)
            runs = run.stats, *runs
            # Whole matrices get small values right, far below their bound.
            whole = all(stats["way"] == "whole" for stats in runs)
            if whole or error < SPOILT * largest or not largest:
                error = min(error, abs(values - before).max())
            bounds = np.array([stats["error_bound"] for stats in runs])
            if error <= tol * largest or not LEAST_TOL < self.ceiling >= max(bounds):
                break
            before = values
            # Each run whose error matters must change, or two passes would agree by sharing it.
            half = tol * largest / 2
            self.ceiling = min(bounds[errors >= half]) * np.clip(half / error, *_RUNGS)
        if error > tol * largest and not whole:
            warn_of_error(error, largest, tol, settings_of(self.options).cap < inf)
        elif isinstance(state0, State) and state0.data.errors[0]:
            error = max(scales * [state0.data.error_of(_at(op, times[0]))[0] for op in e_ops])
            if error > tol * largest:
                warn(
                    f"The truncation of state0 may have moved this correlation by {error:.2g}, "
                    f"where its largest value is {largest:.2g}. Compute state0 with a lower tol."
                )
        return values

    def _row(self, task: tuple) -> tuple:
        """Return the row of one time, state and delays, its error, and the `stats` of any run."""
        t, state, delays = task
        A, B, C = self.chain
        rho = hermitian(state)
        kicks = _at(C, t), _at(A.dag(), t)
        weights = [_kicked(rho, kick).trace().real for kick in kicks]
        if min(weights) <= 0 or not len(delays):
            return 0 * delays, 0, {"way": "whole", "error_bound": 0}
        levels = 1 if parallel(*kicks) else 2  # If they are parallel, CρA is itself positive.
        start = _kicked(rho, vstack([kicks[i] / weights[i] ** 0.5 for i in range(levels)], "csr"))
        if not isinstance(start, Factors):
            start = Columns.of(start).plain()
        measured = with_register(B, np.eye(levels, k=1 - levels))
        # The errors of ρ may have left negative weight, which a faint kick makes large.
        start = State.of(LowRank(start.above(0).normalised()), measured._dims)
        run = self._run(levels, start, t + delays, [measured])
        scale = levels * np.prod(weights) ** 0.5
        return scale * run.expect[0], scale * run.expect_error[0], run.stats


def _at(operator: Any, t: float) -> csr_array:
    """Return the matrix of a Qobj or a QobjEvo at time t."""
    return sparse(QobjEvo(operator)(t))


def _kicked(rho: Any, kick: Any) -> Any:
    """Return KρK†, for factors or a sparse matrix."""
    if isinstance(rho, Factors):
        return Factors.plain(kick @ rho.columns(), rho.weights)
    return kick @ rho @ dagger(kick)
