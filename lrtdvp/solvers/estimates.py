"""For each value of a truncated run: how wrong it may be, and how a next run must be tightened."""

from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from math import prod
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from qutip import Qobj
from scipy.sparse import csr_array

from ..backend import Complex, Mask, Real, inf
from ..problem import COARSEST, UNDERFLOW, Settings, total
from ..results import NEGLIGIBLE, SPOILT, Leak, Sensitivity, eigenvalue_range, unit_of
from ..stepping import FINEST, STEPPING_SHARE, TRUNCATION_SHARE
from .options import LEAST_TOL

#: If so many states hold all but 1e-3 of the weight, what users want to know is in the rest.
_FEW = 8
#: This is added to each population, so that the default aim asks for no error below 4e-8.
_RARE = 2e-6
#: The lifetimes for which misplaced weight counts, since more arrives from higher levels.
_LINGERING = 4
#: Subsystems with fewer levels than this are atoms or spins, whose top level is a real one.
LARGE = 4
#: The relative error aimed for where the user has named none. It leaves a margin below 3%.
DEFAULT_AIM = 0.02
#: An estimate below this share of the aim needs no second run.
_SURE = 0.5
#: A cautious estimate above this many times the aim, or above this share of the value, may hide
#: something that two runs have both missed.
_RESOLVED, _BLIND = 30, 0.1
#: The factor on an error from one run to the next is at most the first, so that two runs do not
#: agree by having the same states. It is at least the second, as a poor run overstates the need.
_SLOWEST, _FASTEST = 1 / 4, 1e-3
#: An error this many times its limit is rounding, which no lower limit removes.
_OVERSPENT = 10
#: Under `expect_tol` the first run has this many times that as its tol, but at most the second
#: figure. The bound is often a hundred times the error of one observable.
_BOUND_PER_ERROR, _LOOSEST = 100, 0.1


def first_tol(expect_tol: float, e_ops: Any) -> float:
    """Return the tolerance with which a call under `expect_tol` begins. It needs `e_ops`."""
    if not e_ops:
        raise ValueError("options['expect_tol'] applies to e_ops, and there are none. Use tol.")
    return min(_LOOSEST, _BOUND_PER_ERROR * expect_tol)


class Values(NamedTuple):
    """One quantity of one run. Estimates that are not known are infinite."""

    name: str
    numbers: Complex  # [time, entry]
    sizes: Real  # [time]: what its error is measured against.
    errors: Real  # [kind, time]: cautious estimates, for the lost weight and for the steps.
    seen: Real  # [time]: the error from the lost weight, as far as the leak points to it.
    unit: float = 1.0  # The scale of its operator.
    largest: float = 0.0  # Of its magnitudes, or the size below which it is zero by symmetry.

    @property
    def error(self) -> float:
        """The largest at any time."""
        return self.errors.sum(0).max()

    @property
    def spoilt(self) -> bool:
        """Whether the error is a large share of the value's largest magnitude."""
        return self.error > SPOILT * self.largest

    @property
    def label(self) -> str:
        """How a warning names it."""
        if self.largest and self.error < inf:
            return f"{self.name} (size {self.largest:.1e}, error {self.error:.1e})"
        return self.name


def complaints(names: list, settings: Settings, obstacle: str) -> list:
    """Return any warning for values that are not resolved. `obstacle` keeps the rank down."""
    listed = ", ".join(names)
    aim = "expect_tol" if settings.expect_tol else "The default accuracy"
    cause = obstacle or "it is zero, or too small to resolve beside the rounding"
    message = f"{aim} is not confirmed for {listed}: {cause}. See expect_error."
    for option in settings.chosen:
        message = (
            f"The truncation that options[{option!r}] allows may have spoilt {listed}. "
            "Leave that option out, or set options['expect_tol'] in its place, say to 1e-2."
        )
    return [message] if names else []


def marginals(populations: Real, dims: list) -> list:
    """Return the populations of each subsystem. A space with restricted excitations has none."""
    if prod(dims) != len(populations):
        return []
    return [
        populations.reshape(prod(dims[:site]), n, -1).sum((0, 2)) for site, n in enumerate(dims)
    ]


