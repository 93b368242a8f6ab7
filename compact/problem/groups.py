"""Find the groups of orbits between which a state never gains coherence."""

import numpy as np
from scipy.sparse import coo_array, csc_array, csgraph

from ..backend import Index, Mask
from .basis import Orbits
from .equation import Equation

#: Pairs of arrays: the targets and the sources of the entries of some matrices.
Links = tuple[Index, Index]

#: More groups than this cost more in overhead than they save in arithmetic.
_MOST_GROUPS = 16


def links(matrices: list) -> Links:
    """Return the rows and the columns of all the entries of these sparse matrices."""
    none = np.empty((2, 0), int)
    rows, columns = np.hstack([none, *(matrix.tocoo().coords for matrix in matrices)])
    return rows, columns


def connected(count: int, first: Index, second: Index) -> Index:
    """Label the sets of `count` nodes that the pairs (first[e], second[e]) join."""
    graph = coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(int)


def reachable(count: int, targets: Index, sources: Index, starts: Index) -> Mask:
    """Return which of `count` nodes the links lead to from `starts`, these included."""
    # One more node leads to all the starts.
    ends = np.append(sources, np.full(len(starts), count)), np.append(targets, starts)
    graph = coo_array((np.ones(len(ends[0]), bool), ends), (count + 1, count + 1))
    reached = np.zeros(count + 1, bool)
    reached[csgraph.breadth_first_order(graph, count, return_predecessors=False)] = True
    return reached[:-1]


def finest_groups(equation: Equation, orbits: Orbits, start: csc_array) -> Index:
    """Label the orbits, for a state whose columns on them are `start`. -1 is out of its reach.

    The labels are the finest that K and each column keep, and that each jump operator maps to one
    another. Parity and the number of excitations come out this way.
    """
    count = len(orbits.leaders)
    if equation.drive.functions:
        return np.zeros(count, int)
    first_rows = np.repeat(start.indices[start.indptr[:-1]], np.diff(start.indptr))
    drift = orbits.orbit[np.array(links(list(equation.drift.values())))]
    labels = connected(count, *np.hstack([drift, [start.indices, first_rows]]))
    jumps = [orbits.orbit[np.array(links(list(jump.values())))] for jump in equation.jumps]
    while True:
        # An operator that leads one group into several joins those, through one chosen target.
        pairs = [np.empty((2, 0), int)]
        for targets, sources in (labels[jump] for jump in jumps):
            chosen = np.empty(count, int)
            chosen[sources] = targets
            pairs.append(np.array([targets, chosen[sources]])[:, targets != chosen[sources]])
        if not (joined := np.hstack(pairs)).size:
            break
        labels = connected(labels.max() + 1, *joined)[labels]
    targets, sources = labels[np.hstack([joined, *jumps])]
    reached = reachable(labels.max() + 1, targets, sources, labels[start.indices])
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
