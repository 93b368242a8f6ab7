"""The error budget: how the bound is summed, and how what is left of `tol` is shared out.

The exact evolution never enlarges a trace distance, so the errors of a run just add up.
"""

from dataclasses import dataclass

import numpy as np

from ..backend import Real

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


@dataclass
class Budget:
    """Where a run is, what errors it has made, and what more it may make.

    Attributes
    ----------
    tol : float
        The most that the bound may reach. It is infinite if the user's rank stands in for it.
    step_tolerance : float
        The most that any one step may err, from QuTiP's `atol` and `rtol`.
    lost : float
        The weight that has leaked, been seeded or been dropped.
    stepping : float
        The errors of the steps at low rank.
    untruncated : float
        The errors of the whole way's steps, and rounding. They leave small values right.
    loss_ceiling, step_ceiling : float
        Tolerances below `tol` to which the two kinds of error are held for the present.
    """

    tol: float
    step_tolerance: float
    origin: float
    t: float

    lost: float = 0.0
    stepping: float = 0.0
    untruncated: float = 0.0
    loss_ceiling: float = np.inf
    step_ceiling: float = np.inf

    # The present plan spends `amount` during the `span` that ends at `horizon`.
    plans: int = 0
    horizon: float = -np.inf
    span: float = 0.0
    share: float = 1.0
    amount: float = 0.0
    loss_limit: float = 0.0
    reserve: float = 0.0

    @property
    def bound(self) -> float:
        """The bound on the trace distance from the present state to the exact one."""
        return self.lost + self.stepping + self.untruncated

    @property
    def accuracy(self) -> float:
        """The scale against which a weight counts as small."""
        return min(self.tol, self.step_tolerance)

    def plan(self, end: float, final: bool) -> None:
        """Share out what is left up to `end`, unless the present plan reaches that far.

        If the run may go on past `end`, the plans take 1/3 of the budget, then 1/4 of the rest, and
        so on. Any number of them stays within `tol`.
        """
        if end <= self.horizon:
            return
        self.horizon = end if final else self.origin + _FORESIGHT * (end - self.origin)
        self.span, self.share = self.horizon - self.t, 1 if final else 1 / (self.plans + 3)
        self.amount = self.share * max(self.tol - self.bound, _OVERDRAFT * self.tol)
        self.loss_limit = self.lost + TRUNCATION_SHARE * self.amount
        self.plans = self.plans + 1
        self.reserve = _RESERVE

    @property
    def time_left(self) -> float:
        return self.horizon - self.t

    @property
    def _unspent(self) -> float:
        unspent = self.loss_limit - self.lost
        return unspent if unspent > 0 else _OVERDRAFT * self.amount

    @property
    def loss_left(self) -> float:
        """The weight that may still be lost."""
        return min(self._unspent, TRUNCATION_SHARE * self.share * self.loss_ceiling)

    @property
    def leak_rate(self) -> float:
        """The leakage that may last to the horizon. Under a ceiling, savings do not count."""
        under_ceiling = TRUNCATION_SHARE * self.share * self.loss_ceiling / self.span
        return min(self._unspent / self.time_left, under_ceiling)

    @property
    def _step_budget(self) -> float:
        return STEPPING_SHARE * min(self.amount, self.share * self.step_ceiling)

    def step_allowance(self, h: float) -> float:
        """Return the error allowed in a step h: its even share, and a part of the reserve."""
        share = (1 - _RESERVE) * h / self.span + _RESERVE_PER_STEP * max(self.reserve, 0)
        return min(share * self._step_budget, self.step_tolerance)

    def advance(self, end: float, error: float) -> None:
        """Move on to `end`. What the step has not used of its even share joins the reserve."""
        self.reserve += (1 - _RESERVE) * (end - self.t) / self.span - error / self._step_budget
        self.t = end

    def emphasis(self, weights: Real) -> Real:
        """Return how many times the error of a step counts, in columns of these weights.

        A wrong amplitude makes its square as weight. So under a ceiling on the lost weight, each
        column must be right to about its root, or the errors would pass for population.
        """
        tolerance = min(self.tol, self.step_ceiling)
        loss = self.loss_ceiling
        if loss >= tolerance:
            return np.ones(len(weights))
        # The sum of the steps' estimates lies some ten times above the error of any one amplitude.
        return np.maximum(1, tolerance / 10 / np.sqrt(loss * (weights + loss)))
