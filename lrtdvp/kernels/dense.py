"""Dense matrix products and LAPACK, callable from kernels."""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from .arrays import Complex
from .jit import inner
from .simd import LANES, WIDE, add_product, load, store

PLAIN, ADJOINT, UPPER = ord("N"), ord("C"), ord("U")

#: BLAS first repacks both matrices, which pays only if the result is larger than this both ways.
#: Without the registers of AVX-512, our own product is no faster at any size.
_THIN = 96 if WIDE else 0
_DEPTH = 96  # Terms of the sum whose rows stay in the first-level cache.


def _fortran(library: str, name: str) -> Any:
    """Let kernels call a routine of SciPy's BLAS or LAPACK, with a tuple of arguments.

    Unlike `np.dot`, this takes strides and accumulates. The routine is linked by name, since
    an address in the code would stop Numba from caching it.
    """
    symbol = f"lrtdvp_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Integer):
                number = context.cast(builder, value, kind, types.int32)
                pointer = cgutils.alloca_once_value(builder, number)
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)

    return intrinsic(lambda context, arguments: (types.void(arguments), generate))


_zgemm = _fortran("blas", "zgemm")
zpotrf = _fortran("lapack", "zpotrf")
zpotri = _fortran("lapack", "zpotri")


# fmt: off
@inner
def _thin_gemm(
    adjoint: bool, rows: int, columns: int, length: int,
    a: Complex, lda: int, b: Complex, ldb: int, keep: bool, c: Complex, ldc: int,
) -> None:
    """Four rows of c at a time stay in registers. Past the last row, that row is repeated."""
    down, along = (1, lda) if adjoint else (lda, 1)
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        for j in range(0, columns, LANES):
            n, old = columns - j, (columns - j) * keep
            c0, c1 = load(c, i * ldc + j, old), load(c, i1 * ldc + j, old)
            c2, c3 = load(c, i2 * ldc + j, old), load(c, i3 * ldc + j, old)
            for k in range(length):
                row = load(b, k * ldb + j, n)
                a0, a1 = a[np.uintp(i * down + k * along)], a[np.uintp(i1 * down + k * along)]
                a2, a3 = a[np.uintp(i2 * down + k * along)], a[np.uintp(i3 * down + k * along)]
                if adjoint:
                    a0, a1, a2, a3 = a0.conjugate(), a1.conjugate(), a2.conjugate(), a3.conjugate()
                c0, c1 = add_product(c0, a0, row), add_product(c1, a1, row)
                c2, c3 = add_product(c2, a2, row), add_product(c3, a3, row)
            store(c, i * ldc + j, n, c0)
            store(c, i1 * ldc + j, n, c1)
            store(c, i2 * ldc + j, n, c2)
            store(c, i3 * ldc + j, n, c3)


@inner
def gemm(
    op_a: int, op_b: int, rows: int, columns: int, length: int,
    a: Complex, lda: int, b: Complex, ldb: int, keep: bool, c: Complex, ldc: int,
) -> None:
    """c = op(a) op(b), or with `keep` c += that. Matrices are a start and a row stride."""
    if not (rows and columns):
        return
    if op_b != PLAIN or min(rows, columns) > _THIN:
        _zgemm((op_b, op_a, columns, rows, length, 1 + 0j, b, ldb, a, lda, keep + 0j, c, ldc))
        return
    adjoint = op_a == ADJOINT
    for k in range(0, max(length, 1), _DEPTH):
        depth, left, right = min(_DEPTH, length - k), a[k * lda if adjoint else k :], b[k * ldb :]
        _thin_gemm(adjoint, rows, columns, depth, left, lda, right, ldb, keep or k > 0, c, ldc)
# fmt: on
