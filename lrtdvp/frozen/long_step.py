"""One step of any length for a constant equation, in a frozen basis.

A `Model` gives ρ(t) as a sum of exponentials. The integral of what that leaves of the equation
bounds its error, and costs the same for any duration.
"""

from typing import Any

import numpy as np

from ..backend import Real, free_memory, host, norm, svd
from ..lowrank import extended, padded
from ..problem import Factors
from .equation import ROUGH, Model, Subspace, trace_norm
from .growth import FEWEST, Growth

#: The error's rate is sampled at times that are this factor apart.
_SPACING = 2.5
#: The shares of the error for the model, and for each state that a basis drops, whose rate may be
#: far above the typical one.
_MODEL_SHARE, _DROPPED = 0.02, 3e-5
#: A larger model takes too long to diagonalise at every step.
_LARGEST_MODEL = 100
#: The search ends if the error has not halved in so many bases. In the first few it may well
#: rise, as each further well is found.
_STALLS, _EXPLORING = 3, 7


class LongStep:
    """The evolution of the state of `basis` inside that basis, for the duration `span`.

    Attributes
    ----------
    times, errors : arrays
        Times from the start of the step on, and the bound on the trace distance at each.
    """

    def __init__(self, growth: Growth, basis: Factors, span: float, aim: float):
        self.space = space = Subspace(growth.now, basis)
        count = 2 + int(np.log(1 + 100 * space.rate * span) / np.log(_SPACING))
        self.times = times = span / _SPACING ** np.arange(count)[::-1]
        self.model = model = Model(space)
        source = space.apply(space.refill)
        widths = np.diff(times, prepend=0)
        added = model.add(source) or model.add(space.trace * range(len(source)))
        while added:
            self.poles, self.modes = model.lines(source)
            residuals = model.residuals(c := self._coordinates(times))
            shares = host(norm(residuals, axis=1)) * widths * basis.rank**0.5
            unsettled = sum(shares) > _MODEL_SHARE * aim and len(c) < _LARGEST_MODEL
            i = shares.argmax()
            added = unsettled and model.add(space.solve(1 / times[i], residuals[i], ROUGH))
        self.ys = space.refill + c.T @ model.V
        slopes = (self.modes @ np.exp(np.outer(self.poles, times))).real.T @ model.V
        rates = []
        for y, slope in zip(self.ys, slopes):
            inside = trace_norm(space.matrices(space.leaking(y) - slope))
            # The model's part counts twice, since it may ring between the samples.
            rates.append(
                inside + space.leak(space.magnitude(y)) / 2 + growth.turning(space.spectrum(y))
            )
        self.shares = np.maximum(rates, rates[:1] + rates[:-1]) * widths
        self.errors = self.shares.cumsum()
        self.error = self.errors[-1]

    def _coordinates(self, times: Any) -> Real:
        return (self.modes / self.poles @ np.expm1(np.multiply.outer(self.poles, times))).real

    def at(self, t: float) -> tuple:
        """Return the state after this time, without any negative weight, and its error."""
        state = self.space.spectrum(self.space.refill + self._coordinates(t) @ self.model.V)
        error = self.errors[self.times[:-1].searchsorted(t)] - state.weights.clip(max=0).sum()
        return state.above(0).normalised(), error


def longest(growth: Growth, state: Factors, span: float, aim: float, cap: float) -> LongStep:
    """Grow a basis around a state in one block until the step errs by `aim`, or no longer gains."""
    basis = padded(growth.now, state, 2)  # A single state leaves a model nothing to hold.
    best = None
    errors = [1.0]
    while True:
        step = LongStep(growth, basis, span, max(aim, errors[-1]))
        best = best if best and best.error <= step.error else step
        errors.append(step.error)
        stalled = len(errors) > _EXPLORING and 2 * step.error > max(errors[-1 - _STALLS : -1])
        if best.error <= aim or stalled or 2e4 * basis.rank**2 > free_memory(growth.device):
            return best
        # Singular vectors find the states in use. A light one may have large coherences.
        space = step.space
        stack = np.hstack([space.matrix(y * t) for y, t in zip(step.ys, step.times)])
        vectors, sizes, _ = svd(stack[state.rank :], False)
        used = vectors[:, sizes * space.rate > _DROPPED * min(best.error, 1)]
        count = max(FEWEST, basis.rank // 10)
        basis = extended(state, basis.z.map(lambda z: z[:, state.rank :]) @ used)
        for y in step.ys[np.argsort(-step.shares)[:4:3]]:
            guide = space.spectrum(y)
            guide = guide.weighted(abs(guide.weights))
            basis = extended(basis, growth.directions(guide, 2 * count, count, len(errors)))
        basis = basis.heaviest(cap)
