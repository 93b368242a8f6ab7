"""The workflow's config, fits and wiring. `.ci/run` runs the whole of it besides."""

import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import stand_in as gpu
import yaml
from snakemake.exceptions import WorkflowError
from snakemake.utils import validate

from paper import analysis, check, claims, config, provenance, publish, record, scaling
from paper.data import PUBLISHED, load, reference

ROOT = Path(__file__).parents[1]
DEFAULT = yaml.safe_load((ROOT / "config/config.yaml").read_text(encoding="utf-8"))


def changed(**changes):
    return DEFAULT | {
        key: DEFAULT.get(key, {}) | value if isinstance(value, dict) else value
        for key, value in changes.items()
    }


def checked(given):
    settings = config.typed(given)
    validate(settings, str(ROOT / "config/schema.yaml"))
    config.jobs(settings)
    return settings


def shipped(file):
    return checked(changed(**yaml.safe_load((ROOT / file).read_bytes())))


@pytest.mark.parametrize(
    "file",
    ["config/ci.yaml", "config/full.yaml", "config/paper.yaml", "results/published/config.yaml"],
)
def test_the_shipped_configs_are_valid(file):
    assert all(config.jobs(shipped(file)).values())


def test_numbers_may_be_strings():
    settings = checked(
        changed(seed="3", fig2={"eps_max": "1e-3", "points": "1e2", "lattice": ["2", 2.0]})
    )
    assert settings["seed"] == 3
    assert (
        json.dumps([settings["fig2"][key] for key in ("eps_max", "points", "lattice")])
        == "[0.001, 100, [2, 2]]"
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fig2": {"eps_mx": 1}}, "'eps_mx' was unexpected"),
        ({"sed": 1}, "'sed' was unexpected"),
        ({"xyz": [{"lattice": [2, 2], "max_ranc": 5}]}, "'max_ranc' was unexpected"),
        ({"device": "cuda"}, r"instance\['device'\]"),
        ({"fig2": {"eps_max": -1}}, r"instance\['fig2'\]\['eps_max'\]"),
        ({"fig2": {"time": "nan"}}, r"instance\['fig2'\]\['time'\]"),
        ({"fig2": {"time": np.inf}}, r"instance\['fig2'\]\['time'\]"),
        ({"fig2": {"time": "1,5"}}, r"instance\['fig2'\]\['time'\]"),
        ({"fig2": {"points": 2.5}}, r"instance\['fig2'\]\['points'\]"),
        ({"fig3": {"controls": ["leak"]}}, r"instance\['fig3'\]\['controls'\]\[0\]"),
        ({"fig9": {"initial_rank": 8}}, "fig9.initial_rank"),
        ({"fig9": {"eps_min": 1}}, "fig9.eps_min"),
        ({"xyz": [{"lattice": [2, 2], "jy_to": 0.5}]}, r"xyz\[0\].jy_to"),
        ({"xyz": [{"lattice": [2, 2]}, {"lattice": [2, 2], "jy_from": 1}]}, r"xyz\[1\].*repeats"),
        ({"fig8": [{"cavities": 2}]}, r"(?s)drives.*instance\['fig8'\]\[0\]"),
        ({"name": "published"}, "'name'"),
    ],
)
def test_a_bad_config_names_its_key(changes, message):
    with pytest.raises((WorkflowError, SystemExit), match=message):
        checked(changed(**changes))


@pytest.mark.parametrize("name", ["007", "2026_12_21", "2026-12-21", "1e3", "0x10", "no"])
def test_a_name_stays_as_it_was_written(tmp_path, name):
    file = tmp_path / "config.yaml"
    file.write_text(f"name: {name}")
    assert config.name_as_written(yaml.safe_load(name), [file], ["seed=2"]) == name
    assert config.name_as_written(8, [file], ["name=008"]) == "008"


def test_only_the_large_jobs_go_to_the_gpu():
    def on_gpu(device):
        table = config.jobs(shipped("config/paper.yaml") | {"device": device})
        return {(d, name.split("-")[0]) for d in table for name in table[d] if table[d][name].gpus}

    assert on_gpu("cpu") == set()
    lattices = {("xyz", "4x3"), ("xyz", "4x4"), ("xyz", "5x4"), ("gap", "4x3")}
    assert on_gpu("gpu") == lattices | {("fig8", "3"), ("fig10", "3")}


