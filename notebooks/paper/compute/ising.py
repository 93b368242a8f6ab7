"""Figure 9: an Ising lattice whose entropy rises and falls again, and the rank with it."""

from typing import Any

import numpy as np
import qutip

import lrtdvp

from . import Row
from .spins import exact, hamming_basis


def run(
    lattice: list[int],
    hx: float,
    time: float,
    points: int,
    eps_min: float,
    eps_max: float,
    control: str,
    initial_rank: int,
) -> list[Row]:
    model = lrtdvp.models.ising(lattice[0], lattice[1], hx)
    times = time * np.linspace(0, 1, points) ** 2  # The action is early.
    spins = len(model.c_ops)
    my = sum(1j * (jump - jump.dag()) for jump in model.c_ops) / spins  # γ is 1.
    e_ops = [my * my, lambda t, rho: lrtdvp.entropy(rho)]

    def evolve(**options: Any) -> qutip.Result:
        start = hamming_basis(model, initial_rank)
        return lrtdvp.mesolve(model.H, start, times, model.c_ops, e_ops=e_ops, options=options)

    adaptive = evolve(eps_min=eps_min, eps_max=eps_max, control=control)
    results = {
        "adaptive": adaptive,
        "least": evolve(rank=adaptive.rank.min()),
        "most": evolve(rank=adaptive.rank.max()),
        "exact": exact(model, times, e_ops),
    }
    rows = []
    for name, result in results.items():
        variance, entropy = result.expect
        for i, t in enumerate(times):
            rows.append(
                {"run": name, "t": t, "delta_my": variance[i] ** 0.5, "entropy": entropy[i]}
            )
            if name != "exact":
                rows[-1] |= {
                    "rank": result.rank[i],
                    "chi": result.chi[i],
                    "error_bound": result.error_bound[i],
                }
    return rows
