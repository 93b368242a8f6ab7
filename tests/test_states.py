"""States are `Qobj`s that hold factors, and stay that way."""

import subprocess
import sys

import numpy as np
import pytest
import qutip
from systems import gaussian

import lrtdvp
from lrtdvp.results import LowRank

DIMS = [[2, 3, 2], [2, 3, 2]]


@pytest.fixture
def pair():
    """A low-rank state with a skew basis, and the same as an ordinary Qobj."""
    rng = np.random.default_rng(0)
    z, root = gaussian(rng, 12, 3), gaussian(rng, 3, 3)
    B = root @ root.conj().T
    B /= np.trace(z @ B @ z.conj().T).real
    return lrtdvp.state(z, B, DIMS), qutip.Qobj(z @ B @ z.conj().T, dims=DIMS)


OPERATOR = qutip.Qobj(gaussian(np.random.default_rng(1), 12, 12), dims=DIMS)
WITHOUT_GOING_DENSE = {
    "CSR": lambda rho: qutip.expect(OPERATOR.to("CSR"), rho),
    "Dia": lambda rho: qutip.expect(OPERATOR.to("Dia"), rho),
    "Dense": lambda rho: qutip.expect(OPERATOR, rho),
    "as an operator": lambda rho: qutip.expect(rho, [rho, qutip.basis(DIMS[0]), OPERATOR]),
    "variance": lambda rho: qutip.variance(OPERATOR, rho),
    "trace": lambda rho: rho.tr(),
    "purity": lambda rho: rho.purity(),
    "entropy": qutip.entropy_vn,
    "ptrace": lambda rho: rho.ptrace([2, 0]).full(),
    "diag": lambda rho: rho.diag(),
    "unit": lambda rho: (3 * rho).unit().copy().dag().purity(),
    "eigenenergies": lambda rho: rho.eigenenergies(sort="high", eigvals=4),
}


@pytest.mark.parametrize("name", WITHOUT_GOING_DENSE)
def test_functions_keep_to_the_factors(pair, name, monkeypatch):
    monkeypatch.setattr(LowRank, "to_array", None)
    function = WITHOUT_GOING_DENSE[name]
    np.testing.assert_allclose(
        function(pair[0]), function(pair[1]), atol=1e-7 if name == "unit" else 1e-12
    )
    assert "rank=3" in repr(pair[0])


def test_everything_else_goes_through_a_dense_matrix(pair):
    low, full = pair
    assert low == full
    assert low * OPERATOR == full * OPERATOR
    assert 1j * low + 1 == 1j * full + 1
    assert low.trans() == full.trans()
    assert low & qutip.qeye(2) == full & qutip.qeye(2)
    assert qutip.fidelity(low, full) == pytest.approx(1, abs=1e-6)
    a, b = (qutip.mesolve(OPERATOR + OPERATOR.dag(), rho, [0, 0.1], [OPERATOR]) for rho in pair)
    np.testing.assert_allclose(a.final_state.full(), b.final_state.full(), atol=1e-9)


def test_factors_entropy_and_overlap(pair):
    low, full = pair
    z, B = lrtdvp.factors(low)
    np.testing.assert_allclose(z @ B @ z.conj().T, full.full(), atol=1e-13)
    np.testing.assert_allclose(z.conj().T @ z, np.eye(3), atol=1e-13)
    assert lrtdvp.entropy(low) == pytest.approx(qutip.entropy_vn(full))
    other = qutip.rand_dm(DIMS[0], seed=0)
    expected = (full * other).tr() / (full.purity() * other.purity()) ** 0.5
    assert lrtdvp.overlap(low, other) == pytest.approx(expected)


@pytest.mark.parametrize("dtype", ["Dense", "CSR", "Dia"])
def test_factors_entropy_and_overlap_of_ordinary_matrices(pair, dtype):
    low, full = pair
    rounded = (1e5 * full + 1e-11j * qutip.qeye(DIMS[0])).to(dtype)
    z, B = lrtdvp.factors(rounded)
    assert z.shape == (12, 3)
    np.testing.assert_allclose(z @ B @ z.conj().T, rounded.full(), atol=1e-9)
    assert lrtdvp.entropy(full.to(dtype)) == pytest.approx(qutip.entropy_vn(full))
    ket = qutip.rand_ket(DIMS[0], seed=0)
    for other, expected in ((low, 1), (full, 1), (ket, qutip.expect(full, ket) / full.norm("fro"))):
        assert lrtdvp.overlap(rounded, other) == pytest.approx(expected)
        assert lrtdvp.overlap(other, rounded) == pytest.approx(expected)
    for function in (lrtdvp.factors, lrtdvp.entropy, lambda rho: lrtdvp.overlap(low, rho)):
        with pytest.raises(ValueError, match="Hermitian"):
            function(OPERATOR.to(dtype))


@pytest.mark.parametrize("dims", [[2, 3], [[2, 3], [1]], [[2, 3], [2, 3]]])
def test_dims_in_any_spelling(dims):
    assert lrtdvp.state(np.ones(6), 1, dims).dims == [[2, 3], [2, 3]]


@pytest.mark.parametrize(
    ("z", "B", "dims", "message"),
    [
        (np.ones((4, 2)), np.eye(3), None, "M x M"),
        (np.ones((4, 2)), [[1, 1], [0, 1]], None, "Hermitian"),
        (np.full((4, 1), np.nan), 1, None, "z contains NaN"),
        (np.ones((4, 1)), 1, [3], "dims"),
    ],
)
def test_bad_factors(z, B, dims, message):
    with pytest.raises(ValueError, match=message):
        lrtdvp.state(z, B, dims)


DISPATCH = """
from qutip.core import data
def routes():
    return {
        (d.__name__, types): (getattr(f, "__name__", None), getattr(f, "types", None))
        for d in data.to.dispatchers for types, f in d._lookup.items()
    }
def outcomes():
    import qutip
    kinds = [qutip.num(4, dtype=kind) for kind in ("CSR", "Dia", "Dense")]
    return [x.dtype for a in kinds for b in kinds for x in (a * b, a + b, a & b, (a & b).ptrace(0))]
before, earlier = routes(), outcomes()
import lrtdvp
after = routes()
assert all(after[key] == route for key, route in before.items()) and outcomes() == earlier
"""


def test_importing_changes_no_other_dispatch():
    done = subprocess.run([sys.executable, "-c", DISPATCH], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_state_works_after_a_method_that_changes_it_in_place():
    rho = 2 * lrtdvp.state(np.eye(6)[:, :2], np.diag([0.7, 0.3]))
    rho.unit(inplace=True)
    assert (rho.dag() * 2).tr() == pytest.approx(2)
    assert rho.purity() == pytest.approx(0.58)
