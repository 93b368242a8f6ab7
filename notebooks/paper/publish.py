"""Copy a finished run to the folders that are committed.

The arguments are its name and, unless only the plots are wanted, its config and data files.
"""

import json
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

RESULTS, FIGURES = Path("results/published"), Path("figures/published")


def copy_plots(run: str) -> None:
    for folder, pattern in ((FIGURES, "fig*.p*"), (RESULTS, "claims.*")):
        folder.mkdir(parents=True, exist_ok=True)
        for file in folder.with_name(run).glob(pattern):
            shutil.copyfile(file, folder / file.name)


def copy_run(run: str, files: Iterable[str], config: dict[str, Any]) -> None:
    """Only `files` are copied: the run's folder may also hold jobs of an earlier config."""
    staged = RESULTS.with_name(run) / "staged"
    shutil.rmtree(staged, ignore_errors=True)
    for file in map(Path, files):
        (staged / file.parent.name).mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, staged / file.parent.name / file.name)
    copy_plots(run)
    shutil.rmtree(RESULTS / "data", ignore_errors=True)
    staged.rename(RESULTS / "data")
    text = yaml.safe_dump(config, default_flow_style=None, sort_keys=False, width=100)
    (RESULTS / "config.yaml").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) > 2:
        copy_run(sys.argv[1], sys.argv[3:], json.loads(sys.argv[2]))
    else:
        copy_plots(sys.argv[1])
