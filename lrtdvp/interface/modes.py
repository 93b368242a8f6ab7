"""`slow_modes`: the Liouvillian's gap, and the eigenvalues next to it."""

import numbers
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from qutip import Qobj

from ..frozen import modes_dense
from ..frozen.eigensolver import Eigensolver, Mode
from ..frozen.modes_search import FrozenSearch, WholeSearch, first_basis
from ..frozen.projected import Subspace
from ..frozen.whole_equation import CHEAP, RIVAL, WholeEquation, entries_in_a_row
from ..kernels import threads
from ..kernels.arrays import Complex, Real, hermitian_part
from ..objects import cutoffs, operators, states
from ..objects.modes import LowRankPair, OscillatingMode, SlowModes
from ..objects.private_qutip import dims_of
from ..objects.result import ProgressBar
from ..space import preparation
from ..space.doubt import norm_bound
from ..space.generator import Generator
from . import handover
from . import options as option_checks
from .checks import warn
from .lindblad_form import lindblad_form
from .steady import stationary_options
from .steady_problem import require_relaxing

_ROUNDS = 40  # Twice what eight digits take.
_ALL_STATES = 100  # Up to this dimension the basis is the whole space, where nothing can hide.
_ENTRIES = 3e6  # A Liouvillian with no more than these is built to see what it would cost.
_DENSE = 6e8  # The cubes of its parts' sizes add up to this in about a second, as a search does.
_LARGEST_PART = 4096  # Diagonalising one of this size takes minutes.
_FACTORISATIONS = 4  # What the modes cost in the whole space, in real LUs.
_EPSILON = float(np.finfo(float).eps)
_ZERO = 1e-9  # Of the fastest decay. Where rounding hides more than this, a zero is not trusted.


class _Found(NamedTuple):
    values: Complex
    errors: Real
    modes: list[Qobj]
    stats: dict[str, Any]
    rounding: float  # No rate below this can be told from zero.
    fastest: float  # The largest decay rate.
    shortfall: str = ""


