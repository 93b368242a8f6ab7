"""Which states a frozen basis lacks: corrections to its own, and those that jumps lead to.

With ρ = zBz†, the part of L(ρ) that leaves the subspace is R = Q(KzB + Jz). Holding J fixed, it
vanishes for z + XB⁻¹, where QKQ X + X k† = -R and k = z†Kz. In the eigenvectors of k† the
columns of X decouple. They are only needed roughly, since they merely extend the subspace.
"""

import numpy as np

from .. import kernels
from ..kernels.arrays import Blocks, Complex, Real, dagger
from ..space import leakage, onsite
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from ..space.leakage import project_out
from .no_jump import EIG_COST
from .projected import Subspace

_REDUCTION = 0.25  # Of the residual, at which the linear solver stops.
_SHARP = 0.05  # The same for a basis that has many digits to gain.
_ITERATIONS = 200  # Enough for that if K's spectrum spans a few hundred times its gap.
_FLOOR = 0.1  # Gaps of K₀ below this share of the rest of K mean nothing.
_RESOLUTION = 1e-9  # Nor do those below this share of K₀ itself: they would swamp the others.
_ROUNDING = 1e-14  # A column of R below this share of k needs no correction.
_SPARSE_COST = 16  # Dense multiply-adds that an iteration takes the time of, per entry of K.
#: Columns of R that are added as they are. X may be orthogonal to R, and then changes nothing.
_OF_R = 4
_TINY = np.finfo(float).tiny  # Stands in for zero in a column that has converged exactly.

_GROWTH = 0.6  # The most new states in a round, as a share of the rank,
_FEWEST = 16  # or this many, so that a small basis does not crawl.
_OVERSAMPLING = 2  # Columns solved for each new state: many turn out to be nearly parallel.
_FAINT = 0.01  # Directions below this share of the strongest only blur the basis.
_DARK = 0.2  # The least rate at which a state's loss counts, as a share of the typical one.
_SPARE = 0.1  # The share of a round's aim that it may lose by dropping states.

#: A matrix B of a subspace, and the eigenvalue with which it evolves.
Evolving = tuple[Complex, complex]


def extended(state: Factors, blocks: Blocks) -> Factors:
    """The state with these directions added to its subspace, empty."""
    new = {key: (z, np.zeros(z.shape[1])) for key, z in leakage.complement(state, blocks).items()}
    return state.joined(Factors.pack(state.layout.basis, new))


def _joined(first: Blocks, second: Blocks) -> Blocks:
    return first | {k: np.hstack([first[k], z]) if k in first else z for k, z in second.items()}


