"""Krogstad's exponential method of order 4 (J. Comput. Phys. 203, 72), for dm/dt = K₀m + N(t, m).

It works where K₀ is diagonal, and replaces N by a parabola in time. The error is estimated from how
far N lies off that parabola at the end of the step and at one point inside.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..backend import Complex, combine_rows
from ..stepping.runge_kutta import Slope, Step
from .flow import FactorFlow, flat, shaped
from .stiff_part import StiffPart

#: Where in a step the defect is taken: near its worst, and in no simple ratio to the stages.
_CHECK = 0.2113
#: The estimate is raised by this factor. It has no margin in mid-step, or for a new state.
_CAUTION = 2
_SERIES = [1 / math.factorial(n) for n in range(14, 2, -1)]


def phi_functions(rates: Complex, h: float) -> list[Complex]:
    """Return exp(z), hφ₁(z), hφ₂(z) and hφ₃(z) at z = h rates, where φ_{n+1} = (φ_n - 1/n!)/z."""
    z = h * rates
    small = abs(z) < 0.5  # There the recurrence would cancel, and is run backwards.
    near, far = z[small], z[~small]
    phi = np.empty((4, len(z)), complex)
    upwards = np.exp(far)
    downwards = np.polyval(_SERIES, near)
    for n in range(4):
        phi[n, ~small], phi[3 - n, small] = upwards, downwards
        upwards = (upwards - 1 / math.factorial(n)) / far
        downwards = near * downwards + 1 / math.factorial(max(2 - n, 0))
    return [phi[0], *(h * phi[1:])]


def _interpolation(phi: list[Complex], fraction: float) -> list[Complex]:
    """Return the weights of m and of the four stages, from the functions at this fraction."""
    power = phi[0]
    first = phi[1]
    second = fraction * phi[2]
    third = fraction**2 * phi[3]
    middle = 2 * second - 4 * third
    return [power, first - 3 * second + 4 * third, middle, middle, 4 * third - second]


class Krogstad:
    """The method for one flow. Frequencies count from `energy`, as the flow holds m's phase."""

    order = 4

    def __init__(self, part: StiffPart, flow: FactorFlow, energy: float):
        self.flow = flow
        self.part = part
        self.leaders = flow.basis.orbits.leaders
        self.rates = part.rates[self.leaders] + 1j * energy

    def _rotated(self, y: Complex, inverse: bool = False) -> Complex:
        if not self.part.unitaries:
            return y
        blocks = shaped(y, self.flow.shapes).items()
        return flat(self.part.rotated(self.flow.basis, *item, inverse) for item in blocks)

    def _combined(self, weights: Sequence[Complex] | Complex, stack: Complex) -> Complex:
        """Return the sum of the first arrays of the stack, each with a weight for every orbit."""
        table = np.array(weights)
        parts = []
        first = 0
        for (group, _), (height, width) in self.flow.shapes.items():
            own = stack[: len(table), first : first + height * width].reshape(-1, height, width)
            parts.append(combine_rows(table[:, self.flow.basis.members[group]], own))
            first += height * width
        return flat(parts)

    def attempt(self, system: Any, at: Callable, h: float, y: Complex, first: Slope) -> Step:
        stack = np.empty((7, len(y)), complex)  # It holds m, and N at six points.
        middle, check, end = at(np.array([0.5, _CHECK, 1]))

        def enter(slot: int, slope: Slope, stage: Complex) -> Slope:
            stack[slot] = self._rotated(slope.value, True)
            stack[slot] -= self._combined([self.rates], stage[None])
            return slope

        def evaluate(slot: int, now: Any, weights: list[Complex]) -> tuple[Complex, Slope]:
            stage = self._combined(weights, stack)
            m = self._rotated(stage)
            return m, enter(slot, system.slope(now, m), stage)

        stack[0] = self._rotated(y, True)
        enter(1, first, stack[0])
        power, phi_1, phi_2, _ = phi_functions(self.rates, h / 2)
        evaluate(2, middle, [power, phi_1])
        evaluate(3, middle, [power, phi_1 - 2 * phi_2, 2 * phi_2])
        power, phi_1, phi_2, phi_3 = phi = phi_functions(self.rates, h)
        evaluate(4, end, [power, phi_1 - 2 * phi_2, 0 * power, 2 * phi_2])

        def weights(fraction: float) -> list[Complex]:
            return _interpolation(phi_functions(self.rates, fraction * h), fraction)

        _, inner = evaluate(5, check, weights(_CHECK))
        m, last = evaluate(6, end, _interpolation(phi, 1))

        at_end = self._combined([4 * phi_3 - phi_2], (stack[6] - stack[4])[None])
        # A defect changes sign within the step, but may be resonant and add up all the same.
        # Damping shortens the time for which it acts.
        c, z = _CHECK, h * self.rates
        lasting = h * np.minimum(1 + abs(z.imag), 3) / (3 - 3 * z.real)
        parabola = [(1 - c) * (1 - 2 * c), 2 * c * (1 - c), 2 * c * (1 - c), c * (2 * c - 1), -1]
        within = self._combined(np.outer(parabola, lasting + 0j), stack[1:])
        errors = _CAUTION * (system.distances(at_end, m) + system.distances(within, m))

        def inside(fraction: float) -> Complex:
            return self._rotated(self._combined(weights(fraction), stack))

        # χ is quadratic in a stage's error, so it is taken only where m is accurate.
        return Step(m, last, errors, h * max(first.leak, inner.leak, last.leak), 5, inside)
