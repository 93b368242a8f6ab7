"""The search for a low-rank steady state.

Each round extends the basis, solves for the stationary state inside it, and keeps the heaviest
eigenvectors. Of several metastable states, that would give all weight to the one which the basis
holds best. So a round then takes an implicit step, which lasts as long as the basis holds them all.
"""

from dataclasses import dataclass

import numpy as np

from ..backend import Mask, Real, free_memory, inf, norm
from ..linear import EPSILON
from ..lowrank import LIGHTEST
from ..problem import Factors, Settings, impurity
from ..stepping import allowed_loss
from .entries import NotUniqueError
from .equation import ROUGH, Subspace, trace_norm
from .growth import FEWEST, Growth
from .trajectories import Trajectories

#: The weight that may leak during one step.
_DRAINED = 3e-3
#: In typical decay times: the relaxation time before it is measured, the most that it takes inside
#: one metastable state, and the least for an exchange between such states.
_FAST, _LOCAL, _SLOW = 3, 100, 300
#: The relaxation times within which a trajectory must arrive.
_PATIENCE = 15
#: The most rounds for which the states are taken to go on turning as they did in the last.
_MOST_TURNS = 16
#: The share of the aim that a round discards at first.
_DISCARDED = 0.25
#: A search that cannot meet its aim ends after so many rounds without gain.
_STALLS = 4
#: A rank that rises by this factor in a round needs no lighter states to go on.
_GROWING = 4 / 3
#: The least and the most that is left of the weight discarded, from one round to the next.
_CUTS = 0.1, 0.7
#: After so many rounds, `tol` is enough even if the aim lies below it, and a capped state need no
#: longer come to rest.
_AMBITIOUS = 50
#: A trace distance this large is far from any answer. With a leak down at rounding, such an error
#: means a mode that decays by nothing else.
_HOPELESS = 0.1
#: In typical decay times. Rounding alone makes a mode decay faster than that.
_LONGEST = 1e13
#: The bytes for each entry of a factor, and of its B: about twice what a round was seen to take.
_PER_ENTRY, _PER_SQUARE = 250, 4000
#: The least error aimed for.
_FINEST = 1e-14


