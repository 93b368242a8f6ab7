"""Run the benchmarks, on an otherwise idle machine, and rewrite the tables in docs/."""

import argparse
import json
import os
import platform
import time
from contextlib import suppress
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

from paper.record import origin

from . import exact, parts, report
from .measure import Row, measure

RESULTS = Path(__file__).with_name("results.json")


def _machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    names = [line.split(":")[1].strip() for line in text.splitlines() if "model name" in line]
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    peers = {}
    with suppress(PackageNotFoundError):
        peers = {name: version(name) for name in ("dynamiqs", "jax")}
    return origin() | {
        "date": date.today().isoformat(),
        "cpu": f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}"
        + " with AVX-512" * ("avx512f" in text),
        "blas": "{internal_api} {version}".format(**pools[0]) if pools else "the system's BLAS",
        "peers": peers,
    }


def _read(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def _write(path: Path, content: Any) -> None:
    text = json.dumps(content, indent=1, ensure_ascii=False, default=lambda x: x.item())
    path.write_text(text + "\n", encoding="utf-8")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add, names = parser.add_argument, list(parts.PARTS)
    add("--only", nargs="*", choices=names, default=names, help="keep the other parts' results")
    add("--problem", default="", help="only print the rows whose problem contains this text")
    add("--solver", default="", help="only print the rows whose solver contains this text")
    add("--save", action="store_true", help="keep the rows chosen by --problem or --solver")
    add("--minutes", type=float, default=45, help="start no row after this time")
    return parser.parse_args()


def _show(row: Row) -> None:
    figures = {k: f"{v:.3g}" if isinstance(v, float) else v for k, v in row.items()}
    print(", ".join(f"{k} {v}" for k, v in figures.items() if v and k != "limit"), flush=True)


def main() -> None:
    arguments = _arguments()
    exact.complete(parts.EXACT)
    saving = arguments.save or not (arguments.problem or arguments.solver)
    results, deadline = _read(RESULTS), time.perf_counter() + 60 * arguments.minutes
    for name in arguments.only:
        began, runs = time.perf_counter(), list(parts.PARTS[name]())
        earlier = {
            (r["problem"], r["solver"], str(r["settings"])): r for r in results.get(name, [])
        }
        rows = [earlier.get((run.problem, run.solver, str(run.settings))) for run in runs]
        for index, run in enumerate(runs):
            if arguments.problem not in run.problem or arguments.solver not in run.solver:
                continue
            if time.perf_counter() > deadline:
                print(f"Out of time, not measured: {name}, {run.problem}, {run.solver}")
                continue
            _show(row := measure(run))
            rows[index] = row
            if saving:
                results |= {name: [row for row in rows if row], "machine": _machine()}
                _write(RESULTS, results)
        print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)
    if saving:
        report.write(_read(RESULTS))


if __name__ == "__main__":
    main()
