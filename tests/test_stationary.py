"""Small values, many spectral lines and ill-conditioned gaps: where an estimate can deceive."""

import runpy
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import qutip
import scipy.linalg
from systems import distance
from test_correlations import TAUS, assert_close, kerr_pair, regression
from test_steadystate import exact, modes

import lrtdvp

SEARCH = {"equations": "factor"}
RELEASED = Path(__file__).parent / "data" / "480219d"
SEARCHES = runpy.run_path(str(RELEASED / "calls.py"))["SEARCHES"]


def filtered(size, coupling=2e-3, heat=0.3, drive=0.5):
    """A warm driven cavity and a filter. The model is linear, so the filter's state is Gaussian."""
    a, b = modes(size, 4)
    H = drive * (a + a.dag()) + coupling * (a.dag() * b + b.dag() * a) + b.dag() * b
    drift = -1j * np.array([[0, coupling], [coupling, 1]]) - np.eye(2) / 2
    coherent = abs(np.linalg.solve(drift, [1j * drive, 0])[1]) ** 2
    thermal = scipy.linalg.solve_continuous_lyapunov(drift, -np.diag([heat, 0]))[1, 1].real
    pairs = 2 * (coherent + thermal) ** 2 - coherent**2
    return (H, [(1 + heat) ** 0.5 * a, heat**0.5 * a.dag(), b]), b.dag() ** 2 * b**2, pairs


@pytest.mark.parametrize(("size", "searched"), [(24, False), (44, True)])
def test_the_photon_pairs_of_a_filter(size, searched):
    system, operator, pairs = filtered(size)
    rho = lrtdvp.steadystate(*system)
    assert (rho.stats["way"], rho.stats["rounds"] > 0) == ("whole", searched)
    assert qutip.expect(operator, rho) == pytest.approx(pairs, rel=1e-3, abs=0)


def test_a_rare_bright_branch():
    """The qubit flips by itself, so its populations are those of its two rates."""
    (a, s), up = modes(40, 2), 1e-4
    H, c_ops = 30 * a.dag() * a * s * s.dag() + 1.5 * (a + a.dag()), [a, 0.1 * s, 1e-3 * s.dag()]
    rho = lrtdvp.steadystate(H, c_ops, e_ops={"up": s.dag() * s})
    assert qutip.expect(s.dag() * s, rho) == pytest.approx(up / (1 + up), rel=1e-6)
    assert 0 < rho.stats["expect_error"][0] < 1e-6 * up


def test_a_truncated_state_warns_of_a_small_value():
    system, operator, pairs = filtered(24)
    options = SEARCH | {"tol": 1e-3}
    with pytest.warns(lrtdvp.AccuracyWarning, match=r"value of e_ops\[1\] \("):
        rho = lrtdvp.steadystate(*system, e_ops=[system[0] ** 2, operator], options=options)
    with pytest.warns(lrtdvp.AccuracyWarning, match="truncation"):
        value = qutip.expect(operator, rho)
    assert abs(value - pairs) < rho.stats["expect_error"][1]


@pytest.mark.parametrize("way", [{}, SEARCH], ids=["default", "search"])
def test_expect_tol_resolves_a_small_value(way):
    system, operator, pairs = filtered(24, coupling=0.02)
    rho = lrtdvp.steadystate(*system, e_ops=operator, options=way | {"expect_tol": 0.01})
    assert rho.stats["expect_error"][0] <= 0.01 * pairs * 1.01
    assert qutip.expect(operator, rho) == pytest.approx(pairs, rel=0.01, abs=0)


def test_expect_tol_that_a_cap_prevents_is_flagged():
    system, operator, _ = filtered(24)
    with pytest.warns(lrtdvp.AccuracyWarning, match="expect_tol is not confirmed.*cap"):
        lrtdvp.steadystate(*system, e_ops=operator, options={"expect_tol": 0.01, "max_rank": 8})


def test_a_value_that_is_zero_draws_no_warning():
    a = qutip.destroy(30)
    rho = lrtdvp.steadystate(a.dag() * a, [a], e_ops=[a, a.dag() * a, a + a.dag()])
    assert rho.stats["expect_error"].max() < 1e-14


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"options": {"expect_tol": 0.1}}, "there are none"),
        ({"e_ops": [lambda t, rho: 1]}, r"e_ops\[0\] must be a Qobj"),
        ({"e_ops": {"n": qutip.num(3)}}, r"e_ops\['n'\] has dims"),
    ],
)
def test_bad_e_ops_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrtdvp.steadystate(qutip.sigmax(), [qutip.sigmam()], **call)


@pytest.mark.parametrize("kind", [iter, tuple, lambda c: dict(enumerate(c)).values(), np.array])
def test_any_iterable_of_jump_operators(kind):
    H, c_ops, _ = kerr_pair(3)
    assert distance(lrtdvp.steadystate(H, kind(c_ops)), exact(H, c_ops)) < 1e-10
    assert lrtdvp.slow_modes(0 * H, kind(c_ops)).eigenvalues == pytest.approx([-0.5])


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_of_the_second_release_goes_on(name, tmp_path):
    model, options, _ = SEARCHES[name]
    path = shutil.copy(RELEASED / f"checkpoint-{name}.npz", tmp_path)
    rho = lrtdvp.steadystate(model.H, model.c_ops, options=options | {"checkpoint_file": path})
    assert rho.stats["converged"]
    assert qutip.liouvillian(model.H, model.c_ops)(rho).norm() < 1e-2


