"""Lattice symmetries are found where they hold, and nowhere else."""

import numpy as np
import pytest
import qutip
from systems import assert_like_qutip, problem_of

import lrtdvp
from lrtdvp import models
from lrtdvp.lowrank.leakage import jumped_on

X, Z, LOWER = qutip.sigmax(), qutip.sigmaz(), qutip.sigmam()


def on(dims, site, operator):
    return qutip.expand_operator(operator, dims, int(site), dtype="CSR")


def spins(bonds, dims=None, weights=None):
    """An Ising lattice in a field, whose spins start down and decay."""
    sites = np.unique(bonds)
    dims = dims or [2] * len(sites)
    H = sum(0.37 * on(dims, i, X) for i in sites) + sum(
        weight * on(dims, i, Z) * on(dims, j, Z)
        for (i, j), weight in zip(bonds, weights or [0.1] * len(bonds), strict=True)
    )
    c_ops = [0.3 * on(dims, i, LOWER) for i in sites]
    return {"H": H, "rho0": qutip.basis(dims, [1] * len(dims)), "c_ops": c_ops}


def torus(sites):
    sites = np.array(sites)
    shifted = [np.roll(sites, 1, axis) for axis in range(sites.ndim)]
    return [bond for other in shifted for bond in zip(sites.flat, other.flat, strict=True)]


def found(problem):
    """The order of the group of commuting symmetries that is found."""
    symmetries = problem_of(**{"symmetries": None} | problem).symmetries
    return np.prod([len(u.powers()) for u in symmetries])


def beside_a_cavity(place):
    dims, ring = [2] * 7, [site for site in range(8) if site != place]
    dims.insert(place, 3)
    problem, a = spins(torus(ring), dims), on(dims, place, qutip.destroy(3))
    problem["H"] += sum((a + a.dag()) * on(dims, site, X) for site in ring)
    problem["c_ops"].append(a)
    return problem


def ring_of_cells(cavities, qubits):
    dims = [3 if site in cavities else 2 for site in range(6)]
    a = [on(dims, site, qutip.destroy(3)) for site in cavities]
    q = [on(dims, site, LOWER) for site in qubits]
    V = sum(0.3j * a[i].dag() * a[i - 1] + a[i].dag() * q[i] + 0.1 * a[i] for i in range(3))
    c_ops = [*a, *q, *(b.dag() * b for b in a)]
    return {"H": V + V.dag(), "rho0": qutip.basis(dims, [0] * 6), "c_ops": c_ops}


RING = spins(torus(range(8)))
SITE = [on([2] * 8, site, X) for site in range(8)]
LATTICES = {
    "ring": (lambda: RING, 8),
    "torus": (lambda: spins(torus(np.arange(9).reshape(3, 3))), 9),
    "wide torus": (lambda: spins(torus(np.arange(10).reshape(2, 5))), 10),
    "dimerised ring": (lambda: spins(torus(range(8)), weights=[0.1, 0.7] * 4), 4),
    "open chain": (lambda: spins(torus(range(9))[1:]), 2),
    "cavity first": (lambda: beside_a_cavity(0), 7),
    "cavity last": (lambda: beside_a_cavity(7), 7),
    "chiral cells": (lambda: ring_of_cells([0, 2, 4], [1, 3, 5]), 3),
    "sublattices": (lambda: ring_of_cells([0, 1, 2], [3, 4, 5]), 3),
    "disorder": (lambda: spins(torus(range(8)), weights=list(np.arange(8.0) ** 0.5)), 1),
}


@pytest.mark.parametrize(("build", "order"), LATTICES.values(), ids=LATTICES)
def test_lattices(build, order):
    assert found(build()) == order


