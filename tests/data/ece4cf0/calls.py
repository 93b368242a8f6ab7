"""The calls behind the files in this folder. Commit ece4cf0 ran this script here to write them.

The files are never regenerated: every later release has to open them, and to resume the unfinished.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
import qutip

import lrtdvp

SMALL, RING = lrtdvp.models.xyz(3, 2, 1.1), lrtdvp.models.xyz(4, 2, 0.95)
A = qutip.destroy(16)
KERR, X = 0.3 * A.dag() ** 2 * A**2 + 0.8 * (A + A.dag()), A + A.dag()
TIMES = [0, 0.001, 0.002, 2, 2.5]


def lattice(model):
    return {"H": model.H, "rho0": model.psi0, "tlist": TIMES, "c_ops": model.c_ops}


CAVITY = {"H": KERR, "rho0": qutip.basis(16, 0), "tlist": TIMES, "c_ops": [A]}
#: Name: the arguments of `mesolve`, its options, and the steps after which it was stopped.
EVOLUTIONS = {
    "default": (CAVITY, {}, 15),
    "driven": (CAVITY | {"H": [KERR, [X, lambda t: np.sin(t)]]}, {"atol": 1e-9, "rtol": 1e-7}, 25),
    "ket": (CAVITY | {"c_ops": []}, {}, 15),
    "lattice": (lattice(RING), {}, 25),
    "sectors": (lattice(RING), {"symmetries": RING.symmetries}, 25),
    "whole": (lattice(SMALL), {}, 55),
    "printed": (CAVITY, {"equations": "printed"}, 25),
    "rewinding": (CAVITY, {"eps_max": 1e-4, "checkpoint_interval": 0.3}, 25),
}
#: Name: the options of `steadystate` for RING, which was stopped after two rounds.
SEARCHES = {"search": {}, "search-sectors": {"symmetries": RING.symmetries}}

if __name__ == "__main__":
    here = Path()
    for name, (call, options, steps) in EVOLUTIONS.items():
        stop = {"nsteps": steps, "checkpoint_file": here / f"checkpoint-{name}.npz"}
        with suppress(RuntimeError):
            lrtdvp.mesolve(**call, options=options | stop)
    for name, options in SEARCHES.items():
        stop = {"nsteps": 2, "checkpoint_file": here / f"checkpoint-{name}.npz"}
        with suppress(RuntimeError):
            lrtdvp.steadystate(RING.H, RING.c_ops, options=options | stop)
    model = lrtdvp.models.xyz(2, 2)
    options = {"symmetries": model.symmetries, "tol": 1e-4}
    e_ops = {"mz": model.observables["mz"], "evolving": qutip.QobjEvo(model.observables["my2"])}
    result = lrtdvp.mesolve(**lattice(model), e_ops=e_ops, options=options | {"store_states": True})
    steady = lrtdvp.steadystate(model.H, model.c_ops, options=options)
    for name, content in (("result", result), ("steady", steady)):
        lrtdvp.save(content, here / f"{name}.npz")
        qutip.qsave(content, str(here / name))
