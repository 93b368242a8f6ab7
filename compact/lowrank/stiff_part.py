"""The part K₀ of the constant drift that is stiff, and easy to exponentiate."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from scipy.sparse import coo_array, csr_array

from ..backend import Complex, dagger, probe, spectral_radius
from ..problem.basis import Basis, Block, places_by_key
from ..problem.groups import connected

#: Past this many levels, rotating a subsystem costs more than the steps that it saves.
_LARGEST_SITE = 400
#: Relative differences below this are rounding.
_ROUNDING = 1e-12


@dataclass
class StiffPart:
    """K₀ = V diag(rates) V† in the user's basis, where V is a product of one unitary for each site.

    These come from the Schur form of each site's part of K. Eigenvectors would capture a little
    more of K, but can be arbitrarily ill-conditioned, as for a driven, damped cavity.
    """

    rates: Complex
    #: The number of states of the sites before each one that is rotated, and its unitary.
    unitaries: list[tuple[int, Complex]] = field(default_factory=list)

    def _rotated(self, x: Complex, inverse: bool) -> Complex:
        for before, V in self.unitaries:
            x = ((dagger(V) if inverse else V) @ x.reshape(before, len(V), -1)).reshape(x.shape)
        return x

    def rotated(self, basis: Basis, block: Block, x: Complex, inverse: bool) -> Complex:
        """Return Vx, or V†x, for the columns of one block."""
        if not self.unitaries:
            return x
        return basis.restrict(block, self._rotated(basis.lift(block, x), inverse))

    def remainder(self, K: csr_array) -> float:
        """Return the spectral radius of K - K₀."""
        return spectral_radius(
            lambda x: self._rotated(K @ self._rotated(x, False), True) - self.rates * x,
            probe(len(self.rates)),
        )

    def keeps(self, basis: Basis) -> bool:
        """Return whether V keeps every block. What it moved out would be lost on a round trip."""
        for block in basis.blocks:
            x = probe(len(basis.members[block[0]]), 1)
            x = basis.cleared(block, x)
            back = self.rotated(basis, block, self.rotated(basis, block, x, False), True)
            if np.linalg.norm(back - x) > _ROUNDING * np.linalg.norm(x):
                return False
        return True


def _schur(operator: Complex) -> tuple[Complex, Complex]:
    """Return the Schur diagonal and vectors, which keep the operator's own blocks apart."""
    values = operator.diagonal().copy()
    vectors = np.eye(len(operator), dtype=complex)
    coupled = np.nonzero(abs(operator) > _ROUNDING * abs(operator).max())
    for _, levels in places_by_key(connected(len(operator), *coupled)):
        block = np.ix_(levels, levels)
        triangle, vectors[block] = scipy.linalg.schur(operator[block], "complex")
        values[levels] = triangle.diagonal()
    return values, vectors


def _on_site(K: csr_array, dims: list[int]) -> StiffPart:
    """Return the sum of the partial traces of K on each site."""
    entries = K.tocoo()
    size = K.shape[0]
    mean = K.diagonal().mean()
    part = StiffPart(np.full(1, mean))
    solved = list[tuple[Complex, Complex, Complex]]()
    for levels in dims:
        before = len(part.rates)
        stride = size // before // levels
        a = entries.row // stride % levels
        b = entries.col // stride % levels
        own = entries.row - entries.col == (a - b) * stride
        operator = coo_array((entries.data[own], (a[own], b[own])), (levels, levels)).toarray()
        operator = operator * levels / size - mean * np.eye(levels)
        # Equal sites must get the very same vectors, or V would break a lattice's symmetry.
        gap = _ROUNDING * abs(operator).max()
        twins = [s for s in solved if len(s[0]) == levels and abs(s[0] - operator).max() <= gap]
        solved.append(twins[0] if twins else (operator, *_schur(operator)))
        _, values, vectors = solved[-1]
        part.rates = np.add.outer(part.rates, values).ravel()
        if not np.array_equal(vectors, np.eye(levels)):
            part.unitaries.append((before, vectors))
    part.rates -= part.rates.real.clip(0)
    return part


def find(K: csr_array, dims: list[int], basis: Basis) -> tuple[StiffPart, float]:
    """Return the diagonal of K or its on-site part, with its `remainder`."""
    diagonal = StiffPart(K.diagonal())
    left = diagonal.remainder(K)
    if np.prod(dims) == basis.size and 2 < max(dims) <= _LARGEST_SITE:
        part = _on_site(K, dims)
        # Rotating costs about as much again as an evaluation, so it has to gain that much.
        if part.unitaries and (rest := part.remainder(K)) < left / 2 and part.keeps(basis):
            return part, rest
    return diagonal, left
