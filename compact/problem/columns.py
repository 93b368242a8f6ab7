"""A state in any form as sparse columns, whose pattern shows the blocks that it keeps to."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array, hstack

from ..backend import Complex, Index, Mask, Real, dagger, fixed_rng, noise, require_memory
from .basis import Basis, Orbits, places_by_key
from .factors import Factors
from .groups import connected

#: Weights and amplitudes this far below the largest are rounding.
_ROUNDING = 1e-14
#: Up to this size a matrix is diagonalised in a second. A larger one is first tried for low rank.
_QUICK = 1000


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
        z = hstack([csc_array(z) for z, _ in state.lifted()], "csc")
        return _normalised(z, state.weights, np.zeros(state.rank, int))

    def select(self, keep: Mask) -> "Columns":
        return Columns(self.z[:, keep], self.weights[keep], self.sectors[keep])

    def apply(self, vectors: Complex) -> Complex:
        """Return the product of the operator with an array of N rows."""
        return self.z @ (self.weights[:, None] * (dagger(self.z) @ vectors))

    def populations(self) -> Real:
        return abs(self.z).power(2) @ self.weights

    def in_sectors(self, orbits: Orbits) -> "Columns":
        """Return the parts of the columns in each sector. A symmetric state loses nothing."""
        count = len(orbits.characters)
        if count == 1:
            return self
        z = hstack([orbits.projector(sector) @ self.z for sector in range(count)], "csc")
        z.data[abs(z.data) < _ROUNDING] = 0
        z.eliminate_zeros()
        sectors = np.repeat(np.arange(count), len(self.weights))
        return _normalised(z, np.tile(self.weights, count), sectors)

    def plain(self) -> Factors:
        """Return the same columns as one dense block."""
        return self.factors(Basis.plain(self.z.shape[0]))

    def factors(self, basis: Basis) -> Factors:
        """Return the same columns as dense blocks. Each must lie within one group."""
        groups = basis.labels[self.z.indices[self.z.indptr[:-1]]]
        entries = np.bincount(basis.labels)[groups].sum()
        require_memory(16 * entries, f"A state of rank {len(groups)}", "Lower it with max_rank.")
        parts = {}
        count = len(basis.orbits.characters)
        for key, chosen in places_by_key(groups * count + self.sectors):
            z = self.z[:, chosen].tocsr()[basis.members[key // count]]
            parts[divmod(key, count)] = z.toarray(), self.weights[chosen]
        return Factors.of(basis, parts)


def _normalised(z: csc_array, weights: Real, sectors: Index) -> Columns:
    squares = abs(z).power(2).sum(axis=0)
    z.data /= np.repeat(squares**0.5, np.diff(z.indptr))
    return Columns(z, weights * squares, sectors).select(squares > 0)


def _diagonalised(rho: csr_array) -> Columns:
    """Each connected part is diagonalised by itself, which keeps the zeros between them."""
    size = rho.shape[0]
    populations = rho.diagonal().real
    labels = connected(size, *rho.nonzero())
    units = eye_array(size, dtype=complex, format="csc")
    alone = np.bincount(labels)[labels] == 1
    z = [units[:, alone & (populations != 0)]]
    weights = [populations[alone & (populations != 0)]]
    for _, places in places_by_key(labels[~alone]):
        states = np.flatnonzero(~alone)[places]
        values, vectors = _eigenstates(rho[states][:, states].toarray())
        real = np.abs(values) > _ROUNDING * np.abs(values).max()
        z.append(units[:, states] @ csc_array(vectors[:, real]))
        weights.append(values[real])
    joined = np.concatenate(weights)
    return Columns(hstack(z, "csc"), joined, np.zeros(len(joined), int))


def _eigenstates(rho: Complex) -> tuple[Real, Complex]:
    """Return the eigenvalues and eigenvectors, perhaps without those that are only rounding."""
    count, rng = 16, fixed_rng()
    while len(rho) > max(_QUICK, 4 * count):
        span = np.linalg.qr(rho @ noise(rng, len(rho), count)).Q
        values, rotation = np.linalg.eigh(dagger(span) @ rho @ span)
        if np.sort(np.abs(values))[count // 2] < _ROUNDING * np.abs(values).max():
            return values, span @ rotation
        count *= 4
    return np.linalg.eigh(rho)
