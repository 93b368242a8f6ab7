"""Steps of any length for a constant equation, with a bound on their error.

A reduced model gives y(t) = Σ exp(θt) v in closed form. Its residual Ly - dy/dt is a sum of the
same exponentials, and the integral of the residual's norm bounds the error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Complex, Real
from ..space.factors import Factors
from ..space.generator import Generator
from .basis_growth import Growth
from .projected import Subspace, cost, fits, nuclear_norm
from .reduced import Reduced

_STRETCH = 1.05  # Of each interval of the integral over the last: no exponential changes much.
_SAMPLED = 4  # Every so many intervals are enough to find the directions that a curve takes.
_PATH_COST = 100  # Real multiply-adds that a path takes the time of, per interval and mode².
_SHIFT = 3.0  # A shift of this over t suits the time t best.
_RINGING = 3.0  # A mode that turns this much faster than it decays gets a complex shift.

# Shares of the allowance.
_TRANSIENT = 0.1  # What even the shortest leap may use.
_INSIDE = 0.25  # For the reduced model; the rest of a round's aim is for what leaves the basis.
_CLIPPING = 0.08  # For making the state positive.
_DROPPED = 0.02  # For the lightest states at the start.

_PACE = 0.2  # What one round may hope to leave of the error. Finer work in it is wasted.
_OUTFLOWS = 4  # Matrices that one round corrects the basis for.
_SOLVES = 24  # In one round. The next goes on from there.
_ROUNDS = 40  # Twice what eight digits take.
_ROUND_COST = 150  # Evaluations of the projected equation in a typical round.
_PATIENCE = 3  # Rounds over which progress is judged: a single one may well lose ground.
_EXPLORING = 0.1  # Until this share of the effort is spent, slow progress is no reason to stop.
_SPARE_STATES = 32  # Of those dropped at the start, this many stay in the first basis.
_NEGLIGIBLE = 0.01  # Terms below this share of a sum get a crude bound.

Norm = Callable[[Real], float]


class Leap(NamedTuple):
    """`at(τ)` is the state and `error(τ)` bounds its trace distance, for τ up to `span`."""

    span: float
    at: Callable[[float], Factors]
    error: Callable[[float], float]
    work: float  # Complex multiply-adds.


class _Path:
    """A model's solution from its first vector, times `size`, cut into intervals up to `span`."""

    def __init__(self, model: Reduced, size: float, span: float) -> None:
        self.model, (self.values, vectors, residuals) = model, model.ritz()
        start = size * model.vectors[:, 0]
        weights = np.linalg.lstsq(vectors, start, 0)[0]
        self.states, self.residuals = vectors * weights, residuals * weights
        self.offset = self.states.sum(axis=1).real - start
        self.rounding = np.finfo(float).eps * np.abs(weights).sum()

        rates = np.abs(self.values)
        count = np.log(max(1.0, span * rates.max() / (_STRETCH - 1))) / np.log(_STRETCH)
        self.times = np.append(0, span * _STRETCH ** np.arange(-np.ceil(count), 1))
        widths, phases = np.diff(self.times), np.exp(np.outer(self.values, self.times))
        model.spent += _PATH_COST * len(rates) ** 2 * len(widths)
        # [mode, interval]. A mode that turns too fast for an interval counts with its envelope.
        smooth = np.outer(rates, widths) <= 1
        self._ends = phases[:, :-1] * (smooth * widths), phases[:, 1:] * (smooth * widths)
        self._envelopes = np.abs(phases[:, :-1]) * (~smooth * widths)

    def at(self, t: float) -> Real:
        return self.model.expand((self.states @ np.exp(self.values * t)).real)

    def sizes(self, amplitudes: Complex) -> Real:
        """Roughly, the integral of ‖Σ exp(θt) amplitudes‖₂ over each interval."""
        smooth = np.linalg.norm((amplitudes @ self._ends[1]).real, axis=0)
        return smooth + np.linalg.norm(amplitudes, axis=0) @ self._envelopes

    def directions(self, amplitudes: Complex) -> tuple[Real, Real]:
        """Write Σ exp(θt) amplitudes = Σ f(t) d, with the d orthonormal and most of the f small.

        Returns the d as rows, and for each a bound on the integral of |f| over each interval.
        """
        fast = amplitudes * self._envelopes.sum(axis=1)
        samples = (amplitudes @ self._ends[1][:, ::-_SAMPLED]).real
        # The unweighted amplitudes complete the span, and come too faint to turn the rest.
        faint = self.rounding * amplitudes
        columns = np.hstack([samples, fast.real, fast.imag, faint.real, faint.imag])
        rows = np.linalg.svd(columns, full_matrices=False)[0].T
        f = rows @ amplitudes
        ends = [np.abs((f @ end).real) for end in self._ends]
        return rows, np.maximum(*ends) + np.abs(f) @ self._envelopes

    def errors(self, norm: Norm) -> Real:
        """The bound at each of `times`."""
        rows, integrals = self.directions(self.residuals)
        norms = np.array([norm(self.model.expand(row)) for row in rows])
        start = norm(self.model.expand(self.offset)) + self.rounding
        return start + np.append(0, np.cumsum(norms @ integrals))

    def reach(self, errors: Real, allowance: float) -> float:
        """The last time at which the errors are within their share of the allowance."""
        shares = _TRANSIENT + (1 - _TRANSIENT) * self.times / self.times[-1]
        return float(self.times[errors <= allowance * shares].max(initial=0))

    def worst(self, sizes: Real) -> tuple[complex, np.ndarray]:
        """The residual where it weighs most, as a unit vector, and the shift that suits it."""
        t = self.times[1 + sizes.argmax()]
        terms = self.residuals * np.exp(self.values * t)
        lengths = np.linalg.norm(terms, axis=0)
        value, residual = self.values[lengths.argmax()], terms.sum(axis=1).real
        shift: complex = _SHIFT / t
        if abs(value.imag) > max(_RINGING * abs(value.real), _SHIFT / t):
            shift, residual = shift + 1j * value.imag, terms[:, lengths.argmax()]
        return shift, self.model.expand(residual / (np.linalg.norm(residual) or 1))


