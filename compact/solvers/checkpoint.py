"""The `checkpoint_file` option: let a killed run go on, and only the same run.

A file holds `so_far`, which is what `load` returns, fingerprints of the `problem`, and a
`position`. That is a state with the errors made so far, from which a new run sets out.
"""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from qutip import Qobj

from ..backend import Complex, Real, fixed_rng
from ..linear.packing import KetPacking, Packed
from ..lowrank.flow import shaped
from ..problem.equation import Equation
from ..problem.factors import Factors
from ..results import files
from ..results.data import LowRank, times
from ..results.sensitivity import Leak
from ..results.state import State
from ..results.warning import warn
from .estimates import entries
from .options import asked
from .recording import Observable, Recording
from .refinement import Refinement
from .run import Run, Start

#: The least seconds between two writes, and the least in units of what a write takes.
_PAUSE, _PAUSE_PER_WRITE = 1.0, 20
#: These options may differ between two attempts at one problem.
_FREE = {"nsteps", "progress_bar", "progress_kwargs", "checkpoint_file", "symmetries"}
_ADVICE = "Delete it, or choose another checkpoint_file."


def _probes(size: int) -> Complex:
    """Return two columns of random numbers. Stored fingerprints depend on exactly these."""
    return (2 * fixed_rng().random((2, size, 1, 2)) - 1).view(complex)[..., 0]


def _fingerprint(operator: Qobj) -> complex:
    return np.vdot(
        _probes(operator.shape[0])[0], times(operator.data, _probes(operator.shape[1])[1])
    )


def _of_equation(equation: Equation, outputs: Real, max_step: float | None) -> Complex:
    """Return a fingerprint of each operator, summed over times that no pulse train avoids."""
    first = outputs[0]
    last = outputs[-1]
    knots = equation.drive.knots
    between = first + (last - first) * (np.arange(1, 65) * 0.5 * (5**0.5 - 1) % 1)
    samples = [outputs, knots[(first < knots) & (knots < last)], between]
    if max_step:
        samples.append(np.linspace(first, last, min(10**5, int((last - first) / max_step)) + 2))
    all_times = np.concatenate(samples)[: 1 if equation.constant else None]
    left, right = _probes(equation.size)
    total = np.zeros(len(equation.operators), complex)
    terms = [{i: np.vdot(left, m @ right) for i, m in own.items()} for own in equation.operators]
    for weight, t in zip(fixed_rng().random(len(all_times)), all_times, strict=True):
        with suppress(Exception):  # That failure belongs to the run, which keeps what it has.
            f = equation.sample(np.array([t]))[0]
            prints = [sum(f[i] * number for i, number in own.items()) for own in terms]
            for place in equation.drive.functions:
                prints[place] = np.vdot(left, equation.function(place, t) @ right)
            total += weight * np.array(prints)
    return total


