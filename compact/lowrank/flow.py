"""The variational equations of motion, Eq. (6) of the paper, in two sets of variables.

Both describe dρ/dt = L(ρ) - QJQ + (χ/M) P. Here P projects on the M kept states, Q = 1 - P and
J = ΣΓρΓ†. The leakage χ = Tr(QJQ) is Eq. (10).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..backend import Complex, Real, column_weights, dagger, mix, overlap
from ..problem.basis import Blocks
from ..problem.factors import Factors
from ..problem.generator import Generator, Operators
from ..stepping.runge_kutta import Slope

#: A χ below this share of the terms that cancel in it is rounding.
_ROUNDING = 4e-15
#: The factor form divides by every weight, so none may be below this.
LIGHTEST = 1e-16


def flat(matrices: Iterable[Complex]) -> Complex:
    """Return some matrices as one flat array, which is what a stepper works on."""
    return np.concatenate([matrix.ravel() for matrix in matrices])


def shaped(y: Complex, shapes: dict) -> Blocks:
    """Undo `flat`: return views of y that have these shapes."""
    views, first = {}, 0
    for block, (height, width) in shapes.items():
        views[block] = y[first : first + height * width].reshape(height, width)
        first += height * width
    return views


def _inverse(gram: Complex) -> Complex:
    """Invert a positive matrix at unit diagonal, where unlike weights do no harm."""
    lengths = np.sqrt(gram.diagonal().real)
    scale = np.multiply.outer(lengths, lengths)
    try:
        return np.linalg.inv(gram / scale) / scale
    except np.linalg.LinAlgError:  # The step is far too long, and will be rejected.
        return gram * np.nan


class FactorFlow:
    """The flow for ρ = mm†, with the shapes of the blocks of `state`:

        dm/dt = Km + Σ(Γm)a† - ½mA + (χ/2M) m G⁻¹ - mΩ.

    Here G = m†m, a = G⁻¹m†Γm for each jump operator, and A = Σaa†. Then Γma†m† = ΓρΓ†P and
    mAm† = PJP, so (dm/dt)m† + h.c. is the flow above. An anti-Hermitian Ω leaves ρ alone. Ours
    makes m rest when ρ does.
    """

    def __init__(self, generator: Generator, state: Factors):
        self.basis = generator.basis
        self.rank = state.rank
        self.at = generator.at
        self.shapes = {block: z.shape for block, z in state.z.items()}

    def variables(self, state: Factors) -> Complex:
        """Return y for a state with orthonormal columns."""
        return flat(state.root().values())

    def state(self, y: Complex) -> Factors:
        return Factors(self.basis, shaped(y, self.shapes), np.ones(self.rank))

    def weights(self, y: Complex) -> Real:
        """Return the weight of each column. They are near the eigenvalues of ρ."""
        return np.concatenate([column_weights(m) for m in shaped(y, self.shapes).values()])

    def skew(self, y: Complex) -> float:
        """Return 1 for orthogonal columns, and more for skew ones or one that has faded away."""
        grams = [overlap(m, m) for m in shaped(y, self.shapes).values()]
        weights = np.concatenate([G.diagonal().real for G in grams])
        inverses = np.concatenate([_inverse(G).diagonal().real for G in grams])
        return float(np.max([weights * inverses, LIGHTEST / 10 / weights]))

    def distances(self, change: Complex, y: Complex) -> Real:
        moved = self.weights(change)
        return np.sqrt(moved * self.weights(y)) + moved / 2

    def slope(self, now: Operators, y: Complex) -> Slope:
        m = shaped(y, self.shapes)
        dm = now.drift(m)
        G = {block: overlap(m[block], m[block]) for block in m}
        G_inv = {block: _inverse(G[block]) for block in m}
        k = {block: overlap(m[block], dm[block]) for block in m}
        A = {block: np.zeros_like(G[block]) for block in m}
        for block, rows, jumped in now.jumps(m, m):
            a = G_inv[block] @ overlap(m[block][rows], jumped)
            dm[block][rows] += mix(jumped, dagger(a))
            A[block] += a @ dagger(a)

        losses = np.concatenate([k[block].diagonal() for block in m])
        chi = -2 * losses.real.sum() - sum(np.vdot(G[block], A[block]).real for block in m)
        if chi < _ROUNDING * abs(losses).sum():  # Refilling that would swamp the lightest.
            chi = 0.0
        for block in m:
            X = (chi / self.rank * G_inv[block] - A[block]) / 2
            # So far m moves within its own span as mY. For a diagonal G, this Ω solves
            # GΩ + ΩG = GY - Y†G. For any other it is as valid, and nothing is diagonalised.
            Y = G_inv[block] @ k[block] + A[block] + X
            p = G[block].diagonal().real
            half = Y * (p[:, None] / (p[:, None] + p))
            dm[block] += mix(m[block], X - half + dagger(half))
            self.basis.cleared(block, dm[block])
        return Slope(flat(dm.values()), chi)


@dataclass(frozen=True)
class PseudoInverse:
    """The paper's Eqs. (B2) and (B3): 1/s becomes f(s)/s for each singular value s."""

    smooth: bool
    atol: float
    rtol: float

    def __call__(self, values: Real, largest: float) -> Real:
        ratio = np.abs(values) / max(self.atol, self.rtol * largest)
        kept = ratio**6 / (1 + ratio**6) if self.smooth else ratio > 1
        return np.divide(kept, values, out=np.zeros_like(values), where=kept > 0)