@pytest.mark.parametrize(
    ("notebook", "parameters", "column", "table", "row"),
    [
        ("xyz_sweep", {"lattice": [3, 2], "couplings": [1.06]}, "mz", "xyz", "nx * ny == 6"),
        ("gap", {"couplings": [1.06], "max_rank": 63, "tol": 0.05}, "gap", "gap", "nx * ny == 6"),
        ("cavities", {"G": 5, "per_mode": [], "extra_levels": []}, "g12", "cavities", "G == 5"),
        ("cats", {"alpha2": 2, "extra_levels": []}, "p_z", "cats", "modes == 1 and alpha2 == 2"),
    ],
)
def test_a_notebook_uses_and_records_its_device(tmp_path, notebook, parameters, column, table, row):
    names, before = {}, gpu.traffic["products"]
    for cell in nbformat.read(ROOT / f"notebooks/compute_{notebook}.ipynb", 4).cells:
        if cell.cell_type == "code" and not cell.source.startswith("table.plot"):
            exec(cell.source, names)
        if "parameters" in cell.metadata.get("tags", ()):
            names |= parameters | {"device": "gpu", "output": tmp_path / "job.json"}
    assert gpu.traffic["products"] > before
    found = load(tmp_path.name, [tmp_path / "job.json"]).iloc[0]
    exact = reference(table).query(row + " and jy == 1.06" * ("jy" in found)).iloc[0]
    assert found.device == "gpu"
    assert found[column] == pytest.approx(exact[column], rel=0.01)


def test_peaks_and_fits_recover_a_closed_form():
    jy, frames = np.linspace(0.9, 1.1, 41), []
    for side in (2, 3, 4):
        centre = 1.06 - 0.2 / side
        curve = side**1.5 * 0.05 * np.tanh((jy - centre) / 0.05)
        frames.append(pd.DataFrame({"nx": side, "ny": side, "jy": jy, "s": curve}))
    peaks = scaling.peaks(pd.concat(frames), "s")
    assert scaling.critical_point(peaks).intercept.value == pytest.approx(1.06, abs=1e-3)
    assert scaling.power_law(peaks).slope.value == pytest.approx(1.5, abs=1e-2)


def test_the_error_of_jc_covers_a_wrong_form():
    length = np.array([4, 6, 9, 12, 16]) ** 0.5
    peaks = pd.DataFrame({"length": length, "jy": 1.04 - 0.4 / length**2, "jy_error": 0.0})
    jc = scaling.critical_point(peaks).intercept
    assert jc.error < abs(jc.value - 1.04) < 2 * jc.error


@pytest.mark.parametrize("column", ["entropy", "delta_my"])
def test_error_bars_are_of_the_size_of_the_real_errors(column):
    rows = scaling.with_errors(load("xyz")).merge(
        reference("xyz"), on=["nx", "ny", "jy"], suffixes=("", "_exact")
    )
    rounding = 1e-7
    shares = abs(rows[column] - rows[f"{column}_exact"]) / (rows[f"{column}_error"] + rounding)
    assert shares.max() < 2
    assert shares[rows.spins >= 9].median() > 0.25
    for _, sweep in rows.groupby("spins"):
        _, slope, error = scaling.slopes(sweep, column)
        exact = scaling.slopes(sweep, f"{column}_exact")[1]
        assert np.all(abs(slope - exact) < 2 * (error + rounding / 0.01))


@pytest.mark.parametrize("defect", ["imbalance", "residual"])
def test_a_capped_point_is_extrapolated_to_no_defect(defect):
    runs = [
        {defect: r, "entropy": 2 - r, "delta_my": 0.5 + r / 50, "mz": -0.8 - r / 10}
        for r in (0.01, 0.02, 0.05)
    ]
    point = runs[0] | {"rank": 100, "error_estimate": 0.002}
    rows = scaling.with_errors(pd.DataFrame([point | {"ladder": runs[1:]}, point]))
    assert rows.extrapolated.tolist() == [True, False]
    np.testing.assert_allclose(rows.entropy, [2, 1.99])
    np.testing.assert_allclose(rows.loc[0, ["delta_my", "mz"]].tolist(), [0.5, -0.8])


