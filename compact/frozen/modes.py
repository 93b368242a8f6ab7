"""The slowest modes of a Liouvillian: by diagonalising it, or by Davidson's iteration."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from ..backend import Complex, Index, Real, fixed_rng, noise
from ..linear.exponential import EPSILON
from ..problem.basis import places_by_key
from .equation import ROUGH
from .model import Model

#: The modes that are followed beyond those asked for, and the frequencies that are probed.
_GUARD = 6
#: What is slower than this share of the typical rate, a probe brings out alike.
_PROBE_WIDTH = 1e-4
#: The share of a mode's allowed error that its residual may have.
_RESIDUAL = 0.15
#: A residual counts this many times, since it is spread over more states than its mode.
_SPREAD = 3
#: A larger model takes too long to diagonalise at every step.
_LARGEST_MODEL = 300
#: A condition number that the estimates allow for as they are.
_USUAL = 4.0
#: The chance that noise has so little of a left eigenvector that a solve misses it.
_UNLUCKY = 3e-4
#: Rates that agree to this share are ordered by their frequencies.
_TIES = 1e-9
#: An eigenvalue's error is how far it moves if the matrix changes by this many roundings.
_DISTURBED = 30


class Mode(NamedTuple):
    value: complex
    error: float
    y: Complex


def slowest_first(values: Complex) -> Index:
    """Return the order by decay rate, then by frequency, with the positive one of a pair first."""
    rates = np.round(np.log(abs(np.real(values)).clip(np.finfo(float).tiny)) / _TIES)
    return np.lexsort((-np.imag(values), abs(np.imag(values)), rates))


def _slowest(modes: list[Mode]) -> list[Mode]:
    return [modes[i] for i in slowest_first(np.array([mode.value for mode in modes]))]


def parts(L: csr_array) -> Index:
    """Label the sets of entries that L does not connect."""
    return csgraph.connected_components(L != 0, directed=False)[1]


def diagonalised(L: csr_array, trace: Real, count: int) -> tuple[list[Mode], float]:
    """Return the slowest modes but for one steady state, and the least rate above rounding."""
    found = list[Mode]()
    rounding = EPSILON * np.linalg.norm(L.data) * len(trace) ** 0.5
    for _, part in places_by_key(parts(L)):
        matrix = L[part][:, part].toarray()
        modes = _of_matrix(matrix, 0 * part, count + 1)
        if modes[-1].error > rounding:
            balanced = _of_matrix(matrix, _balance(matrix), count + 1)
            modes = min(modes, balanced, key=lambda own: own[-1].error)
        for value, error, y in modes:
            found.append(Mode(value, error, np.zeros(len(trace), complex)))
            found[-1].y[part] = y / np.linalg.norm(y)
        # The steady state stays first, however many other zeros there are.
        steady = found.pop(np.argmax([abs(trace @ mode.y) for mode in found]))
        found = [steady, *_slowest(found)[:count]]
    rho = steady.y / (trace @ steady.y)
    return [mode._replace(y=mode.y - (trace @ mode.y) * rho) for mode in found[1:]], rounding


def _of_matrix(matrix: Complex, logs: Real, count: int) -> list[Mode]:
    """Diagonalise d⁻¹ matrix d, for d = exp(logs)."""
    matrix = matrix * np.exp(np.where(matrix, logs - logs[:, None], 0).clip(max=300))
    values, vectors = np.linalg.eig(matrix)
    # Entries that close no cycle move no eigenvalue, and LAPACK leaves them alone.
    cycles = csgraph.connected_components(matrix != 0, connection="strong")[1]
    change = fixed_rng().normal(size=matrix.shape) * (cycles == cycles[:, None])
    moved = np.linalg.eigvals(matrix + _DISTURBED * EPSILON * abs(matrix).max() * change)
    moved = moved[slowest_first(moved)]
    modes = []
    for place, i in enumerate(slowest_first(values)[:count]):
        error = max(abs(moved - values[i]).min(), abs(moved[place].real - values[i].real))
        modes.append(Mode(complex(values[i]), error, vectors[:, i] * np.exp(logs - logs.max())))
    return modes


def _balance(matrix: Complex) -> Real:
    """Return the log d that makes a process with detailed balance symmetric. LAPACK's does not."""
    weights = abs(matrix * matrix.T) ** 0.5
    logs = np.log(np.where(weights, abs(matrix), 1))
    laplacian = np.diag(weights.sum(axis=1)) - weights
    return np.linalg.lstsq(laplacian, (weights * (logs - logs.T)).sum(axis=1) / 2)[0]


