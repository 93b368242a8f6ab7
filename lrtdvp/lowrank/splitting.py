"""The split method, for a fast Hamiltonian with weak damping.

H keeps the rank, so its part of the flow is dm/dt = -iHm, with no dense product. The dissipator's
part f(t, m) is the flow with H = 0. A step follows H, and stops at each Gauss node for a *kick*:
f is followed there, with the clock stopped, for as long as the node's weight. In the interaction
picture the kicks are Gauss's rule for ∫f dt, so they are of high order in H's frequencies.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..backend import Complex
from ..problem import Equation, Generator, Operators
from ..stepping import EIGHTH_ORDER, Slope, Step
from .flow import FactorFlow

#: The kicks in a step. The step is repeated with one kick fewer, and the difference is its error.
_KICKS = 5
#: The kicks' own errors are of third order in the damping. The two differ by a third of these.
_CAUTION = 3


class Splitting:
    """The method for one flow. It is also the system that H alone makes.

    Frequencies count from `energy`, which shortens no step and only turns the phase of m.
    """

    name = "split"
    order = 4

    def __init__(self, generator: Generator, flow: FactorFlow, energy: float):
        self.flow, self.energy = flow, energy
        self.distances = flow.distances
        equation = generator.equation
        self.unitary = Generator(Equation([equation.H], equation.drive), flow.basis, [])
        dissipator = Equation([{0: 0 * equation.K}, *equation.jumps], equation.drive)
        self.dissipator = Generator(dissipator, flow.basis, generator.jumps)

    def slope(self, now: Operators, y: Complex) -> Slope:
        drifted = Operators(self.unitary, now.f).drift(self.flow.m.like(y))
        return Slope(drifted.flat() + 1j * self.energy * y)

    def _sweep(self, at: Callable, h: float, end: float, y: Complex, kicks: int) -> tuple:
        """Go to the fraction `end` of a step h. Return m, the errors of H's steps, and the leak."""
        nodes, weights = leggauss(kicks)
        edges = end * np.r_[0, (nodes + 1) / 2, 1]
        durations = np.append(0, h * end * weights / 2)
        errors = leak = 0
        for now, start, width, duration in zip(at(edges), edges, np.diff(edges), durations):
            if duration:  # The kick is one step of Heun's method.
                kick = partial(self.flow.slope, Operators(self.dissipator, now.f))
                first = kick(y)
                second = kick(y + duration * first.value)
                y = y + duration / 2 * (first.value + second.value)
                leak += duration / 2 * (first.leak + second.leak)
            operators = at(start + width * EIGHTH_ORDER.fractions)
            step = EIGHTH_ORDER.attempt(self, lambda _: operators, h * width, y, self.slope(now, y))  # noqa: B023
            y = step.y
            errors += step.errors
        return y, errors, leak

    def attempt(self, system: Any, at: Callable, h: float, y: Complex, first: Slope) -> Step:
        m, errors, leak = self._sweep(at, h, 1, y, _KICKS)
        rough, _, rough_leak = self._sweep(at, h, 1, y, _KICKS - 1)
        errors += _CAUTION * self.distances(m - rough, m)
        leak += abs(leak - rough_leak)
        last = system.slope(*at([1]), m)
        return Step(
            m, last, errors, leak, 4 * _KICKS - 1, lambda x: self._sweep(at, h, x, y, _KICKS)[0]
        )
