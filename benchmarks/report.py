"""Turn results.json into the tables of docs/benchmarks.md, and the README's table."""

import re
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from .measure import ROUGH, Row
from .parts import OURS
from .workloads import ACCURACY

ROOT = Path(__file__).parents[1]
_LARGE = 200  # The dimension from which problems enter the geometric mean.
_ALWAYS_WHOLE = 64  # The dimension up to which nothing is truncated.
_ABSENT: Row = {"outcome": "absent", "settings": {}}


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _figure(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"


def _by_problem(rows: list[Row]) -> dict[str, list[Row]]:
    return {row["problem"]: [r for r in rows if r["problem"] == row["problem"]] for row in rows}


def _of(solver: str, rows: list[Row]) -> Row:
    return next((row for row in rows if row["solver"] == solver), _ABSENT)


def _seconds(row: Row) -> float | None:
    return row["seconds"] * row.get("scale", 1) if "seconds" in row else None


def _time(row: Row) -> str:
    if (seconds := _seconds(row)) is not None:
        return _figure(seconds) + " †" * (row["outcome"] == "projected" or "scale" in row)
    if row["outcome"] == "failed":
        return f"fails ({row['cause'].split(':')[0]})"
    return f"over {_figure(row['limit'])}" if "limit" in row else ""


def _speed_up(theirs: Row, ours: Row) -> float | None:
    a, b = _seconds(theirs), _seconds(ours)
    return a / b if a and b else None


def _ratio(theirs: Row, ours: Row) -> str:
    if theirs["outcome"] == "over the limit" and "seconds" in ours:
        return f"over {_figure(theirs['limit'] / ours['seconds'])}"
    return _figure(ratio) if (ratio := _speed_up(theirs, ours)) else ""


def _error(row: Row) -> str:
    if "error" not in row or "scale" in row:
        return ""
    warns = " (warns)" * ("AccuracyWarning" in row.get("warnings", []))
    return f"{row['error']:.1e}" + " †" * (row["outcome"] == "projected") + warns


def _dimension(rows: list[Row]) -> int:
    return max(row.get("dimension", 0) for row in rows)


def _rough(rows: list[Row]) -> Row:
    return next((row for row in rows if row["settings"] == ROUGH), _ABSENT)


def _no_options(rows: list[Row], least: int = 0) -> str:
    """The geometric means are over the problems from dimension `least` on."""
    lines, ratios = [], []
    for name, group in _by_problem(rows).items():
        ours, *forms = (_of(solver, group) for solver in (OURS, "QuTiP", "matrix form"))
        faster = min(forms, key=lambda row: row.get("seconds", float("inf")))
        size, both = _dimension(group), (ours, _rough(group))
        cells = [*map(_time, (*both, faster)), *(_ratio(faster, row) for row in both)]
        lines.append(
            [name, f"{size:,}", ours.get("way", ""), *cells, *map(_error, (*both, faster))]
        )
        if size >= least and all(pair := [_speed_up(faster, row) or 0.0 for row in both]):
            ratios.append(pair)
    if ratios:
        title = [f"**geometric mean of {len(ratios)}**", f"from {least}" * bool(least)]
        means = (f"**{_figure(geometric_mean(column))}**" for column in zip(*ratios, strict=True))
        lines.append([*title, "", "", "", "", *means, "", "", ""])
    header = ["problem", "dimension", "way", "lrtdvp, s", "at 1e-3, s", "QuTiP, s", "ratio"]
    return _table([*header, "at 1e-3", "our error", "at 1e-3", "QuTiP's error"], lines)


def _price(results: dict[str, Any]) -> str:
    """What the default accuracy costs, over the problems that stay at low rank under tol = 1e-3."""
    ratios = {}
    for part in ("research", "published", "no-options", "channels", "steady", "spectra"):
        for name, group in _by_problem(results.get(part, [])).items():
            rough = _rough(group)
            low_rank = "whole" not in rough.get("way", "") and _dimension(group) > _ALWAYS_WHOLE
            if low_rank and (ratio := _speed_up(group[0], rough)):
                ratios[f"{name}, in {part}"] = ratio
    dearest = sorted(ratios, key=ratios.__getitem__)[:-4:-1]
    listed = "; ".join(
        f"{name.rpartition(', in ')[0]}, {_figure(ratios[name])}" for name in dearest
    )
    return (
        f"Over the {len(ratios)} problems below that stay at low rank under `tol` = 1e-3, the "
        f"default accuracy takes **{_figure(geometric_mean(ratios.values()))}** times as long, as "
        f"a geometric mean. The largest ratios are: {listed}."
    )


def _companions(rows: list[Row]) -> str:
    lines, largest = [], _optional("largest", "{:.6g}".format)
    for name, group in _by_problem(rows).items():
        ours, peer = _of(OURS, group), _of("peer", group)
        lines.append(
            [name, _time(ours), _time(peer), _ratio(peer, ours), *map(largest, (ours, peer))]
        )
    return _table(
        ["call, dimension", "lrtdvp, s", "peer, s", "ratio", "our value", "its value"], lines
    )


def _described(row: Row) -> str:
    if "trajectories" in row:
        return f"{_figure(row['trajectories'])} trajectories needed"
    return ", ".join(f"{key} {value}" for key, value in row["settings"].items()) or "none"


def _optional(key: str, form: Callable[[Any], str] = _figure) -> Callable[[Row], str]:
    return lambda row: "" if row.get(key) is None else form(row[key])


def _comparison(rows: list[Row], **columns: Callable[[Row], str]) -> str:
    """Ratios are to the first row of each problem."""
    lines = []
    for name, group in _by_problem(rows).items():
        title = [f"**{name}**", f"{size:,}" if (size := _dimension(group)) else ""]
        for row in group:
            cells = row["solver"], _described(row), _time(row), _ratio(row, group[0])
            lines.append([*title, *cells, *(column(row) for column in columns.values())])
            title = ["", ""]
    header = ["problem", "dimension", "solver", "settings", "seconds", "ratio"]
    return _table([*header, *(name.replace("_", " ") for name in columns)], lines)


def _tuned(rows: list[Row]) -> str:
    def error(row: Row) -> str:
        if row["outcome"] != "done" or not _error(row):
            return ""
        return _error(row) + " (misses)" * (row["error"] > ACCURACY)

    loading, memory = _optional("loading", "{:.1f}".format), _optional("memory_mb")
    return _comparison(rows, error=error, rank=_optional("rank", str), start=loading, MB=memory)


def _symmetries(rows: list[Row]) -> str:
    lines = []
    for name, group in _by_problem(rows).items():
        found, declared, off = (_of(way, group) for way in ("found", "declared", "off"))
        ratios = (_speed_up(found, other) for other in (declared, off))
        times = map(_time, (found, declared, off))
        lines.append([name, *times, *(f"{ratio:.2f}" if ratio else "" for ratio in ratios)])
    header = ["lattice", "found, s", "declared, s", "off, s", "found / declared", "found / off"]
    return _table(header, lines)


def _modes(rows: list[Row]) -> str:
    gap, memory = _optional("gap", "{:.5g}".format), _optional("memory_mb")
    columns = _described, _time, gap, _small("estimate"), _error, memory
    lines = [[r["problem"], f"{_dimension([r]):,}", *(cell(r) for cell in columns)] for r in rows]
    header = [
        "problem",
        "dimension",
        "settings",
        "seconds",
        "gap",
        "estimated error",
        "error",
        "MB",
    ]
    return _table(header, lines)


def _machine(machine: dict[str, Any]) -> str:
    versions = ", ".join(f"{k} {v}" for k, v in (machine["versions"] | machine["peers"]).items())
    return f"Measured on {machine['cpu']}, with {machine['blas']}; {versions}."


def _small(key: str) -> Callable[[Row], str]:
    return _optional(key, "{:.1e}".format)


#: The name of a marker: the part that it shows, and how.
_TABLES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "machine": ("machine", _machine),
    "price": ("all", _price),
    "large": (
        "large",
        lambda rows: _comparison(
            rows,
            value=_optional("value", "{:.4g}".format),
            rank=_optional("rank", str),
            MB=_optional("memory_mb"),
        ),
    ),
    "research": ("research", _no_options),
    "no-options": ("no-options", lambda rows: _no_options(rows, _LARGE)),
    "published": (
        "published",
        lambda rows: _comparison(
            rows, way=_optional("way", str), error=_error, MB=_optional("memory_mb")
        ),
    ),
    "companions": ("companions", _companions),
    "channels": ("channels", lambda rows: _comparison(rows, MB=_optional("memory_mb"))),
    "long-times": (
        "long-times",
        lambda rows: _comparison(
            rows, error=_error, at_the_end=_small("last_error"), bound=_small("error_bound")
        ),
    ),
    "tuned": ("tuned", _tuned),
    "steady": ("steady", lambda rows: _comparison(rows, error=_error, MB=_optional("memory_mb"))),
    "spectra": ("spectra", lambda rows: _comparison(rows, error=_error, MB=_optional("memory_mb"))),
    "modes": ("modes", _modes),
    "symmetries": ("symmetries", _symmetries),
}


def write(results: dict[str, Any]) -> None:
    """Each table replaces what stands between its markers."""
    results = results | {"all": results}
    for page in (ROOT / "docs" / "benchmarks.md", ROOT / "README.md"):
        text = page.read_text(encoding="utf-8")
        for marker, (part, form) in _TABLES.items():
            if part in results:
                between = f"(<!-- {marker} -->).*?(<!-- end -->)"
                text = re.sub(between, f"\\1\n{form(results[part])}\n\\2", text, flags=re.S)
        page.write_text(text, encoding="utf-8")
