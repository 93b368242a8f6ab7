"""One evolution as the user sees it: from QuTiP's objects, to states and `stats`."""

from typing import Any

import numpy as np
from qutip import Qobj
from scipy.sparse import csr_array

from ..backend import Real, inf
from ..problem import Equation, Factors, NeedsQutip, Problem, Settings, impurity, require_dims
from ..results import LowRank, State, hermitian, warn
from ..stepping import own_share
from .estimates import DEFAULT_AIM, Values, of_levels
from .evolution import Evolution, Output, as_factors

#: Up to this dimension an untruncated state is an ordinary dense one.
LARGEST_DENSE = 1024


class Start(Problem):
    """The problem that a checked `rho0` poses, for the output `times`.

    With `kets`, a ket stays one.

    Attributes
    ----------
    trace : float
        By which the state is divided for the run.
    is_ket : bool
        Whether it stays a ket, with its phase.
    errors : array
        Those that the state brings from earlier runs, for unit trace.
    """

    sectors_from = 1000  # In an evolution, their overhead outweighs their gain below that.

    def __init__(self, equation: Equation, rho0: Any, times: Any, settings: Settings, kets: bool):
        if isinstance(rho0, Qobj) and (rho0.issuper or rho0.isoperket):
            raise NeedsQutip(f"rho0 must be a ket or a density matrix, not of type {rho0.type!r}.")
        state = hermitian(rho0, "rho0")
        require_dims("rho0", rho0, equation.dims)
        if state is None:
            raise NeedsQutip(
                "rho0 is not Hermitian, so it is not a positive operator with a factor."
            )
        self.rho0 = rho0
        self.times = times
        self.settings = settings
        self.t = times[0]
        self.trace = float(state.trace().real)
        if not self.trace > 0:
            raise NeedsQutip(f"rho0 is not a positive operator: its trace is {self.trace:g}.")
        self.is_ket = kets and rho0.isket
        self.dims = rho0._dims if self.is_ket else equation.dims
        bound = np.nan_to_num(getattr(rho0, "stats", {}).get("error_bound", 0))
        self.errors = getattr(rho0.data, "errors", np.array([0, 0, bound])) / self.trace
        # A truncation that did not keep to sectors has broken any symmetry.
        broken = self.errors[0] and not state.basis.orbits.element.any()
        seek = not (settings.low_rank_only or self.is_ket or broken)
        super().__init__(equation, state / self.trace, settings, times, seek)

    def moved_to(self, state: Qobj, t: float) -> "Start":
        """Return the start of a resumed run, from its state of unit trace at time t."""
        start = Start(self.equation, state, [t], self.settings, self.is_ket)
        start.rho0 = self.rho0
        start.times = self.times
        start.trace = self.trace
        start.errors = self.errors
        return start


class Run(Evolution):
    """An evolution whose outputs become QuTiP's objects."""

    #: Whether a missed tolerance has been warned about, or is not to be.
    quiet = False

    def qobj(self, output: Output) -> Qobj:
        """Return the state of an output, with the trace or the norm of the initial state."""
        start = self.start
        state = output.state
        errors = (output.errors + start.errors) * start.trace
        small = start.is_ket or (self.equation.size <= LARGEST_DENSE and not errors[0])
        if isinstance(state, Factors) or not small:
            leak = self.leak or getattr(start.rho0.data, "leak", None)
            rho = State.of(
                LowRank(as_factors(state).scaled(start.trace), None, errors, leak), start.dims
            )
            rho.data.join(self.siblings)
        else:
            scale = start.trace**0.5 if start.is_ket else start.trace
            rho = Qobj(state.packing.dense(scale * state.y), start.dims, copy=False)
        rho.stats = {"error_bound": float(sum(errors))}
        return rho

    @property
    def obstacle(self) -> str:
        """What keeps the rank down, if anything does."""
        if self.way.name != "whole":
            if self.way.rule.out_of_memory:
                return "there is no memory for more states"
            if max(self.peak_rank, self.way.rank) >= self.settings.cap < self.equation.size:
                return f"the rank is capped by {'rank' if self.settings.rank else 'max_rank'}"
        return ""

    def report(self, output: Output) -> None:
        """Bring `stats` up to this output, and warn once if it misses the tolerance."""
        bound = float(sum(output.errors))
        rank = output.state.rank
        tol = self.settings.tol
        self.stats |= {
            **self.counts,
            "way": ", ".join(self.ways),
            "method": self.way.method,
            "rank": rank,
            "peak_rank": max(self.peak_rank, rank),
            "error_bound": bound * self.start.trace,
        }
        if tol < inf:
            self.stats["tol"] = tol if self.settings.chosen else bound
        if bound > tol and not self.quiet:
            self.quiet = True
            cause = self.obstacle or "the time steps cannot reach it"
            if output.errors[2] > bound - tol:
                cause = "rounding adds up to more, with rates this high for this long"
            warn(
                f"The tolerance is not met from t = {output.t:g} on, at rank {rank}: {cause}. "
                "error_bound still holds."
            )

    def levels(self, spent: Real, chained: bool) -> Values | None:
        """Judge the subsystems' populations in the state of the last look at the leak."""
        if not (self.leak and self.settings.default_accuracy and spent[0, -1]):
            return None
        duration = self.t - self.budget.origin
        share = 1.0
        if chained and self.way.name != "whole":
            share = own_share(impurity(self.leak.state.weights), self.way.noise_rate * duration)
        damping = [csr_array(c) * duration**0.5 for c in self.equation.matrices(self.t)[1:]]
        return of_levels(self.leak, self.equation.sites, spent, share, damping)

    def step(self, t: float) -> Output:
        """Go to one time, with no end in sight. Go again if the state's rare levels need that."""
        position = self.position()
        lost = self.budget.lost
        output = self._reach(t)
        if levels := self.levels(np.eye(2, 1), False):
            allowed = DEFAULT_AIM / levels.error
            repeat = self.budget.lost - lost > allowed and self._ceilings()[0] > 2 * allowed
            self.limits = [[allowed], [inf]]
            if repeat:
                self.restore(position)
                output = self._reach(t)
        return output

    def _reach(self, t: float) -> Output:
        """Go to the time t, look at the leak there, and return the output."""
        (output,) = filter(None, self.through(np.array([t]), False))
        if isinstance(output.state, Factors):
            self.look_at_leak(output)
        return output
