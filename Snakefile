"""Regenerate the paper's figures and check its claims. docs/pipeline.md lists the targets."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(workflow.basedir, "notebooks")))
from paper.config import COMPUTATIONS, FIGURES, REFERENCES, SPIN_EVOLUTIONS
from paper.config import ConfigError, checked, jobs, name_as_written
from paper.launch import as_utf8

DEFAULTS, GIVEN = as_utf8("config/config.yaml"), workflow.config_settings


configfile: DEFAULTS


report: "notebooks/captions/workflow.rst"


try:
    NAME = name_as_written(config.get("name"), [DEFAULTS, *GIVEN.configfiles], GIVEN.config_args)
    SETTINGS = checked(config | {"name": NAME})
except ConfigError as error:
    raise WorkflowError(str(error)) from None

RUN, JOBS, PYTHON = SETTINGS["name"], jobs(SETTINGS), sys.executable
SOLVER = sorted(Path("lrtdvp").rglob("*.py"))
# Notebooks run in their own folder, from which the other files lie one level up.
NOTEBOOK = "{PYTHON:q} -P notebooks/paper/runner.py {input.notebook:q} {log:q} {params.values:q}"
# Not a `run` block, for which Snakemake starts Python by a path that may not hold spaces.
MODULE = "PYTHONPATH=notebooks {PYTHON:q} -m paper."


def code(*names):
    return [f"notebooks/paper/{name}.py" for name in names]


def references(*datasets):
    return sorted({f"notebooks/paper/reference/{REFERENCES[d]}.csv" for d in datasets if d in REFERENCES})


def data(run, datasets=COMPUTATIONS):
    if run == "redrawn":
        return [str(f) for d in datasets for f in sorted(Path("results/published/data", d).glob("*.json"))]
    return [f"results/{run}/data/{d}/{job}.json" for d in datasets for job in JOBS[d]]


def products(run):
    drawn = [figure for figure, dataset in FIGURES.items() if data(run, [dataset])]
    plots = expand("figures/{run}/{figure}.{kind}", run=run, figure=drawn, kind=["pdf", "png"])
    return [*plots, f"results/{run}/claims.md"]


def publishable(wildcards):
    """Snakemake asks for this only when it plans to publish, so the refusal comes before any job."""
    from paper.publish import refusal

    if reason := refusal(data(RUN)):
        sys.exit(reason)
    return data(RUN)


def job(wildcards):
    return JOBS[wildcards.dataset][wildcards.job]


def computing(wildcards):
    # Snakemake would not rerun on a change of these if the function took `output` as well.
    output = f"../results/{RUN}/data/{wildcards.dataset}/{wildcards.job}.json"
    return json.dumps(job(wildcards).parameters | {"output": output}, sort_keys=True)


def drawing(files, stem):
    return json.dumps({"files": [f"../{file}" for file in files], "output": f"../{stem}"})


# Under its default limit of 100 jobs a second, Snakemake wakes once more each second for every job
# that has finished, which comes to a third of a core in a long run. Any other limit is kept.
onstart:
    limit = workflow.scheduling_settings.max_jobs_per_timespan
    if limit and (limit.max_jobs, limit.timespan) == (100, 1):
        workflow.scheduler.job_rate_limiter = None


wildcard_constraints:
    run=f"{RUN}|redrawn",
    figure="|".join(FIGURES),


localrules:
    all,
    check,
    publish,
    redraw,


rule all:
    input:
        products(RUN),


rule compute:
    input:
        SOLVER,
        code("record"),
        lambda w: code("spins") if w.dataset in SPIN_EVOLUTIONS else [],
        notebook=lambda w: f"notebooks/compute_{COMPUTATIONS[w.dataset]}.ipynb",
    output:
        f"results/{RUN}/data/{{dataset}}/{{job}}.json",
    log:
        f"results/{RUN}/logs/{{dataset}}/{{job}}.ipynb",
    params:
        values=computing,
    # Short jobs go first, so that a fault shows in minutes and not after hours.
    priority: lambda w: 1 / job(w).minutes
    threads: lambda w: job(w).threads
    resources:
        mem_mb=lambda w: job(w).mem_mb,
        runtime=lambda w: job(w).minutes,
    shell:
        NOTEBOOK


rule plot:
    input:
        code("data", "style", "analysis", "scaling"),
        lambda w: references(FIGURES[w.figure]),
        data=lambda w: data(w.run, [FIGURES[w.figure]]),
        notebook="notebooks/plot_{figure}.ipynb",
    output:
        report(
            "figures/{run}/{figure}.png",
            caption="notebooks/captions/figure.rst",
            category="Figures",
            labels=lambda w: {"figure": w.figure.removeprefix("fig").zfill(2)},
        ),
        "figures/{run}/{figure}.pdf",
    log:
        "results/{run}/logs/{figure}.ipynb",
    params:
        values=lambda w: drawing(data(w.run, [FIGURES[w.figure]]), f"figures/{w.run}/{w.figure}"),
    shell:
        NOTEBOOK


rule claims:
    input:
        code("data", "analysis", "scaling", "claims"),
        references("xyz"),
        data=lambda w: data(w.run),
        notebook="notebooks/claims.ipynb",
    output:
        report("results/{run}/claims.html", caption="notebooks/captions/claims.rst", category="Claims"),
        "results/{run}/claims.md",
        "results/{run}/claims.csv",
    log:
        "results/{run}/logs/claims.ipynb",
    params:
        values=lambda w: drawing(data(w.run), f"results/{w.run}/claims"),
    shell:
        NOTEBOOK


rule check:
    """Compare the run's data with exact values."""
    input:
        references(*REFERENCES),
        data=data(RUN),
    shell:
        MODULE + "check {input.data:q}"


rule tutorial:
    input:
        [f"results/{RUN}/{file.stem}.done" for file in Path("notebooks").glob("tutorial*.ipynb")],


rule lesson:
    input:
        SOLVER,
        notebook="notebooks/{lesson}.ipynb",
    output:
        touch(f"results/{RUN}/{{lesson,tutorial[^/]*}}.done"),
    log:
        f"results/{RUN}/logs/{{lesson}}.ipynb",
    params:
        values=lambda w: json.dumps(SETTINGS.get(w.lesson, {})),
    threads: 2
    shell:
        NOTEBOOK


rule publish:
    """Replace the published data, plots and claims with this run's, if it passes `check`."""
    input:
        products(RUN),
        references(*REFERENCES),
        data=publishable,
    params:
        settings=lambda w: json.dumps(SETTINGS),
    shell:
        MODULE + "check {input.data:q} && " + MODULE + "publish {RUN:q} {params.settings:q} {input.data:q}"


rule redraw:
    """Draw the published plots and claims again from the published data."""
    input:
        products("redrawn"),
    shell:
        MODULE + "publish redrawn"
