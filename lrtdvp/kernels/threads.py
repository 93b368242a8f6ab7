"""One pool of threads for all the work, with BLAS held to a single thread inside it.

The kernels release the GIL and run on ordinary Python threads. Numba's own threading layers
are avoided: OpenMP aborts in a forked child, which is how `qutip.parallel_map` starts workers.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import TypeVar

import numba
import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, so that the controller finds it.
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Output = TypeVar("Output")

#: Complex multiply-adds that repay the waking of one more thread.
_WORK_PER_THREAD = 1_200_000


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="lrtdvp")


def _allowed() -> int:
    """The smallest thread count that the user has set, for BLAS or for Numba."""
    counts = [library.num_threads for library in _blas().lib_controllers]
    counts.append(numba.config.NUMBA_NUM_THREADS)
    with suppress(ValueError):
        counts.append(int(os.environ.get("OMP_NUM_THREADS", "")))
    with suppress(ValueError):
        numba.threading_layer()  # Raises unless the user's own code has started it.
        counts.append(numba.get_num_threads())
    return max(1, min(counts))


class _Claim:
    """Counts the solvers at work, so that the last to finish gives BLAS its threads back."""

    lock = threading.Lock()
    holders = 0
    threads = 1
    release: Callable[[], None]


@contextmanager
def claimed() -> Iterator[None]:
    """Take over the threads that BLAS was allowed."""
    with _Claim.lock:
        if not _Claim.holders:
            _Claim.threads = _allowed()
            _Claim.release = _blas().limit(limits=1).restore_original_limits
        _Claim.holders += 1
    try:
        yield
    finally:
        with _Claim.lock:
            _Claim.holders -= 1
            if not _Claim.holders:
                _Claim.release()
                _Claim.threads = 1


def count(work: float) -> int:
    """How many threads to put on this many multiply-adds."""
    return int(max(1, min(_Claim.threads, work // _WORK_PER_THREAD)))


def run(task: Callable[[int], Output], parts: int) -> list[Output]:
    """Call `task(0)` to `task(parts - 1)` side by side."""
    if parts == 1:
        return [task(0)]
    others = [_pool().submit(task, part) for part in range(1, parts)]
    try:
        first = task(0)
    finally:
        wait(others)
    return [first, *(future.result() for future in others)]


def each(task: Callable[[Item], Output], items: Sequence[Item], work: float) -> list[Output]:
    """Map `task` over independent items, such as the blocks of a state."""
    outputs: dict[int, Output] = {}
    queue = iter(range(len(items)))

    def drain(_: int) -> None:
        for index in queue:
            outputs[index] = task(items[index])

    run(drain, max(1, min(len(items), count(work / 4))))
    return [outputs[index] for index in range(len(items))]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
