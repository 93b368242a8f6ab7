"""⟨A(t) B(t + τ) C(t)⟩ from a given state, by two time evolutions.

CρA is not positive, but it is a block of the positive matrix SρS†, where S stacks C on A†. That is
a state of the system with one idle qubit added, and the solver evolves it like any other.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from qutip import Qobj, QobjEvo
from scipy.sparse import csr_array, vstack

from ..backend import Complex, Mask, Real, dagger
from ..lowrank.accuracy import COARSEST
from ..problem.equation import NeedsQutip, norm_bound, parallel, sparse
from ..problem.factors import Factors
from ..results.data import LowRank
from ..results.measures import hermitian
from ..results.result import Result
from ..results.sensitivity import SPOILT
from ..results.state import State
from ..results.warning import warn
from .channel import with_register
from .mesolve import MESolver
from .options import LEAST_TOL
from .regression import ROUNDING, warn_of_error

#: The least and the most by which the tolerance falls from one pass to the next.
_RUNGS = 1 / 4, 1e-3
#: A kick that selects less than this share of a dense state has found only rounding.
_ROUNDING = 1e-14


class TwoTimes:
    """H and the jump operators as `evos`, with A, B and C as `chain`, at these checked options."""

    def __init__(self, evos: list[QobjEvo], chain: list[QobjEvo], options: dict[str, Any]) -> None:
        self.evos, self.chain, self.ceiling = evos, chain, COARSEST
        self.options = options | {"store_states": False, "store_final_state": False}
        self._solvers: dict[int, tuple[MESolver, Any]] = {}

    def all(
        self,
        state0: Qobj,
        times: Real,
        delays: Real,
        wanted: Mask,
        tol: float,
        mapping: Callable[..., Any],
    ) -> Complex:
        """Return the array [t, τ], to `tol` of its largest value, with zeros where it is not `wanted`."""
        (A, B, C), before, self.ceiling = self.chain, np.inf, tol / 2
        solver = MESolver(
            self.evos[0],
            self.evos[1:],
            options=self.options | {"store_states": True, "progress_bar": ""},
        )
        # These make the run heed the small part of ρ(t) that the kicks select.
        e_ops = [op(0) if op.isconstant else op for op in (A * A.dag(), C.dag() * C, A * B * C)]
        while True:
            run = self._run(solver, state0, times, e_ops)
            states = run.states if (moves := times[-1] > times[0]) else [state0] * len(times)
            rows = mapping(
                self._row,
                [
                    (t, rho, t + delays[own])
                    for t, rho, own in zip(times, states, wanted, strict=True)
                ],
            )
            values, (parts, errors, runs) = np.zeros(wanted.shape, complex), zip(*rows, strict=True)
            values[wanted], runs = (
                np.concatenate(parts),
                [*filter(None, runs), *[run.stats] * int(moves)],
            )
            # The correlation goes as the root of the weight that each kick selects.
            largest, weights = np.abs(values).max(), np.abs(run.expect[:2]).max(axis=1) + 1e-300
            inherited = max(
                run.expect_error[2], largest * (run.expect_error[:2] / weights).max() / 2
            )
            error, whole = (
                max(errors) + inherited * moves,
                all(own["way"] == "whole" for own in runs),
            )
            resolved = whole or error < SPOILT * largest or not largest
            if error <= tol * largest or (
                resolved and np.abs(values - before).max() <= tol * largest
            ):
                break
            bound = max(own["error_bound"] for own in runs)
            if self.ceiling <= LEAST_TOL or bound > self.ceiling:
                if not whole:  # Whole matrices get small values right, far below their bound.
                    capped = self.options.keys() & {"rank", "max_rank"}
                    warn_of_error(error, largest, tol, "the rank is capped" if capped else ROUNDING)
                break
            before, self.ceiling = values, bound * np.clip(tol * largest / error / 2, *_RUNGS[::-1])
        if isinstance(state0, State) and state0.data.errors[0]:
            errors = [
                state0.data.error_of(sparse(op if isinstance(op, Qobj) else op(times[0]), "a_op"))[
                    0
                ]
                for op in e_ops
            ]
            if (
                error := max(errors[2], largest * (errors[:2] / weights).max() / 2)
            ) > tol * largest:
                warn(
                    f"The truncation of state0 may have moved this correlation by {error:.2g}, where "
                    f"its largest value is {largest:.2g}. Compute state0 with a lower tol."
                )
        return values

    def _run(self, solver: MESolver, start: Qobj, times: Real, e_ops: list[Any]) -> Result:
        solver._ceiling = max(self.ceiling, LEAST_TOL)
        return solver.run(start, times, e_ops=e_ops)

    def _row(self, task: tuple[float, Qobj, Real]) -> tuple[Complex, float, dict[str, Any]]:
        """Return the row of one time and state, its error, and the `stats` of any run."""
        (t, rho, times), (A, B, C) = task, self.chain
        held, kicks = hermitian(rho), [sparse(C(t), "c_op"), dagger(sparse(A(t), "a_op")).tocsr()]
        weights = [_kicked(held, kick).trace().real for kick in kicks]
        if min(weights) <= 0 or not len(times):
            return np.zeros(len(times), complex), 0.0, {}
        levels = 2 - parallel(*kicks)  # If they are parallel, CρA is itself positive.
        if levels not in self._solvers:
            H, *jumps = (with_register(evo, np.eye(levels)) for evo in self.evos)
            options = {name: value for name, value in self.options.items() if name != "symmetries"}
            measured = with_register(B(0) if B.isconstant else B, np.eye(levels, k=1 - levels))
            self._solvers[levels] = MESolver(H, jumps, options=options), measured
        solver, measured = self._solvers[levels]
        start = _kicked(held, vstack([kicks[i] / weights[i] ** 0.5 for i in range(levels)], "csr"))
        start = (
            State.of(LowRank(start), measured._dims)
            if isinstance(start, Factors)
            else Qobj(start, dims=measured._dims)
        )
        try:
            run = self._run(solver, start, times, [measured])
        except NeedsQutip:
            if (
                min(w / norm_bound(kick) ** 2 for w, kick in zip(weights, kicks, strict=True))
                > _ROUNDING
            ):
                raise
            return np.zeros(len(times), complex), 0.0, {}
        scale = np.prod(weights) ** 0.5
        return scale * np.asarray(run.expect[0], complex), scale * run.expect_error[0], run.stats


def _kicked(rho: Factors | csr_array, kick: csr_array) -> Factors | csr_array:
    """Return KρK†."""
    if isinstance(rho, Factors):
        return Factors.plain(kick @ rho.columns(), rho.weights)
    return kick @ rho @ dagger(kick)
