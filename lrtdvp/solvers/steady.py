"""`steadystate`: whether the state is solved whole or searched for, and when either is enough."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np
import qutip
from qutip import Qobj
from scipy.sparse import csr_array

from ..backend import dagger, eigh, norm, selection
from ..frozen import AFFORDABLE, CHEAP, NotUniqueError, Search, closed_sectors, sinks
from ..lowrank import destination
from ..problem import (
    COARSEST,
    Columns,
    Factors,
    NeedsQutip,
    as_list,
    evolving,
    norm_bound,
    read_equation,
    sparse,
)
from ..results import Leak, LowRank, State, attach, has_one_sign, warn
from .checkpoint import File, of_search
from .estimates import (
    Refinement,
    complaints,
    first_tol,
    marginals,
    of_levels,
    of_operator,
    top_level_weight,
)
from .handover import allow, liouvillian
from .options import asked, checked_options, require_choice, settings_of
from .recording import Observable
from .run import LARGEST_DENSE
from .stationary import Stationary

_METHODS = "direct", "iterative", "eigen", "svd", "power", "propagator"
#: QuTiP's keywords. `rho` stands for `rho0`, and `atol`, `rtol` and `tol` tighten ours. The rest
#: matter only if its solver takes over.
_QUTIP_KEYWORDS = """
    method rho atol rtol tol solver sparse use_rcm use_wbm use_precond weight power_tol
    power_maxiter power_eps mtol propagator_T propagator_tol propagator_max_iter return_info
    permc_spec use_umfpack rcond maxiter restart x0 M callback callback_type inner_m outer_k
    drop_tol fill_factor diag_pivot_thresh ILU_MILU max_iter_refine scaling_vectors
    weighted_matching
