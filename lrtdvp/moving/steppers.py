"""What a stepper must provide, and two Runge-Kutta methods. `splitting` has a third stepper."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.integrate import RK45

from .. import kernels
from ..kernels.arrays import Complex, Real
from ..space.onsite import OnSite
from ..stepping import costs
from ..stepping.run import Run
from ..stepping.schedule import Resolved, Schedule
from .equations import Equations
from .step_control import NOISE, PULSE_SHARE, allowance, evenly, raised

#: Where in a step the interpolant is checked: near its worst, and in no simple ratio to the stages.
_CHECK = 0.2113
_MEAN_DEFECT = 0.7  # Over that at the check point. A cubic with the zeros 0, ½ and 1 has 0.65.
_AT_A_ROOT = 2  # A step that starts like √t errs most before that point, and more than it shows.
#: In mid-step, the exponential method's estimate has no margin, so outputs there get this share on
#: top. Even for a single step, that fits into the part of tol that is kept back.
_INSIDE = 0.2

# Chebyshev's nodes in a step, and the last terms of the series through them. A kink can hide from
# any two.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_TAIL = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 8))[-3:]
_AT_A_JUMP = 4  # A step's error over those terms, at worst, for one jump or one kink.

# What the exponential method adds to an evaluation, beside its two rotations:
_COMBINING = 12  # multiply-adds for each variable,
_PYTHON = 1e5  # and this in the unit of `costs`.


class Step(NamedTuple):
    y: Complex  # A new array, never changed afterwards.
    error: float  # Estimated, as a trace distance.
    leak: float  # ∫χ dt, the growth of the rigorous part of the bound.
    interpolation: float = 0.0  # What outputs inside the step may err on top of that.


class Stepper(ABC):
    """Integrates given equations, in steps whose size `MovingBasis.step` chooses.

    The calls come in this order:

    1. `start`, at the present point; again whenever the operators have changed.
    2. `shortened`, `attempt` and `error_ratio`, until a step passes.
    3. `interpolate`, for each output inside that step.
    4. `accept`, and on from 2.

    After `start` and `attempt`, the equations' `chi` and `condition` are those of the point
    reached. A stepper enters its work in `run.counts`, and looks at the operators only within
    `window`. It is made anew when the rank changes or a run resumes, so whatever it learns for
    later steps belongs in a dataclass among `MovingBasis.parts`.
    """

    #: The error estimate scales as this power of the step.
    order: int

    def __init__(self, run: Run, equations: Equations) -> None:
        self.run, self.equations = run, equations
        self.window = (-np.inf, np.inf)
        self.cost = equations.cost

    @abstractmethod
    def start(self, t: float, y: Complex) -> None: ...

    def shortened(self, schedule: Schedule, t: float, end: float, stop: float) -> Resolved:
        """The end of the next step: `end`, or earlier if the step would miss a pulse.

        `stop` is where a step must end in any case.
        """
        end = evenly(t, end, self.run.settings.max_step or np.inf)
        if self.run.generator.constant:
            return Resolved(end)
        missed = PULSE_SHARE * allowance(self.run, end - t)
        return schedule.resolved(self.run.generator.signal, t, end, missed)

    @abstractmethod
    def attempt(self, t: float, h: float) -> Step:
        """Try a step from the present point. Where it overflows, its error is not finite."""

    def error_ratio(self, step: Step, h: float) -> float:
        """Above 1, the step is rejected. The size of the next one follows from this."""
        return step.error / allowance(self.run, h)

    @abstractmethod
    def interpolate(self, fraction: float) -> Complex:
        """The variables at this fraction of the last attempt."""

    @abstractmethod
    def accept(self, y: Complex) -> None:
        """Move to `y`, the end of the last attempt."""

    def inside(self, t: float) -> float:
        """The nearest time within `window`."""
        return min(max(t, self.window[0]), self.window[1])

    def derivative(
        self, t: float, y: Complex, out: Complex, other: Equations | None = None
    ) -> float:
        """That of the stepper's equations, or of some `other` ones."""
        self.run.counts.evaluations += 1
        self.run.counts.work += self.cost
        return (other or self.equations).derivative(self.inside(t), y, out)


