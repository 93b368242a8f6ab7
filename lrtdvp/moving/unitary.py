"""The fast part of the split method: dy/dt = -iH(t) y, in compiled steps of order 8.

The constant diagonal E of H is treated exactly (Lawson's method), and the rest by Dormand and
Prince's DOP853. The coefficients of a batch of steps are evaluated beforehand, at every stage.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.integrate import DOP853

from .. import kernels
from ..kernels import threads
from ..kernels.arrays import Complex, Index, Real, noise, offsets
from ..kernels.simd import LANES
from ..kernels.unitary import STAGES
from ..space.basis import Basis, Layout
from ..space.generator import Entries, Generator, drift_table
from ..space.lindbladian import UNDERFLOW
from ..stepping import costs
from ..stepping.run import Run
from ..stepping.schedule import Schedule
from .step_control import NOISE, PULSE_SHARE, ROUNDING, ErrorRatios, StepControl, raised, resolvable

_BATCH = 32  # Steps in one call of the kernel, at most.
_RESERVE = 0.3  # Of the error allowed, for kinks. What steps leave unspent joins it, ...
_RESERVE_USED = 0.2  # ... and one batch may take this share of it.
_ORDER = 8
_FIRST_REACH = 8  # In steps: how far ahead the coefficients are looked at, at first.
_FURTHER = 1.1  # Each look that finds them smooth lets the next reach this much further.
_BATCH_COST = 3e5  # Python's share of a batch, and ...
_SAMPLE_COST = 2e3  # ... of one coefficient at one time, in the unit of `costs`.
_ROW_COST = 12  # Multiply-adds that a stage is worth for each entry of y, beside the product.

# At a jump or kink of a coefficient, DOP853's estimate is up to 25 times too low. Such a step shows
# in the part of the samples that no polynomial of degree 8 fits, beside the error of order 5.
_UNFITTED = np.linalg.svd(np.polynomial.legendre.legvander(2 * DOP853.C - 1, 8))[0][:, 9:].T
_SMOOTH_BELOW = 1e-3  # That ratio, for a tone with a period of one step.
_AT_A_JUMP = 15  # The true error, at worst, over that of order 5.


class Hamiltonian:
    """-iH = -i(E + V(t)) on the rows of a factor.

    Terms that share an entry are summed in it. Tensor products repeat their entries many times,
    so each distinct one is worked out once for a stage.
    """

    def __init__(self, basis: Basis, terms: list[Entries]) -> None:
        table, rows = drift_table(basis, terms), int(basis.start[-1])
        pointer, column, element, _ = table.sparse
        place = np.repeat(table.ket, [len(term.row) for term in terms])[table.order]
        row = np.repeat(np.arange(rows), np.diff(pointer))
        within = row - np.repeat(basis.start[:-1], basis.heights)[row]
        rest = (column != within) | (element != 0) | (place != 0)
        self.energies = -np.bincount(row[~rest], table.base.imag[~rest], rows).astype(float)
        row, column, element, place, value = (
            array[rest] for array in (row, column, element, place, table.base)
        )
        key = (row * rows + column) * basis.orbits.order + element
        _, first, entry = np.unique(key, return_index=True, return_inverse=True)
        shape = len(first), 1 + place.max(initial=0)
        weights, self.kind = _distinct_rows(sp.csr_matrix((value, (entry, place)), shape))
        pointer = offsets(np.bincount(row[first], minlength=rows))
        constants = weights[:, 0].toarray().ravel()
        self.matrix = kernels.Sparse(pointer, column[first], element[first], constants)
        varying = weights[: np.count_nonzero(np.diff(weights[:, 1:].indptr))]
        self.drives = kernels.Sparse(varying.indptr, varying.indices, element[:0], varying.data)
        #: The places of the coefficients that vary, and the norms of their terms.
        self.places, self.norms = table.ket[table.ket != 0], table.sizes[table.ket != 0]

    def roughness(self, coefficients: Complex) -> Real:
        """For samples [step, stage, place], each step's error from kinks and jumps, over h."""
        f = coefficients[:, :, self.places]
        fifth = np.abs(DOP853.E5[:STAGES] @ f)
        ratio = np.linalg.norm(_UNFITTED @ f, axis=1) / np.maximum(fifth, UNDERFLOW)
        factor = np.minimum(_AT_A_JUMP, (ratio.clip(max=1) / _SMOOTH_BELOW) ** 2)
        return (factor * (fifth - NOISE * np.abs(f[:, 0])).clip(0)) @ self.norms


