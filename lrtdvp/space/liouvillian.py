"""The whole equation as real sparse matrices: dy/dt = Σ_j c_j(t) A_j y.

y holds only what can become non-zero, and each number once. So conserved quantities, Hermitian
symmetry and lattice symmetries all shorten it, and diagonal jump operators merge into A's diagonal.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Complex, Index, Real, hermitian_part, noise, offsets
from ..kernels.tables import Terms
from . import entry_orbits
from .basis import Basis, Orbits
from .entry_orbits import Stack
from .factors import Factors, Spectrum
from .generator import Entries, drift_entries, jump_entries
from .lindbladian import Lindbladian

#: A term's coefficient is the real part of conj(f[bra]) f[ket], or with the flag the imaginary.
Label = tuple[int, int, bool]

_ROWS = 256  # Of a matrix that is formed from factors at a time: a few megabytes.
#: Sparse entries that take as long as one complex multiply-add of a dense product.
DENSE_PRODUCT = 0.3
_NO_SANDWICHES = (
    np.empty((0, 3), np.int64),
    np.empty(0, complex),
    np.empty((0, 0, 0), complex),
    np.empty((0, 0, 2), np.int64),
    np.empty((0, 0, 2)),
)


def is_dense(left: float, right: float, size: float) -> bool:
    """Whether AρB† is much cheaper as two matrix products, given the entries of A and B."""
    return left * right > 2 * DENSE_PRODUCT * size**3 + 20 * size**2


def is_dense_for_kets(entries: float, size: float) -> bool:
    return entries > DENSE_PRODUCT * size**2 + 20 * size


def _largest_singular_value(matrix: Complex) -> float:
    """From above, unless a few power iterations fall short by more than a quarter."""
    x = noise(np.random.default_rng(0), len(matrix))
    for _ in range(6):
        x = (matrix @ (x / (np.linalg.norm(x) or 1))).conj() @ matrix
        x = x.conj()
    return 1.25 * float(np.linalg.norm(x)) ** 0.5


def _stack(matrices: Sequence[tuple[Index, Index, Complex]], size: int) -> Stack:
    """From (line, other index, value) of each matrix."""
    line = np.concatenate([i * (size + 1) + m[0].astype(np.int64) for i, m in enumerate(matrices)])
    order = np.argsort(line, kind="stable")
    pointer = offsets(np.bincount(line, minlength=len(matrices) * (size + 1)))[:-1]
    other, value = (np.concatenate([m[i] for m in matrices])[order] for i in (1, 2))
    return Stack(pointer.reshape(-1, size + 1), other.astype(np.int64), value.astype(complex))


def _labels(bra: int, ket: int) -> list[tuple[Label, complex]]:
    """The real terms into which a complex coefficient splits, with the phase of each."""
    return [((bra, ket, False), 1)] + [((bra, ket, True), 1j)] * (bra != ket)


class LinearEquation:
    """What the equations of a ket and of a density matrix share. Term 0 is the constant one."""

    #: The matrices A_j, one below the other. For a constant equation this is just A.
    matrix: sp.csr_matrix
    labels: list[Label]
    #: The largest constant entry of K. Rounding is relative to it, even where it cancels in A.
    scale: float
    _dense: tuple[Index, Complex, Complex, Index, Real] = _NO_SANDWICHES

    def _restrict(self, matrices: list[Entries], size: int, images: Index, seeds: Index) -> None:
        """Find the basis states that take part, and number them."""
        columns = _stack([(m.column, m.row, m.value) for m in matrices], size)
        self.states = entry_orbits.reachable_states(columns, images, seeds.astype(np.int64))
        self.local = np.full(size, -1)
        self.local[self.states] = np.arange(len(self.states))

    def _inside(self, row: Index, column: Index, value: Complex) -> tuple[Index, Index, Complex]:
        if len(self.states) == len(self.local):
            return row, column, value
        row, column = self.local[row], self.local[column]
        keep = (row >= 0) & (column >= 0)
        return row[keep], column[keep], value[keep]

    @cached_property
    def size(self) -> int:
        return int(self.matrix.shape[1])

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.matrix.indptr, self.matrix.indices, self.matrix.data, *self._dense)

    @cached_property
    def work(self) -> float:
        """Of a product with every term, counted in sparse entries."""
        table, n = self.terms.sandwiches, len(self.states)
        each = DENSE_PRODUCT * n**3 if len(self.terms.places) else n**2
        return self.matrix.nnz + each * (len(table) + (table[:, 2] >= 0).sum())

    @cached_property
    def _label_arrays(self) -> Index:
        return np.array(self.labels, int).T

    def real_coefficients(self, f: Complex) -> Real:
        """[time, term], from the equation's coefficients [time, place]."""
        bra, ket, imaginary = self._label_arrays
        product = f[:, bra].conj() * f[:, ket]
        return np.where(imaginary, product.imag, product.real)

    @cached_property
    def norms(self) -> Real:
        """For each term, a bound on its spectral radius."""
        pointer, sums = self.matrix.indptr, np.append(np.abs(self.matrix.data), 0)
        rows = np.add.reduceat(sums, pointer[:-1]) * (pointer[1:] > pointer[:-1])
        norms = rows.reshape(len(self.labels), -1).max(axis=1)
        table, phases, operators = self._dense[:3]
        if len(table):
            sizes = np.array([*map(_largest_singular_value, operators), 1])
            np.add.at(norms, table[:, 0], 2 * abs(phases) * sizes[table[:, 1]] * sizes[table[:, 2]])
        return norms


