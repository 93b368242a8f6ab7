"""Values far below `tol`: right by default and with `expect_tol`, and else warned about."""

import pickle
import warnings

import numpy as np
import pytest
import qutip
from scipy.stats import poisson
from systems import exact, never_whole

import lrtdvp
from lrtdvp import models

TIMES = np.linspace(0, 6, 7)
ROUGH = {"equations": "factor", "tol": 1e-3}


def dim_source(seed, levels):
    """A weakly driven or faintly pumped mode beside an atom: H, psi0, c_ops, and a†²a²."""
    rng = np.random.default_rng(seed)
    a, s = qutip.destroy(levels) & qutip.qeye(2), qutip.qeye(levels) & qutip.destroy(2)
    detuning, kerr, coupling = rng.uniform(0, 2, 3)
    weak = 10 ** rng.uniform(-2.3, -0.8)
    H = detuning * a.dag() * a + kerr * a.dag() ** 2 * a**2 + coupling * (a.dag() * s + s.dag() * a)
    c_ops = [a, 0.5 * s, rng.uniform(0, 1) * s.dag() * s]
    if seed % 3 == 0:
        H += weak * (a + a.dag())
    else:
        c_ops.append(weak * (a if seed % 3 == 1 else s).dag())
    return H, qutip.basis([levels, 2]), c_ops, a.dag() ** 2 * a**2


def true_pairs(seed):
    """Eight levels hold all that so dim a source ever has."""
    H, psi, c_ops, pairs = dim_source(seed, 8)
    step = qutip.liouvillian(H, c_ops).to("Dense").expm()
    return np.array([qutip.expect(pairs, (step**n)(psi)) for n in range(len(TIMES))]).real


@pytest.fixture(params=["whole", "truncated"])
def levels(request, monkeypatch):
    if request.param == "truncated":  # As if the space were too large for the whole way.
        never_whole(monkeypatch)
    return 10


@pytest.mark.parametrize("seed", range(18))
def test_pairs_are_right_by_default(seed, levels):
    H, psi, c_ops, pairs = dim_source(seed, levels)
    result, truth = lrtdvp.mesolve(H, psi, TIMES, c_ops, e_ops=[pairs]), true_pairs(seed)
    assert np.abs(result.expect[0] - truth).max() <= result.expect_error[0] + 1e-15
    np.testing.assert_allclose(result.expect[0], truth, 0.03, min(1e-8, 0.03 * truth.max()))


@pytest.mark.parametrize("seed", range(18))
def test_under_a_given_tol_pairs_are_right_or_warned_about(seed, levels):
    H, psi, c_ops, pairs = dim_source(seed, levels)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = lrtdvp.mesolve(H, psi, TIMES, c_ops, e_ops={"pairs": pairs}, options={"tol": 1e-3})
    truth = true_pairs(seed)
    error = np.abs(result.expect[0] - truth).max()
    assert error <= result.expect_error[0] + 1e-15
    if result.stats["way"] == "whole":
        assert error < 1e-3 * truth.max()
        assert not seen
    elif error > 0.1 * truth.max():
        assert "e_ops['pairs']" in str(seen[0].message)
        assert "expect_tol" in str(seen[0].message)


@pytest.mark.parametrize("seed", range(9))
def test_expect_tol_makes_pairs_right(seed, levels):
    H, psi, c_ops, pairs = dim_source(seed, levels)
    result = lrtdvp.mesolve(H, psi, TIMES, c_ops, e_ops=[pairs], options={"expect_tol": 1e-2})
    truth = true_pairs(seed)
    assert np.abs(result.expect[0] - truth).max() < 1e-2 * truth.max()


@pytest.mark.parametrize("wrap", [float, lambda x: (x, 0.0), lambda x: qutip.Qobj([[x]])])
def test_expect_tol_with_a_callable_that_starts_as_nan(wrap):
    a = qutip.destroy(12)

    def g2(t, rho):
        n, pairs = qutip.expect([a.dag() * a, a.dag() ** 2 * a**2], rho)
        return wrap(pairs / n**2 if t else np.nan)

    options = {"expect_tol": 1e-2, "equations": "factor"}
    result = lrtdvp.mesolve(0 * a, qutip.basis(12), TIMES, [a, 0.1 * a.dag()], g2, options=options)
    last = result.e_data[0][-1]
    assert np.ravel(last.full() if isinstance(last, qutip.Qobj) else last)[0] == pytest.approx(
        2, 1e-2
    )


def test_a_weight_cut_from_the_initial_state_is_missed_with_a_warning():
    a = qutip.destroy(8)
    call = a.dag() * a, qutip.qdiags([1 - 1e-8, 1e-8] + [0] * 6), TIMES, [a], a.dag() * a
    with pytest.warns(lrtdvp.AccuracyWarning, match=r"e_ops\[0\]"):
        lrtdvp.mesolve(*call, options=ROUGH)
    for options in {}, {"expect_tol": 1e-2}:
        result = lrtdvp.mesolve(*call, options={"equations": "factor"} | options)
        np.testing.assert_allclose(result.expect[0], 1e-8 * np.exp(-TIMES), atol=1e-10)


