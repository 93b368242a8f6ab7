"""The operations on large arrays, and the memory and the threads for them.

A large array has a row for each basis state and a column for each kept state. It lies on the
`device` to which the operators were `put`, as do the small matrices made from it. Weights, from
which decisions are taken, are on the host.
"""

from collections.abc import Callable
from functools import cache, partial, partialmethod
from math import inf
from operator import add, matmul, mul, sub, truediv
from threading import Thread
from typing import Any, NamedTuple

import numba
import numpy as np
import psutil
from numpy import asarray as host
from numpy.linalg import cholesky, eig, eigh, eigvalsh, inv, lstsq, norm, qr, solve, svd  # noqa: F401
from scipy.sparse import csc_array, eye_array
from threadpoolctl import ThreadpoolController

#: Names for arrays of complex numbers, real numbers, indices and truth values. NumPy's own types
#: would take each reduction of one for an array too.
Complex = Any
Real = Any
Index = Any
Mask = Any

#: Starting threads takes about as long as this many multiply-adds.
_WORTH_THREADS = 2e6
#: The identity element needs no phases.
_NO_PHASES = np.empty((1, 0), complex)


def dagger(matrix: Any) -> Any:
    """Return the adjoint of a dense or sparse matrix."""
    return matrix.conj().T


def require_finite(name: str, array: Complex) -> None:
    """Refuse an array that holds anything but numbers."""
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity.")


def selection(size: int, rows: Index) -> csc_array:
    """Return these columns of the identity matrix."""
    return eye_array(size, dtype=complex, format="csc")[:, rows]


def overlap(x: Complex, y: Complex) -> Complex:
    """Return x†y for two large arrays. Seen as real ones, neither needs a conjugated copy."""
    parts = (x.view(float).T @ y.view(float)).view(complex)
    return parts[::2] - 1j * parts[1::2]


def combine(weights: Real, stack: Complex) -> Complex:
    """Return Σ weights[i] stack[i], for real weights and a stack of flat arrays."""
    return (weights @ stack[: len(weights)].view(float)).view(stack.dtype)


def column_weights(x: Complex) -> Real:
    """Return the squared norm of each column."""
    squares = host(np.einsum("xj,xj->j", x.view(float), x.view(float)))
    return squares[::2] + squares[1::2]


def noise(rng: Any, *shape: int) -> Complex:
    """Return complex Gaussian numbers of unit variance."""
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


#: It returns the same random numbers at each call, so that a calculation can be repeated.
fixed_rng = partial(np.random.default_rng, 0)


def probe(*shape: int) -> Complex:
    """Return the same `noise` at each call."""
    return noise(fixed_rng(), *shape)


def spectral_radius(apply: Callable, vector: Complex) -> Real:
    """Return a rough spectral radius, from a few power iterations on a random vector."""
    for _ in range(8):
        vector = apply(vector / (norm(vector) or 1))
    return norm(vector)


class Blocks(dict):
    """An array for each block. Arithmetic acts block by block, with a number or like blocks.

    The blocks may have any names. The terms of an operator are held in this way too.
    """

    __array_ufunc__ = None  # NumPy's numbers then leave their products to this class.

    def map(self, function: Callable, *others: Any) -> "Blocks":
        """Call the function on each block, with the same block of any other `Blocks`."""
        return self.each(
            lambda b, x: function(x, *(y[b] if isinstance(y, Blocks) else y for y in others))
        )

    __add__ = partialmethod(map, add)
    __sub__ = partialmethod(map, sub)
    __mul__ = __rmul__ = partialmethod(map, mul)
    __truediv__ = partialmethod(map, truediv)
    __matmul__ = partialmethod(map, matmul)

    def flat(self) -> Complex:
        """Return all entries as one flat array, for a stepper. It may be a view of a lone block."""
        parts = list(self.values())
        return (
            np.ravel(*parts)
            if len(parts) == 1
            else np.concatenate([np.empty(0, int), *parts], None)
        )

    def like(self, y: Complex) -> "Blocks":
        """Undo `flat`: return views of y's last axis that have the shapes of these blocks."""
        views = Blocks()
        end = 0
        for block, x in self.items():
            views[block] = y[..., end : (end := end + x.size)].reshape(y.shape[:-1] + x.shape)
        return views

    def each(self, function: Callable) -> "Blocks":
        """Call the function with each block's name and array."""
        return Blocks({block: function(block, x) for block, x in self.items()})


