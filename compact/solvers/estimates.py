"""For each value of a truncated run: how wrong it may be, and what that is measured against."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from qutip import Qobj
from scipy.sparse import csr_array

from ..backend import Complex, Real
from ..lowrank.accuracy import COARSEST
from ..problem.equation import UNDERFLOW
from ..results.sensitivity import NEGLIGIBLE, SPOILT, Leak, Sensitivity, eigenvalue_range, unit_of

#: If so many states hold all but 1e-3 of the weight, what users want to know is in the rest.
_FEW = 8
#: This is added to each population, so that none counts against much less than 1e-7.
_RARE = 2e-6
#: The lifetimes for which misplaced weight counts, since more arrives from higher levels.
_LINGERING = 4
#: Subsystems with fewer levels than this are atoms or spins, whose top level is a real one.
LARGE = 4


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
    def spoilt(self) -> bool:
        return bool(self.errors.sum(axis=0).max() > SPOILT * self.largest)

    @property
    def label(self) -> str:
        """How a warning names it."""
        error = self.errors.sum(axis=0).max()
        figures = f" (size {self.largest:.1e}, error {error:.1e})"
        return self.name + figures if self.largest and error < np.inf else self.name


def complaint(names: list[str], options: Mapping, obstacle: str) -> str:
    """Return the warning for values that are not resolved. `obstacle` keeps the rank down."""
    for option in options.keys() & {"tol", "rank", "eps_max"}:
        return (
            f"The truncation that options[{option!r}] allows may have spoilt {', '.join(names)}. "
            "Leave that option out, or set options['expect_tol'] in its place, say to 1e-2."
        )
    aim = "expect_tol" if "expect_tol" in options else "The default accuracy"
    cause = obstacle or "it is zero, or too small to resolve beside the rounding"
    return f"{aim} is not confirmed for {', '.join(names)}: {cause}. See expect_error."


def marginals(populations: Real, dims: list[int]) -> list[Real]:
    """Return the populations of each subsystem. A space with restricted excitations has none."""
    if math.prod(dims) != len(populations):
        return []
    levels = populations.reshape(dims)
    return [np.moveaxis(levels, site, 0).reshape(n, -1).sum(axis=1) for site, n in enumerate(dims)]


def top_level_weight(populations: Real, dims: list[int]) -> dict[int, float]:
    """Return that of each large subsystem, by its place in `dims`."""
    own = marginals(populations, dims)
    return {site: float(levels[-1]) for site, levels in enumerate(own) if len(levels) >= LARGE}


def of_operator(
    name: str, numbers: Complex, matrix: csr_array, found: Sensitivity, spent: Real, bounded: bool
) -> Values:
    """Judge the expectation values of `matrix`. Like them, the fields of `found` follow the times.

    `spent` is [kind, time]. A value of one sign counts against itself. With `bounded`, any value
    also counts against its distance from the end of the spectrum, as 1 - F does for a fidelity F.
    """
    errors = np.array([found.to_loss * spent[0] + found.cut, found.to_steps * spent[1]])
    largest = float(abs(numbers).max())
    unit = unit_of(matrix)
    # A value that is zero by symmetry is only noise, and any error would be large beside it.
    if largest * SPOILT < errors.sum(axis=0).max():
        largest = max(largest, np.max(found.zero))
    sizes = np.full(len(numbers), largest)
    if not numbers.imag.any():
        ends = eigenvalue_range(matrix, numbers.real)
        room = abs(np.subtract.outer(ends if bounded else ends[ends == 0], numbers.real))
        sizes = room.min(axis=0, initial=np.inf).clip(NEGLIGIBLE * unit).clip(max=largest)
    # A system that forgets a value is taken to forget its error too.
    seen = found.seen * np.diff(spent[0], prepend=0)
    seen[0] += np.max(found.cut)
    for i, kept in enumerate(sizes[1:] / np.maximum(sizes[:-1], sizes[1:]).clip(UNDERFLOW), 1):
        seen[i] += kept * seen[i - 1]
    return Values(name, numbers[:, None], sizes, errors, seen, unit, largest)


def entries(value: Any) -> Complex:
    """Return the numbers in what a callable returned. Anything else is a TypeError."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return np.concatenate([[], *map(entries, value)])
    if isinstance(value, Qobj) and value.shape[0] <= 1000:  # A larger one is likely the state.
        value = value.full()
    if not isinstance(value, Number | np.ndarray):
        raise TypeError
    return np.array(value, complex).ravel()


def of_callable(name: str, column: list[Any], relative: Real) -> Values | None:
    """Judge what a callable returned at each time, with its `relative` error, if it is numbers."""
    with suppress(TypeError, ValueError):
        numbers = np.nan_to_num(np.array(list(map(entries, column))), posinf=0, neginf=0)
        sizes = np.full(len(column), largest := abs(numbers).max())
        one_sign = (numbers.real >= 0).all() or (numbers.real <= 0).all()
        if numbers.shape[1] == 1 and one_sign and not numbers.imag.any():
            sizes = abs(numbers[:, 0]).clip(NEGLIGIBLE).clip(max=largest)
        errors = relative * np.where(np.isfinite(relative), sizes, 1)
        seen = np.full(len(column), 0.0 if largest else NEGLIGIBLE**2)  # Two runs may miss it all.
        return Values(name, numbers, sizes, np.array([errors, errors]) / 2, seen)
    return None


def of_levels(
    leak: Leak, dims: list[int], spent: Real, share: float, damping: Sequence[csr_array]
) -> Values | None:
    """Judge the populations of each subsystem in a final state, if few states hold that.

    One call of a chain may use only its `share` of their accuracy. `damping` has the jump
    operators, times the root of the time over which the weight was lost. Each population is divided
    by its own size, so that all have one estimate.
    """
    state = leak.state
    if np.prod(dims) != state.basis.size or np.sort(state.weights)[:-_FEW].sum() > COARSEST:
        return None
    diagonal = state.populations()
    misplaced = leak.refilled.populations()
    if leak.leaking:
        misplaced = np.maximum(misplaced, leak.leaking.populations())
    jumps = [jump.tocoo() for jump in damping]
    populations = []
    moved = []
    for level in np.unravel_index(np.arange(len(diagonal)), dims):
        # Weight that is misplaced on a level stays only until a jump takes it away.
        leaving = np.zeros(len(level))
        for jump in jumps:
            rates = abs(jump.data) ** 2 * (level[jump.row] != level[jump.col])
            leaving += np.bincount(jump.col, rates, len(level))
        populations.append(np.bincount(level, diagonal))
        moved.append(np.bincount(level, misplaced / np.maximum(1, leaving / _LINGERING)))
    sizes = np.concatenate(populations) + _RARE
    errors = np.zeros(spent.shape)
    numbers = np.zeros((spent.shape[1], len(sizes)))
    errors[0, -1] = spent[0, -1] * (np.concatenate(moved) / sizes).max()
    numbers[-1] = np.log(sizes)  # Its changes are relative ones.
    name = "the populations of the final state"
    return Values(name, numbers, np.full(len(numbers), share), errors, errors[0])
