"""Low-rank states as QuTiP objects, whose products and sums keep to the factors."""

from copy import copy
from math import prod
from numbers import Number
from typing import Any

import numpy as np
from qutip import Qobj

from ..backend import Real
from .algebra import added, after, compressed, factored, settled
from .data import LowRank, checked_mean, multiplied


class State(Qobj):
    """A `Qobj` that holds `LowRank` data. Any method that is not here builds the dense matrix."""

    #: It has the ``error_bound`` of a truncated state. From `steadystate`, also how it was found.
    stats: dict
    #: For the product of one operator and one state, the two. Its trace may then warn.
    _mean_of: Any = ()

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

    def copy(self) -> Qobj:
        twin = State.of(self.data, self._dims)
        vars(twin).update(
            {name: copy(value) for name, value in vars(self).items() if name[0] != "_"}
        )
        return twin

    __copy__ = copy

    @property
    def parts(self) -> tuple[Qobj, Qobj]:
        """The Hermitian A and B of A + iB."""
        return (self + self.dag()) * 0.5, (self - self.dag()) * -0.5j

    def dag(self) -> Qobj:
        return State.of(self.data.adjoint(), [self._dims[1], self._dims[0]])

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Qobj):
            return _product(self, other)
        if not isinstance(other, Number | np.ndarray) or np.ndim(other):
            return NotImplemented
        return State.of(settled(self.data.scaled(complex(other))), self._dims)

    # Python tries the reflected methods of a subclass first, so this serves U * rho too.
    def __rmul__(self, other: Any) -> Any:
        return _product(other, self) if isinstance(other, Qobj) else self.__mul__(other)

    __matmul__ = __mul__
    __rmatmul__ = __rmul__

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Number):
            return self.copy() if other == 0 else self.to("Dense") + other
        if (
            not isinstance(other, Qobj)
            or other._dims != self._dims
            or not (term := factored(other.data))
        ):
            return Qobj.__add__(self, other)
        both = added(self.data, term)
        entries = both.factors.rank * (self.shape[0] if both.right is None else sum(self.shape))
        rho = State.of(both, self._dims)
        return rho if entries < prod(self.shape) or both.errors.any() else rho.to("Dense")

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + other * -1

    def __rsub__(self, other: Any) -> Any:
        return -self + other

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
            return super().norm(norm, kwargs)
        found = self.data.factors.diagonalised() if self.isherm else compressed(self.data).factors
        return float(np.linalg.norm(found.weights, 2 if norm == "fro" else 1))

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


def _product(a: Qobj, b: Qobj) -> Qobj:
    """Return ab, where one is a `State`. With a bra or a ket, the result is an ordinary one."""
    dims = a._dims @ b._dims
    if b.isket:
        return Qobj(multiplied(a.data, b.full()), dims)
    if a.isbra:
        return (b.dag() * a.dag()).dag()
    if isinstance(b, State):
        data = after(*(pair := (a.data, b.data)))
    else:
        data = after(b.data.adjoint(), a.data.adjoint()).adjoint()
        pair = b.data, a.data
    rho = State.of(settled(data) if dims[0] == dims[1] else data, dims)
    rho._mean_of = pair
    return rho
