"""What the steady-state sweeps share."""

import warnings
from typing import Any

import qutip

import lrtdvp
from lrtdvp.models import Model

from ..record import peak_memory
from . import Row


def solve(model: Model, start: qutip.Qobj | None, **options: Any) -> tuple[qutip.Qobj, Row]:
    """The steady state in the model's symmetry sectors, and how well it is converged."""
    with warnings.catch_warnings():
        # A capped rank misses tol by design. The row says so, in `converged`.
        warnings.simplefilter("ignore", lrtdvp.AccuracyWarning)
        rho = lrtdvp.steadystate(
            model.H, model.c_ops, start, options | {"symmetries": model.symmetries}
        )
    stats = {key: rho.stats[key] for key in ("rank", "converged", "residual", "error_estimate")}
    return rho, stats | {
        "seconds": rho.stats["run time"],
        "peak_memory_gb": peak_memory() / 1e9,
        "entropy": lrtdvp.entropy(rho),
    }