class Sparse(NamedTuple):
    """A matrix in compressed rows, whose entries take a factor and a phase from two tables.

    The factors carry the time dependence. The phases differ from column to column of the operand,
    so that one product serves all symmetry sectors. The indices are unsigned, which spares the
    compiled loop its tests for negative ones.
    """

    start: Index
    column: Index
    value: Complex
    term: Index
    element: Index

    def times(self, x: Complex, factors: Complex, phases: Complex = _NO_PHASES) -> Complex:
        """Return out[i, c] = Σ value factors[term] phases[element, c] x[column, c] over row i."""
        out = np.zeros_like(self.value, shape=(len(self.start) - 1, x.shape[1]))
        if not isinstance(out, np.ndarray):
            return out.multiplied(*self, factors, phases, x)
        arrays = *self, factors, phases, np.ascontiguousarray(x), out
        count = _thread_count() if len(self.value) * x.shape[1] > _WORTH_THREADS else 1
        helpers = [Thread(None, _multiply, None, (*arrays, i, count)) for i in range(1, count)]
        for helper in helpers:
            helper.start()
        _multiply(*arrays, 0, count)
        for helper in helpers:
            helper.join()
        return out


@numba.njit(nogil=True, fastmath={"contract", "reassoc"})
def _multiply(
    start: Index,
    column: Index,
    value: Complex,
    term: Index,
    element: Index,
    factors: Complex,
    phases: Complex,
    x: Complex,
    out: Complex,
    share: int,
    shares: int,
) -> None:
    """Add one of so many `shares` of the rows of `Sparse.times` to `out`."""
    # Views of the rows would each be counted, which takes longer than a narrow row's arithmetic.
    for i in range(share * len(out) // shares, (share + 1) * len(out) // shares):
        for entry in range(start[i], start[i + 1]):
            weight = value[entry] * factors[term[entry]]
            j = column[entry]
            g = element[entry]
            if g:
                for c in range(x.shape[1]):
                    out[i, c] += weight * phases[g, c] * x[j, c]
            else:
                for c in range(x.shape[1]):
                    out[i, c] += weight * x[j, c]


_pools = cache(ThreadpoolController)


def _thread_count() -> int:
    """Return the number of threads that BLAS may use, so that the user's limits bind ours too."""
    return min((pool["num_threads"] for pool in _pools().select(user_api="blas").info()), default=1)


def put(device: str, array: Any) -> Any:
    """Return a dense or sparse array on the device "cpu" or "gpu"."""
    if device == "gpu":
        from .gpu import Resident  # It needs CuPy.

        return Resident(array)
    return array


def free_memory(device: str) -> float:
    """Return the bytes that are free, within any limit that `ulimit -v` has set."""
    if device == "gpu":
        from . import gpu

        return gpu.free_memory()
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0] if psutil.LINUX else -1
    return min(
        psutil.virtual_memory().available, limit - process.memory_info().vms if limit > 0 else inf
    )


def require_memory(size: float, what: str, advice: str, device: str = "cpu") -> None:
    """Refuse work that cannot fit, before the operating system kills the process."""
    if size > (free := free_memory(device)):
        raise MemoryError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free on "
            f"the {device.upper()}. {advice}"
        )


def column_products(x: Complex, y: Complex) -> Complex:
    """Return the diagonal of x†y."""
    return host(np.einsum("xj,xj->j", x.conj(), y))
