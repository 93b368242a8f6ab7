"""Figures 4 to 6: XYZ steady states along Jy, each started from the one before."""

from typing import Any

import qutip

import lrtdvp
from lrtdvp.models import Model

from . import Row
from .steady import solve


def _point(model: Model, start: qutip.Qobj | None, **options: Any) -> tuple[qutip.Qobj, Row]:
    rho, row = solve(model, start, **options)
    mz, my2 = (qutip.expect(model.observables[name], rho) for name in ("mz", "my2"))
    return rho, row | {"mz": mz, "delta_my": my2**0.5}


def run(lattice: list[int], couplings: list[float], tol: float, max_rank: int) -> list[Row]:
    """Each point is solved again at 60% of its rank. The columns `*_smaller` hold that run."""
    rho, rows = None, []
    for jy in couplings:
        model = lrtdvp.models.xyz(lattice[0], lattice[1], jy)
        rho, row = _point(model, rho, tol=tol, max_rank=max_rank)
        _, smaller = _point(model, rho, tol=tol, max_rank=max(1, int(0.6 * row["rank"])))
        rows.append(
            {
                "jy": jy,
                **row,
                **{f"{key}_smaller": smaller[key] for key in ("rank", "mz", "delta_my", "entropy")},
            }
        )
        print(rows[-1], flush=True)
    return rows