def top_level_weight(populations: Real, dims: list) -> dict:
    """Return the top level's population in each large subsystem, by its place in `dims`."""
    return {
        site: levels[-1].item()
        for site, levels in enumerate(marginals(populations, dims))
        if len(levels) >= LARGE
    }


def of_operator(
    name: str, numbers: Complex, matrix: csr_array, found: Sensitivity, spent: Real, bounded: bool
) -> Values:
    """Judge the expectation values of `matrix`. Like them, the fields of `found` follow the times.

    `spent` is [kind, time]. A value of one sign counts against itself. With `bounded`, any value
    also counts against its distance from the end of the spectrum, as 1 - F does for a fidelity F.
    """
    lost, stepping = spent
    errors = np.array([found.to_loss * lost + found.cut, found.to_steps * stepping])
    largest = max(abs(numbers))
    unit = unit_of(matrix)
    # A value that is zero by symmetry is only rounding and the truncation's noise, and any error
    # would be large beside it. The steps keep such a zero, so their errors excuse nothing.
    if largest * SPOILT < max(errors[0]) + FINEST * unit:
        largest = max(largest, np.max(found.zero))
    sizes = np.full(len(numbers), largest)
    if not any(numbers.imag):
        ends = eigenvalue_range(matrix, numbers.real)
        room = abs(numbers[:, None] - (ends if bounded else ends[ends == 0]))
        sizes = room.min(1, initial=inf).clip(NEGLIGIBLE * unit, largest)
    # A system that forgets a value is taken to forget its error too.
    seen = found.seen * np.diff(lost, prepend=0)
    seen[0] += np.max(found.cut)
    for i, (before, size) in enumerate(pairwise(sizes)):
        seen[i + 1] += size / max(before, size, UNDERFLOW) * seen[i]
    return Values(name, numbers[:, None], sizes, errors, seen, unit, largest)


