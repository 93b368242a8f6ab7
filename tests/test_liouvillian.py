"""The whole equation as a real matrix, against QuTiP's superoperator."""

import numpy as np
import pytest
import qutip
from systems import core, gaussian, random_system

import lrtdvp
from lrtdvp.objects import operators
from lrtdvp.objects.states import LowRank
from lrtdvp.space import packing
from lrtdvp.space.liouvillian import Liouvillian


def equation(H, c_ops):
    H, *jumps = operators.read(H, c_ops)
    return operators.Operators(H, jumps).equation


@pytest.mark.parametrize("parity", [False, True])
@pytest.mark.parametrize("driven", [False, True])
def test_it_acts_like_qutips(parity, driven):
    H, rho, c_ops = random_system(2, 3, driven, parity)
    given, t = equation(H, c_ops), 0.7
    whole = Liouvillian(given, *np.nonzero(rho.full()))
    y = whole.pack(rho.full())
    coefficients = whole.real_coefficients(given.coefficients(t)[None])[0]
    slope = coefficients @ (whole.matrix @ y).reshape(len(coefficients), -1)
    L = qutip.liouvillian(qutip.QobjEvo(H)(t), [qutip.QobjEvo(c)(t) for c in c_ops])
    np.testing.assert_allclose(whole.dense(slope), L(rho).full(), atol=1e-13)
    assert np.linalg.norm(y) == pytest.approx(rho.norm("fro"))
    assert (whole.size < 0.6 * rho.shape[0] ** 2) == parity
    operator = qutip.Qobj(gaussian(np.random.default_rng(0), *rho.shape), dims=rho.dims)
    w = whole.functional(operators.sparse(operator, "operator"))
    assert w @ y == pytest.approx(qutip.expect(operator, rho))
    assert whole.trace @ y == pytest.approx(1)


def test_symmetries_shorten_it():
    model = lrtdvp.models.xyz(3, 2, 1.1)
    L = qutip.liouvillian(model.H, model.c_ops)
    rho = qutip.mesolve(L, model.psi0, [0, 1]).final_state
    images = [u.data_as().indices for u in model.symmetries]
    last = np.array([63])
    whole = Liouvillian(equation(model.H, model.c_ops), last, last, images)
    assert whole.size < 64**2 / 2 / 5
    y = whole.pack(rho.full())
    np.testing.assert_allclose(whole.dense(whole.matrix @ y), L(rho).full(), atol=1e-10)
    basis = core(model.H, model.psi0, model.c_ops, model.symmetries)[0].basis
    factors = whole.factors(y, basis)
    np.testing.assert_allclose(LowRank(factors).to_array(), rho.full(), atol=1e-10)
    np.testing.assert_allclose(whole.pack(factors), y, atol=1e-10)


def test_only_what_is_reached_is_kept():
    a, three = qutip.destroy(5000), np.array([3])
    assert Liouvillian(equation(a.dag() * a, [a]), three, three).size == 4


@pytest.mark.parametrize("size", [46_340, 46_341, 100_000])
def test_the_entries_of_a_large_matrix_can_be_numbered(size):
    """From dimension 46,341 on there are more than a 32-bit integer holds."""
    assert np.arange(size**2 - 2, size**2, dtype=packing.index_type(size))[-1] == size**2 - 1
