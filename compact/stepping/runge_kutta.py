"""Explicit Runge-Kutta steps, whose error is judged by the defect of their interpolant.

The defect is how far the interpolant is from solving the equation. Its integral bounds the error
everywhere in the step, and so also at output times.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.polynomial import polynomial
from scipy.integrate import DOP853, RK45

from ..backend import Complex, Real, combine


class Slope(NamedTuple):
    """An evaluation of a differential equation that may itself depart from the exact one."""

    value: Complex
    chi: float = 0.0  # The leakage.
    held_back: float = 0.0  # The rate of the error that a regularised inverse makes.

    @property
    def leak(self) -> float:
        """The rate at which the bound grows."""
        return self.chi + self.held_back


class System(Protocol):
    """A differential equation for a flat array y."""

    def at(self, times: Real) -> Sequence[Any]:
        """Return the operators at each of these times."""

    def slope(self, now: Any, y: Complex) -> Slope:
        """Return dy/dt for one of those."""

    def distances(self, change: Complex, y: Complex) -> Real:
        """Return terms whose sum bounds the trace distance between y and y + change."""


class Step(NamedTuple):
    """The outcome of one attempt at a step."""

    y: Complex
    slope: Slope  # At its end.
    errors: Real  # As in `System.distances`.
    leak: float  # The integral of `Slope.leak`.
    evaluations: int
    inside: Callable[[float], Complex]  # It returns y at a fraction of the step.


class Method(Protocol):
    """A way to take one step."""

    @property
    def order(self) -> int:
        """The power of the step's length with which its error estimate scales."""

    def attempt(
        self,
        system: System,
        at: Callable,
        h: float,
        y: Complex,
        first: Slope,
    ) -> Step:
        """Take a step h from y, where the slope is `first`.

        `at` returns the system's operators at fractions of the step.
        """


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

    def __init__(
        self,
        order: int,
        rows: list[Real],
        last: int,
        shapes: Real,
        dense: Real,
        checks: list[float],
    ):
        self.order, self.last, self.shapes, self.dense = order, last, shapes, dense
        self.rows = [*rows, *map(self.weights, checks)]
        self.fractions = np.array([row.sum() for row in self.rows])
        self.fractions[last - 1] = 1
        derivatives = polynomial.polyval(checks, polynomial.polyder(shapes)).T @ dense
        self.defects = np.hstack([derivatives, -np.eye(len(checks))])

    def weights(self, fraction: float) -> Real:
        """Return the weights of the slopes in the interpolant."""
        return fraction ** np.arange(len(self.shapes)) @ self.shapes @ self.dense

    def attempt(
        self,
        system: System,
        at: Callable,
        h: float,
        y: Complex,
        first: Slope,
    ) -> Step:
        slopes = np.empty((1 + len(self.rows), len(y)), y.dtype)
        leaks = np.empty(1 + len(self.rows))
        slopes[0] = first.value
        leaks[0] = first.leak
        for i, (row, now) in enumerate(zip(self.rows, at(self.fractions), strict=True), 1):
            stage = combine(h * row, slopes)
            stage += y
            slope = system.slope(now, stage)
            slopes[i] = slope.value
            leaks[i] = slope.leak
            if i == self.last:
                end, last = stage, slope
        errors = np.max([system.distances(combine(h * d, slopes), end) for d in self.defects], 0)
        leak = self.rows[self.last - 1] @ leaks[: self.last]

        def inside(fraction: float) -> Complex:
            return y + combine(h * self.weights(fraction), slopes)

        uncertainty = abs(self.defects @ leaks).max()
        return Step(end, last, errors, h * (max(leak, 0) + uncertainty), len(self.rows), inside)


def _fifth_order() -> RungeKutta:
    rows = [RK45.A[i, :i] for i in range(1, 6)] + [RK45.B]
    method = RungeKutta(5, rows, 6, np.eye(5)[:, 1:], RK45.P.T, [0.2113])
    # One point can fall on a zero of the defect, so the embedded estimate is a second opinion.
    method.defects = np.vstack([method.defects, np.append(RK45.E, 0)])
    return method


def _eighth_order() -> RungeKutta:
    rows = [DOP853.A[i, :i] for i in range(1, 12)] + [DOP853.B]
    rows += [row[:i] for i, row in enumerate(DOP853.A_EXTRA, 13)]
    # Hairer's interpolant has the shapes θ, θ(1 - θ), θ²(1 - θ), θ²(1 - θ)², and so on.
    shapes = np.zeros((8, 7))
    for i in range(7):
        roots = np.arange(i + 1) % 2
        shapes[: i + 2, i] = (-1.0) ** roots.sum() * polynomial.polyfromroots(roots)
    step, start, end = np.pad(DOP853.B, (0, 4)), *np.eye(16)[[0, 12]]
    dense = np.vstack([step, start - step, 2 * step - start - end, DOP853.D])
    return RungeKutta(8, rows, 12, shapes, dense, [0.4, 0.92])


#: Dormand and Prince's methods, with the tableaus and the interpolants that SciPy has.
FIFTH_ORDER, EIGHTH_ORDER = _fifth_order(), _eighth_order()
