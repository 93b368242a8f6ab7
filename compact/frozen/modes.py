"""The slowest modes of a Liouvillian: by diagonalising it, or by Davidson's iteration."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from ..backend import Complex, Index, Real, noise
from ..linear.exponential import EPSILON
from ..problem.basis import places_by_key
from .equation import ROUGH, Frozen
from .model import Model

#: The modes that are followed beyond those asked for, and the frequencies that are probed.
_GUARD = 6
#: What is slower than this share of the typical rate, a probe brings out alike.
_PROBE_WIDTH = 1e-4
#: The share of a mode's allowed error that its residual may have.
_RESIDUAL = 0.05
#: A larger model takes too long to diagonalise at every step.
_LARGEST_MODEL = 300
#: A condition number that the estimates allow for as they are.
_USUAL = 4.0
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
    rates = np.round(np.log(np.abs(np.real(values)).clip(np.finfo(float).tiny)) / _TIES)
    return np.lexsort((-np.imag(values), np.abs(np.imag(values)), rates))


def parts(L: csr_array) -> Index:
    """Label the sets of entries that L does not connect."""
    return csgraph.connected_components(L != 0, directed=False)[1]


def diagonalised(L: csr_array, trace: Real, count: int) -> list[Mode]:
    """Return the slowest modes but for one steady state, from all the eigenvalues of L."""
    found = []
    for _, part in places_by_key(parts(L)):
        matrix = L[part][:, part].toarray()
        modes = _of_matrix(matrix, np.zeros(len(part)), count + 1)
        if any(mode.error > -1e-7 * mode.value.real > mode.error / 1e12 for mode in modes[1:]):
            modes = min(
                modes,
                _of_matrix(matrix, _balance(matrix), count + 1),
                key=lambda own: own[-1].error,
            )
        found += [(mode, part) for mode in modes]
    found = [found[i] for i in slowest_first(np.array([mode.value for mode, _ in found]))]
    # The steady state stays in, however many other zeros there are.
    steady = found.pop(np.argmax([abs(trace[part] @ mode.y) for mode, part in found]))
    vectors = np.zeros((count + 1, len(trace)), complex)
    for y, (mode, part) in zip(vectors, [steady, *found], strict=False):
        y[part] = mode.y
    vectors -= np.outer(vectors @ trace, vectors[0] / (vectors[0] @ trace))
    return [mode._replace(y=y) for (mode, _), y in zip(found, vectors[1:], strict=False)]


def _of_matrix(matrix: Complex, logs: Real, count: int) -> list[Mode]:
    """Diagonalise d⁻¹ matrix d, for d = exp(logs)."""
    matrix = matrix * np.exp(np.where(matrix, logs - logs[:, None], 0).clip(max=300))
    values, vectors = np.linalg.eig(matrix)
    # Entries that close no cycle move no eigenvalue, and LAPACK leaves them alone.
    cycles = csgraph.connected_components(matrix != 0, connection="strong")[1]
    change = np.random.default_rng(0).normal(size=matrix.shape) * (cycles == cycles[:, None])
    moved = np.linalg.eigvals(matrix + _DISTURBED * EPSILON * np.abs(matrix).max() * change)
    moved, modes = moved[slowest_first(moved)], []
    for place, i in enumerate(slowest_first(values)[:count]):
        error = max(np.abs(moved - values[i]).min(), abs(moved[place].real - values[i].real))
        y = vectors[:, i] * np.exp(logs - logs.max())
        modes.append(Mode(complex(values[i]), error, y / np.linalg.norm(y)))
    return modes


def _balance(matrix: Complex) -> Real:
    """Return the log d that makes a process with detailed balance symmetric. LAPACK's does not."""
    weights = np.abs(matrix * matrix.T) ** 0.5
    logs = np.log(np.where(weights, np.abs(matrix), 1))
    laplacian = np.diag(weights.sum(axis=1)) - weights
    return np.linalg.lstsq(laplacian, (weights * (logs - logs.T)).sum(axis=1) / 2)[0]