def test_the_modes_of_the_second_release_open():
    found = qutip.qload(RELEASED / "modes")
    assert found.eigenvalues[:2] == pytest.approx([-0.02 + 5j, -0.02 - 5j], abs=2e-5)
    assert abs(found.modes[0].full()[0, 1]) == pytest.approx(1, abs=1e-3)


# Spectra


def test_a_weakly_damped_system_with_many_lines():
    a, s = modes(12, 2)
    H = a.dag() * s + s.dag() * a + 0.4 * (a + a.dag()) + 0.3 * a.dag() * a
    c_ops, taus, omegas = [0.1 * a, 0.1 * s], np.linspace(0, 100, 201), np.linspace(-2, 2, 9)
    ours = lrtdvp.correlation_2op_1t(H, None, taus, c_ops, a.dag(), a)
    assert_close(ours, regression(H, c_ops, a**0, a.dag(), a, taus))
    theirs = qutip.spectrum(H, omegas, c_ops, a.dag(), a, solver="solve")
    ours = lrtdvp.spectrum(H, omegas, c_ops, a.dag(), a)
    assert_close(ours[omegas != 0], theirs[omegas != 0])


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_a_frozen_basis_meets_tol(tol):
    """The levels that the reference lacks change these values by far less than tol."""
    H, c_ops, b = kerr_pair(5, 0.2)
    expected = regression(H, c_ops, b**0, b.dag(), b, TAUS)
    (H, c_ops, b), options = kerr_pair(12, 0.2), SEARCH | {"tol": tol}
    ours = lrtdvp.correlation_2op_1t(H, None, TAUS, c_ops, b.dag(), b, options=options)
    assert_close(ours, expected, tol)


# Gaps


def biased_chain(size, left):
    """Incoherent hopping between open ends, with dephasing, and its gap."""
    hops = [qutip.projection(size, i + 1, i) for i in range(size - 1)]
    c_ops = hops + [left**0.5 * hop.dag() for hop in hops]
    c_ops += [3 * qutip.projection(size, i, i) for i in range(size)]
    return qutip.qzero(size), c_ops, -1 - left + 2 * left**0.5 * np.cos(np.pi / size)


@pytest.mark.parametrize(("size", "left"), [(80, 0.2), (40, 1e-3), (30, 0)])
def test_the_gap_of_a_biased_chain(size, left):
    H, c_ops, gap = biased_chain(size, left)
    found = lrtdvp.slow_modes(H, c_ops)
    assert abs(found.eigenvalues[0] - gap) < max(1e-12, 10 * found.error_estimates[0]) < 1e-6


@pytest.mark.parametrize("way", ["whole", "frozen"])
def test_an_ill_conditioned_gap_is_right_or_flagged(way, monkeypatch):
    monkeypatch.setattr("lrtdvp.solvers.slow_modes._DENSE", 0)
    H, c_ops, gap = biased_chain(24, 0.01)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = lrtdvp.slow_modes(H, c_ops, options=SEARCH if way == "frozen" else {})
    assert found.stats["converged"] == (not caught)
    assert caught or found.eigenvalues[0] == pytest.approx(gap, rel=1e-3)


def test_an_exceptional_point_draws_no_warning():
    s = qutip.destroy(2)
    found = lrtdvp.slow_modes((s + s.dag()) / 8, [s], 3)
    assert found.eigenvalues == pytest.approx([-0.5, -0.75, -0.75], abs=1e-6)


def slowest(L, count):
    return np.sort(-np.linalg.eigvals(L.full()).real)[1 : count + 1]


def test_the_modes_of_a_time_crystal(monkeypatch):
    monkeypatch.setattr("lrtdvp.solvers.slow_modes._DENSE", 0)
    H, c_ops = 1.5 * qutip.jmat(10, "x"), [qutip.jmat(10, "-") / 10**0.5]
    found = lrtdvp.slow_modes(H, c_ops, 3)
    assert -found.eigenvalues.real == pytest.approx(slowest(qutip.liouvillian(H, c_ops), 3), 1e-3)


@pytest.mark.parametrize("options", [{}, SEARCH])
def test_slow_modes_of_a_liouvillian(options):
    H, c_ops, b = kerr_pair(3)
    c_ops = [c_ops[0] + 0.3j + 0.5 * b, b, 0.2 * b.dag() * b]
    L = qutip.liouvillian(H, c_ops)
    for call in ((L,), (H, [qutip.lindblad_dissipator(c_ops[0]), *c_ops[1:]])):
        found = lrtdvp.slow_modes(*call, k=3, options=options)
        assert -found.eigenvalues.real == pytest.approx(slowest(L, 3), rel=1e-3)
        assert (L(found.modes[0]) - found.eigenvalues[0] * found.modes[0]).norm() < 1e-2


def test_slow_modes_of_a_redfield_tensor():
    a = qutip.destroy(5)
    bath = [(a + a.dag(), lambda w: 0.1 * w * (w > 0) + 0.02)]
    L = qutip.bloch_redfield_tensor(
        a.dag() * a + 0.1 * a.dag() ** 2 * a**2, bath, sec_cutoff=-1, fock_basis=True
    )
    found = lrtdvp.slow_modes(L, k=2)
    assert -found.eigenvalues.real == pytest.approx(slowest(L, 2), rel=1e-9)
    assert (L(found.modes[0]) - found.eigenvalues[0] * found.modes[0]).norm() < 1e-9
    with pytest.raises(ValueError, match="conserve the trace"):
        lrtdvp.slow_modes(L - 0.1 * qutip.to_super(qutip.qeye(5)))
