"""Each solver, as a function from a duration to the expectation values at its end."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip

from .libraries import lrtdvp
from .measure import Row, Solve
from .workloads import ACCURACY, WORKLOADS, Workload


def _last(result: Any) -> list[complex]:
    return [values[-1] for values in result.expect]


def ours(w: Workload, **options: Any) -> Solve:
    def solve(time: float) -> dict[str, Any]:
        result = lrtdvp.mesolve(w.hamiltonian, w.psi0, [0, time], w.c_ops, w.e_ops, options=options)
        return {"values": _last(result), "rank": result.stats["peak_rank"]}

    return solve


def ensemble(w: Workload, dt: float, eps_max: float) -> Solve:
    def solve(time: float) -> dict[str, Any]:
        result = lrtdvp.ensemble.mesolve(
            w.hamiltonian, w.psi0, [0, time], w.c_ops, e_ops=w.e_ops, dt=dt, eps_max=eps_max
        )
        return {"values": _last(result), "rank": result.stats["rank"][-1]}

    return solve


def full(w: Workload, rtol: float, **options: Any) -> Solve:
    options |= {"rtol": rtol, "atol": rtol / 100, "nsteps": 10**9}

    def solve(time: float) -> dict[str, Any]:
        return {
            "values": _last(
                qutip.mesolve(
                    w.hamiltonian, w.psi0, [0, time], w.c_ops, e_ops=w.e_ops, options=options
                )
            )
        }

    return solve


def trajectories(w: Workload, ntraj: int) -> Solve:
    """A sample on one core. `scale` is the factor in time for the accuracy, on two cores."""
    options = {
        "keep_runs_results": True,
        "improved_sampling": True,
        "progress_bar": False,
        "nsteps": 10**9,
        "rtol": 1e-4,
        "atol": 1e-6,
    }

    def solve(time: float) -> dict[str, Any]:
        count = ntraj if time == w.time else 1
        result = qutip.mcsolve(
            w.hamiltonian,
            w.psi0,
            [0, time],
            w.c_ops,
            e_ops=w.e_ops,
            ntraj=count,
            seeds=1,
            options=options,
        )
        # Each trajectory with jumps, together with the one without, is an estimate of its own.
        (weight,), (quiet,) = result.deterministic_weights, result.deterministic_trajectories
        jumping = np.array(result.runs_expect).real[:, :, -1]
        runs = weight * np.real(_last(quiet))[:, None] + (1 - weight) * jumping
        means = runs.mean(axis=1)
        if len(runs) > 1:
            deviations = (runs[0] - w.exact * runs[1]) / means[1]
        else:
            deviations = runs[0] - w.exact
        needed = math.ceil(np.mean(deviations**2) / (ACCURACY * w.exact) ** 2)
        scale = math.ceil(1 + needed / 2) / (1 + count)  # The one without jumps comes first.
        return {"values": means.tolist(), "trajectories": needed, "scale": scale}

    return solve


def diagonals(operator: qutip.Qobj) -> Any:
    """The operator in dynamiqs's sparse format."""
    import dynamiqs as dq

    matrix = operator.to("CSR").data_as("csr_matrix").todia()
    bands = {int(k): matrix.diagonal(k) for k in matrix.offsets}
    return dq.sparsedia_from_dict(bands, dims=tuple(operator.dims[0]))


def dynamiqs(w: Workload, rank: int, rtol: float, linear_solver: str) -> Solve:
    import dynamiqs as dq
    import jax

    dq.set_precision("double")

    H, jumps, e_ops = (
        diagonals(w.H),
        [diagonals(c) for c in w.c_ops],
        [diagonals(e) for e in w.e_ops],
    )
    if drive := w.drive:
        H = H + dq.modulated(lambda t: drive[1](t, jax.numpy), diagonals(drive[0]))
    psi0 = dq.asqarray(w.psi0.full(), dims=tuple(w.H.dims[0]))
    stepper = dq.method.Tsit5(rtol=rtol, atol=rtol, max_steps=10**8)
    method = dq.method.LowRank(
        rank, stepper, getattr(dq.method.LowRank, linear_solver), key=jax.random.key(0)
    )

    def solve(time: float) -> dict[str, Any]:
        result = dq.mesolve(
            H,
            jumps,
            psi0,
            [0.0, float(time)],
            exp_ops=e_ops,
            method=method,
            save_states=False,
            progress_meter=False,
        )
        return {"values": np.asarray(result.expects[:, -1]).tolist(), "rank": rank}

    return solve


SOLVERS: dict[str, Callable[..., Solve]] = {
    "lrtdvp": ours,
    "lrtdvp, untuned": ours,
    "dynamiqs LowRank": dynamiqs,
    "qutip.mesolve": full,
    "qutip.mcsolve": trajectories,
    "printed equations": lambda w, tol: ours(w, tol=tol, equations="printed"),
    "ensemble truncation": ensemble,
}


def named(workload: str, solver: str, **settings: Any) -> Solve:
    w = WORKLOADS[workload]()
    evolve = SOLVERS[solver](w, **settings)

    def solve(share: float) -> Row:
        figures = evolve(share * w.time)
        return {"dimension": w.H.shape[0], "error": w.error(figures.pop("values")), **figures}

    return solve