def slow_modes(
    H: Any, c_ops: Any = None, k: int = 1, options: Mapping[str, Any] | None = None
) -> SlowModes:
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
        - ``tol``: the error aimed for in each eigenvalue, relative to its decay rate (1e-3).
        - ``max_rank``: the most states in the basis.
        - ``equations="factor"``: use low rank at any size.
        - ``blocks``, ``progress_bar``: as for `steadystate`.
        - ``symmetries``: likewise, but only declared ones are used.
        - ``nsteps``: the most rounds of the search (40).

    Returns
    -------
    SlowModes
        With ``eigenvalues``, ``error_estimates``, ``modes`` and ``stats``. If there are several
        steady states, the eigenvalue 0 appears once for each after the first.

    Warns
    -----
    AccuracyWarning
        If an error estimate stays above ``tol``. It counts the eigenvalue's condition number.

    Examples
    --------
    >>> a = qutip.destroy(10)
    >>> result = lrtdvp.slow_modes(5 * a.dag() * a, [0.2 * a], k=2)
    >>> result.eigenvalues.round(6)
    array([-0.02+5.j, -0.02-5.j])
    """
    began = time.perf_counter()
    options = stationary_options(options, "slow_modes", "expect_tol", "checkpoint_file", "rank")
    tol, c_ops = option_checks.settings(options).aim, operators.as_list(c_ops)
    with threads.claimed():
        if any(getattr(operator, "issuper", False) for operator in (H, *c_ops)):
            found = _of_liouvillian(handover.superoperator(H, c_ops, "slow_modes"), k, options)
        else:
            found = _of_operators(H, c_ops, k, options)
    values, errors, modes, stats, rounding, fastest, cause = found
    # A rate that is zero as far as rounding can tell belongs to another steady state or a cycle.
    undamped = np.maximum(errors, np.abs(values.real)) <= rounding
    undamped &= rounding < _ZERO * fastest
    errors = np.where(undamped, rounding, errors.clip(np.spacing(np.abs(values))))
    values = np.where(undamped, 0, values.real) + 1j * values.imag
    if not cause and (errors > -tol * values.real)[~undamped].any():
        cause = "rounding errors are that large, with the eigenvalue's condition number"
    if len(values) < k:
        cause = f"the basis holds only {len(values)} modes"
    if cause:
        worst = np.argmax(errors + tol * values.real)
        warn(
            f"slow_modes has not converged to tol = {tol:g} ({cause}). The eigenvalue "
            f"{values[worst]:.4g} has an estimated error of {errors[worst]:.2g}, and a slower one "
            "may have been missed."
        )
    stats["top_level_weight"] = cutoffs.top_level_weights(modes, _shares)
    stats |= {"converged": not cause, "run time": time.perf_counter() - began}
    return SlowModes(values, errors, modes, stats)


def _require_count(k: Any, size: int, options: Mapping[str, Any]) -> None:
    most = min(size, options.get("max_rank", size)) ** 2 - 1
    if isinstance(k, bool) or not isinstance(k, numbers.Integral) or not 1 <= int(k) <= most:
        raise ValueError(
            f"k must be a whole number from 1 to {most} (the square of the dimension or of "
            f"max_rank, less one), not {k!r}."
        )


def _of_liouvillian(liouvillian: Qobj, k: int, options: Mapping[str, Any]) -> _Found:
    L, size = operators.sparse(liouvillian, "H"), handover.dimension(liouvillian)
    trace, dims = np.eye(size).ravel(), dims_of(liouvillian)[0].oper
    if liouvillian.superrep != "super" or np.abs(L.T @ trace).max() > _ZERO * abs(L).max():
        raise ValueError("The Liouvillian does not conserve the trace, so it has no steady state.")
    if form := lindblad_form(L):
        H, *c_ops = (Qobj(matrix, dims=dims) for matrix in form)
        return _of_operators(H, c_ops, k, options)
    reason = operators.NeedsQutip("The Liouvillian is not of Lindblad form.")
    handover.allow(reason, 0, options)
    _require_count(k, size, options)
    if (largest := np.bincount(modes_dense.parts(L)).max()) > _LARGEST_PART:
        raise ValueError(f"{reason} It would have to be diagonalised, in dimension {largest}.")
    return _diagonalised(L, trace, k, lambda y: Qobj(y.reshape(size, size).T, dims=dims))


def _diagonalised(
    L: sp.csr_matrix, trace: Real, k: int, as_qobj: Callable[[Complex], Qobj]
) -> _Found:
    values, errors, vectors = zip(*modes_dense.solve(L, trace, k), strict=True)
    modes, size = [as_qobj(y / np.linalg.norm(y)) for y in vectors], round(len(trace) ** 0.5)
    rounding, fastest = _EPSILON * sp.linalg.norm(L) * size, -L.diagonal().real.min()
    stats = {"way": "whole", "rank": size, "rounds": 0}
    return _Found(np.array(values), np.array(errors), modes, stats, rounding, fastest)


def _of_operators(H: Any, c_ops: list[Any], k: int, options: Mapping[str, Any]) -> _Found:
    """Diagonalise, or iterate in the whole space or in a frozen basis, whichever is cheapest."""
    hamiltonian, *jumps = operators.read(H, c_ops)
    given, settings = operators.Operators(hamiltonian, jumps), option_checks.settings(options)
    equation, dims, sites = given.equation, dims_of(given.H), given.H.dims[0]
    require_relaxing(equation, "slow_modes")
    _require_count(k, size := equation.size, options)
    cap = min(size, settings.max_rank or size)
    may_be_whole = not settings.moving_only and cap == size

    @cache
    def in_blocks() -> Generator:
        unitaries = operators.unitaries(options.get("symmetries", []), given)
        return preparation.prepare(equation, None, settings, unitaries, np.zeros(1))[0]

    @cache
    def whole() -> WholeEquation:
        return WholeEquation(equation, *np.triu_indices(size))

    if options.get("symmetries"):
        in_blocks()  # It checks them.
    small = size <= _ALL_STATES
    costed = may_be_whole and (small or entries_in_a_row(equation) * size**2 < _ENTRIES)
    # A search would need a model as large as the space for very many modes.
    if costed and (k >= size or (np.bincount(modes_dense.parts(whole().L)) ** 3.0).sum() < _DENSE):
        return _diagonalised(
            whole().L, whole().trace_row, k, lambda y: Qobj(whole().matrix(y), dims=dims)
        )

    def whole_pays(budget: float) -> bool:
        return costed and _FACTORISATIONS * whole().lu_cost < budget

    solver = Eigensolver(k, settings.aim)
    search: FrozenSearch | WholeSearch
    if (costed and small) or whole_pays(CHEAP):
        search = WholeSearch(whole(), solver, None)
    else:
        one_block = replace(settings, blocks=False)
        plain = preparation.prepare(equation, None, one_block, [], np.zeros(1))[0]
        basis = first_basis(in_blocks(), plain, sites, k, cap)
        search = FrozenSearch(plain, sites, basis, solver, cap, may_be_whole)
    rounds, most = 0, settings.nsteps or _ROUNDS
    with ProgressBar(options, most) as bar:
        while not search.finished and rounds < most:
            if isinstance(search, FrozenSearch) and (
                search.outgrown or whole_pays(RIVAL * search.spent)
            ):
                search = search.moved_to(whole())
            search.advance()
            rounds += 1
            bar.update(search.rank)
    found = solver.found()
    found = [found[i] for i in modes_dense.slowest_first(np.array([m.value for m in found]))[:k]]
    modes = [_as_qobj(solver.equation, mode, dims) for mode in found]
    values, errors = np.array([m.value for m in found]), np.array([m.error for m in found])
    way = "frozen" if isinstance(search, FrozenSearch) else "whole"
    stats = {"way": way, "rank": search.rank, "rounds": rounds}
    fastest = sum(norm_bound(term.matrix) ** 2 for jump in equation.jumps for term in jump)
    return _Found(values, errors, modes, stats, solver.rounding, fastest, search.shortfall)


def _as_qobj(equation: Subspace | WholeEquation, mode: Mode, dims: Any) -> Qobj:
    y = mode.y / np.linalg.norm(mode.y)
    if isinstance(equation, WholeEquation):
        return Qobj(equation.matrix(y), dims=dims)
    real, imaginary = (equation.spectrum(equation.unpack(half))[0] for half in (y.real, y.imag))
    if not mode.value.imag:
        return states.State.of(real, dims)
    return OscillatingMode.of(LowRankPair(states.LowRank(real), states.LowRank(imaginary)), dims)


def _shares(mode: Qobj) -> Real:
    """Of each basis state in the mode, whose eigenvectors all count with a positive weight."""
    if isinstance(mode, OscillatingMode | states.State):
        parts = mode.parts if isinstance(mode, OscillatingMode) else [mode]
        spectra = (chunk for part in parts for chunk in states.factors_of(part).chunks())
    else:
        spectra = (np.linalg.eigh(hermitian_part(phase * mode.full()))[::-1] for phase in (1, 1j))
    populations = np.sum([np.abs(z) ** 2 @ np.abs(weights) for z, weights in spectra], axis=0)
    return populations / populations.sum()
