"""A master equation in the user's basis, as sparse matrices and their coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Complex, Real


class NeedsQutip(TypeError, ValueError):
    """The low-rank method cannot treat this problem, but QuTiP's own solver can."""


class Term(NamedTuple):
    matrix: sp.csr_matrix
    coefficient: int = 0  # Its place among the coefficients. Place 0 always holds 1.


Operator = Sequence[Term]


def no_coefficients(t: float) -> Complex:
    return np.ones(1, complex)


@dataclass
class Lindbladian:
    hamiltonian: Operator
    jumps: Sequence[Operator]
    coefficients: Callable[[float], Complex] = no_coefficients
    #: Where the matrices themselves depend on time, this gives the constant equation at t.
    snapshot: Callable[[float], "Lindbladian"] | None = None
    #: Times at which a coefficient is tabulated, and those of them where it jumps.
    knots: Real = field(default_factory=lambda: np.empty(0))
    breaks: Real = field(default_factory=lambda: np.empty(0))
    #: A faster way to `coefficients` at several times.
    batch: Callable[[Real], Complex] | None = None

    @property
    def size(self) -> int:
        return int(self.hamiltonian[0].matrix.shape[0])

    @property
    def operators(self) -> list[Operator]:
        return [self.hamiltonian, *self.jumps]

    @property
    def constant(self) -> bool:
        varying = any(term.coefficient for operator in self.operators for term in operator)
        return not varying and self.snapshot is None

    def sample(self, times: Real) -> Complex:
        """The checked coefficients, as an array [time, coefficient]."""
        return self.batch(times) if self.batch else np.array([self.coefficients(t) for t in times])

    def at(self, coefficients: Complex) -> "Lindbladian":
        """The constant equation with these coefficients."""
        hamiltonian, *jumps = (
            [Term(total([m * coefficients[place] if place else m for m, place in operator]))]
            for operator in self.operators
        )
        return Lindbladian(hamiltonian, jumps)


def total(matrices: Sequence[sp.csr_matrix]) -> sp.csr_matrix:
    """Their sum. The last ones come first, so that a large first one is copied only once."""
    return sum(matrices[-2::-1], matrices[-1])


def sandwiches(operators: Sequence[Operator], left: Complex, right: Complex) -> sp.csr_matrix:
    """The matrix that takes the coefficients to left[:, p]† A right[:, p], for each A and p.

    With random vectors these few numbers are a fingerprint of A, of the size of its Frobenius
    norm. Comparing operators by fingerprint is cheap enough to repeat at every evaluation.
    """
    probes, bra = left.shape[1], left.conj()
    terms = [(i, term) for i, operator in enumerate(operators) for term in operator]
    values = [np.einsum("xp,xp->p", bra, term.matrix @ right) for _, term in terms]
    rows = [i * probes + np.arange(probes) for i, _ in terms]
    columns = np.repeat([term.coefficient for _, term in terms], probes)
    return sp.csr_matrix((np.concatenate(values), (np.concatenate(rows), columns)))