class Schroedinger(LinearEquation):
    """A closed system's ket, times exp(i energy t), as pairs of real and imaginary parts."""

    def __init__(self, equation: Lindbladian, seeds: Index, energy: float, products: bool) -> None:
        size, self.energy = equation.size, energy
        terms: dict[Label, list[tuple[Index, Index, Complex]]] = {}
        drift = drift_entries(equation, Orbits.trivial(size))
        self._restrict(drift, size, np.empty((0, size), np.int64), seeds)
        self.scale = abs(energy)
        n = len(self.states)
        terms[0, 0, False] = [(np.arange(n), np.arange(n), np.full(n, 1j * energy))]
        dense, operators = [], []
        for entries in drift:
            row, column, value = self._inside(*entries[:3])
            if as_product := products and is_dense_for_kets(len(value), n):
                operators.append(sp.coo_matrix((value, (row, column)), (n, n)).toarray())
            for label, phase in _labels(entries.bra, entries.ket):
                terms.setdefault(label, []).extend(
                    [(row, column, phase * value)] * (not as_product)
                )
                dense += [(list(terms).index(label), len(operators) - 1, phase)] * as_product
        self.labels = list(terms)
        if dense:
            table = np.array([(term, a, -1) for term, a, _ in dense])
            phases = np.array([phase for _, _, phase in dense], complex)
            self._dense = table, phases, np.array(operators), *_NO_SANDWICHES[3:]
        parts = [(j * n + r, c, v) for j, term in enumerate(terms.values()) for r, c, v in term]
        row, column, value = (np.concatenate(side) for side in zip(*parts, strict=True))
        rows = np.concatenate([2 * row, 2 * row, 2 * row + 1, 2 * row + 1])
        columns = np.concatenate([2 * column, 2 * column + 1] * 2)
        values = np.concatenate([value.real, -value.imag, value.imag, value.real])
        keep = values != 0
        shape = 2 * n * len(terms), 2 * n
        self.matrix = sp.csr_matrix((values[keep], (rows[keep], columns[keep])), shape)


