"""The variational equations of motion, Eq. (6) of the paper, in two sets of variables.

Both describe dρ/dt = L(ρ) - QJQ + (χ/M) P, where P projects on the M kept states, Q = 1 - P,
J = ΣΓρΓ† and χ = Tr(QJQ). χ is Eq. (10). `lrtdvp.textbook` has the same without blocks or threads.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .. import kernels
from ..kernels import threads
from ..kernels.arrays import Complex, Key, Real, dagger, hermitian_part
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from ..space.settings import Settings
from ..stepping import costs

_PINV_ATOL, _PINV_RTOL = 1e-6, 1e-5  # The paper's.
_MOST_GAIN = 3  # A column whose weight grows faster than this in a step is newly seeded.
_SKEW_POWER = 8  # Makes the condition of S count as strictly as that of the factor form's G.


class Equations(ABC):
    """The equations for one layout. Their variables are one flat array, the factor first."""

    size: int
    #: From the last evaluation: χ, and how far the variables are from well conditioned.
    chi = 0.0
    condition = 1.0
    #: The most that rounding may hide of χ, where χ was taken to be zero.
    hidden = 0.0

    def __init__(self, generator: Generator, layout: Layout) -> None:
        self.generator, self.layout = generator, layout
        self.shape = generator.couplings(layout, layout)
        self.cost = costs.evaluation(generator, layout)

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

    def soars(self, y: Complex, end: Complex) -> bool:
        """Whether a state's weight multiplies from y to `end`. Its column then goes as √t."""
        return False


class FactorEquations(Equations):
    """ρ = m m†, and dm/dt = Km + Σ(Γm)a† - ½mA + (χ/2M) m G⁻¹ - mΩ.

    G = m†m, a = G⁻¹m†Γm for each jump operator, and A = Σaa†. Then Γma†m† = ΓρΓ†P and
    mAm† = PJP, so that (dm/dt)m† + h.c. is the flow above. Any anti-Hermitian Ω leaves ρ alone;
    `kernels.flow` has the one used. Without `gauge` it is zero, and a ket keeps its phase.
    """

    def __init__(
        self,
        generator: Generator,
        layout: Layout,
        gauge: bool = True,
        emphasis: Callable[[Real], Real | float] = np.ones_like,
    ) -> None:
        """`emphasis` takes the weights of the columns, and says how much their errors count."""
        super().__init__(generator, layout)
        self.emphasis = emphasis
        self.size, self.gauge, shape, grid = layout.size, gauge, self.shape, layout.grid
        self.spans = generator.spans(generator.flow_work(shape))
        # Each thread sums over its own rows; the sums are then gathered in the first copy.
        self.small = np.zeros((len(self.spans), 6, layout.square_size), complex)
        self.couplings = np.zeros((len(self.spans), shape.size), complex)
        self.weighted, self.status = np.empty(shape.size, complex), np.zeros(1, np.int32)
        order = generator.basis.orbits.order
        self.scratch = [kernels.couple_scratch(grid, grid, order) for _ in self.spans]
        c, k = np.nonzero(layout.ranks)
        starts = shape.offset[c] + grid.edge[c, k] * shape.strides[c]
        self.blocks = np.column_stack(
            [layout.ranks[c, k], grid.square[c, k], starts, shape.strides[c]]
        )

    def variables(self, state: Factors) -> Complex:
        return state.root()

    def state(self, y: Complex) -> Factors:
        return Factors(self.layout, y, np.ones(self.layout.rank))

    def trace(self, y: Complex) -> float:
        return float(np.square(y.view(float)).sum())  # Summed pairwise, so exact to rounding.

    def derivative(self, t: float, y: Complex, out: Complex) -> float:
        m, generator, grid = y, self.generator, self.layout.grid
        small, couplings, spans = self.small, self.couplings, self.spans
        generator.at(t)
        jumps = generator.jumps.sparse, generator.channels, self.shape.place

        def project(i: int) -> None:
            """out = Km. Also G, m†Km, and m†Γm for each Γ."""
            kernels.multiply(generator.drift.sparse, grid, spans[i], m, out)
            kernels.overlaps(grid, spans[i], m, out, small[i])
            couplings[i] = 0
            kernels.couple(
                *jumps, spans[i], grid, m, grid, m, couplings[i], False, *self.scratch[i]
            )

        def expand(i: int) -> None:
            """out += Σ(Γm)a† + m(-A/2 + (χ/2M) G⁻¹ - Ω)."""
            a = self.weighted
            kernels.couple(*jumps, spans[i], grid, out, grid, m, a, True, *self.scratch[i])
            kernels.add_mixed(grid, spans[i], m, small[0, 5], out)

        threads.run(project, len(spans))
        for i in range(1, len(spans)):
            small[0, :2] += small[i, :2]
            couplings[0] += couplings[i]
        self.chi, self.hidden, self.condition = kernels.solve_couplings(
            self.blocks, small[0], couplings[0], self.gauge, self.weighted, self.status
        )
        threads.run(expand, len(spans))
        self.layout.clear_forbidden(out)
        return self.chi

    def distance(self, change: Complex, y: Complex) -> float:
        moved = kernels.column_norms(self.layout.grid, change)
        weights = kernels.column_norms(self.layout.grid, y)
        return float(((np.sqrt(moved * weights) + 0.5 * moved) * self.emphasis(weights)).sum())

    def soars(self, y: Complex, end: Complex) -> bool:
        before, after = (kernels.column_norms(self.layout.grid, x) for x in (y, end))
        return not (after <= _MOST_GAIN * before).all()


