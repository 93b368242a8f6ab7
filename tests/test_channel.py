"""`channel`, against one exact run for each |i⟩⟨j|."""

import pickle

import numpy as np
import pytest
import qutip
from systems import gaussian, random_system

import lrtdvp

TIGHT = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6, "normalize_output": False}


def exact(H, states, times, c_ops, outputs=None, args=None):
    """[time, row, column]"""
    W, columns = np.hstack([ket.full() for ket in outputs or states]), []
    for bra in states:
        for ket in states:
            run = qutip.mesolve(H, ket * bra.dag(), [0, *times], c_ops, args=args, options=TIGHT)
            columns.append([(W.conj().T @ rho.full() @ W).ravel("F") for rho in run.states[1:]])
    return np.transpose(columns, (1, 2, 0))


def code(seed, sites, count, parity=False):
    size = int(np.prod(sites))
    z = gaussian(np.random.default_rng(seed), size, count)
    odd = np.indices(sites).sum(axis=0).ravel() % 2
    mask = (odd[:, None] == np.arange(count) % 2) | (not parity)
    return [
        qutip.Qobj(ket, [sites, [1] * len(sites)]) for ket in (np.linalg.qr(z * mask)[0] * mask).T
    ]


@pytest.mark.parametrize("options", [{}, {"equations": "factor", "tol": 1e-2}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_every_entry_is_within_the_bound(seed, options):
    parity, times = seed % 2 == 1, [0, 0.1, 0.3]
    H, rho0, c_ops = random_system(seed, driven=seed >= 2, parity=parity)
    states = code(seed, rho0.dims[0], 2, parity)
    outputs = code(seed + 9, rho0.dims[0], 3) if seed % 3 else None
    channels = lrtdvp.channel(H, states, times, c_ops, outputs=outputs, options=options)
    for E, truth in zip(channels, exact(H, states, times, c_ops, outputs), strict=True):
        assert abs(E.full() - truth).max() <= E.stats["error_bound"] + 1e-9
        assert E.stats["error_bound"] <= len(states) * options.get("tol", 1e-3)
        assert E.stats["blocks"] == 1 + parity


def test_a_ring_with_its_symmetries():
    model = lrtdvp.models.xyz(4, 1, 1.2)
    states = [qutip.basis([2] * 4, [level] * 4) for level in (0, 1)]
    E = lrtdvp.channel(model.H, states, 0.5, model.c_ops)
    np.testing.assert_allclose(E.full(), exact(model.H, states, [0.5], model.c_ops)[0], atol=1e-6)


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("form", ["open", "closed", "liouvillian"])
def test_args_closed_systems_and_liouvillians(form, count):
    a = qutip.destroy(5)
    H, c_ops = qutip.QobjEvo([a + a.dag(), lambda t, w: np.cos(w * t)], {"w": 0}), [0.3 * a]
    H, c_ops = {
        "open": (H, c_ops),
        "closed": (H, []),
        "liouvillian": (qutip.liouvillian(H, c_ops), []),
    }[form]
    states, args = code(0, [5], count), {"w": 2.0}
    E = lrtdvp.channel(H, states, 1, c_ops, args=args)
    np.testing.assert_allclose(E.full(), exact(H, states, [1], c_ops, args=args)[0], atol=1e-5)


def test_qutip_takes_it_and_it_can_be_stored(tmp_path, capsys):
    p, states = 0.1, [qutip.basis(3, 0), qutip.basis(3, 1)]
    t, dephasing = -2 * np.log(1 - 2 * p), qutip.num(3)
    E = lrtdvp.channel(0 * dephasing, states, t, dephasing, options={"progress_bar": "text"})
    assert "50.0%" in capsys.readouterr().out
    np.testing.assert_allclose(qutip.to_chi(E).diag() / 4, [1 - p, 0, 0, p], atol=1e-7)
    assert qutip.average_gate_fidelity(E, qutip.qeye(2)) == pytest.approx(1 - 2 * p / 3)
    assert qutip.to_choi(E).tr() == pytest.approx(2)
    assert len(qutip.to_kraus(E, tol=1e-6)) == 2
    lrtdvp.save(E, tmp_path / "E.npz")
    for twin in (lrtdvp.load(tmp_path / "E.npz"), pickle.loads(pickle.dumps(E))):
        assert (twin, twin.stats["error_bound"]) == (E, E.stats["error_bound"])


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"states": [qutip.coherent(9, x) for x in (1, -1)]}, ValueError, "even and odd cats"),
        ({"outputs": [2 * qutip.basis(9)]}, ValueError, "outputs must be orthonormal"),
        ({"states": [qutip.basis(8)]}, ValueError, r"states\[0\] has dims"),
        ({"states": [qutip.basis(9), qutip.basis(8)]}, ValueError, "dims of H"),
        ({"outputs": [qutip.basis(8)]}, ValueError, "outputs have dims"),
        ({"states": [qutip.fock_dm(9)]}, TypeError, "list of kets"),
        ({"states": qutip.basis(9)}, TypeError, "list of kets"),
        ({"states": []}, TypeError, "list of kets"),
        ({"states": [np.nan * qutip.basis(9)]}, ValueError, "NaN"),
        ({"c_ops": [qutip.destroy(8)]}, ValueError, r"c_ops\[0\] has dims \[\[8\]"),
        ({"t": -1}, ValueError, "negative"),
        ({"t": [2, 1]}, ValueError, "must not decrease"),
        ({"options": {"expect_tol": 0.1}}, ValueError, "does not apply"),
    ],
)
def test_bad_input_is_named(change, error, message):
    good = {"H": qutip.num(9), "states": [qutip.basis(9)], "t": 1, "c_ops": [qutip.destroy(9)]}
    with pytest.raises(error, match=message):
        lrtdvp.channel(**good | change)


def test_a_channel_keeps_the_loss_of_a_hamiltonian_that_is_not_hermitian():
    E = lrtdvp.channel(-0.5j * qutip.num(2), [qutip.basis(2, 0), qutip.basis(2, 1)], 1.0)
    np.testing.assert_allclose(E.full().diagonal(), np.exp([0, -0.5, -0.5, -1]), atol=1e-6)
