"""One steady state: the choice between the whole solve and the search, and the checkpoint."""

import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
from qutip import Qobj

from ..files import fingerprints
from ..files.checkpoint import Checkpoint, best_effort
from ..frozen.projected import Subspace
from ..frozen.steady_progress import Progress
from ..frozen.steady_search import DEEP, FINEST, Search
from ..frozen.steady_whole import LARGEST, WholeSteadyState
from ..frozen.uniqueness import Reach, tied_blocks
from ..frozen.whole_equation import AFFORDABLE, CHEAP, RIVAL
from ..kernels import threads
from ..kernels.arrays import Key, Real
from ..objects import operators, states
from ..objects.private_qutip import dims_of
from ..objects.result import ProgressBar
from ..space import accuracy, preparation
from ..space.doubt import SPOILT, Doubt, Look, has_one_sign, norm_bound
from ..space.factors import Factors
from ..space.lindbladian import Lindbladian
from . import estimates
from . import options as option_checks
from .checks import require_state
from .convergence import DEFAULT_AIM, Study, labelled

_ROUNDS = 100
_BY_ROUNDING = "rounding, over a long relaxation time"
_OUTSIDE = 1e-9  # The weight that rho0 may have outside its sector, from rounding.
_CANCELLED = 1e-10  # Of its norm. An operator with both signs whose mean is below this counts as 0.
_HIGH, _FAR = 0.25, 0.1  # With this share of all states and still this error, no rank is low.
_NEARLY = 5  # Times tol. A search that has come so close is left to finish.
_RESOLVED = 1e-13  # An error that leaves the whole solve little to add.
_DIM = 10  # A population below this many error estimates is not resolved.


def require_relaxing(equation: Lindbladian, purpose: str) -> None:
    if not equation.constant:
        raise TypeError(f"H and c_ops must be constant for {purpose}. Use lrtdvp.mesolve.")
    if not any(term.matrix.count_nonzero() for jump in equation.jumps for term in jump):
        raise ValueError(
            "c_ops must hold a jump operator that is not zero: a closed system does not relax."
        )


