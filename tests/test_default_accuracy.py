"""With no options, small values are right to 3%, and no warning is needed.

Copies of a small system have the exact answers of one, and a rank that grows with their number.
"""

import pickle
from functools import reduce

import numpy as np
import pytest
import qutip
from systems import exact, kerr

import lrtdvp

MOVING = {"equations": "factor"}
X, LOWER = qutip.sigmax(), qutip.destroy(2)


def on_each(operator, count):
    dims = operator.dims[0] * count
    return [qutip.expand_operator(operator, dims, i, dtype="CSR") for i in range(count)]


def evolved(H, c_ops, rho, t):
    return (t * qutip.liouvillian(H, c_ops)).expm()(rho.proj() if rho.isket else rho)


def assert_right(got, expected, floor=0.0):
    np.testing.assert_allclose(got, expected, rtol=0.03, atol=floor)


class Register:
    """Qubits that turn at their own rates, under weak decay and dephasing."""

    def __init__(self, count, rate):
        self.fields, self.noise = 1 + 0.1 * np.arange(count), [LOWER, 0.7 * qutip.sigmaz()]
        self.noise = [rate**0.5 * c for c in self.noise]
        self.H = sum(w * x for w, x in zip(self.fields, on_each(X, count), strict=True))
        self.c_ops = [c for jump in self.noise for c in on_each(jump, count)]
        self.psi = qutip.basis([2] * count)

    def check(self, rho, t):
        singles = [evolved(w * X, self.noise, qutip.basis(2), t) for w in self.fields]
        ideal = [(-1j * t * w * X).expm() * qutip.basis(2) for w in self.fields]
        fidelity = np.prod(
            [qutip.expect(one, psi) for one, psi in zip(singles, ideal, strict=True)]
        )
        assert_right(1 - lrtdvp.fidelity(rho, qutip.tensor(ideal)) ** 2, 1 - fidelity)
        assert_right(1 - rho.purity(), 1 - np.prod([one.purity() for one in singles]))


@pytest.mark.parametrize("rate", [1e-9, 1e-7, 1e-5, 1e-4])
def test_no_gate_is_perfect(rate):
    register = Register(11, rate)
    result = lrtdvp.mesolve(register.H, register.psi, [0, 1.5], register.c_ops)
    assert result.stats["way"] == "moving"
    register.check(result.final_state, 1.5)
    assert result.error_bound[-1] <= result.stats["tol"] < 1e-3


def test_a_given_tol_keeps_its_meaning():
    register = Register(11, 1e-5)
    result = lrtdvp.mesolve(register.H, register.psi, [0, 1], register.c_ops, options={"tol": 1e-3})
    assert (result.stats["peak_rank"], result.stats["tol"]) == (1, 1e-3)


def test_steps_lose_no_noise():
    register = Register(10, 1e-6)
    solver = lrtdvp.MESolver(register.H, register.c_ops, options=MOVING)
    solver.start(register.psi, 0)
    for t in np.linspace(0.05, 2, 40):
        rho = solver.step(t)
    register.check(rho, 2)


@pytest.mark.parametrize(
    ("count", "calls", "rate"),
    [(7, 60, 1e-6), pytest.param(10, 300, 1e-5, marks=pytest.mark.slow)],
)
def test_a_chain_of_calls_loses_no_noise_and_sums_its_bounds(count, calls, rate):
    register, bound = Register(count, rate), 0.0
    rho = register.psi
    for _ in range(calls):
        result = lrtdvp.mesolve(register.H, rho, [0, 0.1], register.c_ops, options=MOVING)
        rho, bound = result.final_state, bound + result.error_bound[-1]
    register.check(rho, 0.1 * calls)
    assert rho.stats["error_bound"] == pytest.approx(bound)