class Davidson:
    """Finds the `count` slowest modes of an equation with one block, each to `tol` of its rate.

    `jumps` are the jump operators in its basis. Of a conjugate pair, only the mode with the
    positive frequency is listed.
    """

    def __init__(self, space: Frozen, jumps: list[Complex], count: int, tol: float) -> None:
        self.space, self.count, self.tol, self.model = space, count, tol, Model(space)
        self.rng, (values, V, inverse) = np.random.default_rng(0), space.no_jump[0, 0]
        self.rounding = 1e-14 * float(np.linalg.norm(values))
        kept = np.array([np.einsum("ix,xi->i", inverse, c @ V) for c in jumps])
        #: The diagonal of L on the matrices |i⟩⟨j| of the eigenstates of k.
        self.diagonal = np.add.outer(values, values.conj()) + kept.T @ kept.conj()
        rows, columns = np.tril_indices(len(V))
        for n in np.argsort(np.abs(self.diagonal.real[rows, columns]))[: count + _GUARD]:
            self.model.add(space.vector({(0, 0): np.outer(V[:, rows[n]], V[:, columns[n]].conj())}))

    def _noise(self, real: bool) -> Complex:
        """Return a random vector, which is largest on the populations and on occupied states."""
        (rho,) = self.space.matrices(self.space.refill).values()
        x = noise(self.rng, *rho.shape)
        y = self.space.vector(
            {(0, 0): x @ rho + (x + np.diag(x.diagonal()) * len(x) ** 0.5) / len(x)}
        )
        return y.real if real else y

    def probe(self) -> None:
        """Bring out what decays slowly at frequency 0, and at those of the slowest `diagonal`."""
        rates, frequencies = np.abs(self.diagonal.real).ravel(), np.abs(self.diagonal.imag).ravel()
        frequency = 0.0
        for _ in range(_GUARD + self.count):
            y, shift = self._noise(not frequency), _PROBE_WIDTH * self.space.rate + self.rounding
            for _ in range(2):
                y = self.space.solve(shift + 1j * frequency if frequency else shift, y, ROUGH / 10)
                self.model.add(y)
            rates[np.abs(frequencies - frequency) <= rates + self.rounding] = (
                np.inf
            )  # The same line.
            if rates.min() == np.inf:
                break
            frequency = frequencies[rates.argmin()]

    def settle(self, aim: float) -> list[Mode]:
        """Improve the model until each mode is within `aim` or `tol`, or is clearly too fast.

        Return the modes that may be among the slowest, with their residuals as errors.
        """
        model, added = self.model, True
        while added:
            values, c = model.modes()
            order = [i for i in slowest_first(values) if values[i].imag >= 0][: self.count + _GUARD]
            values, c, residuals = values[order], c[:, order], model.residuals(c[:, order])
            rates, errors = -values.real, np.linalg.norm(residuals, axis=1)
            lead = rates - np.repeat(rates, 1 + (values.imag > 0))[: self.count].max()
            aims = np.maximum(_RESIDUAL * np.maximum(aim, self.tol * rates), lead / 6).clip(
                self.rounding
            )
            unsettled = np.flatnonzero(errors > aims)[: 3 * (len(model.V) < _LARGEST_MODEL)]
            added = sum(self._improve(values[i], residuals[i]) for i in unsettled)
        modes = model.vectors(c)
        return [
            Mode(values[i], 3 * errors[i], modes[i])
            for i in np.flatnonzero(lead <= 3 * errors + aim)
        ]

    def _improve(self, value: complex, residual: Complex) -> bool:
        # A rounded shift is never singular, and lets an LU serve several times.
        unit = 2.0 ** np.floor(np.log2(max(-value.real, self.rounding)) - 0.2)
        shift = unit * (1j * np.round(value.imag / unit) - 1)
        step = self.space.rough_solve(*(shift, residual) if value.imag else (-unit, residual.real))
        return self.model.add(step) or self.model.add(residual)

    def condition(self, mode: Mode) -> float:
        """Return the factor by which a residual understates the error of this eigenvalue λ.

        Near λ the resolvent is r l† / (l†r (s - λ)), with the right and the left eigenvector. So
        the part of its image of noise that lies along r measures ‖l‖ / |l†r|.
        """
        step = -0.02 * mode.value.real + _PROBE_WIDTH * self.space.rate + self.rounding
        y, shift = self.rng.normal(size=len(mode.y)), mode.value - step
        x = self.space.solve(shift if shift.imag else shift.real, y, 1e-3 / len(y) ** 0.5)
        return max(1.0, step * abs(np.vdot(mode.y, x)) / len(y) ** 0.25 / _USUAL)
