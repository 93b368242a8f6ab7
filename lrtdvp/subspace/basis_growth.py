"""How the kept states must turn to become stationary.

With ρ = zBz†, the part of L(ρ) that leaves the subspace is R = Q(KzB + Jz). Holding J fixed, it
vanishes for z + XB⁻¹, where QKQ X + X k† = -R and k = z†Kz. In the eigenvectors of k† the
columns of X decouple. They are only needed roughly, since they merely extend the subspace.
"""

import numpy as np

from .. import kernels
from ..kernels import threads
from ..kernels.arrays import Blocks, Complex, Key, Real, dagger
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from ..space.leakage import project_out
from ..space.onsite import OnSite
from .projected import Modes, trace_norm

_REDUCTION = 0.25  # Of the residual, at which the linear solver stops.
_ITERATIONS = 200
_FLOOR = 0.1  # Gaps of K₀ below this share of the rest of K mean nothing.


class Residual:
    """L(ρ) z, for a state with orthonormal columns."""

    #: The share of the squared residual that `corrections` failed to remove.
    unsolved = 0.0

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
        squares = (np.linalg.eigvalsh(dagger(r) @ r) for r in self.outside.values())
        return (
            trace_norm(self.inside)
            + 2 * float(sum(np.sqrt(s.clip(0)).sum() for s in squares))
            + chi
        )

    def corrections(self, count: int, adjoint: kernels.Sparse, part: OnSite) -> Blocks:
        """The `count` columns of X that matter most."""
        layout = self.state.layout

        def decouple(key: Key) -> tuple[Complex, Complex, Real]:
            modes = Modes.of(dagger(self.k[key]))
            columns = self.outside[key] @ modes.vectors
            sizes = np.linalg.norm(columns, axis=0) * np.linalg.norm(modes.inverse, axis=1)
            return columns, modes.values, sizes * (len(sizes) < layout.basis.dimensions[key])

        work = layout.block_work + 30 * int((layout.ranks**3).sum())
        columns, shifts, sizes = zip(*threads.each(decouple, layout.keys, work), strict=True)
        size = np.concatenate(sizes)
        floor = 1e-14 * max(np.abs(k).max() for k in self.k.values())
        chosen = (np.argsort(np.argsort(-size)) < count) & (size > floor)
        if not chosen.any():
            return {}
        picked = {
            key: x[:, chosen[layout.columns[key]]]
            for key, x in zip(layout.keys, columns, strict=True)
        }
        narrow, source = Layout.pack(layout.basis, picked)
        return narrow.blocks(
            self._solve(narrow, source, np.concatenate(shifts)[chosen], adjoint, part)
        )

    def _solve(
        self,
        layout: Layout,
        source: Complex,
        shifts: Complex,
        adjoint: kernels.Sparse,
        part: OnSite,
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
        slope = kernels.column_norms(grid, direction)
        for _ in range(_ITERATIONS):
            image = forward(direction)
            step = slope / np.maximum(kernels.column_norms(grid, image), 1e-300)
            add(x, ones, step, direction)
            add(residual, ones, -step, image)
            left = kernels.column_norms(grid, residual)
            self.unsolved = max(float(left.sum() / start.sum()), float(np.mean(left / start)))
            if self.unsolved < _REDUCTION**2:
                break
            gradient, previous = backward(residual), slope
            slope = kernels.column_norms(grid, gradient)
            add(direction, slope / np.maximum(previous, 1e-300), ones, gradient)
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
                    np.abs(gap), _FLOOR * part.remainder + 1e-9 * np.abs(part.rates).max()
                ).ravel()
                for gap in gaps
            ]
        )
