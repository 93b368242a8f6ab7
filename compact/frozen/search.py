"""The search for a low-rank steady state.

Each round extends the basis, solves for the stationary state inside it, and keeps the heaviest
eigenvectors. Of several metastable states, that would give all weight to the one which the basis
holds best. So a round then takes an implicit step, which lasts as long as the basis holds them all.
"""

from dataclasses import dataclass

import numpy as np

from ..backend import Mask, Real, dagger, fits
from ..lowrank import accuracy
from ..problem.factors import Factors, impurity
from ..problem.settings import Settings
from .equation import ROUGH
from .growth import FEWEST, Growth
from .subspace import Subspace, trace_norm
from .trajectories import Trajectories
from .uniqueness import NotUniqueError

#: The weight that may leak during one step.
_DRAINED = 3e-3
#: In typical decay times: the relaxation time before it is measured, the most that it takes inside
#: one metastable state, and the least for an exchange between such states.
_FAST, _LOCAL, _SLOW = 3, 100, 300
#: The relaxation times within which a trajectory must arrive.
_PATIENCE = 15
#: The least share of the leak that feeds the slowest mode. It makes the estimate about twice the
#: error for the lattices and cavities that are known exactly. For an exchange, all of it does.
_FEEDING = 0.25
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
#: After so many rounds, `tol` is enough even if the aim lies below it.
_AMBITIOUS = 50
#: With a leak down at rounding, an error this large means a mode that decays by nothing else.
_HOPELESS = 0.1
#: In typical decay times. Rounding alone makes a mode decay faster than that.
_LONGEST = 1e13
#: The bytes of a round with room to grow: for each entry of the factor, and of its matrix B.
_PER_ENTRY, _PER_SQUARE = 1500, 15000
#: The least error aimed for, and the least weight that is not rounding.
FINEST, _ROUNDING = 1e-14, 1e-16


