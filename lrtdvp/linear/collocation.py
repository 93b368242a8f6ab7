"""Steps for a few driven levels, where calls take all the time and arithmetic none.

The state is a polynomial through the nodes at which the coefficients are looked at. Picard's
iteration makes it solve the equation at all of them at once, and one step covers a whole period.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebint, chebval

from ..backend import Real, norm
from ..stepping import LEAST_ERROR, NODES, TO_SERIES, Slope, Step

#: They take the slopes at the nodes of a step of unit length to the change of y: as a Chebyshev
#: series, and at the nodes.
_TO_CHANGE = chebint(TO_SERIES, lbnd=-1) / 2
_INTEGRAL = chebval(NODES, _TO_CHANGE).T
#: The iteration has converged after so many sweeps, if the fastest phase turns once in the step.
_SWEEPS = 36


class Collocation:
    """The stepper for an equation whose operators are small dense matrices."""

    order = 12

    @staticmethod
    def attempt(system: Any, at: Callable, h: float, y: Real, _: Slope) -> Step:
        A = h * at((NODES + 1) / 2)
        slopes = A @ y
        for count in range(_SWEEPS):
            before = slopes
            slopes = np.vecdot(A, (y + _INTEGRAL.dot(slopes))[:, None])
            if count % 4 == 3 and (change := norm(slopes - before)) < LEAST_ERROR / 4:
                break

        def inside(fraction: float) -> Real:
            return y + np.cos(np.arccos(2 * min(fraction, 1) - 1) * np.arange(len(series))) @ series

        series = _TO_CHANGE @ slopes
        # The last terms of the slopes' series are about the defect.
        error = system.distances(TO_SERIES[-2:] @ slopes, y) + change
        return Step(inside(1), Slope(slopes[-1] / h), error, 0, len(A), inside)
