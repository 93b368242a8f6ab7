"""Time one solver on one workload, in a process of its own."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

from paper.record import peak_memory

from .solvers import SOLVERS
from .workloads import WORKLOADS

LIMIT = 120  # Seconds for one solve.
_PROBE = 0.01  # The share of the duration from which a long run is projected.


def best_of(call: Callable[[], Any], budget: float = 3.0) -> tuple[float, Any]:
    """The least time of up to five calls, or of as many as fit in the budget; and the result."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < budget:
        began = time.perf_counter()
        outcome = call()
        times.append(time.perf_counter() - began)
    return min(times), outcome


def _report(**values: Any) -> None:
    print(json.dumps(values | {"memory_mb": peak_memory() / 1e6}), flush=True)


def _child(workload: str, solver: str, settings: dict[str, Any], limit: float) -> None:
    problem = WORKLOADS[workload]()
    solve = SOLVERS[solver](problem, **settings)
    # The first call compiles, or loads from the cache.
    first, _ = best_of(lambda: solve(1e-5 * problem.time), 1e-9)
    idle, _ = best_of(lambda: solve(1e-5 * problem.time), 1e-9)
    probe, _ = best_of(lambda: solve(_PROBE * problem.time), 1e-9)
    projected = (probe - idle) / _PROBE
    _report(outcome="over the limit", projected=projected)
    # Our first steps are short, so a projection from them would be far too long.
    if projected < 2 * limit or solver in ("lrtdvp", "printed equations"):
        seconds, result = best_of(lambda: solve(problem.time))
        error = problem.error(result.pop("values"))
        _report(
            outcome="done",
            seconds=seconds,
            compilation=max(0.0, first - idle),
            error=error,
            **result,
        )


def measure(
    workload: str, solver: str, settings: dict[str, Any], limit: float = LIMIT
) -> dict[str, Any]:
    command = [
        sys.executable,
        "-m",
        "benchmarks.measure",
        json.dumps([workload, solver, settings, limit]),
    ]
    row = {
        "workload": workload,
        "solver": solver,
        "settings": settings,
        "outcome": "over the limit",
    }
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            printed, errors = child.communicate(timeout=1.1 * limit + 15)
        except subprocess.TimeoutExpired:
            child.kill()
            printed, errors = child.communicate()[0], None
    if printed.strip():
        row |= json.loads(printed.splitlines()[-1])
    if errors is not None and child.returncode:
        row |= {"outcome": "failed", "cause": (errors.strip().splitlines() or ["killed"])[-1][:200]}
    print(row, flush=True)
    return row


if __name__ == "__main__":
    _child(*json.loads(sys.argv[1]))
