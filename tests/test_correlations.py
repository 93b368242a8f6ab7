"""Correlations and spectra, against closed forms, dense linear algebra and QuTiP."""

import inspect
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import qutip
import scipy.linalg

import lrtdvp

LOW_RANK = {"equations": "factor"}
both_ways = pytest.mark.parametrize("options", [{}, LOW_RANK], ids=["whole", "low-rank"])
TIGHT = {"atol": 1e-13, "rtol": 1e-10, "nsteps": 10**6}
TAUS, OMEGAS = np.linspace(0, 8, 41), np.linspace(-6, 6, 61)


def assert_close(values, exact, tol=1e-3):
    assert values.shape == np.shape(exact)
    assert np.abs(values - exact).max() <= tol * np.abs(exact).max()


def lowering(*sites):
    return [qutip.expand_operator(qutip.destroy(d), sites, i) for i, d in enumerate(sites)]


def atom(drive, spectator=1):
    """Resonance fluorescence at unit decay rate. An idle driven mode makes the space large."""
    s, a = lowering(2, max(spectator, 2))
    if spectator == 1:
        s = qutip.destroy(2)
        return drive / 2 * (s + s.dag()), [s], s
    return drive / 2 * (s + s.dag()) + 0.5 * (a + a.dag()), [s, a], s


def kerr_pair(size=5, drive=0.6):
    a, b = lowering(size, size)
    H = drive * (a + a.dag()) + 0.5 * (a.dag() * b + b.dag() * a) + 0.3 * b.dag() * b
    return H + 0.5 * (a.dag() ** 2 * a**2 + b.dag() ** 2 * b**2), [a, b], b


def regression(H, c_ops, A, B, C, taus):
    """⟨A B(τ) C⟩ on an even grid, from the dense Liouvillian."""
    L = qutip.liouvillian(H, c_ops).full()
    trace = np.eye(H.shape[0]).ravel()
    rho = np.linalg.solve(np.vstack([trace, L[1:]]), np.eye(len(L))[0]).reshape(H.shape).T
    x, step = (C.full() @ rho @ A.full()).T.ravel(), scipy.linalg.expm(L * taus[1])
    values = []
    for _ in taus:
        values.append(B.full().ravel() @ x)
        x = step @ x
    return np.array(values)


