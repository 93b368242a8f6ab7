"""Progress bars, checkpoints, and what is left after a failure."""

import gc
import runpy
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import qutip
from systems import assert_within_bound, distance, distances, exact, kerr

import lrtdvp
from lrtdvp.solvers import checkpoint

H, PSI, C_OPS = kerr()
X, TIMES = C_OPS[0] + C_OPS[0].dag(), np.linspace(0, 4, 41)


@pytest.mark.parametrize("bar", ["text", "enhanced", "tqdm"])
def test_progress_bars_show_the_rank(bar, capsys):
    result = lrtdvp.mesolve(H, PSI, TIMES, C_OPS, options={"progress_bar": bar})
    shown = "".join(capsys.readouterr()).lower()
    assert f"rank: {result.rank[-1]}" in shown or f"rank={result.rank[-1]}" in shown


def drive(failure=None):
    """sin(t), until it fails at t = 2."""

    def coefficient(t):
        if failure is None or t < 2:
            return np.sin(t)
        if failure is np.nan:
            return np.nan
        raise failure

    return coefficient


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError, np.nan])
def test_a_failure_leaves_the_outputs_so_far(failure):
    with pytest.raises(ValueError if failure is np.nan else failure) as caught:
        lrtdvp.mesolve([H, [X, drive(failure)]], PSI, TIMES, C_OPS)
    partial = caught.value.partial_result
    assert 1.5 < partial.times[-1] < 2
    assert_within_bound(partial, exact([H, [X, drive()]], PSI, partial.times, C_OPS), 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"equations": "factor"},
        {"stepper": "exponential"},
        {"equations": "printed"},
        {"eps_max": 1e-4, "checkpoint_interval": 0.3},
    ],
    ids=str,
)
def test_the_nsteps_limit_and_then_a_resume(options, tmp_path):
    arguments = H, PSI, [0, 0.001, 0.002, 3, 3.5], C_OPS
    saving = options | {"checkpoint_file": tmp_path / "run"}
    with pytest.raises(RuntimeError, match="nsteps") as caught:
        lrtdvp.mesolve(*arguments, options=saving | {"nsteps": 25})
    assert caught.value.partial_result.times[-1] <= 0.002
    resumed = lrtdvp.mesolve(*arguments, options=saving)
    assert_within_bound(resumed, exact(*arguments), 1e-3)
    complete = lrtdvp.mesolve(*arguments, options=saving)
    assert complete.states == resumed.states
    np.testing.assert_allclose(complete.error_bound, resumed.error_bound, rtol=1e-6)


KILLED = """
import os, signal, sys, numpy as np, lrtdvp
from lrtdvp.solvers import checkpoint
solver, path, writes = sys.argv[1], sys.argv[2], int(sys.argv[3])
checkpoint._PAUSE, write = 0, checkpoint.File.write
def counted(self, *content, **position):
    global writes
    write(self, *content, **position)
    self._due, writes = 0, writes - 1
    if writes == 0:
        os.kill(os.getpid(), signal.SIGKILL)
checkpoint.File.write = counted
model = lrtdvp.models.xyz(3, 3)
options = {"checkpoint_file": path, "symmetries": model.symmetries, "equations": "factor"}
if solver == "steadystate":
    lrtdvp.steadystate(model.H, model.c_ops, options=options)
else:
    times, e_ops, options["store_states"] = np.linspace(0, 2, 21), model.observables, True
    lrtdvp.mesolve(model.H, model.psi0, times, model.c_ops, e_ops=e_ops, options=options)
"""


def killed(solver, path, writes):
    done = subprocess.run(
        [sys.executable, "-c", KILLED, solver, path, str(writes)], capture_output=True
    )
    assert done.returncode == -9, done.stderr
    return lrtdvp.load(path)


