"""Figure 7: memory, time and the error of M_z, for each solver on one XYZ lattice."""

import time as clock
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import qutip

import lrtdvp
from lrtdvp.models import Model

from . import Row

_WARM_UP, _TRACED = 0.002, 0.1  # Durations, in 1/γ. Every solver has its full size by the second.


def _magnetisation(model: Model, solver: str, rank: int, dt: float, duration: float) -> float:
    arguments, e_ops = (model.H, model.psi0, [0, duration], model.c_ops), [model.observables["mz"]]
    if solver == "lrtdvp":
        result = lrtdvp.mesolve(*arguments, e_ops=e_ops, options={"rank": rank, "rtol": 1e-5})
    elif solver == "ensemble":
        result = lrtdvp.ensemble.mesolve(*arguments, e_ops=e_ops, dt=dt, max_rank=rank)
    else:  # QuTiP's leanest settings: no superoperator, and a method with few stages.
        options = {"matrix_form": True, "method": "tsit5", "nsteps": 10**8}
        result = qutip.mesolve(*arguments, e_ops=e_ops, options=options)
    return float(result.expect[0][-1])


def _measured(evolve: Callable[[float], float], duration: float, time: float) -> Row:
    """Tracing slows a run, so memory and time come from separate ones."""
    evolve(_WARM_UP)
    tracemalloc.start()
    evolve(min(duration, _TRACED))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    began = clock.perf_counter()
    mz = evolve(duration)
    seconds = (clock.perf_counter() - began) * time / duration
    return {
        "memory_mb": peak / 1e6,
        "seconds": seconds,
        "seconds_extrapolated": duration < time,
        "mz": None if duration < time else mz,
    }


def _trajectories(model: Model, time: float, trajectories: int, seed: int) -> Row:
    """Each trajectory is averaged from `time` / 2, when it is all but stationary, to 2 `time`."""
    times = np.append(0, np.linspace(time / 2, 2 * time, 100))
    options = {
        "keep_runs_results": True,
        "progress_bar": False,
        "nsteps": 10**8,
        "method": "vern7",
        "atol": 1e-8,
        "rtol": 1e-5,
    }
    e_ops = [model.observables["mz"]]
    result = qutip.mcsolve(
        model.H,
        model.psi0,
        times,
        model.c_ops,
        e_ops=e_ops,
        ntraj=trajectories,
        seeds=seed,
        options=options,
    )
    means = np.array(result.runs_expect[0]).real[:, 1:].mean(axis=1)
    return {"mz": means.mean(), "mz_error": means.std(ddof=1) / len(means) ** 0.5}


def run(
    lattice: list[int],
    jy: float,
    time: float,
    solver: str,
    duration: float = 0,
    ranks: Sequence[int] = (),
    dt: float = 0,
    trajectories: int = 0,
    seed: int = 0,
) -> list[Row]:
    """A `duration` short of `time` gives the memory, and an extrapolated run time."""
    model = lrtdvp.models.xyz(lattice[0], lattice[1], jy)
    if solver == "mcsolve":
        return [_trajectories(model, time, trajectories, seed)]
    return [
        {
            "rank": rank,
            **_measured(
                partial(_magnetisation, model, solver, rank, dt), min(duration, time), time
            ),
        }
        for rank in ([model.H.shape[0]] if solver == "full" else ranks)
    ]
