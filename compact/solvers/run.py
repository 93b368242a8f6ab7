"""One evolution as the user sees it: from QuTiP's objects, to states and `stats`."""

import time
from functools import partial
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo

from ..backend import Real
from ..linear.packing import Packed
from ..lowrank import accuracy
from ..lowrank.moving import MovingBasis
from ..problem.equation import Equation, NeedsQutip
from ..problem.factors import Factors, impurity
from ..problem.problem import Problem
from ..problem.reading import require_dims
from ..problem.settings import Settings
from ..results.data import LowRank, Siblings
from ..results.measures import hermitian
from ..results.state import State
from ..results.warning import warn
from . import estimates
from .evolution import SMALL, Evolution, Limits, Output
from .options import use_symmetries
from .refinement import DEFAULT_AIM

#: Up to this dimension an untruncated state is an ordinary dense one.
_LARGEST_DENSE = 1024


class Start:
    """A checked initial state, with the `Problem` that it poses.

    Attributes
    ----------
    trace : float
        By which the state is divided for the run.
    ket : array or None
        The normalised ket, if it is to stay one.
    errors : array
        Those that the state brings from earlier runs, for unit trace.
    """

    def __init__(
        self,
        H: QobjEvo,
        equation: Equation,
        rho0: Any,
        times: Real,
        settings: Settings,
        options: dict,
        kets: bool,
    ):
        if isinstance(rho0, Qobj) and (rho0.issuper or rho0.isoperket):
            raise NeedsQutip(f"rho0 must be a ket or a density matrix, not of type {rho0.type!r}.")
        state = hermitian(rho0, "rho0")
        require_dims("rho0", rho0, H)
        if state is None:
            raise NeedsQutip(
                "rho0 is not Hermitian, so it is not a positive operator with a factor."
            )
        self.rho0 = rho0
        self.t = float(times[0])
        self.trace = float(state.trace().real)
        if not self.trace > 0:
            raise NeedsQutip(f"rho0 is not a positive operator: its trace is {self.trace:g}.")
        state = state.normalised() if isinstance(state, Factors) else state / self.trace
        self.ket = rho0.full() / self.trace**0.5 if kets and rho0.isket else None
        self.dims = H._dims if self.ket is None else rho0._dims
        bound = np.nan_to_num(getattr(rho0, "stats", {}).get("error_bound", 0.0))
        self.errors = getattr(rho0.data, "errors", np.array([0, 0, bound])) / self.trace
        self.problem = Problem(
            equation, state, H.dims[0], min(settings.tol, settings.step_tolerance)
        )
        seek = not settings.low_rank_only and self.ket is None
        use_symmetries(self.problem, options, H, times, seek)
        self._again = partial(Start, H, equation, settings=settings, options=options, kets=kets)

    def moved_to(self, state: Qobj, t: float) -> "Start":
        """Return the start of a resumed run, from its state of unit trace at time t."""
        start = self._again(state, np.array([t]))
        start.rho0 = self.rho0
        start.trace = self.trace
        start.errors = self.errors
        return start


class Run(Evolution):
    """An evolution whose outputs become QuTiP's objects. It starts with the error `mismatch`."""

    def __init__(
        self,
        start: Start,
        settings: Settings,
        mismatch: float,
        limits: Limits | None = None,
        small: float = SMALL,
    ):
        began = time.perf_counter()
        super().__init__(start.problem, settings, start.t, start.ket, limits, small)
        self.budget.untruncated += mismatch
        self.start = start
        self.siblings = Siblings()
        #: Whether a missed tolerance has been warned about, or is not to be.
        self.quiet = False
        self.stats: dict = {
            "solver": "Low-rank Master Equation Evolution",
            "num_collapse": len(start.problem.equation.jumps),
            "blocks": len(self.basis.blocks),
            "preparation time": time.perf_counter() - began,
            "run time": 0.0,
        }

    def qobj(self, output: Output) -> Qobj:
        """Return the state of an output, with the trace or the norm of the initial state."""
        start, state = self.start, output.state
        errors = (output.errors + start.errors) * start.trace
        small = start.ket is not None or (start.rho0.shape[0] <= _LARGEST_DENSE and not errors[0])
        if isinstance(state, Packed) and small:
            scale = start.trace if start.ket is None else start.trace**0.5
            rho = Qobj(state.dense() * scale, dims=start.dims, copy=False)
        else:
            state = self.factors(state)
            state = state.weighted(state.weights * start.trace)
            leak = self.leak or getattr(start.rho0.data, "leak", None)
            rho = State.of(LowRank(state, None, errors, leak, self.siblings), start.dims)
        rho.stats = {"error_bound": float(errors.sum())}
        return rho

    @property
    def obstacle(self) -> str:
        """What keeps the rank down, if anything does."""
        if not isinstance(self.way, MovingBasis):
            return ""
        if self.way.rule.out_of_memory:
            return "there is no memory for more states"
        cap = self.settings.cap or np.inf
        if max(self.counts["peak_rank"], self.way.rank) >= cap < self.problem.equation.size:
            return "the rank is capped by " + ("rank" if self.settings.rank else "max_rank")
        return ""

    def report(self, output: Output, tol_given: bool) -> None:
        """Bring `stats` up to this output, and warn once if it misses the tolerance."""
        bound = float(output.errors.sum())
        rank = output.state.rank
        tol = self.settings.tol
        self.stats |= {name: self.counts[name] for name in ("steps", "rejected", "evaluations")}
        self.stats |= {
            "way": ", ".join(self.ways),
            "method": self.way.method,
            "rank": rank,
            "peak_rank": max(self.counts["peak_rank"], rank),
            "error_bound": bound * self.start.trace,
        }
        if tol < np.inf:
            self.stats["tol"] = tol if tol_given else bound
        if bound > tol and not self.quiet:
            self.quiet, cause = True, self.obstacle or "the time steps cannot reach it"
            if output.errors[2] > bound - tol:
                cause = "rounding adds up to more, with rates this high for this long"
            warn(
                f"The tolerance is not met from t = {output.t:g} on, at rank {rank}: {cause}. "
                "error_bound still holds."
            )

    def levels(self, spent: Real, chained: bool) -> estimates.Values | None:
        """Judge the subsystems' populations in the state of the last look at the leak."""
        if not (self.leak and self.settings.default_accuracy and spent[0, -1]):
            return None
        duration = self.budget.t - self.budget.origin
        share = 1.0
        if chained and isinstance(self.way, MovingBasis):
            weights = self.leak.state.weights
            share = accuracy.own_share(impurity(weights), self.way.noise_rate * duration)
        damping = [c[0] * duration**0.5 for c in self.problem.equation.at(self.budget.t).jumps]
        return estimates.of_levels(self.leak, self.problem.dims, spent, share, damping)

    def step(self, t: float) -> Output:
        """Go to one time, with no end in sight. Go again if the state's rare levels need that."""
        position = self.position()
        lost = self.budget.lost
        output = self._reach(t)
        if levels := self.levels(np.array([[1.0], [0.0]]), False):
            allowed = DEFAULT_AIM / levels.errors.sum()
            repeat = self.budget.lost - lost > allowed and self._ceilings()[0] > 2 * allowed
            self.limits = Limits(np.array([t]), np.array([[allowed], [np.inf]]))
            if repeat:
                self.restore(position)
                output = self._reach(t)
        return output

    def _reach(self, t: float) -> Output:
        (output,) = filter(None, self.through(np.array([t]), False))
        if isinstance(output.state, Factors):
            self.look_at_leak(t, output.state)
        return output
