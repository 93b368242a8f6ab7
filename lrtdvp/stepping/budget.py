"""The error budget: how the bound is summed, and how what is left of `tol` is shared out.

The exact evolution never enlarges a trace distance, so the errors of a run just add up.

With no `tol`, a fixed trace distance of 1e-3 would be more than the whole error of a good gate. But
a state whose weights fall fast is cheap to get right, so the weight allowed depends on the state.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import Real, inf
from ..problem import COARSEST, impurity

#: The shares of the tolerance for the lost weight and for the time steps.
TRUNCATION_SHARE, STEPPING_SHARE = 0.7, 0.25
#: Of the steps' share, this is kept for kinks and new states, and the rest is paid out evenly.
_RESERVE = 0.25
#: The part of that reserve which one step may take.
_RESERVE_PER_STEP = 1 / 40
#: A run that a cap has put over budget still needs an aim. This part of the plan stands in.
_OVERDRAFT = 0.01
#: With no end in sight, a plan is made for this many times the time so far.
_FORESIGHT = 4
#: What rounding leaves in a state of unit trace. No step is asked to err less.
LEAST_ERROR = 2e-15
#: The least loss that is aimed for. It resolves the photon pairs of a source with 1e-4 photons.
FINEST = 1e-10
#: The share of the noise that may be lost. Of a total noise ε, the many states of two jumps weigh
#: ε²/2. At this share they are needed no sooner than `COARSEST` needs them.
_NOISE_SHARE = 0.03
#: A chain of this many calls loses no more than that share, even if a call shows no noise at all.
_CALLS = 1000
#: Up to this rank states cost little, in a space up to this size. Beyond, fewer do.
_FREE_RANK, _FREE_SIZE = 24, 4096
#: The power of the rank by which the weight allowed falls below that: to 2e-7 at half of it.
_STEEPNESS = 12
#: The share of the loss allowed that the cut of an initial state may take.
_CUT_SHARE = 0.02


@dataclass
class Budget:
    """Where a run is, what errors it has made, and what more it may make.

    Attributes
    ----------
    tol : float
        The most that the bound may reach. It is infinite if the user's rank stands in for it.
    step_tolerance : float
        The most that any one step may err, from QuTiP's `atol` and `rtol`.
    counts : Counter
        Of the steps and evaluations. Copies share it, so a rewinding forgets no work.
    schedule : Schedule
        That of the present call.
    lost : float
        The weight that has leaked, been seeded or been dropped.
    stepping : float
        The errors of the steps at low rank.
    untruncated : float
        The errors of the whole way's steps, and rounding. They leave small values right.
    grow_after : float
        The rank does not rise before so much weight is lost.
    loss_ceiling, step_ceiling : float
        Tolerances below `tol` to which the two kinds of error are held for the present.
    """

    tol: float
    step_tolerance: float
    origin: float
    t: float
    counts: Counter
    schedule: Any = None
    lost = stepping = untruncated = grow_after = 0.0
    loss_ceiling = step_ceiling = inf
    # The present plan spends `amount`, a `share` of what was left, during the `span` that ends at
    # `horizon`. The first plan is made before any step.
    plans = 0
    horizon = -inf

    @property
    def errors(self) -> Real:
        """The three kinds. Their sum bounds the trace distance to the exact state."""
        return np.array([self.lost, self.stepping, self.untruncated])

    @property
    def accuracy(self) -> float:
        """The scale against which a weight counts as small."""
        return min(self.tol, self.step_tolerance)

    def plan(self, final: bool) -> None:
        """Share out what is left up to the schedule's end, unless the plan reaches that far.

        If the run may go on past that, the plans take 1/3 of the budget, then 1/4 of the rest, and
        so on. Any number of them stays within `tol`.
        """
        if (end := self.schedule.end) > self.horizon:
            self.horizon = end if final else self.origin + _FORESIGHT * (end - self.origin)
            self.span = self.horizon - self.t
            self.share = 1 if final else 1 / (self.plans + 3)
            self.amount = self.share * max(self.tol - self.errors.sum(), _OVERDRAFT * self.tol)
            self.loss_limit = self.lost + TRUNCATION_SHARE * self.amount
            self.plans += 1
            self.reserve = _RESERVE

    def _loss_limits(self) -> tuple:
        """Return the weight that the plan has left, and all that the ceiling allows in it."""
        unspent = self.loss_limit - self.lost
        under_ceiling = TRUNCATION_SHARE * self.share * self.loss_ceiling
        return unspent if unspent > 0 else _OVERDRAFT * self.amount, under_ceiling

    @property
    def loss_left(self) -> float:
        """The weight that may still be lost."""
        return min(self._loss_limits())

    @property
    def leak_rate(self) -> float:
        """The leakage that may last to the horizon. Under a ceiling, savings do not count."""
        unspent, under_ceiling = self._loss_limits()
        return min(unspent / (self.horizon - self.t), under_ceiling / self.span)

    @property
    def _step_budget(self) -> float:
        """The error that all steps of the present plan may make together."""
        return STEPPING_SHARE * min(self.amount, self.share * self.step_ceiling)

    def step_allowance(self, h: float) -> float:
        """Return the error allowed in a step h: its even share, and a part of the reserve."""
        share = (1 - _RESERVE) * h / self.span + _RESERVE_PER_STEP * max(self.reserve, 0)
        return max(min(share * self._step_budget, self.step_tolerance), LEAST_ERROR)

    def advance(self, end: float, error: float) -> None:
        """Move on to `end`. What the step has not used of its even share joins the reserve."""
        self.reserve += (1 - _RESERVE) * (end - self.t) / self.span - error / self._step_budget
        self.t = end

    def emphasis(self, weights: Real) -> Any:
        """Return how many times the error of a step counts, in columns of these weights.

        A wrong amplitude makes its square as weight. So under a ceiling on the lost weight, each
        column must be right to about its root, or the errors would pass for population. With no
        `tol`, the weight lost so far stands in for the ceiling.
        """
        tolerance = min(self.tol, self.step_ceiling)
        loss = self.loss_ceiling
        if tolerance == inf:
            tolerance, loss = self.accuracy, self.lost + FINEST
        # The sum of the steps' estimates lies some ten times above the error of any one amplitude.
        return np.maximum(1, tolerance / 10 / (loss * (weights + loss)) ** 0.5)

    def donate(self) -> None:
        """Let weight be lost in place of the errors that the steps have not made."""
        surplus = max(self.reserve - _RESERVE, 0)
        self.loss_limit += surplus * self._step_budget
        self.reserve -= surplus


def own_share(impurity: float, noise: float) -> float:
    """Return the part of a state's `impurity` that is due to a call with this much `noise`."""
    return max(noise / impurity, 1 / _CALLS) if noise < impurity else 1.0


