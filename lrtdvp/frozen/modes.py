"""The slowest modes of a Liouvillian: by diagonalising it, or by Davidson's iteration."""

from dataclasses import astuple, dataclass
from itertools import compress
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array

from ..backend import (
    Complex,
    Index,
    Real,
    column_products,
    dagger,
    eig,
    fixed_rng,
    host,
    inf,
    lstsq,
    noise,
    norm,
    selection,
)
from ..linear import EPSILON
from ..problem import UNDERFLOW, components, places_by_key
from .equation import ROUGH, Model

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


@dataclass
class Mode:
    """An eigenvalue, its estimated error, and its eigenvector."""

    value: complex
    error: float
    y: Any


def slowest_first(values: Complex) -> Index:
    """Return the order by decay rate, then by frequency, with the positive one of a pair first."""
    rates = (np.log(abs(values.real) + UNDERFLOW) / _TIES).round()
    return np.lexsort((-values.imag, abs(values.imag), rates))


def _slowest(modes: list, count: int) -> list:
    """Return the first `count` modes in that order."""
    return [modes[i] for i in slowest_first(np.array([mode.value for mode in modes]))[:count]]


def diagonalised(L: csr_array, trace: Real, count: int) -> tuple:
    """Return the slowest modes but for one steady state, and the least rate above rounding."""
    found: list = []
    rounding = EPSILON * norm(L.data) * len(trace) ** 0.5
    for part in places_by_key(components(L)):
        matrix = L[part][:, part].toarray()
        modes = _of_matrix(matrix, 0 * part, count + 1)
        if modes[-1].error > rounding:
            balanced = _of_matrix(matrix, _balance(matrix), count + 1)
            modes = min(modes, balanced, key=lambda own: own[-1].error)
        for mode in modes:
            mode.y = selection(len(trace), part) @ mode.y / norm(mode.y)
        found += modes
        # The steady state stays first, however many other zeros there are.
        steady = found.pop(np.argmax([abs(trace @ mode.y) for mode in found]))
        found = [steady, *_slowest(found, count)]
    del found[0]
    for mode in found:
        mode.y -= trace @ mode.y / (trace @ steady.y) * steady.y
    return found, rounding


def _of_matrix(matrix: Complex, logs: Real, count: int) -> list:
    """Return the `count` slowest modes of a matrix, from d⁻¹ matrix d with d = exp(logs)."""
    matrix = matrix * np.exp((logs - logs[:, None]).clip(max=300))
    values, vectors = eig(matrix)
    # Entries that close no cycle move no eigenvalue, and LAPACK leaves them alone.
    cycles = components(matrix, "strong")
    change = fixed_rng().normal(size=matrix.shape) * (cycles == cycles[:, None])
    moved = np.linalg.eigvals(matrix + _DISTURBED * EPSILON * abs(matrix).max() * change)
    modes = []
    for i, other in zip(slowest_first(values)[:count], moved[slowest_first(moved)]):
        value = values[i] + 0j
        error = max(abs(moved - value).min(), abs((other - value).real))
        modes.append(Mode(value, error, vectors[:, i] * np.exp(logs - logs.max())))
    return modes


def _balance(matrix: Complex) -> Real:
    """Return the log d that makes a process with detailed balance symmetric. LAPACK's does not."""
    weights = abs(matrix * matrix.T) ** 0.5
    logs = np.log(np.where(weights, abs(matrix), 1))
    return lstsq(csgraph.laplacian(weights), (weights * (logs - logs.T)).sum(1) / 2)[0]