def _same(a: Any, b: Any) -> bool:
    """Compare within rounding, so that a run can go on with another BLAS or number of threads."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.shape == b.shape and np.allclose(a, b, 1e-9, 1e-14 * abs(a).max(initial=0), True)
    return bool(a == b)


def _chosen(options: Mapping) -> dict:
    return {name: value for name, value in asked(options).items() if name not in _FREE}


class File:
    """The file of one call, whose `problem` has been set. With no path, it does nothing."""

    def __init__(self, options: Mapping):
        path: Any = options.get("checkpoint_file")
        self.path = path and Path(path)
        self.options = options
        self.problem: dict = {}
        self._due, self._usable = (
            0.0,
            False,
        )  # The first write is at once, so a bad path fails early.

    @property
    def due(self) -> bool:
        return bool(self.path) and time.monotonic() >= self._due

    def read(self) -> dict | None:
        """Return the content of the file if there is one, after checking that it is ours."""
        if not (self.path and self.path.exists()):
            return None
        content = files.read(self.path)
        self._usable = True
        if not isinstance(content, dict):
            raise ValueError(
                f"checkpoint_file {self.path} holds a saved result, not a checkpoint. {_ADVICE}"
            )
        saved = content["problem"]
        differing = (
            name for name, now in self.problem.items() if not _same(now, saved.get(name, now))
        )
        if changed := next(differing, "") or self._changed(content):
            raise ValueError(
                f"checkpoint_file {self.path} is from a different problem: {changed} changed. "
                + _ADVICE
            )
        return content

    def _changed(self, content: dict) -> str:
        """Return the name of any further argument that differs from that of the saved call."""
        return ""

    def _write(self, so_far: Any, position: dict) -> None:
        began = time.monotonic()
        try:
            files.write(
                {"so_far": so_far, "problem": self.problem, "position": position}, self.path
            )
        except (OSError, TypeError) as error:
            if not self._usable:
                raise
            warn(f"checkpoint_file {self.path} is out of date: {error}", category=UserWarning)
        self._usable, now = True, time.monotonic()
        self._due = now + max(_PAUSE, _PAUSE_PER_WRITE * (now - began))


class SearchCheckpoint(File):
    """That of a steady state. The `state` is enough, since a few rounds measure all else again."""

    def __init__(self, options: Mapping, equation: Equation, rho0: Qobj | None):
        super().__init__(options)
        if self.path:
            self.problem = {
                "the solver": "steadystate",
                "H, c_ops or args": _of_equation(equation, np.zeros(1), None),
                "rho0": np.array([] if rho0 is None else [_fingerprint(rho0)]),
            }
        content = self.read() or {"so_far": None, "position": {"rounds": 0}}
        self.state = (
            content["so_far"].data.factors if isinstance(content["so_far"], State) else None
        )
        self.rounds = content["position"]["rounds"]

    def write(self, rho: Qobj) -> None:
        if self.path:
            self._write(rho, {"rounds": rho.stats["rounds"]})


class Checkpoint(File):
    """That of a time evolution."""

    def __init__(self, start: Start, outputs: Real, observables: list[Observable], options: dict):
        super().__init__(options)
        self.start = start
        self.observables = observables
        self.anchor = tuple[Any, ...]()
        if self.path:
            equation = start.problem.equation
            max_step = options["max_step"]
            operators = [Qobj(o.largest) for o in observables if o.largest is not None]
            self.problem = {
                "the solver": "mesolve",
                "the dims of rho0": start.rho0.dims,
                "tlist": np.append(np.diff(outputs), outputs[0]),
                "H, c_ops or args": _of_equation(equation, outputs, max_step),
                "rho0": np.array([_fingerprint(start.rho0)]),
                "the operators of e_ops": np.array(list(map(_fingerprint, operators))),
            }

    def read(self) -> dict | None:
        content = super().read()
        return content if content and _migrate(content["position"], self.start) else None

    def _changed(self, content: dict) -> str:
        so_far = content["so_far"]
        last = content["position"].get("last")
        if _chosen(so_far.options) != _chosen(self.options):
            return "options"
        if [f"e_ops[{key!r}]" for key in so_far.e_data] != [o.name for o in self.observables]:
            return "the keys of e_ops"
        # A callable is known by its last value. A clock or a counter differs even from itself.
        for o, column in zip(self.observables, so_far.e_data.values(), strict=True):
            if last and o.largest is None:
                with suppress(TypeError):
                    once, twice = (entries(o(so_far.times[-1], last)) for _ in range(2))
                    if np.array_equal(once, twice) and not _same(once, entries(column[-1])):
                        return "e_ops"
        return ""

    def mark(self, run: Run) -> None:
        """Note a point from which the run can go on. All outputs up to it have been recorded."""
        if self.path:
            self.anchor = run.position()

    def offer(self, recording: Recording, plan: Refinement | None) -> None:
        """Mark the run, and write the file if that is due."""
        self.mark(recording.run)
        if self.due:
            self._store(recording, plan)

    def close(self, recording: Recording, plan: Refinement | None) -> None:
        """Write a last time. A failure must hide neither the result nor an earlier error."""
        if self.anchor:
            with suppress(OSError, TypeError):
                self._store(recording, plan)

    def _store(self, recording: Recording, plan: Refinement | None) -> None:
        way, budget = self.anchor
        dims = self.start.dims
        if not isinstance(state := way.state, Packed):
            state = State.of(LowRank(state), dims)
        else:
            is_ket = isinstance(state.packing, KetPacking)
            state = Qobj(state.dense() if is_ket else state.packing.sparse(state.y), dims=dims)
        errors = {"truncation": budget.lost, "stepping": budget.stepping}
        position = {
            "state": state,
            "budget": {"t": budget.t, "unavoidable": budget.untruncated, **errors},
            "ways": recording.run.ways,
            "plan": plan and asdict(plan),
            "estimates": [np.array(column) for column in recording.estimates],
            "last": recording.last_state,
        }
        self._write(recording.result, position)


def restore(recording: Recording, content: dict) -> None:
    """Give a new run the errors of the saved one, and its recording the outputs up to there."""
    saved = content["so_far"]
    position = content["position"]
    run = recording.run
    result = recording.result
    budget = position["budget"]
    count = np.searchsorted(saved.times, run.budget.t, "right")
    run.budget.origin = saved.times[0]
    run.budget.lost += budget["truncation"]
    run.budget.stepping += budget["stepping"]
    run.budget.untruncated += budget.get("unavoidable", 0.0)
    run.ways = list(dict.fromkeys([*position["ways"], *run.ways]))
    if run.budget.lost and not run.leak and run.start.ket is None:
        run.leak = Leak(run.factors(run.way.state))
    result.times = saved.times[:count]
    result.states = saved.states[:count]
    result._records = saved._records[:count]
    result._final_state = saved._final_state
    result.stats |= saved.stats
    for column, values in zip(result.e_data.values(), saved.e_data.values(), strict=True):
        column += values[:count]
    lacking = [np.zeros((count, *shape)) for shape in recording.shapes]  # From an earlier release.
    for column, values in zip(recording.estimates, position.get("estimates", lacking), strict=True):
        column += list(values[:count])
    recording.last_state = position.get("last")


def _migrate(position: dict, start: Start) -> bool:
    """Bring the position of an earlier release up to date. Return whether a run can go on from it.

    The whole way of release 0.2 stored a vector that only its own code could unpack.
    """
    ledger = position.get("ledger")
    if ledger and "whole" in position:
        return False
    position.setdefault("budget", ledger)
    position.setdefault("ways", ["moving"])
    state: Any = position.get("state", position.get("eigenstates") or position.get("variables"))
    if isinstance(state, files.Variables):  # The printed form's B follows z.
        squares = shaped(state.rest, {block: (z.shape[1],) * 2 for block, z in state.z.items()})
        spectra = {block: np.linalg.eigh(B) for block, B in squares.items()}
        state = Factors.of(state.basis, {b: (state.z[b] @ V, p) for b, (p, V) in spectra.items()})
    elif ledger and ledger.get("whole"):  # In release 0.1, each block was then one of ρ.
        state = Factors.of(state.basis, {b: np.linalg.eigh(z)[::-1] for b, z in state.z.items()})
    if isinstance(state, Factors):
        ket = start.ket is not None
        state = (
            state.columns() * state.weights**0.5 if ket else State.of(LowRank(state), start.dims)
        )
    position["state"] = state if isinstance(state, Qobj) else Qobj(state, dims=start.dims)
    return True
