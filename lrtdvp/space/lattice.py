"""Find the permutations of subsystems that leave a problem unchanged.

The candidates are the translations and reflections of every lattice that the subsystems could
form. Nearly all of them fail on a few entries, and the rest are compared entry by entry.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import product

import numpy as np

from ..kernels.arrays import Index
from .factors import Factors
from .lindbladian import Lindbladian
from .symmetry import (
    ROUNDED_STATE,
    Permutation,
    Rho,
    Symmetries,
    Symmetry,
    state_mismatch,
    verified,
)

_SMALLEST = 64  # In a smaller space a whole run takes hardly longer than looking.
_LARGEST_WHOLE = 2**13  # Beyond this only sectors are of use, and they need commuting symmetries.
_COMMON_MODES = 2  # So many subsystems at the ends, such as a cavity, may stand beside a lattice.
_PROBED_STATES = 16  # The entries on which candidates are tried first.
_CLEARLY_BROKEN = 1e-11  # Far above rounding, so that this first trial rejects no true symmetry.
_MOST_SECTORS = 64  # Each evaluation does a Fourier transform over the group, at order² per row.
#: Multiply-adds in each evaluation that make up for the overhead of sectors. Spin rings and cat
#: qubits break even about here while their rank is low, and gain more the further it grows.
_FEWEST_SAVED = 1e5
_NARROWEST = 8  # A sparse product with fewer columns than this takes hardly less time.

Sites = tuple[int, ...]  # Where each subsystem goes.


def _lattice_moves(count: int) -> Iterator[Index]:
    """For sites numbered row by row, in any number of dimensions: what moves along one axis.

    An axis that stays put may count the subsystems of a unit cell, or whole sublattices.
    """
    sites = np.arange(count)
    for stride, length in product(range(1, count), range(2, count + 1)):
        if count % (stride * length) == 0:
            lines = sites.reshape(-1, length, stride)
            yield np.roll(lines, 1, axis=1).ravel()
            yield lines[:, ::-1].ravel()
            yield np.roll(lines[:, ::-1], 1, axis=1).ravel()  # The mirror through a site.
            if count % (stride * length**2) == 0:  # The diagonal of a square.
                yield sites.reshape(-1, length, length, stride).swapaxes(1, 2).ravel()


def _numberings(count: int) -> Iterator[Index]:
    """Row by row, and as a snake of each width. Each is its own inverse."""
    yield np.arange(count)
    for width in range(2, count):
        if count % width == 0:
            rows = np.arange(count).reshape(-1, width)
            rows[1::2] = rows[1::2, ::-1]
            yield rows.ravel()


def _powers(sites: Sites) -> list[Sites]:
    powers = [sites]
    while (power := _after(powers[-1], sites)) != sites:
        powers.append(power)
    return powers


def _after(first: Sites, second: Sites) -> Sites:
    return tuple(second[site] for site in first)


@lru_cache
def _candidates(dims: tuple[int, ...]) -> Index:
    """[candidate, site], with those of the highest order first."""
    found: dict[Sites, None] = {}
    for beside in range(_COMMON_MODES + 1):
        count = len(dims) - beside
        moves = list(_lattice_moves(count))
        for first, numbering, move in product(range(beside + 1), _numberings(count), moves):
            sites = np.arange(len(dims))
            sites[first : first + count] = first + numbering[move[numbering]]
            if np.array_equal(np.take(dims, sites), dims):
                found[tuple(sites.tolist())] = None
    found.pop(tuple(range(len(dims))), None)
    return np.array(sorted(found, key=lambda s: -len(_powers(s))), int).reshape(-1, len(dims))


def _invariants(equation: Lindbladian, dims: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Vectors that every symmetry among the candidates must leave as they are."""
    levels = np.exp(1j * np.arange(1, max(dims) + 1) ** 1.5)  # Any that are unrelated will do.
    uniform = np.ones(1, complex)  # A product of equal states, which every candidate keeps.
    for d in dims[::-1]:
        uniform = np.outer(levels[:d], uniform).ravel()
    for term in equation.hamiltonian:
        yield term.matrix @ uniform
    if equation.jumps:
        yield sum(np.abs(term.matrix @ uniform) for jump in equation.jumps for term in jump)  # type: ignore[misc]