class Davidson(Model):
    """Finds the `count` slowest modes of a `Frozen` equation with one block, to `tol` of each rate.

    `jumps` are the jump operators in its basis, and `condition` is the factor by which a residual
    understates an error. Of a conjugate pair, only the mode with the positive frequency is listed.
    """

    condition = 1.0

    def __init__(self, space: Any, jumps: list, count: int, tol: float):
        super().__init__(space)
        self.count = count
        self.tol = tol
        self.rng = fixed_rng()
        values, V, inverse = space.no_jump[0, 0]
        self.rounding = 16 * EPSILON * abs(values).max()
        #: A shift by this much treats alike all that is slower.
        self.width = _PROBE_WIDTH * space.rate + self.rounding
        kept = np.array([column_products(dagger(inverse), c @ V) for c in jumps])
        rows, columns = np.tril_indices(len(V))
        #: The diagonal of L on the matrices |i⟩⟨j| of the eigenstates of k.
        self.diagonal = host(values[:, None] + values.conj() + kept.T @ kept.conj())[rows, columns]
        for n in abs(self.diagonal.real).argsort()[: count + _GUARD]:
            self.add(space.single(np.outer(V[:, rows[n]], V[:, columns[n]].conj())))

    def probe(self) -> None:
        """Bring out what is slow at frequency 0, and at those of the slowest `diagonal`."""
        space = self.space
        rates = abs(self.diagonal.real)
        frequencies = abs(self.diagonal.imag)
        frequency = 0
        rho = space.matrix(space.refill)
        for _ in range(_GUARD + self.count):
            # The noise is largest on the populations and on the states that are occupied.
            x = noise(self.rng, *rho.shape)
            y = space.single(x @ rho + x / len(x) + np.diag(x.diagonal()) / len(x) ** 0.5)
            shift, y = (self.width + 1j * frequency, y) if frequency else (self.width, y.real)
            for _ in range(2):
                self.add(y := space.solve(shift, y, ROUGH / 10))
            rates[abs(frequencies - frequency) <= rates + self.rounding] = inf
            if rates.min() == inf:
                break
            frequency = frequencies[rates.argmin()]

    def _leads(self, values: Complex) -> Real:
        """Return how much faster each of these modes is than the last one that is wanted."""
        return values.real.repeat(1 + (values.imag > 0))[: self.count].min() - values.real

    def enough(self, modes: list) -> bool:
        """Return whether each mode is accurate, or too fast to be wanted."""
        values = np.array([mode.value for mode in modes])
        allowed = np.maximum(-self.tol * values.real, self._leads(values)) + self.rounding
        return all(allowed >= [mode.error for mode in modes])

    def settle(self, aim: float = 0) -> list:
        """Improve the model until each mode is within `aim` or `tol`, or is clearly too fast.

        Return the modes that may be among the slowest.
        """
        while True:
            values, c = self.modes()
            order = [i for i in slowest_first(values) if values[i].imag >= 0][: self.count + _GUARD]
            values = values[order]
            residuals = self.residuals(c := c[:, order])
            leads = self._leads(values)
            errors = _SPREAD * host(norm(residuals, axis=1))
            aims = _RESIDUAL * np.maximum(aim, -self.tol * values.real) / self.condition
            worst = np.flatnonzero(errors > np.maximum(aims, leads / 2).clip(self.rounding))[:3]
            full = len(c) >= _LARGEST_MODEL
            if full or not sum(map(self._improve, values[worst], residuals[worst])):
                break
        modes = map(Mode, values, errors * self.condition, c.T @ self.V)
        return list(compress(modes, leads <= errors + aim))

    def _improve(self, value: complex, residual: Complex) -> bool:
        """Add a correction for the mode with this eigenvalue, and return whether it was new."""
        # A rounded shift is never singular, and lets an LU serve several times.
        unit = 2 ** np.floor(np.log2(max(-value.real, self.rounding)) - 0.2)
        shift = unit * (1j * round(value.imag / unit) - 1)
        task = (shift, residual) if value.imag else (-unit, residual.real)
        space = self.space
        step = space.solve(*task, 0) if space.direct else space.between_jumps(*task)
        return self.add(step) or self.add(residual)

    def measure_condition(self, modes: list, power: int) -> float:
        """Set `condition` to this power of the worst that the wanted modes have, and return it.

        Near an eigenvalue λ the resolvent is r l† / (l†r (s - λ)), with the right and the left
        eigenvector. So the part of its image of noise that lies along r measures ‖l‖ / |l†r|.
        """
        for mode in modes[: self.count]:
            step = self.width - 0.02 * mode.value.real
            size = len(mode.y) ** 0.5
            shift = (mode.value if mode.value.imag else mode.value.real) - step
            source = self.space.traceless(self.rng.normal(size=len(mode.y)))
            x = self.space.solve(shift, source, _UNLUCKY / size)
            along = step * abs(np.vdot(mode.y, x)) / size**0.5 / _USUAL
            if (
                norm(source - shift * x + self.space.apply(x))
                > _USUAL * _UNLUCKY + self.rounding * size / step
            ):
                along = 1 / EPSILON  # To rounding, the shift is an eigenvalue too.
            self.condition = max(self.condition, along**power)
        return self.condition

    def both_signs(self, modes: list) -> list:
        """Return the wanted modes with their conjugates. A pair that errors split is made real."""
        both: list = []
        for value, error, y in map(astuple, modes):
            if value.imag > min(error, self.rounding - self.tol * value.real):
                both += Mode(value, error, y), Mode(value.conj(), error, y.conj())
            else:
                halves = (y.real, y.imag) if value.imag else [y.real]
                both += (Mode(value.real + 0j, error, half) for half in halves)
        return _slowest(both, self.count)
