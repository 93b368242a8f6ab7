"""A constant equation in a frozen basis, whole or reduced: apply L, and solve with a shift.

The preconditioner is the evolution between jumps, dX/dt = kX + Xk† (Beugnot, Gregory, Robin and
Tilloy, arXiv:2608.30860). It takes out the stiffness of a Fock cut-off and of a laboratory frame.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import (
    Blocks,
    Complex,
    Real,
    dagger,
    eig,
    eigvalsh,
    fixed_rng,
    host,
    inf,
    inv,
    lstsq,
    norm,
    overlap,
    probe,
    solve,
    svd,
)
from ..problem import Factors, Operators

#: The least and the most Krylov vectors. Between these, they hold so many numbers in all.
_FEWEST_VECTORS, _MOST_VECTORS, _BASIS_SIZE = 60, 800, 2**26
#: A solve lets the trace decay at this share of the typical rate, which makes L regular.
TRACE_DECAY = 0.01
#: Eigenvectors of k that are worse conditioned than this would cost half the digits.
_CONDITION = 1e4
#: The share of its source that a rough solve leaves.
ROUGH = 0.03
#: Relative sizes below this are rounding.
_ROUNDING = 1e-14
#: A vector that adds less than this share of itself adds only rounding.
_DEPENDENT = 1e-12


def orthogonalise(basis: Complex, vector: Complex) -> Any:
    """Remove the orthonormal rows of `basis` from `vector` in place, and return its components."""
    total = 0
    for _ in range(2):  # The second pass removes the rounding errors of the first.
        parts = (basis @ vector.conj()).conj()
        vector -= parts @ basis
        total += parts
    return host(total)


def gmres(apply: Callable, source: Complex, reduction: float) -> Complex:
    """Return x with apply(x) = source, but for that share of it. SciPy's is slow at this length."""
    size = np.clip(_BASIS_SIZE // len(source), _FEWEST_VECTORS, _MOST_VECTORS)
    basis = np.empty_like(source, shape=(_FEWEST_VECTORS, len(source)))
    H = np.zeros((size, size), source.dtype)
    null = [1]
    basis[0] = source / (norm(source) or 1)
    for n in range(1, size):
        vector = apply(basis[n - 1])
        H[:n, n - 1] = column = orthogonalise(basis[:n], vector)
        H[n, n - 1] = length = norm(vector)
        if length <= _ROUNDING * abs(column).max():
            break
        if n == len(basis):
            basis = np.vstack([basis, basis])[:size]
        basis[n] = vector / length
        null.append(-column @ null / length)  # H's left null vector gives the residual.
        if reduction * norm(null) >= 1:
            break
    return lstsq(H[: n + 1, :n], norm(source) * np.eye(n + 1)[0], _ROUNDING)[0] @ basis[:n]


def eigenstates(k: Complex, blur: float) -> tuple:
    """Return the eigenvalues of k, its eigenvectors, and their inverse.

    Those of a driven cavity are nearly parallel. A random change of size `blur` parts them.
    """
    values, vectors = eig(k)
    if np.linalg.cond(vectors, 1) > _CONDITION * len(k):
        values, vectors = eig(k + probe(*k.shape) * blur / len(k) ** 0.5)
    return values, vectors, inv(vectors)


class Frozen:
    """dy/dt = Ly. A vector y has its matrix's Frobenius norm, and is real if that is Hermitian.

    Attributes
    ----------
    k : blocks
        The drift K in this basis.
    trace : array
        The trace of a matrix is `trace @ y`.
    refill : array
        A state of unit trace, to which any weight that leaks is returned.
    dark : float
        The preconditioner's extra decay, in typical rates. It keeps a dark state finite.
    direct : bool
        Whether `solve` is by an LU.
    apply, matrices, vector : callables
        They return Ly, the blocks of y's matrix, and the y of such blocks. The real part of that
        stands for the Hermitian part.
    """

    k: Blocks
    trace: Real
    refill: Real
    apply: Any
    matrices: Any
    vector: Any
    dark = 0.02
    direct = False

    def matrix(self, y: Complex) -> Complex:
        """Return the matrix of y, where there is a single block."""
        return self.matrices(y)[0, 0]

    def single(self, matrix: Complex) -> Complex:
        """Undo `matrix`."""
        return self.vector(Blocks({(0, 0): matrix}))

    @cached_property
    def rate(self) -> float:
        """A typical decay rate, which is the unit of every tolerance."""
        return -2 * self.k.map(np.diagonal).flat().real.mean().item() or 1.0

    @cached_property
    def no_jump(self) -> Blocks:
        """The `eigenstates` of each block of k."""
        return self.k.map(eigenstates, self.dark * self.rate / 10)

    def traceless(self, y: Complex) -> Complex:
        """Return y less the multiple of `refill` that has its trace."""
        return y - self.trace @ y * self.refill

    def normalised(self, y: Real) -> Real:
        """Return y with unit trace."""
        return y / (self.trace @ y)

    def between_jumps(self, shift: complex, y: Complex) -> Complex:
        """Return a rough (shift - L)⁻¹y."""
        X = self.matrices(y)
        shift += self.dark * self.rate
        for block, (values, V, inverse) in self.no_jump.items():
            inner = inverse @ X[block] @ dagger(inverse)
            X[block] = V @ (inner / (shift - values[:, None] - values.conj())) @ dagger(V)
        x = self.vector(X)
        return x.real.copy() if np.isrealobj(y) else x

    def solve(self, shift: complex, source: Complex, reduction: float) -> Complex:
        """Return x with (shift - L)x = source, but for that share of it. Both have no trace."""

        def preconditioned(y: Complex) -> Complex:
            x = self.between_jumps(shift, y)
            decay = self.trace @ x * TRACE_DECAY * self.rate
            return shift * x - self.apply(x) + decay * self.refill

        source = self.traceless(source) + 0 * shift  # A complex shift makes it complex.
        return self.between_jumps(shift, gmres(preconditioned, source, reduction))

    def relaxation_time(self) -> float:
        """Return that of the slowest mode, by inverse iteration from noise. It may be infinite."""
        size = len(self.trace)
        count = self.trace.sum()
        time: Real = 0
        # Populations count as much as the far more numerous coherences.
        x = fixed_rng().normal(size=size) * (1 + self.trace * (size / count) ** 0.5)
        for sweep in range(6 * (size > 1)):
            source = self.traceless(x)
            source /= norm(source)
            # A slow mode is a small part of the first source, and most of the later ones.
            x = self.solve(0, source, reduction := ROUGH if sweep else ROUGH / count)
            left = norm(residual := source + self.apply(x))
            if not left < 0.7:
                return inf
            if left > 2 * reduction and sweep < 3:  # What GMRES cannot remove is the slow part.
                x = residual
            elif 1.5 * time > (time := max(time, norm(x))) and sweep > 1:
                break
        return time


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
                self.couplings.append((columns, rows.map(dagger)))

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
            weighted = np.hstack([c @ B[block] for block, c in columns.items()])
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
        return self.carried(state, state.p.map(np.diag)).real

    def carried(self, state: Factors, B: Blocks) -> Complex:
        """Return the part of zBz† in this basis, for the columns z of another state."""
        U = self.state.z.map(overlap, state.z)
        return self.vector(U @ B @ U.map(dagger))


class Model:
    """A `Frozen` equation projected once more, on a few vectors (rational Krylov; Ruhe, 1984).

    These are the real, orthonormal rows of `V`, which have no trace. New ones come from the
    resolvent, applied to what the model still gets wrong. Residuals are formed from L itself, so
    the resolvent may be as rough as one likes. A round calls `modes` or `lines`, then `residuals`,
    and then `add`.
    """

    def __init__(self, space: Any):
        self.space = space
        self.V = self._images = np.empty((0, len(space.trace)))

    def add(self, y: Complex) -> bool:
        """Take in a vector, or both parts of a complex one. Return whether it was new."""
        added = False
        for part in map(self.space.traceless, (y.real, y.imag)):
            orthogonalise(self.V, part)
            if norm(part) > _DEPENDENT * norm(y) and len(self.V) < len(part) - 1:
                # What rounding has left of the trace may be large beside so short a vector.
                orthogonalise(self.V, part := self.space.traceless(part))
                part /= norm(part)
                self.V = np.vstack([self.V, part])
                self._images = np.vstack([self._images, self.space.apply(part)])
                added = True
        return added

    def modes(self) -> tuple:
        """Set `H` to L in terms of `V`, and return its eigenvalues and eigenvectors.

        Any mode that grows is mirrored.
        """
        self.H = host(self.V @ self._images.T)
        # Where two modes merge, a change in the last digits parts them.
        values, vectors = eig(self.H * fixed_rng().normal(1, 3e-15, self.H.shape))
        return 1j * values.imag - abs(values.real).clip(1e-17 * self.space.rate), vectors + 0j

    def lines(self, source: Complex) -> tuple:
        """Return the same, with eigenvectors that add up to the coordinates of `source`."""
        poles, modes = self.modes()
        return poles, modes * solve(modes, host(self.V @ source))

    def residuals(self, c: Complex) -> Complex:
        """Return, as rows, what the model lacks of the images of the coordinates in c's columns."""
        parts = c.copy().view(float)  # For a complex c, NumPy would make complex copies of `V`.
        return (self._images.T @ parts - self.V.T @ (self.H @ parts)).view(c.dtype).T
