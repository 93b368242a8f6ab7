"""`slow_modes` against dense diagonalisation and closed forms, on both of its ways."""

import pickle
import tracemalloc

import numpy as np
import pytest
import qutip
import scipy.sparse.linalg
from test_long_steps import cats

from lrtdvp import AccuracyWarning, factors, models, slow_modes

LOW_RANK = {"equations": "factor"}


def ladders(*dims):
    return [qutip.expand_operator(qutip.destroy(n), list(dims), i) for i, n in enumerate(dims)]


def lattice(jy, spins=4):
    model = models.xyz(spins, 1, jy)
    return model.H, model.c_ops


def bistable():
    (a,) = ladders(28)
    return -3 * a.dag() * a + 0.15 * a.dag() ** 2 * a**2 + 2.3 * (a + a.dag()), [a]


def limit_cycle():
    (a,) = ladders(24)
    return 4 * a.dag() * a + 0.02 * (a.dag() * a) ** 2, [a.dag(), 0.1**0.5 * a * a]


def purcell():
    """The slow mode has no jump operator, is empty, and turns 1e5 times faster than it decays."""
    a, b = ladders(8, 3)
    return 0.3 * (a + a.dag()) + 40 * b.dag() * b + 0.5 * (a.dag() * b + b.dag() * a), [a]


