"""The workflow's config, fits and wiring. `.ci/run` runs the whole of it besides."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import yaml

from paper import analysis, check, claims, config, launch, scaling
from paper.data import PUBLISHED, load, reference

ROOT = Path(__file__).parents[1]
DEFAULT = yaml.safe_load((ROOT / "config/config.yaml").read_text(encoding="utf-8"))


def changed(**changes):
    return DEFAULT | {
        key: DEFAULT.get(key, {}) | value if isinstance(value, dict) else value
        for key, value in changes.items()
    }


@pytest.mark.parametrize(
    "file",
    ["config/ci.yaml", "config/full.yaml", "config/paper.yaml", "results/published/config.yaml"],
)
def test_the_shipped_configs_are_valid(file):
    settings = config.checked(changed(**yaml.safe_load((ROOT / file).read_text(encoding="utf-8"))))
    assert all(config.jobs(settings).values())


def test_numbers_may_be_strings():
    settings = config.checked(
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
        ({"fig2": {"eps_mx": 1}}, r"fig2.eps_mx.*Did you mean 'eps_max'"),
        ({"sed": 1}, "'sed'.*'seed'"),
        ({"fig2": {"eps_max": -1}}, "fig2.eps_max"),
        ({"fig2": {"time": "nan"}}, "fig2.time"),
        ({"fig2": {"time": "1,5"}}, "fig2.time"),
        ({"fig2": {"points": 2.5}}, "fig2.points"),
        ({"fig3": {"controls": ["leak"]}}, r"fig3.controls\[0\]"),
        ({"fig9": {"eps_min": 1}}, "fig9.eps_min"),
        ({"xyz": [{"lattice": [2, 2], "jy_to": 0.5}]}, r"xyz\[0\].jy_to"),
        ({"xyz": [{"lattice": [2, 2]}, {"lattice": [2, 2], "jy_from": 1}]}, r"xyz\[1\].*repeats"),
        ({"fig8": [{"cavities": 2}]}, r"fig8\[0\].*drives"),
        ({"name": "published"}, "'name'"),
    ],
)
def test_a_bad_config_names_its_key(changes, message):
    with pytest.raises(config.ConfigError, match=message):
        config.checked(changed(**changes))


@pytest.mark.parametrize("name", ["007", "2026_12_21", "2026-12-21", "1e3", "0x10", "no"])
def test_a_name_stays_as_it_was_written(tmp_path, name):
    file = tmp_path / "config.yaml"
    file.write_text(f"name: {name}")
    assert config.name_as_written(yaml.safe_load(name), [file], ["seed=2"]) == name
    assert config.name_as_written(8, [file], ["name=008"]) == "008"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_config_is_read_in_any_unicode_encoding(tmp_path, monkeypatch, encoding):
    monkeypatch.chdir(tmp_path)
    Path("mine.yaml").write_bytes("# α²\r\nseed: 2\r\n".encode(encoding))
    for arguments in (["--configfile", "mine.yaml"], ["--configfile=mine.yaml"]):
        file = launch.converted(arguments)[-1].removeprefix("--configfile=")
        assert yaml.safe_load(Path(file).read_text(encoding="utf-8")) == {"seed": 2}


def test_a_config_in_a_code_page_names_the_cause(tmp_path):
    (tmp_path / "mine.yaml").write_bytes("seed: 2\n# N²".encode("cp1252"))
    with pytest.raises(SystemExit, match=r"line 2.*Save it as UTF-8"):
        launch.as_utf8(str(tmp_path / "mine.yaml"))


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


def test_a_capped_point_is_extrapolated_to_no_residual():
    runs = [
        {"residual": r, "entropy": 2 - r, "delta_my": 0.5 + r / 50, "mz": -0.8 - r / 10}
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


def test_the_published_data_come_from_one_clean_commit():
    origin = yaml.safe_load((PUBLISHED.parent / "origin.yaml").read_text(encoding="utf-8"))
    jobs = [json.loads(file.read_bytes()) for file in PUBLISHED.glob("*/*.json")]
    assert len(jobs) == origin["jobs"]
    assert {(j["commit"], j["uncommitted_changes"]) for j in jobs} == {(origin["commit"], False)}


def test_data_files_of_the_first_release_are_still_read(tmp_path):
    shutil.unpack_archive(ROOT / "tests/data/ece4cf0/pipeline-data.zip", tmp_path)
    files = [str(file) for file in tmp_path.glob("*/*.json")]
    assert check.main(files) == 0
    assert claims.UNTESTED not in set(claims.table(files).verdict)


@pytest.fixture
def checkout(tmp_path):
    """A copy in a folder with spaces, whose computations and plots are stand-ins."""
    folder = tmp_path / "a folder"
    for name in ("lrtdvp", "notebooks", "config", "profiles"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "Snakefile", folder)
    stand_in(
        folder / "notebooks/compute_ising.ipynb",
        "open(output, 'w').write(f'{hx} {sys.executable}')",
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


def snakemake(folder, *arguments, target="figures/default/fig9.png", **environment):
    command = [
        sys.executable,
        "-P",
        "notebooks/paper/launch.py",
        "--cores",
        "1",
        *arguments,
        "--",
        target,
    ]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    return done.returncode, done.stdout + done.stderr


def planned(folder, *arguments):
    code, output = snakemake(folder, "--dry-run", *arguments)
    assert code == 0, output
    return [rule for rule in ("compute", "plot") if f"rule {rule}:" in output]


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
    assert (
        checkout / "results/default/data/fig9/ising.json"
    ).read_text() == f"0.5 {sys.executable}"

    assert planned(checkout, "--config", "fig9={hx: 0.5}", "fig2={time: 1}") == []
    assert planned(checkout) == ["compute", "plot"]
    for file, rules in (
        ("notebooks/compute_cats.ipynb", []),
        ("notebooks/paper/style.py", ["plot"]),
        ("lrtdvp/evolution/rank.py", ["compute", "plot"]),
    ):
        with (checkout / file).open("a") as stream:
            stream.write("\n")
        assert planned(checkout, "--configfile", "windows.yaml") == rules


def test_a_numeric_name_a_utf16_config_and_the_references_reach_the_plan(checkout):
    (checkout / "wide.yaml").write_text("fig10: [{modes: 1, photons: [9], tol: 1e-3}]", "utf-16")
    arguments = ["--dry-run", "--configfile", "wide.yaml", "--config", "name=007"]
    code, output = snakemake(checkout, *arguments, target="figures/007/fig10.png")
    assert code == 0, output
    assert "results/007/data/fig10/1-alpha2-9.json" in output
    assert "reference/cats.csv" in output


def test_a_failed_notebook_is_a_log_and_no_result(checkout):
    stand_in(checkout / "notebooks/compute_ising.ipynb", "open(output, 'w').write('half'); 1 / 0")
    assert snakemake(checkout)[0] != 0
    assert "ZeroDivisionError" in (checkout / "results/default/logs/fig9/ising.ipynb").read_text()
    assert not (checkout / "results/default/data/fig9/ising.json").exists()


def test_a_misspelt_key_stops_the_run_before_any_job(checkout):
    code, output = snakemake(checkout, "--config", "fig9={hz: 1}")
    assert code != 0
    assert "fig9.hz" in output
    assert not (checkout / "results").exists()


def finished_run(checkout):
    """Commit the checkout, and put in the files of a whole run at that commit."""
    (checkout / "notebooks/paper/check.py").write_text("")
    shutil.copy(ROOT / ".gitignore", checkout)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-C", checkout]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Start"]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    commit = subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()
    header = {"commit": commit, "uncommitted_changes": False, "seconds": 1, "peak_memory_gb": 1}
    jobs = config.jobs(config.checked(DEFAULT))
    data = [f"data/{dataset}/{job}.json" for dataset in jobs for job in jobs[dataset]]
    files = [f"results/default/{name}" for name in (*data, "data/fig9/stale.json")]
    files += [f"results/default/claims.{kind}" for kind in ("md", "csv", "html")]
    files += [f"figures/default/{name}.{end}" for name in config.FIGURES for end in ("pdf", "png")]
    for file in files:
        (checkout / file).parent.mkdir(parents=True, exist_ok=True)
        (checkout / file).write_text(json.dumps(header) if file.endswith("json") else file)
    return data, header


def test_publish_copies_the_run_and_its_config(checkout):
    data, header = finished_run(checkout)
    code, output = snakemake(checkout, target="publish")
    assert code == 0, output
    published = checkout / "results/published"
    assert {str(f.relative_to(published)) for f in published.rglob("*.json")} == set(data)
    assert yaml.safe_load((published / "config.yaml").read_text()) == config.checked(DEFAULT)
    assert yaml.safe_load((published / "origin.yaml").read_text())["commit"] == header["commit"]
    assert (checkout / "figures/published/fig9.pdf").read_text() == "figures/default/fig9.pdf"


def test_publish_refuses_other_commits_and_uncommitted_changes(checkout):
    data, header = finished_run(checkout)
    for file, change in zip(data, ({"commit": "abc"}, {"uncommitted_changes": True}), strict=False):
        (checkout / "results/default" / file).write_text(json.dumps(header | change))
    code, output = snakemake(checkout, target="publish")
    assert code != 0
    assert f"{data[0]} comes from commit abc" in output
    assert f"{data[1]} was computed with uncommitted changes" in output

    stand_in(checkout / "notebooks/compute_cats.ipynb", "pass")
    code, output = snakemake(checkout, target="publish")
    assert code != 0
    assert "Commit notebooks/compute_cats.ipynb first" in output
    assert not (checkout / "results/published").exists()
    assert not (checkout / "results/default/logs").exists()
