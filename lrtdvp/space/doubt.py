"""How far the truncation may have moved an expectation value.

The bound times an operator's spread says nothing useful for bosons. So look at where the lost
weight was going, and at how large the operator is there.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Complex, Mask, Real, dagger, noise
from . import leakage
from .basis import Layout
from .factors import Factors
from .generator import Generator
from .lindbladian import norm_bound as norm_bound
from .symmetry import Rho

SPOILT = 0.1  # Of a value's largest magnitude: an error at which the user is warned.
#: A value of one sign counts against its own size, down to this many units of its operator.
NEGLIGIBLE = 2e-7
_NATURAL = 1e4  # An operator with a norm from 1 to this is in natural units, as a†a is.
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
    seen: float = 0.0  # The part of `truncation` that the leaks show. The rest is caution.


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


def sample_of_cut(given: Rho, kept: Factors, weight: float) -> Factors | None:
    """The heaviest states of what `kept` lacks of `given`, which share all of that `weight`."""

    def lacking(x: Complex) -> Complex:
        whole = given.apply(x) if isinstance(given, Factors) else given @ x
        return whole - (1 - weight) * kept.apply(x)

    if weight < _ROUNDING:
        return None
    z = np.linalg.qr(lacking(noise(np.random.default_rng(0), kept.layout.basis.size, _PROBES)))[0]
    weights, rotation = np.linalg.eigh(dagger(z) @ lacking(z))
    weights = np.abs(weights)
    return Factors.plain(z @ rotation, weights * weight / (weights.sum() or 1))


def together(cuts: Iterable[Factors | None]) -> Factors | None:
    """One sample for several, with the weight of them all."""
    samples = [cut for cut in cuts if cut and cut.trace()]
    if len(samples) < 2:
        return samples[0] if samples else None
    every = reduce(Factors.joined, (Factors.plain(cut.columns(), cut.weights) for cut in samples))
    return every.heaviest(_SAMPLED).normalised().scaled(every.trace())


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


class Look:
    """A state of unit trace at one moment of a calculation, with a sample of what it leaks."""

    def __init__(self, state: Factors, generator: Generator | None = None) -> None:
        """With a generator, which is at the state's time, the state's columns are orthonormal."""
        self.state, self.leaking = state, None
        self.within_reach = np.ones(state.layout.basis.size, bool)
        if generator:
            self.leaking = _leaking(generator, state)
            self.within_reach = generator.reachable(state.layout.widths > 0)[generator.basis.group]

    def sensitivities(self, operators: Sequence[sp.csr_matrix]) -> list[Sensitivity]:
        """For each N x N operator, how its mean responds to weight that is lost here."""
        columns = _sample(self.state)
        return [self._sensitivity(operator, columns) for operator in operators]

    def _sensitivity(self, operator: sp.csr_matrix, columns: Complex) -> Sensitivity:
        state, moved = self.state, 0.0
        mean = abs(state.expect(operator))
        # ⟨O†O⟩ and ⟨OO†⟩. For a lowering operator near the vacuum they are far apart.
        sides = operator @ columns, operator.T @ columns.conj()
        squares = sorted(float(np.vdot(side, side).real) for side in sides)
        least, most = (max(square - mean**2, 0) ** 0.5 for square in squares)
        if self.leaking:  # The flow puts leaked weight back evenly on the kept states.
            even = np.full(state.layout.rank, 1 / state.layout.rank)
            refilled = Factors(state.layout, state.z, even)
            moved = abs(self.leaking.expect(operator) - refilled.expect(operator))
        truncation = max(moved, _DYNAMIC * least)
        if has_one_sign(operator):
            event = _event(operator, self.within_reach, squares[0] / mean if mean else np.inf)
            return Sensitivity(max(truncation, _UNSEEN * event), most, 0.0, moved)
        if mean or moved:
            return Sensitivity(truncation, most, _CANCELLED * squares[0] ** 0.5, moved)
        return Sensitivity()  # A conserved quantity keeps it at zero.


@dataclass(frozen=True, eq=False)
class Doubt:
    """What a truncated state carries with it. All figures are for a state of unit trace."""

    lost: float  # The weight that truncation has misplaced.
    stepping: float  # The errors of low-rank steps, as a trace distance.
    look: Look
    #: A sample of what was cut from the initial or the steady state, with its weight. No leak need
    #: point to that.
    cut: Factors | None = None
    #: The rest of the bound. It comes from untruncated steps, which leave small values right.
    untruncated: float = 0.0
    #: The other states of the same run, as long as the user keeps them.
    siblings: WeakValueDictionary[int, Any] = field(default_factory=WeakValueDictionary)
    #: Operators whose values a second, rougher calculation has confirmed, each with its error.
    confirmed: Sequence[tuple[sp.csr_matrix, float]] = ()
    #: While a callable of e_ops has the state, `expect` lists its relative errors here, and the
    #: solver judges them.
    reports: list[float] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Doubt, (self.lost, self.stepping, self.look, self.cut, self.untruncated)

    @property
    def bound(self) -> float:
        """The sum of the bounds of all runs that led to the state."""
        return self.lost + self.stepping + self.untruncated

    @classmethod
    def of(cls, generator: Generator, state: Factors, lost: float) -> "Doubt":
        """For a state with orthonormal columns, in the blocks of a generator at its time."""
        return cls(lost, 0.0, Look(state, generator))

    def error(self, operator: sp.csr_matrix) -> tuple[float, float]:
        """An estimate of the error in ⟨operator⟩, and the size below which that counts as zero."""
        for known, error in self.confirmed:
            if not (known != operator).nnz:
                return error, 0.0
        (found,) = self.look.sensitivities([operator])
        cut = abs(self.cut.expect(operator)) if self.cut else 0.0
        return found.truncation * self.lost + found.stepping * self.stepping + cut, found.zero


def has_one_sign(operator: sp.csr_matrix) -> bool:
    """An operator with eigenvalues of both signs mostly has a trace below its Frobenius norm."""
    return bool(abs(operator.diagonal().sum()) >= np.linalg.norm(operator.data) * (1 - _ROUNDING))


def parallel(A: sp.csr_matrix, B: sp.csr_matrix) -> bool:
    """Whether A is a positive multiple of B, up to the rounding that a change of basis leaves."""
    a, b = (float(np.linalg.norm(matrix.data)) for matrix in (A, B))
    return bool(np.linalg.norm((b * A - a * B).data) <= _ROUNDING * a * b)


def unit_of(operator: sp.csr_matrix) -> float:
    """1 for an operator in natural units. For any other, it scales with the operator."""
    norm = norm_bound(operator)
    return float(np.clip(1, norm / _NATURAL, norm))


def eigenvalue_range(operator: sp.csr_matrix, means: Real) -> Real:
    """Bounds on the eigenvalues of a Hermitian operator, which has had these `means`.

    They are exact for a diagonal one, a Pauli matrix and a projector on one state.
    """
    diagonal = operator.diagonal()
    radii = abs(operator) @ np.ones(len(diagonal)) - np.abs(diagonal)
    norm = np.linalg.norm(operator.data)
    bounds = np.clip([(diagonal.real - radii).min(), (diagonal.real + radii).max()], -norm, norm)
    sign = np.sign(diagonal.sum().real)
    if has_one_sign(operator) and (sign * means > -NEGLIGIBLE * norm).all():
        return sign * (sign * bounds).clip(0)
    return bounds


def _event(operator: sp.csr_matrix, within_reach: Mask, typical: float) -> float:
    """What one event adds to an operator of one sign: its least value, or its typical one."""
    diagonal, norm = operator.diagonal(), float(np.linalg.norm(operator.data))
    if not (values := np.abs(diagonal[within_reach])).any():
        return 0.0
    if np.count_nonzero(diagonal) == np.count_nonzero(operator.data):
        return float(values[values > _ROUNDING * values.max()].min())
    return min(typical, norm**2 / abs(diagonal.sum()))
