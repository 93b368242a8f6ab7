"""Regenerate the paper's figures and check its claims. docs/pipeline.md lists the targets."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(workflow.basedir, "notebooks")))
from paper.config import COMPUTATIONS, FIGURES, ConfigError, checked, jobs


configfile: "config/config.yaml"


report: "notebooks/captions/workflow.rst"


try:
    SETTINGS = checked(config)
except ConfigError as error:
    raise WorkflowError(str(error)) from None

RUN, JOBS, PYTHON = SETTINGS["name"], jobs(SETTINGS), sys.executable
SOLVER = sorted(Path("lrtdvp").rglob("*.py"))
# Notebooks run in their own folder, from which the other files lie one level up.
NOTEBOOK = "{PYTHON:q} -P notebooks/paper/runner.py {input.notebook:q} {log:q} {params.values:q}"
# Not a `run` block, for which Snakemake starts Python by a path that may not hold spaces.
PUBLISH = "{PYTHON:q} -P notebooks/paper/publish.py"


def code(*names):
    return [f"notebooks/paper/{name}.py" for name in names]


def data(run, datasets=COMPUTATIONS):
    if run == "redrawn":
        return [str(f) for d in datasets for f in sorted(Path("results/published/data", d).glob("*.json"))]
    return [f"results/{run}/data/{d}/{job}.json" for d in datasets for job in JOBS[d]]


def products(run):
    plots = expand("figures/{run}/fig{n}.{kind}", run=run, n=FIGURES, kind=["pdf", "png"])
    return [*plots, f"results/{run}/claims.md"]


def job(wildcards):
    return JOBS[wildcards.dataset][wildcards.job]


def computing(wildcards):
    # Snakemake would not rerun on a change of these if the function took `output` as well.
    output = f"../results/{RUN}/data/{wildcards.dataset}/{wildcards.job}.json"
    return json.dumps(job(wildcards).parameters | {"output": output}, sort_keys=True)


def drawing(files, stem):
    return json.dumps({"files": [f"../{file}" for file in files], "output": f"../{stem}"})


wildcard_constraints:
    run=f"{RUN}|redrawn",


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
        code("record", "compute/spins", "compute/steady"),
        lambda w: code(f"compute/{COMPUTATIONS[w.dataset]}"),
        notebook=lambda w: f"notebooks/compute_{COMPUTATIONS[w.dataset]}.ipynb",
    output:
        f"results/{RUN}/data/{{dataset}}/{{job}}.json",
    log:
        f"results/{RUN}/logs/{{dataset}}/{{job}}.ipynb",
    params:
        values=computing,
    threads: lambda w: job(w).threads
    resources:
        mem_mb=lambda w: job(w).mem_mb,
        runtime=lambda w: job(w).minutes,
    shell:
        NOTEBOOK


rule plot:
    input:
        code("data", "style", "analysis"),
        data=lambda w: data(w.run, [FIGURES[int(w.n)]]),
        notebook="notebooks/plot_fig{n}.ipynb",
    output:
        report(
            "figures/{run}/fig{n}.png",
            caption="notebooks/captions/figure.rst",
            category="Figures",
            labels=lambda w: {"figure": f"{int(w.n):02}"},
        ),
        "figures/{run}/fig{n}.pdf",
    log:
        "results/{run}/logs/fig{n}.ipynb",
    params:
        values=lambda w: drawing(data(w.run, [FIGURES[int(w.n)]]), f"figures/{w.run}/fig{w.n}"),
    shell:
        NOTEBOOK


rule claims:
    input:
        code("data", "analysis", "claims"),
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
        data(RUN),
    shell:
        "PYTHONPATH=notebooks {PYTHON:q} -m paper.check {input:q}"


rule tutorial:
    input:
        SOLVER,
        notebook="notebooks/tutorial.ipynb",
    output:
        touch(f"results/{RUN}/tutorial.done"),
    log:
        f"results/{RUN}/logs/tutorial.ipynb",
    params:
        values=lambda w: "{}",
    threads: 2
    shell:
        NOTEBOOK


rule publish:
    """Replace the published data, plots and claims with this run's."""
    input:
        products(RUN),
        data=data(RUN),
    params:
        settings=lambda w: json.dumps(SETTINGS),
    shell:
        PUBLISH + " {RUN:q} {params.settings:q} {input.data:q}"


rule redraw:
    """Draw the published plots and claims again from the published data."""
    input:
        products("redrawn"),
    shell:
        PUBLISH + " redrawn"
