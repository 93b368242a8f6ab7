"""What one evaluation costs, and how that grows. These reach into the solver's core."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import qutip
from threadpoolctl import threadpool_limits

import lrtdvp
from lrtdvp.kernels import threads
from lrtdvp.kernels.arrays import noise
from lrtdvp.moving.equations import FactorEquations
from lrtdvp.objects import operators, states
from lrtdvp.space import preparation
from lrtdvp.space.basis import Layout
from lrtdvp.space.settings import Settings

from .measure import best_of

_ROUNDS = 2  # Things to be compared take turns, since a machine's speed drifts. The best counts.


def _evaluation(
    H: qutip.Qobj, c_ops: list[qutip.Qobj], psi0: qutip.Qobj, rank: int
) -> tuple[float, float]:
    """Seconds and floating-point operations for one evaluation, with the rank spread evenly."""
    H, *jumps = operators.read(H, c_ops)
    equation = operators.Operators(H, jumps).equation
    with threads.claimed():
        generator = preparation.prepare(
            equation, states.initial(psi0)[0], Settings(tol=1e-3), [], np.zeros(1)
        )[0]
        dimensions = generator.basis.dimensions
        layout = Layout(generator.basis, np.full_like(dimensions, rank // dimensions.size))
        equations, y = (
            FactorEquations(generator, layout),
            noise(np.random.default_rng(0), layout.size),
        )
        out, width = np.empty_like(y), int(layout.widths[0])
        seconds = best_of(lambda: equations.derivative(0, y, out))[0]
    # Two products for each row of a jump operator that has entries, three for the blocks, and
    # the sparse entries once each.
    entries = len(generator.drift.base) + len(generator.jumps.base)
    return seconds, 8 * (
        2 * len(generator.channels.row) * width**2 + 3 * layout.block_work + entries * width
    )


def efficiency() -> dict[str, float]:
    model, figures = lrtdvp.models.xyz(7, 2), defaultdict[str, float](float)
    a = noise(np.random.default_rng(0), 2048, 2048)
    for count in (1, 2) * _ROUNDS:
        with threadpool_limits(count):
            seconds, operations = _evaluation(model.H, model.c_ops, model.psi0, 128)
            peak = 8 * 2048**3 / best_of(lambda: a @ a)[0]
        for name, rate in (("zgemm_gflops", peak), ("gflops", operations / seconds)):
            figures[f"{name}_{count}"] = max(figures[f"{name}_{count}"], rate / 1e9)
    return figures


def scaling() -> list[dict[str, float]]:
    """Three modes with one jump operator each, so that only N or only M changes."""
    cases = [(c, 32) for c in (14, 18, 24, 32, 42)] + [(24, m) for m in (8, 16, 64, 128, 256)]
    times = defaultdict(list)
    for cutoff, rank in cases * _ROUNDS:
        model = lrtdvp.models.cavities(3, 10, cutoff=cutoff)
        times[cutoff, rank].append(_evaluation(model.H, model.c_ops[:3], model.psi0, rank)[0])
    return [{"N": c**3, "M": m, "seconds": min(times[c, m])} for c, m in cases]


def arrays() -> dict[str, float]:
    """The peak of traced memory in N x M arrays. Without blocks, which would only lower it."""
    figures = {}
    for stepper, model in (
        ("explicit", lrtdvp.models.xyz(7, 2)),
        ("exponential", lrtdvp.models.cavities(3, 10, cutoff=24)),
    ):
        options = {"tol": 0.01, "blocks": False, "stepper": stepper, "symmetries": []}
        solver, size = lrtdvp.MESolver(model.H, model.c_ops, options=options), model.H.shape[0]
        m = noise(np.random.default_rng(0), size, 64) * np.exp(-np.arange(size) / 300)[:, None]
        few, rho = (
            lrtdvp.state(z / np.linalg.norm(z), np.eye(z.shape[1]), model.H.dims)
            for z in (m[:, :4], m)
        )
        solver.run(few, [0, 2e-5], e_ops=[model.H])  # Loading the kernels is not to be traced.
        tracemalloc.start()
        rank = solver.run(rho, [0, 2e-5], e_ops=[model.H]).stats["peak_rank"]
        figures[stepper] = tracemalloc.get_traced_memory()[1] / (16 * len(m) * rank)
        tracemalloc.stop()
    return figures


_SMALL_SCRIPT = """
import numpy as np, qutip, {library} as solver
a, s = qutip.destroy(12) & qutip.qeye(2), qutip.qeye(12) & qutip.destroy(2)
H, c_ops, times = a.dag() * s + s.dag() * a + 0.3 * (a + a.dag()), [a, s], np.linspace(0, 5, 51)
for hamiltonian in (H, [H, [a + a.dag(), lambda t: np.sin(t)]]):
    solver.mesolve(hamiltonian, qutip.basis([12, 2]), times, c_ops, e_ops=[a.dag() * a])
solver.steadystate(H, c_ops)
solver.correlation_2op_1t(H, None, times, c_ops, a.dag(), a)
"""


def _new_process(script: str, cache: str) -> float:
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    call = partial(subprocess.run, [sys.executable, "-c", script], env=environment, check=True)
    return best_of(partial(call, capture_output=True), 0)[0]


def start_up() -> dict[str, float]:
    """Seconds for a new process with an empty cache: four small calls, and the README's example."""
    times = defaultdict(list)
    for name in ("qutip", "lrtdvp") * _ROUNDS:
        with tempfile.TemporaryDirectory() as cache:
            times[name].append(_new_process(_SMALL_SCRIPT.format(library=name), cache))
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = readme.split("```python")[1].split("```")[0]
    with tempfile.TemporaryDirectory() as cache:
        first, second = (_new_process(example, cache) for _ in range(2))
    return {name: min(values) for name, values in times.items()} | {"compiling": first - second}
