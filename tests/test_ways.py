"""The whole matrix, the moving basis and the frozen basis, and the switches between them."""

import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import qutip
import scipy.linalg
import scipy.special
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from systems import (
    assert_like_qutip,
    assert_within_bound,
    distance,
    distances,
    exact,
    kerr,
    never_whole,
    random_system,
    start_truncated,
)

import lrtdvp
from lrtdvp import models
from lrtdvp.linear import Whole
from lrtdvp.solvers import checkpoint, progress, repetition

seeded = settings(max_examples=8, derandomize=True, deadline=None, phases=[Phase.generate])
systems = {
    "seed": st.integers(0, 10**6),
    "rank": st.integers(1, 5),
    "driven": st.booleans(),
    "parity": st.booleans(),
}


def exponentiated(H, rho0, times, c_ops):
    L, rho = qutip.liouvillian(H, c_ops).full(), qutip.ket2dm(rho0) if rho0.isket else rho0
    vectors = (scipy.linalg.expm(L * t) @ rho.full().ravel("F") for t in times)
    return SimpleNamespace(states=[qutip.Qobj(v.reshape(rho.shape, order="F")) for v in vectors])


@pytest.mark.parametrize("dense", [True, False], ids=["cheapest", "stepping"])
@seeded
@given(**systems)
def test_a_small_problem_is_solved_whole(dense, seed, rank, driven, parity):
    H, rho, c_ops = random_system(seed, rank, driven, parity)
    times = np.linspace(0, 1.5, 8) ** (1 + seed % 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Whole, "_dense_wins", lambda *_: dense)
        result = lrtdvp.mesolve(H, rho, times, c_ops)
    assert result.stats["way"] == "whole"
    assert result.stats["method"] == (
        "Runge-Kutta" if driven else "dense exponential" if dense else "Krylov"
    )
    truth = exact(H, rho, times, c_ops)
    assert_within_bound(result, truth, 2e-6)
    assert distances(result, truth).max() < 1e-7


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
@seeded
@given(**systems)
def test_the_bound_holds_across_switches(tol, seed, rank, driven, parity):
    H, rho, c_ops = random_system(seed, rank, driven, parity)
    with pytest.MonkeyPatch.context() as patch:
        start_truncated(patch)
        result = lrtdvp.mesolve(H, rho, np.linspace(0, 8, 9), c_ops, options={"tol": tol})
    assert_within_bound(result, exact(H, rho, result.times, c_ops), tol)
    assert result.stats["way"] in ("moving", "moving, whole") or rank > 0.6 * rho.shape[0]


def test_switches_inside_sectors(monkeypatch):
    start_truncated(monkeypatch)
    model = models.xyz(3, 2, 1.05)
    options = {"symmetries": model.symmetries}
    result = assert_like_qutip(
        model.H, model.psi0, np.linspace(0, 8, 9), model.c_ops, 1e-4, options
    )
    assert result.stats["way"] == "moving, whole"


def test_a_lattice_that_heats_up_goes_whole_by_itself():
    model = models.xyz(8, 1, 1.3, hx=0.5)
    result = assert_like_qutip(
        model.H, model.psi0, [0, 0.5, 2], model.c_ops, 1e-3, {"symmetries": []}
    )
    assert result.stats["way"] == "moving, whole"


def idle_cat(size=60):
    a = qutip.destroy(size)
    return 0.05 * (a + a.dag()), qutip.coherent(size, 1.7), [a**2 - 1.7**2, 0.1 * a]


@pytest.fixture
def eager_to_freeze(monkeypatch):
    never_whole(monkeypatch)
    monkeypatch.setattr("lrtdvp.solvers.evolution._FIRST_ATTEMPT", 20)


