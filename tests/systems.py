"""Test systems, and exact answers that owe nothing to the low-rank solver."""

import numpy as np
import pytest
import qutip

import lrtdvp
from lrtdvp.problem import evolving, read_equation
from lrtdvp.solvers.options import settings_of
from lrtdvp.solvers.run import Start

#: Every accuracy test runs with both steppers, and with blocks on and off.
every_path = pytest.mark.parametrize(
    "path",
    [
        pytest.param({"stepper": "explicit", "blocks": True}, id="explicit-blocks"),
        pytest.param({"stepper": "explicit", "blocks": False}, id="explicit-whole"),
        pytest.param({"stepper": "exponential", "blocks": True}, id="exponential-blocks"),
        pytest.param(
            {"stepper": "exponential", "blocks": False},
            id="exponential-whole",
            marks=pytest.mark.slow,  # Problems without a parity take this path above as well.
        ),
    ],
)
both_forms = pytest.mark.parametrize("equations", ["factor", "printed"])


def exact(H, rho0, times, c_ops=None, max_step=0, **arguments):
    options = {"atol": 1e-13, "rtol": 1e-12, "method": "dop853", "nsteps": 10**8}
    options |= {"max_step": max_step, "store_states": True}
    # For a lattice, or the dense operators of a random system, a superoperator is very slow.
    options["matrix_form"] = bool(c_ops) and len(rho0.dims[0]) > 1
    return qutip.mesolve(H, rho0, times, c_ops, options=options, **arguments)


def dense(state):
    return (state.proj() if state.isket else state).full()


def distance(a, b):
    return 0.5 * np.abs(np.linalg.eigvalsh(dense(a) - dense(b))).sum()


def distances(result, truth):
    return np.array([distance(a, b) for a, b in zip(result.states, truth.states, strict=True)])


def assert_within_bound(result, truth, tol):
    assert (distances(result, truth) <= result.error_bound + 1e-11).all()
    assert result.error_bound.max() <= tol


def assert_like_qutip(H, rho0, times, c_ops=None, tol=1e-5, options=None, **arguments):
    options = {"tol": tol, "store_states": True} | (options or {})
    result = lrtdvp.mesolve(H, rho0, times, c_ops, options=options, **arguments)
    assert_within_bound(result, exact(H, rho0, times, c_ops, **arguments), tol)
    return result


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_system(seed, rank=1, driven=False, parity=False):
    """H, rho0 and c_ops on two sites. With `parity`, they keep even and odd states apart."""
    rng = np.random.default_rng(seed)
    sites = [int(d) for d in rng.integers(3, 6, 2)]
    size, dims = int(np.prod(sites)), [sites, sites]
    odd = np.indices(sites).sum(axis=0).ravel() % 2

    def operator(flips):
        allowed = ((odd[:, None] != odd) == flips) | (not parity)
        return qutip.Qobj(gaussian(rng, size, size) * allowed / size**0.5, dims=dims)

    def hermitian():
        local = [gaussian(rng, d, d) * (np.indices((d, d)).sum(axis=0) % 2 == 0) for d in sites]
        a = 0.3 * operator(False) + (qutip.Qobj(local[0]) & qutip.qeye(sites[1]))
        return a + a.dag()

    # Lowering operators keep the entropy low, so that the rank really is cut.
    lowering = [qutip.expand_operator(qutip.destroy(d), sites, i) for i, d in enumerate(sites)]
    strength = 10 ** rng.uniform(-2, 0)
    H, c_ops = hermitian(), [strength * (a + 0.1 * operator(True)) for a in lowering]
    if driven:
        omega = rng.uniform(1, 8)
        H = [H, [hermitian(), lambda t: np.sin(omega * t)]]
        c_ops[0] = [c_ops[0], [strength * operator(True), lambda t: 0.3 * np.exp(1j * omega * t)]]
    m = gaussian(rng, size, rank) * 0.3 ** np.arange(rank)
    if parity:
        m *= odd[:, None] == np.arange(rank) % 2
    return H, qutip.Qobj(m @ m.conj().T, dims=dims).unit(), c_ops


def kerr(size=12, drive=0.8):
    a = qutip.destroy(size)
    return 0.3 * a.dag() ** 2 * a**2 + drive * (a + a.dag()), qutip.basis(size, 0), [a]


def core(H, rho0, c_ops, symmetries=()):
    """The generator and the initial factors, as the flow sees them."""
    problem = problem_of(H, rho0, c_ops, symmetries)
    basis = problem.basis(True)
    return problem.generator(basis), problem.columns.in_sectors(problem.orbits).factors(
        basis
    ).diagonalised().above(1e-14)


def start_truncated(patch):
    """Treat a small problem as if it were large: it goes whole only when its rank is high."""
    patch.setattr("lrtdvp.solvers.repetition.SMALL", 1e-9)
    patch.setattr("lrtdvp.solvers.evolution._HIGH_RANK", 0.6)


def never_whole(patch):
    patch.setattr("lrtdvp.solvers.evolution._MOST_STATES", 0)


def equation_of(H, c_ops=(), args=None):
    return read_equation(evolving(H, list(c_ops), args))


def problem_of(H, rho0, c_ops, symmetries=()):
    """With `symmetries` None, they are looked for."""
    settings = settings_of({"tol": 1e-10, "symmetries": symmetries})
    return Start(equation_of(H, c_ops), rho0, [0.0], settings, False)
