"""`steadystate`, against `qutip.steadystate`, closed forms and tabulated exact values."""

import numpy as np
import pytest
import qutip
from systems import distance, kerr, random_system

import lrtdvp
from lrtdvp import models
from paper.data import reference

XYZ = reference("xyz").query("jy >= 0.94")


def cases(table, quick):
    return [
        pytest.param(
            row, id="-".join(map(str, row[:3])), marks=[] if quick(row) else [pytest.mark.slow]
        )
        for row in table.itertuples(index=False)
    ]


def assert_entropy(rho, expected):
    assert lrtdvp.entropy(rho) == pytest.approx(expected, rel=0.02, abs=0.01)


@pytest.mark.parametrize(
    "row", cases(XYZ, lambda row: row.jy in (0.94, 1.02) or (row.jy == 1.1 and row.nx < 4))
)
@pytest.mark.usefixtures("two_threads")
def test_xyz(row):
    model = models.xyz(row.nx, row.ny, row.jy)
    rho = lrtdvp.steadystate(model.H, model.c_ops, options={"symmetries": model.symmetries})
    assert rho.stats["converged"]
    assert qutip.expect(model.observables["mz"], rho) == pytest.approx(row.mz, rel=2e-3)
    assert qutip.expect(model.observables["my2"], rho) ** 0.5 == pytest.approx(
        row.delta_my, rel=2e-3
    )
    assert_entropy(rho, row.entropy)


@pytest.mark.parametrize("row", cases(reference("cavities"), lambda row: row.G in (1, 10, 30)))
def test_cavities(row):
    model = models.cavities(row.cavities, row.G)
    assert model.H.dims[0][0] == row.fock_cutoff
    rho = lrtdvp.steadystate(model.H, model.c_ops)
    hopping, photons = qutip.expect([model.observables["a1_dag_a2"], model.observables["n1"]], rho)
    assert hopping / photons == pytest.approx(row.g12, abs=2e-3)
    assert_entropy(rho, row.entropy)


def bistable(size, detuning, kerr, drive):
    a = qutip.destroy(size)
    return -detuning * a.dag() * a + kerr * a.dag() ** 2 * a**2 + drive * (a + a.dag()), [a]


A = qutip.destroy(150)
SMALL = {
    "random": random_system(1)[::2],
    "parity": random_system(2, parity=True)[::2],
    "kerr": kerr(90, 3)[::2],
    "thermal": (A.dag() * A, [2 * A, 1.7 * A.dag()]),
    "dark": (A.dag() * A, [A]),
    "coherent": (A + A.dag(), [A]),
    "bistable": bistable(50, 3, 0.1, 3.2),
    # Too large to be solved whole from the start. The search first settles on the wrong branch.
    "hidden branch": bistable(70, 3, 0.07, 4.2),
}


@pytest.mark.parametrize("name", SMALL)
def test_against_qutip(name):
    rho = lrtdvp.steadystate(*SMALL[name])
    assert distance(rho, qutip.steadystate(*SMALL[name])) < 3e-3
    assert rho.stats["error_estimate"] <= 1e-3


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_any_units(scale):
    H, c_ops = SMALL["kerr"]
    rho = lrtdvp.steadystate(scale * H, [scale**0.5 * c for c in c_ops])
    assert distance(rho, qutip.steadystate(H, c_ops)) < 3e-3


def test_the_residual_bounds_the_true_one():
    H, c_ops = SMALL["kerr"]
    rho = lrtdvp.steadystate(H, c_ops)
    true = qutip.liouvillian(H, c_ops)(rho).norm()
    assert true <= rho.stats["residual"] * (1 + 1e-6) <= 3 * true


def test_a_neighbour_is_a_good_start():
    first, second = models.xyz(3, 3, 1.0), models.xyz(3, 3, 1.01)
    options = {"symmetries": first.symmetries}
    start = lrtdvp.steadystate(first.H, first.c_ops, options=options)
    rho = lrtdvp.steadystate(second.H, second.c_ops, start, options)
    assert rho.stats["rounds"] < start.stats["rounds"]
    expected = XYZ.query("nx == 3 and ny == 3 and jy == 1.01").mz.item()
    assert qutip.expect(second.observables["mz"], rho) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("start", [None, models.xyz(2, 2).psi0])
