"""⟨A B(τ) C⟩ = Tr[B exp(Lτ)(CρA)] in a steady state ρ, which is the quantum regression theorem.

A `Model` makes that a short sum of exponentials, and so gives every delay and frequency at once.
"""

from typing import Any, NamedTuple

import numpy as np

from ..backend import Complex, Real, column_weights, dagger
from ..linear import exponential
from ..problem.equation import UNDERFLOW
from ..problem.factors import Factors
from .bases import mixture
from .equation import ROUGH
from .model import Model

#: A larger model takes seconds to diagonalise, at every check.
_MOST_LINES = 400
#: The vectors added between two checks, as a share of those there are.
_GROWTH = 0.15
#: The share of the allowed error that is left to the model, since a faint line errs by far more.
_MODEL_SHARE = 0.1
#: Hidden modes and dim responses are looked for down to this share of the rate and of the source.
_FAINTEST = 1e-6
#: A correlation, or a spectrum, below this share of its largest value counts as that large.
_RANGE = 1e-6, 1e-10
#: The ratio of successive times over which the visited states are averaged.
_TIME_RATIO = 30
#: The weight, against 1 for the steady state, of the few states that only guide a basis.
_PROBE_WEIGHT = 0.02
#: Rounding, as some hundred operations amplify it.
NOISE = 1e-14


class Question(NamedTuple):
    """The delays of a correlation, or the frequencies of a spectrum, and the accuracy aimed for."""

    points: Real
    spectrum: bool
    tol: float  # Relative to the largest value.
    pointwise: Real | float  # Relative to each value itself. It may be infinite.

    def allowed(self, values: Complex) -> Real:
        """Return the error allowed in each of these values."""
        largest = np.abs(values).max() + UNDERFLOW
        own = np.abs(values).clip(_RANGE[self.spectrum] * largest)
        return np.minimum(self.tol * largest, self.pointwise * own)


