"""Which states a frozen basis lacks: corrections to its own, and those that jumps lead to.

With ρ = zpz†, the part of L(ρ) that leaves the basis is R = QL(ρ)z. If the jumps are held fixed, it
vanishes for z + X/p, where QKQX + Xk† = -R. In the eigenvectors of k† the columns of X decouple.
They are needed only roughly, since they merely extend the basis.
"""

import numpy as np

from ..backend import (
    Blocks,
    Complex,
    Real,
    column_weights,
    dagger,
    inf,
    norm,
    overlap,
    require_memory,
)
from ..lowrank import LIGHTEST, extended, find_stiff_part, jumped_on, leading, padded
from ..problem import UNDERFLOW, Basis, Equation, Factors, Generator, Operators
from .equation import Subspace, eigenstates, trace_norm

#: The share of R that the corrections may leave, and the most iterations for that.
_REDUCTION, _ITERATIONS = 0.25, 200
#: Gaps of the stiff part K₀ below this share of the rest of K mean nothing.
_FLOOR = 0.1
#: Each extension adds at least so many states, so that a small basis does not crawl.
FEWEST = 8
#: Relative sizes below this are rounding.
_ROUNDING = 1e-14
#: The factor on the states kept, from one basis to the next. It moves any unsettled answer.
_GROWTH = 1.35
#: The corrections, and the states that jumps lead to, as shares of the states kept.
_NEW = 0.6
#: A basis with this share of all states is completed.
_NEARLY_ALL = 0.7


