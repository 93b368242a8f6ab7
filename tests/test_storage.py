"""`save` and `load`."""

import json
from pathlib import Path

import numpy as np
import pytest
import qutip
from systems import assert_within_bound, distance, exact, kerr

import lrtdvp

DATA = Path(__file__).parent / "data"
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
        *ARGUMENTS, e_ops=e_ops, options={"store_states": True, "symmetries": MODEL.symmetries}
    )


def test_a_result_comes_back_whole(result, tmp_path):
    lrtdvp.save(result, tmp_path / "run.dat")
    loaded = lrtdvp.load(str(tmp_path / "run.dat"))
    assert [file.name for file in tmp_path.iterdir()] == ["run.dat"]
    for name in ("times", "states", "e_data", "stats", "options", "final_state"):
        assert getattr(loaded, name) == getattr(result, name)
    for name in ("rank", "chi", "error_bound"):
        assert np.array_equal(getattr(loaded, name), getattr(result, name))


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
