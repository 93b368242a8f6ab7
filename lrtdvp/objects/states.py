"""Low-rank states as QuTiP objects."""

from collections.abc import Sequence
from numbers import Number
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from qutip import Qobj, expect
from qutip.core import data as _data

from ..kernels import memory, threads
from ..kernels.arrays import Complex, Mask, Real, dagger, hermitian_part
from ..space.doubt import Doubt
from ..space.factors import Factors
from . import algebra, truncated
from .algebra import Product
from .operators import NeedsQutip, sparse
from .private_qutip import dims_of
from .truncated import TruncatedDense

_HERMITIAN = 1e-9  # The relative asymmetry that rounding and an integrator can account for.
_ROUNDING = 1e-15  # Times the dimension: the relative size of an eigenvalue that stands for zero.
_FEW_ROWS = 64  # A sparse term of a sum adds a column for each of its rows, up to this many.
_TERMS = Qobj, int, float, complex, np.number
_NOT_HERMITIAN = "rho0 is not Hermitian, so it is not a positive operator with a factor."


class LowRank(_data.Data):
    """QuTiP's data-layer type for a Hermitian matrix that is held as factors."""

    doubt: Doubt | None

    def __init__(self, factors: Factors, doubt: Doubt | None = None) -> None:
        super().__init__((factors.layout.basis.size,) * 2)
        self.factors = factors
        truncated.attach(self, doubt)

    def unchecked_expect(self, operator: _data.Data) -> complex:
        if operator.shape != self.shape:
            raise ValueError(f"incorrect input shapes {operator.shape} and {self.shape}")
        if isinstance(operator, LowRank):
            return complex(operator.factors.inner(self.factors))
        if isinstance(operator, Product):
            return operator.unchecked_expect(self)
        if isinstance(operator, _data.Dense):
            matrix, chunks = operator.as_ndarray(), self.factors.chunks()
            return complex(sum(np.vdot(z * weights, matrix @ z) for z, weights in chunks))
        return self.factors.expect(_data.to(_data.CSR, operator).as_scipy())

    def apply(self, vectors: Complex) -> Complex:
        return self.factors.apply(vectors)

    def to_array(self) -> Complex:
        size = self.shape[0]
        advice = "expect, ptrace, purity, lrtdvp.entropy and lrtdvp.factors work without it."
        memory.require(32 * size**2, f"A dense {size} x {size} density matrix", advice)
        out = np.zeros(self.shape, complex)
        for z, weights in self.factors.chunks():
            out += (z * weights) @ dagger(z)
        return out

    def trace(self) -> complex:
        return complex(self.factors.trace())

    def copy(self) -> "LowRank":
        return LowRank(self.factors, self.doubt)

    adjoint = copy

    def conj(self) -> "LowRank":
        return LowRank(Factors.plain(self.factors.columns().conj(), self.factors.weights))

    transpose = conj


def _is_hermitian(matrix: Complex | sp.csr_matrix) -> bool:
    return bool(abs(matrix - matrix.conj().T).max() <= _HERMITIAN * abs(matrix).max())


def _hermitian(data: _data.Data) -> Complex:
    """An ordinary matrix, ready to be diagonalised."""
    size = data.shape[0]
    if isinstance(data, Product):
        raise ValueError("This product of factors is not Hermitian.")
    memory.require(
        64 * size**2, f"Diagonalising a {size} x {size} matrix", "Build it with lrtdvp.state."
    )
    if size != data.shape[1] or not _is_hermitian(matrix := data.to_array()):
        raise ValueError("Only a finite Hermitian matrix can be held as low-rank factors.")
    return hermitian_part(matrix)


def significant(eigenvalues: Real) -> Mask:
    return np.abs(eigenvalues) >= _ROUNDING * len(eigenvalues) * np.abs(eigenvalues).max()


def _from_dense(matrix: _data.Data) -> LowRank:
    weights, z = np.linalg.eigh(_hermitian(matrix))
    return LowRank(Factors.plain(z, weights))


def _expect_in(operator: LowRank | Product, state: _data.Data) -> complex:
    """A factored operator, such as a target state, in any ket or density matrix."""
    if state.shape[1] > 1:
        return operator.unchecked_expect(state)
    return complex(np.vdot(state.to_array(), operator.apply(state.to_array())))