class PrintedFlow(FactorFlow):
    """The flow for ρ = zBz†, as the paper prints it. y holds z and then B."""

    def __init__(self, generator: Generator, state: Factors, pinv: PseudoInverse):
        super().__init__(generator, state)
        self.squares = {block: (width, width) for block, (_, width) in self.shapes.items()}
        self.length = sum(z.size for z in state.z.values())
        self.pinv = pinv

    def variables(self, state: Factors) -> Complex:
        return flat([*state.z.values(), *(np.diag(p) for _, _, p in state.by_block(state.weights))])

    def _parts(self, y: Complex) -> tuple[Blocks, Blocks]:
        """Return z and B. Nothing in the equations would damp an anti-Hermitian part of B."""
        squares = shaped(y[self.length :], self.squares)
        return shaped(y, self.shapes), {block: (B + dagger(B)) / 2 for block, B in squares.items()}

    def state(self, y: Complex) -> Factors:
        (z, B), parts = self._parts(y), {}
        for block in z:
            p, V = np.linalg.eigh(B[block])
            parts[block] = mix(z[block], V), p
        return Factors.of(self.basis, parts)

    def weights(self, y: Complex) -> Real:
        return np.concatenate([B.diagonal().real.clip(0) for B in self._parts(y)[1].values()])

    def skew(self, y: Complex) -> float:
        # The power makes S = z†z count as strictly as the factor form's G.
        return max(np.linalg.cond(overlap(z, z)) for z in self._parts(y)[0].values()) ** 8

    def distances(self, change: Complex, y: Complex) -> Real:
        dz, dB = self._parts(change)
        B = self._parts(y)[1]
        return np.concatenate(
            [column_weights(mix(dz[b], B[b])) ** 0.5 + np.linalg.norm(dB[b], axis=0) / 2 for b in B]
        )

    def slope(self, now: Operators, y: Complex) -> Slope:
        if not np.isfinite(y).all():
            return Slope(y * np.nan)
        z, B = self._parts(y)
        zB = {block: mix(z[block], B[block]) for block in z}
        S = {block: overlap(z[block], z[block]) for block in z}
        L_tilde = {}
        for block, KzB in now.drift(zB).items():  # Eq. (B1) is L̃ = L(ρ)z.
            L_tilde[block] = mix(KzB, S[block]) + mix(z[block], overlap(KzB, z[block]))
        for (block, rows, left), (*_, right) in zip(now.jumps(zB, z), now.jumps(z, z), strict=True):
            L_tilde[block][rows] += mix(left, overlap(right, z[block][rows]))

        spectra = {block: np.linalg.eigh(B[block]) for block in z}
        largest = max(abs(p).max() for p, _ in spectra.values())
        dz = {}
        dB = {}
        S_inv = {}
        trace = 0.0
        held_back = 0.0
        for block, (p, V) in spectra.items():
            s, U = np.linalg.eigh(S[block])
            S_inv[block] = U * self.pinv(s, s[-1]) @ dagger(U)
            p_inv = self.pinv(p, largest)
            L = S_inv[block] @ overlap(z[block], self.basis.cleared(block, L_tilde[block]))
            outside = mix(L_tilde[block] - mix(z[block], L), S_inv[block] @ V)
            dz[block] = mix(outside, p_inv[:, None] * dagger(V))
            dB[block] = L @ S_inv[block]
            trace += np.trace(L).real
            # States that the regularisation holds back miss a part of their motion.
            held_back += np.sqrt(s[-1] * column_weights(outside)) @ abs(1 - p * p_inv)
        refilled = (dB[block] - trace / self.rank * S_inv[block] for block in z)
        return Slope(flat([*dz.values(), *refilled]), abs(trace), held_back)
