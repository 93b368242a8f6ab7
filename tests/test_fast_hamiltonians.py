"""Split steps, and those of the eighth order that stand in for them, against exact solutions."""

import copy

import numpy as np
import pytest
import qutip
from systems import (
    assert_like_qutip,
    assert_within_bound,
    distance,
    distances,
    exact,
    random_system,
)

import lrtdvp

SPLIT = {"stepper": "split"}


def driven_spins(n=3, frequency=10.0, drive=0.3, loss=0.002):
    """H, psi0 and c_ops of a ring in the laboratory frame, driven on resonance."""
    x, z, lower = (
        [qutip.expand_operator(one, [2] * n, i, dtype="CSR") for i in range(n)]
        for one in (qutip.sigmax(), qutip.sigmaz(), qutip.sigmam())
    )
    still = frequency / 2 * sum(z) + 0.1 * sum(x[i] * x[i - 1] for i in range(n))
    H = [still, [drive * sum(x), lambda t: np.cos(frequency * t)]]
    return H, qutip.basis([2] * n, [1] * n), [loss**0.5 * s for s in lower]


@pytest.mark.parametrize("blocks", [True, False])
@pytest.mark.parametrize(("seed", "tol"), [(0, 1e-2), (1, 1e-3), (2, 1e-3), (3, 1e-5)])
def test_random_lindbladians(seed, tol, blocks):
    """The odd seeds have a jump operator that depends on time."""
    H, rho, c_ops = random_system(seed, 1 + seed, driven=seed % 2, parity=seed > 1)
    options = SPLIT | {"blocks": blocks}
    result = assert_like_qutip(H, rho, np.linspace(0, 1, 4), c_ops, tol, options)
    assert result.stats["method"] in ("split", "explicit")


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize(
    "options", [{"tol": 1e-2}, {"tol": 1e-3}, {"tol": 1e-3, "max_rank": 30}], ids=str
)
def test_weak_noise_on_many_spins_is_split(options, driven, symmetric):
    model = lrtdvp.models.xyz(3, 2, 0.7, hx=0.8, gamma=0.002)
    H = [model.H, [model.observables["mz"], lambda t: 9 * np.sin(3 * t)]] if driven else model.H
    options = options | {"equations": "factor", "symmetries": model.symmetries * symmetric}
    result = assert_like_qutip(H, model.psi0, [0, 0.7, 1], model.c_ops, options["tol"], options)
    assert result.stats["method"] == "split"
    assert result.stats["peak_rank"] < 40


def test_a_split_step_sees_the_dephasing_between_two_pulses():
    """Before and after a Ramsey sequence, the spin is in an eigenstate of its jump operator."""
    grid = np.array([0, 1, 1.1, 1.3, 1.4, 10])
    table = qutip.coefficient(2.5 * np.pi * np.array([0, 1, 0, -1, 0, 0]), tlist=grid, order=0)
    H, c_ops = [qutip.sigmax(), table], [0.05 * qutip.sigmaz()]
    result = lrtdvp.mesolve(H, qutip.basis(2), [0, 10], c_ops, options=SPLIT | {"tol": 1e-3})
    truth = exact(H, qutip.basis(2), [0, 10], c_ops, max_step=0.01)
    assert distances(result, truth)[-1] <= result.error_bound[-1] <= 1e-3


@pytest.mark.parametrize("outputs", [2, 151])
def test_outputs_inside_steps(outputs):
    H, psi, c_ops = driven_spins()
    result = assert_like_qutip(H, psi, np.linspace(0, 15, outputs), c_ops, 1e-3, SPLIT)
    assert (np.diff(result.error_bound) >= 0).all()


@pytest.mark.parametrize("turns", [8, 16, 32, 47.3, 64])
def test_no_frequency_is_in_step_with_the_stages(turns):
    """Noise along x, on a spin that turns about z many times from one output to the next."""
    H, c_ops = np.pi * turns * qutip.sigmaz(), [0.05 * qutip.sigmax()]
    rho = 0.9 * (qutip.basis(2, 0) + qutip.basis(2, 1)).unit().proj() + 0.05 * qutip.qeye(2)
    result = lrtdvp.mesolve(H, rho, np.arange(4), c_ops, options=SPLIT)
    for t, state, bound in zip(result.times, result.states, result.error_bound, strict=True):
        assert distance(state, (t * qutip.liouvillian(H, c_ops)).expm()(rho)) <= bound + 1e-12
    assert result.error_bound[-1] <= 1e-3


