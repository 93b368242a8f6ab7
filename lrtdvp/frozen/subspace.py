"""The master equation inside a frozen basis."""

import numpy as np

from ..backend import Complex, Real, dagger, eigvalsh, overlap, svd
from ..problem import Blocks, Factors, Operators
from .equation import Frozen


def trace_norm(matrices: Blocks) -> float:
    """Return that of Hermitian blocks."""
    return abs(matrices.map(eigvalsh).flat()).sum()


class Subspace(Frozen):
    """dB/dt = kB + Bk† + ΣcBc† + χB₀, for ρ = zBz†, k = z†Kz and c = z†Γz.

    z are the orthonormal columns of `state`, and B₀ is at first that state. For a Hermitian B, the
    vector y is Re B + Im B.
    """

    def __init__(self, now: Operators, state: Factors):
        self.state = state
        z = state.z
        self.k = z.map(overlap, now.drift(z))
        self.refill = state.p.map(np.diag).flat()
        self.trace = self.k.map(len).map(np.eye).flat()
        self._transposed = self.k.like(np.arange(len(self.trace))).map(np.transpose).flat()
        #: For each channel: c with its columns split by block, and c† split likewise.
        self.couplings = []
        for channel in now.generator.channels:
            if rows := Blocks(
                (b, overlap(z[b][own], x)) for b, own, x in now.jumps(z, z, [channel])
            ):
                sources = Blocks({b: state.p[b] for b in z if b[0] == channel.source})
                columns = sources.like(np.vstack([*rows.values()]))
                self.couplings.append(([*columns.items()], rows.map(dagger)))

    def matrices(self, y: Complex) -> Blocks:
        return self.k.like((0.5 + 0.5j) * (y - 1j * y[self._transposed]))

    def vector(self, matrices: Blocks) -> Complex:
        B = matrices.flat()
        return (0.5 - 0.5j) * (B + 1j * B[self._transposed])

    def leaking(self, y: Complex) -> Complex:
        """Return z†L(zBz†)z, whose trace is -χ."""
        B = self.matrices(y)
        hermitian = np.isrealobj(y)
        out = self.k @ B
        out += out if hermitian else B @ self.k.map(dagger)
        for columns, daggers in self.couplings:
            weighted = np.hstack([c @ B[block] for block, c in columns])
            for block, c_dagger in daggers.items():
                out[block] += weighted[: (count := c_dagger.shape[1])] @ c_dagger
                weighted = weighted[count:]
        return self.vector(out).real if hermitian else self.vector(out)

    def apply(self, y: Complex) -> Complex:
        """Return dy/dt, in which what leaks is returned to `refill`."""
        return self.traceless(self.leaking(y))

    def leak(self, y: Real) -> float:
        """Return χ."""
        return abs(self.trace @ self.leaking(y))

    def magnitude(self, y: Complex) -> Real:
        """Return the states that a single block uses, with positive weights: (|B| + |B†|)/2."""
        u, values, v = svd(self.matrix(y))
        return self.single(u * values @ dagger(u) + dagger(v) * values @ v).real / 2

    def spectrum(self, y: Real) -> Factors:
        """Return zBz† as its eigenstates."""
        return self.state.rotated(self.matrices(y))

    def stepped(self, y: Real, shift: float, reduction: float) -> Real:
        """Return a state after an implicit step of length 1/shift, solved to this reduction."""
        return self.normalised(y + self.solve(shift, self.apply(y), reduction))

    def projected(self, state: Factors) -> Real:
        """Return the part of a state in this basis. Both have the same blocks."""
        x = self.state.z.map(overlap, state.z)
        return self.vector(x * state.p @ x.map(dagger)).real

    def carried(self, other: "Subspace", y: Complex) -> Complex:
        """Return the same for a vector of another subspace."""
        U = self.state.z.map(overlap, other.state.z)
        return self.vector(U @ other.matrices(y) @ U.map(dagger))
