"""The whole equation as a real matrix, against QuTiP's superoperator."""

import numpy as np
import pytest
import qutip
from systems import gaussian, problem_of, random_system

import lrtdvp
from lrtdvp.linear import liouvillian, packed
from lrtdvp.problem import sparse


@pytest.mark.parametrize("form", [liouvillian.Linear, liouvillian.Assembled, liouvillian.Threaded])
@pytest.mark.parametrize("parity", [False, True])
@pytest.mark.parametrize("driven", [False, True])
def test_it_acts_like_qutips(parity, driven, form):
    H, rho, c_ops = random_system(2, 3, driven, parity)
    problem, t = problem_of(H, rho, c_ops), 0.7
    packing, y = packed(problem, sparse(rho))
    system = form(problem.equation, packing)
    L = qutip.liouvillian(qutip.QobjEvo(H)(t), [qutip.QobjEvo(c)(t) for c in c_ops])
    np.testing.assert_allclose(
        packing.dense(system.apply(*system.at([t]), y)), L(rho).full(), atol=1e-13
    )
    assert np.linalg.norm(y) == pytest.approx(rho.norm("fro"))
    assert (len(y) < 0.6 * rho.shape[0] ** 2) == parity
    operator = qutip.Qobj(gaussian(np.random.default_rng(0), *rho.shape), dims=rho.dims)
    assert packing.measure(sparse(operator))(y) == pytest.approx(qutip.expect(operator, rho))
    assert packing.populations(y).sum() == pytest.approx(1)


def test_symmetries_shorten_it():
    model = lrtdvp.models.xyz(3, 2, 1.1)
    L = qutip.liouvillian(model.H, model.c_ops)
    rho = qutip.mesolve(L, model.psi0, [0, 1]).final_state
    problem = problem_of(model.H, model.psi0, model.c_ops, model.symmetries)
    packing, _ = packed(problem, problem.state)
    y = packing.pack(rho.full())
    assert len(y) < 64**2 / 2 / 5
    for form in liouvillian.Assembled, liouvillian.Threaded:
        system = form(problem.equation, packing)
        image = packing.dense(system.apply(*system.at([0]), y))
        np.testing.assert_allclose(image, L(rho).full(), atol=1e-10)


@pytest.mark.parametrize("size", [5000, 46_341, 100_000])
def test_only_what_is_reached_is_kept(size):
    """From dimension 46,341 on there are more entries than a 32-bit integer counts."""
    a, top = qutip.destroy(size), qutip.basis(size, size - 1)
    decay = qutip.projection(size, size - 2, size - 1)
    result = lrtdvp.mesolve(a.dag() * a, top, [0, 1], [decay], e_ops=[top.to("CSR").proj()])
    assert (result.stats["way"], result.rank[-1]) == ("whole", 2)
    assert result.expect[0][-1] == pytest.approx(np.exp(-1), abs=1e-9)
