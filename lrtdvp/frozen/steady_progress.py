"""Where a search for the steady state stands. `Progress.converged` says when it has arrived."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

#: The least share of the leak that feeds the slowest mode. It makes the estimate about twice the
#: error for the lattices and cavities known exactly.
_FEEDING = 0.25
_SLOW = 300  # A mode that outlasts this many typical decay times is an exchange between wells.
_RECURS = 0.5  # Of what a round has turned, the least that the next is taken to turn.
_MOST_ROUNDS = 16  # That a drift is taken to last. Corrections outrun the slowest relaxation.


@dataclass
class Errors:
    """What the last round left."""

    change: float = np.inf  # The trace distance between the last two states.
    moved: float = 0.0  # The part of that which is weight moved from one state to another.
    turned_before: float = 0.0  # `turned`, one round earlier.
    discarded: float = 0.0  # The weight of the eigenvectors that were dropped.
    leak: float = 0.0  # χ, the rate at which jumps take weight out of the subspace.
    unsolved: float = 0.0  # The trace norm of dρ/dt inside the subspace.

    @property
    def turned(self) -> float:
        """The change beyond that of exchanging states, which turns as much as it moves."""
        return self.change - 2 * self.moved if self.change < np.inf else 0.0


@dataclass
class Relaxation:
    """The slowest relaxation time, and the subspace in which it was measured."""

    time: float = 0.0
    rank: int = 0
    leak: float = 0.0
    current: bool = False  # The subspace has hardly grown since.
    resolved: bool = True  # Otherwise it is only the time in which the subspace leaks.


@dataclass
class Progress:
    """Plain numbers only, so that a checkpoint can hold them."""

    aim: float  # The error sought. It falls below tol where accuracy is nearly free.
    cutoff: float  # The weight that a round may discard.
    rounds: int = 0
    finished: bool = False
    errors: Errors = field(default_factory=Errors)
    relaxation: Relaxation = field(default_factory=Relaxation)
    #: The factor on the damping with which trajectories looked for other metastable states. It is
    #: 0 until they have, and 1 for the true dynamics.
    explored: float = 0.0
    #: The state is a mixture of metastable states, whose weights are not yet known.
    mixing: bool = False
    growing: bool = True  # The last round raised the rank markedly.
    limit: str = ""  # What keeps the rank from rising, if anything does.
    stalls: int = 0  # Rounds without gain, at a limit or beyond tol.
    rate: float = 1.0  # A typical decay rate in the subspace.
    spent: float = 0.0  # Multiply-adds.

    @classmethod
    def of(cls, saved: dict[str, Any]) -> "Progress":
        """The inverse of `dataclasses.asdict`."""
        progress = cls(**saved)
        progress.errors = Errors(**saved["errors"])
        progress.relaxation = Relaxation(**saved["relaxation"])
        return progress

    @property
    def metastable(self) -> bool:
        """Whether the slowest mode is an exchange between metastable states."""
        return self.relaxation.time * self.rate > _SLOW

    @property
    def leak_error(self) -> float:
        """Weight that is misplaced lingers for up to the relaxation time.

        The more the slowest mode stands out, the more of the leak feeds it: all, if metastable.
        """
        share = float(np.clip((self.relaxation.time * self.rate / _SLOW) ** 0.5, _FEEDING, 1))
        return (share * self.errors.leak + self.errors.unsolved) * self.relaxation.time

    @property
    def drift(self) -> float:
        """How far the states have yet to turn.

        A round corrects them as if by a step of one decay time, so what the last one turned may
        recur in each round of a relaxation time. If it also exchanged states, that hides how far
        it turned the others, and the round before it tells.
        """
        errors = self.errors
        turned = max(
            errors.turned, min(_RECURS * errors.turned_before, errors.change - errors.moved)
        )
        rounds = min(self.relaxation.time * self.rate, _MOST_ROUNDS)
        return rounds * turned if rounds and turned > 0 else 0.0

    @property
    def estimate(self) -> float:
        """Of the trace distance to the steady state."""
        if not self.relaxation.resolved:
            return 1.0
        return self.errors.change + self.drift + self.errors.discarded + self.leak_error

    @property
    def misplaced(self) -> float:
        """The part of the estimate that is weight in the wrong states. The rest only turns them."""
        turned = max(0.0, self.errors.change - self.errors.moved)
        return self.estimate - self.drift - turned if self.relaxation.resolved else 1.0

    def converged(self, tol: float) -> bool:
        """When a state counts as the steady state. A small residual alone would not show it.

        1. The last change, the discarded weight, the drift and the leak add up to less than tol,
           where the last two count for a whole relaxation time.
        2. That time has been measured in this subspace, since a larger one may hold a slower mode.
        3. Trajectories from all over the space have arrived at this state, or else the metastable
           states in which they lingered have been given their weights.
        """
        return bool(self.estimate <= tol and self.relaxation.current and self.explored)
