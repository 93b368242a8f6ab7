"""Find the groups of rows between which the state never gains coherence."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ..kernels import compiled
from ..kernels.arrays import Index, offsets

#: More groups than this cost more in overhead than they save in arithmetic.
_MAX_GROUPS = 32


@compiled
def _root(parent: Index, x: int) -> int:
    while parent[x] != x:
        parent[x] = parent[parent[x]]
        x = parent[x]
    return x


@compiled
def _connected(count: int, first: Index, second: Index) -> Index:
    parent, labels, sets = np.arange(count), np.empty(count, np.int64), 0
    for e in range(len(first)):
        a, b = _root(parent, first[e]), _root(parent, second[e])
        parent[max(a, b)] = min(a, b)
    for x in range(count):
        if parent[x] == x:
            labels[x], sets = sets, sets + 1
        else:
            labels[x] = labels[parent[x]]
    return labels


def connected(count: int, first: Index, second: Index) -> Index:
    """Label the sets that the pairs (first[e], second[e]) join, in the order of their first rows.

    SciPy's version spends half a millisecond on preparing even the smallest graph.
    """
    return _connected(count, *(np.ascontiguousarray(side, np.int64) for side in (first, second)))


@compiled
def _merge_images(parent: Index, sources: Index, targets: Index, first: Index) -> None:
    """Merge rows until each operator leads every set of rows into a single set.

    Operator i has the entries from first[i] to first[i + 1].
    """
    image = np.empty(len(parent), np.int64)
    changed = True
    while changed:
        changed = False
        for i in range(len(first) - 1):
            image[:] = -1
            for entry in range(first[i], first[i + 1]):
                source, target = _root(parent, sources[entry]), _root(parent, targets[entry])
                if image[source] < 0:
                    image[source] = target
                other = _root(parent, image[source])
                if other != target:
                    parent[max(other, target)] = min(other, target)
                    changed = True
    for x in range(len(parent)):
        parent[x] = _root(parent, x)


def _reachable(count: int, jumps: Sequence[tuple[Index, Index]], starts: Index) -> np.ndarray:
    """Which groups the (target, source) pairs lead to from `starts`. With no start, all."""
    if not len(starts):
        return np.ones(count, bool)
    targets, sources = (np.concatenate(side) for side in zip((starts, starts), *jumps, strict=True))
    graph = sp.csr_matrix((np.ones(len(targets)), (sources, targets)), shape=(count, count))
    return np.isfinite(sp.csgraph.dijkstra(graph, indices=starts, min_only=True))


def find_groups(
    coherent: Sequence[tuple[Index, Index]],
    jumps: Sequence[tuple[Index, Index]],
    start: sp.csc_matrix,
) -> Index:
    """Label the rows, given (target, source) entries of K's terms and of each jump operator.

    The labels are the finest that K and each column of `start` keep, and that every jump operator
    maps to one another. Parity and excitation number come out this way.
    """
    count = start.shape[0]
    support = start.indices, np.repeat(start.indices[start.indptr[:-1]], np.diff(start.indptr))
    targets, sources = (np.concatenate(side) for side in zip(support, *coherent, strict=True))
    labels = connected(count, targets, sources)
    sets = labels.max() + 1
    parent = np.arange(sets, dtype=np.int64)
    if jumps and sets > 1:
        targets, sources = (labels[np.concatenate(side)] for side in zip(*jumps, strict=True))
        _merge_images(parent, sources, targets, offsets(np.array([len(t) for t, _ in jumps])))
    _, labels, sizes = np.unique(parent[labels], return_inverse=True, return_counts=True)
    if len(sizes) > _MAX_GROUPS:
        # Any union of groups is valid. A jump operator then splits into several channels; that
        # is a different Lindbladian, but one with the same solution from this initial state.
        # Those that the state never reaches are kept apart, so that they still take no part.
        moves = [(labels[targets], labels[sources]) for targets, sources in jumps]
        reached = _reachable(len(sizes), moves, np.unique(labels[start.indices]))
        merged, first = np.full(len(sizes), _MAX_GROUPS), offsets(sizes[reached])
        if reached.sum() > _MAX_GROUPS:
            merged[reached] = first[:-1] * _MAX_GROUPS // first[-1]
        else:
            merged[reached] = np.arange(reached.sum())
        labels = np.unique(merged, return_inverse=True)[1][labels]
    return labels
