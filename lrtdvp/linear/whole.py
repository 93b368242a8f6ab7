"""The whole way: every entry of ρ that can become non-zero, with no truncation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..backend import Real, dagger, eigh, host, probe, put, spectral_radius
from ..problem import UNDERFLOW, Equation, Factors, Problem
from ..stepping import EIGHTH_ORDER, FIFTH_ORDER, Budget, Integrator
from .collocation import Collocation
from .exponential import EPSILON, coupled_parts, krylov_step, propagate
from .liouvillian import Assembled, linear, support
from .packing import KetPacking, Packed, Packing

#: The `tol` of a run under a drive, and of one with constant operators, unless the user's is lower.
#: Both methods converge so fast that a looser one would save little.
_DRIVEN_TOL, _CONSTANT_TOL = 1e-5, 1e-9
#: The longest Runge-Kutta step, times the spectral radius. At twice this the method is unstable,
#: and small populations would be noise up to the tolerance.
_STABLE = 3.0
#: Where noise in the coefficients hides the error of a step, that is so many times shorter.
_NOISY = 30
#: The longest step in units of `max_step`. Its looks are repeated whenever it has to be shortened.
_LOOKS = 50
#: A formula with so many jumps is a table or rounded. Smaller jumps may then count as noise, which
#: takes this share of the tolerance.
_ROUGH, _ROUGH_SHARE = 100, 0.03
#: A stiff problem is searched for so many steps' time without any pulse, once in so many steps.
_IDLE, _PAUSE = 50, 20
#: The time of one multiply-add in a dense product, and of one call, in sparse multiply-adds.
_DENSE_COST, _CALL_COST = 0.03, 2e4
#: A dense exponential is taken at once up to this cost, which is about a tenth of a second.
_AT_ONCE = 1e8
#: The most numbers in the outputs of one dense exponential.
_MOST_HELD = 2**23


def packed(problem: Problem, state: Any) -> Packed:
    """Return factors, a sparse matrix or a dense ket in the shortest form that the run keeps."""
    equation = problem.equation
    states = np.flatnonzero(problem.within_reach)
    if isinstance(state, np.ndarray):
        packing: Packing = KetPacking(equation.size, states)
        return Packed(packing, packing.pack(state[states]))
    rho = state.on(states) if isinstance(state, Factors) else state[states][:, states].toarray()
    local = [states.searchsorted(image[states]) for image in problem.permutations]
    packing = Packing(equation.size, states, support(equation, states, rho != 0), local)
    return Packed(packing, packing.pack(rho))


class Whole(Integrator):
    """Carries a packed state from the time t on."""

    name = "whole"
    method = "none"
    missed_share = 0.01  # No second run checks the small values that a faint pulse makes.
    #: The multiply-adds of the Krylov steps so far.
    work = 0.0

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
        if not len(self.system.dense):
            self.y = put(equation.device, self.y)
        self.parts = []
        if equation.constant and isinstance(self.system, Assembled):
            self.parts = coupled_parts(self.system.terms[0], state.y)

    @property
    def state(self) -> Packed:
        return self._packed(self.y)

    def _operator(self, t: float) -> Callable:
        return partial(self.system.apply, *self.system.at([t]))

    def _packed(self, y: Real) -> Packed:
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
        krylov = (20 + phase) * (self.system.work + _CALL_COST)
        sizes = np.array([2 * self.rank] if self.closed else list(map(len, self.parts)), float)
        product = _DENSE_COST * sizes**2 * (sizes + len(budget.schedule.times)) + _CALL_COST
        return 0 < (13 + np.log2(1 + phase)) * product.sum() < min(krylov, _AT_ONCE + self.work)

    def _dense(self, budget: Budget, stop: float) -> Callable:
        self.method = "dense exponential"
        times = budget.schedule.outputs(budget.t, stop)[: 1 + _MOST_HELD // len(self.y)]
        ys = np.zeros((len(times), len(self.y)))
        if self.closed:
            energies, V = eigh(self.system.equation.H[0].toarray())
            for y, tau in zip(ys, times - budget.t):
                U = V * np.exp(-1j * tau * energies) @ dagger(V)
                y += self.packing.pack(U @ self.packing.unpack(self.y) @ dagger(U))
        else:
            for part in self.parts:
                A = self.system.terms[0][part][:, part].toarray()
                ys[:, part] = propagate(A, host(self.y)[part], times - budget.t)
        self.y = ys[-1].copy()
        budget.advance(times[-1], 0)
        # A time may be given twice.
        return lambda taus: ys[np.arange(len(taus)).clip(max=len(ys) - 1)]

    def _krylov(self, budget: Budget, stop: float) -> Callable:
        self.method = "Krylov"
        start = budget.t
        stop = min(stop, budget.schedule.around(start)[1])
        span = stop - start
        rate = budget.step_allowance(span) / span / self.system.to_distance
        apply = self._operator(start + span / 2)
        step = krylov_step(apply, self.y, span, rate, self.packing.envelope)
        end = stop if step.span >= span else start + step.span
        (self.y,) = step.at(np.array([end - start]))
        self.first = None
        budget.counts["evaluations"] += len(step.H)
        self.work += len(step.H) * (self.system.work + _CALL_COST)
        # An estimate far below the aim is not to be trusted to its last digits.
        error = self.system.to_distance * max(step.error, rate * step.span)
        budget.untruncated += error
        budget.advance(end, error)
        return step.at

    def _runge_kutta(self, budget: Budget, stop: float) -> Callable:
        self.method = "Runge-Kutta"
        start = budget.t
        schedule = budget.schedule
        if len(self.system.dense):
            self.stepper, longest = Collocation, 2 * self.longest
        elif self.noisy:  # The large weights of the eighth order would amplify that.
            self.stepper, longest = FIFTH_ORDER, self.longest / _NOISY
        else:
            self.stepper, longest = EIGHTH_ORDER, self.longest
        self.h = min(self.h, longest, _LOOKS * schedule.max_step)
        if len(schedule.breaks) > _ROUGH + len(self.equation.drive.breaks):
            schedule.roughness = _ROUGH_SHARE * budget.amount / budget.span**0.5
        step, error = self.step(budget, stop)
        if schedule.roughness and self.noisy:
            # The steps resolve every frequency of the system, so these errors add up at random.
            error *= ((budget.t - start) / budget.span) ** 0.5
        budget.untruncated += error
        return lambda taus: map(step.inside, taus / (budget.t - start))
