"""The paper's method in plain NumPy, against QuTiP; and the fast equations against it."""

import numpy as np
import pytest
import qutip
from systems import core, distance, exact, gaussian, random_system

import lrtdvp
from lrtdvp import textbook
from lrtdvp.lowrank.flow import FactorFlow
from lrtdvp.results import LowRank


def arrays(H, c_ops):
    return H.full(), [c.full() for c in c_ops]


def errors(states, truth):
    return [
        distance(qutip.Qobj(z @ B @ z.conj().T), rho)
        for (z, B), rho in zip(states, truth.states, strict=True)
    ]


def test_full_rank_equals_mesolve():
    H, rho, c_ops = random_system(1, 2)
    times = [0, 0.3, 1]
    z = np.eye(rho.shape[0]) + 0.1 * gaussian(np.random.default_rng(0), *rho.shape)
    B = np.linalg.inv(z) @ rho.full() @ np.linalg.inv(z).conj().T
    states = textbook.evolve(*arrays(H, c_ops), z, B, times)
    assert max(errors(states, exact(H, rho, times, c_ops))) < 1e-7


def test_the_rank_follows_the_entropy_up_and_down():
    a, psi, times = qutip.destroy(14), qutip.basis(14, 3), np.linspace(0, 16, 17)
    H = 0.3 * (a + a.dag())
    operators = H.to("CSR").data_as(), [a.to("CSR").data_as()]
    states = textbook.evolve(*operators, psi.full(), np.eye(1), times, 1e-4, 1e-5)
    ranks = [len(B) for _, B in states]
    assert (ranks[0], max(ranks), ranks[-1]) == (1, 4, 1)  # The displaced Fock states 3 to 0.
    assert max(errors(states, exact(H, psi, times, [a]))) < 1e-3


def test_a_threshold_holds_from_a_start_that_does_not_leak():
    model, times = lrtdvp.models.xyz(2, 2, 0.95), [0, 0.1, 0.2]
    operators = arrays(model.H, model.c_ops)
    states = textbook.evolve(*operators, model.psi0.full(), np.eye(1), times, eps_max=1e-3)
    assert 1 < len(states[-1][1]) < 16
    assert max(textbook.leakage(*operators, *state) for state in states) <= 1e-3
    assert max(errors(states, exact(model.H, model.psi0, times, model.c_ops))) < 1e-3


@pytest.mark.parametrize("parity", [False, True])
@pytest.mark.parametrize("rank", [1, 4])
def test_the_fast_derivative_is_the_textbooks(rank, parity):
    H, rho, c_ops = random_system(3, rank, parity=parity)
    z, B = lrtdvp.factors(rho)
    mixing = np.eye(rank) + 0.2 * gaussian(np.random.default_rng(0), rank, rank)
    z, B = z @ np.linalg.inv(mixing), mixing @ B @ mixing.conj().T
    dz, dB = textbook.derivative(*arrays(H, c_ops), z, B)
    expected = dz @ B @ z.conj().T + z @ dB @ z.conj().T + z @ B @ dz.conj().T

    generator, state = core(H, rho, c_ops)
    fast = FactorFlow(generator, state)
    m = fast.start
    dm, chi, _ = fast.slope(generator.now(0), m)
    # ρ is quadratic in m, so a central difference is exact.
    ahead, behind = (LowRank(fast.state(m + h * dm)).to_array() for h in (1e-5, -1e-5))
    np.testing.assert_allclose((ahead - behind) / 2e-5, expected, atol=1e-8)
    assert chi == pytest.approx(textbook.leakage(*arrays(H, c_ops), z, B))


def test_the_pseudo_inverse_fades_at_its_cutoff():
    inverse = textbook.pseudo_inverse(np.diag([1, 1e-2, 1e-5, 0]))
    np.testing.assert_allclose(inverse, np.diag([1, 1e2, 0.5e5, 0]))