def _ptrace(rho: LowRank | Product, dims: Sequence[int], sel: Sequence[int]) -> _data.Dense:
    keep = sorted(int(site) for site in sel)
    if len(set(keep)) < len(keep):
        raise ValueError("Duplicate selection index in ptrace.")
    if keep and not 0 <= keep[0] <= keep[-1] < len(dims):
        raise IndexError("Invalid selection index in ptrace.")
    held = rho if isinstance(rho, Product) else rho.factors
    return _data.Dense(held.partial_trace(list(dims), keep), copy=False)


truncated.register(LowRank, _from_dense)
for _kind in (LowRank, Product):
    _states = (*truncated.ORDINARY, LowRank, Product)
    _data.expect.add_specialisations([(_kind, other, _expect_in) for other in _states])
    _data.ptrace.add_specialisations([(_kind, _data.Dense, _ptrace)])
    _data.trace.add_specialisations([(_kind, _kind.trace)])


class Factored(Qobj):
    """A `Qobj` whose products and sums keep to the factors. A Hermitian result is a `State`."""

    #: The ``error_bound`` of a truncated state. From `steadystate`, also how it was found.
    stats: dict[str, Any]

    def copy(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    __copy__ = copy

    def dag(self) -> Qobj:
        if not isinstance(self.data, Product):
            return super().dag()
        return _settled(self.data.adjoint(), [dims_of(self)[1], dims_of(self)[0]])

    def __mul__(self, other: Any) -> Any:
        factor = other[()] if isinstance(other, np.ndarray) and not other.ndim else other
        if not (_is_ours(self) and isinstance(factor, Number)):
            return super().__mul__(other)
        factor = complex(factor)  # type: ignore[call-overload]
        if isinstance(self.data, TruncatedDense) and not factor.imag:
            return dense_state(self.full() * factor.real, dims_of(self), self.data.doubt)
        if isinstance(self.data, LowRank) and not factor.imag:
            return State.of(self.data.factors.scaled(factor.real), dims_of(self), self.data.doubt)
        return _settled(_product(self).scaled(factor), dims_of(self))

    # Python tries the reflected methods of a subclass first, so these serve U * rho too.
    def __rmul__(self, other: Any) -> Any:
        return _multiplied(other, self) if isinstance(other, Qobj) else self * other

    def __matmul__(self, other: Any) -> Any:
        return _multiplied(self, other) if isinstance(other, Qobj) else super().__matmul__(other)

    def __rmatmul__(self, other: Any) -> Any:
        return _multiplied(other, self) if isinstance(other, Qobj) else NotImplemented

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Number):
            return self.copy() if other == 0 else self.to("Dense") + other
        return _added(self, other) if isinstance(other, Qobj) else NotImplemented

    def __sub__(self, other: Any) -> Any:
        return self + other * -1 if isinstance(other, _TERMS) else NotImplemented

    def __radd__(self, other: Any) -> Any:
        return self.__add__(other)

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def tr(self) -> complex:
        origin = getattr(self.data, "origin", None)
        if origin and sum(map(len, origin.sides)) == 1:  # An expectation value, so it may warn.
            truncated.checked_expect(max(origin.sides, key=len)[0], origin.state)
        return super().tr()

    def matrix_element(self, bra: Qobj, ket: Qobj) -> complex:
        if not (_is_vector(bra) and _is_vector(ket)):
            raise TypeError("Can only calculate matrix elements between a bra and a ket.")
        column = self * (ket if ket.isket else ket.dag())
        return complex((bra if bra.isbra else bra.dag()) * column)

    def overlap(self, other: Qobj) -> complex:
        if _is_vector(other):
            return self.matrix_element(other, other).conjugate()
        return complex(_data.trace((self.dag() * other).data))

    def norm(self, norm: Any = None, kwargs: Any = None) -> float:
        if isinstance(self.data, Product) and norm in (None, "tr", "fro"):
            values = self.data.compressed().weights
            return float(np.linalg.norm(values, 2 if norm == "fro" else 1))
        return float(super().norm(norm, kwargs))

    def __str__(self) -> str:
        if not _is_factored(self):
            return str(super().__str__())
        held = self.data if isinstance(self.data, Product) else self.data.factors
        return f"{self._str_header()}, rank={len(held.weights)}"

    def _repr_latex_(self) -> None:
        """QuTiP's table of entries would build the dense matrix."""