@dataclass(frozen=True)
class PseudoInverse:
    """The paper's Eqs. (B2) and (B3): 1/s becomes f(s)/s, for each singular value s."""

    smooth: bool
    atol: float
    rtol: float

    @classmethod
    def of(cls, settings: Settings, tol: float) -> "PseudoInverse":
        # The paper's cut-offs would hold back states that a tight `tol` needs.
        atol, rtol = (_PINV_ATOL * tol, 0.0) if settings.tol else (_PINV_ATOL, _PINV_RTOL)
        return cls(
            settings.pinv == "smooth",
            atol if settings.pinv_atol is None else settings.pinv_atol,
            rtol if settings.pinv_rtol is None else settings.pinv_rtol,
        )

    def __call__(self, values: Real, largest: float) -> Real:
        ratio = np.abs(values) / max(self.atol, self.rtol * largest)
        kept = ratio**6 / (1 + ratio**6) if self.smooth else ratio > 1
        return np.divide(kept, values, out=np.zeros_like(values), where=ratio > 1e-30)


class PrintedEquations(Equations):
    """ρ = z B z†, with Eq. (6) as the paper prints it."""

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
        _, zB = Layout.pack(layout.basis, {key: z @ B for key, (z, B) in blocks.items()})
        drifted = layout.blocks(generator.apply_drift(layout, zB))  # KzB
        couplings = generator.project(self.shape, y, y)
        jumped = layout.blocks(generator.expand(self.shape, couplings, zB))  # Σ (ΓzB)(Γz)†z
        spectra = {key: np.linalg.eigh(B) for key, (_, B) in blocks.items()}
        largest = max(np.abs(p).max() for p, _ in spectra.values())
        z_dot, B_dot = layout.blocks(out), layout.squares(out[layout.size :])

        trace, held_back, self.condition, inverses = 0.0, 0.0, 1.0, {}
        for key, (z, _) in blocks.items():
            S = dagger(z) @ z
            s, U = np.linalg.eigh(S)
            p, V = spectra[key]
            S_inv = inverses[key] = (U * self.pinv(s, s[-1])) @ dagger(U)
            p_inv = self.pinv(p, largest)
            B_inv = (V * p_inv) @ dagger(V)

            L_tilde = drifted[key] @ S + z @ (dagger(drifted[key]) @ z) + jumped[key]  # (B1)
            L = dagger(z) @ L_tilde
            outside = (L_tilde - z @ (S_inv @ L)) @ S_inv
            z_dot[key][:] = outside @ B_inv
            B_dot[key][:] = S_inv @ L @ S_inv
            trace += np.trace(S_inv @ L).real

            # States that the regularisation holds back miss part of their motion.
            held_back += (
                np.linalg.norm(outside @ V, axis=0) @ np.abs(1 - p * p_inv) * np.sqrt(s[-1])
            )
            self.condition = max(self.condition, (s[-1] / max(s[0], 1e-16)) ** _SKEW_POWER)
        for key, S_inv in inverses.items():
            B_dot[key] -= trace / layout.rank * S_inv
        self.chi = abs(trace)
        return self.chi + held_back

    def distance(self, change: Complex, y: Complex) -> float:
        if not (np.isfinite(change).all() and np.isfinite(y).all()):
            return np.inf
        changes, total = self._split(change), 0.0
        for key, (_, B) in self._split(y).items():
            dz, dB = changes[key]
            total += np.linalg.norm(dz @ B, axis=0).sum() + 0.5 * np.linalg.norm(dB, axis=0).sum()
        return total
