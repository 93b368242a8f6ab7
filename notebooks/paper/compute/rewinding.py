"""Figure 2: the control quantity in time, with and without rewinding to a checkpoint."""

import numpy as np

import lrtdvp

from . import Row
from .spins import exact, hamming_basis


def run(
    lattice: list[int],
    jy: float,
    time: float,
    points: int,
    eps_max: float,
    control: str,
    interval: float,
) -> list[Row]:
    model, times = lrtdvp.models.xyz(lattice[0], lattice[1], jy), np.linspace(0, time, points)
    options = {"eps_max": eps_max, "control": control, "checkpoint_interval": interval}
    result = lrtdvp.mesolve(model.H, hamming_basis(model), times, model.c_ops, options=options)
    every = max(1, points // 40)  # Each overlap diagonalises a full density matrix.
    states = dict(zip(times[::every], result.states[::every], strict=True))
    overlaps = exact(model, times[::every], lambda t, rho: lrtdvp.overlap(rho, states[t])).expect[0]
    return [
        {
            "t": t,
            "rank": result.rank[i],
            "chi": result.chi[i],
            "error_bound": result.error_bound[i],
            "overlap": None if i % every else overlaps[i // every],
        }
        for i, t in enumerate(times)
    ]
