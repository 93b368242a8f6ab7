"""Turn results.json into the tables of docs/benchmarks.md, and the README's table."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from .measure import ROUGH, Row
from .parts import OURS

ROOT = Path(__file__).parents[1]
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


def _faster_form(rows: list[Row]) -> Row:
    forms = (_of(solver, rows) for solver in ("QuTiP", "matrix form", "peer"))
    return min(forms, key=lambda row: (row.get("seconds", float("inf")), row is _ABSENT))


def _research(rows: list[Row]) -> str:
    lines, ratios = [], []
    for name, group in _by_problem(rows).items():
        both, theirs = (_of(OURS, group), _rough(group)), _faster_form(group)
        cells = [_time(both[0]), _time(theirs), *(_ratio(theirs, row) for row in both)]
        lines.append([name, f"{_dimension(group):,}", *cells, _error(both[0]), _error(theirs)])
        ratios.append([_speed_up(theirs, row) or 0.0 for row in both])
    means = (f"**{_figure(geometric_mean(column))}**" for column in zip(*filter(all, ratios)))
    lines.append(["**geometric mean**", "", "", "", *means, "", ""])
    header = ["problem", "dimension", "lrtdvp, s", "QuTiP, s", "ratio", "at 1e-3"]
    return _table([*header, "our error", "its error"], lines)


def _pairs(rows: list[Row], figure: str, cell: Callable[[Row], str]) -> str:
    """Each problem has one row of ours, and one of the peer's, with one more `figure` of each."""
    lines = []
    for name, group in _by_problem(rows).items():
        ours, theirs = _of(OURS, group), _faster_form(group)
        title = f"{name}, {size:,}" if (size := _dimension(group)) else name
        times = _time(ours), _time(theirs), _ratio(theirs, ours)
        lines.append([title, *times, cell(ours), cell(theirs)])
    header = ["problem, dimension", "lrtdvp, s", "peer, s", "ratio"]
    return _table([*header, f"our {figure}", f"its {figure}"], lines)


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


def _machine(machine: dict[str, Any]) -> str:
    versions = ", ".join(f"{k} {v}" for k, v in (machine["versions"] | machine["peers"]).items())
    return f"Measured on {machine['cpu']}, with {machine['blas']}; {versions}."


#: How each part is shown. Its name is that of its marker.
_TABLES: dict[str, Callable[[Any], str]] = {
    "machine": _machine,
    "large": partial(
        _comparison, value=_optional("value", "{:.4g}".format), MB=_optional("memory_mb")
    ),
    "research": _research,
    "published": partial(_comparison, error=_error),
    "no-options": partial(_pairs, figure="error", cell=_error),
    "steady": partial(_pairs, figure="error", cell=_error),
    "companions": partial(_pairs, figure="value", cell=_optional("largest", "{:.6g}".format)),
}


def write(results: dict[str, Any]) -> None:
    """Each table replaces what stands between its markers."""
    for page in (ROOT / "docs" / "benchmarks.md", ROOT / "README.md"):
        text = page.read_text(encoding="utf-8")
        for part, form in _TABLES.items():
            if part in results:
                between = f"(<!-- {part} -->).*?(<!-- end -->)"
                text = re.sub(between, f"\\1\n{form(results[part])}\n\\2", text, flags=re.S)
        page.write_text(text, encoding="utf-8")
