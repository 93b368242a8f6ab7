"""From the outputs of an evolution to a result: states, expectation values and their errors."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from qutip import Qobj, QobjEvo

from ..kernels import memory
from ..kernels.arrays import Complex, Real
from ..objects import cutoffs, operators
from ..objects.result import Result
from ..objects.states import LowRank, doubt_of, quiet_expect
from ..space import accuracy
from ..space.doubt import (
    NEGLIGIBLE,
    SPOILT,
    Look,
    Sensitivity,
    has_one_sign,
    norm_bound,
    unit_of,
)
from ..space.factors import Factors
from ..stepping.run import LowRankOutput, Outputs
from ..whole.krylov import LEAST_POPULATION
from . import estimates
from .convergence import DEFAULT_AIM, Values, labelled
from .doubts import Doubts

_LOOKS = 3  # At the errors of the expectation values, in a run. Each costs a few evaluations.
_GROWN, _MATTERS = 3, 3e-3  # Further looks: at this growth, once the bound is this share of tol.
_SMALL = 1e-2  # Of its operator's norm. A larger value is as accurate as the state.
_RESOLVED = 1e-2  # Of the error allowed in a small value, what one step of the whole way may add.
_MARGIN = 1e-2  # A second run aims this much lower, since the first may have been mostly error.
_CHEAP_STATE = 1024  # Up to this dimension, the whole way makes a state without diagonalising.


class Observable:
    """One entry of e_ops. A constant operator is evaluated without making a Qobj of the state."""

    def __init__(self, key: Any, e_op: Any, H: QobjEvo) -> None:
        self.name = f"e_ops[{key!r}]"
        self.is_operator = isinstance(e_op, Qobj | QobjEvo)
        self.matrix: sp.csr_matrix | None = None
        self._largest: sp.csr_matrix | None = None
        self.scales: Real | float = 1.0  # Of the operator at each time, over the largest.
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
            norms = np.array([np.linalg.norm(matrix.data) for matrix in matrices])
            self._largest = operators.sparse(self.e_op(times[norms.argmax()]), self.name)
            self.scales = norms / (norms.max() or 1)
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
        #: The absolute tolerance that this run was asked to give the whole way's small numbers.
        self.floor = np.inf
        #: For each look, the place of its output, and an array [observable, field of Sensitivity].
        self.looks: list[tuple[int, Real]] = []
        self._spent: list[tuple[float, float]] = []  # For each output, a column of `spent`.
        self._reports: dict[int, Real] = {}  # For an output, the relative error of each callable.
        self._stored_bytes = 0
        self._looked_at = np.zeros(1)  # The bound and the values at the last look.
        self._stages = {1 + math.ceil((len(times) - 1) * (i + 1) / _LOOKS) for i in range(_LOOKS)}

    def begin(self, doubts: Doubts, trace: float, dims: Any, pointwise: bool) -> None:
        """With `pointwise`, each value is going to be judged at its own time."""
        self.doubts, self.evolution, self.trace, self.dims = doubts, doubts.evolution, trace, dims
        self.pointwise = pointwise

    @property
    def notes(self) -> dict[str, Any]:
        """What a checkpoint has to keep besides the result."""
        self._note(self.doubts.look_back())
        return {
            "looks": self.looks,
            "spent": np.array(self._spent),
            "reports": self._reports,
            "top weights": self.top_weights,
            "looked at": self._looked_at,
        }

    @notes.setter
    def notes(self, saved: dict[str, Any]) -> None:
        """Earlier releases kept only the largest sensitivities, and not the lost weights."""
        if (largest := saved.get("sensitivity")) is not None:
            self.looks = [(0, largest[:, [0, 1, 2, 0]])]
        looks, self._reports = saved.get("looks", self.looks), saved.get("reports", {})
        self.looks = [look for look in looks if look[0] <= len(self.result.times)]
        spent = saved.get("spent", np.outer(self.result.error_bound / self.trace, [1, 1]))
        self._spent = spent[: len(self.result.times)].tolist()
        self._looked_at = saved.get("looked at", self._looked_at)
        self.top_weights = saved.get("top weights", self.top_weights)

    def add(self, outputs: Outputs) -> None:
        result, times, values = self.result, outputs.times.tolist(), self._expect(outputs)
        functions = {key: f for key, f in self.observables.items() if key not in values}
        record = outputs.rank, outputs.chi * self.trace, outputs.bound * self.trace
        self._note(self.doubts.look_back())
        self._spent += [self.evolution.run.budget.low_rank_errors(outputs.bound)] * len(times)
        looking = self.storing or result.options["store_final_state"] or self.observables
        if looking and isinstance(outputs, LowRankOutput) and self._look_due(outputs.bound, values):
            self._note(self.doubts.look(times[0], outputs.factors))
        if self.storing or functions:
            for i, t in enumerate(times):
                held = outputs.state(i)
                self._keep(held, outputs.bound)
                now = {key: column[i : i + 1] for key, column in values.items()}
                self._append([t], now | self._called(functions, t, held, outputs.bound), record)
        else:
            self._append(times, values, record)
            cheap = isinstance(outputs, LowRankOutput) or self.dims.shape[0] <= _CHEAP_STATE
            last = len(result.times) == len(self.times)
            if result.options["store_final_state"] and (cheap or last):
                self._keep(outputs.state(len(times) - 1), outputs.bound)

    def _look_due(self, bound: float, values: dict[Any, list[Any]]) -> bool:
        """At even stages of the run, and whenever the bound or a value has changed much."""
        now, before = np.abs([bound, *(column[0] for column in values.values())]), self._looked_at
        changed = now > _GROWN * before
        if self.pointwise:
            due = bound > 0 and bool((changed | (_GROWN * now < before)).any())
        else:
            due = bound > _MATTERS * self.evolution.run.settings.accuracy and bool(changed.any())
        if due := due or len(self.result.times) + 1 in self._stages:
            self._looked_at = now if self.pointwise else np.maximum(before, now)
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

    def _called(
        self, functions: dict[Any, Observable], t: float, held: Factors | Complex, bound: float
    ) -> dict[Any, list[Any]]:
        """Their values. What `expect` would warn about in a run that can be repeated is noted."""
        if not functions:
            return {}
        state = self.doubts.as_qobj(held, bound, self.trace, self.dims)
        doubt, values = doubt_of(state), {}
        if not (doubt and self.pointwise and self.evolution.run.budget.truncation):
            return {key: [function(t, state)] for key, function in functions.items()}
        worst = np.zeros(len(self.observables))
        for i, key in enumerate(self.observables):
            if key in functions:
                reports: list[float] = []
                state.data.doubt = replace(doubt, reports=reports)
                values[key], worst[i] = [functions[key](t, state)], max(reports, default=0.0)
        state.data.doubt = doubt
        if worst.any():
            self._reports[len(self.result.times)] = worst
        return values

    def _keep(self, held: Factors | Complex, bound: float) -> None:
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
        state = self.doubts.as_qobj(held, bound, self.trace, self.dims)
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
        self.looks.append((len(self.result.times), found))

    @property
    def sensitivity(self) -> Real | None:
        """[observable, field of `Sensitivity`], the largest seen. None before the first look."""
        return np.max([found for _, found in self.looks], axis=0) if self.looks else None

    @property
    def spent(self) -> Real:
        """[kind, time]: the weight lost up to each output, and the errors of low-rank steps."""
        return np.transpose(self._spent)

    def judged(self) -> list[Values]:
        """All that the run is to get right, for a state of unit trace."""
        spent, count, matrices = self.spent, len(self.times), self._matrices()
        places = np.array([place for place, _ in self.looks])
        latest = (places.searchsorted(np.arange(count), "right") - 1).clip(0)
        run, cut, judged = self.evolution.run, self.doubts.cut, list[Values | None]()
        bounded = not run.settings.expect_tol
        reports = np.zeros((count, len(self.observables)))
        for place, worst in self._reports.items():
            reports[place] = worst
        for i, (key, observable) in enumerate(self.observables.items()):
            name, column = observable.name, self.result.e_data[key]
            if i in matrices and self.looks:
                rows = np.array([found[i] for _, found in self.looks])[latest]
                found = Sensitivity(*rows.T * observable.scales)
                numbers = np.array(column, complex) / self.trace
                missing = abs(cut.expect(matrices[i])) * observable.scales if cut else 0.0
                judged += [
                    estimates.of_operator(
                        name, numbers, matrices[i], found, spent, missing, bounded
                    )
                ]
            else:
                unknown = np.full(count, np.inf if run.settings.expect_tol else 0.0)
                judged += [estimates.of_callable(name, column, unknown + reports[:, i])]
        return [values for values in (*judged, self._levels(spent)) if values]

    def _levels(self, spent: Real) -> Values | None:
        """Those of the final state, if the user gets it at the default accuracy."""
        run, look = self.evolution.run, self.doubts.latest
        kept = self.storing or self.result.options["store_final_state"]
        if run.settings.expect_tol or not (
            run.settings.adaptive and kept and look and spent[0, -1]
        ):
            return None
        noise = self.evolution.ways.moving.rule.noise_rate * (self.times[-1] - self.times[0])
        share = accuracy.own_share(look.state.impurity, noise) if self.doubts.inherited else 1.0
        return self.doubts.levels(self.times[-1], spent, share)

    def lower_errors(self, errors: dict[str, float]) -> None:
        """Take these as `expect_error` where they are lower, by the names of the observables."""
        for i, observable in enumerate(self.observables.values()):
            if np.isfinite(error := errors.get(observable.name, np.inf)):
                error *= self.trace if observable.is_operator else 1
                self.result.expect_error[i] = np.fmin(self.result.expect_error[i], error)

    def inherit(self) -> list[str]:
        """Add the initial state's doubt to `expect_error`. Names what that alone may spoil."""
        if not (doubt := self.doubts.inherited):
            return []
        names, sizes, spoilt = [o.name for o in self.observables.values()], self.sizes(), []
        for i, matrix in self._matrices().items():
            error, zero = (self.trace * figure for figure in doubt.error(matrix))
            self.result.expect_error[i] += error
            if error > SPOILT * max(sizes[i], zero):
                spoilt.append(labelled(names[i], sizes[i], error))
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

    def lower_floor(self, pointwise: bool) -> float | None:
        """The absolute tolerance with which to run again, if Adams's was too coarse for a value.

        That concerns operators of one sign, such as the number of photon pairs of a dim source.
        With `pointwise` each of their values counts, and otherwise the largest.
        """
        ways, settings = self.evolution.ways, self.evolution.run.settings
        if not ways.accuracy.tolerance or not (pointwise or ways.used == ["whole"]):
            return None
        share = _RESOLVED * (settings.expect_tol or (DEFAULT_AIM if pointwise else SPOILT))
        values, needed = self.values(), np.inf
        for i, matrix in self._matrices().items():
            if (numbers := values[i]) is None:
                continue
            sizes, norm = np.abs(numbers) / self.trace, norm_bound(matrix)
            size = np.fmax.reduce(sizes)
            if pointwise:
                size = min(size, max(sizes[1:].min(initial=size), NEGLIGIBLE * unit_of(matrix)))
            if norm * LEAST_POPULATION < size < norm * _SMALL and has_one_sign(matrix):
                needed = min(needed, share * size / norm)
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
        return [estimates.finite_numbers(column) for column in self.result.e_data.values()]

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
        return [labelled(o.name, size, error) for o, size, error in named if error > SPOILT * size]
