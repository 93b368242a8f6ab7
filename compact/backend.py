"""The operations on large arrays. No other module needs to know where those are kept.

A large array has a row for each basis state and a column for each kept state. The small matrices
that come out of `overlap` and go into `mix` are ordinary NumPy arrays.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
import psutil
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

#: Plain names for arrays of complex numbers, real numbers, indices and truth values.
Complex = NDArray[Any]
Real = NDArray[Any]
Index = NDArray[Any]
Mask = NDArray[Any]

#: Starting threads takes about as long as this many multiply-adds.
_WORTH_THREADS = 2e6
#: The identity element needs no phases.
_NO_PHASES = np.empty((1, 0), complex)


def dagger(matrix: Any) -> Any:
    """Return the adjoint of a dense or sparse matrix."""
    return matrix.conj().T


def overlap(x: Complex, y: Complex) -> Complex:
    """Return x†y for two large arrays. Seen as real ones, neither needs a conjugated copy."""
    parts = (x.view(float).T @ y.view(float)).view(complex)
    return parts[::2] - 1j * parts[1::2]


def mix(x: Complex, small: Complex) -> Complex:
    """Return the combinations of the columns of x that a small matrix describes."""
    return x @ small


def combine(weights: Real, stack: Complex) -> Complex:
    """Return Σ weights[i] stack[i], for real weights and a stack of flat arrays."""
    return weights.dot(stack[: len(weights)].view(float)).view(stack.dtype)


def combine_rows(weights: Complex, stack: Complex) -> Complex:
    """Return Σ diag(weights[i]) stack[i], for a stack of large arrays."""
    return np.matmul(weights.T[:, None], stack.swapaxes(0, 1))[:, 0]


def column_weights(x: Complex) -> Real:
    """Return the squared norm of each column."""
    squares = np.einsum("xj,xj->j", x.view(float), x.view(float))
    return squares[::2] + squares[1::2]


def noise(rng: np.random.Generator, *shape: int) -> Complex:
    """Return complex Gaussian numbers of unit variance."""
    return rng.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


def fixed_rng() -> np.random.Generator:
    """Return the same random numbers at each call, so that a calculation can be repeated."""
    return np.random.default_rng(0)


def probe(*shape: int) -> Complex:
    """Return the same `noise` at each call."""
    return noise(fixed_rng(), *shape)


def spectral_radius(apply: Callable[[Complex], Complex], vector: Complex) -> float:
    """Return a rough spectral radius, from a few power iterations on a random vector."""
    for _ in range(8):
        vector = apply(vector / (np.linalg.norm(vector) or 1))
    return float(np.linalg.norm(vector))


class Sparse(NamedTuple):
    """A matrix in compressed rows, whose entries take a factor and a phase from two tables.

    The factors carry the time dependence. The phases differ from column to column of the operand,
    so that one product serves all symmetry sectors.
    """

    start: Index
    column: Index
    value: Complex
    term: Index
    element: Index

    def times(self, x: Complex, factors: Complex, phases: Complex = _NO_PHASES) -> Complex:
        """Return out[i, c] = Σ value factors[term] phases[element, c] x[column, c] over row i."""
        out = np.empty((len(self.start) - 1, x.shape[1]), complex)
        arrays = *self, factors, phases, np.ascontiguousarray(x), out
        if len(self.value) * x.shape[1] < _WORTH_THREADS:
            _multiply(*arrays, 0, len(out))
            return out
        cuts = np.linspace(0, len(out), _thread_count() + 1, dtype=int)
        with ThreadPoolExecutor(len(cuts) - 1) as pool:
            list(pool.map(lambda *rows: _multiply(*arrays, *rows), cuts[:-1], cuts[1:]))
        return out


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})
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
    first: int,
    last: int,
) -> None:
    # Views of the rows would each be counted, which takes longer than a narrow row's arithmetic.
    for i in range(first, last):
        for c in range(x.shape[1]):
            out[i, c] = 0
        for entry in range(start[i], start[i + 1]):
            weight = value[entry] * factors[term[entry]]
            j = np.uint64(column[entry])
            g = np.uint64(element[entry])
            if g:
                for c in range(x.shape[1]):
                    out[i, c] += weight * phases[g, c] * x[j, c]
            else:
                for c in range(x.shape[1]):
                    out[i, c] += weight * x[j, c]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _thread_count() -> int:
    """Return the number of threads that BLAS may use, so that the user's limits bind ours too."""
    return min((pool["num_threads"] for pool in _blas().info()), default=1)


def fits(size: float) -> bool:
    """Return whether this many more bytes of memory are free."""
    return size < psutil.virtual_memory().available


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse work that cannot fit, before the operating system kills the process."""
    if not fits(size):
        free = psutil.virtual_memory().available
        raise MemoryError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free. "
            + advice
        )
