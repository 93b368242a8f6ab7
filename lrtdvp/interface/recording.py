"""From the outputs of an evolution to a result: states, expectation values and their errors."""

import math
from contextlib import suppress
from functools import cached_property
from numbers import Number
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import qutip
import scipy.sparse as sp
from qutip import Qobj, QobjEvo

from ..evolution.loop import Evolution
from ..kernels import memory
from ..kernels.arrays import Complex, Real
from ..objects import cutoffs, operators
from ..objects.result import Result
from ..objects.states import LowRank, State, quiet_expect
from ..objects.truncated import TruncatedDense, attach
from ..space.doubt import (
    SPOILT,
    Doubt,
    Look,
    Sensitivity,
    has_one_sign,
    norm_bound,
    sample_of_cut,
    together,
)
from ..space.factors import Factors
from ..stepping.run import LowRankOutput, Outputs
from ..whole.krylov import LEAST_POPULATION

_LOOKS = 3  # At the errors of the expectation values, in a run. Each costs a few evaluations.
_GROWN, _MATTERS = 3, 3e-3  # Further looks: at this growth, once the bound is this share of tol.
_SMALL = 1e-2  # Of its operator's norm. A larger value is as accurate as the state.
_RESOLVED = 1e-2  # Of the error allowed in a small value, what one step of the whole way may add.
_MARGIN = 1e-2  # A second run aims this much lower, since the first may have been mostly error.
_CHEAP_STATE = 1024  # Up to this dimension, the whole way makes a state without diagonalising.


def as_qobj(state: Factors | Complex, trace: float, dims: Any, doubt: Doubt | None) -> Qobj:
    """A state of unit trace, brought back to the user's norm. `dims` may be those of a ket."""
    if dims.type == "ket" or dims.shape == (1, 1):
        psi = state.columns() * state.weights**0.5 if isinstance(state, Factors) else state
        return Qobj(
            qutip.data.Dense(psi * trace ** (0.5 if dims.type == "ket" else 1), copy=False),
            dims=dims,
            copy=False,
        )
    if isinstance(state, Factors):
        return State.of(state.scaled(trace), dims, doubt)
    if doubt:
        data = attach(TruncatedDense(state * trace, copy=False), doubt)
        return Qobj(data, dims=dims, copy=False, isherm=True, dtype=TruncatedDense)
    return Qobj(qutip.data.Dense(state * trace, copy=False), dims=dims, copy=False, isherm=True)


class Doubts:
    """Gives each state of a run its `Doubt`, which includes that of the initial state."""

    def __init__(self, evolution: Evolution, inherited: Doubt | None) -> None:
        self.evolution, self.inherited = evolution, inherited
        self.latest = inherited.look if inherited else None
        self._siblings: WeakValueDictionary[int, Any] = WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Doubts, (self.evolution, self.inherited)

    @cached_property
    def cut(self) -> Factors | None:
        ways = self.evolution.ways
        return None if ways.used[0] == "whole" else sample_of_cut(*ways.start)

    @cached_property
    def _all_cut(self) -> Factors | None:
        return together([self.cut, self.inherited.cut if self.inherited else None])

    def look(self, t: float, state: Factors) -> Look:
        generator = self.evolution.run.generator
        generator.at(t)
        self.latest = Look(state.diagonal(), generator)
        # What was cut from the initial state may lie where the rest never gets.
        groups = generator.reachable(self.evolution.ways.start.groups())
        self.latest.within_reach |= groups[generator.basis.group]
        return self.latest

    def look_back(self) -> Look | None:
        """The whole way loses nothing itself, but carries on what the moving basis has lost."""
        ways = self.evolution.ways
        left_behind, ways.left_behind = ways.left_behind, None
        return self.look(*left_behind) if left_behind else None

    def now(self, state: Factors | Complex) -> Doubt | None:
        budget, inherited = self.evolution.run.budget, self.inherited
        lost = budget.truncation + (inherited.lost if inherited else 0.0)
        stepping = budget.bound - budget.truncation + (inherited.stepping if inherited else 0.0)
        look = self.latest or (Look(state) if isinstance(state, Factors) else None)
        if not (lost and look):
            return None
        return Doubt(lost, stepping, look, self._all_cut, self._siblings)