class Problem:
    """A constant, dissipative equation with checked options, and the operators that matter."""

    def __init__(
        self,
        given: operators.Operators,
        options: Mapping[str, Any],
        rho0: Qobj | None,
        e_ops: Mapping[str, sp.csr_matrix],
    ) -> None:
        self.began, self.equation = time.perf_counter(), given.equation
        self.options, self.rho0, self.e_ops, self.dims = options, rho0, e_ops, dims_of(given.H)
        self.sites: list[int] = given.H.dims[0]
        require_relaxing(self.equation, "a steady state")
        settings = option_checks.settings(options)
        self.tol = settings.aim
        self.settings = replace(settings, tol=self.tol, atol=None, rtol=None)
        self.unitaries = operators.unitaries(options.get("symmetries", []), given)
        self.start: Any = None
        if rho0 is not None:
            require_state(rho0, given.H)
            self.start = states.initial(rho0)[0]
        self.reach, self.whole = None, None
        if (size := self.equation.size) <= LARGEST:
            self.reach = Reach(self.equation, self._support())
            if not settings.moving_only and (settings.max_rank or size) >= size:
                self.whole = WholeSteadyState(self.reach, self.tol)
        #: Why the result misses tol, if it does, and what keeps the rank down.
        self.shortfall = self.limit = ""
        self.may_miss_states = False
        #: The estimated error of each of `e_ops`, and the names of those for which it is too large.
        self.errors, self.unresolved = np.empty(0), list[str]()
        self.study = None
        if not (settings.tol_given or settings.rank):
            self.study = Study(settings.expect_tol or DEFAULT_AIM, self.tol, adaptive=True)

    def _support(self) -> np.ndarray:
        if self.start is None:
            return np.arange(self.equation.size)
        if isinstance(self.start, Factors):
            return np.flatnonzero(sum(np.abs(z) @ np.abs(p) for z, p in self.start.chunks()))
        return np.flatnonzero(self.start.diagonal())

    def solve(self) -> Qobj:
        path = self.options.get("checkpoint_file")
        # Declared symmetries are checked, and a checkpoint is recognised, by way of the blocks.
        if not (self.unitaries or path) and (rho := self._solve_whole(CHEAP)):
            return rho
        file = Checkpoint(path) if path else None
        saved = file.saved_basis() if file else None
        look = "symmetries" not in self.options and (saved is None or saved.orbits.order > 1)
        with threads.claimed():
            rho = self._in_blocks(None if look else self.unitaries, file)
            if look and len({sector for _, sector in _tied(rho)}) > 1:
                rho = self._in_blocks([], file and file.afresh())
            if self.reach and len(groups := {group for group, _ in _tied(rho)}) > 1:
                labels = states.factors_of(rho).layout.basis.group
                if self.reach.twins(labels, min(groups)).any():
                    self.reach.require_one_sector()
        return rho

    def _solve_whole(
        self, budget: float, rounds: int = 0, guess: Factors | None = None, thorough: bool = False
    ) -> Qobj | None:
        """None if that costs more than `budget`, or fails."""
        if not (self.whole and self.whole.costs_less(budget)):
            return None
        if not (solution := self.whole.solve(guess, thorough or bool(self.e_ops))):
            self.whole = None
            return None
        rho = Qobj(solution.matrix, dims=self.dims, isherm=True, copy=False)
        if solution.floor > _RESOLVED:  # Only a state in factors can warn of its small values.
            weights, z = np.linalg.eigh(solution.matrix)
            state = Factors.plain(z, weights)
            rho = states.State.of(state, self.dims, Doubt(solution.error, 0.0, Look(state)))
        rho.stats = {
            "way": "whole",
            "converged": solution.error <= self.tol,
            "error_estimate": solution.error,
            "residual": solution.residual,
            "rank": len(self.whole.reach.states),
            "relaxation_time": solution.relaxation_time,
            "rounds": rounds,
            "run time": time.perf_counter() - self.began,
        }
        self.limit = ""
        self.shortfall, self.may_miss_states = "" if rho.stats["converged"] else _BY_ROUNDING, False
        self.errors, self.unresolved = np.array([*map(solution.error_of, self.e_ops.values())]), []
        for (name, op), error in zip(self.e_ops.items(), self.errors, strict=True):
            size = abs(op.multiply(solution.matrix.T).sum())
            if error >= size and not has_one_sign(op):
                size = max(size, _CANCELLED * norm_bound(op))
            if error > (self.study.aim if self.study else SPOILT) * size:
                self.unresolved.append(labelled(name, size, error))
        return rho

    def _described(self, state: Factors, progress: Progress, doubt: Doubt | None = None) -> Qobj:
        rho = states.State.of(state, self.dims, doubt)
        rho.stats = {
            "way": "frozen",
            "converged": progress.finished and progress.converged(self.tol),
            "error_estimate": float(progress.estimate),
            "rank": state.layout.rank,
            "relaxation_time": float(progress.relaxation.time),
            "rounds": progress.rounds,
            "scouted": progress.explored == 1,
            "run time": time.perf_counter() - self.began,
        }
        return rho

    def _in_blocks(self, unitaries: list[sp.csr_matrix] | None, file: Checkpoint | None) -> Qobj:
        """With None for `unitaries`, in the sectors of any lattice symmetry that is found."""
        times, content = np.zeros(1), None
        generator, start, _ = preparation.prepare(
            self.equation, self.start, self.settings, unitaries, times, self.sites
        )
        search = Search(generator, self.sites, start, self.settings)
        state, progress = search.begin()
        if file:
            prints = fingerprints.of_problem(generator, self.settings, self.rho0, times)
            file.problem = {"the solver": "steadystate"} | prints
            content = file.read(generator.basis)
        if content:
            # The state alone is enough: all else is measured again within a few rounds.
            position = content["position"]
            state = position.get("variables") or states.factors_of(content["so_far"])
            progress.rounds = position["rounds"]
            if "scratch" in position:
                progress = Progress.of(position["scratch"])
        return self._search(search, state, progress, file)

    def _search(
        self, search: Search, state: Factors, progress: Progress, file: Checkpoint | None
    ) -> Qobj:
        """Round after round, until the search is finished or the whole solve is the cheaper way."""
        most, rho = self.settings.nsteps or _ROUNDS, None
        try:
            with ProgressBar(self.options, most) as bar:
                while rho is None:
                    progress.finished |= progress.rounds >= most and progress.converged(self.tol)
                    if progress.finished:
                        rho = self._conclude(search, state, progress)
                        continue
                    if file and file.due:
                        file.write(self._described(state, progress), _position(progress))
                    if not (rho := self._whole_instead(search, state, progress)):
                        _require_rounds_left(progress, most)
                        state, progress = search.advance(state, progress)
                        bar.update(state.layout.rank)
        except BaseException as error:
            error.partial_result = self._described(state, progress)  # type: ignore[attr-defined]
            error.add_note("The last state reached is in this exception's `partial_result`.")
            raise
        finally:
            if file:
                with best_effort():
                    held = {"variables": state} if rho and rho.stats["way"] == "whole" else {}
                    file.write(rho or self._described(state, progress), _position(progress) | held)
        return rho

    def _whole_instead(self, search: Search, state: Factors, progress: Progress) -> Qobj | None:
        """The whole solve, if it has become cheaper than the rest of the search."""
        budget = _whole_budget(search, state, progress)
        rho = self._solve_whole(budget, progress.rounds, state)
        if not rho and progress.mixing and self.reach and self.reach.cost < budget:
            self.reach.require_one_sector()
        return rho

    def _conclude(self, search: Search, state: Factors, progress: Progress) -> Qobj | None:
        """The result of a finished search, or None if it has to go on at a lower tolerance."""
        lost = float(progress.misplaced)
        look = Look(state, search.generator)
        doubt = Doubt(lost, float(progress.estimate) - lost, look, search.cut)
        factor, confirmed = self._judge(doubt, progress)
        rho = self._described(state, progress, replace(doubt, confirmed=confirmed))
        self.limit = progress.limit
        self.shortfall = "" if rho.stats["converged"] else progress.limit or _BY_ROUNDING
        deep = progress.relaxation.time * progress.rate > DEEP
        self.may_miss_states = deep and progress.explored > 1
        doubtful = any((self.unresolved, factor < 1, self.shortfall, progress.explored > 1))
        doubtful = bool(self.whole) and (doubtful or self._hides_dim_levels(rho))
        if doubtful and (whole := self._solve_whole(AFFORDABLE, progress.rounds, state, True)):
            return whole
        rounds_left = progress.rounds < (self.settings.nsteps or _ROUNDS)
        if factor < 1 and rounds_left and FINEST < progress.estimate <= search.tol:
            search.lower_tol(progress, factor * progress.estimate)
            return None
        rho.stats["residual"] = float(Subspace(search.generator, state).residual())
        return rho

    def _judge(
        self, doubt: Doubt, progress: Progress
    ) -> tuple[float, list[tuple[sp.csr_matrix, float]]]:
        """Set `errors` and `unresolved`, for the state that has this doubt.

        Returns the factor by which its error should yet fall, and those of `e_ops` that only the
        comparison with the last conclusion resolves, each with its error.
        """
        study, spent = self.study, np.array([[doubt.lost], [doubt.stepping]])
        by_default = not self.settings.expect_tol
        found = [estimates.of_state(name, op, doubt, by_default) for name, op in self.e_ops.items()]
        self.errors = np.array([values.errors.sum() for values in found])
        if not study:
            self.unresolved = [v.label for v in found if v.errors.sum() > SPOILT * v.largest]
            return 1.0, []
        errors, factor = np.array([study.errors(values, spent)[0] for values in found]), 1.0
        lowered = zip(self.e_ops.values(), errors, self.errors, strict=True)
        confirmed, self.errors = [(op, new) for op, new, old in lowered if new < old], errors
        if by_default:
            found += filter(None, [estimates.of_levels(doubt.look, self.sites, spent, 1.0)])
            allowed = max(accuracy.NOISE_SHARE * doubt.look.state.impurity, accuracy.FINEST)
            factor = allowed / max(progress.estimate, allowed)
        left = [values for values in found if study.unsettled(values, spent, True).any()]
        self.unresolved = [values.label for values in left if values.name in self.e_ops]
        costly = progress.spent > AFFORDABLE
        for values in left:
            negligible = costly and study.negligible(values, np.ones(1, bool))
            if not (negligible or study.in_rounding(values)):
                factor = min(factor, study.factors(values, costly).min())
        study.remember(found, spent)
        return 1.0 if progress.limit else factor, confirmed

    def _hides_dim_levels(self, rho: Qobj) -> bool:
        """Whether a subsystem is so seldom excited, once or twice, that the error hides it.

        That is the mark of a sensor, a filter or a rare branch, which exist for their small values.
        """
        estimate = rho.stats["error_estimate"]
        if self.settings.tol_given or estimate < _RESOLVED or np.prod(self.sites) != rho.shape[0]:
            return False
        populations: Real = rho.diag().real.reshape(self.sites)
        for site, size in enumerate(self.sites):
            levels = np.moveaxis(populations, site, 0).reshape(size, -1).sum(axis=1)
            if np.sort(levels)[-3:].min() < _DIM * estimate:
                return True
        return False

    def inside_hidden_sector(self) -> Qobj | None:
        """The steady state, if rho0 lies in one sector of a quantity that no sparsity shows."""
        if self.rho0 is None or not self.reach or self.reach.cost == np.inf:
            return None
        rows, sectors = self.reach.states, self.reach.sectors
        start = qutip.ket2dm(self.rho0) if self.rho0.isket else self.rho0
        inside = start.full()[np.ix_(rows, rows)]
        weights = np.array([np.vdot(W, inside @ W).real for W in sectors])
        if len(sectors) == 1 or weights.max() < (1 - _OUTSIDE) * weights.sum():
            return None
        W = sectors[weights.argmax()]
        H, *jumps = (Qobj(W.conj().T @ (A @ W)) for A in self.reach.operators())
        H, *jumps = operators.read(0.5 * (H + H.dag()), jumps)
        lift = sp.identity(self.equation.size, format="csc")[:, rows] @ W
        e_ops = {key: sp.csr_matrix(lift.conj().T @ (op @ lift)) for key, op in self.e_ops.items()}
        options = {**self.options, "symmetries": []}
        options.pop("checkpoint_file", None)
        smaller = Problem(operators.Operators(H, jumps), options, None, e_ops)
        found = smaller.solve()
        self.shortfall, self.may_miss_states = smaller.shortfall, smaller.may_miss_states
        self.errors, self.unresolved = smaller.errors, smaller.unresolved
        z, B = states.factors(found)
        state = Factors.plain(lift @ z, B.diagonal().real)
        rho = states.State.of(
            state, self.dims, Doubt(found.stats["error_estimate"], 0, Look(state))
        )
        rho.stats = found.stats
        return rho