def test_no_channel_is_perfect():
    """An idle bus makes the space large. The qubit's process fidelity has a closed form."""
    s, bus = LOWER & qutip.qeye(200), qutip.qeye(2) & qutip.destroy(200)
    code, decay = [qutip.basis([2, 200], [i, 0]) for i in (0, 1)], 2e-5
    outputs = [qutip.basis(2, i) & qutip.coherent(200, -3j) for i in (0, 1)]
    E = lrtdvp.channel(bus + bus.dag(), code, 3, [decay**0.5 * s], outputs=outputs, options=MOVING)
    assert_right(1 - E.tr().real / 4, 1 - (1 + np.exp(-3 * decay / 2)) ** 2 / 4)


@pytest.mark.parametrize("options", [{}, {"expect_tol": 1e-2}], ids=str)
@pytest.mark.parametrize("heat", [1e-5, 1e-6])
@pytest.mark.parametrize("as_callable", [False, True])
def test_a_decay_to_a_floor_is_right_at_each_time(heat, options, as_callable):
    (a, b), times = on_each(qutip.destroy(16), 2), np.linspace(0, 20, 21)
    H, n = 0.5 * a.dag() ** 2 * a**2 + b + b.dag(), a.dag() * a
    c_ops, e_op = [a, heat**0.5 * a.dag(), 2 * b], lambda t, rho: qutip.expect(n, rho)
    call = H, qutip.basis([16, 16], [5, 0]), times, c_ops, [e_op if as_callable else n]
    result, floor = lrtdvp.mesolve(*call, options=options | MOVING), heat / (1 - heat)
    expected = floor + (5 - floor) * np.exp(-(1 - heat) * times)
    np.testing.assert_allclose(result.expect[0], expected, options.get("expect_tol", 0.03))


def shelved(count, shelving):
    """Dephased atoms, of which the first seldom decays to a level where it stays."""
    drive, shelve = qutip.projection(3, 0, 1) + qutip.projection(3, 1, 0), qutip.projection(3, 2, 1)
    noise = [0.005 * qutip.projection(3, 1, 1), shelving**0.5 * shelve]
    c_ops = [*on_each(noise[0], count), on_each(noise[1], count)[0]]
    H = sum((1 + 0.2 * i) * x for i, x in enumerate(on_each(drive, count)))
    return H, qutip.basis([3] * count), c_ops, evolved(drive, noise, qutip.basis(3), 4)


@pytest.mark.parametrize("route", ["e_ops", "state", "step"])
def test_a_rare_level_below_a_noise_of_high_rank(route):
    H, psi, c_ops, one = shelved(7, 1e-6)
    level = on_each(qutip.projection(3, 2, 2), 7)[0]
    if route == "e_ops":
        got = lrtdvp.mesolve(H, psi, [0, 4], c_ops, e_ops=[level]).expect[0][-1]
    elif route == "state":
        got = lrtdvp.mesolve(H, psi, [0, 4], c_ops).final_state.ptrace(0).diag()[2]
    else:
        solver = lrtdvp.MESolver(H, c_ops)
        solver.start(psi, 0)
        got = solver.step(4).ptrace(0).diag()[2]
    assert_right(got, one.diag()[2])


@pytest.mark.parametrize("dense", [False, True])
def test_rare_parts_of_the_initial_state_are_kept(dense):
    """Each atom starts on a third level with a chance of 0.002, in a basis that hides it."""
    U = qutip.rand_unitary(3, seed=1) if dense else qutip.qeye(3)
    one, count = U * qutip.qdiags([0.998, 0, 0.002], 0) * U.dag(), 7
    H = sum(on_each(U * (qutip.projection(3, 0, 1) + qutip.projection(3, 1, 0)) * U.dag(), count))
    rho = lrtdvp.mesolve(H, qutip.tensor([one] * count), [0, 0.2], options=MOVING).final_state
    rare = U * qutip.basis(3, 2)
    assert_right(qutip.expect(rho.ptrace([0, 1]), rare & rare), 0.002**2)