@pytest.mark.usefixtures("eager_to_freeze")
@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_bound_holds_in_a_frozen_basis(seed, tol):
    H, rho, c_ops = random_system(seed, 2, parity=seed % 2) if seed else idle_cat(20)
    c_ops = [2 * c.unit(norm="max") for c in c_ops] if seed else c_ops  # So that oscillations die.
    times = np.append(0, np.geomspace(0.1, 1e5, 7))
    result = lrtdvp.mesolve(H, rho, times, c_ops, options={"tol": tol})
    assert "frozen" in result.stats["way"]
    assert_within_bound(result, exponentiated(H, rho, times, c_ops), tol)


@pytest.mark.usefixtures("eager_to_freeze")
def test_a_solver_is_pickled_inside_a_frozen_basis():
    (H, rho, c_ops), times = idle_cat(20), [0, 1e4, 2e4]
    solver = lrtdvp.MESolver(H, c_ops, options={"tol": 1e-3})
    solver.start(rho, 0)
    solver.step(times[1])
    assert solver.stats["way"].endswith("frozen")
    state = pickle.loads(pickle.dumps(solver)).step(times[2])
    assert distance(state, exponentiated(H, rho, times, c_ops).states[-1]) < 1e-3


def resumed_from_every_checkpoint(arguments, tmp_path, monkeypatch, every, truth):
    """The unbroken run, and the same from each of the files that it wrote on its way."""
    path, files, write = tmp_path / "run", [], checkpoint.Checkpoint.store

    def keep(self, *content):
        write(self, *content)
        self._due = 0
        files.append(path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "store", keep)
        unbroken = lrtdvp.mesolve(*arguments, options={"checkpoint_file": path})
    for content in [*files[::every], *files[-2:]]:
        path.write_bytes(content)
        resumed = lrtdvp.mesolve(*arguments, options={"checkpoint_file": path})
        assert_within_bound(resumed, truth, 1e-3)
    return unbroken


@pytest.mark.parametrize("driven", [False, True])
def test_checkpoints_resume_across_switches(driven, tmp_path, monkeypatch):
    start_truncated(monkeypatch)
    H, rho, c_ops = random_system(3, 2, driven)
    arguments = H, rho, np.linspace(0, 2.5 if driven else 25, 6), c_ops
    truth = (exact if driven else exponentiated)(*arguments)
    result = resumed_from_every_checkpoint(arguments, tmp_path, monkeypatch, 12, truth)
    assert result.stats["way"] == "moving, whole"


@pytest.mark.usefixtures("eager_to_freeze")
def test_checkpoints_resume_into_a_frozen_basis(tmp_path, monkeypatch):
    H, psi, c_ops = idle_cat(20)
    arguments = H, psi, [0, 1, 1e3, 1e5], c_ops
    truth = exponentiated(*arguments)
    result = resumed_from_every_checkpoint(arguments, tmp_path, monkeypatch, 25, truth)
    assert "frozen" in result.stats["way"]


def test_a_gigahertz_qubit_for_a_millisecond():
    s, times, omega = qutip.destroy(2), np.linspace(0, 1e-3, 100), 2 * np.pi * 5e9
    plus = (qutip.basis(2, 0) + qutip.basis(2, 1)).unit()
    result = lrtdvp.mesolve(omega * s.dag() * s, plus, times, [100 * s, 50 * s.dag() * s], e_ops=s)
    expected = 0.5 * np.exp(-(1j * omega + 6250) * times)
    assert np.abs(result.expect[0] - expected).max() <= result.expect_error[0] < 1e-6
    assert result.stats["steps"] == 1


def test_a_cavity_in_the_laboratory_frame():
    a, times, omega = qutip.destroy(80), np.array([0, 1e-5, 3e-4, 1e-3]), 2 * np.pi * 5e9
    result = lrtdvp.mesolve(omega * a.dag() * a, qutip.coherent(80, 3), times, [50 * a], e_ops=a)
    np.testing.assert_allclose(result.expect[0], 3 * np.exp(-(1j * omega + 1250) * times), 1e-5)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_closed_system_at_any_duration(mixed):
    H, psi = qutip.rand_herm(60, density=1, seed=1), qutip.rand_ket(60, seed=2)
    start = 0.5 * (psi.proj() + qutip.fock_dm(60, 0)) if mixed else psi
    result = lrtdvp.mesolve(H, start, [0, 1, 1e6])
    energies, vectors = np.linalg.eigh(H.full())
    U = qutip.Qobj((vectors * np.exp(-1e6j * energies)) @ vectors.conj().T)
    assert (result.final_state - (U * start * U.dag() if mixed else U * psi)).norm() < 1e-7
    assert result.stats["steps"] < 100


