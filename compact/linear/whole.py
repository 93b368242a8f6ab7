"""The whole way: every entry of ρ that can become non-zero, with no truncation."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..backend import Complex, Index, Real, dagger, fixed_rng, spectral_radius
from ..problem.equation import Equation
from ..problem.factors import Factors
from ..stepping.budget import Budget
from ..stepping.integrator import Integrator
from ..stepping.runge_kutta import EIGHTH_ORDER, FIFTH_ORDER
from ..stepping.schedule import Schedule
from . import exponential, liouvillian
from .exponential import EPSILON
from .packing import KetPacking, Packed, Packing

#: The `tol` of a run under a drive, and of one with constant operators, unless the user's is lower.
#: Both methods converge so fast that a looser one would save little.
_DRIVEN_TOL, _CONSTANT_TOL = 1e-5, 1e-9
#: The longest Runge-Kutta step, times the spectral radius. At twice this the method is unstable,
#: and small populations would be noise up to the tolerance.
_STABLE = 3.0
#: Where noise in the coefficients hides the error of a step, that is so many times shorter.
_NOISY = 30
#: Every so many steps, a stiff problem is searched for as long a stretch without any pulse.
_IDLE = 20
#: The time of one multiply-add in a dense product, and of one call, in sparse multiply-adds.
_DENSE_COST, _CALL_COST = 0.03, 2e4
#: A dense exponential is taken at once up to this cost, which is about a tenth of a second.
_AT_ONCE = 1e8
#: The most numbers in the outputs of one dense exponential.
_MOST_HELD = 2**23


def packed(
    equation: Equation, state: Factors | csr_array, permutations: Sequence[Index] = ()
) -> Packed:
    """Return a density matrix in the shortest form that the equation keeps."""
    starts = (
        np.flatnonzero(state.populations()) if isinstance(state, Factors) else state.nonzero()[0]
    )
    states = liouvillian.reachable_states(equation, starts, permutations)
    rho: Complex = np.zeros((len(states),) * 2, complex)
    if isinstance(state, Factors):
        for z, weights in state.lifted():
            rho += z[states] * weights @ z[states].conj().T
    else:
        rho += state[states][:, states].toarray()
    local = [states.searchsorted(image[states]) for image in permutations]
    packing = Packing(equation.size, states, liouvillian.support(equation, states, rho != 0), local)
    return Packed(packing, packing.pack(rho))


def packed_ket(equation: Equation, psi: Complex) -> Packed:
    """Return the same for the ket of a closed system."""
    states = liouvillian.reachable_states(equation, np.flatnonzero(psi), ())
    packing = KetPacking(equation.size, states)
    return Packed(packing, packing.pack(psi[states]))


class Whole:
    """Carries a packed state from the time t on."""

    name = "whole"

    def __init__(self, equation: Equation, state: Packed, t: float):
        self.equation = equation
        self.packing = state.packing
        self.rank = state.rank
        self.system = liouvillian.linear(equation, state.packing)
        (apply,) = self.system.at(np.array([t]))
        self.radius = spectral_radius(apply, fixed_rng().normal(size=len(state.y)))
        self.longest = _STABLE / self.radius if self.radius else np.inf
        self.integrator = Integrator(self.system, EIGHTH_ORDER, state.y, self.longest / 10)
        self.method = "none"
        self.work = 0.0
        self.parts = list[Index]()
        if equation.constant and isinstance(self.system, liouvillian.Assembled):
            self.parts = exponential.coupled_parts(self.system.terms[0], state.y)

    def __copy__(self) -> "Whole":
        """Return a copy that goes on by itself. No array is ever changed in place."""
        twin = object.__new__(Whole)
        vars(twin).update(vars(self), integrator=copy(self.integrator))
        return twin

    @property
    def state(self) -> Packed:
        return Packed(self.packing, self.packing.normalised(self.integrator.y))

    def forget_operators(self) -> None:
        """Take note that the operators have changed."""
        self.integrator.first = None

    def advance(
        self, budget: Budget, schedule: Schedule, stop: float, counts: Counter[str]
    ) -> Iterator[tuple[float, Packed, float]]:
        """Take one step towards `stop`. Return the output times in it, with the state and χ."""
        start = budget.t
        stepped = self.equation.drive.stepped
        budget.step_ceiling = _CONSTANT_TOL if stepped else _DRIVEN_TOL
        if not stepped and not (idle := self._idle(budget, schedule, stop, counts["steps"])):
            self.method, ys = "Runge-Kutta", self._runge_kutta(budget, schedule, stop, counts)
        elif self.equation.constant and self._dense_wins(stop - start, len(schedule.times)):
            self.method = "dense exponential" if self.equation.jumps else "eigenvectors"
            ys = self._dense(budget, schedule, stop)
        else:
            self.method = "Krylov"
            ys = self._krylov(budget, schedule, stop if stepped else idle + start, counts)
        if not np.isfinite(self.integrator.y).all():
            raise FloatingPointError(f"Rounding has swamped the state by t = {budget.t:g}.")
        fastest = max(self.radius, self.equation.fastest)
        budget.untruncated += EPSILON * (fastest * (budget.t - start) + self.rank)
        times = schedule.outputs(start, budget.t).tolist()
        packing = self.packing
        return ((t, Packed(packing, packing.normalised(y)), 0.0) for t, y in zip(times, ys))  # noqa: B905

    def _idle(self, budget: Budget, schedule: Schedule, stop: float, steps: int) -> float:
        """Return a time for which a drive stays constant, if that is far longer than a step."""
        if self.method != "Krylov" and (steps % _IDLE or self.integrator.h < self.longest):
            return 0.0
        t, found, span = budget.t, 0.0, _IDLE * self.longest
        while t + span < min(stop, schedule.around(t)[1], t + _IDLE**2 * self.longest):
            if schedule.variation(t, t + span) > budget.step_allowance(span) / _IDLE:
                break
            found, span = span, 3 * span
        return found

    def _dense_wins(self, span: float, outputs: int) -> bool:
        """Return whether dense matrices cost less than Krylov steps over this span.

        Those may reach a steady state early, so a dear exponential waits until they cost as much.
        """
        krylov = (20 + self.radius * span) * (self.system.work + _CALL_COST)
        if not self.equation.jumps:
            size = len(self.packing.states)
            return bool(_DENSE_COST * size**2 * (50 * size + 8 * outputs * self.rank) < krylov)
        sizes = np.array([len(part) for part in self.parts], float)
        products = 13 + np.log2(1 + self.radius * span)
        dense = products * (_DENSE_COST * sizes**2 * (sizes + outputs) + _CALL_COST).sum()
        return bool(0 < dense < min(krylov, _AT_ONCE + self.work))

    @cached_property
    def _eigenstates(self) -> tuple[Real, Complex]:
        return np.linalg.eigh(self.packing.inside(self.equation.operators[0][0]).toarray())

    def _dense(self, budget: Budget, schedule: Schedule, stop: float) -> Iterable[Real]:
        y, packing = self.integrator.y, self.packing
        times = schedule.outputs(budget.t, stop)[: 1 + _MOST_HELD // len(y)]
        ys = np.zeros((len(times), len(y)))
        taus = times - budget.t
        if self.equation.jumps:
            for part in self.parts:
                A = self.system.terms[0][part][:, part].toarray()
                ys[:, part] = exponential.propagate(A, y[part], taus)
        else:
            energies, V = self._eigenstates
            is_ket = isinstance(packing, KetPacking)
            start = dagger(V) @ (packing.unpack(y) if is_ket else packing.unpack(y) @ V)
            for i, phases in enumerate(np.exp(-1j * taus[:, None, None] * energies[:, None])):
                state = V @ (phases * start)
                ys[i] = packing.pack(state if is_ket else state @ (phases.conj() * dagger(V)))
        self.integrator.y = ys[-1].copy()
        budget.advance(float(times[-1]), 0.0)
        return ys

    def _krylov(
        self, budget: Budget, schedule: Schedule, stop: float, counts: Counter[str]
    ) -> Iterable[Real]:
        stop = min(stop, schedule.around(budget.t)[1])
        start = budget.t
        system = self.system
        span = stop - budget.t
        rate = budget.step_allowance(span) / span / system.to_distance
        (apply,) = system.at(np.array([start + span / 2]))
        step = exponential.krylov_step(apply, self.integrator.y, span, rate, self.packing.envelope)
        end = stop if step.span >= span else start + step.span
        (self.integrator.y,) = step.at(np.array([end - start]))
        self.forget_operators()
        counts["evaluations"] += len(step.H)
        self.work += len(step.H) * (system.work + _CALL_COST)
        # An estimate far below the aim is not to be trusted to its last digits.
        error = system.to_distance * max(step.error, rate * step.span)
        budget.untruncated += error
        budget.advance(end, error)
        return step.at(schedule.outputs(start, end) - start)

    def _runge_kutta(
        self, budget: Budget, schedule: Schedule, stop: float, counts: Counter[str]
    ) -> Iterable[Real]:
        start = budget.t
        noisy = self.integrator.noisy  # The large weights of the eighth order would amplify noise.
        self.integrator.method = FIFTH_ORDER if noisy else EIGHTH_ORDER
        self.integrator.h = min(self.integrator.h, self.longest / (_NOISY if noisy else 1))
        step, error = self.integrator.step(budget, schedule, stop, counts)
        budget.untruncated += error
        return map(step.inside, (schedule.outputs(start, budget.t) - start) / (budget.t - start))
