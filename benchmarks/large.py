"""Problems that are too large for a dense density matrix, beside the best other way to each."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import qutip
from qutip import Qobj, QobjEvo, basis, sigmam, sigmax, sigmaz
from scipy import sparse

from . import peer
from .everyday import on_sites
from .libraries import lrtdvp, models
from .measure import SAMPLE, Row, Run, Solve


@dataclass(frozen=True)
class Large:
    """`solve` takes our options and returns the value and the last `stats`.

    The other fields pose the same problem as one evolution, for a peer. `observable` is None where
    the value is a purity.
    """

    solve: Callable[[dict[str, Any]], tuple[float, dict[str, Any]]]
    H: Any
    psi0: Qobj
    times: Any
    c_ops: list[Qobj]
    observable: Qobj | None


def _evolution(H: Any, psi0: Qobj, times: Any, c_ops: list[Qobj], observable: Qobj) -> Large:
    def solve(options: dict[str, Any]) -> tuple[float, dict[str, Any]]:
        result = lrtdvp.mesolve(H, psi0, times, c_ops, [observable], options=options)
        return result.expect[0][-1], result.stats

    return Large(solve, H, psi0, times, c_ops, observable)


def quench(spins: int = 14) -> Large:
    """⟨σᶻ⟩ in the middle of an Ising chain, whose fields rise along it, under weak decay."""
    X, Z, lower = (on_sites(operator, spins) for operator in (sigmax(), sigmaz(), sigmam()))
    H = sum(a * b for a, b in pairwise(Z)) + sum((0.7 + 0.03 * i) * x for i, x in enumerate(X))
    c_ops = [0.002**0.5 * s for s in lower]
    return _evolution(H, basis([2] * spins), [0, 2], c_ops, Z[spins // 2])


def fourier_circuit(qubits: int = 14, count: int = 40) -> Large:
    """The purity after the first gates of a Fourier transform (Donatella et al., arXiv:2102.04265).

    Each gate is a call of its own. The decay would add up to 0.025 for each qubit in the whole.
    """
    hadamards = on_sites((sigmax() + sigmaz()) / 2**0.5, qubits)
    lower = on_sites(qutip.destroy(2), qubits)
    ones = [s.dag() * s for s in lower]
    gates = []
    for i in range(qubits):
        gates.append((hadamards[i], np.pi / 2))
        gates += [(-ones[i] * ones[j], np.pi / 2 ** (j - i)) for j in range(i + 1, qubits)]
    c_ops = [(0.025 / sum(duration for _, duration in gates)) ** 0.5 * s for s in lower]
    gates = gates[:count]
    ghz = (basis([2] * qubits) + basis([2] * qubits, [1] * qubits)).unit()

    def solve(options: dict[str, Any]) -> tuple[float, dict[str, Any]]:
        rho = ghz
        for H, duration in gates:
            result = lrtdvp.mesolve(H, rho, [0, duration], c_ops, options=options)
            rho = result.final_state
        return rho.purity(), result.stats

    times = np.cumsum([0, *(duration for _, duration in gates)])
    tables = [[H, np.eye(count + 1)[i]] for i, (H, _) in enumerate(gates)]
    return Large(solve, QobjEvo(tables, tlist=times, order=0), ghz, times, c_ops, None)


def rydberg_sweep(atoms: int = 16) -> Large:
    """The fidelity of a sweep to a GHZ state, among the states with no two neighbours excited."""
    tau, duration = 2 * np.pi, 1.1
    words = np.arange(2**atoms)
    words = words[words & (words >> 1) == 0]
    excited = [words >> i & 1 for i in range(atoms)]

    def diagonal(values: Any) -> Qobj:
        return Qobj(sparse.diags_array(values + 0.0).tocsr())

    def lowering(i: int) -> Qobj:
        sources = np.flatnonzero(excited[i])
        places = words.searchsorted(words[sources] - 2**i), sources
        return Qobj(sparse.csr_array((np.ones(len(sources)), places), words.shape * 2))

    def rabi(t: float) -> float:
        return 5 * tau * (1 - np.cos(np.pi * t / duration) ** 12)

    def detuning(t: float) -> float:
        x = 2 * t / duration - 1
        return -15 * tau * (0.3 * x + 0.7 * x**3)

    lower = list(map(lowering, range(atoms)))
    pairs = combinations(range(atoms), 2)
    energies = sum(24 / (j - i) ** 6 * excited[i] * excited[j] for i, j in pairs)
    energies += 4.5 * (excited[0] + excited[-1])
    flips = sum(s + s.dag() for s in lower) / 2
    H = [diagonal(tau * energies), [flips, rabi], [diagonal(sum(excited)), detuning]]
    c_ops = [s / 150**0.5 for s in lower] + [diagonal(n) / 75**0.5 for n in excited]
    pattern = int("01" * (atoms // 2), 2)
    ghz = Qobj(np.isin(words, [pattern, 2 * pattern]) / 2**0.5).to("CSR")
    return _evolution(H, basis(len(words)), np.linspace(0, duration, 12), c_ops, ghz.proj())


def hard_core_bosons(side: int = 4) -> Large:
    """The steady chance that two neighbours on a driven torus are both filled.

    A peer evolves to γt = 8, and averages over the bonds.
    """
    b = on_sites(qutip.destroy(2), side**2)
    sites = np.arange(side**2).reshape(side, side)
    bonds = [(i, j) for axis in (0, 1) for i, j in enumerate(np.roll(sites, 1, axis).flat)]
    n = [x.dag() * x for x in b]
    half: Qobj = 2 * sum(b) - sum(b[i].dag() * b[j] for i, j in bonds) / 4
    H, pair = half + half.dag() - 5 * sum(n), n[0] * n[1]

    def solve(options: dict[str, Any]) -> tuple[float, dict[str, Any]]:
        rho = lrtdvp.steadystate(H, b, e_ops=[n[0], pair], options=options)
        return qutip.expect(pair, rho), rho.stats

    averaged = sum(n[i] * n[j] for i, j in bonds) / len(bonds)
    return Large(solve, H, basis([2] * side**2), [0, 8], b, averaged)


def xyz() -> Large:
    """The entropy of the paper's steady state on 4×4 spins, at Jy = 1.05."""
    model = models.xyz(4, 4, 1.05)

    def solve(options: dict[str, Any]) -> tuple[float, dict[str, Any]]:
        options = options | {"symmetries": model.symmetries}
        rho = lrtdvp.steadystate(model.H, model.c_ops, options=options)
        return lrtdvp.entropy(rho), rho.stats

    return Large(solve, model.H, model.psi0, [], model.c_ops, None)


