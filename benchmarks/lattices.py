"""Lattices built by hand, with their symmetries declared, left to be found, or switched off."""

from collections.abc import Callable
from functools import partial

import numpy as np
import qutip

from .everyday import Problem, on_sites
from .libraries import lrtdvp, models
from .measure import Row, Solve


def lattice(shape: tuple[int, ...], jy: float, disorder: float = 0) -> tuple[Problem, list]:
    """An XYZ model with decay and random fields, and the translations of its ring or torus."""
    sites = np.arange(np.prod(shape)).reshape(shape)
    shifts = [np.roll(sites, 1, axis).ravel().tolist() for axis in range(sites.ndim)]
    paulis = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.sigmam()
    X, Y, Z, lowering = (on_sites(pauli, sites.size) for pauli in paulis)
    bonds = [bond for shift in shifts for bond in enumerate(shift)]
    fields = disorder * np.random.default_rng(0).normal(size=sites.size)
    H = sum(0.9 * X[i] * X[j] + jy * Y[i] * Y[j] + Z[i] * Z[j] for i, j in bonds)
    H += sum(field * z for field, z in zip(fields, Z, strict=True))
    down = qutip.basis([2] * sites.size, [1] * sites.size)
    problem = Problem(H, down, 2, lowering, Z[0], outputs=21)
    return problem, [models.site_permutation(2, shift) for shift in shifts]


_ALL = "found", "declared", "off"
LATTICES: dict[str, tuple[Callable[[], tuple[Problem, list]], tuple[str, ...]]] = {
    "ring of 10 spins": (partial(lattice, (10,), 1.05), _ALL),
    "torus of 4×3 spins": (partial(lattice, (4, 3), 0.96), _ALL),
    "ring of 10 spins in random fields": (partial(lattice, (10,), 1.0, 0.1), ("found", "off")),
}


def named(name: str, way: str) -> Solve:
    problem, translations = LATTICES[name][0]()
    options = {"found": {}, "declared": {"symmetries": translations}, "off": {"symmetries": []}}

    def solve(share: float) -> Row:
        values, _ = problem.curve(lrtdvp, share * problem.times, options[way])
        return {"dimension": problem.psi0.shape[0], "value": float(values[-1])}

    return solve
