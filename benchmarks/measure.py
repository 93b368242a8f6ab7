"""One row of a table: a solver on a problem, timed in a process of its own."""

import multiprocessing
import resource
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from numba.core import event
from threadpoolctl import threadpool_limits

Row = dict[str, Any]
#: Solves this share of a problem's duration, and returns figures such as the error.
Solve = Callable[[float], Row]

#: The option that gives up the default accuracy, and asks only for its upper limit.
ROUGH = {"tol": 1e-3}
_PEERS = ("qutip", "dynamiqs", "matrix form", "peer", "sparse products")  # In a solver's name.
LIMIT = 90.0  # Seconds for one solve, unless a row says otherwise.
SAMPLE = 3.0  # Seconds of a run that is too long, from which the whole is projected.
_SET_UP = 180.0  # Seconds for building a problem and compiling a solver.
_BUDGET = 1.0  # Seconds within which a call is repeated.
_REPEATS = 7
_IDLE = 1e-5  # A share of the duration that costs only the solver's set-up.
_PROBE = 0.01  # The share that shows whether the whole fits in the limit.


@dataclass(frozen=True)
class Run:
    problem: str
    solver: str
    build: Callable[..., Solve]  # Takes the settings.
    settings: dict[str, Any] = field(default_factory=dict)
    limit: float = LIMIT
    #: "whole": only the whole can be solved. "warm": an idle call comes first, to compile.
    #: "project": past the limit, a sample of the duration stands for the whole.
    #: "once": it takes its own times.
    timing: str = "warm"
    threads: int | None = None  # All cores, unless given.

    @property
    def is_peer(self) -> bool:
        return any(name in self.solver.lower() for name in _PEERS)


def best_of(call: Callable[[], Any], budget: float = _BUDGET) -> tuple[float, Any]:
    """The least time of as many calls as fit in the budget, at least one; and the result."""
    times: list[float] = []
    while not times or (len(times) < _REPEATS and sum(times) < budget):
        with event.install_recorder("numba:compile") as compilations:
            began = time.perf_counter()
            outcome = call()
            seconds = time.perf_counter() - began
        if not compilations.buffer:  # That happens once in a process.
            times.append(seconds)
    return min(times), outcome


def _stages(run: Run) -> Iterator[Row]:
    """Each stage has to end within the limit. It reports what is known if the next does not."""
    solve, share, idle, start = run.build(**run.settings), 1.0, 0.0, {}
    if run.timing in ("warm", "project"):
        first = best_of(lambda: solve(_IDLE), 0)[0]
        idle = best_of(lambda: solve(_IDLE), 0)[0]
        start = {"loading": max(0.0, first - idle)}
    yield start
    if run.timing == "once":
        yield solve(1.0) | {"outcome": "done"}
        return
    if run.timing == "project":
        expected = (best_of(lambda: solve(_PROBE), 0)[0] - idle) / _PROBE
        if expected > run.limit:
            share = min(1.0, max(_PROBE, round(SAMPLE / expected, 2)))
        yield {}
    cpu, wall = time.process_time(), time.perf_counter()
    seconds, figures = best_of(lambda: solve(share))
    load = (time.process_time() - cpu) / (time.perf_counter() - wall)
    while share < 1 and seconds < 2 * idle:  # The set-up's own scatter would decide the projection.
        yield {}
        share = min(1.0, 3 * share)
        seconds, figures = best_of(lambda: solve(share))  # noqa: B023
    if share < 1:
        seconds = idle + (seconds - idle) / share
    figures = {name: value() if callable(value) else value for name, value in figures.items()}
    outcome = "done" if share == 1 else "projected"
    yield {"outcome": outcome, "seconds": seconds, "cpu_seconds": load * seconds} | figures


def _peak_memory() -> int:
    """This process's most resident bytes so far. macOS counts in bytes, and Linux in kilobytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _child(run: Run, pipe: Any) -> None:
    if not run.is_peer:
        import_module("lrtdvp")
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(run.threads):
        warnings.simplefilter("default")
        try:
            for figures in _stages(run):
                if run.is_peer and "lrtdvp" in sys.modules:
                    raise RuntimeError("A peer's process has imported lrtdvp.")
                pipe.send(figures | {"memory_mb": _peak_memory() / 1e6})
        except Exception as error:
            traceback.print_exc(limit=-3)
            pipe.send({"outcome": "failed", "cause": f"{type(error).__name__}: {error}"[:200]})
    pipe.send({"warnings": sorted({warning.category.__name__ for warning in caught})})
    pipe.send(None)


def measure(run: Run) -> Row:
    """Never raises. A figure that is a function is evaluated after the timing."""
    row: Row = {"problem": run.problem, "solver": run.solver, "settings": run.settings}
    # A projection can be too hopeful, and the run that it let through is worth finishing.
    limit = max(LIMIT, 2 * run.limit) if run.timing == "project" else run.limit
    row |= {"outcome": "over the limit", "limit": limit}
    context: Any = multiprocessing.get_context("spawn")
    if "forkserver" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("forkserver")  # It imports once for all rows.
        context.set_forkserver_preload(["benchmarks.parts"])
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(run, theirs))
    child.start()
    theirs.close()
    try:
        patience, later = _SET_UP, _BUDGET + limit
        while ours.poll(patience) and (figures := ours.recv()) is not None:
            row, patience = row | figures, later
    except EOFError:
        row |= {"outcome": "failed", "cause": "the process was killed"}
    finally:
        child.kill()
        child.join()
    return row
