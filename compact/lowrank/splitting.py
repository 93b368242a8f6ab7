"""The split method, for a fast Hamiltonian with weak damping.

H keeps the rank, so its part of the flow is dm/dt = -iHm, with no dense product. The dissipator's
part f(t, m) is the flow with H = 0. A step follows H, and stops at each Gauss node for a *kick*:
f is followed there, with the clock stopped, for as long as the node's weight. In the interaction
picture the kicks are Gauss's rule for ∫f dt, so they are of high order in H's frequencies.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.sparse import csr_array

from ..backend import Complex, Real
from ..problem.equation import Equation
from ..problem.generator import Generator, Operators
from ..stepping.runge_kutta import EIGHTH_ORDER, Slope, Step
from .flow import FactorFlow, flat, shaped

#: The kicks in a step. The step is repeated with one kick fewer, and the difference is its error.
_KICKS = 5
#: The kicks' own errors are of third order in the damping. The two differ by a third of these.
_CAUTION = 3


def parts(generator: Generator) -> tuple[Generator, Generator]:
    """Return the generators of H alone and of the dissipator alone."""
    H, *others = generator.equation.operators
    drive = generator.equation.drive
    unitary = Generator(Equation([H], drive), generator.basis, [])
    dissipator = Equation([{0: csr_array(H[0].shape)}, *others], drive)
    return unitary, Generator(dissipator, generator.basis, generator.jumps)


class Splitting:
    """The method for one flow. It is also the `System` that H alone makes.

    Frequencies count from `energy`, which shortens no step and only turns the phase of m.
    """

    order = 4

    def __init__(self, unitary: Generator, dissipator: Generator, flow: FactorFlow, energy: float):
        self.flow, self.unitary, self.dissipator, self.energy = flow, unitary, dissipator, energy
        self.at = flow.at
        self.distances = flow.distances

    def slope(self, now: Operators, y: Complex) -> Slope:
        drifted = Operators(self.unitary, now.f).drift(shaped(y, self.flow.shapes))
        return Slope(flat(drifted.values()) + 1j * self.energy * y)

    def _sweep(
        self, at: Callable, h: float, end: float, y: Complex, kicks: int
    ) -> tuple[Complex, Real, float]:
        """Go to the fraction `end` of a step h. Return m, the errors of H's steps, and the leak."""
        nodes, weights = leggauss(kicks)
        edges = end * np.concatenate([[0], (nodes + 1) / 2, [1]])
        operators = at(edges)
        errors = np.zeros(self.flow.rank)
        leak = 0.0
        for i, width in enumerate(np.diff(edges)):
            if i:  # The kick is one step of Heun's method.
                now = Operators(self.dissipator, operators[i].f)
                duration = h * end * weights[i - 1] / 2
                first = self.flow.slope(now, y)
                second = self.flow.slope(now, y + duration * first.value)
                y = y + duration / 2 * (first.value + second.value)
                leak += duration / 2 * (first.leak + second.leak)

            def within(fractions: Real, start: float = edges[i], width: float = width) -> Any:
                return at(start + width * fractions)

            step = EIGHTH_ORDER.attempt(self, within, h * width, y, self.slope(operators[i], y))
            y, errors = step.y, errors + step.errors
        return y, errors, leak

    def attempt(self, system: Any, at: Callable, h: float, y: Complex, first: Slope) -> Step:
        m, errors, leak = self._sweep(at, h, 1, y, _KICKS)
        rough, _, rough_leak = self._sweep(at, h, 1, y, _KICKS - 1)
        errors += _CAUTION * self.flow.distances(m - rough, m)
        last = self.flow.slope(at(np.ones(1))[0], m)

        def inside(fraction: float) -> Complex:
            return self._sweep(at, h, fraction, y, _KICKS)[0]

        return Step(m, last, errors, leak + abs(leak - rough_leak), 4 * _KICKS - 1, inside)
