"""QuTiP's own tests of mesolve, run from its installed package."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import qutip

SUITE = Path(qutip.__file__).parent / "tests" / "solver" / "test_mesolve.py"


@pytest.mark.skipif(not SUITE.exists(), reason="From 5.4 on, QuTiP's wheel has no tests.")
def test_qutips_mesolve_tests_pass(tmp_path):
    here = Path(__file__).parent
    command = [sys.executable, "-m", "pytest", "-q", "-p", "qutip_suite", "-p", "no:cacheprovider"]
    command += ["-c", os.devnull, "--rootdir", tmp_path, SUITE]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(here), str(here.parent)])}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]
    assert int(re.search(r"(\d+) passed", done.stdout)[1]) > 100
