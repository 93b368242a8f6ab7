"""The `checkpoint_file` option: let a killed run go on, and only the same run."""

import time
import warnings
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from qutip import Qobj

from ..evolution.budget import Ledger
from ..evolution.loop import Anchor, Driver
from ..kernels.arrays import Real
from ..objects.result import Result
from ..objects.states import factors_of
from ..space.basis import Basis
from ..space.factors import Factors
from . import fingerprints, storage

# Seconds between writes, at least. Writing also takes at most a twentieth of the time.
_PAUSE = 1.0


def best_effort() -> suppress:
    """For a last write, whose failure must hide neither the result nor an earlier error."""
    return suppress(OSError, TypeError)


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-10, atol=0)
    return bool(a == b)


def _same_basis(a: Basis, b: Basis) -> bool:
    """`Basis.same_as` within rounding, since the file may come from another machine.

    The same symmetries in another order would give the sectors other numbers.
    """
    arrays = ([basis.labels, *vars(basis.orbits).values()] for basis in (a, b))
    return all(map(_same, *arrays))


class Checkpoint:
    """A file of `so_far` (what `load` returns), the `problem`, and the solver's `position`."""

    def __init__(self, path: storage.PathLike, problem: dict[str, Any]) -> None:
        self.path, self.problem = Path(path), problem
        self._due = 0.0  # The first write comes at once, so that a bad path fails early.

    def read(self, basis: Basis) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        content = storage.read(self.path)
        advice = "Delete it, or choose another checkpoint_file."
        if not isinstance(content, dict):
            raise ValueError(
                f"checkpoint_file {self.path} holds a saved result, not a checkpoint. {advice}"
            )
        changed = [k for k, v in self.problem.items() if not _same(v, content["problem"].get(k))]
        saved = content["position"].get("variables") or factors_of(content["so_far"])
        if not _same_basis(saved.layout.basis, basis):
            changed.append("options['symmetries'] or the blocks")
        if changed:
            raise ValueError(
                f"checkpoint_file {self.path} is from a different problem: "
                f"{changed[0]} changed. {advice}"
            )
        return content

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def write(self, so_far: Any, position: dict[str, Any]) -> None:
        began = time.monotonic()
        storage.write({"so_far": so_far, "problem": self.problem, "position": position}, self.path)
        self._due = time.monotonic() + max(_PAUSE, 20 * (time.monotonic() - began))


class RunCheckpoint:
    """The checkpoint of a time evolution. With no path, it does nothing."""

    def __init__(
        self, path: storage.PathLike | None, driver: Driver, result: Result, times: Real, rho0: Qobj
    ) -> None:
        self.driver, self.result, self.times, self.file = driver, result, times, None
        if path is not None:
            e_ops, self._used = fingerprints.of_e_ops((e.op for e in result.e_ops.values()), times)
            problem = {"the solver": "mesolve", "the dims of rho0": rho0.dims}
            self.file = Checkpoint(
                path,
                problem
                | fingerprints.of_problem(driver.generator, driver.settings, rho0, times)
                | {
                    "e_ops": e_ops,
                    "the keys of e_ops": list(result.e_ops),
                    "what is stored": [
                        result.options["store_states"],
                        result.options["store_final_state"],
                    ],
                },
            )

    def resume(self) -> int:
        """Restore the driver and the result; return the number of outputs already there."""
        content = self.file.read(self.driver.generator.basis) if self.file else None
        if content is None:
            return 0
        saved, position = content["so_far"], content["position"]
        if not _same(self._used, position.get("used by e_ops", self._used)):
            warnings.warn(
                "A variable that e_ops uses has changed since checkpoint_file was written. The "
                f"outputs up to t = {position['ledger']['t']:g} are from its old value. If it "
                "affects them, delete the file.",
                stacklevel=4,
            )
            self._used = position["used by e_ops"]  # So that a later attempt warns too.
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
            position = {"variables": variables, "ledger": asdict(ledger)}
            self.file.write(self.result, position | {"used by e_ops": self._used})

    def offer(self) -> None:
        if self.file and self.file.due:
            self.write()

    def rescue(self) -> None:
        with best_effort():
            self.write()
