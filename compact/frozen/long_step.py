"""One step of any length for a constant equation, in a frozen basis.

A `Model` gives ρ(t) as a sum of exponentials. The integral of what that leaves of the equation
bounds its error, and costs the same for any duration.
"""

from typing import Any

import numpy as np

from ..backend import Complex, Real, fits
from ..problem.factors import Factors
from .equation import ROUGH
from .growth import FEWEST, Growth, extended
from .model import Model
from .subspace import Subspace, trace_norm

#: The error's rate is sampled at times that are this factor apart.
_SPACING = 2.5
#: The shares of the error for the model, and for each state that a basis drops, whose rate may be
#: far above the typical one.
_MODEL_SHARE, _DROPPED = 0.02, 3e-5
#: A larger model takes too long to diagonalise at every step.
_LARGEST_MODEL = 100
#: The search ends if the error has not halved in so many bases.
_STALLS = 3


class LongStep:
    """The evolution of the state of `basis` inside that basis, for the duration `span`.

    Attributes
    ----------
    times, errors : arrays
        Times from the start of the step on, and the bound on the trace distance at each.
    """

    def __init__(self, growth: Growth, basis: Factors, span: float, aim: float, earlier: Any):
        self.space = space = Subspace(growth.now, basis)
        count = 2 + int(np.log(1 + 100 * space.rate * span) / np.log(_SPACING))
        self.times = times = span / _SPACING ** np.arange(count)[::-1]
        self.model = Model(space)
        source = space.apply(space.refill)
        widths = np.diff(times, prepend=0)
        added = self.model.add(source) or self.model.add(space.trace * np.arange(len(source)))
        for y in earlier.ys if earlier else ():
            self.model.add(space.carried(earlier.space, y - earlier.space.refill).real)
        while added:
            self.poles, modes = self.model.modes()
            self.modes = modes * np.linalg.solve(modes, self.model.V @ source)
            residuals = self.model.residuals(self._coordinates(times))
            shares = np.linalg.norm(residuals, axis=1) * widths * basis.rank**0.5
            unsettled = shares.sum() > _MODEL_SHARE * aim and len(self.poles) < _LARGEST_MODEL
            i = shares.argmax()
            added = unsettled and self.model.add(space.solve(1 / times[i], residuals[i], ROUGH))
        self.ys = space.refill + self.model.vectors(self._coordinates(times))
        slopes = self.model.vectors((self.modes @ np.exp(np.outer(self.poles, times))).real)
        rates = []
        for y, slope in zip(self.ys, slopes, strict=True):
            inside = trace_norm(space.matrices(space.leaking(y) - slope)) + space.leak(
                space.magnitude(y)
            )
            rates.append(inside / 2 + growth.turning(space.spectrum(y)[0]))
        self.shares = np.add(rates, [rates[0], *rates[:-1]]) / 2 * widths
        self.errors = self.shares.cumsum()

    def _coordinates(self, times: Real) -> Complex:
        return (self.modes / self.poles @ np.expm1(np.outer(self.poles, times))).real

    def at(self, t: float) -> tuple[Factors, float]:
        """Return the state after this time, without any negative weight, and its error."""
        state = self.space.spectrum(
            self.space.refill + self.model.vectors(self._coordinates(np.array([t])))[0]
        )[0]
        error = self.errors[self.times[:-1].searchsorted(t)] - state.weights.clip(max=0).sum()
        return state.select(state.weights > 0).normalised(), error


def longest(growth: Growth, state: Factors, span: float, aim: float, cap: float) -> LongStep:
    """Grow a basis around a state in one block until the step errs by `aim`, or no longer gains."""
    basis = state
    best = None
    errors = [1.0]
    while True:
        step = LongStep(growth, basis, span, max(aim, errors[-1]), best)
        best = step if not best or step.errors[-1] < best.errors[-1] else best
        space = step.space
        errors.append(best.errors[-1])
        stalled = len(errors) > _STALLS + 1 and 2 * errors[-1] > errors[-1 - _STALLS]
        if errors[-1] <= aim or stalled or not fits(2e4 * basis.rank**2):
            return best
        # Singular vectors find the states in use. A light one may have large coherences.
        stack = np.hstack([space.matrix(y * t) for y, t in zip(step.ys, step.times, strict=True)])
        vectors, sizes, _ = np.linalg.svd(stack[state.rank :], full_matrices=False)
        used = vectors[:, sizes * space.rate > _DROPPED * min(errors[-1], 1)]
        count = max(FEWEST, basis.rank // 10)
        basis = extended(state, {(0, 0): basis.z[0, 0][:, state.rank :] @ used})
        for i in np.argsort(-step.shares)[:4:3]:
            guide = space.spectrum(step.ys[i])[0]
            basis = extended(
                basis,
                growth.directions(
                    guide.weighted(abs(guide.weights)), 2 * count, count, len(errors)
                ).z,
            )
        basis = basis.heaviest(cap)
