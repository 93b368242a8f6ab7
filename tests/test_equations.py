"""The equations of motion, against dense linear algebra and `qutip.mesolve`."""

import numpy as np
import pytest
import qutip
from systems import (
    both_forms,
    core,
    distance,
    distances,
    every_path,
    exact,
    gaussian,
    random_system,
)

import lrtdvp
from lrtdvp.lowrank import leakage
from lrtdvp.lowrank.flow import FactorFlow, PrintedFlow
from lrtdvp.problem import Settings
from lrtdvp.results import LowRank


def projection(H, rho, c_ops, rank):
    """L(ρ) - QJQ + (χ/M) P, and its parts."""
    vectors = np.linalg.eigh(rho.full())[1][:, -rank:]
    P = vectors @ vectors.conj().T
    Q = np.eye(len(P)) - P
    J = sum(c * rho * c.dag() for c in c_ops).full()
    decay = sum(c.dag() * c for c in c_ops)
    L = (-1j * (H * rho - rho * H) - 0.5 * (decay * rho + rho * decay)).full() + J
    chi = np.trace(Q @ J @ Q).real
    return L - Q @ J @ Q + chi / rank * P, L, chi


def velocity(equations, y):
    """dρ/dt, by a central difference. It is exact for the factor form, where ρ is quadratic."""
    slope = equations.slope(*equations.at([0]), y).value
    ahead, behind = (LowRank(equations.state(y + h * slope)).to_array() for h in (1e-6, -1e-6))
    return (ahead - behind) / 2e-6


def chi_of(flow):
    return flow.slope(*flow.at([0]), flow.start).chi


def form(name, generator, state):
    if name == "factor":
        return FactorFlow(generator, state)
    return PrintedFlow(generator, state, Settings({"pinv_atol": 1e-14, "pinv_rtol": 0}))


@both_forms
@pytest.mark.parametrize("parity", [False, True])
@pytest.mark.parametrize("rank", [1, 4])
def test_velocity_is_the_dense_projection(equations, parity, rank):
    H, rho, c_ops = random_system(3, rank, parity=parity)
    generator, state = core(H, rho, c_ops)
    assert len(generator.basis.members) == 1 + parity
    expected, _, chi = projection(H, rho, c_ops, rank)
    flow = form(equations, generator, state)
    np.testing.assert_allclose(velocity(flow, flow.start), expected, atol=2e-8)
    assert chi_of(flow) == pytest.approx(chi, rel=1e-9)


@both_forms
def test_velocity_with_a_basis_that_is_not_orthogonal(equations):
    H, rho, c_ops = random_system(4, 4)
    generator, state = core(H, rho, c_ops)
    flow = form(equations, generator, state)
    mixing = np.eye(4) + 0.2 * gaussian(np.random.default_rng(0), 4, 4)
    if equations == "factor":
        y = (state.root()[0, 0] @ np.linalg.qr(mixing)[0]).ravel()
    else:
        inverse = np.linalg.inv(mixing)
        y = np.append(state.z[0, 0] @ mixing, (inverse * state.weights) @ inverse.conj().T)
    np.testing.assert_allclose(velocity(flow, y), projection(H, rho, c_ops, 4)[0], atol=2e-8)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.usefixtures("two_threads")
def test_threads_and_wide_blocks_give_the_dense_projection(symmetric):
    model = lrtdvp.models.xyz(3, 3)
    energies, vectors = np.linalg.eigh((model.H + 7.3 * model.observables["mz"]).full())
    rank = 250 + int(np.argmax(np.diff(energies[249:]) > 1e-3))
    parity = np.array([(-1) ** bin(x).count("1") for x in range(512)])
    matrix = (vectors[:, :rank] * np.exp(-0.1 * energies[:rank])) @ vectors[:, :rank].conj().T
    rho = qutip.Qobj(matrix * (parity[:, None] == parity), dims=model.H.dims).unit()
    generator, state = core(model.H, rho, model.c_ops, model.symmetries if symmetric else [])
    flow = FactorFlow(generator, state)
    found = velocity(flow, flow.start)
    np.testing.assert_allclose(found, projection(model.H, rho, model.c_ops, rank)[0], atol=1e-9)


