"""The `checkpoint_file` option: let a killed run go on, and only the same run.

A file holds `so_far`, which is what `load` returns, fingerprints of the `problem`, and a
`position`. That is a state with the errors made so far, from which a new run sets out. For
`steadystate` it is only the number of rounds.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from qutip import Qobj

from ..backend import Complex, fixed_rng
from ..linear import Packed
from ..problem import COARSEST, Equation, Factors
from ..results import Leak, LowRank, State, multiplied, warn
from ..stepping import between
from ..storage import read, write
from .estimates import numbers_in
from .evolution import as_factors
from .options import asked
from .recording import Recording
from .run import Start

#: The least seconds between two writes, and the least in units of what a write takes.
_PAUSE, _PAUSE_PER_WRITE = 1.0, 20
#: These options may differ between two attempts at one problem, so both are read without them.
_FREE = dict.fromkeys(
    ["nsteps", "progress_bar", "progress_kwargs", "checkpoint_file", "symmetries", "device"]
)
#: The format's names for the three kinds of error.
_ERRORS = "truncation", "stepping", "unavoidable"


def _probes(size: int) -> Complex:
    """Return two columns of random numbers. Stored fingerprints depend on exactly these."""
    return (2 * fixed_rng().random((2, size, 1, 2)) - 1).view(complex)[..., 0]


def _fingerprint(operator: Qobj) -> complex:
    """Return the operator's matrix element between two random vectors."""
    left, right = map(_probes, operator.shape)
    return np.vdot(left[0], multiplied(operator.data, right[1]))


def _of_equation(equation: Equation, outputs: Any, max_step: float = 0) -> Complex:
    """Return a fingerprint of each operator, summed over times that no pulse train avoids."""
    first = outputs[0]
    last = outputs[-1]
    span = last - first
    golden = first + span * (np.arange(1, 65) * (5**0.5 - 1) / 2 % 1)
    samples = [outputs, between(equation.drive.knots, first, last), golden]
    if max_step:
        samples.append(np.linspace(first, last, min(100_000, int(span / max_step)) + 2))
    times = np.concatenate(samples)[: 1 if equation.constant else None]
    left, right = _probes(equation.size)
    found = np.zeros(len(equation.operators), complex)
    for weight, t in zip(fixed_rng().random(len(times)), times):
        with suppress(Exception):  # That failure belongs to the run, which keeps what it has.
            found += [weight * np.vdot(left, matrix @ right) for matrix in equation.matrices(t)]
    return found


class File:
    """The file of one call. With no path, it does nothing.

    Attributes
    ----------
    saved : dict or None
        What an earlier attempt at the same call has left. `describe` returns its fingerprints.
    """

    saved: Any = None
    _due = 0.0  # The first write is at once, so that a bad path fails early.

    def __init__(self, options: dict, describe: Callable):
        self.path = options.get("checkpoint_file", "")
        if not self.path:
            return
        self.problem = describe()
        if Path(self.path).exists():
            self.saved = read(self.path)
            if not isinstance(self.saved, dict):
                self._refuse("holds a saved result, not a checkpoint")
            for name, now in self.problem.items():
                self.require_same(name, now, self.saved["problem"].get(name, now))

    def _refuse(self, reason: str) -> None:
        raise ValueError(
            f"checkpoint_file {self.path} {reason}. Delete it, or choose another checkpoint_file."
        )

    def require_same(self, name: str, now: Any, before: Any) -> None:
        """Refuse the file if this part of the call has changed.

        Arrays may differ by rounding, so that a run can go on with another BLAS or other threads.
        """
        if isinstance(now, np.ndarray):
            least = 1e-14 * abs(now).max(initial=0)
            same = now.shape == np.shape(before) and np.allclose(now, before, 1e-9, least, True)
        else:
            same = now == before
        if not same:
            self._refuse(f"is from a different problem: {name} changed")

    @property
    def due(self) -> bool:
        """Whether there is a file, and it is time to write it again."""
        return self.path and perf_counter() >= self._due

    def write(self, so_far: Any, **position: Any) -> None:
        """Store this. Once the file has been of use, a failure is only warned about."""
        if not self.path:
            return
        began = perf_counter()
        try:
            write({"so_far": so_far, "problem": self.problem, "position": position}, self.path)
        except (OSError, TypeError) as error:
            if not (self.saved or self._due):
                raise
            warn(f"checkpoint_file {self.path} is out of date: {error}", category=UserWarning)
        now = perf_counter()
        self._due = now + max(_PAUSE, _PAUSE_PER_WRITE * (now - began))


