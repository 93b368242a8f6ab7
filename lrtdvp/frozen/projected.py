"""The master equation inside a frozen basis, and what that basis misses."""

from functools import cached_property

import numpy as np

from ..kernels import memory, threads
from ..kernels.arrays import Blocks, Complex, Key, Real, dagger
from ..space.basis import Layout
from ..space.factors import Factors
from ..space.generator import Generator
from ..space.leakage import project_out
from .gmres import basis_length
from .linear import ROUGHNESS, LinearEquation
from .no_jump import EIG_COST, NoJump

_OVERHEAD = 2e5  # Multiply-adds that Python takes the time of, for each block and three more.
_LAB_FRAME = 1e6  # Frequency over rate, past which the rounding in kB + Bk† stalls GMRES.
_ROUNDING = 1e-15
_EIGH_COST = 10  # Of a Hermitian eigendecomposition, in matrix products.
_FACTORS = 16  # Arrays like z that are alive while a basis grows.
_SQUARES = 200  # And arrays like B, most of them in two reduced models.


def trace_norm(blocks: Blocks) -> float:
    return float(sum(np.abs(np.linalg.eigvalsh(block)).sum() for block in blocks.values()))


def nuclear_norm(blocks: Blocks) -> float:
    """The trace norm of tall blocks."""
    squares = (np.linalg.eigvalsh(dagger(block) @ block) for block in blocks.values())
    return float(sum(np.sqrt(values.clip(0)).sum() for values in squares))


def cost(generator: Generator, layout: Layout) -> int:
    """The multiply-adds of one evaluation of the equation in a basis of these ranks."""
    squares, strides = layout.ranks**2, generator.couplings(layout, layout).strides
    products = (squares * layout.ranks).sum() + 2 * strides @ squares.sum(axis=1)
    return int(products + _OVERHEAD * (len(layout.keys) + 3))


def fits(generator: Generator, layout: Layout) -> bool:
    """Whether there is memory for a basis of these ranks, its growth and a reduced model."""
    couplings, size = generator.couplings(layout, layout).size, layout.square_size
    squares = (_SQUARES + basis_length(size)) * size
    return memory.fits(16.0 * (_FACTORS * layout.size + 3 * couplings + squares))


