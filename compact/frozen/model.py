"""A `Frozen` equation projected once more, on a few vectors (rational Krylov; Ruhe, 1984).

New vectors come from the resolvent, applied to what the model still gets wrong. Residuals are
formed from L itself, so the resolvent may be as rough as one likes.
"""

import numpy as np

from ..backend import Complex, fixed_rng
from .equation import Frozen, orthogonalise

#: A vector that adds less than this share of itself adds only rounding.
_DEPENDENT = 1e-12


class Model:
    """Real, orthonormal vectors without trace, as the rows of `V`. L is `H` in terms of them."""

    def __init__(self, space: Frozen):
        self.space, self.H = space, np.empty((0, 0))
        self._store = np.empty((2, 16, len(space.trace)))
        self.V, self._images = self._store[:, :0]

    def add(self, y: Complex) -> bool:
        """Take in a vector, or both parts of a complex one. Return whether it was new."""
        before = len(self.V)
        least = _DEPENDENT * np.linalg.norm(y)
        for part in map(self.space.traceless, (y.real, y.imag)):
            orthogonalise(self.V, part)
            if np.linalg.norm(part) > least and (n := len(self.V)) < len(part) - 1:
                if n == self._store.shape[1]:
                    self._store = np.hstack([self._store, np.empty_like(self._store)])
                # What rounding has left of the trace may be large beside so short a vector.
                orthogonalise(self.V, part := self.space.traceless(part))
                part /= np.linalg.norm(part)
                self._store[:, n] = part, self.space.apply(part)
                (self.V, self._images), self.H = self._store[:, : n + 1], np.pad(self.H, (0, 1))
                self.H[n], self.H[:, n] = self._images @ part, self.V @ self._images[n]
        return len(self.V) > before

    def modes(self) -> tuple[Complex, Complex]:
        """Return the eigenvalues and eigenvectors of H. Any mode that grows is mirrored."""
        # Where two modes merge, a change in the last digits parts them.
        values, vectors = np.linalg.eig(self.H * fixed_rng().normal(1, 3e-15, self.H.shape))
        return 1j * values.imag - abs(values.real).clip(1e-17 * self.space.rate), vectors + 0j

    def vectors(self, c: Complex) -> Complex:
        """Return, as rows, the vectors that have the columns of c as their coordinates."""
        return _product(c, self.V)

    def residuals(self, c: Complex) -> Complex:
        """Return the parts of their images under L that the model lacks."""
        return _product(c, self._images) - self.vectors(self.H @ c)


def _product(c: Complex, rows: Complex) -> Complex:
    return (
        c.T @ rows
        if np.isrealobj(c)
        else _product(c.real.copy(), rows) + 1j * _product(c.imag.copy(), rows)
    )
