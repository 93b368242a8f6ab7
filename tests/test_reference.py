"""The paper's models at their real sizes, against tabulated exact values."""

import subprocess
import sys

import numpy as np
import pytest
import qutip
from systems import every_path

import lrtdvp
from lrtdvp import models
from paper.data import reference

XYZ = reference("xyz").set_index(["nx", "ny", "jy"])
CATS = reference("cats").set_index(["modes", "alpha2"])


def final(model, time, name, **options):
    result = lrtdvp.mesolve(
        model.H, model.psi0, [0, time], model.c_ops, e_ops=model.observables, options=options
    )
    return result.e_data[name][-1], result.stats


@every_path
@pytest.mark.usefixtures("two_threads")
def test_xyz_magnetisation(path):
    mz, stats = final(models.xyz(3, 3, 0.98), 15, "mz", tol=1e-2, **path)
    assert mz == pytest.approx(XYZ.mz[3, 3, 0.98], rel=1e-3)
    assert stats["peak_rank"] <= 64


@pytest.mark.parametrize(
    "path",
    [
        {},
        {"blocks": False},
        *(
            pytest.param({"stepper": "explicit", "blocks": b}, marks=pytest.mark.slow)
            for b in (True, False)
        ),
    ],
    ids=str,
)
def test_zz_gate(path):
    model = models.cat_gate(2, 4)
    p_z, stats = final(model, model.gate_time, "p_z", tol=1e-6, equations="factor", **path)
    assert p_z == pytest.approx(CATS.p_z[2, 4], abs=1e-6)
    assert stats["peak_rank"] <= 64
    assert stats["method"] == path.get("stepper", "exponential")


@pytest.mark.parametrize("alpha2", [2, 5, 8])
def test_bit_flips(alpha2):
    model, row = models.cat_gate(1, alpha2, start="0"), CATS.loc[1, alpha2]
    rho = lrtdvp.mesolve(
        model.H,
        model.psi0,
        [0, model.gate_time],
        model.c_ops,
        options={"tol": 1e-11 if alpha2 > 5 else 1e-8},
    ).final_state
    sign = model.observables["sign"]
    assert 1 - qutip.expect(sign, model.psi0) == pytest.approx(row.p_x_sign_at_start, rel=1e-4)
    assert 1 - qutip.expect(sign, rho) == pytest.approx(row.p_x_sign, rel=1e-2)


def test_the_conserved_operator_is_conserved():
    model = models.cat_gate(1, 3, start="0", cutoff=50, kappa1=0)
    J, jump = model.observables["conserved"], model.c_ops[0]
    change = jump.dag() * J * jump - 0.5 * (jump.dag() * jump * J + J * jump.dag() * jump)
    np.testing.assert_allclose(change.full()[:40, :40], 0, atol=1e-9)
    assert qutip.expect(J, model.psi0) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("nx", "ny"), [(3, 2), (4, 1), (1, 1)])
def test_the_lattice_is_the_sum_of_its_pauli_terms(nx, ny):
    def on(operator, x, y):
        return qutip.expand_operator(operator, [2] * (nx * ny), x % nx * ny + y % ny)

    sites, paulis = list(np.ndindex(nx, ny)), (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())
    steps = [(1, 0)] * (nx > 1) + [(0, 1)] * (ny > 1)
    H = sum(0.4 * on(paulis[0], *site) + 0.5 * on(paulis[2], *site) for site in sites) + sum(
        j * on(s, x, y) * on(s, x + dx, y + dy)
        for j, s in zip((0.9, 1.3, 1.0), paulis, strict=True)
        for x, y in sites
        for dx, dy in steps
    )
    model = models.xyz(nx, ny, 1.3, hx=0.4, hz=0.5, gamma=4)
    assert H == model.H
    assert model.c_ops == [2 * on(qutip.sigmam(), *site) for site in sites]
    assert qutip.expect(model.observables["mz"], model.psi0) == pytest.approx(-1)


def test_the_cut_off_costs_no_steps():
    def steps(cutoff):
        model = models.cat_gate(1, 4, cutoff=cutoff)
        return final(model, model.gate_time, "p_z", tol=1e-4, equations="factor")[1]["steps"]

    assert steps(120) < 1.5 * steps(30)


def test_output_times_cost_no_steps():
    model = models.cat_gate(1, 4)
    H = [[model.H, lambda t: np.sin(t / 3) ** 2]]
    few, many = (
        lrtdvp.mesolve(
            H, model.psi0, np.linspace(0, 8, n), model.c_ops, options={"equations": "factor"}
        )
        for n in (2, 2000)
    )
    assert many.stats["steps"] <= 1.1 * few.stats["steps"]


def test_blocks_are_found():
    def blocks(model):
        all_up = qutip.basis(model.H.dims[0], [0] * 6)  # From there, every block is reached.
        return lrtdvp.mesolve(model.H, all_up, [0], model.c_ops).stats["blocks"]

    assert blocks(models.xyz(3, 2, 1.0)) == 2  # Parity.
    assert blocks(models.xyz(3, 2, 0.9)) == 7  # The number of flipped spins.
    assert blocks(models.ising(3, 2)) == 1


SIXTEEN_SPINS = """
import qutip, lrtdvp
model = lrtdvp.models.xyz(4, 4, 0.98)
e_ops = [model.observables["mz"], lambda t, rho: lrtdvp.entropy(rho), lambda t, rho: rho.ptrace(5)]
options = {"max_rank": 32, "store_states": True}
result = lrtdvp.mesolve(model.H, model.psi0, [0, 0.25, 0.5], model.c_ops, e_ops, options=options)
rho, (mz, entropy, spin) = result.final_state, (values[-1] for values in result.e_data.values())
assert abs(qutip.expect(qutip.sigmaz(), spin) - mz) < result.error_bound[-1] < 0.01
assert 0 < entropy and abs(qutip.entropy_vn(rho) - entropy) < 1e-9 and 0.9 < rho.purity() < 1
assert f"rank={result.rank[-1]}" in repr(rho)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's memory count")
def test_sixteen_spins_fit_in_two_gigabytes():
    done = subprocess.run([sys.executable, "-c", SIXTEEN_SPINS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) * 1024 < 2e9
