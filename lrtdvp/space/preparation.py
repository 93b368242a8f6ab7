"""From an initial state in any form to blocks, and to a generator that works on them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..kernels import memory
from ..kernels.arrays import Complex, Index, Real, dagger, noise, offsets
from . import accuracy, lattice
from .basis import Basis, Orbits
from .blocks import connected
from .factors import Factors
from .generator import Generator, drift_entries, jump_entries, split
from .lindbladian import Lindbladian, NeedsQutip
from .settings import Settings
from .symmetry import Claims, Rho, Symmetries

_LARGEST_DENSE = 1500  # Larger connected parts of a density matrix are never made dense.
_FILLED = 1 / 8  # A large matrix with more entries than this is not searched for such parts.
_ROUNDING = 1e-14  # Weights and amplitudes this far below the largest are noise.
_DEPENDENT = 1e-13  # Columns are dependent if a singular value is this far below the largest.
_NEGATIVE = 1e-12  # Negative weight up to this is rounding, however tight the tolerance.
_SHARE = 0.02  # Of the tolerance, what each truncation of the initial state may spend.
_NOISE_MARGIN = 10  # A remainder within this many times its negative part is a solver's error.
_SPARE = 2  # Times the cap on the rank, kept until the exact eigenvectors decide which to drop.
_PROBES, _PROBE_MARGIN = 8, 3  # Random vectors that see a remainder, and how far they may err.
_RUN_BYTES = 16 * 16.0  # For each entry of a factor: a run holds about 16 complex arrays like it.
_SPARSE_BYTES = 60  # For each entry of sparse columns, with the copies made on the way.
_ADVICE = "Lower the rank with max_rank or a looser tol."


class NotPositiveError(NeedsQutip):
    def __init__(
        self, message: str = "rho0 is not positive semidefinite, so it has no low-rank factor."
    ) -> None:
        super().__init__(message)


@dataclass(frozen=True)
class Cut:
    """How much of an initial state in dimension `size` may be left out."""

    most: float
    size: int
    adaptive: bool

    def at(self, rank: int, impurity: float) -> float:
        """The weight, if this many states are kept."""
        allowed = _SHARE * accuracy.allowed_loss(rank, self.size, impurity)
        return min(self.most, float(allowed)) if self.adaptive else self.most

    def of(self, weights: Real) -> float:
        """The weight, for a state with these eigenvalues."""
        allowed = accuracy.allowed_cut(weights, self.size, _SHARE) if self.adaptive else np.inf
        return min(self.most, allowed)


@dataclass
class Columns:
    """ρ = Σ weights[j] |z_j⟩⟨z_j|, with sparse columns of unit norm on the rows of `orbits`."""

    z: sp.csc_matrix
    weights: Real
    sectors: Index
    dropped: float = 0.0  # A bound on the trace of what is missing.

    @classmethod
    def of(
        cls, z: sp.csc_matrix, weights: Real, sectors: Index | None = None, dropped: float = 0.0
    ) -> "Columns":
        """Normalises `z` in place."""
        column = np.repeat(np.arange(len(weights), dtype=np.int32), np.diff(z.indptr))
        squares = np.bincount(column, np.abs(z.data) ** 2, len(weights))
        keep = squares > 0
        z.data /= np.sqrt(squares + ~keep)[column]
        sectors = np.zeros(len(keep), int) if sectors is None else sectors
        return cls(z, weights * squares, sectors, dropped).select(keep)

    def select(self, keep: np.ndarray) -> "Columns":
        if keep.all():
            return self
        dropped = self.dropped + np.abs(self.weights[~keep]).sum()
        return Columns(self.z[:, keep], self.weights[keep], self.sectors[keep], dropped)

    def in_sectors(self, orbits: Orbits) -> "Columns":
        """From the user's basis to the sectors. This loses nothing if ρ is symmetric."""
        pieces, states = [], np.arange(len(orbits.orbit))
        for characters, allowed in zip(orbits.characters, orbits.allowed.T, strict=True):
            values = orbits.amplitude.conj() * characters[orbits.element] * allowed[orbits.orbit]
            pieces.append(sp.csr_matrix((values, (orbits.orbit, states))) @ self.z)
            pieces[-1].data[np.abs(pieces[-1].data) < _ROUNDING] = 0
            pieces[-1].eliminate_zeros()
        sectors = np.repeat(np.arange(len(pieces)), len(self.weights))
        weights = np.tile(self.weights, len(pieces))
        return Columns.of(sp.hstack(pieces, format="csc"), weights, sectors, self.dropped)


def _side_by_side(pieces: Iterable[tuple[Index, Complex]], height: int) -> sp.csc_matrix:
    """One sparse matrix from dense pieces, each with the rows on which it lies."""
    values, rows, counts = [np.empty(0, complex)], [np.empty(0, np.int32)], [np.empty(0, int)]
    for states, piece in pieces:
        filled = piece.T != 0
        values.append(piece.T[filled])
        rows.append(np.broadcast_to(states.astype(np.int32), filled.shape)[filled])
        counts.append(filled.sum(axis=1))
    pointer = offsets(np.concatenate(counts))
    arrays = np.concatenate(values), np.concatenate(rows), pointer
    return sp.csc_matrix(arrays, (height, len(pointer) - 1))


