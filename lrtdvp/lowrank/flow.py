"""The variational equations of motion, Eq. (6) of the paper, in two sets of variables.

Both describe dρ/dt = L(ρ) - QJQ + (χ/M) P. Here P projects on the M kept states, Q = 1 - P and
J = ΣΓρΓ†. The leakage χ = Tr(QJQ) is Eq. (10).
"""

import numpy as np

from ..backend import Blocks, Complex, Real, column_weights, dagger, eigh, inf, inv, norm, overlap
from ..problem import Factors, Generator, Operators, Settings
from ..stepping import Slope

#: A χ below this share of the terms that cancel in it is rounding.
_ROUNDING = 4e-15
#: The factor form divides by every weight, so none may be below this.
LIGHTEST = 1e-16
#: The paper's cut-offs for the pseudo-inverse. Under `tol`, the first is scaled by that.
_PINV_ATOL, _PINV_RTOL = 1e-6, 1e-5


def _inverse(gram: Complex) -> Complex:
    """Invert a positive matrix at unit diagonal, where unlike weights do no harm."""
    lengths = gram.diagonal().real ** 0.5
    scale = lengths[:, None] * lengths
    try:
        return inv(gram / scale) / scale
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
        """The state has orthonormal columns. `start` is its y."""
        self.basis = generator.basis
        self.at = generator.at
        self.rank = state.rank
        self.m = state.root()
        self.start = self.m.flat()

    def state(self, y: Complex) -> Factors:
        """Return the ρ that y stands for. Its columns need not be orthonormal."""
        return Factors(self.basis, self.m.like(y))

    def weights(self, y: Complex) -> Real:
        """Return the weight of each column. They are near the eigenvalues of ρ."""
        return self.m.like(y).map(column_weights).flat()

    def skew(self, y: Complex) -> float:
        """Return 1 for orthogonal columns, and more for skew ones or one that has faded away."""
        inverses = self.m.like(y).map(lambda m: _inverse(overlap(m, m)).diagonal().real).flat()
        weights = self.weights(y)
        return np.max([weights * inverses, LIGHTEST / 10 / weights])

    def distances(self, change: Complex, y: Complex) -> Real:
        """Return a term for each column. Their sum bounds the trace distance of a change in y."""
        moved = self.weights(change)
        return (moved * self.weights(y)) ** 0.5 + moved / 2

    def slope(self, now: Operators, y: Complex) -> Slope:
        """Return dm/dt and χ, under the operators of one time."""
        m = self.m.like(y)
        dm = now.drift(m)
        G = m.map(overlap, m)
        G_inv = G.map(_inverse)
        k = m.map(overlap, dm)
        A = 0 * G
        for block, rows, jumped in now.jumps(m, m):
            a = G_inv[block] @ overlap(m[block][rows], jumped)
            dm[block][rows] += jumped @ dagger(a)
            A[block] += a @ dagger(a)
        losses = k.map(np.diagonal).flat()
        chi = -2 * losses.sum().real - np.vdot(G.flat(), A.flat()).real
        if chi < _ROUNDING * abs(losses).sum():  # Refilling that would swamp the lightest.
            chi = 0.0
        X = (chi / self.rank * G_inv - A) / 2
        # So far m moves within its own span as mY. For a diagonal G, this Ω solves
        # GΩ + ΩG = GY - Y†G. For any other it is as valid, and nothing is diagonalised.
        Y = G_inv @ k + A + X
        p = G.map(lambda own: own.diagonal().real[:, None])
        half = Y * (p / (p + p.map(np.transpose)))
        dm += m @ (X - half + half.map(dagger))
        return Slope(dm.each(self.basis.cleared).flat(), chi, chi)


class PrintedFlow(FactorFlow):
    """The same flow for ρ = zBz†, as the paper prints it. y holds z and then B."""

    def __init__(self, generator: Generator, state: Factors, settings: Settings):
        super().__init__(generator, state)
        self.z = state.z
        self.B = state.p.map(np.diag)
        self.start = np.append(self.z.flat(), self.B.flat())
        # The paper's cut-offs would hold back states that a tight `tol` needs.
        option = settings.options.get
        self.atol = option("pinv_atol", _PINV_ATOL * min(settings.tol, 1))
        self.rtol = option("pinv_rtol", 0 if settings.tol < inf else _PINV_RTOL)
        self.hard = option("pinv") == "hard"

    def _pinv(self, values: Real, largest: float) -> Real:
        """Apply the paper's Eqs. (B2) and (B3): 1/s becomes f(s)/s for each singular value s."""
        ratio = abs(values) / max(self.atol, self.rtol * largest)
        kept = ratio > 1 if self.hard else ratio**6 / (1 + ratio**6)
        return kept / np.where(kept, values, 1)

    def _parts(self, y: Complex) -> tuple:
        """Return z and B. Nothing in the equations would damp an anti-Hermitian part of B."""
        B = self.B.like(y[-self.B.flat().size :])
        return self.z.like(y), (B + B.map(dagger)) / 2

    def state(self, y: Complex) -> Factors:
        z, B = self._parts(y)
        return Factors(self.basis, z).rotated(B)

    def weights(self, y: Complex) -> Real:
        return self._parts(y)[1].map(np.diagonal).flat().real.clip(0)

    def skew(self, y: Complex) -> float:
        # The power makes S = z†z count as strictly as the factor form's G.
        return max(np.linalg.cond(overlap(z, z)) for z in self.z.like(y).values()) ** 8

    def distances(self, change: Complex, y: Complex) -> Real:
        dz, dB = self._parts(change)
        turned = (dz @ self._parts(y)[1]).map(column_weights).flat()
        return turned**0.5 + dB.map(norm, None, 0).flat() / 2

    def slope(self, now: Operators, y: Complex) -> Slope:
        if not np.isfinite(y).all():
            return Slope(y * np.nan)
        z, B = self._parts(y)
        S = z.map(overlap, z)
        KzB = now.drift(zB := z @ B)
        L_tilde = KzB @ S + z @ KzB.map(overlap, z)  # Eq. (B1) is L̃ = L(ρ)z.
        for (block, rows, left), (*_, right) in zip(now.jumps(zB, z), now.jumps(z, z)):
            L_tilde[block][rows] += left @ overlap(right, z[block][rows])
        spectra = B.map(eigh)
        largest = max(abs(p).max() for p, _ in spectra.values())
        dz, dB, S_inv = Blocks(), Blocks(), Blocks()
        trace = held_back = 0.0
        for block, (p, V) in spectra.items():
            s, U = eigh(S[block])
            S_inv[block] = inverse = U * self._pinv(s, s[-1]) @ dagger(U)
            p_inv = self._pinv(p, largest)
            L = inverse @ overlap(z[block], self.basis.cleared(block, L_tilde[block]))
            outside = (L_tilde[block] - z[block] @ L) @ (inverse @ V)
            dz[block] = outside * p_inv @ dagger(V)
            dB[block] = L @ inverse
            trace += L.trace().real
            # States that the regularisation holds back miss a part of their motion.
            held_back += (s[-1] * column_weights(outside)) ** 0.5 @ abs(1 - p * p_inv)
        dB -= trace / self.rank * S_inv
        return Slope(np.append(dz.flat(), dB.flat()), abs(trace), abs(trace) + held_back)
