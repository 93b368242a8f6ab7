"""A sequence of growing bases around a steady state, for what happens near that."""

import numpy as np

from ..backend import Complex, column_weights, require_memory
from ..lowrank import LIGHTEST, extended
from ..problem import UNDERFLOW, Equation, Factors
from .growth import FEWEST, Growth
from .subspace import Subspace

#: The factor on the states kept, from one basis to the next. It moves any unsettled answer.
_GROWTH = 1.35
#: The corrections, and the states that jumps lead to, as shares of the states kept.
_NEW = 0.6
#: A basis with this share of all states is completed.
_NEARLY_ALL = 0.7


def mixture(columns: Complex, trace: float = 1) -> Factors:
    """Return the state of this trace that has these columns as its factor."""
    squares = column_weights(columns) + UNDERFLOW
    return Factors.plain(columns / squares**0.5, trace * squares / squares.sum())


class Bases:
    """Each is a single block, since what disturbs a steady state may break any symmetry.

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
        require_memory(300 * total * (size + 30 * total), f"A basis of {total}", "Set max_rank.")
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
