"""Figure 8: steady states of coupled cavities, adaptively and at the paper's ranks per mode."""

import qutip

import lrtdvp

from . import Row
from .steady import solve


def run(cavities: int, G: float, per_mode: list[int], tol: float, max_rank: int) -> list[Row]:
    """The row with `per_mode` 0 is the adaptive one."""
    model, rho, rows = lrtdvp.models.cavities(cavities, G), None, []
    for states in [0, *sorted(per_mode, reverse=True)]:
        options = {"rank": states**cavities} if states else {"max_rank": max_rank}
        rho, row = solve(model, rho, tol=tol, **options)
        hopping, photons = (
            qutip.expect(model.observables[name], rho) for name in ("a1_dag_a2", "n1")
        )
        rows.append(
            {
                "per_mode": states,
                "cutoff": model.H.dims[0][0],
                "g12": (hopping / photons).real,
                **row,
            }
        )
    return rows
