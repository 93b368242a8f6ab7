"""A low-rank density matrix, and what can be computed from it without making it dense."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Complex, Mask, Real, column_weights, dagger, mix
from .basis import Basis, Block, Blocks


def impurity(weights: Real) -> float:
    """Return the sum of all but the largest of these weights."""
    return float(np.sort(weights)[:-1].sum())


@dataclass(frozen=True, eq=False)
class Factors:
    """The operator Σ weights[j] |z_j⟩⟨z_j|. It is never changed in place, and so is shared freely.

    `z` has the columns of each block, and `weights` follows them block after block.
    """

    basis: Basis
    z: Blocks
    weights: Real

    @classmethod
    def of(cls, basis: Basis, parts: dict[Block, tuple[Complex, Real]]) -> "Factors":
        """Make one from the columns and the weights of each block. Empty blocks are left out."""
        blocks = sorted(block for block in parts if len(parts[block][1]))
        z = {block: np.ascontiguousarray(parts[block][0], complex) for block in blocks}
        return cls(basis, z, np.concatenate([[], *(parts[block][1] for block in blocks)]))

    @classmethod
    def plain(cls, z: Complex, weights: Real) -> "Factors":
        """Make one from an N x M array in the user's basis."""
        return cls.of(Basis.plain(len(z)), {(0, 0): (z, weights)})

    @property
    def rank(self) -> int:
        return len(self.weights)

    def by_block(self, values: Real) -> Iterator[tuple[Block, Complex, Real]]:
        """Yield each block with its columns and its share of `values`, one for each column."""
        first = 0
        for block, z in self.z.items():
            yield block, z, values[first : first + z.shape[1]]
            first += z.shape[1]

    def weighted(self, weights: Real) -> "Factors":
        """Return the same columns with other weights."""
        return Factors(self.basis, self.z, weights)

    def squares(self) -> Real:
        """Return the squared norm of each column."""
        return np.concatenate([column_weights(z) for z in self.z.values()])

    def trace(self) -> float:
        return float(self.weights @ self.squares())

    def normalised(self) -> "Factors":
        return self.weighted(self.weights / self.trace())

    def root(self) -> Blocks:
        """Return m, with ρ = mm†. Negative weights count as zero."""
        return {block: z * p.clip(0) ** 0.5 for block, z, p in self.by_block(self.weights)}

    def select(self, keep: Mask) -> "Factors":
        """Return the chosen columns."""
        z = {block: z.compress(own, 1) for block, z, own in self.by_block(keep) if own.any()}
        return Factors(self.basis, z, self.weights[keep])

    def heaviest(self, count: float) -> "Factors":
        """Return the columns with the largest weights."""
        return self.select(np.argsort(np.argsort(-self.weights, kind="stable")) < count)

    def joined(self, other: "Factors") -> "Factors":
        """Return the sum of two operators in the same basis."""
        parts = {block: (z, p) for block, z, p in self.by_block(self.weights)}
        for block, z, p in other.by_block(other.weights):
            if block in parts:
                z = np.hstack([parts[block][0], z])
                p = np.append(parts[block][1], p)
            parts[block] = z, p
        return Factors.of(self.basis, parts)

    def diagonalised(self) -> "Factors":
        """Return the same operator with orthonormal columns, whose weights are its eigenvalues."""
        parts = {}
        for block, z, p in self.by_block(self.weights):
            rows = self.basis.allowed(block)
            q, r = np.linalg.qr(z[rows])
            if p.min() >= 0:  # Singular values resolve far smaller weights.
                rotation, roots, _ = np.linalg.svd(r * p**0.5, full_matrices=False)
                values = roots**2
            else:
                values, rotation = np.linalg.eigh(r * p @ dagger(r))
            vectors = np.zeros((len(z), len(values)), complex)
            vectors[rows] = mix(q, rotation)
            parts[block] = vectors, values
        return Factors.of(self.basis, parts)

    def lifted(self) -> Iterator[tuple[Complex, Real]]:
        """Yield the columns of each block in the user's basis, with their weights."""
        for block, z, weights in self.by_block(self.weights):
            yield self.basis.lift(block, z), weights

    def columns(self) -> Complex:
        """Return all columns in the user's basis, as one N x M array."""
        return np.hstack([z for z, _ in self.lifted()])

    def in_one_block(self) -> "Factors":
        """Return the same columns in the user's basis."""
        return Factors.plain(self.columns(), self.weights)

    def apply(self, vectors: Complex) -> Complex:
        """Return the product of the operator with an array of N rows."""
        return np.sum([z * p @ (dagger(z) @ vectors) for z, p in self.lifted()], axis=0)

    def expect(self, operators: Sequence[Any]) -> Complex:
        """Return Tr(Aρ) for each of these dense or sparse N x N matrices A."""
        values = np.zeros(len(operators), complex)
        for z, weights in self.lifted():
            weighted = z * weights
            values += [np.vdot(weighted, operator @ z) for operator in operators]
        return values

    def populations(self) -> Real:
        """Return the diagonal of the operator in the user's basis."""
        return np.sum([abs(z) ** 2 @ weights for z, weights in self.lifted()], axis=0)