class _Round:
    """The path from `start` in one frozen basis. `hints` are matrices that it is known to need."""

    def __init__(self, subspace: Subspace, start: Complex, hints: list[Complex]) -> None:
        self.subspace, self.size = subspace, float(np.linalg.norm(start))
        subspace.refill = start  # Returned evenly, leaked weight would keep useless states alive.
        self.model = subspace.reduced()
        for matrix in (start, *hints):
            self.model.add(subspace.pack(matrix))
        #: The path's directions, each times the time that it lasts, and how much of each escapes.
        self.matrices: list[Complex] = []
        self.escapes: list[float] = []

    def _norm(self, y: Real) -> float:
        return 0.5 * self.subspace.norm(y)

    def follow(self, span: float, aim: float) -> None:
        """Extend the model until its path is within `aim`, or else keep the best path."""
        subspace, model, least = self.subspace, self.model, np.inf
        slack = 1.0  # How far the bound has proved to lie above its quick estimate.
        for solved in range(_SOLVES + 1):
            path = _Path(model, self.size, span)
            sizes = path.sizes(path.residuals)
            shift, residual = path.worst(sizes)
            rough = sizes.sum() * (self._norm(residual.real) + self._norm(residual.imag))
            if slack * rough <= aim:
                self.path, self.errors = path, path.errors(self._norm)
                if self.errors[-1] <= aim or not rough:
                    return
                slack = self.errors[-1] / rough
            if rough < least or not solved:
                self.path, least = path, rough
            if solved == _SOLVES or not subspace.improve(model, shift, residual):
                break
        self.errors = self.path.errors(self._norm)

    def count_escapes(self, aim: float, allowance: float) -> None:
        """Add the parts of the residual that leave the basis: QL(ρ)P, QJQ and its return.

        Once the allowance is missed, only the leading ones are counted.
        """
        subspace, self.complete = self.subspace, True
        for row, integrals in zip(*self.path.directions(self.path.states), strict=True):
            rate, weight = subspace.fastest_escape, integrals.sum()
            if rate * weight > _NEGLIGIBLE * aim or not self.matrices:
                B = subspace.unpack(self.model.expand(row))
                self.matrices.append(weight * B)
                if len(self.escapes) > _OUTFLOWS + 1 and self.errors[-1] > allowance:
                    self.complete = False
                    continue
                rate = nuclear_norm(subspace.outside(B)) + subspace.leak(B)
                self.escapes.append(weight * rate)
            self.errors[1:] += rate * np.cumsum(integrals)

    def leap(self, allowance: float, dropped: float, work: float) -> Leap:
        reach = self.path.reach(self.errors, allowance) if self.complete else 0.0
        outputs = _Outputs(self.path, self.subspace, dropped + self.errors)
        return Leap(reach, outputs.at, outputs.error, work)


