"""Low-rank states as QuTiP objects, whose products and sums keep to the factors."""

from math import prod
from numbers import Number
from typing import Any

import numpy as np
from qutip import Qobj
from qutip.core.data import CSR, Data, Dia
from scipy.sparse import csr_array

from ..backend import (
    Complex,
    Real,
    column_products,
    column_weights,
    dagger,
    eigh,
    norm,
    probe,
    qr,
    selection,
    svd,
)
from ..problem import UNDERFLOW, Factors, as_matrix, components, places_by_key
from .data import LowRank, checked_mean, multiplied

#: What rounding may leave of a difference that should be zero, relative to its terms.
_ROUNDING = 1e-14
#: More negative weight than this share of the trace is not just a solver's error.
NEGATIVE = 1e-3
#: A sparse term of a sum adds a column for each of its rows, up to this many.
_FEW_ROWS = 64


class State(Qobj):
    """A `Qobj` that holds `LowRank` data. Any method that is not here builds the dense matrix."""

    #: It has the ``error_bound`` of a truncated state. From `steadystate`, also how it was found.
    stats: dict
    #: For the product of one operator and one state, the two. Its trace may then warn.
    _mean_of: Any = ()

    @staticmethod
    def of(data: LowRank, dims: Any) -> "State":
        """Wrap the data, and give it its `stats`."""
        rho = State(data, dims, isherm=data.hermitian, dtype=LowRank)
        if data.hermitian and any(data.errors):
            rho.stats = {"error_bound": float(data.errors.sum())}
        return rho

    @Qobj.data.setter
    def data(self, data: Any) -> None:
        """QuTiP's methods that work in place leave an ordinary matrix."""
        Qobj.data.fset(self, data)
        if not isinstance(data, LowRank):
            self.__class__ = Qobj

    def copy(self) -> Qobj:
        twin = object.__new__(State)
        twin.__dict__ = vars(self).copy()
        if hasattr(self, "stats"):
            twin.stats = self.stats.copy()
        return twin

    __copy__ = copy

    @property
    def parts(self) -> tuple[Qobj, Qobj]:
        """The Hermitian A and B of A + iB."""
        return (self + self.dag()) * 0.5, (self - self.dag()) * -0.5j

    def dag(self) -> Qobj:
        return State.of(self.data.adjoint(), [self._dims[1], self._dims[0]])

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Qobj):
            return _product(self, other)
        if np.ndim(other) or np.array(other).dtype.kind not in "biufc":
            return NotImplemented
        return State.of(settled(self.data.scaled(complex(other))), self._dims)

    # Python tries the reflected methods of a subclass first, so this serves U * rho too.
    def __rmul__(self, other: Any) -> Any:
        return _product(other, self) if isinstance(other, Qobj) else self.__mul__(other)

    __matmul__ = __mul__
    __rmatmul__ = __rmul__

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> Any:
        """Return the sum, as factors if both terms have them and that is the smaller form."""
        if isinstance(other, Number) and other:
            return self.to("Dense") + other
        term = isinstance(other, Qobj) and other._dims == self._dims and factored(other.data)
        if not term:
            return Qobj.__add__(self, other)
        both = added(self.data, term)
        entries = both.factors.rank * (self.shape[0] if both.hermitian else sum(self.shape))
        rho = State.of(both, self._dims)
        return rho if entries < prod(self.shape) or any(both.errors) else rho.to("Dense")

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + other * -1

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def tr(self) -> complex:
        if self._mean_of:
            checked_mean(*self._mean_of)
        return super().tr()

    def matrix_element(self, bra: Qobj, ket: Qobj) -> complex:
        if not all(isinstance(q, Qobj) and (q.isket or q.isbra) for q in (bra, ket)):
            raise TypeError("Can only calculate matrix elements between a bra and a ket.")
        column = self * (ket if ket.isket else ket.dag())
        return complex((bra if bra.isbra else bra.dag()) * column)

    def overlap(self, other: Qobj) -> complex:
        if not getattr(other, "isoper", False):
            return self.matrix_element(other, other).conjugate()
        return self.data.adjoint().mean(other.data)

    def purity(self) -> float:
        return self.data.mean(self.data).real

    def diag(self) -> Real:
        return self.data.factors.populations() if self.isherm else super().diag()

    def norm(self, norm: Any = None, kwargs: Any = None) -> float:
        if norm not in (None, "tr", "fro"):
            return super().norm(norm, kwargs)
        found = self.data.factors.diagonalised() if self.isherm else compressed(self.data).factors
        return float(np.linalg.norm(found.weights, 2 if norm == "fro" else 1))

    def eigenenergies(
        self, sparse: bool = False, sort: str = "low", eigvals: int = 0, *more: Any, **named: Any
    ) -> Real:
        if not self.isherm or sort not in ("low", "high"):
            return self.to("Dense").eigenenergies(sparse, sort, eigvals, *more, **named)
        values = self.data.factors.diagonalised().weights
        values = np.sort(np.pad(values, (0, self.shape[0] - len(values))))
        return (values if sort == "low" else values[::-1])[: eigvals or None]

    def __str__(self) -> str:
        return f"{self._str_header()}, rank={self.data.factors.rank}"

    def _repr_latex_(self) -> None:
        """QuTiP's table of entries would build the dense matrix."""


