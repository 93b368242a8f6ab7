"""What the method cannot treat is refused, naming the argument."""

import subprocess
import sys

import numpy as np
import pytest
import qutip
import scipy.sparse as sp
from systems import distances, exact, kerr

import lrtdvp

H, PSI, C_OPS = kerr(4)
A, NAN = C_OPS[0], qutip.Qobj(np.diag([np.nan, 0, 0, 0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rho0": qutip.basis(5, 0)}, "rho0 has dims"),
        ({"rho0": qutip.basis([2, 2], [0, 0])}, "rho0 has dims"),
        ({"c_ops": [A, qutip.destroy(5)]}, r"c_ops\[1\] has dims"),
        ({"e_ops": {"n": qutip.num(5)}}, r"e_ops\['n'\] has dims"),
        ({"e_ops": [3]}, "e_ops"),
        ({"e_ops": [NAN]}, r"e_ops\[0\] contains NaN"),
        ({"H": NAN}, "H contains NaN"),
        ({"H": PSI}, "H must be a square"),
        ({"H": H.full()}, "H is not a valid"),
        ({"c_ops": [NAN]}, r"c_ops\[0\] contains NaN"),
        ({"c_ops": [[A, lambda t: np.inf]]}, r"c_ops\[0\] is NaN or infinite"),
        ({"rho0": NAN}, "rho0 contains NaN"),
        ({"rho0": qutip.Qobj([np.inf, 0, 0, 0])}, "rho0 contains NaN"),
        ({"rho0": PSI.full()}, "rho0 must be a Qobj"),
        ({"rho0": PSI.dag()}, "rho0 must be a ket"),
        ({"tlist": [0, 2, 1]}, "tlist must not decrease"),
        ({"tlist": [0, np.nan]}, "tlist contains NaN"),
        ({"tlist": []}, "tlist"),
        ({"tlist": 3.0}, "tlist"),
        ({"options": {"max_rnak": 3}}, "Did you mean 'max_rank'"),
        ({"options": {"tol": 0}}, "'tol'"),
        ({"options": {"tol": "1e-3"}}, "'tol'"),
        ({"options": {"rank": 2.5}}, "'rank'"),
        ({"options": {"method": "exponential"}}, "see 'stepper'"),
        ({"options": {"tol": 1e-3, "eps_max": 1e-3}}, "contradict"),
        ({"options": {"rank": 2, "max_rank": 3}}, "contradict"),
        ({"options": {"eps_max": 1e-5, "eps_min": 1e-3}}, "eps_min"),
        ({"options": {"control": "residual"}}, "needs 'eps_max'"),
        ({"options": {"expect_tol": 1e-3}}, "applies to e_ops"),
        ({"options": {"expect_tol": 1e-3, "tol": 1e-3}}, "contradict"),
        ({"options": {"pinv": "hard"}}, "printed"),
    ],
)
def test_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrtdvp.mesolve(**{"H": H, "rho0": PSI, "tlist": [0, 1], "c_ops": C_OPS} | change)


def test_a_large_sparse_operator_that_is_not_positive():
    size = 3000
    matrix = sp.diags(
        [np.full(size - 1, 1e-3), np.eye(1, size)[0], np.full(size - 1, 1e-3)], [-1, 0, 1]
    )
    with pytest.raises(ValueError, match="rho0 is not positive"):
        lrtdvp.mesolve(qutip.qeye(size), qutip.Qobj(matrix), [0, 1], options={"max_rank": 9})


def test_stepping_out_of_order():
    solver = lrtdvp.MESolver(H, C_OPS)
    with pytest.raises(RuntimeError, match="start"):
        solver.step(1)
    solver.start(PSI, 1)
    with pytest.raises(ValueError, match="must not decrease"):
        solver.step(0)


CAPPED = """
import resource, numpy as np, pytest, qutip, lrtdvp
size = 200_000
a, psi = qutip.destroy(size), qutip.basis(size, 1)
rho = lrtdvp.mesolve(0 * a, psi, [0], [a]).final_state
used = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmSize" in line)
resource.setrlimit(resource.RLIMIT_AS, (used * 1024 + 10**9, -1))
for call in (
    rho.full,
    lambda: (rho * a).full(),
    lambda: lrtdvp.mesolve(a + a.dag(), psi, [0, 1], [a], options={"rank": 100}),
    lambda: lrtdvp.mesolve(a + a.dag(), qutip.maximally_mixed_dm(size), [0, 1], [a]),
    lambda: lrtdvp.mesolve(a + a.dag(), psi, np.linspace(0, 1, 5000), [a]),
):
    with pytest.raises(MemoryError, match=r"needs about .* GB of memory, and [01][.0-9]* GB is"):
        call()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="sets a Linux memory limit")
def test_what_cannot_fit_is_refused_with_its_size():
    done = subprocess.run(
        [sys.executable, "-c", CAPPED], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


def test_memory_that_runs_short_caps_the_rank(monkeypatch):
    model = lrtdvp.models.xyz(3, 2, 1.1)
    arguments = model.H, model.psi0, [0, 1, 2], model.c_ops
    with pytest.warns(lrtdvp.AccuracyWarning, match="no memory"), monkeypatch.context() as patch:
        patch.setattr("lrtdvp.lowrank.rank.free_memory", lambda _: 60_000)
        result = lrtdvp.mesolve(*arguments, options={"equations": "factor"})
    assert (distances(result, exact(*arguments)) <= result.error_bound + 1e-12).all()
