"""K and the jump operators as they act on the blocks of a factor."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ..backend import Blocks, Complex, Index, Sparse, put
from .basis import Basis, places_by_key
from .equation import Equation

#: If a jump operator fills more than this share of the rows, gathering them gains nothing.
_FILLED = 0.8


class Channel(NamedTuple):
    """One jump operator, as far as it leads from one group of orbits to another."""

    source: int
    target: int
    rows: Any  # Those of the target that are not empty, as indices or a slice.
    matrix: Sparse


class Generator:
    """An equation in a basis of blocks.

    With symmetries, `jumps` are the representatives of the equation's jump operators.
    """

    def __init__(self, equation: Equation, basis: Basis, jumps: list):
        self.equation = equation
        self.basis = basis
        self.jumps = jumps
        orbits = basis.orbits
        self.pairs = np.transpose(list(equation.drift))

        # K keeps the sectors, so its row at the leader of an orbit gives that orbit's entry.
        self.drift = []
        for leaders in basis.leaders:
            row, column, value, term = _entries(
                enumerate(K[leaders] for K in equation.drift.values())
            )
            value /= orbits.amplitude[leaders[row]]
            self.drift.append(self._sparse(len(leaders), row, column, value, term))

        # A jump changes the sector, so all states of an orbit contribute, each with a character.
        self.channels = []
        for jump in jumps:
            row, column, value, place = _entries(jump.items())
            value *= orbits.amplitude[row].conj()
            term = place * orbits.characters.shape[1] + orbits.element[row]
            routes = basis.group[column] * len(basis.members) + basis.group[row]
            for own in places_by_key(routes):
                source, target = divmod(routes.item(own[0]), len(basis.members))
                line = basis.row[row[own]]
                count = len(basis.members[target])
                rows: Any = slice(None)
                if len(filled := np.unique(line)) < _FILLED * count:
                    rows = put(equation.device, filled)
                    line = filled.searchsorted(line)
                    count = len(filled)
                matrix = self._sparse(count, line, column[own], value[own], term[own])
                self.channels.append(Channel(source, target, rows, matrix))

    def _sparse(self, count: int, row: Index, column: Index, value: Complex, term: Index) -> Sparse:
        """Compress entries into `count` rows, with a column for each orbit of their group."""
        order = row.argsort(kind="stable")
        orbits = self.basis.orbits
        column = column[order]
        arrays = (
            row[order].searchsorted(np.arange(count + 1)).astype("u8"),
            self.basis.row[column].astype("u4"),
            value[order] * orbits.amplitude[column],
            term[order].astype("u4"),
            orbits.element[column].astype("u4"),
        )
        return Sparse(*(put(self.equation.device, array) for array in arrays))

    def at(self, times: Any) -> list:
        """Return the operators at each of these times."""
        if not self.equation.drive.functions:
            return [Operators(self, f) for f in self.equation.sample(times)]
        return [
            Generator(now, self.basis, now.jumps).now(0) for now in map(self.equation.at, times)
        ]

    def now(self, t: float) -> "Operators":
        """Return the operators at one time."""
        return self.at([t])[0]


def _entries(terms: Iterable) -> list:
    """Return the row, column, value and term of every entry of some numbered matrices."""
    found = [(*m.tocoo().coords, m.data, np.full(m.nnz, term)) for term, m in terms]
    return list(map(np.concatenate, zip(*found)))


class Operators(NamedTuple):
    """The generator at one time, with its coefficients f there."""

    generator: Generator
    f: Complex

    def _by_group(self, x: dict) -> dict:
        """Return each group's blocks, their columns side by side, and phases [element, column]."""
        characters = self.generator.basis.orbits.characters
        joined = {}
        for group, items in groupby(x.items(), lambda item: item[0][0]):
            blocks, own = zip(*items)
            sectors = [block[1] for block in blocks for _ in range(x[block].shape[1])]
            columns = np.hstack(own) if own[1:] else own[0]
            joined[group] = blocks, columns, characters[sectors].conj().T.copy()
        return joined

    def drift(self, x: Blocks) -> Blocks:
        """Return Kx."""
        generator = self.generator
        a, b = self.f[generator.pairs]
        out = Blocks()
        for group, (blocks, columns, phases) in self._by_group(x).items():
            left = generator.drift[group].times(columns, a.conj() * b, phases)
            for block in blocks:
                width = x[block].shape[1]
                out[block] = left[:, :width]
                left = left[:, width:]
        return out.each(generator.basis.cleared)

    def jumps(self, x: dict, targets: Iterable, channels: Sequence = ()) -> Iterator:
        """Yield each of the `targets` with some of its rows and Γx on these, once for each channel.

        Rows that stand for no state are not cleared.
        """
        sources = self._by_group(x)
        for block in targets:
            factors = np.outer(self.f, self.generator.basis.orbits.characters[block[1]]).ravel()
            for source, target, rows, matrix in channels or self.generator.channels:
                if target == block[0] and source in sources:
                    _, columns, phases = sources[source]
                    yield block, rows, matrix.times(columns, factors, phases)

    def outcomes(self, x: dict, targets: Iterable) -> Iterator:
        """Yield the same blocks, each with Γx on all its rows."""
        basis = self.generator.basis
        for block, rows, jumped in self.jumps(x, targets):
            full = basis.zeros(block, jumped, jumped.shape[1])
            full[rows] = jumped
            yield block, basis.cleared(block, full)
