"""The steady state of the whole Liouvillian, with each entry right by itself, however small."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..kernels import memory
from ..kernels.arrays import Complex, Real
from ..space.basis import Orbits
from ..space.doubt import norm_bound
from ..space.factors import Factors
from ..space.generator import drift_entries, jump_entries, split
from .relaxation import slowest_mode
from .uniqueness import NotUniqueError, Reach
from .whole_equation import AFFORDABLE, CHEAP, WholeEquation, entries_in_a_row, least_cost

#: Past this dimension, the dense matrix that is returned is itself a burden.
LARGEST = 4096
_EPSILON = float(np.finfo(float).eps)
_REFINEMENTS = 4  # After an LU. Each gains as many digits as rounding leaves of the slowest rate.
_ROUGH = 1e-2  # Of the residual, in a solve that only measures something.
_PASSES, _REDUCTION = 6, 1e-8  # Of GMRES, and of the residual in each: rounding allows no more.
# GMRES spreads its error over all entries. It goes on to the first of these residuals, in typical
# rates, or only to the second if the solve costs as much as the third.
_FINEST, _FINE, _DEAR = 1e-26, 1e-8, AFFORDABLE / 2
_UNSOLVED = 0.1  # The share of tol that the residual may amount to, over a relaxation time.
_DOUBTFUL = 1e6  # A relaxation of more typical decay times may be no more than rounding.
_UNRESOLVED = 0.03  # A rate that rounding changes by this share cannot be told from zero.
_EQUAL_WEIGHT = 1e-6


class Solution(NamedTuple):
    matrix: Complex
    error: float  # An estimate of the trace distance. Each entry is this accurate for its size,
    floor: float  # but for an error of this much that GMRES may have left in any of them.
    residual: float  # An upper bound on the trace norm of L(ρ).
    relaxation_time: float

    def error_of(self, operator: sp.csr_matrix) -> float:
        """An estimate of the error in ⟨operator⟩."""
        terms = abs(operator).multiply(np.abs(self.matrix.T)).sum()
        return float(self.error * terms + self.floor * norm_bound(operator))


class WholeSteadyState:
    """L(ρ) = 0 for all entries of ρ that the populations of the states in `reach` lead to."""

    def __init__(self, reach: Reach, tol: float) -> None:
        if reach.sinks > 1:
            raise NotUniqueError
        self.reach, self.tol, self.rng = reach, tol, np.random.default_rng(0)

    @cached_property
    def equation(self) -> WholeEquation:
        return WholeEquation(self.reach.equation, self.reach.states, self.reach.states)

    @cached_property
    def _least_cost(self) -> float:
        equation, states = self.reach.equation, self.reach.states
        entries = entries_in_a_row(equation)
        if least_cost(np.array([len(states)]), entries) < CHEAP:
            return 0.0
        orbits, start = Orbits.trivial(equation.size), sp.identity(equation.size, format="csc")
        drift, jumps = drift_entries(equation, orbits), jump_entries(equation)
        labels = split(drift, jumps, orbits, start[:, states])
        return least_cost(np.bincount(labels[states]), entries)

    def costs_less(self, budget: float) -> bool:
        cheap = self._least_cost < budget and memory.fits(200 * self.reach.equation.size**2)
        return cheap and self.equation.cost < budget

    def solve(self, guess: Factors | None, thorough: bool) -> Solution | None:
        """None if GMRES fails and an LU is too dear. `guess` is a state near the steady one.

        Unless it is to be `thorough`, a costly solve does not resolve small entries.
        """
        equation = self.equation
        aim = _FINE if equation.cost > _DEAR and not thorough else _FINEST
        found = None if equation.direct else self._iterated(guess, aim)
        if found is None:
            if equation.lu_cost > max(4 * CHEAP, equation.cost):
                return None
            equation.direct = True
            found = self._factorised()
        y, time, floor = found
        rho, residual = equation.liouvillian.dense(y), equation.apply(y)
        self._check_other_coherences(rho)
        noise = self._rounding(y) * self.rng.normal(size=len(y))
        error = float(np.linalg.norm(residual + noise)) * time
        if equation.direct or time * equation.rate > _DOUBTFUL:
            error = float(np.linalg.norm(self._relax(y, residual + noise, _ROUGH)))
        error = error / float(np.linalg.norm(y)) + floor + _EPSILON
        bound = 2**0.5 * (np.abs(residual) + self._rounding(y)).sum()
        return Solution(rho, error, floor, float(bound), time)

    @cached_property
    def _last_digits(self) -> sp.csr_matrix:
        return _EPSILON * abs(self.equation.L)

    def _rounding(self, y: Real) -> Real:
        """The size of the rounding error in each entry of Ly."""
        return self._last_digits @ np.abs(y)

    def _relax(self, steady: Real, source: Real, reduction: float) -> Real:
        """x with Lx = -source, both without trace."""
        trace = self.equation.trace_row
        source = source - (trace @ source) * steady
        x, _ = self.equation.solve(0.0, source, reduction * float(np.linalg.norm(source)))
        return x - (trace @ x) * steady

    def _factorised(self) -> tuple[Real, float, float]:
        """The steady state, its relaxation time and the error that is common to all entries."""
        equation = self.equation
        try:
            y, _ = equation.solve(0.0, equation.trace_row, 0.0)
        except np.linalg.LinAlgError:
            raise NotUniqueError from None
        y /= equation.trace_row @ y
        for _ in range(_REFINEMENTS):
            y = y + self._relax(y, equation.apply(y), 0.0)
        if (time := self._relaxation_time(y)) == np.inf:
            raise NotUniqueError
        return y, time, 0.0

    def _iterated(self, guess: Factors | None, aim: float) -> tuple[Real, float, float] | None:
        """The same by GMRES, or None if it cannot tell."""
        equation = self.equation
        self.reach.require_one_sector()
        y = equation.quietest.copy() if guess is None else equation.liouvillian.pack(guess)
        y, left = self._refined(y / (equation.trace_row @ y), aim)
        stalls = equation.stalls
        time = np.inf if left > _FINE or equation.direct else self._relaxation_time(y)
        if time == np.inf or equation.stalls > stalls:  # As it does if a mode never decays.
            return None
        decay_times = equation.rate * time
        if min(aim, left) * decay_times > _UNSOLVED * self.tol:
            y, left = self._refined(y, _UNSOLVED * self.tol / decay_times)
        return y, time, left * decay_times

    def _refined(self, y: Real, aim: float) -> tuple[Real, float]:
        """y after passes of GMRES towards the residual `aim`, and its own, in typical rates."""
        equation, before = self.equation, np.inf
        for _ in range(_PASSES):
            # Large entries that are right to their last digit must not drown the small ones.
            residual = equation.apply(y)
            residual[np.abs(residual) < 8 * self._rounding(y)] = 0
            left = float(np.linalg.norm(residual)) / equation.rate
            if left <= aim or 2 * left > before or equation.direct:
                break
            y, before = y + self._relax(y, residual, max(_REDUCTION, aim / left / 2)), left
        return y, left

    def _relaxation_time(self, y: Real) -> float:
        """Infinite if the slowest rate cannot be told from zero."""
        equation = self.equation
        if len(y) == 1:
            return 0.0
        time, mode = slowest_mode(equation, y, self.rng, 2 if equation.cost > _DEAR else 4)
        if time == np.inf or (not equation.direct and time * equation.rate < _DOUBTFUL):
            return time
        # Refinement converges for a mode that decays, and adds as much again for one that does not.
        source = mode / np.linalg.norm(mode)
        mode = self._relax(y, source, _ROUGH * _UNRESOLVED)
        noise = self._rounding(mode) * self.rng.normal(size=len(y))
        change = self._relax(y, source + equation.apply(mode) + noise, _ROUGH)
        return time if np.linalg.norm(change) < _UNRESOLVED * np.linalg.norm(mode) else np.inf

    def _check_other_coherences(self, rho: Complex) -> None:
        """Entries that were left out can last only between two blocks that mirror each other."""
        if len(blocks := self.equation.blocks) > 1:
            populations = rho.diagonal().real[self.equation.liouvillian.states]
            second, first = np.sort([populations[block].sum() for block in blocks])[-2:]
            if second > (1 - _EQUAL_WEIGHT) * first:
                self.reach.require_one_sector()
