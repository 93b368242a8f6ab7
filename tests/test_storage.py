"""`save`, `load` and pickles."""

import copy
import json
import os
import pickle
import pickletools
import runpy
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import qutip
from systems import assert_within_bound, distance, exact, kerr

import lrtdvp

DATA = Path(__file__).parent / "data"
OLD = DATA / "ece4cf0"
FACTORED = {"equations": "factor", "store_states": True, "symmetries": []}
MODEL = lrtdvp.models.xyz(2, 2)
ARGUMENTS = MODEL.H, MODEL.psi0, [0, 0.5, 1], MODEL.c_ops


@pytest.fixture(scope="module")
def result():
    e_ops = {
        "mz": MODEL.observables["mz"],
        3: MODEL.c_ops[0],
        ("spin", 0): lambda t, rho: rho.ptrace(0),
        "odd": lambda t, rho: {"t": t, "populations": rho.diag()[:2].tolist(), "none": None},
    }
    return lrtdvp.mesolve(
        *ARGUMENTS, e_ops=e_ops, options=FACTORED | {"symmetries": MODEL.symmetries}
    )


def test_a_result_comes_back_whole(result, tmp_path):
    lrtdvp.save(result, tmp_path / "run.dat")
    loaded = lrtdvp.load(str(tmp_path / "run.dat"))
    assert [file.name for file in tmp_path.iterdir()] == ["run.dat"]
    for name in ("times", "states", "e_data", "stats", "options", "final_state"):
        assert getattr(loaded, name) == getattr(result, name)
    for name in ("rank", "chi", "error_bound"):
        assert np.array_equal(getattr(loaded, name), getattr(result, name))


def test_error_estimates_are_kept(result, tmp_path):
    twin = copy.copy(result)
    twin.expect_error = np.array([1e-3, 0, np.nan, np.nan])
    lrtdvp.save(twin, tmp_path / "run")
    np.testing.assert_equal(lrtdvp.load(tmp_path / "run").expect_error, twin.expect_error)


@pytest.mark.parametrize("dtype", ["Dense", "CSR"])
def test_ordinary_objects_keep_their_dims_and_stats(dtype, tmp_path):
    rho = qutip.rand_dm([2, 3], seed=0).to(dtype)
    for state in (rho, qutip.operator_to_vector(rho), qutip.to_choi(qutip.spre(rho))):
        state.stats = {"converged": np.True_, "rank": 6}
        lrtdvp.save(state, tmp_path / "state")
        loaded = lrtdvp.load(tmp_path / "state")
        assert (loaded, loaded.superrep, loaded.stats) == (state, state.superrep, state.stats)


def test_states_come_back_whole(tmp_path):
    a, b = qutip.enr_destroy([3, 3], 2)
    restricted = lrtdvp.mesolve(
        a.dag() * b + b.dag() * a, qutip.enr_fock([3, 3], 2, [2, 0]), [0, 1], [a]
    )
    steady = lrtdvp.steadystate(*kerr()[::2])
    for state in (MODEL.psi0, restricted.final_state, steady):
        lrtdvp.save(state, tmp_path / "state")
        assert lrtdvp.load(tmp_path / "state") == state
    assert lrtdvp.load(tmp_path / "state").stats == steady.stats


def test_version_1_files_open(tmp_path):
    """These files are never regenerated: every later release has to read them."""
    loaded, truth = lrtdvp.load(DATA / "result-v1.npz"), exact(*ARGUMENTS, e_ops=MODEL.observables)
    assert loaded.times == [0, 0.5, 1]
    assert_within_bound(loaded, truth, 1e-4)
    np.testing.assert_allclose(loaded.e_data["mz"], truth.e_data["mz"], atol=2e-4)
    steady = lrtdvp.load(DATA / "state-v1.npz")
    assert steady.stats["converged"]
    assert distance(steady, qutip.steadystate(MODEL.H, MODEL.c_ops)) < 1e-3
    (tmp_path / "run").write_bytes((DATA / "checkpoint-v1.npz").read_bytes())
    assert_within_bound(
        lrtdvp.mesolve(*ARGUMENTS, options={"checkpoint_file": tmp_path / "run"}), truth, 1e-3
    )


