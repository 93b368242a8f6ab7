"""Products and sums of matrices that are held as factors. Nothing here forms an N x N array."""

import numpy as np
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
from ..problem import Factors, as_matrix, components, places_by_key
from .data import LowRank, multiplied

#: What rounding may leave of a difference that should be zero, relative to its terms.
_ROUNDING = 1e-14
#: More negative weight than this share of the trace is not just a solver's error.
NEGATIVE = 1e-3
#: A sparse term of a sum adds a column for each of its rows, up to this many.
_FEW_ROWS = 64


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
    if errors.any() and moved.any():
        errors = errors * norm(multiplied(operator.adjoint(), moved)) / norm(moved)
    return LowRank(Factors.plain(moved, weights), right, errors)


def _hermitian(z: Complex, weights: Real, errors: Real, rounding: float) -> LowRank:
    """Drop the eigenvalues below `rounding`. Errors say nothing of what is not positive."""
    keep = abs(weights) > rounding
    factors = Factors.plain(z[:, keep], weights[keep]) or Factors.plain(z[:, :1]).scaled(0)
    positive = -weights.clip(max=0).sum() < NEGATIVE * weights.sum()
    return LowRank(factors, None, errors * positive)


def settled(matrix: LowRank) -> LowRank:
    """Return the matrix in its Hermitian form, if it has one within rounding."""
    if matrix.right is None or matrix.shape[0] != matrix.shape[1]:
        return matrix
    left, weights, right = matrix.parts
    left = left * weights
    rounding = _ROUNDING * _size(matrix)
    # In AρA† each term is Hermitian by itself. Its columns stay, with all their small entries.
    lengths = norm(right, axis=0)
    units = right / np.where(lengths, lengths, 1)
    weights = column_products(units, left).real
    if norm(left - units * weights, axis=0) @ lengths <= 10 * rounding:
        return _hermitian(units, weights * lengths, matrix.errors, -1)
    vectors = probe(len(left), 2)
    if norm(matrix.times(vectors) - matrix.adjoint().times(vectors)) > 10 * rounding:
        return matrix
    q, r = qr(right)
    values, rotation = eigh(dagger(q) @ left @ dagger(r))
    return _hermitian(q @ rotation, values, matrix.errors, rounding)


def compressed(matrix: LowRank) -> LowRank:
    """Return the singular value decomposition, without the values that rounding has left."""
    left, weights, right = matrix.parts
    left, r_left = qr(left)
    right, r_right = qr(right)
    u, values, v = svd(r_left * weights @ dagger(r_right))
    rank = max(1, sum(values > _ROUNDING * _size(matrix)))
    return LowRank(Factors.plain(left @ u[:, :rank], values[:rank]), right @ dagger(v[:rank]))


def added(a: LowRank, b: LowRank) -> LowRank:
    """Return a + b at its true rank."""
    left, weights, right = map(np.hstack, zip(a.parts, b.parts))
    both = LowRank(Factors.plain(left, weights), right, a.errors + b.errors)
    if a.right is not None or b.right is not None:
        both = settled(both)
        return both if both.right is None else compressed(both)
    # Sets of columns that do not overlap are kept apart, so that a solver finds their blocks.
    vectors, values = [], []
    for chosen in places_by_key(components(dagger(left) @ left)):
        x = left[:, chosen]
        rows = np.flatnonzero(x.any(1) == x.any())  # Columns of zeros take all rows.
        part = Factors.plain(x[rows], weights[chosen]).diagonalised()
        vectors.append(selection(len(left), rows) @ part.columns())
        values.append(part.weights)
    # Without negative terms nothing cancels, and the square roots of the weights are resolved.
    rounding = _size(both) * (_ROUNDING if weights.min() < 0 else _ROUNDING**2)
    both = _hermitian(np.hstack(vectors), np.hstack(values), both.errors, rounding)
    if both.errors[0] and (leak := (a if a.errors[0] > b.errors[0] else b).leak):
        both.leak = leak._replace(state=both.factors.normalised())
    return both
