"""Which states a frozen basis lacks: corrections to its own, and those that jumps lead to.

With ρ = zBz†, the part of L(ρ) that leaves the subspace is R = Q(KzB + Jz). Holding J fixed, it
vanishes for z + XB⁻¹, where QKQ X + X k† = -R and k = z†Kz. In the eigenvectors of k† the
columns of X decouple. They are only needed roughly, since they merely extend the subspace.
"""

from collections.abc import Sequence

import numpy as np

from .. import kernels
from ..kernels import threads
from ..kernels.arrays import Blocks, Complex, Key, Real, dagger
from ..space import leakage, onsite
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from ..space.leakage import project_out
from ..space.onsite import OnSite
from .projected import EIG_COST, Modes, nuclear_norm, trace_norm

_REDUCTION = 0.25  # Of the residual, at which the linear solver stops.
_ITERATIONS = 200  # Enough for that if K's spectrum spans a few hundred times its gap.
_FLOOR = 0.1  # Gaps of K₀ below this share of the rest of K mean nothing.
_RESOLUTION = 1e-9  # Nor do those below this share of K₀ itself: they would swamp the others.
_ROUNDING = 1e-14  # A column of R below this share of k needs no correction.
_TINY = np.finfo(float).tiny  # Stands in for zero in a column that has converged exactly.

#: The part R that leaves the subspace, of a matrix that evolves as exp(eigenvalue t).
Outflow = tuple[Blocks, complex]


class Residual:
    """L(ρ) z, for a state with orthonormal columns."""

    #: The share of the squared residual that `corrections` failed to remove.
    unsolved = 0.0
    #: The multiply-adds that it took.
    spent = 0.0

    def __init__(self, generator: Generator, state: Factors) -> None:
        self.generator, self.state, layout = generator, state, state.layout
        z, shape = state.blocks, generator.couplings(layout, layout)
        drifted = generator.apply_drift(layout, state.z)
        self.k = {key: dagger(z[key]) @ block for key, block in layout.blocks(drifted).items()}
        image = layout.scaled(drifted, state.weights) + generator.apply_jumps(
            shape, state.z, state.root()
        )
        self.inside = {
            key: dagger(z[key]) @ block
            + state.weights[layout.columns[key], None] * dagger(self.k[key])
            for key, block in layout.blocks(image).items()
        }
        self.outside = layout.blocks(project_out(state, layout, image))

    def norm(self) -> float:
        """An upper bound on the trace norm of L(ρ), from its three parts."""
        chi = abs(sum(np.trace(block).real for block in self.inside.values()))
        return trace_norm(self.inside) + 2 * nuclear_norm(self.outside) + chi

    def corrections(
        self,
        count: int,
        adjoint: kernels.Sparse,
        part: OnSite,
        outflows: Sequence[Outflow] = (),
        reduction: float = _REDUCTION,
    ) -> Blocks:
        """The `count` columns of X that matter most, for this state or else for the `outflows`."""
        layout, outflows = self.state.layout, outflows or [(self.outside, 0)]

        def decouple(key: Key) -> tuple[Complex, Complex, Real]:
            modes = Modes.of(dagger(self.k[key]))
            columns = np.hstack([outside[key] @ modes.vectors for outside, _ in outflows])
            shifts = np.concatenate([modes.values - value for _, value in outflows])
            reach = np.tile(np.linalg.norm(modes.inverse, axis=1), len(outflows))
            has_room = len(modes.values) < layout.basis.dimensions[key]
            return columns, shifts, np.linalg.norm(columns, axis=0) * reach * has_room

        work = layout.block_work + EIG_COST * int((layout.ranks**3).sum())
        columns, shifts, sizes = zip(*threads.each(decouple, layout.keys, work), strict=True)
        size, self.spent = np.concatenate(sizes), work
        floor = _ROUNDING * max(np.abs(k).max() for k in self.k.values())
        chosen = (np.argsort(np.argsort(-size)) < count) & (size > floor)
        if not chosen.any():
            return {}
        masks = np.split(chosen, np.cumsum([len(block) for block in sizes])[:-1])
        picked = {key: x[:, mask] for key, x, mask in zip(layout.keys, columns, masks, strict=True)}
        narrow, source = Layout.pack(layout.basis, picked)
        shift = np.concatenate(shifts)[chosen]
        return narrow.blocks(self._solve(narrow, source, shift, adjoint, part, reduction))

    def _solve(
        self,
        layout: Layout,
        source: Complex,
        shifts: Complex,
        adjoint: kernels.Sparse,
        part: OnSite,
        reduction: float,
    ) -> Complex:
        """(QKQ + shift) x = source for each column, by conjugate gradients on the normal equations.

        The spectrum stretches along the imaginary axis both ways. There no Krylov method does
        much better, and this one needs neither restarts nor a stored basis.
        """
        generator, grid, ones = self.generator, layout.grid, np.ones(layout.rank, complex)
        scale = self._preconditioner(layout, shifts, part)

        def add(out: Complex, keep: np.ndarray, factor: np.ndarray, x: Complex) -> Complex:
            kernels.add_scaled_columns(grid, keep + 0j, out, factor + 0j, x)
            return out

        def forward(x: Complex) -> Complex:
            y = project_out(
                self.state, layout, add(generator.apply_drift(layout, x), ones, shifts, x)
            )
            if scale is not None:
                part.rotate(layout, y, y, inverse=True)
                y *= scale
            return y

        def backward(y: Complex) -> Complex:
            if scale is not None:
                y = y * scale
                part.rotate(layout, y, y)
                project_out(self.state, layout, y)
            x = add(generator.apply_drift(layout, y, adjoint), ones, shifts.conj(), y)
            return project_out(self.state, layout, x)

        x, residual = np.zeros_like(source), source
        if scale is not None:
            part.rotate(layout, residual, residual, inverse=True)
            residual *= scale
        start = kernels.column_norms(grid, residual)
        direction = backward(residual)
        projections = (
            6 * layout.basis.heights @ (layout.ranks * self.state.layout.ranks).sum(axis=1)
        )
        cost = float(projections + 2 * len(adjoint.value) * layout.widest)
        slope = kernels.column_norms(grid, direction)
        for _ in range(_ITERATIONS):
            self.spent += cost
            image = forward(direction)
            step = slope / np.maximum(kernels.column_norms(grid, image), _TINY)
            add(x, ones, step, direction)
            add(residual, ones, -step, image)
            left = kernels.column_norms(grid, residual)
            self.unsolved = max(float(left.sum() / start.sum()), float(np.mean(left / start)))
            if self.unsolved < reduction**2:
                break
            gradient, previous = backward(residual), slope
            slope = kernels.column_norms(grid, gradient)
            add(direction, slope / np.maximum(previous, _TINY), ones, gradient)
        return x

    @staticmethod
    def _preconditioner(layout: Layout, shifts: Complex, part: OnSite) -> Real | None:
        """1/|K₀ + shift|, entry by entry where K₀ is diagonal, if K₀ is the stiff part."""
        if not part.stiff:
            return None
        first, basis = layout.grid.first_column, layout.basis
        gaps = [
            np.add.outer(part.rates[basis.rows(c)], shifts[first[c] : first[c + 1]])
            for c in range(len(first) - 1)
        ]
        return np.concatenate(
            [
                1
                / np.hypot(
                    np.abs(gap), _FLOOR * part.remainder + _RESOLUTION * np.abs(part.rates).max()
                ).ravel()
                for gap in gaps
            ]
        )


