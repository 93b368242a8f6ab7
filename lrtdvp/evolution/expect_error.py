"""How far the truncation may have moved an expectation value.

The bound times an operator's spread says nothing useful for bosons. So look at where the lost
weight was going, and at how large the operator is there.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Complex, Mask, noise
from ..space import leakage
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator

_PROBES = 8  # Random columns whose mean is QJQ, in each group of rows.
_SAMPLED = 24  # Columns of the state, at most, from which an operator's fluctuations are judged.
_SAMPLE_SIZE = 2**20  # And their entries, at most.
#: Of the lost weight, that may lie where a rare event has happened. That can be many jumps away
#: from any kept state, where no probe sees it.
_UNSEEN = 0.3
_DYNAMIC = 0.5  # Of a standard deviation: what the evolution can make of misplaced weight.
_ROUNDING = 1e-12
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
    return leaked.normalised() if leaked.trace() > _ROUNDING**2 * before else None


def _sample(state: Factors) -> Complex:
    """A few columns c with c c† = ρ on average, in the user's basis."""
    if state.layout.rank <= _SAMPLED and state.layout.basis.size * state.layout.rank < _SAMPLE_SIZE:
        return state.columns() * np.sqrt(state.weights.clip(0))
    count = max(2, min(_SAMPLED, _SAMPLE_SIZE // state.layout.basis.size))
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
        mean = abs(state.expect(operator))
        # ⟨O†O⟩ and ⟨OO†⟩. For a lowering operator near the vacuum they are far apart.
        sides = operator @ columns, operator.T @ columns.conj()
        squares = sorted(float(np.vdot(side, side).real) for side in sides)
        least, most = (max(square - mean**2, 0) ** 0.5 for square in squares)
        # The flow puts leaked weight back evenly on the kept states.
        moved = abs(leaking.expect(operator) - refilled.expect(operator)) if leaking else 0.0
        if (
            event := _event(operator, within_reach, squares[0] / mean if mean else np.inf)
        ) is not None:
            found.append(Sensitivity(max(moved, _DYNAMIC * least, _UNSEEN * event), most))
        elif mean or moved:
            found.append(
                Sensitivity(max(moved, _DYNAMIC * least), most, _CANCELLED * squares[0] ** 0.5)
            )
        else:  # A conserved quantity keeps it at zero.
            found.append(Sensitivity())
    return found


def _event(operator: sp.csr_matrix, within_reach: Mask, typical: float) -> float | None:
    """What one event adds to an operator of one sign: its least value, or its typical one.

    None if it has both signs, which shows in a trace below its Frobenius norm.
    """
    diagonal, norm = operator.diagonal(), float(np.linalg.norm(operator.data))
    if abs(diagonal.sum()) < norm * (1 - _ROUNDING):
        return None
    if not (values := np.abs(diagonal[within_reach])).any():
        return 0.0
    if np.count_nonzero(diagonal) == np.count_nonzero(operator.data):
        return float(values[values > _ROUNDING * values.max()].min())
    return min(typical, norm**2 / abs(diagonal.sum()))