def _product(a: Qobj, b: Qobj) -> Qobj:
    """Return ab, where one is a `State`. With a bra or a ket, the result is an ordinary one."""
    dims = a._dims @ b._dims
    if b.isket:
        return Qobj(multiplied(a.data, b.full()), dims)
    if a.isbra:
        return (b.dag() * a.dag()).dag()
    if isinstance(b, State):
        pair = a.data, b.data
        data = after(*pair)
    else:
        pair = b.data, a.data
        data = after(b.data.adjoint(), a.data.adjoint()).adjoint()
    rho = State.of(settled(data) if dims.issquare else data, dims)
    rho._mean_of = pair
    return rho


def _size(matrix: LowRank) -> float:
    """Return the sum of the norms of the terms."""
    left, weights, right = matrix.parts
    return abs(weights) @ (column_weights(left) * column_weights(right)) ** 0.5


def factored(matrix: Data) -> LowRank | None:
    """Return the matrix as factors, if it is held so or is sparse with a few rows."""
    if not isinstance(matrix, CSR | Dia):
        return matrix if isinstance(matrix, LowRank) else None
    entries = csr_array(as_matrix(matrix))
    if not 0 < len(rows := np.unique(entries.nonzero()[0])) <= _FEW_ROWS:
        return None
    units = Factors.plain(selection(matrix.shape[0], rows).toarray())
    return settled(LowRank(units, dagger(entries[rows].toarray())))


def after(operator: Data, matrix: LowRank) -> LowRank:
    """Return the operator times the matrix.

    The errors grow by the operator's norm near the state, which is 1 for a gate or a projector.
    """
    left, weights, right = matrix.parts
    moved = multiplied(operator, left)
    errors = matrix.errors
    if any(errors) and moved.any():
        errors = errors * norm(multiplied(operator.adjoint(), moved)) / norm(moved)
    return LowRank(Factors.plain(moved, weights), right, errors)


def _hermitian(z: Complex, weights: Real, errors: Real, rounding: float) -> LowRank:
    """Return Σ weights[j] |z_j⟩⟨z_j|, without the weights below `rounding`.

    A zero matrix keeps one column. Errors say nothing of what is not positive, which loses them.
    """
    terms = Factors.plain(z, weights)
    factors = terms.select(abs(weights) > rounding) or terms.heaviest(1).scaled(0)
    positive = -weights.clip(max=0).sum() < NEGATIVE * weights.sum()
    return LowRank(factors, None, errors * positive)


def settled(matrix: LowRank) -> LowRank:
    """Return the matrix in its Hermitian form, if it has one within rounding."""
    if matrix.hermitian or matrix.shape[0] != matrix.shape[1]:
        return matrix
    left, weights, right = matrix.parts
    left = left * weights
    rounding = _ROUNDING * _size(matrix)
    # In AρA† each term is Hermitian by itself. Its columns stay, with all their small entries.
    lengths = norm(right, axis=0)
    units = right / (lengths + UNDERFLOW)
    weights = column_products(units, left).real
    if norm(left - units * weights, axis=0) @ lengths <= 10 * rounding:
        return _hermitian(units, weights * lengths, matrix.errors, -1)
    vectors = probe(len(left), 2)
    if norm(matrix.times(vectors) - matrix.adjoint().times(vectors)) > 10 * rounding:
        return matrix
    q, r = qr(right)
    values, rotation = eigh(dagger(q) @ left @ dagger(r))
    return _hermitian(q @ rotation, values, matrix.errors, rounding)


def compressed(matrix: LowRank, share: float = _ROUNDING) -> LowRank:
    """Return the singular value decomposition, without the values below this share of its size."""
    left, weights, right = matrix.parts
    q, r = qr(right)
    u, values, v = svd(left * weights @ dagger(r), False)
    rank = max(1, sum(values > share * _size(matrix)))
    return LowRank(Factors.plain(u, values).heaviest(rank), q @ dagger(v[:rank]))


def added(a: LowRank, b: LowRank) -> LowRank:
    """Return a + b at its true rank."""
    left, weights, right = map(np.hstack, zip(a.parts, b.parts))
    both = LowRank(Factors.plain(left, weights), right, a.errors + b.errors)
    if not (a.hermitian and b.hermitian):
        both = settled(both)
        return both if both.hermitian else compressed(both)
    # Sets of columns that do not overlap are kept apart, so that a solver finds their blocks.
    vectors = []
    values = []
    for chosen in places_by_key(components(dagger(left) @ left)):
        x = left[:, chosen]
        rows = x.any(1) == x.any()  # Columns of zeros take all rows.
        part = Factors.plain(x[rows], weights[chosen]).diagonalised()
        vectors.append(selection(len(left), rows) @ part.columns())
        values.append(part.weights)
    # Without negative terms nothing cancels, and the square roots of the weights are resolved.
    rounding = _size(both) * (_ROUNDING if weights.min() < 0 else _ROUNDING**2)
    both = _hermitian(np.hstack(vectors), np.hstack(values), both.errors, rounding)
    if both.errors[0] and (leak := (a if a.errors[0] > b.errors[0] else b).leak):
        both.leak = leak._replace(state=both.factors.normalised())
    return both