class State(Factored):
    """A Hermitian `Qobj` whose methods keep to the factors where the base class would go dense."""

    @classmethod
    def of(cls, factors: Factors, dims: Any, doubt: Doubt | None = None) -> "State":
        rho = cls(LowRank(factors, doubt), dims=dims, copy=False, isherm=True, dtype=LowRank)
        if doubt:
            rho.stats = {"error_bound": doubt.bound * abs(factors.trace())}
        return rho

    def purity(self) -> float:
        return _inner(self, self)

    def diag(self) -> Real:
        return sum(np.abs(z) ** 2 @ weights for z, weights in factors_of(self).chunks())  # type: ignore[return-value]

    def norm(self, norm: Any = None, kwargs: Any = None) -> float:
        if norm in (None, "tr"):
            return float(np.abs(_spectrum(self)).sum())
        return self.purity() ** 0.5 if norm == "fro" else float(super().norm(norm, kwargs))

    def eigenenergies(
        self, sparse: bool = False, sort: str = "low", eigvals: int = 0, *_: Any, **__: Any
    ) -> Real:
        if sort not in ("low", "high"):
            raise ValueError("'sort' must be 'low' or 'high'")
        values = _spectrum(self)
        values = np.sort(np.append(values, np.zeros(self.shape[0] - len(values))))
        return (values if sort == "low" else values[::-1])[: eigvals or None]


def dense_state(matrix: Complex, dims: Any, doubt: Doubt | None) -> Qobj:
    """An ordinary density matrix; or with a doubt, one whose products and sums carry that on."""
    if not doubt:
        return Qobj(_data.Dense(matrix, copy=False), dims=dims, copy=False, isherm=True)
    data = truncated.attach(TruncatedDense(matrix, copy=False), doubt)
    rho = Factored(data, dims=dims, copy=False, isherm=True, dtype=TruncatedDense)
    rho.stats = {"error_bound": doubt.bound * abs(matrix.trace())}
    return rho


def _is_ours(q: Qobj) -> bool:
    """Whether it is factored, or has a doubt that only products of factors can carry on."""
    return _is_factored(q) or bool(doubt_of(q))


def _is_factored(q: Qobj) -> bool:
    return isinstance(q.data, LowRank | Product)


def _is_vector(q: Any) -> bool:
    return isinstance(q, Qobj) and (q.isket or q.isbra)


def _product(q: Qobj) -> Product:
    """Of a factored operator, or of a sparse one with few rows that are not zero."""
    if isinstance(q.data, Product):
        return q.data
    if isinstance(q.data, LowRank):
        z, origin = q.data.factors.columns(), truncated.Origin(q.data) if q.data.doubt else None
        return Product(z, q.data.factors.weights, z, origin)
    if isinstance(q.data, TruncatedDense):
        units = np.eye(q.shape[0], dtype=complex)
        return Product(q.full(), np.ones(len(units)), units, truncated.Origin(q.data))
    matrix = sparse(q, "An operator")
    rows = np.unique(matrix.nonzero()[0])
    units = sp.identity(q.shape[0], complex, "csr")[rows].T.toarray()
    return Product(units, np.ones(len(rows)), dagger(matrix[rows].toarray()))


def not_hermitian(product: Product, dims: Any) -> Factored:
    return Factored(product, dims=dims, copy=False, isherm=False, dtype=Product)


def _settled(product: Product, dims: Any) -> Factored:
    """A `State` if the product is Hermitian, with the doubt of the state that it was made from."""
    held = product.hermitian() if dims[0] == dims[1] else None
    if held is None:
        return not_hermitian(product, dims)
    return State.of(held, dims, product.origin.doubt(held) if product.origin else None)


def _multiplied(a: Qobj, b: Qobj) -> Any:
    """a b. With a bra or a ket, the result is an ordinary one."""
    if not (_is_ours(a) or _is_ours(b)) or 1 in (a.shape[1], b.shape[0]):
        return Qobj.__matmul__(a, b)
    dims = dims_of(a) @ dims_of(b)
    if b.isket:
        return Qobj(truncated.times(a.data, b.full()), dims=dims)
    if a.isbra:
        return Qobj(dagger(truncated.times(b.data.adjoint(), dagger(a.full()))), dims=dims)
    if _is_factored(b) or (_is_ours(b) and not _is_factored(a)):
        return _settled(_product(b).after(a.data), dims)
    return _settled(_product(a).adjoint().after(b.data.adjoint()).adjoint(), dims)


