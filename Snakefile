"""Regenerate the paper's figures and check its claims. docs/pipeline.md lists the targets."""

import json
import sys
from pathlib import Path

import yaml
from snakemake.utils import validate

sys.path.insert(0, str(Path(workflow.basedir, "notebooks")))
from paper import provenance
from paper.config import COMPUTATIONS, FIGURES, REFERENCES, jobs, name_as_written, typed


configfile: "config/config.yaml"


report: "notebooks/captions/workflow.rst"


RUN = name_as_written(config["name"], workflow.configfiles, workflow.config_settings.config_args)
SETTINGS = typed(config) | {"name": RUN}
validate(SETTINGS, "config/schema.yaml")
JOBS = jobs(SETTINGS)

PYTHON = sys.executable
MODULE = "PYTHONPATH=notebooks {PYTHON:q} -m paper."
# A notebook runs in its own folder, with this checkout's solver and the kernel of this Python, and
# without the user's IPython profile.
PAPERMILL = (
    'PYTHONPATH="$PWD${{PYTHONPATH:+:$PYTHONPATH}}" JUPYTER_PATH={sys.prefix:q}/share/jupyter '
    'IPYTHONDIR="$PWD/.snakemake/ipython" {PYTHON:q} -m papermill --cwd notebooks --kernel python3 '
    "--start-timeout 300 --no-progress-bar --log-level WARNING --parameters_yaml {params.values:q} "
)


def values(**parameters):
    return yaml.safe_dump(parameters, default_flow_style=True, width=sys.maxsize).strip()


def job(wildcards):
    return JOBS[wildcards.dataset][wildcards.job]


def code(*names):
    return [f"notebooks/paper/{name}.py" for name in names]


def references(*datasets):
    tables = {REFERENCES[dataset] for dataset in datasets if dataset in REFERENCES}
    return expand("notebooks/paper/reference/{table}.csv", table=sorted(tables))


def data(run, datasets=COMPUTATIONS):
    if run == "redrawn":
        folders = [Path("results/published/data", dataset) for dataset in datasets]
        return [str(file) for folder in folders for file in sorted(folder.glob("*.json"))]
    return [f"results/{run}/data/{d}/{name}.json" for d in datasets for name in JOBS[d]]


def products(run):
    drawn = [figure for figure, dataset in FIGURES.items() if data(run, [dataset])]
    plots = expand("figures/{run}/{figure}.{kind}", run=run, figure=drawn, kind=["pdf", "png"])
    return [*plots, f"results/{run}/claims.md"]


def drawing(files, stem):
    return values(files=[f"../{file}" for file in files], output=f"../{stem}")


def first_seen(notebook):
    """Return a file that is as old as this version of the notebook's code is in this clone.

    Snakemake compares `params` only with its own records, and has none for copied data. This date
    makes it compute those again, or record them under --touch.
    """
    file = Path(".snakemake/code", provenance.recipe(notebook))
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    return str(file)


# Snakemake lists each folder only once, so all these files must be there before it plans.
STAMPS = {dataset: first_seen(f"compute_{name}.ipynb") for dataset, name in COMPUTATIONS.items()}


def committed_data(wildcards):
    """Snakemake asks for this only when it plans to publish, so a refusal comes before any job."""
    from paper.publish import require_commit

    require_commit()
    return data(RUN)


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
        lambda w: STAMPS[w.dataset],
    output:
        f"results/{RUN}/data/{{dataset}}/{{job}}.json",
    log:
        f"results/{RUN}/logs/{{dataset}}/{{job}}.ipynb",
    benchmark:
        f"results/{RUN}/costs/{{dataset}}/{{job}}.tsv"
    params:
        notebook=lambda w: job(w).notebook,
        # Snakemake does not track a parameter whose function takes more than the wildcards.
        values=lambda w: values(**job(w).parameters, output=f"../results/{RUN}/data/{w.dataset}/{w.job}.json"),
        code=lambda w: provenance.recipe(job(w).notebook),
    # Short jobs go first, so that a fault shows in minutes and not after hours.
    priority: lambda w: 1 / job(w).minutes
    threads: lambda w: job(w).threads
    resources:
        mem_mb=lambda w: job(w).mem_mb,
        runtime=lambda w: job(w).minutes,
        gpu=lambda w: job(w).gpus,
    shell:
        "LRTDVP_NOTEBOOK={params.notebook} " + PAPERMILL + "notebooks/{params.notebook} {log:q}"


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
        values=lambda w, input: drawing(input.data, f"figures/{w.run}/{w.figure}"),
    shell:
        PAPERMILL + "{input.notebook:q} {log:q}"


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
        values=lambda w, input: drawing(input.data, f"results/{w.run}/claims"),
    shell:
        PAPERMILL + "{input.notebook:q} {log:q}"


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
        sorted(Path("lrtdvp").rglob("*.py")),
        notebook="notebooks/{lesson}.ipynb",
    output:
        touch(f"results/{RUN}/{{lesson,tutorial[^/]*}}.done"),
    log:
        f"results/{RUN}/logs/{{lesson}}.ipynb",
    params:
        values=lambda w: values(**SETTINGS.get(w.lesson, {})),
    threads: 2
    shell:
        PAPERMILL + "{input.notebook:q} {log:q}"


rule publish:
    """Replace the published data, plots and claims with this run's, if it passes `check`."""
    input:
        products(RUN),
        references(*REFERENCES),
        data=committed_data,
    params:
        settings=lambda w: json.dumps(SETTINGS),
    shell:
        MODULE + "check {input.data:q} && " + MODULE + "publish {RUN:q} {params.settings:q}"


rule redraw:
    """Draw the published plots and claims again from the published data."""
    input:
        products("redrawn"),
    shell:
        MODULE + "publish redrawn"