def _from_factors(state: Factors, orbits: Orbits) -> Columns:
    """In the state's own sectors if they are those of `orbits`; otherwise in the user's basis."""
    layout, basis = state.layout, state.layout.basis
    if not basis.orbits.same_as(orbits):
        if basis.orbits.order > 1:
            size = _SPARSE_BYTES * basis.size * layout.rank / len(basis.heights)
            memory.require(
                size, "Taking rho0 out of its symmetry sectors", "Declare the same symmetries."
            )
        chunks = ((np.arange(basis.size), z) for z, _ in state.chunks())
        return Columns.of(_side_by_side(chunks, basis.size), state.weights)
    groups = (
        (basis.orbit_of_row[basis.rows(c)], layout.matrix(state.z, c))
        for c in range(len(basis.heights))
    )
    return Columns.of(_side_by_side(groups, len(orbits.leaders)), state.weights, layout.sector)


def _pivoted_cholesky(rho: sp.csr_matrix | Complex, cut: Cut, cap: int) -> tuple[Complex, float]:
    """L with ρ ≈ L L†, from as few rows of ρ as leave a negligible trace; and that trace."""
    left, share = rho.diagonal().real.copy(), rho.shape[0] / cut.size
    rows, rank, negligible = np.empty((1, len(left)), complex), 0, share * cut.most
    while rank < cap:
        impurity = 1 - np.linalg.norm(rows[:rank][:1]) ** 2
        errors = -_NOISE_MARGIN * left.clip(max=0).sum()
        if left.clip(0).sum() <= min(negligible, max(share * cut.at(rank, impurity), errors)):
            break
        if rank == len(rows):
            memory.require(3 * rows.nbytes, f"Factorising rho0 past rank {rank}", _ADVICE)
            rows = np.vstack([rows, np.empty_like(rows)])
        pivot = left.argmax()
        row = sp.csr_matrix(rho[pivot : pivot + 1]).toarray()[0]
        rows[rank] = (row - rows[:rank, pivot].conj() @ rows[:rank]) / np.sqrt(left[pivot])
        left -= np.abs(rows[rank]) ** 2
        rank += 1
    factor, trace = dagger(rows[:rank]), left.clip(0).sum()
    # A positive remainder is no larger than its trace. This probe sees its Frobenius norm.
    probe = noise(np.random.default_rng(0), len(left), _PROBES) * (2 / _PROBES) ** 0.5
    remainder = np.linalg.norm(rho @ probe - factor @ (rows[:rank] @ probe))
    if max(remainder - _PROBE_MARGIN * trace, -left.clip(max=0).sum()) > negligible:
        raise NotPositiveError
    return factor, trace


def _from_matrix(rho: sp.csr_matrix | Complex, cut: Cut, cap: int) -> Columns:
    """Each connected part is factorised by itself, which keeps the zeros between them."""
    size = rho.shape[0]
    if size > _LARGEST_DENSE and not sp.issparse(rho) and np.count_nonzero(rho) > _FILLED * size**2:
        labels = np.zeros(size, int)
    else:
        rho = sp.csr_matrix(rho)
        labels = connected(size, *rho.nonzero())
    counts, populations = np.bincount(labels), rho.diagonal().real
    alone = np.flatnonzero((counts[labels] == 1) & (populations != 0))
    pieces, weights, dropped = [], [populations[alone]], 0.0
    for label in np.flatnonzero(counts > 1):
        states = np.flatnonzero(labels == label)
        part = rho if len(states) == size else rho[states][:, states]
        if len(states) <= _LARGEST_DENSE:
            values, vectors = np.linalg.eigh(sp.csr_matrix(part).toarray())
            real = np.abs(values) > _ROUNDING * np.abs(values).max()
            values, vectors = values[real], vectors[:, real]
        else:
            vectors, trace = _pivoted_cholesky(part, cut, _SPARE * cap)
            values, dropped = np.ones(vectors.shape[1]), dropped + trace
        pieces.append((states, vectors))
        weights.append(values)
    ones = np.ones(len(alone), complex), alone, np.arange(len(alone) + 1)
    z = sp.csc_matrix(ones, (size, len(alone)))
    if pieces:
        z = sp.hstack([z, _side_by_side(pieces, size)], format="csc")
    return Columns.of(z, np.concatenate(weights), dropped=dropped)


def _kept(weights: Real, cut: Cut, cap: int) -> np.ndarray:
    """All but the lightest. Empty states are there by the user's choice, and stay if they can."""
    if -weights.clip(max=0).sum() > max(cut.most, _NEGATIVE):
        raise NotPositiveError
    order = np.argsort(weights, kind="stable")
    keep = np.empty(len(weights), bool)
    keep[order] = (np.cumsum(weights[order].clip(0)) > cut.of(weights)) | (weights[order] == 0)
    keep[order[keep[order]][:-cap]] = False
    return keep


