"""The stationary equation inside a fixed subspace, solved exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..kernels import threads
from ..kernels.arrays import Blocks, Complex, Key, dagger, hermitian_part, noise
from ..space.factors import Factors
from ..space.generator import Generator


def basis_length(size: int) -> int:
    """Krylov vectors kept. A bosonic mode with n quanta needs several times n, and is small."""
    return min(size, max(60, min(1000, 2**24 // size)))


def _gmres(apply: Callable[[Complex], Complex], source: Complex, tolerance: float) -> Complex:
    """GMRES over the reals, which keeps Hermitian matrices Hermitian.

    SciPy's version orthogonalises one vector at a time in Python, which dominates at this length.
    """
    length = basis_length(len(source))
    basis, x, residual = np.empty((length + 1, 2 * len(source))), np.zeros_like(source), source
    for _ in range(3):
        size = np.linalg.norm(residual)
        if size <= tolerance:
            break
        basis[0] = residual.view(float) / size
        hessenberg, null = np.zeros((length + 1, length)), np.ones(length + 1)
        for n in range(1, length + 1):
            vector = apply(basis[n - 1].view(complex)).view(float)
            for _ in range(2):
                components = basis[:n] @ vector
                vector -= components @ basis[:n]
                hessenberg[:n, n - 1] += components
            hessenberg[n, n - 1] = new = np.linalg.norm(vector)
            if new <= 1e-14 * np.abs(hessenberg[:n, n - 1]).max():
                break
            basis[n] = vector / new
            # The Hessenberg matrix's left null vector gives the residual without a solve.
            null[n] = -(null[:n] @ hessenberg[:n, n - 1]) / new
            if size <= tolerance * np.linalg.norm(null[: n + 1]):
                break
        weights = np.linalg.lstsq(hessenberg[: n + 1, :n], size * np.eye(1, n + 1)[0], 1e-14)[0]
        x += (weights @ basis[:n]).view(complex)
        if n < length:
            break
        residual = source - apply(x)
        if np.linalg.norm(residual) > 0.5 * size:
            break
    return x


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
                if np.abs(inverse).max() < 1e4:
                    return cls(values, vectors, inverse)
            except np.linalg.LinAlgError:
                pass
        triangle, vectors = scipy.linalg.schur(k, output="complex")
        return cls(triangle.diagonal(), vectors, dagger(vectors), triangle)

    def resolve(self, shift: float, source: Complex) -> Complex:
        """Solve shift X - kX - Xk† = source."""
        x = self.inverse @ source @ dagger(self.inverse)
        if self.triangle is None:
            x /= shift - self.values[:, None] - self.values.conj()
        else:
            shifted = 0.5 * shift * np.eye(len(x)) - self.triangle
            x, scale, _ = scipy.linalg.lapack.ztrsyl(shifted, shifted, x, tranb="C")
            x /= scale
        return self.vectors @ x @ dagger(self.vectors)


def trace_norm(blocks: Blocks) -> float:
    return float(sum(np.abs(np.linalg.eigvalsh(block)).sum() for block in blocks.values()))


class Subspace:
    """dB/dt = kB + Bk† + Σ cBc† + (χ/M) 1, where k = z†Kz and c = z†Γz, for orthonormal z.

    B is Hermitian and flat, block after block.
    """

    def __init__(self, generator: Generator, state: Factors) -> None:
        self.state, self.layout, self.channels = state, state.layout, generator.channels
        layout, z = self.layout, state.blocks
        drifted = layout.blocks(generator.apply_drift(layout, state.z))
        self.work = int((layout.ranks**3).sum())
        k = threads.each(lambda key: dagger(z[key]) @ drifted[key], layout.keys, layout.block_work)
        self.k = dict(zip(layout.keys, k, strict=True))
        self.modes = dict(zip(layout.keys, threads.each(Modes.of, k, 30 * self.work), strict=True))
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

    def flat(self, blocks: Blocks) -> Complex:
        return np.concatenate([blocks[key].ravel() for key in self.layout.keys])

    def diagonal(self, weights: np.ndarray) -> Complex:
        out = np.zeros_like(self.identity)
        out[self.identity != 0] = weights
        return out

    def trace(self, B: Complex) -> float:
        return float((self.identity @ B).real)

    def leaking(self, B: Complex) -> Complex:
        """z† L(zBz†) z, whose trace is -χ."""
        layout, shape, squares = self.layout, self.shape, self.layout.squares(B)
        out = np.empty_like(B)
        outs, weighted = layout.squares(out), shape.blocks(self._weighted)

        def weigh(key: Key) -> None:
            for channel in np.flatnonzero(self.channels.source == key[0]):
                target, first = self.channels.target[channel], shape.first[channel]
                c, cB = (
                    shape.matrix(x, target)[:, first:][:, layout.within(key)]
                    for x in (self.c, self._weighted)
                )
                np.matmul(c, squares[key], out=cB)

        def gather(key: Key) -> None:
            outs[key][:] = hermitian_part(
                2 * self.k[key] @ squares[key] + weighted[key] @ self.c_dagger[key]
            )

        work = shape.size * int(layout.ranks.max())
        threads.each(weigh, layout.keys, work)
        threads.each(gather, layout.keys, work)
        return out

    def derivative(self, B: Complex) -> Complex:
        out = self.leaking(B)
        return out - self.trace(out) / self.layout.rank * self.identity

    def _precondition(self, x: Complex) -> Complex:
        """The evolution between jumps, inverted. The shift keeps a dark state finite."""
        squares = self.layout.squares(x)

        def resolve(key: Key) -> Complex:
            return hermitian_part(self.modes[key].resolve(0.02 * self.rate, squares[key])).ravel()

        return np.concatenate(threads.each(resolve, self.layout.keys, 4 * self.work))

    def _solve(self, source: Complex, tolerance: float) -> tuple[Complex, float]:
        """X with derivative(X) ≈ source, and the norm of what is left."""
        x = self._precondition(
            _gmres(lambda u: self.derivative(self._precondition(u)), source, tolerance)
        )
        return x, float(np.linalg.norm(self.derivative(x) - source))

    def stationary(self, B: Complex, tolerance: float) -> tuple[Complex, float]:
        """Improve B until dB/dt is this small in trace norm; return it with what was reached."""
        root, source = self.layout.rank**0.5, -self.derivative(B)
        floor = 1e-15 * sum(np.linalg.norm(k) for k in self.k.values()) / root
        change, left = self._solve(source, max(tolerance / root, floor))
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
            x, left = self._solve(source, tolerance)
            if left > 0.7 * size:
                return np.inf, 0.0
            if left > 2 * tolerance and sweep < 3:  # What would not solve is the slow part.
                x = source - self.derivative(x)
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
