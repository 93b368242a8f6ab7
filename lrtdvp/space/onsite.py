"""The stiff, easily exponentiated part K₀ of the generator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .. import kernels
from ..kernels import threads
from ..kernels.arrays import Complex, Index, Real, noise
from .basis import Basis, Layout
from .generator import Generator

_LARGEST_SITE = 400  # Past this, rotating a site costs more than the steps that it saves.
_WORTHWHILE = 2.5  # How many times smaller than K the remainder must be.


@dataclass
class OnSite:
    """K₀ = V diag(rates) V†, with V a product of one unitary for each site.

    They come from the Schur form of each site's part of K. Eigenvectors would capture a little
    more of K, but can be arbitrarily ill-conditioned, as for a driven damped cavity.
    """

    rates: Complex  # For each row of a factor.
    dims: Index = field(default_factory=lambda: np.empty(0, int))
    sites: Index = field(default_factory=lambda: np.empty(0, int))  # Where V is not the identity.
    unitaries: Complex = field(default_factory=lambda: np.empty(0, complex))  # One after another.
    # Roughly the spectral radii of K and of K - K₀.
    radius: float = 0.0
    remainder: float = 0.0
    #: The size of each term of `Generator.signal` that damps, when K₀ was found.
    losses: Real = field(default_factory=lambda: np.empty(0))

    def faded(self, signal: Complex) -> float:
        """By how much K may damp less than K₀, where it has this signal [time, term]."""
        if not signal.size:
            return 0.0
        return 2 * float((self.losses - np.abs(signal).min(axis=0)).clip(0).sum())

    @property
    def stiff(self) -> bool:
        return self.radius > _WORTHWHILE * self.remainder

    @cached_property
    def _levels(self) -> float:
        return float(self.dims[self.sites].sum())

    def work(self, layout: Layout) -> float:
        """Multiply-adds in one rotation."""
        return layout.basis.size * layout.widest * self._levels

    def rotate(self, layout: Layout, x: Complex, out: Complex, inverse: bool = False) -> None:
        """out = V x, or V† x. Entries past the factor are copied."""
        if not len(self.sites):
            out[:] = x
            return
        out[layout.size :] = x[layout.size :]
        basis, width = layout.basis, layout.widest
        parts = min(width, threads.count(self.work(layout) / 2))
        tables = layout.grid, *basis.states, basis.leaders, self.dims, self.sites, self.unitaries

        def rotate_columns(i: int) -> None:
            kernels.rotate(*tables, inverse, i * width // parts, (i + 1) * width // parts, x, out)

        threads.run(rotate_columns, parts)
        layout.clear_forbidden(out)


def _site_operators(matrix: sp.csr_matrix, dims: list[int]) -> list[Complex]:
    """Partial traces of K on each site, without the trace of K itself."""
    entries, size = matrix.tocoo(), matrix.shape[0]
    mean, stride, operators = matrix.diagonal().mean(), size, []
    for d in dims:
        stride //= d
        a, b = entries.row // stride % d, entries.col // stride % d
        local = entries.row - entries.col == (a - b) * stride
        total = sp.coo_matrix((entries.data[local], (a[local], b[local])), shape=(d, d))
        operators.append(total.toarray() * (d / size) - mean * np.eye(d))
    return operators


def _schur(operator: Complex) -> tuple[Complex, Complex]:
    """The Schur diagonal and vectors. The vectors keep the operator's own blocks apart."""
    operator = np.where(np.abs(operator) > 1e-12 * np.abs(operator).max(), operator, 0)
    count, labels = sp.csgraph.connected_components(operator != 0, directed=False)
    values, vectors = operator.diagonal().copy(), np.eye(len(operator), dtype=complex)
    for label in range(count):
        block = np.ix_(labels == label, labels == label)
        if len(block[0]) > 1:
            triangle, vectors[block] = scipy.linalg.schur(operator[block], output="complex")
            values[labels == label] = triangle.diagonal()
    return values, vectors