class Growth:
    """Finds new states for one constant equation. `dims` are the sizes of its subsystems."""

    #: The share of the squared residual that the last corrections failed to remove.
    unsolved = 0.0
    #: The multiply-adds that all corrections took.
    spent = 0.0

    def __init__(self, generator: Generator, dims: list[int]) -> None:
        self.generator, self.dims, self.adjoint = generator, dims, generator.adjoint_drift()
        self._part: onsite.OnSite | None = None

    def directions(
        self, guide: Factors, corrections: int, leaks: int, rng: np.random.Generator
    ) -> Blocks:
        """Up to this many directions of each kind, for a state with orthonormal columns."""
        generator, layout, new = self.generator, guide.layout, {}
        if corrections:
            subspace = Subspace(generator, guide)
            B = subspace.diagonal(guide.weights)
            new = self._corrections(subspace, guide, [(B, 0)], corrections, sharp=False)
        room = layout.basis.dimensions[generator.reachable(layout.widths > 0)].sum() - layout.rank
        return _joined(new, leakage.padding(generator, guide, min(leaks, room), rng).blocks)

    def adapted(
        self,
        subspace: Subspace,
        matrices: list[Complex],
        escaping: list[Evolving],
        aim: float,
        cap: int,
        rng: np.random.Generator,
        fixed: Factors | None = None,
    ) -> Factors:
        """The next basis: the states that the Hermitian `matrices` use, and new ones.

        The new ones are for the matrices in `escaping`, which should come to escape at less than
        `aim`. The states of `fixed` come first, and stay.
        """
        kept = _used(subspace, matrices, _SPARE * aim, fixed, int(cap / (1 + _GROWTH / 4)))
        count = min(max(_FEWEST, int(_GROWTH * kept.layout.rank)), cap - kept.layout.rank)
        if count <= 0:
            return kept
        # A mode's conjugate has the same halves.
        halves = (subspace.halves(B, value.imag > 0) for B, value in escaping if value.imag >= 0)
        weights = np.sum([subspace.magnitude(half) for pair in halves for half in pair], axis=0)
        total = subspace.trace(weights)
        guide = subspace.spectrum(weights / total)[0]
        # Both kinds are weighed by the part of the residual that they would remove.
        new = leakage.leading_leaks(self.generator, guide, (count + 1) // 2, rng).scaled(total)
        if turns := self._corrections(subspace, guide, escaping, _OVERSAMPLING * count, sharp=True):
            layout, x = Layout.pack(guide.layout.basis, turns)
            leading = Factors(layout, x, np.ones(layout.rank)).diagonal()
            new = new.joined(Factors(leading.layout, leading.z, np.sqrt(leading.weights)))
        new = new.heaviest(count)
        wider = extended(kept, new.select(new.weights > _FAINT * new.weights.max(initial=0)).blocks)
        if wider.layout.rank == kept.layout.rank:  # Without Q, a dark state corrects to itself.
            return extended(kept, self.directions(guide, count, 0, rng))
        return wider

    def _corrections(
        self, subspace: Subspace, guide: Factors, matrices: list[Evolving], count: int, sharp: bool
    ) -> Blocks:
        """The `count` columns of X that matter most, each as long as its part of R.

        Unless they are `sharp`, a few columns of R follow. `guide` is a state that has all of the
        subspace as its columns.
        """
        self.spent += subspace.layout.block_work + EIG_COST * subspace.work
        layout, outflows = subspace.layout, [subspace.outside(B) for B, _ in matrices]
        columns, shifts, sizes = {}, [], []
        for key, k in zip(layout.keys, subspace.no_jump, strict=True):
            columns[key] = np.hstack([R[key] @ dagger(k.inverse) for R in outflows])
            shifts += [k.values.conj() - value for _, value in matrices]
            has_room = len(k.values) < layout.basis.dimensions[key]
            sizes.append(np.linalg.norm(columns[key], axis=0) * has_room)
        size, floor = np.concatenate(sizes), max(np.abs(k).max() for k in subspace.k.values())
        chosen = (np.argsort(np.argsort(-size)) < count) & (size > _ROUNDING * floor)
        self.unsolved = 0.0
        if not chosen.any():
            return {}
        masks = np.split(chosen, np.cumsum([len(block) for block in sizes])[:-1])
        picked = {key: x[:, mask] for (key, x), mask in zip(columns.items(), masks, strict=True)}
        narrow, source = Layout.pack(layout.basis, picked)
        residuals = {} if sharp else Factors(narrow, source, size[chosen]).heaviest(_OF_R).blocks
        x = self._solve(guide, narrow, source, np.concatenate(shifts)[chosen], sharp)
        lengths = np.sqrt(kernels.column_norms(narrow.grid, x)).clip(_TINY)
        return _joined(narrow.blocks(narrow.scaled(x, size[chosen] / lengths)), residuals)

    def _solve(
        self, state: Factors, layout: Layout, source: Complex, shifts: Complex, sharp: bool
    ) -> Complex:
        """(QKQ + shift) x = source for each column, by conjugate gradients on the normal equations.

        The spectrum stretches along the imaginary axis both ways. There no Krylov method does
        much better, and this one needs neither restarts nor a stored basis. Where K is stiff, a
        `sharp` solve leaves out Q as rational Krylov methods do: it would mix in rough directions.
        """
        generator, grid, ones = self.generator, layout.grid, np.ones(layout.rank, complex)
        if self._part is None:
            self._part = onsite.find(generator, self.dims, leakage.energy(generator, state))
        part = self._part
        scale = _preconditioner(layout, shifts, part) if part.stiff else None

        def add(out: Complex, keep: np.ndarray, factor: np.ndarray, x: Complex) -> Complex:
            kernels.add_scaled_columns(grid, keep + 0j, out, factor + 0j, x)
            return out

        def outside(x: Complex) -> Complex:
            return x if sharp and part.stiff else project_out(state, layout, x)

        def shifted(x: Complex, shifts: Complex, matrix: kernels.Sparse | None = None) -> Complex:
            return outside(add(generator.apply_drift(layout, x, matrix), ones, shifts, x))

        def precondition(u: Complex) -> Complex:
            if scale is None:
                return u
            x = u * scale
            part.rotate(layout, x, x)
            return outside(x)

        x, direction, residual = np.zeros_like(source), np.zeros_like(source), source
        start, slope = kernels.column_norms(grid, residual), np.ones(layout.rank)
        for _ in range(_ITERATIONS):
            self.spent += _SPARSE_COST * len(self.adjoint.value) * layout.widest
            gradient, previous = shifted(residual, shifts.conj(), self.adjoint), slope
            if scale is not None:
                part.rotate(layout, gradient, gradient, inverse=True)
                gradient *= scale
            slope = kernels.column_norms(grid, gradient)
            add(direction, slope / np.maximum(previous, _TINY), ones, gradient)
            image = shifted(precondition(direction), shifts)
            step = slope / np.maximum(kernels.column_norms(grid, image), _TINY)
            add(x, ones, step, direction)
            add(residual, ones, -step, image)
            left = kernels.column_norms(grid, residual)
            self.unsolved = max(float(left.sum() / start.sum()), float(np.mean(left / start)))
            if self.unsolved < (_SHARP if sharp else _REDUCTION) ** 2:
                break
        return precondition(x)


def _preconditioner(layout: Layout, shifts: Complex, part: onsite.OnSite) -> Real:
    """1/|K₀ + shift| for the stiff part K₀, entry by entry where that is diagonal."""
    first, basis = layout.grid.first_column, layout.basis
    gaps = [
        np.add.outer(part.rates[basis.rows(c)], shifts[first[c] : first[c + 1]]).ravel()
        for c in range(len(first) - 1)
    ]
    floor = _FLOOR * part.remainder + _RESOLUTION * np.abs(part.rates).max()
    return 1 / np.hypot(np.abs(np.concatenate(gaps)), floor)


def _used(
    subspace: Subspace, matrices: list[Complex], spare: float, fixed: Factors | None, most: int
) -> Factors:
    """The basis without the states whose loss changes the derivatives by less than `spare`.

    Singular vectors find them. Populations would not: coherences go as their square roots.
    """
    layout, parts = subspace.layout, {}
    # A dark state has no rate of its own, and matters all the same.
    least = _DARK * np.mean([np.linalg.norm(k) / len(k) ** 0.5 for k in subspace.k.values()])
    squares = [layout.squares(B) for B in matrices]
    for key, z in subspace.state.blocks.items():
        first = fixed.layout.ranks[key] if fixed else 0
        stack = np.hstack([blocks[key][first:] for blocks in squares])
        vectors, sizes, _ = np.linalg.svd(dagger(np.asarray(np.linalg.qr(dagger(stack), "r"))))
        rates = least + np.linalg.norm(subspace.k[key][:, first:] @ vectors, axis=0)
        states = np.hstack([z[:, :first], z[:, first:] @ vectors])
        parts[key] = states, np.append(np.full(first, np.inf), sizes * rates)
    ranked = Factors.pack(layout.basis, parts)
    needed = int((np.cumsum(np.sort(ranked.weights)) > spare).sum())
    kept = ranked.heaviest(max(min(needed, most), fixed.layout.rank if fixed else 1))
    return Factors(kept.layout, kept.z, np.zeros(kept.layout.rank))