@pytest.mark.parametrize("held", [qutip.Qobj, lrtdvp.state], ids=["matrix", "factors"])
@pytest.mark.parametrize("bright", [qutip.basis(30, 10), qutip.coherent(30, 3)])
def test_a_bright_state_cut_from_the_initial_one_counts_in_full(bright, held):
    """It holds 1e-5 photons, and the drive brings 4e-5. No jump from the rest points to it."""
    a, weights = qutip.destroy(30), np.array([1 - 1e-6, 1e-6])
    z = np.hstack([qutip.basis(30, 0).full(), bright.full()])
    rho = held((z * weights) @ z.conj().T) if held is qutip.Qobj else held(z, np.diag(weights))
    call, n = (0.003 * (a + a.dag()), rho, TIMES, [a]), a.dag() * a
    with pytest.warns(lrtdvp.AccuracyWarning, match=r"e_ops\[0\]"):
        result = lrtdvp.mesolve(*call, n, options=ROUGH | {"store_states": True})
    assert result.expect_error[0] > 1e-6 * qutip.expect(n, bright) - result.expect[0][0]
    with pytest.warns(lrtdvp.AccuracyWarning, match="spoilt"):
        qutip.expect(n, result.states[0])
    with pytest.warns(lrtdvp.AccuracyWarning, match="spoilt"):
        qutip.expect(n, 0.5 * result.states[0] + 0.5 * result.states[-1])
    by_default = lrtdvp.mesolve(*call, n, options={"equations": "factor"})
    np.testing.assert_allclose(by_default.expect[0], exact(*call, e_ops=n).expect[0], rtol=1e-3)


def test_errors_in_a_short_transient_are_seen():
    a, times = qutip.destroy(30), np.linspace(0, 90, 91)
    arguments = 0.2 * a.dag() ** 2 * a**2, qutip.coherent(30, 2.5), times, [a]
    e_ops = [a, qutip.QobjEvo([a.dag() * a, lambda t: np.exp(-((t - 2) ** 2))])]
    truth = exact(*arguments, e_ops=e_ops).expect
    for options in ({}, {"expect_tol": 1e-3}):
        result = lrtdvp.mesolve(*arguments, e_ops, options=options | {"equations": "factor"})
        errors = np.abs(np.array(result.expect) - truth).max(axis=1)
        assert (errors <= result.expect_error).all()
        assert (errors <= 1e-3 * np.abs(truth).max(axis=1)).all()


def test_a_space_too_large_to_be_solved_whole():
    H, psi, c_ops, pairs = dim_source(3, 200)
    with pytest.warns(lrtdvp.AccuracyWarning, match="spoilt e_ops"):
        lrtdvp.mesolve(H, psi, TIMES, c_ops, e_ops=[pairs], options={"tol": 1e-3})
    for options in {}, {"expect_tol": 1e-2}:
        result = lrtdvp.mesolve(H, psi, TIMES, c_ops, e_ops=[pairs], options=options)
        np.testing.assert_allclose(result.expect[0], true_pairs(3), atol=1e-2 * true_pairs(3).max())


def test_tight_atol_and_rtol_tighten_the_truncation(levels):
    a = qutip.destroy(levels)
    c_ops, options = [1.004**0.5 * a, 0.004**0.5 * a.dag()], {"atol": 1e-12, "rtol": 1e-10}
    result = lrtdvp.mesolve(
        0 * a, qutip.basis(levels), TIMES, c_ops, a.dag() ** 2 * a**2, options=options
    )
    np.testing.assert_allclose(result.expect[0], 2 * (0.004 * (1 - np.exp(-TIMES))) ** 2, atol=1e-9)
    assert result.error_bound[-1] <= 1e-9


@pytest.mark.parametrize("options", [{}, {"expect_tol": 1e-3}], ids=str)
def test_ordinary_and_vanishing_observables_raise_no_warning(options):
    model = models.xyz(3, 2, 0.95)
    lower = model.c_ops
    e_ops = [model.observables["mz"], lower[0], lower[0] + lower[0].dag(), 0 * lower[0]]
    e_ops += [1j * (lower[0].dag() * lower[1] - lower[1].dag() * lower[0]), lambda t, rho: "text"]
    arguments = model.H, model.psi0, [0, 1, 2], lower
    result = lrtdvp.mesolve(*arguments, e_ops, options=options | {"equations": "factor"})
    truth = exact(*arguments, e_ops=e_ops[:5])
    errors = np.abs(np.array(result.expect[:5]) - truth.expect).max(axis=1)
    assert (errors <= 2 * result.expect_error[:5] + 1e-12).all()
    assert errors.max() < 1e-3
    assert np.isnan(result.expect_error[5])


