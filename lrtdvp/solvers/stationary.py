"""A constant equation with damping, as steady states, slow modes and spectra all need it."""

from dataclasses import replace
from functools import cache, reduce
from typing import Any

import numpy as np

from ..backend import Mask, Real, inf, probe, selection
from ..frozen import CHEAP, Entries, Growth, Search, effort, starts
from ..problem import (
    COARSEST,
    Basis,
    Columns,
    Equation,
    Factors,
    Problem,
    Settings,
    reachable,
    require_dims,
    total,
)
from ..results import State, hermitian
from ..stepping import cut
from .estimates import DEFAULT_AIM
from .progress import Progress

#: Past this many states, the dense matrix of a whole solve is itself a burden.
_MOST_STATES = 4096
#: A part of a column with less weight than this is rounding.
_ROUNDING = 1e-13


class Stationary:
    """The equation on the basis `states` that `rho0` can reach, with checked options.

    Attributes
    ----------
    guess : Factors or None
        The heavy part of `rho0`.
    cap : int
        The highest rank allowed.
    effort, direct
        As from `frozen.effort`. It is infinite for too many states, or if low rank is asked for.
    """

    guess: Any = None
    effort = inf
    direct = False

    def __init__(self, equation: Equation, settings: Settings, rho0: Any = None):
        equation.sample([0])  # That checks H.
        if not equation.constant:
            raise TypeError("H and c_ops must be constant for this. Use lrtdvp.mesolve.")
        if not any(jump.nnz for jump in equation.constant_jumps):
            raise ValueError("c_ops must hold a jump operator: a closed system does not relax.")
        self.equation = equation
        self.rho0 = rho0
        self.settings = replace(settings, tol=settings.aim)
        #: The relative error aimed for in each value.
        self.aim = settings.expect_tol or DEFAULT_AIM
        self.progress = Progress(settings.options)
        self.cap = min(settings.cap, equation.size)
        self.states = np.arange(equation.size)
        if rho0 is not None:
            guess = hermitian(rho0, "rho0")
            require_dims("rho0", rho0, equation.dims)
            if guess is None or not guess.trace().real > 0:
                raise ValueError("rho0 must be a positive operator, and not zero.")
            guess /= guess.trace().real
            self.states = np.flatnonzero(
                reachable(total(equation.patterns), np.flatnonzero(guess @ probe(equation.size)))
            )
            # A state in blocks has been cut by its solver, and may not fit in the user's basis.
            if len(getattr(guess, "z", ())) < 2:
                guess = cut(Columns.of(guess), equation.size, COARSEST, False).plain()
            self.guess = guess
        if len(self.states) <= _MOST_STATES:
            self.plan_whole(self.structure(False, False).entries)

    def plan_whole(self, count: Real) -> None:
        """Set `effort` and `direct` for so many entries."""
        self.effort, self.direct = effort(self.equation, len(self.states), count)
        if self.settings.low_rank_only or self.cap < self.equation.size:
            self.effort = inf

    def structure(self, seek: bool, declared: bool = True) -> Problem:
        """Return the problem, with the symmetries `declared`, or else any that it may `seek`."""
        reach = selection(self.equation.size, self.states)
        settings = self.settings if declared else replace(self.settings, options={})
        return Problem(self.equation, reach @ reach.T / reach.nnz, settings, [0], seek)

    def entries(self, start: Mask) -> Entries:
        """Return the whole equation, for the entries that those marked in `start` lead to.

        The diagonal always counts as marked, and a single True or False stands for all the rest.
        """
        self.progress.foresee(
            len(self.states), 0, (min(self.effort, len(self.states)) / CHEAP) ** 3
        )
        return Entries(self.equation, self.states, start, self.direct)

    def search(self, problem: Problem, saved: Any = None) -> Search:
        """Return a search from a `saved` state, from `rho0`, or from the quietest basis state."""
        allowed = problem.orbits.allowed
        allowed[problem.labels < 0] = False  # No basis may hold states that are out of reach.
        basis = problem.basis(self.settings.blocks)
        generator = problem.generator(basis)
        state = starts(generator, sectors := allowed.any(0), [0])
        if self.guess:  # If jumps keep the sectors apart, it selects some.
            state = _projected(self.guess, basis).heaviest(self.cap)
            sectors = state.ranks.any(0)
        if isinstance(saved, State):
            state = _projected(saved.data.factors, basis)
        return Search(Growth(generator), state.normalised(), sectors, self.settings)


def _projected(state: Factors, basis: Basis) -> Factors:
    """Return the eigenstates of a state without its coherences between the blocks."""
    projector = cache(basis.projector)
    parts = []
    for z, weights in state.above(0).lifted():
        for block in basis.blocks:
            part = Factors(basis, {block: projector(block) @ z}).weighted(weights)
            parts.append(part.select(part.squares() > _ROUNDING))
    return reduce(Factors.joined, parts).diagonalised()
