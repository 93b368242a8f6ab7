"""How the rank moves: under `tol`, at a fixed rank, and under the paper's thresholds."""

import numpy as np
import pytest
import qutip
from systems import assert_like_qutip, both_forms, distances, every_path, exact, gaussian, kerr

import lrtdvp

XYZ = lrtdvp.models.xyz(3, 2)
TIMES = np.linspace(0, 3, 61)


def evolve(**options):
    return lrtdvp.mesolve(XYZ.H, XYZ.psi0, TIMES, XYZ.c_ops, options=options)


@every_path
def test_the_rank_falls_when_the_state_purifies(path):
    a = qutip.destroy(10)
    result = assert_like_qutip(
        a.dag() * a, qutip.basis(10, 9), np.linspace(0, 30, 31), [a], 1e-4, path
    )
    assert result.rank.max() >= 9
    assert result.rank[-1] == 1


@pytest.mark.parametrize("blocks", [True, False])
def test_the_rank_passes_through_the_whole_space_and_returns(blocks):
    model, up = lrtdvp.models.xyz(3, 2, 0.9), qutip.basis([2] * 6, [0] * 6)
    result = assert_like_qutip(
        model.H,
        up,
        np.linspace(0, 20, 21),
        model.c_ops,
        1e-4,
        {"blocks": blocks, "equations": "factor"},
    )
    assert result.rank.max() == 64
    assert result.rank[-1] < 8


@both_forms
@pytest.mark.parametrize("control", ["leakage", "scaled_leakage", "residual", "population_ratio"])
def test_thresholds_deflate_too(equations, control):
    a = qutip.destroy(6)
    arguments = a.dag() * a, qutip.basis(6, 5), np.linspace(0, 25, 26), [a]
    options = {"eps_max": 1e-4, "eps_min": 1e-6, "control": control, "equations": equations}
    result = lrtdvp.mesolve(*arguments, options=options)
    assert result.rank.max() == 6
    assert result.rank[-1] <= 2
    assert distances(result, exact(*arguments)).max() < 1e-3


@both_forms
@pytest.mark.parametrize("control", ["leakage", "scaled_leakage", "residual", "population_ratio"])
def test_a_lower_threshold_is_more_accurate(equations, control):
    truth = exact(XYZ.H, XYZ.psi0, TIMES, XYZ.c_ops)
    loose, tight = (
        evolve(eps_max=eps, control=control, equations=equations) for eps in (1e-2, 1e-4)
    )
    assert loose.rank[-1] < tight.rank[-1] < 64
    assert distances(tight, truth)[-1] < distances(loose, truth)[-1] / 5


@both_forms
def test_rewinding_keeps_the_threshold(equations):
    result = evolve(eps_max=1e-3, checkpoint_interval=0.2, equations=equations)
    assert result.times == TIMES.tolist()
    assert 0.8e-3 < result.chi.max() <= 1e-3
    assert evolve(eps_max=1e-3, equations=equations).chi.max() > 1e-3
    truth = exact(XYZ.H, XYZ.psi0, TIMES, XYZ.c_ops)
    assert (distances(result, truth) <= result.error_bound + 1e-12).all()


def test_rewinding_far_from_time_zero():
    H, psi, c_ops = kerr()
    options = {"eps_max": 1e-3, "checkpoint_interval": 0.01}
    result = lrtdvp.mesolve(H, psi, [1e6, 1e6 + 0.5], c_ops, options=options)
    assert distances(result, exact(H, psi, [0, 0.5], c_ops)).max() < 1e-3


@every_path
def test_a_fixed_rank_finds_its_states(path):
    result = evolve(rank=20, **path)
    assert (result.rank == 20).all()
    truth = exact(XYZ.H, XYZ.psi0, TIMES, XYZ.c_ops)
    least = truth.final_state.eigenenergies()[:-20].sum()
    assert distances(result, truth)[-1] < 3 * least


def test_a_fixed_rank_survives_purification():
    a = qutip.destroy(8)
    arguments = a.dag() * a, qutip.basis(8, 2), [0, 100], [a]
    result = lrtdvp.mesolve(*arguments, options={"rank": 4})
    assert distances(result, exact(*arguments)).max() < 1e-6


@both_forms
@every_path
def test_a_basis_that_is_skew_empty_and_dependent(equations, path):
    H, _, c_ops = kerr()
    rng = np.random.default_rng(0)
    z, m = gaussian(rng, 12, 4), np.vstack([gaussian(rng, 3, 2), np.zeros((2, 2))])
    z = np.column_stack([z[:, 0] + 2 * z[:, 1], z])
    B = m @ m.conj().T
    B /= np.trace(z @ B @ z.conj().T)
    options = path | {"equations": equations}
    result = assert_like_qutip(H, lrtdvp.state(z, B, [12]), [0, 0.5], c_ops, 1e-4, options)
    assert result.rank[0] == 4
