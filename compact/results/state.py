"""Low-rank states as QuTiP objects, whose products and sums keep to the factors."""

from numbers import Number
from typing import Any, Self

import numpy as np
from qutip import Qobj

from ..backend import Real, dagger
from . import algebra
from .data import LowRank, checked_mean, times


class State(Qobj):
    """A `Qobj` that holds `LowRank` data. Any method that is not here builds the dense matrix."""

    #: It has the ``error_bound`` of a truncated state. From `steadystate`, also how it was found.
    stats: dict
    #: For the product of one operator and one state, the two. Its trace may then warn.
    _mean_of: tuple[Any, LowRank] | None = None

    @classmethod
    def of(cls, data: LowRank, dims: Any) -> "State":
        """Wrap the data, and give it its `stats`."""
        rho = cls(data, dims=dims, copy=False, isherm=data.right is None, dtype=LowRank)
        if data.right is None and data.errors.any():
            rho.stats = {"error_bound": float(data.errors.sum())}
        return rho

    @Qobj.data.setter
    def data(self, data: Any) -> None:
        """QuTiP's methods that work in place leave an ordinary matrix."""
        Qobj.data.fset(self, data)
        if not isinstance(data, LowRank):
            self.__class__ = Qobj

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        if hasattr(self, "stats"):
            twin.stats = dict(self.stats)
        return twin

    __copy__ = copy

    @property
    def parts(self) -> tuple[Qobj, Qobj]:
        """The Hermitian A and B of A + iB."""
        return (self + self.dag()) * 0.5, (self - self.dag()) * -0.5j

    def dag(self) -> Qobj:
        return State.of(self.data.adjoint(), [self._dims[1], self._dims[0]])

    def __mul__(self, other: Any) -> Any:
        factor = other[()] if isinstance(other, np.ndarray) and not other.ndim else other
        if not isinstance(factor, Number):
            return self.__matmul__(other)
        return State.of(algebra.settled(self.data.scaled(factor + 0j)), self._dims)  # type: ignore[operator]

    # Python tries the reflected methods of a subclass first, so these serve U * rho too.
    def __rmul__(self, other: Any) -> Any:
        return _product(other, self) if isinstance(other, Qobj) else self.__mul__(other)

    def __matmul__(self, other: Any) -> Any:
        return _product(self, other) if isinstance(other, Qobj) else NotImplemented

    def __rmatmul__(self, other: Any) -> Any:
        return _product(other, self) if isinstance(other, Qobj) else NotImplemented

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Number):
            return self.copy() if other == 0 else self.to("Dense") + other
        if not isinstance(other, Qobj):
            return NotImplemented
        if self._dims != other._dims or (term := algebra.factored(other.data)) is None:
            return Qobj.__add__(self, other)
        both = algebra.added(self.data, term)
        entries = both.factors.rank * (sum(self.shape) if both.right is not None else self.shape[0])
        rho = State.of(both, self._dims)
        return rho if entries < np.prod(self.shape) or both.errors.any() else rho.to("Dense")

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self.__add__(other * -1)

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def tr(self) -> complex:
        if self._mean_of:
            checked_mean(*self._mean_of)
        return super().tr()

    def matrix_element(self, bra: Qobj, ket: Qobj) -> complex:
        if not all(isinstance(q, Qobj) and (q.isket or q.isbra) for q in (bra, ket)):
            raise TypeError("Can only calculate matrix elements between a bra and a ket.")
        column = self * (ket if ket.isket else ket.dag())
        return complex((bra if bra.isbra else bra.dag()) * column)

    def overlap(self, other: Qobj) -> complex:
        if not getattr(other, "isoper", False):
            return self.matrix_element(other, other).conjugate()
        return self.data.adjoint().mean(other.data)

    def purity(self) -> float:
        return self.data.mean(self.data).real

    def diag(self) -> Real:
        return self.data.factors.populations() if self.isherm else super().diag()

    def norm(self, norm: Any = None, kwargs: Any = None) -> float:
        if norm not in (None, "tr", "fro"):
            return float(super().norm(norm, kwargs))
        diagonal = self.data.factors.diagonalised() if self.isherm else None
        values = (diagonal or algebra.compressed(self.data).factors).weights
        return float(np.linalg.norm(values, 2 if norm == "fro" else 1))

    def eigenenergies(
        self, sparse: bool = False, sort: str = "low", eigvals: int = 0, *more: Any, **named: Any
    ) -> Real:
        if not self.isherm or sort not in ("low", "high"):
            return self.to("Dense").eigenenergies(sparse, sort, eigvals, *more, **named)
        values = self.data.factors.diagonalised().weights
        values = np.sort(np.append(values, np.zeros(self.shape[0] - len(values))))
        return (values if sort == "low" else values[::-1])[: eigvals or None]

    def __str__(self) -> str:
        return f"{self._str_header()}, rank={self.data.factors.rank}"

    def _repr_latex_(self) -> None:
        """QuTiP's table of entries would build the dense matrix."""


def _product(a: Qobj, b: Qobj) -> Any:
    """Return ab, where one is a `State`. With a bra or a ket, the result is an ordinary one."""
    dims = a._dims @ b._dims
    if b.isket:
        return Qobj(times(a.data, b.full()), dims=dims)
    if a.isbra:
        return Qobj(dagger(times(b.data.adjoint(), dagger(a.full()))), dims=dims)
    if isinstance(b, State):
        data = algebra.after(a.data, b.data)
        pair = (a.data, b.data)
    else:
        data = algebra.after(b.data.adjoint(), a.data.adjoint()).adjoint()
        pair = (b.data, a.data)
    product = State.of(algebra.settled(data) if dims[0] == dims[1] else data, dims)
    product._mean_of = pair if pair[1].right is None else None
    return product