class _RungeKutta(Stepper):
    def __init__(self, run: Run, equations: Equations) -> None:
        super().__init__(run, equations)
        self.work = np.empty(equations.size, complex)
        self.stack = np.empty((8, equations.size), complex)
        self.leaks = np.zeros(8)
        self.h = 0.0

    def _signal(self, t: float) -> Complex:
        """[node, term]: what follows K within the step from t. Empty if K is constant."""
        if self.run.generator.constant:
            return np.empty((len(_NODES), 0), complex)
        return self.run.generator.signal((t + self.h * _NODES).clip(*self.window))

    @cached_property
    def _still(self) -> Complex | float:
        """What of the signal has no noise: an operator-valued function holds constant terms too."""
        generator = self.run.generator
        opaque = generator.equation.snapshot
        return generator.signal(np.array([self.run.budget.origin])) if opaque else 0.0

    def _with_roughness(self, signal: Complex, error: float) -> float:
        """The estimate, raised if the operators are not smooth in the step, or too fast for it."""
        if not signal.size:
            return error
        tail = np.abs(_TAIL @ signal).sum(axis=0) - NOISE * np.abs(signal - self._still).max(axis=0)
        return float(raised(error, _AT_A_JUMP * self.h * tail.clip(0).sum()))


class DormandPrince(_RungeKutta):
    """The explicit pair of orders 5 and 4. The stack holds y, then the seven slopes."""

    order = 5

    def _combine(self, start: float, weights: Real, out: Complex) -> Complex:
        row = np.empty(len(weights) + 1)
        row[0], row[1:] = start, self.h * weights
        np.matmul(row, self.stack[: len(row)].view(float), out=out.view(float))
        return out

    def start(self, t: float, y: Complex) -> None:
        self.stack[0] = y
        self.leaks[1] = self.derivative(t, y, self.stack[1])

    def attempt(self, t: float, h: float) -> Step:
        self.h, stack, leaks = h, self.stack, self.leaks
        for i in range(1, 6):
            stage = self._combine(1, RK45.A[i, :i], self.work)
            leaks[i + 1] = self.derivative(t + RK45.C[i] * h, stage, stack[i + 1])
        y = self._combine(1, RK45.B, np.empty_like(self.work))
        leaks[7] = self.derivative(t + h, y, stack[7])
        error = self.equations.distance(self._combine(0, RK45.E, self.work), y)
        error = max(self._defect(t, y), error)
        error = self._with_roughness(self._signal(t), error) + h * abs(RK45.E @ leaks[1:])
        return Step(y, error, h * max(RK45.B @ leaks[1:7], 0))

    def _defect(self, t: float, y: Complex) -> float:
        """How far the interpolant is from solving the equation, at the cost of one evaluation.

        The embedded estimate gives the first slope a weight of 0.001, and the step gives it 0.09.
        It is far too low if that slope is unlike the others, as for a newly seeded state.
        """
        equations, powers = self.equations, np.arange(1, 5)
        at_end, defect = (equations.chi, equations.condition), self.interpolate(_CHECK)
        self.derivative(t + _CHECK * self.h, defect, self.work)
        equations.chi, equations.condition = at_end
        self._combine(0, RK45.P @ (powers * _CHECK ** (powers - 1)), defect)
        self.work *= self.h
        defect -= self.work
        return _MEAN_DEFECT * equations.distance(defect, y)

    def interpolate(self, fraction: float) -> Complex:
        return self._combine(1, RK45.P @ fraction ** np.arange(1, 5), np.empty_like(self.work))

    def accept(self, y: Complex) -> None:
        self.stack[0], self.stack[1], self.leaks[1] = y, self.stack[7], self.leaks[7]


