"""What the time evolutions of spin lattices share."""

from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

import lrtdvp
from lrtdvp.models import Model


def hamming_basis(model: Model, rank: int | None = None) -> qutip.Qobj:
    """The paper's start: all spins down, with the single flips as empty states."""
    spins = len(model.c_ops)
    states = [model.psi0, *(jump.dag() * model.psi0 for jump in model.c_ops)][: rank or spins + 1]
    z = np.hstack([state.full() for state in states])
    return lrtdvp.state(z, np.diag(np.eye(len(states))[0]), model.H.dims)


def exact(model: Model, times: ArrayLike, e_ops: Any = None) -> qutip.Result:
    """The full master equation, by QuTiP at tolerances far below any error that is plotted."""
    options = {"atol": 1e-11, "rtol": 1e-9, "nsteps": 10**8, "method": "vern7", "matrix_form": True}
    return qutip.mesolve(
        model.H, model.psi0.proj(), times, model.c_ops, e_ops=e_ops, options=options
    )
