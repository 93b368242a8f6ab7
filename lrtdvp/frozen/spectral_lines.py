"""Tr[B exp(Lτ) X] as a short sum of exponentials, which gives every delay and frequency at once.

L is projected on a few matrices. Each new one is the residual of (s - L)⁻¹X at a frequency where
that is still large, times a rough inverse of s - L. This is Davidson's iteration.
"""

from typing import NamedTuple

import numpy as np

from ..kernels import memory
from ..kernels.arrays import Complex, Mask, Real
from .linear import LinearEquation
from .reduced import Reduced

_ALL_AT_ONCE = 130  # Up to this length, diagonalising L is quicker than building a model.
_MOST_LINES = 800  # Diagonalising a larger model takes seconds, at every check.
_BYTES_PER_LINE = 48  # For each entry: a vector and its image, in a store that doubles.
_STEP_COST = 2e6  # Python's share of each line, in multiply-adds that take as long.
_EIG_COST = 60  # Times the cube of the lines: all the checks, and the solves between them.
_LEAST_STEPS = 3  # Between two checks. Each step adds two lines.
_STEPS_PER_LINE = 0.15  # So the model grows by 30% between two checks.
_RESIDUAL_PER_ERROR = 10  # Most of a residual is in matrices that B does not see.
_SLOWEST = 1e-6  # A hidden mode is looked for down to this share of the known ones' rate.
_DIMMEST = 1e-6  # A response is resolved down to this share of what B could see.
_REFINEMENTS, _REDUCTION = 4, 1e-5  # Of a solve at one frequency, and of its residual in each.
_LINES_PER_SOLVE, _AMPLE = 10, 200  # They cost as much; and more lines than these cost far more.
_DAMPING = 0.02  # Keeps the rough inverse away from its own poles, in typical rates.
_FAINT = 1e-9  # Fluctuations below this share of the coherent part need less and less care.
_CANCELLING = 1e9  # Lines this much stronger than their sum leave it too few digits.
_EPSILON = float(np.finfo(float).eps)
_NOISE = 1e-13  # Relative: rounding, as some hundred operations amplify it.
_CLEAR_OF_NOISE = 1e3  # Only a value this many times the noise is judged by its own size.
_BURIED = 1e-14  # Of the coherent peak: what taking it away leaves as an error in a spectrum.
_COHERENT = 1e-3  # A kick that changes the state by less than this share may leave no spectrum.

ROUNDING = "the values may be zero, or lost in rounding"
MANY_LINES = "there are too many spectral lines"


class Delays(NamedTuple):
    """Asks for a correlation."""

    points: Real
    #: If the values have one sign: the error allowed beside the largest value, over that allowed
    #: beside a point's own. Otherwise zero.
    pointwise: Real | float = 0.0

    def values(self, poles: Complex, weights: Complex) -> Complex:
        return np.exp(np.multiply.outer(self.points, poles)) @ weights

    def shifts(self, poles: Complex) -> Complex:
        """Each pole's mirror image, no closer to the axis than the longest delay resolves."""
        return 1j * poles.imag + np.maximum(-poles.real, 1 / (self.points[-1] or 1.0))


class Frequencies(NamedTuple):
    """Asks for a spectrum: twice the real part of the correlation's one-sided transform."""

    points: Real
    pointwise: Real | float = 0.0  # As for `Delays`.

    def values(self, poles: Complex, weights: Complex) -> Real:
        return 2 * (1 / np.subtract.outer(1j * self.points, poles) @ weights).real

    def shifts(self, poles: Complex) -> Complex:
        return 1j * self.points.astype(complex)


Question = Delays | Frequencies
#: A value below this share of the largest counts as that large. Wings fall as a high power of ω.
_RANGE = {Delays: 1e-6, Frequencies: 1e-10}


class Response(NamedTuple):
    """readout @ exp(Lτ) source. Real vectors stand for Hermitian matrices."""

    equation: LinearEquation
    steady: Real
    source: Complex
    readout: Complex

    def traceless(self, x: Complex) -> Complex:
        """Without the part that stays for ever."""
        return x - (self.equation.trace_row @ x) * self.steady