class Liouvillian(LinearEquation):
    """The Lindblad equation for a Hermitian matrix that starts with entries at (rows, columns).

    `permutations` of the basis states must leave the equation and the matrix unchanged.
    The length of y is the matrix's Frobenius norm. With `products`, dense operators are left out
    of `matrix`, and only `terms` has the whole equation.
    """

    def __init__(
        self,
        equation: Lindbladian,
        rows: Index,
        columns: Index,
        permutations: Sequence[Index] = (),
        products: bool = False,
    ) -> None:
        matrices, terms = self._sandwiches(equation)
        images = np.array(permutations, np.int64).reshape(-1, equation.size)
        self._restrict(matrices, equation.size, images, np.concatenate([rows, columns]))
        n, inside = len(self.states), [self._inside(*m[:3]) for m in matrices]
        self.labels = list(terms)
        constant = [inside[a][2] for a, b, _ in terms[0, 0, False] if a and not b]
        self.scale = max((float(np.abs(k).max(initial=0)) for k in constant), default=0.0)
        table = np.array([(j, a, b) for j, term in enumerate(terms.values()) for a, b, _ in term])
        phases = np.array([phase for term in terms.values() for _, _, phase in term], complex)

        counts = np.array([len(value) for _, _, value in inside], float)
        dense = np.array([products and is_dense(counts[a], counts[b], n) for _, a, b in table])
        if dense.any():  # Following them entry by entry would cost as much as assembling them.
            rows, columns = (self.states[side] for side in np.triu_indices(n))

        self.label = np.zeros((n, n), np.int32)
        self.orbits = entry_orbits.find_orbits(
            _stack([(column, row, value) for row, column, value in inside], n),
            table,
            np.ascontiguousarray(self.local[images[:, self.states]]),
            self.local[rows],
            self.local[columns],
            self.label,
        )
        # Sorted by their first entries, the orbits' places do not depend on the seeds' order.
        order = np.argsort(self.orbits[:, 0])
        places = offsets(1 + self.orbits[order, 2])
        self.slot, self.root = np.empty_like(order), np.sqrt(self.orbits[:, 1])
        self.slot[order] = places[:-1]
        if dense.any():
            self._keep_dense(inside, table[dense], phases[dense])
            table[dense, 1:], phases[dense] = 0, 0
        self._assemble(_stack(inside, n), table, phases, order, int(places[-1]))

    def _keep_dense(
        self, matrices: list[tuple[Index, Index, Complex]], table: Index, phases: Complex
    ) -> None:
        """Of AρB† and its conjugate BρA†, the kernel takes one."""
        table, phases = table[table[:, 1] >= table[:, 2]], phases[table[:, 1] >= table[:, 2]]
        used, shape = np.setdiff1d(table[:, 1:], [0]), self.label.shape
        operators = [
            sp.coo_matrix((matrices[i][2], matrices[i][:2]), shape).toarray() for i in used
        ]
        halved = phases / (1 + (table[:, 1] == table[:, 2]))
        table[:, 1:] = np.where(table[:, 1:], used.searchsorted(table[:, 1:]), -1)
        self._dense = table, halved, np.array(operators), *self._lookup

    @cached_property
    def _lookup(self) -> tuple[Index, Real]:
        return self._places(self.label)

    def _places(self, labels: Index) -> tuple[Index, Real]:
        """[..., part]: where in y these entries' real and imaginary parts lie, with factors."""
        orbit, sign = np.abs(labels) - 1, np.sign(labels)
        is_complex, slot = self.orbits[orbit, 2], self.slot[orbit]
        weights = np.stack([abs(sign), is_complex * sign], -1) / self.root[orbit, None]
        return np.stack([slot, slot + is_complex], -1), weights

    @staticmethod
    def _sandwiches(
        equation: Lindbladian,
    ) -> tuple[list[Entries], dict[Label, list[tuple[int, int, complex]]]]:
        """Matrices, the identity first, and for each term the (A, B, phase) of its AρB†."""
        states = np.arange(equation.size)
        matrices = [Entries(states, states, np.ones(len(states), complex), 0, 0)]
        terms: dict[Label, list[tuple[int, int, complex]]] = {(0, 0, False): [(0, 0, 0)]}

        def add(a: int, b: int, bra: int, ket: int) -> None:
            for label, phase in _labels(bra, ket):
                conjugate = [(b, a, np.conj(phase))] * (a != b)
                terms.setdefault(label, []).extend([(a, b, phase), *conjugate])

        for entries in drift_entries(equation, Orbits.trivial(equation.size)):
            add(len(matrices), 0, entries.bra, entries.ket)
            matrices.append(entries)
        for jump in jump_entries(equation):
            for a, left in enumerate(jump):
                for b, right in enumerate(jump[: a + 1]):
                    add(len(matrices) + a, len(matrices) + b, right.ket, left.ket)
            matrices += jump
        return matrices, terms

    def _assemble(
        self, rows: Stack, table: Index, phases: Complex, order: Index, size: int
    ) -> None:
        # Room for four real entries from each complex one. Pages that stay unused cost nothing.
        x, y = np.divmod(self.orbits[:, 0], len(self.states))
        lengths = np.diff(rows.pointer)
        most = 4 * sum(int(lengths[a][x] @ lengths[b][y]) for _, a, b in table)
        most = min(most, len(self.labels) * size**2)
        pointer = np.zeros(len(self.labels) * size + 1, np.int64)
        column, value = np.empty(most, np.int32), np.empty(most)
        entry_orbits.assemble(
            rows, table, phases, self.label, self.orbits, order, self.slot, pointer, column, value
        )
        for array in (column, value):
            array.resize(pointer[-1], refcheck=False)
        self.matrix = sp.csr_matrix((value, column, pointer), (len(pointer) - 1, size))

    @property
    def entries(self) -> tuple[Index, Index]:
        """The row and column of one entry of each orbit, in the user's basis."""
        x, y = np.divmod(self.orbits[:, 0], len(self.states))
        return self.states[x], self.states[y]

    def _traces(self, number: Index, value: Complex) -> Complex:
        """Tr(F X) for each unit F of y, from the entries X[y, x] and the labels of (x, y)."""
        number, value = number[number != 0], value[number != 0]
        orbit, w = np.abs(number) - 1, np.zeros(self.size + 1, complex)
        value = value / self.root[orbit]
        np.add.at(w, self.slot[orbit], value)
        np.add.at(w, self.slot[orbit] + 1, 1j * np.sign(number) * self.orbits[orbit, 2] * value)
        return w[:-1]

    def functional(self, operator: sp.csr_matrix) -> Complex:
        """w, with Tr(operator ρ) = w @ y."""
        row = np.repeat(np.arange(operator.shape[0]), np.diff(operator.indptr))
        row, column, value = self._inside(row, operator.indices, operator.data)
        return self._traces(self.label[column, row], value)

    def pack(self, rho: Factors | sp.spmatrix | Complex) -> Real:
        """y of a Hermitian matrix in the user's basis, averaged over the permutations."""
        if isinstance(rho, Factors):
            z = np.hstack([z[self.states] for z, _ in rho.chunks()])
            starts = range(0, len(z), _ROWS)
            parts = ((z[i : i + _ROWS].conj() * rho.weights) @ z.T for i in starts)
            traces = map(self._traces, (self.label[i : i + _ROWS] for i in starts), parts)
            return sum(traces, np.zeros(self.size)).real.copy()
        if isinstance(rho, np.ndarray):
            return self.repack(rho[np.ix_(self.states, self.states)])
        return self.functional(rho.tocsr()).real.copy()

    def repack(self, inside: Complex) -> Real:
        """y of a Hermitian matrix on `states`."""
        return self._traces(self.label, inside.T).real.copy()

    def unpack(self, y: Real) -> Complex:
        places, weights = self._lookup
        return (y[places] * weights).view(complex)[..., 0]

    def dense(self, y: Real) -> Complex:
        """The N x N matrix."""
        inside = self.unpack(y)
        if len(inside) == len(self.local):
            return inside
        out = np.zeros((len(self.local),) * 2, complex)
        out[np.ix_(self.states, self.states)] = inside
        return out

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
            places, factors = self._places(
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

    @cached_property
    def trace(self) -> Real:
        """w for the identity."""
        x, y = np.divmod(self.orbits[:, 0], len(self.states))
        w = np.zeros(self.size)
        w[self.slot[x == y]] = self.root[x == y]
        return w
