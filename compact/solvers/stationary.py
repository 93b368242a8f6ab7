"""A constant equation with damping, as steady states, slow modes and spectra all need it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
from qutip import Qobj, QobjEvo
from scipy.sparse import diags_array

from ..backend import Mask, column_weights
from ..frozen import entries
from ..frozen.entries import Entries
from ..frozen.growth import Growth
from ..frozen.search import Search
from ..frozen.trajectories import starts
from ..linear.liouvillian import reachable_states
from ..lowrank import accuracy
from ..problem.basis import Basis
from ..problem.columns import Columns
from ..problem.equation import Equation
from ..problem.factors import Factors
from ..problem.problem import Problem
from ..problem.reading import require_dims
from ..results.measures import hermitian
from . import options as option_checks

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
        As from `entries.effort`. The effort is infinite if the options ask for low rank.
    """

    def __init__(self, H: QobjEvo, equation: Equation, options: Mapping, rho0: Qobj | None = None):
        if not equation.constant:
            raise TypeError("H and c_ops must be constant for this. Use lrtdvp.mesolve.")
        if not any(jump.nnz for jump in equation.constant_jumps):
            raise ValueError("c_ops must hold a jump operator: a closed system does not relax.")
        equation.sample(np.zeros(1))  # That checks H.
        self.H, self.equation, self.options, self.rho0 = H, equation, options, rho0
        settings = option_checks.settings(options)
        size = equation.size
        self.settings = replace(settings, tol=option_checks.aim(settings))
        self.cap = min(settings.cap or size, size)
        self.states = np.arange(size)
        self.guess = None
        if rho0 is not None:
            guess = hermitian(rho0, "rho0")
            require_dims("rho0", rho0, H)
            if guess is None or not guess.trace().real > 0:
                raise ValueError("rho0 must be a positive operator, and not zero.")
            populations = guess.populations() if isinstance(guess, Factors) else guess.diagonal()
            self.states = reachable_states(equation, np.flatnonzero(populations), ())
            if not isinstance(guess, Factors):
                columns = Columns.of(guess / guess.trace())
                guess = columns.select(
                    accuracy.kept(columns.weights, size, accuracy.COARSEST, False)
                ).plain()
            self.guess = guess
        self.effort, self.direct = np.inf, False
        if len(self.states) <= _MOST_STATES:
            self.plan_whole(self.structure(False).entries)

    def plan_whole(self, count: float) -> None:
        """Set `effort` and `direct` for so many entries."""
        self.effort, self.direct = entries.effort(self.equation, len(self.states), count)
        if self.settings.low_rank_only or self.cap < self.equation.size:
            self.effort = np.inf

    def structure(self, symmetric: bool) -> Problem:
        """Return the blocks. If `symmetric`, these follow the symmetries declared or found."""
        mixture = diags_array(np.bincount(self.states, None, self.equation.size) / len(self.states))
        problem = Problem(self.equation, mixture.tocsr(), self.H.dims[0], self.settings.tol)
        problem.in_sectors = True
        if symmetric:
            option_checks.use_symmetries(problem, self.options, self.H, np.zeros(1), True)
        return problem

    def whole(self, start: Mask) -> Entries:
        """Return the whole equation, for the entries that those marked in `start` lead to."""
        return Entries(self.equation, self.states, start, self.direct)

    def search(self, problem: Problem, saved: Factors | None = None) -> Search:
        """Return a search from a `saved` state, from `rho0`, or from the quietest basis state."""
        basis = problem.basis(self.settings.blocks)
        allowed = basis.orbits.allowed & (problem.labels >= 0)[:, None]
        basis = Basis(basis.orbits._replace(allowed=allowed), basis.labels)
        generator = problem.generator(basis)
        sectors = allowed.sum(axis=0) > 0
        state = starts(generator, sectors, np.zeros(1))
        if self.guess:  # If jumps keep the sectors apart, it selects some.
            state = _projected(self.guess, basis).heaviest(self.cap)
            sectors = np.isin(np.arange(len(sectors)), [sector for _, sector in state.z])
        state = _projected(saved, basis) if saved else state
        return Search(Growth(generator, problem.dims), state.normalised(), sectors, self.settings)


def _projected(state: Factors, basis: Basis) -> Factors:
    """Return the eigenstates of a state without its coherences between the blocks."""
    projectors = list(map(basis.orbits.projector, range(len(basis.orbits.characters))))
    parts = []
    for z, weights in state.lifted():
        in_sectors = [projector @ z for projector in projectors]
        for group, sector in basis.blocks:
            x = in_sectors[sector][basis.members[group]]
            if (there := (column_weights(x) > _ROUNDING) & (weights > 0)).any():
                parts.append(Factors.of(basis, {(group, sector): (x[:, there], weights[there])}))
    return reduce(Factors.joined, parts).diagonalised()
