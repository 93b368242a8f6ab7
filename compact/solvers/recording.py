"""From the outputs of a run to a result: states, expectation values and their errors."""

from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo, expect
from scipy.sparse import csr_array

from ..backend import Real
from ..problem.coefficients import Contents
from ..problem.equation import norm_bound, sparse
from ..problem.factors import Factors
from ..problem.reading import require_dims, require_linear
from ..results.data import LowRank
from ..results.result import Result
from ..results.sensitivity import Leak, Sensitivity
from . import estimates
from .estimates import Values
from .evolution import Output
from .run import Run

#: The leak is sampled again whenever the lost weight or a value has changed by this factor.
_CHANGED = 3


class Observable:
    """One entry of e_ops.

    Attributes
    ----------
    matrix : sparse matrix or None
        A constant operator, which is evaluated without making a Qobj of the state.
    largest : sparse matrix or None
        Any ordinary operator, at the time at which it is largest.
    scales : array or float
        Its norm at each time, over that of `largest`.
    """

    def __init__(self, key: Any, e_op: Any, H: QobjEvo, times: Real):
        self.name = f"e_ops[{key!r}]"
        self.e_op = e_op
        self.matrix: csr_array | None = None
        self.largest: csr_array | None = None
        self.scales: Real | float = 1.0
        if isinstance(e_op, Qobj | QobjEvo):
            if not e_op.isoper:
                raise TypeError(f"{self.name} must be an operator, not of type {e_op.type!r}.")
            require_dims(self.name, e_op, H)
        if isinstance(e_op, QobjEvo):
            require_linear(self.name, e_op)
            parts = [
                [part[0], Contents(part[1]).mended] if isinstance(part, list) else part
                for part in e_op.to_list()
            ]
            if all(isinstance(part, Qobj) or isinstance(part[0], Qobj) for part in parts):
                self.e_op = QobjEvo(parts, compress=False)
            norms = np.array([np.linalg.norm(sparse(self.e_op(t), self.name).data) for t in times])
            self.largest = sparse(self.e_op(times[norms.argmax()]), self.name)
            self.scales = norms / (norms.max() or 1)
        elif isinstance(e_op, Qobj) and not isinstance(e_op.data, LowRank):
            self.matrix = self.largest = sparse(e_op, self.name)

    def __call__(self, t: float, state: Qobj) -> Any:
        if not isinstance(self.e_op, Qobj | QobjEvo):
            return self.e_op(t, state)
        operator = self.e_op if isinstance(self.e_op, Qobj) else self.e_op(t)
        if not isinstance(state.data, LowRank):
            return expect(operator, state)
        value = state.data.mean(operator.data)  # The solver judges its error, so it must not warn.
        return value.real if operator.isherm else value


