"""⟨A(t) B(t + τ) C(t)⟩ from a given state, by two time evolutions that share one error budget.

CρA is not positive, but it is a block of the positive matrix SρS†, where S stacks C on A†. That
is a state of the system with one idle qubit added, and the solver evolves it like any other.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from qutip import Qobj, QobjEvo

from ..kernels.arrays import Complex, Mask, Real, dagger
from ..objects import operators, states
from ..objects.private_qutip import dims_of
from ..objects.result import Result
from ..space.doubt import SPOILT, Doubt, norm_bound, parallel
from ..space.factors import Factors
from ..space.preparation import NotPositiveError
from . import options as option_checks
from . import small_two_times, steady
from .channel import register_dims, with_register
from .checks import warn
from .solver import InnerSolver
from .stationary import warn_of_error

_NOT_PASSED_ON = ("progress_bar", "store_states", "store_final_state")
_UNRESOLVED = "the values may be zero, or too small to resolve"
_FAINTEST = 1e-6  # The least weight in a steady state that time-dependent kicks may select.
_SMALL = 64  # Up to this dimension the rows evolve together, as whole matrices.
_FIRST_SHARE = 0.25  # Of tol, for ρ(t) while the size of the correlation is unknown.
_LEAST_GUESS = 0.1  # Of the most that the correlation could be, if it starts out far below that.
_RUNGS = (4, 1000)  # The least and the most by which the error aimed for falls from pass to pass.
_PASSES = 5
_PATIENT_RANK = 100  # Beyond it, a correlation that is still below its error is not pursued.
_NEGATIVE = 0.01  # Of tol: the negative weight in a factored state that may be left out.
_ROUNDING = 1e-14  # Of the trace of a dense state.
_SAME = np.eye(2)
_FROM_UPPER_RIGHT = np.array([[0, 0], [1, 0]])  # Tr[(this ⊗ B) R] is Tr(B R₀₁).

#: Dense in a small problem, where the overhead of sparse products would be most of the work.
Matrix: TypeAlias = Complex | sp.csr_matrix
Map: TypeAlias = Callable[..., Any]  # One of QuTiP's, which runs over the times t.


def _matrix(operator: Qobj, small: bool) -> Matrix:
    if not small:
        return operators.sparse(operator, "state0 or an operator")
    if not np.isfinite(matrix := operator.full()).all():
        raise ValueError("state0 or an operator contains NaN or infinity.")
    return matrix


class Held(NamedTuple):
    """A positive operator ρ: that matrix itself, or with `is_root` a dense m with ρ = mm†."""

    array: Matrix
    is_root: bool

    @classmethod
    def of(cls, rho: Qobj, tol: float, small: bool) -> "Held":
        if not (rho.isket or isinstance(rho.data, states.LowRank)):
            return cls(_matrix(rho, small), False)
        factors = states.factors_of(rho)
        if factors.weights.min() < 0:
            factors = factors.diagonal()
        if factors.weights.clip(max=0).sum() < -_NEGATIVE * tol * factors.trace():
            raise operators.NeedsQutip("state0 is not positive semidefinite.")
        return cls(factors.columns() * np.sqrt(factors.weights.clip(0)), True)

    def kicked(self, K: Matrix) -> "Held":
        """KρK†"""
        return Held(K @ self.array if self.is_root else K @ self.array @ dagger(K), self.is_root)

    def norm(self) -> float:
        """√Tr ρ"""
        if self.is_root:
            return float(np.linalg.norm(self.array))
        return float(abs(self.array.diagonal()).sum() ** 0.5)

    def trace(self) -> float:
        return self.norm() ** 2 if self.is_root else float(self.array.diagonal().sum().real)

    def mean(self, operator: Matrix) -> complex:
        moved = operator @ self.array
        return complex(np.vdot(self.array, moved) if self.is_root else moved.diagonal().sum())

    def reach(self, K: Matrix) -> float:
        """The norm of K on the states near ρ: 1 for a Pauli matrix, and about √n for a field."""
        moved = self.kicked(K)
        return moved.kicked(dagger(K)).norm() / size if (size := moved.norm()) else 0.0

    def as_qobj(self, dims: Any) -> Qobj:
        if self.is_root:
            return states.State.of(Factors.plain(self.array, np.ones(self.array.shape[1])), dims)
        return Qobj(self.array, dims=dims)


@dataclass
class Row:
    """One time t: the state, and the operators there."""

    t: float
    rho: Held
    kicks: tuple[Matrix, Matrix]  # C and A†.
    B: Matrix
    error: float  # Of the state, as a trace distance.

    @cached_property
    def norms(self) -> list[float]:
        """Of the kicked states. One whose weight rounding has made negative counts as zero."""
        sides, least = [self.rho.kicked(K) for K in self.kicks], _ROUNDING**0.5 * self.rho.norm()
        return [0.0 if side.norm() < least and side.trace() < 0 else side.norm() for side in sides]

    @cached_property
    def scale(self) -> float:
        """About the most that the correlation could be, by the Cauchy-Schwarz inequality."""
        sides = [self.rho.kicked(K) for K in self.kicks]
        reach = max(side.reach(B) for B in (self.B, dagger(self.B)) for side in sides)
        return self.norms[0] * self.norms[1] * reach

    @cached_property
    def _reach(self) -> float:
        return self.rho.reach(self.kicks[0]) * self.rho.reach(self.kicks[1])

    @property
    def product(self) -> Matrix:
        """ABC"""
        return dagger(self.kicks[1]) @ self.B @ self.kicks[0]

    def spread(self, largest: float) -> float:
        """What the state's error may do to the row, whose largest value is known.

        The weight that is misplaced may well be where the kicks are strong, even if ρ is not.
        """
        if not self.error:
            return 0.0
        if not all(self.norms):
            bounds = [norm_bound(sp.csr_matrix(K)) for K in (*self.kicks, self.B)]
            return self.error * float(np.prod(bounds))
        return self.error * self._reach * max(self.scale, largest) / (self.norms[0] * self.norms[1])

    def dense(self) -> Complex:
        """CρA, of a small problem."""
        (C, A_dagger), m = self.kicks, self.rho.array
        return (C @ m) @ dagger(A_dagger @ m) if self.rho.is_root else C @ m @ dagger(A_dagger)


def _weight_error(doubt: Doubt, K: Matrix) -> float:
    """Of ⟨K†K⟩, the weight that a kick selects."""
    return doubt.error(sp.csr_matrix(dagger(K) @ K))[0]


class Correlation:
    """Evolves ρ to each t, and C(t)ρA(t) through the delays, until the errors meet `tol`."""

    def __init__(
        self,
        given: operators.Operators,
        chain: Sequence[Any],
        options: Mapping[str, Any],
        share: float = 1.0,
    ) -> None:
        """Only this `share` of the options' tolerance is used."""
        self.given, self.chain, self.options = given, chain, options
        self.settings = settings = option_checks.correlation_settings(options)
        self.tol = max(share * settings.aim, option_checks.LEAST_TOL)
        given.require_lindblad_form(self.tol)
        self.small = given.equation.size <= _SMALL and not (settings.moving_only or settings.cap)
        self.rank = 0  # The largest to which an evolution was cut; 0 while all were whole.
        self._passed_on = {k: v for k, v in options.items() if k not in _NOT_PASSED_ON}
        self._solvers: dict[bool, tuple[InnerSolver, Any]] = {}

    def all(
        self, state0: Qobj | None, times: Real, delays: Real, wanted: Mask, mapping: Map
    ) -> Complex:
        """The array [t, τ], with zeros where it is not `wanted`."""
        moves = state0 is not None and (times[-1] > times[0] or self.options.get("symmetries"))
        if state0 is None:
            tight = max(self.tol * _FAINTEST, option_checks.LEAST_TOL)
            state0 = steady.solve(self.given, steady.without_values(self.options) | {"tol": tight})
        states.initial(state0)  # What is not Hermitian, or has no trace, goes to QuTiP.
        rows = self._evolved(state0, times, _FIRST_SHARE * self.tol) if moves else []
        rows = rows or [self._row(t, state0, 0.0) for t in times]
        guess = max(max(abs(row.rho.mean(row.product)), _LEAST_GUESS * row.scale) for row in rows)
        aim, before = self.tol * guess, np.inf
        previous = np.full(wanted.shape, np.inf, complex)
        for remaining in reversed(range(_PASSES)):
            if (spread := max(row.spread(0) for row in rows)) > aim / 2:
                share = max(aim / 2 / spread, 1 / _RUNGS[1])
                rows = self._evolved(state0, times, share * max(row.error for row in rows))
            values, errors = self._values(rows, delays, wanted, aim / 2, mapping)
            sizes = np.abs(values).max(axis=1)
            largest = sizes.max()
            if largest or errors.any() or not any(all(row.norms) for row in rows):
                errors += [row.spread(size) for row, size in zip(rows, sizes, strict=True)]
            # The estimate is cautious. Once it shows the values resolved, two passes may agree.
            error, change = errors.max(), np.abs(values - previous).max()
            resolved = error < min(SPOILT * largest, before / 2)
            if error <= self.tol * largest or (resolved and change <= self.tol * largest):
                break
            hopeless = (error > largest and self.rank > _PATIENT_RANK) or not (largest or self.rank)
            if hopeless or error > before / 2 or not remaining:
                if self.rank:  # Whole matrices get small values right, far below their bound.
                    cause = "the rank is capped" if self.settings.cap else _UNRESOLVED
                    warn_of_error(error, largest, self.tol, cause)
                break
            previous, before = values, error
            aim = float(np.clip(self.tol * largest, error / _RUNGS[1], error / _RUNGS[0]))
        self._judge_start(state0, rows[sizes.argmax()], largest)
        return values

    def _judge_start(self, state0: Qobj, row: Row, largest: float) -> None:
        """Warn if the truncation of `state0` itself may have spoilt the row that is largest."""
        if not (doubt := states.doubt_of(state0)):
            return
        trace = abs(state0.tr())
        errors = [trace * doubt.error(sp.csr_matrix(row.product))[0], doubt.lost * largest]
        for K, norm in zip(row.kicks, row.norms, strict=True):
            if norm:  # The correlation goes as the root of the weight that each kick selects.
                errors.append(trace * _weight_error(doubt, K) / norm**2 * largest / 2)
        if max(errors) > self.tol * largest:
            warn(
                f"The truncation of state0 may have moved this correlation by {max(errors):.2g}, "
                f"where its largest value is {largest:.2g}, so tol = {self.tol:g} may not be met. "
                "Compute state0 with a lower tol, or pass None for the steady state."
            )

    def _row(self, t: float, rho: Qobj, error: float) -> Row:
        now = (x(t) if isinstance(x, QobjEvo) else x for x in self.chain)
        A, B, C = (_matrix(operator, self.small) for operator in now)
        row = Row(t, Held.of(rho, self.tol, self.small), (C, dagger(A)), B, error)
        if error and not all(row.norms) and (doubt := states.doubt_of(rho)):
            # A conserved quantity may keep the kick at zero.
            row.error *= bool(_weight_error(doubt, row.kicks[row.norms.index(0)]))
        return row

    def _run(
        self, solver: InnerSolver, start: Qobj, times: Real, e_ops: list[Any], tol: float
    ) -> Result:
        solver.ceiling = float(np.clip(tol, option_checks.LEAST_TOL, self.tol))
        result = solver.run(start, times, e_ops=e_ops)
        if result.stats["way"] not in ("whole", "qutip"):
            self.rank = max(self.rank, result.stats["peak_rank"])
        return result

    def _evolved(self, state0: Qobj, times: Real, tol: float) -> list[Row]:
        """ρ(t). Its e_ops make the whole way heed the small part of it that the kicks select."""
        (H, *jumps), (A, B, C) = self.given.named.values(), self.chain
        solver = InnerSolver(H, jumps, options=self._passed_on | {"store_states": True})
        result = self._run(solver, state0, times, [A * A.dag(), C.dag() * C, A * B * C], tol)
        if result.stats["way"] == "qutip":
            raise operators.NeedsQutip(result.stats["reason"])
        return list(map(self._row, times, result.states, result.error_bound))

    def _values(
        self, rows: Sequence[Row], delays: Real, wanted: Mask, aim: float, mapping: Map
    ) -> tuple[Complex, Real]:
        """The array [t, τ], and the error that each row makes in the delays."""
        times = np.array([row.t for row in rows])
        if self.small and isinstance(self.chain[1], Qobj):
            kicked, grid = [row.dense() for row in rows], (times + delays[0], delays - delays[0])
            accuracy = self.tol, self.settings.max_step
            with suppress(small_two_times.Unsuited):
                found = small_two_times.values(
                    self.given.equation, kicked, sp.csr_matrix(rows[0].B), *grid, wanted, *accuracy
                )
                return found, np.zeros(len(rows))
        bar = self.options["progress_bar"]
        if len(rows) == 1:  # The one evolution shows its own progress.
            self._passed_on["progress_bar"], bar = bar, ""
        tasks = [(row, row.t + delays[keep], aim) for row, keep in zip(rows, wanted, strict=True)]
        kwargs = self.options["progress_kwargs"]
        results = mapping(self, tasks, progress_bar=bar, progress_bar_kwargs=kwargs)
        parts, errors, ranks = zip(*results, strict=True)
        out = np.zeros(wanted.shape, complex)
        out[wanted] = np.concatenate(parts)
        self.rank = max(self.rank, *ranks)  # They may come from other processes.
        return out, np.array(errors)

    def _solver(self, stacked: bool) -> tuple[InnerSolver, Any]:
        """For the delays, with what it measures. The kicks may break any declared symmetry."""
        if stacked not in self._solvers:
            (H, *jumps), B = self.given.named.values(), self.chain[1]
            if stacked:
                H, *jumps = (with_register(operator, _SAME) for operator in (H, *jumps))
                B = with_register(B, _FROM_UPPER_RIGHT)
            options = self._passed_on | {"symmetries": None}
            self._solvers[stacked] = InnerSolver(H, jumps, options=options), B
        return self._solvers[stacked]

    def __call__(self, task: tuple[Row, Real, float]) -> tuple[Complex, float, int]:
        """One row at these times, aiming for this error; its estimated error; and `rank`."""
        row, times, aim = task
        if not (all(row.norms) and len(times)):
            return np.zeros(len(times), complex), 0.0, 0
        kicks = [sp.csr_matrix(K) for K in row.kicks]
        stacked = not parallel(*kicks)  # Or else CρA is itself positive.
        S = sp.vstack([kicks[i] / row.norms[i] for i in range(1 + stacked)], "csr")
        dims = [register_dims(self.given.H, 2)] * 2 if stacked else dims_of(self.given.H)
        start, weight = row.rho.kicked(S).as_qobj(dims), row.norms[0] * row.norms[1]
        solver, B = self._solver(stacked)
        tol = aim / row.scale if aim and row.scale else 1
        try:
            result = self._run(solver, start, times, [B], tol)
        except NotPositiveError:
            if min(row.norms) > _ROUNDING**0.5 * row.rho.norm():
                raise
            return np.zeros(len(times), complex), row.scale, 1  # The kicks found only rounding.
        values = weight * np.asarray(result.expect[0], complex)
        return values, weight * np.nan_to_num(result.expect_error[0]), self.rank