def _in_blocks(columns: Columns, basis: Basis) -> Factors:
    """Orthonormal columns in each block. Dependent ones merge, and empty ones stay empty."""
    groups = basis.labels[columns.z.indices[columns.z.indptr[:-1]]]
    size = _RUN_BYTES * basis.heights[groups].sum()
    memory.require(
        size, f"A run from this rho0, of rank {len(groups)} in dimension {basis.size},", _ADVICE
    )
    z, parts = columns.z, {}
    rows = basis.row[basis.orbits.leaders]  # Of each orbit, within its group.
    for c, k in sorted(set(zip(groups.tolist(), columns.sectors.tolist(), strict=True))):
        chosen = (groups == c) & (columns.sectors == k)
        block = np.zeros((basis.heights[c], np.count_nonzero(chosen)), complex)
        for j, column in enumerate(np.flatnonzero(chosen)):
            entries = slice(*z.indptr[column : column + 2])
            block[rows[z.indices[entries]], j] = z.data[entries]
        span, sizes, mixing = np.linalg.svd(block[basis.live((c, k))], full_matrices=False)
        independent = sizes > _DEPENDENT * sizes[0]
        small = (sizes[:, None] * mixing)[independent]
        weights, rotation = np.linalg.eigh((small * columns.weights[chosen]) @ dagger(small))
        weights[np.abs(weights) < _ROUNDING * np.abs(weights).max()] = 0
        if columns.weights[chosen].all():  # No state was given as empty: these are rounding.
            weights, rotation = weights[weights != 0], rotation[:, weights != 0]
        vectors = np.zeros((len(block), len(weights)), complex)
        vectors[basis.live((c, k))] = span[:, independent] @ rotation
        parts[c, k] = vectors, weights
    return Factors.pack(basis, parts)


def _columns(rho: Rho | None, orbits: Orbits, cut: Cut, cap: int) -> Columns:
    if rho is None:
        return Columns(sp.csc_matrix((len(orbits.leaders), 0)), np.empty(0), np.empty(0, int))
    if isinstance(rho, Factors):
        columns = _from_factors(rho, orbits)
        done = orbits.order == 1 or rho.layout.basis.orbits.same_as(orbits)
        return columns if done else columns.in_sectors(orbits)
    columns = _from_matrix(rho, cut, cap)
    if orbits.order > 1:
        columns = columns.in_sectors(orbits)
    # These are eigenvectors, or nearly so.
    return columns.select(_kept(columns.weights, cut, _SPARE * cap * orbits.order))


def _generator(
    equation: Lindbladian, symmetries: Symmetries | None, start: sp.csc_matrix | None, t: float
) -> Generator:
    """In the blocks that a state with the columns `start` keeps to. With none, in one group."""
    orbits = symmetries.orbits if symmetries else Orbits.trivial(equation.size)
    now = equation.snapshot(t) if equation.snapshot else equation
    drift = drift_entries(now, orbits)
    jumps = jump_entries(symmetries.reduced(now) if symmetries else now)
    labels = np.zeros(len(orbits.leaders), int)
    if start is not None and not equation.snapshot:
        labels = split(drift, jumps, orbits, start)
    generator = Generator(equation, Basis(orbits, labels), drift, jumps)
    generator.symmetries = symmetries
    return generator


def prepare(
    equation: Lindbladian,
    rho: Rho | None,
    settings: Settings,
    unitaries: Sequence[sp.csr_matrix] | None,
    times: Real,
    dims: Sequence[int] = (),
) -> tuple[Generator, Factors | None, float]:
    """The generator in blocks, ρ (of unit trace) in them, and the error made in putting it there.

    `unitaries` are checked at `times` now, and later wherever the operators are evaluated. With
    None, symmetries are sought among the permutations of subsystems of the sizes `dims`.
    """
    symmetries: Symmetries | None = None
    permutations, dropped = [], 0.0
    if unitaries:
        symmetries = Claims(unitaries, equation, times)
        permutations = symmetries.permutations()
        dropped = 0.0 if rho is None else symmetries.state_error(rho)
    elif unitaries is None and settings.blocks:
        symmetries, permutations = lattice.find(equation, rho, dims)
    orbits = symmetries.orbits if symmetries else Orbits.trivial(equation.size)
    cut = Cut(_SHARE * settings.accuracy, equation.size, settings.adaptive)
    cap = settings.cap or equation.size
    columns = _columns(rho, orbits, cut, cap)
    generator = _generator(equation, symmetries, columns.z if settings.blocks else None, times[0])
    generator.permutations = permutations
    if rho is None:
        return generator, None, 0.0
    state = _in_blocks(columns, generator.basis)
    keep = _kept(state.weights, cut, cap)
    dropped += columns.dropped + np.abs(state.weights[~keep]).sum()
    return generator, (state if keep.all() else state.select(keep)).normalised(), float(dropped)