def extended(state: Factors, blocks: Blocks) -> Factors:
    """The state with these directions added to its subspace, empty."""
    new = {key: (z, np.zeros(z.shape[1])) for key, z in leakage.complement(state, blocks).items()}
    return state.joined(Factors.pack(state.layout.basis, new))


class Growth:
    """Finds new states for one constant equation. `dims` are the sizes of its subsystems."""

    #: The share of the squared residual that the last corrections failed to remove.
    unsolved = 0.0
    #: The multiply-adds that all corrections took.
    spent = 0.0

    def __init__(self, generator: Generator, dims: list[int]) -> None:
        self.generator, self.dims, self.adjoint = generator, dims, generator.adjoint_drift()
        self.part: OnSite | None = None

    def directions(
        self,
        guide: Factors,
        corrections: int,
        leaks: int,
        rng: np.random.Generator,
        outflows: Sequence[Outflow] = (),
        reduction: float = _REDUCTION,
    ) -> Blocks:
        """Up to this many directions of each kind, for a guide with orthonormal columns."""
        generator, layout = self.generator, guide.layout
        if self.part is None:
            self.part = onsite.find(generator, self.dims, leakage.energy(generator, guide))
        residual = Residual(generator, guide)
        new = residual.corrections(corrections, self.adjoint, self.part, outflows, reduction)
        self.unsolved, self.spent = residual.unsolved, self.spent + residual.spent
        room = layout.basis.dimensions[generator.reachable(layout.widths > 0)].sum() - layout.rank
        for key, z in leakage.padding(generator, guide, min(leaks, room), rng).blocks.items():
            new[key] = np.hstack([new[key], z]) if key in new else z
        return new
