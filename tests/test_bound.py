"""True trace distance ≤ error_bound ≤ tol, at every output time."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import (
    assert_like_qutip,
    both_forms,
    distance,
    distances,
    every_path,
    exact,
    kerr,
    random_system,
)

import lrtdvp


@every_path
@pytest.mark.parametrize(
    "tol", [1e-2, 1e-3, 1e-4, pytest.param(1e-5, marks=pytest.mark.slow), 1e-6]
)
@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6), rank=st.integers(1, 5), driven=st.booleans(), parity=st.booleans()
)
def test_random_lindbladians(path, tol, seed, rank, driven, parity):
    H, rho, c_ops = random_system(seed, rank, driven, parity)
    assert_like_qutip(H, rho, np.linspace(0, 1.5, 8), c_ops, tol, path)


@pytest.mark.parametrize("seed", range(4))
def test_printed_equations(seed):
    H, rho, c_ops = random_system(seed, 1 + seed % 2, driven=True, parity=seed > 1)
    assert_like_qutip(H, rho, np.linspace(0, 1, 5), c_ops, 1e-4, {"equations": "printed"})


@every_path
def test_a_problem_of_full_rank(path):
    model = lrtdvp.models.xyz(2, 2, 1.3)
    result = assert_like_qutip(model.H, model.psi0, [0, 2, 5], model.c_ops, 1e-6, path)
    assert result.rank[-1] == 16


@every_path
def test_a_cap_warns_and_keeps_the_bound(path):
    model = lrtdvp.models.xyz(3, 2, 1.1)
    arguments = model.H, model.psi0, np.linspace(0, 3, 7), model.c_ops
    with pytest.warns(lrtdvp.AccuracyWarning, match="max_rank"):
        result = lrtdvp.mesolve(*arguments, options={"max_rank": 6} | path)
    assert result.rank.max() == 6
    assert (distances(result, exact(*arguments)) <= result.error_bound + 1e-12).all()


def test_a_cap_on_the_initial_state_is_counted():
    H, _, c_ops = kerr()
    rho = qutip.thermal_dm(12, 1)
    with pytest.warns(lrtdvp.AccuracyWarning, match="max_rank"):
        result = lrtdvp.mesolve(H, rho, [0], c_ops, options={"max_rank": 3})
    assert result.error_bound[0] == pytest.approx(rho.diag()[3:].sum())


@both_forms
@pytest.mark.parametrize("options", [{"rank": 5}, {"eps_max": 1e-3}], ids=str)
def test_the_bound_holds_without_tol(equations, options):
    model = lrtdvp.models.xyz(3, 2)
    arguments = model.H, model.psi0, np.linspace(0, 2, 9), model.c_ops
    result = lrtdvp.mesolve(*arguments, options=options | {"equations": equations})
    assert (distances(result, exact(*arguments)) <= result.error_bound + 1e-12).all()


@pytest.mark.parametrize("stepper", ["auto", "explicit", "exponential", "split"])
def test_a_weak_fast_drive(stepper):
    """On resonance it adds up, though it is too weak to show in the size of the slope."""
    H = [50 * qutip.sigmaz(), [0.02 * qutip.sigmax(), "cos(100 * t)"]]
    assert_like_qutip(
        H, qutip.basis(2, 1), [0, 10], [0.05 * qutip.sigmam()], 1e-3, {"stepper": stepper}
    )


@pytest.mark.parametrize("stepper", ["explicit", "split"])
@pytest.mark.parametrize("centre", [2.13, 8.71])
def test_a_pulse_too_faint_to_shorten_a_step_is_in_the_bound(stepper, centre):
    """It turns one qubit by its area, while another keeps the steps for H short."""
    area, width, one = 1e-7, 0.004, qutip.qeye(2)

    def pulse(t):
        return area / width / np.pi**0.5 * np.exp(-(((t - centre) / width) ** 2))

    H = [5 * one & qutip.sigmax(), [qutip.sigmax() & one, pulse]]
    start, c_ops = qutip.basis([2, 2]), [1e-3 * one & qutip.sigmam()]
    result = lrtdvp.mesolve(H, start, [0, 10], c_ops, options={"stepper": stepper})
    turned = (-1j * area * qutip.sigmax()).expm() * qutip.basis(2)
    assert distance(result.final_state.ptrace(0), turned.proj()) <= result.error_bound[-1] <= 1e-3


@pytest.mark.parametrize("stepper", ["auto", "explicit", "exponential", "split"])
def test_square_pulses_written_as_a_function(stepper):
    drive, c_ops, start = qutip.sigmax(), [0.1 * qutip.sigmam()], qutip.basis(2, 1)
    H, times = [drive, lambda t: float(t % 2.1 < 0.777)], np.linspace(0, 21, 11)
    result = lrtdvp.mesolve(H, start, times, c_ops, options={"stepper": stepper, "max_step": 0.5})
    period = (1.323 * qutip.liouvillian(0 * drive, c_ops)).expm()
    period *= (0.777 * qutip.liouvillian(drive, c_ops)).expm()
    for n, (state, bound) in enumerate(zip(result.states, result.error_bound, strict=True)):
        assert distance(state, (period**n)(start)) <= bound + 1e-12 <= 1e-3


@pytest.mark.parametrize("stepper", ["explicit", "exponential", "split"])
@pytest.mark.parametrize("strength", [1e-5, 1e-3])
def test_a_resonant_drive_on_the_vacuum(stepper, strength):
    """Nothing moves at first, so steps could span whole periods of the drive."""
    a, frequency = qutip.destroy(4), 42.4
    H = [frequency * a.dag() * a, [strength * (a + a.dag()), lambda t: np.cos(frequency * t)]]
    assert_like_qutip(H, qutip.basis(4, 0), [0, 4.2], [0.05 * a], 1e-3, {"stepper": stepper})


@pytest.mark.parametrize("stepper", ["explicit", "exponential", "split"])
def test_a_staircase_written_as_a_function(stepper):
    levels = np.cos(3 * np.linspace(0, 1, 30) ** 2)
    H = [qutip.sigmaz(), [0.1 * qutip.sigmax(), lambda t: levels[int(min(t, 1) * 29)]]]
    c_ops = [1e-3 * qutip.sigmam()]
    assert_like_qutip(H, qutip.basis(2, 1), [0, 0.5, 1], c_ops, 1e-3, {"stepper": stepper})


@pytest.mark.parametrize("stepper", ["auto", "explicit", "exponential", "split"])
@pytest.mark.parametrize("floor", [0, 1e-20])
def test_a_coupling_that_is_singular_at_the_start(stepper, floor):
    """A cavity catches an atom's photon whole, if its coupling starts as 1/√t."""

    def coupling(t):
        return -np.exp(-t / 2) / np.sqrt(floor - np.expm1(-t)) if t > 0 or floor else 0.0

    atom, cavity = qutip.destroy(2) & qutip.qeye(2), qutip.qeye(2) & qutip.destroy(2)
    H = [[0.5j * (atom.dag() * cavity - cavity.dag() * atom), coupling]]
    start, caught = qutip.basis([2, 2], [1, 0]), qutip.basis([2, 2], [0, 1])
    options = {"stepper": stepper, "equations": "factor"}
    result = lrtdvp.mesolve(H, start, [0, 1, 3], [[atom, [cavity, coupling]]], options=options)
    for t, state, bound in zip(result.times, result.states, result.error_bound, strict=True):
        truth = np.exp(-t / 2) * start + np.sqrt(-np.expm1(-t)) * caught
        assert distance(state, truth) <= bound + 1e-9 <= 1e-3


@every_path
def test_steps_of_unknown_number_share_one_budget(path):
    H, psi, c_ops = kerr()
    times = np.linspace(0, 6, 61)
    solver = lrtdvp.MESolver(H, c_ops, options={"tol": 1e-4} | path)
    solver.start(psi, 0)
    for t, truth in zip(times, exact(H, psi, times, c_ops).states, strict=True):
        assert distance(solver.step(t), truth) <= solver.stats["error_bound"] + 1e-12 <= 1e-4
