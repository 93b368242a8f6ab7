"""What the steady-state sweeps share."""

import resource
import sys
import warnings
from typing import Any

import qutip

import lrtdvp
from lrtdvp.models import Model

from . import Row


def solve(model: Model, start: qutip.Qobj | None, **options: Any) -> tuple[qutip.Qobj, Row]:
    """The steady state in the model's symmetry sectors, and how well it is converged."""
    with warnings.catch_warnings():
        # A capped rank misses tol by design. The row says so, in `converged`.
        warnings.simplefilter("ignore", lrtdvp.AccuracyWarning)
        rho = lrtdvp.steadystate(
            model.H, model.c_ops, start, options | {"symmetries": model.symmetries}
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    stats = {key: rho.stats[key] for key in ("rank", "converged", "residual", "error_estimate")}
    return rho, stats | {
        "seconds": rho.stats["run time"],
        "peak_memory_gb": peak / 1e9,
        "entropy": lrtdvp.entropy(rho),
    }
