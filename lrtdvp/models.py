"""The paper's models, as plain QuTiP objects. Each docstring gives its equations.

The spin-1/2 lattices lie on a torus, and each spin decays to |↓⟩. The bosons are quadratically
driven cavities and dissipative cat qubits.
"""

from dataclasses import dataclass
from math import ceil, hypot, pi, prod
from numbers import Integral

import numpy as np
import qutip
from qutip import Qobj, basis
from scipy.sparse import csr_array, eye_array
from scipy.special import ive, poch

__all__ = ["Model", "cat_gate", "cavities", "ising", "xyz"]


@dataclass(frozen=True)
class Model:
    """The arguments of a call to `mesolve`, with the observables that the paper plots."""

    H: Qobj
    c_ops: list[Qobj]
    psi0: Qobj
    observables: dict[str, Qobj]
    #: Permutations of the sites, for ``options["symmetries"]``.
    symmetries: list[Qobj]
    #: The duration of a gate; None for other models.
    gate_time: float | None = None


def require_count(**values: int) -> None:
    """Refuse, by its name, any of these that is not a positive whole number."""
    for name, value in values.items():
        if not isinstance(value, Integral) or value < 1:
            raise ValueError(f"{name} must be a positive whole number, not {value!r}.")


def require_rate(**values: float) -> None:
    """Refuse, by its name, any of these that is negative or not finite."""
    for name, value in values.items():
        if not 0 <= value < np.inf:
            raise ValueError(f"{name} must be finite and not negative, not {value!r}.")


def site_permutation(dimension: int, order: list) -> Qobj:
    """Return the unitary that puts the state of site order[i] on site i."""
    dims = [dimension] * len(order)
    source = np.arange(dimension ** len(order)).reshape(dims).transpose(order).ravel()
    return Qobj(eye_array(len(source), format="csr")[source], [dims, dims])


def xyz(
    nx: int,
    ny: int,
    jy: float = 1.0,
    *,
    jx: float = 0.9,
    jz: float = 1.0,
    hx: float = 0.0,
    hz: float = 0.0,
    gamma: float = 1.0,
) -> Model:
    """The dissipative XYZ model on an nx x ny torus, starting with all spins down.

    H = Σ_bonds (jx σˣσˣ + jy σʸσʸ + jz σᶻσᶻ) + Σ (hx σˣ + hz σᶻ), with jumps √γ σ⁻.
    A side of length 2 counts its bond twice, and one of length 1 has none.

    The observables are ``mz``, the magnetisation per spin, and ``my2`` = Σ_j σʸ_0 σʸ_j / N.
    In a translation-invariant state ``my2`` gives ⟨M_y²⟩, from N terms instead of N².

    Examples
    --------
    >>> model = lrtdvp.models.xyz(3, 2, jy=0.98)
    >>> model.H.shape, round(qutip.expect(model.observables["mz"], model.psi0), 6)
    ((64, 64), -1.0)
    """
    require_count(nx=nx, ny=ny)
    require_rate(gamma=gamma)
    spins = nx * ny
    sites = np.arange(spins).reshape(nx, ny)
    shifts = [np.roll(sites, 1, axis).ravel() for axis in (0, 1) if sites.shape[axis] > 1]
    bonds = [bond for shift in shifts for bond in enumerate(shift)]
    # A basis state is a number with one bit for each site, and z has each site's σᶻ in all of them.
    states = np.arange(2**spins)
    bit = 2 ** np.arange(spins)[::-1]
    z = [np.where(states & mask, -1.0, 1) for mask in bit]

    def operator(*flips: tuple) -> Qobj:
        """Return Σ values[x] |x⟩⟨x ^ mask|, summed over these pairs of a mask and its values.

        This takes seconds at 20 spins, where tensor products take minutes.
        """
        terms = (
            csr_array((values + 0 * states, (states, states ^ mask))) for mask, values in flips
        )
        return Qobj(sum(terms, csr_array(states.shape * 2, dtype=complex)), [[2] * spins] * 2)

    diagonal = hz * sum(z) + jz * sum(z[i] * z[j] for i, j in bonds)
    # σʸσʸ flips two spins, with the sign -σᶻσᶻ.
    exchange = [(bit[i] | bit[j], jx - jy * z[i] * z[j]) for i, j in bonds]
    field = [(mask, hx) for mask in bit if hx]
    correlation = [(bit[0] | bit[j], -z[0] * z[j] / spins) for j in range(1, spins)]
    return Model(
        H=operator((0, diagonal), *exchange, *field),
        c_ops=[operator((mask, gamma**0.5 * (sz < 0))) for mask, sz in zip(bit, z)],
        psi0=basis([2] * spins, [1] * spins),
        observables={
            "mz": operator((0, sum(z) / spins)),
            "my2": operator((0, 1 / spins), *correlation),
        },
        symmetries=[site_permutation(2, list(shift)) for shift in shifts],
    )