def _distinct_rows(weights: sp.csr_matrix) -> tuple[sp.csr_matrix, Index]:
    """The distinct rows [value, place], those that vary first, and each row's place among them."""
    largest = np.full(weights.shape[1], UNDERFLOW)
    np.maximum.at(largest, weights.indices, np.abs(weights.data))
    # Rows with the same random sum are equal, to the rounding of each term's largest entry.
    sums = weights @ (noise(np.random.default_rng(0), len(largest)) / largest)
    _, first, kind = np.unique(sums, return_index=True, return_inverse=True)
    order = np.argsort(np.diff(weights[:, 1:].indptr)[first] == 0, kind="stable")
    return weights[first[order]], np.argsort(order).astype(np.int32)[kind]


class UnitarySteps:
    """Carries the columns of some factors through one step of the split method."""

    def __init__(
        self,
        run: Run,
        hamiltonian: Hamiltonian,
        schedule: Schedule,
        window: tuple[float, float],
        layouts: list[Layout],
        lengths: Real,
    ) -> None:
        """An error in a column of the first factor moves ρ by its `lengths` per unit."""
        self.run, self.hamiltonian, self.schedule, self.window = run, hamiltonian, schedule, window
        self.panels, columns, self.places = _panels(layouts)
        self.layouts, self.columns, self.lengths = layouts, columns[0], lengths
        basis, count = run.generator.basis, len(self.panels.rows)
        self.y, self.next = np.zeros((2, self.panels.offset[-1]), complex)
        self.phases = np.empty((STAGES, basis.start[-1]), complex)

        entries = len(hamiltonian.kind) / basis.start[-1]
        work = len(self.y) * (entries + _ROW_COST) + 4 * count * len(hamiltonian.drives.value)
        self.stage_cost = costs.from_multiply_adds(work) + _SAMPLE_COST * len(hamiltonian.places)
        self.shares = np.array_split(np.arange(count), min(count, threads.count(STAGES * work)))
        self.stacks = [_aligned(3 + STAGES, LANES * basis.heights.max()) for _ in self.shares]

    def get(self, factor: int) -> Complex:
        flat = self.y.take(self.places[factor])
        self.layouts[factor].clear_forbidden(flat)
        return flat

    def put(self, factor: int, flat: Complex) -> None:
        self.y[self.places[factor]] = flat

    def begin(self, m: Complex, h: float, allowed: float, t: float, end: float) -> None:
        """Steps from t to `end`, of size h at first, may have this much `error` in all.

        The first factor starts as m, and the others as zero.
        """
        self.control, self.allowed, self.end, self.error = StepControl(h), allowed, end, 0.0
        self.rate = (1 - _RESERVE) * allowed / (end - t)
        # The coefficients are known to be smooth until the first, and likely to be for the second.
        self.smooth_until, self.reach = -np.inf, min(end - t, _FIRST_REACH * h)
        self.y.fill(0)
        self.put(0, m)

    def advance(self, t: float, stop: float) -> None:
        """Go from t to `stop`, in batches of equal steps."""
        settings, control, most = self.run.settings, self.control, _BATCH
        while t < stop:
            longest = min(resolvable(t, control.h), settings.max_step or np.inf)
            count = math.ceil((stop - t) / longest)
            h = (stop - t) / count
            end = self._shortened(t, stop if count <= most else t + most * h)
            count = min(count, most, math.ceil((end - t) / h))
            h = (end - t) / count

            error = self._batch(t, h, count)
            reserve = max(self.allowed - self.error - self.rate * (self.end - t), 0)
            allowed = max(self.rate * (end - t) + _RESERVE_USED * reserve, count * ROUNDING / 2)
            ratios = ErrorRatios(error / allowed if error < np.inf else np.inf)
            if ratios.passes(t, h, tolerable=error < settings.accuracy):
                control.accept(h, ratios, _ORDER, may_grow=True)
                t, most, self.error = end, min(2 * most, _BATCH), self.error + error
                self.y, self.next = self.next, self.y
            else:
                control.reject(t, h, stop - t, ratios, _ORDER)
                most = 1  # Perhaps there is a kink, at which long batches would be wasted.

    def _shortened(self, t: float, end: float) -> float:
        """The end of a batch that misses no pulse. One look ahead may serve several batches."""
        if len(self.hamiltonian.places) and end > self.smooth_until:
            h = self.control.h
            ahead = min(max(t + self.reach, t + h), self.end)
            signal, missed = self.run.generator.signal, PULSE_SHARE * self.rate * (ahead - t)
            self.smooth_until, overlooked = self.schedule.resolved(signal, t, ahead, missed)
            self.error += overlooked
            cut_short = self.smooth_until < ahead
            self.reach = max(self.smooth_until - t, h) if cut_short else _FURTHER * self.reach
            self.run.counts.work += _BATCH_COST
            return min(end, self.smooth_until)
        return end

    def _batch(self, t: float, h: float, count: int) -> float:
        """Take `count` steps h from t, into `next`. Returns their error, as a trace distance."""
        hamiltonian, matrix = self.hamiltonian, self.hamiltonian.matrix
        coefficients, roughness = np.ones((count * STAGES, 1), complex), np.zeros(count)
        if len(hamiltonian.places):
            times = (t + h * np.add.outer(np.arange(count), DOP853.C)).clip(*self.window)
            coefficients = _sample(self.run.generator, times)
            roughness = hamiltonian.roughness(coefficients.reshape(count, STAGES, -1))
        squares = np.zeros((count, self.panels.phase.shape[1]))
        kernels.stage_phases(hamiltonian.energies, h * DOP853.C, self.phases)

        def take_steps(i: int) -> None:
            own = matrix._replace(value=matrix.value.copy())  # The kernel writes to it.
            tables = own, hamiltonian.kind, hamiltonian.drives, self.panels, self.shares[i]
            arrays = self.y, self.next, self.stacks[i], squares
            kernels.unitary_steps(*tables, coefficients, self.phases, h, *arrays)

        threads.run(take_steps, len(self.shares))
        self.run.counts.work += _BATCH_COST + count * STAGES * self.stage_cost
        return float(raised(np.sqrt(squares[:, self.columns]) @ self.lengths, h * roughness).sum())


