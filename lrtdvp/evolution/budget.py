"""The running account of a time evolution: where it is, and what error it has spent."""

from dataclasses import dataclass

import numpy as np

#: Shares of the tolerance. The rest is kept back for steps past the planned end.
TRUNCATION_SHARE, STEPPING_SHARE = 0.7, 0.25


@dataclass
class Ledger:
    """Plain numbers only. With the variables, this is all that is needed to resume a run."""

    origin: float
    t: float
    h: float = 0.0
    last_error: float = 1.0  # Of the last step, relative to what it was allowed.
    energy: float = 0.0

    whole: bool = False  # The variables are the whole density matrix.
    exponential: bool = False  # The stepper in use.
    compare_at: int = 40  # The step at which a trial of the other one starts, or ends.
    h_before_trial: float = 0.0  # Zero outside a trial.

    truncation: float = 0.0  # ∫χ dt, plus the weights seeded and dropped.
    stepping: float = 0.0  # The sum of the steps' error estimates.

    # The plan: by `horizon`, the two errors may reach their limits.
    plans: int = 0
    planned_at: float = 0.0
    horizon: float = 0.0
    truncation_limit: float = 0.0
    truncation_budget: float = 0.0
    stepping_limit: float = 0.0
    stepping_budget: float = 0.0

    grow_after: float = 0.0  # No growth before `truncation` has reached this.
    review_after: int = 0  # No search for spare states before this step.
    reviewed: int = -1  # The step after which the rule last had its say.
    stalled: bool = False  # The last attempt to grow came to nothing.
    out_of_memory: bool = False
    least_rank: int = 1
    peak_rank: int = 0
    draws: int = 0
    steps: int = 0
    rejected: int = 0
    evaluations: int = 0

    @property
    def bound(self) -> float:
        return self.truncation + self.stepping

    def plan(self, tol: float, horizon: float, share: float) -> None:
        """Spend this share of what is left of `tol` between now and `horizon`."""
        budget = share * max(tol - self.bound, 0.01 * tol)
        self.plans, self.planned_at, self.horizon = self.plans + 1, self.t, horizon
        self.truncation_budget = TRUNCATION_SHARE * budget
        self.stepping_budget = STEPPING_SHARE * budget
        self.truncation_limit = self.truncation + self.truncation_budget
        self.stepping_limit = self.stepping + self.stepping_budget

    @property
    def time_left(self) -> float:
        return self.horizon - self.t

    @property
    def span(self) -> float:
        return self.horizon - self.planned_at

    @property
    def truncation_left(self) -> float:
        """Stays positive, so that a run which a cap has put over budget still has an aim."""
        left = self.truncation_limit - self.truncation
        return (
            left
            if left > 0
            else 0.1 * self.truncation_budget * max(self.time_left / self.span, 0.01)
        )

    def step_allowance(self, h: float) -> float:
        """Three quarters of the budget are paid out evenly in time.

        The last quarter, with whatever earlier steps left unspent, is a reserve of which a step
        may take a small part. That lets steps through a kink, or the start of a new state,
        where the error does not fall in proportion to the step.
        """
        rate = 0.75 * self.stepping_budget / self.span
        reserve = self.stepping_limit - self.stepping - rate * self.time_left
        return rate * h + max(reserve, 0) / 40

    def rng(self) -> np.random.Generator:
        self.draws += 1
        return np.random.default_rng(self.draws)
