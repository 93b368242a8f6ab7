"""Spin-1/2 lattices on a torus, each spin decaying to |↓⟩."""

import numpy as np
from qutip import Qobj, basis
from scipy.sparse import csr_array

from .model import Model, require_count, require_rate, site_permutation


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
    field = [(mask, hx) for mask in bit]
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
