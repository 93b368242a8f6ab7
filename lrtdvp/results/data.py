"""QuTiP's data-layer type for a matrix that is held as factors."""

from collections.abc import Iterator
from functools import cache, cached_property
from math import prod
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from qutip import data as layer
from qutip.core.data import CSR, Data, Dense, Dia
from scipy.sparse import csr_array

from ..backend import Complex, Real, dagger, require_memory
from ..problem import UNDERFLOW, Factors, as_matrix, norm_bound
from .result import warn
from .sensitivity import NEGLIGIBLE, SPOILT, Leak, unit_of

#: The errors of a state that was not truncated.
EXACT = np.zeros(3)


class Siblings(WeakValueDictionary):
    """The states of one run, for as long as the user keeps them."""

    #: While a callable of e_ops has a state, `expect` lists its relative errors here.
    reports: Any = None
    _question: Any = None

    def largest(self, operator: Data) -> float:
        """Return the largest magnitude of an expectation value. The last one is remembered."""
        # Operators compare equal within a tolerance, so the id decides. Holding one keeps its id.
        question = id(operator), len(self), operator
        if question != self._question:
            self._largest = max(abs(state.mean(operator)) for state in self.values())
            self._question = question
        return self._largest

    def __reduce__(self) -> tuple:
        return Siblings, ()


def multiplied(operator: Data, columns: Complex) -> Complex:
    """Return the product of an operator of any type with an array."""
    if isinstance(operator, LowRank):
        return operator.times(columns)
    return as_matrix(operator) @ columns


class LowRank(Data):
    """The matrix Σ weights[j] |z_j⟩⟨right_j|. Without `right` it is the Hermitian `factors`.

    Attributes
    ----------
    hermitian : bool
        Whether it is held in that form.
    errors : array
        Of the runs that led to it: the weight lost, the errors of low-rank steps, and the rest of
        the bound. They scale with the matrix.
    leak : Leak or None
        Where the lost weight was going, if the matrix comes straight from a run.
    """

    def __init__(self, factors: Factors, right: Any = None, errors: Real = EXACT, leak: Any = None):
        _register()
        self.hermitian = right is None
        size = factors.basis.size
        super().__init__((size, size if right is None else len(right)))
        self.factors = factors.on_host()
        self.right: Any = right if right is None else np.ascontiguousarray(right, complex)
        self.errors = errors
        self.leak = leak
        self.join(Siblings())

    def join(self, siblings: Siblings) -> None:
        """Become one of these states."""
        self.siblings = siblings
        siblings[id(self)] = self

    @cached_property
    def parts(self) -> tuple:
        """The left columns in the user's basis, the weights, and the right columns."""
        left = self.factors.columns()
        return left, self.factors.weights, left if self.hermitian else self.right

    def terms(self) -> Iterator:
        """Yield pairs x, y whose products xy† add up to the matrix, a block at a time."""
        return ((z * p, z if self.hermitian else self.right) for z, p in self.factors.lifted())

    def to_array(self) -> Any:
        require_memory(
            32 * prod(self.shape),
            f"A dense {self.shape[0]} x {self.shape[1]} matrix",
            "Products, sums, tr, expect, ptrace and lrtdvp.entropy work without it.",
        )
        return sum(x @ dagger(y) for x, y in self.terms())

    def times(self, vectors: Complex) -> Any:
        """Return the product with an array."""
        return sum(x @ (dagger(y) @ vectors) for x, y in self.terms())

    def mean(self, operator: Data) -> complex:
        """Return Tr(operator self)."""
        if operator.shape != self.shape[::-1]:
            raise ValueError(f"incorrect input shapes {operator.shape} and {self.shape}")
        return complex(sum(np.vdot(y, multiplied(operator, x)) for x, y in self.terms()))

    def trace(self) -> complex:
        return self.mean(layer.dia.identity(self.shape[0]))

    def scaled(self, factor: complex) -> "LowRank":
        """Return a multiple, which is Hermitian again if the factor is real."""
        errors = abs(factor) * self.errors
        if self.hermitian and not factor.imag:
            return LowRank(self.factors.scaled(factor.real), None, errors, self.leak)
        return LowRank(self.factors.in_one_block().scaled(factor), self.parts[2], errors)

    def copy(self) -> "LowRank":
        return self  # It is never changed in place.

    def adjoint(self) -> "LowRank":
        if self.hermitian:
            return self
        left, weights, right = self.parts
        return LowRank(Factors.plain(right, weights.conj()), left, self.errors)

    def error_of(self, operator: csr_array) -> tuple:
        """Return the estimated error of `mean`, and the size below which that counts as zero."""
        found = (self.leak or Leak(self.factors.normalised())).sensitivity(operator)
        trace = abs(self.factors.trace())
        return self.errors[:2] @ found[:2] + found.cut * trace, found.zero * trace


