"""One steady state: whether it is solved whole or searched for, and when either is enough."""

import time
from functools import cached_property
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from scipy.sparse import csr_array, eye_array

from ..backend import Complex, dagger
from ..frozen import entries, uniqueness
from ..frozen.search import Search
from ..frozen.uniqueness import NotUniqueError
from ..lowrank import leakage
from ..problem.equation import Equation, norm_bound
from ..problem.factors import Factors
from ..results.data import LowRank
from ..results.sensitivity import Leak, has_one_sign
from ..results.state import State
from . import estimates
from .checkpoint import SearchCheckpoint
from .options import asked
from .progress import Bar
from .refinement import DEFAULT_AIM, Refinement
from .stationary import Stationary

_ROUNDS = 100
#: A search costs as much as a whole solve whose effort is this many times its rank.
_EFFORT_PER_RANK = 3
#: An error below this leaves the whole solve nothing to add.
_ROUNDING = 1e-13
#: An operator of both signs whose mean is below this share of its norm has the mean zero.
_CANCELLED = 1e-10
#: A population, or a difference of two, below this many error estimates is not resolved.
_UNRESOLVED = 10
#: A relaxation of more typical decay times is no artefact of a poor basis.
_DEEP = 1e6


class SteadyState:
    """Finds the steady state of a problem, such that the named operators `e_ops` are resolved.

    Attributes
    ----------
    complaints : list of str
        The warnings that are due for the last state returned.
    """

    def __init__(self, problem: Stationary, e_ops: dict[str, csr_array]):
        self.problem = problem
        self.e_ops = e_ops
        self.settings = problem.settings
        self.aim = self.settings.expect_tol or DEFAULT_AIM
        self.began = time.perf_counter()
        self.complaints = list[str]()
        self.checkpoint = SearchCheckpoint(problem.options, problem.equation, problem.rho0)

    def solve(self) -> Qobj:
        """Return the state with its `stats`, or raise `NotUniqueError`."""
        if uniqueness.sinks(self.problem.equation, self.problem.states) > 1:
            raise NotUniqueError
        try:
            rho = self._solved(symmetric=True)
            # Blocks and sectors yield the mixture of a steady state with all its images. If those
            # differ, each weight appears several times.
            second, first = np.append(0, rho.eigenenergies())[-2:]
            if (
                first - second
                < min(_UNRESOLVED * rho.stats["error_estimate"], first / 10) + _ROUNDING
            ):
                self._require_one_sector()
                in_sectors = isinstance(rho, State) and rho.data.factors.basis.orbits.element.any()
                if in_sectors and "symmetries" not in self.problem.options:
                    rho = self._solved(symmetric=False)
        except NotUniqueError:
            if (rho := self._inside_sector()) is None:
                raise
        self.checkpoint.write(rho)
        return rho

    @cached_property
    def _sectors(self) -> list[Complex]:
        return uniqueness.sectors(self.problem.equation, self.problem.states)

    def _require_one_sector(self) -> None:
        if len(self._sectors) > 1:
            raise NotUniqueError

    def _inside_sector(self) -> Qobj | None:
        """Return the steady state if `rho0` lies in one sector that no sparsity shows."""
        problem = self.problem
        guess = self.problem.guess
        if not guess or len(self._sectors) < 2:
            return None
        sectors = (
            eye_array(guess.basis.size, format="csc")[:, problem.states] @ W for W in self._sectors
        )
        W = next(
            (W for W in sectors if np.isclose(np.vdot(W, guess.apply(W)), guess.trace(), 1e-9, 0)),
            None,
        )
        if W is None:
            return None
        operators = [{0: csr_array(dagger(W) @ (A[0] @ W))} for A in problem.equation.operators]
        e_ops = {name: csr_array(dagger(W) @ (A @ W)) for name, A in self.e_ops.items()}
        options = {**problem.options, "symmetries": (), "checkpoint_file": None}
        smaller = SteadyState(
            Stationary(QobjEvo(Qobj(operators[0][0])), Equation(operators), options), e_ops
        )
        found = smaller.solve()
        weights, z = np.linalg.eigh(found.full())
        errors = np.array([found.stats["error_estimate"], 0, 0])
        rho = State.of(LowRank(Factors.plain(W @ z, weights), None, errors), problem.H._dims)
        rho.stats = found.stats
        self.complaints = smaller.complaints
        return rho

    def _solved(self, symmetric: bool) -> Qobj:
        """Solve whole if that is cheap. Or else search, until that ends or has become dearer."""
        problem = self.problem
        if problem.effort <= entries.CHEAP:
            problem.structure("symmetries" in problem.options)  # Declared ones are still checked.
            return self.whole(None, 0)
        search = problem.search(problem.structure(symmetric), self.checkpoint.state)
        search.rounds = self.checkpoint.rounds
        try:
            with Bar(problem.options, most := asked(problem.options).get("nsteps", _ROUNDS)) as bar:
                rho = self._searched(search, most, bar)
            return self.whole(search.state, search.rounds) if rho is None else rho
        except BaseException as error:
            error.partial_result = self._described(search)  # type: ignore[attr-defined]
            error.add_note("The last state reached is in this exception's `partial_result`.")
            raise

    def _searched(self, search: Search, most: int, bar: Bar) -> Qobj | None:
        """Go round after round. None means that the whole solve is the better way."""
        effort = self.problem.effort
        plan = Refinement(self.aim, search.tol, True)
        while effort > min(entries.AFFORDABLE, _EFFORT_PER_RANK * search.effective_rank):
            if search.rounds >= most:
                raise RuntimeError(
                    f"steadystate has not converged in {search.rounds} rounds (nsteps): the "
                    f"estimated error is {search.estimate:.2g}. Loosen tol, or use mesolve."
                )
            if self.checkpoint.due:
                self.checkpoint.write(self._described(search))
            search.advance()
            bar.update(search.state.rank)
            if search.mixing:
                self._require_one_sector()
            if search.finished:
                rho, tighter = self._judged(search, plan)
                if effort <= entries.AFFORDABLE and (
                    tighter or self.complaints or self._is_dim(rho)
                ):
                    break
                if not tighter:
                    return rho
                search.aim_for(tighter)
        return None

    def _stats(self, error: float, **more: Any) -> dict:
        tol = self.settings.tol
        stats = {"error_estimate": error, "tol": tol if "tol" in self.problem.options else error}
        return (
            stats
            | {"converged": bool(error <= tol), "run time": time.perf_counter() - self.began}
            | more
        )

    def whole(self, guess: Factors | None, rounds: int) -> Qobj:
        """Return the state from the whole solve, which sets out from any `guess`."""
        if not self.problem.direct:  # GMRES can converge to any one of several steady states.
            self._require_one_sector()
        states = self.problem.states
        whole = self.problem.whole(np.eye(len(states), dtype=bool))
        y = whole.refill
        if guess:
            z = guess.columns()[states]
            y = whole.packing.pack(z * guess.weights @ dagger(z))
        y, error, floor, stats = whole.steady(y)
        rho = Qobj(matrix := whole.packing.dense(y), self.problem.H._dims, isherm=True, copy=False)
        rho.stats = self._stats(
            error + floor, way="whole", rank=len(states), rounds=rounds, **stats
        )
        errors, unresolved = [], []
        for name, A in self.e_ops.items():
            terms = A.multiply(matrix.T)
            errors.append(error * abs(terms).sum() + floor * norm_bound(A))
            zero = 0 if has_one_sign(A) else _CANCELLED * norm_bound(A)
            if errors[-1] > self.aim * max(abs(terms.sum()), zero):
                unresolved.append(name)
        self._conclude(rho, "", errors, unresolved)
        return rho

    def _described(self, search: Search, leak: Leak | None = None) -> Qobj:
        error = search.estimate
        turning = np.clip(search.turned + search.drift, 0, error)
        data = LowRank(search.state, None, np.array([error - turning, turning, 0]), leak)
        rho = State.of(data, self.problem.H._dims)
        rho.stats = self._stats(
            error, error_bound=error, way="frozen", rank=search.state.rank, rounds=search.rounds
        )
        rho.stats |= {"relaxation_time": search.time, "scouted": search.damping == 1}
        rho.stats["converged"] &= search.finished
        return rho

    def _judged(self, search: Search, plan: Refinement) -> tuple[Qobj, float]:
        """Return the result of a finished search, and a lower tolerance if its values need one."""
        state = search.state
        bounded = not self.settings.expect_tol
        reach = np.isin(np.arange(state.basis.size), self.problem.states)
        leak = Leak(state, leakage.destination(search.growth.now, state), search.cut, reach)
        rho = self._described(search, leak)
        rho.stats["residual"] = search.growth.residual(state)
        spent = rho.data.errors[:2, None]
        total = np.full((2, 1), search.estimate)
        found = [
            estimates.of_operator(
                name, np.real_if_close(state.expect([A])), A, leak.sensitivity(A), spent, bounded
            )
            for name, A in self.e_ops.items()
        ]
        errors = [min(values.errors.sum(), *plan.changes(values, total)) for values in found]
        unresolved = [values.label for values in found if values.spoilt]
        tighter = 0.0
        if self.settings.default_accuracy:
            unresolved = [values.label for values in found if plan.unsettled(values, total, True)]
            if bounded and (
                levels := estimates.of_levels(leak, self.problem.H.dims[0], spent, 1, [])
            ):
                found.append(levels)
            unsettled = [plan.unsettled(values, total, True) for values in found]
            if (
                not search.obstacle
                and search.estimate <= search.tol
                and plan.tighten(found, unsettled, total)
            ):
                tighter = plan.limits.min()
        self._conclude(rho, search.obstacle, errors, unresolved)
        if search.damping > 1 and search.time * search.rate > _DEEP and rho.stats["converged"]:
            self.complaints.append(
                "There are several metastable states, and the damping is too weak to look for "
                "them all, so one may be missing. See whether a rho0 in each gives the same state."
            )
        return rho, tighter

    def _conclude(self, rho: Qobj, limit: str, errors: list[float], unresolved: list[str]) -> None:
        """Enter the errors of `e_ops`, and the complaints. `limit` is what keeps the rank down."""
        self.complaints = []
        if errors:
            rho.stats["expect_error"] = np.array(errors)
        if not rho.stats["converged"]:
            self.complaints.append(
                f"The steady state's estimated error is {rho.stats['error_estimate']:.2g}, above "
                f"tol = {self.settings.tol:g}, at rank {rho.stats['rank']} "
                f"({limit or 'rounding, over a long relaxation time'})."
            )
        if unresolved:
            names = [f"the value of {name}" for name in unresolved]
            self.complaints.append(estimates.complaint(names, self.problem.options, limit))

    def _is_dim(self, rho: Qobj) -> bool:
        """Return whether a subsystem is so seldom excited, once or twice, that the error hides it.

        That is the mark of a sensor, a filter or a rare branch, which exist for their small values.
        """
        error = rho.stats["error_estimate"]
        least = (np.sort(own)[-3:].min() for own in estimates.marginals(rho.diag(), rho.dims[0]))
        return (
            self.settings.default_accuracy
            and _ROUNDING < error > min(least, default=1) / _UNRESOLVED
        )
