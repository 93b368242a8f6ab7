"""One steady state: the choice between the whole solve and the search, and when either is enough."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from scipy.sparse import csr_array, diags_array, eye_array

from ..backend import Complex, column_weights, dagger
from ..frozen import entries, uniqueness
from ..frozen.entries import Entries
from ..frozen.growth import Growth
from ..frozen.search import Search
from ..frozen.trajectories import starts
from ..frozen.uniqueness import NotUniqueError
from ..linear.liouvillian import reachable_states
from ..lowrank import accuracy, leakage
from ..problem.basis import Basis
from ..problem.columns import Columns
from ..problem.equation import Equation, norm_bound
from ..problem.factors import Factors
from ..problem.problem import Problem
from ..problem.reading import require_dims
from ..results.data import LowRank
from ..results.measures import hermitian
from ..results.sensitivity import Leak, Sensitivity, has_one_sign
from ..results.state import State
from . import estimates
from . import options as option_checks
from .checkpoint import SearchCheckpoint
from .progress import Bar
from .refinement import DEFAULT_AIM, Refinement

_ROUNDS = 100
#: Amplitudes and errors below this are rounding.
_ROUNDING = 1e-13
#: A population, or a difference of two, below this many error estimates is not resolved.
_UNRESOLVED = 10
#: A relaxation of more typical decay times is no artefact of a poor basis.
_DEEP = 1e6


class Stationary:
    """A constant equation with damping, on the basis `states` that `rho0` can reach.

    Attributes
    ----------
    effort, direct
        As from `entries.effort`. The effort is infinite if the options ask for low rank.
    """

    def __init__(
        self, H: QobjEvo, equation: Equation, options: Mapping[str, Any], rho0: Qobj | None = None
    ) -> None:
        if not equation.constant:
            raise TypeError("H and c_ops must be constant for this. Use lrtdvp.mesolve.")
        if not any(jump[0].count_nonzero() for jump in equation.jumps):
            raise ValueError("c_ops must hold a jump operator: a closed system does not relax.")
        equation.sample(np.zeros(1))
        self.H, self.equation, self.options, self.rho0 = H, equation, options, rho0
        settings, size = option_checks.settings(options), equation.size
        self.settings = settings = replace(settings, tol=option_checks.aim(settings))
        self.cap = min(settings.cap or size, size)
        self.states, self.guess = np.arange(size), None
        if rho0 is not None:
            if (guess := hermitian(rho0, "rho0")) is None or not guess.trace().real > 0:
                raise ValueError("rho0 must be a positive operator, and not zero.")
            require_dims("rho0", rho0, H)
            self.guess = guess if isinstance(guess, Factors) else _heaviest(guess)
            populations = guess.populations() if isinstance(guess, Factors) else guess.diagonal()
            self.states = reachable_states(equation, np.flatnonzero(populations), ())
        #: The warnings that are due for the last result.
        self.complaints: list[str] = []
        self.effort, self.direct = np.inf, False
        if len(self.states) <= 2 * uniqueness.LARGEST:
            self.plan_whole(self.problem(False).entries)

    def plan_whole(self, count: float) -> None:
        """Set `effort` and `direct` for so many entries."""
        self.effort, self.direct = entries.effort(self.equation, len(self.states), count)
        if self.settings.low_rank_only or (self.settings.max_rank or np.inf) < self.equation.size:
            self.effort = np.inf

    def problem(self, symmetric: bool) -> Problem:
        """Return the structure, with the declared symmetries or else those found if `symmetric`."""
        mixture = diags_array(np.bincount(self.states, None, self.equation.size) / len(self.states))
        problem = Problem(self.equation, mixture.tocsr(), self.H.dims[0], self.settings.tol)
        if symmetric:
            option_checks.use_symmetries(problem, self.options, self.H, np.zeros(1), True)
        return problem

    def whole(self, start: Any) -> Entries:
        """Return the whole equation, for the entries that those marked in `start` lead to."""
        return Entries(self.equation, self.states, start, self.direct)

    def steady(self, e_ops: dict[str, csr_array]) -> Qobj:
        """Return the steady state with its `stats`, such that these operators are resolved."""
        self.e_ops, self.began = e_ops, time.perf_counter()
        self.checkpoint = SearchCheckpoint(self.options, self.equation, self.rho0)
        if uniqueness.sinks(self.equation, self.states) > 1:
            raise NotUniqueError
        try:
            rho = self._solved(True)
            weights = np.sort(rho.eigenenergies())[::-1]
            # Blocks and sectors yield the mixture of a steady state with all its images. If those
            # differ, each weight appears several times.
            margin = min(_UNRESOLVED * rho.stats["error_estimate"], weights[0] / 10) + _ROUNDING
            if len(weights) > 1 and weights[1] > weights[0] - margin:
                self._require_one_sector()
                if isinstance(rho, State) and len(rho.data.factors.basis.orbits.characters) > 1:
                    rho = rho if "symmetries" in self.options else self._solved(False)
        except NotUniqueError:
            if (rho := self._inside_sector()) is None:
                raise
        self.checkpoint.write(rho)
        return rho

    @cached_property
    def _sectors(self) -> list[Complex]:
        return uniqueness.sectors(self.equation, self.states)

    def _require_one_sector(self) -> None:
        if len(self._sectors) > 1:
            raise NotUniqueError

    def _inside_sector(self) -> Qobj | None:
        """Return the steady state if `rho0` lies in one sector that no sparsity shows."""
        for sector in self._sectors if self.guess else ():
            W = eye_array(self.equation.size, format="csc")[:, self.states] @ sector
            inside = np.vdot(W, self.guess.apply(W)).real / self.guess.trace()
            if inside > 1 - 1e-9 and len(sector.T) < len(sector):
                H, *jumps = (
                    {0: csr_array(dagger(W) @ (A[0] @ W))} for A in self.equation.operators
                )
                options = {**self.options, "symmetries": [], "checkpoint_file": None}
                smaller = Stationary(QobjEvo(Qobj(H[0])), Equation([H, *jumps]), options)
                found = smaller.steady(
                    {k: csr_array(dagger(W) @ (A @ W)) for k, A in self.e_ops.items()}
                )
                (weights, z), self.complaints = np.linalg.eigh(found.full()), smaller.complaints
                errors = np.array([found.stats["error_estimate"], 0, 0])
                rho = State.of(LowRank(Factors.plain(W @ z, weights), None, errors), self.H._dims)
                rho.stats = found.stats
                return rho
        return None

    def _solved(self, symmetric: bool) -> Qobj:
        """Go round after round, until the search has finished or the whole solve is the better way."""
        if self.effort <= entries.CHEAP:
            self.problem("symmetries" in self.options)  # Declared ones are checked all the same.
            return self.solved_whole(None, 0)
        search = self.search(self.problem(symmetric), self.checkpoint.state)
        most = option_checks.asked(self.options).get("nsteps", _ROUNDS)
        search.rounds, plan = self.checkpoint.rounds, None
        if self.settings.default_accuracy:
            plan = Refinement(self.settings.expect_tol or DEFAULT_AIM, search.tol, True)
        affordable, bar = self.effort <= entries.AFFORDABLE, Bar(self.options, int(most))
        try:
            while True:
                widths = [z.shape[1] for z in search.state.z.values()]
                if affordable and 3 * np.linalg.norm(widths, 3) > self.effort:
                    return self.solved_whole(search.state, search.rounds)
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
                    rho, lower = self._judged(search, plan)
                    if affordable and (lower or self.complaints or self._is_dim(rho)):
                        return self.solved_whole(search.state, search.rounds)
                    if not lower:
                        return rho
                    search.tol, search.finished, search.history = lower, False, []
        except BaseException as error:
            error.partial_result = self._described(search)  # type: ignore[attr-defined]
            error.add_note("The last state reached is in this exception's `partial_result`.")
            raise
        finally:
            bar.bar.finished()

    def search(self, problem: Problem, saved: Qobj | None = None) -> Search:
        """Return a search that sets out from a saved state, from `rho0`, or from the quietest state."""
        basis = problem.basis(self.settings.blocks)
        allowed = basis.orbits.allowed & (problem.labels >= 0)[:, None]
        basis = Basis(basis.orbits._replace(allowed=allowed), basis.labels)
        generator, sectors = problem.generator(basis), basis.dimensions.any(axis=0)
        state = starts(generator, sectors, np.zeros(1))
        if self.guess:  # If jumps keep the sectors apart, it selects some.
            state = _projected(self.guess, basis).heaviest(self.cap).normalised()
            sectors = np.isin(np.arange(len(sectors)), [sector for _, sector in state.z])
        if isinstance(saved, State):
            state = _projected(saved.data.factors, basis).normalised()
        return Search(Growth(generator, problem.dims), state, sectors, self.settings)

    def _stats(
        self, way: str, error: float, rank: int, rounds: int, relaxation: float
    ) -> dict[str, Any]:
        self.complaints = []
        return {
            "way": way,
            "converged": bool(error <= self.settings.tol),
            "error_estimate": error,
            "tol": self.settings.tol if "tol" in self.options else error,
            "rank": rank,
            "rounds": rounds,
            "relaxation_time": relaxation,
            "run time": time.perf_counter() - self.began,
        }

    def solved_whole(self, guess: Factors | None, rounds: int) -> Qobj:
        if not self.direct:  # GMRES can converge to any one of several steady states.
            self._require_one_sector()
        whole = self.whole(np.eye(len(self.states), dtype=bool))
        y, packing = whole.refill, whole.packing
        if guess:
            z = guess.columns()[self.states]
            y = packing.normalised(packing.pack(z * guess.weights @ dagger(z)))
        found = whole.steady(y)
        rho = Qobj(matrix := packing.dense(found.y), dims=self.H._dims, isherm=True, copy=False)
        error = found.error + found.floor
        rho.stats = self._stats("whole", error, len(self.states), rounds, found.relaxation_time)
        rho.stats["residual"], errors, unresolved = found.residual, [], []
        for name, A in self.e_ops.items():
            terms = A.multiply(matrix.T)
            errors.append(found.error * abs(terms).sum() + found.floor * norm_bound(A))
            size = max(abs(terms.sum()), 1e3 * _ROUNDING * norm_bound(A) * (not has_one_sign(A)))
            unresolved += [name] * bool(
                errors[-1] > (self.settings.expect_tol or DEFAULT_AIM) * size
            )
        self._conclude(rho, "", errors, unresolved)
        return rho

    def _described(self, search: Search, leak: Leak | None = None) -> Qobj:
        turning = min(search.turned + search.drift, search.estimate)
        errors = np.array([search.estimate - turning, turning, 0])
        rho = State.of(LowRank(search.state, None, errors, leak), self.H._dims)
        rho.stats = self._stats(
            "frozen", search.estimate, search.state.rank, search.rounds, search.time
        )
        rho.stats |= {"error_bound": search.estimate, "scouted": search.damping == 1}
        rho.stats["converged"] &= search.finished
        return rho

    def _judged(self, search: Search, plan: Refinement | None) -> tuple[Qobj, float]:
        """Return the result of a finished search, and a lower tolerance if its values need one."""
        state, cut = search.state, search.cut.weighted(search.cut.weights.clip(0))
        cut = (
            cut.weighted(cut.weights * search.discarded / cut.weights.sum())
            if cut.weights.any()
            else None
        )
        reach = np.isin(np.arange(self.equation.size), self.states)
        leak = Leak(state, leakage.destination(search.growth.now, state), cut, reach)
        rho, bounded = self._described(search, leak), not self.settings.expect_tol
        spent, total, found = rho.data.errors[:2, None], np.full((2, 1), search.estimate), []
        for name, A in self.e_ops.items():
            sensitivity = Sensitivity(*np.array(leak.sensitivity(A))[:, None])
            found.append(
                estimates.of_operator(
                    name, np.real_if_close(state.expect([A])), A, sensitivity, spent, bounded
                )
            )
        errors, lower = [values.errors.sum() for values in found], 0.0
        unresolved = [values.label for values in found if values.spoilt]
        if plan:
            errors = [min(e, *plan.changes(v, total)) for e, v in zip(errors, found, strict=True)]
            if bounded:
                found += filter(None, [estimates.of_levels(leak, self.H.dims[0], spent, 1.0, [])])
            unsettled = [plan.unsettled(values, total, True) for values in found]
            unresolved = [
                v.label
                for v, own in zip(found, unsettled, strict=True)
                if own and v.name in self.e_ops
            ]
            if (
                not search.limit
                and search.estimate <= search.tol
                and plan.tighten(found, unsettled, total)
            ):
                lower = plan.limits.min()
        rho.stats["residual"] = search.growth.residual(state)
        self._conclude(rho, search.limit, errors, unresolved)
        if search.damping > 1 and search.time * search.rate > _DEEP and rho.stats["converged"]:
            self.complaints.append(
                "There are several metastable states, and the damping is too weak to look for them "
                "all, so one may be missing. See whether a rho0 in each gives the same steady state."
            )
        return rho, lower

    def _conclude(self, rho: Qobj, limit: str, errors: list[float], unresolved: list[str]) -> None:
        """Enter the errors of `e_ops`, and the complaints. `limit` is what keeps the rank down."""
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
            self.complaints.append(estimates.complaint(names, self.options, limit))

    def _is_dim(self, rho: Qobj) -> bool:
        """Return whether a subsystem is so seldom excited, once or twice, that the error hides it.

        That is the mark of a sensor, a filter or a rare branch, which exist for their small values.
        """
        error, dims = rho.stats["error_estimate"], self.H.dims[0]
        if not self.settings.default_accuracy or error < _ROUNDING or np.prod(dims) != rho.shape[0]:
            return False
        levels = np.unravel_index(np.arange(rho.shape[0]), dims)
        return any(
            np.sort(np.bincount(own, rho.diag()))[-3:].min() < _UNRESOLVED * error for own in levels
        )


def _heaviest(rho: csr_array) -> Factors:
    columns = Columns.of(rho / rho.trace())
    columns = columns.select(accuracy.kept(columns.weights, rho.shape[0], accuracy.COARSEST, False))
    return columns.plain()


def _projected(state: Factors, basis: Basis) -> Factors:
    """Return the eigenstates of a state without its coherences between the blocks."""
    projectors, parts = list(map(basis.orbits.projector, range(len(basis.orbits.characters)))), []
    for z, weights in state.lifted():
        for sector, projector in enumerate(projectors):
            for group, x in enumerate(map((projector @ z).__getitem__, basis.members)):
                there = (column_weights(x) > _ROUNDING) & (weights > 0)
                parts.append(Factors.of(basis, {(group, sector): (x[:, there], weights[there])}))
    return reduce(Factors.joined, [part for part in parts if part.rank]).diagonalised()
