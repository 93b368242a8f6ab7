"""The error budget: how the bound is summed, and how what is left of `tol` is shared out."""

from dataclasses import dataclass

import numpy as np

#: Shares of the tolerance. The rest is kept back for steps past the planned end.
TRUNCATION_SHARE, STEPPING_SHARE = 0.7, 0.25
_OVERDRAFT = 0.01  # Of tol. A run that a cap has put over budget still needs an aim.
_OVERSPENT = 0.1  # Of the planned rate of leaking, likewise.
_RESERVE = 0.25  # Of the steps' budget, for kinks and new states. The rest is paid out evenly.
_RESERVE_STEPS = 40  # One step may take this small a part of the reserve.


def _rescaled(left: float, due: float, factor: float, most: float) -> float:
    """What is `left` of a budget, of which `due` should be, after it has changed by `factor`.

    Savings grow with it, but a debt does not. It is paid off from no more than `most`.
    """
    return max(factor * left, min(left + (factor - 1) * due, most)) if factor > 1 else factor * left


@dataclass
class Budget:
    """Where a run is, and what error it has made so far."""

    origin: float
    t: float

    truncation: float = 0.0  # ∫χ dt, plus the weights seeded and dropped.
    stepping: float = 0.0  # The sum of the steps' error estimates.
    whole_steps: float = 0.0  # The whole way's part of that, which lies far above its true error.
    unavoidable: float = 0.0  # From rounding, and from a declared symmetry that is not exact.
    highest: float = 0.0  # Of the bound, where outputs inside a step erred more than its end.

    # The plan: from `planned_at` to `horizon`, each of the first two errors may grow by its
    # `budget`, and so reach its `limit`.
    plans: int = 0
    planned_at: float = 0.0
    horizon: float = -np.inf
    truncation_limit: float = 0.0
    truncation_budget: float = 0.0
    stepping_limit: float = 0.0
    stepping_budget: float = 0.0
    # The shares of those two budgets that the present state is allowed.
    truncation_scale: float = 1.0
    stepping_scale: float = 1.0

    @property
    def spent(self) -> float:
        """Bounds the trace distance from the present state to the exact one.

        Errors add up, since the exact evolution never enlarges one.
        """
        return self.truncation + self.stepping + self.unavoidable

    @property
    def bound(self) -> float:
        """On the trace distance of all outputs so far."""
        return max(self.spent, self.highest)

    def low_rank_errors(self, bound: float) -> tuple[float, float]:
        """Of an output's `bound`, the weight lost and the errors of the steps at low rank."""
        lost = min(self.truncation, bound)
        return lost, max(bound - lost - self.whole_steps, 0.0)

    def left(self, tol: float) -> float:
        return max(tol - self.spent, _OVERDRAFT * tol)

    def plan(self, tol: float, horizon: float, share: float) -> None:
        """Spend this share of what is left of `tol` between now and `horizon`."""
        budget = share * self.left(tol)
        self.plans, self.planned_at, self.horizon = self.plans + 1, self.t, horizon
        self.truncation_budget = TRUNCATION_SHARE * budget * self.truncation_scale
        self.stepping_budget = STEPPING_SHARE * budget * self.stepping_scale
        self.truncation_limit = self.truncation + self.truncation_budget
        self.stepping_limit = self.stepping + self.stepping_budget

    def rescale(self, tol: float, truncation: float, stepping: float) -> None:
        """Go on as if the plan had been made for these two tolerances, which lie below `tol`."""
        ahead, most = self.time_left / self.span, self.left(tol)
        if (factor := truncation / tol / self.truncation_scale) != 1:
            left, due = self.truncation_limit - self.truncation, self.truncation_budget * ahead
            left = _rescaled(left, due, factor, TRUNCATION_SHARE * most)
            self.truncation_limit, self.truncation_scale = self.truncation + left, truncation / tol
            self.truncation_budget *= factor
        if (factor := stepping / tol / self.stepping_scale) != 1:
            left, due = self.stepping_limit - self.stepping, self.stepping_budget * ahead
            left = _rescaled(left, due, factor, STEPPING_SHARE * most)
            self.stepping_limit, self.stepping_scale = self.stepping + left, stepping / tol
            self.stepping_budget *= factor

    @property
    def time_left(self) -> float:
        return self.horizon - self.t

    @property
    def span(self) -> float:
        return self.horizon - self.planned_at

    @property
    def truncation_left(self) -> float:
        """It stays positive even when the plan is overspent."""
        left = self.truncation_limit - self.truncation
        if left > 0:
            return left
        return _OVERSPENT * self.truncation_budget * max(self.time_left / self.span, _OVERDRAFT)

    @property
    def unscaled_left(self) -> float:
        """`truncation_left`, as it would be if the present state were allowed all of it."""
        return self.truncation_left / self.truncation_scale

    def step_allowance(self, h: float) -> float:
        """The even share of a step, and a small part of the reserve.

        Whatever earlier steps left unspent joins the reserve. It lets steps through a kink, or the
        start of a new state, where the error does not fall in proportion to the step.
        """
        rate = (1 - _RESERVE) * self.stepping_budget / self.span
        reserve = self.stepping_limit - self.stepping - rate * self.time_left
        return rate * h + max(reserve, 0) / _RESERVE_STEPS
