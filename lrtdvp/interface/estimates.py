"""For each value of a truncated run: how wrong it may be, and what that is measured against."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse as sp
from qutip import Qobj

from ..kernels.arrays import Complex, Real, dagger
from ..objects.states import LowRank
from ..space.doubt import (
    NEGLIGIBLE,
    SPOILT,
    Doubt,
    Look,
    Sensitivity,
    eigenvalue_range,
    parallel,
    unit_of,
)
from ..space.factors import Factors
from ..space.lindbladian import UNDERFLOW
from ..space.settings import TOL
from .convergence import Values

_FEW = 8  # If so many states hold all but `TOL`, what users want to know is in the rest.
_RARE = 2e-6  # It is added to each population, so that none counts against much less than 1e-7.
#: The lifetimes for which misplaced weight counts, since more arrives from higher levels.
_LINGERING = 4


def of_operator(
    name: str,
    numbers: Complex,
    matrix: sp.csr_matrix,
    found: Sensitivity,
    spent: Real,
    cut: Real | float,
    bounded: bool,
) -> Values:
    """The expectation values of `matrix`, one for each time, as are the fields of `found`.

    `spent` is [kind, time], and `cut` is the error that the cut of the initial state makes. A
    value of one sign counts against itself. With `bounded`, any value also counts against its
    distance from the end of the operator's spectrum, since 1 - F is what a fidelity F is for.
    """
    errors = np.array([found.truncation * spent[0] + cut, found.stepping * spent[1]])
    largest, unit = float(np.abs(numbers).max()), unit_of(matrix)
    # A value that is zero by symmetry is only noise, and any error would be large beside it.
    if largest * SPOILT < errors.sum(axis=0).max():
        largest = max(largest, np.max(found.zero))
    sizes = np.full(len(numbers), largest)
    if not numbers.imag.any():
        ends = eigenvalue_range(matrix, numbers.real)
        ends = ends if bounded else ends[ends == 0]
        room = np.abs(np.subtract.outer(ends, numbers.real)).min(axis=0, initial=np.inf)
        sizes = room.clip(NEGLIGIBLE * unit).clip(max=largest)
    # A system that forgets a value is taken to forget its error too.
    seen = found.seen * np.diff(spent[0], prepend=0)
    seen[0] += np.max(cut)
    for i, kept in enumerate(sizes[1:] / np.maximum(sizes[:-1], sizes[1:]).clip(UNDERFLOW), 1):
        seen[i] += kept * seen[i - 1]
    return Values(name, numbers[:, None], sizes, errors, seen, unit, largest)


def of_state(name: str, matrix: sp.csr_matrix, doubt: Doubt, bounded: bool) -> Values:
    """The expectation value of `matrix` in the one state that has this doubt."""
    (found,), number = doubt.look.sensitivities([matrix]), doubt.look.state.expect(matrix)
    numbers = np.array([number.real if parallel(matrix, dagger(matrix)) else number], complex)
    spent = np.array([[doubt.lost], [doubt.stepping]])
    cut = abs(doubt.cut.expect(matrix)) if doubt.cut else 0.0
    return of_operator(name, numbers, matrix, found, spent, cut, bounded)


def of_callable(name: str, column: list[Any], relative: Real) -> Values | None:
    """What a callable returned at each time, with its `relative` error. None if not numbers."""
    if (numbers := finite_numbers(column)) is None:
        return None
    count = len(column)
    numbers = np.tile(numbers, count) if numbers.size % count else numbers
    numbers = numbers.reshape(count, -1)
    sizes = np.full(count, largest := np.fmax.reduce(np.abs(numbers), None))
    real = numbers.shape[1] == 1 and not (np.abs(numbers.imag) > 0).any()
    if real and not ((numbers.real > 0).any() and (numbers.real < 0).any()):
        sizes = np.fmin(np.maximum(np.abs(numbers[:, 0]), NEGLIGIBLE), largest)
    errors = relative * np.where(np.isfinite(relative), sizes, 1)
    # Two runs may both have missed all of it.
    seen = np.full(count, 0.0 if largest else NEGLIGIBLE**2)
    return Values(name, numbers, sizes, np.array([errors, errors]) / 2, seen)


def of_levels(
    look: Look, sites: list[int], spent: Real, share: float, damping: Sequence[sp.csr_matrix] = ()
) -> Values | None:
    """The populations of each subsystem in a final state that few states hold; or else None.

    One call of a chain may use only its `share` of their accuracy. `spent` is [kind, time], and
    `damping` has the jump operators, times the root of the time over which the weight was lost.
    Each population is divided by its own size, so that all have one estimate.
    """
    state, rank = look.state, look.state.layout.rank
    if np.prod(sites) != state.layout.basis.size or np.sort(state.weights)[:-_FEW].sum() > TOL:
        return None
    misplaced = _diagonal(Factors(state.layout, state.z, np.full(rank, 1 / rank)))
    if look.leaking:
        misplaced = np.maximum(misplaced, _diagonal(look.leaking))
    diagonal, jumps, populations, moved = _diagonal(state), [c.tocoo() for c in damping], [], []
    for level in np.unravel_index(np.arange(len(diagonal)), sites):
        # Weight that is misplaced on a level stays only until a jump takes it away.
        leaving = np.zeros(len(level))
        for jump in jumps:
            rates = np.abs(jump.data) ** 2 * (level[jump.row] != level[jump.col])
            leaving += np.bincount(jump.col, rates, len(level))
        populations.append(np.bincount(level, diagonal))
        moved.append(np.bincount(level, misplaced / np.maximum(1, leaving / _LINGERING)))
    sizes = np.concatenate(populations) + _RARE
    errors, numbers = np.zeros(spent.shape), np.zeros((spent.shape[1], len(sizes)), complex)
    errors[0, -1] = spent[0, -1] * (np.concatenate(moved) / sizes).max()
    numbers[-1] = np.log(sizes)  # Its changes are relative ones.
    name = "the populations of the final state"
    return Values(name, numbers, np.full(len(numbers), share), errors, errors[0])


def _diagonal(state: Factors) -> Real:
    return np.sum([np.abs(z) ** 2 @ weights.clip(0) for z, weights in state.chunks()], axis=0)


def _flat(value: Any) -> Complex:
    if isinstance(value, Qobj) and not isinstance(value.data, LowRank):
        return value.full().ravel()
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return np.concatenate([np.empty(0), *map(_flat, parts)])
    if not isinstance(value, Number | np.ndarray):
        raise TypeError
    return np.array(value, complex).ravel()


def finite_numbers(column: list[Any]) -> Complex | None:
    """All the numbers in an observable's values, with NaN for those that are not finite."""
    with suppress(TypeError, ValueError):
        plain = isinstance(column[0], float | complex)
        numbers = np.array(column, complex) if plain else _flat(column)
        if np.isfinite(numbers).any():
            return np.where(np.isfinite(numbers), numbers, np.nan)
    return None