def test_the_dark_point(start):
    model = models.xyz(2, 2, 0.9)
    assert distance(lrtdvp.steadystate(model.H, model.c_ops, start), model.psi0) < 1e-9


@pytest.mark.parametrize("size", [30, 140])
def test_a_cat_qubit_without_single_photon_loss(size):
    a = qutip.destroy(size)
    H, c_ops = 0 * a, [a**2 - 2]
    plus, minus = (qutip.coherent(size, sign * 2**0.5, method="analytic") for sign in (1, -1))
    assert (
        distance(lrtdvp.steadystate(H, c_ops, qutip.basis(size, 0)), (plus + minus).unit()) < 1e-3
    )
    assert (
        distance(lrtdvp.steadystate(H, c_ops, qutip.basis(size, 1)), (plus - minus).unit()) < 1e-3
    )
    for start in (None, qutip.coherent(size, 1), qutip.thermal_dm(size, 0.5)):
        with pytest.raises(RuntimeError, match="not unique"):
            lrtdvp.steadystate(H, c_ops, start)


@pytest.mark.parametrize("blocks", [True, False])
def test_a_mixture_of_both_parities_is_refused(blocks):
    a = qutip.destroy(70)
    start = 0.25 * qutip.fock_dm(70, 0) + 0.75 * qutip.fock_dm(70, 1)
    with pytest.raises(RuntimeError, match="not unique"):
        lrtdvp.steadystate(0 * a, [a**2 - 4], start, {"blocks": blocks})


@pytest.mark.parametrize(("up", "down"), [(1e-8, 1e-9), (1e-6, 1e-6)])
def test_a_spectator_that_relaxes_very_slowly(up, down):
    a, s = qutip.destroy(40) & qutip.qeye(2), qutip.qeye(40) & qutip.sigmam()
    H = a + a.dag() + 0.5 * a.dag() * a * s.dag() * s
    rho = lrtdvp.steadystate(H, [a, up**0.5 * s.dag(), down**0.5 * s])
    assert qutip.expect(s.dag() * s, rho) == pytest.approx(up / (up + down), abs=1e-3)


def test_slow_bit_flips_still_have_one_steady_state():
    a = qutip.destroy(30)
    rho = lrtdvp.steadystate(0 * a, [a**2 - 4, 0.03 * a], qutip.coherent(30, 2))
    assert abs(qutip.expect(a, rho)) < 1e-2  # By the symmetry a → -a.


@pytest.mark.parametrize("option", ["rank", "max_rank"])
def test_a_cap_is_not_silent(option):
    model = models.xyz(3, 3, 1.02)
    with pytest.warns(lrtdvp.AccuracyWarning, match="cap"):
        rho = lrtdvp.steadystate(model.H, model.c_ops, options={option: 12})
    assert rho.stats["rank"] == 12
    assert not rho.stats["converged"]


def test_running_out_of_rounds_is_not_silent():
    model = models.xyz(3, 3, 1.02)
    with pytest.raises(RuntimeError, match="not converged") as caught:
        lrtdvp.steadystate(model.H, model.c_ops, options={"nsteps": 2})
    assert caught.value.partial_result.tr() == pytest.approx(1)


@pytest.mark.parametrize(
    ("H", "c_ops", "options", "message"),
    [
        ([A.dag() * A, "t"], [A], {}, "constant"),
        (A.dag() * A, [0 * A], {}, "c_ops"),
        (A.dag() * A, [A], {"eps_max": 1e-3}, "eps_max"),
    ],
)
def test_refusals(H, c_ops, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrtdvp.steadystate(H, c_ops, options=options)


@pytest.mark.parametrize("cutoff", [3, 17, 50])
def test_rho0_selects_one_of_many_number_sectors(cutoff):
    a, b = (qutip.expand_operator(qutip.destroy(cutoff), [cutoff] * 2, i) for i in range(2))
    H, jump = a.dag() * b + b.dag() * a, a.dag() * b
    rho = lrtdvp.steadystate(H, [jump], qutip.basis([cutoff] * 2, [2, 0]))
    sector = np.ix_(*[[2, cutoff + 1, 2 * cutoff]] * 2)
    small = [qutip.Qobj(operator.full()[sector]) for operator in (H, jump, rho)]
    assert qutip.tracedist(small[2], qutip.steadystate(small[0], [small[1]])) < 1e-3
