"""A product of one unitary for each site, applied to a factor."""

import numpy as np

from .arrays import Complex, Index
from .dense import ADJOINT, PLAIN, gemm
from .elementwise import lift, lower
from .jit import compiled
from .tables import Grid


# fmt: off
@compiled
def rotate(
    grid: Grid, group: Index, row: Index, element: Index, amplitude: Complex, leaders: Index,
    dims: Index, sites: Index, unitaries: Complex, inverse: bool,
    first: int, last: int, x: Complex, out: Complex,
) -> None:
    """out = V x or V† x, on each group's columns from `first` to `last`.

    V keeps the groups apart, so they can share the columns of one tensor in the user's basis.
    """
    shape, op = (len(group), last - first), ADJOINT if inverse else PLAIN
    size = shape[0] * shape[1]
    tensor, spare = np.zeros(size, np.complex128), np.empty(size, np.complex128)
    for c in range(len(grid.edge)):
        lift(grid, group, row, element, amplitude, x, c, first, tensor.reshape(shape))
    for site in sites:
        d, inner = dims[site], size
        for earlier in range(site + 1):
            inner //= dims[earlier]
        for start in range(0, size, d * inner):
            for at in range(start, start + inner, 128):
                n = min(128, start + inner - at)
                gemm(op, PLAIN, d, n, d, unitaries, d, tensor[at:], inner, False, spare[at:], inner)
        tensor, spare, unitaries = spare, tensor, unitaries[d * d :]
    for c in range(len(grid.edge)):
        lower(grid, leaders, amplitude, tensor.reshape(shape), c, first, out)
# fmt: on
