"""A `Frozen` equation projected once more, on a few vectors (rational Krylov; Ruhe, 1984).

New vectors come from the resolvent, applied to what the model still gets wrong. Residuals are
formed from L itself, so the resolvent may be as rough as one likes.
"""

import numpy as np
from numpy.linalg import eig, solve

from ..backend import Complex, fixed_rng, norm
from .equation import Frozen, orthogonalise

#: A vector that adds less than this share of itself adds only rounding.
_DEPENDENT = 1e-12


class Model:
    """Real, orthonormal vectors without trace, as the rows of `V`. L is `H` in terms of them."""

    def __init__(self, space: Frozen):
        self.space = space
        self.H = np.empty((0, 0))
        self.V = self._images = np.empty((0, len(space.trace)))

    def add(self, y: Complex) -> bool:
        """Take in a vector, or both parts of a complex one. Return whether it was new."""
        before = len(self.V)
        for part in map(self.space.traceless, (y.real, y.imag)):
            orthogonalise(self.V, part)
            if norm(part) > _DEPENDENT * norm(y) and len(self.V) < len(part) - 1:
                # What rounding has left of the trace may be large beside so short a vector.
                orthogonalise(self.V, part := self.space.traceless(part))
                part /= norm(part)
                self.V = np.vstack([self.V, part])
                self._images = np.vstack([self._images, image := self.space.apply(part)])
                self.H = np.pad(self.H, (0, 1))
                self.H[-1] = self._images @ part
                self.H[:, -1] = self.V @ image
        return len(self.V) > before

    def modes(self) -> tuple:
        """Return the eigenvalues and eigenvectors of H. Any mode that grows is mirrored."""
        # Where two modes merge, a change in the last digits parts them.
        values, vectors = eig(self.H * fixed_rng().normal(1, 3e-15, self.H.shape))
        return 1j * values.imag - abs(values.real).clip(1e-17 * self.space.rate), vectors + 0j

    def lines(self, source: Complex) -> tuple:
        """Return the same, with eigenvectors that add up to the coordinates of `source`."""
        poles, modes = self.modes()
        return poles, modes * solve(modes, self.V @ source)

    def residuals(self, c: Complex) -> Complex:
        """Return, as rows, what the model lacks of the images of the coordinates in c's columns."""
        if np.iscomplexobj(c):  # NumPy would make complex copies of the vectors.
            return self.residuals(c.real.copy()) + 1j * self.residuals(c.imag.copy())
        return c.T @ self._images - (self.H @ c).T @ self.V
