"""The master equation in blocks: K = -iH - ½ΣΓ†Γ, and J = ΣΓρΓ† through its channels."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import kernels
from ..kernels import threads
from ..kernels.arrays import Blocks, Complex, Index, Mask, Real, offsets
from .basis import Basis, Layout, Orbits
from .blocks import find_groups
from .lindbladian import Lindbladian, total
from .symmetry import Symmetries

_FEW = 4  # Entries in a row of a typical jump operator.
_CHANNEL_WORK = 2000  # Multiply-adds that the loops of one channel are worth, however small it is.


class Entries(NamedTuple):
    """Matrix elements in the user's basis. Each is multiplied by conj(f[bra]) * f[ket]."""

    row: Index
    column: Index
    value: Complex
    bra: int
    ket: int


def _entries(matrix: sp.spmatrix, ket: int, bra: int = 0, rows: Index | None = None) -> Entries:
    matrix = matrix.tocsr()
    row = np.repeat(np.arange(matrix.shape[0]) if rows is None else rows, np.diff(matrix.indptr))
    keep = matrix.data != 0
    return Entries(row[keep], matrix.indices[keep], matrix.data[keep], bra, ket)


def drift_entries(equation: Lindbladian, orbits: Orbits) -> list[Entries]:
    """The terms of K, on the leading row of each orbit."""

    def leading(matrix: sp.spmatrix) -> sp.spmatrix:
        return matrix if orbits.order == 1 else matrix.tocsr()[orbits.leaders]

    terms: dict[tuple[int, int], list[sp.spmatrix]] = {}
    for term in equation.hamiltonian:
        terms.setdefault((term.coefficient, 0), []).append(-1j * leading(term.matrix))
    pairs: dict[tuple[int, int], list[tuple[sp.csr_matrix, sp.csr_matrix]]] = {}
    for jump in equation.jumps:
        for a, b in product(jump, jump):
            pairs.setdefault((b.coefficient, a.coefficient), []).append((a.matrix, b.matrix))
    for (ket, bra), factors in pairs.items():  # ΣΓ†Γ is one product, of the stacked operators.
        left = _stacked([a for a, _ in factors])
        right = left if ket == bra else _stacked([b for _, b in factors])
        losses = (-0.5 * left.data.conj(), left.indices, left.indptr)
        adjoint = sp.csc_matrix(losses, left.shape[::-1]).tocsr()
        terms.setdefault((ket, bra), []).append(leading(adjoint) @ right)
    return [_entries(total(parts), *place, orbits.leaders) for place, parts in terms.items()]


def _stacked(matrices: list[sp.csr_matrix]) -> sp.csr_matrix:
    return matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")


def jump_entries(equation: Lindbladian) -> list[list[Entries]]:
    return [[_entries(*term) for term in jump] for jump in equation.jumps]


def split(
    drift: list[Entries], jumps: list[list[Entries]], orbits: Orbits, start: sp.csc_matrix
) -> Index:
    """Labels of the groups of rows, for a state that starts with the columns `start`."""

    def pattern(terms: list[Entries]) -> tuple[Index, Index]:
        rows, columns = _places(terms)
        return orbits.orbit[rows], orbits.orbit[columns]

    return find_groups([pattern(drift)], [pattern(jump) for jump in jumps], start)


class Table:
    """Compressed rows whose values follow the coefficients."""

    def __init__(
        self, basis: Basis, terms: list[Entries], line: Index, lines: int, scale: Complex
    ) -> None:
        """Entry e of the concatenated terms goes to `line[e]`, times `scale[e]`."""
        self.order = order = np.argsort(line, kind="stable")
        column = _joined([term.column for term in terms], int)[order]
        value = (_joined([term.value for term in terms], complex) * scale)[order]
        self.base = value * basis.orbits.amplitude[column]
        self.bra, self.ket = np.array([term[3:] for term in terms], int).reshape(-1, 2).T
        self.varies = bool(self.ket.any() or self.bra.any())
        self.sizes = np.array([np.bincount(t.row, np.abs(t.value), 1).max() for t in terms])
        if self.varies:
            term = np.repeat(np.arange(len(terms)), [len(t.row) for t in terms])[order]
            self.varying = np.flatnonzero((self.bra + self.ket)[term])
            self.term = term[self.varying]
        self.sparse = kernels.Sparse(
            offsets(np.bincount(line, minlength=lines)),
            basis.row[column].astype(np.int32),
            basis.orbits.element[column],
            self.base.copy() if self.varies else self.base,
        )

    def update(self, coefficients: Complex) -> None:
        if self.varies:
            places = self.varying, self.term, self.bra, self.ket
            _scale(self.base, *places, coefficients, self.sparse.value)