def _populations(rho: Rho) -> np.ndarray:
    if isinstance(rho, Factors):
        return sum(np.abs(z) ** 2 @ weights for z, weights in rho.chunks())  # type: ignore[return-value]
    return rho.diagonal().real


def _plausible(equation: Lindbladian, rho: Rho | None, dims: tuple[int, ...]) -> list[Sites]:
    """The candidates that pass on a few basis states."""
    candidates = _candidates(dims)
    if not len(candidates):
        return []
    # Multiples of the golden ratio fall evenly, and into no pattern.
    states = (np.arange(_PROBED_STATES) * (5**0.5 - 1) / 2 % 1 * equation.size).astype(int)
    populations = np.ones(equation.size) if rho is None else _populations(rho)
    states[0] = populations.argmax()
    strides = equation.size // np.cumprod(dims)
    images = strides[candidates] @ (states // strides[:, None] % np.array(dims)[:, None])

    def kept(vector: np.ndarray) -> np.ndarray:
        change = np.abs(vector[images] - vector[states]).max(axis=1)
        return change <= _CLEARLY_BROKEN * np.abs(vector).max()

    alive, vectors = kept(populations), _invariants(equation, dims)
    while alive.any() and (vector := next(vectors, None)) is not None:
        alive &= kept(vector)
    return [tuple(sites) for sites in candidates[alive].tolist()]


def _commuting(candidates: list[Sites], holds: Callable[[Sites], object]) -> list[Sites]:
    """Independent generators of a large Abelian group of symmetries."""
    generators: list[Sites] = []
    group = {tuple(range(len(sites))) for sites in candidates[:1]}
    for sites in candidates:
        if all(_after(sites, other) == _after(other, sites) for other in generators):
            powers = _powers(sites)
            larger = {_after(element, power) for element in group for power in powers}
            if len(larger) == len(group) * len(powers) <= _MOST_SECTORS and holds(sites):
                generators, group = [*generators, sites], larger
    return generators


def _generators(candidates: list[Sites], holds: Callable[[Sites], object]) -> list[Sites]:
    """Symmetries, commuting or not, each of which relates pairs of sites that were unrelated."""
    generators: list[Sites] = []
    count = len(candidates[0])
    kinds = np.arange(count**2).reshape(count, count)
    for sites in candidates:
        if (kinds.take(sites, 0).take(sites, 1) != kinds).any() and holds(sites):
            generators.append(sites)
            before = None
            while not np.array_equal(before, kinds):  # type: ignore[arg-type]
                before = kinds
                for move in generators:
                    kinds = np.minimum(kinds, kinds.take(move, 0).take(move, 1))
    return generators


def _sectors_pay(equation: Lindbladian, order: int) -> bool:
    """By the work of one evaluation, at the rank that one jump of each kind leads to."""
    jumps = len(equation.jumps)
    sparse = max(1 + jumps, _NARROWEST) * sum(term.matrix.nnz for term in equation.hamiltonian)
    dense = equation.size * (1 + jumps) ** 2 * (2 + jumps)
    return (sparse + dense) * (1 - 1 / order) > _FEWEST_SAVED


def find(
    equation: Lindbladian, rho: Rho | None, dims: Sequence[int]
) -> tuple[Symmetries | None, list[Index]]:
    """The symmetries whose sectors are worth using, and the images of all that were found."""
    shape = tuple(int(d) for d in dims if d > 1)
    if equation.size < _SMALLEST or len(shape) < 2 or np.prod(shape) != equation.size:
        return None, []
    if equation.snapshot or not (candidates := _plausible(equation, rho, shape)):
        return None, []

    @cache
    def holds(sites: Sites) -> Symmetry | None:
        image = np.arange(equation.size).reshape(shape).transpose(sites).ravel()
        unitary = Permutation(image, np.ones(equation.size, complex))
        if rho is not None and state_mismatch(rho, unitary)[0] > ROUNDED_STATE:
            return None
        return verified(equation, unitary)

    commuting = _commuting(candidates, holds)
    known = commuting
    if equation.jumps and equation.size <= _LARGEST_WHOLE:
        known = _generators(commuting + candidates, holds)
    images = [symmetry.unitary.image for symmetry in map(holds, known) if symmetry]
    if not _sectors_pay(equation, int(np.prod([len(_powers(sites)) for sites in commuting]))):
        return None, images
    return Symmetries([s for s in map(holds, commuting) if s], equation.size), images
