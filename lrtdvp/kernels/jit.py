"""How kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's cache notices a change only in the file that defines a function, not in those that it
# calls. A checksum of the kernels' source in each cache file's name closes that gap. It covers the
# processor too, since a cluster's nodes could otherwise pick the same file name at the same time.
_FILES = [f for f in Path(__file__).parent.glob("*.py") if f.stem not in ("memory", "threads")]
_SOURCE = b"".join(f.read_bytes() for f in sorted(_FILES))
_CHECKSUM = zlib.crc32(_SOURCE + binding.get_host_cpu_name().encode())


def _jit(function: Function, **options: Any) -> Function:
    function.__qualname__ += f"_{_CHECKSUM:x}"
    # NaN and infinity keep their meaning: step control relies on seeing them.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so compile afresh in each process.
        return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    return _jit(function)


def lean(function: Function) -> Function:
    """For a kernel that allocates nothing. Counting references would cost more than its work."""
    return _jit(function, _nrt=False)


def inlined(function: Function) -> Function:
    return _jit(function, _nrt=False, forceinline=True)