def drift_table(basis: Basis, terms: list[Entries]) -> Table:
    """Of an operator that keeps every block, with a line for each row of a factor."""
    row = _joined([term.row for term in terms], int)
    line = basis.start[basis.group[row]] + basis.row[row]
    return Table(basis, terms, line, basis.start[-1], 1 / basis.orbits.amplitude[row])


@kernels.lean
def _scale(
    base: Complex, entries: Index, term: Index, bra: Index, ket: Index, f: Complex, out: Complex
) -> None:
    for i in range(len(entries)):
        out[entries[i]] = base[entries[i]] * (f[bra[term[i]]].conjugate() * f[ket[term[i]]])


def _joined(arrays: list[np.ndarray], dtype: type) -> np.ndarray:
    return np.concatenate([np.empty(0, dtype), *arrays])


def _places(terms: list[Entries]) -> tuple[Index, Index]:
    return _joined([t.row for t in terms], int), _joined([t.column for t in terms], int)


class Couplings:
    """left† Γ right for every channel.

    For each target group this is one matrix: a row for each column of `left`, and the channels
    that lead there side by side.
    """

    def __init__(self, channels: kernels.Channels, left: Layout, right: Layout) -> None:
        self.left, self.right = left, right
        widths = right.widths[channels.source]
        self.strides = np.bincount(channels.target, widths, len(left.widths)).astype(np.int64)
        self.offset = offsets(self.strides * left.widths)
        # Channels are sorted by target.
        self.first = offsets(widths)[:-1] - offsets(self.strides)[channels.target]
        starts = self.offset[channels.target] + self.first
        self.place = np.column_stack([starts, self.strides[channels.target]])
        self.size = int(self.offset[-1])
        heights = np.diff(channels.first)
        self.work = int(heights @ (widths * (left.widths[channels.target] + _FEW)))

    def matrix(self, flat: Complex, group: int) -> Complex:
        shape = self.left.widths[group], self.strides[group]
        return flat[self.offset[group] : self.offset[group + 1]].reshape(shape)

    def blocks(self, flat: Complex) -> Blocks:
        """The rows that belong to each block of `left`."""
        return {key: self.matrix(flat, key[0])[self.left.within(key)] for key in self.left.keys}