class Response:
    """The answer within one `Frozen` equation. `chain` has A, B and C in its single block.

    Attributes
    ----------
    values : array
        A spectrum leaves out the δ(ω) that the `coherent` part makes.
    reach : float
        The size that the rest of the correlation would have if B saw all of CρA.
    lifetime : float
        That of the lines, as far as the question resolves it.
    """

    def __init__(self, space: Any, rho: Real, chain: list[Any], question: Question):
        self.space = space
        self.chain = chain
        self.question = question
        self.rho = space.matrix(rho)
        A, B, C = chain
        kicked = space.single(C @ self.rho @ A)
        self.readout = space.single(B @ np.eye(len(self.rho)))
        self.source = kicked - (space.trace @ kicked) * rho
        self.coherent = (space.trace @ kicked) * (self.readout @ rho)
        self.reach = np.linalg.norm(self.source) * abs(self.readout).max()
        self.lifetime = 1 / space.rate
        self._offset = self.coherent * (not question.spectrum)
        self.values = np.full(len(question.points), self._offset)
        if self.reach and not self._by_lines():
            self.values = self._by_solves() if question.spectrum else self._by_steps()

    @property
    def unit(self) -> float:
        """The values that a correlation of size 1 gives."""
        return self.lifetime if self.question.spectrum else 1.0

    @property
    def noise(self) -> float:
        """The error that rounding may leave in the values."""
        return NOISE * (abs(self.readout) @ abs(self.source) + abs(self.coherent)) * self.unit

    def _by_lines(self) -> bool:
        """Enlarge a model until its values settle, and return whether they do."""
        model = Model(self.space)
        question = self.question
        strength = np.linalg.norm(self.source)
        model.add(self.source)
        while len(model.V) < _MOST_LINES:
            before = self.values
            poles, modes = model.modes()
            modes *= np.linalg.solve(modes, model.V @ self.source)
            weights = model.V @ self.readout @ modes
            if question.spectrum:
                shifts = 1j * question.points
                self.values = 2 * (weights @ (1 / (shifts - poles[:, None]))).real
            else:  # Each pole is mirrored, to as near the axis as the longest delay resolves.
                shifts = 1j * poles.imag + np.maximum(-poles.real, 1 / (question.points[-1] or 1))
                shifts = np.append(
                    shifts, shifts + 2j * shifts.real
                )  # One point proves too little.
                self.values = weights @ np.exp(np.outer(poles, question.points)) + self._offset
            times = 1 / (shifts - poles[:, None])
            sizes = abs(weights) + UNDERFLOW
            self.lifetime = np.average(abs(times).max(axis=1), weights=sizes)
            solutions = modes @ times / strength
            R = np.linalg.qr(model.residuals(np.eye(len(poles))).T, "r")
            # Near s = 0, a slow mode that is still hidden in the residual would be magnified. And
            # the less B sees of the source, the less may be left.
            allowed = np.clip(abs(shifts) ** 2 * column_weights(solutions), _FAINTEST**2, 1)
            seen = min(sizes.sum(), abs(self.values).max() / self.unit) / self.reach
            allowed *= (question.tol * np.clip(seen, _FAINTEST, 1)) ** 2
            mirrored = (model.H @ modes - modes * poles) @ times / strength
            residuals = np.sqrt(column_weights(np.vstack([R @ solutions, mirrored])) / allowed)
            changes = abs(self.values - before)
            changes /= _MODEL_SHARE * question.allowed(self.values) + self.noise
            if max(changes.max(), residuals.max()) <= 1:
                return True
            # The steps are spread over the shifts as the need is.
            need = np.maximum(residuals, changes if question.spectrum else 0).clip(max=1e3).cumsum()
            quantiles = np.linspace(0, need[-1], 4 + int(_GROWTH * len(poles)), endpoint=False)
            chosen = np.unique(need.searchsorted(quantiles[1:]))
            steps = map(
                self.space.between_jumps, shifts[chosen], model.residuals(solutions[:, chosen])
            )
            if not sum(map(model.add, steps)):
                return bool(residuals.max() <= 1)
        return False

    def _by_solves(self) -> Real:
        """Return the spectrum from a linear solve at each frequency."""
        solutions = (
            self.space.solve(1j * w, self.source, NOISE * 100) for w in self.question.points
        )
        return 2 * np.real([self.readout @ x for x in solutions])

    def _by_steps(self) -> Complex:
        """Return the correlation from time steps."""
        delays = self.question.points
        values = list[complex]()
        t = 0.0
        y = np.append(self.source.real, self.source.imag)
        rate = 1e3 * NOISE * np.linalg.norm(y) / (delays[-1] or 1)

        def apply(y: Real) -> Real:
            return np.concatenate(list(map(self.space.apply, np.split(y, 2))))

        while len(values) < len(delays):
            step = exponential.krylov_step(apply, y, delays[-1] + 1 / self.space.rate - t, rate)
            later = delays[len(values) :] - t
            *ys, y = step.at(np.append(later[later <= step.span], step.span))
            values += [x.reshape(2, -1) @ self.readout @ [1, 1j] for x in ys]
            t += step.span
        return np.array(values) + self._offset

    def visited(self) -> tuple[Factors, float]:
        """Return time averages of CρC† and A†ρA in a `Subspace`, and the weight that these lose.

        exp(Lτ)(CρA) is a block of a positive matrix whose diagonal blocks evolve from those two. So
        it stays within the states that they visit.
        """
        space = self.space
        rho = self.rho
        start = 0 * self.space.trace
        for kick in (self.chain[2], dagger(self.chain[0])):
            mean = np.vdot(rho, kick)
            centred = kick - mean * np.eye(len(rho))
            if (weight := np.vdot(centred, centred @ rho).real) > 10 * NOISE * abs(mean) ** 2:
                start += space.single(centred @ rho @ dagger(centred)).real / weight
        shift = 1 / self.lifetime
        averages = list[Real]()
        while not averages or shift < space.rate:
            averages.append(
                start + space.solve(shift, space.apply(start), ROUGH * self.question.tol**2)
            )
            shift *= _TIME_RATIO
        return space.spectrum(sum(averages))[0], space.leak(averages[0]) * self.lifetime


def first_guide(rho: Factors, chain: list[Any], count: int) -> Factors:
    """Return up to `count` states of each kind that matter at delay 0, weighted by how much.

    An eigenstate of ρ matters by its shares of the kicked state and of ⟨ABC⟩. A few images under
    ABC, C† and C†² lead the basis to the photons of a dim source, however rare.
    """
    m, guide = rho.root()[0, 0], rho.heaviest(0)
    for A, B, C in (chain, list(map(dagger, chain[::-1]))):
        kicked = C @ m
        raised = dagger(C) @ m[:, [rho.weights.argmax()]]
        probed = A @ (B @ kicked)
        mean = np.vdot(m, kicked)
        kicked -= mean * m
        shares = [abs(np.vecdot(m.T, probed.T))]
        if column_weights(kicked).sum() > 10 * NOISE * abs(mean) ** 2:
            shares.append(column_weights(kicked))
            guide = guide.joined(mixture(kicked).heaviest(count))
        importance = np.sum([own / (own.sum() or 1) for own in shares], axis=0)
        guide = guide.joined(rho.weighted(importance).heaviest(count))
        for x in (probed, raised, dagger(C) @ raised):
            guide = guide.joined(mixture(x, _PROBE_WEIGHT).heaviest(4))
    return guide
