"""What QuTiP users bring must give QuTiP's answer."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from systems import assert_like_qutip, assert_within_bound, distance, every_path, exact, kerr

import lrtdvp

H0, VACUUM, C_OPS = kerr(8)
A = C_OPS[0]
X, NUMBER, TIMES = A + A.dag(), A.dag() * A, np.linspace(0, 2, 21)
GRID = np.array([-1, 0.13, 0.5, 0.55, 1.3, 3])

HAMILTONIANS = {
    "function": [H0, [X, lambda t, w: np.cos(w * t)]],
    "function of a dict": [H0, [X, lambda t, args: np.cos(args["w"] * t)]],
    "string": [H0, [X, "cos(w * t)"]],
    "array": [H0, [X, np.cos(3 * TIMES)]],
    "own grid": qutip.QobjEvo([H0, [X, np.cos(GRID)]], tlist=GRID),
    "linear": qutip.QobjEvo([H0, [X, np.cos(GRID)]], tlist=GRID, order=1),
    "steps": qutip.QobjEvo([H0, [X, np.cos(3 * GRID)]], tlist=GRID, order=0),
    "even steps": qutip.QobjEvo([H0, [X, np.cos(9 * TIMES)]], tlist=TIMES, order=0),
    "conjugate pair": [H0, [A, "exp(1j * t)"], [A.dag(), "exp(-1j * t)"]],
    "operator function": lambda t, w: H0 + np.cos(w * t) * X,
    "zero": 0 * H0,
}


@pytest.mark.filterwarnings("ignore:The signature f", "ignore:.*[cC]ython")
@pytest.mark.parametrize("stepper", ["auto", "explicit", "exponential"])
@pytest.mark.parametrize("name", HAMILTONIANS)
def test_forms_of_time_dependence(name, stepper):
    start = qutip.basis(8, 2)
    assert_like_qutip(
        HAMILTONIANS[name], start, TIMES, C_OPS, 1e-4, {"stepper": stepper}, args={"w": 3}
    )


def test_an_operator_function_times_a_coefficient():
    """QuTiP 5.3's own superoperator of this product is wrong, so compare with it written out."""
    H = H0 + qutip.QobjEvo(lambda t: t * X) * qutip.coefficient(lambda t: np.cos(t))
    truth = exact([H0, [X, lambda t: t * np.cos(t)]], VACUUM, TIMES, C_OPS)
    assert_within_bound(lrtdvp.mesolve(H, VACUUM, TIMES, C_OPS), truth, 1e-3)


JUMPS = {
    "none": None,
    "empty": [],
    "one": A,
    "zero": [0 * A, A],
    "only zero": [0 * A],
    "thermal and dephasing": [A, 0.5 * A.dag(), 0.3 * NUMBER],
    "cross terms": [[A, [NUMBER, lambda t: 0.5 * np.exp(2j * t)]]],
    "operator function": [lambda t: t * A + 0.2j * t**2 * NUMBER],
    "formats": [A.to("CSR"), 0.3 * NUMBER.to("Dia"), 0.2 * X.to("Dense")],
    "hundreds": [
        0.1 * w * qutip.projection(8, i, j)
        for i in range(8)
        for j in range(8)
        for w in (1, 0.5j, 0.2, 0.1)
    ],
}


@every_path
@pytest.mark.parametrize("name", JUMPS)
def test_forms_of_jump_operators(name, path):
    assert_like_qutip(H0.to("Dense"), qutip.basis(8, 1), [0, 0.5, 1], JUMPS[name], 1e-4, path)


@pytest.mark.parametrize("stepper", ["auto", "explicit", "exponential"])
def test_a_closed_system_keeps_its_ket_and_phase(stepper):
    psi = (1j * VACUUM - qutip.basis(8, 1)).unit()
    ket = lrtdvp.mesolve(H0, psi, [0, 2], options={"tol": 1e-6, "stepper": stepper}).final_state
    assert (ket - (-2j * H0).expm() * psi).norm() < 1e-6


