"""The weight on the top level of each large subsystem: it shows if a Fock cut-off is too low."""

import math

import numpy as np
import scipy.sparse as sp

from ..kernels.arrays import offsets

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
