"""Find each solver's cheapest settings that reach the accuracy. They go to settings.json."""

from collections.abc import Iterable
from typing import Any

from .measure import Row, measure
from .parts import on_workload
from .workloads import ACCURACY

Settings = dict[str, Any]
TOLS = [0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4, 5e-5, 2e-5, 1e-5]
TUNED = ["lrtdvp", "printed equations", "dynamiqs LowRank", "qutip.mesolve", "ensemble truncation"]


def _trial(workload: str, solver: str, settings: Settings) -> Row:
    return measure(on_workload(workload, solver, settings))


def _accurate(row: dict[str, Any]) -> bool:
    return bool(row["outcome"] == "done" and row["error"] <= ACCURACY)


def _first(workload: str, solver: str, ladder: Iterable[Settings]) -> Settings:
    """The first rung that is accurate, or that passes the time limit."""
    for settings in ladder:
        row = _trial(workload, solver, settings)
        if _accurate(row) or row["outcome"] in ("over the limit", "projected"):
            break
    return settings


def _dynamiqs(workload: str, start: Settings) -> Settings:
    """From the recorded settings, walk to the least rank, then to the loosest tolerance."""

    def works(**changes: Any) -> bool:
        return _accurate(_trial(workload, "dynamiqs LowRank", best | changes))

    best = dict(start)
    while not _accurate(row := _trial(workload, "dynamiqs LowRank", best)):
        if row["outcome"] != "done":
            return best
        best["rank"] += max(1, best["rank"] // 8)
    while best["rank"] <= start["rank"] and works(
        rank=(rank := best["rank"] - max(1, best["rank"] // 8))
    ):
        best["rank"] = rank
    while best["rtol"] < 1e-3 and works(rtol=10 * best["rtol"]):
        best["rtol"] = float(f"{10 * best['rtol']:.0e}")
    return best


def _qutip(workload: str) -> Settings:
    """The fastest method, then the loosest tolerance."""
    forms = [True, False] if workload.startswith(("XYZ 3", "ZZ ")) else [True]  # Memory permitting.
    methods = [{"method": m, "matrix_form": f} for m in ("adams", "tsit5", "vern7") for f in forms]

    def pace(settings: Settings) -> float:
        row = _trial(workload, "qutip.mesolve", settings | {"rtol": 1e-4})
        return float(row.get("seconds", float("inf")))

    best = min(methods, key=pace)
    return _first(workload, "qutip.mesolve", (best | {"rtol": r} for r in (1e-3, 1e-4, 1e-5, 1e-6)))


def tuned(workload: str, solver: str, recorded: Settings) -> Settings:
    match solver:
        case "lrtdvp" | "printed equations":
            return _first(workload, solver, ({"tol": tol} for tol in TOLS))
        case "dynamiqs LowRank":
            return _dynamiqs(workload, recorded)
        case "qutip.mesolve":
            return _qutip(workload)
        case "ensemble truncation":
            steps = [0.03, 0.01, 0.003, 0.001, 0.0003, 0.0001]
            return _first(
                workload, solver, ({"dt": dt, "eps_max": float(f"{dt**2:.0e}")} for dt in steps)
            )
    return recorded
