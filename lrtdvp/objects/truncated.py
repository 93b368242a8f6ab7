"""The `Doubt` of a truncated state: how it passes through algebra, and makes `expect` warn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from qutip.core import data as _data

from ..kernels.arrays import Complex, noise
from ..space.doubt import NEGLIGIBLE, SPOILT, Doubt, Look, norm_bound, together, unit_of
from ..space.factors import Factors
from ..space.lindbladian import UNDERFLOW
from .warning import warn

ORDINARY = _data.CSR, _data.Dia, _data.Dense
NEGATIVE = 1e-3  # Of the trace: more negative weight than a solver's errors leave in a state.


class TruncatedDense(_data.Dense):
    """A dense state that comes from a truncated one. QuTiP treats it as any other `Dense`."""

    doubt: Doubt | None = None

    @cached_property
    def factors(self) -> Factors:
        """Its eigenstates, through which the doubt passes into a gate or a mixture."""
        weights, z = np.linalg.eigh(self.as_ndarray())
        return Factors.plain(z, weights)

    def unchecked_expect(self, operator: _data.Data) -> complex:
        return complex(_data.expect(operator, _plain(self)))


def _plain(matrix: _data.Data) -> _data.Dense:
    array = matrix.as_ndarray() if isinstance(matrix, _data.Dense) else matrix.to_array()
    return _data.Dense(array, copy=False)


def attach(state: _data.Data, doubt: Doubt | None) -> _data.Data:
    """`state` is a `LowRank` or a `TruncatedDense`."""
    state.doubt = doubt
    if doubt:
        doubt.siblings[id(state)] = state
    return state


def checked_expect(operator: _data.Data, state: Any) -> complex:
    """Tr(operator state). As in e_ops, an error counts beside the largest value of the run."""
    value, doubt = state.unchecked_expect(operator), state.doubt
    if not doubt or not isinstance(operator, ORDINARY):
        return value
    dense = isinstance(operator, _data.Dense)
    matrix = sp.csr_matrix(operator.as_ndarray() if dense else operator.as_scipy())
    trace = abs(state.trace())
    if doubt.reports is not None:
        error, zero = (trace * figure for figure in doubt.error(matrix))
        least = max(zero, UNDERFLOW + NEGLIGIBLE * unit_of(matrix) * (not value))
        doubt.reports.append(error / max(abs(value), least))
        return value
    if 2 * norm_bound(matrix) * (doubt.lost + doubt.stepping) * trace <= SPOILT * abs(value):
        return value
    error, zero = (trace * figure for figure in doubt.error(matrix))
    if error <= SPOILT * max(abs(value), zero):
        return value
    others = (other.unchecked_expect(operator) for other in doubt.siblings.values())
    if all(error > SPOILT * abs(other) for other in others):
        warn(
            "The truncation of this state may have spoilt this expectation value. Pass the "
            "operator in e_ops of the call that makes the state, and give no tol."
        )
    return value


def times(operator: _data.Data, columns: Complex) -> Complex:
    """The operator applied to an array of shape (N, M)."""
    if hasattr(operator, "apply"):  # It is held as factors.
        return np.asarray(operator.apply(columns))
    if isinstance(operator, _data.CSR | _data.Dia):
        return np.asarray(operator.as_scipy() @ columns)
    return np.asarray(_data.to(_data.Dense, operator).as_ndarray() @ columns)


@dataclass(frozen=True)
class Origin:
    """A product is KρL† for this truncated state. `sides` has K's factors and L's, inmost first."""

    state: Any
    sides: tuple[tuple[_data.Data, ...], ...] = ((), ())

    def after(self, operator: _data.Data) -> "Origin":
        return replace(self, sides=((*self.sides[0], operator), self.sides[1]))

    def doubt(self, result: Factors) -> Doubt | None:
        """Of `result`, a multiple of KρK†. An outcome of probability p enlarges it by 1/p."""
        kicks, held, doubt = max(self.sides, key=len), self.state.factors, self.state.doubt
        if not _is_state(result):
            return None

        def kicked(columns: Complex) -> Complex:
            for kick in kicks:
                columns = times(kick, columns)
            return columns

        returned = moved = kicked(held.columns())
        for kick in reversed(kicks):
            returned = times(kick.adjoint(), returned)
        # The largest that K†K is near the state: 1 for a unitary and for a projector.
        gain = (np.linalg.norm(returned) / np.linalg.norm(moved)) ** 2
        growth = gain * held.trace() / np.vdot(moved, moved * held.weights).real
        look, before = Look(result.normalised()), doubt.look
        anywhere = noise(np.random.default_rng(0), len(returned), 1) * before.within_reach[:, None]
        look.within_reach = kicked(anywhere)[:, 0] != 0
        if before.leaking and (leaking := kicked(before.leaking.columns())).any():
            look.leaking = Factors.plain(leaking, before.leaking.weights).normalised()
        if cut := doubt.cut:
            cut = Factors.plain(kicked(cut.columns()), cut.weights * growth / gain)
        return Doubt(
            growth * doubt.lost, growth * doubt.stepping, look, cut, growth * doubt.untruncated
        )


def _is_state(held: Factors) -> bool:
    """A doubt is relative to the trace, so only a positive operator can have one."""
    negative = Factors(held.layout, held.z, held.weights.clip(max=0))
    return -negative.trace() < NEGATIVE * held.trace()


def mixed(terms: Sequence[Any], result: Factors) -> Doubt | None:
    """The doubt of `result`, which is the sum of these `LowRank` or `TruncatedDense` terms."""
    doubts = [(term.doubt, abs(term.trace())) for term in terms if term.doubt]
    if not (doubts and _is_state(result)):
        return None
    look, trace = Look(result.normalised()), result.trace()
    look.within_reach = np.any([doubt.look.within_reach for doubt, _ in doubts], axis=0)
    look.leaking = max(doubts, key=lambda pair: pair[0].lost * pair[1])[0].look.leaking
    lost = sum(doubt.lost * share for doubt, share in doubts) / trace
    stepping = sum(doubt.stepping * share for doubt, share in doubts) / trace
    cut = together(doubt.cut and doubt.cut.scaled(share / trace) for doubt, share in doubts)
    untruncated = sum(doubt.untruncated * share for doubt, share in doubts) / trace
    return Doubt(lost, stepping, look, cut, untruncated)


def register(kind: Any, from_dense: Callable[[_data.Dense], Any]) -> None:
    """Tell QuTiP of a type that has a `doubt` and an `unchecked_expect`.

    The way in is made so costly that QuTiP never takes it to dispatch on its own types.
    """
    cost = 1e-3 if kind is TruncatedDense else 10
    _data.to.add_conversions(
        [(_data.Dense, kind, _plain, cost), (kind, _data.Dense, from_dense, 1e6)]
    )
    _data.expect.add_specialisations([(other, kind, checked_expect) for other in ORDINARY])


register(TruncatedDense, lambda matrix: TruncatedDense(matrix.as_ndarray(), copy=False))
