"""How kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba's cache notices a change only in the file that defines a function, not in those that it
# calls. A checksum of the kernels' source in each cache file's name closes that gap. It covers the
# processor too, since a cluster's nodes could otherwise pick the same file name at the same time.
_FILES = [f for f in Path(__file__).parent.glob("*.py") if f.stem not in ("memory", "threads")]
_SOURCE = b"".join(f.read_bytes() for f in sorted(_FILES))
_CHECKSUM = zlib.crc32(_SOURCE + binding.get_host_cpu_name().encode())


class _OptionalCache(FunctionCache):
    """Numba's cache, where a full disk or a damaged file costs only a compilation.

    After a failure the index is emptied, since it may be unreadable or name a stale file.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        return self._attempt(super().load_overload, sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._attempt(super().save_overload, sig, data)

    def _attempt(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None


def _jit(function: Function, **options: Any) -> Function:
    function.__qualname__ += f"_{_CHECKSUM:x}"
    # NaN and infinity keep their meaning: step control relies on seeing them.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    kernel: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # With no writable folder, each process compiles afresh.
        kernel._cache = _OptionalCache(function)
    return cast(Function, kernel)


def compiled(function: Function) -> Function:
    return _jit(function)


def lean(function: Function) -> Function:
    """For a kernel that allocates nothing. Counting references would cost more than its work."""
    return _jit(function, _nrt=False)


def inlined(function: Function) -> Function:
    return _jit(function, _nrt=False, forceinline=True)