class Subspace(LinearEquation):
    """dB/dt = kB + Bk† + Σ cBc† + (χ/M) 1, where k = z†Kz and c = z†Γz, for orthonormal z.

    B is flat, block after block. It is Hermitian unless a method is told `hermitian=False`.
    `pack` turns it into a vector of the same norm, which is real exactly if B is Hermitian.
    """

    def __init__(self, generator: Generator, state: Factors) -> None:
        self.state, self.layout, self.channels = state, state.layout, generator.channels
        self.generator, layout, z = generator, self.layout, state.blocks
        drifted = layout.blocks(generator.apply_drift(layout, state.z))
        self.work = int((layout.ranks**3).sum())
        k = threads.each(lambda key: dagger(z[key]) @ drifted[key], layout.keys, layout.block_work)
        self.k = dict(zip(layout.keys, k, strict=True))
        self.no_jump = threads.each(NoJump.of, k, EIG_COST * self.work)
        self.shape = generator.couplings(layout, layout)
        self.c = generator.project(self.shape, state.z, state.z)
        self.c_dagger = {
            key: dagger(rows).copy() for key, rows in self.shape.blocks(self.c).items()
        }
        self._weighted = np.empty_like(self.c)
        self.identity = self.flat(
            {key: np.eye(len(block), dtype=complex) for key, block in self.k.items()}
        )
        #: Where leaked weight is returned to. Any positive matrix of unit trace may be put here.
        self.refill = self.identity / layout.rank
        self.trace_row = self.identity.real.copy()
        self.rate = -2 * sum(np.trace(block).real for block in k) / layout.rank
        self._lab_frame = max(np.abs(block).max() for block in k) > _LAB_FRAME * self.rate
        places = layout.squares(np.arange(layout.square_size))  # type: ignore[arg-type]
        self._transposed: np.ndarray = self.flat({key: block.T for key, block in places.items()})
        #: The multiply-adds of one `derivative`.
        self.cost = cost(generator, layout)
        self._products = self.shape.size * int(layout.ranks.max())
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

    def vector(self, matrix: Complex) -> Complex:
        """For a basis with a single block, as `matrix` and `jump_operators` are too."""
        return self.pack(matrix.ravel(), hermitian=False)

    def matrix(self, y: np.ndarray) -> Complex:
        return self.unpack(y).reshape(self.layout.rank, -1)

    @property
    def jump_operators(self) -> list[Complex]:
        rank = self.layout.rank
        return list(np.moveaxis(self.shape.matrix(self.c, 0).reshape(rank, -1, rank), 1, 0))

    def _weigh(self, B: Complex) -> Complex:
        """cB for every channel, laid out like c, until the next call."""
        layout, shape, squares = self.layout, self.shape, self.layout.squares(B)

        def weigh(key: Key) -> None:
            for channel in np.flatnonzero(self.channels.source == key[0]):
                target, first = self.channels.target[channel], shape.first[channel]
                c, cB = (
                    shape.matrix(x, target)[:, first:][:, layout.within(key)]
                    for x in (self.c, self._weighted)
                )
                np.matmul(c, squares[key], out=cB)

        self.spent += self.cost
        threads.each(weigh, layout.keys, self._products)
        return self._weighted

    def jumps(self, B: Complex) -> Complex:
        """Σ cBc†, for any B."""
        weighted = self.shape.blocks(self._weigh(B))

        def gather(key: Key) -> Complex:
            return (weighted[key] @ self.c_dagger[key]).ravel()

        return np.concatenate(threads.each(gather, self.layout.keys, self._products))

    def adjoint(self, B: Complex) -> Complex:
        return B[self._transposed].conj()

    def halves(self, B: Complex, both: bool = True) -> list[np.ndarray]:
        """The Hermitian A and A' of B = A + iA', or only A."""
        return [0.5 * (x + self.adjoint(x)) for x in ([B, -1j * B] if both else [B])]

    def drift(self, B: Complex) -> Complex:
        """kB."""
        squares, keys = self.layout.squares(B), self.layout.keys
        products = threads.each(lambda key: (self.k[key] @ squares[key]).ravel(), keys, self.work)
        return np.concatenate(products)

    def leaking(self, B: Complex, hermitian: bool = True) -> Complex:
        """z† L(zBz†) z, whose trace is -χ."""
        if hermitian:
            return self.halves(2 * self.drift(B) + self.jumps(B), both=False)[0]
        return self.drift(B) + self.adjoint(self.drift(self.adjoint(B))) + self.jumps(B)

    def _refilled(self, change: Complex) -> Complex:
        return change - (self.identity @ change) * self.refill

    def derivative(self, B: Complex, hermitian: bool = True) -> Complex:
        return self._refilled(self.leaking(B, hermitian))

    def apply(self, y: np.ndarray) -> np.ndarray:
        hermitian = np.isrealobj(y)
        return self.pack(self.derivative(self.unpack(y), hermitian), hermitian)

    def norm(self, y: Real) -> float:
        return trace_norm(self.layout.squares(self.unpack(y)))

    def between_jumps(self, shift: complex, y: np.ndarray) -> np.ndarray:
        squares = list(self.layout.squares(self.unpack(y)).values())

        def resolve(block: int) -> Complex:
            return self.no_jump[block].resolve(shift, squares[block]).ravel()

        self.spent += 4 * self.work
        x = np.concatenate(threads.each(resolve, range(len(squares)), 4 * self.work))
        x = self.pack(x, hermitian=False)
        return x.real.copy() if np.isrealobj(y) else x

    def solve(
        self, shift: complex, source: np.ndarray, tolerance: float, known: Real | None = None
    ) -> tuple[np.ndarray, float]:
        # Projecting would undo the shortcut of `_apply_after`.
        known = known[:0] if self._lab_frame and known is not None else known
        return super().solve(shift, source, tolerance, known)

    def _apply_after(self, shift: complex, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """In a laboratory frame, kx + xk† is known without forming its large terms."""
        if not self._lab_frame:
            return self.apply(x)
        change = self.unpack(shift * x - y) + self.jumps(self.unpack(x))
        return self.pack(self._refilled(change), np.isrealobj(y))

    def resolve(self, shift: float, source: Complex, tolerance: float) -> tuple[Complex, float]:
        """`solve` for a Hermitian matrix."""
        x, left = self.solve(shift, self.pack(source), tolerance)
        return self.unpack(x), left

    def residual(self) -> float:
        """An upper bound on the trace norm of L(ρ) for `state` itself, from its three parts."""
        B = self.diagonal(self.state.weights)
        inside, outside = self.leaking(B), self.outside(B)
        chi = abs(self.trace(inside))
        return trace_norm(self.layout.squares(inside)) + 2 * nuclear_norm(outside) + chi

    @cached_property
    def _drifted(self) -> Blocks:
        return self.layout.blocks(self.generator.apply_drift(self.layout, self.state.z))

    @cached_property
    def fastest_escape(self) -> float:
        """A bound on ‖outside(B)‖₁ + leak(B), for B of unit Frobenius norm."""
        drift = sum(np.linalg.norm(block) for block in self._drifted.values())
        return float(drift + 2 * self.rate * self.layout.rank)

    def outside(self, B: Complex) -> Blocks:
        """Q L(zBz†) z, for any B."""
        layout, squares = self.layout, self.layout.squares(B)
        image = self.generator.expand(self.shape, self._weigh(self.adjoint(B)), self.state.z)
        for key, block in layout.blocks(image).items():
            block += self._drifted[key] @ squares[key]
        self.spent += self.shape.work + 4 * layout.block_work
        return layout.blocks(project_out(self.state, layout, image))

    def magnitude(self, B: Complex) -> Complex:
        """|B|, for a Hermitian B: the same states with positive weights."""
        spectra = {key: np.linalg.eigh(block) for key, block in self.layout.squares(B).items()}
        self.spent += _EIGH_COST * self.work
        return self.flat({key: (v * np.abs(p)) @ dagger(v) for key, (p, v) in spectra.items()})

    def leak(self, B: Complex) -> float:
        """χ of |B|, which bounds both ‖QJQ‖₁ and what is returned for it."""
        return abs(self.trace(self.leaking(self.magnitude(B))))

    def carry(self, other: "Subspace", matrices: list[Complex]) -> list[Complex]:
        """Matrices of another subspace, projected on this one."""
        carried, z = [np.zeros_like(self.identity) for _ in matrices], self.state.blocks
        for key in z.keys() & other.state.blocks.keys():
            overlap = dagger(z[key]) @ other.state.blocks[key]
            for B, out in zip(matrices, carried, strict=True):
                square = other.layout.squares(B)[key]
                self.layout.squares(out)[key][:] = overlap @ square @ dagger(overlap)
        self.spent += 2 * self.work * len(matrices)
        return carried

    def stationary(self, B: Complex, tolerance: float) -> tuple[Complex, float]:
        """Improve B until dB/dt is this small in trace norm; return it with what was reached."""
        root, source = self.layout.rank**0.5, self.derivative(B)
        size = sum(np.linalg.norm(k) for k in self.k.values()) / root
        floor = _ROUNDING * max(min(size, _LAB_FRAME * self.rate), np.linalg.norm(source))
        # Even a B that is good enough must move: its change shows the doubt in small values.
        aim = min(tolerance / root, ROUGHNESS * float(np.linalg.norm(source)))
        change, left = self.resolve(0, source, max(aim, floor))
        B = B + change
        return B / self.trace(B), left * root / abs(self.trace(B))

    def spectrum(self, B: Complex) -> tuple[Factors, Blocks]:
        """zBz† with orthonormal eigenvectors, and these in terms of z."""
        z, squares = self.state.blocks, self.layout.squares(B)

        def diagonalise(key: Key) -> tuple[Complex, np.ndarray, Complex]:
            weights, rotation = np.linalg.eigh(squares[key])
            return z[key] @ rotation, weights, rotation

        work = self.layout.block_work + _EIGH_COST * self.work
        spectra = dict(zip(z, threads.each(diagonalise, list(z), work), strict=True))
        state = Factors.pack(self.layout.basis, {key: found[:2] for key, found in spectra.items()})
        return state, {key: found[2] for key, found in spectra.items()}
