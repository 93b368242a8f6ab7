"""Products, sums and distances of factored states, against the same on dense matrices."""

import pickle
import warnings
from functools import cache

import numpy as np
import pytest
import qutip
from systems import assert_like_qutip, gaussian, kerr, random_system

import lrtdvp
from lrtdvp.results import LowRank, State

MOVING = {"equations": "factor"}


@cache
def two_states(kind):
    """Of a low rank: with skew columns, in the blocks of a parity, or in a ring's sectors."""
    if kind == "skew":
        rng = np.random.default_rng(0)
        pair = (
            lrtdvp.state(gaussian(rng, 60, m), np.diag(rng.random(m)), [3, 4, 5]) for m in (2, 3)
        )
        return [rho.unit() for rho in pair]
    options = MOVING | {"rank": 4}
    if kind == "blocks":
        a, b = qutip.destroy(7) & qutip.qeye(8), qutip.qeye(7) & qutip.destroy(8)
        H, psi0, c_ops = a * b + a.dag() * b.dag(), qutip.basis([7, 8]), [a, b]
    else:
        model = lrtdvp.models.xyz(6, 1, 1.5)
        H, psi0, c_ops = model.H, model.psi0, model.c_ops
        options["symmetries"] = model.symmetries
    result = lrtdvp.mesolve(H, psi0, [0, 0.2, 0.5], c_ops, options=options)
    assert result.stats["blocks"] > 1
    return [State.of(LowRank(rho.data.factors), rho.dims) for rho in result.states[1:]]


def operands(sites, seed):
    rng, size = np.random.default_rng(seed), int(np.prod(sites))
    dtype, dims = ["CSR", "Dense", "Dia"][seed % 3], [sites, sites]
    matrices = {
        "A": gaussian(rng, size, size) * (rng.random((size, size)) < 0.1),
        "U": np.linalg.qr(gaussian(rng, size, size))[0],
        "P": np.diag(rng.random(size) < 0.5) + 0.0,
    }
    named = {name: qutip.Qobj(matrix, dims).to(dtype) for name, matrix in matrices.items()}
    named["V"] = qutip.Qobj(gaussian(rng, 20, size), [[20], sites]).to(dtype)
    named |= {"psi": qutip.rand_ket(sites, seed=seed), "phi": qutip.rand_ket(sites, seed=seed + 9)}
    return named | {"fock": qutip.fock_dm(sites, [1] * len(sites), dtype="CSR")}


HERMITIAN = [
    "U * r * U.dag()",
    "U @ (r @ U.dag())",
    "0.3 * A * U * r * U.dag() * A.dag()",
    "P * r * P / (P * r).tr().real",
    "V * r * V.dag()",
    "A * (A * r).dag()",
    "A * r + r * A.dag()",
    "-1j * (P * r - r * P)",
    "1j * (P * r - r * P).dag()",
    "1j * r * -1j",
    "np.float64(0.3) * r + s * np.array(0.7)",
    "sum([r, s, U * r * U.dag(), r])",
    "r - s",
    "r - r",
    "-r / 2",
    "r * s * r",
    "fock - 0.1 * r + fock",
    "0 * P * r * P",
]
OTHERS = ["A * r", "r * A", "A * r * U", "r * s", "1j * r", "A * r - 2j * s * U", "(A * r).dag()"]
NUMBERS = [
    "psi.dag() * r * phi",
    "(psi.dag() * (A * r)).full()",
    "(A * r * psi).full()",
    "(V * r * psi).full()",
    "(A * r).tr()",
    "(A * r).norm('fro')",
    "(A * r * U).ptrace([1, 0] if len(r.dims[0]) > 2 else 1).full()",
    "(A * r).matrix_element(psi, phi.dag())",
    "(A * r).overlap(psi), r.overlap(psi.dag()), r.overlap(A), (A * r).overlap(s)",
    "qutip.expect(U, A * r), qutip.expect(s, A * r), qutip.expect(U * s, A * r)",
    "qutip.expect(A * r, [psi, s, U])",
    "qutip.expect(P, A * r * A.dag())",
]
every_kind = pytest.mark.parametrize("kind", ["skew", "blocks", "sectors"])


def evaluate(formula, named, r, s):
    return eval(formula, named | {"r": r, "s": s, "np": np, "qutip": qutip})


@every_kind
@pytest.mark.parametrize("seed", range(3))
def test_algebra_keeps_to_the_factors(kind, seed, monkeypatch):
    pair = two_states(kind)
    named = operands(pair[0].dims[0], seed)
    with monkeypatch.context() as patch:
        for layer in (LowRank,):
            patch.setattr(layer, "to_array", None)
        found = {f: evaluate(f, named, *pair) for f in HERMITIAN + OTHERS + NUMBERS}
        assert "rank=" in repr(found["A * r"])
    for formula, ours in found.items():
        theirs = evaluate(formula, named, *(rho.to("Dense") for rho in pair))
        if formula not in NUMBERS:
            assert (ours.data.right is None) == (formula in HERMITIAN), formula
            assert (ours.dims, ours.isherm) == (theirs.dims, theirs.isherm), formula
            ours, theirs = ours.full(), theirs.full()
        np.testing.assert_allclose(ours, theirs, atol=1e-12, err_msg=formula)


def root_fidelity(a, b):
    roots = []
    for rho in (a, b):
        values, vectors = np.linalg.eigh((rho if rho.isoper else rho.proj()).full())
        roots.append(vectors * np.sqrt(values * (values > 1e-14)))
    return np.linalg.norm(roots[0].conj().T @ roots[1], "nuc")


