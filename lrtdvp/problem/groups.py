"""Graphs of basis states, and the groups between which a state never gains coherence."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csgraph, csr_array

from ..backend import Index, Mask, inf
from .basis import Orbits
from .equation import Equation, total

#: More groups than this cost more in overhead than they save in arithmetic.
_MOST_GROUPS = 16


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
    """Label the orbits, for a state whose columns on them are `start`. -1 is out of its reach.

    The labels are the finest that K and each column keep, and that each jump operator maps to one
    another. Parity and the number of excitations come out this way.
    """
    count = len(orbits.leaders)
    if equation.drive.functions:
        return np.zeros(count, int)
    first_rows = start.indices[start.indptr[:-1]].repeat(np.diff(start.indptr))
    drift, *jumps = (orbits.orbit[np.array(own.nonzero())] for own in equation.patterns)
    labels = components(graph(count, drift, [start.indices, first_rows]))
    while True:
        # An operator that leads one group into several joins those, through one chosen target.
        pairs = []
        for targets, sources in (labels[jump] for jump in jumps):
            chosen = np.empty(count, int)
            chosen[sources] = targets
            pairs.append([targets, chosen[sources]])
        joined = components(graph(labels.max() + 1, *pairs))
        if joined.max() == labels.max():
            break
        labels = joined[labels]
    moves = graph(count, *(labels[jump] for jump in jumps))
    reached = reachable(moves, labels[start.indices])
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
