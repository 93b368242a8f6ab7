"""Steady states, from the same call to either library."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import qutip
from qutip import Qobj, destroy, qeye

from . import workloads
from .measure import Row, Solve
from .workloads import Workload


def _small(H: Qobj, c_ops: list[Qobj], a: Qobj) -> Workload:
    """The quantity is the photon number, and a sparse factorisation gives its exact value."""
    H, c_ops = H.to("CSR"), [c.to("CSR") for c in c_ops]
    exact = qutip.expect(a.dag() * a, qutip.steadystate(H, c_ops))
    return Workload(H, c_ops, qutip.basis(H.dims[0]), 0, [a.dag() * a], exact)


def thermal_cavity() -> Workload:
    a = destroy(70)
    return _small(100 * a.dag() * a, [1.5**0.5 * a, 0.5**0.5 * a.dag()], a)


def anharmonic_mode() -> Workload:
    a = destroy(70)
    H = 0.63 * (a.dag() * a - a.dag() ** 2 * a**2) + 0.031 * (a + a.dag())
    return _small(H, [1e-5**0.5 * a], a)


def bistable_cavity() -> Workload:
    a = destroy(100)
    return _small(-3 * a.dag() * a + 0.05 * a.dag() ** 2 * a**2 + 5 * (a + a.dag()), [a], a)


def laser() -> Workload:
    a, s = destroy(50) & qeye(2), qeye(50) & destroy(2)
    H = 6 * (a.dag() * a + s.dag() * s) + 0.3 * (a + a.dag()) * (s + s.dag())
    return _small(H, [0.2 * a, 0.1**0.5 * s.dag()], a)


STEADY: dict[str, Callable[[], Workload]] = {
    "thermal cavity": thermal_cavity,
    "weakly damped anharmonic mode": anharmonic_mode,
    "bistable Kerr cavity": bistable_cavity,
    "laser with counter-rotating terms": laser,
    "two cavities, G = 10": partial(workloads.cavities, 2, 10),
    "two cavities, G = 30": partial(workloads.cavities, 2, 30),
    "XYZ 3×3": partial(workloads.xyz, 3, 3, 0.98),
    "three cavities, G = 20": partial(workloads.cavities, 3, 20),
    "XYZ 4×3": partial(workloads.xyz, 4, 3, 0.98),
}


def named(name: str, library: str, **keywords: Any) -> Solve:
    w, module = STEADY[name](), import_module(library)
    keywords = keywords if module is qutip else {"options": keywords}

    def solve(share: float) -> Row:
        rho = module.steadystate(w.H, w.c_ops, **keywords)
        figures = {"dimension": rho.shape[0], "way": getattr(rho, "stats", {}).get("way")}
        return figures | {"error": lambda: w.error(qutip.expect(w.e_ops, rho))}

    return solve
