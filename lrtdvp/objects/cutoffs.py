"""The weight on the top level of each large subsystem: it shows if a Fock cut-off is too low."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from qutip import Qobj

from ..kernels.arrays import Real, offsets

_LARGE = 4  # Levels. Smaller subsystems are atoms or spins, whose top level is a real one.


def top_levels(dims: list[int], size: int) -> dict[int, sp.csr_matrix]:
    """The projectors, by the subsystem's place in `dims`. A restricted space has none."""
    if math.prod(dims) != size:
        return {}
    projectors = {}
    for site, levels in enumerate(dims):
        if levels >= _LARGE:
            top = np.arange(size) // math.prod(dims[site + 1 :]) % levels == levels - 1
            arrays = np.ones(size // levels, complex), np.flatnonzero(top), offsets(top.astype(int))
            projectors[site] = sp.csr_matrix(arrays, shape=(size, size))
    return projectors


def top_level_weights(
    states: list[Qobj], populations: Callable[[Qobj], Real] = lambda rho: rho.diag().real
) -> dict[int, float]:
    """For each large subsystem, the most of any state's `populations` on its top level."""
    tops = top_levels(states[0].dims[0], states[0].shape[0])
    found = [populations(state) for state in states if tops]
    return {site: max(float(p[top.indices].sum()) for p in found) for site, top in tops.items()}