@every_kind
def test_fidelity_and_tracedist(kind):
    r, s = two_states(kind)
    named = operands(r.dims[0], 0)
    full = qutip.rand_dm(r.dims[0], seed=0)
    forms = [
        r,
        2 * s,
        r + s - s,
        s.to("Dense"),
        full,
        named["fock"],
        named["psi"],
        named["phi"].dag(),
    ]
    for a in forms:
        for b in forms:
            plain = a.to("Dense"), b.to("Dense")
            assert lrtdvp.fidelity(a, b) == pytest.approx(root_fidelity(*plain), abs=1e-9)
            assert lrtdvp.fidelity(a, b) == pytest.approx(qutip.fidelity(*plain), abs=1e-5)
            assert lrtdvp.tracedist(a, b) == pytest.approx(qutip.tracedist(*plain), abs=1e-5)


def test_close_states_have_an_accurate_distance():
    angle = 1e-9
    turned = np.cos(angle) * qutip.basis(50, 0) + np.sin(angle) * qutip.basis(50, 1)
    assert lrtdvp.tracedist(turned, qutip.basis(50, 0)) == pytest.approx(angle, rel=1e-5)


def test_bad_operands_are_named():
    r, s = two_states("skew")
    A, other = operands(r.dims[0], 0)["A"], lrtdvp.state(np.ones(60), 1)
    for function in (lrtdvp.fidelity, lrtdvp.tracedist):
        for bad, message in [(other, "dims"), (A, "Hermitian"), (A * r, "Hermitian")]:
            with pytest.raises(ValueError, match=message):
                function(r, bad)
        with pytest.raises(ValueError, match="NaN"):
            function(r, np.nan * qutip.basis(r.dims[0], dtype="Dense"))
        with pytest.raises(TypeError, match="Qobj"):
            function(r, r.full())
    with pytest.raises(ValueError, match="positive"):
        lrtdvp.fidelity(r, 2 * s - r)
    with pytest.raises(TypeError, match="incompatible dimensions"):
        r * other
    with pytest.raises(ValueError, match="incompatible dimensions"):
        r + other


def test_sums_are_recompressed_and_turn_dense():
    kets = gaussian(np.random.default_rng(0), 9, 8)
    terms = [lrtdvp.state(ket, 1) for ket in kets]
    assert "rank=3" in repr(sum(terms[:3] * 4))
    assert "rank=1" in repr(terms[0] + terms[1] - terms[0])
    assert sum(terms).dtype is qutip.data.Dense
    np.testing.assert_allclose(sum(terms).full(), kets.T @ kets.conj(), atol=1e-12)
    a = qutip.destroy(8)
    assert sum(a * term * a for term in terms[:4]).dtype is qutip.data.Dense


def test_a_rare_term_of_a_mixture_is_kept():
    common, rare = (lrtdvp.state(np.eye(40)[n] + np.eye(40)[0], 1) for n in (1, 2))
    level = qutip.fock_dm(40, 2)
    assert qutip.expect(level, common + 1e-20 * rare) == pytest.approx(1e-20, rel=1e-4, abs=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_result_goes_back_into_a_solver_with_its_blocks(seed):
    H, rho0, c_ops = random_system(seed, rank=2, parity=True)
    rho = lrtdvp.mesolve(H, rho0, [0, 0.1], c_ops, options=MOVING | {"rank": 4}).final_state
    mixture = (0.5 * c_ops[0] * rho * c_ops[0].dag() + rho).unit()
    assert isinstance(mixture.data, LowRank)
    assert assert_like_qutip(H, mixture, [0, 0.3], c_ops, options=MOVING).stats["blocks"] == 2


@pytest.mark.parametrize("formula", ["a * r", "a * r * a.dag() - r", "a * r * a.dag()"])
def test_results_pickle_save_and_evolve(formula, tmp_path):
    H, _, (a,) = kerr()
    ours = evaluate(formula, {"a": a}, lrtdvp.state(qutip.coherent(12, 1).full(), 1), None)
    lrtdvp.save(ours, tmp_path / "x.npz")
    for twin in (lrtdvp.load(tmp_path / "x.npz"), pickle.loads(pickle.dumps(ours))):
        assert (type(twin), twin.dtype) == (type(ours), ours.dtype)
        np.testing.assert_array_equal(twin.full(), ours.full())
    call = [0, 1], [a]
    exact = qutip.mesolve(H, ours.to("Dense"), *call).final_state.full()
    np.testing.assert_allclose(lrtdvp.mesolve(H, ours, *call).final_state.full(), exact, atol=1e-4)


def test_the_doubt_follows_gates_measurements_and_mixtures():
    H, psi0, (a,) = kerr(30)
    rho = lrtdvp.mesolve(H, psi0, [0, 2], [a], options=MOVING | {"tol": 1e-2}).final_state
    lost, U = rho.data.errors[0], qutip.displace(30, 0.3)
    P = qutip.qdiags([np.arange(30) >= 2], 0)
    p = (P * rho).tr().real
    assert (U * rho * U.dag()).data.errors[0] == pytest.approx(lost)
    assert (P * rho * P / p).data.errors[0] == pytest.approx(lost / p)
    assert (0.25 * rho + 0.75 * qutip.fock_dm(30, 0, dtype="CSR")).data.errors[0] == pytest.approx(
        lost / 4
    )
    rare = qutip.fock_dm(30, 12)
    with pytest.warns(lrtdvp.AccuracyWarning):
        (rare * rho).tr()
    with pytest.warns(lrtdvp.AccuracyWarning):
        qutip.expect(qutip.fock_dm(30, 13), (a.dag() * rho * a).unit())
    with warnings.catch_warnings(action="error"):
        assert qutip.expect(1 - P, P * rho * P / p) == 0