def _require_rounds_left(progress: Progress, most: int) -> None:
    if progress.rounds >= most:
        raise RuntimeError(
            f"steadystate has not converged in {progress.rounds} rounds (nsteps): the estimated "
            f"error is {progress.estimate:.2g}, and the relaxation time "
            f"{progress.relaxation.time:.2g} or more. Loosen tol, or use mesolve."
        )


def _whole_budget(search: Search, state: Factors, progress: Progress) -> float:
    """What a whole solve may cost, to be preferred to the rest of this search."""
    if progress.rounds and state.layout.rank > _HIGH * search.size and progress.estimate > _FAR:
        return AFFORDABLE
    budget = max(CHEAP, RIVAL * progress.spent)
    if progress.metastable:  # The slow mode also makes a large whole solve dearer than predicted.
        return min(budget, max(AFFORDABLE, progress.spent))
    return CHEAP if progress.estimate < _NEARLY * search.tol else budget


def _position(progress: Progress) -> dict[str, Any]:
    """What a checkpoint holds beside the state. Later versions need not understand `scratch`."""
    return {"rounds": progress.rounds, "finished": progress.finished, "scratch": asdict(progress)}


def _tied(rho: Qobj) -> list[Key]:
    if rho.stats["way"] == "whole":
        return []
    return tied_blocks(states.factors_of(rho), rho.stats["error_estimate"])
