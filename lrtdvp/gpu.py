"""Arrays on a GPU, through CuPy. No other module knows of it.

Whatever NumPy computes from a `Resident` array is computed on the GPU, and stays there. So it is
enough to `put` the operators there, and the same code serves both devices. Only single numbers, and
what is passed to `backend.host`, come back and make the host wait.
"""

from functools import partial
from operator import getitem, matmul, setitem
from typing import Any

import cupy
import numpy as np
from cupyx.scipy.sparse import csr_matrix
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse import issparse

#: `backend.Sparse.times`, with a thread for each entry of the result.
_product = cupy.ElementwiseKernel(
    """raw uint64 start, raw uint32 column, raw complex128 value, raw uint32 term,
    raw uint32 element, raw complex128 factors, raw complex128 phases, raw complex128 x,
    int64 width""",
    "complex128 out",
    """
    const long long row = i / width, c = i % width, last = start[row + 1];
    complex<double> sum = 0;
    for (long long entry = start[row]; entry < last; entry++) {
        const long long j = column[entry], g = element[entry], k = term[entry];
        const complex<double> part = value[entry] * factors[k] * x[j * width + c];
        sum += g ? part * phases[g * width + c] : part;
    }
    out = sum;
    """,
    "lrtdvp_product",
)


def _uploaded(x: Any) -> Any:
    """Return an argument, with CuPy's arrays in place of any others."""
    if isinstance(x, list | tuple):
        return type(x)(map(_uploaded, x))
    if issparse(x):
        return csr_matrix(x)
    return cupy.asarray(x) if isinstance(x, np.ndarray) else getattr(x, "held", x)


def _wrapped(x: Any) -> Any:
    """Return a result, with `Resident` arrays and NumPy's numbers in place of CuPy's."""
    if isinstance(x, tuple):
        return tuple(map(_wrapped, x))
    if hasattr(x, "get"):
        return Resident(x) if x.ndim else x.get()[()]
    return x


def _call(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call a function with CuPy's arrays, and return its result with `Resident` ones."""
    return _wrapped(function(*_uploaded(args), **dict(_uploaded(list(kwargs.items())))))


def _method(operator: Any) -> Any:
    """Return the method of `Resident` that applies this operator on the GPU."""
    return lambda *args: _call(operator, *args)


class Resident(NDArrayOperatorsMixin):
    """A dense or sparse array of CuPy's, which takes the host's arrays as operands too."""

    held: Any = None

    def __init__(self, array: Any):
        self.held = _uploaded(array)

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self.held.get()

    def __array_ufunc__(self, ufunc: Any, _: str, *args: Any, **kwargs: Any) -> Any:
        return _call(ufunc, *args, **kwargs)

    def __array_function__(self, function: Any, _: Any, args: tuple, kwargs: dict) -> Any:
        return _call(function, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.held, name)
        return partial(_call, found) if callable(found) else _wrapped(found)

    __getitem__ = _method(getitem)
    __setitem__ = _method(setitem)
    __matmul__ = _method(matmul)
    __len__ = _method(len)

    def multiplied(self, *arrays: Any) -> Any:
        """Fill this array with the sparse product of these."""
        return _call(_product, *arrays, self.shape[1], self)


def free_memory() -> int:
    """Return the bytes that are free on the GPU, or idle in CuPy's pool."""
    return cupy.cuda.Device().mem_info[0] + cupy.get_default_memory_pool().free_bytes()
