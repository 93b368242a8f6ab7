"""⟨A B(τ) C⟩ = Tr[B exp(Lτ)(CρA)] in a steady state ρ, which is the quantum regression theorem.

A `Model` makes that a short sum of exponentials, and so gives every delay and frequency at once.
"""

from typing import Any, NamedTuple

import numpy as np

from ..backend import Complex, Real, dagger
from ..linear import exponential
from ..problem.factors import Factors
from .bases import mixture
from .equation import ROUGH, Frozen
from .model import Model
from .subspace import Subspace

#: A larger model takes seconds to diagonalise, at every check.
_MOST_LINES = 400
#: The share by which the model grows between two checks.
_GROWTH = 0.3
#: The share of the allowed error that is left to the model, since a faint line errs by far more.
_MODEL_SHARE = 0.1
#: A correlation or a spectrum below this share of its largest value counts as that large.
_RANGE = {False: 1e-6, True: 1e-10}
#: Rounding, as some hundred operations amplify it.
NOISE = 1e-14


class Question(NamedTuple):
    """The delays of a correlation, or the frequencies of a spectrum, and the accuracy aimed for."""

    points: Real
    spectrum: bool
    tol: float  # Relative to the largest value.
    pointwise: Real | float = np.inf  # Relative to each value itself.

    def allowed(self, values: Complex) -> Real:
        """Return the error allowed in each of these values."""
        largest = np.abs(values).max()
        own = self.pointwise * np.abs(values).clip(_RANGE[self.spectrum] * largest + 1e-300)
        return np.minimum(self.tol * largest, own)