def cat_gate() -> Large:
    """The phase-flip error of the ZZZ gate on cats of six photons."""
    model = models.cat_gate(3, 6)
    times = [0, model.gate_time]
    return _evolution(model.H, model.psi0, times, model.c_ops, model.observables["p_z"])


def ours(build: Callable[[], Large], **options: Any) -> Solve:
    problem = build()
    a = qutip.destroy(9)
    lrtdvp.mesolve(a + a.dag(), basis(9), [0, 1], [a], options={"rank": 2})  # That compiles.

    def solve(share: float) -> Row:
        with warnings.catch_warnings(action="ignore"):
            value, stats = problem.solve(options)
        return {"dimension": problem.psi0.shape[0], "value": value, "rank": stats["rank"]}

    return solve


def trajectories(build: Callable[[], Large], ntraj: int, error: float) -> Solve:
    """A sample on one core. `scale` is the factor in time for this standard error, on two cores."""
    p = build()
    options: dict[str, Any] = {
        "keep_runs_results": True,
        "improved_sampling": True,
        "store_final_state": True,
    }
    options |= {"progress_bar": False, "nsteps": 10**9, "rtol": 1e-5, "atol": 1e-7}

    def solve(share: float) -> Row:
        result = qutip.mcsolve(
            p.H, p.psi0, p.times, p.c_ops, e_ops=[p.c_ops[0]], ntraj=ntraj, seeds=1, options=options
        )
        # Each trajectory with jumps, together with the one without, is an estimate of its own.
        (weight,), (quiet,) = result.deterministic_weights, result.deterministic_trajectories
        kets = [quiet.final_state, *result.runs_final_states]
        if p.observable is None:  # Each is paired with the one without, and with the one before.
            overlaps = np.abs([[kets[0].overlap(b), a.overlap(b)] for a, b in pairwise(kets)]) ** 2
            runs = weight**2 + overlaps @ [2 * weight * (1 - weight), (1 - weight) ** 2]
        else:
            first, *values = qutip.expect(p.observable, kets)
            runs = weight * first + (1 - weight) * np.array(values)
        needed = math.ceil(runs.var(ddof=1) / error**2)
        scale = math.ceil((1 + needed) / 2) / (1 + ntraj)
        return {"value": runs.mean(), "trajectories": needed, "scale": scale}

    return solve


def low_rank(build: Callable[[], Large], rank: int, rtol: float) -> Solve:
    p = build()
    evolve = peer.low_rank(p.H, p.psi0, p.c_ops, p.observable, rank, rtol=rtol, atol=rtol)
    return lambda share: {"rank": rank, "largest": abs(evolve(share * p.times[-1]))}


#: Each problem, our options, and the settings of its peers.
LARGE: dict[str, tuple[Callable[[], Large], list[dict[str, Any]], dict[str, Any]]] = {
    "Ising quench, 14 spins": (quench, [{"tol": 1e-3}], {"ntraj": 20, "error": 1e-3}),
    "Fourier circuit, 14 qubits": (fourier_circuit, [{"tol": 1e-3}], {"ntraj": 10, "error": 1e-3}),
    "Rydberg sweep, 16 atoms": (rydberg_sweep, [{"tol": 1e-2}], {"ntraj": 40, "error": 1e-3}),
    "hard-core bosons, 4×4": (
        hard_core_bosons,
        [{"tol": 5e-3}, {"expect_tol": 1e-2}],
        {"ntraj": 6, "error": 1e-4},
    ),
    "XYZ entropy, 4×4": (xyz, [{"max_rank": 400}], {}),
    "ZZZ gate, α² = 6": (cat_gate, [{"tol": 1e-3}], {"rank": 10, "rtol": 1e-6}),
}


def runs() -> Iterator[Run]:
    for name, (build, ladder, theirs) in LARGE.items():
        for options in ladder:
            yield Run(name, "lrtdvp", partial(ours, build), options, timing="whole")
        if "ntraj" in theirs:
            yield Run(
                name,
                "qutip.mcsolve",
                partial(trajectories, build),
                theirs,
                timing="whole",
                threads=1,
            )
        elif theirs:
            yield Run(name, "dynamiqs LowRank", partial(low_rank, build), theirs, SAMPLE, "project")
