"""The whole equation dy/dt = A(t) y: as assembled real matrices, or as products with ρ."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from ..backend import Real, dagger, norm, put
from ..problem import Basis, Equation, Generator, Operators, components, merged, total
from ..stepping import Slope
from .packing import Packing

#: Up to this length of y, a dense product takes less time than the call of a sparse one.
_TINY = 100
#: The most entries that are assembled. Beyond, the product is bound by memory and gains nothing.
_MOST_ENTRIES = 3e7


def _kron_rows(A: csr_array, B: csr_array) -> csr_array:
    """Return the matrix whose row i is the Kronecker product of row i of A and of B."""
    count, n = B.shape
    A = A.tocoo()
    pairs = B[A.row]  # It has a row for each entry of A.
    entry = pairs.tocoo().row
    columns = A.col[entry].astype(int) * n + pairs.indices
    return csr_array((A.data[entry] * pairs.data, (A.row[entry], columns)), (count, n * n))


def _sandwiches(equation: Equation) -> Iterator:
    """Yield the terms conj(f[a]) f[b] AρB† of the equation as (a, b, A, B)."""
    unit = eye_array(equation.size, format="csr")
    for jump in equation.jumps:
        for a, b in product(jump, jump):
            yield a, b, jump[b], jump[a]
    for (a, b), K in equation.drift.items():
        yield a, b, K, unit
        yield b, a, unit, K


class Linear:
    """The equation on the states of a packing. `apply` takes what `at` returns for one time.

    This form multiplies ρ by the matrices of each time, and so takes operator-valued functions.
    """

    #: The multiply-adds in one such product, roughly.
    work = _MOST_ENTRIES
    #: Whether `at` returns dense matrices on the host.
    tiny = False

    def __init__(self, equation: Equation, packing: Packing):
        self.equation = equation
        self.packing = packing
        #: ‖y‖ times this bounds a trace distance.
        self.to_distance = 1 if packing.is_ket else equation.size**0.5 / 2

    def at(self, times: Any) -> list:
        """Return the operators at each of these times."""
        return list(map(self.equation.matrices, times))

    def apply(self, operators: Any, y: Real) -> Real:
        """Return dy/dt under the operators of one time."""
        H, *jumps = operators
        rho = self.packing.unpack(y)
        half = -1j * (H @ rho)  # For a matrix, dρ/dt is this plus its adjoint.
        for jump in jumps:
            jumped = jump @ rho
            half += (jump @ dagger(jumped) - dagger(jump) @ jumped) / 2
        return (2 - self.packing.is_ket) * self.packing.pack(half)

    def slope(self, now: Any, y: Real) -> Slope:
        return Slope(self.apply(now, y))

    def distances(self, change: Real, y: Real) -> Any:
        """Return a bound on the trace distance between y and y + change."""
        return self.to_distance * norm(change)


class Assembled(Linear):
    """A(t) = Σ c_j(t) A_j, where the c_j are real and imaginary parts of conj(f[a]) f[b]."""

    def __init__(self, equation: Equation, packing: Packing):
        super().__init__(equation, packing)
        parts = defaultdict(list)
        if packing.is_ket:
            for pair, K in equation.drift.items():
                parts[pair].append(packing.packing @ K @ packing.unpacking)
        else:
            for a, b, A, B in _sandwiches(equation):
                rows = _kron_rows(A[packing.rows], B[packing.columns].conj())
                term = packing.packing @ (rows @ packing.unpacking)
                # Only the real part counts, so a term may be conjugated with its coefficient.
                parts[min(a, b), max(a, b)].append(term if a <= b else term.conj())
        self.pairs = np.array(sorted(parts)).T
        sums = (total(parts[pair]) for pair in sorted(parts))
        self.terms = [part.multiply(part != 0) for term in sums for part in (term.real, -term.imag)]
        self.work = self.terms[0].nnz
        self.placed = [put(equation.device, term) for term in self.terms]
        self.tiny = self.terms[0].shape[0] <= _TINY
        if self.tiny:
            self.dense = np.array([term.toarray() for term in self.terms])

    def at(self, times: Any) -> Any:
        """Return the c_j at each of these times, or A itself if it is tiny."""
        a, b = self.equation.sample(times).T[self.pairs]
        c = (a.conj() * b).T.copy().view(float)
        return np.tensordot(c, self.dense, 1) if self.tiny else c

    def apply(self, coefficients: Real, y: Real) -> Real:
        if self.tiny:
            return coefficients @ y
        out = self.placed[0] @ y
        for coefficient, term in zip(coefficients[1:], self.placed[1:]):
            if coefficient:  # Most imaginary parts vanish, and so do pulses that are off.
                out += coefficient * (term @ y)
        return out


class Threaded(Generator, Linear):
    """The equation as products with the blocks of ρ, where it has too many entries to assemble.

    `places` has the place of each entry of those blocks in the flattened ρ, and `unpacking` takes y
    to these entries.
    """

    def __init__(self, equation: Equation, packing: Packing):
        n = equation.size
        labels = merged(components(csr_array(packing.filled) + equation.patterns[0]))
        basis = Basis.plain(n, labels)
        Generator.__init__(self, equation, basis, equation.jumps)
        Linear.__init__(self, equation, packing)
        self.places = basis.on_rows(np.arange(n)).map(lambda rows: n * rows + rows.T)
        self.unpacking = put(equation.device, packing.unpacking[self.places.flat()])

    def apply(self, now: Operators, y: Real) -> Real:
        rho = self.places.like(self.unpacking @ y)
        half = now.drift(rho)  # dρ/dt is this plus its adjoint.
        for source, target, rows, jump in self.channels:
            band = half[target, 0][rows]
            band[:, rows] += jump.times(dagger(jump.times(rho[source, 0], now.f)), now.f / 2)
            half[target, 0][rows] = band
        return 2 * (self.unpacking.T @ half.flat().conj()).real


def linear(equation: Equation, packing: Packing) -> Linear:
    """Return the equation in the form that suits it."""
    if equation.drive.functions:
        return Linear(equation, packing)
    equation = equation.mapped(packing.inside)
    pairs = sum(A.nnz * B.nnz for *_, A, B in _sandwiches(equation))
    entries = pairs * packing.unpacking.shape[1] / equation.size**2
    return (Assembled if packing.is_ket or entries < _MOST_ENTRIES else Threaded)(equation, packing)