@pytest.mark.parametrize("parity", [False, True])
def test_residual_and_leading_leaks(parity):
    H, rho, c_ops = random_system(5, 2, parity=parity)
    generator, state = core(H, rho, c_ops)
    expected, L, chi = projection(H, rho, c_ops, 2)
    assert leakage.residual_norm(generator.now(0), state, chi) == pytest.approx(
        np.linalg.norm(expected - L)
    )
    leaks = leakage.leading(generator.now(0), state, 3, 0)
    np.testing.assert_allclose(np.sort(leaks.weights), np.linalg.eigvalsh(L - expected)[-3:], 1e-6)


@both_forms
@every_path
def test_full_rank_equals_mesolve(equations, path):
    H, rho, c_ops = random_system(6, 2, driven=True, parity=True)
    times, options = np.linspace(0, 1, 5), {"rank": rho.shape[0], "atol": 1e-11, "rtol": 0}
    result = lrtdvp.mesolve(H, rho, times, c_ops, options=options | path | {"equations": equations})
    assert distances(result, exact(H, rho, times, c_ops)).max() < 1e-7
    assert (result.rank == rho.shape[0]).all()


@every_path
def test_the_two_forms_agree_at_low_rank(path):
    H, rho, c_ops = random_system(7, 3)
    options = {"rank": 3, "atol": 1e-11, "rtol": 0} | path
    factor, printed = (
        lrtdvp.mesolve(H, rho, [0, 0.1], c_ops, options=options | {"equations": equations})
        for equations in ("factor", "printed")
    )
    assert distance(factor.final_state, printed.final_state) < 1e-8
    assert distances(factor, exact(H, rho, [0, 0.1], c_ops))[-1] > 1e-5


@both_forms
@every_path
def test_states_are_density_matrices(equations, path):
    model = lrtdvp.models.xyz(3, 2)
    options = {"tol": 1e-2, "equations": equations} | path
    result = lrtdvp.mesolve(model.H, model.psi0, np.linspace(0, 2, 9), model.c_ops, options=options)
    for matrix in (state.full() for state in result.states):
        assert np.trace(matrix) == pytest.approx(1, abs=1e-12)
        np.testing.assert_allclose(matrix, matrix.conj().T, atol=1e-14)
        assert np.linalg.eigvalsh(matrix).min() > -1e-12


@pytest.mark.parametrize("smooth", [True, False])
def test_pseudo_inverse(smooth):
    values = np.array([1, 2e-5, 1e-5 * (1 - 1e-9), 0])
    kept = [1, 64 / 65, 0.5, 0] if smooth else [1, 1, 0, 0]
    settings = Settings({"pinv": "smooth" if smooth else "hard"})
    flow = PrintedFlow(*core(*random_system(0)), settings)
    np.testing.assert_allclose(flow._pinv(values, 1) * values, kept, 1e-7)


def test_an_ensemble_step_agrees_to_first_order():
    """Up to where the lost trace goes: the ensemble rescales ρ, and the flow adds (χ/M) P."""
    H, rho, c_ops = random_system(8, 3)
    generator, state = core(H, rho, c_ops)
    flow = FactorFlow(generator, state)
    slope, z = velocity(flow, flow.start), state.columns()
    slope += chi_of(flow) * (rho.full() - z @ z.conj().T / 3)

    def error(dt):
        step = lrtdvp.ensemble.mesolve(H, rho, [0, dt], c_ops, dt=dt, max_rank=3).final_state
        return np.linalg.norm((step - rho).full() / dt - slope)

    assert error(1e-4) / error(1e-5) == pytest.approx(10, rel=0.05)


def test_ensemble_truncation_converges_at_first_order():
    model = lrtdvp.models.xyz(2, 2)
    arguments = model.H, model.psi0, [0, 1], model.c_ops
    coarse, fine = (
        distances(lrtdvp.ensemble.mesolve(*arguments, dt=dt, eps_max=1e-12), exact(*arguments))[-1]
        for dt in (0.01, 0.002)
    )
    assert fine < 1e-3
    assert coarse / fine == pytest.approx(5, rel=0.1)
