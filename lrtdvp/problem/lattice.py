"""Propose the translations and reflections of a lattice that a problem is likely to have."""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import product

import numpy as np

from ..backend import Real, norm, probe
from .equation import Equation
from .symmetry import Permutation

#: So many subsystems at the ends, such as a cavity, may stand beside a lattice.
_COMMON_MODES = 2
#: A relative change that is far above rounding, so that this trial rejects no true symmetry.
_CLEARLY_BROKEN = 1e-11
#: A jump takes one sparse product for each sector, so more of them gain little.
_MOST_SECTORS = 64


def _candidates(dims: list[int]) -> Iterator[Permutation]:
    """Yield the shift and the reflection along each axis of any lattice numbered row by row."""
    sites = range(len(dims) + 1)
    for first, last, stride, length in product(
        range(_COMMON_MODES + 1), sites, sites[1:], sites[2:]
    ):
        count = last - first
        if count >= max(1, len(dims) - _COMMON_MODES) and count % (stride * length) == 0:
            lines = np.arange(first, last).reshape(-1, length, stride)
            for move in (np.roll(lines, 1, 1), lines[:, ::-1]):
                image = np.r_[:first, move.ravel(), last : len(dims)]
                if np.array_equal(np.take(dims, image), dims):
                    yield Permutation.plain(image)


def find_lattice(equation: Equation, populations: Real, holds: Callable) -> None:
    """Offer independent, commuting permutations of the subsystems, the highest orders first.

    `populations` is the diagonal of the state. `holds` checks a permutation of the basis states in
    full, so each is first tried on a few vectors that any symmetry keeps.
    """
    dims = equation.sites
    levels = probe(max(dims))
    uniform = reduce(np.kron, [levels[:size] for size in dims])
    jumped = sum((abs(m @ uniform) for jump in equation.jumps for m in jump.values()), populations)
    invariants = [populations, jumped, *(matrix @ uniform for matrix in equation.H.values())]
    group = [Permutation.plain(np.arange(len(dims)))]
    for sites in sorted(_candidates(dims), key=lambda sites: -len(sites.powers())):
        image = np.arange(equation.size).reshape(dims).transpose(sites.image).ravel()
        if all(norm(x[image] - x) <= _CLEARLY_BROKEN * norm(x) for x in invariants):
            larger = [element.then(power) for element in group for power in sites.powers()]
            count = len({element.image.tobytes() for element in larger})
            independent = len(larger) == count <= _MOST_SECTORS
            if independent and all(map(sites.commutes, group)) and holds(Permutation.plain(image)):
                group = larger
