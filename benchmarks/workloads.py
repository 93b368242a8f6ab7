"""The problems that every solver gets, and the exact value that it has to reach."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import qutip

from paper.data import reference

from .libraries import models

ACCURACY = 1e-3  # Relative.


@dataclass(frozen=True)
class Workload:
    H: qutip.Qobj
    c_ops: list[qutip.Qobj]
    psi0: qutip.Qobj
    time: float
    e_ops: list[qutip.Qobj]  # The quantity is the first expectation value, over the second if any.
    exact: float
    #: An operator and its envelope, a function of t and of `math` or `jax.numpy`.
    drive: tuple[qutip.Qobj, Callable[[Any, Any], Any]] | None = None

    @property
    def hamiltonian(self) -> Any:
        if self.drive is None:
            return self.H
        operator, envelope = self.drive
        return [self.H, [operator, lambda t: envelope(t, math)]]

    def error(self, values: Any) -> float:
        value = values[0] / values[1] if len(values) > 1 else values[0]
        return abs(complex(value).real / self.exact - 1)


def xyz(nx: int, ny: int, jy: float) -> Workload:
    model = models.xyz(nx, ny, jy)
    exact = reference("xyz").set_index(["nx", "ny", "jy"]).mz[nx, ny, jy]
    return Workload(model.H, model.c_ops, model.psi0, 15, [model.observables["mz"]], exact)


def gate(modes: int) -> Workload:
    model = models.cat_gate(modes, 4)
    # No full solution of three modes exists. This value is from a low-rank run, by other code,
    # with a bound of 1e-5.
    exact = (
        0.05629 if modes == 3 else reference("cats").set_index(["modes", "alpha2"]).p_z[modes, 4]
    )
    return Workload(
        model.H, model.c_ops, model.psi0, model.gate_time or 0, [model.observables["p_z"]], exact
    )


def cavities(n: int, G: float) -> Workload:
    """By γt = 5 the state is the steady one, whose g₁₂ is tabulated."""
    model = models.cavities(n, G)
    exact = reference("cavities").set_index(["cavities", "G"]).g12[n, G]
    e_ops = [model.observables["a1_dag_a2"], model.observables["n1"]]
    return Workload(model.H, model.c_ops, model.psi0, 5, e_ops, exact)


def transmon() -> Workload:
    """A 30 ns readout pulse on a transmon in (|0⟩ + |1⟩)/√2, in the frame of the drive.

    The exact photon number is from qutip.mesolve in matrix form, with vern7 at rtol 1e-6.
    """
    b, a = qutip.destroy(10) & qutip.qeye(100), qutip.qeye(10) & qutip.destroy(100)
    ghz = 2 * math.pi
    H = ghz * (
        -1.0 * b.dag() * b - 0.125 * b.dag() ** 2 * b**2 + 0.08 * (a.dag() * b + b.dag() * a)
    )
    c_ops = [(ghz * 0.01) ** 0.5 * a, (1 / 20_000) ** 0.5 * b]
    psi0 = (qutip.basis(10, 0) + qutip.basis(10, 1)).unit() & qutip.basis(100, 0)
    drive = ghz * 0.1 * (a + a.dag()), lambda t, library: library.sin(math.pi * t / 30) ** 2
    return Workload(H, c_ops, psi0, 30, [a.dag() * a], 34.34826, drive)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    "XYZ 3×3": lambda: xyz(3, 3, 0.98),
    "XYZ 4×3": lambda: xyz(4, 3, 0.98),
    "ZZ gate": lambda: gate(2),
    "ZZZ gate": lambda: gate(3),
    "3 cavities": lambda: cavities(3, 10),
    "transmon": transmon,
}
