"""The variational equations of motion, in two sets of variables, and their limit at full rank.

Both describe dρ/dt = L(ρ) - QJQ + (χ/M) P, where P projects on the M kept states, Q = 1 - P,
J = ΣΓρΓ† and χ = Tr(QJQ). docs/method.md has the derivations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .. import kernels
from ..kernels import threads
from ..kernels.arrays import Complex, Key, Real, dagger, hermitian_part
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator


class Equations(ABC):
    """The equations for one layout. Their variables are one flat array, the factor first."""

    size: int
    #: From the last evaluation: χ, and how far the variables are from well conditioned.
    chi = 0.0
    condition = 1.0

    def __init__(self, generator: Generator, layout: Layout) -> None:
        self.generator, self.layout = generator, layout
        self.shape = generator.couplings(layout, layout)

    @abstractmethod
    def variables(self, state: Factors) -> Complex:
        """The variables of a state with orthonormal columns."""

    @abstractmethod
    def state(self, y: Complex) -> Factors: ...

    @abstractmethod
    def derivative(self, t: float, y: Complex, out: Complex) -> float:
        """Write dy/dt into `out`; return the rate at which the error bound grows."""

    @abstractmethod
    def distance(self, change: Complex, y: Complex) -> float:
        """A bound on the trace distance between the states of y and y + change."""

    @abstractmethod
    def trace(self, y: Complex) -> float: ...

    def eigenstates(self, y: Complex) -> Factors:
        return self.state(y).diagonal()

    def lightest(self, y: Complex) -> float:
        """A cheap guess at the least population, on the low side."""
        return 0.0

    def smooth(self, y: Complex, slope: Complex, h: float, end: Complex) -> bool:
        """Whether the solution is sure to be smooth on a step h that leads from y to `end`."""
        return False


class FactorEquations(Equations):
    """ρ = m m†, and dm/dt = Km + Σ(Γm)a† - ½mA + (χ/2M) m G⁻¹ - mΩ.

    G = m†m, a = G⁻¹m†Γm for each jump operator, and A = Σaa†. Without `gauge` Ω is zero,
    and a closed system's ket keeps its phase.
    """

    def __init__(self, generator: Generator, layout: Layout, gauge: bool = True) -> None:
        super().__init__(generator, layout)
        self.size, self.gauge = layout.size, gauge
        shape, grid = self.shape, layout.grid
        sparse_work = len(generator.drift.base) * layout.size / layout.basis.start[-1]
        self.spans = generator.spans(shape.work + 2 * layout.block_work + sparse_work)
        parts = len(self.spans)
        # Each thread sums over its own rows; the sums are then gathered in the first copy.
        self.small = np.zeros((parts, 5, layout.square_size), complex)
        self.couplings = np.zeros((parts, shape.size), complex)
        self.weighted = np.empty(shape.size, complex)
        self.mixing = np.empty(layout.square_size, complex)
        table = [
            (layout.ranks[c, k], grid.square[c, k], shape.offset[c] + grid.edge[c, k] * n, n)
            for c, k in layout.keys
            for n in [shape.strides[c]]
        ]
        self.table = np.array(sorted(table, reverse=True), np.int64)
        work = self.table[:, 0] ** 2 @ (self.table[:, 0] + self.table[:, 3])
        solvers = min(len(table), threads.count(float(work)))
        self.shares = [self.table[i::solvers].copy() for i in range(solvers)]

    def variables(self, state: Factors) -> Complex:
        return state.root()

    def state(self, y: Complex) -> Factors:
        return Factors(self.layout, y, np.ones(self.layout.rank))

    def trace(self, y: Complex) -> float:
        return float(np.square(y.view(float)).sum())  # Summed pairwise, so exact to rounding.

    def lightest(self, y: Complex) -> float:
        return float(kernels.column_norms(self.layout.grid, y).min()) / self.condition

    def derivative(self, t: float, y: Complex, out: Complex) -> float:
        generator, grid, spans = self.generator, self.layout.grid, self.spans
        small, couplings = self.small, self.couplings

        def project(i: int) -> None:
            kernels.multiply(generator.drift.sparse, grid, spans[i], y, out)
            kernels.overlaps(grid, spans[i], y, y, small[i, 0])
            kernels.overlaps(grid, spans[i], y, out, small[i, 1])
            couplings[i].fill(0)
            generator.couple(self.shape, spans[i], y, y, couplings[i], False)

        def solve(i: int) -> tuple[float, float, float]:
            return kernels.solve_couplings(self.shares[i], small[0], couplings[0], self.weighted)

        def expand(i: int) -> None:
            generator.couple(self.shape, spans[i], out, y, self.weighted, True)
            kernels.add_mixed(grid, spans[i], y, self.mixing, out)

        generator.at(t)
        threads.run(project, len(spans))
        for i in range(1, len(spans)):
            small[0, :2] += small[i, :2]
            couplings[0] += couplings[i]
        leakages, sizes, conditions = zip(*threads.run(solve, len(self.shares)), strict=True)
        self.chi, self.condition = sum(leakages), max(conditions)
        if self.chi < 4e-15 * sum(sizes):  # Rounding, which would swamp the lightest columns.
            self.chi = 0.0
        refill = self.chi / self.layout.rank
        kernels.mixing_matrix(self.table, small[0], refill, self.gauge, self.mixing)
        threads.run(expand, len(spans))
        self.layout.clear_forbidden(out)
        return self.chi

    def distance(self, change: Complex, y: Complex) -> float:
        moved = kernels.column_norms(self.layout.grid, change)
        weights = kernels.column_norms(self.layout.grid, y)
        return float(np.sqrt(moved * weights).sum() + 0.5 * moved.sum())

    def smooth(self, y: Complex, slope: Complex, h: float, end: Complex) -> bool:
        if not self.generator.constant:
            return False
        speeds, before, after = (kernels.column_norms(self.layout.grid, x) for x in (slope, y, end))
        return bool((h * h * speeds <= before).all() and (after <= 3 * before).all())


class FullEquations(Equations):
    """The Lindblad equation itself, on whole blocks.

    It is the flow at full rank, but needs only sparse products. The layout has every state.
    """

    def __init__(self, generator: Generator, layout: Layout) -> None:
        super().__init__(generator, layout)
        self.size = layout.size

    def variables(self, state: Factors) -> Complex:
        y = np.zeros(self.size, complex)
        for key, (z, weights) in state.parts.items():
            self.layout.matrix(y, key[0])[:] = hermitian_part((z * weights) @ dagger(z))
        return y

    def state(self, y: Complex) -> Factors:
        spectra = {key: np.linalg.eigh(rho) for key, rho in self.layout.blocks(y).items()}
        parts = {key: (z, weights.clip(0)) for key, (weights, z) in spectra.items()}
        return Factors.pack(self.layout.basis, parts)

    eigenstates = state

    def trace(self, y: Complex) -> float:
        return float(sum(rho.trace().real for rho in self.layout.blocks(y).values()))

    def derivative(self, t: float, y: Complex, out: Complex) -> float:
        generator = self.generator
        generator.at(t)
        out[:] = generator.apply_drift(self.layout, y)
        kernels.add_jumps(generator.jumps.sparse, generator.channels, self.layout.grid, y, out)
        return 0.0

    def distance(self, change: Complex, y: Complex) -> float:
        # Twice the bound on the change itself, as `state` may also have to clip that much.
        return float(np.sqrt(kernels.column_norms(self.layout.grid, change)).sum())

    def smooth(self, y: Complex, slope: Complex, h: float, end: Complex) -> bool:
        return self.generator.constant


@dataclass(frozen=True)
class PseudoInverse:
    """The paper's regularised inverse: 1/s becomes f(s)/s, for each singular value s."""

    smooth: bool
    atol: float
    rtol: float

    def __call__(self, values: Real, largest: float) -> Real:
        ratio = np.abs(values) / max(self.atol, self.rtol * largest)
        kept = ratio**6 / (1 + ratio**6) if self.smooth else ratio > 1
        return np.divide(kept, values, out=np.zeros_like(values), where=ratio > 1e-30)


