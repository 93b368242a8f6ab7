"""Ensemble truncation, the earlier low-rank scheme, as a baseline for comparisons.

Each step applies the Kraus operators exp(K dt) and √dt Γ to the factor, which multiplies its
columns by one more than the number of jump operators, and then keeps the heaviest eigenvectors.
It is of first order in dt, and has no error bound.
"""

from math import ceil
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, Result
from scipy.sparse.linalg import expm_multiply

from .backend import Complex, dagger, eigh, norm
from .problem import Factors, Settings, evolving, read_equation
from .results import LowRank, State
from .solvers.mesolve import checked_times
from .solvers.run import Start


def mesolve(
    H: Qobj,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any,
    *,
    dt: float,
    e_ops: Any = None,
    eps_max: float = 0.0,
    max_rank: int | None = None,
) -> Result:
    """Evolve under constant operators, in steps of at most `dt`.

    Each step discards a weight of up to `eps_max`, and keeps at most `max_rank` states. The
    result always has its ``final_state``, and ``stats["rank"]`` lists the rank at each time.
    """
    times = checked_times(tlist)
    equation = read_equation(evolving(H, c_ops))
    if not equation.constant:
        raise TypeError("H and c_ops must be constant for ensemble truncation.")
    if not (dt > 0 and 0 <= eps_max < 1 and (max_rank is None or max_rank >= 1)):
        raise ValueError("dt and max_rank must be positive, and eps_max from 0 up to 1.")
    equation.sample([0])  # That checks H.
    start = Start(equation, rho0, times, Settings({}, 1e-10, blocks=False), False)

    def truncated(T: Complex) -> Complex:
        """Return a factor of the heavy part of TT†. T†T has the same eigenvalues, and is small."""
        weights, vectors = eigh(dagger(T) @ T)
        heavy = weights.clip(0).cumsum() > max(eps_max, 1e-15) * weights.sum()
        m = T @ vectors[:, heavy][:, -(max_rank or 0) :]
        return m / norm(m)

    m = truncated(start.columns.plain().root()[0, 0])
    options = {"store_states": None, "store_final_state": True}
    result = Result(e_ops, options, solver="ensemble truncation", stats={"rank": []})
    for t, interval in zip(times, np.diff(times, prepend=times[0])):
        for _ in range(steps := ceil(interval / dt - 1e-9)):
            h = interval / steps
            jumped = (h**0.5 * (jump @ m) for jump in equation.constant_jumps)
            m = truncated(np.hstack([expm_multiply(h * equation.K, m), *jumped]))
        result.add(t, State.of(LowRank(Factors.plain(m).scaled(start.trace)), start.dims))
        result.stats["rank"].append(m.shape[1])
    return result
