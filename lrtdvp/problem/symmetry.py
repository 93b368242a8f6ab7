"""Symmetries that permute basis states: check them, find a lattice's, and build the orbits."""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import dft
from scipy.sparse import csc_array, csr_array

from ..backend import Complex, Index, Real, dagger, norm, probe
from .basis import Orbits, components, graph
from .equation import Equation

#: The most sectors that symmetries may make. The table of characters has the square of it.
_MOST_SECTORS = 512
#: What rounding leaves in an entry that is a sum of a hundred terms.
ROUNDED = 1e-14
#: What it leaves in the phases of a unitary that was built by exponentials, and in its powers.
_SAME_PHASE = 1e-9
#: So many subsystems at the ends, such as a cavity, may stand beside a lattice.
_COMMON_MODES = 2
#: A relative change that is far above rounding, so that this trial rejects no true symmetry.
_CLEARLY_BROKEN = 1e-11
#: A jump takes one sparse product for each sector, so more of them gain little.
_MOST_FOUND = 64


class Permutation(NamedTuple):
    """The unitary U|x⟩ = phase[x] |image[x]⟩."""

    image: Index
    phase: Complex

    @classmethod
    def of(cls, matrix: csr_array, name: str) -> "Permutation":
        """Read one from the user's matrix, and divide out a global phase so that it is cyclic."""
        entries = csc_array(matrix.multiply(abs(matrix) > _SAME_PHASE))
        # Each row and each column must have one entry.
        permutes = all(entries.count_nonzero(0) * entries.count_nonzero(1) == 1)
        if not permutes or abs(abs(entries.data) - 1).max() > _SAME_PHASE:
            raise ValueError(f"{name} must be a unitary that permutes basis states, up to phases.")
        unitary = power = cls(entries.indices, entries.data)
        for order in range(1, _MOST_SECTORS + 1):
            # A diagonal one is only checked, and so may be of any order.
            if power.equals(cls(np.sort(power.image), power.phase[0])) or not unitary.moves:
                return cls(unitary.image, unitary.phase / power.phase[0] ** (1 / order))
            power = power.then(unitary)
        raise ValueError(f"No power of {name} up to {_MOST_SECTORS} is a multiple of the identity.")

    @property
    def moves(self) -> bool:
        """Whether it is not diagonal. The groups of a basis already cover one that is."""
        return (np.diff(self.image) < 0).any()

    def then(self, other: "Permutation") -> "Permutation":
        """Return the product, in which `other` acts second."""
        return Permutation(other.image[self.image], other.phase[self.image] * self.phase)

    def equals(self, other: "Permutation") -> bool:
        """Return whether the two are the same, up to rounding in their phases."""
        return (self.image == other.image).all() and abs(
            self.phase - other.phase
        ).max() < _SAME_PHASE

    def commutes(self, other: "Permutation") -> bool:
        return self.then(other).equals(other.then(self))

    def powers(self) -> list:
        """Return its distinct powers, with the identity first."""
        powers = [self.plain(np.sort(self.image))]
        while not (power := powers[-1].then(self)).equals(powers[0]):
            powers.append(power)
        return powers

    def matrix(self) -> csr_array:
        """Return U as a sparse matrix."""
        return csr_array((self.phase, (self.image, np.arange(len(self.image)))))

    @classmethod
    def plain(cls, image: Index) -> "Permutation":
        """Make one that has no phases."""
        return cls(image, np.ones(len(image), complex))


def orbits_of(generators: list, size: int) -> Orbits:
    """Return the orbits and the sectors of the group that these commuting symmetries generate."""
    leaders, orbit, lengths = cycles(size, [u.image for u in generators])
    moves = [Permutation.plain(leaders)]
    characters = dft(1)
    for cycle in map(Permutation.powers, generators):
        if len(moves) * len(cycle) > _MOST_SECTORS:
            raise ValueError(f"options['symmetries'] make more than {_MOST_SECTORS} sectors.")
        moves = [move.then(power) for move in moves for power in cycle]
        characters = np.kron(characters, dft(len(cycle)))
    images, phases = map(np.array, zip(*moves))
    # The first move that takes a leader to a state gives that its element. The identity is first.
    first = np.unique(images, return_index=True)[1]
    element = first // len(leaders)
    amplitude = (phases / lengths**0.5).take(first)
    allowed = abs(characters.conj() @ ((images == leaders) * phases)) > 0.5
    used = allowed.any(1)
    return Orbits(characters[used], orbit, element, amplitude, leaders, allowed[used].T)


def _equal(moved: dict, operator: dict, tolerance: float, any_phase: bool) -> bool:
    """Compare two operators term by term.

    Large frequencies on the diagonal must not hide a weak coupling, so it is judged apart.
    """
    if moved.keys() != operator.keys():
        return False
    inner = sum((operator[i].conj() * moved[i]).sum() for i in operator)
    phase = np.sign(inner) if any_phase and inner else 1
    for i, matrix in operator.items():
        both = matrix.tocoo(), (moved[i] - phase * matrix).tocoo()
        for kind in (np.equal, np.not_equal):
            size, change = (abs(m.data[kind(*m.coords)]).max(initial=0) for m in both)
            if change > tolerance * size:
                return False
    return True


def partners(equation: Equation, unitary: Permutation, tolerance: float = ROUNDED) -> list:
    """Return the place of the operator that each turns into, or nothing if this is no symmetry.

    H must stay as it is, and each jump operator must turn into one of them, up to a phase. That is
    checked term by term, so that no coefficient can break it.
    """
    U = unitary.matrix()
    moved = equation.mapped(lambda matrix: U @ matrix @ dagger(U))
    u, v = probe(2, equation.size)
    f = probe(1 + len(equation.drive.coefficients))

    def order(jumps: list) -> Index:
        """Sort the operators, H first, by the size of one random matrix element."""
        return np.argsort([-1, *(abs(sum(f[i] * u @ (j[i] @ v) for i in j)) for j in jumps)])

    places = order(equation.jumps)[order(moved.jumps).argsort()].tolist()
    pairs = zip(moved.operators, places)
    return places * all(_equal(ours, equation.operators[i], tolerance, i > 0) for ours, i in pairs)


def cycles(count: int, images: list) -> tuple:
    """Return the first of each orbit of so many things, each thing's orbit, and the lengths."""
    return np.unique_all(components(graph(count, *((image, range(count)) for image in images))))[1:]


def _candidates(dims: list) -> Iterator:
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
                if all(np.take(dims, image) == dims):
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
            independent = len(larger) == count <= _MOST_FOUND
            if independent and all(map(sites.commutes, group)) and holds(Permutation.plain(image)):
                group = larger
