"""Products and sums of operators that are held as columns. Nothing here forms an N x N array."""

from dataclasses import replace

import numpy as np
from qutip.core import data as _data
from scipy.sparse.csgraph import connected_components

from ..kernels import memory
from ..kernels.arrays import Complex, Real, dagger, hermitian_part, noise
from ..space.factors import Factors
from .truncated import Origin, register, times

#: Relative to the terms of a sum: what rounding may leave of a difference that should be zero.
_ROUNDING = 1e-14


class Product(_data.Data):
    """QuTiP's data-layer type for Σ_j weights[j] |left_j⟩⟨right_j|, with complex weights.

    `left` and `right` have one column for each weight. The arrays are never changed in place.
    """

    doubt = None

    def __init__(
        self,
        left: Complex,
        weights: np.ndarray,
        right: Complex,
        origin: Origin | None = None,
        cancelled: float = 0.0,
    ) -> None:
        """`cancelled` is the size of the terms that it is a sum of, and so sets its rounding."""
        super().__init__((len(left), len(right)))
        self.left, self.weights, self.right, self.origin = left, weights, right, origin
        self.cancelled = cancelled

    def to_array(self) -> Complex:
        rows, columns = self.shape
        advice = "Products, sums, tr, expect and ptrace work without it."
        memory.require(32 * rows * columns, f"A dense {rows} x {columns} matrix", advice)
        return (self.left * self.weights) @ dagger(self.right)

    def trace(self) -> complex:
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"matrix {self.shape} is not a square matrix.")
        return complex(np.vdot(self.right, self.left * self.weights))

    def unchecked_expect(self, operator: _data.Data) -> complex:
        return complex(np.vdot(self.right, times(operator, self.left) * self.weights))

    def partial_trace(self, dims: list[int], keep: list[int]) -> Complex:
        size = int(np.prod([dims[site] for site in keep]))
        memory.require(32 * size**2, f"A dense {size} x {size} matrix", "Keep fewer subsystems.")
        left, right = (
            np.moveaxis(side.reshape(*dims, -1), keep, range(len(keep))).reshape(size, -1)
            for side in (self.left * self.weights, self.right)
        )
        return left @ dagger(right)

    def copy(self) -> "Product":
        return self.scaled(1)

    def scaled(self, factor: complex) -> "Product":
        cancelled = abs(factor) * self.cancelled
        return Product(self.left, factor * self.weights, self.right, self.origin, cancelled)

    def adjoint(self) -> "Product":
        origin = self.origin and replace(self.origin, sides=self.origin.sides[::-1])
        return Product(self.right, self.weights.conj(), self.left, origin, self.cancelled)

    def conj(self) -> "Product":
        return Product(
            self.left.conj(), self.weights.conj(), self.right.conj(), cancelled=self.cancelled
        )

    def transpose(self) -> "Product":
        return self.conj().adjoint()

    def apply(self, vectors: Complex) -> Complex:
        return self.left @ (self.weights[:, None] * (dagger(self.right) @ vectors))

    def after(self, operator: _data.Data) -> "Product":
        """The operator times this."""
        origin = self.origin and self.origin.after(operator)
        return Product(times(operator, self.left), self.weights, self.right, origin)

    def joined(self, other: "Product") -> "Product":
        """The sum, with the columns of both."""
        left, right = np.hstack([self.left, other.left]), np.hstack([self.right, other.right])
        weights = np.append(self.weights, other.weights)
        return Product(left, weights, right, cancelled=self.cancelled + other.cancelled)

    def term_norms(self) -> Real:
        return np.abs(self.weights) * _norms(self.left) * _norms(self.right)

    def compressed(self) -> "Product":
        """The singular value decomposition, without the values that rounding has left."""
        (left, r_left), (right, r_right) = np.linalg.qr(self.left), np.linalg.qr(self.right)
        u, values, v = np.linalg.svd((r_left * self.weights) @ dagger(r_right))
        size = float(self.term_norms().sum())
        rank = max(1, np.count_nonzero(values > _ROUNDING * size))
        left, right = left @ u[:, :rank], right @ dagger(v[:rank])
        return Product(left, values[:rank], right, cancelled=max(size, self.cancelled))

    def hermitian(self) -> Factors | None:
        """The same operator as `Factors`, if it is Hermitian."""
        if self.shape[0] != self.shape[1]:
            return None
        rounding = _ROUNDING * max(self.term_norms().sum(), self.cancelled)
        # In KρK† each term is Hermitian by itself. Its columns stay, with all their small entries.
        left, lengths = self.left * self.weights, _norms(self.right)
        weights = np.einsum("xj,xj->j", self.right.conj(), left).real
        weights /= np.where(lengths > 0, lengths**2, 1)
        if _norms(left - self.right * weights) @ lengths <= 10 * rounding:
            return Factors.plain(self.right, weights)
        probe = noise(np.random.default_rng(0), self.shape[0], 2)
        if np.linalg.norm(self.apply(probe) - self.adjoint().apply(probe)) > 10 * rounding:
            return None
        q, r = np.linalg.qr(self.right)
        core = (dagger(q) @ left) @ dagger(r)
        values, rotation = np.linalg.eigh(hermitian_part(core))
        return _without(Factors.plain(q @ rotation, values), rounding)


def _norms(columns: Complex) -> Real:
    return np.asarray(np.linalg.norm(columns, axis=0))


def _without(state: Factors, rounding: float) -> Factors:
    """Drops the eigenvalues below `rounding`. An operator that is zero keeps one empty column."""
    keep = np.abs(state.weights) > rounding
    return state.select(keep) if keep.any() else state.heaviest(1).scaled(0)


def _diagonal(z: Complex, weights: Real) -> Factors:
    """Sets of columns that do not overlap are kept apart, so that a solver finds their blocks."""
    count, labels = connected_components(dagger(z) @ z != 0, directed=False)
    vectors, values = [], []
    for chosen in (labels == label for label in range(count)):
        rows = np.count_nonzero(z[:, chosen], axis=1) > 0
        rows[0] |= not rows.any()
        part = Factors.plain(z[np.ix_(rows, chosen)], weights[chosen]).diagonal()
        vectors.append(np.zeros((len(z), len(part.weights)), complex))
        vectors[-1][rows] = part.blocks[0, 0]
        values.append(part.weights)
    return Factors.plain(np.hstack(vectors), np.concatenate(values))


def total(a: Factors, b: Factors) -> Factors:
    """a + b at its true rank, with orthonormal columns. Shared blocks and sectors are kept."""
    weights = np.append(a.weights, b.weights)
    size = sum(Factors(part.layout, part.z, np.abs(part.weights)).trace() for part in (a, b))
    if a.layout.basis.same_as(b.layout.basis) and a.layout.basis.dimensions.size > 1:
        both = a.joined(b).diagonal()
    else:
        both = _diagonal(np.hstack([a.columns(), b.columns()]), weights)
    # Without negative terms nothing cancels, and the square roots of the weights are resolved.
    return _without(both, size * (_ROUNDING if weights.min() < 0 else _ROUNDING**2))


def _from_dense(matrix: _data.Dense) -> Product:
    count = matrix.shape[1]
    return Product(matrix.to_array(), np.ones(count), np.eye(count, dtype=complex))


register(Product, _from_dense)