def checked_mean(operator: Data, state: LowRank) -> complex:
    """Return Tr(operator state), with a warning if the truncation may have spoilt that."""
    value = state.mean(operator)
    if not state.errors[0] or not state.hermitian or isinstance(operator, LowRank):
        return value
    matrix = csr_array(as_matrix(operator))
    size = abs(value)
    if reports := state.siblings.reports:
        error, zero = state.error_of(matrix)
        # A value that stands out of the truncation's noise is not zero by symmetry.
        zero *= not state.errors[0] + NEGLIGIBLE**2 < SPOILT * size < error
        reports.append(error / max(size or NEGLIGIBLE * unit_of(matrix), zero, UNDERFLOW))
    # After a projection, a zero is exact.
    elif (size or state.leak) and 2 * norm_bound(matrix) * sum(state.errors[:2]) > SPOILT * size:
        error, zero = state.error_of(matrix)
        if error > SPOILT * max(size, zero) and error > SPOILT * state.siblings.largest(operator):
            warn(
                "The truncation of this state may have spoilt this expectation value. Pass the "
                "operator in e_ops of the call that makes the state, and give no tol."
            )
    return value


def _mean_in(operator: LowRank, state: Data) -> complex:
    """Return the expectation value of a factored operator, such as a target, in any state."""
    if state.shape[1] > 1:
        return operator.mean(state)
    return np.vdot(ket := state.to_array(), operator.times(ket))


def _partial_trace(rho: LowRank, dims: Any, sel: Any) -> Dense:
    """Return the dense matrix of the subsystems `sel`, as QuTiP's `ptrace` does."""
    keep = sorted(map(int, sel))
    if len(set(keep)) < len(keep):
        raise ValueError("Duplicate selection index in ptrace.")
    if set(keep) - set(range(len(dims))):
        raise IndexError("Invalid selection index in ptrace.")
    size = prod(dims[site] for site in keep)
    require_memory(32 * size**2, f"A dense {size} x {size} matrix", "Keep fewer subsystems.")

    def kept_first(x: Complex) -> Complex:
        return np.moveaxis(x.reshape(*dims, -1), keep, range(len(keep))).reshape(size, -1)

    return Dense(sum(kept_first(x) @ dagger(kept_first(y)) for x, y in rho.terms()))


def _from_dense(matrix: Dense) -> LowRank:
    """Return the matrix as itself times the identity. QuTiP demands some way into each type."""
    return LowRank(Factors.plain(matrix.to_array()), np.eye(matrix.shape[1]))


@cache
def _register() -> None:
    """Tell QuTiP of the type. That slows some of its own calls, so it waits for the first use.

    The way in is made so costly that QuTiP never takes it to dispatch on its own types.
    """
    to_dense = Dense, LowRank, lambda matrix: Dense(matrix.to_array(), copy=False), 10
    layer.to.add_conversions([to_dense, (LowRank, Dense, _from_dense, 1e6)])
    for kind in CSR, Dia, Dense, LowRank:
        layer.expect.add_specialisations([(kind, LowRank, checked_mean), (LowRank, kind, _mean_in)])
    layer.ptrace.add_specialisations([(LowRank, Dense, _partial_trace)])
    layer.trace.add_specialisations([(LowRank, LowRank.trace)])
