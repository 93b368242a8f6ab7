"""Gaps, steady states, correlations and rough coefficients of moderate size, beside their peers."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import qutip
import scipy.sparse.linalg
from qutip import Qobj, basis, destroy, qeye, sigmax, sigmaz

from . import research
from .measure import Row, Solve

#: Takes `qutip` or `lrtdvp`, and returns numbers on which the two must agree.
Call = Callable[[Any], Any]


def _gap(H: Qobj, c_ops: list[Qobj], shift: float) -> Call:
    """QuTiP has no such function, so its Liouvillian goes to SciPy's shift-invert."""

    def call(library: Any) -> Any:
        if library is not qutip:
            return library.slow_modes(H, c_ops).eigenvalues[0].real
        L = qutip.liouvillian(H, c_ops).to("CSR").data_as("csr_matrix").tocsc()
        return scipy.sparse.linalg.eigs(L, 2, sigma=shift)[0].real.min()

    return call


def _photons(H: Qobj, c_ops: list[Qobj], a: Qobj) -> Call:
    return lambda library: qutip.expect(a.dag() * a, library.steadystate(H, c_ops))


def time_crystal() -> Call:
    return _gap(1.5 * qutip.jmat(60, "x"), [qutip.jmat(60, "-") / 60**0.5], 0.01)


def bright_branch() -> Call:
    a, s = (destroy(120) & qeye(2)).to("CSR"), (qeye(120) & destroy(2)).to("CSR")
    return _gap(6 * a.dag() * a * s * s.dag() + 2.5 * (a + a.dag()), [a, 0.4**0.5 * s], -0.1)


def hot_mode() -> Call:
    a = destroy(300).to("CSR")
    return _photons(a.dag() * a + (a + a.dag()) / 2, [11**0.5 * a, 10**0.5 * a.dag()], a)


def transmon() -> Call:
    problem = research.bistable_transmon()
    return _photons(problem.H, problem.c_ops, problem.c_ops[0])


def maser() -> Call:
    a, b = (destroy(5) & qeye(100)).to("CSR"), (qeye(5) & destroy(100)).to("CSR")
    H = b.dag() * b + 0.2 * a.dag() * a * (b + b.dag()) + 0.05 * (a + a.dag())
    return _photons(H, [0.05**0.5 * a, 32e-4**0.5 * b, 31e-4**0.5 * b.dag()], b)


def ringing() -> Call:
    a, s, taus = destroy(20) & qeye(2), qeye(20) & destroy(2), np.linspace(0, 100, 501)
    H = 0.3 * a.dag() * a + a.dag() * s + s.dag() * a + 0.4 * (a + a.dag())
    return lambda library: library.correlation_2op_1t(H, None, taus, [a / 10, s / 10], a.dag(), a)


def pulsed_emitter() -> Call:
    s, times = destroy(2), np.linspace(0, 8, 100)
    H = [[s + s.dag(), lambda t: 3.13 * np.exp(-12.5 * (t - 1) ** 2)]]
    return lambda library: library.correlation_2op_2t(H, basis(2), times, times, [s], s.dag(), s)


def _driven(H: Any, times: np.ndarray, **options: Any) -> Call:
    call = H, basis(2), times, [0.1 * destroy(2)]
    return lambda library: library.mesolve(*call, e_ops=[sigmaz()], options=options).expect[0][-1]


def table_look_up() -> Call:
    times = np.linspace(0, 5, 5000)
    heights = 0.6 * np.sin(np.pi * times / 5) ** 2 * np.cos(times)
    return _driven(
        [sigmaz() / 2, [sigmax(), lambda t: heights[min(4999, round(t / times[1]))]]], times
    )


def single_precision() -> Call:
    H = [2.5 * sigmaz(), [sigmax(), lambda t: float(0.1 * np.cos(np.float32(5 * t)))]]
    return _driven(H, np.linspace(0, 150, 101))


def idle_table() -> Call:
    pulse = np.append(np.zeros(20_000), 18.7 * np.blackman(201))
    H = qutip.QobjEvo([sigmax(), pulse], tlist=np.arange(len(pulse)) / 1000)
    return _driven(H, np.array([0, 20.2]), max_step=1e-3, nsteps=10**7)


def short_calls() -> Call:
    """So short that only the set-up counts."""
    calls = [(sigmaz() + u * sigmax(), basis(2), [0, 1], [destroy(2)]) for u in np.arange(100) / 99]
    return lambda library: [library.mesolve(*c, e_ops=[sigmaz()]).expect[0][-1] for c in calls]


def control_loop() -> Call:
    def call(library: Any) -> Any:
        H = qutip.QobjEvo([sigmaz(), [sigmax(), lambda t, u: u]], args={"u": 0})
        solver = library.MESolver(H, [0.1 * destroy(2)])
        solver.start(basis(2), 0)
        states = [solver.step(n / 10, args={"u": np.sin(n / 9)}) for n in range(1, 501)]
        return qutip.expect(sigmax(), states)

    return call


COMPANIONS: dict[str, Callable[[], Call]] = {
    "gap of a time crystal, 121": time_crystal,
    "gap of a bright readout branch, 240": bright_branch,
    "steady state of a hot mode, 300": hot_mode,
    "steady state of the bistable transmon, 100": transmon,
    "steady state of an optomechanical maser, 500": maser,
    "stationary correlation at weak damping, 40": ringing,
    "two-time correlation of a pulsed emitter, 2": pulsed_emitter,
    "a coefficient that looks up 5,000 steps, 2": table_look_up,
    "a coefficient in single precision, 2": single_precision,
    "a table of 20,000 zeros with max_step, 2": idle_table,
    "100 short calls, 2": short_calls,
    "500 steps with new args, 2": control_loop,
}


def named(name: str, library: str) -> Solve:
    call, module = COMPANIONS[name](), import_module(library)

    def solve(share: float) -> Row:
        return {"largest": float(np.abs(call(module)).max())}

    return solve
