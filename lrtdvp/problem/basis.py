"""How the Hilbert space is cut into blocks between which the state has no coherence.

Symmetries gather basis states into *orbits*, and a vector in one *sector* is fixed by one entry for
each orbit. The operators' sparsity gathers orbits into *groups*, such as even and odd parity. A
*block* is one group in one sector, and has a row for each orbit of the group.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csgraph, csr_array

from ..backend import Blocks, Complex, Index, Mask, host, inf
from .equation import Equation, total

#: A group and a sector.
Block = tuple
#: More groups than this cost more in overhead than they save in arithmetic.
_MOST_GROUPS = 16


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

    def projector(self, sector: int) -> csr_array:
        """Return the matrix that takes a vector ψ to the v of its part in this sector."""
        values = self.amplitude.conj() * self.characters[sector, self.element]
        values *= self.allowed[self.orbit, sector]
        return csr_array((values, (self.orbit, np.arange(len(values)))))


def places_by_key(keys: Index) -> list:
    """Return the places at which each of the distinct keys stands, in the order of the keys."""
    order = keys.argsort(kind="stable")
    return np.split(order, np.unique(keys[order], return_index=True)[1])[1:]


class Basis:
    """Orbits, sorted into groups by their `labels`.

    Attributes
    ----------
    size : int
        The dimension N.
    members : list of arrays
        The orbits of each group, in the order of its rows.
    leaders : list of arrays
        The basis states that lead them.
    group, row : arrays of shape (N,)
        The group of each basis state, and the row of its orbit there.
    dimensions : array [group, sector]
        The number of states in each block.
    """

    def __init__(self, orbits: Orbits, labels: Index):
        self.orbits = orbits
        self.labels = labels
        self.size = len(orbits.orbit)
        self.members = places_by_key(labels)
        self.leaders = [orbits.leaders[own] for own in self.members]
        rows = 0 * orbits.leaders
        for own in self.members:
            rows[own] = np.arange(len(own))
        self.row = rows[orbits.orbit]
        self.group = labels[orbits.orbit]
        self.dimensions = np.array([orbits.allowed[own].sum(0) for own in self.members])
        #: All the blocks that hold a state.
        self.blocks = list(map(tuple, np.argwhere(self.dimensions).tolist()))

    @classmethod
    def plain(cls, size: int, labels: Index = 0) -> "Basis":
        """Return the basis without any symmetry. Without `labels`, it has a single block."""
        states = np.arange(size)
        ones = np.ones(size, complex)
        orbits = Orbits(ones[:1, None], states, 0 * states, ones, states, np.ones((size, 1), bool))
        return cls(orbits, labels + 0 * states)

    def allowed(self, block: Block) -> Mask:
        """Return which rows of a block stand for a state. The others stay zero."""
        return self.orbits.allowed[self.members[block[0]], block[1]]

    def cleared(self, block: Block, x: Complex) -> Complex:
        """Set those other rows of x to zero, and return it."""
        if self.dimensions[block] < len(x):
            x[np.flatnonzero(~self.allowed(block))] = 0
        return x

    def zeros(self, block: Block, like: Complex, width: int) -> Complex:
        """Return so many columns of zeros, on the device of another array."""
        return np.zeros_like(like, shape=(len(self.members[block[0]]), width))

    def on_rows(self, values: Complex) -> Blocks:
        """Return a column for each block, from values that are the same all over each orbit."""
        return Blocks({block: values[self.leaders[block[0]], None] for block in self.blocks})

    def lift(self, block: Block, x: Complex) -> Complex:
        """Return the columns of a block in the user's basis, on the host."""
        x = host(x)
        if len(x) == self.size:
            return x
        orbits = self.orbits
        states = np.flatnonzero(self.group == block[0])
        phases = orbits.characters[block[1], orbits.element[states]].conj()
        lifted = np.zeros((self.size, x.shape[1]), complex)
        lifted[states] = (orbits.amplitude[states] * phases)[:, None] * x[self.row[states]]
        return lifted

    def projector(self, block: Block) -> csr_array:
        """Return the matrix that takes columns in the user's basis to their parts in a block."""
        return self.orbits.projector(block[1])[self.members[block[0]]]


def graph(count: int, *links: Any) -> csr_array:
    """Return a matrix with an entry for each link. Each argument has targets and their sources."""
    ends = np.hstack([np.empty((2, 0), int), *links])
    return csr_array((np.ones(ends.shape[1], bool), ends), (count, count))


def components(matrix: Any, connection: str = "weak") -> Index:
    """Label the sets of nodes that the entries of a dense or sparse matrix join."""
    return csgraph.connected_components(matrix != 0, connection=connection)[1].astype(int)


def reachable(matrix: csr_array, starts: Index) -> Mask:
    """Return which nodes the entries of a matrix lead to from `starts`, these included."""
    return csgraph.dijkstra(matrix.T, indices=np.unique(starts), min_only=True) < inf


def coarse(labels: Index, matrix: csr_array) -> csr_array:
    """Return the graph that a matrix makes between sets of nodes."""
    return graph(labels.max() + 1, labels[np.array(matrix.nonzero())])


def spread(jumps: list, filled: csr_array) -> csr_array:
    """Return all entries of ρ that these graphs of jump operators lead to from those `filled`."""
    new = filled
    while jumps and new.nnz:
        new = total(jump @ new @ jump.T for jump in jumps) > filled
        filled = filled + new
    return filled


def finest_groups(equation: Equation, orbits: Orbits, start: csc_array) -> Index:
    """Label the orbits, for a state with the columns `start`. -1 is out of its reach.

    The labels are the finest that K and each column keep, and that each jump operator maps to one
    another. Parity and the number of excitations come out this way.
    """
    count = len(orbits.leaders)
    if equation.drive.functions:
        return np.zeros(count, int)
    rows = orbits.orbit[start.indices]
    first_rows = rows[start.indptr[start.tocoo().col]]
    drift, *jumps = (orbits.orbit[np.array(own.nonzero())] for own in equation.patterns)
    labels = components(graph(count, drift, [rows, first_rows]))
    while labels.max():
        # An operator that leads one group into several joins those, through one chosen target.
        pairs = []
        for jump in jumps:
            targets, sources = labels[jump]
            chosen = np.empty(count, int)
            chosen[sources] = targets
            pairs.append([targets, chosen[sources]])
        joined = components(graph(labels.max() + 1, *pairs))
        if joined.max() == labels.max():
            break
        labels = joined[labels]
    reached = reachable(graph(count, *(labels[jump] for jump in jumps)), labels[rows])
    return np.where(reached, reached.cumsum() - 1, -1)[labels]


def merged(labels: Index) -> Index:
    """Return labels from 0 on for a few groups, each a union of the finest. -1 becomes the last.

    Any union is valid. A jump operator then acts on each pair of groups by itself, which makes
    another equation, but one with the same solution from this initial state.
    """
    sizes = np.bincount(labels[labels >= 0])
    new = np.arange(len(sizes))
    if len(sizes) > _MOST_GROUPS:
        new = (sizes.cumsum() - sizes) * _MOST_GROUPS // sizes.sum()
    return np.unique(np.append(new, _MOST_GROUPS)[labels], return_inverse=True)[1]