class Recording:
    """Fills a result from the outputs of a run.

    With `judging`, what a callable passes to `qutip.expect` is noted, and not warned about.
    """

    def __init__(self, result: Result, observables: list[Observable], run: Run, judging: bool):
        self.result, self.observables, self.run, self.judging = result, observables, run, judging
        stored = result.options["store_states"]
        self.storing = not observables if stored is None else stored
        self.matrices = [o.matrix for o in observables if o.matrix is not None]
        result.stats["top_level_weight"] = {}
        #: For each output: the two kinds of low-rank error, ...
        self.errors: list[Real] = []
        #: ... the `Sensitivity` of each observable, ...
        self.sensitivities: list[Real] = []
        #: ... and the worst relative error that `qutip.expect` has reported inside each callable.
        self.reports: list[Real] = []
        self.estimates = self.errors, self.sensitivities, self.reports
        self.shapes = (2,), (len(observables), len(Sensitivity._fields)), (len(observables),)
        #: The state of the last output, if that was made.
        self.last_state: Qobj | None = None
        self._leak: Leak | None = None
        self._sensitivity = np.zeros(self.shapes[1])
        self._sampled_at = np.zeros(1 + len(self.matrices))

    def _sample_leak(self, output: Output, means: Real, last: bool) -> None:
        """Bring the sensitivities up to date, if the run has changed much."""
        now = np.abs([output.errors[0], *means])
        before = self._sampled_at
        changed = ((now > _CHANGED * before) | (before > _CHANGED * now)).any()
        if isinstance(output.state, Factors) and (last or changed):
            self.run.look_at_leak(output.t, output.state)
            self._sampled_at = now
        if (leak := self.run.leak) and leak is not self._leak:
            self._leak, self._sensitivity = leak, self._sensitivity.copy()
            for i, observable in enumerate(self.observables):
                if observable.largest is not None:
                    self._sensitivity[i] = leak.sensitivity(observable.largest)

    def add(self, output: Output, last: bool) -> None:
        """Enter one output. Nothing is entered if a callable fails."""
        result = self.result
        run = self.run
        trace = self.run.start.trace
        means = output.state.expect(self.matrices) * trace
        if run.truncated:
            self._sample_leak(output, means, last)
        keeping = result.options["store_final_state"] and (
            last or isinstance(output.state, Factors)
        )
        needed = self.storing or keeping or len(means) < len(self.observables)
        state = run.qobj(output) if needed else None
        remaining = iter(means.tolist())
        values = []
        reports = np.zeros(len(self.observables))
        for i, observable in enumerate(self.observables):
            if observable.matrix is not None:
                values.append(next(remaining).real if observable.e_op.isherm else next(remaining))
                continue
            run.siblings.reports = found = [0.0] if self.judging and output.errors[0] else None
            try:
                values.append(observable(output.t, state))
            finally:
                run.siblings.reports = None
                reports[i] = max(found or [0.0])

        result.times.append(output.t)
        result._records.append((output.state.rank, output.chi * trace, output.errors.sum() * trace))
        for column, value in zip(result.e_data.values(), values, strict=True):
            column.append(value)
        if self.storing:
            result.states.append(state)
        elif keeping:
            result._final_state = state
        self.last_state = state
        self.errors.append(output.errors[:2])
        self.sensitivities.append(self._sensitivity)
        self.reports.append(reports)
        if max(dims := run.problem.dims) >= estimates.LARGE:
            tops = result.stats["top_level_weight"]
            now = estimates.top_level_weight(output.state.populations(), dims)
            tops |= {site: max(tops.get(site, 0.0), now[site]) for site in now}

    @property
    def spent(self) -> Real:
        """[kind, time]: the weight lost up to each output, and the errors of low-rank steps."""
        return np.transpose(self.errors)

    def judged(self) -> list[Values | None]:
        """Return an estimate for each observable, for a state of unit trace. Some have none."""
        expect_tol = self.run.settings.expect_tol
        found = list[Values | None]()
        sensitivities = np.transpose(self.sensitivities, (1, 2, 0))
        reports = np.array(self.reports)
        for i, (o, column) in enumerate(
            zip(self.observables, self.result.e_data.values(), strict=True)
        ):
            if not self.run.truncated:
                found.append(None)
            elif o.largest is None:
                unknown = np.inf if expect_tol else 0.0
                found.append(estimates.of_callable(o.name, column, unknown + reports[:, i]))
            else:
                numbers = np.array(column, complex) / self.run.start.trace
                own = Sensitivity(*sensitivities[i] * o.scales)
                found.append(
                    estimates.of_operator(
                        o.name, numbers, o.largest, own, self.spent, not expect_tol
                    )
                )
        return found

    def expect_errors(self, judged: list[Values | None]) -> Real:
        """Return the largest error of each operator, with what untruncated steps may add."""
        rest = 2 * self.run.budget.untruncated
        errors = [
            np.nan
            if o.largest is None
            else rest * norm_bound(o.largest) + (values.errors.sum(axis=0).max() if values else 0)
            for o, values in zip(self.observables, judged, strict=True)
        ]
        return self.run.start.trace * np.array(errors)