def test_a_fidelity_among_e_ops_counts_against_its_distance_from_one():
    register = Register(11, 2e-5)
    ideal = qutip.tensor([(-1j * w * X).expm() * qutip.basis(2) for w in register.fields])
    first = ideal.ptrace(0) & qutip.qeye([2] * 10)
    result = lrtdvp.mesolve(register.H, register.psi, [0, 1], register.c_ops, e_ops=[first])
    one = evolved(X, register.noise, qutip.basis(2), 1)
    assert_right(1 - result.expect[0][-1], 1 - qutip.expect(ideal.ptrace(0), one))


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_the_unit_of_an_operator_changes_nothing(unit):
    H, psi, c_ops, one = shelved(6, 1e-6)
    level = unit * on_each(qutip.projection(3, 2, 2), 6)[0]
    result = lrtdvp.mesolve(H, psi, [0, 4], c_ops, e_ops=[level], options=MOVING)
    assert_right(result.expect[0][-1], unit * one.diag()[2])


PROBES = {
    "constant": lambda t: 1.0,
    "off resonance": lambda t: np.cos(9 * t),
    "pulse": lambda t: np.exp(-20 * (t - 7) ** 2),
    "kicks": lambda t: 1.0 * (t % 2.1 > 1.7),
}


@pytest.mark.parametrize("as_callable", [False, True])
@pytest.mark.parametrize("shape", PROBES)
def test_the_response_to_a_faint_probe_is_not_taken_for_a_zero(shape, as_callable):
    a, spectator = qutip.destroy(3), qutip.num(30) / 30
    x, one, times = a + a.dag(), qutip.qeye(30), np.linspace(0, 20, 4)
    H, probe, loss = 3 * a.dag() * a + 0.1 * a.dag() ** 2 * a**2, 2e-6 * x, 0.1 * a
    tight = {"atol": 1e-14, "rtol": 1e-11, "nsteps": 10**8, "max_step": 0.05}
    (expected,) = qutip.mesolve(
        [H, [probe, PROBES[shape]]], qutip.basis(3, 1), times, loss, e_ops=x, options=tight
    ).expect
    (got,) = lrtdvp.mesolve(
        [(H & one) + (qutip.qeye(3) & spectator), [probe & one, PROBES[shape]]],
        qutip.basis(3, 1) & qutip.Qobj(np.ones(30)).unit(),
        times,
        loss & one,
        e_ops=(lambda t, rho: qutip.expect(x & one, rho)) if as_callable else x & one,
        options=MOVING,
    ).expect
    assert abs(got - expected).max() < 0.03 * abs(expected).max()


def test_a_cap_that_leaves_a_value_unresolved_is_named():
    H, psi, c_ops, _ = shelved(6, 1e-6)
    level = on_each(qutip.projection(3, 2, 2), 6)[0]
    with pytest.warns(lrtdvp.AccuracyWarning, match=r"not confirmed for e_ops\[0\].*max_rank"):
        lrtdvp.mesolve(H, psi, [0, 4], c_ops, e_ops=[level], options={"max_rank": 3})


