"""Whatever form a coefficient has, it is seen, and the bound holds."""

import copy
import signal

import numpy as np
import pytest
import qutip
from scipy.integrate import ode, quad
from systems import distance

import lrtdvp

X, Z, LOWER, UP = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam(), qutip.basis(2, 0)
every_way = pytest.mark.parametrize(
    "options", [{}, {"equations": "factor"}], ids=["whole", "moving"]
)


def piecewise(pieces, c_ops, state):
    """After each (H, duration) in turn."""
    for H, duration in pieces:
        state = (duration * qutip.liouvillian(H, c_ops)).expm()(state)
    return state


@every_way
@pytest.mark.parametrize("start", [UP, (UP + X * UP).unit()], ids=["eigenstate", "superposition"])
def test_kicks_in_step_with_the_outputs(start, options):
    c_ops, H = [0.03 * LOWER], [4.3 * Z, [9 * X, lambda t: float(t % 2 >= 1.85)]]
    result = lrtdvp.mesolve(H, start, np.arange(0, 41, 2), c_ops, options=options)
    truth = piecewise([(4.3 * Z, 1.85), (4.3 * Z + 9 * X, 0.15)] * 20, c_ops, start)
    assert distance(result.final_state, truth) <= result.error_bound[-1] <= 1e-3


@every_way
def test_a_pulse_that_only_one_output_time_reveals(options):
    H = [[400 * X, lambda t: float(abs(t - 700) < 1e-3)]]
    result = lrtdvp.mesolve(H, UP, [0, 700, 1000], options=options)
    assert distance(result.final_state, (-0.8j * X).expm() * UP) <= result.error_bound[-1] <= 1e-3


@every_way
def test_max_step_is_the_longest_time_without_a_look(options):
    seen = []
    H = [[X, lambda t: seen.append(t) or 0.0]]
    lrtdvp.mesolve(H, UP, [0, 50], [Z], options=options | {"max_step": 0.01})
    assert np.diff(np.unique([0, *seen, 50])).max() <= 0.01 * (1 + 1e-9)


def test_a_weak_resonant_tone_on_a_bias_adds_up():
    H = [3 * Z, [X, lambda t: 4 + 2e-6 * np.cos(10 * t)]]
    ground, excited = (3 * Z + 4 * X).eigenstates()[1]
    result = lrtdvp.mesolve(H, ground, [0, 100], e_ops=excited.proj())
    assert result.expect[0][-1] == pytest.approx((2e-6 * 0.6 / 2 * 100) ** 2, rel=1e-2)


@pytest.mark.parametrize("power", [1, 2, 5])
def test_the_bound_on_a_ramp(power):
    solver = lrtdvp.MESolver(qutip.QobjEvo([25 * X, lambda t: t**power]))
    solver.start(UP, 0)
    truth = (-25j / (power + 1) * X).expm() * UP
    assert distance(solver.step(1.0), truth) <= solver.stats["error_bound"]


@pytest.mark.parametrize("form", ["function", "table"])
def test_thousands_of_small_steps(form):
    grid = np.linspace(0, 4, 4001)
    heights = np.sin(grid) ** 2
    stairs = qutip.coefficient(heights, tlist=grid, order=0)
    H = [[X, stairs if form == "table" else lambda t: heights[int(1000 * t)]]]
    result = lrtdvp.mesolve(H, UP, [0, 4])
    error = distance(result.final_state, (-1e-3j * heights[:-1].sum() * X).expm() * UP)
    assert error <= result.error_bound[-1] <= (1e-9 if form == "table" else 1e-3)
    assert result.stats["evaluations"] < 100_000


@every_way
def test_a_table_given_to_step_counts_as_in_run(options):
    grid = np.linspace(0, 300, 30_001)
    pulse = qutip.coefficient(100.0 * (np.arange(30_001) == 12_345), tlist=grid, order=0)
    H = qutip.QobjEvo([X, lambda t, f: f(t)], args={"f": lambda t: 0})
    solver = lrtdvp.MESolver(H, options=options)
    solver.start(UP, 0)
    solver.step(1.0)
    assert distance(solver.step(300.0, args={"f": pulse}), (-1j * X).expm() * UP) < 1e-3