class Krogstad(_RungeKutta):
    """Krogstad's exponential method of order 4, for dy/dt = K₀y + N(t, y).

    It works where K₀ is diagonal. The stack holds y, N at the four stages, N at the end, N at a
    check point, and a stage. The method replaces N by a parabola in time, and the error is
    estimated from how far N lies off it at the end and at the check point. The usual embedded
    estimate uses the end alone, and is blind to a drive that varies too fast for the step.
    """

    order = 4

    def __init__(self, run: Run, equations: Equations, part: OnSite, energy: float) -> None:
        super().__init__(run, equations)
        work = 2 * part.work(equations.layout) + _COMBINING * equations.size
        self.cost += _PYTHON + costs.from_multiply_adds(work)
        self.part, self.layout = part, equations.layout
        self.faded = 0.0  # `OnSite.faded`, in the last step.
        # Frequencies count from the state's energy, since the equations hold its phase still.
        # The extra rate, zero, serves any variables past the factor.
        self.rates = np.append(part.rates + 1j * energy, 0)
        self._remainder_weights = np.array([np.ones_like(self.rates), -self.rates])

    def _combine(self, weights: list[Complex] | Complex, terms: list[int], out: Complex) -> Complex:
        grid = self.layout.grid
        kernels.combine_rows(grid, np.asarray(weights), self.stack, np.array(terms), out)
        return out

    def _evaluate(self, t: float, slot: int, y: Complex | None = None) -> Complex:
        """Put N at the current stage into a slot; return the stage in the original basis."""
        if y is None:
            y = np.empty_like(self.work)
            self.part.rotate(self.layout, self.stack[7], y)
        self.leaks[slot] = self.derivative(t, y, self.work)
        self.part.rotate(self.layout, self.work, self.stack[slot], inverse=True)
        self.stack[slot] = self._combine(self._remainder_weights, [slot, 7], self.work)
        return y

    def _dense(self, fraction: float, phi: Complex, out: Complex) -> Complex:
        power, first, second, third = phi
        second, third = fraction * second, fraction**2 * third
        middle = 2 * second - 4 * third
        weights = [power, first - 3 * second + 4 * third, middle, middle, 4 * third - second]
        return self._combine(weights, [0, 1, 2, 3, 4], out)

    def start(self, t: float, y: Complex) -> None:
        self.part.rotate(self.layout, y, self.stack[7], inverse=True)
        self.stack[0] = self.stack[7]
        self._evaluate(t, 1, y)

    def attempt(self, t: float, h: float) -> Step:
        self.h, stage, c = h, self.stack[7], _CHECK
        power, first, second, _ = kernels.phi_functions(self.rates, h / 2)
        self._combine([power, first], [0, 1], stage)
        self._evaluate(t + h / 2, 2)
        self._combine([power, first - 2 * second, 2 * second], [0, 1, 2], stage)
        self._evaluate(t + h / 2, 3)
        power, first, second, third = phi = kernels.phi_functions(self.rates, h)
        self._combine([power, first - 2 * second, 2 * second], [0, 1, 3], stage)
        self._evaluate(t + h, 4)
        self._dense(c, kernels.phi_functions(self.rates, c * h), stage)
        self._evaluate(t + c * h, 6)
        # The next step sets out from y as a resumed run would, to the last digit.
        y = np.empty_like(self.work)
        self.part.rotate(self.layout, self._dense(1, phi, stage), y)
        self.part.rotate(self.layout, y, stage, inverse=True)
        self._evaluate(t + h, 5, y)

        last = 4 * third - second
        error = self.equations.distance(self._combine([last, -last], [5, 4], self.work), y)
        # A defect changes sign within the step, but may be resonant and add up all the same.
        # Damping shortens the time for which it acts, as far as K still has the damping of K₀.
        signal = self._signal(t)
        self.faded = self.part.faded(signal)
        damping = (-self.rates.real - self.faded).clip(0)
        lasting = h * np.minimum(1 + h * np.abs(self.rates.imag), 3) / (3 + 3 * h * damping) + 0j
        parabola = np.array(
            [1, -(1 - c) * (1 - 2 * c), -2 * c * (1 - c), -2 * c * (1 - c), c * (1 - 2 * c)]
        )
        defect = self._combine(np.outer(parabola, lasting), [6, 1, 2, 3, 4], self.work)
        error += self.equations.distance(defect, y)
        if self.equations.soars(self.stack[0], y):
            error *= _AT_A_ROOT
        # χ is quadratic in a stage's error, so it is taken only where y is accurate.
        leaks, error = self.leaks[[1, 6, 5]], self._with_roughness(signal, error)
        return Step(y, error, h * float(leaks.max()), _INSIDE * error)

    def interpolate(self, fraction: float) -> Complex:
        y = np.empty_like(self.work)
        self._dense(fraction, kernels.phi_functions(self.rates, fraction * self.h), self.work)
        self.part.rotate(self.layout, self.work, y)
        return y

    def accept(self, y: Complex) -> None:
        self.stack[0], self.stack[1], self.leaks[1] = self.stack[7], self.stack[5], self.leaks[5]
