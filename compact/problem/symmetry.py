"""Check that a permutation of the basis states is a symmetry, and build the orbits of a group."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..backend import Complex, Index, fixed_rng, noise
from .basis import Orbits
from .equation import Equation, Operator
from .groups import connected

#: The most sectors that symmetries may make. The table of characters has the square of it.
MOST_SECTORS = 512
#: What rounding leaves in an entry that is a sum of a hundred terms.
ROUNDED = 1e-14
#: What it leaves in the phases of a unitary that was built by exponentials, and in its powers.
_SAME_PHASE = 1e-9


class Permutation(NamedTuple):
    """The unitary U|x⟩ = phase[x] |image[x]⟩."""

    image: Index
    phase: Complex

    @classmethod
    def identity(cls, size: int) -> "Permutation":
        return cls(np.arange(size), np.ones(size, complex))

    @classmethod
    def of(cls, matrix: csr_array, name: str) -> "Permutation":
        """Read one from the user's matrix, and divide out a global phase so that it is cyclic."""
        entries = matrix.multiply(abs(matrix) > _SAME_PHASE).tocsc()
        entries.eliminate_zeros()
        states = np.arange(matrix.shape[0])
        permutes = np.array_equal(np.sort(entries.indices), states) and all(np.diff(entries.indptr))
        if not permutes or abs(abs(entries.data) - 1).max() > _SAME_PHASE:
            raise ValueError(f"{name} must be a unitary that permutes basis states, up to phases.")
        unitary = power = cls(entries.indices.astype(int), entries.data)
        for order in range(1, MOST_SECTORS + 1):
            # A diagonal one is only checked, and so may be of any order.
            if power.equals(cls(states, power.phase[:1])) or not unitary.moves:
                return cls(unitary.image, unitary.phase / power.phase[0] ** (1 / order))
            power = power.then(unitary)
        raise ValueError(f"No power of {name} up to {MOST_SECTORS} is a multiple of the identity.")

    @property
    def moves(self) -> bool:
        """Whether it is not diagonal. The groups of a basis already cover one that is."""
        return bool((self.image != np.arange(len(self.image))).any())

    def then(self, other: "Permutation") -> "Permutation":
        """Return the product, in which `other` acts second."""
        return Permutation(other.image[self.image], other.phase[self.image] * self.phase)

    def equals(self, other: "Permutation") -> bool:
        same_phases = abs(self.phase - other.phase).max() < _SAME_PHASE
        return bool(same_phases) and np.array_equal(self.image, other.image)

    def powers(self) -> list["Permutation"]:
        """Return its distinct powers, with the identity first."""
        powers = [Permutation.identity(len(self.image))]
        while not (power := powers[-1].then(self)).equals(powers[0]):
            powers.append(power)
        return powers

    def matrix(self) -> csr_array:
        return csr_array((self.phase, (self.image, np.arange(len(self.image)))))


def orbits_of(generators: Sequence[Permutation], size: int) -> Orbits:
    """Return the orbits and the sectors of the group that these commuting symmetries generate."""
    if not generators:
        return Orbits.trivial(size)
    cycles = [generator.powers() for generator in generators]
    if np.prod([float(len(cycle)) for cycle in cycles]) > MOST_SECTORS:
        raise ValueError(f"options['symmetries'] make more than {MOST_SECTORS} sectors.")
    orbit = connected(size, *np.hstack([(np.arange(size), u.image) for u in generators]))
    _, leaders, lengths = np.unique(orbit, return_index=True, return_counts=True)
    moves = [Permutation(leaders, np.ones(len(leaders), complex))]
    for cycle in cycles:
        moves = [move.then(power) for move in moves for power in cycle]
    element = np.empty(size, int)
    amplitude = np.empty(size, complex)
    for number in reversed(range(len(moves))):  # The identity comes last, and so prevails.
        element[moves[number].image] = number
        amplitude[moves[number].image] = moves[number].phase / lengths**0.5
    tables: list[Complex] = [np.fft.fft(np.eye(len(cycle))) for cycle in cycles]
    characters = reduce(np.kron, tables)
    fixing = np.array([(move.image == leaders) * move.phase for move in moves])
    allowed = abs(characters.conj() @ fixing) > 0.5
    used = allowed.any(axis=1)
    return Orbits(characters[used], orbit, element, amplitude, leaders, allowed[used].T)


def _equal(moved: Operator, operator: Operator, tolerance: float, any_phase: bool) -> bool:
    """Compare two operators term by term.

    Large frequencies on the diagonal must not hide a weak coupling, so it is judged apart.
    """
    if moved.keys() != operator.keys():
        return False
    phase = 1.0
    if any_phase:
        inner = sum(operator[i].conj().multiply(moved[i]).sum() for i in operator)
        phase = np.exp(1j * np.angle(inner))
    for place, matrix in operator.items():
        entries = matrix.tocoo()
        difference = (moved[place] - phase * matrix).tocoo()
        for kind in (np.equal, np.not_equal):
            size, change = (
                abs(m.data[kind(*m.coords)]).max(initial=0) for m in (entries, difference)
            )
            if change > tolerance * size:
                return False
    return True


def partners(equation: Equation, unitary: Permutation, tolerance: float = ROUNDED) -> Index | None:
    """Return the place of the operator that each turns into, or None if this is no symmetry.

    H must stay as it is, and each jump operator must turn into one of them, up to a phase. That is
    checked term by term, so that no coefficient can break it.
    """
    U = unitary.matrix()
    moved = [
        {place: U @ matrix @ U.conj().T for place, matrix in operator.items()}
        for operator in equation.operators
    ]
    rng = fixed_rng()
    u, v = noise(rng, 2, equation.size)
    f = noise(rng, 1 + len(equation.drive.coefficients))

    def order(jumps: list[Operator]) -> Index:
        """Sort operators by the size of one random matrix element."""
        return np.argsort([abs(sum(f[i] * (u @ (m @ v)) for i, m in j.items())) for j in jumps])

    places = np.zeros(len(moved), int)
    places[1 + order(moved[1:]).astype(int)] = 1 + order(equation.jumps)
    pairs = zip(moved, places, strict=True)
    holds = all(_equal(ours, equation.operators[i], tolerance, i > 0) for ours, i in pairs)
    return places if holds else None


def representatives(equation: Equation, all_partners: Sequence[Index]) -> list[Operator]:
    """Return one of each set of jump operators that turn into each other, times √(their number).

    On a symmetric state, and within the sectors, these few act as all of them do.
    """
    places = np.arange(len(equation.operators))
    sets = connected(len(places), *np.hstack([(places, p) for p in (places, *all_partners)]))
    _, firsts, counts = np.unique(sets, return_index=True, return_counts=True)
    return [
        {place: count**0.5 * matrix for place, matrix in equation.operators[first].items()}
        for first, count in zip(firsts[1:], counts[1:], strict=True)
    ]