@dataclass
class Search:
    """Improves `state`, a round at a time. Trajectories set out from the marked `sectors`."""

    growth: Growth
    state: Factors
    sectors: Mask
    settings: Settings

    rounds: int = 0
    finished: bool = False
    obstacle: str = ""  # What keeps the rank from rising, if anything does.
    share: float = _DISCARDED  # Of the aim, for the weight that a round discards.

    # What the last round did, and what it left.
    change: float = 1.0  # The trace distance that the state moved.
    turned: float = 0.0  # The part of that which turned states, and did not exchange them.
    discarded: float = 0.0
    cut: Factors | None = None  # A sample of what was discarded, with all of that weight.
    leak: float = np.inf  # χ
    unsolved: float = 0.0  # The trace norm of dρ/dt inside the basis.

    rate: float = 1.0  # A typical decay rate in the basis.
    time: float = 0.0  # The slowest relaxation time there, once it is measured.
    mixing: bool = False  # Whether there are several metastable states.
    damping: float = 0.0  # As for `Trajectories`, or 0 until they have run.

    def __post_init__(self) -> None:
        self.aim_for(self.settings.tol)

    def aim_for(self, tol: float) -> None:
        """Go on to this tolerance. The default accuracy may put `aim` below it."""
        self.tol = self.aim = tol
        self.finished = False
        self.history: list[float] = []  # The estimates, for as long as they can be compared.

    @property
    def effective_rank(self) -> float:
        """The rank at which a round would take as long in a single block."""
        return sum(z.shape[1] ** 3 for z in self.state.z.values()) ** (1 / 3)

    @property
    def leak_error(self) -> float:
        """The weight that is misplaced, which lingers for up to the relaxation time."""
        time = max(self.time, _FAST / self.rate)
        feeding = np.clip((time * self.rate / _SLOW) ** 0.5, _FEEDING, 1)
        return float(feeding * self.leak + self.unsolved) * time

    @property
    def drift(self) -> float:
        """How far the states have yet to turn. A round turns them as if for one decay time."""
        return self.turned * min(self.time * self.rate, _MOST_TURNS)

    @property
    def estimate(self) -> float:
        """Of the trace distance to the steady state."""
        return min(self.change + self.drift + self.discarded + self.leak_error, 1.0)

    def advance(self) -> None:
        """Do one round, and set `finished` if the state counts as the steady state.

        Its estimate must meet the aim, with a relaxation time that is measured in this basis, or
        have stopped falling where nothing more can be had. Then trajectories run, once. Any that
        do not arrive at the state are mixed into it, and the search goes on.
        """
        space = self._round()
        if not (self._at_rest() or self._stalled()):
            return
        before = self.time
        self.time = max(space.relaxation_time(), self.time * self.mixing)
        if not self.time * self.rate < _LONGEST:
            raise NotUniqueError
        self.mixing |= self.time * self.rate > _SLOW
        if self.time > 2 * before and self.estimate > self.aim and not self.obstacle:
            self.history = []
        if self._at_rest():
            if self.estimate > _HOPELESS and not self.obstacle:
                raise NotUniqueError
            explored = self.damping > 0
            self.finished = explored or not self._explore()

    def _at_rest(self) -> bool:
        """Return whether the aim is met, or the estimate has stopped falling where it may."""
        room = self.state.rank < self.state.basis.dimensions.sum()
        if self.settings.rank and room and not self.obstacle:
            return False
        if self.estimate <= (self.aim if self.rounds < _AMBITIOUS else self.tol):
            return True
        if self.obstacle and self.change < max(self.discarded / 2, self.leak_error / 20):
            return True  # The state has stopped changing, on the scale of the errors that stay.
        stuck = self.obstacle or self.estimate <= self.tol or self.share * self.aim < _ROUNDING
        return bool(stuck) and self._stalled()

    def _stalled(self) -> bool:
        earlier, recent = self.history[:-_STALLS], self.history[-_STALLS:]
        return bool(earlier) and min(recent) > 0.8 * min(earlier)

    def _explore(self) -> bool:
        """Mix in any metastable states that trajectories find, and return whether there are any."""
        time = np.clip(self.time, 1 / self.rate, _LOCAL / self.rate)
        paths = Trajectories(self.growth.now.generator, _PATIENCE * time)
        self.damping = paths.damping
        if others := paths.lingering(self.state, self.sectors, self.estimate):
            self.state = self.state.joined(others).normalised().diagonalised()
            self.mixing = True
            self.change = 1.0
            self.leak = np.inf
            self.history = []
        return bool(others)

    def _round(self) -> Subspace:
        state = self.state
        self.rounds += 1
        count = max(FEWEST, state.rank // 4)
        space = Subspace(self.growth.now, self.growth.wider(state, 2 * count, count, self.rounds))
        before = space.refill
        if self.obstacle and not self.mixing:  # As in the paper, the lightest states then get more.
            space.refill = space.trace / space.state.rank
        y = self._stepped(space, before)
        computed, rotations = space.spectrum(y)
        keep = self._kept(computed.weights)
        weights = keep * computed.weights.clip(0)
        weights /= weights.sum()
        self.state = computed.weighted(weights).select(keep)
        self.discarded = float(abs(computed.weights[~keep]).sum())
        cut = computed.select(~keep & (computed.weights > 0)).heaviest(FEWEST)
        self.cut = cut.weighted(cut.weights * self.discarded / cut.trace()) if cut.rank else None

        changes = space.matrices(-before)
        for block, _, p in computed.by_block(weights):
            changes[block] += rotations[block] * p @ dagger(rotations[block])
        moved = sum(abs(change.diagonal()).sum() for change in changes.values()) / 2
        self.change = trace_norm(changes) / 2
        # An exchange of states turns as much as it moves, and hides how far the others turned.
        self.turned = max(self.change - 2 * moved, min(self.turned / 2, self.change - moved))
        self.history.append(self.change + self.drift + self.discarded + self.leak_error)

        if self.state.rank < _GROWING * state.rank and not self.obstacle:
            self._discard_less()
        return space

    def _discard_less(self) -> None:
        """If the state rests while its leak takes over half of the aim, keep lighter states."""
        excess = 2 * self.leak_error / self.aim
        if excess > 1 and self.change < 3 * max(self.aim, min(self.leak_error, _HOPELESS)):
            share = min(self.share, self.discarded / self.aim or self.share)
            self.share = share * float(np.clip(excess**-2, *_CUTS))

    def _stepped(self, space: Subspace, y: Real) -> Real:
        """Return the state after one implicit step, and note how far it is from stationary."""
        self.rate = space.rate
        shift = min(self.leak / _DRAINED, self.rate / _FAST) if self.mixing else 0.0
        source = space.apply(y)
        aim = max(self.aim, self.change / 10) / max(self.time, _FAST / self.rate)
        reduction = min(aim, self.leak) / space.state.rank**0.5 / (np.linalg.norm(source) or 1)
        y = space.stepped(y, shift, ROUGH * np.clip(reduction, 1e-10, 1))
        self.leak = space.leak(y)
        self.unsolved = trace_norm(space.matrices(space.apply(y)))
        return y

    def _kept(self, weights: Real) -> Mask:
        """Return which of the weights are kept, and set the `aim` and `obstacle` for that rank."""
        settings = self.settings
        state = self.state
        order = np.argsort(-weights)
        aims = np.full(len(weights), self.tol)
        if settings.default_accuracy and not settings.cap and self.time * self.rate < _SLOW:
            # A round costs less than a run, so twice as many states are free.
            ranks = np.arange(1, len(weights) + 1) / 2
            mixed = impurity(weights)
            aims = aims.clip(
                max=accuracy.allowed_loss(ranks, state.basis.size, mixed, mixed, finest=FINEST)
            )
        tails = np.append(weights[order[:0:-1]].clip(0).cumsum()[::-1], 0)
        wanted = 1 + int((tails <= np.maximum(self.share * aims, _ROUNDING)).argmax())
        self.aim = aims[wanted - 1]
        wanted = len(weights) if settings.rank else wanted
        cap, reason = settings.cap or np.inf, "the cap on the rank"
        heights, widths = np.transpose([z.shape for z in state.z.values()])
        if not fits(widths @ (_PER_ENTRY * heights + _PER_SQUARE * widths)):
            cap, reason = min(cap, state.rank), "there is no memory for more"
        self.obstacle = reason if wanted > cap else ""
        return np.argsort(order) < min(wanted, cap)
