"""`slow_modes`: the Liouvillian's gap, and the eigenvalues next to it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from scipy.sparse import csc_array, csr_array, eye_array

from ..backend import Complex, Real, dagger
from ..frozen import modes
from ..problem import reading
from ..problem.equation import NeedsQutip, sparse
from ..results.algebra import settled
from ..results.data import LowRank
from ..results.state import State
from ..results.warning import warn
from . import handover
from . import options as option_checks
from .estimates import top_level_weight
from .mode_search import ModeSearch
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
    began = time.perf_counter()
    evos = reading.evolving(H, c_ops)
    options = option_checks.stationary(
        options, "slow_modes", "expect_tol", "checkpoint_file", "rank"
    )
    dims = evos[0]._dims
    tol = option_checks.aim(option_checks.settings(options))
    if any(evo.issuper for evo in evos):
        liouvillian = handover.liouvillian(evos)
        L = sparse(liouvillian, "H")
        dims = liouvillian._dims[0].oper
        if abs((trace := np.eye(dims[0].size).ravel()) @ L).max() > _ZERO * abs(L).max():
            raise ValueError(
                "The Liouvillian does not conserve the trace, and has no steady state."
            )
        evos = [QobjEvo(Qobj(matrix, dims)) for matrix in _lindblad_form(L)]
    size = dims[0].size
    most = min(size, options.get("max_rank", size)) ** 2 - 1
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= most:
        raise ValueError(f"k must be a whole number from 1 to {most}, not {k!r}.")
    if evos:
        equation = reading.read(evos)[0]
        search = ModeSearch(Stationary(evos[0], equation, options), k)
        found = search.found
        rounding = search.rounding
        stats = search.stats
        obstacle = search.obstacle
        fastest = -2 * equation.K.diagonal().real.min()
    else:
        handover.allow(NeedsQutip("The Liouvillian is not of Lindblad form."), 0, options)
        if np.bincount(modes.parts(L)).max() > _LARGEST_PART:
            raise ValueError(
                "The Liouvillian is not of Lindblad form, and too large to diagonalise."
            )
        found, rounding = modes.diagonalised(L, trace, k)
        found = [mode._replace(y=mode.y.reshape(size, size).T) for mode in found]
        stats = {"way": "whole", "rank": size, "rounds": 0}
        obstacle = ""
        fastest = -L.diagonal().real.min()

    values, errors, matrices = zip(*found, strict=True)
    values, errors = np.array(values), np.clip(errors, np.spacing(np.abs(values)), None)
    # A rate that is zero as far as rounding can tell belongs to another steady state or a cycle.
    undamped = np.maximum(errors, -values.real) <= rounding * (rounding < _ZERO * fastest)
    values.real[undamped] = 0
    errors[undamped] = rounding
    excess = (errors + tol * values.real) * ~undamped
    stats["converged"] = bool(excess.max() <= 0 and len(values) == k)
    worst = excess.argmax()
    if not stats["converged"]:
        cause = obstacle or "rounding errors are that large, with the condition number"
        warn(
            f"slow_modes has not converged to tol = {tol:g} ({cause}). The eigenvalue "
            f"{values[worst]:.4g} may be off by {errors[worst]:.2g}, and a slower one be missed."
        )
    found = [
        State.of(settled(X), dims) if isinstance(X, LowRank) else Qobj(X, dims) for X in matrices
    ]
    found = [mode / mode.norm("fro") for mode in found]
    shares = [((mode * mode.dag()).diag() + (mode.dag() * mode).diag()).real for mode in found]
    stats["top_level_weight"] = top_level_weight(np.max(shares, axis=0) / 2, dims.as_list()[0])
    return SlowModes(values, errors, found, stats | {"run time": time.perf_counter() - began})


def _lindblad_form(L: csr_array) -> list[csr_array]:
    """Return H and the jump operators, or nothing if there are none, as for a Redfield tensor.

    Reshuffled, L is Σ|Γ⟩⟨Γ| + |K⟩⟨1| + |1⟩⟨K| in terms of flattened operators. If each Γ is shifted
    so that Γ₀₀ = 0, the first column gives K, and the Cholesky factor of the rest gives the Γ.
    """
    size = round(L.shape[0] ** 0.5)
    entries = L.tocoo()
    noise = 1e-14 * abs(L).max()
    (j, i), (n, m) = np.swapaxes(np.divmod(np.array(entries.coords, int), size), 0, 1)
    rest = csc_array((entries.data, (i * size + m, j * size + n)), L.shape)
    unit = eye_array(size).reshape(-1, 1).tocsc()
    jumps = []
    K = rest[:, [0]] - rest[0, 0].real / 2 * unit
    rest -= K @ unit.T + unit @ dagger(K)
    while (weights := rest.diagonal().real).max() > noise:
        column = rest[:, [weights.argmax()]]
        jumps.append(column * (abs(column) > noise) / weights.max() ** 0.5)
        rest = csc_array(rest - jumps[-1] @ dagger(jumps[-1]))
    K, *jumps = (csr_array(column.reshape(size, size)) for column in (K, *jumps))
    return [0.5j * (K - dagger(K)), *jumps] * bool(abs(rest).max() <= (4 + len(jumps)) * noise)
