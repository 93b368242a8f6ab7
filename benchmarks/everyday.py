"""Everyday problems, for solvers that are given no options."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from itertools import pairwise
from typing import Any

import numpy as np
import qutip
from qutip import Qobj, basis, destroy, qeye, sigmam, sigmax, sigmay, sigmaz

from .exact import stored
from .libraries import models
from .measure import Row, Solve

_EXPONENTIATED = 40  # The dimension up to which a dense Liouvillian is cheap.
_TIGHT = {"method": "vern7", "atol": 1e-12, "rtol": 1e-10, "nsteps": 10**9}


@dataclass(frozen=True)
class Problem:
    H: Any
    psi0: Qobj
    duration: float
    c_ops: list[Qobj]
    observable: Qobj
    outputs: int = 101
    start: float = 0.0
    stepped: bool = False  # A loop over `MESolver.step`, in place of one call.
    grid: np.ndarray | None = None  # Uneven output times, between which H is constant.
    checked: int | None = None  # The outputs for which the exact curve is computed, if not all.

    @property
    def times(self) -> np.ndarray:
        even = self.start + np.linspace(0, self.duration, self.outputs)
        return even if self.grid is None else self.grid

    def curve(self, library: Any, times: np.ndarray, options: dict[str, Any]) -> tuple[Any, Any]:
        """The observable at these times, and the result if there is one."""
        given = {"options": options} if options else {}
        if not self.stepped:
            arguments = self.H, self.psi0, times, self.c_ops
            result = library.mesolve(*arguments, e_ops=[self.observable], **given)
            return result.expect[0], result
        solver = library.MESolver(self.H, self.c_ops, **given)
        solver.start(self.psi0, times[0])
        later = [qutip.expect(self.observable, solver.step(t)) for t in times[1:]]
        return np.array([qutip.expect(self.observable, self.psi0), *later]), None

    def exact(self) -> np.ndarray:
        if self.grid is not None:
            states = [self.psi0]
            for start, end in pairwise(self.grid[: self.checked]):
                piece = self.H((start + end) / 2), states[-1], [start, end], self.c_ops
                states.append(qutip.mesolve(*piece, options=_TIGHT).final_state)
            return np.real(qutip.expect(self.observable, states))
        if self.psi0.shape[0] > _EXPONENTIATED or not isinstance(self.H, Qobj) or not self.c_ops:
            whole = {"matrix_form": True} if self.c_ops else {}
            return self.curve(qutip, self.times[: self.checked], _TIGHT | whole)[0]
        L = sum(map(qutip.lindblad_dissipator, self.c_ops), qutip.liouvillian(self.H)).to("Dense")
        step, states = (L * (self.times[1] - self.times[0])).expm(), [self.psi0.proj()]
        while len(states) < self.outputs:
            states.append(step(states[-1]))
        return np.real(qutip.expect(self.observable, states))


def on_sites(operator: Qobj, count: int) -> list[Qobj]:
    return [qutip.expand_operator(operator, [2] * count, i).to("CSR") for i in range(count)]


def of_model(model: Any, observable: str, duration: float | None = None) -> Problem:
    duration = duration or model.gate_time or 0
    return Problem(model.H, model.psi0, duration, model.c_ops, model.observables[observable])


def lab_frame_qubit() -> Problem:
    H = [3 * sigmaz(), [0.03 * sigmax(), lambda t: np.cos(6 * t)]]
    return Problem(H, basis(2, 0), 300, [0.07 * sigmam()], sigmaz(), outputs=401)


def swept_qubit() -> Problem:
    H = [1.5 * sigmax(), [6 * sigmaz(), lambda t: t]]
    return Problem(H, basis(2, 0), 40, [], sigmaz(), outputs=2001, start=-20)


def sampled_pulse() -> Problem:
    """A π pulse on a transmon, given as an array."""
    b, times = destroy(3), np.linspace(0, 20, 201)
    envelope = qutip.coefficient(np.pi / 20 * np.sin(np.pi * times / 20) ** 2, tlist=times)
    H = [-0.8 * b.dag() ** 2 * b**2, [b + b.dag(), envelope]]
    return Problem(H, basis(3, 0), 20, [0.01 * b, 0.01 * b.dag() * b], b.dag() * b, outputs=201)


def operator_function(levels: int = 12) -> Problem:
    a = destroy(levels)
    kerr, x = 2.4 / levels * a.dag() ** 2 * a**2, a + a.dag()
    return Problem(lambda t: kerr + np.sin(t) * x, basis(levels, 0), 20, [0.4 * a], a.dag() * a)


def step_loop() -> Problem:
    a = destroy(20)
    H = 0.1 * a.dag() ** 2 * a**2 + a + a.dag()
    return Problem(H, basis(20, 0), 20, [0.5 * a], a.dag() * a, outputs=1001, stepped=True)


def jaynes_cummings() -> Problem:
    a, s = destroy(15) & qeye(2), qeye(15) & destroy(2)
    H, psi0 = a.dag() * s + s.dag() * a, qutip.coherent(15, 2) & basis(2, 1)
    return Problem(H, psi0, 30, [0.1 * a, 0.2 * s], s.dag() * s, outputs=1001)


def closed_chain(spins: int) -> Problem:
    """One flipped spin in a Heisenberg chain, in a strong field."""
    X, Y, Z = (on_sites(pauli, spins) for pauli in (sigmax(), sigmay(), sigmaz()))
    exchange = sum(S[i] * S[i + 1] for S in (X, Y, Z) for i in range(spins - 1))
    psi0 = basis([2] * spins, [1] + [0] * (spins - 1))
    return Problem(3 * sum(Z) + 0.3 * exchange, psi0, 100, [], Z[0], outputs=201)


def ising_chain(spins: int, duration: float, dephasing: float) -> Problem:
    """A quench in a tilted field, which conserves nothing but the energy."""
    X, Z = on_sites(sigmax(), spins), on_sites(sigmaz(), spins)
    H = sum(Z[i] * Z[i + 1] for i in range(spins - 1)) + 0.9 * sum(X) + 0.4 * sum(Z)
    c_ops = [dephasing**0.5 * z for z in Z if dephasing]
    return Problem(H, basis([2] * spins, [0] * spins), duration, c_ops, Z[0])


def dephased_xx_chain() -> Problem:
    S, Z = on_sites(sigmam(), 8), on_sites(sigmaz(), 8)
    half: Qobj = sum(S[i].dag() * S[i + 1] + 0.3 * S[i] for i in range(7))
    psi0 = basis([2] * 8, [0, 0, 0, 0, 1, 1, 1, 1])
    return Problem(half + half.dag(), psi0, 10, [0.25 * z for z in Z], Z[0])


def cat(cutoff: int, duration: float) -> Problem:
    a = destroy(cutoff)
    c_ops = [a**2 - 4, 0.1 * a, 0.03 * a.dag() * a]
    return Problem(0 * a, qutip.coherent(cutoff, 2), duration, c_ops, a + a.dag())


def laser(atoms: int, cutoff: int) -> Problem:
    a = destroy(cutoff) & qeye([2] * atoms)
    lowering = [qeye(cutoff) & s for s in on_sites(destroy(2), atoms)]
    H = sum(a.dag() * s + s.dag() * a for s in lowering)
    c_ops = [0.2**0.5 * a] + [1.5**0.5 * s.dag() for s in lowering]
    return Problem(H, basis([cutoff] + [2] * atoms), 30, c_ops, a.dag() * a)


def optomechanics() -> Problem:
    """A red-detuned cavity, and an oscillator whose bath holds two quanta."""
    a, b = destroy(6) & qeye(40), qeye(6) & destroy(40)
    H = a.dag() * a + b.dag() * b + 0.1 * a.dag() * a * (b + b.dag()) + 0.3 * (a + a.dag())
    c_ops = [0.3**0.5 * a, (0.02 * 3) ** 0.5 * b, (0.02 * 2) ** 0.5 * b.dag()]
    return Problem(H, basis([6, 40]), 40, c_ops, b.dag() * b)


def readout() -> Problem:
    """A pulse on a resonator that is dispersively coupled to a transmon."""
    b, a = destroy(4) & qeye(60), qeye(4) & destroy(60)
    H = -6 * b.dag() * b - 0.8 * b.dag() ** 2 * b**2 + 0.5 * (a.dag() * b + b.dag() * a)
    pulse = [0.5 * (a + a.dag()), lambda t: np.sin(np.pi * t / 30) ** 2]
    psi0 = (basis(4, 0) + basis(4, 1)).unit() & basis(60, 0)
    return Problem([H, pulse], psi0, 30, [0.3 * a, 0.01 * b], a.dag() * a)


#: In the order of their dimensions.
EVERYDAY: dict[str, Callable[[], Problem]] = {
    "lab-frame qubit": lab_frame_qubit,
    "closed swept qubit": swept_qubit,
    "sampled pulse on a qutrit": sampled_pulse,
    "operator-valued function": operator_function,
    "XYZ 2×2": lambda: of_model(models.xyz(2, 2, 1.06), "mz", 15),
    "Kerr cavity, 1,000 calls of step": step_loop,
    "Jaynes-Cummings, 1,000 outputs": jaynes_cummings,
    "closed Heisenberg chain": lambda: closed_chain(5),
    "idle cat": lambda: cat(40, 300),
    "one-atom laser": lambda: laser(1, 30),
    "two cavities": lambda: of_model(models.cavities(2, 10), "n1", 3),
    "larger operator-valued function": lambda: operator_function(100),
    "three-atom laser": lambda: laser(3, 30),
    "optomechanics, warm bath": optomechanics,
    "transmon readout": readout,
    "XYZ 4×2": lambda: of_model(models.xyz(4, 2, 1.06), "mz", 15),
    "dephased XX chain": dephased_xx_chain,
    "dephased Ising chain": lambda: ising_chain(8, 10, 0.02),
    "ZZ gate": lambda: of_model(models.cat_gate(2, 4), "p_z"),
    "XYZ 3×3": lambda: of_model(models.xyz(3, 3, 0.98), "mz", 15),
    "closed Ising chain": lambda: ising_chain(10, 50, 0),
}


def relative_error(values: Any, exact: Any) -> float:
    """The largest deviation of a curve, or of its start, over the exact one's largest value."""
    return float(np.abs(values[: len(exact)] - exact[: len(values)]).max() / np.abs(exact).max())


def solver(problem: Problem, exact: Any, library: str, **options: Any) -> Solve:
    module, times = import_module(library), problem.times

    def solve(share: float) -> Row:
        count = round(share * (len(times) - 1))
        reached = (
            times[: count + 1] if count else times[0] + np.array([0, share * problem.duration])
        )
        values, result = problem.curve(module, reached, options)
        stats = getattr(result, "stats", {})
        return {
            "dimension": problem.psi0.shape[0],
            "error": lambda: relative_error(values, exact),
            **{key: stats[key] for key in ("way", "peak_rank", "error_bound") if key in stats},
        }

    return solve


def named(name: str, library: str, **options: Any) -> Solve:
    return solver(EVERYDAY[name](), stored(name), library, **options)


def exact_curve(name: str) -> np.ndarray:
    return EVERYDAY[name]().exact()