CHANGES = {
    "Neel state": ({"rho0": qutip.basis([2] * 8, [0, 1] * 4)}, 4),
    "mixed state": ({"rho0": qutip.tensor([qutip.qdiags([0.01, 0.99])] * 8)}, 8),
    "momentum": ({"rho0": sum(1j**k * x for k, x in enumerate(SITE)) * RING["rho0"]}, 8),
    "shuffled jumps with phases": (
        {"c_ops": [1j**k * RING["c_ops"][3 * k % 8] for k in range(8)]},
        8,
    ),
    "a drive on each site": ({"H": [RING["H"], *([x, lambda t: t] for x in SITE)]}, 8),
    "rates in time": ({"c_ops": [[c, lambda t: t] for c in RING["c_ops"]]}, 8),
    "a later pulse on one site": ({"H": [RING["H"], [SITE[0], lambda t: float(t > 5)]]}, 2),
    "a faint field": ({"H": RING["H"] + 1e-13 * SITE[0]}, 2),
    "a faint detuning": ({"H": RING["H"] + 1e-13 * on([2] * 8, 0, Z)}, 2),
    "a faintly different rate": (
        {"c_ops": [(1 + 1e-13) * RING["c_ops"][0], *RING["c_ops"][1:]]},
        2,
    ),
    "a faintly tilted state": ({"rho0": RING["rho0"] + 1e-12 * SITE[0] * RING["rho0"]}, 2),
    "an operator-valued function": ({"H": lambda t: RING["H"]}, 1),
}


@pytest.mark.parametrize(("change", "order"), CHANGES.values(), ids=CHANGES)
def test_only_what_the_whole_problem_has(change, order):
    """What singles out one site leaves at most the mirror through it."""
    assert found(RING | change) == order or found(RING | change) < order == 2


def test_not_looking_and_not_paying():
    assert found(RING | {"symmetries": []}) == 1
    gate = models.cat_gate(2, 4)
    assert found({"H": gate.H, "rho0": gate.psi0, "c_ops": gate.c_ops}) == 2


@pytest.mark.parametrize("name", ["wide torus", "cavity first", "chiral cells"])
def test_the_generator_in_found_sectors(name, monkeypatch):
    """The rate of leaking out of a ket is the total variance of the jump operators."""
    H, start, c_ops = LATTICES[name][0]().values()
    psi = ((1 + H) ** 2 * start).unit()
    monkeypatch.setattr("lrtdvp.solvers.run.Start.sectors_from", 0)
    problem = problem_of(H, psi, c_ops, None)
    basis = problem.basis(True)
    now, state = (
        problem.generator(basis).now(0),
        problem.columns.in_sectors(problem.orbits).factors(basis),
    )
    assert len(basis.orbits.characters) > 1 == state.rank
    K = -1j * H - 0.5 * sum(c.dag() * c for c in c_ops)
    drifted = type(state)(basis, now.drift(state.z))
    np.testing.assert_allclose(drifted.columns(), K.full() @ state.columns(), atol=1e-12)
    assert np.vdot(state.z.flat(), jumped_on(now, state, state.z).flat()) == pytest.approx(
        sum(abs(qutip.expect(c, psi)) ** 2 for c in c_ops)
    )


def test_a_driven_ring_against_qutip():
    H = [RING["H"], *([x, lambda t: np.sin(3 * t)] for x in SITE)]
    call = H, RING["rho0"], [0, 0.3], RING["c_ops"]
    exact = qutip.mesolve(*call, options={"matrix_form": True, "atol": 1e-10}).final_state
    result = lrtdvp.mesolve(*call)
    assert qutip.tracedist(result.final_state, exact) <= result.error_bound[-1] + 1e-6


PAIR = [on([2, 2], site, LOWER) for site in range(2)]
SWAP = [qutip.gates.swap()]
BRIGHT = (qutip.basis([2, 2], [0, 1]) + qutip.basis([2, 2], [1, 0])).unit()
TOTAL = 1e3 * sum(c.dag() * c for c in PAIR)


@pytest.mark.parametrize(
    ("H", "psi", "c_ops"),
    [
        (TOTAL + 2e-9 * PAIR[0].dag() * PAIR[0], BRIGHT, PAIR),
        (TOTAL, BRIGHT, [30 * (1 + 2e-12) * PAIR[0], 30 * PAIR[1]]),
        ([TOTAL, [PAIR[0].dag() * PAIR[0], lambda t: 2e-9 * t]], BRIGHT, PAIR),
        (TOTAL, BRIGHT + 1e-11 * qutip.basis([2, 2], [0, 1]), PAIR),
    ],
    ids=["H", "c_ops", "later", "state"],
)
def test_a_declared_symmetry_that_is_faintly_broken_is_not_used(H, psi, c_ops):
    assert not problem_of(H, psi, c_ops, SWAP).symmetries
    assert problem_of(TOTAL, BRIGHT, PAIR, SWAP).symmetries
    assert_like_qutip(H, psi.unit(), [0, 0.01], c_ops, 1e-8, {"symmetries": SWAP})