def _radius(apply: Callable[[Complex], Complex], vector: Complex) -> float:
    """A rough spectral radius, by power iteration."""
    size = 0.0
    for _ in range(8):
        vector = apply(vector / np.linalg.norm(vector))
        size = float(np.linalg.norm(vector))
        if size == 0:
            break
    return size


def find(generator: Generator, dims: list[int], energy: float) -> OnSite:
    """Choose K₀ for the generator as it stands: its diagonal, or its on-site part.

    `energy` is that of the state, from which the frequencies of the factor are measured.
    """
    basis = generator.basis
    ranks = np.zeros_like(basis.dimensions)
    ranks[np.arange(len(ranks)), basis.dimensions.argmax(axis=1)] = 1
    layout = Layout(basis, ranks)  # One column in each group: one entry for each row.
    probe = noise(np.random.default_rng(0), layout.size)
    layout.clear_forbidden(probe)

    def remainder(part: OnSite) -> float:
        def apply(x: Complex) -> Complex:
            y = np.empty_like(x)
            part.rotate(layout, x, y)
            part.rotate(layout, generator.apply_drift(layout, y), y, inverse=True)
            return y - part.rates * x

        return _radius(apply, probe)

    matrix = generator.matrix()
    whole = remainder(OnSite(np.full(layout.size, -1j * energy)))
    best = OnSite(matrix.diagonal())
    left = remainder(best)
    if np.prod(dims) == basis.size and 2 < max(dims) <= _LARGEST_SITE and left > 1e-3 * whole:
        rotated = _rotated(generator, dims)
        # Rotating costs about as much again as an evaluation, so it has to gain that much.
        if rotated and (rest := remainder(rotated)) < 0.5 * left:
            best, left = rotated, rest
    best.radius, best.remainder = whole, left
    if not generator.constant:
        best.losses = np.abs(generator.signal(np.array([generator.time]))[0]) * generator.damps
    return best


def _rotated(generator: Generator, dims: list[int]) -> OnSite | None:
    basis, matrix = generator.basis, generator.full_matrix()
    rates, unitaries = np.full(1, matrix.diagonal().mean()), {}
    solved: list[tuple[Complex, Complex, Complex]] = []
    for site, operator in enumerate(_site_operators(matrix, dims)):
        # Equal sites must get the very same vectors, or V would break a lattice's symmetry.
        tolerance = 1e-12 * np.abs(operator).max()
        twins = [
            s
            for s in solved
            if s[0].shape == operator.shape and np.abs(s[0] - operator).max() <= tolerance
        ]
        solved.append(twins[0] if twins else (operator, *_schur(operator)))
        _, values, vectors = solved[-1]
        rates = np.add.outer(rates, values).ravel()
        if not np.array_equal(vectors, np.eye(len(vectors))):
            unitaries[site] = vectors
    rates = rates[basis.leaders]
    if not unitaries:
        return None
    rates = np.minimum(rates.real, 0) + 1j * rates.imag
    flat = np.concatenate([unitary.ravel() for unitary in unitaries.values()])
    part = OnSite(rates, np.array(dims), np.array(list(unitaries)), flat)
    return part if _keeps_blocks(part, basis) else None


def _keeps_blocks(part: OnSite, basis: Basis) -> bool:
    """Whatever V moved out of a block would be lost, or mixed into another, on a round trip."""
    for group in range(len(basis.heights)):
        ranks = np.zeros_like(basis.dimensions)
        ranks[group] = basis.dimensions[group] > 0
        alone = Layout(basis, ranks)
        x = noise(np.random.default_rng(0), alone.size)
        alone.clear_forbidden(x)
        y = np.empty_like(x)
        part.rotate(alone, x, y)
        part.rotate(alone, y.copy(), y, inverse=True)
        if np.linalg.norm(y - x) > 1e-12 * np.linalg.norm(x):
            return False
    return True
