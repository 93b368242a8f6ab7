"""From the outputs of an evolution to states that know how wrong they may be."""

from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import qutip
from qutip import Qobj

from ..evolution.loop import Evolution
from ..kernels.arrays import Complex, Real
from ..objects.states import State, dense_state
from ..space.doubt import Doubt, Look, sample_of_cut, together
from ..space.factors import Factors
from . import estimates
from .convergence import Values


class Doubts:
    """Gives each state of a run its `Doubt`, which includes that of the initial state."""

    def __init__(self, evolution: Evolution, inherited: Doubt | None, earlier: float) -> None:
        """`earlier` is the bound that the initial state brings, for unit trace."""
        self.evolution, self.inherited, self.earlier = evolution, inherited, earlier
        self.latest = inherited.look if inherited else None
        self._siblings: WeakValueDictionary[int, Any] = WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Doubts, (self.evolution, self.inherited, self.earlier)

    @cached_property
    def cut(self) -> Factors | None:
        ways = self.evolution.ways
        return None if ways.used[0] == "whole" else sample_of_cut(*ways.start)

    @cached_property
    def _all_cut(self) -> Factors | None:
        return together([self.cut, self.inherited.cut if self.inherited else None])

    def look(self, t: float, state: Factors) -> Look:
        generator = self.evolution.run.generator
        generator.at(t)
        self.latest = Look(state.diagonal(), generator)
        # What was cut from the initial state may lie where the rest never gets.
        groups = generator.reachable(self.evolution.ways.start.groups())
        self.latest.within_reach |= groups[generator.basis.group]
        return self.latest

    def look_back(self) -> Look | None:
        """The whole way loses nothing itself, but carries on what the moving basis has lost."""
        ways = self.evolution.ways
        left_behind, ways.left_behind = ways.left_behind, None
        return self.look(*left_behind) if left_behind else None

    def levels(self, t: float, spent: Real, share: float) -> Values | None:
        """`estimates.of_levels` for the state of the last look, in a run that has reached t."""
        run, look = self.evolution.run, self.latest
        damping = [c * (t - run.budget.origin) ** 0.5 for c in run.generator.equation.jumps_at(t)]
        return estimates.of_levels(look, run.dims, spent, share, damping) if look else None

    def now(self, state: Factors | Complex, bound: float) -> Doubt | None:
        """Of an output whose own `bound` is this. None if no weight has been lost."""
        lost, stepping = self.evolution.run.budget.low_rank_errors(bound)
        if inherited := self.inherited:
            lost, stepping = lost + inherited.lost, stepping + inherited.stepping
        look = self.latest or (Look(state) if isinstance(state, Factors) else None)
        if not (lost and look):
            return None
        rest = max(bound + self.earlier - lost - stepping, 0.0)
        return Doubt(lost, stepping, look, self._all_cut, rest, self._siblings)

    def as_qobj(self, state: Factors | Complex, bound: float, trace: float, dims: Any) -> Qobj:
        """An output of unit trace, brought back to the user's norm. `dims` may be of a ket."""
        if dims.type == "ket" or dims.shape == (1, 1):
            psi = state.columns() * state.weights**0.5 if isinstance(state, Factors) else state
            psi = psi * trace ** (0.5 if dims.type == "ket" else 1)
            rho = Qobj(qutip.data.Dense(psi, copy=False), dims=dims, copy=False)
        elif isinstance(state, Factors):
            rho = State.of(state.scaled(trace), dims, self.now(state, bound))
        else:
            rho = dense_state(state * trace, dims, self.now(state, bound))
        rho.stats = {"error_bound": float((bound + self.earlier) * trace)}
        return rho
