"""Products and sums of matrices that are held as factors. Nothing here forms an N x N array."""

import numpy as np
from qutip.core import data as layer
from scipy.sparse import csr_array, eye_array

from ..backend import Complex, Real, dagger, probe
from ..problem import groups
from ..problem.basis import places_by_key
from ..problem.factors import Factors
from .data import EXACT, LowRank, as_matrix, times

#: What rounding may leave of a difference that should be zero, relative to its terms.
_ROUNDING = 1e-14
#: More negative weight than this share of the trace is not just a solver's error.
NEGATIVE = 1e-3
#: A sparse term of a sum adds a column for each of its rows, up to this many.
_FEW_ROWS = 64


def _norms(columns: Complex) -> Real:
    return np.linalg.norm(columns, axis=0)


def _size(matrix: LowRank) -> float:
    """Return the sum of the norms of the terms."""
    left, weights, right = matrix.parts
    return float(abs(weights) @ (_norms(left) * _norms(right)))


def factored(matrix: layer.Data) -> LowRank | None:
    """Return the matrix as factors, if it is held so or is sparse with a few rows."""
    if not isinstance(matrix, layer.CSR | layer.Dia):
        return matrix if isinstance(matrix, LowRank) else None
    entries = csr_array(as_matrix(matrix))
    if not 0 < len(rows := np.unique(entries.nonzero()[0])) <= _FEW_ROWS:
        return None
    units = eye_array(matrix.shape[0], dtype=complex, format="csc")[:, rows].toarray()
    return settled(
        LowRank.product(units, np.ones(len(rows)), dagger(entries[rows].toarray()), EXACT)
    )


def after(operator: layer.Data, matrix: LowRank) -> LowRank:
    """Return the operator times the matrix.

    The errors grow by the operator's norm near the state, which is 1 for a gate or a projector.
    """
    left, weights, right = matrix.parts
    moved = times(operator, left)
    errors = matrix.errors
    if errors.any() and moved.any():
        errors = errors * np.linalg.norm(times(operator.adjoint(), moved)) / np.linalg.norm(moved)
    return LowRank.product(moved, weights, right, errors)


def _hermitian(factors: Factors, errors: Real, rounding: float) -> LowRank:
    """Drop the eigenvalues below `rounding`. Errors say nothing of what is not positive."""
    weights = factors.weights
    keep = abs(factors.weights) > rounding
    factors = factors.select(keep) if keep.any() else factors.heaviest(1).weighted(np.zeros(1))
    positive = -weights.clip(max=0).sum() < NEGATIVE * weights.sum()
    return LowRank(factors, None, errors if positive else EXACT)


def settled(matrix: LowRank, size: float = 0.0) -> LowRank:
    """Return the matrix in its Hermitian form, if rounding in terms of `size` allows one."""
    if matrix.right is None or matrix.shape[0] != matrix.shape[1]:
        return matrix
    left, weights, right = matrix.parts
    left = left * weights
    lengths = _norms(right)
    rounding = _ROUNDING * max(size, _size(matrix))
    # In AρA† each term is Hermitian by itself. Its columns stay, with all their small entries.
    weights = np.vecdot(right.T, left.T).real / np.where(lengths > 0, lengths**2, 1)
    if _norms(left - right * weights) @ lengths <= 10 * rounding:
        units = right / np.where(lengths > 0, lengths, 1)
        return _hermitian(Factors.plain(units, weights * lengths**2), matrix.errors, -1)
    vectors = probe(matrix.shape[0], 2)
    if np.linalg.norm(matrix.times(vectors) - matrix.adjoint().times(vectors)) > 10 * rounding:
        return matrix
    q, r = np.linalg.qr(right)
    values, rotation = np.linalg.eigh(dagger(q) @ left @ dagger(r))
    return _hermitian(Factors.plain(q @ rotation, values), matrix.errors, rounding)


def compressed(matrix: LowRank) -> LowRank:
    """Return the singular value decomposition, without the values that rounding has left."""
    left, weights, right = matrix.parts
    left, r_left = np.linalg.qr(left)
    right, r_right = np.linalg.qr(right)
    u, values, v = np.linalg.svd(r_left * weights @ dagger(r_right))
    rank = max(1, np.count_nonzero(values > _ROUNDING * _size(matrix)))
    return LowRank.product(left @ u[:, :rank], values[:rank], right @ dagger(v[:rank]), EXACT)


def added(a: LowRank, b: LowRank) -> LowRank:
    """Return a + b at its true rank."""
    left, weights, right = (np.hstack(pair) for pair in zip(a.parts, b.parts, strict=True))
    both = LowRank.product(left, weights, right, a.errors + b.errors)
    if a.right is not None or b.right is not None:
        both = settled(both)
        return both if both.right is None else compressed(both)
    # Sets of columns that do not overlap are kept apart, so that a solver finds their blocks.
    vectors, values = [], []
    labels = groups.connected(len(weights), *np.nonzero(dagger(left) @ left))
    for _, chosen in places_by_key(labels):
        rows = np.union1d(left[:, chosen].nonzero()[0], 0)
        part = Factors.plain(left[np.ix_(rows, chosen)], weights[chosen]).diagonalised()
        vectors.append(np.zeros((len(left), part.rank), complex))
        vectors[-1][rows] = part.columns()
        values.append(part.weights)
    # Without negative terms nothing cancels, and the square roots of the weights are resolved.
    rounding = _size(both) * (_ROUNDING if weights.min() < 0 else _ROUNDING**2)
    total = _hermitian(Factors.plain(np.hstack(vectors), np.hstack(values)), both.errors, rounding)
    if total.errors[0] and (leak := max(a, b, key=lambda term: term.errors[0]).leak):
        total.leak = leak._replace(state=total.factors.normalised())
    return total