PROBLEMS = {
    "cat": (lambda: cats(1, 20, 3)[:2], 2),
    "precessing magnon": (lambda: lattice(0.98), 2),
    "odd coherence": (lambda: lattice(1.1), 5),
    "bistable": (bistable, 3),
    "limit cycle": (limit_cycle, 3),
    "purcell": (purcell, 3),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_against_diagonalisation(name):
    (H, c_ops), k = PROBLEMS[name][0](), PROBLEMS[name][1]
    L = qutip.liouvillian(H, c_ops).full()
    exact = np.linalg.eigvals(L)
    exact = exact[np.argsort(-exact.real)][1:]
    for options, way in (({}, "whole"), (LOW_RANK, "frozen")):
        result = slow_modes(H, c_ops, k, options)
        assert result.stats["way"] == way
        assert result.stats["converged"]
        assert result.eigenvalues.real == pytest.approx(exact[:k].real, rel=1e-3)
        for value, error, mode in zip(
            result.eigenvalues, result.error_estimates, result.modes, strict=True
        ):
            assert np.abs(exact - value).min() <= error + 1e-10
            assert error <= 1e-3 * abs(value.real)
            x = mode.full().ravel("F")
            assert np.linalg.norm(x) == pytest.approx(1)
            assert abs(mode.tr()) < 1e-8
            assert np.linalg.norm(L @ x - value * x) < 0.05 * abs(value)
        assert np.linalg.matrix_rank([mode.full().ravel() for mode in result.modes], 1e-3) == k


@pytest.mark.parametrize("frequency", [3.0, 3e8])
def test_a_weakly_damped_mode_at_a_high_frequency_is_found(frequency):
    a, b = ladders(20, 12)
    H = a + a.dag() + frequency * b.dag() * b
    result = slow_modes(H, [2 * a, 0.11**0.5 * b, 0.01**0.5 * b.dag()], 2)
    exact = -0.05 + 1j * frequency * np.array([1, -1])
    assert result.stats["way"] == "frozen"
    assert np.abs(result.eigenvalues - exact).max() < 5e-5


@pytest.mark.parametrize(("drive", "options"), [(2.2, {}), (3.0, LOW_RANK)])
def test_a_well_that_the_steady_state_leaves_empty_is_found(drive, options):
    (a,) = ladders(70)
    H = -4 * a.dag() * a + 0.1 * a.dag() ** 2 * a**2 + drive * (a + a.dag())
    L = qutip.liouvillian(H, [a]).to("CSR").data.as_scipy()
    exact = scipy.sparse.linalg.eigs(L, 2, sigma=1e-3)[0].real.min()
    assert exact > -0.45  # The dim branch relaxes at 0.5.
    assert slow_modes(H, [a], 1, options).eigenvalues[0] == pytest.approx(exact, rel=2e-3)


@pytest.mark.slow
def test_a_nearly_dark_state_gives_a_coherence_with_the_vacuum():
    spins, hopping = ladders(*[2] * 8), np.eye(8, k=1) + np.eye(8, k=-1) + np.diag(range(8)) / 4
    H = sum(hopping[i, j] * spins[i].dag() * spins[j] for i, j in np.argwhere(hopping))
    exact = np.linalg.eigvals(-1j * hopping - 0.5 * np.diag(np.eye(8)[0]))
    exact = exact[exact.real.argmax()].conjugate()
    assert abs(slow_modes(H, spins[:1]).eigenvalues[0] - exact) < 1e-3 * abs(exact.real)


def test_degenerate_modes_are_repeated():
    modes = ladders(5, 5, 5)
    H = sum(2 * a.dag() * a for a in modes)
    result = slow_modes(H, [*modes[:2], 3 * modes[2]], 5)
    assert result.eigenvalues.real == pytest.approx([-0.5] * 4 + [-1], rel=1e-3)
    assert sorted(result.eigenvalues[:4].imag) == pytest.approx([-2, -2, 2, 2], rel=1e-3)


@pytest.mark.parametrize("options", [{}, LOW_RANK])
def test_further_steady_states_give_zeros(options):
    (a,) = ladders(24)
    values = slow_modes(0 * a, [a * a - 1], 4, options).eigenvalues
    assert np.abs(values[:3]).max() < 1e-9
    assert values[3].real < -1


@pytest.mark.parametrize("options", [{}, LOW_RANK])
def test_a_low_cutoff_shows_in_the_stats(options):
    low, high = (slow_modes(*cats(1, n, 3)[:2], 1, options).stats for n in (9, 20))
    assert low["top_level_weight"][0] > 1e-3
    assert high["top_level_weight"][0] < 1e-7


def test_a_rate_that_a_lab_frame_drowns_is_flagged():
    (a,) = ladders(30)
    with pytest.warns(AccuracyWarning, match="rounding"):
        slow_modes(3e10 * a.dag() * a, [1e-3 * a])


def test_a_mode_may_break_a_declared_symmetry():
    model = models.xyz(4, 1, 0.98)
    plain = slow_modes(model.H, model.c_ops, 4)
    declared = slow_modes(model.H, model.c_ops, 4, LOW_RANK | {"symmetries": model.symmetries})
    assert declared.eigenvalues.real == pytest.approx(plain.eigenvalues.real, rel=1e-3)
    with pytest.raises(ValueError, match="symmetries"):
        slow_modes(model.H, model.c_ops[1:], 1, {"symmetries": model.symmetries})


@pytest.mark.slow
def test_modes_of_a_large_problem_stay_in_factors():
    a, b = ladders(70, 70)
    tracemalloc.start()
    result = slow_modes(7 * a.dag() * a + b + b.dag(), [0.5 * a, 2 * b], 3)
    first, second, third = result.modes
    assert result.eigenvalues[:2] == pytest.approx([-0.125 + 7j, -0.125 - 7j], abs=1.25e-4)
    # The first mode is |0⟩⟨1| in a, up to a phase.
    assert abs(qutip.expect(a.dag(), first)) == pytest.approx(1, abs=1e-3)
    assert abs(qutip.expect(a, second)) == pytest.approx(1, abs=1e-3)
    assert abs(first.dag().ptrace(0)[1, 0]) == pytest.approx(1, abs=1e-3)
    assert factors(first.parts[0])[0].shape[0] == 4900
    assert "rank=" in repr(pickle.loads(pickle.dumps(first)))
    assert abs(third.tr()) < 1e-8
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 4900**2 / 2


@pytest.mark.parametrize("limit", [{"max_rank": 5}, LOW_RANK | {"nsteps": 1, "tol": 1e-6}])
def test_an_unconverged_eigenvalue_is_flagged(limit):
    with pytest.warns(AccuracyWarning, match=next(name for name in limit if name != "equations")):
        result = slow_modes(*cats(1, 40, 4)[:2], options=limit)
    assert not result.stats["converged"]
    assert abs(result.eigenvalues[0] + 2.517e-6) < result.error_estimates[0] + 1e-9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k": 0}, "k must"),
        ({"k": 4}, "k must"),
        ({"k": 1.5}, "k must"),
        ({"c_ops": []}, "closed system"),
        ({"H": [qutip.sigmaz(), [qutip.sigmax(), lambda t: t]]}, "constant"),
        ({"H": qutip.sigmam()}, "Hermitian"),
        ({"options": {"eps_max": 1e-3}}, "does not apply"),
        ({"options": {"tol": 2}}, "tol"),
    ],
)
def test_refusals(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        slow_modes(**{"H": qutip.sigmaz(), "c_ops": [qutip.sigmam()]} | change)


@pytest.mark.slow
def test_the_gap_of_a_lattice():
    """With jy = jz, H conserves the total spin along x, which therefore decays at half of γ."""
    model = models.xyz(3, 2, 1.0)
    for options in ({}, LOW_RANK):
        result = slow_modes(model.H, model.c_ops, 1, options)
        assert result.eigenvalues == pytest.approx([-0.5], rel=1e-3)


@pytest.mark.slow
def test_the_bit_flip_rate_of_two_cats():
    result = slow_modes(*cats(2, 26, 4)[:2], k=3)
    assert result.eigenvalues == pytest.approx(-2.5170e-6 * np.array([1, 1, 2]), rel=1e-3)
