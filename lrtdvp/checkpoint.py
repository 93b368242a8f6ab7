"""The `checkpoint_file` option: let a killed run go on, and only the same run."""

import time
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo

from . import operators, storage
from .core.arrays import Complex, Real, noise
from .core.driver import Anchor, Driver
from .core.factors import Factors
from .core.generator import Generator
from .core.ledger import Ledger
from .core.lindbladian import Term, sandwiches
from .core.settings import Settings
from .result import Result

_PAUSE = (
    1.0  # Seconds between writes, at least. Writing also takes at most a twentieth of the time.
)


def best_effort() -> suppress:
    """For a last write, whose failure must hide neither the result nor an earlier error."""
    return suppress(OSError, TypeError)


def _probes(size: int) -> Complex:
    return noise(np.random.default_rng(0), 2, size, 1)


def describe(
    generator: Generator, settings: Settings, start: Factors | None, times: Real
) -> dict[str, Any]:
    """What identifies a problem, under the names of the arguments that decide it.

    These are fingerprints compared within rounding, not hashes, so that a run can go on with
    another BLAS or thread count.
    """
    equation, probes = generator.equation, _probes(generator.basis.size)
    # Output times, tabulated times, and some in between that no regular pulse train avoids.
    between = times[0] + (times[-1] - times[0]) * (np.arange(1, 65) * 0.5 * (5**0.5 - 1) % 1)
    samples = np.concatenate(
        [times, equation.knots[(times[0] < equation.knots) & (equation.knots < times[-1])], between]
    )
    mixture = np.random.default_rng(0).random(len(samples))
    total = 0j
    matrix = sandwiches(equation.operators, *probes)
    for weight, t in zip(mixture, samples[:1] if equation.constant else samples, strict=False):
        # A later failure of a coefficient belongs to the run, which keeps what it has by then.
        with suppress(Exception):
            if equation.snapshot:
                total += (
                    weight * sandwiches(equation.snapshot(t).operators, *probes).toarray()[:, 0]
                )
            else:
                total += weight * (matrix @ equation.coefficients(t))
    return {
        "tlist": np.append(np.diff(times), times[0]),
        "H, c_ops or args": np.atleast_1d(total),
        "rho0": np.atleast_1d(0 if start is None else np.vdot(probes[0], start.apply(probes[1]))),
        "options": asdict(replace(settings, nsteps=None)),
        "options['symmetries']": [generator.basis.orbits.order, *generator.basis.heights.tolist()],
    }


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-10, atol=0)
    return bool(a == b)


class Checkpoint:
    """A file of `so_far` (what `load` returns), the `problem`, and the solver's `position`."""

    def __init__(self, path: storage.PathLike, problem: dict[str, Any]) -> None:
        self.path, self.problem = Path(path), problem
        self._due = 0.0  # The first write comes at once, so that a bad path fails early.

    def read(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        content = storage.read(self.path)
        advice = "Delete it, or choose another checkpoint_file."
        if not isinstance(content, dict):
            raise ValueError(
                f"checkpoint_file {self.path} holds a saved result, not a checkpoint. {advice}"
            )
        for name, value in self.problem.items():
            if not _same(value, content["problem"].get(name)):
                raise ValueError(
                    f"checkpoint_file {self.path} is from a different problem: {name} changed. {advice}"
                )
        return content

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, so_far: Any, position: dict[str, Any]) -> None:
        began = time.monotonic()
        storage.write({"so_far": so_far, "problem": self.problem, "position": position}, self.path)
        self._due = time.monotonic() + max(_PAUSE, 20 * (time.monotonic() - began))


def _describe_e_op(e_op: Any, t: float) -> complex:
    if isinstance(e_op, Qobj | QobjEvo):
        matrix = operators.sparse(e_op if isinstance(e_op, Qobj) else e_op(t), "e_ops")
        return complex(sandwiches([[Term(matrix)]], *_probes(matrix.shape[0])).sum())
    return 0j


class RunCheckpoint:
    """The checkpoint of a time evolution. With no path, it does nothing."""

    def __init__(
        self,
        path: storage.PathLike | None,
        driver: Driver,
        result: Result,
        times: Real,
        trace: float,
    ) -> None:
        self.driver, self.result, self.times, self.file = driver, result, times, None
        if path is not None:
            start = driver.equations.state(driver.y).scaled(trace)
            e_ops = [e_op.op for e_op in result.e_ops.values()]
            names = [getattr(e_op, "__qualname__", type(e_op).__name__) for e_op in e_ops]
            problem = describe(driver.generator, driver.settings, start, times) | {
                "the solver": "mesolve",
                "e_ops": np.array([_describe_e_op(e_op, times[-1]) for e_op in e_ops]),
                "the list of e_ops": [list(result.e_ops), names],
                "what is stored": [
                    result.options["store_states"],
                    result.options["store_final_state"],
                ],
            }
            self.file = Checkpoint(path, problem)

    def resume(self) -> int:
        """Restore the driver and the result; return the number of outputs already there."""
        content = self.file.read() if self.file else None
        if content is None:
            return 0
        saved, position = content["so_far"], content["position"]
        point, ledger = position["variables"], Ledger(**position["ledger"])
        layout = type(point.layout)(self.driver.generator.basis, point.layout.ranks)
        self.driver.restore(Anchor(layout, point.z, ledger))
        result = self.result
        result.times, result.states, result._records = saved.times, saved.states, saved._records
        result._final_state = saved._final_state
        for key, values in saved.e_data.items():
            result.e_data[key].extend(values)
        # Outputs past the anchor come again, from the same steps.
        result._truncate(int(np.searchsorted(self.times[:-1], ledger.t, side="right")))
        return len(result.times)

    def write(self) -> None:
        if self.file:
            layout, y, ledger = self.driver.anchor
            variables = Factors(layout, y, np.ones(layout.rank))
            self.file.write(self.result, {"variables": variables, "ledger": asdict(ledger)})

    def offer(self) -> None:
        if self.file and self.file.due:
            self.write()

    def rescue(self) -> None:
        with best_effort():
            self.write()