def _is_thin(q: Qobj) -> bool:
    """Whether it is factored, or is a sparse matrix such as `fock_dm` that is as good as that."""
    if isinstance(q.data, _data.CSR | _data.Dia):
        return 0 < len(np.unique(q.data.as_scipy().nonzero()[0])) <= _FEW_ROWS
    return _is_ours(q)


def _added(a: Qobj, b: Qobj) -> Qobj:
    """a + b, recompressed; or dense if that is the smaller form, or a term is."""
    dims = dims_of(a)
    if dims != dims_of(b) or not (_is_thin(a) and _is_thin(b)):
        return Qobj.__add__(a, b)
    a, b = (q if _is_ours(q) else _settled(_product(q), dims) for q in (a, b))
    if not (isinstance(a.data, Product) or isinstance(b.data, Product)):
        held = algebra.total(a.data.factors, b.data.factors)
        both = State.of(held, dims, truncated.mixed([a.data, b.data], held))
    else:
        both = _settled(_product(a).joined(_product(b)), dims)
    if isinstance(both.data, Product):
        product = both.data.compressed()
        smaller = product.left.size + product.right.size < np.prod(a.shape)
        return not_hermitian(product, dims) if smaller else both.to("Dense")
    if both.data.factors.z.size < np.prod(a.shape):
        return both
    if not both.data.doubt:
        return both.to("Dense")
    return dense_state(both.full(), dims, both.data.doubt)


def _is_whole(rho: Qobj) -> bool:
    """Whether a state is an ordinary matrix, and not a ket or factors."""
    if not isinstance(rho, Qobj) or not (rho.isket or rho.isoper):
        raise TypeError("The state must be a Qobj: a ket or a density matrix.")
    return not (rho.isket or isinstance(rho.data, LowRank))


def require_hermitian(rho: Qobj) -> None:
    """It must be a finite ket, or a finite Hermitian operator."""
    if not _is_whole(rho):
        held = factors_of(rho)
        _require_finite("A state", held.z, held.weights)
        return
    possible = rho.shape[0] == rho.shape[1] and not isinstance(rho.data, Product)
    if not (possible and (_is_hermitian(sparse(rho, "A state")) or rho.isherm)):
        raise ValueError("The states must be Hermitian.")


def factors_of(rho: Qobj) -> Factors:
    """Of a low-rank state, a ket, or any Hermitian operator."""
    if _is_whole(rho):
        return _from_dense(rho.data).factors
    return Factors.plain(rho.full(), np.ones(1)) if rho.isket else rho.data.factors


def doubt_of(rho: Qobj) -> Doubt | None:
    """What a state of ours knows of its own truncation."""
    return getattr(rho.data, "doubt", None)


def bound_of(rho: Qobj) -> float:
    """The sum of the bounds of the runs that led to a state, as far as it knows of them."""
    stats = getattr(rho, "stats", None)
    return float(np.nan_to_num(stats.get("error_bound", 0.0))) if isinstance(stats, dict) else 0.0


def _spectrum(rho: Qobj) -> Real:
    if _is_whole(rho):
        return np.asarray(np.linalg.eigvalsh(_hermitian(rho.data)), float)
    with threads.claimed():
        return factors_of(rho).diagonal().weights


def quiet_expect(operator: Qobj, rho: Qobj) -> complex:
    """`qutip.expect`, for a caller that judges the error by itself."""
    if not doubt_of(rho):
        return expect(operator, rho)
    value = rho.data.unchecked_expect(operator.data)
    return value.real if operator.isherm else value


def _inner(a: Qobj, b: Qobj) -> float:
    """Tr(ab), with nothing diagonalised."""
    if _is_whole(a) or _is_whole(b):
        matrix, other = (a, b) if _is_whole(a) else (b, a)
        if hasattr(other.data, "unchecked_expect"):
            return float(other.data.unchecked_expect(matrix.data).real)
        return float(_data.expect(matrix.data, other.data).real)
    return factors_of(a).inner(factors_of(b))


