"""The evolution between jumps, dX/dt = kX + Xk†, which is solved in the eigenvectors of k.

It takes out both the stiffness of a Fock cut-off and the frequencies of a laboratory frame, and so
preconditions the whole master equation (Beugnot, Gregory, Robin and Tilloy, arXiv:2608.30860).
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..kernels.arrays import Complex, Real, dagger

EIG_COST = 30  # Of a dense eigendecomposition, in matrix products.
_CONDITION = 1e4  # Eigenvectors that are worse conditioned would cost half the digits.
_UNBLOCKED = 48  # LAPACK solves a Sylvester equation entry by entry, which is slow past this size.


class NoJump(NamedTuple):
    """k = vectors @ diag(values) @ inverse; or, if that is ill-conditioned, its Schur form."""

    values: Complex
    vectors: Complex
    inverse: Complex
    triangle: Complex | None = None
    #: If set, these jumps are counted too: the rates [to, from] between the eigenstates, and what
    #: jumps that change nothing give back to each coherence.
    secular: tuple[Real, Complex] | None = None

    @classmethod
    def of(cls, k: Complex) -> "NoJump":
        values, vectors = np.linalg.eig(k)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(vectors)
            if np.abs(inverse).max() < _CONDITION:
                return cls(values, vectors, inverse)
        triangle, vectors = scipy.linalg.schur(k, output="complex")
        return cls(triangle.diagonal(), vectors, dagger(vectors), triangle)

    def returned(self, jumps: Sequence[Any]) -> Complex:
        """[i, j]: the rate at which the jump operators take |i⟩⟨j| to itself."""
        kept = np.array([np.einsum("ix,xi->i", self.inverse, c @ self.vectors) for c in jumps])
        return kept.T @ kept.conj()

    def with_secular(self, jumps: Sequence[Any]) -> "NoJump":
        """With the secular part of the jumps, which is nearly all of them if damping is weak."""
        rates = sum(np.abs(self.inverse @ (c @ self.vectors)) ** 2 for c in jumps)
        return self._replace(secular=(np.asarray(rates), self.returned(jumps)))

    def resolve(self, shift: complex, source: Complex) -> Complex:
        """X with shift X - kX - Xk† = source."""
        x = self.inverse @ source @ dagger(self.inverse)
        if self.triangle is not None:
            x = _sylvester(shift * np.eye(len(x)) - self.triangle, -self.triangle, x)
        elif self.secular is not None:
            rates, returned = self.secular
            losses = np.maximum(-2 * self.values.real, rates.sum(axis=0))
            populations = np.linalg.solve(np.diag(shift + losses) - rates, x.diagonal())
            x /= shift - self.values[:, None] - self.values.conj() - returned
            np.fill_diagonal(x, populations)
        else:
            x /= shift - self.values[:, None] - self.values.conj()
        return self.vectors @ x @ dagger(self.vectors)


def _sylvester(a: Complex, b: Complex, source: Complex) -> Complex:
    """X with aX + Xb† = source, for upper triangular a and b, by halving the larger of them."""
    if max(source.shape) <= _UNBLOCKED:
        x, scale, _ = scipy.linalg.lapack.ztrsyl(a, b, source, tranb="C")
        return x / scale
    if len(a) < len(b):
        return dagger(_sylvester(b, a, dagger(source)))
    half = len(a) // 2
    lower = _sylvester(a[half:, half:], b, source[half:])
    upper = _sylvester(a[:half, :half], b, source[:half] - a[:half, half:] @ lower)
    return np.vstack([upper, lower])
