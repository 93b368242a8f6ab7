# ruff: noqa: SIM905
"""A stand-in for CuPy, on which the GPU's path runs where there is none.

Its arrays refuse NumPy's as operands, and never turn into them unasked. They take only the
functions and methods listed here, which CuPy 14.3 has. The kernel's arguments are checked, but its
CUDA source is not run.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from operator import matmul
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from lrtdvp import backend
from lrtdvp.solvers import options

UFUNCS = """
    absolute add bitwise_and conjugate divide equal exp greater greater_equal hypot isfinite less
    less_equal matmul maximum multiply negative not_equal power subtract
""".split()
FUNCTIONS = """
    append cholesky compress concatenate cond diag diagonal eig eigh eigvalsh einsum empty_like
    hsplit hstack imag inv iscomplexobj isrealobj norm outer qr ravel solve svd trace transpose vdot
    vstack where zeros_like
""".split()
MEMBERS = """
    T all any astype clip conj copy diagonal dot dtype imag max mean min ndim ravel real reshape
    shape size sum trace view
""".split()
#: The entries that went "up" and "down", the "waits" for the latter, and the kernel's "products".
traffic = Counter()
memory = SimpleNamespace(free=8e9)


def inside(x):
    """Returns an argument with NumPy's arrays, after checking that none was on the host."""
    if isinstance(x, np.ndarray) or sparse.issparse(x):
        raise TypeError("An array on the host is mixed with one on the device.")
    if isinstance(x, list | tuple):
        return type(x)(map(inside, x))
    return x.array if isinstance(x, Array) else x


def outside(x):
    """As in CuPy, single numbers are arrays on the device too."""
    if isinstance(x, list | tuple):
        return tuple(map(outside, x))
    on_device = isinstance(x, np.ndarray | np.generic) or sparse.issparse(x)
    return Array(x) if on_device else x


def run(function, *args, **kwargs):
    found = function(*inside(args), **{name: inside(x) for name, x in kwargs.items()})
    if function in (np.linalg.eig, np.linalg.eigh, np.linalg.qr) and isinstance(found, tuple):
        found = tuple(map(np.asfortranarray, found))  # cuSOLVER's matrices go column by column,
    elif function is matmul and sparse.issparse(inside(args[0])):
        found = np.asfortranarray(found)  # and so do cuSPARSE's.
    return outside(found)


def require_arrays(operands):
    if any(isinstance(x, list | tuple | range) for x in operands):
        raise TypeError("CuPy takes no sequence in place of an array.")


class Array(NDArrayOperatorsMixin):
    def __init__(self, array):
        self.array = array

    def get(self):
        traffic.update(down=self.array.size, waits=1)
        return np.array(self.array)

    def __array__(self, *_, **__):
        raise TypeError("An array on the device is read without get().")

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        require_arrays(args)
        if ufunc.__name__ not in UFUNCS or method != "__call__" or sparse.issparse(self.array):
            raise TypeError(f"The stand-in has no {ufunc.__name__}.")
        return run(ufunc, *args, **kwargs)

    def __array_function__(self, function, _, args, kwargs):
        if function.__name__ not in FUNCTIONS:
            raise TypeError(f"The stand-in has no {function.__name__}.")
        if function in (np.concatenate, np.hstack, np.vstack):
            assert all(isinstance(x, Array) for x in args[0])
        elif function is not np.hsplit:
            require_arrays(args)
        return run(function, *args, **kwargs)

    def __getattr__(self, name):
        if name not in MEMBERS:
            raise AttributeError(f"The stand-in has no {name}.")
        found = getattr(self.array, name)
        return (lambda *a, **k: run(found, *a, **k)) if callable(found) else outside(found)

    def __getitem__(self, key):
        return outside(self.array[inside(key)])

    def __setitem__(self, key, value):
        require_arrays([value])
        self.array[inside(key)] = inside(value)

    def __matmul__(self, other):
        require_arrays([other])
        return run(matmul, self, other)

    def __len__(self):
        return len(self.array)


def upload(array):
    traffic.update(up=array.size)
    return Array(array.copy())


def kernel(inputs, *_):
    types = [np.dtype(declared.split()[-2]) for declared in inputs.split(",")]

    def product(*args):
        *matrix, factors, phases, x, width, out = arrays = inside(args)
        assert [np.asarray(array).dtype for array in arrays[:-1]] == types
        assert x.shape[1] == out.shape[1] == width
        traffic.update(products=1)
        out[:] = backend.Sparse(*matrix).times(x, factors, phases)
        return args[-1]

    return product


CUPY = SimpleNamespace(
    asarray=upload,
    ndarray=Array,  # SciPy looks for it, once CuPy is imported.
    ElementwiseKernel=kernel,
    cuda=SimpleNamespace(Device=lambda: SimpleNamespace(mem_info=(memory.free, 8e10))),
    get_default_memory_pool=lambda: SimpleNamespace(free_bytes=int),
)


def install():
    """Takes the place of CuPy for the rest of this process."""
    sys.modules["cupy"] = CUPY
    sys.modules["cupyx.scipy.sparse"] = SimpleNamespace(csr_matrix=upload)


@contextmanager
def on_the_gpu():
    """Gives every call inside the option."""
    checked = options.checked_options
    with patch.object(options, "checked_options", lambda given: checked(given) | {"device": "gpu"}):
        yield