class PrintedEquations(Equations):
    """ρ = z B z†, with the equations as the paper prints them."""

    def __init__(self, generator: Generator, layout: Layout, pinv: PseudoInverse) -> None:
        super().__init__(generator, layout)
        self.size, self.pinv = layout.size + layout.square_size, pinv

    def variables(self, state: Factors) -> Complex:
        populations = (np.diag(weights).ravel() for _, weights in state.parts.values())
        return np.concatenate([state.z, *populations])

    def _split(self, y: Complex) -> dict[Key, tuple[Complex, Complex]]:
        # Rounding gives B an anti-Hermitian part, which nothing in the equations would damp.
        squares = self.layout.squares(y[self.layout.size :])
        return {key: (z, hermitian_part(squares[key])) for key, z in self.layout.blocks(y).items()}

    def state(self, y: Complex) -> Factors:
        spectra = {key: (z, *np.linalg.eigh(B)) for key, (z, B) in self._split(y).items()}
        parts = {key: (z @ vectors, p) for key, (z, p, vectors) in spectra.items()}
        return Factors.pack(self.layout.basis, parts)

    def trace(self, y: Complex) -> float:
        return float(sum((z.conj() * (z @ B)).real.sum() for z, B in self._split(y).values()))

    def derivative(self, t: float, y: Complex, out: Complex) -> float:
        if not np.isfinite(y).all():
            out.fill(np.nan)
            return np.nan
        generator, layout, blocks = self.generator, self.layout, self._split(y)
        generator.at(t)
        _, weighted = Layout.pack(layout.basis, {key: z @ B for key, (z, B) in blocks.items()})
        # Σ (ΓzB)(Γz)†z and KzB.
        jumped = layout.blocks(
            generator.expand(self.shape, generator.project(self.shape, y, y), weighted)
        )
        drifted = layout.blocks(generator.apply_drift(layout, weighted))
        spectra = {key: np.linalg.eigh(B) for key, (_, B) in blocks.items()}
        largest = max(np.abs(p).max() for p, _ in spectra.values())
        z_dot, B_dot = layout.blocks(out), layout.squares(out[layout.size :])

        trace, frozen, self.condition, inverses = 0.0, 0.0, 1.0, {}
        for key, (z, _) in blocks.items():
            S = dagger(z) @ z
            s, U = np.linalg.eigh(S)
            p, V = spectra[key]
            S_inv = inverses[key] = (U * self.pinv(s, s[-1])) @ dagger(U)
            p_inv = self.pinv(p, largest)
            B_inv = (V * p_inv) @ dagger(V)

            L_tilde = drifted[key] @ S + z @ (dagger(drifted[key]) @ z) + jumped[key]
            L = dagger(z) @ L_tilde
            outside = (L_tilde - z @ (S_inv @ L)) @ S_inv
            z_dot[key][:] = outside @ B_inv
            B_dot[key][:] = S_inv @ L @ S_inv
            trace += np.trace(S_inv @ L).real

            # States that the regularisation holds back miss part of their motion.
            frozen += np.linalg.norm(outside @ V, axis=0) @ np.abs(1 - p * p_inv) * np.sqrt(s[-1])
            self.condition = max(self.condition, (s[-1] / max(s[0], 1e-16)) ** 8)
        for key, S_inv in inverses.items():
            B_dot[key] -= trace / layout.rank * S_inv
        self.chi = abs(trace)
        return self.chi + frozen

    def distance(self, change: Complex, y: Complex) -> float:
        if not (np.isfinite(change).all() and np.isfinite(y).all()):
            return np.inf
        changes, total = self._split(change), 0.0
        for key, (_, B) in self._split(y).items():
            dz, dB = changes[key]
            total += np.linalg.norm(dz @ B, axis=0).sum() + 0.5 * np.linalg.norm(dB, axis=0).sum()
        return total
