"""QuTiP's data-layer type for a matrix that is held as factors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from qutip.core import data as layer
from scipy.sparse import csr_array

from ..backend import Complex, Real, dagger, require_memory
from ..problem.equation import UNDERFLOW, norm_bound
from ..problem.factors import Factors
from .sensitivity import NEGLIGIBLE, SPOILT, Leak, unit_of
from .warning import warn

#: The errors of a state that was not truncated.
EXACT = np.zeros(3)


@dataclass
class Siblings:
    """The states of one run, for as long as the user keeps them."""

    members: WeakValueDictionary[int, "LowRank"] = field(default_factory=WeakValueDictionary)
    #: While a callable of e_ops has a state, `expect` lists its relative errors here.
    reports: list[float] | None = None
    _known: tuple[Any, int, float] = None, 0, 0.0

    def largest(self, operator: layer.Data) -> float:
        """Return the largest magnitude of an expectation value. The last one is remembered."""
        if self._known[0] is not operator or self._known[1] != len(self.members):
            values = [abs(state.mean(operator)) for state in self.members.values()]
            self._known = operator, len(values), max(values)
        return self._known[2]

    def __reduce__(self) -> tuple[Any, ...]:
        return Siblings, ()


class LowRank(layer.Data):
    """The matrix Σ weights[j] |z_j⟩⟨right_j|. Without `right` it is the Hermitian `factors`.

    Attributes
    ----------
    errors : array
        Of the runs that led to it: the weight lost, the errors of low-rank steps, and the rest of
        the bound. They scale with the matrix.
    leak : Leak or None
        Where the lost weight was going, if the matrix comes straight from a run.
    """

    def __init__(
        self,
        factors: Factors,
        right: Complex | None = None,
        errors: Real = EXACT,
        leak: Leak | None = None,
        siblings: Siblings | None = None,
    ):
        _register()
        size = factors.basis.size
        super().__init__((size, size if right is None else len(right)))
        self.factors, self.right, self.errors, self.leak = factors, right, errors, leak
        self.siblings = siblings or Siblings()
        self.siblings.members[id(self)] = self

    @classmethod
    def product(cls, left: Complex, weights: Complex, right: Complex, errors: Real) -> "LowRank":
        """Make one from columns in the user's basis."""
        return cls(Factors.plain(left, weights), right, errors)

    @cached_property
    def parts(self) -> tuple[Complex, Complex, Complex]:
        """The left columns in the user's basis, the weights, and the right columns."""
        left = self.factors.columns()
        return left, self.factors.weights, left if self.right is None else self.right

    def _terms(self) -> Any:
        """The same as `parts`, but block after block where that needs less memory."""
        return ((z, p, z) for z, p in self.factors.lifted()) if self.right is None else [self.parts]

    def to_array(self) -> Any:
        what = "A dense {} x {} matrix".format(*self.shape)
        advice = "Products, sums, tr, expect, ptrace and lrtdvp.entropy work without it."
        require_memory(32 * self.shape[0] * self.shape[1], what, advice)
        return sum(left * weights @ dagger(right) for left, weights, right in self._terms())

    def times(self, vectors: Complex) -> Any:
        """Return the product with an array."""
        return sum(left * p @ (dagger(right) @ vectors) for left, p, right in self._terms())

    def mean(self, operator: layer.Data) -> complex:
        """Return Tr(operator self)."""
        if operator.shape != self.shape[::-1]:
            raise ValueError(f"incorrect input shapes {operator.shape} and {self.shape}")
        return complex(sum(np.vdot(r, times(operator, z) * p) for z, p, r in self._terms()))

    def trace(self) -> complex:
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"matrix {self.shape} is not a square matrix.")
        return complex(sum(np.vdot(right, left * p) for left, p, right in self._terms()))

    def scaled(self, factor: complex) -> "LowRank":
        """Return a multiple, which is Hermitian again if the factor is real."""
        errors = abs(factor) * self.errors
        if self.right is None and not factor.imag:
            factors = self.factors.weighted(factor.real * self.factors.weights)
            return LowRank(factors, None, errors, self.leak)
        left, weights, right = self.parts
        return LowRank.product(left, factor * weights, right, errors)

    def copy(self) -> "LowRank":
        return self  # It is never changed in place.

    def adjoint(self) -> "LowRank":
        if self.right is None:
            return self
        left, weights, right = self.parts
        return LowRank.product(right, weights.conj(), left, self.errors)

    def conj(self) -> layer.Dense:
        return layer.Dense(self.to_array().conj())

    def transpose(self) -> layer.Dense:
        return layer.Dense(self.to_array().T)

    def error_of(self, operator: csr_array) -> tuple[float, float]:
        """Return the estimated error of `mean`, and the size below which that counts as zero."""
        found = (self.leak or Leak(self.factors.normalised())).sensitivity(operator)
        lost, stepping, _ = self.errors
        trace = abs(self.trace())
        return (
            found.to_loss * lost + found.to_steps * stepping + found.cut * trace,
            found.zero * trace,
        )


