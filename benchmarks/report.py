"""Turn results.json into the tables and the plot of docs/benchmarks.md."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from paper import style

from .measure import LIMIT
from .workloads import ACCURACY

DOCS = Path(__file__).parents[1] / "docs"


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _figure(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"


def _peer(row: dict[str, Any], ours: float) -> list[str]:
    settings = ", ".join(f"{key} {value}" for key, value in row["settings"].items())
    if row["outcome"] == "failed":
        return [settings, f"failed: {row['cause']}", "", "", "", ""]
    if row["outcome"] != "done":
        return [settings, f"over {LIMIT}", "", f"over {_figure(LIMIT / ours)}", "", ""]
    seconds, memory = row["seconds"], _figure(row["memory_mb"])
    if "scale" in row:
        total = seconds * row["scale"]
        return [
            f"{_figure(row['trajectories'])} trajectories needed",
            f"{_figure(total)} (projected)",
            "",
            _figure(total / ours),
            memory,
            "",
        ]
    settings += f" (rank {row['rank']})" if "rank" in row and "rank" not in row["settings"] else ""
    error = f"{row['error']:.1e}" + " (misses)" * (row["error"] > ACCURACY)
    return [
        settings,
        _figure(seconds),
        _figure(seconds + row["compilation"]),
        _figure(seconds / ours),
        memory,
        error,
    ]


def _peers(rows: list[dict[str, Any]]) -> str:
    ours = {row["workload"]: row["seconds"] for row in rows if row["solver"] == "lrtdvp"}
    header = [
        "workload",
        "solver",
        "settings",
        "seconds",
        "first call",
        "ratio to ours",
        "MB",
        "error",
    ]
    lines = [
        [
            f"**{row['workload']}**" * (row["solver"] == "lrtdvp"),
            row["solver"],
            *_peer(row, ours[row["workload"]]),
        ]
        for row in rows
    ]
    return _table(header, lines)


def _costs(results: dict[str, Any]) -> str:
    rates, arrays, start = results["efficiency"], results["arrays"], results["start-up"]
    rows = [
        [
            f"An evaluation at 14 spins and rank 128, {n} thread{'s' * (n > 1)}",
            f"{rates[f'gflops_{n}']:.0f} GFlop/s, "
            f"{rates[f'gflops_{n}'] / rates[f'zgemm_gflops_{n}']:.0%} of `zgemm`",
        ]
        for n in (1, 2)
    ]
    rows += [
        ["Two threads against one", f"{rates['gflops_2'] / rates['gflops_1']:.2f} times as fast"],
        *(
            [f"Peak memory, {name} stepper", f"{count:.1f} arrays of N×M"]
            for name, count in arrays.items()
        ),
        [
            "Import and a first small solve",
            f"{start['lrtdvp']:.2f} s, against QuTiP's {start['qutip']:.2f} s",
        ],
    ]
    return _table(["measurement", "result"], rows)


def _steady(results: dict[str, Any]) -> str:
    def run(figures: dict[str, Any]) -> str:
        return f"{_figure(figures['seconds'])} s (tol {figures['tol']}, rank {figures['rank']})"

    sectors = results["sectors"]
    rows = [
        [
            "XYZ 4×3, Jy = 1.06, rank 450: with and without translations",
            *(f"{_figure(s)} s" for s in sectors.values()),
            _figure(sectors["without"] / sectors["with"]),
        ]
    ]
    for name, race in results["steady"].items():
        fast, slow = race["steadystate"], race["mesolve"]
        rows.append(
            [
                f"{name}: `steadystate` and evolving to γt = 15",
                run(fast),
                run(slow),
                _figure(slow["seconds"] / fast["seconds"]),
            ]
        )
    return _table(["comparison", "first", "second", "ratio"], rows)


def _plot(results: dict[str, Any]) -> None:
    fig, (trade, by_size, by_rank) = style.figure(1, 3, height=2.9)
    runs = pd.DataFrame(results["trade-off"]).query("outcome == 'done'")
    for i, (solver, rows) in enumerate(runs.groupby("solver", sort=False)):
        trade.loglog(rows.seconds, rows.error, label=solver, **style.series(i))
    trade.axhline(ACCURACY, **style.GUIDE)
    trade.set(xlabel="seconds", ylabel="relative error of $P_Z$")
    fig.legend(loc="outside upper left", ncols=4)
    scaling = pd.DataFrame(results["scaling"])
    for ax, varied, fixed, power in ((by_size, "N", "M", 1), (by_rank, "M", "N", 2)):
        value = scaling[fixed].mode()[0]
        rows = scaling[scaling[fixed] == value].sort_values(varied)
        ax.loglog(rows[varied], rows.seconds, **style.series(0))
        guide = rows.seconds.iloc[-1] * (rows[varied] / rows[varied].iloc[-1]) ** power
        ax.loglog(
            rows[varied],
            guide,
            label=rf"$\propto {varied}^{power}$".replace("^1", ""),
            **style.GUIDE,
        )
        ax.set(xlabel=f"${varied}$, at ${fixed}$ = {value}", ylabel="seconds per evaluation")
        ax.tick_params(which="minor", labelbottom=False)
        ax.legend()
    style.finish(
        fig,
        None,
        "(a) The ZZ gate, after compilation. (b, c) Three cavities with one jump operator each.",
    )
    fig.savefig(DOCS / "benchmarks.png", dpi=200)


def write(results: dict[str, Any]) -> None:
    """Each part replaces what stands between its markers."""
    machine, page = results["machine"], DOCS / "benchmarks.md"
    versions = ", ".join(
        f"{name} {v}" for name, v in (machine["versions"] | machine["peers"]).items()
    )
    parts = {
        "machine": f"Measured on {machine['cpu']}, with {machine['blas']}; {versions}.",
        "peers": _peers(results["peers"]),
        "costs": _costs(results),
        "steady": _steady(results),
    }
    text = page.read_text(encoding="utf-8")
    for name, content in parts.items():
        text = re.sub(
            f"(<!-- {name} -->).*?(<!-- end -->)", f"\\1\n{content}\n\\2", text, flags=re.S
        )
    page.write_text(text, encoding="utf-8")
    _plot(results)
