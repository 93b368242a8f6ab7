"""From the outputs of a run to a result: states, expectation values and their errors."""

from functools import cache
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo, expect

from ..backend import Real, inf, norm, require_memory
from ..problem import Contents, Factors, norm_bound, require_dims, require_linear, sparse
from ..results import Result, Sensitivity, State
from .estimates import LARGE, of_callable, of_operator, top_level_weight
from .evolution import Output
from .run import Run

#: The leak is sampled again whenever the lost weight or a value has changed by this factor.
_CHANGED = 3


class Observable:
    """One entry of e_ops, for the output `times`.

    Attributes
    ----------
    is_operator, is_constant : bool
        Whether it is an ordinary operator, and a constant one. That needs no Qobj of the state.
    largest : sparse matrix
        Such an operator, at the time at which it is largest.
    scales : array or float
        Its norm at each time, over that of `largest`.
    """

    scales: Any = 1

    def __init__(self, key: Any, e_op: Any, dims: Any, times: Any):
        self.key = key
        self.e_op = e_op
        self.name = name = f"e_ops[{key!r}]"
        if isinstance(e_op, Qobj | QobjEvo):
            if not e_op.isoper:
                raise TypeError(f"{name} must be an operator, not of type {e_op.type!r}.")
            require_dims(name, e_op, dims)
        self.is_operator = self.is_constant = isinstance(e_op, Qobj) and not isinstance(e_op, State)
        if self.is_constant:
            self.largest = sparse(e_op, name)
        elif isinstance(e_op, QobjEvo):
            self.is_operator = True
            require_linear(name, e_op)
            self.e_op = e_op = Contents(e_op).mended
            norms = np.array([norm(sparse(e_op(t), name).data) for t in times])
            self.largest = sparse(e_op(times[norms.argmax()]), name)
            self.scales = norms / (norms.max() or 1)

    def __call__(self, t: float, state: Qobj) -> Any:
        """Return the expectation value at time t, or what a callable makes of the state."""
        operator = self.e_op(t) if isinstance(self.e_op, QobjEvo) else self.e_op
        if not isinstance(operator, Qobj):
            return operator(t, state)
        if not isinstance(state, State):
            return expect(operator, state)
        value = state.data.mean(operator.data)  # The solver judges its error, so it must not warn.
        return value.real if operator.isherm else value


class Recording:
    """Fills a result from the outputs of a run.

    Under a `plan`, what a callable passes to `qutip.expect` is noted, and not warned about.

    Attributes
    ----------
    table : array [observable, field]
        The present `Sensitivity` of each, and then the worst relative error that `qutip.expect`
        has reported inside it.
    estimates : two lists
        The errors of the run at each output, and that table.
    last_state : Qobj or None
        The state of the last output, if that was made.
    """

    last_state = _leak = None
    _sampled_at: Real = 0

    def __init__(self, result: Result, observables: list, run: Run, plan: Any):
        self.result = result
        self.observables = observables
        self.run = run
        self.plan = plan
        stored = result.options["store_states"]
        self.storing = not observables if stored is None else stored
        if self.storing:  # Each has at least one column.
            count = len(run.start.times)
            require_memory(
                16 * count * run.basis.size,
                f"Storing {count} states",
                "Give e_ops, or fewer times.",
            )
        self.matrices = matrices = [o.largest for o in observables if o.is_constant]
        self._measures = cache(lambda packing: list(map(packing.measure, matrices)))
        result.stats["top_level_weight"] = {}
        self.table = np.zeros((len(observables), len(Sensitivity._fields) + 1))
        self.estimates: Any = [], []

    def _sample_leak(self, output: Output, means: Real, last: bool) -> None:
        """Bring the sensitivities up to date, if the run has changed much."""
        run = self.run
        now = np.abs([output.errors[0], *means])
        changed = (now > _CHANGED * self._sampled_at) | (self._sampled_at > _CHANGED * now)
        if isinstance(output.state, Factors) and (last or any(changed)):
            run.look_at_leak(output)
            self._sampled_at = now
        if self._leak is not run.leak:
            self._leak = run.leak
            for row, o in zip(self.table, self.observables):
                if o.is_operator:
                    row[:-1] = run.leak.sensitivity(o.largest)

    def add(self, output: Output) -> None:
        """Enter one output. Nothing is entered if a callable fails."""
        result = self.result
        run = self.run
        trace = run.start.trace
        t, held, chi, errors = output
        last = len(result.times) + 1 == len(run.start.times)
        if truncated := isinstance(held, Factors):
            means = trace * held.expect(self.matrices)
        else:
            means = trace * np.array([measure(held.y) for measure in self._measures(held.packing)])
        if run.leak:
            self._sample_leak(output, means, last)
        keeping = result.options["store_final_state"] and (last or truncated)
        needed = self.storing or keeping or len(means) < len(self.observables)
        state = run.qobj(output) if needed else None
        remaining = iter(means.tolist())
        values = []
        for row, o in zip(self.table, self.observables):
            if o.is_constant:
                values.append(next(remaining).real if o.e_op.isherm else next(remaining))
                continue
            reports = [0]
            if self.plan and errors[0]:
                run.siblings.reports = reports
            try:
                values.append(o(float(t), state))
            finally:
                run.siblings.reports = None
            row[-1] = max(reports)
        result.times.append(float(t))
        result._records.append((held.rank, chi * trace, errors.sum() * trace))
        lists = *result.e_data.values(), *self.estimates
        for column, value in zip(lists, [*values, errors, self.table.copy()]):
            column.append(value)
        if self.storing:
            result.states.append(state)
        elif keeping:
            result._final_state = state
        self.last_state = state
        if max(dims := run.equation.dims.as_list()[0]) >= LARGE:
            tops = result.stats["top_level_weight"]
            for site, weight in top_level_weight(held.populations(), dims).items():
                tops[site] = max(tops.get(site, 0.0), weight)

    @property
    def spent(self) -> Real:
        """[kind, time]: the weight lost up to each output, and the errors of low-rank steps."""
        return np.transpose(self.estimates[0])[:2]

    def judged(self) -> list:
        """Return the `Values` of those observables that have an estimate, for unit trace.

        Enter the largest error of each operator, with what untruncated steps may add. Under
        `expect_tol`, the change since the last run takes its place where that is smaller.
        """
        run = self.run
        trace = run.start.trace
        expect_tol = run.settings.expect_tol
        tables = np.dstack(self.estimates[1])  # [observable, field, time]
        found = []
        errors = []
        for o, column, table in zip(self.observables, self.result.e_data.values(), tables):
            if o.is_operator:
                numbers = np.array(column, complex) / trace
                own = Sensitivity(*table[:-1] * o.scales)
                values = run.leak and of_operator(
                    o.name, numbers, o.largest, own, self.spent, not expect_tol
                )
                error = 2 * run.budget.untruncated * norm_bound(o.largest)
                error += values.error if values else 0
            else:
                values = run.leak and of_callable(o.name, column, inf if expect_tol else table[-1])
                error = np.nan
            if values:
                found.append(values)
                if expect_tol and self.plan.previous:
                    error = np.fmin(error, max(self.plan.changes(values, self.spent)))
            errors.append(trace * error)
        self.result.expect_error = np.array(errors)
        return found