def numbers_in(value: Any) -> Complex:
    """Return the numbers in what a callable returned. Anything else is a TypeError."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return np.concatenate([[], *map(numbers_in, value)])
    if isinstance(value, Qobj) and value.shape[0] <= 1000:  # A larger one is likely the state.
        value = value.full()
    if not isinstance(value, Number | np.ndarray):
        raise TypeError
    return np.array(value, complex).ravel()


def of_callable(name: str, column: list, relative: Real) -> Values | None:
    """Judge what a callable returned at each time, with its `relative` error, if it is numbers."""
    with suppress(TypeError, ValueError):
        numbers = np.nan_to_num(list(map(numbers_in, column)), posinf=0, neginf=0)
        largest = abs(numbers).max()
        one_sign = not numbers.imag.any() and not numbers.real.min() < 0 < numbers.real.max()
        # A single number of one sign counts against itself, and any others against the largest.
        least = NEGLIGIBLE if numbers.shape[1] == 1 and one_sign else largest
        sizes = abs(numbers[:, 0]).clip(least, largest)
        errors = relative * np.where(relative < inf, sizes, 1) / 2
        seen = 0 * sizes + (0 if largest else NEGLIGIBLE**2)  # Two runs may miss it all.
        return Values(name, numbers, sizes, np.array([errors, errors]), seen)
    return None


def of_levels(leak: Leak, dims: list, spent: Real, share: float, damping: list) -> Values | None:
    """Judge the populations of each subsystem in a final state, if few states hold that.

    One call of a chain may use only its `share` of their accuracy. `damping` has the jump
    operators, times the root of the time over which the weight was lost. Each population is divided
    by its own size, so that all have one estimate.
    """
    if sum(sorted(leak.state.weights)[:-_FEW]) > COARSEST:
        return None
    diagonal = leak.state.populations()
    misplaced = leak.refilled().populations()
    if leak.leaking:
        misplaced = misplaced.clip(leak.leaking.populations())
    rates = total(abs(jump) ** 2 for jump in [csr_array(diagonal.shape * 2), *damping]).tocoo()
    moved: list = []
    for level in np.unravel_index(np.arange(len(diagonal)), dims):
        # Weight that is misplaced on a level stays only until a jump takes it away.
        leaving = np.bincount(
            rates.col, rates.data * (level[rates.row] != level[rates.col]), len(level)
        )
        moved.extend(np.bincount(level, misplaced / np.maximum(1, leaving / _LINGERING)))
    populations = np.concatenate(marginals(diagonal, dims)) + _RARE
    errors = 0 * spent
    numbers = np.zeros((spent.shape[1], len(moved)))
    errors[0, -1] = spent[0, -1] * max(moved / populations)
    numbers[-1] = np.log(populations)  # Its changes are relative ones.
    name = "the populations of the final state"
    return Values(name, numbers, np.full(len(numbers), share), errors, errors[0])


@dataclass
class Refinement:
    """What the runs so far have shown, and the limits for the next.

    Arrays of shape [kind, time] have a row for the lost weight and one for the steps' errors.
    """

    aim: float  # The relative error aimed for.
    tol: float  # Of every run. The `limits` lie below it.
    adaptive: bool  # Whether the runs have the default accuracy, which keeps any cheap state.
    limits: Any = inf  # [kind, time]: a `tol` for the run up to each output time.
    spent: Any = None  # [kind, time]: the errors of the last run, ...
    previous: dict = field(default_factory=dict)  # ... and its values.

    def changes(self, values: Values, spent: Real) -> Real:
        """Return, for each time, the change since the last run, plus any error that has not halved.

        It is infinite if there was no run before, or if both may have missed the same weight. That
        is so for a large estimate, unless the runs kept enough states for the leak to point to it.
        """
        old = self.previous.get(values.name, ())
        aims = self.aim * values.sizes
        if np.shape(old) != values.numbers.shape:
            return aims + inf
        lower = spent <= np.maximum(self.spent / 2, LEAST_TOL)
        moved = abs(values.numbers - old).max(1) + np.where(lower, 0, values.errors).sum(0)
        small = values.errors.sum(0) <= min(_RESOLVED * self.aim, _BLIND) * values.sizes
        return np.where(small | self.adaptive & (values.seen <= aims), moved, inf)

    def unsettled(self, values: Values, spent: Real, careful: bool) -> Mask:
        """Return the times at which a value misses the aim. A `careful` run may settle it alone."""
        aims = self.aim * values.sizes
        sure = careful & (values.errors.sum(0) <= _SURE * aims)
        return ~(sure | (self.changes(values, spent) <= aims)) & spent.any(0)

    def tighten(self, found: list, spent: Real, careful: bool) -> bool:
        """Lower the limits of the next run at the times at which any value `found` is `unsettled`.

        Return False if all are settled, or if lower limits cannot help.
        """
        limits = old = np.minimum(self.limits, 0 * spent + self.tol)
        used = np.minimum(old, spent / [[TRUNCATION_SHARE], [STEPPING_SHARE]])
        possible = (used > LEAST_TOL) & (spent < _OVERSPENT * old)
        blind = False
        for values in found:
            if self.previous and np.max([values.sizes, values.seen]) < LEAST_TOL * values.unit:
                continue  # No truncated state resolves that.
            times = self.unsettled(values, spent, careful)
            aims = _SURE * self.aim * values.sizes
            lower = _SLOWEST * used
            if self.adaptive:
                lower[0] = used[0] * (aims / values.seen.clip(UNDERFLOW)).clip(_FASTEST, _SLOWEST)
            harmful = values.errors > aims / 2
            limits = np.where(
                times & possible & (harmful | ~harmful.any(0)), limits.clip(max=lower), limits
            )
            blind |= any(times & (values.errors[0] > values.sizes))
        if (limits == old).all():
            return False
        # Errors only add up, so a limit also binds all earlier times.
        self.limits = np.fliplr(np.minimum.accumulate(np.fliplr(limits), 1)).clip(LEAST_TOL)
        self.spent = spent
        self.previous = {values.name: values.numbers for values in found}
        self.adaptive |= blind
        return True