@pytest.mark.parametrize("heat", [1e-6, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_a_nearly_pure_steady_state_of_high_rank(heat):
    count, noise = 13, [LOWER, heat**0.5 * LOWER.dag()]
    singles = [0.01 * (1 + 0.1 * i) * X for i in range(count)]
    H = sum(qutip.expand_operator(h, [2] * count, i, dtype="CSR") for i, h in enumerate(singles))
    c_ops = [c for jump in noise for c in on_each(jump, count)]
    pair = reduce(qutip.Qobj.__mul__, on_each(LOWER.dag() * LOWER, count)[:2])
    rho = lrtdvp.steadystate(H, c_ops, e_ops=[pair])
    ones = [qutip.steadystate(h, noise) for h in singles]
    assert_right(1 - rho.purity(), 1 - np.prod([one.purity() for one in ones]))
    assert_right(qutip.expect(pair, rho), ones[0].diag()[1] * ones[1].diag()[1], 1e-8)


@pytest.mark.parametrize("rate", [1, 1 + 2e-16j, 0.3])
def test_the_wings_of_a_spectrum(rate):
    """A thermal mode's field is observed through two filters, so its wings fall as 1/ω⁶."""
    a, b, c = on_each(qutip.destroy(6), 3)
    H, omegas = (
        0.5 * (a.dag() * b + b.dag() * a + b.dag() * c + c.dag() * b),
        np.linspace(-20, 20, 21),
    )
    heat = 0.01
    c_ops = [(1 + heat) ** 0.5 * a, heat**0.5 * a.dag(), b, c]
    drift = -0.5 * np.eye(3) - 0.5j * (np.eye(3, k=1) + np.eye(3, k=-1))
    gains = [np.linalg.inv(-1j * w * np.eye(3) - drift)[2, 0] for w in omegas]
    expected = abs(rate) * heat * np.abs(gains) ** 2
    assert expected.min() < 1e-7 * expected.max()
    assert_right(lrtdvp.spectrum(H, omegas, c_ops, rate * c.dag(), c, options=MOVING), expected)


@pytest.mark.parametrize("steady", [True, False])
def test_each_delay_of_a_blockaded_source(steady):
    """Its G² rises by five decades. A driven mode beside it makes the space large."""
    source, taus = qutip.destroy(4), np.append(0, np.geomspace(0.01, 4, 6))
    H = 150 * source.dag() ** 2 * source**2 + 0.1 * (source + source.dag())
    rho = (
        qutip.steadystate(H, [source])
        if steady
        else qutip.coherent_dm(4, 0.002) / 2 + qutip.fock_dm(4, 1) / 2
    )
    expected = exact(H, source * rho * source.dag(), taus, [source]).states
    expected = [qutip.expect(source.dag() * source, x) / x.tr() for x in expected]
    expected = np.array(expected) * qutip.expect(source.dag() * source, rho)
    a, b = source & qutip.qeye(40), qutip.qeye(4) & qutip.destroy(40)
    H, start = (H & qutip.qeye(40)) + b + b.dag(), None if steady else rho & qutip.fock_dm(40, 0)
    G2 = lrtdvp.correlation_3op_1t(H, start, taus, [a, b], a.dag(), a.dag() * a, a, options=MOVING)
    assert_right(G2, expected, 1e-11)


@pytest.mark.parametrize("dense", [False, True])
def test_the_bound_passes_through_gates_measurements_and_mixtures(dense, tmp_path):
    H, psi, c_ops = kerr(30)
    first = lrtdvp.mesolve(H, psi, [0, 2], c_ops, options=MOVING | {"tol": 1e-3})
    second = lrtdvp.mesolve(H, first.final_state, [0, 1], c_ops, options={} if dense else MOVING)
    rho, bound = second.final_state, first.error_bound[-1] + second.error_bound[-1]
    assert (second.stats["way"] == "whole") == dense
    U, P = qutip.displace(30, 0.3), qutip.qdiags([np.arange(30) >= 2], 0)
    p = (P * rho).tr().real
    lrtdvp.save(rho, tmp_path / "state")
    for state, factor in [
        (rho, 1),
        (U * rho * U.dag(), 1),
        (P * rho * P / p, 1 / p),
        (0.7 * rho + 0.3 * U * rho * U.dag(), 1),
        (0.25 * rho + 0.75 * qutip.fock_dm(30, 0, dtype="CSR"), 0.25),
        (pickle.loads(pickle.dumps(rho)), 1),
        (lrtdvp.load(tmp_path / "state"), 1),
    ]:
        assert state.stats["error_bound"] == pytest.approx(factor * bound)
        later = lrtdvp.mesolve(H, state, [0, 0.1], c_ops, options=MOVING)
        expected = factor * bound + later.error_bound[-1]
        assert later.final_state.stats["error_bound"] == pytest.approx(expected)
    np.testing.assert_allclose(
        (U * rho * U.dag()).full(), U.full() @ rho.full() @ U.dag().full(), atol=1e-13
    )
    assert (U * rho * U.dag()).data.errors[0]
