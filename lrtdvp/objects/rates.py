"""Arrays on jump operators, with the meaning that they have in QuTiP.

QuTiP multiplies two arrays point by point, and interpolates the product. So the rate of the jump
operator c(t)A is the interpolant of |c|², which between the points is not the square of that of c.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Real
from ..space.lindbladian import norm_bound
from .private_qutip import Array, InterCoefficient, array_of, rightly_read

_NODES = np.array([0.15, 0.5, 0.85])  # In each interval of a grid, for a rough integral.


class RootOfRate:
    """The coefficient that gives one jump operator the rate that QuTiP gives it."""

    def __init__(self, coefficient: InterCoefficient) -> None:
        self.rate = rightly_read(coefficient * coefficient.conj())

    def __call__(self, t: float) -> float:
        return math.sqrt(max(self.rate(t).real, 0.0))

    def replace_arguments(self, args: dict[str, Any]) -> "RootOfRate":
        return self


def is_interpolated(coefficient: Any) -> bool:
    """Whether it is an array that varies between its points."""
    return isinstance(coefficient, InterCoefficient) and len(array_of(coefficient).polynomials) > 1


def mismatch(terms: Sequence[tuple[sp.csr_matrix, InterCoefficient]], alone: bool) -> Real:
    """How far a jump operator is from QuTiP's, as a trace distance; and its chance of a jump.

    `terms` are those that have arrays. If one is `alone` in its operator, it gets `RootOfRate`, and
    differs only where a spline makes its rate negative. Both figures are rough upper bounds.
    """
    total = np.zeros(2)
    for (A, a), (B, b) in product(terms, repeat=2):
        if isinstance(theirs := a * b.conj(), InterCoefficient):
            times = (rate := array_of(theirs)).times
            values = _inside(rate, times)
            ours = values.real.clip(0)
            if not alone:
                ours = _inside(array_of(a), times) * _inside(array_of(b), times).conj()
            means = np.abs([values - ours, ours]).mean(axis=2)
            total += norm_bound(A) * norm_bound(B) * means @ np.diff(times)
    return total


def _inside(array: Array, times: Real) -> np.ndarray:
    """[interval, node]: the values of an array inside the intervals of a grid like its own."""
    points = times[:-1, None] + np.diff(times)[:, None] * _NODES
    interval = (array.times.searchsorted(points) - 1).clip(0)
    return np.polynomial.polynomial.polyval(
        points - array.times[interval], array.polynomials[::-1, interval], tensor=False
    )
