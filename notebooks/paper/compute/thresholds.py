"""Figure 3: the final rank and overlap against the threshold, for one control quantity."""

import qutip

import lrtdvp

from . import Row
from .spins import exact, hamming_basis


def run(
    lattice: list[int], jy: float, time: float, thresholds: list[float], control: str
) -> list[Row]:
    model = lrtdvp.models.xyz(lattice[0], lattice[1], jy)
    truth, rows = exact(model, [0, time]).final_state, []
    for eps_max in thresholds:
        options = {"eps_max": eps_max, "control": control}
        result = lrtdvp.mesolve(
            model.H, hamming_basis(model), [0, time], model.c_ops, options=options
        )
        rows.append(
            {
                "eps_max": eps_max,
                "rank": result.rank[-1],
                "overlap": lrtdvp.overlap(truth, result.final_state),
                "trace_distance": qutip.tracedist(truth, result.final_state),
                "error_bound": result.error_bound[-1],
            }
        )
    return rows