def allowed_loss(
    rank: Any, size: int, impurity: float, noise: float, elapsed: float = 1, finest: float = FINEST
) -> Real:
    """Return the weight that one call may lose, at each `rank` in dimension `size`.

    `impurity` is the weight outside the heaviest state, `noise` is the chance of a jump during the
    whole call, and `elapsed` is the share of the call that is over.
    """
    free_rank = _FREE_RANK * min(1, _FREE_SIZE / size) ** 0.25
    for_rank = COARSEST * (rank / free_rank) ** _STEEPNESS * own_share(impurity, noise)
    # Damping may undo the jumps, so the impurity counts too: what it would come to at its pace.
    expected = min(noise, impurity / elapsed) if elapsed else noise
    for_noise = _NOISE_SHARE * max(expected, impurity / _CALLS)
    return np.minimum(for_rank, for_noise).clip(finest)


def cut(state: Any, size: int, tol: Any, by_default: bool) -> Any:
    """Return `Factors` or `Columns` without their lightest. Empty ones are the user's, and stay."""
    order = state.weights.argsort()
    rising = state.weights[order].clip(0)
    if by_default:
        ranks = np.arange(len(order))[::-1]
        tol = allowed_loss(ranks, size, impurity(rising), 0).clip(max=tol)
    keep = state.weights == 0
    keep[order] |= rising.cumsum() > _CUT_SHARE * tol
    return state.select(keep)
