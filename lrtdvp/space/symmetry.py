"""Check claimed symmetries, and build the orbits of the group that they generate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from ..kernels.arrays import Complex, Index, Real, noise
from .basis import Orbits
from .lindbladian import Lindbladian, Term, sandwiches

MAX_ORDER = 512
_TOLERANCE = 1e-11


class Permutation(NamedTuple):
    """U|x⟩ = phase[x] |image[x]⟩."""

    image: Index
    phase: Complex

    def then(self, other: "Permutation") -> "Permutation":
        return Permutation(other.image[self.image], other.phase[self.image] * self.phase)

    def undo(self, vectors: Complex) -> Complex:
        return self.phase.conj()[:, None] * vectors[self.image]


def _name(index: int) -> str:
    return f"options['symmetries'][{index}]"


def _permutation(matrix: sp.csr_matrix, name: str) -> Permutation:
    entries = matrix.tocoo()
    large = np.abs(entries.data) > 1e-12
    image, source, phase = entries.row[large], entries.col[large], entries.data[large]
    order, states = np.argsort(source), np.arange(matrix.shape[0])
    if not (
        np.array_equal(source[order], states)
        and np.array_equal(np.sort(image), states)
        and np.abs(np.abs(phase) - 1).max() < 1e-10
    ):
        raise ValueError(f"{name} must be a unitary that permutes basis states, up to phases.")
    return Permutation(image[order], phase[order])


def _cyclic(unitary: Permutation, name: str) -> tuple[Permutation, int]:
    """The unitary, freed of a global phase so that a power of it is the identity; that power."""
    power, states = unitary, np.arange(len(unitary.image))
    for order in range(1, MAX_ORDER + 1):
        if np.array_equal(power.image, states) and np.ptp(power.phase.real) < 1e-9:  # noqa: SIM102
            if np.ptp(power.phase.imag) < 1e-9:
                return unitary._replace(phase=unitary.phase / power.phase[0] ** (1 / order)), order
        power = power.then(unitary)
    raise ValueError(
        f"No power of {name} up to {MAX_ORDER} is a multiple of the identity, so it has too "
        "many sectors. Leave it out, or give it without its diagonal part."
    )


def _elements(cycles: Sequence[tuple[Permutation, int]], at: Permutation) -> Iterator[Permutation]:
    """Every group element applied after `at`, in the order of a Kronecker product."""
    if not cycles:
        yield at
        return
    generator, order = cycles[0]
    for _ in range(order):
        yield from _elements(cycles[1:], at)
        at = at.then(generator)


def _orbits(cycles: Sequence[tuple[Permutation, int]], size: int) -> Orbits:
    if not cycles:
        return Orbits.trivial(size)
    if np.prod([float(order) for _, order in cycles]) > MAX_ORDER:
        raise ValueError(f"options['symmetries'] make more than {MAX_ORDER} sectors. Give fewer.")
    identity = Permutation(np.arange(size), np.ones(size, complex))
    lowest = reduce(np.minimum, (g.image for g in _elements(cycles, identity)))
    leaders, orbit, lengths = np.unique(lowest, return_inverse=True, return_counts=True)
    moves = list(_elements(cycles, Permutation(leaders, identity.phase[leaders])))
    element, amplitude = np.empty(size, np.int32), np.empty(size, complex)
    for g, move in reversed(list(enumerate(moves))):  # The identity comes last, and so prevails.
        element[move.image], amplitude[move.image] = g, move.phase / np.sqrt(lengths)
    cyclic = (np.exp(2j * np.pi * (np.outer(range(n), range(n)) % n) / n) for _, n in cycles)
    characters = reduce(np.kron, cyclic)
    fixing = np.array([(move.image == leaders) * move.phase for move in moves])
    allowed = np.abs(characters.conj() @ fixing) > 0.5
    used = allowed.any(axis=1)
    return Orbits(characters[used], orbit, element, amplitude, leaders, allowed[used].T.copy())


def _phase_free_distance(a: Complex, b: Complex) -> Real:
    """The distance along the last axis, after the best choice of a relative phase."""
    phase = np.exp(1j * np.angle((b.conj() * a).sum(axis=-1, keepdims=True)))
    return np.linalg.norm(a - phase * b, axis=-1)


@dataclass
class Symmetries:
    """Claimed symmetries of a master equation, checked by fingerprints."""

    unitaries: list[Permutation]
    orbits: Orbits
    prints: list[sp.csr_matrix]  # Of all operators: as they are, then under each unitary.
    partners: list[Index]  # For each unitary, the operator that each operator turns into.

    @classmethod
    def of(
        cls, matrices: Sequence[sp.csr_matrix], equation: Lindbladian, times: Real
    ) -> "Symmetries":
        unitaries = [_permutation(matrix, _name(i)) for i, matrix in enumerate(matrices)]
        for i, u in enumerate(unitaries):
            for j, v in enumerate(unitaries[:i]):
                uv, vu = u.then(v), v.then(u)
                if (uv.image != vu.image).any() or np.abs(uv.phase - vu.phase).max() > 1e-10:
                    raise ValueError(f"{_name(j)} and {_name(i)} do not commute.")
        # A diagonal symmetry shows in the sparsity pattern, where it costs less to exploit.
        moving = [i for i, u in enumerate(unitaries) if (u.image != np.sort(u.image)).any()]
        orbits = _orbits([_cyclic(unitaries[i], _name(i)) for i in moving], equation.size)
        left, right = noise(np.random.default_rng(0), 2, equation.size, 3)
        pairs = [(left, right), *((u.undo(left), u.undo(right)) for u in unitaries)]
        prints = [sandwiches(equation.operators, *pair) for pair in pairs]
        self = cls(unitaries, orbits, prints, [])
        samples = [equation.coefficients(t) for t in times]
        # A faint extra sample tells operators apart even if they vanish at all these times.
        self._match([*samples, np.full(len(samples[0]), 1e-6 + 0j)])
        for coefficients, t in zip(samples, times, strict=True):
            self.check(coefficients, None if equation.constant else t)
        return self

    def _fingerprints(self, coefficients: Complex) -> list[Complex]:
        return [(matrix @ coefficients).reshape(-1, 3) for matrix in self.prints]

    def _match(self, samples: list[Complex]) -> None:
        prints = [self._fingerprints(coefficients) for coefficients in samples]
        for i in range(1, len(self.prints)):
            cost = sum(_phase_free_distance(p[i][1:, None], p[0][None, 1:]) for p in prints)
            self.partners.append(np.append(0, 1 + linear_sum_assignment(np.sqrt(cost))[1]))

    def check(self, coefficients: Complex, t: float | None) -> None:
        plain, *moved = self._fingerprints(coefficients)
        when = "" if t is None else f" at t = {t:g}"
        sizes = np.linalg.norm((abs(self.prints[0]) @ np.abs(coefficients)).reshape(-1, 3), axis=1)
        for i, (image, partner) in enumerate(zip(moved, self.partners, strict=True)):
            if np.linalg.norm(image[0] - plain[0]) > _TOLERANCE * sizes[0]:
                raise ValueError(f"H does not commute with {_name(i)}{when}.")
            broken = _phase_free_distance(image, plain[partner]) > _TOLERANCE * sizes
            if broken.any():
                raise ValueError(
                    f"c_ops break {_name(i)}{when}: it does not turn c_ops[{broken.argmax() - 1}] "
                    "into one of the jump operators, up to a phase."
                )

    def check_state(self, apply: Callable[[Complex], Complex]) -> None:
        """`apply` multiplies vectors by the initial state."""
        probe = noise(np.random.default_rng(0), len(self.orbits.orbit), 2)
        image = apply(probe)
        for i, u in enumerate(self.unitaries):
            if np.linalg.norm(apply(u.undo(probe)) - u.undo(image)) > 1e-10 * np.linalg.norm(image):
                raise ValueError(f"The initial state rho0 breaks {_name(i)}.")

    def reduced(self, equation: Lindbladian) -> Lindbladian:
        """Keep one of the jump operators that turn into each other, times √(their number).

        Inside the sectors they act alike. The result is meaningful only there.
        """
        count = len(equation.operators)
        links = sp.identity(count, format="csr")
        for u, partner in zip(self.unitaries, self.partners, strict=True):
            if (u.image != np.sort(u.image)).any():
                links = links + sp.csr_matrix((np.ones(count), (np.arange(count), partner)))
        _, first, number = np.unique(
            connected_components(links)[1], return_index=True, return_counts=True
        )
        jumps = [
            [Term(term.matrix * np.sqrt(n), term.coefficient) for term in equation.operators[i]]
            for i, n in zip(first[1:], number[1:], strict=True)
        ]
        return replace(equation, jumps=jumps)