@every_way
@pytest.mark.parametrize("twin_of", [copy.copy, copy.deepcopy])
def test_a_copied_solver_is_independent(twin_of, options):
    H = qutip.QobjEvo(lambda t, w: Z + w * X, args={"w": 1})
    solver = lrtdvp.MESolver(H, [0.2 * LOWER], options=options)
    solver.start(UP, 0)
    solver.step(1.0)
    twin = twin_of(solver)
    for state, w in (twin.step(3.0, args={"w": -2}), -2), (solver.step(3.0), 1):
        assert distance(state, piecewise([(Z + X, 1), (Z + w * X, 2)], [0.2 * LOWER], UP)) < 1e-3


def test_hundreds_of_summed_coefficients():
    H = qutip.QobjEvo([[X, lambda t, k=k: t * k / 1e5] for k in range(600)])
    truth = (-0.5j * sum(range(600)) / 1e5 * X).expm() * UP
    assert distance(lrtdvp.mesolve(H, UP, [0, 1]).final_state, truth) < 1e-7


@pytest.mark.parametrize("start", [0.0, 3.0])
def test_a_coefficient_that_is_singular_at_the_start(start):
    H = [[X, lambda t: (t - start) ** -0.5 if t > start else 0.0]]
    result = lrtdvp.mesolve(H, UP, [start, start + 1])
    assert distance(result.final_state, (-2j * X).expm() * UP) <= result.error_bound[-1] < 1e-3


def test_a_virtual_cavity_catches_a_photon():
    s, v = qutip.destroy(2) & qutip.qeye(2), qutip.qeye(2) & qutip.destroy(2)

    def coupling(t):
        return -(np.expm1(t) ** -0.5) if t > 0 else 0.0

    H, jump = [[0.5j * (s.dag() * v - v.dag() * s), coupling]], [s, [v, coupling]]
    times = np.linspace(0, 6, 13)
    result = lrtdvp.mesolve(H, qutip.basis([2, 2], [1, 0]), times, [jump], e_ops=v.dag() * v)
    np.testing.assert_allclose(result.expect[0], -np.expm1(-times), atol=1e-6)


@pytest.mark.parametrize(("drive", "options"), [(1e-3, {"expect_tol": 1e-3}), (1e-5, {})])
@pytest.mark.parametrize("form", ["constant", "function"])
def test_small_populations_are_right_beside_their_own_size(form, drive, options):
    """Under a weak drive, a Kerr cavity settles at g²(0) = 1 / (1 + 4U²)."""
    a = qutip.destroy(40 if form == "constant" else 8)
    kerr, x = 0.7 * a.dag() ** 2 * a**2, drive * (a + a.dag())
    H = kerr + x if form == "constant" else [kerr, [x, lambda t: 1.0]]
    e_ops = [a.dag() * a, a.dag() ** 2 * a**2]
    result = lrtdvp.mesolve(H, qutip.basis(a.shape[0]), [0, 15, 30], [a], e_ops, options=options)
    assert result.stats["way"] == "whole"
    photons, pairs = np.array(result.expect)[:, -1]
    assert pairs / photons**2 == pytest.approx(1 / (1 + 4 * 0.7**2), rel=1e-3)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends a signal")
def test_ctrl_c_inside_the_integrator_stays_what_it_is():
    def interrupt(*_):
        raise KeyboardInterrupt

    a, usual = qutip.destroy(60), signal.signal(signal.SIGALRM, interrupt)
    H = [50 * a.dag() * a, [a + a.dag(), lambda t: np.cos(50 * t)]]
    try:
        for delay in (0.21, 0.23, 0.25, 0.27):
            # SciPy may lose one that falls on the entry to our callback. A user would press again.
            signal.setitimer(signal.ITIMER_REAL, delay, 2)
            with pytest.raises(KeyboardInterrupt):
                lrtdvp.mesolve(H, qutip.basis(60), [0, 1e3], [a], e_ops=a)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, usual)


