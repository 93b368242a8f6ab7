"""How the Hilbert space is cut into blocks between which the state has no coherence.

Symmetries gather basis states into *orbits*, and a vector in one *sector* is fixed by one entry for
each orbit. The operators' sparsity gathers orbits into *groups*, such as even and odd parity. A
*block* is one group in one sector, and has a row for each orbit of the group.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..backend import Complex, Index, Mask

#: A group and a sector.
Block = tuple[int, int]
#: The columns that a factor has in each of its blocks.
Blocks = dict[Block, Complex]


class Orbits(NamedTuple):
    """A vector ψ of sector k is stored as v, with one entry for each orbit:

    ψ[x] = amplitude[x] conj(characters[k, element[x]]) v[orbit[x]].
    """

    characters: Complex  # [sector, group element]
    orbit: Index
    element: Index
    amplitude: Complex
    leaders: Index  # The basis state of each orbit whose element is the identity.
    allowed: Mask  # [orbit, sector]: a short orbit has no state in some sectors.

    @classmethod
    def trivial(cls, size: int) -> "Orbits":
        """Return the orbits without any symmetry: one for each basis state."""
        states = np.arange(size)
        ones = np.ones(size, complex)
        return cls(ones[:1, None], states, 0 * states, ones, states, np.ones((size, 1), bool))

    def projector(self, sector: int) -> csr_array:
        """Return the matrix that takes a vector ψ to the v of its part in this sector."""
        values = self.amplitude.conj() * self.characters[sector, self.element]
        values *= self.allowed[self.orbit, sector]
        return csr_array((values, (self.orbit, np.arange(len(values)))))


def places_by_key(keys: Index) -> Iterator[tuple[int, Index]]:
    """Yield each of the distinct keys in rising order, with the places at which it stands."""
    order = np.argsort(keys, kind="stable")
    for places in np.split(order, 1 + np.flatnonzero(np.diff(keys[order]))):
        if len(places):
            yield int(keys[places[0]]), places


class Basis:
    """Orbits, sorted into groups by their `labels`.

    Attributes
    ----------
    size : int
        The dimension N.
    members : list of arrays
        The orbits of each group, in the order of its rows.
    group, row : arrays of shape (N,)
        The group of each basis state, and the row of its orbit there.
    dimensions : array [group, sector]
        The number of states in each block.
    """

    def __init__(self, orbits: Orbits, labels: Index):
        self.orbits = orbits
        self.labels = labels
        self.size = len(orbits.orbit)
        self.members = [places for _, places in places_by_key(labels)]
        rows = np.empty(len(labels), int)
        for members in self.members:
            rows[members] = np.arange(len(members))
        self.group = labels[orbits.orbit]
        self.row = rows[orbits.orbit]
        self.dimensions = np.array([orbits.allowed[own].sum(axis=0) for own in self.members])
        self._states = [places for _, places in places_by_key(self.group)]

    @classmethod
    def plain(cls, size: int) -> "Basis":
        """Return the basis that has a single block."""
        return cls(Orbits.trivial(size), np.zeros(size, int))

    @property
    def blocks(self) -> list[Block]:
        """All the blocks that hold a state."""
        return [(group, sector) for group, sector in np.argwhere(self.dimensions).tolist()]

    def allowed(self, block: Block) -> Mask:
        """Return which rows of a block stand for a state. The others stay zero."""
        return self.orbits.allowed[self.members[block[0]], block[1]]

    def cleared(self, block: Block, x: Complex) -> Complex:
        """Set those other rows of x to zero, and return it."""
        if self.dimensions[block] < len(x):
            x[~self.allowed(block)] = 0
        return x

    def lift(self, block: Block, x: Complex) -> Complex:
        """Return the columns of a block in the user's basis."""
        if len(x) == self.size:
            return x
        orbits = self.orbits
        states = self._states[block[0]]
        phases = orbits.characters[block[1], orbits.element[states]].conj()
        lifted = np.zeros((self.size, x.shape[1]), complex)
        lifted[states] = (orbits.amplitude[states] * phases)[:, None] * x[self.row[states]]
        return lifted

    def restrict(self, block: Block, x: Complex) -> Complex:
        """Undo `lift`, for columns that lie within the block."""
        if len(self.members[block[0]]) == self.size:
            return x
        leaders = self.orbits.leaders[self.members[block[0]]]
        return self.cleared(block, x[leaders] / self.orbits.amplitude[leaders, None])
