"""The master equation inside a frozen basis, and its resolvent (s - L)⁻¹.

The resolvent is applied by GMRES, preconditioned by the evolution between jumps. Beugnot, Gregory,
Robin and Tilloy (arXiv:2608.30860) use that preconditioner at full rank.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..kernels import threads
from ..kernels.arrays import Blocks, Complex, Key, dagger, hermitian_part, noise
from ..space.factors import Factors
from ..space.generator import Generator
from .gmres import basis_length, gmres

__all__ = ["Modes", "Subspace", "basis_length", "nuclear_norm", "trace_norm"]

_CONDITION = 1e4  # Eigenvectors that are worse conditioned would cost half the digits.
_DARK = 0.02  # The preconditioner's extra decay, in typical rates. It keeps a dark state finite.
_LAB_FRAME = 1e6  # Frequency over rate, past which the rounding in kB + Bk† stalls GMRES.
_ROUNDING = 1e-15
EIG_COST = 30  # Of a dense eigendecomposition, in matrix products.


class Modes(NamedTuple):
    """k = vectors @ diag(values) @ inverse; or, if that is ill-conditioned, its Schur form."""

    values: Complex
    vectors: Complex
    inverse: Complex
    triangle: Complex | None = None

    @classmethod
    def of(cls, k: Complex) -> "Modes":
        values, vectors = np.linalg.eig(k)
        with np.errstate(all="ignore"):
            try:
                inverse = np.linalg.inv(vectors)
                if np.abs(inverse).max() < _CONDITION:
                    return cls(values, vectors, inverse)
            except np.linalg.LinAlgError:
                pass
        triangle, vectors = scipy.linalg.schur(k, output="complex")
        return cls(triangle.diagonal(), vectors, dagger(vectors), triangle)

    def resolve(self, shift: complex, source: Complex) -> Complex:
        """Solve shift X - kX - Xk† = source."""
        x = self.inverse @ source @ dagger(self.inverse)
        if self.triangle is None:
            x /= shift - self.values[:, None] - self.values.conj()
        else:
            shifted = shift * np.eye(len(x)) - self.triangle
            x, scale, _ = scipy.linalg.lapack.ztrsyl(shifted, -self.triangle, x, tranb="C")
            x /= scale
        return self.vectors @ x @ dagger(self.vectors)


def trace_norm(blocks: Blocks) -> float:
    return float(sum(np.abs(np.linalg.eigvalsh(block)).sum() for block in blocks.values()))


def nuclear_norm(blocks: Blocks) -> float:
    """The trace norm of tall blocks."""
    squares = (np.linalg.eigvalsh(dagger(block) @ block) for block in blocks.values())
    return float(sum(np.sqrt(values.clip(0)).sum() for values in squares))


class Subspace:
    """dB/dt = kB + Bk† + Σ cBc† + (χ/M) 1, where k = z†Kz and c = z†Γz, for orthonormal z.

    B is flat, block after block. It is Hermitian unless a method is told `hermitian=False`.
    `pack` turns it into a vector of the same norm, which is real exactly if B is Hermitian.
    """

    def __init__(self, generator: Generator, state: Factors) -> None:
        self.state, self.layout, self.channels = state, state.layout, generator.channels
        layout, z = self.layout, state.blocks
        drifted = layout.blocks(generator.apply_drift(layout, state.z))
        self.work = int((layout.ranks**3).sum())
        k = threads.each(lambda key: dagger(z[key]) @ drifted[key], layout.keys, layout.block_work)
        self.k = dict(zip(layout.keys, k, strict=True))
        self.modes = dict(
            zip(layout.keys, threads.each(Modes.of, k, EIG_COST * self.work), strict=True)
        )
        self.shape = generator.couplings(layout, layout)
        self.c = generator.project(self.shape, state.z, state.z)
        self.c_dagger = {
            key: dagger(rows).copy() for key, rows in self.shape.blocks(self.c).items()
        }
        self._weighted = np.empty_like(self.c)
        self.identity = self.flat(
            {key: np.eye(len(block), dtype=complex) for key, block in self.k.items()}
        )
        #: A typical decay rate, which sets the unit for every tolerance.
        self.rate = -2 * sum(np.trace(block).real for block in k) / layout.rank
        self._lab_frame = max(np.abs(block).max() for block in k) > _LAB_FRAME * self.rate
        places = layout.squares(np.arange(layout.square_size))  # type: ignore[arg-type]
        self._transposed = self.flat({key: block.T for key, block in places.items()})
        #: The multiply-adds of one `derivative`, and of all that have been done so far.
        self.cost = self.work + 2 * sum(
            rows.size * len(rows) for rows in self.shape.blocks(self.c).values()
        )
        self.spent = 4 * layout.block_work + self.shape.work + EIG_COST * self.work

    def flat(self, blocks: Blocks) -> Complex:
        return np.concatenate([blocks[key].ravel() for key in self.layout.keys])

    def diagonal(self, weights: np.ndarray) -> Complex:
        out = np.zeros_like(self.identity)
        out[self.identity != 0] = weights
        return out

    def trace(self, B: Complex) -> float:
        return float((self.identity @ B).real)

    def pack(self, B: Complex, hermitian: bool = True) -> np.ndarray:
        """Re B + Im B, or its linear extension to any B."""
        if hermitian:
            return B.real + B.imag
        return (0.5 - 0.5j) * B + (0.5 + 0.5j) * B[self._transposed]

    def unpack(self, y: np.ndarray) -> Complex:
        return (0.5 + 0.5j) * y + (0.5 - 0.5j) * y[self._transposed]

    def jumps(self, B: Complex) -> Complex:
        """Σ cBc†, for any B."""
        layout, shape, squares = self.layout, self.shape, self.layout.squares(B)
        weighted = shape.blocks(self._weighted)

        def weigh(key: Key) -> None:
            for channel in np.flatnonzero(self.channels.source == key[0]):
                target, first = self.channels.target[channel], shape.first[channel]
                c, cB = (
                    shape.matrix(x, target)[:, first:][:, layout.within(key)]
                    for x in (self.c, self._weighted)
                )
                np.matmul(c, squares[key], out=cB)

        def gather(key: Key) -> Complex:
            return (weighted[key] @ self.c_dagger[key]).ravel()

        self.spent += self.cost
        threads.each(weigh, layout.keys, self.cost)
        return np.concatenate(threads.each(gather, layout.keys, self.cost))

    def leaking(self, B: Complex, hermitian: bool = True) -> Complex:
        """z† L(zBz†) z, whose trace is -χ."""
        squares = self.layout.squares(B)

        def drift(key: Key) -> Complex:
            k, block = self.k[key], squares[key]
            return (2 * k @ block if hermitian else k @ block + block @ dagger(k)).ravel()

        out = np.concatenate(threads.each(drift, self.layout.keys, self.work)) + self.jumps(B)
        return 0.5 * (out + out[self._transposed].conj()) if hermitian else out

    def _refilled(self, change: Complex) -> Complex:
        return change - (self.identity @ change) / self.layout.rank * self.identity

    def derivative(self, B: Complex, hermitian: bool = True) -> Complex:
        return self._refilled(self.leaking(B, hermitian))

    def between_jumps(self, shift: complex, source: Complex) -> Complex:
        """X with shift X - kX - Xk† = source."""
        squares = self.layout.squares(source)

        def resolve(key: Key) -> Complex:
            return self.modes[key].resolve(shift, squares[key]).ravel()

        self.spent += 4 * self.work
        return np.concatenate(threads.each(resolve, self.layout.keys, 4 * self.work))

    def resolve(
        self, shift: complex, source: Complex, tolerance: float, hermitian: bool = True
    ) -> tuple[Complex, float]:
        """X with shift X - derivative(X) ≈ source, and the Frobenius norm of what is left.

        That norm is aimed at `tolerance`. A complex shift needs `hermitian=False`.
        """
        damped = shift + _DARK * self.rate

        def precondition(y: np.ndarray) -> Complex:
            x = self.between_jumps(damped, self.unpack(y))
            return 0.5 * (x + x[self._transposed].conj()) if hermitian else x

        def apply(y: np.ndarray) -> np.ndarray:
            x = precondition(y)
            if self._lab_frame:  # kx + xk† is known without forming its large terms.
                change = self._refilled(damped * x - self.unpack(y) + self.jumps(x))
            else:
                change = self.derivative(x, hermitian)
            return self.pack(shift * x - change, hermitian)

        y, left = gmres(apply, self.pack(source, hermitian), tolerance)
        return precondition(y), left

    def stationary(self, B: Complex, tolerance: float) -> tuple[Complex, float]:
        """Improve B until dB/dt is this small in trace norm; return it with what was reached."""
        root, source = self.layout.rank**0.5, self.derivative(B)
        size = sum(np.linalg.norm(k) for k in self.k.values()) / root
        floor = _ROUNDING * max(min(size, _LAB_FRAME * self.rate), np.linalg.norm(source))
        change, left = self.resolve(0, source, max(tolerance / root, floor))
        B = B + change
        return B / self.trace(B), left * root / abs(self.trace(B))

    def slowest_mode(self, B: Complex, rng: np.random.Generator) -> tuple[float, float]:
        """Its relaxation time, by inverse iteration, and the rate at which its states leak.

        The time is infinite if some mode does not relax within what rounding can resolve.
        """
        layout, time = self.layout, 0.0
        # Populations count as much as the far more numerous coherences.
        x = noise(rng, len(B)) * (1 + self.identity * (len(B) / layout.rank) ** 0.5)
        x = self.flat({key: hermitian_part(block) for key, block in layout.squares(x).items()})
        for sweep in range(6):
            x -= self.trace(x) * B
            source = x / trace_norm(layout.squares(x))
            size = np.linalg.norm(source)
            # A slow mode is a small part of the first, random source, and most of the later ones.
            tolerance = size * (0.03 if sweep else 0.03 / layout.rank)
            x, left = self.resolve(0, source, tolerance)
            if left > 0.7 * size:
                return np.inf, 0.0
            if left > 2 * tolerance and sweep < 3:  # What would not solve is the slow part.
                x = source + self.derivative(x)
                continue
            x -= self.trace(x) * B
            previous, time = time, trace_norm(layout.squares(x))
            if sweep > 1 and time < 1.5 * previous:
                break
        spectra = {key: np.linalg.eigh(block) for key, block in layout.squares(x / time).items()}
        states = self.flat({key: (v * np.abs(p)) @ dagger(v) for key, (p, v) in spectra.items()})
        return time if time * self.rate < 1e13 else np.inf, abs(self.trace(self.leaking(states)))

    def spectrum(self, B: Complex) -> tuple[Factors, Blocks]:
        """zBz† with orthonormal eigenvectors, and these in terms of z."""
        z, squares = self.state.blocks, self.layout.squares(B)

        def diagonalise(key: Key) -> tuple[Complex, np.ndarray, Complex]:
            weights, rotation = np.linalg.eigh(squares[key])
            return z[key] @ rotation, weights, rotation

        spectra = dict(
            zip(
                z,
                threads.each(diagonalise, list(z), self.layout.block_work + 10 * self.work),
                strict=True,
            )
        )
        state = Factors.pack(
            self.layout.basis, {key: spectrum[:2] for key, spectrum in spectra.items()}
        )
        return state, {key: spectrum[2] for key, spectrum in spectra.items()}
