"""The method as the paper gives it, in plain NumPy and SciPy. Read this file first.

L. Gravina and V. Savona, "Adaptive variational low-rank dynamics for open quantum systems",
Phys. Rev. Research 6, 023072 (2024). Numbers in brackets are the equations of arXiv:2312.13676.

A density matrix of dimension N that is nearly pure needs only M ≪ N states:

    ρ = z B z†.                                                                         (3, 4)

The columns of the N x M matrix z are the states, and the M x M matrix B holds their populations
and coherences. Both move so that dρ/dt stays as close as it can to the Lindblad equation's
L(ρ) (1, 5). When too much of L(ρ) points out of the states' span, M grows.

This solver is slow, and is here to be read. The rest of the package follows the same flow.

Examples
--------
A decaying photon needs two of ten states, and at the end only the vacuum:

>>> from lrtdvp import textbook
>>> a, one_photon = qutip.destroy(10).full(), qutip.basis(10, 1).full()
>>> states = textbook.evolve(0 * a, [a], one_photon, np.eye(1), [0, 1, 20], eps_min=1e-6)
>>> [len(B) for z, B in states]
[1, 2, 1]
>>> z, B = states[1]
>>> print(f"{(z @ B @ z.conj().T)[1, 1].real:.4f} {np.exp(-1):.4f}")
0.3679 0.3679
"""

from typing import Any

import numpy as np
from scipy.integrate import RK45

Matrix = np.ndarray
Operator = Any  # An N x N array, dense or SciPy's sparse.
Jumps = list[Operator]
State = tuple[Matrix, Matrix]  # z and B.

#: Singular values below the absolute or the relative cut-off are not inverted: the paper's values.
PINV_ATOL, PINV_RTOL = 1e-6, 1e-5
#: The integrator has to resolve populations well below that cut-off.
STEP_ATOL, STEP_RTOL = 1e-10, 1e-8


def dag(A: Operator) -> Operator:
    return A.conj().T


# ---- The equations of motion ----


def pseudo_inverse(A: Matrix) -> Matrix:
    """A⁻¹, fading smoothly to zero in the directions where A is nearly singular."""
    U, s, V_dag = np.linalg.svd(A)
    cutoff = max(PINV_ATOL, PINV_RTOL * s.max())  # (B3)
    return dag(V_dag) * (s**5 / (s**6 + cutoff**6)) @ dag(U)  # (B2)


def lindbladian(H: Operator, jumps: Jumps, z: Matrix, B: Matrix) -> Matrix:
    """L̃ = L(ρ) z, multiplied in an order that never forms an N x N matrix."""
    H_eff_z = H @ z - 0.5j * sum(dag(jump) @ (jump @ z) for jump in jumps)
    drift = -1j * H_eff_z @ B @ (dag(z) @ z) + 1j * z @ (dag(H_eff_z @ B) @ z)
    return drift + sum(jump @ z @ B @ (dag(jump @ z) @ z) for jump in jumps)  # (B1)


def derivative(H: Operator, jumps: Jumps, z: Matrix, B: Matrix) -> State:
    """dz/dt turns the states towards where ρ is going, and dB/dt moves weight among them."""
    M = len(B)
    L_tilde = lindbladian(H, jumps, z, B)
    L = dag(z) @ L_tilde
    S_inv, B_inv = pseudo_inverse(dag(z) @ z), pseudo_inverse(B)
    dz = (L_tilde - z @ S_inv @ L) @ S_inv @ B_inv  # (6)
    dB = (S_inv @ L - np.trace(S_inv @ L) / M * np.eye(M)) @ S_inv  # (6)
    return dz, dB


# ---- The rank ----


def leakage(H: Operator, jumps: Jumps, z: Matrix, B: Matrix) -> float:
    """The control quantity χ: the rate at which weight would leave the span of z."""
    L = dag(z) @ lindbladian(H, jumps, z, B)
    return abs(np.trace(pseudo_inverse(dag(z) @ z) @ L))  # (10)


def strongest_leak(jumps: Jumps, z: Matrix, B: Matrix) -> Matrix:
    """The state outside the span of z that the jumps fill fastest."""
    z, B = diagonalise(z, B)
    arrivals = np.hstack([jump @ z @ abs(B) ** 0.5 for jump in jumps])
    outside = arrivals - z @ (dag(z) @ arrivals)
    return np.linalg.svd(outside, full_matrices=False).U[:, 0]


def inflate(z: Matrix, B: Matrix, direction: Matrix) -> State:
    """One more state, orthogonal to the others and empty, so that ρ does not change."""
    new = np.linalg.qr(np.column_stack([z, direction])).Q[:, -1]
    return np.column_stack([z, new]), np.pad(B, (0, 1))


def diagonalise(z: Matrix, B: Matrix) -> State:
    """The same ρ, as its eigenstates and their falling populations."""
    Q, R = np.linalg.qr(z)
    p, U = np.linalg.eigh(R @ B @ dag(R))
    return Q @ U[:, ::-1], np.diag(p[::-1])  # (8)


def deflate(z: Matrix, B: Matrix, at_most: float) -> State:
    """Drop the least populated eigenstate, unless it weighs more than `at_most`.

    The paper drops it whatever its weight, but χ also vanishes when every state is needed.
    """
    z, B = diagonalise(z, B)
    if len(B) > 1 and B[-1, -1] < at_most:
        z, B = z[:, :-1], B[:-1, :-1]
    return z, B / np.trace(B)


# ---- The time loop ----


def advance(
    H: Operator, jumps: Jumps, z: Matrix, B: Matrix, duration: float, eps_max: float
) -> tuple[State, bool]:
    """Integrate at a fixed rank. Returns the state, and whether χ passed `eps_max` on the way."""
    N, M = z.shape

    def pack(z: Matrix, B: Matrix) -> Matrix:
        return np.vstack([z, B]).astype(complex).ravel()

    def unpack(y: Matrix) -> State:
        z, B = np.vsplit(y.reshape(N + M, M), [N])
        return z, (B + dag(B)) / 2  # Rounding errors that are not Hermitian would grow.

    def slope(t: float, y: Matrix) -> Matrix:
        return pack(*derivative(H, jumps, *unpack(y)))

    stepper = RK45(slope, 0, pack(z, B), duration, atol=STEP_ATOL, rtol=STEP_RTOL)
    while M == N or leakage(H, jumps, *unpack(stepper.y)) <= eps_max:
        if stepper.status == "finished":
            return unpack(stepper.y), False
        if failure := stepper.step():
            raise RuntimeError(failure)
    return unpack(stepper.y), True


def evolve(
    H: Operator,
    jumps: Jumps,
    z: Matrix,
    B: Matrix,
    times: Any,
    eps_max: float = 1e-4,
    eps_min: float = 0.0,
) -> list[State]:
    """The state (z, B) at each of the times, which also serve as the paper's checkpoints.

    When χ passes `eps_max`, the run goes back to the last checkpoint and takes one more state.
    When χ is below `eps_min` at a checkpoint, it gives one up.
    """
    states = [(z, B)]
    for duration in np.diff(times):
        while True:
            reached, leaked = advance(H, jumps, z, B, duration, eps_max)
            if not leaked:
                break
            z, B = inflate(z, B, strongest_leak(jumps, *reached))
        z, B = reached
        if leakage(H, jumps, z, B) < eps_min:
            z, B = deflate(z, B, at_most=eps_max)
        states.append((z, B))
    return states
