"""The package `compact`. With the option --compact, the other files test it too."""

import ast
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import qutip
from compact_in_place import compact_in_place
from differential import runner
from systems import distance

import compact
import lrtdvp

ROOT = Path(__file__).parents[1]
#: Each may import only from itself and from those after it.
LAYERS = ["solvers", "results", "frozen", "lowrank", "linear", "stepping", "problem", "backend"]
#: A problem of each family, and then a correlation whose model is right at one shift too early.
SEEDS = [7003, 7006, 7009, 7012, 7013, 7014, 7020, 7023, 7025, 7029, 7030, 7036]
SEEDS += [7044, 7054, 7056, 7121, 7129, 7139, 5534]
STORED = [
    file for file in sorted(ROOT.glob("tests/data/**/*.npz")) if "checkpoint" not in file.name
]

pytestmark = pytest.mark.filterwarnings("error::compact.AccuracyWarning")


def test_random_problems_are_right():
    with compact_in_place():
        verdicts = [runner.judge(seed) for seed in SEEDS]
    failed = [runner.description(verdict) for verdict in verdicts if verdict.failures]
    assert not failed, "\n".join(failed)
    assert {runner.FAMILIES[seed % len(runner.FAMILIES)] for seed in SEEDS} == set(runner.FAMILIES)


def test_it_has_every_public_function():
    assert set(lrtdvp.__all__) - set(compact.__all__) == {"ensemble", "models"}


def test_a_layer_imports_only_from_below():
    for file in ROOT.glob("compact/*/*.py"):
        nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        others = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.level == 2]
        below = LAYERS[LAYERS.index(file.parent.name) :]
        assert {node.module.split(".")[0] for node in others} <= set(below), file


@pytest.mark.parametrize("file", STORED, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_the_files_of_every_release_open(file):
    ours, theirs = compact.load(file), lrtdvp.load(file)
    if not isinstance(ours, qutip.Qobj):
        np.testing.assert_equal(ours.error_bound, theirs.error_bound)
        ours, theirs = ours.final_state, theirs.final_state
    np.testing.assert_allclose(ours.full(), theirs.full(), atol=1e-14)


def test_a_weakly_damped_well_is_found_and_weighed(monkeypatch):
    monkeypatch.setattr("compact.frozen.trajectories._MOST_STEPS", 3000)
    a = qutip.destroy(60, dtype="CSR")
    H = -3 * a.dag() * a + 0.1 * a.dag() ** 2 * a**2 + 1.5 * (a + a.dag())
    with pytest.warns(compact.AccuracyWarning, match="may be missing"):
        rho = compact.steadystate(H, [0.1 * a], options={"equations": "factor", "tol": 1e-3})
    assert distance(rho, qutip.steadystate(H, [0.1 * a])) < 1e-3


def test_a_long_step_is_within_its_bound(monkeypatch):
    monkeypatch.setattr("compact.solvers.evolution._FIRST_ATTEMPT", 20)
    a = qutip.destroy(30)
    c_ops, psi = [a * a - 3, 0.1 * a, 0.03 * a.dag() * a], qutip.coherent(30, 3**0.5)
    result = compact.mesolve(0 * a, psi, [0, 3e4, 6e4], c_ops, options={"max_rank": 29})
    assert result.stats["way"] == "moving, frozen"
    step, rho = (3e4 * qutip.liouvillian(0 * a, c_ops)).expm(), psi.proj()
    for state, bound in zip(result.states, result.error_bound, strict=True):
        assert distance(state, rho) <= bound + 1e-7 <= 1e-3  # The exponential has its own rounding.
        rho = step(rho)


def test_a_channel_keeps_the_loss_of_a_hamiltonian_that_is_not_hermitian():
    E = compact.channel(-0.5j * qutip.num(2), [qutip.basis(2, 0), qutip.basis(2, 1)], 1.0)
    np.testing.assert_allclose(E.full().diagonal(), np.exp([0, -0.5, -0.5, -1]), atol=1e-6)


def test_a_state_works_after_a_method_that_changes_it_in_place():
    rho = 2 * compact.state(np.eye(6)[:, :2], np.diag([0.7, 0.3]))
    rho.unit(inplace=True)
    assert (rho.dag() * 2).tr() == pytest.approx(2)
    assert rho.purity() == pytest.approx(0.58)


@pytest.mark.parametrize(
    "call",
    [
        lambda m, H, a: m.correlation_3op_1t(H, qutip.basis(6, 1), [0, 1], [a], None, a.dag(), a),
        lambda m, H, a: m.spectrum(H, 1.0, [a], a, a.dag()),
        lambda m, H, a: m.steadystate(H, [a], solver="lgmres", store_outer_Av=False).full(),
    ],
)
def test_rare_calls_that_qutip_takes(call):
    a = qutip.destroy(6)
    ours, theirs = (call(m, a.dag() * a + 0.3 * (a + a.dag()), a) for m in (compact, qutip))
    np.testing.assert_allclose(ours, theirs, atol=1e-3, strict=True)


SMALL_SCRIPT = """
import qutip, compact
a = qutip.destroy(12)
H = a + a.dag()
compact.mesolve([H, [H, lambda t: t]], qutip.basis(12), [0, 1], [a])
compact.spectrum(H + a.dag() ** 2 * a**2, [0, 1], [a], a.dag(), a)
compact.slow_modes(H, [a])
assert not compact.backend._multiply.signatures
"""


def test_small_problems_compile_nothing():
    subprocess.run([sys.executable, "-c", SMALL_SCRIPT], cwd=ROOT, check=True, timeout=120)
