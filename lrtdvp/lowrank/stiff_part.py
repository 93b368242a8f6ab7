"""The part K₀ of the constant drift that is stiff, and easy to exponentiate."""

from typing import Any

import numpy as np
from scipy.linalg import schur
from scipy.sparse import csr_array

from ..backend import Complex, dagger, norm, probe, spectral_radius
from ..problem import Blocks, Generator, components, places_by_key

#: Past this many levels, rotating a subsystem costs more than the steps that it saves.
_LARGEST_SITE = 400
#: Relative differences below this are rounding.
_ROUNDING = 1e-12


class StiffPart:
    """K₀ = V diag(rates) V† in the user's basis, where V is a product of one unitary for each site.

    These come from the Schur form of each site's part of K. Eigenvectors would capture a little
    more of K, but can be arbitrarily ill-conditioned, as for a driven, damped cavity.

    Attributes
    ----------
    unitaries : pairs
        The number of states of the sites before each one that is rotated, and its unitary.
    remainder : float
        The spectral radius of K - K₀.
    """

    def __init__(self, generator: Generator, rates: Any, *unitaries: tuple):
        self.basis, self.rates, self.unitaries = generator.basis, rates, unitaries
        K = generator.equation.K
        self.remainder = spectral_radius(
            lambda x: self._rotated(K @ self._rotated(x, False), True) - rates * x,
            probe(self.basis.size),
        )

    def _rotated(self, x: Complex, inverse: bool) -> Complex:
        for before, V in self.unitaries:
            x = ((dagger(V) if inverse else V) @ x.reshape(before, len(V), -1)).reshape(x.shape)
        return x

    def rotated(self, x: Blocks, inverse: bool) -> Blocks:
        """Return Vx, or V†x."""
        if not self.unitaries:
            return x
        return x.each(
            lambda b, own: self.basis.restrict(b, self._rotated(self.basis.lift(b, own), inverse))
        )

    def keeps_blocks(self) -> bool:
        """Return whether V keeps every block. What it moved out would be lost on a round trip."""
        x = self.basis.on_rows(probe(self.basis.size)).each(self.basis.cleared)
        back = self.rotated(self.rotated(x, False), True)
        return norm((back - x).flat()) <= _ROUNDING * norm(x.flat())


def _schur(operator: Complex) -> tuple:
    """Return the Schur diagonal and vectors, which keep the operator's own blocks apart."""
    triangle = 0 * operator
    vectors = 0 * operator
    for levels in places_by_key(components(abs(operator) > _ROUNDING * abs(operator).max())):
        block = np.ix_(levels, levels)
        triangle[block], vectors[block] = schur(operator[block], "complex")
    return triangle.diagonal(), vectors


def _on_site(generator: Generator) -> StiffPart:
    """Return the sum of the partial traces of K on each site."""
    K = generator.equation.K.tocoo()
    size = K.shape[0]
    mean = K.diagonal().mean()
    rates = np.full(1, mean)
    unitaries = []
    solved: list = []
    for levels in generator.equation.sites:
        stride = size // len(rates) // levels
        a, b = np.array(K.coords) // stride % levels
        own = K.row - K.col == (a - b) * stride
        operator = csr_array((K.data[own], (a[own], b[own])), (levels, levels)).toarray()
        operator = operator * levels / size - mean * np.eye(levels)
        # Equal sites must get the very same vectors, or V would break a lattice's symmetry.
        gap = _ROUNDING * abs(operator).max()
        solved.append(operator)
        twin = next(s for s in solved if len(s) == levels and abs(s - operator).max() <= gap)
        values, vectors = _schur(twin)
        if (vectors != np.eye(levels)).any():
            unitaries.append((len(rates), vectors))
        rates = (rates[:, None] + values).ravel()
    return StiffPart(generator, rates - rates.real.clip(0), *unitaries)


def find_stiff_part(generator: Generator) -> StiffPart:
    """Return the diagonal of K, or its on-site part."""
    diagonal = StiffPart(generator, generator.equation.K.diagonal())
    if 2 < max(generator.equation.sites) <= _LARGEST_SITE:
        part = _on_site(generator)
        # Rotating costs about as much again as an evaluation, so it has to gain that much.
        if part.unitaries and part.remainder < diagonal.remainder / 2 and part.keeps_blocks():
            return part
    return diagonal
