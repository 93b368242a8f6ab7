"""`device="gpu"` against exact answers: on the stand-in, or with --gpu on a real one."""

import copy
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import qutip
import stand_in
from differential import runner
from systems import assert_like_qutip, assert_within_bound, core, distance, exact, start_truncated

import lrtdvp
from lrtdvp import models
from lrtdvp.lowrank.flow import FactorFlow
from lrtdvp.problem import Generator

GPU, MOVING = {"device": "gpu"}, {"equations": "factor"}
SPINS = models.xyz(5, 1, 1.05)
QUIET = replace(models.xyz(5, 1, 0.7, hx=0.8, gamma=0.01), psi0=qutip.basis([2] * 5))
CATS = models.cat_gate(2, 1, cutoff=7, kappa1=0.02)
KERR = models.cavities(2, 3, cutoff=5)
FIELD = qutip.destroy(5) & qutip.qeye(5)
#: Each is the method that it must use, a model, and its options.
EVOLUTIONS = {
    "explicit": ("explicit", SPINS, {"stepper": "explicit"}),
    "sectors": ("explicit", SPINS, {"stepper": "explicit", "symmetries": SPINS.symmetries}),
    "exponential": ("exponential", CATS, {"stepper": "exponential", "symmetries": CATS.symmetries}),
    "split": ("split", QUIET, MOVING),
    "split in sectors": ("split", QUIET, MOVING | {"symmetries": QUIET.symmetries}),
    "printed": ("explicit", SPINS, {"equations": "printed"}),
    "fixed rank": ("explicit", KERR, {"rank": 20, "stepper": "explicit"}),
}


@pytest.fixture
def traffic(request):
    """What passes to and from the stand-in."""
    if request.config.getoption("--gpu"):
        pytest.skip("Only the stand-in counts.")
    stand_in.traffic.clear()
    return stand_in.traffic


@pytest.fixture
def iterative(monkeypatch):
    """A whole solve is by GMRES, since an LU stays on the host."""
    monkeypatch.setattr("lrtdvp.solvers.stationary.effort", lambda *_: (1, False))


def assert_on_host(state):
    factors = getattr(state.data, "factors", None)
    leak = getattr(state.data, "leak", None) or ()
    held = [x for x in (factors, *leak) if hasattr(x, "z")]
    assert all(type(z) is np.ndarray for x in held for z in x.z.values())


@pytest.mark.parametrize("driven", [False, True])
@pytest.mark.parametrize("name", EVOLUTIONS)
def test_the_moving_basis(name, driven):
    method, model, options = EVOLUTIONS[name]
    H = [model.H, [model.H, lambda t: t]] if driven else model.H
    result = assert_like_qutip(H, model.psi0, [0, 0.1, 0.2], model.c_ops, 1e-3, options | GPU)
    assert result.stats["method"] == method
    assert_on_host(result.final_state)


def test_the_thresholds_of_the_paper():
    options = GPU | {"eps_max": 1e-3, "checkpoint_interval": 0.1, "control": "residual"}
    call = SPINS.H, SPINS.psi0, [0, 0.2], SPINS.c_ops
    assert_within_bound(lrtdvp.mesolve(*call, options=options), exact(*call), 1e-2)


@pytest.mark.parametrize("assembled", [True, False])
@pytest.mark.parametrize("form", ["constant", "list", "function"])
def test_the_whole_way_after_a_switch(form, assembled, monkeypatch):
    start_truncated(monkeypatch)
    monkeypatch.setattr("lrtdvp.solvers.evolution._HIGH_RANK", 0.1)
    monkeypatch.setattr("lrtdvp.linear.whole._AT_ONCE", -1e99)
    monkeypatch.setattr("lrtdvp.linear.liouvillian._MOST_ENTRIES", 3e7 * assembled)
    forms = {"list": [SPINS.H, lambda t: 1 + t], "function": lambda t: (1 + t) * SPINS.H}
    result = assert_like_qutip(
        forms.get(form, SPINS.H), SPINS.psi0, [0, 0.5], SPINS.c_ops, 1e-4, GPU
    )
    assert result.stats["way"] == "moving, whole"


