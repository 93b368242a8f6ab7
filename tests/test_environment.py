"""What the solver does to the process around it."""

import os
import subprocess
import sys

SMALL = """
import qutip, lrtdvp
kinds = set(qutip.data.to.dtypes)
a = qutip.destroy(12)
H = a + a.dag()
lrtdvp.mesolve([H, [H, lambda t: t]], qutip.basis(12), [0, 1], [a])
lrtdvp.spectrum(H + a.dag() ** 2 * a**2, [0, 1], [a], a.dag(), a)
lrtdvp.slow_modes(H, [a])
assert not lrtdvp.backend._multiply.signatures
assert set(qutip.data.to.dtypes) == kinds
"""
DECAY = """
import threading, numpy, qutip, lrtdvp
lrtdvp.backend._WORTH_THREADS = 0
def work():
    a = qutip.destroy(6)
    result = lrtdvp.mesolve(0 * a, qutip.basis(6, 1), [0, 1], [a], a.dag() * a, None, {"rank": 2})
    print(abs(result.expect[0][-1] - numpy.exp(-1)) < 1e-5)
"""


def run(script, **variables):
    command = [sys.executable, "-c", script]
    environment = os.environ | variables
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_small_problems_compile_nothing_and_leave_qutip_alone():
    run(SMALL)


def test_it_runs_without_numbas_compiler():
    assert run(DECAY + "work()", NUMBA_DISABLE_JIT="1") == "True\n"


def test_work_goes_on_after_the_main_script_has_ended():
    late = "threading.Thread(target=lambda: (threading.main_thread().join(), work())).start()"
    assert run(DECAY + late, OPENBLAS_NUM_THREADS="2") == "True\n"
