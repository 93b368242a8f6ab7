"""The `checkpoint_file` option: let a killed run go on, and only the same run."""

import time
import zlib
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from inspect import getclosurevars
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo

from . import operators, storage
from .core.arrays import Complex, Real, noise
from .core.driver import Anchor, Driver
from .core.factors import Factors
from .core.generator import Generator
from .core.ledger import Ledger
from .core.lindbladian import sandwiches
from .core.settings import Settings
from .result import Result
from .states import LowRank

_PAUSE = (
    1.0  # Seconds between writes, at least. Writing also takes at most a twentieth of the time.
)


def best_effort() -> suppress:
    """For a last write, whose failure must hide neither the result nor an earlier error."""
    return suppress(OSError, TypeError)


def _probes(size: int) -> Complex:
    return noise(np.random.default_rng(0), 2, size, 1)


def describe(
    generator: Generator, settings: Settings, rho0: Qobj | None, times: Real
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
    if settings.max_step:
        count = min(10**5, int((times[-1] - times[0]) / settings.max_step))
        samples = np.append(samples, np.linspace(times[0], times[-1], count + 2))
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
        "rho0": np.array(_numbers(rho0, times)),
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
                    f"checkpoint_file {self.path} is from a different problem: "
                    f"{name} changed. {advice}"
                )
        return content

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, so_far: Any, position: dict[str, Any]) -> None:
        began = time.monotonic()
        storage.write({"so_far": so_far, "problem": self.problem, "position": position}, self.path)
        self._due = time.monotonic() + max(_PAUSE, 20 * (time.monotonic() - began))


def _numbers(value: Any, times: Real, depth: int = 0) -> list[complex]:
    """A fingerprint of a state or an e_op. A function's covers its code and its operators."""
    if isinstance(value, QobjEvo):
        return [sum(_numbers(value(t), times)[0] for t in times[:: 1 + len(times) // 50])]
    if isinstance(value, Qobj):
        left, right = _probes(value.shape[0])[0], _probes(value.shape[1])[1]
        if isinstance(value.data, LowRank):
            return [np.vdot(left, value.data.factors.apply(right))]
        return [np.vdot(left, operators.sparse(value, "e_ops") @ right)]
    if isinstance(value, int | float | complex):
        return [value]
    if isinstance(value, partial):
        return [
            x
            for part in (value.func, *value.args, *value.keywords.values())
            for x in _numbers(part, times, depth)
        ]
    if not isinstance(value, FunctionType) or depth > 1:
        return []
    code = value.__code__
    used = [*getclosurevars(value).nonlocals.values(), *map(value.__globals__.get, code.co_names)]
    # Numbers in variables are left out: they may be counters that the function itself advances.
    used = [
        *code.co_consts,
        *(value.__defaults__ or ()),
        *(x for x in used if isinstance(x, Qobj | FunctionType)),
    ]
    text = zlib.crc32(code.co_code + " ".join(code.co_names).encode())
    return [text, *(x for part in used for x in _numbers(part, times, depth + 1))]


class RunCheckpoint:
    """The checkpoint of a time evolution. With no path, it does nothing."""

    def __init__(
        self, path: storage.PathLike | None, driver: Driver, result: Result, times: Real, rho0: Qobj
    ) -> None:
        self.driver, self.result, self.times, self.file = driver, result, times, None
        if path is not None:
            e_ops = [x for e_op in result.e_ops.values() for x in _numbers(e_op.op, times)]
            problem = {"the solver": "mesolve", "the dims of rho0": rho0.dims}
            self.file = Checkpoint(
                path,
                problem
                | describe(driver.generator, driver.settings, rho0, times)
                | {
                    "e_ops": np.array(e_ops, complex),
                    "the keys of e_ops": list(result.e_ops),
                    "what is stored": [
                        result.options["store_states"],
                        result.options["store_final_state"],
                    ],
                },
            )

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
