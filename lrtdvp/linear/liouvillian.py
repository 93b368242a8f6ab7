"""The whole equation as a real one, dy/dt = A(t) y.

A `Packing` holds each independent number of a density matrix, or of a ket, once in the vector y.
`linear` gives A for it: as assembled matrices, or as products with ρ.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from ..backend import Complex, Index, Mask, Real, dagger, host, norm, put, selection
from ..problem import (
    Basis,
    Equation,
    Generator,
    Operators,
    Permutation,
    coarse,
    components,
    merged,
    spread,
    total,
)
from ..stepping import Slope

#: In an `envelope`, populations below this count as zero.
_LEAST_POPULATION = 1e-26
#: Up to this length of y, a dense product takes less time than the call of a sparse one.
_TINY = 100
#: The most entries that are assembled. Beyond, the product is bound by memory and gains nothing.
_MOST_ENTRIES = 3e7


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


def _kron_rows(A: csr_array, B: csr_array) -> csr_array:
    """Return the matrix whose row i is the Kronecker product of row i of A and of B."""
    count, n = B.shape
    A = A.tocoo()
    pairs = B[A.row]  # It has a row for each entry of A.
    entry = pairs.tocoo().row
    columns = A.col[entry].astype(int) * n + pairs.indices
    return csr_array((A.data[entry] * pairs.data, (A.row[entry], columns)), (count, n * n))


def _sandwiches(equation: Equation) -> Iterator:
    """Yield the terms conj(f[a]) f[b] AρB† of the equation as (a, b, A, B)."""
    unit = eye_array(equation.size, format="csr")
    for jump in equation.jumps:
        for a, b in product(jump, jump):
            yield a, b, jump[b], jump[a]
    for (a, b), K in equation.drift.items():
        yield a, b, K, unit
        yield b, a, unit, K


class Linear:
    """The equation on the states of a packing. `apply` takes what `at` returns for one time.

    This form multiplies ρ by the matrices of each time, and so takes operator-valued functions.
    """

    #: The multiply-adds in one such product, roughly.
    work = _MOST_ENTRIES
    #: Whether `at` returns dense matrices on the host.
    tiny = False

    def __init__(self, equation: Equation, packing: Packing):
        self.equation = equation
        self.packing = packing
        #: ‖y‖ times this bounds a trace distance.
        self.to_distance = 1 if packing.is_ket else equation.size**0.5 / 2

    def at(self, times: Any) -> list:
        """Return the operators at each of these times."""
        return list(map(self.equation.matrices, times))

    def apply(self, operators: Any, y: Real) -> Real:
        """Return dy/dt under the operators of one time."""
        H, *jumps = operators
        rho = self.packing.unpack(y)
        half = -1j * (H @ rho)  # For a matrix, dρ/dt is this plus its adjoint.
        for jump in jumps:
            jumped = jump @ rho
            half += (jump @ dagger(jumped) - dagger(jump) @ jumped) / 2
        return (2 - self.packing.is_ket) * self.packing.pack(half)

    def slope(self, now: Any, y: Real) -> Slope:
        return Slope(self.apply(now, y))

    def distances(self, change: Real, y: Real) -> Any:
        """Return a bound on the trace distance between y and y + change."""
        return self.to_distance * norm(change)


class Assembled(Linear):
    """A(t) = Σ c_j(t) A_j, where the c_j are real and imaginary parts of conj(f[a]) f[b]."""

    def __init__(self, equation: Equation, packing: Packing):
        super().__init__(equation, packing)
        parts = defaultdict(list)
        if packing.is_ket:
            for pair, K in equation.drift.items():
                parts[pair].append(packing.packing @ K @ packing.unpacking)
        else:
            for a, b, A, B in _sandwiches(equation):
                rows = _kron_rows(A[packing.rows], B[packing.columns].conj())
                term = packing.packing @ (rows @ packing.unpacking)
                # Only the real part counts, so a term may be conjugated with its coefficient.
                parts[min(a, b), max(a, b)].append(term if a <= b else term.conj())
        self.pairs = np.array(sorted(parts)).T
        sums = (total(parts[pair]) for pair in sorted(parts))
        self.terms = [part.multiply(part != 0) for term in sums for part in (term.real, -term.imag)]
        self.work = self.terms[0].nnz
        self.placed = [put(equation.device, term) for term in self.terms]
        self.tiny = self.terms[0].shape[0] <= _TINY
        if self.tiny:
            self.dense = np.array([term.toarray() for term in self.terms])

    def at(self, times: Any) -> Any:
        """Return the c_j at each of these times, or A itself if it is tiny."""
        a, b = self.equation.sample(times).T[self.pairs]
        c = (a.conj() * b).T.copy().view(float)
        return np.tensordot(c, self.dense, 1) if self.tiny else c

    def apply(self, coefficients: Real, y: Real) -> Real:
        if self.tiny:
            return coefficients @ y
        out = self.placed[0] @ y
        for coefficient, term in zip(coefficients[1:], self.placed[1:]):
            if coefficient:  # Most imaginary parts vanish, and so do pulses that are off.
                out += coefficient * (term @ y)
        return out


class Threaded(Generator, Linear):
    """The equation as products with the blocks of ρ, where it has too many entries to assemble.

    `places` has the place of each entry of those blocks in the flattened ρ, and `unpacking` takes y
    to these entries.
    """

    def __init__(self, equation: Equation, packing: Packing):
        n = equation.size
        labels = merged(components(csr_array(packing.filled) + equation.patterns[0]))
        basis = Basis.plain(n, labels)
        Generator.__init__(self, equation, basis, equation.jumps)
        Linear.__init__(self, equation, packing)
        self.places = basis.on_rows(np.arange(n)).map(lambda rows: n * rows + rows.T)
        self.unpacking = put(equation.device, packing.unpacking[self.places.flat()])

    def apply(self, now: Operators, y: Real) -> Real:
        rho = self.places.like(self.unpacking @ y)
        half = now.drift(rho)  # dρ/dt is this plus its adjoint.
        for source, target, rows, jump in self.channels:
            band = half[target, 0][rows]
            band[:, rows] += jump.times(dagger(jump.times(rho[source, 0], now.f)), now.f / 2)
            half[target, 0][rows] = band
        return 2 * (self.unpacking.T @ half.flat().conj()).real


def linear(equation: Equation, packing: Packing) -> Linear:
    """Return the equation in the form that suits it."""
    if equation.drive.functions:
        return Linear(equation, packing)
    equation = equation.mapped(packing.inside)
    pairs = sum(A.nnz * B.nnz for *_, A, B in _sandwiches(equation))
    entries = pairs * packing.unpacking.shape[1] / equation.size**2
    return (Assembled if packing.is_ket or entries < _MOST_ENTRIES else Threaded)(equation, packing)