def test_a_killed_evolution_goes_on(tmp_path):
    so_far = killed("mesolve", tmp_path / "run", 25)
    assert 1 < len(so_far.times) < 21
    model = lrtdvp.models.xyz(3, 3)
    arguments, options = (
        (model.H, model.psi0, np.linspace(0, 2, 21), model.c_ops),
        {"symmetries": model.symmetries, "store_states": True, "equations": "factor"},
    )
    unbroken = lrtdvp.mesolve(*arguments, e_ops=model.observables, options=options)
    resumed = lrtdvp.mesolve(
        *arguments, e_ops=model.observables, options=options | {"checkpoint_file": tmp_path / "run"}
    )
    assert resumed.states[: len(so_far.states)] == so_far.states
    assert (
        distances(resumed, unbroken) <= resumed.error_bound + unbroken.error_bound + 1e-12
    ).all()
    assert resumed.error_bound[-1] <= 1e-3
    assert resumed.stats["steps"] < unbroken.stats["steps"]


def test_a_killed_steady_state_goes_on(tmp_path, monkeypatch):
    assert killed("steadystate", tmp_path / "run", 4).stats["rounds"] == 3
    model = lrtdvp.models.xyz(3, 3)
    options = {"symmetries": model.symmetries, "equations": "factor"}
    unbroken = lrtdvp.steadystate(model.H, model.c_ops, options=options)
    rounds = []
    monkeypatch.setattr(
        "lrtdvp.solvers.progress.Progress.update", lambda self, rank, _: rounds.append(rank)
    )
    resumed = lrtdvp.steadystate(
        model.H, model.c_ops, options=options | {"checkpoint_file": tmp_path / "run"}
    )
    assert distance(resumed, unbroken) < 2e-3
    assert len(rounds) == resumed.stats["rounds"] - 3 < unbroken.stats["rounds"]


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"H": [1.000001 * H, [X, "sin(w * t)"]]}, "H"),
        ({"args": {"w": 2}}, "args"),
        ({"c_ops": [1.1 * C_OPS[0]]}, "c_ops"),
        ({"rho0": qutip.basis(12, 1)}, "rho0"),
        ({"tlist": [0, 0.4, 1]}, "tlist"),
        ({"e_ops": [H]}, "e_ops"),
        ({"options": {"tol": 1e-4}}, "options"),
    ],
)
def test_another_problem_is_refused_and_the_file_kept(change, name, tmp_path):
    path = tmp_path / "run"
    call = {
        "H": [H, [X, "sin(w * t)"]],
        "rho0": PSI,
        "tlist": [0, 0.5, 1],
        "c_ops": C_OPS,
        "args": {"w": 1},
        "e_ops": [X],
    }
    lrtdvp.mesolve(**call, options={"checkpoint_file": path})
    before, call = path.read_bytes(), call | change
    call["options"] = call.get("options", {}) | {"checkpoint_file": path}
    with pytest.raises(ValueError, match=f"different problem: .*{name}"):
        lrtdvp.mesolve(**call)
    with pytest.raises(ValueError, match="different problem"):
        lrtdvp.steadystate(H, C_OPS, options={"checkpoint_file": path})
    assert path.read_bytes() == before


def test_other_callbacks_and_short_pulses_are_other_problems(tmp_path):
    options = {"checkpoint_file": tmp_path / "run", "max_step": 0.02}
    arguments = [H, [X, lambda t, A: A * (0.51 < t < 0.54)]], PSI, [0, 8], C_OPS
    lrtdvp.mesolve(*arguments, lambda t, rho: qutip.expect(X, rho), {"A": 1}, options)
    with pytest.raises(ValueError, match="args changed"):
        lrtdvp.mesolve(*arguments, lambda t, rho: qutip.expect(X, rho), {"A": 2}, options)
    with pytest.raises(ValueError, match="e_ops changed"):
        lrtdvp.mesolve(*arguments, lambda t, rho: qutip.expect(H, rho), {"A": 1}, options)


@pytest.mark.parametrize("solver", ["mesolve", "steadystate"])
@pytest.mark.parametrize("renumber", [lambda us: us[::-1], lambda us: [u.dag() for u in us]])
def test_a_run_goes_on_with_its_sectors_renumbered(solver, renumber, tmp_path):
    model, options = lrtdvp.models.xyz(3, 2), {"equations": "factor"}
    start = (model.psi0, [0, 1]) if solver == "mesolve" else ()

    def solve(symmetries, **more):
        own = options | more | {"symmetries": symmetries, "checkpoint_file": tmp_path / "run"}
        return getattr(lrtdvp, solver)(model.H, *start, model.c_ops, options=own)

    with pytest.raises(RuntimeError, match="nsteps"):
        solve(model.symmetries, nsteps=8 if start else 2)
    found = solve(renumber(model.symmetries))
    if start:
        assert_within_bound(found, exact(model.H, *start, model.c_ops), 1e-3)
    else:
        assert distance(found, qutip.steadystate(model.H, model.c_ops)) < 1e-3


