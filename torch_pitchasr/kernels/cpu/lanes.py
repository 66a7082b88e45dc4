"""A Numba type for a vector of float32 lanes, with ordinary arithmetic.

Loops left to the auto-vectoriser ran at a fraction of this speed: it avoids AVX-512, turns
conditional loads into gathers and overlaps no iterations. LLVM splits these vectors into whatever
registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 64
SQUARE = 16
"""The side of the blocks that are transposed in registers."""

Lanes = Any  # What annotations call a vector.

# An intrinsic is called without its first parameter, which no annotation can say.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_RELAXED = ("contract", "nsz", "arcp", "afn")


class _Vector(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


_floats, _flags = _Vector("float_lanes"), _Vector("flag_lanes")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        held = _FLOATS if vector == _floats else ir.VectorType(ir.IntType(1), LANES)
        super().__init__(manager, vector, held)


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generation for ``emit(builder, *vectors)``, with scalar arguments broadcast."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = []
        for value, kind in zip(arguments, signature.args, strict=True):
            if not isinstance(kind, _Vector):
                scalar = context.cast(builder, value, kind, types.float32)
                first = builder.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0))
                value = builder.shuffle_vector(first, first, _INTEGERS(None))
            vectors.append(value)
        return emit(builder, *vectors)

    return generate


def _define_operator(symbol: Any, result: _Vector, emit: Callable[..., Any]) -> None:
    @type_callable(symbol)
    def _(_context: Any) -> Any:
        return lambda a, b: result if _floats in (a, b) else None

    for pair in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(symbol, *pair)(_generator(emit))


for _name in "add", "sub", "mul", "truediv":
    for _symbol in getattr(operator, _name), getattr(operator, f"i{_name}"):
        _instruction = getattr(ir.IRBuilder, f"f{_name.removeprefix('true')}")
        _define_operator(
            _symbol, _floats, lambda b, x, y, f=_instruction: f(b, x, y, flags=_RELAXED)
        )
_define_operator(operator.lt, _flags, lambda builder, a, b: builder.fcmp_ordered("<", a, b))
_define_operator(operator.gt, _flags, lambda builder, a, b: builder.fcmp_ordered(">", a, b))


def _call(builder: Any, name: str, result: Any, *values: Any, flags: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, values, fastmath=flags)


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [arguments[1]])


@intrinsic
def load(_context: Any, array: Any, _row: Any) -> Any:
    """A row of a contiguous float32 array whose last dimension is ``LANES``."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_row_pointer(context, builder, *call), align=4, typ=_FLOATS)

    return _floats(array, types.intp), generate


@intrinsic
def store(_context: Any, array: Any, _row: Any, _value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _floats), generate


@intrinsic
def broadcast(_context: Any, scalar: Any) -> Any:
    return _floats(scalar), _generator(lambda _builder, vector: vector)


@intrinsic
def choose(_context: Any, _condition: Any, if_true: Any, if_false: Any) -> Any:
    return _floats(_flags, if_true, if_false), _generator(ir.IRBuilder.select)


@intrinsic
def magnitude(_context: Any, _vector: Any) -> Any:
    return _floats(_floats), _generator(lambda builder, x: _call(builder, "fabs", _FLOATS, x))


@intrinsic
def square_root(_context: Any, _vector: Any) -> Any:
    return _floats(_floats), _generator(lambda builder, x: _call(builder, "sqrt", _FLOATS, x))


@intrinsic
def lane_sum(_context: Any, _vector: Any) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        zero = ir.FloatType()(0)
        return _call(builder, "vector.reduce.fadd", zero.type, zero, vector, flags=("reassoc",))

    return types.float32(_floats), _generator(emit)


@intrinsic
def shift_bits(_context: Any, _vector: Any, _amount: Any) -> Any:
    """``vector * 2 ** k``, where k is the integer in the lowest bits of ``amount``."""

    def emit(builder: Any, vector: Any, amount: Any) -> Any:
        exponent = builder.shl(builder.bitcast(amount, _INTEGERS), _INTEGERS(23))
        return builder.bitcast(builder.add(builder.bitcast(vector, _INTEGERS), exponent), _FLOATS)

    return _floats(_floats, _floats), _generator(emit)


@intrinsic
def mantissa(_context: Any, _vector: Any) -> Any:
    """The mantissas of positive numbers, in [1, 2)."""

    def emit(builder: Any, vector: Any) -> Any:
        fraction = builder.and_(builder.bitcast(vector, _INTEGERS), _INTEGERS(0x007FFFFF))
        return builder.bitcast(builder.or_(fraction, _INTEGERS(0x3F800000)), _FLOATS)

    return _floats(_floats), _generator(emit)


@intrinsic
def exponent(_context: Any, _vector: Any) -> Any:
    """The binary exponents of positive numbers."""

    def emit(builder: Any, vector: Any) -> Any:
        biased = builder.lshr(builder.bitcast(vector, _INTEGERS), _INTEGERS(23))
        return builder.sitofp(builder.sub(biased, _INTEGERS(127)), _FLOATS)

    return _floats(_floats), _generator(emit)


@intrinsic
def transpose_square(
    _context: Any, target: Any, _first: Any, _step: Any, source: Any, _start: Any, _stride: Any
) -> Any:
    """From one contiguous float32 array to another. Each has the place and the step of its rows."""
    kind, half = ir.VectorType(ir.FloatType(), SQUARE), SQUARE // 2
    low, high = (
        ir.VectorType(ir.IntType(32), SQUARE)(
            [n // 2 + n % 2 * SQUARE + first for n in range(SQUARE)]
        )
        for first in (0, half)
    )

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pointers(number: int) -> list[Any]:
            array, first, step = arguments[number : number + 3]
            data = context.make_array(signature.args[number])(context, builder, array).data
            places = (builder.add(first, builder.mul(step, step.type(n))) for n in range(SQUARE))
            return [builder.bitcast(builder.gep(data, [p]), kind.as_pointer()) for p in places]

        rows = [builder.load(pointer, align=4, typ=kind) for pointer in pointers(3)]
        for _ in range(half.bit_length()):  # Each perfect shuffle turns one bit of the index.
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(*pair, part) for pair in pairs for part in (low, high)]
        for row, pointer in zip(rows, pointers(0), strict=True):
            builder.store(row, pointer, align=4)

    return types.void(target, types.intp, types.intp, source, types.intp, types.intp), generate