def test_a_repeated_output_time_beside_the_knots_of_a_table():
    steps = qutip.coefficient(np.array([1, 0.5, 0.5]), tlist=np.array([0, 0.5, 1]), order=0)
    result = lrtdvp.mesolve([[X, steps]], UP, [0, 1, 1], e_ops=[UP.proj()])
    np.testing.assert_allclose(result.expect[0], np.cos([0, 0.75, 0.75]) ** 2, atol=1e-9)


@pytest.mark.parametrize("inner", ["lsoda", "vode"])
@pytest.mark.parametrize("size", [2, 20])
def test_a_coefficient_that_solves_an_equation_of_its_own(inner, size):
    def decay(t):
        solver = ode(lambda _, y: -y).set_integrator(inner, atol=1e-13, rtol=1e-13)
        return solver.set_initial_value([np.e], -1).integrate(t)[0]

    a, start = qutip.destroy(size), qutip.basis(size)
    result = lrtdvp.mesolve([[a + a.dag(), decay]], start, [0, 1], [0.3 * a])
    exact = qutip.mesolve(
        [[a + a.dag(), lambda t: np.exp(-t)]],
        start,
        [0, 1],
        [0.3 * a],
        options={"atol": 1e-12, "rtol": 1e-10},
    )
    assert distance(result.final_state, exact.final_state) < 1e-6


def test_a_long_train_of_kicks_is_not_looked_through_again_at_each():
    calls = []

    def kicks(t):
        calls.append(t)
        return 3.0 * (0.4 < t % 1 < 0.5)

    result = lrtdvp.mesolve([[X, kicks]], UP, [0, 400], e_ops=UP.proj(), options={"max_step": 0.05})
    assert result.expect[0][-1] == pytest.approx(np.cos(400 * 0.3) ** 2, abs=1e-4)
    assert len(calls) < 400 * 1000


@pytest.mark.parametrize("shape", ["square", pytest.param("gaussian", marks=pytest.mark.slow)])
def test_a_thousand_narrow_kicks_stay_within_tol(shape):
    def kicks(t):
        x = (t % 1 - 0.5) / 0.01
        return 15.0 * (abs(x) < 1) if shape == "square" else 30 * np.exp(-x * x) / np.pi**0.5

    result = lrtdvp.mesolve([[X, kicks]], UP, [0, 1000], options={"max_step": 0.01})
    truth = (-300j * X).expm() * UP
    assert (result.final_state - truth).norm() <= result.error_bound[-1] <= 1e-3


def test_steep_edges_of_weak_pulses_are_not_taken_for_noise():
    def window(t):
        return np.exp(-((t % 8 - 4) ** 60) / 3**60)

    a, times = qutip.destroy(100), np.linspace(0, 48, 7)
    H = [[0.002 * (a + a.dag()), window]]
    result = lrtdvp.mesolve(H, qutip.thermal_dm(100, 8), times, [1e-3 * a], e_ops=a)
    assert result.error_bound[-1] < 1e-3
    drive = quad(lambda t: window(t) * np.exp(5e-7 * (t - 48)), 0, 48, points=range(48), limit=999)
    assert result.expect[0][-1] == pytest.approx(-0.002j * drive[0], rel=1e-3)


@pytest.mark.parametrize("size", [8, 40])
@pytest.mark.parametrize(("atol", "rtol"), [(1e-10, 1e-8), (1e-12, 1e-10)])
def test_tolerances_that_qutip_users_tighten_are_met_without_a_warning(size, atol, rtol):
    """A driven linear cavity stays coherent."""
    a, times = qutip.destroy(size), np.linspace(0, 8, 5)
    H = [[0.01 * (a + a.dag()), lambda t: np.cos(t)]]
    result = lrtdvp.mesolve(H, qutip.basis(size), times, [a], options={"atol": atol, "rtol": rtol})
    field = -0.008j * (0.5 * np.cos(8) + np.sin(8) - 0.5 * np.exp(-4))
    truth = qutip.coherent_dm(size, field, method="analytic")
    assert distance(result.final_state, truth) <= result.error_bound[-1] <= 10 * rtol