class Davidson:
    """Finds the `count` slowest modes of a `Frozen` equation with one block, to `tol` of each rate.

    `jumps` are the jump operators in its basis, and `condition` is the factor by which a residual
    understates an error. Of a conjugate pair, only the mode with the positive frequency is listed.
    """

    def __init__(
        self, space: Any, jumps: list[Any], count: int, tol: float, condition: float = 1.0
    ):
        self.space, self.count, self.tol, self.condition = space, count, tol, condition
        self.model = Model(space)
        self.rng = fixed_rng()
        values, V, inverse = space.no_jump[0, 0]
        self.rounding = 16 * EPSILON * np.abs(values).max()
        #: A shift by this much treats alike all that is slower.
        self.width = _PROBE_WIDTH * space.rate + self.rounding
        kept = np.array([np.einsum("ix,xi->i", inverse, c @ V) for c in jumps])
        rows, columns = np.tril_indices(len(V))
        #: The diagonal of L on the matrices |i⟩⟨j| of the eigenstates of k.
        self.diagonal = (values[:, None] + values.conj() + kept.T @ kept.conj())[rows, columns]
        for n in np.argsort(abs(self.diagonal.real))[: count + _GUARD]:
            self.model.add(space.single(np.outer(V[:, rows[n]], V[:, columns[n]].conj())))

    def probe(self) -> None:
        """Bring out what is slow at frequency 0, and at those of the slowest `diagonal`."""
        space = self.space
        rates = abs(self.diagonal.real)
        frequency = 0.0
        rho = space.matrix(space.refill)
        for _ in range(_GUARD + self.count):
            # The noise is largest on the populations and on the states that are occupied.
            x = noise(self.rng, *rho.shape)
            y = space.single(x @ rho + x / len(x) + np.diag(x.diagonal()) / len(x) ** 0.5)
            shift, y = (self.width + 1j * frequency, y) if frequency else (self.width, y.real)
            for _ in range(2):
                self.model.add(y := space.solve(shift, y, ROUGH / 10))
            rates[abs(abs(self.diagonal.imag) - frequency) <= rates + self.rounding] = np.inf
            if rates.min() == np.inf:
                break
            frequency = abs(self.diagonal[rates.argmin()].imag)

    def _leads(self, values: Complex) -> Real:
        """Return how much faster each of these modes is than the last one that is wanted."""
        return np.repeat(values.real, 1 + (values.imag > 0))[: self.count].min() - values.real

    def enough(self, modes: list[Mode]) -> bool:
        """Return whether each mode is accurate, or too fast to be wanted."""
        values, errors, _ = map(np.array, zip(*modes, strict=True))
        allowed = np.maximum(-self.tol * values.real, self._leads(values))
        return bool((errors <= allowed + self.rounding).all())

    def settle(self, aim: float) -> list[Mode]:
        """Improve the model until each mode is within `aim` or `tol`, or is clearly too fast.

        Return the modes that may be among the slowest.
        """
        model, added = self.model, 1
        while added:
            values, c = model.modes()
            order = [i for i in slowest_first(values) if values[i].imag >= 0][: self.count + _GUARD]
            values, c = values[order], c[:, order]
            residuals = model.residuals(c)
            leads = self._leads(values)
            errors = _SPREAD * np.linalg.norm(residuals, axis=1)
            aims = _RESIDUAL * np.maximum(aim, -self.tol * values.real) / self.condition
            unsettled = np.flatnonzero(errors > np.maximum(aims, leads / 2).clip(self.rounding))
            added = len(model.V) < _LARGEST_MODEL and sum(
                self._improve(values[i], residuals[i]) for i in unsettled[:3]
            )
        modes = map(Mode, values, errors * self.condition, model.vectors(c))
        return list(compress(modes, leads <= errors + aim))

    def _improve(self, value: complex, residual: Complex) -> bool:
        # A rounded shift is never singular, and lets an LU serve several times.
        unit = 2.0 ** np.floor(np.log2(max(-value.real, self.rounding)) - 0.2)
        shift = unit * (1j * np.round(value.imag / unit) - 1)
        step = self.space.rough_solve(*(shift, residual) if value.imag else (-unit, residual.real))
        return self.model.add(step) or self.model.add(residual)

    def measure_condition(self, modes: list[Mode], power: int) -> float:
        """Set `condition` to this power of the worst that the wanted modes have, and return it.

        Near an eigenvalue λ the resolvent is r l† / (l†r (s - λ)), with the right and the left
        eigenvector. So the part of its image of noise that lies along r measures ‖l‖ / |l†r|.
        """
        for value, _, y in modes[: self.count]:
            step = self.width - 0.02 * value.real
            size = len(y) ** 0.5
            shift = value - step if value.imag else value.real - step
            source = self.space.traceless(self.rng.normal(size=len(y)))
            x = self.space.solve(shift, source, _UNLUCKY / size)
            along = step * abs(np.vdot(y, x)) / size**0.5 / _USUAL
            if np.linalg.norm(source - shift * x + self.space.apply(x)) > _USUAL * _UNLUCKY:
                along = 1 / EPSILON  # To rounding, the shift is an eigenvalue too.
            self.condition = max(self.condition, along**power)
        return self.condition

    def both_signs(self, modes: list[Mode]) -> list[Mode]:
        """Return the wanted modes with their conjugates. A pair that errors split is made real."""
        both = []
        for value, error, y in modes:
            if value.imag > min(error, self.rounding - self.tol * value.real):
                both += [Mode(value, error, y), Mode(value.conjugate(), error, y.conj())]
            else:
                both += [
                    Mode(value.real + 0j, error, half)
                    for half in (y.real, y.imag)[: 1 + bool(value.imag)]
                ]
        return _slowest(both)[: self.count]
