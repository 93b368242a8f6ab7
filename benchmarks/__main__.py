"""Run the benchmarks, on an otherwise idle machine, and rewrite the tables in docs/."""

import argparse
import json
import os
import platform
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

from paper.record import origin

from . import internals, report, steady
from .measure import measure
from .tune import tuned

HERE = Path(__file__).parent
SETTINGS, RESULTS = HERE / "settings.json", HERE / "results.json"


def _machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    names = [line.split(":")[1].strip() for line in text.splitlines() if "model name" in line]
    blas = next(pool for pool in threadpool_info() if pool["user_api"] == "blas")
    return origin() | {
        "date": date.today().isoformat(),
        "cpu": f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}"
        + " with AVX-512" * ("avx512f" in text),
        "blas": f"{blas['internal_api']} {blas['version']} ({blas.get('architecture')} kernels)",
        "peers": {name: version(name) for name in ("dynamiqs", "jax")},
    }


def _write(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


def main() -> None:
    settings = json.loads(SETTINGS.read_text(encoding="utf-8"))
    parts = {
        "peers": lambda: [
            measure(workload, solver, chosen)
            for workload, solvers in settings["equal accuracy"].items()
            for solver, chosen in solvers.items()
        ],
        "trade-off": lambda: [
            measure("ZZ gate", solver, rung)
            for solver, ladder in settings["trade-off"].items()
            for rung in ladder
        ],
        "efficiency": internals.efficiency,
        "scaling": internals.scaling,
        "arrays": internals.arrays,
        "start-up": internals.start_up,
        "sectors": steady.sectors,
        "steady": steady.races,
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "--only", nargs="*", choices=list(parts), default=list(parts), help="keep the other results"
    )
    parser.add_argument(
        "--tune", action="store_true", help="first search each solver's settings (hours)"
    )
    arguments = parser.parse_args()
    if arguments.tune:
        for workload, solvers in settings["equal accuracy"].items():
            for solver, recorded in solvers.items():
                solvers[solver] = tuned(workload, solver, recorded)
                _write(SETTINGS, settings)
    results = json.loads(RESULTS.read_text(encoding="utf-8")) if RESULTS.exists() else {}
    for name in arguments.only:
        results |= {name: parts[name](), "machine": _machine()}
        _write(RESULTS, results)
    report.write(results)


main()
