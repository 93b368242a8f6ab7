"""A Hermitian matrix as a real vector y that holds each independent number once.

An *orbit* is a set of entries that are equal or conjugate, because the matrix is Hermitian and is
left unchanged by some permutations of the basis states. y holds the real part of each orbit, and
next to it the imaginary part if there is one. It is scaled so that ‖y‖ is the Frobenius norm.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Complex, Index, Mask, Real, hermitian_part, offsets
from .basis import Basis
from .factors import Factors, Spectrum

_ROWS = 256  # Of a matrix that is formed from factors at a time: a few megabytes.


def index_type(n: int) -> type:
    """The least integer type that numbers the entries of an n x n matrix."""
    return np.int32 if n * n <= np.iinfo(np.int32).max else np.int64


def _first_entries(images: Index) -> Index:
    """[x, y]: the least x n + y to which the permutations [i, x] lead from each entry."""
    n = images.shape[1]
    first, total = np.arange(n * n, dtype=index_type(n)).reshape(n, n), None
    while total != (total := int(first.sum())):  # Entries only ever fall.
        for image in images:
            np.minimum(first, first.take(image, 0).take(image, 1), out=first)
        first = first.take(first)
    return first


class Packing:
    """For N x N matrices that vanish outside the rows and columns `states`.

    Attributes
    ----------
    states : array of shape (n,)
        The basis states that take part, in rising order.
    local : array of shape (N,)
        The place of each basis state among those, or -1.
    label : array of shape (n, n)
        0 for an entry that stays zero. Otherwise its orbit's number from 1 on, negated if the
        entry is the conjugate of the orbit's first.
    size : int
        The length of y.
    """

    def __init__(
        self, dimension: int, states: Index, support: Mask, permutations: Sequence[Index] = ()
    ) -> None:
        """`support` (n, n) marks at least one entry of each orbit that may differ from zero."""
        self.states, n = states, len(states)
        self.local = np.full(dimension, -1)
        self.local[states] = np.arange(n)
        support = support | support.T
        if len(permutations):
            first = _first_entries(self.local[np.array(permutations)[:, states]])
            marked = np.zeros(n * n, bool)
            marked[first[support]] = True
            support = marked[first]
        entries = np.flatnonzero(support)
        if len(permutations):
            own, mirrored = first[support], first.T[support]
        else:
            own, mirrored = entries, entries % n * n + entries // n
        leader = np.minimum(own, mirrored)
        leads = leader == entries
        self.label: Index = np.zeros((n, n), index_type(n))
        flat = self.label.reshape(-1)
        flat[entries[leads]] = np.arange(1, 1 + np.count_nonzero(leads))
        number = flat[leader]
        flat[entries] = np.where(own <= mirrored, number, -number)

        # For each orbit: its first entry, the root of its length, and its place in y.
        self.row, self.column = np.divmod(entries[leads], n)
        self.root = np.sqrt(np.bincount(number)[1:])
        self.is_complex = (own != mirrored)[leads].astype(int)
        slots = offsets(1 + self.is_complex)
        self.slot, self.size = slots[:-1], int(slots[-1])

    @property
    def entries(self) -> tuple[Index, Index]:
        """The row and column of one entry of each orbit, in the user's basis."""
        return self.states[self.row], self.states[self.column]

    def places(self, labels: Index) -> tuple[Index, Real]:
        """[..., part]: where in y these entries' real and imaginary parts lie, with factors."""
        orbit, sign = np.abs(labels) - 1, np.sign(labels)
        is_complex, slot = self.is_complex[orbit], self.slot[orbit]
        weights = np.stack([abs(sign), is_complex * sign], -1) / self.root[orbit, None]
        return np.stack([slot, slot + is_complex], -1), weights

    @cached_property
    def _all_places(self) -> tuple[Index, Real]:
        return self.places(self.label)

    def _traces(self, labels: Index, values: Complex) -> Complex:
        """Tr(F X) for each unit F of y, from the entries X[y, x] and the labels of (x, y)."""
        places, weights = self.places(labels[labels != 0])
        traces = np.zeros(self.size, complex)
        np.add.at(traces, places.ravel(), (weights * [1, 1j] * values[labels != 0, None]).ravel())
        return traces

    def functional(self, operator: sp.csr_matrix) -> Complex:
        """w, with Tr(operator ρ) = w @ y."""
        row = np.repeat(self.local, np.diff(operator.indptr))
        column = self.local[operator.indices]
        inside = (row >= 0) & (column >= 0)
        return self._traces(self.label[column[inside], row[inside]], operator.data[inside])

    @cached_property
    def trace(self) -> Real:
        """w for the identity."""
        w, diagonal = np.zeros(self.size), self.row == self.column
        w[self.slot[diagonal]] = self.root[diagonal]
        return w

    def pack(self, rho: Factors | sp.spmatrix | Complex) -> Real:
        """y of a Hermitian N x N matrix, averaged over the permutations."""
        if isinstance(rho, np.ndarray):
            return self.repack(rho[np.ix_(self.states, self.states)])
        if not isinstance(rho, Factors):
            return self.functional(rho.tocsr()).real.copy()
        z, y = np.hstack([z[self.states] for z, _ in rho.chunks()]), np.zeros(self.size)
        for first in range(0, len(z), _ROWS):
            rows = slice(first, first + _ROWS)
            y += self._traces(self.label[rows], (z[rows].conj() * rho.weights) @ z.T).real
        return y

    def repack(self, inside: Complex) -> Real:
        """y of the Hermitian part of an n x n matrix on `states`."""
        places, weights = self._all_places
        parts = np.ascontiguousarray(inside, complex).view(float).ravel() * weights.ravel()
        return np.bincount(places.ravel(), parts, self.size).astype(float, copy=False)

    def unpack(self, y: Real) -> Complex:
        """The n x n matrix on `states`."""
        places, weights = self._all_places
        return (y[places] * weights).view(complex)[..., 0]

    def dense(self, y: Real) -> Complex:
        """The N x N matrix."""
        inside = self.unpack(y)
        if len(inside) == len(self.local):
            return inside
        out = np.zeros((len(self.local),) * 2, complex)
        out[np.ix_(self.states, self.states)] = inside
        return out

    def envelope(self, y: Real, floor: float) -> Real:
        """For each number of y, √(p_x p_y) with populations of at least `floor`: its bound."""
        places, weights = self.places(self.label.diagonal())
        roots = np.sqrt(np.abs(y[places[:, 0]] * weights[:, 0]) + floor)
        return np.repeat(roots[self.row] * roots[self.column] * self.root, 1 + self.is_complex)

    def factors(self, y: Real, basis: Basis) -> Factors:
        """Eigenvectors and eigenvalues. The matrix must be block diagonal in `basis`."""
        orbits, parts = basis.orbits, Spectrum()
        for key in [(c, k) for c, k in np.argwhere(basis.dimensions).tolist()]:
            inside = basis.group[self.states] == key[0]
            states = self.states[inside & orbits.allowed[orbits.orbit[self.states], key[1]]]
            if not len(states):
                continue
            rows, place = np.unique(basis.row[states], return_inverse=True)
            leaders = basis.leaders[basis.start[key[0]] + rows]
            places, factors = self.places(
                self.label[np.ix_(self.local[leaders], self.local[states])]
            )
            block = (y[places] * factors).view(complex)[..., 0]
            phases = orbits.characters[key[1], orbits.element[states]].conj()
            lift = sp.csr_matrix((orbits.amplitude[states] * phases, (range(len(states)), place)))
            block = block @ lift / orbits.amplitude[leaders, None]
            z = np.zeros((basis.heights[key[0]], len(rows)), complex)
            weights, z[rows] = np.linalg.eigh(hermitian_part(block))
            parts[key] = z, weights
        return Factors.pack(basis, parts)