def _panels(layouts: list[Layout]) -> tuple[kernels.Panels, list[Index], list[Index]]:
    """Panels for several factors side by side, and where each one's columns and entries lie."""
    basis, widths = layouts[0].basis, np.array([layout.widths for layout in layouts])
    counts = -(-widths.sum(axis=0) // LANES)  # Empty columns fill up each group's last panel.
    group = np.repeat(np.arange(len(counts)), counts)
    offset = offsets(LANES * basis.heights[group])
    phase = np.ones((basis.orbits.order, LANES * len(group)), complex)
    firsts = LANES * offsets(counts)[:-1] + widths.cumsum(axis=0) - widths
    columns, places = [], []
    for layout, first in zip(layouts, firsts, strict=True):
        own = [start + np.arange(width) for start, width in zip(first, layout.widths, strict=True)]
        entries = [
            np.add.outer(LANES * np.arange(height), offset[j // LANES] + j % LANES).ravel()
            for height, j in zip(basis.heights, own, strict=True)
        ]
        columns.append(np.concatenate(own))
        places.append(np.concatenate(entries))
        phase[:, columns[-1]] = layout.grid.phase
    return (
        kernels.Panels(basis.start[group[:, None] + np.arange(2)], offset, phase),
        columns,
        places,
    )


def _aligned(count: int, size: int) -> Complex:
    """Rows of at least this size that start on cache lines, and fall on different cache sets."""
    length = (size | 255) + 1 + 20
    flat = np.zeros(count * length + 4, complex)
    return flat[-flat.ctypes.data % 64 // 16 :][: count * length].reshape(count, length)


def _sample(generator: Generator, times: Real) -> Complex:
    """The coefficients [time, place] at times [step, stage], checked once in each step."""
    coefficients = generator.equation.sample(times.ravel())
    for values, t in zip(coefficients[STAGES - 1 :: STAGES], times[:, -1], strict=True):
        generator.check(values, t)
    return np.ascontiguousarray(coefficients, complex)
