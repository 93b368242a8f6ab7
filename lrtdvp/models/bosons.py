"""Quadratically driven cavities, and gates on dissipative cat qubits."""

from math import ceil, hypot, pi, prod
from typing import Any

import numpy as np
import qutip
from qutip import Qobj
from scipy.special import gammaln, ive

from .model import Model, require_count, require_rate, site_permutation


def _annihilators(modes: int, cutoff: int) -> list[Qobj]:
    a = qutip.destroy(cutoff, dtype="CSR")
    return [qutip.expand_operator(a, [cutoff] * modes, mode, dtype="CSR") for mode in range(modes)]


def cavities(
    n: int,
    G: float,
    *,
    cutoff: int | None = None,
    U: float = 10.0,
    delta: float = -10.0,
    J: float = -10.0,
    gamma: float = 1.0,
    eta: float = 1.0,
) -> Model:
    """n Kerr cavities, all coupled, with a two-photon drive G, starting in the vacuum.

    H = Σ (-Δ a†a + (U/2) a†²a² + (G/2)(a†² + a²)) - J Σ_pairs (a†b + b†a), with jumps √γ a and
    √η a². The Fock cut-off is by default the paper's, max(10, 5G/√(U² + η²)) rounded up.

    The observables are ``n1`` = a₁†a₁ and, for n > 1, ``a1_dag_a2``. Their ratio is g₁₂.

    Examples
    --------
    >>> lrtdvp.models.cavities(2, G=30).H.dims[0]
    [15, 15]
    """
    require_rate(gamma=gamma, eta=eta)
    if cutoff is None:
        cutoff = max(10, ceil(5 * abs(G) / hypot(U, eta)))
    require_count(n=n, cutoff=cutoff)
    modes = _annihilators(n, cutoff)
    H = sum(
        -delta * a.dag() * a + U / 2 * a.dag() ** 2 * a**2 + G / 2 * (a.dag() ** 2 + a**2)
        for a in modes
    ) - J * sum(a.dag() * b for a in modes for b in modes if a is not b)
    observables = {"n1": modes[0].dag() * modes[0]}
    if n > 1:
        observables["a1_dag_a2"] = modes[0].dag() * modes[1]
    return Model(
        H=H,
        c_ops=[gamma**0.5 * a for a in modes] + [eta**0.5 * a**2 for a in modes],
        psi0=qutip.basis([cutoff] * n, [0] * n),
        observables=observables,
        symmetries=[site_permutation(cutoff, [*range(1, n), 0])] if n > 1 else [],
    )


def _sign_of_x(cutoff: int) -> Any:
    """The exact Fock matrix elements of sgn(x), from the Wronskian of two Hermite functions.

    The sign of the truncated x would be wrong by more than the bit-flip errors that it measures.
    """
    k = np.arange((cutoff + 1) // 2)
    at_zero = (-1.0) ** k * np.exp(0.5 * gammaln(2 * k + 1) - gammaln(k + 1) - k * np.log(2))
    even, odd = np.arange(0, cutoff, 2), np.arange(1, cutoff, 2)
    slope = (2 * odd) ** 0.5 * at_zero[: len(odd)]
    sign = np.zeros((cutoff, cutoff))
    sign[::2, 1::2] = np.outer(at_zero, slope) / (odd - even[:, None]) / np.sqrt(pi)
    return sign + sign.T


def _conserved_sign(cutoff: int, alpha2: float) -> Any:
    """J₊₋ + J₋₊, which the two-photon dissipation conserves."""

    def log_ratio(n: Any) -> Any:
        """Return the logarithm of n!!/(n - 1)!!, but for a term that cancels."""
        return gammaln(n / 2 + 1) - gammaln(n / 2 + 0.5) + n % 2 * np.log(2 / pi)

    even, odd = np.arange(0, cutoff, 2)[:, None], np.arange(1, cutoff, 2)
    q = (odd - even - 1) // 2
    # Both of the paper's cases, q ≥ 0 and q < 0, reduce to this one product.
    size = np.exp((log_ratio(odd) - log_ratio(even)) / 2)
    norm = np.sqrt(4 * alpha2 / (1 - np.exp(-4 * alpha2)))
    matrix = np.zeros((cutoff, cutoff))
    matrix[::2, 1::2] = norm * (-1.0) ** q / (2 * q + 1) * ive(q, alpha2) * size
    return matrix + matrix.T


def cat_gate(
    modes: int,
    alpha2: float,
    *,
    start: str = "+",
    cutoff: int | None = None,
    epsilon: float = 0.05,
    kappa1: float = 1e-3,
    kappa2: float = 1.0,
) -> Model:
    """A Z, ZZ or ZZZ rotation by π on 1, 2 or 3 cat qubits of α² photons.

    H = ε(a + a†), ε(a₁a₂† + h.c.) or ε(a₁a₂a₃† + h.c.), with jumps √κ₂ (a² - α²) and √κ₁ a.
    Every qubit starts in ``start``: "+" (the even cat) or "0" (nearly |α⟩). The Fock cut-off is
    by default max(20, 4.5α²) rounded up. ``symmetries`` has the swap of the first two qubits.

    From "+" the observable is ``p_z``, the projector on even parity in every mode. From "0" they
    are the factors of the bit-flip figure 1 - ⟨O ⊗ ... ⊗ O⟩, each on one mode: ``sign`` for
    sgn(x), and ``conserved`` for J₊₋ + J₋₊. Their tensor products are dense, and so not built.

    Examples
    --------
    >>> model = lrtdvp.models.cat_gate(2, alpha2=4)
    >>> model.H.dims[0], round(model.gate_time, 3)
    ([20, 20], 3.927)
    """
    if modes not in (1, 2, 3) or start not in ("+", "0") or not (alpha2 > 0 and epsilon > 0):
        raise ValueError(
            "modes must be 1, 2 or 3, start '+' or '0', and alpha2 and epsilon positive."
        )
    require_rate(kappa1=kappa1, kappa2=kappa2)
    cutoff = max(20, ceil(4.5 * alpha2)) if cutoff is None else cutoff
    require_count(cutoff=cutoff)
    a = _annihilators(modes, cutoff)
    drive = a[0] if modes == 1 else prod(a[:-1]) * a[-1].dag()
    coherent = qutip.coherent(cutoff, alpha2**0.5, method="analytic")
    even = qutip.qdiags(1.0 - np.arange(cutoff) % 2, dtype="CSR")
    plus, minus = (even * coherent).unit(), (coherent - even * coherent).unit()
    if start == "+":
        qubit, observables = plus, {"p_z": qutip.tensor([even] * modes)}
    else:
        qubit = (plus + minus).unit()
        observables = {
            "sign": Qobj(_sign_of_x(cutoff)),
            "conserved": Qobj(_conserved_sign(cutoff, alpha2)),
        }
    return Model(
        H=epsilon * (drive + drive.dag()),
        c_ops=[kappa2**0.5 * (b**2 - alpha2) for b in a] + [kappa1**0.5 * b for b in a],
        psi0=qutip.tensor([qubit] * modes),
        observables=observables,
        symmetries=[site_permutation(cutoff, [1, 0, 2][:modes])] if modes > 1 else [],
        gate_time=pi / (4 * alpha2 ** (modes / 2) * epsilon),
    )