def test_a_ket_under_dense_operators():
    H, V, psi = (
        *(qutip.rand_herm(80, density=1, seed=s) for s in (1, 2)),
        qutip.rand_ket(80, seed=3),
    )
    driven = [H, [V, lambda t: np.cos(t)]]
    result = lrtdvp.mesolve(driven, psi, [0, 2])
    assert result.stats["way"] == "whole"
    assert (result.final_state - exact(driven, psi, [0, 2]).final_state).norm() < 1e-8


def test_rounding_is_counted():
    """The identity as a jump operator does nothing, but hides a slow decay in its rounding."""
    decay, up = 1e-9**0.5 * qutip.sigmam(), qutip.basis(2, 0)
    truth = qutip.qdiags([np.exp(-1e-6), 1 - np.exp(-1e-6)])
    for options in ({}, {"equations": "factor"}):
        with pytest.warns(lrtdvp.AccuracyWarning, match="rounding"):
            result = lrtdvp.mesolve(
                0 * decay,
                up,
                [0, 1e3],
                [decay, 1e3 * qutip.qeye(2)],
                options=options | {"tol": 1e-8},
            )
        assert distance(result.final_state, truth) <= result.error_bound[-1]


GRID = np.linspace(0, 6, 301)
ROUGH = {
    "square pulses": (lambda t: float(t % 2.1 < 0.777), 3 * 0.777),
    "a kink": (lambda t: abs(t - 2.3), (2.3**2 + 3.7**2) / 2),
    "a staircase": (lambda t: np.floor(7.3 * t) / 20, (43 * 42 / 2 + 0.8 * 43) / 7.3 / 20),
    "a square root": (lambda t: np.sqrt(t), 2 / 3 * 6**1.5),
    "single precision": (lambda t: float(np.float32(np.cos(t))), np.sin(6)),
    "six digits": (lambda t: round(np.cos(t), 6), np.sin(6)),
    "0/0 in the middle": (lambda t: np.sin(t - 3) / (t - 3), 2 * scipy.special.sici(3)[0]),
    "noise": (
        qutip.coefficient(NOISE := np.random.default_rng(0).normal(size=301), tlist=GRID, order=1),
        np.trapezoid(NOISE, GRID),
    ),
}


@pytest.mark.parametrize("name", ROUGH)
def test_coefficients_that_are_not_smooth(name):
    coefficient, area = ROUGH[name]
    result = lrtdvp.mesolve([qutip.sigmax(), coefficient], qutip.basis(2, 0), [0, 6])
    expected = (-1j * area * qutip.sigmax()).expm() * qutip.basis(2, 0)
    assert distance(result.final_state, expected) <= min(1e-6, result.error_bound[-1] + 1e-14)
    assert result.stats["steps"] < 1000


def test_an_operator_function_that_shows_new_terms_late():
    H, psi, (a,) = kerr(6)

    def hamiltonian(t):
        return H + np.exp(-(((t - 3.1234) / 0.002) ** 2)) * 100 * (a**2 + a.dag() ** 2)

    result = lrtdvp.mesolve(hamiltonian, psi, [0, 4], [a], options={"max_step": 0.001})
    truth = exact(
        [H, [a**2 + a.dag() ** 2, lambda t: 100 * np.exp(-(((t - 3.1234) / 0.002) ** 2))]],
        psi,
        [0, 4],
        [a],
        max_step=0.001,
    )
    assert_within_bound(result, truth, 1e-3)


