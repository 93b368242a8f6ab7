"""Figure 11: the steps that the printed equations take, with either pseudo-inverse."""

import numpy as np
import qutip

import lrtdvp

from . import Row
from .spins import hamming_basis


def run(
    lattice: list[int],
    jy: float,
    time: float,
    points: int,
    eps_max: float,
    control: str,
    pinv_atol: float,
    pinv_rtol: float,
    pinv: str,
) -> list[Row]:
    model, times = lrtdvp.models.xyz(lattice[0], lattice[1], jy), np.linspace(0, time, points)
    options = {"eps_max": eps_max, "control": control, "equations": "printed"}
    solver = lrtdvp.MESolver(
        model.H,
        model.c_ops,
        options=options | {"pinv": pinv, "pinv_atol": pinv_atol, "pinv_rtol": pinv_rtol},
    )

    def row(t: float, rho: qutip.Qobj) -> Row:
        counts = {key: solver.stats[key] for key in ("steps", "rejected", "rank")}
        return {"t": t, **counts, "mz": qutip.expect(model.observables["mz"], rho)}

    return list(solver.run(hamming_basis(model), times, e_ops=row).e_data[0])
