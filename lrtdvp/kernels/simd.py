"""Short vectors of complex numbers, held in registers.

A factor's rows are often under twenty entries long. The compiler's own vectorisation leaves
such loops scalar, which costs a factor of four. LLVM maps these operations to any processor.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

try:
    WIDE = bool(binding.get_host_cpu_features().get("avx512f"))
except RuntimeError:
    WIDE = False

#: Complex numbers in a vector: two registers' worth.
LANES = 8 if WIDE else 4

_REALS = 2 * LANES
_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), _REALS)
_INDICES = ir.VectorType(_INT, _REALS)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("lrtdvp_vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_vector = _VectorType()


def _shuffled(builder: Any, vector: Any, source: Callable[[int], int]) -> Any:
    return builder.shuffle_vector(vector, vector, _INDICES([source(i) for i in range(_REALS)]))


def _spread(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, _REALS)(ir.Undefined)
    return _shuffled(builder, builder.insert_element(empty, scalar, _INT(0)), lambda i: 0)


def _masked(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Load the first `count` numbers from array[at]; or store them, if a vector follows."""
    array, at, count, *stored = values
    data = context.make_array(signature.args[0])(context, builder, array).data
    address = builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())
    limit = _spread(builder, builder.trunc(count, _INT))
    mask = builder.icmp_signed("<", _INDICES([i // 2 for i in range(_REALS)]), limit)
    arguments = [*stored, address, _INT(8), mask] + ([] if stored else [_VECTOR(None)])
    prototype = ir.FunctionType(ir.VoidType() if stored else _VECTOR, [a.type for a in arguments])
    symbol = f"llvm.masked.{'store' if stored else 'load'}.v{_REALS}f64.p0"
    function = cgutils.get_or_insert_function(builder.module, prototype, symbol)
    loaded = builder.call(function, arguments)
    return None if stored else loaded


def _store_in_pieces(context: Any, builder: Any, signature: Any, values: Any) -> None:
    """Without AVX-512, masked stores are slow or missing, and the branches here are predictable."""
    array, at, count, vector = values
    data = context.make_array(signature.args[0])(context, builder, array).data

    def put(first: int, numbers: int) -> None:
        indices = ir.VectorType(_INT, 2 * numbers)(list(range(2 * first, 2 * (first + numbers))))
        piece = builder.shuffle_vector(vector, vector, indices)
        address = builder.gep(data, [builder.add(at, at.type(first))])
        builder.store(piece, builder.bitcast(address, piece.type.as_pointer()), align=8)

    with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES))) as (whole, partial):
        with whole:
            put(0, LANES)
        with partial:
            for i in range(LANES - 1):
                with builder.if_then(builder.icmp_signed(">", count, count.type(i))):
                    put(i, 1)


@intrinsic
def zero(context: Any) -> Any:
    return _vector(), lambda *_: _VECTOR(None)


@intrinsic
def load(context: Any, array: Any, at: Any, count: Any) -> Any:
    """array[at : at + min(count, LANES)], padded with zeros."""
    return _vector(array, types.intp, types.intp), _masked


@intrinsic
def store(context: Any, array: Any, at: Any, count: Any, vector: Any) -> Any:
    return types.void(array, types.intp, types.intp, vector), _masked if WIDE else _store_in_pieces


@intrinsic
def add_product(context: Any, total: Any, factor: Any, vector: Any) -> Any:
    """total + factor * vector, where the factor is a real or complex number or another vector."""
    if factor != _vector:
        factor = types.complex128 if isinstance(factor, types.Complex) else types.float64

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, factor, vector = values
        if signature.args[1] == _vector:
            parts = [
                _shuffled(builder, factor, lambda i: i & ~1),
                _shuffled(builder, factor, lambda i: i | 1),
            ]
        elif signature.args[1] == types.complex128:
            parts = [_spread(builder, builder.extract_value(factor, i)) for i in (0, 1)]
        else:
            parts = [_spread(builder, factor)]
        swapped = _shuffled(builder, vector, lambda i: i ^ 1)
        times_i = builder.fmul(swapped, _VECTOR([-1.0, 1.0] * LANES))
        for a, b in zip(parts, (vector, times_i), strict=False):
            total = builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])
        return total

    return _vector(total, factor, vector), generate
