"""A master equation in the user's basis, as sparse matrices and their coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Complex, Real

UNDERFLOW = 1e-250  # In the far tail of a pulse, numbers lose their relative accuracy.


class NeedsQutip(TypeError, ValueError):
    """The low-rank method cannot treat this problem, but QuTiP's own solver can."""


class Term(NamedTuple):
    matrix: sp.csr_matrix
    coefficient: int = 0  # Its place among the coefficients. Place 0 always holds 1.


Operator = Sequence[Term]


class Tables(NamedTuple):
    """What the array coefficients tell about the time dependence."""

    knots: Real = np.empty(0)  # The times at which a coefficient is tabulated.
    breaks: Real = np.empty(0)  # Those of them at which it jumps.
    complete: bool = True  # Whether there is no coefficient but these.
    stepped: bool = True  # Whether they are all constant between their breaks.


class Drive(Protocol):
    """The time dependence of an equation. It follows every change of the user's `args`."""

    tables: Tables
    #: The unchecked coefficients, from place 1 on.
    functions: list[Callable[[float], complex]]
    #: Whether some term is an operator-valued function, so that the matrices themselves vary.
    opaque: bool
    #: The names of the operators that vary, by their place in `Lindbladian.operators`.
    varying: dict[int, str]

    def check(self, values: Complex, times: Sequence[float]) -> None:
        """Raise if the coefficients [time, place] are not finite, or H is not Hermitian."""

    def matrices(self, t: float) -> dict[int, Complex | sp.csr_matrix]:
        """Those operators at time t, checked."""

    def elements(self, t: float) -> list[complex]:
        """Their terms of K between two fixed random vectors. That costs far less."""


@dataclass
class Lindbladian:
    hamiltonian: Operator
    jumps: Sequence[Operator]
    drive: Drive | None = None

    @property
    def size(self) -> int:
        return int(self.hamiltonian[0].matrix.shape[0])

    @property
    def operators(self) -> list[Operator]:
        return [self.hamiltonian, *self.jumps]

    @property
    def constant(self) -> bool:
        return not (self.drive and (self.drive.functions or self.drive.opaque))

    @property
    def stepped(self) -> bool:
        """Whether tables prove that it is constant between its `breaks`."""
        return self.constant or (self.tables.complete and self.tables.stepped)

    @property
    def closed(self) -> bool:
        return not self.snapshot and not any(t.matrix.nnz for jump in self.jumps for t in jump)

    @property
    def tables(self) -> Tables:
        return self.drive.tables if self.drive else Tables()

    @property
    def knots(self) -> Real:
        return self.tables.knots

    @property
    def breaks(self) -> Real:
        return self.tables.breaks

    @property
    def snapshot(self) -> Callable[[float], "Lindbladian"] | None:
        """Where the matrices themselves depend on time, this gives the constant equation at t."""
        return self._snapshot if self.drive and self.drive.opaque else None

    def _snapshot(self, t: float) -> "Lindbladian":
        assert self.drive
        operators = self.operators
        for place, matrix in self.drive.matrices(t).items():
            operators[place] = [Term(sp.csr_matrix(matrix))]
        return Lindbladian(operators[0], operators[1:])

    def sample(self, times: Real | Sequence[float]) -> Complex:
        """The checked coefficients, as an array [time, place]."""
        functions = self.drive.functions if self.drive else []
        times = times.tolist() if isinstance(times, np.ndarray) else times
        values = np.ones((len(times), 1 + len(functions)), complex)
        for place, function in enumerate(functions, 1):
            values[:, place] = list(map(function, times))
        if self.drive:
            self.drive.check(values, times)
        return values

    def coefficients(self, t: float) -> Complex:
        return self.sample([t])[0]

    def jumps_at(self, t: float) -> list[sp.csr_matrix]:
        """The jump operators at time t."""
        equation = self.snapshot(t) if self.snapshot else self
        now = equation.coefficients(t)
        return [total([m * now[i] if i else m for m, i in jump]) for jump in equation.jumps]

    def at(self, coefficients: Complex) -> "Lindbladian":
        """The constant equation with these coefficients."""
        hamiltonian, *jumps = (
            [Term(total([m * coefficients[place] if place else m for m, place in operator]))]
            for operator in self.operators
        )
        return Lindbladian(hamiltonian, jumps)


def norm_bound(matrix: sp.csr_matrix) -> float:
    """At least the largest singular value."""
    sizes, rows = np.abs(matrix.data), np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return float(max(np.bincount(side, sizes, 1).max() for side in (rows, matrix.indices)))


def total(matrices: Sequence[sp.csr_matrix]) -> sp.csr_matrix:
    """Their sum. The last ones come first, so that a large first one is copied only once."""
    return sum(matrices[-2::-1], matrices[-1])


def prints(operators: Sequence[Operator], left: Complex, right: Complex) -> Complex:
    """The matrix that takes the coefficients to left[:, p]† A right[:, p], for each A and p.

    With random vectors these few numbers are a fingerprint of A, of the size of its Frobenius
    norm. Comparing operators by fingerprint is cheap enough to repeat at every evaluation.
    """
    places = 1 + max(term.coefficient for operator in operators for term in operator)
    out, bra = np.zeros((len(operators), left.shape[1], places), complex), left.conj()
    for i, operator in enumerate(operators):
        for matrix, place in operator:
            out[i, :, place] += np.einsum("xp,xp->p", bra, matrix @ right)
    return out.reshape(-1, places)
