"""A master equation in the user's basis, as sparse matrices and their coefficients."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..kernels.arrays import Complex, Real

UNDERFLOW = 1e-250  # In the far tail of a pulse, numbers lose their relative accuracy.
_LARGEST_EXPANDED = 256  # An expansion looks at dense matrices, which beyond this is no faster.
_MOST_TERMS = 24  # With more, a product with all terms costs more than building the operator.
_IN_SPAN = 1e-13  # The part of an operator's largest entry by which rounding may leave its span.
_SPAN_MARGIN = 0.1  # The samples themselves fit this much better, so that their like fit too.


class NeedsQutip(TypeError, ValueError):
    """The low-rank method cannot treat this problem, but QuTiP's own solver can."""


class OutsideSpan(Exception):
    """At time `t` an operator is no combination of the terms of `Lindbladian.expanded`."""

    def __init__(self, t: float) -> None:
        super().__init__(t)
        self.t = t


class Term(NamedTuple):
    matrix: sp.csr_matrix
    coefficient: int = 0  # Its place among the coefficients. Place 0 always holds 1.


Operator = Sequence[Term]


def no_coefficients(t: float) -> Complex:
    return np.ones(1, complex)


@dataclass
class Lindbladian:
    hamiltonian: Operator
    jumps: Sequence[Operator]
    coefficients: Callable[[float], Complex] = no_coefficients
    #: Where the matrices themselves depend on time, this gives the constant equation at t.
    snapshot: Callable[[float], "Lindbladian"] | None = None
    #: Times at which a coefficient is tabulated, and those of them where it jumps.
    knots: Real = field(default_factory=lambda: np.empty(0))
    breaks: Real = field(default_factory=lambda: np.empty(0))
    #: A faster way to `coefficients` at several times.
    batch: Callable[[Real], Complex] | None = None
    #: Beside `snapshot`: the operators that vary, as dense matrices by their place in `operators`.
    dense: Callable[[float], dict[int, Complex]] | None = None
    #: Of an `expanded` equation: the operators that its matrices were found from.
    samples: Sequence[dict[int, Complex]] = ()

    @property
    def size(self) -> int:
        return int(self.hamiltonian[0].matrix.shape[0])

    @property
    def operators(self) -> list[Operator]:
        return [self.hamiltonian, *self.jumps]

    @property
    def constant(self) -> bool:
        varying = any(term.coefficient for operator in self.operators for term in operator)
        return not varying and self.snapshot is None

    def sample(self, times: Real) -> Complex:
        """The checked coefficients, as an array [time, coefficient]."""
        return self.batch(times) if self.batch else np.array([self.coefficients(t) for t in times])

    def at(self, coefficients: Complex) -> "Lindbladian":
        """The constant equation with these coefficients."""
        hamiltonian, *jumps = (
            [Term(total([m * coefficients[place] if place else m for m, place in operator]))]
            for operator in self.operators
        )
        return Lindbladian(hamiltonian, jumps)

    def expanded(
        self, times: Real, earlier: Sequence[dict[int, Complex]] = ()
    ) -> "Lindbladian | None":
        """A small `snapshot` equation as a few fixed matrices with coefficients, if it is one.

        They span its operators at `times`, at some times in between, and the `earlier` samples.
        Wherever else they do not, the coefficients raise `OutsideSpan`.
        """
        if self.dense is None or self.size > _LARGEST_EXPANDED:
            return None
        # Multiples of the golden ratio fall evenly, and in step with no drive.
        between = min(times) + np.ptp(times) * (np.arange(_MOST_TERMS) * (5**0.5 - 1) / 2 % 1)
        samples = [*earlier, self.dense(times[0])]
        spans = {i: _Span([sample[i] for sample in samples]) for i in samples[0]}
        for t in [*between, *times[1:]]:
            with suppress(Exception):  # A failure belongs to the run, if it gets that far.
                now = self.dense(t)
                if outside := [i for i, span in spans.items() if span.fit(now[i]) is None]:
                    samples.append(now)
                    spans |= {i: _Span([sample[i] for sample in samples]) for i in outside}
            terms = sum(len(span.rows) for span in spans.values())
            if terms > _MOST_TERMS or len(samples) > 2 * _MOST_TERMS:  # Or rounding never fits.
                return None
        return replace(self._in_spans(spans, self.dense), samples=samples)

    def _in_spans(
        self, spans: dict[int, "_Span"], dense: Callable[[float], dict[int, Complex]]
    ) -> "Lindbladian":
        def coefficients(t: float) -> Complex:
            fits = [spans[i].fit(matrix) for i, matrix in dense(t).items()]
            if any(fit is None for fit in fits):
                raise OutsideSpan(t)
            return np.concatenate([[1], *fits])

        operators, places = self.operators, count(1)
        for i, span in spans.items():
            varying = [Term(span.matrix(row), next(places)) for row in span.rows]
            operators[i] = [*varying, Term(span.matrix(span.fixed))]
        return Lindbladian(operators[0], operators[1:], coefficients, None, self.knots, self.breaks)


class _Span:
    """The entries that some matrices share, and an orthonormal basis for the rest of them."""

    def __init__(self, matrices: list[Complex]) -> None:
        self.shape, flat = matrices[0].shape, np.reshape(matrices, (len(matrices), -1))
        self.support = np.flatnonzero(flat.any(axis=0))
        values = flat[:, self.support]
        self.fixed = values[0] * (values == values[0]).all(axis=0)
        sizes = np.abs(values).max(axis=1, keepdims=True, initial=UNDERFLOW)
        q, r, _ = scipy.linalg.qr(((values - self.fixed) / sizes).T, mode="economic", pivoting=True)
        self.rows = q.T[np.abs(r.diagonal()) > _SPAN_MARGIN * _IN_SPAN]
        self.rows[:, (values == self.fixed).all(axis=0)] = 0
        if not len(self.rows):  # It must not pass for constant, or nobody would look at it again.
            self.rows = np.zeros((1, len(self.support)), complex)

    def fit(self, matrix: Complex) -> Complex | None:
        """Its coefficients, or None if it lies outside."""
        rest = matrix.flatten()
        allowed = _IN_SPAN * np.abs(rest).max() + UNDERFLOW
        values = rest[self.support] - self.fixed
        coefficients = self.rows.dot(values.conj()).conj()
        rest[self.support] = values - coefficients.dot(self.rows)
        return coefficients if np.abs(rest).max() <= allowed else None

    def matrix(self, values: Complex) -> sp.csr_matrix:
        return sp.csr_matrix((values, np.divmod(self.support, self.shape[1])), self.shape)


def total(matrices: Sequence[sp.csr_matrix]) -> sp.csr_matrix:
    """Their sum. The last ones come first, so that a large first one is copied only once."""
    return sum(matrices[-2::-1], matrices[-1])


def prints(operators: Sequence[Operator], left: Complex, right: Complex) -> Complex:
    """The matrix that takes the coefficients to left[:, p]† A right[:, p], for each A and p.

    With random vectors these few numbers are a fingerprint of A, of the size of its Frobenius
    norm. Comparing operators by fingerprint is cheap enough to repeat at every evaluation.
    """
    places = 1 + max(term.coefficient for operator in operators for term in operator)
    out, bra = np.zeros((len(operators), left.shape[1], places), complex), left.conj()
    for i, operator in enumerate(operators):
        for matrix, place in operator:
            out[i, :, place] += np.einsum("xp,xp->p", bra, matrix @ right)
    return out.reshape(-1, places)