def test_args_change_between_steps():
    H = qutip.QobjEvo([H0, [X, lambda t, w: w]], args={"w": 0})
    jump = qutip.QobjEvo([A, lambda t, w: 1 + w], args={"w": 0})
    ours = lrtdvp.MESolver(H, jump, options={"tol": 1e-6})
    theirs = qutip.MESolver(H.copy(), jump.copy(), options={"atol": 1e-12, "rtol": 1e-10})
    for solver in (ours, theirs):
        solver.start(VACUUM, 0)
    for t, args in ((0.5, None), (1, {"w": 2}), (1.2, None), (1.2, None), (3, {"w": -1})):
        assert distance(ours.step(t, args=args), theirs.step(t, args=args)) < 1e-6
    assert H(0) == H0


def test_a_failed_step_does_not_change_the_past():
    H = qutip.QobjEvo([X, lambda t, w: w], args={"w": 1})
    solver = lrtdvp.MESolver(H, C_OPS)
    solver.start(VACUUM, 0)
    solver.step(1)
    with pytest.raises(ValueError, match="NaN"):
        solver.step(2, args={"w": np.nan})
    truth = exact(-X, exact(X, VACUUM, [0, 1], C_OPS).final_state, [1, 2], C_OPS).final_state
    assert distance(solver.step(2, args={"w": -1}), truth) < 1e-3


def test_assigning_options_keeps_the_others():
    solver = lrtdvp.MESolver(H0, C_OPS, options={"tol": 1e-6})
    solver.options = {"store_final_state": True}
    assert solver.run(VACUUM, TIMES).error_bound[-1] <= 1e-6


def test_an_uneven_grid_in_nanoseconds():
    grid, values = np.array([0, 4e-9, 5e-9, 6e-9, 10e-9]), np.array([0, 1e9, 0, 0, 0])
    H = qutip.QobjEvo([qutip.sigmax(), values], tlist=grid, order=0)
    result = lrtdvp.mesolve(H, qutip.basis(2, 0), [0, 1e-8], e_ops=qutip.sigmaz())
    assert result.expect[0][-1] == pytest.approx(np.cos(2), abs=2e-3)


def test_step_goes_on_after_run():
    solver = lrtdvp.MESolver(H0, C_OPS, options={"tol": 1e-5})
    solver.run(VACUUM, [0, 1])
    assert distance(solver.step(2), exact(H0, VACUUM, [0, 2], C_OPS).final_state) < 1e-5


def pulse(t):
    return 8 * np.exp(-(((t - 80) / 0.1) ** 2))


FINE = np.linspace(0, 82, 1641)
PULSES = {
    "output times": ([[X, pulse]], FINE, {}),
    "operator function": (lambda t: pulse(t) * X, FINE, {}),
    "max_step": ([[X, pulse]], [0, 82], {"max_step": 0.05}),
    "grid": (qutip.QobjEvo([X, pulse(FINE)], tlist=FINE), [0, 82], {}),
    "grid in a product": (
        qutip.QobjEvo([X, pulse(FINE)], tlist=FINE).dag() * qutip.coefficient(lambda t: 1),
        [0, 82],
        {},
    ),
    "steps": (
        qutip.QobjEvo([X, np.array([0, 9.0, 0, 0])], tlist=[0, 80, 80.1, 82], order=0),
        [0, 82],
        {},
    ),
}


@pytest.mark.parametrize("stepper", ["auto", "explicit", "exponential"])
@pytest.mark.parametrize("name", PULSES)
def test_a_late_pulse_on_a_dark_state(name, stepper):
    H, times, options = PULSES[name]
    c_ops = [0.4 * A, 0.3 * NUMBER]
    result = lrtdvp.mesolve(
        H, VACUUM, times, c_ops, options=options | {"tol": 1e-4, "stepper": stepper}
    )
    truth = exact(H, VACUUM, [79.4, 82], c_ops, max_step=0.01).final_state
    assert distance(result.final_state, truth) <= result.error_bound[-1] <= 1e-4
    assert result.rank[-1] > 3


def test_a_late_burst_of_heating():
    c_ops = [A, [A.dag(), lambda t: 2.0 * (80 <= t < 80.2)]]
    result = lrtdvp.mesolve(NUMBER, VACUUM, FINE, c_ops, options={"tol": 1e-5})
    truth = exact(NUMBER, VACUUM, [79, 82], c_ops, max_step=0.01).final_state
    assert distance(result.final_state, truth) <= result.error_bound[-1] <= 1e-5