class Generator:
    """Applies K and the jump operators to factors. Call `at` first to set the time."""

    def __init__(
        self, equation: Lindbladian, basis: Basis, drift: list[Entries], jumps: list[list[Entries]]
    ) -> None:
        self.equation, self.basis = equation, basis
        self.constant = equation.constant
        #: Those whose sectors the basis has. Declared ones are checked at each new time.
        self.symmetries: Symmetries | None = None
        #: Permutations of the basis states that leave the equation and the state unchanged.
        self.permutations: list[Index] = []
        self.time = np.nan
        self._build(drift, jumps)
        # Threads get equal shares of the work, which is not equal numbers of rows.
        channels = self.channels
        rows = channels.row + np.repeat(basis.start[channels.target], np.diff(channels.first))
        self._load = offsets(2 + np.bincount(rows, minlength=basis.start[-1]))
        self._spans: dict[int, Index] = {}

    def _build(self, drift: list[Entries], jumps: list[list[Entries]]) -> None:
        basis, orbits = self.basis, self.basis.orbits
        groups, height = len(basis.heights), int(basis.heights.max())
        self.drift = drift_table(basis, drift)

        terms = [term for jump in jumps for term in jump]
        row, column = _places(terms)
        number = np.repeat(np.arange(len(jumps)), [sum(len(t.row) for t in j) for j in jumps])
        channel = (basis.group[row] * len(jumps) + number) * groups + basis.group[column]
        lines, line = np.unique(channel * height + basis.row[row], return_inverse=True)
        ids = np.unique(lines // height)
        if self.equation.snapshot:  # An operator that vanishes for now keeps its channel.
            ids = np.arange(len(jumps))
        self.jumps = Table(basis, terms, line, len(lines), orbits.amplitude[row].conj())
        self.channels = kernels.Channels(
            ids % groups,
            ids // max(1, groups * len(jumps)),
            np.append(np.searchsorted(lines, ids * height), len(lines)),
            lines % height,
            orbits.element[row][self.jumps.order],
            orbits.characters,
        )

    def with_drift(self, drift: list[Entries]) -> "Generator":
        """The same jump operators beside another K. Not for an operator-valued function."""
        other = copy(self)
        other.drift, other.jumps = drift_table(self.basis, drift), copy(self.jumps)
        if self.jumps.varies:
            other.jumps.sparse = self.jumps.sparse._replace(value=self.jumps.base.copy())
        other.constant = not (other.drift.varies or other.jumps.varies)
        other.forget_time()
        return other

    @property
    def asymmetry(self) -> float:
        """A bound on the error per unit of time from a symmetry that is not exact."""
        return self.symmetries.asymmetry if self.symmetries else 0.0

    def check(self, coefficients: Complex, t: float) -> None:
        """Raise if these coefficients break a declared symmetry."""
        if self.symmetries:
            self.symmetries.check(coefficients, t)

    def at(self, t: float) -> None:
        if t == self.time:
            return
        self.time = np.nan  # Until all is in place.
        if self.equation.snapshot:
            self._rebuild(self.equation.snapshot(t))
        elif not self.constant:
            coefficients = self.equation.coefficients(t)
            self.check(coefficients, t)
            self.drift.update(coefficients)
            self.jumps.update(coefficients)
        self.time = t

    @cached_property
    def losses(self) -> list[Entries]:
        """The terms of -½ΣΓ†Γ."""
        return drift_entries(replace(self.equation, hamiltonian=[]), self.basis.orbits)

    def _rebuild(self, now: Lindbladian) -> None:
        if self.damps.any():
            self._build(drift_entries(now, self.basis.orbits), jump_entries(now))
        else:
            unitary = drift_entries(replace(now, jumps=[]), self.basis.orbits)
            self.drift = drift_table(self.basis, unitary + self.losses)

    @property
    def damps(self) -> Mask:
        """Which terms of the `signal` belong to jump operators that vary."""
        drive = self.equation.drive
        return np.array(list(drive.varying) if drive and drive.opaque else self.drift.bra) != 0

    def forget_time(self) -> None:
        """The operators have changed, so the next `at` has work to do even at the same time."""
        self.time = np.nan

    def signal(self, times: Real) -> Complex:
        """[time, term]: numbers that follow K(t), in its units."""
        if (drive := self.equation.drive) and drive.opaque:
            return np.array([drive.elements(t) for t in times.tolist()])
        f, drift = self.equation.sample(times), self.drift
        return drift.sizes * f[:, drift.bra].conj() * f[:, drift.ket]

    def matrix(self) -> sp.csr_matrix:
        """K on the rows of a factor. With symmetries this is K in the first sector, unmasked."""
        pointer, column, _, value = self.drift.sparse
        first = np.repeat(self.basis.start[:-1], np.diff(pointer[self.basis.start]))
        matrix = sp.csr_matrix(
            (value.copy(), column + first, pointer.copy()), (len(pointer) - 1,) * 2
        )
        matrix.sum_duplicates()
        return matrix

    def full_matrix(self) -> sp.csr_matrix:
        """K in the user's basis."""
        equation, size = self.equation, self.basis.size
        if self.basis.orbits.order == 1:
            rows, states = self.matrix().tocoo(), self.basis.leaders
            return sp.csr_matrix((rows.data, (states[rows.row], states[rows.col])), (size, size))
        if equation.snapshot:
            equation = equation.snapshot(self.time)
        f = equation.coefficients(self.time)
        terms = drift_entries(equation, Orbits.trivial(size))
        values = _joined([term.value * f[term.bra].conj() * f[term.ket] for term in terms], complex)
        return sp.csr_matrix((values, _places(terms)), shape=(size, size))

    def loss_rates(self) -> Real:
        """The diagonal of ΣΓ†Γ, on the rows of a factor."""
        return (-2 * self.matrix().diagonal().real).clip(0)

    def reachable(self, groups: np.ndarray) -> np.ndarray:
        """The groups of rows that jumps can lead to from these, themselves included."""
        reached = groups.copy()
        for _ in groups:
            reached[self.channels.target[reached[self.channels.source]]] = True
        return reached

    def spans(self, work: float) -> Index:
        """[thread, group]: the first and last row that each thread takes."""
        parts = threads.count(work)
        if parts not in self._spans:
            start, load = self.basis.start, self._load
            cuts = np.searchsorted(load, np.linspace(load[start[:-1]], load[start[1:]], parts + 1))
            self._spans[parts] = np.stack([cuts[:-1], cuts[1:]], axis=-1) - start[:-1, None]
        return self._spans[parts]

    def flow_work(self, shape: Couplings) -> float:
        """Multiply-adds in one pass over the rows of an evaluation of the flow. It makes two."""
        layout, channels = shape.left, self.channels
        # `shape.work` allows for a few entries in each row of a jump operator, not for dense ones.
        entries = len(self.drift.base) + max(0, len(self.jumps.base) - _FEW * len(channels.row))
        sparse = entries * layout.size / self.basis.start[-1]
        return shape.work + 2 * layout.block_work + sparse + _CHANNEL_WORK * len(channels.source)

    def couplings(self, left: Layout, right: Layout) -> Couplings:
        return Couplings(self.channels, left, right)

    def couple(
        self,
        shape: Couplings,
        span: Index,
        left: Complex,
        right: Complex,
        values: Complex,
        expand: bool,
    ) -> None:
        """One thread's share of `project` or `expand`."""
        tables = self.jumps.sparse, self.channels, shape.place, span
        sides = shape.left.grid, left, shape.right.grid, right
        scratch = kernels.couple_scratch(shape.left.grid, shape.right.grid, self.basis.orbits.order)
        kernels.couple(*tables, *sides, values, expand, *scratch)

    def project(self, shape: Couplings, left: Complex, right: Complex) -> Complex:
        """left† Γ right, for every channel."""
        spans = self.spans(shape.work)
        sums = np.zeros((len(spans), shape.size), complex)
        threads.run(lambda i: self.couple(shape, spans[i], left, right, sums[i], False), len(spans))
        return sums[0] if len(sums) == 1 else sums.sum(axis=0)

    def expand(self, shape: Couplings, values: Complex, right: Complex) -> Complex:
        """Σ (Γ right) values†, in the left layout."""
        spans, out = self.spans(shape.work), np.zeros(shape.left.size, complex)
        threads.run(lambda i: self.couple(shape, spans[i], out, right, values, True), len(spans))
        shape.left.clear_forbidden(out)
        return out

    def apply_jumps(self, shape: Couplings, vectors: Complex, m: Complex) -> Complex:
        """J @ vectors, for ρ = m m†."""
        return self.expand(shape, self.project(shape, vectors, m), m)

    def apply_drift(
        self, layout: Layout, x: Complex, matrix: kernels.Sparse | None = None
    ) -> Complex:
        """K @ x, or the product with another matrix that keeps the blocks."""
        sparse, out = matrix or self.drift.sparse, np.empty(layout.size, complex)
        spans = self.spans(len(sparse.value) * layout.size / self.basis.start[-1])
        threads.run(lambda i: kernels.multiply(sparse, layout.grid, spans[i], x, out), len(spans))
        layout.clear_forbidden(out)
        return out

    def adjoint_drift(self) -> kernels.Sparse:
        """K†, for `apply_drift`."""
        pointer, column, element, value = self.drift.sparse
        row = np.repeat(np.arange(len(pointer) - 1), np.diff(pointer))
        first = np.repeat(self.basis.start[:-1], np.diff(pointer[self.basis.start]))
        characters = self.basis.orbits.characters
        inverse = (characters.T @ characters).real.argmax(axis=1).astype(np.int32)
        order = np.argsort(column + first, kind="stable")
        return kernels.Sparse(
            offsets(np.bincount(column + first, minlength=len(pointer) - 1)),
            (row - first).astype(np.int32)[order],
            inverse[element[order]],
            value[order].conj(),
        )
