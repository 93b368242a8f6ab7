"""The master equation inside a frozen basis."""

import numpy as np

from ..backend import Complex, Real, dagger, overlap
from ..lowrank.flow import flat, shaped
from ..problem.basis import Blocks
from ..problem.factors import Factors
from ..problem.generator import Operators
from .equation import Frozen


def trace_norm(matrices: Blocks) -> float:
    """Return that of Hermitian blocks."""
    return float(sum(abs(np.linalg.eigvalsh(X)).sum() for X in matrices.values()))


class Subspace(Frozen):
    """dB/dt = kB + Bk† + ΣcBc† + χB₀, for ρ = zBz†, k = z†Kz and c = z†Γz.

    z are the orthonormal columns of `state`, and B₀ is at first that state. For a Hermitian B, the
    vector y is Re B + Im B.
    """

    def __init__(self, now: Operators, state: Factors):
        self.state, z = state, state.z
        self.k = {block: overlap(z[block], x) for block, x in now.drift(z).items()}
        self.shapes = {block: k.shape for block, k in self.k.items()}
        places = shaped(np.arange(sum(k.size for k in self.k.values())), self.shapes)
        self._transposed = flat(block.T for block in places.values())
        self.trace = flat(np.eye(len(k)) for k in self.k.values())
        self.refill = flat(np.diag(p) for _, _, p in state.by_block(state.weights))
        #: For each channel: c with its columns split by block, and c† split likewise.
        self.couplings: list[tuple[Blocks, Blocks]] = []
        for channel in now.generator.channels:
            rows = {b: overlap(z[b][own], x) for b, own, x in now.jumps(z, z, [channel])}
            sources = [block for block in z if block[0] == channel.source]
            if rows:
                edges = np.cumsum([len(self.k[block]) for block in sources])
                columns = zip(sources, np.hsplit(np.vstack([*rows.values()]), edges), strict=False)
                self.couplings.append((dict(columns), {b: dagger(c) for b, c in rows.items()}))

    def matrices(self, y: Complex) -> Blocks:
        return shaped((0.5 + 0.5j) * y + (0.5 - 0.5j) * y[self._transposed], self.shapes)

    def vector(self, matrices: Blocks) -> Complex:
        B = flat(matrices.values())
        return (0.5 - 0.5j) * B + (0.5 + 0.5j) * B[self._transposed]

    def leaking(self, y: Complex) -> Complex:
        """Return z†L(zBz†)z, whose trace is -χ."""
        B = self.matrices(y)
        hermitian = np.isrealobj(y)
        out = {
            block: 2 * (k @ B[block]) if hermitian else k @ B[block] + B[block] @ dagger(k)
            for block, k in self.k.items()
        }
        for columns, daggers in self.couplings:
            weighted = np.hstack([c @ B[block] for block, c in columns.items()])
            for block, c_dagger in daggers.items():
                out[block] += weighted[: c_dagger.shape[1]] @ c_dagger
                weighted = weighted[c_dagger.shape[1] :]
        return self.vector(out).real if hermitian else self.vector(out)

    def apply(self, y: Complex) -> Complex:
        return self.traceless(self.leaking(y))

    def leak(self, y: Real) -> float:
        """Return χ."""
        return abs(float(self.trace @ self.leaking(y)))

    def magnitude(self, y: Complex) -> Real:
        """Return the states that a single block uses, with positive weights: (|B| + |B†|)/2."""
        u, values, v = np.linalg.svd(self.matrix(y))
        return self.single(u * values @ dagger(u) + dagger(v) * values @ v).real / 2

    def spectrum(self, y: Real) -> tuple[Factors, Blocks]:
        """Return zBz† as its eigenstates, and the same in terms of z."""
        spectra = {block: np.linalg.eigh(B) for block, B in self.matrices(y).items()}
        parts = {block: (self.state.z[block] @ V, p) for block, (p, V) in spectra.items()}
        return Factors.of(self.state.basis, parts), {block: V for block, (_, V) in spectra.items()}

    def stepped(self, y: Real, shift: float, reduction: float) -> Real:
        """Return a state after an implicit step of length 1/shift, solved to this reduction."""
        y = y + self.solve(shift, self.apply(y), reduction)
        return y / (self.trace @ y)

    def projected(self, state: Factors) -> Real:
        """Return the part of a state in this basis, where both have a single block."""
        x = overlap(self.state.z[0, 0], state.z[0, 0])
        return self.single(x * state.weights @ dagger(x)).real

    def carried(self, other: "Subspace", y: Complex) -> Complex:
        """Return the same for a vector of another subspace."""
        U = overlap(self.state.z[0, 0], other.state.z[0, 0])
        return self.single(U @ other.matrix(y) @ dagger(U))
