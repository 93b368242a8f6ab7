"""Correlations and spectra in the steady state: on the whole matrix, or in growing bases."""

from math import prod

import numpy as np

from ..backend import Complex, Real, dagger, inf
from ..frozen import AFFORDABLE, FEWEST, NOISE, Bases, Question, Response, first_guide
from ..problem import Factors, coarse, norm_bound, parallel, sparse, spread
from ..results import State, has_one_sign, warn
from .steady import SteadyState

#: The shares of the allowed error for the last change of the values, and for the one before.
_LAST, _EARLIER = 0.5, 2
#: Weight that leaks spoils only this share of the correlation.
_SPOILT = 0.1
#: After so many bases, an answer that may be zero is given up.
_DOUBTS = 5
#: A kick that changes the state by less than this share may leave no spectrum at all.
_COHERENT = 1e-3


def warn_of_error(error: float, largest: float, tol: float, capped: bool) -> None:
    """Warn that values up to `largest` miss `tol`, because the rank is `capped` or by rounding."""
    cause = "the rank is capped" if capped else "the values may be zero, or lost in rounding"
    warn(
        f"The estimated error is {error:.2g}, and the largest value {largest:.2g}, so "
        f"tol = {tol:g} is not met: {cause}."
    )


def _forbidden(problem: SteadyState, chain: list) -> bool:
    """Return whether a conserved parity or number keeps CρA from every block that B measures."""
    labels = problem.structure(False, False).labels
    A, B, C, *jumps = (coarse(labels, m) for m in chain + problem.equation.constant_jumps)
    return not (spread(jumps, C @ A) * B.T).nnz


def stationary_values(
    problem: SteadyState, chain: list, points: Real, is_spectrum: bool
) -> Complex:
    """Return ⟨A(0) B(τ) C(0)⟩ at some delays, or its spectrum. `chain` is A, B and C.

    Without `tol`, the values are also held to their own size, if they all have one sign.
    """
    A, B, C = chain = list(map(sparse, chain))
    settings = problem.settings
    tol = settings.expect_tol or settings.tol
    one_sign = parallel(dagger(B), C) if is_spectrum else parallel(dagger(A), C) and has_one_sign(B)
    # At delay 0 a correlation may vanish, as the pairs of a two-level atom do.
    nonzero = (points != 0) | is_spectrum | ((B @ C).nnz > 0)
    own = np.where(nonzero & one_sign & settings.default_accuracy, problem.aim, inf)
    question = Question(points, is_spectrum, tol, own)
    rho = problem.solve()
    warn(*problem.complaints)
    if _forbidden(problem, chain):
        return 0j * points
    found = None
    if isinstance(rho, State) and not (
        found := _in_bases(problem, rho.data.factors, chain, question)
    ):
        rho = problem.whole(rho.data.factors)
    if not found:
        kicked = C @ rho.full() @ A != 0
        problem.plan_whole(kicked.sum() + len(kicked))
        whole = problem.entries(kicked)
        found = Response(whole, whole.packing.pack(rho.full()), chain, question)
    largest = max(abs(found.values))
    peak = abs(found.coherent) * found.lifetime
    exists = largest > 10 * found.noise or found.reach > _COHERENT * abs(found.coherent)
    if is_spectrum and exists and NOISE * peak > tol * largest:
        warn(
            f"The spectrum is at most {largest / peak:.2g} of the coherent peak that it leaves "
            f"out, so rounding may keep it from tol = {tol:g}."
        )
    return found.values


def _in_bases(
    problem: SteadyState, rho: Factors, chain: list, question: Question
) -> Response | None:
    """Return the answer of the first basis that confirms the two before it, or else of the last.

    None means that the whole matrix is the better way.
    """
    count = FEWEST + sum(rho.tails() > question.tol)
    bases = Bases(problem.equation, rho, count, problem.cap)
    rounding = NOISE / 10 * prod(map(norm_bound, chain))
    visited = bases.rho
    values: Complex = inf
    excesses = [inf]
    lost = False
    with problem.progress.bar(2 * _DOUBTS):
        while not (lost or bases.at_cap):
            space = bases.next(first_guide(bases.rho, chain, bases.count).joined(visited), 1e-8)
            if space.state.rank == problem.equation.size:
                return None
            z = space.state.columns()
            found = Response(space, space.refill, [dagger(z) @ (op @ z) for op in chain], question)
            visited, leak = found.visited()
            problem.progress.update(space.state.rank)
            changes = abs(found.values - values)
            values = found.values
            excesses.append(max(changes / (question.allowed(values) + 10 * found.noise)))
            if (
                excesses[-1] <= _LAST
                and excesses[-2] <= _EARLIER
                and _SPOILT * leak <= question.tol
            ):
                return found
            lost = len(excesses) > _DOUBTS and max(changes) < rounding * found.unit
    if problem.effort <= AFFORDABLE:
        return None
    largest = max(abs(values))
    warn_of_error(max(*changes, _SPOILT * leak * largest), largest, question.tol, not lost)
    return found
