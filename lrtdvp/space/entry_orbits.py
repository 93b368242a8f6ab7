"""Compiled passes over the entries of a density matrix, from which `liouvillian` is assembled.

An equation is a sum of *sandwiches* AρB†. An *orbit* is a set of entries that are equal, or
conjugate, because ρ is Hermitian and symmetric. `label[x, y]` is 0 for an entry that stays zero,
and otherwise its orbit's number from 1 on, negated if the entry is the conjugate.
"""

from typing import NamedTuple

import numpy as np

from ..kernels import compiled
from ..kernels.arrays import Complex, Index, Real


class Stack(NamedTuple):
    """Several matrices by rows, or by columns: line x of matrix i starts at pointer[i, x]."""

    pointer: Index
    other: Index
    value: Complex


@compiled
def reachable_states(columns: Stack, images: Index, seeds: Index) -> Index:
    """The basis states to which the matrices and permutations lead from the seeds, in order."""
    seen = np.zeros(images.shape[1], np.bool_)
    seen[seeds] = True
    queue = list(np.flatnonzero(seen))
    while queue:
        x = queue.pop()
        for i in range(len(columns.pointer) + len(images)):
            if i < len(images):
                targets = images[i, x : x + 1]
            else:
                line = columns.pointer[i - len(images)]
                targets = columns.other[line[x] : line[x + 1]]
            for target in targets:
                if not seen[target]:
                    seen[target] = True
                    queue.append(target)
    return np.flatnonzero(seen)


@compiled
def _flood(label: Index, images: Index, x: int, y: int, orbits: list, members: list) -> None:
    """Label a new orbit. Append its first entry, its size, and whether it can be complex."""
    n, number, is_complex, done = len(label), len(orbits) + 1, 1, 0
    members.clear()
    members.append((x, y))
    label[x, y] = number
    while done < len(members):
        x, y = members[done]
        done += 1
        for i in range(len(images) + 1):
            u, v, sign = (images[i, x], images[i, y], 1) if i < len(images) else (y, x, -1)
            if not label[u, v]:
                label[u, v] = sign * label[x, y]
                members.append((u, v))
            elif label[u, v] != sign * label[x, y]:
                is_complex = 0
    x, y = min(members)
    if label[x, y] < 0:  # The first entry stands for the orbit, however that was found.
        for u, v in members:
            label[u, v] = -label[u, v]
    orbits.append((x * n + y, done, is_complex))


@compiled
def find_orbits(
    columns: Stack, sandwiches: Index, images: Index, rows: Index, others: Index, label: Index
) -> Index:
    """Fill `label` for all that the seed entries (rows, others) lead to; return the orbits."""
    orbits, members = [(0, 0, 0)][:0], [(0, 0)]
    pointer, n, done = columns.pointer, len(label), 0
    for i in range(len(rows)):
        if not label[rows[i], others[i]]:
            _flood(label, images, rows[i], others[i], orbits, members)
    covered = counted = 0
    while done < len(orbits):
        while counted < len(orbits):
            covered, counted = covered + orbits[counted][1], counted + 1
        if covered == n * n:
            break
        (x, y), done = divmod(orbits[done][0], n), done + 1
        for s in range(len(sandwiches)):
            a, b = sandwiches[s, 1], sandwiches[s, 2]
            for i in range(pointer[a, x], pointer[a, x + 1]):
                for j in range(pointer[b, y], pointer[b, y + 1]):
                    if not label[columns.other[i], columns.other[j]]:
                        _flood(label, images, columns.other[i], columns.other[j], orbits, members)
    out = np.empty((len(orbits), 3), np.int64)
    for i in range(len(orbits)):
        out[i, 0], out[i, 1], out[i, 2] = orbits[i]
    return out


# fmt: off
@compiled
def assemble(
    rows: Stack, sandwiches: Index, phases: Complex, label: Index, orbits: Index, order: Index,
    slot: Index, pointer: Index, column: Index, value: Real,
) -> None:
    """Write one real matrix for each term, one below the other, as compressed rows.

    A row of `sandwiches` is (term, A, B), sorted by term. An orbit's real part is at `slot`, and
    its imaginary part, if any, next to it.
    """
    n, line, count = len(label), 0, 0
    root = np.sqrt(orbits[:, 1].astype(np.float64))
    sums = np.zeros((len(orbits), 2), np.complex128)  # What a real and an imaginary unit give.
    touched, visit = np.empty(len(orbits), np.int64), np.full(len(orbits), -1)
    bounds = np.searchsorted(sandwiches[:, 0], np.arange(sandwiches[-1, 0] + 2))
    for term in range(len(bounds) - 1):
        for target in order:
            (x, y), found = divmod(orbits[target, 0], n), 0
            for s in range(bounds[term], bounds[term + 1]):
                a, b = sandwiches[s, 1], sandwiches[s, 2]
                for i in range(rows.pointer[a, x], rows.pointer[a, x + 1]):
                    for j in range(rows.pointer[b, y], rows.pointer[b, y + 1]):
                        number = label[rows.other[i], rows.other[j]]
                        if number:
                            source = abs(number) - 1
                            if visit[source] != line:
                                visit[source], touched[found], found = line, source, found + 1
                                sums[source, 0] = sums[source, 1] = 0
                            weight = phases[s] * rows.value[i] * rows.value[j].conjugate()
                            sums[source, 0] += weight
                            sums[source, 1] += weight * (1j if number > 0 else -1j)
            for imaginary in range(1 + orbits[target, 2]):
                for source in touched[:found]:
                    for unit in range(1 + orbits[source, 2]):
                        entry = sums[source, unit].imag if imaginary else sums[source, unit].real
                        if entry:
                            column[count] = slot[source] + unit
                            value[count] = entry * (root[target] / root[source])
                            count += 1
                line += 1
                pointer[line] = count
# fmt: on