@pytest.mark.parametrize(
    "name", [name for name in lrtdvp.__all__ if name.startswith(("correlation", "coher", "spec"))]
)
def test_signatures_are_qutips(name):
    ours, theirs = (
        [
            (p.name, p.kind, p.default)
            for p in inspect.signature(getattr(m, name)).parameters.values()
        ]
        for m in (lrtdvp, qutip)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("spectator, options", [(1, {}), (1, LOW_RANK), (36, LOW_RANK)])
@pytest.mark.parametrize("drive", [0.003, 0.25, 4.0])  # At 1/4 two modes merge.
def test_mollow_triplet_and_antibunching(drive, spectator, options):
    H, c_ops, s = atom(drive, spectator)
    n, w2, d2 = drive**2 / (1 + 2 * drive**2), OMEGAS**2, drive**2
    mollow = 16 * n * d2 * (w2 + d2 / 2 + 1) / (1 + 4 * w2)
    mollow /= (1 + 2 * d2 - 2 * w2) ** 2 + 9 * w2
    assert_close(lrtdvp.spectrum(H, OMEGAS, c_ops, s.dag(), s, options=options), mollow)

    turns = np.sqrt(d2 - 1 / 16 + 0j) * TAUS
    g2 = 1 - np.exp(-0.75 * TAUS) * (np.cos(turns) + 0.75 * TAUS * np.sinc(turns / np.pi))
    G2 = lrtdvp.correlation_3op_1t(H, None, TAUS, c_ops, s.dag(), s.dag() * s, s, options=options)
    assert_close(G2 / n**2, g2)


@both_ways
@pytest.mark.parametrize("n, size", [(1e-4, 50), (0.3, 30)])
def test_thermal_mode(n, size, options):
    a = qutip.destroy(size)
    H, c_ops = 2 * a.dag() * a, [(n + 1) ** 0.5 * a, n**0.5 * a.dag()]
    g1 = np.exp((2j - 0.5) * TAUS)
    system = H, None, TAUS, c_ops
    assert_close(lrtdvp.correlation_2op_1t(*system, a.dag(), a, options=options), n * g1)
    backwards = lrtdvp.correlation_2op_1t(*system, a.dag(), a, reverse=True, options=options)
    assert_close(backwards, n * g1.conj())
    G2 = lrtdvp.correlation_3op_1t(*system, a.dag(), a.dag() * a, a, options=options)
    assert_close(G2, n**2 * (1 + abs(g1) ** 2))
    line = lrtdvp.spectrum(H, OMEGAS, c_ops, a.dag(), a, options=options)
    assert_close(line, n / ((OMEGAS - 2) ** 2 + 0.25))


@both_ways
@pytest.mark.parametrize("drive", [0.6, 0.01])
def test_steady_correlations_match_the_dense_liouvillian(drive, options):
    H, c_ops, b = kerr_pair(4, drive)
    for chain in [(b.dag(), b.dag() * b, b), (b.dag() ** 2, b, b + 0.1j * b.dag() * b)]:
        ours = lrtdvp.correlation_3op_1t(H, None, TAUS, c_ops, *chain, options=options)
        assert_close(ours, regression(H, c_ops, *chain, TAUS))


@pytest.mark.parametrize("tol", [1e-3, 1e-5])
def test_a_frozen_basis_meets_tol(tol):
    """The levels that the reference lacks change these values by far less than tol."""
    H, c_ops, b = kerr_pair(7, 0.4)
    rho = qutip.steadystate(H, c_ops)
    g1 = qutip.correlation_2op_1t(H, rho, TAUS, c_ops, b.dag(), b, options=TIGHT)
    G2 = qutip.correlation_3op_1t(H, rho, TAUS, c_ops, b.dag(), b.dag() * b, b, options=TIGHT)
    H, c_ops, b = kerr_pair(12, 0.4)
    system, options = (H, None, TAUS, c_ops), {"tol": tol}
    assert_close(lrtdvp.correlation_2op_1t(*system, b.dag(), b, options=options), g1, tol)
    chain = b.dag(), b.dag() * b, b
    assert_close(lrtdvp.correlation_3op_1t(*system, *chain, options=options), G2, tol)


@pytest.mark.parametrize("coherent", [True, False])
def test_a_faint_sensor_beside_a_bright_source(coherent):
    """The states with two photons in the sensor weigh less than a great many others."""

    def system(size):
        s, b, a = lowering(2, 3, size)
        H = s + s.dag() + 0.01 * coherent * (b.dag() * s + s.dag() * b) + b.dag() * b
        chain = b.dag(), b.dag() * b, b
        return H, [s, b, a, 0.01 * (not coherent) * b.dag() * s], chain, a

    H, c_ops, chain, _ = system(2)
    exact = regression(H, c_ops, *chain, TAUS)
    H, c_ops, chain, a = system(10)
    H += 0.4 * (a + a.dag()) + 0.2 * a.dag() ** 2 * a**2
    assert_close(lrtdvp.correlation_3op_1t(H, None, TAUS, c_ops, *chain, options=LOW_RANK), exact)


@both_ways
@pytest.mark.parametrize("solver", ["es", "pi", "solve"])
def test_spectrum_matches_qutip(solver, options):
    H, c_ops, b = kerr_pair(3)
    omegas = [3, -1, 0.5, 0.01, -4]
    # If ⟨A⟩⟨B⟩ is complex, QuTiP's "pi" differs from its other two by a term in 1/ω.
    for pair in [(b.dag(), b), (b, b + 2 * b.dag() * b)][: 1 if solver == "pi" else 2]:
        ours = lrtdvp.spectrum(H, omegas, c_ops, *pair, solver, options)
        assert ours.dtype == float
        assert_close(ours, qutip.spectrum(H, omegas, c_ops, *pair, solver))


@both_ways
def test_a_coherent_state_has_only_its_coherent_part(options):
    a = qutip.destroy(40)
    H, c_ops = 0.5 * (a + a.dag()), [a]
    g1 = lrtdvp.correlation_2op_1t(H, None, TAUS, c_ops, a.dag(), a, options=options)
    assert_close(g1, np.ones(len(TAUS)))
    assert abs(lrtdvp.spectrum(H, OMEGAS, c_ops, a.dag(), a, options=options)).max() < 1e-9


@pytest.mark.parametrize("drive", [1e-4, 1e-7, 1e-9])
def test_a_spectrum_beside_a_far_larger_coherent_peak_is_right_or_flagged(drive):
    """A weakly driven atom scatters only 2 drive² of its light incoherently."""
    H, c_ops, s = atom(drive)
    if drive > 1e-5:
        exact = drive**4 / (0.25 + OMEGAS**2) ** 2
        assert_close(lrtdvp.spectrum(H, OMEGAS, c_ops, s.dag(), s), exact)
    else:
        with pytest.warns(lrtdvp.AccuracyWarning, match="coherent peak"):
            lrtdvp.spectrum(H, OMEGAS, c_ops, s.dag(), s)


def test_faint_thermal_light_on_a_coherent_field_is_flagged():
    a = qutip.destroy(30)
    with pytest.warns(lrtdvp.AccuracyWarning, match="rounding"):
        lrtdvp.spectrum(0.5 * (a + a.dag()), OMEGAS, [a, 3e-13**0.5 * a.dag()], a.dag(), a)


def test_a_liouvillian_with_one_jump_operator_beside_it():
    s = qutip.destroy(2)
    L = qutip.liouvillian(0 * s)
    assert_close(lrtdvp.correlation_2op_1t(L, None, TAUS, s, s, s.dag()), np.exp(-TAUS / 2))
    assert_close(lrtdvp.spectrum([L], OMEGAS, s, s, s.dag()), 1 / (0.25 + OMEGAS**2))


def test_a_spectrum_refuses_a_liouvillian_that_depends_on_time():
    s = qutip.destroy(2)
    L = qutip.QobjEvo([qutip.liouvillian(s + s.dag()), lambda t: np.sin(t)])
    with pytest.raises(TypeError, match="must be constant"):
        lrtdvp.spectrum(L, OMEGAS, [s], s.dag(), s)


def test_none_is_not_taken_for_the_identity():
    H, c_ops, s = atom(1)
    with pytest.raises(TypeError, match="a_op"):
        lrtdvp.spectrum(H, OMEGAS, c_ops, None, s)


@both_ways
def test_the_vacuum(options):
    a = qutip.destroy(40)
    system = a.dag() * a, None, TAUS, [a]
    assert abs(lrtdvp.correlation_2op_1t(*system, a.dag(), a, options=options)).max() < 1e-14
    ours = lrtdvp.correlation_2op_1t(*system, a, a.dag(), options=options)
    assert_close(ours, np.exp(-(1j + 0.5) * TAUS))


@both_ways
def test_what_parity_forbids_is_zero(options):
    a, b = lowering(9, 9)
    H = a.dag() * b + b.dag() * a + 0.2 * (a**2 + a.dag() ** 2)
    assert not lrtdvp.spectrum(H, OMEGAS, [a, b], a.dag() * a, b, options=options).any()


@both_ways
def test_the_narrow_line_of_a_cat(options):
    """a breaks the parity, and the line's width is the rate of bit flips."""
    a = qutip.destroy(18)
    H, c_ops, omegas = 0 * a, [a**2 - 2, 0.1 * a, 0.05 * a.dag() * a], np.linspace(0, 1e-3, 11)
    ours = lrtdvp.spectrum(H, omegas, c_ops, a.dag(), a, options=options)
    assert_close(ours, qutip.spectrum(H, omegas, c_ops, a.dag(), a))
    taus = np.linspace(0, 1e4, 11)
    ours = lrtdvp.correlation_2op_1t(H, None, taus, c_ops, a.dag(), a, options=options)
    assert_close(ours, regression(H, c_ops, a**0, a.dag(), a, taus))


@both_ways
@pytest.mark.parametrize("steady", [True, False])
def test_an_operator_that_breaks_a_declared_symmetry(steady, options):
    model = lrtdvp.models.xyz(3, 1, 1.05)
    s, r, *_ = lowering(2, 2, 2)
    system = (
        model.H,
        None if steady else model.psi0,
        [0, 1],
        TAUS,
        model.c_ops,
        r + r.dag(),
        s.dag(),
    )
    ours = lrtdvp.correlation_2op_2t(*system, options=options | {"symmetries": model.symmetries})
    assert_close(ours, qutip.correlation_2op_2t(*system, options=TIGHT))


@both_ways
@pytest.mark.parametrize("reverse", [False, True])
def test_time_dependence_and_args(reverse, options):
    H, c_ops, b = kerr_pair(3)
    H = [H, [b + b.dag(), lambda t, w: np.sin(w * t)]]
    c_ops = [c_ops[0], [b, lambda t, w: 1 + 0.1 * w * t]]
    turning = qutip.QobjEvo([b, lambda t: np.exp(1j * t)])
    system = H, qutip.basis([3, 3], [0, 0]), [0, 0.7, 2], TAUS[:15], c_ops, turning.dag(), turning
    more = {"reverse": reverse, "args": {"w": 2.0}, "max_t_plus_tau": 3.1}
    ours = lrtdvp.correlation_2op_2t(*system, options=options, **more)
    assert ours.dtype == complex
    assert_close(ours, qutip.correlation_2op_2t(*system, options=TIGHT, **more))


@both_ways
@pytest.mark.parametrize("form", ["ket", "dense", "sparse", "factors", "steady"])
def test_every_form_of_state(form, options):
    H, c_ops, b = kerr_pair(3)
    ket = qutip.coherent(3, 0.5) & qutip.coherent(3, 0.01j)
    mixed = 2 * ket.proj() + 1e-4 * qutip.fock_dm([3, 3], [0, 2])
    state = {
        "ket": 2 * ket,
        "dense": mixed,
        "sparse": mixed.to("CSR"),
        "factors": lrtdvp.state(*lrtdvp.factors(mixed), mixed.dims),
        "steady": None,
    }[form]
    theirs = mixed if form == "factors" else state
    measured = qutip.QobjEvo([b.dag() * b, lambda t: np.cos(t)])
    for chain in [(b.dag(), measured, b), (b.dag(), b, b.dag() * b)]:
        ours = lrtdvp.correlation_3op_1t(H, state, TAUS[:10], c_ops, *chain, options=options)
        assert_close(
            ours, qutip.correlation_3op_1t(H, theirs, TAUS[:10], c_ops, *chain, options=TIGHT)
        )


@both_ways
@pytest.mark.parametrize("reverse", [False, True])
def test_two_times_of_a_dim_source(reverse, options):
    H, c_ops, b = kerr_pair(3, 1e-3)
    system = H, qutip.basis([3, 3], [0, 0]), [1, 1.5, 4], TAUS[:12] ** 2, c_ops, b.dag(), b
    ours = lrtdvp.correlation_2op_2t(*system, reverse=reverse, options=options)
    assert_close(ours, qutip.correlation_2op_2t(*system, reverse=reverse, options=TIGHT))


@both_ways
def test_a_faint_pulse(options):
    H, c_ops, b = kerr_pair(3, 0)
    H = [H, [1e-3 * (c_ops[0] + c_ops[0].dag()), lambda t: np.exp(-((t - 1) ** 2))]]
    system = H, qutip.basis([3, 3], [0, 0]), [0, 1, 2], TAUS[:20], c_ops, b.dag(), b
    ours = lrtdvp.correlation_2op_2t(*system, options=options)
    assert_close(ours, qutip.correlation_2op_2t(*system, options=TIGHT | {"atol": 1e-18}))


def idle_spins(count):
    """Sites 0 to 2 are not coupled to the rest."""
    X, Z, S = (
        [qutip.expand_operator(op, [2] * count, i, dtype="CSR") for i in range(count)]
        for op in (qutip.sigmax(), qutip.sigmaz(), qutip.sigmam())
    )
    H = sum((1 + 0.03 * i) * x for i, x in enumerate(X))
    H += sum(Z[i] * Z[i + 1] for i in range(count - 1) if i != 2)
    return H, qutip.basis([2] * count, [1] * count), [0.05**0.5 * S[0]], X, Z


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("site", [0, 2])
def test_both_evolutions_share_tol(site, tol):
    """Pauli matrices square to 1, so no expectation value shows the error of ρ(t). Between the
    ends of the chain the correlation is also far below its operators' size."""

    def correlation(module, count, options):
        H, psi0, c_ops, X, _ = idle_spins(count)
        grid = [0, 2, 4], np.linspace(0, 1, 5)
        return module.correlation_2op_2t(H, psi0, *grid, c_ops, X[site], X[0], options=options)

    assert_close(correlation(lrtdvp, 7, LOW_RANK | {"tol": tol}), correlation(qutip, 3, TIGHT), tol)


def test_a_weak_probe_in_the_laboratory_frame():
    w, drive, rate, s = 2 * np.pi * 5, 1e-4, 0.04, qutip.destroy(2)
    H, times = [w * s.dag() * s, [drive * (s + s.dag()), lambda t: np.cos(w * t)]], [0, 30, 60]
    system = H, qutip.basis(2, 0), times, [0, 0.5, 1], [rate**0.5 * s], s.dag(), s
    ours = lrtdvp.correlation_2op_2t(*system)
    assert_close(ours[:, 0], (drive / rate * np.expm1(-rate * np.array(times) / 2)) ** 2, 2e-4)


@pytest.mark.parametrize("latest", [None, 3.0])
@pytest.mark.parametrize("size", [2, 20])  # All rows in one batch, or in several.
@pytest.mark.parametrize("form", ["function", "table", "steps", "constant"])
def test_many_rows_of_a_small_system(form, size, latest):
    a, knots = qutip.destroy(size), np.linspace(0, 5, 101)

    def pulse(t):
        return 3 * np.exp(-((t - 1.5) ** 2) / 0.02)

    table = qutip.coefficient(pulse(knots), tlist=knots, order=0 if form == "steps" else 3)
    H = (
        a + a.dag()
        if form == "constant"
        else [[a + a.dag(), pulse if form == "function" else table]]
    )
    times, delays = np.sort([*np.linspace(0, 2, 11), 1, 3.5]), np.linspace(0, 1.2, 9) ** 2
    system = H, qutip.basis(size, 0), times, delays, [a], a.dag(), a.dag() * a + a, a
    ours = lrtdvp.correlation_3op_2t(*system, max_t_plus_tau=latest)
    options = TIGHT | {"max_step": 0.02}
    theirs = qutip.correlation_3op_2t(*system, options=options, max_t_plus_tau=latest)
    assert_close(ours, theirs, 1e-5)


def test_a_fault_during_the_delays_is_named():
    s = qutip.destroy(2)
    H = [[s + s.dag(), lambda t: np.nan if t > 2 else 1.0]]
    with pytest.raises(ValueError, match="NaN or infinite"):
        lrtdvp.correlation_2op_2t(H, qutip.basis(2, 1), [0, 1], [0, 3], [s], s.dag(), s)


@pytest.mark.parametrize("name", ["coherence_function_g1", "coherence_function_g2"])
@pytest.mark.parametrize("steady", [True, False])
def test_coherence_functions(steady, name):
    H, c_ops, b = kerr_pair(3, 0.6 if steady else 0.05)
    system = H, None if steady else qutip.basis([3, 3], [1, 2]), TAUS, c_ops, b
    ours, theirs = getattr(lrtdvp, name)(*system), getattr(qutip, name)(*system, options=TIGHT)
    if name.endswith("g1") and not steady:  # QuTiP before 5.4 divides by n(0) alone.
        n = qutip.mesolve(*system[:4], e_ops=[b.dag() * b], options=TIGHT).expect[0]
        theirs = theirs[1] / np.sqrt(n[0] * n), theirs[1]
    for mine, exact in zip(ours, theirs, strict=True):
        assert_close(mine, exact)


@pytest.mark.parametrize("size", [15, 200])
def test_a_decaying_field_stays_coherent(size):
    a, taus = qutip.destroy(size), np.array([0, 2, 4, 12])
    g1, _ = lrtdvp.coherence_function_g1(a.dag() * a, qutip.coherent(size, 1), taus, [a], a)
    np.testing.assert_allclose(g1, np.exp(1j * taus), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The estimated error")  # It cannot confirm G² to tol of n(0)².
@pytest.mark.parametrize("name", ["coherence_function_g1", "coherence_function_g2"])
def test_coherence_from_a_start_whose_photons_are_below_tol(name):
    a, taus = qutip.destroy(12), [0, 1, 2]
    start = (qutip.fock_dm(12, 0) + 1e-6 * qutip.fock_dm(12, 1)).unit()
    g, _ = getattr(lrtdvp, name)(a + a.dag(), start, taus, [a], a, options=LOW_RANK | {"tol": 1e-2})
    # The counted photon leaves the vacuum, from which the same coherent field grows.
    if name.endswith("g2"):
        np.testing.assert_allclose(g, [0, 1, 1], atol=1e-2)
    else:
        np.testing.assert_allclose(g, [1, 0, 0], atol=1e-2)


@pytest.mark.parametrize("drive", [1e-3, 3e-4, 3e-5])
def test_a_dim_source_in_a_large_basis(drive):
    """Interference keeps the driven mode nearly dark. Three photons are as good as all."""

    def system(size):
        a, b = lowering(size, size)
        H = 0.3 * (a * b.dag() + a.dag() * b) + drive * (a + a.dag()) + 0.5 * a.dag() ** 2 * a**2
        return H, [a, 0.03 * b], a

    H, c_ops, a = system(16)
    g2, _ = lrtdvp.coherence_function_g2(H, None, TAUS, c_ops, a)
    # At weak drive the state is the ket that does not decay, before and after a photon is counted.
    H, c_ops, a = system(4)
    K = (-1j * H - sum(c.dag() * c for c in c_ops) / 2).full()
    K[0] = 0
    psi = np.append(1, np.linalg.solve(K[1:, 1:], -K[1:, 0]))
    kicked = [a.full() @ scipy.linalg.expm(K * tau) @ a.full() @ psi for tau in TAUS]
    np.testing.assert_allclose(g2, np.abs(kicked)[:, 0] ** 2 / abs(a.full()[0] @ psi) ** 4, 0.01)


def test_two_threads_leave_the_warning_filters_alone():
    a, before = qutip.destroy(12), list(warnings.filters)

    def correlate(w):
        H = [a.dag() * a, [a + a.dag(), lambda t: np.cos(w * t)]]
        lrtdvp.correlation_2op_2t(H, qutip.basis(12, 1), [0, 1, 3], [0, 1, 2], [a], a.dag(), a)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(correlate, [1, 2] * 4))
    assert warnings.filters == before
    sources = Path(lrtdvp.__file__).parent.rglob("*.py")
    assert not [file for file in sources if "catch_warnings" in file.read_text(encoding="utf-8")]


def test_the_truncation_of_a_given_state_is_flagged():
    H, c_ops, b = kerr_pair(6, 0.3)
    rough, fine = (
        lrtdvp.mesolve(H, qutip.basis([6, 6]), [0, 2], c_ops, options=LOW_RANK | more).final_state
        for more in ({"rank": 1}, {"tol": 1e-8})
    )
    chain = b.dag(), b.dag() * b, b
    with pytest.warns(lrtdvp.AccuracyWarning, match="truncation of state0"):
        spoilt = lrtdvp.correlation_3op_1t(H, rough, TAUS, c_ops, *chain)
    sound = lrtdvp.correlation_3op_1t(H, fine, TAUS, c_ops, *chain)
    assert abs(spoilt - sound).max() > 1e-3 * abs(sound).max()


def test_a_capped_rank_is_flagged_from_a_given_state():
    H, c_ops, b = kerr_pair(5, 1.5)
    system = H, qutip.basis([5, 5]), [0, 2], [0, 1], c_ops, b.dag(), b
    with pytest.warns(lrtdvp.AccuracyWarning, match="capped") as caught:
        lrtdvp.correlation_2op_2t(*system, options={"max_rank": 2})
    assert len(caught) == 1


@both_ways
def test_zeros_from_a_given_state_raise_no_alarm(options):
    a, b = lowering(6, 3)
    system = a**2 + a.dag() ** 2, qutip.basis([6, 3]), [0, 1], [0, 1], [a, b]
    assert not lrtdvp.correlation_2op_2t(*system, b.dag(), b, options=options).any()
    assert not lrtdvp.correlation_2op_2t(*system, a.dag() * a, a, options=options).any()


def test_a_factored_start_that_is_not_positive():
    H, c_ops, b = kerr_pair(3)
    state = lrtdvp.state(np.eye(9)[:, 1:3], np.diag([1, -0.5]), [3, 3])
    exact = qutip.correlation_2op_1t(H, state.to("Dense"), TAUS, c_ops, b.dag(), b, options=TIGHT)
    assert_close(lrtdvp.correlation_2op_1t(H, state, TAUS, c_ops, b.dag(), b), exact)


def test_a_start_that_is_not_hermitian():
    a = qutip.destroy(70)
    system = a.dag() * a, qutip.projection(70, 1, 0), TAUS[:3], [a], a.dag() * a + 1, a
    assert_close(lrtdvp.correlation_2op_1t(*system), np.ones(3))


def test_a_kick_that_selects_only_rounding_errors():
    s = qutip.destroy(2)
    system = 0 * s, qutip.Qobj(np.diag([1, -1e-20])), [0, 1], [s], s.dag(), s
    assert abs(lrtdvp.correlation_2op_1t(*system, options=LOW_RANK)).max() < 1e-19


def test_a_closed_system():
    H, _, b = kerr_pair(4)
    system = H, qutip.basis([4, 4], [1, 1]), TAUS, [], b.dag(), b
    assert_close(
        lrtdvp.correlation_2op_1t(*system), qutip.correlation_2op_1t(*system, options=TIGHT)
    )


def test_a_liouvillian_goes_to_qutip():
    H, c_ops, s = atom(2.0)
    L = qutip.liouvillian(H, c_ops)
    ours = lrtdvp.correlation_2op_1t(L, None, TAUS, [], s.dag(), s)
    assert_close(ours, regression(H, c_ops, s**0, s.dag(), s, TAUS))
    assert_close(
        lrtdvp.spectrum(L, OMEGAS, [], s.dag(), s), qutip.spectrum(H, OMEGAS, c_ops, s.dag(), s)
    )


def test_a_capped_rank_is_flagged():
    H, c_ops, b = kerr_pair(9, 1.5)
    with pytest.warns(lrtdvp.AccuracyWarning) as caught:
        lrtdvp.spectrum(H, OMEGAS, c_ops, b.dag(), b, options={"max_rank": 8})
    assert "largest value" in str(caught[-1].message)
    assert caught[-1].filename == __file__


def test_delays_count_from_the_first_as_in_qutip():
    H, c_ops, s = atom(2.0)
    system = H, None, TAUS + 1, c_ops, s.dag(), s
    with pytest.warns(UserWarning, match="should start at 0"):
        assert_close(lrtdvp.correlation_2op_1t(*system), qutip.correlation_2op_1t(*system))


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"solver": "mc"}, ValueError, "solver must be"),
        ({"map": "threads"}, ValueError, "map must be"),
        ({"taulist": [0, 2, 1]}, ValueError, "taulist must not decrease"),
        ({"a_op": qutip.destroy(3)}, ValueError, "a_op has dims"),
        ({"b_op": np.nan * qutip.destroy(2)}, ValueError, "b_op contains NaN"),
        ({"state0": qutip.basis(3, 0)}, ValueError, "dims"),
        ({"c_ops": []}, ValueError, "closed system"),
        ({"H": [qutip.sigmax(), lambda t: t]}, TypeError, "constant"),
        ({"options": {"toll": 1}}, KeyError, "Did you mean 'tol'"),
        ({"options": {"checkpoint_file": "x"}}, ValueError, "does not apply"),
    ],
)
def test_bad_input_is_named(change, error, message):
    H, c_ops, s = atom(1.0)
    good = {"H": H, "state0": None, "tlist": [0], "taulist": TAUS, "c_ops": c_ops}
    with pytest.raises(error, match=message):
        lrtdvp.correlation_2op_2t(**good | {"a_op": s.dag(), "b_op": s} | change)