@dataclass
class Search:
    """Improves `state`, a round at a time. Trajectories set out from the marked `sectors`."""

    growth: Growth
    state: Factors
    sectors: Mask
    settings: Settings

    rounds = 0
    obstacle = ""  # What keeps the rank from rising, if anything does.
    share = _DISCARDED  # Of the aim, for the weight that a round discards.
    # What the last round did, and what it left.
    change = 1.0  # The trace distance that the state moved.
    turned = 0.0  # The part of that which turned states, and did not exchange them.
    discarded = 0.0
    cut = None  # A sample of what was discarded, with all of that weight.
    leak = inf  # χ
    unsolved = 0.0  # The trace norm of dρ/dt inside the basis.
    rate = 1.0  # A typical decay rate in the basis.
    time = 0.0  # The slowest relaxation time there, once it is measured.
    mixing = False  # Whether there are several metastable states.
    damping = 0.0  # As for `Trajectories`, or 0 until they have run.

    def __post_init__(self) -> None:
        self.aim_for(self.settings.tol)

    def aim_for(self, tol: float) -> None:
        """Go on to this tolerance. The default accuracy may put `aim` below it."""
        self.tol = self.aim = tol
        self.finished = False
        self.history: list = []  # The estimates, for as long as they can be compared.

    @property
    def depth(self) -> float:
        """The relaxation time in typical decay times."""
        return self.time * self.rate

    @property
    def leak_error(self) -> float:
        """The weight that is misplaced, which lingers for up to the relaxation time."""
        return (self.leak + self.unsolved) * max(self.time, _FAST / self.rate)

    @property
    def drift(self) -> float:
        """How far the states have yet to turn. A round turns them as if for one decay time."""
        return self.turned * min(self.depth, _MOST_TURNS)

    @property
    def estimate(self) -> float:
        """Of the trace distance to the steady state. It may be above 1."""
        return self.change + self.drift + self.discarded + self.leak_error

    def advance(self) -> None:
        """Do one round, and set `finished` if the state counts as the steady state.

        Its estimate must meet the aim, with a relaxation time that is measured in this basis, or
        have stopped falling where nothing more can be had. Then trajectories run, once. Any that
        do not arrive at the state are mixed into it, and the search goes on.
        """
        space = self._round()
        # At a cap, the estimate may stay level for many rounds while the state is on its way.
        moving = self.change > (self.aim if self.mixing else _HOPELESS) and self.rounds < _AMBITIOUS
        if (moving and self.obstacle) or not (self._at_rest() or self._stalled()):
            return
        before = self.time
        if not (time := space.relaxation_time()) * self.rate < _LONGEST:
            raise NotUniqueError
        self.time = max(time, before * self.mixing)
        self.mixing |= self.depth > _SLOW
        if self.time > 2 * before and self.estimate > self.aim and not self.obstacle:
            self.history = []
        if self._at_rest():
            if self.estimate > _HOPELESS and not self.obstacle:
                raise NotUniqueError
            self.finished = self.damping > 0 or not self._explore()

    def _at_rest(self) -> bool:
        """Return whether the aim is met, or the estimate has stopped falling where it may."""
        room = self.state.rank < self.state.basis.dimensions.sum()
        if self.settings.rank and room and not self.obstacle:
            return False
        if self.estimate <= (self.aim if self.rounds < _AMBITIOUS else self.tol):
            return True
        if self.obstacle and self.change < max(self.discarded / 2, self.leak_error / 20):
            return True  # The state has stopped changing, on the scale of the errors that stay.
        stuck = self.obstacle != "" or self.estimate <= self.tol or self.share * self.aim < LIGHTEST
        return stuck and self._stalled()

    def _stalled(self) -> bool:
        """Return whether the last rounds have hardly improved on the best estimate before them."""
        return min(self.history[-_STALLS:], default=0) > 0.8 * min(
            self.history[:-_STALLS], default=inf
        )

    def _explore(self) -> Factors | None:
        """Mix in any metastable states that trajectories find, and return them."""
        time = np.clip(self.depth, 1, _LOCAL) / self.rate
        paths = Trajectories(self.growth.generator, _PATIENCE * time)
        self.damping = paths.damping
        if others := paths.lingering(self.state, self.sectors, self.estimate):
            self.state = self.state.joined(others).normalised().diagonalised()
            self.mixing = True
            self.change = 1
            self.leak = inf
            self.history = []
        return others

    def _round(self) -> Subspace:
        """Extend the basis, step inside it and truncate the result. Return the extended basis."""
        rank = self.state.rank
        self.rounds += 1
        count = max(FEWEST, rank // 4)
        space = Subspace(
            self.growth.now, self.growth.wider(self.state, 2 * count, count, self.rounds)
        )
        before = space.refill
        if self.obstacle and not self.mixing:  # As in the paper, the lightest states then get more.
            space.refill = space.normalised(space.trace)
        computed = space.spectrum(self._stepped(space, before))
        keep = self._kept(computed)
        kept = computed.weighted(keep * computed.weights.clip(0)).normalised()
        self.state = kept.select(keep)
        self.discarded = abs(computed.weights) @ ~keep
        cut = computed.select(~keep).above(0).heaviest(FEWEST).on_host()
        self.cut = cut.normalised().scaled(self.discarded)
        change = space.projected(kept) - before
        moved = space.trace @ abs(change) / 2
        self.change = trace_norm(space.matrices(change)) / 2
        # An exchange of states turns as much as it moves, and hides how far the others turned.
        self.turned = max(self.change - 2 * moved, min(self.turned / 2, self.change - moved))
        self.history.append(self.estimate)
        # If the state rests while its leak takes over half of the aim, keep lighter states.
        excess = 2 * self.leak_error / self.aim
        resting = self.change < 3 * max(self.aim, min(self.leak_error, _HOPELESS))
        if resting and excess > 1 and self.state.rank < _GROWING * rank and not self.obstacle:
            self.share = min(self.share, self.discarded / self.aim or inf) * np.clip(
                excess**-2, *_CUTS
            )
        return space

    def _stepped(self, space: Subspace, y: Real) -> Real:
        """Return the state after one implicit step, and note how far it is from stationary."""
        self.rate = space.rate
        shift = min(self.leak / _DRAINED, self.rate / _FAST) if self.mixing else 0
        aim = max(self.aim, self.change / 10) * self.rate / max(self.depth, _FAST)
        reduction = min(aim, self.leak) / space.state.rank**0.5 / (norm(space.apply(y)) or 1)
        y = space.stepped(y, shift, ROUGH * np.clip(reduction, 1e-10, 1))
        self.leak = space.leak(y)
        # The slow exchange between wells is a small difference of the fastest terms.
        rounding = 2 * EPSILON * self.growth.generator.equation.fastest * self.mixing
        self.unsolved = trace_norm(space.matrices(space.apply(y))) + rounding
        return y

    def _kept(self, computed: Factors) -> Mask:
        """Return which columns are kept, and set the `aim` and `obstacle` for that rank."""
        settings = self.settings
        rising = np.sort(computed.weights)
        aims = 0 * rising + self.tol
        if settings.default_accuracy and settings.cap == inf and self.depth < _SLOW:
            # A round costs less than a run, so twice as many states are free.
            ranks = np.arange(1, computed.rank + 1) / 2
            mixed = impurity(rising)
            aims = allowed_loss(ranks, computed.basis.size, mixed, mixed, 1, _FINEST).clip(max=aims)
        tails = np.append(0, rising[:-1].clip(0).cumsum())[::-1]
        last = np.argmax(tails <= (self.share * aims).clip(LIGHTEST))
        self.aim = aims[last]
        # A few light states cost nothing, and a rare branch is refined only if it is kept.
        few = min(sum(rising > self.aim / 1000), FEWEST // 2, settings.cap)
        wanted = computed.rank if settings.rank else max(1 + last, few)
        count = min(wanted, settings.cap)
        self.obstacle = "the cap on the rank" if wanted > count else ""
        heights, widths = np.transpose([z.shape for z in computed.z.values()])
        widths = widths * count / computed.rank
        needed = widths @ (_PER_ENTRY * heights + _PER_SQUARE * widths)
        if count > self.state.rank and needed > free_memory(settings.device):
            count = self.state.rank
            self.obstacle = "there is no memory for more"
        return computed.places() < count
