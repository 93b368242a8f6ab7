"""Krogstad's exponential method of order 4 (J. Comput. Phys. 203, 72), for dm/dt = K₀m + N(t, m).

K₀ is the part of the constant drift that is stiff, and easy to exponentiate. The method works where
that is diagonal, and replaces N by a parabola in time. The error is estimated from how far N lies
off that parabola at the end of the step and at one point inside.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from operator import iadd, setitem
from typing import Any

import numpy as np
from qutip import Qobj
from scipy.linalg import schur
from scipy.sparse import vstack
from scipy.special import factorial

from ..backend import Blocks, Complex, dagger, norm, probe, put, spectral_radius
from ..problem import Generator, components, places_by_key
from ..stepping import Slope, Step

#: Past this many levels, rotating a subsystem costs more than the steps that it saves.
_LARGEST_SITE = 400
#: Relative differences below this are rounding.
_ROUNDING = 1e-12
#: Where in a step the defect is taken: near its worst, and in no simple ratio to the stages.
_CHECK = 0.2113
#: The estimate is raised by this factor. It has no margin in mid-step, or for a new state.
_CAUTION = 2
#: The coefficients 1/n! of the exponential series. So many are exact to rounding for |z| < 1/2.
_TAYLOR = 1 / factorial(range(15))


class StiffPart:
    """K₀ = V diag(rates) V† in the user's basis, where V is a product of one unitary for each site.

    These come from the Schur form of each site's part of K. Eigenvectors would capture a little
    more of K, but can be arbitrarily ill-conditioned, as for a driven, damped cavity.

    Attributes
    ----------
    unitaries : arrays
        There is one for each site, or none at all.
    remainder : float
        The spectral radius of K - K₀.
    """

    def __init__(self, generator: Generator, rates: Any, *unitaries: Complex):
        self.basis = basis = generator.basis
        self.rates = rates
        self.unitaries = unitaries
        equation = generator.equation
        self.remainder = spectral_radius(
            lambda x: self._rotated(equation.K @ self._rotated(x, False).T, True) - rates * x,
            probe(basis.size),
        )
        if unitaries:
            stack = vstack(list(map(basis.projector, basis.blocks)), "csr")
            self.projectors = put(equation.device, stack)
            self.lifts = put(equation.device, dagger(stack).tocsr())
            self.rows = basis.on_rows(rates).map(np.ravel)

    def _rotated(self, x: Complex, inverse: bool) -> Complex:
        """Apply V or V† to columns in the user's basis, and return them as rows.

        They come out so because each product moves a site from the first axis to the last.
        """
        for V in self.unitaries:
            x = x.reshape(len(V), -1).T @ (V.conj() if inverse else V.T)
        return x.reshape(-1, self.basis.size)

    def rotated(self, x: Blocks, inverse: bool) -> Blocks:
        """Return Vx, or V†x. V keeps the blocks apart, so their columns are rotated as sums."""
        if not self.unitaries:
            return x
        width = max(own.shape[1] for own in x.values())
        stack = np.zeros_like(x.flat(), shape=(self.lifts.shape[1], width))
        views = x.map(lambda own, view: view[: own.shape[1]].T, self.rows.like(stack.T))
        views.map(setitem, ..., x)  # This fills the stack.
        stack[:] = self.projectors @ self._rotated(self.lifts @ stack, inverse).T
        return views

    def keeps_blocks(self) -> bool:
        """Return whether V keeps every block, and so commutes with any factors on them."""
        x = self.basis.on_rows(probe(self.basis.size)).each(self.basis.cleared)
        factors = Blocks(zip(x, probe(len(x))))
        change = self.rotated(x * factors, False) - self.rotated(x, False) * factors
        return norm(change.flat()) <= _ROUNDING * norm(x.flat())


def _schur(operator: Complex) -> tuple:
    """Return the Schur diagonal and vectors, which keep the operator's own blocks apart."""
    triangle = 0 * operator
    vectors = 0 * operator
    for levels in places_by_key(components(abs(operator) > _ROUNDING * abs(operator).max())):
        block = np.ix_(levels, levels)
        triangle[block], vectors[block] = schur(operator[block], "complex")
    return triangle.diagonal(), vectors


