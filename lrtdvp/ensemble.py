"""Ensemble truncation, the earlier low-rank scheme, as a baseline for comparisons.

Each step applies the Kraus operators exp(K dt) and √dt Γ to the factor, which multiplies its
columns by one more than the number of jump operators, and then keeps the heaviest eigenvectors.
It is of first order in dt, and has no error bound.
"""

import math
from typing import Any

import numpy as np
import qutip
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .interface.checks import checked_times, require_state
from .kernels.arrays import Complex, dagger
from .objects import operators, states
from .objects.private_qutip import dims_of
from .space.factors import Factors

__all__ = ["mesolve"]


def _no_jump(K: sp.csr_matrix, norm: float, dt: float, m: Complex) -> Complex:
    """exp(K dt) m, by Taylor series."""
    pieces = max(1, math.ceil(norm * dt / 2))
    for _ in range(pieces):
        term, order = m, 0
        while np.linalg.norm(term) > 1e-10:
            order += 1
            term = K @ term * (dt / pieces / order)
            m = m + term
    return m


def _truncated(T: Complex, eps_max: float, rank: int | None) -> Complex:
    """T†T has the eigenvalues of T T†, and is small."""
    weights, vectors = np.linalg.eigh(dagger(T) @ T)
    negligible = np.cumsum(weights.clip(0)) <= max(eps_max, 1e-15) * weights.sum()
    kept = vectors[:, ~negligible][:, -(rank or len(weights)) :]
    m = T @ kept
    return m / np.linalg.norm(m)


def mesolve(
    H: qutip.Qobj,
    rho0: qutip.Qobj,
    tlist: ArrayLike,
    c_ops: Any,
    *,
    dt: float,
    e_ops: Any = None,
    eps_max: float = 0.0,
    max_rank: int | None = None,
) -> qutip.Result:
    """Evolve under constant operators, in steps of at most `dt`.

    Each step discards a weight of up to `eps_max`, and keeps at most `max_rank` states. The
    result always has its ``final_state``, and ``stats["rank"]`` lists the rank at each time.
    """
    times = checked_times(tlist)
    H, *jumps = operators.read(H, c_ops)
    if not operators.Operators(H, jumps).equation.constant:
        raise TypeError("H and c_ops must be constant for ensemble truncation.")
    if not (dt > 0 and 0 <= eps_max < 1 and (max_rank is None or max_rank >= 1)):
        raise ValueError("dt and max_rank must be positive, and eps_max from 0 up to 1.")
    require_state(rho0, H)
    gammas = [operators.sparse(jump(0), "c_ops") for jump in jumps]
    K = sp.csr_matrix(-1j * operators.sparse(H(0), "H") - 0.5 * sum(dagger(g) @ g for g in gammas))
    norm = float(abs(K).sum(axis=1).max())

    z, B = states.factors(rho0)
    weights, trace = B.diagonal().real, B.trace().real
    if not weights.min() > -1e-12 * trace:
        raise ValueError("rho0 must be a positive operator.")
    m = _truncated(z * np.sqrt(weights.clip(0)), eps_max, max_rank)
    options = {"store_states": None, "store_final_state": True}
    result = qutip.Result(e_ops, options, solver="ensemble truncation", stats={"rank": []})
    for t, interval in zip(times, np.diff(times, prepend=times[0]), strict=True):
        steps = math.ceil(interval / dt - 1e-9)
        for h in [interval / max(steps, 1)] * steps:
            T = np.hstack([_no_jump(K, norm, h, m), *(math.sqrt(h) * (g @ m) for g in gammas)])
            m = _truncated(T, eps_max, max_rank)
        result.add(t, states.State.of(Factors.plain(m, np.full(m.shape[1], trace)), dims_of(H)))
        result.stats["rank"].append(m.shape[1])
    return result
