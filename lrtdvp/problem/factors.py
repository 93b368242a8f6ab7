"""A low-rank density matrix, and what can be computed from it without making it dense."""

from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from ..backend import (
    Complex,
    Index,
    Mask,
    Real,
    cholesky,
    column_weights,
    dagger,
    eigh,
    eigvalsh,
    host,
    inv,
    overlap,
    qr,
    svd,
)
from .basis import Basis, Block, Blocks
from .equation import UNDERFLOW

#: Unit columns whose Gram matrix has no lower eigenvalue lose no digits by its Cholesky factor,
#: which takes a fifth of the time of Householder's.
_INDEPENDENT = 0.05


def impurity(weights: Real) -> float:
    """Return the sum of all but the largest of these weights."""
    return np.sort(weights)[:-1].sum()


class Factors:
    """The operator Σ p[j] |z_j⟩⟨z_j|. It is never changed in place, and so is shared freely.

    Attributes
    ----------
    z, p : Blocks
        The columns and their weights, which are 1 if none are given. Empty blocks are left out.
    weights : array
        All of p, block after block.
    """

    def __init__(self, basis: Basis, z: dict, p: Any = None):
        self.basis = basis
        self.z = Blocks({b: z[b].astype(complex, "C", copy=False) for b in sorted(z) if z[b].size})
        self.p = Blocks({b: host(p[b]) if p else np.ones(x.shape[1]) for b, x in self.z.items()})
        self.weights = self.p.flat()
        self.rank = len(self.weights)

    @staticmethod
    def plain(z: Complex, weights: Any = None) -> "Factors":
        """Make one from an N x M array in the user's basis."""
        factors = Factors(Basis.plain(len(z)), {(0, 0): z})
        return factors if weights is None else factors.weighted(weights)

    def on_host(self) -> "Factors":
        return Factors(self.basis, self.z.map(host), self.p)

    def weighted(self, weights: Real) -> "Factors":
        """Return the same columns with other weights."""
        return Factors(self.basis, self.z, self.p.like(weights))

    def scaled(self, factor: Any) -> "Factors":
        """Return the same columns, with their weights times a number or one for each."""
        return self.weighted(factor * self.weights)

    def rotated(self, B: Blocks) -> "Factors":
        """Return zBz† for a Hermitian B, weighted by the eigenvalues of that."""
        spectra = B.map(eigh)
        return Factors(self.basis, self.z @ spectra.map(itemgetter(1)), spectra.map(itemgetter(0)))

    def squares(self) -> Real:
        """Return the squared norm of each column."""
        return self.z.map(column_weights).flat()

    def trace(self) -> float:
        return self.weights @ self.squares()

    def normalised(self) -> "Factors":
        return self / self.trace()

    def root(self) -> Blocks:
        """Return m, with ρ = mm†. Negative weights count as zero."""
        return self.z * self.p.like(self.weights.clip(0) ** 0.5)

    def select(self, keep: Mask) -> "Factors":
        """Return the chosen columns."""
        own = self.p.like(keep)
        return Factors(self.basis, own.map(np.compress, self.z, 1), own.map(np.compress, self.p))

    def above(self, least: float) -> "Factors":
        """Return the columns that weigh more than this."""
        return self.select(self.weights > least)

    def heaviest(self, count: float) -> "Factors":
        """Return the columns with the largest weights."""
        return self.select(self.places() < count)

    def places(self) -> Index:
        """Return the place of each column in the order of falling weights."""
        return (-self.weights).argsort(kind="stable").argsort()

    def joined(self, other: "Factors") -> "Factors":
        """Return the sum of two operators in the same basis."""
        z = self.z | other.z
        p = self.p | other.p
        for block in self.z.keys() & other.z:
            z[block] = np.hstack([self.z[block], z[block]])
            p[block] = np.append(self.p[block], p[block])
        return Factors(self.basis, z, p)

    def diagonalised(self) -> "Factors":
        """Return the same operator with orthonormal columns, whose weights are its eigenvalues."""
        vectors, values = {}, {}
        for block, p in self.p.items():
            z = self.z[block]
            gram = overlap(z, z)
            lengths = gram.diagonal().real ** 0.5 + UNDERFLOW
            if eigvalsh(gram / lengths / lengths[:, None])[0] > _INDEPENDENT:
                back = inv(r := dagger(cholesky(gram)))
            else:
                q, r = qr(z[rows := self.basis.allowed(block)])
                z = np.zeros_like(z[:, : len(r)])
                z[rows] = q
                back = np.eye(len(r))
            if p.min() >= 0:  # Singular values resolve far smaller weights.
                rotation, roots, _ = svd(r * p**0.5, False)
                values[block] = roots**2
            else:
                values[block], rotation = eigh(r * p @ dagger(r))
            vectors[block] = z @ (back @ rotation)
        return Factors(self.basis, vectors, values)

    def lifted(self) -> Iterator:
        """Yield the columns of each block in the user's basis, with their weights."""
        return ((self.basis.lift(block, z), self.p[block]) for block, z in self.z.items())

    def columns(self) -> Complex:
        """Return all columns in the user's basis, as one N x M array."""
        return np.hstack([z for z, _ in self.lifted()])

    def in_one_block(self) -> "Factors":
        """Return the same columns in the user's basis."""
        return Factors.plain(self.columns(), self.weights)

    def apply(self, vectors: Complex) -> Any:
        """Return the product of the operator with an array of N rows."""
        return sum(z * p @ (dagger(z) @ vectors) for z, p in self.lifted())

    def expect(self, operators: Sequence) -> Any:
        """Return Tr(Aρ) for each of these dense or sparse N x N matrices A."""
        return sum(np.array([np.vdot(z * p, A @ z) for A in operators]) for z, p in self.lifted())

    def populations(self) -> Any:
        """Return the diagonal of the operator in the user's basis."""
        return sum(abs(z) ** 2 @ p for z, p in self.lifted())

    @property
    def ranks(self) -> Index:
        """The number of columns in each block, as an array [group, sector]."""
        ranks = 0 * self.basis.dimensions
        for block, p in self.p.items():
            ranks[block] = len(p)
        return ranks

    def outside(self, block: Block, x: Complex) -> Complex:
        """Return Qx, the part of x that is orthogonal to these columns, which are orthonormal."""
        x = self.basis.cleared(block, x)
        return x - z @ overlap(z, x) if (z := self.z.get(block)) is not None else x

    def __bool__(self) -> bool:
        """Return whether there are any columns."""
        return self.rank > 0

    def __truediv__(self, number: float) -> "Factors":
        return self.weighted(self.weights / number)

    def on(self, states: Index) -> Any:
        """Return the dense matrix on these basis states."""
        return sum(z[states] * p @ dagger(z[states]) for z, p in self.lifted())

    def tails(self) -> Real:
        """Return, for each column, the sum of its weight and all smaller ones."""
        order = self.weights.argsort()
        return self.weights[order].cumsum()[order.argsort()]
