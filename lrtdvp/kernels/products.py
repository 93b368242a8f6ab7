"""Products of factors with operators and with each other, on cache-sized tiles of rows."""

import numpy as np

from .arrays import Complex, Index
from .dense import ADJOINT, PLAIN, gemm
from .jit import compiled, inlined, lean
from .simd import LANES, add_product, load, store, zero
from .tables import Channels, Grid, Sparse

_TILE = 24576  # Entries in a tile: two of them fit in a core's second-level cache.
_HEIGHT = 64  # Its rows.
_SKEW = 8  # Keeps the planes of a tile from all falling on the same cache sets.


# fmt: off
@inlined
def _sparse_row(
    matrix: Sparse, first: int, last: int, grid: Grid, group: int, x: Complex,
    column: int, count: int, keep: bool, out: Complex, at: int,
) -> None:
    """out[at:] = the rows of x that entries `first` to `last` pick, times their values.

    Only `count` columns of x are taken, from `column` on.
    """
    width, start = grid.edge[group, -1], grid.offset[group] + column
    order, columns = grid.phase.shape
    for j in range(0, count, LANES):
        n = count - j
        total = load(out, at + j, n * keep)
        for entry in range(np.uintp(first), np.uintp(last)):
            row = load(x, start + matrix.column[entry] * width + j, n)
            if order > 1:
                phases = matrix.element[entry] * columns + grid.first_column[group] + column + j
                row = add_product(zero(), load(grid.phase, phases, n), row)
            total = add_product(total, matrix.value[entry], row)
        store(out, at + j, n, total)


@lean
def multiply(matrix: Sparse, grid: Grid, span: Index, x: Complex, out: Complex) -> None:
    """out = matrix @ x, for a matrix that keeps every block."""
    for c in range(len(span)):
        width, pointer = grid.edge[c, -1], matrix.pointer[grid.start[c] :]
        for row in range(span[c, 0], span[c, 1] if width else 0):
            at, first, last = grid.offset[c] + row * width, pointer[row], pointer[row + 1]
            _sparse_row(matrix, first, last, grid, c, x, 0, width, False, out, at)


@lean
def overlaps(grid: Grid, span: Index, x: Complex, y: Complex, out: Complex) -> None:
    """out = x† y, block by block."""
    for c in range(len(span)):
        width, rows = grid.edge[c, -1], span[c, 1] - span[c, 0]
        for k in range(grid.square.shape[1]):
            rank = grid.edge[c, k + 1] - grid.edge[c, k]
            at = grid.offset[c] + span[c, 0] * width + grid.edge[c, k]
            small = out[grid.square[c, k] :]
            gemm(ADJOINT, PLAIN, rank, rank, rows, x[at:], width, y[at:], width, False, small, rank)


@lean
def add_mixed(grid: Grid, span: Index, x: Complex, mixing: Complex, out: Complex) -> None:
    """out += x @ mixing, block by block."""
    for c in range(len(span)):
        width, rows = grid.edge[c, -1], span[c, 1] - span[c, 0]
        for k in range(grid.square.shape[1]):
            rank = grid.edge[c, k + 1] - grid.edge[c, k]
            at = grid.offset[c] + span[c, 0] * width + grid.edge[c, k]
            small = mixing[grid.square[c, k] :]
            gemm(PLAIN, PLAIN, rows, rank, rank, x[at:], width, small, rank, True, out[at:], width)


@compiled
def remove_components(
    z_grid: Grid, z: Complex, x_grid: Grid, x: Complex, part: int, parts: int
) -> None:
    """x -= z z† x, in every `parts`-th block from `part` on."""
    sectors = z_grid.square.shape[1]
    for block in range(part, z_grid.square.size, parts):
        c, k = divmod(block, sectors)
        rows, m, n = z_grid.start[c + 1] - z_grid.start[c], z_grid.edge[c, -1], x_grid.edge[c, -1]
        r, s = z_grid.edge[c, k + 1] - z_grid.edge[c, k], x_grid.edge[c, k + 1] - x_grid.edge[c, k]
        if r and s:
            a = z[z_grid.offset[c] + z_grid.edge[c, k] :]
            b = x[x_grid.offset[c] + x_grid.edge[c, k] :]
            components = np.empty(r * s, np.complex128)
            gemm(ADJOINT, PLAIN, r, s, rows, a, m, b, n, False, components, s)
            for i in range(r * s):
                components[i] = -components[i]
            gemm(PLAIN, PLAIN, rows, s, r, a, m, components, s, True, b, n)


@inlined
def _jump_tile(
    matrix: Sparse, channels: Channels, first: int, rows: int,
    grid: Grid, source: int, x: Complex, column: int, n: int, scratch: Complex, tile: Complex,
) -> None:
    """tile[sector, row, column] = Γ x, on listed rows from `first` and `n` columns from `column`.

    With symmetries, the entries of a row are sorted by group element, and a Fourier transform
    over the group then gives every target sector at once. No sector's operator is ever stored.
    """
    sectors, order = channels.characters.shape
    pointer, size = matrix.pointer[first:], rows * n + _SKEW
    if order == 1:
        for i in range(rows):
            begin, end = pointer[i], pointer[i + 1]
            _sparse_row(matrix, begin, end, grid, source, x, column, n, False, tile, i * n)
        return
    for i in range(np.uintp(order * size)):
        scratch[i] = 0
    for i in range(rows):
        for entry in range(pointer[i], pointer[i + 1]):
            at = channels.row_element[entry] * size + i * n
            _sparse_row(matrix, entry, entry + 1, grid, source, x, column, n, True, scratch, at)
    fourier = channels.characters.reshape(-1)
    for j in range(0, size, 64):
        k, planes, out = min(64, size - j), scratch[j:], tile[j:]
        gemm(PLAIN, PLAIN, sectors, k, order, fourier, order, planes, size, False, out, size)


