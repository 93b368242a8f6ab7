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

from paper import analysis, claims, config
from paper.data import PUBLISHED, reference

ROOT = Path(__file__).parents[1]
DEFAULT = yaml.safe_load((ROOT / "config/config.yaml").read_text(encoding="utf-8"))


def changed(**changes):
    return DEFAULT | {
        key: DEFAULT[key] | value if isinstance(value, dict) else value
        for key, value in changes.items()
    }


@pytest.mark.parametrize(
    "file", ["config/ci.yaml", "config/paper.yaml", "results/published/config.yaml"]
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


def test_peaks_and_fits_recover_a_closed_form():
    jy, frames = np.linspace(0.9, 1.1, 41), []
    for side in (2, 3, 4):
        centre = 1.06 - 0.2 / side
        curve = side**1.5 * 0.05 * np.tanh((jy - centre) / 0.05)
        frames.append(
            pd.DataFrame({"nx": side, "ny": side, "jy": jy, "s": curve, "s_smaller": curve})
        )
    peaks = analysis.peaks(pd.concat(frames), "s")
    assert analysis.critical_point(peaks).intercept.value == pytest.approx(1.06, abs=1e-3)
    assert analysis.power_law(peaks).slope.value == pytest.approx(1.5, abs=1e-2)


def test_a_sweep_that_stops_short_has_no_peak():
    exact = reference("xyz").query("jy <= 1.03").assign(entropy_smaller=lambda rows: rows.entropy)
    assert analysis.peaks(exact, "entropy").spins.tolist() == [4]


def test_bit_flips_below_their_bound_stay_out_of_the_fit():
    alpha2 = np.arange(2.0, 9.0)
    flips = np.exp(-2 * alpha2) * np.where(alpha2 > 5, 0.1, 1)
    gates = pd.concat(
        pd.DataFrame({"alpha2": alpha2, "run": run, "p_x_sign": flips, "error_bound": 1e-6})
        for run in ("lrtdvp", "looser")
    )
    assert analysis.suppression(gates).slope.value == pytest.approx(2)
    assert analysis.suppression(gates.assign(error_bound=1.0)) is None


@pytest.mark.parametrize(
    ("ours", "enough", "verdict"),
    [
        ((1.55, 0.02), True, "holds"),
        ((2.0, 0.02), True, "does not hold"),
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
        "-m",
        "snakemake",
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
        ("notebooks/paper/style.py", ["plot"]),
        ("lrtdvp/evolution/rank.py", ["compute", "plot"]),
    ):
        with (checkout / file).open("a") as stream:
            stream.write("# Edited.\n")
        assert planned(checkout, "--configfile", "windows.yaml") == rules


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


def test_publish_copies_the_run_and_its_config(checkout):
    settings = config.checked(DEFAULT)
    data = [f"data/{d}/{job}.json" for d, jobs in config.jobs(settings).items() for job in jobs]
    files = [f"results/default/{name}" for name in (*data, "data/fig9/stale.json")]
    files += [f"results/default/claims.{kind}" for kind in ("md", "csv", "html")]
    files += [f"figures/default/fig{n}.{kind}" for n in config.FIGURES for kind in ("pdf", "png")]
    for file in files:
        (checkout / file).parent.mkdir(parents=True, exist_ok=True)
        (checkout / file).write_text(file)
    code, output = snakemake(checkout, target="publish")
    assert code == 0, output
    published = checkout / "results/published"
    assert {str(f.relative_to(published)) for f in published.rglob("*.json")} == set(data)
    assert yaml.safe_load((published / "config.yaml").read_text()) == settings
    assert (checkout / "figures/published/fig9.pdf").read_text() == "figures/default/fig9.pdf"