def as_matrix(operator: layer.Data) -> Any:
    """Return an operator of any other type as SciPy's or NumPy's, if possible without a copy."""
    if isinstance(operator, layer.CSR | layer.Dia):
        return operator.as_scipy()
    return layer.to(layer.Dense, operator).as_ndarray()


def times(operator: layer.Data, columns: Complex) -> Complex:
    """Return the product of an operator of any type with an array."""
    return (
        operator.times(columns) if isinstance(operator, LowRank) else as_matrix(operator) @ columns
    )


def checked_mean(operator: layer.Data, state: LowRank) -> complex:
    """Return Tr(operator state), with a warning if the truncation may have spoilt that."""
    value = state.mean(operator)
    siblings = state.siblings
    if not state.errors[0] or state.right is not None or isinstance(operator, LowRank):
        return value
    matrix = csr_array(as_matrix(operator))
    if siblings.reports is not None:
        error, zero = state.error_of(matrix)
        least = max(zero, UNDERFLOW + NEGLIGIBLE * unit_of(matrix) * (not value))
        siblings.reports.append(error / max(abs(value), least))
    elif 2 * norm_bound(matrix) * state.errors[:2].sum() > SPOILT * abs(value):
        error, zero = state.error_of(matrix)
        if error > SPOILT * max(abs(value), zero) and error > SPOILT * siblings.largest(operator):
            warn(
                "The truncation of this state may have spoilt this expectation value. Pass the "
                "operator in e_ops of the call that makes the state, and give no tol."
            )
    return value


def _mean_in(operator: LowRank, state: layer.Data) -> complex:
    """Return the expectation value of a factored operator, such as a target, in any state."""
    if state.shape[1] > 1:
        return operator.mean(state)
    return complex(np.vdot(state.to_array(), operator.times(state.to_array())))


def _partial_trace(rho: LowRank, dims: Sequence[int], sel: Sequence[int]) -> layer.Dense:
    keep = sorted(int(site) for site in sel)
    if len(set(keep)) < len(keep):
        raise ValueError("Duplicate selection index in ptrace.")
    if keep and not 0 <= keep[0] <= keep[-1] < len(dims):
        raise IndexError("Invalid selection index in ptrace.")
    size = int(np.prod(np.take(dims, keep)))
    require_memory(32 * size**2, f"A dense {size} x {size} matrix", "Keep fewer subsystems.")

    def kept_first(x: Complex) -> Complex:
        return np.moveaxis(x.reshape(*dims, -1), keep, range(len(keep))).reshape(size, -1)

    return layer.Dense(sum(kept_first(z * p) @ dagger(kept_first(r)) for z, p, r in rho._terms()))


def _from_dense(matrix: layer.Dense) -> LowRank:
    count = matrix.shape[1]
    return LowRank.product(matrix.to_array(), np.ones(count), np.eye(count, dtype=complex), EXACT)


@cache
def _register() -> None:
    """Tell QuTiP of the type. That slows some of its own calls, so it waits for the first use.

    The way in is made so costly that QuTiP never takes it to dispatch on its own types.
    """
    layer.to.add_conversions(
        [
            (layer.Dense, LowRank, lambda matrix: layer.Dense(matrix.to_array(), copy=False), 10),
            (LowRank, layer.Dense, _from_dense, 1e6),
        ]
    )
    for kind in (layer.CSR, layer.Dia, layer.Dense, LowRank):
        layer.expect.add_specialisations([(kind, LowRank, checked_mean), (LowRank, kind, _mean_in)])
    layer.ptrace.add_specialisations([(LowRank, layer.Dense, _partial_trace)])
    layer.trace.add_specialisations([(LowRank, LowRank.trace)])
