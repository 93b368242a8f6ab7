"""Symmetry sectors give what one block gives, and false claims are refused."""

import numpy as np
import pytest
import qutip
from systems import assert_like_qutip, both_forms, distance, every_path

import lrtdvp
from lrtdvp import models

TORUS = models.xyz(3, 2, 1.05)
RING = models.cavities(3, 2.0, cutoff=4, U=2, delta=-1, J=-1)


@every_path
@pytest.mark.parametrize("model", [TORUS, RING], ids=["torus", "ring"])
def test_sectors_and_one_block_agree(model, path):
    arguments = model.H, model.psi0, [0, 0.3, 0.6], model.c_ops
    whole = lrtdvp.mesolve(*arguments, options={"tol": 1e-6, "blocks": False})
    result = assert_like_qutip(*arguments, 1e-6, path | {"symmetries": model.symmetries})
    assert result.stats["blocks"] == (6 if model is TORUS else 3) * (1 + path["blocks"])
    assert distance(result.final_state, whole.final_state) < 2e-6


@both_forms
def test_states_stay_in_the_users_basis(equations):
    options = {"symmetries": TORUS.symmetries, "equations": equations}
    rho = assert_like_qutip(TORUS.H, TORUS.psi0, [0, 1], TORUS.c_ops, 1e-3, options).final_state
    full = qutip.Qobj(rho.full(), dims=rho.dims)
    operator = TORUS.c_ops[0].dag() * TORUS.c_ops[3] * (1 + 2j) + TORUS.c_ops[1]
    assert qutip.expect(operator, rho) == pytest.approx(qutip.expect(operator, full))
    assert rho.ptrace([0, 4]) == full.ptrace([0, 4])
    assert lrtdvp.overlap(rho, full) == pytest.approx(1)
    z, B = lrtdvp.factors(rho)
    np.testing.assert_allclose(z @ B @ z.conj().T, full.full(), atol=1e-12)


@pytest.mark.parametrize(
    "then", [TORUS.symmetries, TORUS.symmetries[:1], []], ids=["same", "fewer", "none"]
)
def test_a_result_starts_another_run(then):
    options = {"symmetries": TORUS.symmetries}
    rho = lrtdvp.mesolve(TORUS.H, TORUS.psi0, [0, 0.5], TORUS.c_ops, options=options).final_state
    assert_like_qutip(TORUS.H, rho, [0, 0.3], TORUS.c_ops, 1e-4, {"symmetries": then})


@every_path
def test_phases_momentum_and_time_dependence(path):
    """A ring in a twisted gauge, from a state of non-zero momentum, under a complex drive."""
    model = models.xyz(4, 1, 1.2, hx=0.3)
    gauge = qutip.tensor([qutip.qdiags([np.exp(1j * angle), 1]) for angle in (0.3, 1.1, 2.0, 0.2)])
    H, shift, *c_ops = (gauge * A * gauge.dag() for A in (model.H, *model.symmetries, *model.c_ops))
    psi = gauge * sum(1j**k * c.dag() * model.psi0 for k, c in enumerate(model.c_ops)).unit()
    jumps = [[c, [c.dag() * c, lambda t: 0.5j * t]] for c in c_ops]
    raising = sum(c_ops).dag()
    H = [H, [raising, "exp(2j * t)"], [raising.dag(), "exp(-2j * t)"]]
    assert_like_qutip(
        H, psi, [0, 0.5, 1], jumps, 1e-5, path | {"symmetries": [np.exp(0.4j) * shift]}
    )


def test_a_mixed_start_with_parity_and_a_repeated_generator():
    parity = qutip.tensor([qutip.sigmaz()] * 6)
    rho = qutip.tensor([qutip.qdiags([0.05, 0.95])] * 6)
    symmetries = [*TORUS.symmetries, parity, TORUS.symmetries[0] ** 2]
    assert_like_qutip(TORUS.H, rho, [0, 0.3], TORUS.c_ops * 2, 1e-3, {"symmetries": symmetries})


def test_a_rotation_of_infinite_order():
    model = models.xyz(2, 2, 0.9)
    rotation = (1j * model.observables["mz"]).expm()
    assert_like_qutip(
        model.H,
        qutip.basis([2] * 4, [0] * 4),
        [0, 1],
        model.c_ops,
        1e-4,
        {"symmetries": [rotation]},
    )


FIELD = TORUS.c_ops[0].dag() * TORUS.c_ops[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"H": TORUS.H + 1e-6 * FIELD}, "H does not commute"),
        ({"H": [TORUS.H, [FIELD, lambda t: float(0.52 < t < 0.64)]]}, "H does not commute.* at t"),
        ({"c_ops": TORUS.c_ops[1:]}, "c_ops break"),
        ({"c_ops": [1.001 * TORUS.c_ops[0], *TORUS.c_ops[1:]]}, "c_ops break"),
        ({"rho0": TORUS.c_ops[0].dag() * TORUS.psi0}, "initial state rho0 breaks"),
        ({"rho0": FIELD}, "initial state rho0 breaks"),
        ({"symmetries": [TORUS.H]}, "permutes basis states"),
        ({"symmetries": [TORUS.symmetries[0], 2 * FIELD - 1]}, "do not commute"),
        ({"symmetries": [qutip.qeye(64)]}, "symmetries.*dims"),
        ({"H": lambda t: TORUS.H}, "operator-valued"),
    ],
)
def test_false_claims(change, message):
    call = {
        "H": TORUS.H,
        "rho0": TORUS.psi0,
        "c_ops": TORUS.c_ops,
        "symmetries": TORUS.symmetries,
    } | change
    with pytest.raises(ValueError, match=message):
        lrtdvp.mesolve(tlist=[0, 1], options={"symmetries": call.pop("symmetries")}, **call)