def test_a_ket():
    model = models.xyz(8, 1, 0.7, hx=0.8)
    result = lrtdvp.mesolve(model.H, model.psi0, [0, 1], options=GPU)
    assert (result.final_state - (-1j * model.H).expm() * model.psi0).norm() < 1e-8


def test_a_long_step(monkeypatch):
    monkeypatch.setattr("lrtdvp.solvers.evolution._FIRST_ATTEMPT", 20)
    a, psi = qutip.destroy(16), qutip.coherent(16, 1.4)
    c_ops, options = [a * a - 2, 0.1 * a], GPU | {"max_rank": 15, "tol": 1e-3}
    result = lrtdvp.mesolve(0 * a, psi, [0, 3e4], c_ops, options=options)
    assert result.stats["way"] == "moving, frozen"
    truth = (3e4 * qutip.liouvillian(0 * a, c_ops)).expm()(psi.proj())
    assert distance(result.final_state, truth) <= result.error_bound[-1] + 1e-7


@pytest.mark.usefixtures("iterative")
@pytest.mark.parametrize("way", ["whole", "frozen"])
@pytest.mark.parametrize("model", [SPINS, KERR], ids=["spins", "cavities"])
def test_steady_states(model, way):
    options = (
        GPU | {"symmetries": model.symmetries, "tol": 1e-4} | (MOVING if way == "frozen" else {})
    )
    rho = lrtdvp.steadystate(model.H, model.c_ops, options=options)
    assert rho.stats["way"] == way
    assert distance(rho, qutip.steadystate(model.H, model.c_ops)) < 1e-4
    assert_on_host(rho)


@pytest.mark.usefixtures("iterative")
@pytest.mark.parametrize("options", [GPU, GPU | {"max_rank": 24}], ids=["whole", "frozen"])
def test_modes_spectra_and_correlations(options, monkeypatch):
    monkeypatch.setattr(sys.modules["lrtdvp.solvers.slow_modes"], "_DENSE", 0)
    H, c_ops, points, pair = KERR.H, KERR.c_ops, [0, 0.5, 1], (FIELD.dag(), FIELD)
    gap = np.sort(qutip.liouvillian(H, c_ops).eigenenergies().real)[-2]
    options = options | {"tol": 1e-2}
    assert lrtdvp.slow_modes(H, c_ops, 1, options).eigenvalues[0] == pytest.approx(gap, rel=1e-2)
    for name, call in ("spectrum", (H, points)), ("correlation_2op_1t", (H, None, points)):
        ours = getattr(lrtdvp, name)(*call, c_ops, *pair, options=options)
        theirs = getattr(qutip, name)(*call, c_ops, *pair)
        assert type(ours) is np.ndarray
        assert abs(ours - theirs).max() < 1e-2 * abs(theirs).max()


def test_a_channel():
    a = qutip.destroy(12)
    kets = [qutip.basis(12, 0), qutip.basis(12, 1)]
    E = lrtdvp.channel(0 * a, kets, 1.0, [0.1 * a], options=GPU | MOVING)
    s = qutip.destroy(2)
    assert abs((E - qutip.liouvillian(0 * s, [0.1 * s]).expm()).full()).max() < 1e-4


@pytest.mark.parametrize("devices", [("gpu", "cpu"), ("cpu", "gpu")])
def test_a_checkpoint_passes_between_the_devices(devices, tmp_path):
    stop = [0.15]

    def watch(t, state):
        if t > stop[0]:
            raise KeyboardInterrupt
        return 0.0

    call = SPINS.H, SPINS.psi0, [0, 0.1, 0.2, 0.3], SPINS.c_ops
    options = MOVING | {"tol": 1e-3, "store_states": True, "checkpoint_file": tmp_path / "run"}
    with pytest.raises(KeyboardInterrupt):
        lrtdvp.mesolve(*call, [watch], options=options | {"device": devices[0]})
    stop[0] = np.inf
    resumed = lrtdvp.mesolve(*call, [watch], options=options | {"device": devices[1]})
    assert_within_bound(resumed, exact(*call), 1e-3)


