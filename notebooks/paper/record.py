"""Write a job's data: one JSON file with its parameters, its origin and its rows."""

import json
import os
import platform
import subprocess
from pathlib import Path
from typing import Any

import pandas as pd

from . import provenance

FORMAT = 3
#: Where the code that computes lives, as git's patterns. Plots and docs are not among it.
SOURCES = (
    "lrtdvp",
    "notebooks/compute_*",
    *(f"notebooks/paper/{helper}.py" for helper in ("provenance", "record", "spins")),
)


def _git(*arguments: str) -> str | None:
    try:
        done = subprocess.run(
            ["git", *arguments],
            cwd=provenance.ROOT,
            capture_output=True,
            encoding="utf-8",
            check=True,
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    return done.stdout.rstrip()


def commit() -> str | None:
    """None outside a git checkout."""
    return _git("rev-parse", "HEAD")


def uncommitted() -> list[str]:
    """The sources that differ from the commit, or are not in it."""
    status = _git("status", "--porcelain", "--untracked-files=all", *SOURCES) or ""
    return [line[3:] for line in status.splitlines()]


def origin() -> dict[str, Any]:
    import lrtdvp  # Not at the top, since publishing needs no solver.

    packages = provenance.versions()
    return {
        "versions": {"python": platform.python_version(), "lrtdvp": lrtdvp.__version__, **packages},
        "commit": commit(),
        "uncommitted_changes": bool(uncommitted()),
    }


def convergence(rho: Any) -> dict[str, Any]:
    """The columns that say how well a steady state is converged, and what it cost."""
    stats = {key: rho.stats[key] for key in ("rank", "converged", "residual", "error_estimate")}
    return stats | {"seconds": rho.stats["run time"]}


class Record:
    """Make it before the computation, so that it names the code that runs."""

    def __init__(self, output: str | None, **parameters: Any) -> None:
        self.output = output
        notebook = os.getenv("LRTDVP_NOTEBOOK")  # A kernel does not know its own file.
        sources = provenance.sources(notebook) if notebook else None
        self.header = {"format": FORMAT, "parameters": parameters, "sources": sources, **origin()}

    def save(self, rows: list[dict[str, Any]]) -> pd.DataFrame:
        """Write the rows to `output`, if there is one, and return them as a table."""
        if self.output:
            lines = ",\n".join(
                json.dumps(row, allow_nan=False, default=lambda x: x.item()) for row in rows
            )
            Path(self.output).write_text(
                f'{json.dumps(self.header)[:-1]}, "rows": [\n{lines}\n]}}\n',
                encoding="utf-8",
            )
        return pd.DataFrame(rows)
