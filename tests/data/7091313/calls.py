"""The calls behind the files in this folder. Commit 7091313 ran this script here to write them.

The files are never regenerated: every later release has to open them, and to resume the unfinished.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np
import qutip

import lrtdvp

RING, SMALL = lrtdvp.models.xyz(4, 2, 0.95), lrtdvp.models.xyz(2, 2)
A = qutip.destroy(16)
KERR, X = 0.3 * A.dag() ** 2 * A**2 + 0.8 * (A + A.dag()), A + A.dag()
TIMES = [0, 0.001, 0.002, 2, 2.5]


def lattice(model):
    return {"H": model.H, "rho0": model.psi0, "tlist": TIMES, "c_ops": model.c_ops}


CAVITY = {"H": KERR, "rho0": qutip.basis(16, 0), "tlist": TIMES, "c_ops": [A]}
DRIVEN = CAVITY | {"H": [KERR, [X, lambda t: np.sin(t)]]}
MEASURED, FACTOR = {"e_ops": [A.dag() * A]}, {"equations": "factor", "store_states": True}
#: Name: the arguments of `mesolve`, its options, and the steps after which it was stopped.
EVOLUTIONS = {
    "krylov": (lattice(lrtdvp.models.xyz(3, 2, 1.1)), {"symmetries": []}, 2),
    "adams": (DRIVEN | {"tlist": [*TIMES, 30]}, {}, 1),
    "ket": (DRIVEN | {"c_ops": []}, FACTOR, 15),
    "moving": (CAVITY, FACTOR, 15),
    "measured": (CAVITY | MEASURED, FACTOR, 15),
    "tol": (DRIVEN | MEASURED, FACTOR | {"tol": 1e-4}, 15),
    "split": (DRIVEN, {"stepper": "split"}, 15),
    "sectors": (lattice(RING), FACTOR | {"symmetries": RING.symmetries}, 25),
    "printed": (CAVITY, {"equations": "printed"}, 25),
    "rewinding": (CAVITY, {"eps_max": 1e-4, "checkpoint_interval": 0.3}, 25),
    "expect_tol": (CAVITY | MEASURED, FACTOR | {"expect_tol": 1e-4}, 15),
    "finished": (CAVITY | MEASURED, FACTOR, 10**6),
}
#: Name: the model, the options of `steadystate`, and the rounds after which it was stopped.
SEARCHES = {
    "search": (RING, {"equations": "factor"}, 2),
    "search-finished": (RING, {"equations": "factor"}, 100),
    "search-whole": (SMALL, {}, 100),
}

if __name__ == "__main__":
    here = Path()
    for name, (call, options, steps) in EVOLUTIONS.items():
        stop = {"nsteps": steps, "checkpoint_file": here / f"checkpoint-{name}.npz"}
        with suppress(RuntimeError):
            lrtdvp.mesolve(**call, options=options | stop)
    for name, (model, options, rounds) in SEARCHES.items():
        stop = {"nsteps": rounds, "checkpoint_file": here / f"checkpoint-{name}.npz"}
        with suppress(RuntimeError):
            lrtdvp.steadystate(model.H, model.c_ops, options=options | stop)
    options = {"symmetries": SMALL.symmetries, "tol": 1e-4, "equations": "factor"}
    e_ops = {"mz": SMALL.observables["mz"], "evolving": qutip.QobjEvo(SMALL.observables["my2"])}
    result = lrtdvp.mesolve(**lattice(SMALL), e_ops=e_ops, options=options | {"store_states": True})
    steady = lrtdvp.steadystate(SMALL.H, SMALL.c_ops, options=options)
    # A dense state that carries the doubt of a truncated start, and a product of factors.
    dense = lrtdvp.mesolve(SMALL.H, result.final_state, [2.5, 3], SMALL.c_ops).final_state
    product = SMALL.c_ops[0] * result.final_state
    contents = {"result": result, "steady": steady, "dense": dense, "product": product}
    for name, content in contents.items():
        lrtdvp.save(content, here / f"{name}.npz")
        qutip.qsave(content, str(here / name))