def _on_site(generator: Generator) -> StiffPart:
    """Return the sum of the partial traces of K on each site."""
    equation = generator.equation
    K = Qobj(equation.K, [equation.sites] * 2)
    rates = mean = equation.K.trace() / equation.size
    unitaries = []
    solved: list = []
    for site, levels in enumerate(equation.sites):
        # A sparse partial trace would lose its small entries.
        operator = K.ptrace(site, "dense").full() * levels / equation.size - mean * np.eye(levels)
        # Equal sites must get the very same vectors, or V would break a lattice's symmetry.
        gap = _ROUNDING * abs(operator).max()
        solved.append(operator)
        twin = next(s for s in solved if len(s) == levels and abs(s - operator).max() <= gap)
        values, vectors = _schur(twin)
        unitaries.append(vectors)
        rates = np.add.outer(rates, values).ravel()
    return StiffPart(generator, rates - rates.real.clip(0), *unitaries)


def find_stiff_part(generator: Generator) -> StiffPart:
    """Return the diagonal of K, or its on-site part."""
    diagonal = StiffPart(generator, generator.equation.K.diagonal())
    if 2 < max(generator.equation.sites) <= _LARGEST_SITE:
        part = _on_site(generator)
        # Rotating costs about as much again as an evaluation, so it has to gain that much.
        if part.remainder < diagonal.remainder / 2 and part.keeps_blocks():
            return part
    return diagonal


def phi_functions(rates: Complex, h: float) -> Iterator:
    """Yield exp(z), hφ₁(z), hφ₂(z) and hφ₃(z) at z = h rates, where φ_{n+1} = (φ_n - 1/n!)/z."""
    z = h * rates
    small = abs(z) < 0.5  # There the recurrence would cancel, and the series stands in.
    far = np.where(small, 1, z)
    phi = np.exp(z)
    yield phi
    for n in range(3):
        phi = (phi - _TAYLOR[n]) / far
        phi[small] = np.polyval(_TAYLOR[:n:-1], z[small])
        yield h * phi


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
        """Return Vy, or V†y, for a flat factor."""
        return self.part.rotated(self.m.like(y), inverse).flat() if self.part.unitaries else y

    def attempt(self, system: Any, at: Callable, h: float, y: Complex, first: Slope) -> Step:
        """Take a step h from y, as `RungeKutta.attempt` does."""
        middle, check, end = at([0.5, _CHECK, 1])
        rates = self.rates[self.orbit]
        stack = [self._rotated(y, True)]  # It comes to hold m, and N at six points.
        stack.append(self._rotated(first.value, True) - rates * stack[0])

        def combined(weights: Any) -> Complex:
            """Return the sum of the first arrays of the stack, with weights for every orbit."""
            return reduce(iadd, (own.take(self.orbit) * x for own, x in zip(weights, stack)))

        def evaluate(now: Any, *weights: Complex) -> tuple:
            """Put N on the stack for the stage with these weights. Return its m and its slope."""
            stage = combined(weights)
            slope = system.slope(now, m := self._rotated(stage))
            stack.append(self._rotated(slope.value, True) - rates * stage)
            return m, slope

        def interpolation(fraction: float) -> tuple:
            """Return the weights of m and of the four stages, at this fraction of the step."""
            power, phi_1, phi_2, phi_3 = phi_functions(self.rates, fraction * h)
            linear = fraction * phi_2
            square = 4 * fraction**2 * phi_3
            halfway = 2 * linear - square
            return power, phi_1 - 3 * linear + square, halfway, halfway, square - linear

        power, phi_1, phi_2, _ = phi_functions(self.rates, h / 2)
        evaluate(middle, power, phi_1)
        evaluate(middle, power, phi_1 - 2 * phi_2, 2 * phi_2)
        # In the whole step, early - late is h(φ₁ - 2φ₂), and halfway + late is hφ₂.
        power, early, halfway, _, late = final = interpolation(1)
        evaluate(end, power, early - late, 0 * power, 2 * (halfway + late))
        _, inner = evaluate(check, *interpolation(_CHECK))
        m, last = evaluate(end, *final)
        at_end = late[self.orbit] * (stack[6] - stack[4])
        # A defect changes sign within the step, but may be resonant and add up all the same.
        # Damping shortens the time for which it acts.
        z = h * self.rates
        lasting = h * np.minimum(1 + abs(z.imag), 3) / (3 - 3 * z.real)
        c = _CHECK
        parabola = (1 - c) * ((1 - 2 * c) * stack[1] + 2 * c * (stack[2] + stack[3]))
        within = lasting[self.orbit] * (parabola + c * (2 * c - 1) * stack[4] - stack[5])
        errors = _CAUTION * (system.distances(at_end, m) + system.distances(within, m))
        # χ is quadratic in a stage's error, so it is taken only where m is accurate.
        leak = h * max(first.leak, inner.leak, last.leak)
        return Step(m, last, errors, leak, 5, lambda x: self._rotated(combined(interpolation(x))))