"""
#: The most rounds, unless `nsteps` says otherwise.
_ROUNDS = 100
#: A search costs as much as a whole solve whose effort is this many times its rank.
_EFFORT_PER_RANK = 3
#: The pace of the first rounds foretells no more than this many times the work done.
_FORESEEN = 10
#: An error below this leaves the whole solve nothing to add.
_ROUNDING = 1e-13
#: An operator of both signs whose mean is below this share of its norm has the mean zero.
_CANCELLED = 1e-10
#: A population, or a difference of two, below this many error estimates is not resolved.
_UNRESOLVED = 10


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
    if "solver" not in kwargs:
        for name in kwargs.keys() - _QUTIP_KEYWORDS.split():
            raise TypeError(f"steadystate has no argument {name!r}. Ours go into options={{...}}.")
    require_choice("method", str(kwargs.get("method", "direct")).split("-")[0], *_METHODS)
    tolerances = {"atol": kwargs.get("atol"), "rtol": kwargs.get("rtol", kwargs.get("tol"))}
    options = tolerances | asked(checked_options(options))
    settings = settings_of(options, "steadystate", "eps_max", "stepper", "equations")
    named = e_ops if isinstance(e_ops, Mapping) else dict(enumerate(as_list(e_ops)))
    if settings.expect_tol:
        first = first_tol(settings.expect_tol, named)
        if settings.tol == COARSEST:
            settings.tol = first
    evos = evolving(H, c_ops)
    try:
        problem = SteadyState(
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
        rho = problem.solve(**matrices)
        warn(*problem.complaints)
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


class SteadyState(Stationary):
    """Finds the steady state of its equation.

    Attributes
    ----------
    complaints : list of str
        The warnings that are due for the last state returned.
    """

    def solve(self, **e_ops: csr_array) -> Qobj:
        """Return a state that resolves these operators, with `stats`, or raise `NotUniqueError`."""
        self.e_ops = e_ops
        self.options = self.settings.options
        #: The state is enough to go on from, since a few rounds measure all else again.
        self.checkpoint = File(self.options, partial(of_search, self.equation, self.rho0))
        if sinks(self.equation, self.states) > 1:
            raise NotUniqueError
        try:
            rho = self._solved(True)
            # Blocks and sectors yield the mixture of a steady state with all its images. If those
            # differ, each weight appears several times.
            second, first = np.append(0, rho.eigenenergies())[-2:]
            resolved = min(_UNRESOLVED * rho.stats["error_estimate"], first / 10)
            if first - second < resolved + _ROUNDING:
                self._require_one_sector()
                in_sectors = isinstance(rho, State) and rho.data.factors.basis.orbits.element.any()
                if in_sectors and "symmetries" not in self.options:
                    rho = self._solved(False)
        except NotUniqueError:
            if not (rho := self._inside_sector()):
                raise
        self.checkpoint.write(rho, rounds=rho.stats["rounds"])
        return rho

    @cached_property
    def _sectors(self) -> list:
        """A basis for each sector that no operator leaves or enters."""
        return closed_sectors(self.equation, self.states)

    def _require_one_sector(self) -> None:
        """Raise `NotUniqueError` if there are several, since each has its own steady state."""
        if len(self._sectors) > 1:
            raise NotUniqueError

    def _inside_sector(self) -> Qobj | None:
        """Return the steady state if `rho0` lies in one sector that no sparsity shows."""
        guess = self.guess
        for W in self._sectors if guess and self._sectors[1:] else ():
            W = selection(self.equation.size, self.states) @ W
            if np.isclose(np.vdot(W, guess @ W), guess.trace(), 1e-9, 0):
                break
        else:
            return None

        def inside(A: csr_array) -> csr_array:
            return csr_array(dagger(W) @ (A @ W))

        equation = self.equation.mapped(inside)
        equation.dims = Qobj(equation.K)._dims
        settings = replace(
            self.settings, options=self.options | {"symmetries": (), "checkpoint_file": ""}
        )
        smaller = SteadyState(equation, settings)
        found = smaller.solve(**{name: inside(A) for name, A in self.e_ops.items()})
        weights, z = eigh(found.full())
        errors = np.array([found.stats["error_estimate"], 0, 0])
        rho = State.of(LowRank(Factors.plain(W @ z, weights), None, errors), self.equation.dims)
        rho.stats = found.stats
        self.complaints: list = smaller.complaints
        return rho

    def _solved(self, seek: bool) -> Qobj:
        """Solve whole if that is cheap. Or else search, until that ends or has become dearer."""
        cheap = self.effort <= CHEAP
        structure = self.structure(seek and not cheap)  # Declared symmetries are checked.
        if cheap:
            return self.whole()
        saved = self.checkpoint.saved
        search = self.search(structure, saved and saved["so_far"])
        search.rounds = saved["position"]["rounds"] if saved else 0
        try:
            return self._searched(search)
        except BaseException as error:
            attach(
                error,
                self._described(search),
                "The last state reached is in this exception's `partial_result`.",
            )
            raise

    def _searched(self, search: Search) -> Qobj:
        """Return the state after the last round, or from the whole solve once that is better."""
        plan = Refinement(self.aim, search.tol, True)
        with self.progress.bar(most := asked(self.options).get("nsteps", _ROUNDS)):
            # The norm is the rank at which a round would take as long in a single block.
            while self.effort > min(
                AFFORDABLE, _EFFORT_PER_RANK * norm(search.state.ranks.ravel(), 3)
            ):
                if search.rounds >= most:
                    raise RuntimeError(
                        f"steadystate has not converged in {search.rounds} rounds (nsteps): the "
                        f"estimated error is {search.estimate:.2g}. Loosen tol, or use mesolve."
                    )
                if self.checkpoint.due:
                    self.checkpoint.write(self._described(search), rounds=search.rounds)
                search.advance()
                # The work grows about as the error falls.
                excess = 1 if search.obstacle else min(search.estimate / search.aim, _FORESEEN)
                self.progress.update(search.state.rank, excess)
                if search.mixing:
                    self._require_one_sector()
                if search.finished:
                    rho, tighter = self._judged(search, plan)
                    doubt = self.complaints or search.damping > 1 or self._is_dim(rho)
                    if self.effort <= AFFORDABLE and (search.tol <= COARSEST if tighter else doubt):
                        break
                    if not tighter:
                        return rho
                    search.aim_for(plan.limits.min())
        return self.whole(search.state, search.rounds)

    def _describe(self, rho: Qobj, error: float, **more: Any) -> None:
        """Give the state its `stats`."""
        rho.stats = more | {
            "error_estimate": error,
            "tol": self.options.get("tol", error),
            "converged": bool(error <= self.settings.tol),
            "run time": perf_counter() - self.progress.began,
        }

    def whole(self, guess: Factors | None = None, rounds: int = 0) -> Qobj:
        """Return the state from the whole solve, which sets out from any `guess`."""
        if not self.direct:  # GMRES can converge to any one of several steady states.
            self._require_one_sector()
        states = self.states
        whole = self.entries(False)
        y, error, floor, stats = whole.steady(
            whole.packing.pack(guess.on(states)) if guess else whole.refill
        )
        matrix = whole.packing.sparse(y)
        if len(states) < self.equation.size > LARGEST_DENSE:
            rho = State.of(LowRank(Columns.of(matrix).plain()), self.equation.dims)
        else:
            rho = Qobj(matrix.toarray(), self.equation.dims, isherm=True)
        self._describe(rho, error + floor, way="whole", rank=len(states), rounds=rounds, **stats)
        errors = []
        unresolved = []
        for name, A in self.e_ops.items():
            terms = A * matrix.T
            errors.append(error * abs(terms).sum() + floor * norm_bound(A))
            zero = 0 if has_one_sign(A) else _CANCELLED * norm_bound(A)
            if errors[-1] > self.aim * max(abs(terms.sum()), zero):
                unresolved.append(name)
        self._conclude(rho, "", errors, unresolved)
        return rho

    def _described(self, search: Search) -> Qobj:
        """Return the state that a search has reached, with its errors and its `stats`."""
        error = min(search.estimate, 1.0)
        turning = np.clip(search.turned + search.drift, 0, error)
        rho = State.of(
            LowRank(search.state, None, np.array([error - turning, turning, 0])), self.equation.dims
        )
        self._describe(
            rho,
            error,
            error_bound=error,
            way="frozen",
            rank=search.state.rank,
            rounds=search.rounds,
            relaxation_time=search.time,
            scouted=bool(search.damping == 1),
        )
        rho.stats["converged"] &= bool(search.finished)
        return rho

    def _judged(self, search: Search, plan: Refinement) -> tuple:
        """Return the result of a finished search, and whether its values tightened the plan."""
        rho = self._described(search)
        state = rho.data.factors
        bounded = not self.settings.expect_tol
        leaking = destination(search.growth.now, state)
        rho.data.leak = leak = Leak(state, leaking, search.cut, self.states)
        rho.stats["residual"] = search.growth.residual(state)
        spent = rho.data.errors[:2, None]
        both = 0 * spent + spent.sum()
        found = [
            of_operator(
                name, np.real_if_close(state.expect([A])), A, leak.sensitivity(A), spent, bounded
            )
            for name, A in self.e_ops.items()
        ]
        errors = [min(values.error, *plan.changes(values, both)) for values in found]
        unresolved = [values.label for values in found if values.spoilt]
        tighter = False
        if self.settings.default_accuracy:
            unresolved = [values.label for values in found if plan.unsettled(values, both, True)]
            if bounded and (levels := of_levels(leak, self.equation.sites, spent, 1, [])):
                found.append(levels)
            if not search.obstacle and search.estimate <= search.tol:
                tighter = plan.tighten(found, both, True)
        self._conclude(rho, search.obstacle, errors, unresolved)
        if search.damping > 1 and search.mixing and rho.stats["converged"]:
            self.complaints.append(
                "There are several metastable states, and the damping is too weak to look for "
                "them all, so one may be missing. See whether a rho0 in each gives the same state."
            )
        return rho, tighter

    def _conclude(self, rho: Qobj, limit: str, errors: list, unresolved: list) -> None:
        """Enter the errors of `e_ops`, and the complaints. `limit` is what keeps the rank down."""
        self.complaints = complaints(
            [f"the value of {name}" for name in unresolved], self.settings, limit
        )
        if errors:
            rho.stats["expect_error"] = np.array(errors)
        if not rho.stats["converged"]:
            self.complaints.append(
                f"The steady state's estimated error is {rho.stats['error_estimate']:.2g}, above "
                f"tol = {self.settings.tol:g}, at rank {rho.stats['rank']} "
                f"({limit or 'rounding, over a long relaxation time'})."
            )

    def _is_dim(self, rho: Qobj) -> bool:
        """Return whether a subsystem is so seldom excited, once or twice, that the error hides it.

        That is the mark of a sensor, a filter or a rare branch, which exist for their small values.
        """
        least = min(
            (min(sorted(own)[-3:]) for own in marginals(rho.diag(), rho.dims[0])), default=1
        )
        hidden = rho.stats["error_estimate"] > max(_ROUNDING, least / _UNRESOLVED)
        return self.settings.default_accuracy and hidden
