"""K and the jump operators as they act on the blocks of a factor."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..backend import Complex, Index, Real, Sparse
from .basis import Basis, Block, Blocks, places_by_key
from .equation import Equation, Operator

#: If a jump operator fills more than this share of the rows, gathering them gains nothing.
_FILLED = 0.8


class Channel(NamedTuple):
    """One jump operator, as far as it leads from one group of orbits to another."""

    source: int
    target: int
    rows: Index | slice  # Those of the target that are not empty.
    matrix: Sparse


class Generator:
    """An equation in a basis of blocks.

    With symmetries, `jumps` are the representatives of the equation's jump operators.
    """

    def __init__(self, equation: Equation, basis: Basis, jumps: Sequence[Operator]):
        self.equation, self.basis, self.jumps = equation, basis, jumps
        orbits = basis.orbits
        groups = len(basis.members)
        self.pairs = np.array(list(equation.drift)).T

        # K keeps the sectors, so its row at the leader of an orbit gives that orbit's entry.
        leading = [matrix[orbits.leaders] for matrix in equation.drift.values()]
        orbit, column, value, term = _entries(enumerate(leading))
        row = orbits.leaders[orbit]
        entries = column, value / orbits.amplitude[row], term
        self.drift = []
        for group, members in enumerate(basis.members):
            own = np.flatnonzero(basis.group[row] == group)
            self.drift.append(self._sparse(basis.row[row[own]], len(members), own, *entries))

        # A jump changes the sector, so all states of an orbit contribute, each with a character.
        self.channels = []
        for jump in jumps:
            row, column, value, place = _entries(jump.items())
            term = place * orbits.characters.shape[1] + orbits.element[row]
            entries = column, value * orbits.amplitude[row].conj(), term
            for key, own in places_by_key(basis.group[column] * groups + basis.group[row]):
                source, target = divmod(key, groups)
                line = basis.row[row[own]]
                count = len(basis.members[target])
                rows: Index | slice = slice(None)
                if len(filled := np.unique(line)) < _FILLED * count:
                    rows = filled
                    line = filled.searchsorted(line)
                    count = len(filled)
                matrix = self._sparse(line, count, own, *entries)
                self.channels.append(Channel(source, target, rows, matrix))

    def _sparse(
        self, line: Index, count: int, own: Index, column: Index, value: Complex, term: Index
    ) -> Sparse:
        """Compress the entries at the places `own` into `count` rows. Each goes to its `line`."""
        own = own[np.argsort(line, kind="stable")]
        orbits = self.basis.orbits
        column = column[own]
        return Sparse(
            np.append(0, np.bincount(line, minlength=count).cumsum()),
            self.basis.row[column].astype(np.int32),
            value[own] * orbits.amplitude[column],
            term[own].astype(np.int32),
            orbits.element[column].astype(np.int32),
        )

    def at(self, times: Real) -> list["Operators"]:
        """Return the operators at each of these times."""
        if not self.equation.drive.functions:
            return [Operators(self, f) for f in self.equation.sample(times)]
        equations = map(self.equation.at, times)
        return [Generator(now, self.basis, now.jumps).at(times[:1])[0] for now in equations]


def _entries(terms: Iterable[tuple[int, csr_array]]) -> list[np.ndarray]:
    """Return the row, column, value and term of every entry of some numbered matrices."""
    found = [(*m.tocoo().coords, m.data, np.full(m.nnz, term)) for term, m in terms]
    return [np.concatenate(field) for field in zip(*found, strict=True)]


class Operators(NamedTuple):
    """The generator at one time, with its coefficients f there."""

    generator: Generator
    f: Complex

    def _by_group(self, x: Blocks) -> dict[int, tuple[Complex, Complex]]:
        """Return the blocks of each group side by side, with the phases [element, column]."""
        characters = self.generator.basis.orbits.characters
        groups: dict[int, dict[int, Complex]] = defaultdict(dict)
        for (group, sector), columns in x.items():
            groups[group][sector] = columns
        joined = {}
        for group, own in groups.items():
            sectors = [sector for sector in own for _ in range(own[sector].shape[1])]
            columns = np.hstack(list(own.values())) if len(own) > 1 else own[sectors[0]]
            joined[group] = columns, np.conjugate(characters[sectors].T, order="C")
        return joined

    def drift(self, x: Blocks) -> Blocks:
        """Return Kx."""
        generator = self.generator
        a, b = self.generator.pairs
        factors = self.f[a].conj() * self.f[b]
        left = {
            group: generator.drift[group].times(columns, factors, phases)
            for group, (columns, phases) in self._by_group(x).items()
        }
        out = {}
        for block, columns in x.items():
            group, width = block[0], columns.shape[1]
            out[block] = generator.basis.cleared(block, left[group][:, :width])
            left[group] = left[group][:, width:]
        return out

    def jumps(
        self, x: Blocks, targets: Iterable[Block], channels: Sequence[Channel] = ()
    ) -> Iterator[tuple[Block, Index | slice, Complex]]:
        """Yield each of the `targets` with some of its rows and Γx on these, once for each channel.

        Rows that stand for no state are not cleared.
        """
        characters = self.generator.basis.orbits.characters
        sources = self._by_group(x)
        for block in targets:
            factors = np.multiply.outer(self.f, characters[block[1]]).ravel()
            for source, target, rows, matrix in channels or self.generator.channels:
                if target == block[0] and source in sources:
                    columns, phases = sources[source]
                    yield block, rows, matrix.times(columns, factors, phases)
