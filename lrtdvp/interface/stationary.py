"""Correlations and spectra in the steady state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qutip import Qobj

from ..frozen import regression
from ..frozen.spectral_lines import ROUNDING, Delays, Frequencies, Question
from ..kernels import threads
from ..kernels.arrays import dagger
from ..objects import operators, states
from ..objects.result import ProgressBar
from ..space.doubt import has_one_sign, parallel
from ..space.settings import Settings
from . import options as option_checks
from . import steady
from .checks import warn
from .convergence import DEFAULT_AIM


def values(
    given: operators.Operators,
    chain: Sequence[Qobj],
    question: Question,
    options: Mapping[str, Any],
) -> np.ndarray:
    """⟨A(0) B(τ) C(0)⟩ at some delays, or its spectrum. `chain` is A, B and C."""
    settings = option_checks.correlation_settings(options)
    tol, options = settings.aim, steady.without_values(options)
    rho = steady.solve(given, options)
    matrices = regression.Chain(*(operators.sparse(operator, "An operator") for operator in chain))
    question = _pointwise(question, matrices, settings)
    with threads.claimed():
        if rho.stats["way"] == "whole":
            found = regression.whole(given.equation, rho.full(), matrices, question, tol)
        else:
            held, sites = states.factors_of(rho), given.H.dims[0]
            search = regression.Frozen(given.equation, sites, held, tol, settings.cap)
            with ProgressBar(options, len(search.counts)) as bar:
                found = search.answer(matrices, question, bar.update)
    if not found.meets(tol):
        warn_of_error(found.error, found.size, tol, found.obstacle)
    elif found.buried(tol):
        warn(
            f"The spectrum is at most {found.size / found.peak:.2g} of the coherent peak that it "
            f"leaves out, so tol = {tol:g} may not be met: {ROUNDING}."
        )
    return found.values


def _pointwise(question: Question, chain: regression.Chain, settings: Settings) -> Question:
    """The question, with each value held to its own size if all have one sign, and no tol is given.

    That is so for a spectrum of ⟨A†(τ) A⟩, and for ⟨A† B(τ) A⟩ with a B of one sign.
    """
    A, B, C = chain
    if isinstance(question, Frequencies):
        one_sign = parallel(dagger(B), C)
    else:
        one_sign = parallel(dagger(A), C) and has_one_sign(B)
    if settings.tol_given or not one_sign:
        return question
    share = np.full(len(question.points), settings.aim / (settings.expect_tol or DEFAULT_AIM))
    if isinstance(question, Delays) and not (B @ C).count_nonzero():
        share[question.points == 0] = 0  # It vanishes, as the pairs of a two-level atom do.
    return question._replace(pointwise=share)


def warn_of_error(error: float, largest: float, tol: float, cause: str) -> None:
    warn(
        f"The estimated error is {error:.2g}, and the largest value {largest:.2g}, so "
        f"tol = {tol:g} is not met: {cause}."
    )
