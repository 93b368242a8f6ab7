"""The slowest modes of one equation: diagonalised, in the whole space, or in growing bases."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import Complex, dagger
from ..frozen import entries, modes
from ..frozen.bases import Bases, mixture
from ..frozen.growth import FEWEST
from ..frozen.modes import Davidson, Mode
from ..frozen.trajectories import Trajectories, starts
from ..frozen.uniqueness import NotUniqueError
from ..problem.factors import Factors
from ..problem.problem import Problem
from ..results.data import EXACT, LowRank
from .options import asked
from .progress import Bar
from .stationary import Stationary

_ROUNDS = 40
#: L is diagonalised if the cubes of its parts' sizes add up to less, which takes some seconds.
_DENSE = 6e8
#: The accuracy of the steady state, which only has to show where the system dwells, and of the
#: first modes in typical rates.
_ROUGH = 0.01
#: A trajectory has to arrive within so many lifetimes of the modes, or typical decay times.
_PATIENCE, _LONGEST = 8, 1500
#: At the largest rank there are so many more bases, in which states can still be exchanged.
_LAST_ROUNDS = 3


class ModeSearch:
    """Finds `count` modes, each to the problem's tolerance of its rate.

    Attributes
    ----------
    found : list of Mode
        Slowest first, each with its matrix or its factors as y.
    rounding : float
        The least rate that can be told from zero.
    obstacle : str
        What may have kept a mode from its accuracy, other than rounding.
    """

    def __init__(self, problem: Stationary, count: int):
        self.problem = problem
        self.count = count
        self.tol = problem.settings.tol
        size = problem.equation.size
        self.obstacle = ""
        self.stats: dict = {"way": "frozen", "rounds": 0}
        structure = problem.structure("symmetries" in problem.options)
        problem.plan_whole(size**2)
        if problem.effort > entries.CHEAP and self._in_bases(self._rough_steady(structure)):
            return
        whole = problem.whole(np.ones((size, size), bool))
        self.stats |= {"way": "whole", "rank": size}
        if count >= size or (np.bincount(modes.parts(whole.L)) ** 3.0).sum() < _DENSE:
            found, self.rounding = modes.diagonalised(whole.L, whole.trace, count)
        else:
            solver = Davidson(whole, problem.equation.constant_jumps, count, self.tol)
            solver.probe()
            solver.measure_condition(solver.settle(0.0), 1)
            found = solver.both_signs(solver.settle(0.0))
            self.rounding = solver.rounding
        self.found = [mode._replace(y=whole.matrix(mode.y)) for mode in found]

    def _rough_steady(self, structure: Problem) -> Factors:
        search = self.problem.search(structure)
        search.settings = replace(search.settings, default_accuracy=False)
        search.tol = _ROUGH
        search.damping = 1.0  # Trajectories come later, when the rates are known.
        with suppress(NotUniqueError):
            while not (search.finished or search.mixing) and search.rounds < _ROUNDS:
                search.advance()
        return search.state

    def _in_bases(self, rho: Factors) -> bool:
        """Grow a basis until the modes settle. Return False if the whole space would be cheaper."""
        problem = self.problem
        count = rho.rank + 2 * (FEWEST + self.count)
        bases = Bases(problem.equation, problem.H.dims[0], rho, count, problem.cap)
        generator = bases.growth.now.generator
        size = rho.basis.size
        everywhere = np.ones(1, bool)
        # Slow modes live on states that seldom jump, or on the excitations of the steady state.
        guide = starts(generator, everywhere, np.arange(min(size, count)) / size).normalised()
        m = bases.rho.heaviest(FEWEST // 2).root()[0, 0]
        guide = guide.joined(
            mixture(np.hstack([dagger(c) @ m for c in problem.equation.constant_jumps]))
        )
        found = list[Mode]()
        condition = 0.0
        explored = False
        old: Any = None  # The last basis.
        most = asked(problem.options).get("nsteps", _ROUNDS)
        with Bar(problem.options, most) as bar:
            while self.stats["rounds"] < most and bases.at_cap <= _LAST_ROUNDS:
                space = bases.next(guide, 0.1)
                bar.update(rank := space.state.rank)
                self.stats |= {"rounds": self.stats["rounds"] + 1, "rank": rank}
                if problem.effort <= min(entries.AFFORDABLE, 1.5 * rank):
                    return False
                jumps = [columns[0, 0] for columns, _ in space.couplings]
                solver = Davidson(space, jumps, self.count, self.tol, condition or 1.0)
                for y in [space.projected(guide), *(space.carried(old, mode.y) for mode in found)]:
                    solver.model.add(y)
                if not old or rank == size:
                    solver.probe()
                found, guide = self._round(solver, found, rank < size)
                old = space
                if not condition and solver.enough(found):
                    # The left eigenvector also grows outside a basis, where it is not measured.
                    condition = solver.measure_condition(found, 1 + (rank < size))
                    found = [mode._replace(error=mode.error * condition) for mode in found]
                if solver.enough(found):
                    lifetime = 1 / max(-found[-1].value.real, space.rate * _PATIENCE / _LONGEST)
                    paths = (
                        None
                        if explored or rank == size
                        else Trajectories(generator, _PATIENCE * lifetime)
                    )
                    if not (others := paths and paths.lingering(bases.rho, everywhere, 0.0)):
                        break
                    explored, guide = True, guide.joined(others)
                    bases.count += others.rank
        if self.stats["rounds"] == most or bases.at_cap * (problem.cap < size):
            self.obstacle = "max_rank is reached" if bases.at_cap else "nsteps is reached"
        if not solver.enough(found) and bases.at_cap:  # A change says little if the basis is stuck.
            found = [mode._replace(error=2 * mode.error) for mode in found]
        z = space.state.columns()
        self.rounding = solver.rounding
        self.found = [
            mode._replace(y=_factored(z, space.matrix(mode.y))) for mode in solver.both_signs(found)
        ]
        return True

    @staticmethod
    def _round(solver: Davidson, before: list[Mode], truncated: bool) -> tuple[list[Mode], Factors]:
        """Return the modes in one basis, and the states that they use.

        The error of each also counts its leak, and how far it has moved since the basis `before`.
        """
        space = solver.space
        found = []
        uses = []
        errors = [mode.error / 10 for mode in before]
        for value, error, y in solver.settle(min([_ROUGH * space.rate, *errors]) * truncated):
            uses.append(space.magnitude(y))
            uses[-1] /= space.trace @ uses[-1]
            moved = min((abs(value - mode.value) for mode in before), default=space.rate)
            error += (space.leak(uses[-1]) + moved) * solver.condition * truncated
            found.append(Mode(value, error, y))
        return found, space.spectrum(np.mean(uses, axis=0))[0]


def _factored(z: Complex, B: Complex) -> LowRank:
    return LowRank.product(z @ B, np.ones(len(B)), z, EXACT)
