"""exp(At)y for the whole equation with constant operators, in three ways that differ in cost."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..kernels import memory, threads
from ..kernels.arrays import Complex, Index, Real, dagger
from ..kernels.whole import add_sandwiches, multiply_rows
from ..space.liouvillian import LinearEquation, Liouvillian, Schroedinger
from . import costs
from .pulses import Schedule, margin

EPSILON = float(np.finfo(float).eps)
_CHUNK = 2**22  # Numbers in the outputs that are held at a time.


class Advance(NamedTuple):
    """One step of a propagator."""

    end: float
    y: Real
    error: float  # In the Euclidean norm of y, apart from rounding.
    products: int  # With A.
    work: float
    at: Callable[[Real], Real]  # Output times within the step → [time, y].
    missed: float = 0.0  # The error from the coefficients, as a trace distance.


class Propagator(Protocol):
    name: str

    def step(self, t: float, y: Real, schedule: Schedule, stop: float, rate: float) -> Advance:
        """Go towards `stop`, with an error of at most `rate` per unit of time."""


def chunk(size: int) -> int:
    return 1 + _CHUNK // size


def upcoming(schedule: Schedule, t: float, size: int) -> Real:
    """The next output times, as many as may be held at once."""
    first = int(schedule.times.searchsorted(t, side="right"))
    return schedule.times[first : first + chunk(size)]


def stored(times: Real, ys: Real, wanted: Real) -> Real:
    return ys if len(wanted) == len(ys) else ys[times.searchsorted(wanted)]


class Exponential:
    """exp(Aτ) of a dense matrix, at a cost that grows only as log τ."""

    _SHORT = 1 / 16  # ‖A‖τ, below which a Taylor series of ...
    _TERMS = 9  # ... this many terms is exact to rounding.

    def __init__(self, matrix: Real) -> None:
        self.matrix, self.norm = matrix, float(np.abs(matrix).sum(axis=1).max())
        self._interval, self._over_interval = np.nan, matrix
        self._powers: list[Real] = []

    def along(self, y: Real, taus: Real, slack: float) -> Real:
        """[τ, exp(Aτ)y] for rising τ, which count as evenly spaced if they are within `slack`."""
        count, interval = len(taus), taus[-1] / len(taus)
        if count > 1 and np.abs(taus - interval * np.arange(1, count + 1)).max() > slack:
            return self.anywhere(y, taus)
        if not abs(interval - self._interval) * count <= slack:
            if count == 1 and self._interval >= 0:  # Single steps of changing length.
                return self.anywhere(y, taus)
            self._interval, self._over_interval = (
                interval,
                scipy.linalg.expm(interval * self.matrix),
            )
        out = np.empty((count, len(y)))
        for row in out:
            y = np.dot(self._over_interval, y, out=row)
        return out

    def anywhere(self, y: Real, taus: Real) -> Real:
        """Each τ is written in binary, in short units, and the powers of two are shared."""
        unit = self._SHORT / (self.norm or 1)
        counts, rest = np.divmod(taus, unit)
        terms = [y]
        for order in range(1, self._TERMS):
            terms.append(self.matrix @ terms[-1] * (unit / order))
        out = np.vander(rest / unit, self._TERMS, increasing=True) @ np.array(terms)
        for bit in range(int(counts[-1]).bit_length()):
            if bit == len(self._powers):
                last = self._powers[-1] if bit else None
                self._powers.append(
                    scipy.linalg.expm(unit * self.matrix.T) if last is None else last @ last
                )
            counts, odd = np.divmod(counts, 2)
            out[odd > 0] = out[odd > 0] @ self._powers[bit]
        return out


class Dense:
    """The exponential of each part of A that is coupled and populated. For small spaces."""

    name = "dense exponential"
    _SMALLEST = 48  # Smaller parts are joined, as their overhead would outweigh their arithmetic.

    def __init__(self, equation: LinearEquation, y: Real) -> None:
        self.equation, self.parts = equation, self._split(equation.matrix, y)
        self._exponentials: list[Exponential] = []

    def _split(self, matrix: sp.csr_matrix, y: Real) -> list[Index]:
        if len(y) <= self._SMALLEST:
            return [np.arange(len(y))]
        labels = sp.csgraph.connected_components(matrix, directed=False)[1]
        places = np.flatnonzero(np.isin(labels, labels[y != 0]))
        places = places[np.argsort(labels[places], kind="stable")]
        starts = np.flatnonzero(np.diff(labels[places], prepend=-1))
        return np.split(
            places, starts[np.unique(starts // self._SMALLEST, return_index=True)[1]][1:]
        )

    def cost(self, span: float, outputs: int) -> float:
        sizes = np.array([len(part) for part in self.parts], float)
        return costs.dense_exponential(sizes, self.equation.norms[0] * span, outputs)

    def step(self, t: float, y: Real, schedule: Schedule, stop: float, rate: float) -> Advance:
        if not self._exponentials:
            matrix, whole = self.equation.matrix, len(y) <= self._SMALLEST
            blocks = (matrix if whole else matrix[part][:, part] for part in self.parts)
            self._exponentials = [Exponential(block.toarray()) for block in blocks]
        times = upcoming(schedule, t, len(y))
        ys, slack = np.zeros((len(times), len(y))), margin(t, times[-1]) / 4
        for part, exponential in zip(self.parts, self._exponentials, strict=True):
            ys[:, part] = exponential.along(y[part], times - t, slack)
        error = slack * self.equation.norms[0]
        return Advance(float(times[-1]), ys[-1].copy(), error, 0, 0.0, partial(stored, times, ys))


class Spectral:
    """A closed system, in the eigenvectors of H."""

    name = "eigenvectors"

    def __init__(self, equation: Schroedinger | Liouvillian, hamiltonian: sp.csr_matrix) -> None:
        self.equation, states = equation, equation.states
        inside = (
            hamiltonian if len(states) == hamiltonian.shape[0] else hamiltonian[states][:, states]
        )
        matrix = inside.toarray()
        self.energies, self.vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)

    def step(self, t: float, y: Real, schedule: Schedule, stop: float, rate: float) -> Advance:
        equation, vectors, times = self.equation, self.vectors, upcoming(schedule, t, len(y))
        energy = equation.energy if isinstance(equation, Schroedinger) else self.energies.mean()
        phases: Complex = np.exp(-1j * np.multiply.outer(times - t, self.energies - energy))
        if isinstance(equation, Schroedinger):
            ys = ((phases * (dagger(vectors) @ y.view(complex))) @ vectors.T).view(float)
        else:
            rho = dagger(vectors) @ equation.unpack(y) @ vectors
            turned = (vectors * phase for phase in phases)
            ys = np.array([equation.repack(v @ rho @ dagger(v)) for v in turned])
        error = EPSILON * len(vectors)
        return Advance(float(times[-1]), ys[-1].copy(), error, 0, 0.0, partial(stored, times, ys))


class Krylov:
    """Arnoldi's polynomial approximation, for as long as its residual allows.

    With A V = V H + β v eₘᵀ, the residual of V exp(Hτ) e₁ is β v times the last entry of
    exp(Hτ) e₁. Its integral bounds the error. Near a steady state the steps become very long.
    """

    name = "Krylov"
    _VECTORS = (40, 16)  # More take longer to orthogonalise than they save. The fewer save memory.
    _FIRST = 0.25  # ‖H‖τ of the first interval in which the residual is integrated.
    _INTERVALS = 12  # Of one length, before that doubles.

    def __init__(self, equation: LinearEquation) -> None:
        most, fewest = self._VECTORS
        count = most if memory.fits(2 * 8 * most * equation.size) else fewest
        self.equation, self.basis = equation, np.empty((count + 1, equation.size))

    def _arnoldi(self, y: Real, rate: float) -> Real:
        """Fill the basis, and return H with β below it. A β below `rate` ends it early."""
        basis, matrix = self.basis, self.equation.matrix
        hessenberg = np.zeros((len(basis), len(basis) - 1))
        parts = threads.count(costs.multiply_adds(matrix.nnz))
        cuts, tables = (
            np.linspace(0, len(y), parts + 1).astype(int),
            (matrix.indptr, matrix.indices, matrix.data),
        )
        basis[0] = y
        for m in range(1, len(basis)):
            old, new = basis[m - 1], basis[m]
            threads.run(lambda i: multiply_rows(*tables, cuts[i], cuts[i + 1], old, new), parts)  # noqa: B023
            if len(self.equation.terms.sandwiches):
                add_sandwiches(self.equation.terms, 0, old, new)
            hessenberg[:m, m - 1] = components = basis[:m] @ new
            new -= components @ basis[:m]
            hessenberg[m, m - 1] = beta = math.sqrt(new @ new)
            if beta <= rate:
                break
            new /= beta
        return hessenberg[: m + 1, :m]

    def _reach(
        self, small: Exponential, beta: float, span: float, rate: float
    ) -> tuple[float, float]:
        """The time, up to `span`, for which the error stays within its rate; and that error."""
        if beta <= rate:
            return span, beta * span
        width = self._FIRST / (small.norm or beta)
        propagator, u = scipy.linalg.expm(width * small.matrix), np.eye(1, len(small.matrix))[0]
        tau = error = 0.0
        while True:
            for _ in range(self._INTERVALS):
                v = propagator @ u
                more = beta * width * max(abs(u[-1]), abs(v[-1]))
                if tau and not error + more <= rate * (tau + width):
                    return tau, error
                tau, error, u = tau + width, error + more, v
                if tau >= span:
                    return span, error
            propagator, width = propagator @ propagator, 2 * width

    def _at(self, small: Exponential, size: float, t: float, times: Real) -> Real:
        start = size * np.eye(1, len(small.matrix))[0]
        return small.anywhere(start, times - t) @ self.basis[: len(start)]

    def step(self, t: float, y: Real, schedule: Schedule, stop: float, rate: float) -> Advance:
        size = math.sqrt(y @ y)
        rate = max(rate / size, EPSILON * self.equation.norms[0])
        hessenberg = self._arnoldi(y / size, rate)
        small, products = Exponential(hessenberg[:-1]), hessenberg.shape[1]
        tau, error = self._reach(small, hessenberg[-1, -1], stop - t, rate)
        end, at = stop if tau >= stop - t else t + tau, partial(self._at, small, size, t)
        work = products * costs.krylov_product(self.equation.work, len(y))
        return Advance(end, at(np.array([end]))[0], size * error, products, work, at)