def test_a_steady_state_is_preferred_to_noise_as_the_reference():
    runs = [("lrtdvp", 8, -0.9815, 0), ("lrtdvp", 17, -0.9809, 0), ("lrtdvp", 32, -0.9807, 0)]
    runs += [("mcsolve", None, -0.982, 2e-3), ("steadystate", 900, -0.98, 1e-5)]
    rows = pd.DataFrame(runs, columns=["solver", "rank", "mz", "mz_error"]).assign(nx=4, ny=4, jy=1)
    for given, expected in ((rows, [17, "steadystate"]), (rows[:-1], [8, "largest rank"])):
        chosen = analysis.magnetisation_errors(given, reference("xyz")).query("chosen")
        assert chosen[["rank", "against"]].to_numpy().tolist() == [expected]


@pytest.mark.parametrize(
    ("values", "verdict"),
    [([1.1, 1.01], "holds"), ([1.1, 1.05], "cannot tell"), ([1.05, 1.05], "does not hold")],
)
def test_a_limit_is_reached_approached_or_missed(values, verdict):
    assert claims.plateau(pd.Series(values, [40, 60]), 1) == verdict


@pytest.mark.parametrize(
    ("dataset", "column"), [(None, None), ("xyz", "entropy"), ("fig8", "g12"), ("fig10", "p_z")]
)
def test_check_fails_on_wrong_physics(tmp_path, dataset, column):
    shutil.copytree(PUBLISHED, tmp_path, dirs_exist_ok=True)
    for file in tmp_path.glob(f"{dataset}/*.json"):
        content = json.loads(file.read_text(encoding="utf-8"))
        content["rows"] = [row | {column: 1.01 * row[column]} for row in content["rows"]]
        file.write_text(json.dumps(content))
    assert check.main(list(tmp_path.glob("*/*.json"))) == bool(dataset)


def test_a_sweep_that_stops_short_has_no_peak():
    exact = reference("xyz").query("jy <= 1.03")
    assert scaling.peaks(exact, "entropy").spins.tolist() == [4]


@pytest.mark.parametrize(("error", "sizes"), [(0.01, [12]), (0.2, [])])
def test_a_peak_within_its_error_bars_is_none(error, sizes):
    exact = reference("xyz").query("nx == 4 and ny == 3")
    rows = exact.assign(extrapolated=True, entropy_error=error * (exact.jy > 1.03))
    assert scaling.peaks(rows, "entropy").spins.tolist() == sizes


def test_bit_flips_below_their_bound_stay_out_of_the_fit():
    alpha2 = np.arange(2.0, 9.0)
    flips = np.exp(-2 * alpha2) * np.where(alpha2 > 5, 0.1, 1)
    gates = pd.concat(
        pd.DataFrame({"alpha2": alpha2, "run": run, "p_x_sign": flips, "error_bound": 1e-6})
        for run in ("lrtdvp", "looser", "larger_cutoff", "larger_cutoff")
    )
    assert analysis.suppression(gates).slope.value == pytest.approx(2)
    assert analysis.suppression(gates.assign(error_bound=1.0)) is None


@pytest.mark.parametrize(
    ("ours", "enough", "verdict"),
    [
        ((1.55, 0.02), True, "holds"),
        ((2.0, 0.02), True, "does not hold"),
        ((1.65, 0.3), True, "holds in part"),
        ((2.0, 0.3), True, "cannot tell"),
        ((1.6, 0.02), False, claims.UNTESTED),
    ],
)
def test_verdicts(ours, enough, verdict):
    assert (
        claims.agreement(
            "", analysis.Estimate(1.6, 0.1), analysis.Estimate(*ours), "", enough
        ).verdict
        == verdict
    )


