"""The whole equation dy/dt = A(t) y: as assembled real matrices, or as products with ρ."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from ..backend import Complex, Index, Mask, Real, dagger
from ..problem import groups
from ..problem.basis import Basis, Orbits
from ..problem.equation import Equation, total
from ..problem.generator import Generator, Operators
from ..stepping.runge_kutta import Slope
from .packing import KetPacking, Packing

#: Up to this length of y, a dense product takes less time than the call of a sparse one.
_TINY = 100
#: The most entries that are assembled. Beyond, the product is bound by memory and gains nothing.
_MOST_ENTRIES = 3e7


def reachable_states(equation: Equation, starts: Index, permutations: Sequence[Index]) -> Index:
    """Return the basis states to which the operators and the permutations lead from `starts`."""
    states = np.arange(equation.size)
    if equation.drive.functions:
        return states
    jumps = [matrix for jump in equation.jumps for matrix in jump.values()]
    links = [groups.links([*equation.drift.values(), *jumps]), *((p, states) for p in permutations)]
    targets, sources = np.hstack(links)
    return states[groups.reachable(equation.size, targets, sources, starts)]


def support(equation: Equation, states: Index, start: Mask) -> Mask:
    """Return which entries on `states` can differ from zero, if at first only `start` do.

    K fills every block between two sets of states that it connects. Jumps lead from block to block.
    """
    n = len(states)
    if equation.drive.functions or start.all():
        return np.ones((n, n), bool)
    drift = groups.links([matrix[states][:, states] for matrix in equation.drift.values()])
    sets = groups.connected(n, *drift)
    member = csr_array((np.ones(n, bool), (sets, states)), (sets.max() + 1, equation.size))
    jumps = [member @ total(m != 0 for m in jump.values()) @ member.T for jump in equation.jumps]
    filled = new = member[:, states] @ csr_array(start) @ member[:, states].T
    while jumps and new.nnz:
        new = total(jump @ new @ jump.T for jump in jumps) > filled
        filled = filled + new
    return filled.toarray()[np.ix_(sets, sets)]


def _kron_rows(A: csr_array, B: csr_array) -> csr_array:
    """Return the matrix whose row i is the Kronecker product of row i of A and of B."""
    widths = np.diff(B.indptr).astype(int)
    counts = np.diff(A.indptr) * widths
    start = np.append(0, counts.cumsum())
    row = np.repeat(np.arange(len(counts)), counts)
    a, b = np.divmod(np.arange(start[-1]) - start[row], widths[row])
    a, b = a + A.indptr[row], b + B.indptr[row]
    columns = A.indices[a].astype(int) * B.shape[1] + B.indices[b]
    return csr_array(
        (A.data[a] * B.data[b], columns, start), (len(counts), A.shape[1] * B.shape[1])
    )


def _sandwiches(equation: Equation, packing: Packing) -> list[tuple[int, int, Any, Any]]:
    """Return the terms conj(f[a]) f[b] AρB† of the equation as (a, b, A, B), on the states."""
    unit = eye_array(len(packing.states), format="csr")
    terms = []
    for jump in equation.jumps:
        inside = {place: packing.inside(matrix) for place, matrix in jump.items()}
        terms += [(a, b, inside[b], inside[a]) for a, b in product(jump, jump)]
    for (a, b), matrix in equation.drift.items():
        terms += [(a, b, K := packing.inside(matrix), unit), (b, a, unit, K)]
    return terms


class Linear:
    """What all forms of the equation share. Their operators at one time are a function y → Ay."""

    #: The multiply-adds in one such product, roughly.
    work: float
    #: The A_j, if they are assembled.
    terms: list[csr_array]

    def __init__(self, equation: Equation, packing: Packing):
        self.equation, self.packing = equation, packing
        #: ‖y‖ times this bounds a trace distance.
        self.to_distance = (
            1.0 if isinstance(packing, KetPacking) else len(packing.states) ** 0.5 / 2
        )

    def at(self, times: Real) -> list[Callable]:
        raise NotImplementedError

    def slope(self, now: Callable, y: Real) -> Slope:
        return Slope(now(y))

    def distances(self, change: Real, y: Real) -> Real:
        return self.to_distance * np.sqrt(change @ change)[None]


class Assembled(Linear):
    """A(t) = Σ c_j(t) A_j, where the c_j are real and imaginary parts of conj(f[a]) f[b]."""

    def __init__(self, equation: Equation, packing: Packing):
        super().__init__(equation, packing)
        parts = defaultdict(list)
        if isinstance(packing, KetPacking):
            for pair, K in equation.drift.items():
                parts[pair].append(packing.packing @ packing.inside(K) @ packing.unpacking)
        else:
            for a, b, A, B in _sandwiches(equation, packing):
                rows = _kron_rows(A[packing.rows], B[packing.columns].conj())
                term = packing.packing @ (rows @ packing.unpacking)
                # Only the real part counts, so a term may be conjugated with its coefficient.
                parts[min(a, b), max(a, b)].append(term if a <= b else term.conj())
        self.pairs = np.array(sorted(parts)).T
        sums = (total(parts[pair]) for pair in sorted(parts))
        self.terms = [part.copy() for term in sums for part in (term.real, -term.imag)]
        for term in self.terms:
            term.eliminate_zeros()
        self.work = self.terms[0].nnz
        self.size = self.terms[0].shape[0]
        if self.size <= _TINY:
            self._dense = np.array([term.toarray().ravel() for term in self.terms])

    def at(self, times: Real) -> list[Callable]:
        f = self.equation.sample(times)
        a, b = self.pairs
        c = np.multiply(f[:, a].conj(), f[:, b], order="C").view(float)
        if self.size <= _TINY:
            return [A.dot for A in c.dot(self._dense).reshape(-1, self.size, self.size)]
        return [partial(self._apply, row) for row in c.tolist()]

    def _apply(self, coefficients: list[float], y: Real) -> Real:
        out = self.terms[0] @ y
        for coefficient, term in zip(coefficients[1:], self.terms[1:], strict=True):
            if coefficient:  # Most imaginary parts vanish, and so do pulses that are off.
                out += coefficient * (term @ y)
        return out


class InBlocks(Linear):
    """The equation as products with the blocks of ρ, where it would have too many entries."""

    def __init__(self, equation: Equation, packing: Packing):
        super().__init__(equation, packing)
        n = len(packing.states)
        labels = np.full(packing.size, -1)
        labels[packing.states] = groups.connected(n, *np.divmod(packing.entries, n))
        basis = Basis(Orbits.trivial(packing.size), groups.merged(labels))
        self.generator = Generator(equation, basis, equation.jumps)
        self.squares = {
            (group, 0): np.ix_(*[packing.states.searchsorted(members)] * 2)
            for group, members in enumerate(basis.members)
            if labels[members[0]] >= 0
        }
        self.work = _MOST_ENTRIES

    def at(self, times: Real) -> list[Callable]:
        return [partial(self._apply, now) for now in self.generator.at(times)]

    def _apply(self, now: Operators, y: Real) -> Real:
        matrix = self.packing.unpack(y)
        rho = {block: matrix[square] for block, square in self.squares.items()}
        half = now.drift(rho)  # dρ/dt is this plus its adjoint.
        for source, target, rows, jump in self.generator.channels:
            if (source, 0) in rho and (target, 0) in rho:
                jumped = jump.times(dagger(jump.times(rho[source, 0], now.f)), now.f / 2)
                half[target, 0][np.ix_(*[np.arange(len(half[target, 0]))[rows]] * 2)] += jumped
        for block, square in self.squares.items():
            matrix[square] = half[block]
        return 2 * self.packing.pack(matrix)


class FromFunctions(Linear):
    """The equation as products with ρ, for operator-valued functions. It has all basis states."""

    def __init__(self, equation: Equation, packing: Packing):
        quickest = [{i: _quickest(m) for i, m in own.items()} for own in equation.operators]
        super().__init__(Equation(quickest, equation.drive), packing)

    def at(self, times: Real) -> list[Callable]:
        return [partial(self._apply, operators) for operators in self.equation.matrices(times)]

    def _apply(self, operators: list[Any], y: Real) -> Real:
        H, *jumps = operators
        rho = self.packing.unpack(y)
        half = -1j * (H @ rho)  # For a matrix, dρ/dt is this plus its adjoint.
        if isinstance(self.packing, KetPacking):
            return self.packing.pack(half)
        for jump in jumps:
            jumped = jump @ rho
            half += (jump @ dagger(jumped) - dagger(jump) @ jumped) / 2
        return 2 * self.packing.pack(half)


def _quickest(matrix: csr_array) -> csr_array | Complex:
    return matrix.toarray() if matrix.shape[0] <= _TINY else matrix


def linear(equation: Equation, packing: Packing) -> Linear:
    """Return the equation in the form that suits it."""
    if equation.drive.functions:
        return FromFunctions(equation, packing)
    if isinstance(packing, KetPacking):
        return Assembled(equation, packing)
    pairs = sum(A.nnz * B.nnz for _, _, A, B in _sandwiches(equation, packing))
    entries = pairs * packing.unpacking.shape[1] / packing.unpacking.shape[0]
    return (Assembled if entries < _MOST_ENTRIES else InBlocks)(equation, packing)
