"""Long steps in a frozen basis, against exact propagators."""

import numpy as np
import pytest
import qutip
import scipy.linalg
from systems import distance, problem_of

import lrtdvp
from lrtdvp import models
from lrtdvp.frozen import Growth, longest


def cats(modes, cutoff, alpha2):
    dims, one = [cutoff] * modes, qutip.destroy(cutoff, dtype="CSR")
    ladder = [qutip.expand_operator(one, dims, i) for i in range(modes)]
    c_ops = [c for a in ladder for c in (a * a - alpha2, 0.1 * a, 0.03 * a.dag() * a)]
    return 0 * ladder[0], c_ops, qutip.tensor([qutip.coherent(cutoff, alpha2**0.5)] * modes), []


def ringing():
    a = qutip.destroy(20)
    return 30 * a.dag() * a, [0.3 * a, 0.03 * a.dag()], qutip.coherent(20, 0.1), []


def lattice():
    model = models.xyz(4, 1, 1.1)
    return model.H, model.c_ops, model.psi0, model.symmetries


def leap(H, c_ops, rho, symmetries, span, allowance, cap=np.inf):
    problem = problem_of(H, rho, c_ops, symmetries)
    state = problem.state.in_one_block().diagonalised()
    return longest(Growth.in_one_block(problem.equation), state, span, allowance, cap)


def test_a_leap_out_of_reach_knows_it():
    assert leap(*cats(1, 20, 3), 1e5, 1e-3, cap=6).error > 1e-3


@pytest.mark.parametrize(
    ("problem", "span"), [(lambda: cats(1, 20, 3), 1e5), (ringing, 1e4), (lattice, 1e6)]
)
def test_the_bound_holds_at_every_time(problem, span):
    H, c_ops, psi, symmetries = problem()
    step = leap(H, c_ops, psi, symmetries, span, 1e-3)
    L, start = qutip.liouvillian(H, c_ops).full(), psi.proj().full().ravel("F")
    for t in (0, 0.3, 17.0, span / 30, span):
        exact = (scipy.linalg.expm(L * t) @ start).reshape(H.shape, order="F")
        state, error = step.at(t)
        z = state.columns()
        assert (
            distance(qutip.Qobj(z * state.weights @ z.conj().T), qutip.Qobj(exact)) <= error + 1e-9
        )
        assert error <= 1e-3 or problem is ringing  # That is left to the time steps.
        assert state.weights.min() > 0


@pytest.mark.slow
def test_two_idle_cats():
    H, c_ops, psi, _ = cats(2, 26, 4)
    rho = lrtdvp.mesolve(H, psi, [0, 3], c_ops, options={"tol": 1e-4}).final_state
    step = leap(H, c_ops, rho, [], 1e6, 7e-4)
    x = qutip.tensor(qutip.position(26) * 2**0.5, qutip.qeye(26)).to("CSR").data.as_scipy()
    state, error = step.at(1e6)
    assert state.expect([x])[0] == pytest.approx(0.32255, rel=0.005)
    assert error <= 7e-4


def test_a_long_step_is_within_its_bound(monkeypatch):
    monkeypatch.setattr("lrtdvp.solvers.evolution._FIRST_ATTEMPT", 20)
    a = qutip.destroy(30)
    c_ops, psi = [a * a - 3, 0.1 * a, 0.03 * a.dag() * a], qutip.coherent(30, 3**0.5)
    result = lrtdvp.mesolve(0 * a, psi, [0, 3e4, 6e4], c_ops, options={"max_rank": 29})
    assert result.stats["way"] == "moving, frozen"
    step, rho = (3e4 * qutip.liouvillian(0 * a, c_ops)).expm(), psi.proj()
    for state, bound in zip(result.states, result.error_bound, strict=True):
        assert distance(state, rho) <= bound + 1e-7 <= 1e-3  # The exponential has its own rounding.
        rho = step(rho)
