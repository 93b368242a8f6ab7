"""⟨A(t) B(t + τ) C(t)⟩ from a given state, by two time evolutions.

CρA is not positive, but it is a block of the positive matrix SρS†, where S stacks C on A†. That is
a state of the system with one idle qubit added, and the solver evolves it like any other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from scipy.sparse import csr_array, vstack

from ..backend import Complex, Mask, Real, dagger, inf
from ..problem import UNDERFLOW, Columns, Factors, parallel, sparse
from ..results import SPOILT, LowRank, Result, State, hermitian, warn
from .channel import with_register
from .mesolve import MESolver
from .options import LEAST_TOL, settings_of
from .regression import warn_of_error

#: The least and the most that is left of the bound from one pass to the next.
_RUNGS = 1e-3, 1 / 4


@dataclass
class TwoTimes:
    """`evos` are H and the jump operators. `chain` has A, B and C, each a Qobj if constant."""

    evos: list
    chain: list
    options: dict

    def _run(self, levels: int, start: Qobj, times: Real, e_ops: list) -> Result:
        """Evolve a state that has a register of so many levels, or ρ itself if there are none."""
        options = self.options | {"store_states": not levels, "store_final_state": False}
        H, *jumps = self.evos
        if levels:  # The kicks may break any symmetry.
            H, *jumps = (with_register(evo, np.eye(levels)) for evo in self.evos)
            options["symmetries"] = None
        solver = MESolver(H, jumps, options=options)
        solver._ceiling = max(self.ceiling, LEAST_TOL)
        return solver.run(start, times, e_ops=e_ops)

    def all(
        self, state0: Qobj, times: Real, delays: Real, wanted: Mask, tol: float, mapping: Callable
    ) -> Complex:
        """Return the array [t, τ] to `tol` of its largest value, with zeros where not `wanted`.

        Both evolutions are repeated at lower tolerances until their errors allow that, or until two
        passes agree.
        """
        A, B, C = self.chain
        # These make the first run heed the small part of ρ(t) that the kicks select.
        e_ops = [A * A.dag(), C.dag() * C, A * B * C]
        evolves = times[-1] > times[0]
        before: Any = inf
        self.ceiling = tol / 2
        while True:
            run = self._run(0, state0, times, e_ops)
            tasks = zip(
                times, run.states if evolves else repeat(state0), map(delays.compress, wanted)
            )
            rows, errors, runs = zip(*mapping(self._row, list(tasks)))
            values = 0j * wanted
            values[wanted] = np.concatenate(rows)
            largest = abs(values).max()
            # The correlation goes as the root of the weight that each kick selects.
            scales = np.append(largest / 2 / (np.abs(run.expect[:2]).max(1) + UNDERFLOW), 1)
            error = max(errors) + max(scales * run.expect_error) * evolves
            runs = run.stats, *filter(None, runs)
            # Whole matrices get small values right, far below their bound.
            whole = all(stats["way"] == "whole" for stats in runs)
            if whole or error < SPOILT * largest or not largest:
                error = min(error, abs(values - before).max())
            bound = max(stats["error_bound"] for stats in runs)
            if error <= tol * largest or not LEAST_TOL < self.ceiling >= bound:
                break
            before = values
            self.ceiling = bound * np.clip(tol * largest / error / 2, *_RUNGS)
        if error > tol * largest and not whole:
            warn_of_error(error, largest, tol, settings_of(self.options).cap < inf)
        elif isinstance(state0, State) and state0.data.errors[0]:
            error = max(scales * [state0.data.error_of(_at(op, times[0]))[0] for op in e_ops])
            if error > tol * largest:
                warn(
                    f"The truncation of state0 may have moved this correlation by {error:.2g}, "
                    f"where its largest value is {largest:.2g}. Compute state0 with a lower tol."
                )
        return values

    def _row(self, task: tuple) -> tuple:
        """Return the row of one time, state and delays, its error, and the `stats` of any run."""
        t, state, delays = task
        A, B, C = self.chain
        rho = hermitian(state)
        kicks = _at(C, t), _at(A.dag(), t)
        weights = [_kicked(rho, kick).trace().real for kick in kicks]
        if min(weights) <= 0 or not len(delays):
            return 0 * delays, 0, None
        levels = 1 if parallel(*kicks) else 2  # If they are parallel, CρA is itself positive.
        start = _kicked(rho, vstack([kicks[i] / weights[i] ** 0.5 for i in range(levels)], "csr"))
        if not isinstance(start, Factors):
            start = Columns.of(start).plain()
        measured = with_register(B, np.eye(levels, k=1 - levels))
        # The errors of ρ may have left negative weight, which a faint kick makes large.
        start = State.of(LowRank(start.above(0).normalised()), measured._dims)
        run = self._run(levels, start, t + delays, [measured])
        scale = levels * np.prod(weights) ** 0.5
        return scale * run.expect[0], scale * run.expect_error[0], run.stats


def _at(operator: Any, t: float) -> csr_array:
    """Return the matrix of a Qobj or a QobjEvo at time t."""
    return sparse(QobjEvo(operator)(t))


def _kicked(rho: Any, kick: Any) -> Any:
    """Return KρK†, for factors or a sparse matrix."""
    if isinstance(rho, Factors):
        return Factors.plain(kick @ rho.columns(), rho.weights)
    return kick @ rho @ dagger(kick)