def test_expect_tol_stops_below_the_default_rank():
    model = models.xyz(3, 3, 0.98)
    arguments = model.H, model.psi0, [0, 4], model.c_ops, [model.observables["mz"]]
    options = {"equations": "factor", "symmetries": model.symmetries}
    loose, default = (
        lrtdvp.mesolve(*arguments, options=options | more) for more in ({"expect_tol": 1e-3}, {})
    )
    assert loose.stats["peak_rank"] < 0.7 * default.stats["peak_rank"]
    truth = lrtdvp.mesolve(*arguments, options={"symmetries": model.symmetries})
    assert truth.stats["way"] == "whole"
    assert loose.expect[0][-1] == pytest.approx(truth.expect[0][-1], rel=1e-3)


def test_a_cap_that_stops_expect_tol_warns():
    H, psi, c_ops, pairs = dim_source(1, 10)
    with pytest.warns(lrtdvp.AccuracyWarning, match=r"not confirmed for e_ops\[0\].*max_rank"):
        lrtdvp.mesolve(H, psi, TIMES, c_ops, [pairs], options={"expect_tol": 1e-2, "max_rank": 2})


def test_a_study_goes_on_from_its_checkpoint(tmp_path):
    H, psi, c_ops, pairs = dim_source(1, 10)
    options = {"expect_tol": 1e-2, "equations": "factor"}
    options["checkpoint_file"] = tmp_path / "run"
    with pytest.raises(RuntimeError, match="nsteps"):
        lrtdvp.mesolve(H, psi, TIMES, c_ops, [pairs], options=options | {"nsteps": 20})
    for _ in range(2):
        resumed = lrtdvp.mesolve(H, psi, TIMES, c_ops, [pairs], options=options)
        np.testing.assert_allclose(resumed.expect[0], true_pairs(1), rtol=1e-2)


@pytest.mark.parametrize("options", [{}, {"equations": "factor", "tol": 1e-8}], ids=str)
def test_the_weight_on_the_top_level_is_reported(options):
    a = qutip.qeye(2) & qutip.destroy(8)
    start = qutip.basis(2) & qutip.coherent(8, 1.5, method="analytic").unit()
    result = lrtdvp.mesolve(0 * a, start, [0, 1], [a], options=options)
    expected = poisson.pmf(7, 2.25) / poisson.cdf(7, 2.25)
    assert result.stats["top_level_weight"] == {1: pytest.approx(expected)}


@pytest.fixture(scope="module")
def truncated_source():
    H, psi, c_ops, pairs = dim_source(3, 200)
    return H, c_ops, pairs, lrtdvp.mesolve(H, psi, TIMES, c_ops, options=ROUGH)


def test_expect_on_a_truncated_state_warns_as_e_ops_would(truncated_source, tmp_path):
    _, c_ops, pairs, result = truncated_source
    lrtdvp.save(state := result.final_state, tmp_path / "state")
    for twin in (
        state,
        2 * state,
        pickle.loads(pickle.dumps(state)),
        lrtdvp.load(tmp_path / "state"),
    ):
        with pytest.warns(lrtdvp.AccuracyWarning, match="may have spoilt"):
            qutip.expect(pairs, twin)
    qutip.expect([c_ops[0], c_ops[0] * c_ops[0].dag()], result.states)


def test_the_doubt_about_a_state_goes_into_a_later_run(truncated_source):
    H, c_ops, pairs, result = truncated_source
    with pytest.warns(lrtdvp.AccuracyWarning, match="truncation of rho0 may have spoilt e_ops"):
        lrtdvp.mesolve(H, result.final_state, [0, 0.1], c_ops, [pairs], options={"tol": 1e-9})


def test_a_dense_state_keeps_the_doubt_of_a_truncated_start():
    H, psi, c_ops, pairs = dim_source(3, 10)
    start = lrtdvp.mesolve(H, psi, TIMES, c_ops, options=ROUGH).final_state
    later = lrtdvp.mesolve(H, start, [0, 0.1], c_ops)
    assert later.stats["way"] == "whole"
    state = later.final_state
    with pytest.warns(lrtdvp.AccuracyWarning, match="may have spoilt"):
        qutip.expect(pairs, state)
    assert (H * state + state).tr() == pytest.approx(1 + np.trace(H.full() @ state.full()))
    assert pickle.loads(pickle.dumps(state)) == state


def test_a_checkpoint_survives_an_interruption_as_a_second_run_begins(tmp_path):
    H, psi, c_ops, pairs = dim_source(1, 10)
    options = {"expect_tol": 1e-2, "equations": "factor", "checkpoint_file": tmp_path / "run"}
    seen = []

    def interrupt(t, rho):
        seen.append(t)
        if len(seen) == len(TIMES) + 1:
            raise KeyboardInterrupt
        return 1.0

    with pytest.raises(KeyboardInterrupt):
        lrtdvp.mesolve(H, psi, TIMES, c_ops, [pairs, interrupt], options=options)
    resumed = lrtdvp.mesolve(H, psi, TIMES, c_ops, [pairs, interrupt], options=options)
    np.testing.assert_allclose(resumed.expect[0], true_pairs(1), rtol=1e-2)
