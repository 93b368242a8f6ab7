"""`mesolve` and `MESolver`: QuTiP's interface to the low-rank time evolution."""

import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qutip import Qobj, QobjEvo

from ..evolution.loop import Driver, Output
from ..files.checkpoint import RunCheckpoint
from ..kernels import memory, threads
from ..kernels.arrays import Real
from ..objects import operators, states
from ..objects.result import ProgressBar, Result
from ..space import preparation
from . import options as option_checks
from .checks import AccuracyWarning, checked_times, require_state


def mesolve(
    H: Any,
    rho0: Qobj,
    tlist: ArrayLike,
    c_ops: Any = None,
    e_ops: Any = None,
    args: dict[str, Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve the Lindblad equation with a density matrix of adaptive low rank.

    Parameters
    ----------
    H : Qobj, QobjEvo, or anything that QobjEvo takes
        The Hermitian Hamiltonian.
    rho0 : Qobj
        A ket or a positive operator; also an earlier low-rank result, or `lrtdvp.state(z, B)`.
    tlist : array_like
        The output times, in order. The evolution starts at the first.
    c_ops : one operator or a list, in any of the forms of H, optional
        The jump operators. With none, a ket evolves into kets, as in QuTiP.
    e_ops : Qobj, QobjEvo or f(t, state), or a list or dict of these, optional
        What to evaluate at each output time.
    args : dict, optional
        Arguments of the time-dependent coefficients.
    options : dict, optional
        The main ones follow; docs/reference.md has them all.

        - ``tol``: the trace distance to the exact state allowed over the whole run (1e-3).
        - ``rank``, ``max_rank``: a fixed rank; a cap on the adaptive one.
        - ``symmetries``: commuting unitaries that permute basis states, up to phases.
        - ``checkpoint_file``: a file from which a killed run goes on.
        - ``eps_max``, ``eps_min``, ``control``, ``checkpoint_interval``: the paper's threshold
          rule, in place of ``tol``.
        - ``equations``: ``"factor"`` or ``"printed"``, with ``pinv``, ``pinv_atol``, ``pinv_rtol``.
        - ``stepper``, ``blocks``: override the automatic choices.
        - QuTiP's own, such as ``max_step``, ``store_states`` and ``progress_bar``.

    Returns
    -------
    qutip.Result
        With the further arrays ``rank``, ``chi`` and ``error_bound``. If the run is interrupted
        or fails, the exception carries what was computed, as ``partial_result``.
    """
    times = checked_times(tlist)
    H, *jumps = operators.read(H, c_ops, args, times)
    solver = MESolver(H, jumps, options=options)
    solver._kets_stay_kets = not jumps
    return solver.run(rho0, times, e_ops=e_ops)


class MESolver:
    """A reusable low-rank solver, with the `run`, `start` and `step` of `qutip.MESolver`.

    Parameters
    ----------
    H : Qobj or QobjEvo
    c_ops : Qobj, QobjEvo or a list of these, optional
    options : dict, optional
        As for `mesolve`. Changes to the attribute ``options`` apply from the next `run` or `start`.

    Attributes
    ----------
    stats : dict
        Counts of the work done so far, with the present ``rank`` and ``error_bound``.
    """

    name = "lrtdvp"
    _kets_stay_kets = False

    def __init__(
        self, H: Qobj | QobjEvo, c_ops: Any = None, *, options: Mapping[str, Any] | None = None
    ) -> None:
        jumps = c_ops if isinstance(c_ops, list | tuple) else [] if c_ops is None else [c_ops]
        if not all(isinstance(operator, Qobj | QobjEvo) for operator in (H, *jumps)):
            raise TypeError("H and each of c_ops must be a Qobj or a QobjEvo.")
        self._options = option_checks.checked(options)
        H, *jumps = operators.read(H, jumps)
        self._operators = operators.Operators(H, jumps)
        self._driver: Driver | None = None
        self.stats: dict[str, Any] = {}

    @property
    def options(self) -> dict[str, Any]:
        return self._options

    @options.setter
    def options(self, changes: Mapping[str, Any] | None) -> None:
        """As in QuTiP, assigning keeps the entries that it does not name. None resets one."""
        self._options = option_checks.checked({**self._options, **(changes or {})})

    def _begin(self, rho0: Qobj, times: Real) -> Driver:
        self._options = option_checks.checked(self._options)
        settings, H = option_checks.settings(self.options), self._operators.H
        require_state(rho0, H)
        unitaries = operators.unitaries(self.options.get("symmetries", []), self._operators)
        self._driver, self._warned, self._time = None, False, float(times[0])
        self._ket = self._kets_stay_kets and rho0.isket
        self._dims = rho0._dims if self._ket else H._dims
        rho, self._trace = states.initial(rho0)
        samples = times[np.unique(np.linspace(0, len(times) - 1, 100).astype(int))]
        generator, state, dropped = preparation.prepare(
            self._operators.equation, rho, settings, unitaries, samples
        )
        assert state is not None
        if self._ket:  # Diagonalising has cost the ket its phase.
            phase = np.vdot(state.columns(), rho0.full())
            state = type(state)(state.layout, state.z * phase / abs(phase), state.weights)
        driver = Driver(generator, settings, H.dims[0], keep_phase=self._ket)
        driver.begin(state, self._time, dropped)
        driver.choose_stepper(self._time, driver.ledger.energy)
        self._driver = driver
        self.stats = {
            "solver": "Low-rank Master Equation Evolution",
            "num_collapse": len(self._operators.equation.jumps),
            "blocks": int(np.count_nonzero(generator.basis.dimensions)),
            "run time": 0.0,
        }
        return driver

    def _deliver(self, driver: Driver, t: float, output: Output) -> Qobj:
        """Turn an output into a Qobj, and keep `stats` and the user informed."""
        ledger, tol, self._time = driver.ledger, driver.settings.tol, t
        self.stats.update(
            method="exponential" if ledger.exponential else "explicit",
            steps=ledger.steps,
            rejected=ledger.rejected,
            evaluations=ledger.evaluations,
            rank=output.state.layout.rank,
            peak_rank=ledger.peak_rank,
            error_bound=float(output.bound * self._trace),
        )
        if not self._warned and (ledger.out_of_memory or (tol and output.bound > tol)):
            if ledger.out_of_memory:
                cause = "there is no memory for more states"
            elif ledger.peak_rank == driver.settings.cap or ledger.steps == 0:
                cause = "it is capped by " + ("rank" if driver.settings.rank else "max_rank")
            else:
                cause = "the time steps or the regularised inverse cannot reach it"
            self._warned = True
            warnings.warn(
                f"The tolerance is not met from t = {t:g} on, at rank {self.stats['rank']}: "
                f"{cause}. error_bound still holds.",
                AccuracyWarning,
                stacklevel=4,
            )
        state = output.state.scaled(self._trace)
        if self._ket:
            return Qobj(state.columns() * state.weights**0.5, dims=self._dims)
        return states.State.of(state, self._dims)

    def _update(self, args: dict[str, Any] | None) -> None:
        if args:
            self._operators.update(args)
            if self._driver and not self._operators.equation.constant:
                self._driver.interrupt()

    def _new_result(self, e_ops: Any) -> Result:
        try:
            result = Result(e_ops, self.options, solver=self.name)
        except TypeError as error:
            raise TypeError(f"e_ops must hold Qobj, QobjEvo or callables: {error}") from error
        for key, e_op in result.e_ops.items():
            if isinstance(e_op.op, Qobj | QobjEvo):
                name = f"e_ops[{key!r}]"
                if not e_op.op.isoper:
                    raise TypeError(f"{name} must be an operator, not of type {e_op.op.type!r}.")
                operators.require_dims(name, e_op.op, self._operators.H)
                if isinstance(e_op.op, Qobj) and e_op.op.dtype is not states.LowRank:
                    operators.sparse(e_op.op, name)
        return result

    def run(
        self,
        state0: Qobj,
        tlist: ArrayLike,
        *,
        e_ops: Any = None,
        args: dict[str, Any] | None = None,
    ) -> Result:
        """Evolve `state0` from ``tlist[0]``. Arguments and result are those of `mesolve`."""
        began, times = time.perf_counter(), checked_times(tlist)
        self._options = option_checks.checked(self._options)
        result = self._new_result(e_ops)
        self._update(args)
        with threads.claimed():
            driver = self._begin(state0, times)
            checkpoint = RunCheckpoint(
                self.options.get("checkpoint_file"), driver, result, times, state0
            )
            storing = self.options["store_states"] or (
                self.options["store_states"] is None and not result.e_ops
            )
            done = checkpoint.resume()
            progress = ProgressBar(self.options, len(times) - 1)
            try:
                outputs = driver.evolve(times[done:], final=True, between_steps=checkpoint.offer)
                for i, output in enumerate(outputs, done):
                    if storing and (i == done or output.state.layout.rank > self.stats["rank"]):
                        # At first, all states at the starting rank. Later ranks may fall again.
                        count = len(times) - done if i == done else 1
                        advice = "Pass e_ops, or fewer times."
                        memory.require(
                            count * output.state.z.nbytes, f"Storing {count} more states", advice
                        )
                    state = self._deliver(driver, times[i], output)
                    result._record(
                        float(times[i]),
                        state,
                        self.stats["rank"],
                        output.chi * self._trace,
                        self.stats["error_bound"],
                    )
                    for _ in range(i if i == done else 1):
                        progress.update(self.stats["rank"])
            except BaseException as error:
                result._truncate(len(result._records))
                error.partial_result = result  # type: ignore[attr-defined]
                error.add_note(
                    f"This exception's `partial_result` has {len(result.times)} outputs."
                )
                checkpoint.rescue()
                raise
            finally:
                progress.finish()
                self.stats["run time"] = time.perf_counter() - began
                result.stats.update(self.stats)
            checkpoint.write()
        return result

    def start(self, state0: Qobj, t0: float) -> None:
        """Set the state and the time from which `step` goes on."""
        if self.options.get("checkpoint_file"):
            raise ValueError(
                "options['checkpoint_file'] needs `run`. With `step`, use lrtdvp.save."
            )
        with threads.claimed():
            self._begin(state0, checked_times([t0], "t0"))

    def step(self, t: float, *, args: dict[str, Any] | None = None, copy: bool = True) -> Qobj:
        """Evolve to `t` and return the state. New `args` apply from the previous time on.

        All steps together stay within ``tol``. `copy` has no effect: states are never reused.
        """
        if self._driver is None:
            raise RuntimeError("The `start` method must be called first.")
        began, driver = time.perf_counter(), self._driver
        times = checked_times([self._time, t], "t")
        self._update(args)
        with threads.claimed():
            try:
                (output,) = driver.evolve(times[1:], final=False)
            except BaseException:
                driver.restore(driver.anchor)  # The stepper may have been left halfway.
                self._time = max(self._time, driver.ledger.t)
                raise
        self.stats["run time"] += time.perf_counter() - began
        return self._deliver(driver, float(t), output)