def test_damage_is_reported_or_harmless(result, tmp_path):
    path = tmp_path / "run"
    lrtdvp.save(result, path)
    whole, refused = path.read_bytes(), 0
    flipped = [
        whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(0, len(whole), 211)
    ]
    for content in (b"", b"text", whole[:100], whole[:-30], *flipped):
        path.write_bytes(content)
        try:
            loaded = lrtdvp.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:  # The byte was a time stamp or the like.
            assert (loaded.states, loaded.e_data) == (result.states, result.e_data)
    assert refused > len(flipped) / 2


@pytest.mark.parametrize("wrong", [10**9, -1])
@pytest.mark.parametrize("name", ["orbit", "element", "leaders", "labels", "ranks", "indices"])
def test_an_index_out_of_range_is_refused(result, name, wrong, tmp_path):
    """The checksums hold, as in a file that another program has written."""
    path = tmp_path / "state.npz"
    lrtdvp.save(MODEL.H.to("CSR") if name == "indices" else result.final_state, path)
    entries = dict(np.load(path))
    fields = json.loads(entries["header"].tobytes())["content"]["qobj"]
    fields = fields if name == "indices" else fields["factors"]["factors"]
    entries[fields[name]["array"]].flat[0] = wrong if name != "labels" else min(wrong, 10**4)
    np.savez(path, **entries)
    with pytest.raises(ValueError, match="damaged"):
        lrtdvp.load(path)


