"""Correlations and spectra in the steady state: on the whole matrix, or in growing bases."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ..backend import Complex, dagger
from ..frozen import entries
from ..frozen.bases import Bases
from ..frozen.growth import FEWEST
from ..frozen.response import NOISE, Question, Response, first_guide
from ..problem.equation import norm_bound
from ..results.state import State
from ..results.warning import warn
from .progress import Bar
from .stationary import Stationary

#: The shares of the allowed error for the last change of the values, and for the one before.
_LAST, _EARLIER = 0.5, 2
#: Weight that leaks spoils only this share of the correlation.
_SPOILT = 0.1
#: After so many bases, an answer that may be zero is given up.
_DOUBTS = 5
ROUNDING = "the values may be zero, or lost in rounding"


def warn_of_error(error: float, largest: float, tol: float, cause: str) -> None:
    warn(
        f"The estimated error is {error:.2g}, and the largest value {largest:.2g}, so "
        f"tol = {tol:g} is not met: {cause}."
    )


def _forbidden(problem: Stationary, chain: list[csr_array]) -> bool:
    """Return whether a conserved parity or number keeps CρA from every block that B measures."""
    labels = problem.problem(False).labels
    member = csr_array((np.ones(len(labels), bool), (labels, np.arange(len(labels)))))
    operators = *chain, *(jump[0] for jump in problem.equation.jumps)
    A, B, C, *jumps = (member @ (operator != 0) @ member.T for operator in operators)
    blocks, count = C @ A, -1
    while count < (count := blocks.nnz):
        blocks = sum((jump @ blocks @ jump.T for jump in jumps), blocks)
    return not (blocks * B.T).nnz


def values(problem: Stationary, chain: list[csr_array], question: Question) -> Complex:
    """Return ⟨A(0) B(τ) C(0)⟩ at some delays, or its spectrum. `chain` is A, B and C."""
    rho = problem.steady({})
    for complaint in problem.complaints:
        warn(complaint)
    if _forbidden(problem, chain):
        return np.zeros(len(question.points), float if question.spectrum else complex)
    found, error, cause = None, 0.0, ROUNDING
    if isinstance(rho, State):
        found, error, cause = _in_bases(problem, rho, chain, question)
        if not found or (error and problem.effort <= entries.AFFORDABLE):
            rho, found = problem.solved_whole(rho.data.factors, 0), None
    if not found:
        X = chain[2] @ rho.full() @ chain[0]
        problem.plan_whole(np.count_nonzero(X) + len(X))
        whole = problem.whole(X != 0)
        found, error = Response(whole, whole.packing.pack(rho.full()), chain, question), 0.0
    largest, peak = np.abs(found.values).max(), abs(found.coherent) * found.lifetime
    if error:
        warn_of_error(error, largest, question.tol, cause)
    elif question.spectrum and NOISE * peak > question.tol * largest:
        # A coherent state has no spectrum, and a kick leaves it as it is.
        if largest > 10 * found.noise or found.reach * np.abs(found.readout).max() > 1e-3 * abs(
            found.coherent
        ):
            warn(
                f"The spectrum is at most {largest / peak:.2g} of the coherent peak that it leaves "
                f"out, so tol = {question.tol:g} may not be met: {ROUNDING}."
            )
    return found.values


def _in_bases(
    problem: Stationary, rho: Any, chain: list[csr_array], question: Question
) -> tuple[Response | None, float, str]:
    """Return the answer of the first basis that confirms the two before it, or else of the last.

    With it come its error, which is 0 if it meets the aim, and what stands in the way. There is no
    answer if the basis has grown to the whole space.
    """
    size, weights = problem.equation.size, np.sort(rho.data.factors.weights)
    count, cap = (
        FEWEST + np.count_nonzero(weights.cumsum() > question.tol),
        min(problem.settings.cap or size, size),
    )
    bases, bar = (
        Bases(problem.equation, rho.dims[0], rho.data.factors, count, cap),
        Bar(problem.options, 10),
    )
    visited, before, excess, rounds = bases.rho, np.inf, np.inf, 0
    rounding = NOISE / 10 * np.prod([norm_bound(operator) for operator in chain])
    while True:
        space = bases.next(
            first_guide(bases.rho, chain, int(bases.count) + 1).joined(visited), 1e-8
        )
        if space.state.rank == size:
            return None, 0.0, ""
        z, rounds = space.state.z[0, 0], rounds + 1
        found = Response(
            space, space.refill, [dagger(z) @ (operator @ z) for operator in chain], question
        )
        bar.update(space.state.rank)
        (visited, leak), largest = found.visited(), np.abs(found.values).max()
        changes, before, earlier = np.abs(found.values - before), found.values, excess
        excess = (changes / (question.allowed(found.values) + 10 * found.noise + 1e-300)).max()
        settled = excess <= _LAST and earlier <= _EARLIER and _SPOILT * leak <= question.tol
        lost = rounds > _DOUBTS and min(largest, changes.max()) < rounding * (
            found.lifetime if question.spectrum else 1
        )
        if settled or lost or bases.at_cap:
            bar.close()
            error = 0.0 if settled else max(changes.max(), _SPOILT * leak * largest)
            return found, error, ROUNDING if lost else "the rank is capped"
