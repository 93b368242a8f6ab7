"""Which states a frozen basis lacks: corrections to its own, and those that jumps lead to.

With ρ = zpz†, the part of L(ρ) that leaves the basis is R = QL(ρ)z. If the jumps are held fixed, it
vanishes for z + X/p, where QKQX + Xk† = -R. In the eigenvectors of k† the columns of X decouple.
They are needed only roughly, since they merely extend the basis.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from ..backend import Complex, column_weights, dagger, mix, overlap
from ..lowrank import leakage, stiff_part
from ..lowrank.flow import flat, shaped
from ..problem.basis import Basis, Blocks
from ..problem.equation import Equation
from ..problem.factors import Factors
from ..problem.generator import Generator, Operators
from .equation import eigenstates
from .subspace import trace_norm

#: The share of R that the corrections may leave, and the most iterations for that.
_REDUCTION, _ITERATIONS = 0.25, 200
#: Gaps of the stiff part K₀ below this share of the rest of K mean nothing.
_FLOOR = 0.1
#: Each extension adds at least so many states, so that a small basis does not crawl.
FEWEST = 8
_ROUNDING = 1e-14


def extended(state: Factors, blocks: Blocks) -> Factors:
    """Return the state with empty columns for these directions."""
    new = leakage.complement(state, blocks)
    return state.joined(new.weighted(0 * new.weights))


class Growth:
    """Finds new states for a constant equation. Every `state` here has orthonormal columns."""

    def __init__(self, generator: Generator, dims: list[int]):
        equation = generator.equation
        basis = generator.basis
        reverse = Equation(equation.operators[:1])
        reverse.drift = {(0, 0): dagger(equation.K).tocsr()}
        (self.now,) = generator.at(np.zeros(1))
        self.adjoint = Operators(Generator(reverse, basis, []), self.now.f)
        self.part, self.remainder = stiff_part.find(equation.K, dims, basis)

    @classmethod
    def in_one_block(cls, equation: Equation, dims: list[int]) -> "Growth":
        return cls(Generator(equation, Basis.plain(equation.size), equation.jumps), dims)

    def _imbalance(self, state: Factors) -> tuple[Blocks, Blocks, Blocks]:
        """Return k, z†L(ρ)z and R."""
        drifted = self.now.drift(state.z)
        R = leakage.jumped_on(self.now, state, state.z)
        k, inside = {}, {}
        for block, z, p in state.by_block(state.weights):
            k[block] = overlap(z, drifted[block])
            R[block] += drifted[block] * p
            inside[block] = overlap(z, R[block]) + p[:, None] * dagger(k[block])
            R[block] = leakage.outside(state, block, R[block])
        return k, inside, R

    def turning(self, state: Factors) -> float:
        """Return the trace norm of R."""
        return np.sum([np.linalg.norm(x, "nuc") for x in self._imbalance(state)[2].values()])

    def residual(self, state: Factors) -> float:
        """Return a bound on the trace norm of L(ρ), from its three parts."""
        inside = self._imbalance(state)[1]
        chi = abs(sum(map(np.trace, inside.values())))
        return trace_norm(inside) + 2 * self.turning(state) + chi

    def directions(self, state: Factors, corrections: int, leaks: int, seed: int) -> Factors:
        """Return up to so many of each kind."""
        return self._corrections(state, corrections).joined(
            leakage.leading(self.now, state, leaks, seed)
        )

    def wider(self, state: Factors, corrections: int, leaks: int, seed: int) -> Factors:
        """Return the state with empty columns for those directions, and for a few in any case."""
        least = min(state.rank + FEWEST, state.basis.dimensions.sum())
        return leakage.padded(
            self.now, extended(state, self.directions(state, corrections, leaks, seed).z), least
        )

    def _corrections(self, state: Factors, count: int) -> Factors:
        """Return the `count` columns of X that have the largest part of R."""
        k, _, R = self._imbalance(state)
        sizes = {}
        shifts = []
        floor = _ROUNDING * max(abs(own).max() for own in k.values())
        for block in k:
            values, _, inverse = eigenstates(k[block], -1e-3 * k[block].diagonal().real.mean())
            x = mix(R[block], dagger(inverse))
            sizes[block] = x, column_weights(x) ** 0.5
            shifts.append(values.conj())
        columns = Factors.of(state.basis, sizes)
        chosen = (np.argsort(np.argsort(-columns.weights)) < count) & (columns.weights > floor)
        source = columns.select(chosen)
        if not source.rank:
            return source
        X = self._solve(state, source.weighted(np.concatenate(shifts)[chosen]), source.weights)
        # X may be orthogonal to R, and would then change nothing. So a few columns of R go along.
        return Factors(state.basis, X, source.weights).joined(source.heaviest(FEWEST // 2))

    def _solve(self, state: Factors, source: Factors, sizes: Complex) -> Blocks:
        """Solve (QKQ + shift)x = column by least squares. The weights of `source` are the shifts.

        The spectrum stretches both ways along the imaginary axis, where GMRES does no better.
        """
        basis = state.basis
        part = self.part
        shapes = {b: x.shape for b, x in source.z.items()}
        shifts = {block: own for block, _, own in source.by_block(source.weights)}
        rates = part.rates[basis.orbits.leaders]
        floor = _FLOOR * self.remainder
        floor += _ROUNDING**0.5 * abs(rates).max()
        scales = {
            b: 1 / np.hypot(abs(rates[basis.members[b[0]], None] + shifts[b]), floor)
            for b in shifts
        }

        def outside(x: Blocks) -> Blocks:
            return {block: leakage.outside(state, block, x[block]) for block in x}

        def unscaled(u: Complex) -> Blocks:
            x = shaped(u, shapes)
            return outside({b: part.rotated(basis, b, scales[b] * x[b], False) for b in x})

        def forward(u: Complex) -> Complex:
            Kx = self.now.drift(x := unscaled(u))
            return flat(outside({b: Kx[b] + shifts[b] * x[b] for b in x}).values())

        def backward(v: Complex) -> Complex:
            Kx = self.adjoint.drift(x := shaped(v, shapes))
            y = outside({b: Kx[b] + shifts[b].conj() * x[b] for b in x})
            return flat(scales[b] * part.rotated(basis, b, y[b], True) for b in y)

        units = flat(x / own for _, x, own in source.by_block(sizes))
        operator = LinearOperator((len(units),) * 2, forward, backward, dtype=complex)
        return unscaled(lsqr(operator, units, atol=0, btol=_REDUCTION, iter_lim=_ITERATIONS)[0])