@pytest.mark.parametrize("driven", [False, True])
def test_steps_of_any_length_in_the_whole_way(driven):
    H, rho, c_ops = random_system(5, 2, driven)
    solver = lrtdvp.MESolver(qutip.QobjEvo(H), [qutip.QobjEvo(c) for c in c_ops])
    times = np.cumsum([0, 1e-7, 0.1, 0.1, 0.1, 0.37, 0.001, 3, 3, 0.2])
    solver.start(rho, 0)
    for t, truth in zip(times, exact(H, rho, times, c_ops).states, strict=True):
        assert distance(solver.step(t), truth) <= solver.stats["error_bound"] + 1e-11 < 1e-4
    assert solver.stats["way"] == "whole"


def test_args_of_an_operator_function_change_between_steps():
    a, amplitude, rate = qutip.destroy(12), 0, -1j - 0.045
    H = qutip.QobjEvo(lambda t, w: a.dag() * a + w * (a + a.dag()), args={"w": 0})
    solver = lrtdvp.MESolver(H, [0.3 * a])
    solver.start(qutip.basis(12), 0)
    for n in range(20):
        state, decay = solver.step(0.25 * (n + 1), args={"w": np.sin(n)}), np.exp(0.25 * rate)
        amplitude = amplitude * decay - 1j * np.sin(n) * (decay - 1) / rate
        assert qutip.expect(a, state) == pytest.approx(amplitude, abs=1e-8)


@pytest.mark.parametrize("bar", ["", "text"])
def test_an_endless_run_says_so_once(bar, monkeypatch, capsys):
    ticks = itertools.count()
    for module in progress, repetition:
        monkeypatch.setattr(module, "perf_counter", lambda: next(ticks))
    H = [1e9 * qutip.sigmaz(), [1e6 * qutip.sigmax(), lambda t: np.cos(2e9 * t)]]
    with pytest.raises(RuntimeError, match="nsteps"):
        lrtdvp.mesolve(
            H,
            qutip.basis(2, 0),
            [0, 1],
            [qutip.sigmam()],
            options={"nsteps": 40, "progress_bar": bar},
        )
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == (not bar)
    assert all(" s more" in line and "rotating frame" in line for line in lines)


@pytest.mark.parametrize("solver", [lrtdvp.steadystate, lrtdvp.slow_modes])
def test_a_long_search_says_so_once(solver, monkeypatch, capsys):
    ticks = itertools.count(0, 11)
    monkeypatch.setattr(progress, "perf_counter", lambda: next(ticks))
    model = models.cavities(2, 5, cutoff=7)
    solver(model.H, model.c_ops, options={"equations": "factor"})
    (line,) = capsys.readouterr().err.splitlines()
    assert "at rank" in line and " s more" in line and "expect_tol" in line


def test_a_short_call_says_nothing(capsys):
    H, psi, c_ops = kerr()
    lrtdvp.mesolve(H, psi, [0, 1], c_ops)
    lrtdvp.steadystate(H, c_ops)
    assert not capsys.readouterr().err


def test_a_time_in_single_precision():
    """It makes a million small jumps, which cannot all be located."""
    H = [qutip.sigmax(), lambda t: 0.1 * float(np.cos(np.float32(5 * t)))]
    result = lrtdvp.mesolve(H, qutip.basis(2, 0), [0, 150], options={"nsteps": 5000})
    expected = (-0.02j * np.sin(750) * qutip.sigmax()).expm() * qutip.basis(2, 0)
    assert distance(result.final_state, expected) <= min(3e-5, result.error_bound[-1])


def test_a_population_that_has_decayed_by_many_digits():
    s, times = qutip.destroy(2), np.array([0, 0.05, 20, 57])
    result = lrtdvp.mesolve(0 * s, qutip.basis(2, 1), times, [s], e_ops=[s.dag() * s])
    np.testing.assert_allclose(result.expect[0], np.exp(-times), rtol=1e-9)
