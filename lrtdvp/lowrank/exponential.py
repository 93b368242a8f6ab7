"""Krogstad's exponential method of order 4 (J. Comput. Phys. 203, 72), for dm/dt = K₀m + N(t, m).

It works where K₀ is diagonal, and replaces N by a parabola in time. The error is estimated from how
far N lies off that parabola at the end of the step and at one point inside.
"""

from collections.abc import Callable
from functools import reduce
from math import factorial
from operator import iadd
from typing import Any

import numpy as np

from ..backend import Complex
from ..problem import Blocks
from ..stepping import Slope, Step
from .stiff_part import StiffPart

#: Where in a step the defect is taken: near its worst, and in no simple ratio to the stages.
_CHECK = 0.2113
#: The estimate is raised by this factor. It has no margin in mid-step, or for a new state.
_CAUTION = 2


def phi_functions(rates: Complex, h: float) -> list:
    """Return exp(z), hφ₁(z), hφ₂(z) and hφ₃(z) at z = h rates, where φ_{n+1} = (φ_n - 1/n!)/z."""
    z = h * rates
    small = abs(z) < 0.5  # There the recurrence would cancel, and is run backwards.
    near = z[small]
    far = z[~small]
    phi = np.empty((4, len(z)), complex)
    upwards = np.exp(far)
    downwards = np.polyval([1 / factorial(n) for n in range(14, 2, -1)], near)
    for n in range(4):
        phi[n, ~small] = upwards
        phi[3 - n, small] = downwards
        upwards = (upwards - 1 / factorial(n)) / far
        downwards = near * downwards + 1 / factorial(abs(2 - n))
    return [phi[0], *h * phi[1:]]


def _interpolation(phi: list, fraction: float) -> list:
    """Return the weights of m and of the four stages, from the functions at this fraction."""
    power, first, second, third = phi
    second = fraction * second
    third = 4 * fraction**2 * third
    middle = 2 * second - third
    return [power, first - 3 * second + third, middle, middle, third - second]


class Krogstad:
    """The method for one flow. Frequencies count from `energy`, as the flow holds m's phase."""

    name = "exponential"
    order = 4

    def __init__(self, part: StiffPart, m: Blocks, energy: float):
        self.part, self.m = part, m
        self.rates = part.rates[part.basis.orbits.leaders] + 1j * energy
        #: The orbit of each entry of y.
        self.orbit = np.hstack([part.basis.members[b[0]].repeat(m[b].shape[1]) for b in m])

    def _rotated(self, y: Complex, inverse: bool = False) -> Complex:
        return self.part.rotated(self.m.like(y), inverse).flat() if self.part.unitaries else y

    def _combined(self, weights: Any, stack: Any) -> Any:
        """Return the sum of the first arrays of the stack, each with a weight for every orbit."""
        return reduce(iadd, (own.take(self.orbit) * x for own, x in zip(weights, stack)))

    def attempt(self, system: Any, at: Callable, h: float, y: Complex, first: Slope) -> Step:
        middle, check, end = at([0.5, _CHECK, 1])
        rates = self.rates[self.orbit]
        stack = [self._rotated(y, True)]  # It comes to hold m, and N at six points.
        stack.append(self._rotated(first.value, True) - rates * stack[0])

        def evaluate(now: Any, *weights: Complex) -> tuple:
            stage = self._combined(weights, stack)
            slope = system.slope(now, m := self._rotated(stage))
            stack.append(self._rotated(slope.value, True) - rates * stage)
            return m, slope

        def weights(fraction: float) -> list:
            return _interpolation(phi_functions(self.rates, fraction * h), fraction)

        def inside(fraction: float) -> Complex:
            return self._rotated(self._combined(weights(fraction), stack))

        power, phi_1, phi_2, _ = phi_functions(self.rates, h / 2)
        evaluate(middle, power, phi_1)
        evaluate(middle, power, phi_1 - 2 * phi_2, 2 * phi_2)
        power, phi_1, phi_2, phi_3 = phi = phi_functions(self.rates, h)
        evaluate(end, power, phi_1 - 2 * phi_2, 0 * power, 2 * phi_2)
        _, inner = evaluate(check, *weights(_CHECK))
        m, last = evaluate(end, *_interpolation(phi, 1))
        at_end = (4 * phi_3 - phi_2)[self.orbit] * (stack[6] - stack[4])
        # A defect changes sign within the step, but may be resonant and add up all the same.
        # Damping shortens the time for which it acts.
        z = h * self.rates
        lasting = h * np.minimum(1 + abs(z.imag), 3) / (3 - 3 * z.real)
        c = _CHECK
        parabola = (1 - c) * ((1 - 2 * c) * stack[1] + 2 * c * (stack[2] + stack[3]))
        within = lasting[self.orbit] * (parabola + c * (2 * c - 1) * stack[4] - stack[5])
        errors = _CAUTION * (system.distances(at_end, m) + system.distances(within, m))
        # χ is quadratic in a stage's error, so it is taken only where m is accurate.
        return Step(m, last, errors, h * max(first.leak, inner.leak, last.leak), 5, inside)
