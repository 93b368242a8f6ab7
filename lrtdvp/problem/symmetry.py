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
from .equation import Equation, Operator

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
        states = np.arange(matrix.shape[0])
        permutes = np.array_equal(np.sort(entries.indices), states) and all(np.diff(entries.indptr))
        if not permutes or abs(abs(entries.data) - 1).max() > _SAME_PHASE:
            raise ValueError(f"{name} must be a unitary that permutes basis states, up to phases.")
        unitary = power = cls(entries.indices.astype(int), entries.data)
        for order in range(1, _MOST_SECTORS + 1):
            # A diagonal one is only checked, and so may be of any order.
            if power.equals(cls(states, power.phase[0])) or not unitary.moves:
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
        return (self.image == other.image).all() and abs(
            self.phase - other.phase
        ).max() < _SAME_PHASE

    def commutes(self, other: "Permutation") -> bool:
        return self.then(other).equals(other.then(self))

    def powers(self) -> list["Permutation"]:
        """Return its distinct powers, with the identity first."""
        powers = [self.plain(np.sort(self.image))]
        while not (power := powers[-1].then(self)).equals(powers[0]):
            powers.append(power)
        return powers

    def matrix(self) -> csr_array:
        return csr_array((self.phase, (self.image, np.arange(len(self.image)))))

    @classmethod
    def plain(cls, image: Index) -> "Permutation":
        """Make one that has no phases."""
        return cls(image, np.ones(len(image), complex))


def orbits_of(generators: list[Permutation], size: int) -> Orbits:
    """Return the orbits and the sectors of the group that these commuting symmetries generate."""
    if not generators:
        return Orbits.trivial(size)
    orbit, leaders, lengths = _cycles(size, [u.image for u in generators])
    moves = [Permutation.plain(leaders)]
    characters = np.eye(1)
    for cycle in map(Permutation.powers, generators):
        if len(moves) * len(cycle) > _MOST_SECTORS:
            raise ValueError(f"options['symmetries'] make more than {_MOST_SECTORS} sectors.")
        moves = [move.then(power) for move in moves for power in cycle]
        characters = np.kron(characters, dft(len(cycle)))
    element = np.empty(size, int)
    amplitude = np.empty(size, complex)
    for number, (image, phase) in list(enumerate(moves))[::-1]:  # The identity comes last.
        element[image] = number
        amplitude[image] = phase / lengths**0.5
    allowed = abs(characters.conj() @ [(image == leaders) * phase for image, phase in moves]) > 0.5
    used = allowed.any(1)
    return Orbits(characters[used], orbit, element, amplitude, leaders, allowed[used].T)


def _equal(moved: Operator, operator: Operator, tolerance: float, any_phase: bool) -> bool:
    """Compare two operators term by term.

    Large frequencies on the diagonal must not hide a weak coupling, so it is judged apart.
    """
    if moved.keys() != operator.keys():
        return False
    inner = sum((operator[i].conj() * moved[i]).sum() for i in operator)
    for i, matrix in operator.items():
        both = (
            matrix.tocoo(),
            (moved[i] - np.exp(1j * np.angle(inner) * any_phase) * matrix).tocoo(),
        )
        for kind in (np.equal, np.not_equal):
            size, change = (abs(m.data[kind(*m.coords)]).max(initial=0) for m in both)
            if change > tolerance * size:
                return False
    return True


def partners(equation: Equation, unitary: Permutation, tolerance: float = ROUNDED) -> list[int]:
    """Return the place of the operator that each turns into, or nothing if this is no symmetry.

    H must stay as it is, and each jump operator must turn into one of them, up to a phase. That is
    checked term by term, so that no coefficient can break it.
    """
    U = unitary.matrix()
    moved = [{i: U @ m @ dagger(U) for i, m in own.items()} for own in equation.operators]
    u, v = probe(2, equation.size)
    f = probe(1 + len(equation.drive.coefficients))

    def order(jumps: list[Operator]) -> Index:
        """Sort the operators, H first, by the size of one random matrix element."""
        return np.argsort([-1, *(abs(sum(f[i] * u @ (j[i] @ v) for i in j)) for j in jumps)])

    places = order(equation.jumps)[order(moved[1:]).argsort()].tolist()
    pairs = zip(moved, places)
    return places * all(_equal(ours, equation.operators[i], tolerance, i > 0) for ours, i in pairs)


def representatives(equation: Equation, all_partners: list) -> list[Operator]:
    """Return one of each set of jump operators that turn into each other, times √(their number).

    On a symmetric state, and within the sectors, these few act as all of them do.
    """
    _, firsts, counts = _cycles(len(equation.operators), all_partners)
    return [
        {place: count**0.5 * matrix for place, matrix in equation.operators[first].items()}
        for first, count in zip(firsts, counts)
    ][1:]


def _cycles(count: int, images: list) -> tuple:
    """Return the orbit of each of so many things, the first thing of each orbit, and its length."""
    orbit = components(graph(count, *((image, range(count)) for image in images)))
    return orbit, np.unique(orbit, return_index=True)[1], np.bincount(orbit)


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
            independent = len(larger) == count <= _MOST_FOUND
            if independent and all(map(sites.commutes, group)) and holds(Permutation.plain(image)):
                group = larger
