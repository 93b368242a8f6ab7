"""A low-rank density matrix, and what can be computed from it without making it dense.

`Factors` hold it as dense blocks. A state in any form is first read into sparse `Columns`, whose
pattern shows the blocks that it keeps to.
"""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from ..backend import (
    Blocks,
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
    probe,
    qr,
    require_memory,
    selection,
    svd,
)
from .basis import Basis, Block, Orbits, components, places_by_key
from .equation import UNDERFLOW

#: Unit columns whose Gram matrix has no lower eigenvalue lose no digits by its Cholesky factor,
#: which takes a fifth of the time of Householder's.
_INDEPENDENT = 0.05
#: Weights and amplitudes this far below the largest are rounding.
_ROUNDING = 1e-14
#: Up to this size a matrix is diagonalised in a second. A larger one is first tried for low rank.
_QUICK = 1000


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
        self.p = self.z.each(lambda b, x: host(p[b]) if p else np.ones(x.shape[1]))
        self.weights = self.p.flat()
        self.rank = len(self.weights)

    @staticmethod
    def plain(z: Complex, weights: Any = None) -> "Factors":
        """Make one from an N x M array in the user's basis."""
        factors = Factors(Basis.plain(len(z)), {(0, 0): z})
        return factors if weights is None else factors.weighted(weights)

    def on_host(self) -> "Factors":
        """Return the same operator with its columns on the host."""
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
        """Return the same columns, weighted for unit trace."""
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
        vectors = {}
        values = {}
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

    def __matmul__(self, vectors: Complex) -> Any:
        """Return the product of the operator with an array of N rows."""
        return sum(z * p @ (dagger(z) @ vectors) for z, p in self.lifted())

    def expect(self, operators: list) -> Any:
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
        return np.sort(self.weights).cumsum()[-1 - self.places()]


class Columns(NamedTuple):
    """The operator Σ weights[j] |z_j⟩⟨z_j|, where z_j has unit norm and lies in sectors[j]."""

    z: csc_array
    weights: Real
    sectors: Index

    @classmethod
    def of(cls, state: Factors | csr_array) -> "Columns":
        """Read factors, or diagonalise a Hermitian matrix."""
        if not isinstance(state, Factors):
            return _diagonalised(state)
        return _normalised(hstack([csc_array(z) for z, _ in state.lifted()], "csc"), state.weights)

    def select(self, keep: Mask) -> "Columns":
        """Return the chosen columns."""
        return Columns(self.z[:, keep], self.weights[keep], self.sectors[keep])

    def in_sectors(self, orbits: Orbits) -> "Columns":
        """Return the parts of the columns in each sector. A symmetric state loses nothing."""
        if (count := len(orbits.characters)) == 1:
            return self
        z = hstack([orbits.projector(sector) @ self.z for sector in range(count)], "csc")
        return _normalised(z.multiply(abs(z) > _ROUNDING), self.weights)

    def plain(self) -> Factors:
        """Return the same columns as one dense block."""
        return self.factors(Basis.plain(self.z.shape[0]))

    def factors(self, basis: Basis) -> Factors:
        """Return the same columns as dense blocks. Each must lie within one group."""
        groups = basis.labels[self.z.indices[self.z.indptr[:-1]]]
        entries = np.bincount(basis.labels)[groups].sum()
        require_memory(16 * entries, f"A state of rank {len(groups)}", "Lower it with max_rank.")
        z = {}
        p = {}
        for block in basis.blocks:
            if (own := (groups == block[0]) & (self.sectors == block[1])).any():
                z[block] = self.z[:, own].tocsr()[basis.members[block[0]]].toarray()
                p[block] = self.weights[own]
        return Factors(basis, z, p)


def _normalised(z: csc_array, weights: Real) -> Columns:
    """Return unit columns from z, which has the parts of weighted ones in each sector in turn."""
    squares = (abs(z) ** 2).sum(0)
    z.data /= np.repeat(squares**0.5, np.diff(z.indptr))
    sectors, source = divmod(np.arange(len(squares)), len(weights))
    return Columns(z, weights[source] * squares, sectors).select(squares > 0)


def _diagonalised(rho: csr_array) -> Columns:
    """Return the eigenstates of a Hermitian matrix.

    Each connected part is diagonalised by itself, which keeps the zeros between them.
    """
    # LAPACK would ignore a coherence this faint, and a small population would go with it.
    labels = components(abs(rho) > _ROUNDING**1.5)
    alone = np.bincount(labels)[labels] == 1
    units = selection(len(labels), np.flatnonzero(rho.diagonal() * alone))
    z = [units]
    weights = [rho.diagonal().real @ units.real]
    for places in places_by_key(labels[~alone]):
        states = np.flatnonzero(~alone)[places]
        values, vectors = _eigenstates(rho[states][:, states].toarray())
        real = abs(values) > _ROUNDING * abs(values).max()
        z.append(selection(len(labels), states) @ csc_array(vectors[:, real]))
        weights.append(values[real])
    return _normalised(hstack(z, "csc"), np.concatenate(weights))


def _eigenstates(rho: Complex) -> tuple:
    """Return the eigenvalues and eigenvectors, perhaps without those that are only rounding."""
    count = 16
    while len(rho) > max(_QUICK, 4 * count):
        span = qr(rho @ probe(len(rho), count)).Q
        values, rotation = eigh(dagger(span) @ rho @ span)
        if np.sort(abs(values))[count // 2] < _ROUNDING * abs(values).max():
            return values, span @ rotation
        count *= 4
    return eigh(rho)