def test_a_newer_file_is_named_as_such(tmp_path):
    header = json.dumps({"format": "lrtdvp", "version": 2}).encode()
    np.savez(tmp_path / "new.npz", header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        lrtdvp.load(tmp_path / "new.npz")


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    lrtdvp.save(result, tmp_path / "run")
    with pytest.raises(TypeError, match="cannot be stored"):
        lrtdvp.save(lrtdvp.mesolve(*ARGUMENTS, e_ops=lambda t, rho: object()), tmp_path / "run")

    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        lrtdvp.save(MODEL.psi0, tmp_path / "run")
    assert lrtdvp.load(tmp_path / "run").states == result.states
    assert len(list(tmp_path.iterdir())) == 1


def test_damage_to_the_header_of_a_large_entry_is_reported(tmp_path):
    path, state = tmp_path / "state", qutip.basis(2, 0)
    state.stats = {"note": "x" * 20_000}
    lrtdvp.save(state, path)
    whole = path.read_bytes()
    start = whole.index(b"NUMPY")
    for i in range(start, start + 80):
        for bit in (1, 8, 64):
            path.write_bytes(whole[:i] + bytes([whole[i] ^ bit]) + whole[i + 1 :])
            with pytest.raises(ValueError, match="damaged"):
                lrtdvp.load(path)


@pytest.mark.skipif(os.name == "nt", reason="needs links, modes and pipes")
def test_save_respects_what_is_at_the_path(tmp_path):
    target, link = tmp_path / ("x" * 250), tmp_path / "link"
    link.symlink_to(target.name)
    lrtdvp.save(qutip.basis(2, 0), link)
    target.chmod(0o640)
    lrtdvp.save(qutip.basis(2, 1), link)
    assert link.is_symlink()
    assert lrtdvp.load(target) == qutip.basis(2, 1)
    assert target.stat().st_mode & 0o777 == 0o640
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(OSError, match="a folder, a device or a pipe"):
            lrtdvp.save(MODEL.psi0, path)


def test_a_save_that_the_system_refuses_keeps_the_older_file(tmp_path, monkeypatch):
    replace, refusals = os.replace, iter([False])

    def as_on_windows(draft, path):
        if next(refusals, True):
            raise PermissionError("The file is open in another process")
        replace(draft, path)

    monkeypatch.setattr(os, "replace", as_on_windows)
    lrtdvp.save(MODEL.psi0, tmp_path / "state")
    with pytest.raises(PermissionError):
        lrtdvp.save(qutip.basis(2, 0), tmp_path / "state")
    assert [lrtdvp.load(file) for file in tmp_path.iterdir()] == [MODEL.psi0]


def test_the_first_releases_files_open():
    truth = exact(MODEL.H, MODEL.psi0, [0, 0.001, 0.002, 2, 2.5], MODEL.c_ops)
    for old in (lrtdvp.load(OLD / "result.npz"), qutip.qload(OLD / "result")):
        for result in (old, pickle.loads(pickle.dumps(old))):
            assert_within_bound(result, truth, 1e-4)
            expected = qutip.expect(MODEL.observables["mz"], result.states)
            np.testing.assert_allclose(result.e_data["mz"], expected)
            np.testing.assert_equal(result.expect_error, [np.nan, np.nan])
    assert old.e_ops["evolving"](2.5, old.final_state) == pytest.approx(old.expect[1][-1])
    for steady in (lrtdvp.load(OLD / "steady.npz"), qutip.qload(OLD / "steady")):
        assert steady.stats["converged"]
        assert distance(steady, qutip.steadystate(MODEL.H, MODEL.c_ops)) < 1e-3
        assert (
            distance(lrtdvp.mesolve(MODEL.H, steady, [0, 1], MODEL.c_ops).states[1], steady) < 1e-3
        )


def test_the_first_releases_checkpoints_show_what_they_hold():
    calls = runpy.run_path(str(OLD / "calls.py"))
    for name in calls["EVOLUTIONS"]:
        so_far = lrtdvp.load(OLD / f"checkpoint-{name}.npz")
        assert so_far.times == calls["TIMES"][: len(so_far.states)]
        assert so_far.states[-1].norm() == pytest.approx(1, abs=1e-4)
    for name in calls["SEARCHES"]:
        assert lrtdvp.load(OLD / f"checkpoint-{name}.npz").tr() == pytest.approx(1)


@pytest.mark.parametrize("age", ["old", "new"])
def test_qload_needs_no_import(age, tmp_path):
    qutip.qsave(qutip.qload(OLD / "result"), tmp_path / "result")
    script = "import qutip, sys; print(round(qutip.qload(sys.argv[1]).states[-1].norm(), 6))"
    command = [sys.executable, "-c", script, (OLD if age == "old" else tmp_path) / "result"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=DATA.parents[1])
    assert done.stdout == "1.0\n", done.stderr


def as_fraction(t, rho):
    return Fraction(t)


@pytest.mark.parametrize(
    "twin_of", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_or_a_pickle_keeps_everything(twin_of):
    e_ops = {"mz": MODEL.observables["mz"], "t": as_fraction}
    result = lrtdvp.mesolve(*ARGUMENTS, e_ops=e_ops, options=FACTORED)
    result.label = result.final_state.label = "mine"
    twin = twin_of(result)
    assert vars(twin).keys() >= vars(result).keys()
    for name in ("times", "states", "e_data", "stats", "options", "label", "solver", "_records"):
        assert getattr(twin, name) == getattr(result, name)
    assert twin.final_state.label == twin_of(result.final_state).label == "mine"
    assert twin.e_ops["mz"](1, twin.final_state) == pytest.approx(result.e_data["mz"][-1])
    assert len({id(state.data.factors.basis) for state in twin.states}) == 1


def test_a_pickle_names_only_the_loader():
    result = lrtdvp.mesolve(*ARGUMENTS, e_ops=MODEL.observables, options=FACTORED)
    pickled = pickle.dumps([result, qutip.Qobj(result.final_state)], protocol=2)
    names = {name for code, name, _ in pickletools.genops(pickled) if code.name == "GLOBAL"}
    assert {name for name in names if "lrtdvp" in name} == {"lrtdvp.storage unpickle"}


def test_the_second_releases_files_open():
    folder, times = DATA / "480219d", [0, 0.001, 0.002, 2, 2.5]
    truth = exact(MODEL.H, MODEL.psi0, times, MODEL.c_ops, e_ops=MODEL.observables)
    for result in (lrtdvp.load(folder / "result.npz"), qutip.qload(folder / "result")):
        assert_within_bound(result, truth, 1e-4)
        assert np.abs(result.expect[0] - truth.e_data["mz"]).max() <= result.expect_error[0]
    for steady in (lrtdvp.load(folder / "steady.npz"), qutip.qload(folder / "steady")):
        assert steady.stats["converged"]
        assert distance(steady, qutip.steadystate(MODEL.H, MODEL.c_ops)) < 1e-4


def test_the_third_releases_files_open():
    folder, times = DATA / "7091313", [0, 0.001, 0.002, 2, 2.5, 3]
    *states, last = exact(MODEL.H, MODEL.psi0, times, MODEL.c_ops).states
    expected = {"steady": qutip.steadystate(MODEL.H, MODEL.c_ops), "dense": last}
    for read in (
        lambda name: lrtdvp.load(f"{folder / name}.npz"),
        lambda name: qutip.qload(folder / name),
    ):
        assert max(map(distance, read("result").states, states)) < 1e-4
        for name, state in expected.items():
            assert distance(read(name), state) < 1e-4
        assert (read("product") - MODEL.c_ops[0] * states[-1]).norm() < 2e-4
