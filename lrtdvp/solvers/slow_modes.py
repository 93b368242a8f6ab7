"""`slow_modes`: the Liouvillian's gap, and the eigenvalues next to it."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import isqrt
from numbers import Integral
from time import perf_counter
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from scipy.sparse import csc_array, csr_array, eye_array

from ..backend import Complex, Real, dagger
from ..frozen import diagonalised
from ..problem import NeedsQutip, components, evolving, read_equation, sparse
from ..results import LowRank, State, settled, warn
from .estimates import top_level_weight
from .handover import allow, liouvillian
from .mode_search import ModeSearch
from .options import settings_of
from .stationary import Stationary

#: Diagonalising a part of a Liouvillian that has this size takes minutes.
_LARGEST_PART = 4096
#: Where rounding hides more than this share of the fastest decay, a zero is not trusted.
_ZERO = 1e-9


@dataclass(frozen=True, eq=False)
class SlowModes:
    """The result of `slow_modes`.

    Attributes
    ----------
    eigenvalues : array of complex
        Slowest first, repeated by multiplicity. The decay rate is minus the real part.
    error_estimates : array of float
        Of the absolute error in each eigenvalue.
    modes : list of Qobj
        The eigenoperators, without trace and of unit Frobenius norm.
    stats : dict
        ``way``, ``converged``, ``rank``, ``rounds``, ``top_level_weight`` and ``run time``.
    """

    eigenvalues: Complex
    error_estimates: Real
    modes: list[Qobj]
    stats: dict


def slow_modes(H: Any, c_ops: Any = None, k: int = 1, options: Mapping | None = None) -> SlowModes:
    """Find the k modes of the Liouvillian that decay most slowly, other than the steady state.

    Parameters
    ----------
    H : Qobj
        The Hamiltonian, or a Liouvillian.
    c_ops : Qobj or iterable of Qobj, optional
        Jump operators, or further superoperators.
    k : int
        An oscillating mode and its complex conjugate count as two.
    options : dict, optional
        docs/slow-modes.md lists them. ``tol`` is the error aimed for in each eigenvalue, relative
        to its decay rate (1e-3).

    Returns
    -------
    SlowModes
        If there are several steady states, the eigenvalue 0 appears once for each after the first.

    Warns
    -----
    AccuracyWarning
        If an error estimate stays above ``tol``. It counts the eigenvalue's condition number.
    """
    began = perf_counter()
    evos = evolving(H, c_ops)
    refused = "eps_max", "stepper", "equations", "expect_tol", "checkpoint_file", "rank"
    settings = settings_of(options, "slow_modes", *refused)
    tol = settings.aim
    dims = evos[0]._dims
    if any(evo.issuper for evo in evos):
        L = sparse(given := liouvillian(evos), "H")
        dims = given._dims[0].oper
        if abs((trace := np.eye(dims[0].size).ravel()) @ L).max() > _ZERO * abs(L).max():
            raise ValueError(
                "The Liouvillian does not conserve the trace, and has no steady state."
            )
        evos = [QobjEvo(Qobj(matrix, dims)) for matrix in _lindblad_form(L)]
    size = dims[0].size
    most = min(size, settings.cap) ** 2 - 1
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= most:
        raise ValueError(f"k must be a whole number from 1 to {most}, not {k!r}.")
    if evos:
        search = ModeSearch(Stationary(equation := read_equation(evos), settings), k)
        found, rounding, stats, obstacle = (
            search.found,
            search.rounding,
            search.stats,
            search.obstacle,
        )
        fastest = -2 * equation.K.diagonal().real.min()
    else:
        allow(NeedsQutip("The Liouvillian is not of Lindblad form."), given, settings.options)
        if np.bincount(components(L)).max() > _LARGEST_PART:
            raise ValueError(
                "The Liouvillian is not of Lindblad form, and too large to diagonalise."
            )
        found, rounding = diagonalised(L, trace, k)
        for mode in found:
            mode.y = mode.y.reshape(size, size).T
        stats = {"way": "whole", "rank": size, "rounds": 0}
        obstacle = ""
        fastest = -L.diagonal().real.min()
    values = np.array([mode.value for mode in found])
    errors = np.spacing(abs(values)).clip([mode.error for mode in found])
    # A rate that is zero as far as rounding can tell belongs to another steady state or a cycle.
    undamped = np.maximum(errors, -values.real) <= rounding * (rounding < _ZERO * fastest)
    values.real[undamped] = 0
    errors[undamped] = rounding
    excess = (errors + tol * values.real) * ~undamped
    stats["converged"] = all(excess <= 0) and len(values) == k
    if not stats["converged"]:
        cause = obstacle or "rounding errors are that large, with the condition number"
        worst = excess.argmax()
        warn(
            f"slow_modes has not converged to tol = {tol:g} ({cause}). The eigenvalue "
            f"{values[worst]:.4g} may be off by {errors[worst]:.2g}, and a slower one be missed."
        )
    modes = []
    for mode in found:
        X = State.of(settled(mode.y), dims) if isinstance(mode.y, LowRank) else Qobj(mode.y, dims)
        modes.append(X / X.norm("fro"))
    shares = [((X * X.dag()).diag() + (X.dag() * X).diag()).real / 2 for X in modes]
    stats["top_level_weight"] = top_level_weight(np.max(shares, 0), dims.as_list()[0])
    return SlowModes(values, errors, modes, stats | {"run time": perf_counter() - began})


def _lindblad_form(L: csr_array) -> list:
    """Return H and the jump operators, or nothing if there are none, as for a Redfield tensor.

    Reshuffled, L is Σ|Γ⟩⟨Γ| + |K⟩⟨1| + |1⟩⟨K| in terms of flattened operators. If each Γ is shifted
    so that Γ₀₀ = 0, the first column gives K, and the Cholesky factor of the rest gives the Γ.
    """
    size = isqrt(L.shape[0])
    entries = L.tocoo()
    noise = 1e-14 * abs(L).max()
    (j, n), (i, m) = divmod(np.array(entries.coords, int), size)
    rest = csc_array((entries.data, (i * size + m, j * size + n)), L.shape)
    unit = eye_array(size).reshape(-1, 1).tocsc()
    K = rest[:, [0]] - rest[0, 0].real / 2 * unit
    rest -= K @ unit.T + unit @ dagger(K)
    jumps = []
    while (weights := rest.diagonal().real).max() > noise:
        column = rest[:, [weights.argmax()]]
        jumps.append(jump := column * (abs(column) > noise) / weights.max() ** 0.5)
        rest = csc_array(rest - jump @ dagger(jump))
    K, *jumps = (csr_array(column.reshape(size, size)) for column in (K, *jumps))
    return [0.5j * (K - dagger(K)), *jumps] if abs(rest).max() <= (4 + len(jumps)) * noise else []
