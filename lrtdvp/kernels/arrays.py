"""Names for the kinds of array that the core passes around, and small helpers on them."""

import numpy as np
from numpy.typing import NDArray

Complex = NDArray[np.complex128]
Real = NDArray[np.float64]
Index = NDArray[np.integer]
Mask = NDArray[np.bool_]

#: A block of the density matrix: (group of rows, symmetry sector).
Key = tuple[int, int]
Blocks = dict[Key, Complex]


def dagger(matrix: Complex) -> Complex:
    return matrix.conj().T


def hermitian_part(matrix: Complex) -> Complex:
    return 0.5 * (matrix + dagger(matrix))


def noise(rng: np.random.Generator, *shape: int) -> Complex:
    """Complex entries of zero mean and a variance of order one."""
    return (2 * rng.random((*shape, 2)) - 1).view(complex)[..., 0]


def offsets(sizes: Index) -> Index:
    """Where consecutive pieces of these sizes start, followed by where the last one ends."""
    out = np.zeros(len(sizes) + 1, np.int64)
    np.add.accumulate(sizes, out=out[1:])
    return out