def state(z: ArrayLike, B: ArrayLike, dims: Any = None) -> Qobj:
    """Build the density matrix z B z†, without ever forming it.

    Parameters
    ----------
    z : array of shape (N, M)
        The states, as columns. They need not be normalised, orthogonal or independent.
    B : array of shape (M, M)
        Their Hermitian population matrix. States with no population stay in the starting basis.
    dims : list, optional
        The dims of a ket, of a density matrix, or just of the subsystems, such as ``[2, 2, 2]``.

    Examples
    --------
    >>> rho = lrtdvp.state(np.eye(8, 2), np.diag([0.75, 0.25]), dims=[2, 2, 2])
    >>> rho.ptrace(2).diag()
    array([0.75, 0.25])
    """
    z, B = np.array(z, complex), np.atleast_2d(np.array(B, complex))
    z = z[:, None] if z.ndim == 1 else z
    if z.ndim != 2 or not z.size or B.shape != (z.shape[1],) * 2:
        raise ValueError(
            f"z must be N x M and B must be M x M, but they are {z.shape} and {B.shape}."
        )
    _require_finite("z", z)
    _require_finite("B", B)
    if not _is_hermitian(B):
        raise ValueError("B must be Hermitian.")
    weights = B.diagonal().real.copy()
    if np.count_nonzero(B - np.diag(B.diagonal())):
        weights, rotation = np.linalg.eigh(hermitian_part(B))
        weights[~significant(weights)] = 0
        z = z @ rotation
    if dims is None or isinstance(dims, list | tuple):
        space = [len(z)] if dims is None else dims if np.isscalar(dims[0]) else dims[0]
        if np.prod(space) != len(z):
            raise ValueError(f"dims {dims} do not match the {len(z)} rows of z.")
        dims = [list(space), list(space)]
    return State.of(Factors.plain(z, weights), dims)


def factors(state: Qobj) -> tuple[Complex, Complex]:
    """Return (z, B), with ``state`` = z B z† in the user's basis.

    z has orthonormal columns, and B is diagonal with falling populations. An ordinary matrix is
    diagonalised, and the populations that are zero within rounding are left out.

    Examples
    --------
    >>> z, B = lrtdvp.factors(0.25 * qutip.fock_dm(5, 0) + 0.75 * qutip.fock_dm(5, 3))
    >>> z.shape, B.diagonal().real
    ((5, 2), array([0.75, 0.25]))
    """
    held = factors_of(state)
    with threads.claimed():
        diagonal = held.select(significant(held.weights)) if _is_whole(state) else held.diagonal()
    order = np.argsort(-diagonal.weights, kind="stable")
    return diagonal.columns()[:, order], np.diag(diagonal.weights[order]).astype(complex)


def entropy(state: Qobj) -> float:
    """The von Neumann entropy -Tr(ρ ln ρ), from the factors where the state has them.

    Examples
    --------
    >>> round(lrtdvp.entropy(lrtdvp.state(np.eye(100, 2), np.eye(2) / 2)), 4)
    0.6931
    """
    weights = _spectrum(state)
    weights = weights[weights > 0]
    return float(-weights @ np.log(weights)) + 0.0


def overlap(a: Qobj, b: Qobj) -> float:
    """Tr(ab) / √(Tr(a²) Tr(b²)), which is 1 for equal states. Either may be dense, or a ket.

    Examples
    --------
    >>> lrtdvp.overlap(qutip.basis(4, 0), qutip.maximally_mixed_dm(4))
    0.5
    """
    for rho in (a, b):
        require_hermitian(rho)
    if dims_of(a)[0] != dims_of(b)[0]:
        raise ValueError(f"The states have different dims, {a.dims} and {b.dims}.")
    return _inner(a, b) / (_inner(a, a) * _inner(b, b)) ** 0.5


def initial(rho: Qobj) -> tuple[Factors | sp.csr_matrix | Complex, float]:
    """An initial state divided by its trace, as the core takes it, and that trace."""
    if not _is_whole(rho):
        held = factors_of(rho)
        _require_finite("rho0", held.z, held.weights)
        trace = _positive(held.trace())
        return held.scaled(1 / trace), trace
    if isinstance(rho.data, Product):
        raise NeedsQutip(_NOT_HERMITIAN)
    dense = isinstance(rho.data, _data.Dense)
    matrix = rho.data.as_ndarray() if dense else sp.csr_matrix(sparse(rho, "rho0"), copy=True)
    _require_finite("rho0", matrix if dense else matrix.data)
    if not _is_hermitian(matrix):
        raise NeedsQutip(_NOT_HERMITIAN)
    trace = _positive(matrix.diagonal().sum().real)
    return matrix / trace, trace


def _require_finite(name: str, *arrays: np.ndarray) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise ValueError(f"{name} contains NaN or infinity.")


def _positive(trace: float) -> float:
    if not trace > 0:
        raise NeedsQutip(f"rho0 is not a positive operator: its trace is {trace:g}.")
    return trace
