"""Correlations and spectra in the steady state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qutip import Qobj

from ..frozen import regression
from ..frozen.spectral_lines import ROUNDING, Question
from ..kernels import threads
from ..objects import operators, states
from ..objects.result import ProgressBar
from . import options as option_checks
from . import steady
from .checks import warn


def values(
    given: operators.Operators,
    chain: Sequence[Qobj],
    question: Question,
    options: Mapping[str, Any],
) -> np.ndarray:
    """⟨A(0) B(τ) C(0)⟩ at some delays, or its spectrum. `chain` is A, B and C."""
    settings, rho = option_checks.settings(options), steady.solve(given, options)
    tol = settings.aim
    matrices = regression.Chain(*(operators.sparse(operator, "An operator") for operator in chain))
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


def warn_of_error(error: float, largest: float, tol: float, cause: str) -> None:
    warn(
        f"The estimated error is {error:.2g}, and the largest value {largest:.2g}, so "
        f"tol = {tol:g} is not met: {cause}."
    )