@every_path
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_any_units(scale, path):
    H, psi, (a,) = kerr(20, 1.5)

    def evolve(s):
        drive = [s * H, [s * (a + a.dag()), lambda t: np.sin(s * t)]]
        return lrtdvp.mesolve(drive, psi, TIMES / s, [s**0.5 * a], options=path)

    plain, scaled = evolve(1), evolve(scale)
    assert_within_bound(scaled, exact([H, [a + a.dag(), wave]], psi, TIMES, [a]), 1e-3)
    assert np.abs(scaled.rank - plain.rank).max() <= 1
    assert scaled.stats["steps"] == pytest.approx(plain.stats["steps"], rel=0.1)


@pytest.mark.parametrize(
    "times",
    [[0, 1, 2], range(3), [1000.0, 1000.5], [-2, -1.99, 0.3], [0, 0, 1, 1, 1.5, 1.5], [4]],
    ids=str,
)
def test_forms_of_tlist(times):
    H = [H0, [X, lambda t: np.sin(t)]]
    result = lrtdvp.mesolve(H, VACUUM, times, C_OPS)
    distinct, place = np.unique(np.array(times, float), return_inverse=True)
    truth = exact(H, VACUUM, distinct, C_OPS)
    truth.states = [truth.states[i] for i in place]
    assert result.times == list(times)
    assert_within_bound(result, truth, 1e-3)


STARTS = {
    "long ket": 3 * qutip.coherent(8, 1),
    "short matrix": 0.01 * qutip.thermal_dm(8, 0.5),
    "mixed": qutip.rand_dm(8, rank=3, seed=1),
    "maximally mixed": qutip.maximally_mixed_dm(8),
    "identity": qutip.qeye(8),
}


@every_path
@pytest.mark.parametrize("name", STARTS)
def test_initial_states(name, path):
    start = STARTS[name]
    trace = start.norm() ** 2 if start.isket else start.tr()
    result = lrtdvp.mesolve(H0, start, TIMES, C_OPS, options={"tol": 1e-5} | path)
    assert_within_bound(result, exact(H0, start, TIMES, C_OPS), 1e-5 * trace)
    assert result.final_state.tr() == pytest.approx(trace)