def test_the_published_claims_follow_from_the_published_data():
    pd.testing.assert_frame_equal(
        claims.table(), pd.read_csv(PUBLISHED.parent / "claims.csv", keep_default_na=False)
    )


def test_the_published_data_come_from_one_solver_and_the_published_config():
    origin, settings = (
        yaml.safe_load((PUBLISHED.parent / f"{name}.yaml").read_bytes())
        for name in ("origin", "config")
    )
    files = {
        (f.parent.name, f.stem): json.loads(f.read_bytes()) for f in PUBLISHED.glob("*/*.json")
    }
    assert len(files) == origin["jobs"]
    for content in files.values():
        if content["format"] == 1:
            assert (content["commit"], content["uncommitted_changes"]) == (origin["commit"], False)
        else:
            assert content["sources"]["solver"] == origin["solver"]
    assert {key: {"device": "cpu"} | content["parameters"] for key, content in files.items()} == {
        (dataset, name): {"device": "cpu"} | job.parameters
        for dataset, named in config.jobs(checked(settings)).items()
        for name, job in named.items()
    }


@pytest.mark.parametrize("release", ["ece4cf0", "480219d", "7091313"])
def test_data_files_of_earlier_releases_are_still_read(release, tmp_path):
    shutil.unpack_archive(ROOT / "tests/data" / release / "pipeline-data.zip", tmp_path)
    files = [str(file) for file in tmp_path.glob("*/*.json")]
    assert check.main(files) == 0
    assert claims.UNTESTED not in set(claims.table(files).verdict)


