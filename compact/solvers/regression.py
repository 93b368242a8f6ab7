"""Correlations and spectra in the steady state: on the whole matrix, or in growing bases."""

import numpy as np
from scipy.sparse import csr_array

from ..backend import Complex, dagger
from ..frozen import entries
from ..frozen.bases import Bases
from ..frozen.growth import FEWEST
from ..frozen.response import NOISE, Question, Response, first_guide
from ..problem.equation import norm_bound
from ..problem.factors import Factors
from ..results.state import State
from ..results.warning import warn
from .progress import Bar
from .stationary import Stationary
from .steady_state import SteadyState

#: The shares of the allowed error for the last change of the values, and for the one before.
_LAST, _EARLIER = 0.5, 2
#: Weight that leaks spoils only this share of the correlation.
_SPOILT = 0.1
#: After so many bases, an answer that may be zero is given up.
_DOUBTS = 5
#: A kick that changes the state by less than this share may leave no spectrum at all.
_COHERENT = 1e-3


def warn_of_error(error: float, largest: float, tol: float, capped: bool) -> None:
    cause = "the rank is capped" if capped else "the values may be zero, or lost in rounding"
    warn(
        f"The estimated error is {error:.2g}, and the largest value {largest:.2g}, so "
        f"tol = {tol:g} is not met: {cause}."
    )


def _forbidden(problem: Stationary, chain: list[csr_array]) -> bool:
    """Return whether a conserved parity or number keeps CρA from every block that B measures."""
    labels = problem.structure(False).labels
    member = csr_array((np.ones(len(labels), bool), (labels, np.arange(len(labels)))))
    operators = *chain, *problem.equation.constant_jumps
    A, B, C, *jumps = (member @ (operator != 0) @ member.T for operator in operators)
    blocks, count = C @ A, -1
    while count < (count := blocks.nnz):
        blocks = sum((jump @ blocks @ jump.T for jump in jumps), blocks)
    return not (blocks * B.T).nnz


def values(problem: Stationary, chain: list[csr_array], question: Question) -> Complex:
    """Return ⟨A(0) B(τ) C(0)⟩ at some delays, or its spectrum. `chain` is A, B and C."""
    steady = SteadyState(problem, {})
    rho, found = steady.solve(), None
    warn(*steady.complaints)
    if _forbidden(problem, chain):
        return np.zeros(len(question.points), complex)
    if isinstance(rho, State) and not (
        found := _in_bases(problem, rho.data.factors, chain, question)
    ):
        rho = steady.whole(rho.data.factors, 0)
    if not found:
        kicked = chain[2] @ rho.full() @ chain[0] != 0
        problem.plan_whole(kicked.sum() + len(kicked))
        whole = problem.whole(kicked)
        found = Response(whole, whole.packing.pack(rho.full()), chain, question)
    largest = abs(found.values).max()
    peak = abs(found.coherent) * found.lifetime
    exists = largest > 10 * found.noise or found.reach > _COHERENT * abs(found.coherent)
    if question.spectrum and exists and NOISE * peak > question.tol * largest:
        warn(
            f"The spectrum is at most {largest / peak:.2g} of the coherent peak that it leaves "
            f"out, so rounding may keep it from tol = {question.tol:g}."
        )
    return found.values


def _in_bases(
    problem: Stationary, rho: Factors, chain: list[csr_array], question: Question
) -> Response | None:
    """Return the answer of the first basis that confirms the two before it, or else of the last.

    None means that the whole matrix is the better way.
    """
    count = FEWEST + sum(np.sort(rho.weights).cumsum() > question.tol)
    bases = Bases(problem.equation, problem.H.dims[0], rho, count, problem.cap)
    rounding = NOISE / 10 * np.prod(list(map(norm_bound, chain)))
    visited = bases.rho
    before = np.array(np.inf)
    excesses = [np.inf]
    with Bar(problem.options, 2 * _DOUBTS) as bar:
        while True:
            space = bases.next(first_guide(bases.rho, chain, bases.count).joined(visited), 1e-8)
            if space.state.rank == problem.equation.size:
                return None
            z = space.state.columns()
            found = Response(space, space.refill, [dagger(z) @ (op @ z) for op in chain], question)
            visited, leak = found.visited()
            bar.update(space.state.rank)
            changes = abs(found.values - before)
            before = found.values
            excesses.append((changes / (question.allowed(before) + 10 * found.noise)).max())
            if (
                excesses[-1] <= _LAST
                and excesses[-2] <= _EARLIER
                and _SPOILT * leak <= question.tol
            ):
                return found
            largest = abs(before).max()
            lost = len(excesses) > _DOUBTS and changes.max() < rounding * found.unit
            if lost or bases.at_cap:
                break
    if problem.effort <= entries.AFFORDABLE:
        return None
    warn_of_error(max(changes.max(), _SPOILT * leak * largest), largest, question.tol, not lost)
    return found
