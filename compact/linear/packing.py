"""A density matrix, or a ket, as a real vector y that holds each independent number once."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from ..backend import Complex, Index, Mask, Real


def _least_over_orbits(matrix: Any, permutations: Sequence[Index]) -> Any:
    """Give each entry the least value among its images under these commuting permutations."""
    for image in permutations:
        moved, power = matrix, image
        while (power != np.arange(len(image))).any():
            matrix = np.minimum(matrix, moved[np.ix_(power, power)])
            power = image[power]
    return matrix


class Packing:
    """For Hermitian N x N matrices that vanish outside the rows and columns `states`.

    An *orbit* is a set of entries that are equal or conjugate, because the matrix is Hermitian and
    keeps some permutations of the states. y holds the real part of every orbit, and then the
    imaginary parts that there are. It is scaled so that ‖y‖ is the Frobenius norm.

    Attributes
    ----------
    unpacking : sparse matrix
        It takes y to the flattened n x n matrix on `states`.
    entries : array
        The places in that matrix which can differ from zero.
    rows, columns : arrays
        The first entry of each orbit.
    packing : sparse matrix
        y is the real part of its product with those entries.
    """

    def __init__(self, size: int, states: Index, support: Mask, permutations: Sequence[Index]):
        """`support` marks the entries that may differ from zero, at least one in each orbit."""
        self.size = size
        self.states = states
        n = len(states)
        entries = np.flatnonzero(~_least_over_orbits(~(support | support.T), permutations))
        self.entries = entries
        own = entries
        mirrored = entries % n * n + entries // n
        if permutations:
            least = _least_over_orbits(np.arange(n * n).reshape(n, n), permutations).ravel()
            own, mirrored = least[own], least[mirrored]
        leads = entries == np.minimum(own, mirrored)
        orbit = entries[leads].searchsorted(np.minimum(own, mirrored))
        self.rows, self.columns = np.divmod(entries[leads], n)
        lengths = np.bincount(orbit)
        is_complex = (own != mirrored)[leads]
        shape = n * n, len(lengths)
        real = csr_array((lengths[orbit] ** -0.5, (entries, orbit)), shape)
        imaginary = csr_array((1j * np.sign(mirrored - own) * real.data, *_pattern(real)), shape)
        self.unpacking = hstack([real, imaginary[:, is_complex]], "csr")
        self.packing = (self.unpacking[entries[leads]].conj() * lengths[:, None]).T.tocsr()
        self._orbit = np.append(np.arange(len(lengths)), np.flatnonzero(is_complex))
        self._diagonal = self.unpacking[:: n + 1].real
        self._functionals: dict[int, tuple[Any, csr_array]] = {}

    @cached_property
    def _transposed(self) -> csr_array:
        return self.unpacking.T

    def vector(self, matrix: Complex) -> Complex:
        """Return a complex y for any n x n matrix, averaged over the permutations."""
        return (self._transposed @ matrix.conj().ravel()).conj()

    def pack(self, rho: Complex) -> Real:
        """Return y for the Hermitian part."""
        return self.vector(rho).real.copy()

    def unpack(self, y: Real) -> Complex:
        """Return the n x n matrix on `states`."""
        return (self.unpacking @ y).reshape(len(self.states), -1)

    def dense(self, y: Complex) -> Complex:
        """Return the N x N matrix."""
        out = np.zeros((self.size, self.size), complex)
        out[np.ix_(self.states, self.states)] = self.unpack(y)
        return out

    def sparse(self, y: Real) -> csr_array:
        """Return the N x N matrix."""
        embedding = eye_array(self.size, format="csc")[:, self.states]
        return embedding @ csr_array(self.unpack(y)) @ embedding.T

    def populations(self, y: Real) -> Real:
        """Return the diagonal on `states`."""
        return self._diagonal @ y

    def normalised(self, y: Real) -> Real:
        return y / self.populations(y).sum()

    def envelope(self, y: Real, floor: float) -> Real:
        """Return √(p_x p_y) for each number of y, with populations p of at least `floor`."""
        roots = np.sqrt(abs(self.populations(y)) + floor)
        return (roots[self.rows] * roots[self.columns])[self._orbit]

    def inside(self, operator: Any) -> Any:
        """Return the part of an N x N matrix on `states`."""
        return operator if len(self.states) == self.size else operator[self.states][:, self.states]

    def expect(self, operator: csr_array, y: Real) -> complex:
        """Return Tr(operator ρ). The work that depends only on the operator is done once."""
        if id(operator) not in self._functionals:
            entries = self.inside(operator).tocoo()
            places = entries.col.astype(int) * len(self.states) + entries.row
            row = csr_array(entries.data[None]) @ self.unpacking[places]
            self._functionals[id(operator)] = operator, row
        row = self._functionals[id(operator)][1]
        return row.data @ y[row.indices]

    def __getstate__(self) -> dict:
        return vars(self) | {"_functionals": {}}


def _pattern(matrix: csr_array) -> tuple[Index, Index]:
    return matrix.indices, matrix.indptr


class KetPacking(Packing):
    """For the kets of a closed system: y holds the real parts, and then the imaginary ones."""

    def __init__(self, size: int, states: Index):
        self.size = size
        self.states = states
        unit = eye_array(len(states))
        self.unpacking = hstack([unit, 1j * unit], "csr")
        self.packing = self.unpacking.conj().T.tocsr()

    def populations(self, y: Real) -> Real:
        return np.square(y).reshape(2, -1).sum(axis=0)

    def normalised(self, y: Real) -> Real:
        return y / np.linalg.norm(y)

    def envelope(self, y: Real, floor: float) -> Real:
        return np.tile(np.sqrt(self.populations(y) + floor), 2)

    def dense(self, y: Real) -> Complex:
        """Return the ket as a column of length N."""
        out = np.zeros((self.size, 1), complex)
        out[self.states] = self.unpack(y)
        return out

    def expect(self, operator: csr_array, y: Real) -> complex:
        psi = self.dense(y)
        return np.vdot(psi, operator @ psi)


class Packed(NamedTuple):
    """A state in the whole way. It offers what `Factors` do to those who record it."""

    packing: Packing
    y: Real

    @property
    def rank(self) -> int:
        return 1 if isinstance(self.packing, KetPacking) else len(self.packing.states)

    def expect(self, operators: Sequence[csr_array]) -> Complex:
        return np.array([self.packing.expect(operator, self.y) for operator in operators])

    def populations(self) -> Real:
        return np.bincount(self.packing.states, self.packing.populations(self.y), self.packing.size)

    def dense(self) -> Complex:
        return self.packing.dense(self.y)