@pytest.mark.parametrize("kind", ["diagonal", "connected", "earlier result"])
def test_a_large_initial_state_is_never_dense(kind):
    size = 20_000
    a, rho = qutip.destroy(size, dtype="CSR"), qutip.qdiags(0.5 ** np.arange(1.0, size + 1))
    jump = qutip.Qobj(sp.eye(size, k=1))  # One step down at a constant rate.
    if kind == "connected":  # A chain of overlapping pairs, whose weights fall off.
        m = sp.diags([0.7 ** np.arange(2000.0).clip(0, 300)] * 2, [0, -1], shape=(size, 2000))
        rho = qutip.Qobj(m @ m.T / m.power(2).sum())
    elif kind == "earlier result":
        rho = lrtdvp.mesolve(0 * a, rho, [0, 0.01], [jump]).final_state
    tracemalloc.start()
    result = lrtdvp.mesolve(0 * a, rho, [0, 0.1], [jump], e_ops=qutip.projection(size, 0, 0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2  # A sixteenth of a dense matrix.
    at_least = 1 - np.cumsum(
        np.append(0, [0.1**k * np.exp(-0.1) / np.prod(range(1, k + 1)) for k in range(11)])
    )
    populations = [qutip.expect(qutip.projection(size, k, k), rho) for k in range(12)]
    assert result.expect[0][-1] == pytest.approx(at_least @ populations, abs=1e-3)


@every_path
def test_an_excitation_restricted_space(path):
    a, b, c = qutip.enr_destroy([4, 4, 4], 3)
    H = a.dag() * b + b.dag() * a + 0.5 * (b.dag() * c + c.dag() * b) + a.dag() ** 2 * a**2
    psi = qutip.enr_fock([4, 4, 4], 3, [2, 1, 0])
    result = assert_like_qutip(H, psi, TIMES, [0.5 * a, 0.3 * c], 1e-4, path, e_ops=b.dag() * b)
    assert result.final_state._dims == H._dims


def purity(t, rho):
    return rho.purity()


@pytest.mark.parametrize(
    "e_ops",
    [
        NUMBER,
        purity,
        [NUMBER, A, purity],
        {"n": NUMBER, (1, 2): A},
        [qutip.QobjEvo([X, lambda t: t]), qutip.QobjEvo(A)],
        [],
    ],
)
def test_forms_of_e_ops(e_ops):
    ours = lrtdvp.mesolve(H0, VACUUM, TIMES, C_OPS, e_ops=e_ops, options={"tol": 1e-6})
    theirs = qutip.mesolve(H0, VACUUM, TIMES, C_OPS, e_ops=e_ops)
    assert isinstance(ours, qutip.Result)
    assert list(ours.e_data) == list(theirs.e_data)
    assert len(ours.states) == len(theirs.states)
    for mine, other in zip(ours.expect, theirs.expect, strict=True):
        assert mine.dtype == other.dtype
        np.testing.assert_allclose(mine, other, atol=2e-5)


def test_qutips_own_options():
    options = {
        "atol": 1e-9,
        "rtol": 1e-7,
        "nsteps": 1e5,
        "max_step": 0,
        "method": "bdf",
        "matrix_form": True,
    }
    options |= {
        "normalize_output": False,
        "progress_bar": None,
        "store_states": False,
        "store_final_state": True,
    }
    result = lrtdvp.mesolve(H0, VACUUM, TIMES, C_OPS, options=options)
    assert result.states == []
    assert distance(result.final_state, exact(H0, VACUUM, TIMES, C_OPS).final_state) < 1e-3


def magnetisation(jy):
    model = lrtdvp.models.xyz(4, 3, jy)
    return lrtdvp.mesolve(
        model.H,
        model.psi0,
        [0, 0.1],
        model.c_ops,
        e_ops=model.observables,
        options={"store_states": True},
    )


@pytest.mark.usefixtures("two_threads")
def test_parallel_map_after_threads_have_run():
    here = [magnetisation(jy) for jy in (1.0, 1.1)]
    there = qutip.parallel_map(magnetisation, [1.0, 1.1], map_kw={"num_cpus": 2, "timeout": 120})
    for mine, other in zip(here, there, strict=True):
        np.testing.assert_allclose(mine.expect, other.expect, atol=1e-9)
        assert lrtdvp.overlap(mine.final_state, other.final_state) == pytest.approx(1)


def wave(t):
    return np.sin(t)


@every_path
def test_a_solver_pickles_in_mid_run(path):
    solver = lrtdvp.MESolver(qutip.QobjEvo([H0, [X, wave]]), C_OPS, options=path)
    solver.start(VACUUM, 0)
    solver.step(1)
    twin = pickle.loads(pickle.dumps(solver))
    assert twin.step(2) == solver.step(2)


def test_calls_repeat_exactly_and_change_nothing():
    unsorted = sp.csr_matrix(([1, 1, 2, 1.0], [1, 0, 1, 0], [0, 2, 4]), dtype=complex)
    H, rho, options = qutip.Qobj(unsorted), qutip.rand_dm(2, seed=0), {"tol": 1e-4}
    arguments = H, rho, TIMES.copy(), [qutip.sigmam()]
    before, indices, seed = (
        copy.deepcopy(arguments),
        H.data_as(copy=True).indices,
        np.random.get_state()[1].copy(),
    )
    first, second = (lrtdvp.mesolve(*arguments, options=options) for _ in range(2))
    assert np.array_equal(first.final_state.full(), second.final_state.full())
    assert np.array_equal(H.data_as().indices, indices)
    assert (H, rho, arguments[3], options) == (*before[:2], before[3], {"tol": 1e-4})
    assert np.array_equal(np.random.get_state()[1], seed)


@pytest.mark.parametrize(
    "call",
    [
        lambda m, H, a: m.correlation_3op_1t(H, qutip.basis(6, 1), [0, 1], [a], None, a.dag(), a),
        lambda m, H, a: m.spectrum(H, 1.0, [a], a, a.dag()),
        lambda m, H, a: m.steadystate(H, [a], solver="lgmres", store_outer_Av=False).full(),
    ],
)
def test_rare_calls_that_qutip_takes(call):
    a = qutip.destroy(6)
    ours, theirs = (call(m, a.dag() * a + 0.3 * (a + a.dag()), a) for m in (lrtdvp, qutip))
    np.testing.assert_allclose(ours, theirs, atol=1e-3, strict=True)