class Observable:
    """One entry of e_ops. A constant operator is evaluated without making a Qobj of the state."""

    def __init__(self, key: Any, e_op: Any, H: QobjEvo) -> None:
        self.name = f"e_ops[{key!r}]"
        self.is_operator = isinstance(e_op, Qobj | QobjEvo)
        self.matrix: sp.csr_matrix | None = None
        self._largest: sp.csr_matrix | None = None
        self.e_op = operators.observable(e_op, self.name, H) if self.is_operator else e_op
        if isinstance(e_op, Qobj) and not isinstance(e_op.data, LowRank):
            self.matrix = operators.sparse(e_op, self.name)

    def __call__(self, t: float, state: Qobj) -> Any:
        if self.is_operator:
            return quiet_expect(self.e_op if isinstance(self.e_op, Qobj) else self.e_op(t), state)
        return self.e_op(t, state)

    def largest(self, times: Real) -> sp.csr_matrix | None:
        """The operator, where it is largest. None for a callable."""
        if isinstance(self.e_op, QobjEvo) and self._largest is None:
            matrices = (operators.sparse(self.e_op(t), self.name) for t in times)
            self._largest = max(matrices, key=lambda matrix: np.linalg.norm(matrix.data))
        return self.matrix if self._largest is None else self._largest


