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
#: The bytes of a round: for each entry of the factor, and for each entry of its matrix B.
_PER_ENTRY, _PER_SQUARE = 500, 5000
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
    limit: str = ""  # What keeps the rank from rising, if anything does.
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

        Its estimate must meet the aim or have stopped falling, with a relaxation time that is
        measured in this basis, and trajectories from all over the space must arrive at it.
        """
        space = self._round()
        if not (self._at_rest() or self._stalled()):
            return
        before = self.time
        self.time = max(space.relaxation_time(), self.time * self.mixing)
        if not self.time * self.rate < 0.1 / FINEST:
            raise NotUniqueError
        self.mixing |= self.time * self.rate > _SLOW
        if self.time > 2 * before and self.estimate > self.aim and not self.limit:
            self.history = []
        if not self._at_rest():
            return
        if self.estimate > 0.1 and not self.limit:
            raise NotUniqueError
        self.finished = bool(self.damping) or not self._explore()

    def _at_rest(self) -> bool:
        """Return whether the aim is met, or the estimate has stopped falling where it may."""
        room = self.state.rank < self.state.basis.dimensions.sum()
        if self.settings.rank and room and not self.limit:
            return False
        if self.estimate <= self.aim:
            return True
        if self.limit and self.change < max(self.discarded / 2, self.leak_error / 20):
            return True
        stuck = self.limit or self.estimate <= self.tol or self.share * self.aim < _ROUNDING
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
        self.rounds = self.rounds + 1
        count = max(FEWEST, state.rank // 4)
        space = Subspace(self.growth.now, self.growth.wider(state, 2 * count, count, self.rounds))
        before = space.refill
        if self.limit and not self.mixing:  # As in the paper, the lightest states then get more.
            space.refill = space.trace / space.state.rank
        y = self._stepped(space, before)
        computed, rotations = space.spectrum(y)
        keep = self._kept(computed.weights)
        weights = keep * computed.weights.clip(0)
        weights /= weights.sum()
        self.state = computed.weighted(weights).select(keep)
        self.discarded = float(np.abs(computed.weights[~keep]).sum())
        cut = computed.select(~keep & (computed.weights > 0)).heaviest(FEWEST)
        self.cut = cut.weighted(cut.weights * self.discarded / cut.trace()) if cut.rank else None

        changes = space.matrices(-before)
        for block, _, p in computed.by_block(weights):
            changes[block] += rotations[block] * p @ dagger(rotations[block])
        moved = sum(np.abs(change.diagonal()).sum() for change in changes.values()) / 2
        self.change = trace_norm(changes) / 2
        # An exchange of states turns as much as it moves, and hides how far the others turned.
        self.turned = max(self.change - 2 * moved, min(self.turned / 2, self.change - moved))
        self.history.append(self.change + self.drift + self.discarded + self.leak_error)

        excess = 2 * self.leak_error / self.aim
        resting = self.change < 3 * max(self.aim, min(self.leak_error, 0.1))
        if excess > 1 and resting and self.state.rank < 4 / 3 * state.rank and not self.limit:
            share = min(self.share, self.discarded / self.aim or self.share)
            self.share = share * float(np.clip(excess**-2, 0.1, 0.7))
        return space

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
        """Return which of the weights are kept, and set the aim that goes with that rank."""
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
        cap = settings.cap or np.inf
        self.limit = "the cap on the rank"
        widths = np.array([z.shape for z in state.z.values()]).T
        if not fits(3 * widths[1] @ (_PER_ENTRY * widths[0] + _PER_SQUARE * widths[1])):
            cap = min(cap, state.rank)
            self.limit = "there is no memory for more"
        wanted = len(weights) if settings.rank else wanted
        self.limit *= bool(wanted > cap)
        return np.argsort(order) < min(wanted, cap)