class Response:
    """The answer within one equation, whose `refill` is ρ. `chain` has A, B and C in its basis.

    Attributes
    ----------
    values : array
        A spectrum leaves out the δ(ω) that the `coherent` part makes.
    lifetime : float
        Of the lines, as far as the question resolves it.
    noise : float
        The error that rounding may leave in the values.
    """

    def __init__(self, space: Frozen, rho: Real, chain: list[Any], question: Question) -> None:
        (A, B, C), self.question, self.space = chain, question, space
        (self.rho,), self.chain = space.matrices(rho).values(), chain
        kicked = space.vector({(0, 0): C @ self.rho @ A})
        self.readout = space.vector({(0, 0): B @ np.eye(len(self.rho))})
        self.source = kicked - (space.trace @ kicked) * rho
        self.coherent = (space.trace @ kicked) * (self.readout @ rho)
        self.offset, self.lifetime = self.coherent * (not question.spectrum), 1 / space.rate
        self.values, self.reach = (
            np.full(len(question.points), self.offset),
            np.linalg.norm(self.source),
        )
        if self.reach and not self._by_lines():
            self.values = self._by_solves() if question.spectrum else self._by_steps()
        self.values = self.values.real if question.spectrum else self.values

    @property
    def noise(self) -> float:
        seen = np.abs(self.readout) @ np.abs(self.source) + abs(self.coherent)
        return NOISE * seen * (self.lifetime if self.question.spectrum else 1)

    def _by_lines(self) -> bool:
        """Enlarge a model until its values settle, and return whether they do."""
        model, question, space = Model(self.space), self.question, self.space
        model.add(self.source)
        while 0 < len(model.V) < _MOST_LINES:
            (poles, modes), before = model.modes(), self.values
            poles -= NOISE * space.rate / 100
            shares = np.linalg.solve(modes, model.V @ self.source)
            weights = (model.V @ self.readout) @ modes * shares
            if question.spectrum:
                shifts = 1j * question.points
                self.values = 2 * (1 / np.subtract.outer(shifts, poles) @ weights).real
            else:  # The mirror image of each pole, as near the axis as the longest delay resolves.
                shifts = 1j * poles.imag + np.maximum(-poles.real, 1 / (question.points[-1] or 1))
                self.values = np.exp(np.outer(question.points, poles)) @ weights + self.offset
            times = 1 / (shifts - poles[:, None])
            self.lifetime = (
                np.abs(times).max(axis=1) @ np.abs(weights) / (np.abs(weights).sum() or 1)
                or self.lifetime
            )
            solutions = modes * shares @ times
            R = np.linalg.qr(model.residuals(np.eye(len(poles))).T, "r")
            residuals = np.linalg.norm(R @ solutions, axis=0) / self.reach
            # Near s = 0, a slow mode that is still hidden in the residual would be magnified. And
            # the less B sees of the source, the less may be left.
            residuals /= np.clip(
                np.abs(shifts) * np.linalg.norm(solutions, axis=0) / self.reach, 1e-6, 1
            )
            seen = np.abs(weights).sum() / (self.reach * np.abs(self.readout).max() or 1)
            residuals /= question.tol * np.clip(seen, 1e-6, 1) ** 0.5
            changes = np.abs(self.values - before) / (
                _MODEL_SHARE * question.allowed(self.values) + self.noise + 1e-300
            )
            if max(changes.max(), residuals.max()) <= 1:
                return True
            need = np.cumsum(
                np.maximum(residuals, changes if question.spectrum else 0).clip(1e-9, 1e3)
            )
            count = max(3, int(_GROWTH * len(model.V) / 2))
            chosen = np.unique(need.searchsorted(need[-1] * (np.arange(count) + 0.5) / count))
            steps = map(space.between_jumps, shifts[chosen], model.residuals(solutions[:, chosen]))
            if not sum(map(model.add, steps)):
                return bool(residuals.max() <= 1)
        return not len(model.V)

    def _by_solves(self) -> Real:
        values = []
        for shift in 1j * self.question.points:
            x = self.space.solve(shift, self.source, 1e-7)
            x += self.space.solve(shift, self.source - shift * x + self.space.apply(x), 1e-7)
            values.append(self.readout @ x)
        return 2 * np.real(values)

    def _by_steps(self) -> Complex:
        delays, values = self.question.points, np.full(len(self.question.points), self.offset)
        for phase, y in ((1, self.source.real), (1j, self.source.imag)):
            t, rate = 0.0, 1e3 * NOISE * self.reach / (delays[-1] or 1)
            values[delays == 0] += phase * (self.readout @ y)
            while t < delays[-1] and y.any():
                step = exponential.krylov_step(
                    self.space.apply, y, delays[-1] - t, rate, lambda *_: np.inf
                )
                end = delays[-1] if step.span >= delays[-1] - t else t + step.span
                passed = (t < delays) & (delays <= end)
                *ys, y = step.at(np.append(delays[passed], end) - t)
                values[passed] += phase * np.array([self.readout @ x for x in ys])
                t = end
        return values

    def visited(self) -> tuple[Factors, float]:
        """Return time averages of CρC† and A†ρA in a basis, and the weight that these lose.

        exp(Lτ)(CρA) is a block of a positive matrix whose diagonal blocks evolve from those two. So
        it stays within the states that they visit.
        """
        space, rho, (A, _, C) = self.space, self.rho, self.chain
        assert isinstance(space, Subspace)
        start, shift, averages = np.zeros(len(space.trace)), 1 / self.lifetime, []
        for kick in (C, dagger(A)):
            centred = kick - (mean := np.vdot(rho, kick)) * np.eye(len(rho))
            if (weight := np.vdot(centred, centred @ rho).real) > 10 * NOISE * abs(mean) ** 2:
                start += space.vector({(0, 0): centred @ rho @ dagger(centred)}).real / weight
        while not averages or shift < space.rate:
            averages.append(
                start + space.solve(shift, space.apply(start), ROUGH * self.question.tol**2)
            )
            shift *= 30
        return space.spectrum(np.sum(averages, axis=0))[0], space.leak(averages[0]) * self.lifetime


def first_guide(rho: Factors, chain: list[Any], count: int) -> Factors:
    """Return the states that matter to the correlation at delay 0, weighted by how much.

    An eigenstate of ρ matters by its shares of the kicked state and of ⟨ABC⟩. A few images under
    ABC, C† and C†² lead the basis to the photons of a dim source, however rare.
    """
    m, guide = rho.root()[0, 0], rho.weighted(0 * rho.weights)
    for A, B, C in (chain, [dagger(operator) for operator in chain[::-1]]):
        kicked, top = C @ m, dagger(C) @ m[:, [rho.weights.argmax()]]
        probed, mean = A @ (B @ kicked), np.vdot(m, kicked)
        kicked, shares = kicked - mean * m, [np.abs(np.vecdot(m, probed, axis=0))]
        if np.linalg.norm(kicked) ** 2 > 10 * NOISE * abs(mean) ** 2:
            shares.append(np.linalg.norm(kicked, axis=0) ** 2)
            guide = guide.joined(mixture(kicked[:, np.argsort(-shares[1])[:count]]))
        guide = guide.joined(
            rho.weighted(sum(own / (own.sum() or 1) for own in shares)).heaviest(count)
        )
        for x in (probed[:, np.argsort(-np.linalg.norm(probed, axis=0))[:4]], top, dagger(C) @ top):
            guide = guide.joined((faint := mixture(x)).weighted(0.02 * faint.weights))
    return guide.select(guide.weights > 0)