@pytest.mark.parametrize("varying", ["H", "jump"])
def test_an_operator_valued_function_takes_the_steps_of_its_list_form(varying):
    a = qutip.destroy(100)
    kerr, x = 0.05 * a.dag() ** 2 * a**2, a + a.dag()
    forms = {
        "H": [([kerr, [x, lambda t: np.sin(t)]], a), (lambda t: kerr + np.sin(t) * x, a)],
        "jump": [(kerr + x, [a, lambda t: 1 + t / 4]), (kerr + x, lambda t: (1 + t / 4) * a)],
    }
    listed, function = (
        lrtdvp.mesolve(H, qutip.basis(100), [0, 3], [c], options={"equations": "factor"})
        for H, c in forms[varying]
    )
    bounds = listed.error_bound[-1] + function.error_bound[-1]
    assert distance(listed.final_state, function.final_state) <= bounds
    assert function.stats["steps"] < 1.5 * listed.stats["steps"]


@pytest.mark.parametrize("start", [31.4159, 77.7, 163.01])
@pytest.mark.parametrize(("rate", "width"), [(20, 0.05), (200, 0.005), (2000, 0.002)])
def test_a_pulse_in_a_stiff_problem(rate, width, start):
    """A fast mode lets a stiff integrator take steps far longer than the pulse on a qubit."""
    a, s = qutip.destroy(3) & qutip.qeye(2), qutip.qeye(3) & qutip.destroy(2)
    H, V = a + a.dag() + 0.5 * s.dag() * s * a.dag() * a, np.pi / 2 / width * (s + s.dag())
    c_ops, psi = [rate**0.5 * a, 0.03 * s], qutip.basis([3, 2])
    pulsed = [H, [V, lambda t: start < t < start + width]]
    result = lrtdvp.mesolve(pulsed, psi, np.linspace(0, 200, 101), c_ops)
    pieces = (H, start), (H + V, width), (H, 200 - start - width)
    assert distance(result.final_state, piecewise(pieces, c_ops, psi.proj())) < 1e-5


GRID = np.linspace(0, 10, 11)
ARRAYS = {
    "a turning phase": (0.5 * np.exp(-3j * GRID), 3),
    "changes of sign": (0.4 * (-1) ** np.arange(11), 3),
    "a ramp": (GRID / 15, 1),
    "a bump": (0.2 + np.exp(-((GRID - 5) ** 2) / 4), 2),
    "a square pulse, whose spline overshoots": (0.6 * (abs(GRID - 5) < 2), 3),
}


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("form", ["whole", "moving", "beside a function", "with another term"])
def test_an_array_on_a_jump_operator_means_what_it_does_in_qutip(name, form):
    a, (samples, order) = qutip.destroy(8), ARRAYS[name]
    H = (lambda t: a.dag() * a) if form == "beside a function" else a.dag() * a
    terms = [[a, samples]] + [0.1 * a.dag() * a] * (form == "with another term")
    call = H, qutip.basis(8, 1), GRID, [qutip.QobjEvo(terms, tlist=GRID, order=order)]
    if form == "moving" and "overshoots" in name:
        with pytest.raises(ValueError, match="array in c_ops is too coarse"):
            lrtdvp.mesolve(*call, options={"equations": "factor"})
        return
    result = lrtdvp.mesolve(*call, options={"equations": "factor"} if form == "moving" else {})
    truth = qutip.mesolve(*call, options={"atol": 1e-12, "rtol": 1e-10, "max_step": 0.1})
    assert max(map(distance, result.states, truth.states)) < 1e-4
    if "overshoots" not in name and form != "with another term":
        assert result.stats["way"] != "qutip"


def test_the_phase_of_an_array_does_not_change_a_rate():
    a, jump = qutip.destroy(300), 0.5 * np.exp(-3j * GRID)
    result = lrtdvp.mesolve(0 * a, qutip.coherent(300, 2), GRID, [[a, jump]], e_ops=[a.dag() * a])
    np.testing.assert_allclose(result.expect[0], 4 * np.exp(-GRID / 4), rtol=1e-4)