class Recording:
    """Fills a result. Call `begin` once the evolution is set up."""

    def __init__(self, e_ops: Any, options: dict[str, Any], H: QobjEvo, times: Real) -> None:
        try:
            self.result = result = Result(e_ops, options, solver="lrtdvp")
        except TypeError as error:
            raise TypeError(f"e_ops must hold Qobj, QobjEvo or callables: {error}") from error
        self.observables = {key: Observable(key, e.op, H) for key, e in result.e_ops.items()}
        self.times, self.tops = times, cutoffs.top_levels(H.dims[0], H.shape[0])
        self.storing = bool(
            not result.e_ops if options["store_states"] is None else options["store_states"]
        )
        self.top_weights = dict.fromkeys(self.tops, 0.0)
        #: [observable, field of `Sensitivity`], the largest seen. None before the first look.
        self.sensitivity: Real | None = None
        #: The absolute tolerance that this run was asked to give the whole way's small numbers.
        self.floor = np.inf
        self._stored_bytes = 0
        self._looked_at = np.zeros(1)  # The largest bound, and values, at a look.
        self._looks = {1 + math.ceil((len(times) - 1) * (i + 1) / _LOOKS) for i in range(_LOOKS)}

    def begin(self, doubts: Doubts, trace: float, dims: Any) -> None:
        self.doubts, self.evolution, self.trace, self.dims = doubts, doubts.evolution, trace, dims

    @property
    def notes(self) -> dict[str, Any]:
        """What a checkpoint has to keep besides the result."""
        self._note(self.doubts.look_back())
        return {
            "sensitivity": self.sensitivity,
            "top weights": self.top_weights,
            "looked at": self._looked_at,
        }

    @notes.setter
    def notes(self, saved: dict[str, Any]) -> None:
        self.sensitivity = saved.get("sensitivity")
        self._looked_at = saved.get("looked at", self._looked_at)
        self.top_weights = saved.get("top weights", self.top_weights)

    def add(self, outputs: Outputs) -> None:
        result, times, values = self.result, outputs.times.tolist(), self._expect(outputs)
        functions = {key: f for key, f in self.observables.items() if key not in values}
        record = outputs.rank, outputs.chi * self.trace, outputs.bound * self.trace
        self._note(self.doubts.look_back())
        looking = self.storing or result.options["store_final_state"] or self.observables
        if looking and isinstance(outputs, LowRankOutput) and self._look_due(outputs.bound, values):
            self._note(self.doubts.look(times[0], outputs.factors))
        if self.storing or functions:
            for i, t in enumerate(times):
                held = outputs.state(i)
                self._keep(held)
                now = {key: column[i : i + 1] for key, column in values.items()}
                state = self._for_callables(held) if functions else None
                self._append([t], now | {k: [f(t, state)] for k, f in functions.items()}, record)
        else:
            self._append(times, values, record)
            cheap = isinstance(outputs, LowRankOutput) or self.dims.shape[0] <= _CHEAP_STATE
            last = len(result.times) == len(self.times)
            if result.options["store_final_state"] and (cheap or last):
                self._keep(outputs.state(len(times) - 1))

    def _look_due(self, bound: float, values: dict[Any, list[Any]]) -> bool:
        """At even stages of the run, and whenever the bound or a value has grown much."""
        now = np.abs([bound, *(column[0] for column in values.values())])
        matters = bound > _MATTERS * self.evolution.run.settings.accuracy
        due = matters and bool((now > _GROWN * self._looked_at).any())
        if due := due or len(self.result.times) + 1 in self._looks:
            self._looked_at = np.maximum(self._looked_at, now)
        return due

    def _expect(self, outputs: Outputs) -> dict[Any, list[Any]]:
        """The values of the constant operators. This also notes the weights on the top levels."""
        for site, projector in self.tops.items():
            weight = float(outputs.expect(projector).real.max())
            self.top_weights[site] = max(self.top_weights[site], weight)
        values = {}
        for key, observable in self.observables.items():
            if observable.matrix is not None:
                numbers = self.trace * outputs.expect(observable.matrix)
                values[key] = (numbers.real if observable.e_op.isherm else numbers).tolist()
        return values

    def _append(self, times: list[float], values: dict[Any, list[Any]], record: Any) -> None:
        self.result.times += times
        for key, column in values.items():
            self.result.e_data[key] += column
        self.result._records += [record] * len(times)

    def _for_callables(self, held: Factors | Complex) -> Qobj:
        """Under expect_tol the first runs are rough on purpose, and their states stay quiet."""
        doubt = None if self.evolution.run.settings.expect_tol else self.doubts.now(held)
        return as_qobj(held, self.trace, self.dims, doubt)

    def _keep(self, held: Factors | Complex) -> None:
        result = self.result
        if not (self.storing or result.options["store_final_state"]):
            return
        size = held.z.nbytes if isinstance(held, Factors) else held.nbytes
        if self.storing and size > self._stored_bytes:
            # At first, all states at the starting rank. Later ranks may fall again.
            count = 1 if self._stored_bytes else len(self.times) - len(result.times)
            memory.require(
                count * size, f"Storing {count} more states", "Pass e_ops, or fewer times."
            )
            self._stored_bytes = size
        state = as_qobj(held, self.trace, self.dims, self.doubts.now(held))
        if self.storing:
            result.states.append(state)
        else:
            result._final_state = state

    def _matrices(self) -> dict[int, sp.csr_matrix]:
        """By their place in e_ops. Callables have none."""
        matrices = (observable.largest(self.times) for observable in self.observables.values())
        return {i: matrix for i, matrix in enumerate(matrices) if matrix is not None}

    def _note(self, look: Look | None) -> None:
        """See how much each observable depends on what the truncation loses at that time."""
        if not (look and (matrices := self._matrices())):
            return
        found = np.full((len(self.observables), len(Sensitivity._fields)), np.nan)
        found[list(matrices)] = look.sensitivities(list(matrices.values()))
        self.sensitivity = (
            found if self.sensitivity is None else np.maximum(self.sensitivity, found)
        )

    def inherit(self) -> list[str]:
        """Add the initial state's doubt to `expect_error`. Names what that alone may spoil."""
        if not (doubt := self.doubts.inherited):
            return []
        names, sizes, spoilt = [o.name for o in self.observables.values()], self.sizes(), []
        for i, matrix in self._matrices().items():
            error, zero = (self.trace * figure for figure in doubt.error(matrix))
            self.result.expect_error[i] += error
            if error > SPOILT * max(sizes[i], zero):
                spoilt.append(f"{names[i]} (size {sizes[i]:.1e}, error {error:.1e})")
        return spoilt

    def finish(self) -> None:
        """Set `expect_error`."""
        budget = self.evolution.run.budget
        if self.sensitivity is None:  # Nothing was cut, and the bound is tiny.
            matrices = (o.largest(self.times) for o in self.observables.values())
            norms = np.array([np.nan if m is None else norm_bound(m) for m in matrices], float)
            errors = 2 * budget.bound * norms
        else:
            errors = self.sensitivity[:, 1] * (budget.bound - budget.truncation)
        self.result.expect_error = self.trace * errors + self.truncation_errors()

    def lower_floor(self) -> float | None:
        """The absolute tolerance with which to run again, if Adams's was too coarse for a value.

        That concerns operators of one sign, such as the number of photon pairs of a dim source.
        """
        ways, settings = self.evolution.ways, self.evolution.run.settings
        if ways.used != ["whole"] or not ways.accuracy.tolerance:
            return None
        sizes, share = self.sizes() / self.trace, _RESOLVED * (settings.expect_tol or SPOILT)
        small = [
            share * sizes[i] / norm
            for i, matrix in self._matrices().items()
            if (norm := norm_bound(matrix)) * LEAST_POPULATION < sizes[i] < norm * _SMALL
            and has_one_sign(matrix)
        ]
        needed = min(small, default=np.inf)
        return _MARGIN * needed if needed < min(ways.accuracy.atol, self.floor) else None

    def truncation_errors(self) -> Real:
        """The part of `expect_error` that is due to lost weight."""
        errors = np.zeros(len(self.observables))
        if self.sensitivity is not None:
            errors += self.sensitivity[:, 0] * self.evolution.run.budget.truncation
            if cut := self.doubts.cut:
                for i, matrix in self._matrices().items():
                    errors[i] += abs(cut.expect(matrix))
        return self.trace * errors

    @property
    def bound(self) -> float:
        """At the last output, for a state of unit trace."""
        return float(self.result.error_bound[-1] / self.trace)

    def values(self) -> list[Complex | None]:
        """Of each observable; None where they are not numbers."""
        return [_numbers(column) for column in self.result.e_data.values()]

    def sizes(self) -> Real:
        """What each observable's error is measured against: its largest magnitude."""
        sizes = np.array(
            [np.nan if v is None else np.fmax.reduce(np.abs(v), None) for v in self.values()]
        )
        if self.sensitivity is None:
            return sizes
        # A value that is zero by symmetry is only noise, and any error would be large beside it.
        zero = self.trace * self.sensitivity[:, 2]
        return np.where(sizes * SPOILT < self.result.expect_error, np.fmax(sizes, zero), sizes)

    def spoilt(self) -> list[str]:
        """A description of each observable whose error may be much of its size."""
        if self.sensitivity is None:
            return []
        named = zip(self.observables.values(), self.sizes(), self.result.expect_error, strict=True)
        return [
            f"{o.name} (size {size:.1e}, error {error:.1e})"
            for o, size, error in named
            if error > SPOILT * size
        ]


def _flat(value: Any) -> Complex:
    if isinstance(value, Qobj) and not isinstance(value.data, LowRank):
        return value.full().ravel()
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return np.concatenate([np.empty(0), *map(_flat, parts)])
    if not isinstance(value, Number | np.ndarray):
        raise TypeError
    return np.array(value, complex).ravel()


def _numbers(column: list[Any]) -> Complex | None:
    """All the numbers in an observable's values, with NaN for those that are not finite."""
    with suppress(TypeError, ValueError):
        numbers = (
            np.array(column, complex) if isinstance(column[0], float | complex) else _flat(column)
        )
        return (
            np.where(np.isfinite(numbers), numbers, np.nan) if np.isfinite(numbers).any() else None
        )
    return None
