"""Explicit Runge-Kutta steps, whose error is judged by the defect of their interpolant.

The defect is how far the interpolant is from solving the equation. Its integral bounds the error
everywhere in the step, and so also at output times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyfromroots, polyval
from scipy.integrate import DOP853, RK45

from ..backend import Complex, Real, combine
from .budget import LEAST_ERROR


class Slope(NamedTuple):
    """An evaluation of a differential equation that may itself depart from the exact one."""

    value: Complex
    chi: float = 0.0  # The leakage.
    leak: float = 0.0  # The rate at which the bound grows: χ, and what an inverse holds back.


class Step(NamedTuple):
    """The outcome of one attempt at a step."""

    y: Complex
    slope: Slope  # At its end.
    errors: Real  # As in `Integrator.system`.
    leak: float  # The integral of `Slope.leak`.
    evaluations: int
    inside: Callable  # It returns y at a fraction of the step.
    strain: float = LEAST_ERROR  # Any further error that limits the step, over its allowance.


class RungeKutta:
    """A tableau with an interpolant, and with further stages at which its defect is taken.

    Parameters
    ----------
    rows : list of arrays
        The weights of the earlier slopes in each stage after the first.
    last : int
        The stage that is the end of the step.
    shapes, dense : arrays
        At the fraction θ, the weights of the slopes are polyval(θ, shapes) @ dense.
    checks : list of float
        The fractions of the step at which the defect is taken.
    """

    name = "explicit"

    def __init__(
        self, order: int, rows: list, last: int, shapes: Real, dense: Real, *checks: float
    ):
        self.order, self.last, self.shapes, self.dense = order, last, shapes, dense
        self.rows = [*rows, *map(self.weights, checks)]
        self.fractions = np.array(list(map(sum, self.rows)))
        self.fractions[last - 1] = 1
        derivatives = polyval(checks, polyder(shapes)).T @ dense
        self.defects = np.hstack([derivatives, -np.eye(len(checks))])

    def weights(self, fraction: float) -> Real:
        """Return the weights of the slopes in the interpolant."""
        return polyval(fraction, self.shapes) @ self.dense

    def attempt(self, system: Any, at: Callable, h: float, y: Complex, first: Slope) -> Step:
        """Take a step h from y, where the slope is `first`.

        `at` returns the system's operators at fractions of the step.
        """
        slopes = np.empty_like(first.value, shape=(1 + len(self.rows), len(y)))
        leaks = np.empty(len(slopes))
        slopes[0], _, leaks[0] = first
        for i, (row, now) in enumerate(zip(self.rows, at(self.fractions)), 1):
            stage = combine(h * row, slopes) + y
            slopes[i], _, leaks[i] = slope = system.slope(now, stage)
            if i == self.last:
                end = stage, slope
                leak = max(row @ leaks[:i], 0)
        errors = np.max([system.distances(combine(h * d, slopes), end[0]) for d in self.defects], 0)
        leak += abs(self.defects @ leaks).max()
        return Step(*end, errors, h * leak, i, lambda x: y + combine(h * self.weights(x), slopes))


def _stages(A: list) -> list:
    """Return the rows of a tableau without the zeros at their ends."""
    return [row[:i] for i, row in enumerate(A, 1)]


def _eighth_order() -> RungeKutta:
    rows = _stages([*DOP853.A[1:], DOP853.B, *DOP853.A_EXTRA])
    # Hairer's interpolant has the shapes θ, θ(1 - θ), θ²(1 - θ), θ²(1 - θ)², and so on.
    shapes = np.zeros((8, 7))
    for i in range(7):
        roots = np.arange(i + 1) % 2
        shapes[: i + 2, i] = (-1) ** roots.sum() * polyfromroots(roots)
    step = np.pad(DOP853.B, (0, 4))
    start, end = np.eye(16)[[0, 12]]
    dense = np.vstack([step, start - step, 2 * step - start - end, DOP853.D])
    method = RungeKutta(8, rows, 12, shapes, dense, 0.4, 0.92)
    # It changes sign so often that the errors, within the step too, are below a quarter of it.
    method.defects /= 4
    return method


#: Dormand and Prince's methods, with the tableaus and the interpolants that SciPy has.
EIGHTH_ORDER = _eighth_order()
FIFTH_ORDER = RungeKutta(5, _stages([*RK45.A[1:], RK45.B]), 6, np.eye(5)[:, 1:], RK45.P.T, 0.2113)
# One point can fall on a zero of the defect, so the embedded estimate is a second opinion.
FIFTH_ORDER.defects = np.vstack([FIFTH_ORDER.defects, [*RK45.E, 0]])