class _Outputs:
    """The states along a path, made positive. Unlike closures, it lets a solver be pickled."""

    def __init__(self, path: _Path, subspace: Subspace, errors: Real) -> None:
        self.path, self.subspace, self.errors = path, subspace, errors
        self._last: tuple[float, Factors, float] | None = None

    def _positive(self, t: float) -> tuple[Factors, float]:
        """The state at time t, and the weight that was moved to make it positive."""
        if not self._last or self._last[0] != t:
            state = self.subspace.spectrum(self.subspace.unpack(self.path.at(t)))[0]
            kept = state.weights.clip(0) / state.weights.clip(0).sum()
            moved = 0.5 * float(np.abs(kept - state.weights).sum())
            self._last = t, Factors(state.layout, state.z, kept).select(kept > 0), moved
        return self._last[1:]

    def at(self, t: float) -> Factors:
        return self._positive(t)[0]

    def error(self, t: float) -> float:
        return float(np.interp(t, self.path.times, self.errors)) + self._positive(t)[1]


def _hopeless(errors: list[float], allowance: float, rounds: float) -> bool:
    """Whether this many more rounds, at the recent pace, would still miss the allowance."""
    pace = np.log(min(errors[:-_PATIENCE], default=np.inf) / min(errors)) / _PATIENCE
    return not pace * min(rounds, _ROUNDS) > np.log(min(errors) / allowance)


def frozen_leap(
    generator: Generator,
    dims: list[int],
    state: Factors,
    span: float,
    allowance: float,
    cap: int | None,
    effort: float,
    wanted: Callable[[int], float] = lambda rank: 1.0,
) -> Leap:
    """The evolution of `state` over `span`, in a basis that grows until the bound fits.

    The state has unit trace and orthonormal columns. If that would take more than `effort`
    multiply-adds, a rank above `cap` or too much memory, the leap is shorter, and often of span 0.
    While it makes headway, a basis of some rank aims for only the `wanted` share of the allowance.
    """
    order = np.argsort(state.weights, kind="stable")
    spare = _DROPPED * allowance * wanted(state.layout.rank)
    heavy = (np.cumsum(np.abs(state.weights[order])) > spare)[np.argsort(order)]
    fixed, light = state.select(heavy), state.select(~heavy)
    dropped, fixed = float(np.abs(light.weights).sum()), fixed.normalised()
    basis, cap = fixed.joined(light.heaviest(_SPARE_STATES).scaled(0)), cap or generator.basis.size
    nowhere = Leap(0.0, lambda t: state, lambda t: 0.0, 0.0)
    too_dear = _ROUND_COST * cost(generator, basis.layout) > effort
    if too_dear or not len(generator.channels.source) or not fits(generator, basis.layout):
        return nowhere
    growth, rng = Growth(generator, dims), np.random.default_rng(0)
    first = subspace = Subspace(generator, basis)
    start, allowance = first.diagonal(basis.weights), (1 - _CLIPPING - _DROPPED) * allowance
    trial, aim, spent, errors = _Round(first, start, []), max(allowance, _PACE), 0.0, []
    while True:
        trial.follow(span, _INSIDE * aim)
        trial.count_escapes(aim, allowance)
        errors.append(float(trial.errors[-1]))
        last = subspace.spent + trial.model.spent / 4 + growth.spent
        spent, growth.spent = spent + last, 0.0
        rounds = (effort - spent) / last
        judged = spent > _EXPLORING * effort or len(errors) > _ROUNDS / 2
        goal = allowance * wanted(basis.layout.rank)
        if not errors[-1] > goal or rounds < 1 or len(errors) == _ROUNDS:
            break
        if judged and _hopeless(errors, allowance if errors[-1] > allowance else goal, rounds):
            break
        aim = max(goal, _PACE * min(errors[-_PATIENCE:]))
        if sum(trial.escapes) > _INSIDE * aim:
            worst = np.argsort(trial.escapes)[::-1][:_OUTFLOWS]
            escaping = [(trial.matrices[i], 0j) for i in worst]
            basis = growth.adapted(subspace, trial.matrices, escaping, aim, cap, rng, fixed)
        if not fits(generator, basis.layout):
            break
        previous, subspace = subspace, Subspace(generator, basis)
        hints = subspace.carry(previous, trial.matrices)
        trial = _Round(subspace, subspace.carry(first, [start])[0], hints)
    return trial.leap(allowance, dropped, spent)