def of_search(equation: Equation, rho0: Qobj | None) -> dict:
    """Return the fingerprints of a call of `steadystate`."""
    return {
        "the solver": "steadystate",
        "H, c_ops or args": _of_equation(equation, [0]),
        "rho0": np.array([_fingerprint(rho0)] if rho0 else []),
    }


class Checkpoint(File):
    """The checkpoint file of a time evolution."""

    #: The last position from which the run can go on. All outputs up to it have been recorded.
    anchor: Any

    def __init__(self, start: Start, observables: list):
        options = start.settings.options
        super().__init__(
            options,
            lambda: {
                "the solver": "mesolve",
                "the dims of rho0": start.rho0.dims,
                "tlist": np.append(np.diff(start.times), start.t),
                "H, c_ops or args": _of_equation(start.equation, start.times, options["max_step"]),
                "rho0": np.array([_fingerprint(start.rho0)]),
                "the operators of e_ops": np.array(
                    [_fingerprint(Qobj(o.largest)) for o in observables if o.is_operator]
                ),
            },
        )
        if not self.saved:
            return
        so_far = self.saved["so_far"]
        self.position = self.saved["position"]
        self.require_same("options", asked(options | _FREE), asked(so_far.options | _FREE))
        self.require_same("the keys of e_ops", [o.key for o in observables], list(so_far.e_data))
        # A callable is known by its last value. A clock or a counter differs even from itself.
        for o in observables:
            if (last := self.position.get("last")) and not o.is_operator:
                with suppress(TypeError):
                    once, twice = (numbers_in(o(so_far.times[-1], last)) for _ in range(2))
                    if np.array_equal(once, twice):
                        self.require_same("e_ops", once, numbers_in(so_far.e_data[o.key][-1]))
        _migrate(self.position, start)

    def store(self, recording: Recording) -> None:
        """Write the `anchor`, and what is recorded so far."""
        way, budget = self.anchor
        run = recording.run
        if isinstance(state := way.state, Packed):
            packing, y = state
            state = Qobj(packing.dense(y) if packing.is_ket else packing.sparse(y), run.start.dims)
        else:
            state = State.of(LowRank(state), run.start.dims)
        self.write(
            recording.result,
            state=state,
            budget=dict(zip(_ERRORS, budget.errors), t=budget.t),
            ways=run.ways,
            plan=recording.plan and vars(recording.plan),
            estimates=list(map(np.array, recording.estimates)),
            last=recording.last_state,
        )

    def restore(self, recording: Recording) -> None:
        """Give a new run the errors of the saved one, and its recording the outputs up to there."""
        saved = self.saved["so_far"]
        position = self.position
        run = recording.run
        budget = run.budget
        result = recording.result
        count = np.searchsorted(saved.times, position["done"], "right")
        budget.origin = saved.times[0]
        errors = [position["budget"].get(name, 0) for name in _ERRORS]
        budget.lost, budget.stepping, budget.untruncated = budget.errors + errors
        if sum(errors) > budget.tol and not (recording.plan or run.settings.chosen):
            # Release 0.1 did not lower its tolerance for a tight atol or rtol.
            run.settings.tol = budget.tol = COARSEST
        run.ways = list(dict.fromkeys(position.get("ways", ["moving"]) + run.ways))
        if budget.lost and not (run.leak or run.start.is_ket):
            run.leak = Leak(as_factors(run.way.state))
        result._final_state = saved._final_state
        result.stats |= saved.stats
        lacking = np.zeros((count, 3)), [0 * recording.table] * count  # From an earlier release.
        ours = *result.columns, *recording.estimates
        for column, values in zip(ours, [*saved.columns, *position.get("estimates", lacking)]):
            column.extend(values[:count])
        recording.last_state = position.get("last")


def _migrate(position: Any, start: Start) -> None:
    """Give the position of an earlier release the `state` and the `budget` that ours have.

    The whole way of release 0.2 stored a vector that only its own code could unpack. Such a run
    keeps its outputs, and evolves the initial state again to reach the next.
    """
    ledger = position.get("ledger", {})
    position["done"] = position.setdefault("budget", ledger)["t"]
    state = position.get("state", position.get("eigenstates") or position.get("variables"))
    if ledger.get("whole"):  # In release 0.1, each block was then one of ρ.
        state = Factors(state.basis, state.z.map(len).map(np.eye)).rotated(state.z)
    elif ledger and "whole" in position:
        state = start.rho0
        position["budget"] = {"t": start.t}
    elif len(getattr(state, "rest", ())):  # The printed form's B follows z.
        state = state.rotated(state.p.map(np.diag).like(state.rest))
    if isinstance(state, Factors):
        state = (
            state.columns() * state.weights**0.5
            if start.is_ket
            else State.of(LowRank(state), start.dims)
        )
    position["state"] = state if isinstance(state, Qobj) else Qobj(state, start.dims)
