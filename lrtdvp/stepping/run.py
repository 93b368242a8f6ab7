"""What the parts of one time evolution share, and what a way of carrying the state must offer."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import Complex, Index, Real
from ..space import accuracy
from ..space.factors import Factors
from ..space.generator import Generator
from ..space.settings import Settings
from .budget import Budget
from .schedule import Schedule

_WHOLE_SHARE = 0.5  # Of what is left of tol. Steps that overspend thus hold back the later ones.
_LEAST_LEFT = 0.1  # That counts as at least this share.
#: How far the sum of the steps' estimates lies above the error of any one amplitude.
_CAUTION = 10
_ROUNDING = 1e-15  # Of the norm of K: a slower leak cannot be told from none.


class StepError(RuntimeError):
    """The time stepping cannot go on."""


@dataclass
class Counts:
    steps: int = 0
    rejected: int = 0
    evaluations: int = 0
    work: float = 0.0  # In the unit of `costs`.
    peak_rank: int = 0
    draws: int = 0

    def rng(self) -> np.random.Generator:
        """Random numbers that a resumed run draws again."""
        self.draws += 1
        return np.random.default_rng(self.draws)


class Limits(NamedTuple):
    """For a repeated run: tolerances below `tol`, each of which holds up to an output time."""

    times: Real
    tolerances: Real  # [kind, time]: for the lost weight, and for the errors of the steps.

    def after(self, t: float) -> Real:
        """The two that hold from time t to the next output."""
        return self.tolerances[:, int(self.times[:-1].searchsorted(t, "right"))]


@dataclass
class Run:
    generator: Generator
    settings: Settings
    dims: list[int]
    ket: bool  # A closed system's ket, which keeps its phase.
    budget: Budget
    counts: Counts = field(default_factory=Counts)
    limits: Limits | None = None
    affordable: float = 0.0  # A whole solve up to this cost is taken from the start.

    @property
    def limit(self) -> Real:
        """The present tolerances for the lost weight and for the steps, whatever the state."""
        return self.limits.after(self.budget.t) if self.limits else np.full(2, self.settings.aim)

    def allowed_loss(
        self, rank: Index | int, impurity: float, noise_rate: float, end: float | None = None
    ) -> Real:
        """The tolerance for the lost weight, for a state of this rank or of each of several.

        It is for the budget's plan, or for one step to `end` in which the state changes little.
        """
        if not self.settings.adaptive:
            return np.full(np.shape(rank), self.limit[0])
        budget, generator = self.budget, self.generator
        span = max((budget.horizon if end is None else end) - budget.origin, 0)
        elapsed = (budget.t - budget.origin) / span if span and end is None else 1.0
        noise, rounding = noise_rate * span, _ROUNDING * generator.drift.sizes.sum() * span
        allowed = accuracy.allowed_loss(rank, generator.basis.size, impurity, noise, elapsed)
        return np.minimum(np.maximum(allowed, rounding), self.limit[0])

    def aim_for(self, loss: float) -> None:
        """Scale the budget to this tolerance for the lost weight.

        A wrong amplitude makes its square as weight, so the steps follow its square root.
        """
        self.budget.rescale(self.settings.aim, loss, min(self.limit[1], _CAUTION * loss**0.5))

    def emphasis(self, weights: Real) -> Real | float:
        """How many times the error of a step counts, in columns of these weights.

        A light column must be right to about the weight that may be lost, even where the heavy
        ones may err by more. Otherwise its errors would pass for population.
        """
        budget = self.budget
        if budget.stepping_scale <= budget.truncation_scale:
            return 1.0
        leak = self.settings.aim * budget.truncation_scale
        steps = self.settings.aim * budget.stepping_scale
        return np.maximum(1, steps / _CAUTION / np.sqrt(leak * (weights + leak)))

    def schedule(self, times: Real, final: bool) -> Schedule:
        """For these output times. `final` says that the run ends with them."""
        looks = self.budget.origin, self.settings.max_step, self.generator.drift.sizes.sum()
        return Schedule(self.generator.equation, times, final, *looks)

    def planned_span(self, schedule: Schedule) -> float:
        return (schedule.end if schedule.final else self.budget.horizon) - self.budget.origin

    def whole_share(self, schedule: Schedule) -> float:
        """The most that the steps of the whole way may add, up to the plan's end."""
        tol = self.settings.tol or 1.0
        tol = min(max(tol - self.budget.spent, _LEAST_LEFT * tol), self.settings.expect_tol or 1.0)
        return _WHOLE_SHARE * tol / (1 if schedule.final else self.budget.plans + 3)


class Outputs(Protocol):
    """The state, of unit trace, at one or more output times."""

    @property
    def times(self) -> Real: ...
    @property
    def rank(self) -> int: ...
    @property
    def chi(self) -> float: ...
    @property
    def bound(self) -> float: ...
    def expect(self, operator: sp.csr_matrix) -> Complex: ...
    def state(self, i: int) -> Factors | Complex:
        """Factors, a dense matrix, or a ket as a column."""


class LowRankOutput(NamedTuple):
    times: Real
    factors: Factors
    chi: float
    bound: float

    @property
    def rank(self) -> int:
        return self.factors.layout.rank

    def expect(self, operator: sp.csr_matrix) -> Complex:
        return np.array([self.factors.expect(operator)])

    def state(self, i: int) -> Factors:
        return self.factors


class Way(Protocol):
    """One way to carry the state: the moving basis, the whole matrix, or a frozen basis."""

    name: str

    @property
    def method(self) -> str:
        """What takes the steps."""

    def outputs(self, times: Real, schedule: Schedule) -> Iterator[Outputs]:
        """At times within the last step."""

    def eigenstates(self) -> Factors:
        """The present state, for another way to go on from."""

    def settle(self, review: bool) -> None:
        """The last step's outputs have been taken. With `review`, the rank may change."""

    def step(self, schedule: Schedule, limit: float) -> None:
        """Move the budget's time on, and enter the errors made.

        `limit` is the next checkpoint of the paper's rewinding, which only the moving basis does.
        """

    def variables(self) -> dict[str, Any]:
        """The arrays from which a run can go on. They are never changed afterwards."""


def numbers(*parts: Any) -> dict[str, Any]:
    """The dataclass fields of these parts. With the variables, they are all that a run needs."""
    return {name: getattr(part, name) for part in parts for name in part.__dataclass_fields__}


def set_numbers(values: dict[str, Any], *parts: Any) -> None:
    """Fields that an earlier release did not store keep their defaults."""
    for part in parts:
        for name in part.__dataclass_fields__.keys() & values.keys():
            setattr(part, name, values[name])