class Moment:
    def __init__(self, operator):
        self.operator = operator

    def __call__(self, t, rho):
        return qutip.expect(self.operator, rho)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda t, r: r.norm("tr"), lambda t, r: r.norm("fro")),
        (lambda t, r: r.diag()[[0, 1, 2]], lambda t, r: r.diag()[[1, 2, 3]]),
        (
            lambda t, r: sum(qutip.expect(c.dag() * c, r) for c in C_OPS),
            lambda t, r: sum(qutip.expect(c * c.dag(), r) for c in C_OPS),
        ),
        (Moment(X), Moment(H)),
        (Moment(X).__call__, Moment(H).__call__),
    ],
    ids=["string", "tuple", "nested code", "object", "method"],
)
def test_a_changed_callback_is_refused(first, second, tmp_path):
    arguments, options = (H, PSI, [0, 0.5, 1], C_OPS), {"checkpoint_file": tmp_path / "run"}
    for _ in range(2):
        lrtdvp.mesolve(*arguments, [first], options=options)
    with pytest.raises(ValueError, match="e_ops changed"):
        lrtdvp.mesolve(*arguments, [second], options=options)


def test_a_changed_variable_of_a_callback_is_refused(tmp_path):
    def solve(level):
        e_ops, options = [lambda t, r: r.diag()[level]], {"checkpoint_file": tmp_path / "run"}
        lrtdvp.mesolve(H, PSI, [0, 0.5, 1], C_OPS, e_ops, options=options)

    solve(0)
    with pytest.raises(ValueError, match="e_ops changed"):
        solve(1)


