"""A density matrix, or a ket, as a real vector y that holds each independent number once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from ..backend import Complex, Index, Mask, Real, dagger, host, norm, selection
from ..problem import Equation, Permutation, coarse, components, spread

#: In an `envelope`, populations below this count as zero.
_LEAST_POPULATION = 1e-26


def _least_over_orbits(matrix: Any, permutations: Sequence) -> Any:
    """Give each entry the least value among its images under these commuting permutations."""
    for image in permutations:
        for _ in Permutation.plain(image).powers()[1:]:
            matrix = np.minimum(matrix, matrix[image][:, image])
    return matrix


def _support(equation: Equation, states: Index, start: Mask) -> Mask:
    """Return which entries on `states` can differ from zero, if at first only `start` do.

    K fills every block between two sets of states that it connects. Jumps lead from block to block.
    """
    if equation.drive.functions or start.all():
        return start | True
    drift, *jumps = (own[states][:, states] for own in equation.patterns)
    sets = components(drift)
    filled = spread([coarse(sets, jump) for jump in jumps], coarse(sets, start))
    return filled.toarray()[sets][:, sets]


class Packing:
    """For Hermitian N x N matrices that vanish outside the rows and columns `states`.

    An *orbit* is a set of entries that are equal or conjugate, because the matrix is Hermitian and
    keeps some permutations of the states. y holds the real part of every orbit, and then the
    imaginary parts that there are. It is scaled so that ‖y‖ is the Frobenius norm.

    Attributes
    ----------
    unpacking : sparse matrix
        It takes y to the flattened n x n matrix on `states`.
    filled : array of bool
        The entries of that matrix which can differ from zero.
    rows, columns : arrays
        The first entry of each orbit.
    packing : sparse matrix
        y is the real part of its product with those entries.
    """

    is_ket = False

    def __init__(self, equation: Equation, states: Index, start: Mask, permutations: Sequence = ()):
        """`start` marks the entries that differ from zero at first, at least one in each orbit."""
        support = _support(equation, states, start)
        self.size = equation.size
        self.states = states
        n = self.rank = len(states)
        self.filled = ~_least_over_orbits(~(support | support.T), permutations)
        entries = np.flatnonzero(self.filled)
        least = _least_over_orbits(np.arange(n * n).reshape(n, n), permutations)
        own = least.take(entries)
        mirrored = least.T.take(entries)
        first = np.minimum(own, mirrored)
        leaders = entries[leads := entries == first]
        orbit = leaders.searchsorted(first)
        self.rows, self.columns = divmod(leaders, n)
        lengths = np.bincount(orbit)
        complex_orbits = orbit[leads & (own != mirrored)]
        real = csr_array((lengths[orbit] ** -0.5, (entries, orbit)), (n * n, len(lengths)))
        imaginary = 1j * real
        imaginary.data *= np.sign(mirrored - own)
        self.unpacking = hstack([real, imaginary[:, complex_orbits]], "csr")
        self.packing = dagger(self.unpacking[leaders] * lengths[:, None]).tocsr()
        self._orbit = np.append(orbit[leads], complex_orbits)
        self._diagonal = self.unpacking[:: n + 1].real

    def vector(self, matrix: Complex) -> Complex:
        """Return a complex y for any n x n matrix, averaged over the permutations."""
        return (self.unpacking.T @ matrix.conj().ravel()).conj()

    def pack(self, rho: Complex) -> Real:
        """Return y for the Hermitian part."""
        return self.vector(rho).real.copy()

    def unpack(self, y: Real) -> Complex:
        """Return the n x n matrix on `states`."""
        return (self.unpacking @ y).reshape(len(self.states), -1)

    def dense(self, y: Complex) -> Complex:
        """Return the N x N matrix."""
        out = np.zeros((self.size, self.size), complex)
        out[self.states[:, None], self.states] = self.unpack(y)
        return out

    def sparse(self, y: Real) -> csr_array:
        """Return the N x N matrix."""
        embedding = selection(self.size, self.states)
        return embedding @ csr_array(self.unpack(y)) @ embedding.T

    def populations(self, y: Real) -> Real:
        """Return the diagonal on `states`."""
        return self._diagonal @ y

    def normalised(self, y: Real) -> Real:
        """Return y for the same state with unit trace."""
        return y / self.populations(y).sum()

    def envelope(self, y: Real) -> Real:
        """Return √(p_x p_y) for each number of y, from the populations p of its row and column."""
        roots = (abs(self.populations(y)) + _LEAST_POPULATION) ** 0.5
        return (roots[self.rows] * roots[self.columns])[self._orbit]

    def inside(self, operator: Any) -> Any:
        """Return the part of an N x N matrix on `states`."""
        return operator if len(self.states) == self.size else operator[self.states][:, self.states]

    def measure(self, operator: csr_array) -> Callable:
        """Return the function of y that gives Tr(operator ρ)."""
        row = self.inside(operator).T.reshape(1, -1).tocsr() @ self.unpacking
        return lambda y: row.data @ y[row.indices]


class KetPacking(Packing):
    """For the kets of a closed system: y holds the real parts, and then the imaginary ones."""

    is_ket = True
    rank = 1

    def __init__(self, size: int, states: Index):
        self.size = size
        self.states = states
        unit = eye_array(len(states))
        self.unpacking = hstack([unit, 1j * unit], "csr")
        self.packing = dagger(self.unpacking).tocsr()

    def populations(self, y: Real) -> Real:
        return (y**2).reshape(2, -1).sum(0)

    def normalised(self, y: Real) -> Real:
        return y / norm(y)

    def envelope(self, y: Real) -> Real:
        return np.tile(self.populations(host(y)) + _LEAST_POPULATION, 2) ** 0.5

    def dense(self, y: Real) -> Complex:
        """Return the ket as a column of length N."""
        out = np.zeros((self.size, 1), complex)
        out[self.states] = self.unpack(y)
        return out

    def measure(self, operator: csr_array) -> Callable:
        return lambda y: np.vdot(psi := self.dense(y), operator @ psi)


class Packed(NamedTuple):
    """A state in the whole way. It offers what `Factors` do to those who record it."""

    packing: Packing
    y: Real

    @property
    def rank(self) -> int:
        return self.packing.rank

    def populations(self) -> Real:
        """Return the diagonal of the N x N matrix."""
        packing, y = self
        return np.bincount(packing.states, packing.populations(y), packing.size)