def ising(nx: int, ny: int, hx: float = 0.75, *, jz: float = 1.0, gamma: float = 1.0) -> Model:
    """The transverse-field Ising model: `xyz` with jx = jy = 0 and a field hx Σσˣ.

    Examples
    --------
    >>> lrtdvp.models.ising(1, 1, hx=0.5).H == 0.5 * qutip.sigmax()
    True
    """
    return xyz(nx, ny, 0.0, jx=0.0, jz=jz, hx=hx, gamma=gamma)


def _annihilators(modes: int, cutoff: int) -> list:
    """Return the operator a of each of so many modes."""
    dims = [cutoff] * modes
    return [qutip.expand_operator(qutip.destroy(cutoff), dims, i, "CSR") for i in range(modes)]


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
    return Model(
        H=H,
        c_ops=[gamma**0.5 * a for a in modes] + [eta**0.5 * a**2 for a in modes],
        psi0=qutip.basis([cutoff] * n),
        observables={name: modes[0].dag() * a for name, a in zip(["n1", "a1_dag_a2"], modes)},
        symmetries=[site_permutation(cutoff, [*range(1, n), 0])] if n > 1 else [],
    )


def _bit_flip_observables(cutoff: int, alpha2: float) -> dict:
    """Return sgn(x), and J₊₋ + J₋₊, which the two-photon dissipation conserves.

    Both join an even Fock state m only to an odd one, n = m + 2q + 1. The Wronskian of two Hermite
    functions gives the exact elements of the first,

        ⟨m|sgn(x)|n⟩ = √(2/π) (-1)^q / (n - m) √(n!! (m - 1)!! / ((n - 1)!! m!!)).

    The sign of the truncated x would be wrong by more than the bit-flip errors that it measures.
    The elements of the second are these times √(πα²/sinh(2α²)) I_q(α²). That one product covers
    both of the paper's cases, q ≥ 0 and q < 0.
    """

    def operator(even_to_odd: np.ndarray) -> Qobj:
        matrix = np.zeros((cutoff, cutoff))
        matrix[::2, 1::2] = even_to_odd
        return Qobj(matrix + matrix.T)

    m, n = np.ogrid[:cutoff:2, 1:cutoff:2]
    q = (n - m) // 2
    # The double factorials come to 2/π times this ratio, as poch(x, ½) = Γ(x + ½) / Γ(x).
    ratio = poch((n + 1) / 2, 0.5) / poch((m + 1) / 2, 0.5)
    sign = 2 / pi * (-1.0) ** q / (n - m) * ratio**0.5
    # ive is I_q(α²) exp(-α²), which does not overflow.
    bessel = (2 * pi * alpha2 / (1 - np.exp(-4 * alpha2))) ** 0.5 * ive(q, alpha2)
    return {"sign": operator(sign), "conserved": operator(sign * bessel)}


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
    if cutoff is None:
        cutoff = max(20, ceil(4.5 * alpha2))
    require_count(cutoff=cutoff)
    a = _annihilators(modes, cutoff)
    drive = prod(a[:-1]) * a[-1].dag()
    coherent = qutip.coherent(cutoff, alpha2**0.5, method="analytic")
    even = qutip.qdiags(1.0 - np.arange(cutoff) % 2, dtype="CSR")
    qubit = (even * coherent).unit()  # The even cat.
    if start == "+":
        observables = {"p_z": qutip.tensor([even] * modes)}
    else:
        odd_cat = (coherent - even * coherent).unit()
        qubit = (qubit + odd_cat).unit()
        observables = _bit_flip_observables(cutoff, alpha2)
    return Model(
        H=epsilon * (drive + drive.dag()),
        c_ops=[kappa2**0.5 * (b**2 - alpha2) for b in a] + [kappa1**0.5 * b for b in a],
        psi0=qutip.tensor([qubit] * modes),
        observables=observables,
        symmetries=[site_permutation(cutoff, [1, 0, 2][:modes])] if modes > 1 else [],
        gate_time=pi / (4 * alpha2 ** (modes / 2) * epsilon),
    )
