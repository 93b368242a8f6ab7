"""A sequence of growing bases around a steady state, for what happens near that."""

import numpy as np

from ..backend import Complex, Real, require_memory
from ..problem.equation import Equation
from ..problem.factors import Factors
from ..problem.generator import Generator
from .growth import FEWEST, Growth, extended
from .subspace import Subspace

#: The factor on the states kept, from one basis to the next. It moves any unsettled answer.
_GROWTH = 1.35
#: The corrections, and the states that jumps lead to, as shares of the states kept.
_NEW = 0.6
#: A basis with this share of all states is completed.
_NEARLY_ALL = 0.7
_ROUNDING = 1e-16


def plain(state: Factors) -> Factors:
    """Return the state in a single block, since what disturbs it may break any symmetry."""
    return Factors.plain(state.columns(), state.weights.clip(0))


def mixture(columns: Complex) -> Factors:
    """Return the state of unit trace that has these columns as its factor."""
    return Factors.plain(
        columns, np.full(columns.shape[1], 1 / (np.linalg.norm(columns) ** 2 or 1))
    )


class Bases:
    """Each is a single block, of at most `cap` states, and the first keeps `count` of them.

    Attributes
    ----------
    rho : Factors
        The steady state in the last basis, to which its leak is returned.
    """

    def __init__(
        self, equation: Equation, dims: list[int], rho: Factors, count: int, cap: int
    ) -> None:
        self.rho, self.cap, self.count = plain(rho), cap, min(count, cap / 5)
        self.growth = Growth(Generator(equation, self.rho.basis, equation.jumps), dims)
        #: How many bases have been as large as the cap allows.
        self.at_cap = 0

    def next(self, guide: Factors, reduction: float) -> Subspace:
        """Return a larger basis, for the steady state and for the states that `guide` weights.

        The steady state is solved again, to this `reduction` of its residual.
        """
        rho, total = self.rho, min(int(self.count + 2 * max(FEWEST, _NEW * self.count)), self.cap)
        count, self.count = max(1, int(min(self.count, total * _NEW))), self.count * _GROWTH
        self.at_cap, size = self.at_cap + (total == self.cap), rho.basis.size
        require_memory(300 * total * (size + 30 * total), f"A basis of {total}", "Set max_rank.")
        if self.cap == size and total > _NEARLY_ALL * size:
            basis = Factors.plain(np.eye(size), np.zeros(size))
        else:
            guide = guide.joined(rho).diagonalised().heaviest(count)
            guide = guide.select(guide.weights > _ROUNDING).normalised()
            # The guide only comes near ρ, and what it lacks of ρ would outshine a dim source.
            new = (total - guide.rank) // 2
            exact = rho.heaviest(max(1, new // 2))
            basis = extended(exact, self.growth.wider(guide, new, new - exact.rank, total).z)
        space = Subspace(self.growth.now, basis.heaviest(self.cap))
        y = self.vector(space, rho)
        space.refill = y / (space.trace @ y)
        space.refill = space.refill + space.solve(0.0, space.apply(space.refill), reduction)
        self.rho = space.spectrum(space.refill)[0]
        self.rho = self.rho.select(self.rho.weights > _ROUNDING)
        return space

    @staticmethod
    def vector(space: Subspace, state: Factors) -> Real:
        """Return a state projected on a basis."""
        m = space.state.z[0, 0].conj().T @ state.root()[0, 0]
        return space.vector({(0, 0): m @ m.conj().T}).real
