"""Read computed data and the exact reference values."""

import json
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

PUBLISHED = Path(__file__).resolve().parents[2] / "results" / "published" / "data"


def paths(dataset: str, files: Sequence[str] | None = None) -> list[Path]:
    """Those of `files` that belong to a data set. By default, the published ones."""
    given = sorted(PUBLISHED.glob("*/*.json")) if files is None else map(Path, files)
    return [path for path in given if path.parent.name == dataset]


def load(dataset: str, files: Sequence[str] | None = None) -> pd.DataFrame:
    """The rows of a data set, each with its job's parameters."""
    rows = []
    for path in paths(dataset, files):
        content = json.loads(path.read_text(encoding="utf-8"))
        shared = {k: v for k, v in content["parameters"].items() if not isinstance(v, list)}
        if lattice := content["parameters"].get("lattice"):
            shared |= {"nx": lattice[0], "ny": lattice[1], "spins": lattice[0] * lattice[1]}
        rows += [shared | row for row in content["rows"]]
    if not rows:
        raise FileNotFoundError(f"There are no data for {dataset}. Run the workflow first.")
    return pd.DataFrame(rows)


def reference(name: str) -> pd.DataFrame:
    """`xyz`, `cavities`, `cats` or `gap`; reference/README.md says how they were computed."""
    return pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")
