"""Propose the translations and reflections of a lattice that a problem is likely to have."""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import product

import numpy as np

from ..backend import Index, Real, fixed_rng, noise
from .equation import Equation
from .symmetry import Permutation

#: So many subsystems at the ends, such as a cavity, may stand beside a lattice.
_COMMON_MODES = 2
#: The number of basis states on which a candidate is tried before it is checked in full.
_PROBED_STATES = 16
#: A relative change that is far above rounding, so that this trial rejects no true symmetry.
_CLEARLY_BROKEN = 1e-11
#: A jump takes one sparse product for each sector, so more of them gain little.
_MOST_SECTORS = 64


def _moves(count: int) -> Iterator[Index]:
    """Yield the shift and the reflection along each axis of a lattice numbered row by row."""
    for stride, length in product(range(1, count), range(2, count + 1)):
        if count % (stride * length) == 0:
            lines = np.arange(count).reshape(-1, length, stride)
            yield np.roll(lines, 1, axis=1).ravel()
            yield lines[:, ::-1].ravel()


def _candidates(dims: list[int]) -> Iterator[Permutation]:
    """Yield permutations of the subsystems that keep their sizes."""
    for beside in range(_COMMON_MODES + 1):
        count = len(dims) - beside
        for first, move in product(range(beside + 1), _moves(count)):
            sites = np.arange(len(dims))
            sites[first : first + count] = first + move
            if np.array_equal(np.take(dims, sites), dims):
                yield Permutation(sites, np.ones(len(dims), complex))


def _plausible(equation: Equation, populations: Real, dims: list[int]) -> list[Permutation]:
    """Return the candidates that pass on a few basis states, those of the highest order first."""
    rng = fixed_rng()
    levels = noise(rng, max(dims))
    uniform = reduce(np.kron, [levels[:size] for size in dims])  # Every candidate keeps it.
    jumped = sum(abs(m @ uniform) for jump in equation.jumps for m in jump.values())
    driven = [matrix @ uniform for matrix in equation.operators[0].values()]
    invariants = np.array([populations, jumped + np.zeros(equation.size), *driven])
    allowed = _CLEARLY_BROKEN * abs(invariants).max(axis=1, keepdims=True)
    states = np.append(populations.argmax(), rng.integers(equation.size, size=_PROBED_STATES))
    digits = np.array(np.unravel_index(states, dims))

    def passes(sites: Permutation) -> bool:
        images = np.ravel_multi_index(tuple(digits[sites.image]), dims)
        return bool((abs(invariants[:, images] - invariants[:, states]) <= allowed).all())

    return sorted(filter(passes, _candidates(dims)), key=lambda sites: -len(sites.powers()))


def find(
    equation: Equation, populations: Real, dims: list[int], holds: Callable[[Permutation], bool]
) -> list[Permutation]:
    """Return independent, commuting symmetries that permute subsystems of the sizes `dims`.

    `populations` is the diagonal of the state. `holds` checks a permutation of the basis states.
    """
    if len(dims) < 2 or np.prod(dims) != equation.size:
        return []
    group = [Permutation.identity(len(dims))]
    generators = []
    for sites in _plausible(equation, populations, dims):
        larger = [element.then(power) for element in group for power in sites.powers()]
        independent = len({element.image.tobytes() for element in larger}) == len(larger)
        commutes = all(sites.then(element).equals(element.then(sites)) for element in group)
        if independent and commutes and len(larger) <= _MOST_SECTORS:
            image = np.arange(equation.size).reshape(dims).transpose(sites.image).ravel()
            if holds(unitary := Permutation(image, np.ones(equation.size, complex))):
                group = larger
                generators.append(unitary)
    return generators