def test_a_path_that_cannot_be_written_fails_at_once(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        lrtdvp.mesolve(H, PSI, TIMES, C_OPS, options={"checkpoint_file": tmp_path / "no" / "run"})
    assert len(caught.value.partial_result.times) == 1


@pytest.mark.parametrize("solver", ["auto", "explicit", "exponential", "steadystate"])
def test_a_finished_run_frees_its_work_without_the_garbage_collector(solver):
    def alive():
        kinds = ("Generator", "Operators")
        names = [(type(x).__module__, type(x).__name__) for x in gc.get_objects()]
        return sum(name in kinds and module.startswith("lrtdvp") for module, name in names)

    model = lrtdvp.models.xyz(3, 3, 0.95)
    options = {"symmetries": model.symmetries}

    def solve():
        if solver == "steadystate":
            return lrtdvp.steadystate(model.H, model.c_ops, options=options)
        stepping = options | {"stepper": solver}
        return lrtdvp.mesolve(model.H, model.psi0, [0, 0.5], model.c_ops, options=stepping)

    solve()  # Compiling leaves cycles of its own.
    gc.collect()
    gc.disable()
    try:
        before = alive()
        solve()
        assert alive() == before
    finally:
        gc.enable()


OLD = Path(__file__).parent / "data" / "ece4cf0"
OLD_CALLS = runpy.run_path(str(OLD / "calls.py"))["EVOLUTIONS"]


@pytest.mark.parametrize("name", OLD_CALLS)
def test_an_unfinished_run_of_the_first_release_goes_on(name, tmp_path):
    (call, options, _), path = OLD_CALLS[name], tmp_path / "run"
    shutil.copy(OLD / f"checkpoint-{name}.npz", path)
    before, options = lrtdvp.load(path), options | {"checkpoint_file": path}
    with suppress(RuntimeError):  # Stopped again, it leaves a file of today's kind.
        lrtdvp.mesolve(**call, options=options | {"nsteps": 1})
    result = lrtdvp.mesolve(**call, options=options)
    assert result.error_bound[:3].tolist() == before.error_bound[:3].tolist()
    truth = exact(call["H"], call["rho0"], call["tlist"], call["c_ops"])
    assert_within_bound(result, truth, 1e-3)
    with pytest.raises(ValueError, match="options changed"):
        shutil.copy(OLD / f"checkpoint-{name}.npz", path)
        lrtdvp.mesolve(**call, options=options | {"stepper": "explicit"})


@pytest.mark.parametrize("error", [OSError("No space left"), PermissionError("In use")])
def test_a_checkpoint_that_can_no_longer_be_written_costs_no_result(error, tmp_path, monkeypatch):
    def write_once(*arguments):
        write(*arguments)
        monkeypatch.setattr(checkpoint, "write", Mock(side_effect=error))

    write = checkpoint.write
    monkeypatch.setattr(checkpoint, "write", write_once)
    with pytest.warns(UserWarning, match="out of date"):
        result = lrtdvp.mesolve(H, PSI, TIMES, C_OPS, options={"checkpoint_file": tmp_path / "run"})
    assert_within_bound(result, exact(H, PSI, TIMES, C_OPS), 1e-3)


SECOND = Path(__file__).parent / "data" / "480219d"
SECOND_CALLS = runpy.run_path(str(SECOND / "calls.py"))["EVOLUTIONS"]


@pytest.mark.parametrize("name", SECOND_CALLS)
def test_a_run_of_the_second_release_goes_on(name, tmp_path):
    (call, options, _), path = SECOND_CALLS[name], tmp_path / "run"
    shutil.copy(SECOND / f"checkpoint-{name}.npz", path)
    before = lrtdvp.load(path)
    result = lrtdvp.mesolve(**call, options=options | {"checkpoint_file": path})
    if name == "frozen":  # Twenty-five levels hold this cat, and its Liouvillian is then small.
        H, rho, *c_ops = (
            qutip.Qobj(q.full()[:25, :25]) for q in (call["H"], call["rho0"].proj(), *call["c_ops"])
        )
        truth = (1e5 * qutip.liouvillian(H, c_ops)).expm()(rho).full()
        assert np.linalg.norm(result.final_state.full()[:25, :25] - truth, "nuc") < 2e-3
        return
    assert_within_bound(result, exact(call["H"], call["rho0"], call["tlist"], call["c_ops"]), 1e-3)
    if name != "expect_tol":  # That goes on to a further run.
        assert result.states[: len(before.states)] == before.states


THIRD = Path(__file__).parent / "data" / "7091313"
THIRD_CALLS = runpy.run_path(str(THIRD / "calls.py"))


@pytest.mark.parametrize("name", THIRD_CALLS["EVOLUTIONS"])
def test_a_run_of_the_third_release_goes_on(name, tmp_path):
    (call, options, _), path = THIRD_CALLS["EVOLUTIONS"][name], tmp_path / "run"
    shutil.copy(THIRD / f"checkpoint-{name}.npz", path)
    before = lrtdvp.load(path)
    result = lrtdvp.mesolve(**call, options=options | {"checkpoint_file": path})
    assert_within_bound(result, exact(call["H"], call["rho0"], call["tlist"], call["c_ops"]), 1e-3)
    if name != "expect_tol":  # That goes on to a further run.
        assert result.states[: len(before.states) - 1] == before.states[:-1]


@pytest.mark.parametrize("name", THIRD_CALLS["SEARCHES"])
def test_a_search_of_the_third_release_goes_on(name, tmp_path):
    (model, options, _), path = THIRD_CALLS["SEARCHES"][name], tmp_path / "run"
    shutil.copy(THIRD / f"checkpoint-{name}.npz", path)
    rho = lrtdvp.steadystate(model.H, model.c_ops, options=options | {"checkpoint_file": path})
    assert rho.stats["converged"]
    assert qutip.liouvillian(model.H, model.c_ops)(rho).norm() < 1e-2


def test_a_callable_can_watch_the_solvers_stats():
    solver = lrtdvp.MESolver(H, C_OPS, options={"rank": 3})
    result = solver.run(PSI, TIMES, e_ops=lambda t, rho: solver.stats["steps"])
    assert result.expect[0][0] == 0 < result.expect[0][-1] == result.stats["steps"]
