"""Steady states, from the same call to either library."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from math import prod
from typing import Any, NamedTuple

import qutip
from qutip import Qobj, destroy, qeye

from paper.data import reference

from .libraries import models
from .measure import Row, Solve


class Workload(NamedTuple):
    """The quantity is the first expectation value, over the second if there is one."""

    H: Qobj
    c_ops: list[Qobj]
    e_ops: list[Qobj]
    exact: float

    def error(self, rho: Qobj) -> float:
        value, *divisor = qutip.expect(self.e_ops, rho)
        return abs((value / prod(divisor)).real / self.exact - 1)


def xyz(nx: int, ny: int, jy: float) -> Workload:
    model = models.xyz(nx, ny, jy)
    exact = reference("xyz").set_index(["nx", "ny", "jy"]).mz[nx, ny, jy]
    return Workload(model.H, model.c_ops, [model.observables["mz"]], exact)


def cavities(n: int, G: float) -> Workload:
    model = models.cavities(n, G)
    exact = reference("cavities").set_index(["cavities", "G"]).g12[n, G]
    e_ops = [model.observables["a1_dag_a2"], model.observables["n1"]]
    return Workload(model.H, model.c_ops, e_ops, exact)


def _small(H: Qobj, c_ops: list[Qobj], a: Qobj) -> Workload:
    """The quantity is the photon number, and a sparse factorisation gives its exact value."""
    H, c_ops = H.to("CSR"), [c.to("CSR") for c in c_ops]
    exact = qutip.expect(a.dag() * a, qutip.steadystate(H, c_ops))
    return Workload(H, c_ops, [a.dag() * a], exact)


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


_ITERATIVE = {"solver": "bicgstab"}
#: Each problem, and QuTiP's fastest keywords for it. None means that it is too large for QuTiP.
STEADY: dict[str, tuple[Callable[[], Workload], dict[str, Any] | None]] = {
    "thermal cavity": (thermal_cavity, {}),
    "weakly damped anharmonic mode": (anharmonic_mode, {}),
    "bistable Kerr cavity": (bistable_cavity, {}),
    "laser with counter-rotating terms": (laser, {}),
    "two cavities, G = 30": (partial(cavities, 2, 30), _ITERATIVE),
    "XYZ 3×3": (partial(xyz, 3, 3, 0.98), _ITERATIVE),
    "three cavities, G = 20": (partial(cavities, 3, 20), None),
    "XYZ 4×3": (partial(xyz, 4, 3, 0.98), None),
}


def named(name: str, library: str, **keywords: Any) -> Solve:
    w, module = STEADY[name][0](), import_module(library)
    keywords = keywords if module is qutip else {"options": keywords}

    def solve(share: float) -> Row:
        rho = module.steadystate(w.H, w.c_ops, **keywords)
        figures = {"dimension": rho.shape[0], "way": getattr(rho, "stats", {}).get("way")}
        return figures | {"error": lambda: w.error(rho)}

    return solve