class Growth:
    """Finds new states for a constant equation. Every `state` here has orthonormal columns."""

    def __init__(self, generator: Generator):
        self.generator = generator
        self.now = generator.now(0)
        self.device = generator.equation.device
        # The drift of this is K†.
        reverse = Equation([{0: 1j * dagger(generator.equation.K).tocsr()}], device=self.device)
        self.adjoint = Operators(Generator(reverse, generator.basis, []), self.now.f)
        self.part = find_stiff_part(generator)

    @staticmethod
    def in_one_block(equation: Equation) -> "Growth":
        """Make one for states in the user's basis, without blocks or symmetries."""
        return Growth(Generator(equation, Basis.plain(equation.size), equation.jumps))

    def _imbalance(self, state: Factors) -> tuple:
        """Return k = z†Kz and R."""
        drifted = self.now.drift(state.z)
        image = jumped_on(self.now, state, state.z) + drifted * state.p
        return state.z.map(overlap, drifted), image.each(state.outside)

    def turning(self, state: Factors) -> float:
        """Return the trace norm of R."""
        return self._imbalance(state)[1].map(norm, "nuc").flat().sum()

    def residual(self, state: Factors) -> float:
        """Return a bound on the trace norm of L(ρ), from its three parts."""
        space = Subspace(self.now, state)
        inside = space.matrices(space.leaking(space.refill))
        return trace_norm(inside) + 2 * self.turning(state) + space.leak(space.refill)

    def directions(self, state: Factors, corrections: int, leaks: int, seed: int) -> Blocks:
        """Return up to so many corrections, and up to so many states that jumps lead to."""
        return self._corrections(state, corrections).joined(leading(self.now, state, leaks, seed)).z

    def wider(self, state: Factors, corrections: int, leaks: int, seed: int) -> Factors:
        """Return the state with empty columns for those directions, and for a few in any case."""
        least = min(state.rank + FEWEST, state.basis.dimensions.sum())
        return padded(
            self.now, extended(state, self.directions(state, corrections, leaks, seed)), least
        )

    def _corrections(self, state: Factors, count: int) -> Factors:
        """Return the `count` columns of X that have the largest part of R."""
        k, R = self._imbalance(state)
        shifts = Blocks()
        for block, own in k.items():
            values, _, inverse = eigenstates(own, -1e-3 * own.diagonal().real.mean())
            shifts[block] = values.conj()
            R[block] = R[block] @ dagger(inverse)
        columns = Factors(state.basis, R, R.map(norm, None, 0))  # Each is weighted by its length.
        chosen = (columns.places() < count) & (columns.weights > _ROUNDING * abs(k.flat()).max())
        if not (source := columns.select(chosen)):
            return source
        X = self._solve(state, source.z / source.p, source.p.like(shifts.flat()[chosen]))
        # X may be orthogonal to R, and would then change nothing. So a few columns of R go along.
        return Factors(state.basis, X, source.p).joined(source.heaviest(FEWEST // 2))

    def _solve(self, state: Factors, source: Blocks, shifts: Blocks) -> Blocks:
        """Solve (QKQ + shift)x = column for each unit column and its shift, by least squares.

        The spectrum stretches both ways along the imaginary axis, where GMRES does no better than
        these conjugate gradients on the normal equations.
        """
        part = self.part
        floor = _FLOOR * part.remainder + _ROUNDING**0.5 * abs(part.rates).max()
        gaps = (shifts + state.basis.on_rows(part.rates)).map(abs).map(np.hypot, floor)
        # Where K is stiff, Q would mix rough directions into the corrections. It is then left out.
        outside = state.basis.cleared if part.unitaries else state.outside
        x = direction = 0 * source
        before: Real = inf
        for _ in range(_ITERATIONS):
            image = self.adjoint.drift(source) + shifts.map(np.conj) * source
            gradient = part.rotated(image.each(outside), True) / gaps
            size = gradient.map(column_weights) + UNDERFLOW
            gradient = part.rotated(gradient / gaps, False).each(outside)
            direction = gradient + direction * (size / before)
            image = (self.now.drift(direction) + shifts * direction).each(outside)
            length = size / (image.map(column_weights) + UNDERFLOW)
            x += direction * length
            source -= image * length
            before = size
            if source.map(column_weights).flat().mean() < _REDUCTION**2:
                break
        return x


def mixture(columns: Complex, trace: float = 1) -> Factors:
    """Return the state of this trace that has these columns as its factor."""
    squares = column_weights(columns) + UNDERFLOW
    return Factors.plain(columns / squares**0.5, trace * squares / squares.sum())


class Bases:
    """A sequence of growing bases around a steady state, for slow modes and spectra.

    Each is a single block, since what disturbs a steady state may break any symmetry.

    Attributes
    ----------
    rho : Factors
        The steady state in the last basis, to which the leak of that is returned.
    count : int
        The states that the next basis keeps. With new ones, it has at most `cap`.
    at_cap : int
        The number of bases that have been that large.
    """

    at_cap = 0

    def __init__(self, equation: Equation, rho: Factors, count: int, cap: int):
        self.rho = rho.in_one_block()
        self.growth = Growth.in_one_block(equation)
        self.cap = cap
        self.count = min(count, 1 + cap // 5)

    def next(self, guide: Factors, reduction: float) -> Subspace:
        """Return a larger basis, for the steady state and for the states that `guide` weights.

        The steady state is solved again, to this `reduction` of its residual.
        """
        size = self.rho.basis.size
        total = min(self.count + 2 * max(FEWEST, int(_NEW * self.count)), self.cap)
        require_memory(
            300 * total * (size + 30 * total),
            f"A basis of {total}",
            "Set max_rank.",
            self.growth.device,
        )
        if self.cap == size and total > _NEARLY_ALL * size:
            basis = Factors.plain(np.eye(size))
        else:
            guide = guide.joined(self.rho).diagonalised().heaviest(min(self.count, _NEW * total))
            guide = guide.above(LIGHTEST).normalised()
            # The guide only comes near ρ, and what it lacks of ρ would outshine a dim source.
            new = (total - guide.rank) // 2
            exact = self.rho.heaviest(max(1, new // 2))
            basis = extended(exact, self.growth.wider(guide, new, new - exact.rank, total).z)
        self.count = 1 + int(self.count * _GROWTH)
        self.at_cap += total == self.cap
        space = Subspace(self.growth.now, basis.heaviest(self.cap))
        space.refill = space.normalised(space.projected(self.rho))
        space.refill = space.stepped(space.refill, 0, reduction)
        self.rho = space.spectrum(space.refill).above(LIGHTEST)
        return space