def test_a_copy_of_a_solver_goes_on():
    solver = lrtdvp.MESolver(SPINS.H, SPINS.c_ops, options=GPU | MOVING | {"tol": 1e-3})
    solver.start(SPINS.psi0, 0)
    solver.step(0.1)
    truth = exact(SPINS.H, SPINS.psi0, [0, 0.2], SPINS.c_ops).final_state
    assert distance(copy.deepcopy(solver).step(0.2), truth) < 1e-3


def test_random_problems():
    with stand_in.on_the_gpu():
        verdicts = [runner.judge(seed) for seed in (9, 12, 16, 19, 22, 24, 36)]
    assert not [runner.description(verdict) for verdict in verdicts if verdict.failures]


def test_an_evaluation_waits_for_three_numbers_however_many_blocks(traffic):
    model = models.xyz(8, 1, 1.05)
    rho = lrtdvp.mesolve(model.H, model.psi0, [0, 1], model.c_ops).final_state
    generator, state = core(model.H, rho, model.c_ops, model.symmetries)
    generator.equation.device = "gpu"
    generator = Generator(generator.equation, generator.basis, generator.jumps)
    flow = FactorFlow(generator, state.heaviest(20))
    slope = partial(flow.slope, generator.now(0))
    y = flow.start + 0 * slope(flow.start).value
    traffic.clear()
    slope(y)
    assert len(flow.m) > 4 and traffic["products"]
    assert traffic["waits"] == traffic["down"] <= 3


@pytest.mark.parametrize("name", ["explicit", "exponential", "split"])
def test_large_arrays_stay_on_the_device(name, traffic):
    """A run moves fewer entries than one column has for each of its evaluations."""
    model = models.xyz(9, 1, 0.7, hx=0.8, gamma=0.004 if name == "split" else 0.02)
    options = GPU | {"stepper": name, "tol": 1e-3}
    stats = lrtdvp.mesolve(
        model.H, qutip.basis([2] * 9), [0, 0.5], model.c_ops, options=options
    ).stats
    assert stats["method"] == name and stats["rank"] > 8
    assert traffic["down"] < 2**9 * stats["evaluations"]


@pytest.mark.usefixtures("traffic")
def test_what_does_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(stand_in.memory, "free", 1e4)
    with pytest.raises(MemoryError, match=r"rank 20.*free on the GPU"):
        lrtdvp.mesolve(KERR.H, KERR.psi0, [0, 1], KERR.c_ops, options=GPU | {"rank": 20})


@pytest.mark.usefixtures("traffic")
def test_the_stand_in_refuses_to_mix():
    x = stand_in.upload(np.eye(2))
    for mixed in (lambda: x @ np.eye(2), lambda: np.eye(2) + x, lambda: np.asarray(x)):
        with pytest.raises(TypeError):
            mixed()


@pytest.mark.usefixtures("traffic")
def test_without_a_gpu_the_call_is_refused(monkeypatch):
    def no_device():
        raise RuntimeError("cudaErrorNoDevice")

    monkeypatch.setattr(stand_in.CUPY.cuda, "Device", no_device)
    with pytest.raises(RuntimeError, match=r"needs a GPU.*cudaErrorNoDevice"):
        lrtdvp.steadystate(KERR.H, KERR.c_ops, options=GPU)


def test_without_cupy_the_call_is_refused():
    script = """
import sys, qutip, lrtdvp
sys.modules["cupy"] = None
lrtdvp.mesolve(qutip.sigmax(), qutip.basis(2), [0, 1], options={"device": "gpu"})
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'CuPy, which comes with pip install ".[gpu]"' in done.stderr.splitlines()[-1]