class Answer(NamedTuple):
    """The values, and what is needed to judge them."""

    fluctuation: np.ndarray
    coherent: complex = 0j  # Constant in a correlation. A spectrum leaves its δ(ω) out.
    scale: float = 0.0  # What the values would come to if B saw all of X.
    lifetime: float = 0.0  # Of the lines, as far as the question resolves it.
    unit: float = 1.0  # The values that a correlation of size 1 gives.
    error: float = 0.0
    obstacle: str = ""  # What keeps the error from being smaller.
    peak: float = 0.0  # The coherent part that a spectrum leaves out, on the scale of its values.

    @classmethod
    def nothing(cls, question: Question) -> "Answer":
        return cls(question.values(*np.empty((2, 0), complex)))

    @property
    def values(self) -> np.ndarray:
        return self.fluctuation + self.coherent if self.coherent else self.fluctuation

    @property
    def size(self) -> float:
        return float(np.abs(self.values).max())

    @property
    def noise(self) -> float:
        return _NOISE * self.scale

    def changes(self, question: Question, earlier: np.ndarray) -> Real:
        """The differences from `earlier` values. Each counts for more where the value is small."""
        floor = max(_RANGE[type(question)] * self.size, _CLEAR_OF_NOISE * self.noise) or 1.0
        emphasis = question.pointwise * self.size / np.abs(self.values).clip(floor)
        return np.abs(self.values - earlier) * np.maximum(emphasis, 1)

    def at_least(self, error: float, obstacle: str) -> "Answer":
        return self._replace(error=error, obstacle=obstacle) if error > self.error else self

    def meets(self, tol: float) -> bool:
        return self.error <= tol * self.size + self.noise

    def buried(self, tol: float) -> bool:
        """Whether a spectrum is too faint beside its coherent peak. A coherent state has none."""
        exists = self.size > self.noise or self.scale > (1 + _COHERENT) * self.peak
        return exists and _BURIED * self.peak > tol * self.size


class _Model:
    """The response without its coherent part, on a growing set of vectors."""

    def __init__(self, response: Response, question: Question) -> None:
        self.response, self.question, self.equation = response, question, response.equation
        self.source = response.traceless(response.source)
        weight = response.equation.trace_row @ response.source
        self.coherent = complex(weight * (response.readout @ response.steady))
        self.strength = np.linalg.norm(self.source)
        #: The size of the fluctuating part, if B saw all of it.
        self.reach = float(self.strength * np.abs(response.readout).max())
        #: For each of the model's vectors, its share of the source and of the readout.
        self.overlaps: list[tuple[np.ndarray, np.ndarray]] = []

    def apply(self, x: Real) -> Real:
        """L, but the steady state decays, so that it puts no pole at ω = 0."""
        equation, (_, steady, _, readout) = self.equation, self.response
        self.overlaps.append((x @ self.source, x @ readout))
        return equation.apply(x) - equation.rate * (equation.trace_row @ x) * steady

    def improve(self, reduced: Reduced, shift: complex) -> bool:
        vectors, images, rate = reduced.vectors, reduced.images, self.equation.rate
        shifted = (shift + _EPSILON * rate) * vectors - images
        y = np.linalg.solve(vectors.T @ shifted, np.array(self.overlaps)[:, 0])
        residual = shifted @ y - vectors @ (vectors.T @ (shifted @ y))
        step = self.equation.rough_inverse(shift + _DAMPING * rate, reduced.expand(residual))
        return reduced.add(self.response.traceless(step))

    def _modes(self, matrix: Real, source: Complex) -> tuple[Complex, Complex, Complex]:
        """Poles, modes and the source's shares. Where modes merge, a slight change parts them."""
        for nudge in (0, _NOISE):
            nudged = matrix * (1 + nudge * np.random.default_rng(0).normal(size=matrix.shape))
            poles, modes = (x.astype(complex) for x in np.linalg.eig(nudged))
            shares = np.linalg.solve(modes, source)
            if np.abs(shares).max() < _CANCELLING * self.strength:
                break
        # A projection can make modes grow. They are mirrored, and then show in the residual.
        damping = np.maximum(np.abs(poles.real), _EPSILON * self.equation.rate)
        return 1j * poles.imag - damping, modes, shares.astype(complex)

    def examine(self, vectors: Real, images: Real) -> tuple[Answer, Complex, Real]:
        """The answer, the shifts that matter to it, and a weighted relative residual at each."""
        question, (source, readout) = self.question, np.array(self.overlaps).T
        poles, modes, shares = self._modes(vectors.T @ images, source)
        weights, shifts = (readout @ modes) * shares, question.shifts(poles)
        times = 1 / (shifts - poles[:, None])
        solutions, residuals = (
            np.linalg.norm((x * shares) @ times, axis=0) / self.strength
            for x in (modes, images @ modes - vectors @ modes * poles)
        )
        # Near s = 0, a slow mode that is still hidden in the residual would be magnified.
        residuals /= np.clip(np.abs(shifts) * solutions, _SLOWEST, 1)
        sizes, reach = np.abs(weights), self.reach
        if sizes.any():  # The less B sees, the less may be left.
            residuals *= np.clip(reach / sizes.sum(), 1, 1 / _DIMMEST) ** 0.5
        residuals *= reach / (reach + _FAINT * abs(self.coherent))
        lifetime = float(np.abs(times).max(axis=1) @ sizes / (sizes.sum() or 1))
        coherent, unit = (self.coherent, 1.0) if isinstance(question, Delays) else (0j, lifetime)
        scale = (reach + abs(self.coherent)) * unit
        peak = abs(self.coherent - coherent) * unit
        found = Answer(question.values(poles, weights), coherent, scale, lifetime, unit, peak=peak)
        blur = _EPSILON * self.equation.rate * lifetime * np.abs(found.fluctuation).max()
        return found.at_least(blur, "a line is too narrow for rounding"), shifts, residuals


