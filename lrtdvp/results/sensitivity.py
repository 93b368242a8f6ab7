"""How far the truncation may have moved an expectation value.

The bound times an operator's spread says nothing useful for bosons. So we look at where the lost
weight was going, and at how large the operator is there.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..backend import Real, column_weights, dagger, inf, norm
from ..problem import UNDERFLOW, Factors, norm_bound

#: An error above this share of a value's largest magnitude has spoilt it.
SPOILT = 0.1
#: A value of one sign counts against its own size, down to this many units of its operator.
NEGLIGIBLE = 2e-7
#: An operator with a norm from 1 to this is in natural units, as a†a is.
_NATURAL = 1e4
#: The share of the lost weight that may lie where a rare event has happened. That can be many jumps
#: away from any kept state, where no sample of the leak sees it.
_UNSEEN = 0.3
#: The share of a standard deviation that the evolution can make of misplaced weight.
_DYNAMIC = 0.5
#: A value of both signs counts as zero by symmetry below this share of its root mean square.
_CANCELLED = 0.1
#: Relative sizes below this are rounding.
_ROUNDING = 1e-12


class Sensitivity(NamedTuple):
    """How an expectation value responds to the errors of a run."""

    to_loss: float = 0.0  # Its error for each unit of weight lost, with caution.
    to_steps: float = 0.0  # Its error for each unit of error in the steps.
    seen: float = 0.0  # The part of `to_loss` to which the leak itself points.
    cut: float = 0.0  # Its error from the cut of the initial state, or of a search's last round.
    zero: float = 0.0  # The size below which it is zero by cancellation, and not rare.


class Leak(NamedTuple):
    """A state of unit trace with nearly orthogonal columns, and what is known of its losses."""

    state: Factors
    leaking: Factors | None = None  # A sample of QJQ, of unit trace.
    cut: Factors | None = None  # A sample of what such a cut has taken, with its weight.
    within_reach: Any = ...  # The basis states that the exact state can reach.

    def refilled(self) -> Factors:
        """Return the state P/M, in which the flow returns the leaked weight."""
        return self.state.weighted(1 / (self.state.squares() + UNDERFLOW) / self.state.rank)

    def sensitivity(self, operator: csr_array) -> Sensitivity:
        """Return that of one N x N operator."""

        def mean_in(state: Factors | None) -> complex:
            return state.expect([operator])[0] if state else 0

        mean = abs(mean_in(self.state))
        squares = np.zeros(2)
        for z, weights in self.state.lifted():  # Near the vacuum, ⟨O†O⟩ and ⟨OO†⟩ are far apart.
            squares += [column_weights(side @ z) @ weights for side in (operator, dagger(operator))]
        least, most = np.sort(squares - mean**2).clip(0) ** 0.5
        moved = abs(mean_in(self.leaking) - mean_in(self.refilled())) if self.leaking else 0
        cut = abs(mean_in(self.cut))
        to_loss = max(moved, _DYNAMIC * least)
        if has_one_sign(operator):
            event = self._event(operator, min(squares) / mean if mean else inf)
            return Sensitivity(max(to_loss, _UNSEEN * event), most, moved, cut)
        if mean or moved or cut:
            return Sensitivity(to_loss, most, moved, cut, _CANCELLED * abs(min(squares)) ** 0.5)
        return Sensitivity()  # A conserved quantity keeps it at zero.

    def _event(self, operator: csr_array, typical: float) -> float:
        """Return what one event adds to an operator of one sign: its least or its typical value."""
        diagonal = operator.diagonal()
        if not (values := abs(diagonal[self.within_reach])).any():
            return 0
        if np.count_nonzero(diagonal) == operator.nnz:
            return values[values > _ROUNDING * values.max()].min()
        return min(typical, norm(operator.data) ** 2 / abs(diagonal.sum()))


def has_one_sign(operator: csr_array) -> bool:
    """Guess that from the trace, which for both signs is mostly below the Frobenius norm."""
    return abs(operator.trace()) >= norm(operator.data) * (1 - _ROUNDING)


def unit_of(operator: csr_array) -> float:
    """Return 1 for an operator in natural units. For any other, this scales with the operator."""
    size = norm_bound(operator)
    return np.clip(1, size / _NATURAL, size)


def eigenvalue_range(operator: csr_array, means: Real) -> Real:
    """Return bounds on the eigenvalues of a Hermitian operator that has had these `means`.

    They are exact for a diagonal one, a Pauli matrix and a projector on one state.
    """
    diagonal = operator.diagonal().real
    size = norm(operator.data)
    radii = abs(operator).sum(1) - abs(diagonal)
    bounds = np.clip([(diagonal - radii).min(), (diagonal + radii).max()], -size, size)
    sign = np.sign(diagonal.sum())
    if has_one_sign(operator) and all(sign * means > -NEGLIGIBLE * size):
        return sign * (sign * bounds).clip(0)
    return bounds
