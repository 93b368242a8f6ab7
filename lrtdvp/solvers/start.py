"""The initial state of an evolution, as the user gives it."""

from typing import Any

import numpy as np
from qutip import Qobj

from ..problem import Equation, NeedsQutip, Problem, Settings, require_dims
from ..results import hermitian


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

    def __init__(self, equation: Equation, rho0: Any, times: Any, settings: Settings, kets: bool):
        if isinstance(rho0, Qobj) and (rho0.issuper or rho0.isoperket):
            raise NeedsQutip(f"rho0 must be a ket or a density matrix, not of type {rho0.type!r}.")
        state = hermitian(rho0, "rho0")
        require_dims("rho0", rho0, equation.dims)
        if state is None:
            raise NeedsQutip(
                "rho0 is not Hermitian, so it is not a positive operator with a factor."
            )
        self.rho0, self.times, self.settings = rho0, times, settings
        self.t = float(times[0])
        self.trace = float(state.trace().real)
        if not self.trace > 0:
            raise NeedsQutip(f"rho0 is not a positive operator: its trace is {self.trace:g}.")
        self.is_ket = kets and rho0.isket
        self.dims = rho0._dims if self.is_ket else equation.dims
        bound = np.nan_to_num(getattr(rho0, "stats", {}).get("error_bound", 0))
        self.errors = getattr(rho0.data, "errors", np.array([0, 0, bound])) / self.trace
        super().__init__(equation, state / self.trace, min(settings.tol, settings.step_tolerance))
        self.use_symmetries(settings, times, not (settings.low_rank_only or self.is_ket))

    def moved_to(self, state: Qobj, t: float) -> "Start":
        """Return the start of a resumed run, from its state of unit trace at time t."""
        start = Start(self.equation, state, [t], self.settings, self.is_ket)
        start.rho0, start.times = self.rho0, self.times
        start.trace, start.errors = self.trace, self.errors
        return start
