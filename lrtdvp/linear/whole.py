"""The whole way: every entry of ρ that can become non-zero, with no truncation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebint, chebval

from ..backend import Real, dagger, eigh, host, norm, probe, put, spectral_radius
from ..problem import UNDERFLOW, Equation, Factors, Problem
from ..stepping import (
    EIGHTH_ORDER,
    FIFTH_ORDER,
    LEAST_ERROR,
    NODES,
    TO_SERIES,
    Budget,
    Integrator,
    Slope,
    Step,
)
from .exponential import EPSILON, coupled_parts, krylov_step, propagate
from .liouvillian import Assembled, KetPacking, Packed, Packing, linear

#: The `tol` of a run under a drive, and of one with constant operators, unless the user's is lower.
#: Both methods converge so fast that a looser one would save little.
_DRIVEN_TOL = 1e-5
_CONSTANT_TOL = 1e-9
#: The longest Runge-Kutta step, times the spectral radius. At twice this the method is unstable,
#: and small populations would be noise up to the tolerance.
_STABLE = 3.0
#: Where noise in the coefficients hides the error of a step, that is so many times shorter.
_NOISY = 30
#: The longest step in units of `max_step`. Its looks are repeated whenever it has to be shortened.
_LOOKS = 50
#: A formula that has been rough so often looks up a table, or is rounded. That may then count as
#: noise, which takes this share of the tolerance: less than the steps of a driven run may err.
_ROUGH = 100
_ROUGH_SHARE = 0.003
#: A stiff problem is searched for so many steps' time without any pulse, once in so many steps.
_IDLE = 50
_PAUSE = 20
#: The time of one multiply-add in a dense product, and of one call, in sparse multiply-adds.
_DENSE_COST = 0.03
_CALL_COST = 2e4
#: A dense exponential is taken at once up to this cost, which is about a tenth of a second.
_AT_ONCE = 1e8
#: The most numbers in the outputs of one dense exponential.
_MOST_HELD = 2**23
#: They take the slopes at the nodes of a step of unit length to the change of y: as a Chebyshev
#: series, and at the nodes.
_TO_CHANGE = chebint(TO_SERIES, lbnd=-1) / 2
_INTEGRAL = chebval(NODES, _TO_CHANGE).T
#: Picard's iteration has converged after so many sweeps, if the fastest phase turns once in a step.
_SWEEPS = 36


def packed(problem: Problem, state: Any) -> Packed:
    """Return factors, a sparse matrix or a dense ket in the shortest form that the run keeps."""
    equation = problem.equation
    states = np.flatnonzero(problem.within_reach)
    if isinstance(state, np.ndarray):
        packing: Packing = KetPacking(equation.size, states)
        rho = state[states]
    else:
        rho = state.on(states) if isinstance(state, Factors) else state[states][:, states].toarray()
        local = [states.searchsorted(image[states]) for image in problem.permutations]
        packing = Packing(equation, states, rho != 0, local)
    return Packed(packing, packing.pack(rho))


class Collocation:
    """The stepper for a few driven levels, where calls take all the time and arithmetic none.

    The state is a polynomial through the nodes at which the coefficients are looked at. Picard's
    iteration makes it solve the equation at all of them at once, so a step covers a whole period.
    """

    order = 12

    @staticmethod
    def attempt(system: Any, at: Callable, h: float, y: Real, _: Slope) -> Step:
        """Take a step h from y. `at` returns the dense matrices A at fractions of the step."""
        A = h * at((NODES + 1) / 2)
        slopes = A @ y
        for count in range(_SWEEPS):
            before = slopes
            slopes = np.einsum("tij,tj->ti", A, y + _INTEGRAL @ slopes)
            if count % 4 == 3 and (change := norm(slopes - before)) < LEAST_ERROR / 4:
                break
        series = _TO_CHANGE @ slopes
        end = y + series.sum(0)
        # The last terms of the slopes' series are about the defect.
        error = system.distances(TO_SERIES[-2:] @ slopes, y) + change
        last = Slope(slopes[-1] / h)
        return Step(end, last, error, 0, len(A), lambda x: y + chebval(2 * x - 1, series))


class Whole(Integrator):
    """Carries a packed state from the time t on."""

    name = "whole"
    method = "none"
    #: The products with A in the Krylov steps so far.
    products = 0
    #: The errors that count as random, added in quadrature.
    scatter = 0.0

    def __init__(self, equation: Equation, state: Packed, t: float):
        self.equation = equation
        self.packing, self.y = state
        self.rank = state.rank
        self.system = linear(equation, self.packing)
        self.radius = spectral_radius(self._operator(t), probe(len(self.y)).real)
        self.longest = _STABLE / (self.radius + UNDERFLOW)
        self.h = self.longest / 10
        #: Whether a matrix only turns, under a constant H.
        self.closed = equation.constant and not (equation.jumps or self.packing.is_ket)
        if not self.system.tiny:
            self.y = put(equation.device, self.y)
        self.parts = []
        if equation.constant and isinstance(self.system, Assembled):
            self.parts = coupled_parts(self.system.terms[0], state.y)

    @property
    def state(self) -> Packed:
        return self._packed(self.y)

    def _operator(self, t: float) -> Callable:
        """Return the function that takes y to dy/dt at time t."""
        return partial(self.system.apply, *self.system.at([t]))

    def _packed(self, y: Real) -> Packed:
        """Return the state of unit trace that y stands for, on the host."""
        return Packed(self.packing, self.packing.normalised(host(y)))

    def advance(self, budget: Budget, stop: float) -> Callable:
        """Step towards `stop`. Return a function that yields the state and χ at times into it."""
        start = budget.t
        stepped = self.equation.drive.stepped
        budget.step_ceiling = _CONSTANT_TOL if stepped else _DRIVEN_TOL
        if stepped:
            ys = (self._dense if self._dense_wins(budget) else self._krylov)(budget, stop)
        elif (end := start + _IDLE * self.longest) < stop and self._is_idle(budget, end):
            ys = self._krylov(budget, end)
        else:
            ys = self._runge_kutta(budget, stop)
        if not np.isfinite(self.y).all():
            raise FloatingPointError(f"Rounding has swamped the state by t = {budget.t:g}.")
        fastest = max(self.radius, self.equation.fastest)
        budget.untruncated += EPSILON * (fastest * (budget.t - start) + self.rank)
        return lambda taus: ((self._packed(y), 0.0) for y in ys(taus))

    def _is_idle(self, budget: Budget, end: float) -> bool:
        """Return whether stiffness limits the steps, and the drive is constant up to `end`."""
        due = self.method == "Krylov" or budget.counts["steps"] % _PAUSE == 0
        if not due or self.h < self.longest or end > budget.schedule.around(budget.t)[1]:
            return False
        span = end - budget.t
        signal = budget.schedule.examine(budget.t, end)[1]
        return span * abs(signal - signal[0]).sum(1).max() < budget.step_allowance(span) / _IDLE

    def _dense_wins(self, budget: Budget) -> bool:
        """Return whether dense matrices cost less than Krylov steps to the end.

        Those may reach a steady state early, so a dear exponential waits until they cost as much.
        """
        phase = self.radius * (budget.schedule.end - budget.t)
        cost = self.system.work + _CALL_COST  # Of one product with A.
        limit = min((20 + phase) * cost, _AT_ONCE + self.products * cost)
        sizes = np.array([2 * self.rank] if self.closed else list(map(len, self.parts)), float)
        product = _DENSE_COST * sizes**2 * (sizes + len(budget.schedule.times)) + _CALL_COST
        return 0 < (13 + np.log2(1 + phase)) * product.sum() < limit

    def _dense(self, budget: Budget, stop: float) -> Callable:
        """Go through many outputs by dense exponentials. Return y as a function of their delays."""
        self.method = "dense exponential"
        times = budget.schedule.outputs(budget.t, stop)[: 1 + _MOST_HELD // len(self.y)]
        delays = times - budget.t
        ys = np.zeros((len(times), len(self.y)))
        if self.closed:
            energies, V = eigh(self.system.equation.H[0].toarray())
            for y, tau in zip(ys, delays):
                U = V * np.exp(-1j * tau * energies) @ dagger(V)
                y += self.packing.pack(U @ self.packing.unpack(self.y) @ dagger(U))
        else:
            for part in self.parts:
                A = self.system.terms[0][part][:, part].toarray()
                ys[:, part] = propagate(A, host(self.y)[part], delays)
        self.y = ys[-1].copy()
        budget.advance(times[-1], 0)
        return lambda taus: ys[delays.searchsorted(taus)]

    def _krylov(self, budget: Budget, stop: float) -> Callable:
        """Take one Krylov step under a constant A. Return y as a function of times into it."""
        self.method = "Krylov"
        start = budget.t
        stop = min(stop, budget.schedule.around(start)[1])
        span = stop - start
        rate = budget.step_allowance(span) / span / self.system.to_distance
        apply = self._operator(start + span / 2)
        step = krylov_step(apply, self.y, span, rate, self.packing.envelope)
        end = stop if step.span >= span else start + step.span
        [self.y] = step.at(np.array([end - start]))
        self.first = None
        budget.counts["evaluations"] += step.products
        self.products += step.products
        # An estimate far below the aim is not to be trusted to its last digits.
        error = self.system.to_distance * max(step.error, rate * step.span)
        budget.untruncated += error
        budget.advance(end, error)
        return step.at

    def _runge_kutta(self, budget: Budget, stop: float) -> Callable:
        """Take one step under a drive. Return y as a function of times into it."""
        self.method = "Runge-Kutta"
        start = budget.t
        schedule = budget.schedule
        if self.system.tiny:
            self.stepper = Collocation
            stretch = 2.0
        elif self.noisy:  # The large weights of the eighth order would amplify that.
            self.stepper = FIFTH_ORDER
            stretch = 1 / _NOISY
        else:
            self.stepper = EIGHTH_ORDER
            stretch = 1
        self.h = min(self.h, stretch * self.longest, _LOOKS * schedule.max_step)
        if schedule.rough > _ROUGH and schedule.spacing:
            schedule.roughness = _ROUGH_SHARE * budget.amount / budget.span**0.5
        step, error = self.step(budget, stop)
        if schedule.roughness and self.noisy:
            # The steps resolve every frequency of the system, so these errors add up at random.
            error = np.hypot(self.scatter, error) - self.scatter
            self.scatter += error
        budget.untruncated += error
        return lambda taus: map(step.inside, taus / (budget.t - start))
