"""Run again, more accurately, until the values asked for are resolved.

`Values` is what one run knows of one quantity. `Study` compares it with the run before, and says
how much weight, and how much error of the steps, the next run may have spent by each output time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Complex, Mask, Real
from ..space.doubt import NEGLIGIBLE
from ..space.lindbladian import UNDERFLOW
from ..space.settings import Settings
from ..stepping.budget import STEPPING_SHARE, TRUNCATION_SHARE
from .options import LEAST_TOL

#: The relative error aimed for where the user has named none. It leaves a margin below 3%.
DEFAULT_AIM = 0.02
_SURE = 0.5  # Of the aim: an estimate this low needs no second run.
_RESOLVED = 30  # Times the aim: a cautious estimate above this may hide what two runs have missed.
_BLIND = 0.1  # Likewise, as a share of the value.
#: The factor on an error from one run to the next: at most the first, so that two runs do not agree
#: by having the same states, and at least the second, since a poor run overstates what is needed.
_SLOWEST, _FASTEST = 1 / 4, 1e-3
_OVERSPENT = 10  # An error this many times its limit is rounding, which no lower limit removes.
_ROUNDING = 1e-12  # Of an operator's unit. A truncated state resolves no smaller value.
_SHARES = np.array([[TRUNCATION_SHARE], [STEPPING_SHARE]])


def labelled(name: str, size: float, error: float) -> str:
    """How a warning names a value."""
    return f"{name} (size {size:.1e}, error {error:.1e})" if size and error < np.inf else name


class Values(NamedTuple):
    """One quantity of one run. Estimates that are not known are infinite."""

    name: str
    numbers: Complex  # [time, entry]
    sizes: Real  # [time]: what its error is measured against.
    errors: Real  # [kind, time]: cautious estimates, for the lost weight and for the steps.
    seen: Real  # [time]: the error from the lost weight, as far as the leaks point to it.
    unit: float = 1.0  # The scale of its operator.
    largest: float = 0.0  # Of its magnitudes, or the size below which it is zero by symmetry.

    @property
    def label(self) -> str:
        return labelled(self.name, self.largest, self.errors.sum(axis=0).max())


@dataclass
class Study:
    """It holds plain numbers and arrays only, so that a checkpoint can keep it.

    Arrays of shape [kind, time] have a row for the lost weight and one for the steps' errors.
    """

    aim: float  # The relative error aimed for.
    tol: float  # Of every run. The `limits` of later runs lie below it.
    adaptive: bool  # Whether the runs have the default accuracy, which keeps any cheap state.
    limits: Real | None = None  # [kind, time]: a `tol` for the run up to each output time.
    spent: Real | None = None  # [kind, time]: the errors of the last run,
    previous: dict[str, Complex] = field(default_factory=dict)  # and its values.

    def changes(self, values: Values, spent: Real) -> Real:
        """How far the values moved since the last run, at each time.

        That says nothing of a kind of error which has not fallen to half, so its estimate is added.
        """
        old = self.previous.get(values.name)
        if self.spent is None or old is None or old.shape != values.numbers.shape:
            return np.full(len(values.sizes), np.inf)
        lower = (spent <= self.spent / 2) | (spent <= LEAST_TOL)
        moved = np.fmax.reduce(np.abs(values.numbers - old), axis=1, initial=0)
        return moved + np.where(lower, 0, values.errors).sum(axis=0)

    def _in_sight(self, values: Values) -> Mask:
        """Whether nothing that matters can be hidden from two runs that agree.

        Without the default accuracy too few states may be kept for the leaks to point anywhere.
        """
        aims = self.aim * values.sizes
        small = values.errors.sum(axis=0) <= np.minimum(_RESOLVED * aims, _BLIND * values.sizes)
        return small | (self.adaptive & (values.seen <= aims))

    def errors(self, values: Values, spent: Real) -> Real:
        """The error at each time: the cautious estimate, or the change since the last run."""
        changes = np.where(self._in_sight(values), self.changes(values, spent), np.inf)
        return np.minimum(values.errors.sum(axis=0), changes)

    def unsettled(self, values: Values, spent: Real, careful: bool) -> Mask:
        """The times at which a value misses the aim. A run that is not `careful` proves little."""
        aims = self.aim * values.sizes
        sure = (values.errors.sum(axis=0) <= _SURE * aims) & careful
        confirmed = self._in_sight(values) & (self.changes(values, spent) <= aims)
        return ~(sure | confirmed | (spent <= LEAST_TOL**2).all(axis=0))

    def negligible(self, values: Values, times: Mask) -> bool:
        """Whether the values at these times, with their errors, are too small for a costly run."""
        least = NEGLIGIBLE * values.unit
        small = (values.sizes < least) & (values.seen <= self.aim * least)
        return bool(self.adaptive and self.previous and small[times].all())

    def in_rounding(self, values: Values) -> bool:
        """Whether two runs have found nothing that a truncated state could resolve."""
        largest = max(values.sizes.max(), values.seen.max())
        return bool(self.previous) and largest < _ROUNDING * values.unit

    def harmless(self, values: Values) -> Mask:
        """[kind, time]: whether that kind of error is too small to matter to these values."""
        return values.errors <= _SURE / 2 * self.aim * values.sizes

    def factors(self, values: Values, costly: bool) -> Real:
        """[kind, time]: by how much the next run should lower the errors, for these values.

        After a `costly` run, a negligible value is approached only by the least steps.
        """
        factors = np.full(values.errors.shape, _SLOWEST)
        if self.adaptive:
            sizes = values.sizes.clip(costly * NEGLIGIBLE * values.unit)
            needed = _SURE * self.aim * sizes / values.seen.clip(UNDERFLOW)
            factors[0] = needed.clip(_FASTEST, _SLOWEST)
        return factors

    def remember(self, found: Sequence[Values], spent: Real) -> None:
        self.spent, self.previous = spent, {values.name: values.numbers for values in found}

    def tighten(
        self, found: Sequence[Values], unsettled: Sequence[Mask], spent: Real, costly: bool
    ) -> bool:
        """Set the limits of the next run. Returns False if lower ones cannot help."""
        old = np.full(spent.shape, self.tol) if self.limits is None else self.limits
        used, limits, blind = np.minimum(old, spent / _SHARES), old.copy(), False
        possible = (used > LEAST_TOL) & (spent < _OVERSPENT * old)
        for values, times in zip(found, unsettled, strict=True):
            if self.in_rounding(values):
                continue
            harmless, factors = self.harmless(values), self.factors(values, costly)
            lowered = times & possible & (~harmless | harmless.all(axis=0))
            limits = np.where(lowered, np.minimum(limits, factors * used), limits)
            blind |= (times & (values.errors[0] > values.sizes)).any()
        if np.array_equal(limits, old):
            return False
        # Errors only add up, so a limit also binds all earlier times.
        self.limits = np.minimum.accumulate(limits[:, ::-1], axis=1)[:, ::-1].clip(LEAST_TOL)
        self.remember(found, spent)
        self.adaptive |= bool(blind)
        return True


def complaint(names: Sequence[str], settings: Settings, obstacle: str = "") -> str:
    """The warning about these values. `obstacle` is what kept the rank down, if anything did."""
    listed = ", ".join(names)
    chosen = [name for name in ("rank", "eps_max", "tol_given") if getattr(settings, name)]
    if chosen:
        option = chosen[0].removesuffix("_given")
        return (
            f"The truncation that options[{option!r}] allows may have spoilt {listed}. Leave that "
            "option out, or set options['expect_tol'] in its place, say to 1e-2."
        )
    aim = "expect_tol" if settings.expect_tol else "The default accuracy"
    cause = obstacle or "it is zero, or too small to resolve beside the rounding"
    return f"{aim} is not confirmed for {listed}: {cause}. See expect_error."
