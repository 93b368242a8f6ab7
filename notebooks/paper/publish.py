"""Copy a finished run to the folders that are committed: python -m paper.publish RUN [...].

After the run's name come, unless only the plots are wanted, its config and its data files.
"""

import json
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from . import record

RESULTS, FIGURES = Path("results/published"), Path("figures/published")


def _content(file: str) -> dict[str, Any]:
    return json.loads(Path(file).read_text(encoding="utf-8"))


def _fault(file: str, commit: str) -> str | None:
    try:
        content = _content(file)
    except (FileNotFoundError, json.JSONDecodeError):
        return None  # Its job is still to run, or was killed and will run again.
    if content["commit"] != commit:
        return f"comes from commit {content['commit'] or 'unknown':.7}"
    return "was computed with uncommitted changes" if content["uncommitted_changes"] else None


def refusal(files: Sequence[str]) -> str | None:
    """Why these data would not all come from the commit that is checked out, if so."""
    if not (commit := record.commit()):
        return "Cannot publish: this is not a git checkout, so the data would name no commit."
    if changed := record.uncommitted():
        return f"Cannot publish with uncommitted changes. Commit {', '.join(changed)} first."
    if faults := [f"{file} {fault}" for file in files if (fault := _fault(file, commit))]:
        return (
            f"Cannot publish: these files do not come from commit {commit:.7} as it is. Delete "
            "them to compute them again, or check out their commit.\n" + "\n".join(faults)
        )
    return None


def copy_plots(run: str) -> None:
    for folder, pattern in ((FIGURES, "*.p[nd][gf]"), (RESULTS, "claims.*")):
        folder.mkdir(parents=True, exist_ok=True)
        for file in folder.glob(pattern):
            file.unlink()
        for file in folder.with_name(run).glob(pattern):
            shutil.copyfile(file, folder / file.name)


def _origin(files: Sequence[str]) -> dict[str, Any]:
    """The one commit, and what the jobs were measured to cost."""
    jobs = [_content(file) for file in files]
    return {
        "commit": jobs[0]["commit"],
        "jobs": len(jobs),
        "hours_of_all_jobs": round(sum(job["seconds"] for job in jobs) / 3600, 2),
        "peak_memory_gb_of_one_job": round(max(job["peak_memory_gb"] for job in jobs), 1),
    }


def copy_run(run: str, files: Sequence[str], config: dict[str, Any]) -> None:
    """Only `files` are copied: the run's folder may also hold jobs of an earlier config."""
    if reason := refusal(files):
        raise SystemExit(reason)
    staged, origin = RESULTS.with_name(run) / "staged", _origin(files)
    shutil.rmtree(staged, ignore_errors=True)
    for file in map(Path, files):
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
        copy_run(sys.argv[1], sys.argv[3:], json.loads(sys.argv[2]))
    else:
        copy_plots(sys.argv[1])
