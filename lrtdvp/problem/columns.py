"""A state in any form as sparse columns, whose pattern shows the blocks that it keeps to."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from ..backend import (
    Complex,
    Index,
    Mask,
    Real,
    dagger,
    eigh,
    fixed_rng,
    noise,
    qr,
    require_memory,
    selection,
)
from .basis import Basis, Orbits, components, places_by_key
from .factors import Factors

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
        return _normalised(z, state.weights, 1)

    def select(self, keep: Mask) -> "Columns":
        return Columns(self.z[:, keep], self.weights[keep], self.sectors[keep])

    def apply(self, vectors: Complex) -> Complex:
        """Return the product of the operator with an array of N rows."""
        return self.z @ (self.weights[:, None] * (dagger(self.z) @ vectors))

    def populations(self) -> Real:
        return abs(self.z).power(2) @ self.weights

    def in_sectors(self, orbits: Orbits) -> "Columns":
        """Return the parts of the columns in each sector. A symmetric state loses nothing."""
        if (count := len(orbits.characters)) == 1:
            return self
        z = hstack([orbits.projector(sector) @ self.z for sector in range(count)], "csc")
        return _normalised(z.multiply(abs(z) > _ROUNDING), self.weights, count)

    def plain(self) -> Factors:
        """Return the same columns as one dense block."""
        return self.factors(Basis.plain(self.z.shape[0]))

    def factors(self, basis: Basis) -> Factors:
        """Return the same columns as dense blocks. Each must lie within one group."""
        groups = basis.labels[self.z.indices[self.z.indptr[:-1]]]
        entries = np.bincount(basis.labels)[groups].sum()
        require_memory(16 * entries, f"A state of rank {len(groups)}", "Lower it with max_rank.")
        z, p = {}, {}
        for block in basis.blocks:
            if (own := (groups == block[0]) & (self.sectors == block[1])).any():
                z[block] = self.z[:, own].tocsr()[basis.members[block[0]]].toarray()
                p[block] = self.weights[own]
        return Factors(basis, z, p)


def _normalised(z: csc_array, weights: Real, count: int) -> Columns:
    """Make the columns from z, which has their parts in each of so many sectors in turn."""
    squares = abs(z).power(2).sum(0)
    z.data /= np.repeat(squares**0.5, np.diff(z.indptr))
    sectors = np.arange(count).repeat(len(weights))
    return Columns(z, np.tile(weights, count) * squares, sectors).select(squares > 0)


def _diagonalised(rho: csr_array) -> Columns:
    """Each connected part is diagonalised by itself, which keeps the zeros between them."""
    labels = components(rho)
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
    return _normalised(hstack(z, "csc"), np.concatenate(weights), 1)


def _eigenstates(rho: Complex) -> tuple[Real, Complex]:
    """Return the eigenvalues and eigenvectors, perhaps without those that are only rounding."""
    count, rng = 16, fixed_rng()
    while len(rho) > max(_QUICK, 4 * count):
        span = qr(rho @ noise(rng, len(rho), count)).Q
        values, rotation = eigh(dagger(span) @ rho @ span)
        if np.sort(abs(values))[count // 2] < _ROUNDING * abs(values).max():
            return values, span @ rotation
        count *= 4
    return eigh(rho)
