"""Write a job's data: one JSON file with its parameters, its origin and its rows."""

import json
import platform
import resource
import subprocess
import sys
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

import lrtdvp

FORMAT = 1


def _git(*arguments: str) -> str | None:
    try:
        done = subprocess.run(
            ["git", *arguments],
            cwd=Path(__file__).parents[2],
            capture_output=True,
            text=True,
            check=True,
        )
    except (OSError, subprocess.CalledProcessError):
        return None
    return done.stdout.strip()


def origin() -> dict[str, Any]:
    packages = {name: version(name) for name in ("numpy", "scipy", "qutip", "numba")}
    return {
        "versions": {"python": platform.python_version(), "lrtdvp": lrtdvp.__version__, **packages},
        "commit": _git("rev-parse", "HEAD"),
        "uncommitted_changes": bool(
            _git("status", "--porcelain", "lrtdvp", "notebooks/paper/compute")
        ),
    }


def peak_memory() -> int:
    """This process's most resident bytes so far."""
    if sys.platform == "linux":  # There getrusage would count the parent's peak too.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS counts in bytes.


def computed(
    run: Callable[..., list[dict[str, Any]]], output: str | None, **parameters: Any
) -> pd.DataFrame:
    """Call `run`, and write its rows to `output` if there is one."""
    header = {"format": FORMAT, "parameters": parameters, **origin()}
    rows = run(**parameters)
    if output:
        lines = ",\n".join(
            json.dumps(row, allow_nan=False, default=lambda x: x.item()) for row in rows
        )
        Path(output).write_text(
            f'{json.dumps(header)[:-1]}, "rows": [\n{lines}\n]}}\n', encoding="utf-8"
        )
    return pd.DataFrame(rows)