def test_a_bright_field():
    a, times = qutip.destroy(70), np.linspace(0, 4, 5)
    start = qutip.coherent(70, 5, method="analytic")
    result = lrtdvp.mesolve(1.2j * (a.dag() - a), start, times, [0.5**0.5 * a], options=SPLIT)
    for t, state, bound in zip(times, result.states, result.error_bound, strict=True):
        field = qutip.coherent(70, 4.8 + 0.2 * np.exp(-t / 4), method="analytic")
        assert distance(state, field) <= bound + 1e-10 <= 1e-3


@pytest.mark.usefixtures("two_threads")
def test_sectors_and_threads(monkeypatch):
    monkeypatch.setattr("lrtdvp.backend._WORTH_THREADS", 200)
    H, psi, c_ops = driven_spins(4, frequency=4.0)
    shift = qutip.Qobj(np.eye(16).reshape(2, 8, 16).swapaxes(0, 1).reshape(16, 16), dims=H[0].dims)
    assert_like_qutip(H, psi, [0, 1, 2], c_ops, 1e-4, SPLIT | {"symmetries": [shift]})


def test_a_ket_keeps_its_phase():
    H, psi, _ = driven_spins()
    times = np.linspace(0, 5, 40)
    result = lrtdvp.mesolve(H, psi, times, options=SPLIT | {"tol": 1e-8})
    for ours, true in zip(result.states, exact(H, psi, times).states, strict=True):
        assert (ours - true).norm() < 1e-8


def test_a_table_that_jumps_and_a_narrow_pulse():
    grid, levels = np.linspace(0, 3, 7), np.array([0, 1, -2, 0, 0.5, 0, 0])
    table = qutip.coefficient(levels, tlist=grid, order=0)
    H = [5 * qutip.sigmaz(), [qutip.sigmax(), table]]
    c_ops = [[qutip.sigmam(), lambda t: 0.05 + 3 * np.exp(-(((t - 2.2) / 0.01) ** 2))]]
    arguments = H, qutip.basis(2, 1), [0, 3], c_ops
    result = lrtdvp.mesolve(*arguments, options=SPLIT | {"max_step": 0.02})
    assert distances(result, exact(*arguments, max_step=0.005))[-1] <= result.error_bound[-1] < 1e-3


def test_steps_of_unknown_number_by_copies_of_a_solver():
    H, psi, c_ops = driven_spins()
    times = np.linspace(0, 3, 7)
    solver = lrtdvp.MESolver(qutip.QobjEvo(H), c_ops, options=SPLIT)
    solver.start(psi, 0)
    for t, truth in zip(times, exact(H, psi, times, c_ops).states, strict=True):
        solver = copy.deepcopy(solver)
        assert distance(solver.step(t), truth) <= solver.stats["error_bound"] + 1e-12 <= 1e-3


@pytest.mark.parametrize("options", [SPLIT, {"equations": "factor"}], ids=str)
def test_a_run_resumes(options, tmp_path):
    H, psi, c_ops = driven_spins()
    stop = [6.0]

    def watch(t, state):
        if t > stop[0]:
            raise KeyboardInterrupt
        return 0.0

    arguments = H, psi, np.linspace(0, 10, 21), c_ops, [watch]
    options = options | {"store_states": True}
    saving = options | {"checkpoint_file": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        lrtdvp.mesolve(*arguments, options=saving)
    stop[0] = np.inf
    resumed = lrtdvp.mesolve(*arguments, options=saving)
    assert_within_bound(resumed, exact(*arguments[:4]), 1e-3)


def test_the_printed_form_takes_explicit_steps_instead():
    H, psi, c_ops = driven_spins(2)
    result = assert_like_qutip(H, psi, [0, 0.5], c_ops, 1e-3, SPLIT | {"equations": "printed"})
    assert result.stats["method"] == "explicit"
