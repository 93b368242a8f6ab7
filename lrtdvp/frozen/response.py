"""⟨A B(τ) C⟩ = Tr[B exp(Lτ)(CρA)] in a steady state ρ, which is the quantum regression theorem.

A `Model` makes that a short sum of exponentials, and so gives every delay and frequency at once.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..backend import Complex, Real, column_products, column_weights, dagger, host, norm, qr
from ..linear import krylov_step
from ..problem import UNDERFLOW, Factors
from .equation import ROUGH, Model
from .growth import mixture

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
    pointwise: Real  # Relative to each value itself. It may be infinite.

    def allowed(self, values: Complex) -> Real:
        """Return the error allowed in each of these values."""
        largest = abs(values).max() + UNDERFLOW
        own = abs(values).clip(_RANGE[self.spectrum] * largest)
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

    def __init__(self, space: Any, rho: Real, chain: list, question: Question):
        self.space = space
        self.question = question
        self.rho = space.matrix(rho)
        A, B, C = chain
        self._kicks = C, dagger(A)
        kicked = space.single(C @ self.rho @ A)
        self.readout = space.single(B @ np.eye(len(self.rho)))
        mean = space.trace @ kicked
        self.source = kicked - mean * rho
        self.coherent = mean * (self.readout @ rho)
        self.reach = norm(self.source) * abs(self.readout).max()
        self.lifetime = 1 / space.rate
        self.values = 0 * question.points + (0j if question.spectrum else self.coherent)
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
        points, is_spectrum, tol, _ = self.question
        model.add(self.source)
        while len(model.V) < _MOST_LINES:
            before = self.values
            poles, modes = model.lines(self.source)
            weights = host(model.V @ self.readout) @ modes
            if is_spectrum:
                shifts = 1j * points
            else:  # Each pole is mirrored, to as near the axis as the longest delay resolves.
                shifts = 1j * poles.imag + np.maximum(-poles.real, 1 / (points[-1] or 1))
                # One point proves too little.
                shifts = np.append(shifts, shifts + 2j * shifts.real)
                self.values = weights @ np.exp(np.outer(poles, points)) + self.coherent
            times = 1 / (shifts - poles[:, None])
            if is_spectrum:
                self.values = 2 * (weights @ times).real
            sizes = abs(weights) + UNDERFLOW
            self.lifetime = sizes @ abs(times).max(1) / sizes.sum()
            times /= norm(self.source)
            solutions = modes @ times
            # Near s = 0, a slow mode that is still hidden in the residual would be magnified. And
            # the less B sees of the source, the less may be left.
            allowed = tol * (abs(shifts) * norm(solutions, axis=0)).clip(_FAINTEST, 1)
            seen = min(sizes.sum(), abs(self.values).max() / self.unit) / self.reach
            allowed *= np.clip(seen, _FAINTEST, 1)
            R = host(qr(model.residuals(np.eye(len(poles))).T, "r"))
            mirrored = (model.H @ modes - modes * poles) @ times
            residuals = norm(np.vstack([R @ solutions, mirrored]), axis=0) / allowed
            changes = abs(self.values - before)
            changes /= _MODEL_SHARE * self.question.allowed(self.values) + self.noise
            if max(changes.max(), residuals.max()) <= 1:
                return True
            # The steps are spread over the shifts as the need is.
            need = np.maximum(residuals, changes if is_spectrum else 0).clip(max=1e3).cumsum()
            quantiles = np.linspace(0, need[-1], 4 + int(_GROWTH * len(poles)), False)
            chosen = np.unique(need.searchsorted(quantiles[1:]))
            left = model.residuals(solutions[:, chosen])
            if not sum(map(model.add, map(self.space.between_jumps, shifts[chosen], left))):
                return residuals.max() <= 1
        return False

    def _by_solves(self) -> Real:
        """Return the spectrum from a linear solve at each frequency."""
        shifts = 1j * self.question.points
        return 2 * np.real(
            [self.readout @ self.space.solve(s, self.source, 100 * NOISE) for s in shifts]
        )

    def _by_steps(self) -> Complex:
        """Return the correlation from time steps."""
        delays = self.question.points
        values: list = []
        t = 0.0
        y = self.source.view(float)
        rate = 1e3 * NOISE * norm(y) / (delays[-1] or 1)
        while len(later := delays[len(values) :] - t):
            span = later[-1] + 1 / self.space.rate
            step = krylov_step(
                lambda y: self.space.apply(y.view(complex)).view(float), y, span, rate
            )
            *ys, y = step.at(np.append(later[later <= step.span], step.span))
            values += (self.readout @ x.view(complex) + self.coherent for x in ys)
            t += step.span
        return np.array(values)

    def visited(self) -> tuple:
        """Return time averages of CρC† and A†ρA in a `Subspace`, and the weight that these lose.

        exp(Lτ)(CρA) is a block of a positive matrix whose diagonal blocks evolve from those two. So
        it stays within the states that they visit.
        """
        space = self.space
        rho = self.rho
        start = 0 * space.trace
        for kick in self._kicks:
            mean = np.vdot(rho, kick)
            centred = kick - mean * np.eye(len(rho))
            kicked = space.single(centred @ rho @ dagger(centred)).real
            if (weight := space.trace @ kicked) > 10 * NOISE * abs(mean) ** 2:
                start += kicked / weight
        shift = 1 / self.lifetime
        averages: list = []
        while not averages or shift < space.rate:
            averages.append(
                start + space.solve(shift, space.apply(start), ROUGH * self.question.tol**2)
            )
            shift *= _TIME_RATIO
        return space.spectrum(sum(averages)), space.leak(averages[0]) * self.lifetime


def first_guide(rho: Factors, chain: list, count: int) -> Factors:
    """Return up to `count` states of each kind that matter at delay 0, weighted by how much.

    An eigenstate of ρ matters by its shares of the kicked state and of ⟨ABC⟩. A few images under
    ABC, C† and C†² lead the basis to the photons of a dim source, however rare.
    """
    m = rho.root()[0, 0]
    parts = []
    for A, B, C in chain, map(dagger, chain[::-1]):
        kicked = C @ m
        raised = dagger(C) @ m[:, [rho.weights.argmax()]]
        probed = A @ (B @ kicked)
        mean = np.vdot(m, kicked)
        kicked -= mean * m
        shares = [abs(column_products(m, probed))]
        if norm(kicked) ** 2 > 10 * NOISE * abs(mean) ** 2:
            shares.append(column_weights(kicked))
            parts.append(mixture(kicked).heaviest(count))
        parts.append(rho.weighted(sum(own / (own.sum() or 1) for own in shares)).heaviest(count))
        parts += (
            mixture(x, _PROBE_WEIGHT).heaviest(4) for x in (probed, raised, dagger(C) @ raised)
        )
    return reduce(Factors.joined, parts)
