"""The way from QuTiP's objects to a checked equation."""

import pickle
from functools import partial

import numpy as np
import pytest
import qutip
from qutip import QobjEvo
from systems import equation_of

import lrtdvp
from lrtdvp.problem import NeedsQutip
from lrtdvp.solvers.recording import Observable

X, Y, Z, LOWER = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
ONE = QobjEvo(lambda t: qutip.qeye(2))
UNEVEN = np.array([0, 4, 5, 6, 10]) * 1e-9
HEIGHTS = np.array([0.0, 3.0, 0.0, 1.0, 1.0])
STAIRS = qutip.coefficient(HEIGHTS, tlist=UNEVEN, order=0)
FEEDBACK = {"n": qutip.MESolver.ExpectFeedback(Z, default=0.0)}


def matrices(equation, t):
    return [operator[0].toarray() for operator in equation.at(t).operators]


HIDING_PLACES = {
    "plain": lambda c: QobjEvo([X, c]),
    "product of coefficients": lambda c: QobjEvo([X, qutip.coefficient(lambda t: 1) * c]),
    "sum, conjugated": lambda c: QobjEvo([X, (qutip.coefficient(lambda t: 0) + c).conj()]),
    "beside a function": lambda c: QobjEvo([lambda t: 0 * Z, [X, c]]),
    "times a function": lambda c: ONE * QobjEvo([X, c]),
    "nested products": lambda c: (ONE * (QobjEvo([X, c]) * ONE)).dag(),
    "args of a coefficient": lambda c: QobjEvo([X, lambda t, f: f(t)], args={"f": c}),
    "args of a function": lambda c: QobjEvo(lambda t, f: f(t) * X, args={"f": c}),
}


@pytest.mark.parametrize("hide", HIDING_PLACES.values(), ids=HIDING_PLACES)
def test_an_array_keeps_its_grid_and_its_values(hide):
    equation = equation_of(hide(STAIRS), [hide(STAIRS)])
    observable = Observable(0, hide(STAIRS), X._dims, UNEVEN)
    np.testing.assert_array_equal(equation.drive.knots, UNEVEN)
    np.testing.assert_array_equal(equation.drive.breaks, UNEVEN[1:4])
    for t, height in zip(UNEVEN[:-1] + 5e-10, HEIGHTS, strict=False):
        np.testing.assert_allclose(matrices(equation, t), [height * X.full()] * 2)
        assert observable.e_op(t) == height * X


def test_the_callers_array_is_left_alone():
    before = pickle.dumps(STAIRS)
    equation_of(ONE * QobjEvo([X, STAIRS]))
    assert pickle.dumps(STAIRS) == before


class Drive:
    def __init__(self, pulse):
        self.pulse = pulse

    def at(self, t):
        return self.pulse(t) * X


@pytest.mark.parametrize(
    "hold",
    [
        lambda c: lambda t: c(t) * X,
        lambda c: [X, lambda t, f=c: f(t)],
        lambda c: partial(lambda f, t: f(t) * X, c),
        lambda c: Drive(c).at,
    ],
    ids=["closure", "default", "partial", "method"],
)
def test_an_array_that_a_function_holds(hold):
    grid = np.linspace(0, 50, 501)
    pulse = qutip.coefficient(5.0 * (np.arange(501) == 333), tlist=grid, order=1)
    result = lrtdvp.mesolve(hold(pulse), qutip.basis(2, 0), [0, 50], e_ops=Z)
    assert result.expect[0][-1] == pytest.approx(np.cos(1), abs=2e-3)


def test_a_pulse_inside_a_product_is_not_skipped():
    grid = np.linspace(0, 50, 501)
    pulse = QobjEvo([X, 5.0 * (np.arange(501) == 333)], tlist=grid, order=1)  # Its area is 1/2.
    result = lrtdvp.mesolve(ONE * pulse, qutip.basis(2, 0), [0, 50], e_ops=Z)
    assert result.expect[0][-1] == pytest.approx(np.cos(1), abs=2e-3)


def test_a_late_even_grid_inside_a_product():
    grid = 5000 + np.linspace(0, 50, 50_001)
    product = qutip.coefficient(np.sin(grid), tlist=grid) * qutip.coefficient(lambda t: np.cos(t))
    value = equation_of([X, product]).sample([5040.0])[0, 1]
    assert value == pytest.approx(np.sin(10080) / 2, abs=1e-9)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: equation_of(qutip.liouvillian(Z)),
        lambda: equation_of(Z, [qutip.lindblad_dissipator(LOWER)]),
        lambda: equation_of(LOWER).sample([0]),
        lambda: equation_of(LOWER, [[LOWER, lambda t: t]]).sample([0]),
        lambda: equation_of([Z, [LOWER, lambda t: float(t > 1)]]).sample(np.arange(3.0)),
        lambda: equation_of(lambda t: Z + t * LOWER).at(1.0),
        lambda: equation_of([Z, lambda t, n: n], args=FEEDBACK),
        lambda: lrtdvp.MESolver(QobjEvo([Z, lambda t, n: n], {"n": 1}), options={"rank": 1}).run(
            qutip.basis(2), [0, 1], args=FEEDBACK
        ),
        lambda: Observable(0, QobjEvo([Z, lambda t, n: n], FEEDBACK), Z._dims, [0]),
    ],
)
def test_what_only_qutip_can_solve(attempt):
    with pytest.raises(NeedsQutip):
        attempt()


def test_errors_survive_a_process_pool():
    with pytest.raises(NeedsQutip) as caught:
        lrtdvp.mesolve(Z, qutip.qdiags([2, -1]), [0, 1], options={"rank": 1})
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_batch_of_coefficients():
    H, times = [Z, [X, lambda t, w: np.cos(w * t)]], np.linspace(0, 2, 17)
    equation = equation_of(H, [[LOWER, lambda t: 1j * t]], {"w": 1})
    equation.drive.update({"w": 3})
    expected = np.column_stack([times**0, np.cos(3 * times), 1j * times])
    np.testing.assert_allclose(equation.sample(times), expected)
    with pytest.raises(ValueError, match=r"c_ops\[0\] is NaN or infinite at t = 1.125"):
        equation_of(Z, [[LOWER, lambda t: np.nan if t > 1 else 1]]).sample(times)


def test_only_equal_coefficients_share_a_place():
    def scaled(k):
        return lambda t: k * t

    first, second = np.ones(1), np.ones(1)
    coefficients = [
        *(lambda t: 7 * t for _ in range(3)),
        *(lambda t, k=k: k * t for k in (1, 2)),
        *map(scaled, (3, 4)),
        *(qutip.coefficient(lambda t, k: k[0] * t, args={"k": k}) for k in (first, second)),
        *(qutip.coefficient(np.array([0, k]), tlist=[0, 1]) for k in (1e-9, 2e-9, 2e-9)),
    ]
    equation = equation_of([[X, coefficient] for coefficient in coefficients])
    second[0] = 5
    expected = [1, 7, 1, 2, 3, 4, 1, 5, 1e-9, 2e-9]
    np.testing.assert_allclose(equation.sample([1.0])[0], expected)