@pytest.fixture
def checkout(tmp_path):
    """A copy in a folder with spaces, where figure 9's computation and plot are stand-ins."""
    folder = tmp_path / "a folder"
    for name in ("lrtdvp", "notebooks", "config", "profiles"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("Snakefile", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    stand_in(
        folder / "notebooks/compute_ising.ipynb",
        "from paper.record import Record\n"
        f"parameters = {{key: globals()[key] for key in {list(DEFAULT['fig9'])}}}\n"
        "Record(output, **parameters).save([{'python': sys.executable}])",
    )
    stand_in(
        folder / "notebooks/plot_fig9.ipynb",
        "[open(output + end, 'w') for end in ('.png', '.pdf')]",
    )
    return folder


def stand_in(path, code):
    cells = [
        nbformat.v4.new_code_cell("import sys", metadata={"tags": ["parameters"]}),
        nbformat.v4.new_code_cell(code),
    ]
    metadata = {"kernelspec": {"name": "python3", "display_name": "", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=metadata), path)


DATA = "results/default/data/fig9/ising.json"


def snakemake(folder, *arguments, target="figures/default/fig9.png", **environment):
    command = [sys.executable, "-m", "snakemake", "--cores", "1", "--retries", "0"]
    command += ["--max-jobs-per-timespan", "100/1s", *arguments, "--", *target.split()]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    return done.returncode, done.stdout + done.stderr


def started(folder, *arguments, **target):
    """How many jobs of each rule a run starts."""
    code, output = snakemake(folder, *arguments, **target)
    assert code == 0, output
    return Counter(re.findall(r"rule (compute|plot):", output))


def planned(folder, *arguments, **target):
    return started(folder, "--dry-run", *arguments, **target)


def append(file, text="\nchanged = True\n"):
    with file.open("a", encoding="utf-8") as stream:
        stream.write(text)


def git(folder, *arguments):
    user = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=0"]
    return subprocess.check_output(["git", *user, "-C", folder, *arguments], text=True).strip()


def commit(folder):
    for command in (["init", "--quiet"], ["add", "."], ["commit", "-m", "Go on"]):
        git(folder, *command)
    return git(folder, "rev-parse", "HEAD")


def test_only_what_changed_runs_again(checkout):
    # Another kernel of the same name must not be picked up.
    decoy = checkout / "jupyter/kernels/python3"
    decoy.mkdir(parents=True)
    (decoy / "kernel.json").write_text(
        '{"argv": ["false"], "display_name": "", "language": "python"}'
    )
    (checkout / "windows.yaml").write_bytes("\ufefffig9:\r\n  hx: 5e-1\r\n".encode())
    code, output = snakemake(
        checkout, "--configfile", "windows.yaml", JUPYTER_PATH=str(checkout / "jupyter")
    )
    assert code == 0, output
    rows = load("fig9", [checkout / "results/default/data/fig9/ising.json"])
    assert rows[["hx", "python"]].to_numpy().tolist() == [[0.5, sys.executable]]

    same, both = ["--configfile", "windows.yaml"], {"compute": 1, "plot": 1}
    append(checkout / "lrtdvp/ensemble.py", '"""A docstring."""  # And a comment.\n')
    assert planned(checkout, "--config", "fig9={hx: 0.5}", "fig2={time: 1}") == {}
    assert planned(checkout) == both
    assert planned(checkout, *same, "-F") == both
    assert planned(checkout, *same, "--forcerun", "compute") == both
    written = (checkout / DATA).stat().st_mtime
    assert started(checkout, *same, "--force", target=DATA) == {"compute": 1}
    assert (checkout / DATA).stat().st_mtime > written
    append(checkout / "notebooks/paper/style.py")
    assert planned(checkout, *same) == {"plot": 1}


def test_a_numeric_name_the_device_and_the_references_reach_the_plan(checkout):
    (checkout / "mine.yaml").write_text("fig10: [{modes: 3, photons: [9], tol: 1e-3}]")
    arguments = ["--dry-run", "--configfile", "mine.yaml", "--config", "name=007", "device=gpu"]
    code, output = snakemake(checkout, *arguments, target="figures/007/fig10.png")
    assert code == 0, output
    assert "results/007/data/fig10/3-alpha2-9.json" in output
    assert "gpu=1" in output
    assert "reference/cats.csv" in output


def test_figures_and_data_can_be_named_together(checkout):
    targets = "figures/default/fig9.png figures/default/fig2.png "
    targets += "results/default/data/xyz/2x2-jy0.9.json"
    assert planned(checkout, target=targets) == {"compute": 4, "plot": 2}


def test_a_failed_notebook_is_a_log_and_no_result(checkout):
    stand_in(checkout / "notebooks/compute_ising.ipynb", "open(output, 'w').write('half'); 1 / 0")
    assert snakemake(checkout)[0] != 0
    assert "ZeroDivisionError" in (checkout / "results/default/logs/fig9/ising.ipynb").read_text()
    assert not (checkout / "results/default/data/fig9/ising.json").exists()


def test_a_misspelt_key_stops_the_run_before_any_job(checkout):
    code, output = snakemake(checkout, "--config", "fig9={hz: 1}")
    assert code != 0
    assert "'hz' was unexpected" in output
    assert not (checkout / "results").exists()


@pytest.fixture
def finished(checkout, monkeypatch):
    """Commits the checkout and puts in the files of a whole run. Gives each data file's job."""
    (checkout / "notebooks/paper/check.py").write_text("")
    monkeypatch.setattr(provenance, "ROOT", checkout)
    monkeypatch.setattr(provenance, "_solver", cache(provenance._solver.__wrapped__))
    monkeypatch.setattr(provenance, "sources", cache(provenance.sources.__wrapped__))
    origin = {"commit": commit(checkout), "versions": provenance.versions()}
    monkeypatch.setattr(record, "origin", lambda: origin)
    jobs = {
        checkout / f"results/default/data/{dataset}/{name}.json": job
        for dataset, named in config.jobs(checked(DEFAULT)).items()
        for name, job in named.items()
    }
    for file, job in jobs.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        monkeypatch.setenv("LRTDVP_NOTEBOOK", job.notebook)
        record.Record(file, **job.parameters).save([])
        cost = checkout / f"results/default/costs/{file.parent.name}/{file.stem}.tsv"
        cost.parent.mkdir(parents=True, exist_ok=True)
        cost.write_text("s\tmax_rss\n3600\t2000\n")
    (checkout / "figures/default").mkdir(parents=True)
    products = [f"results/default/claims.{kind}" for kind in ("md", "csv", "html")]
    products += [
        f"figures/default/{name}.{end}" for name in config.FIGURES for end in ("pdf", "png")
    ]
    for file in products:
        (checkout / file).write_text(file)
    return jobs


def test_a_data_file_depends_on_what_computed_it(checkout, finished, monkeypatch):
    def recipes():
        provenance._solver.cache_clear()
        provenance.sources.cache_clear()
        return {file.parent.name: provenance.recipe(job.notebook) for file, job in finished.items()}

    def outdated():
        return {dataset for dataset, _ in recipes().items() - before.items()}

    before = recipes()

    def add_cell(cell):
        notebook = nbformat.read(checkout / "notebooks/compute_cats.ipynb", 4)
        notebook.cells.append(cell)
        nbformat.write(notebook, checkout / "notebooks/compute_cats.ipynb")

    add_cell(nbformat.v4.new_markdown_cell("Prose."))
    add_cell(nbformat.v4.new_code_cell("# A comment."))
    for file in ("Snakefile", "notebooks/plot_fig2.ipynb", "notebooks/paper/scaling.py"):
        append(checkout / file)
    solver = checkout / "lrtdvp/ensemble.py"
    solver.write_bytes(solver.read_bytes().replace(b"\n", b"\r\n"))
    for file in checkout.glob("lrtdvp/*/*.py"):
        file.write_bytes(re.sub(rb'(?m)^( *""")(?=[A-Z])', rb"\1Note. ", file.read_bytes()))
    assert outdated() == set()
    with monkeypatch.context() as patch:
        upgraded = provenance.versions() | {"scipy": "99"}
        patch.setattr(provenance, "versions", lambda: upgraded)
        assert outdated() == set(config.COMPUTATIONS)
    add_cell(nbformat.v4.new_code_cell("%time pass"))
    assert outdated() == {"fig10"}
    append(checkout / "notebooks/paper/spins.py")
    assert outdated() == {"fig10", "fig2", "fig3", "fig11"}


def test_copied_data_are_taken_up_by_touch_until_the_solver_changes(checkout, finished):
    next(iter(finished)).unlink()
    assert planned(checkout, target="all")["compute"] == len(finished)
    started(checkout, "--touch", target="figures/default/fig10.png")
    assert planned(checkout, target="figures/default/fig10.png") == {}
    append(checkout / "lrtdvp/ensemble.py")
    os.utime(checkout / "lrtdvp/ensemble.py", (0, 0))
    assert planned(checkout, target="all")["compute"] == len(finished)


def test_publish_copies_the_run(checkout, finished):
    data, published = checkout / "results/default/data", checkout / "results/published"
    (data / "fig9/of-an-earlier-config.json").write_text("{}")
    (checkout / "README.md").write_text("Later.")
    published_at = commit(checkout)
    started(checkout, "--touch", "--cores", "16", target="all")
    assert started(checkout, target="publish") == {}
    assert set(published.rglob("*.json")) == {
        published / file.relative_to(data.parent) for file in finished
    }
    assert yaml.safe_load((published / "config.yaml").read_text()) == checked(DEFAULT)
    origin = yaml.safe_load((published / "origin.yaml").read_text())
    assert origin["commit"] == published_at
    assert (origin["hours_of_all_jobs"], origin["peak_memory_gb_of_one_job"]) == (
        len(finished),
        2.1,
    )
    assert (checkout / "figures/published/fig9.pdf").read_text() == "figures/default/fig9.pdf"


def test_publish_refuses_uncommitted_code_and_data_of_another_solver(
    checkout, finished, monkeypatch
):
    append(checkout / "lrtdvp/ensemble.py")
    append(checkout / "notebooks/plot_fig2.ipynb")
    code, output = snakemake(checkout, target="publish")
    assert code != 0
    assert "Commit lrtdvp/ensemble.py first" in output
    assert not (checkout / "results/default/logs").exists()

    commit(checkout)  # As if that had happened while the last jobs ran.
    monkeypatch.chdir(checkout)
    provenance._solver.cache_clear()
    provenance.sources.cache_clear()
    with pytest.raises(SystemExit, match=r"(?s)from other code.*ising\.json"):
        publish.copy_run("default", checked(DEFAULT))
    assert not (checkout / "results/published").exists()
