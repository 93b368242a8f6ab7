"""Copy a finished run to the folders that are committed: python -m paper.publish RUN [CONFIG].

The config is in JSON. Without it, only the plots and claims are copied.
"""

import json
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from . import provenance, record
from .config import Job, jobs

RESULTS, FIGURES = Path("results/published"), Path("figures/published")


def require_commit() -> None:
    """Refuse to publish if no commit would hold the code behind the data."""
    if not record.commit():
        sys.exit("Cannot publish: this is not a git checkout, so the data would name no commit.")
    if changed := record.uncommitted():
        sys.exit(f"Cannot publish with uncommitted changes. Commit {', '.join(changed)} first.")


def _is_current(file: Path, job: Job) -> bool:
    """Return whether the file is what this checkout computes. --touch cannot make it so."""
    content = json.loads(file.read_bytes())
    return (
        content.get("sources") == provenance.sources(job.notebook)
        and content["parameters"] == job.parameters
        and provenance.versions().items() <= content["versions"].items()
    )


def copy_plots(run: str) -> None:
    for folder, pattern in ((FIGURES, "*.p[nd][gf]"), (RESULTS, "claims.*")):
        folder.mkdir(parents=True, exist_ok=True)
        for file in folder.glob(pattern):
            file.unlink()
        for file in folder.with_name(run).glob(pattern):
            shutil.copyfile(file, folder / file.name)


def _origin(files: Sequence[Path]) -> dict[str, Any]:
    """Return a commit that holds the code behind every file, and what the jobs have cost."""
    tables = [f.parents[2] / "costs" / f.parent.name / f"{f.stem}.tsv" for f in files]
    costs = pd.concat(pd.read_csv(table, sep="\t") for table in tables)
    return {
        "commit": record.commit(),
        "solver": json.loads(files[0].read_bytes())["sources"]["solver"],
        "jobs": len(files),
        "hours_of_all_jobs": round(float(costs.s.sum()) / 3600, 2),
        "peak_memory_gb_of_one_job": round(float(costs.max_rss.max()) * 2**20 / 1e9, 1),
    }


def copy_run(run: str, config: dict[str, Any]) -> None:
    """Only the config's jobs are copied: the run's folder may also hold earlier ones."""
    require_commit()
    files = {
        RESULTS.with_name(run) / "data" / dataset / f"{name}.json": job
        for dataset, named in jobs(config).items()
        for name, job in named.items()
    }
    if stale := [str(file) for file, job in files.items() if not _is_current(file, job)]:
        sys.exit(
            "Cannot publish. These come from other code, packages or parameters, so delete them "
            "and run again:\n" + "\n".join(stale)
        )
    staged, origin = RESULTS.with_name(run) / "staged", _origin(list(files))
    shutil.rmtree(staged, ignore_errors=True)
    for file in files:
        (staged / file.parent.name).mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, staged / file.parent.name / file.name)
    copy_plots(run)
    shutil.rmtree(RESULTS / "data", ignore_errors=True)
    staged.rename(RESULTS / "data")
    for name, content, flow in (("config", config, None), ("origin", origin, False)):
        text = yaml.safe_dump(content, default_flow_style=flow, sort_keys=False, width=100)
        (RESULTS / f"{name}.yaml").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    if len(sys.argv) > 2:
        copy_run(sys.argv[1], json.loads(sys.argv[2]))
    else:
        copy_plots(sys.argv[1])