@inlined
def _count_below(ascending: Index, limit: int) -> int:
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] < limit else (low, middle)
    return low


@lean
def _couple_channel(
    matrix: Sparse, channels: Channels, channel: int, span: Index,
    left_grid: Grid, left: Complex, right_grid: Grid, right: Complex,
    small: Complex, stride: int, expand: bool, step: int, tiles: Complex, gathered: Complex,
) -> None:
    source, target = channels.source[channel], channels.target[channel]
    width, m = right_grid.edge[source, -1], left_grid.edge[target, -1]
    left, edge = left[left_grid.offset[target] :], left_grid.edge[target]
    begin = channels.first[channel]
    listed = channels.row[begin : channels.first[channel + 1]]
    end = _count_below(listed, span[target, 1])
    for first in range(_count_below(listed, span[target, 0]), end, _HEIGHT):
        rows = min(_HEIGHT, end - first)
        scattered = listed[first + rows - 1] - listed[first] != rows - 1
        packed = gathered if scattered else left[listed[first] * m :]
        for i in range(rows if scattered else 0):
            for j in range(0, m, LANES):
                store(packed, i * m + j, m - j, load(left, listed[first + i] * m + j, m - j))
        for column in range(0, width, step):
            n = min(step, width - column)
            _jump_tile(
                matrix, channels, begin + first, rows,
                right_grid, source, right, column, n, tiles[0], tiles[1],
            )
            for k in range(len(edge) - 1):
                rank, part = edge[k + 1] - edge[k], packed[edge[k] :]
                jumped = tiles[1, k * (rows * n + _SKEW) :]
                if expand:
                    weights = small[column * m + edge[k] :]
                    gemm(PLAIN, PLAIN, rows, rank, n, jumped, n, weights, m, True, part, m)
                else:
                    sums = small[edge[k] * stride + column :]
                    gemm(ADJOINT, PLAIN, rank, n, rows, part, m, jumped, n, True, sums, stride)
        for i in range(rows if scattered and expand else 0):
            for j in range(0, m, LANES):
                store(left, listed[first + i] * m + j, m - j, load(packed, i * m + j, m - j))


@compiled
def couple(
    matrix: Sparse, channels: Channels, place: Index, span: Index,
    left_grid: Grid, left: Complex, right_grid: Grid, right: Complex,
    couplings: Complex, expand: bool,
) -> None:
    """couplings += left† Γ right or, with `expand`, left += Σ (Γ right) couplings†.

    `place[channel]` is the start and the row stride of that channel's couplings.
    """
    order = channels.characters.shape[1]
    most_left, most_right = left_grid.edge.max(), right_grid.edge.max()
    step = max(1, min(most_right, max(2, _TILE // (_HEIGHT * order * LANES)) * LANES))
    tiles = np.zeros((2, order * (_HEIGHT * step + _SKEW)), np.complex128)
    gathered = np.empty(_HEIGHT * most_left, np.complex128)
    adjoint = np.empty(most_left * most_right * expand, np.complex128)
    for channel in range(len(place)):
        n = right_grid.edge[channels.source[channel], -1]
        m = left_grid.edge[channels.target[channel], -1]
        if not (n and m):
            continue
        small, stride = couplings[place[channel, 0] :], place[channel, 1]
        if expand:
            for i in range(m):
                for j in range(n):
                    adjoint[np.uintp(j * m + i)] = small[np.uintp(i * stride + j)].conjugate()
            small = adjoint
        _couple_channel(
            matrix, channels, channel, span, left_grid, left, right_grid, right,
            small, stride, expand, step, tiles, gathered,
        )


@compiled
def project_factor(
    drift: Sparse, jumps: Sparse, channels: Channels, place: Index, grid: Grid, span: Index,
    m: Complex, small: Complex, couplings: Complex, out: Complex,
) -> None:
    """out = Km, small[0] = m†m, small[1] = m†Km, and couplings = m†Γm, from these rows."""
    multiply(drift, grid, span, m, out)
    overlaps(grid, span, m, m, small[0])
    overlaps(grid, span, m, out, small[1])
    couplings[:] = 0
    couple(jumps, channels, place, span, grid, m, grid, m, couplings, np.bool_(False))  # type: ignore[arg-type]


@compiled
def expand_factor(
    jumps: Sparse, channels: Channels, place: Index, grid: Grid, span: Index,
    m: Complex, weighted: Complex, mixing: Complex, out: Complex,
) -> None:
    """out += Σ (Γm) weighted† + m mixing, on these rows."""
    couple(jumps, channels, place, span, grid, out, grid, m, weighted, np.bool_(True))  # type: ignore[arg-type]
    add_mixed(grid, span, m, mixing, out)
# fmt: on
