"""The slowest modes of one equation: diagonalised, in the whole space, or in growing bases."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..backend import dagger
from ..frozen import (
    AFFORDABLE,
    CHEAP,
    FEWEST,
    Bases,
    Davidson,
    NotUniqueError,
    Trajectories,
    diagonalised,
    mixture,
    starts,
)
from ..problem import Factors, Problem, components
from ..results import LowRank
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

    obstacle = ""

    def __init__(self, problem: Stationary, count: int):
        self.problem, self.count = problem, count
        self.tol = problem.settings.tol
        size = problem.equation.size
        self.stats: dict = {"way": "frozen", "rounds": 0}
        structure = problem.structure(False)
        problem.plan_whole(size**2)
        if problem.effort > CHEAP and self._in_bases(self._rough_steady(structure)):
            return
        whole = problem.whole(np.ones((size, size), bool))
        self.stats |= {"way": "whole", "rank": size}
        if count >= size or sum(np.bincount(components(whole.L)) ** 3.0) < _DENSE:
            self.found, self.rounding = diagonalised(whole.L, whole.trace, count)
        else:
            solver = Davidson(whole, problem.equation.constant_jumps, count, self.tol)
            solver.probe()
            for _ in range(2):  # A poor condition shows in full only near the eigenvalue.
                solver.measure_condition(solver.settle(), 1)
            self.found = solver.both_signs(solver.settle())
            self.rounding = solver.rounding
        for mode in self.found:
            mode.y = whole.matrix(mode.y)

    def _rough_steady(self, structure: Problem) -> Factors:
        search = self.problem.search(structure)
        search.settings = replace(search.settings, default_accuracy=False)
        search.tol = _ROUGH
        search.damping = 1  # Trajectories come later, when the rates are known.
        with suppress(NotUniqueError):
            while not (search.finished or search.mixing) and search.rounds < _ROUNDS:
                search.advance()
        return search.state

    def _in_bases(self, rho: Factors) -> bool:
        """Grow a basis until the modes settle. Return False if the whole space would be cheaper."""
        problem = self.problem
        options = problem.settings.options
        size = rho.basis.size
        count = rho.rank + 2 * (FEWEST + self.count)
        bases = Bases(problem.equation, rho, count, problem.cap)
        generator = bases.growth.generator
        # Slow modes live on states that seldom jump, or on the excitations of the steady state.
        guide = starts(generator, True, np.arange(min(size, count)) / size).normalised()
        m = bases.rho.heaviest(FEWEST // 2).root()[0, 0]
        guide = guide.joined(
            mixture(np.hstack([dagger(c) @ m for c in problem.equation.constant_jumps]))
        )
        found: list = []
        condition = 0.0
        explored = False
        old: Any = None  # The last basis.
        with Bar(options, most := asked(options).get("nsteps", _ROUNDS)) as bar:
            while self.stats["rounds"] < most and bases.at_cap <= _LAST_ROUNDS:
                space = bases.next(guide, 0.1)
                bar.update(rank := space.state.rank)
                self.stats["rounds"] += 1
                self.stats["rank"] = rank
                if problem.effort <= min(AFFORDABLE, 1.5 * rank):
                    return False
                solver = Davidson(
                    space, [own[0][1] for own, _ in space.couplings], self.count, self.tol
                )
                solver.condition = condition or 1
                solver.model.add(space.projected(guide))
                for mode in found:
                    solver.model.add(space.carried(old, mode.y))
                if not old or rank == size:
                    solver.probe()
                found, guide = _round(solver, found, rank < size)
                old = space
                if not condition and solver.enough(found):
                    # The left eigenvector also grows outside a basis, where it is not measured.
                    condition = solver.measure_condition(found, 1 + (rank < size))
                    for mode in found:
                        mode.error *= condition
                if solver.enough(found):
                    if explored or rank == size:
                        break
                    lifetime = 1 / max(-found[-1].value.real, space.rate * _PATIENCE / _LONGEST)
                    paths = Trajectories(generator, _PATIENCE * lifetime)
                    if not (others := paths.lingering(bases.rho, True, 0)):
                        break
                    explored = True
                    guide = guide.joined(others)
                    bases.count += others.rank
        if self.stats["rounds"] == most or (bases.at_cap and problem.cap < size):
            self.obstacle = f"{'max_rank' if bases.at_cap else 'nsteps'} is reached"
        stuck = bases.at_cap and not solver.enough(found)  # A change then says little.
        z = space.state.columns()
        self.rounding = solver.rounding
        self.found = solver.both_signs(found)
        for mode in self.found:
            mode.error *= 2 if stuck else 1
            mode.y = LowRank(Factors.plain(z @ space.matrix(mode.y)), z)
        return True


def _round(solver: Davidson, before: list, truncated: bool) -> tuple:
    """Return the modes in one basis, and the states that they use.

    The error of each also counts its leak, and how far it has moved since the basis `before`.
    """
    space = solver.space
    found = solver.settle(
        min([_ROUGH * space.rate, *(mode.error / 10 for mode in before)]) * truncated
    )
    uses = 0
    for mode in found:
        uses += (used := space.normalised(space.magnitude(mode.y)))
        moved = min((abs(mode.value - old.value) for old in before), default=space.rate)
        mode.error += (space.leak(used) + moved) * solver.condition * truncated
    return found, space.spectrum(uses / len(found))