def _solved_at(
    chosen: Mask, response: Response, question: Question, found: Answer, tol: float
) -> Answer:
    """The spectrum, with a linear solve at each chosen frequency in place of the sum of lines.

    A far wing is what is left when all lines cancel, and would need hundreds of them.
    """
    equation, source = response.equation, response.traceless(response.source)
    for i in np.flatnonzero(chosen):
        shift, x, residual = 1j * question.points[i], np.zeros_like(source), source
        for refined in range(_REFINEMENTS):
            step = equation.solve(shift, residual, _REDUCTION * float(np.linalg.norm(residual)))[0]
            x, before = x + response.traceless(step), found.fluctuation.copy()
            residual = source - shift * x + equation.apply(x)
            found.fluctuation[i] = 2 * (response.readout @ x).real
            change = found.changes(question, before)[i]
            if refined and change <= tol * found.size + found.noise:
                break
        else:
            found = found.at_least(change, ROUNDING)
    return found


def answer(response: Response, question: Question, tol: float, budget: float = np.inf) -> Answer:
    """Aims for an error of `tol` times the largest value, with or without the coherent part.

    It gives up, with the obstacle `MANY_LINES`, once it has cost `budget` multiply-adds.
    """
    model, length = _Model(response, question), len(response.source)
    if not model.reach:
        coherent = model.coherent if isinstance(question, Delays) else 0j
        return Answer.nothing(question)._replace(coherent=coherent)
    if length <= _ALL_AT_ONCE:
        matrix = np.column_stack([model.apply(x) for x in np.eye(length)])
        found, _, residuals = model.examine(np.eye(length), matrix)
        if residuals.max() <= tol:  # Or else the modes are too nearly parallel.
            return found
        model.overlaps.clear()
    reduced, previous = Reduced(model.apply, length), np.full(len(question.points), np.inf)
    reduced.add(model.source)
    while True:
        found, shifts, residuals = model.examine(reduced.vectors, reduced.images)
        changes = found.changes(question, previous)
        worst, change, lines = residuals.max(), changes.max(), len(reduced)
        rough = changes > tol * found.size + found.noise
        if isinstance(question, Frequencies) and lines > min(
            _LINES_PER_SOLVE * rough.sum(), _AMPLE
        ):
            change = np.abs(found.values - previous).max()  # The small values get solves instead.
        size = min(found.size, np.abs(found.fluctuation).max())
        size = max(size, _DIMMEST * model.reach * found.unit)
        if change <= tol * size + found.noise and worst <= _RESIDUAL_PER_ERROR * tol:
            return _solved_at(rough, response, question, found, tol).at_least(change, ROUNDING)
        unsolved = worst * found.size / _RESIDUAL_PER_ERROR
        spent = model.equation.spent + reduced.spent + lines * (_STEP_COST + _EIG_COST * lines**2)
        fits = lines <= _MOST_LINES and memory.fits(_BYTES_PER_LINE * lines * length)
        if spent > budget or not fits:
            return found._replace(error=max(change, unsolved), obstacle=MANY_LINES)
        # The steps are spread over the frequencies as the squared residual is.
        steps = max(_LEAST_STEPS, int(_STEPS_PER_LINE * len(reduced)))
        spread = np.cumsum(residuals**2)
        chosen = np.searchsorted(spread, spread[-1] * (np.arange(steps) + 0.5) / steps)
        if not sum(model.improve(reduced, shift) for shift in shifts[chosen]):
            return found.at_least(unsolved, ROUNDING)
        previous = found.values
