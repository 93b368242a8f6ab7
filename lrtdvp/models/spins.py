"""Spin-1/2 lattices on a torus, each spin decaying to |↓⟩."""

from collections.abc import Sequence

import numpy as np
import qutip
import scipy.sparse as sp
from qutip import Qobj

from .model import Model, require_count, require_rate, site_permutation


def _operator(spins: int, flips: Sequence[tuple[int, np.ndarray]]) -> Qobj:
    """Σ values[x] |x⟩⟨x ^ mask|. This takes seconds at 20 spins; tensor products take minutes."""
    states = np.arange(2**spins, dtype=np.int32)
    columns = np.stack([states ^ mask for mask, _ in flips], axis=1)
    values = np.stack([np.broadcast_to(value, states.shape) for _, value in flips], axis=1)
    pointer = np.arange(len(states) + 1) * len(flips)
    matrix = sp.csr_matrix((values.ravel(), columns.ravel(), pointer), shape=(len(states),) * 2)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return Qobj(matrix.astype(complex), dims=[[2] * spins] * 2, copy=False)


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
    bonds = [(i, j) for shift in shifts for i, j in enumerate(shift)]
    bit = [1 << (spins - 1 - site) for site in range(spins)]
    z = [np.where(np.arange(2**spins) & mask, -1, 1).astype(np.int8) for mask in bit]
    total_z = np.sum(z, axis=0, dtype=float)

    # σʸσʸ flips two spins, with the sign -σᶻσᶻ.
    terms = [(0, hz * total_z + jz * sum((z[i] * z[j]).astype(float) for i, j in bonds))]
    terms += [(bit[i] | bit[j], float(jx) - float(jy) * (z[i] * z[j])) for i, j in bonds]
    terms += [(mask, np.array(float(hx))) for mask in bit if hx]
    correlation = [(bit[0] | bit[j], -(z[0] * z[j]) / spins) for j in range(1, spins)]
    return Model(
        H=_operator(spins, terms),
        c_ops=[_operator(spins, [(bit[i], np.sqrt(gamma) * (z[i] < 0))]) for i in range(spins)],
        psi0=qutip.basis([2] * spins, [1] * spins),
        observables={
            "mz": _operator(spins, [(0, total_z / spins)]),
            "my2": _operator(spins, [(0, np.array(1 / spins)), *correlation]),
        },
        symmetries=[site_permutation(2, shift.tolist()) for shift in shifts],
    )


def ising(nx: int, ny: int, hx: float = 0.75, *, jz: float = 1.0, gamma: float = 1.0) -> Model:
    """The transverse-field Ising model: `xyz` with jx = jy = 0 and a field hx Σσˣ.

    Examples
    --------
    >>> lrtdvp.models.ising(1, 1, hx=0.5).H == 0.5 * qutip.sigmax()
    True
    """
    return xyz(nx, ny, 0.0, jx=0.0, jz=jz, hx=hx, gamma=gamma)
