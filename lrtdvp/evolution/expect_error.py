"""How far the truncation may have moved an expectation value.

The bound times an operator's spread says nothing useful for bosons. So look at where the lost
weight was going, and at how large the operator is there.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Complex, noise
from ..space import leakage
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator

_PROBES = 8  # Random columns whose mean is QJQ, in each group of rows.
_SAMPLED = 24  # Columns of the state, at most, from which an operator's fluctuations are judged.
#: Of the lost weight, that may lie where a rare event has happened. That can be many jumps away
#: from any kept state, where no probe sees it.
_UNSEEN = 0.3
_DYNAMIC = 0.5  # Of a standard deviation: what the evolution can make of misplaced weight.
_CANCELLED = 0.1  # Of its root mean square. A value with both signs that is below this counts as 0.


class Sensitivity(NamedTuple):
    truncation: float = 0.0  # The error of the value for each unit of weight lost.
    stepping: float = 0.0  # And for each unit of error in the steps.
    zero: float = 0.0  # The size below which the value is zero by cancellation, not rare.


def _leaking(generator: Generator, state: Factors) -> Factors | None:
    """A random sample of QJQ, of unit trace."""
    layout, basis = state.layout, state.layout.basis
    each = -(-_PROBES // basis.dimensions.shape[1])
    probes = Layout(basis, each * (basis.dimensions > layout.ranks))
    if not (probes.rank and len(generator.channels.source)):
        return None
    shape = generator.couplings(probes, layout)
    jumped = generator.expand(shape, noise(np.random.default_rng(0), shape.size), state.root())
    before = np.vdot(jumped, jumped).real
    leaked = Factors(probes, leakage.project_out(state, probes, jumped), np.ones(probes.rank))
    return leaked.normalised() if leaked.trace() > 1e-26 * before else None


def _square(operator: sp.csr_matrix, columns: Complex) -> float:
    """⟨O†O⟩ or ⟨OO†⟩, whichever is less."""
    sides = operator @ columns, operator.T @ columns.conj()
    return min(float(np.vdot(side, side).real) for side in sides)


def _sample(state: Factors) -> Complex:
    """A few columns c with c c† = ρ on average, in the user's basis."""
    if state.layout.rank <= _SAMPLED and state.layout.basis.size * state.layout.rank < 2**20:
        return state.columns() * np.sqrt(state.weights.clip(0))
    count = max(2, min(_SAMPLED, 2**20 // state.layout.basis.size))
    rng, out = np.random.default_rng(0), np.zeros((state.layout.basis.size, count), complex)
    for z, weights in state.chunks():
        phases = np.exp(2j * np.pi * rng.random((len(weights), count)))
        out += z @ (phases * np.sqrt(weights.clip(0) / count)[:, None])
    return out


def sensitivities(
    generator: Generator, state: Factors, operators: list[sp.csr_matrix]
) -> list[Sensitivity]:
    """`state` has orthonormal columns and unit trace, and the generator is at its time."""
    leaking, columns = _leaking(generator, state), _sample(state)
    refilled = Factors(state.layout, state.z, np.full(state.layout.rank, 1 / state.layout.rank))
    within_reach = generator.reachable(state.layout.widths > 0)[generator.basis.group]
    found = []
    for operator in operators:
        mean, square = abs(state.expect(operator)), _square(operator, columns)
        deviation = max(square - mean**2, 0) ** 0.5
        # The flow puts leaked weight back evenly on the kept states.
        moved = abs(leaking.expect(operator) - refilled.expect(operator)) if leaking else 0.0
        diagonal, norm = operator.diagonal(), float(np.linalg.norm(operator.data))
        unseen = zero = 0.0
        if abs(diagonal.sum()) < 0.99 * norm:  # So it has eigenvalues of both signs.
            zero = _CANCELLED * square**0.5
        elif (values := np.abs(diagonal[within_reach])).any():
            # What one event adds: the least value that the operator takes, or its typical one.
            typical = min(square / mean if mean else np.inf, norm**2 / abs(diagonal.sum()))
            is_diagonal = np.count_nonzero(diagonal) == np.count_nonzero(operator.data)
            unseen = _UNSEEN * (
                values[values > 1e-12 * values.max()].min() if is_diagonal else typical
            )
        found.append(Sensitivity(max(moved, _DYNAMIC * deviation, unseen), deviation, zero))
    return found
