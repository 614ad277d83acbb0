"""Machine code for the operators on vectors and for `primitives.py`.

Each becomes an LLVM instruction on a whole vector, so kernels are vectorised by construction,
whatever LLVM's loop vectoriser thinks of them, and LLVM fits them to the CPU's registers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from efpcli.jit.compiler import primitives
from efpcli.jit.compiler.lanes import Lanes
from efpcli.jit.compiler.numba_types import PointerType, VectorType, cast
from efpcli.jit.compiler.signature import LANES

MASK = VectorType(types.boolean)


def define(function: Any, result: Callable[..., Any], emit: Any, *patterns: Any) -> None:
    """Teach Numba a function. `result` maps argument types to its type, or None to decline."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        """Tells Numba the type of the primitive's result."""

        def generic(self, arguments: Any, keywords: Any) -> Any:
            arguments = [types.unliteral(argument) for argument in arguments]
            kind = result(*arguments)
            return None if kind is None else kind(*arguments)

    infer_global(function, types.Function(type("Template", (Template,), {"key": function})))
    for pattern in patterns or [[types.VarArg(types.Any)]]:
        lower_builtin(function, *pattern)(emit)


def _common(*arguments: Any) -> Any:
    """Return the one vector type among the arguments, if all the others are numbers."""
    others = {argument for argument in arguments if not isinstance(argument, types.Number)}
    kind = others.pop() if len(others) == 1 else None
    return kind if isinstance(kind, VectorType) else None


def _broadcast(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    common = _common(*kinds)
    return [cast(context, builder, *pair, common) for pair in zip(values, kinds, strict=True)]


def _binary(functions: list[Any], instruction: Callable[..., Any], mask: bool = False) -> None:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _broadcast(context, builder, signature.args, values)
        return instruction(builder, _common(*signature.args).dtype, *operands)

    def result(a: Any, b: Any) -> Any:
        return MASK if mask and _common(a, b) else _common(a, b)

    patterns = (VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)
    for function in functions:
        define(function, result, emit, *patterns)


def _arithmetic(name: str) -> Callable[..., Any]:
    def instruction(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        if isinstance(dtype, types.Float):
            # Fusing a multiply with an add is the only liberty taken with IEEE arithmetic.
            return getattr(builder, f"f{name}")(a, b, flags=["contract"])
        return getattr(builder, name)(a, b)

    return instruction


def _compare(sign: str) -> Callable[..., Any]:
    def instruction(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        if isinstance(dtype, types.Float):
            return builder.fcmp_ordered(sign, a, b)
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(sign, a, b)

    return instruction


def _differ(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
    """Compare lanes for inequality. NaN differs from everything."""
    return builder.not_(_compare("==")(builder, dtype, a, b))


def _select(sign: str) -> Callable[..., Any]:
    return lambda builder, dtype, a, b: builder.select(_compare(sign)(builder, dtype, a, b), a, b)


_binary([operator.add, operator.iadd], _arithmetic("add"))
_binary([operator.sub, operator.isub], _arithmetic("sub"))
_binary([operator.mul, operator.imul], _arithmetic("mul"))
_binary([operator.truediv, operator.itruediv], _arithmetic("div"))
_binary([operator.and_], lambda builder, dtype, a, b: builder.and_(a, b))
_binary([operator.or_], lambda builder, dtype, a, b: builder.or_(a, b))
_binary([operator.xor, operator.ixor], lambda builder, dtype, a, b: builder.xor(a, b))
_binary([operator.lshift], lambda builder, dtype, a, b: builder.shl(a, b))
_binary([operator.rshift], lambda bd, t, a, b: (bd.ashr if t.signed else bd.lshr)(a, b))
_binary([operator.lt], _compare("<"), mask=True)
_binary([operator.gt], _compare(">"), mask=True)
_binary([operator.le], _compare("<="), mask=True)
_binary([operator.ge], _compare(">="), mask=True)
_binary([operator.ne], _differ, mask=True)
_binary([operator.eq], _compare("=="), mask=True)
_binary([primitives.minimum], _select("<"))
_binary([primitives.maximum], _select(">"))


def _splat(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _broadcast(context, builder, signature.args, values)[0]


def _where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.select(values[0], *_broadcast(context, builder, signature.args[1:], values[1:]))


def _intrinsic(name: str) -> Callable[..., Any]:
    return lambda context, builder, signature, values: (
        Lanes(builder, values[0]).intrinsic(name).value
    )


def _negative(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    floats = isinstance(signature.return_type.dtype, types.Float)
    return builder.fneg(values[0]) if floats else builder.neg(values[0])


def _on_stack(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    word = ir.IntType(64)
    fields = cgutils.unpack_tuple(builder, values[0])
    words = cgutils.alloca_once(builder, word, size=len(fields))
    for position, value in enumerate(fields):
        place = builder.gep(words, [word(position)])
        builder.store(value, builder.bitcast(place, value.type.as_pointer()))
    return builder.ptrtoint(words, word)


def _total(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return Lanes(builder, values[0]).total()


def _conversion(name: str) -> Callable[..., Any]:
    return lambda context, builder, signature, values: getattr(builder, name)(
        values[0], context.get_value_type(signature.return_type)
    )


def _convert(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    name = "fpext" if signature.return_type.dtype.bitwidth == 64 else "fptrunc"
    return _conversion(name)(context, builder, signature, values)


def _same_width(family: str) -> Callable[..., Any]:
    return lambda x: VectorType(getattr(types, f"{family}{x.dtype.bitwidth}"))


def _entries(builder: Any, table: Any, positions: Any, width: int) -> list[Any]:
    """Return for each lane, the address of the `width` numbers at its position."""
    word = ir.IntType(32)
    indices = builder.fptosi(positions, ir.VectorType(word, LANES))
    # Reading the indices back from memory is quicker than picking them out of a register.
    spill = cgutils.alloca_once(builder, indices.type)
    builder.store(builder.mul(indices, indices.type([width] * LANES)), spill)
    first = builder.bitcast(spill, word.as_pointer())
    lanes = (
        builder.load_atomic(builder.gep(first, [word(k)]), "monotonic", 4) for k in range(LANES)
    )
    entry = ir.VectorType(table.type.pointee, width).as_pointer()
    places = (builder.gep(table, [builder.zext(index, ir.IntType(64))]) for index in lanes)
    return [builder.bitcast(place, entry) for place in places]


def _pick(builder: Any, a: Any, b: Any, picks: range) -> Any:
    return Lanes(builder, a).shuffled(Lanes(builder, b), picks).value


def _joined(builder: Any, entries: list[Any]) -> Any:
    return Lanes.joined([Lanes(builder, builder.load(entry, align=4)) for entry in entries]).value


def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return _joined(builder, _entries(builder, values[0], values[1], 1))


def _gather_pairs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pairs = _joined(builder, _entries(builder, values[0], values[1], 2))
    halves = [_pick(builder, pairs, pairs, range(start, 2 * LANES, 2)) for start in (0, 1)]
    return context.make_tuple(builder, signature.return_type, halves)


def _add_pairs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    a, b = (builder.fpext(half, ir.VectorType(ir.DoubleType(), LANES)) for half in values[2:])
    for lane, entry in enumerate(_entries(builder, values[0], values[1], 2)):
        pair = _pick(builder, a, b, range(lane, 2 * LANES, LANES))
        builder.store(builder.fadd(builder.load(entry, align=8), pair), entry, align=8)
    return context.get_dummy_value()


def _is_double(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return ir.IntType(1)(signature.args[0].dtype.bitwidth == 64)


def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values[1:]])
    builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])
    return context.get_dummy_value()


def _atomic_load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load_atomic(builder.gep(values[0], [values[1]]), "acquire", 8)


def _atomic_store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.atomic_rmw("xchg", builder.gep(values[0], [values[1]]), values[2], "release")
    return context.get_dummy_value()


def _atomic_add(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.atomic_rmw("add", builder.gep(values[0], [values[1]]), values[2], "acq_rel")


define(primitives.splat, _common, _splat)
define(primitives.where, lambda mask, yes, no: _common(yes, no), _where)
define(operator.neg, _common, _negative, [VectorType])
define(abs, _common, _intrinsic("fabs"), [VectorType])
define(primitives.sqrt, _common, _intrinsic("sqrt"))
define(primitives.floor, _common, _intrinsic("floor"))
define(primitives.on_stack, lambda fields: types.int64, _on_stack)
define(primitives.total, lambda x: types.float64, _total)
define(primitives.bits, _same_width("int"), _conversion("bitcast"))
define(primitives.from_bits, _same_width("float"), _conversion("bitcast"))
define(primitives.to_float32, lambda x: VectorType(types.float32), _conversion("sitofp"))
define(primitives.convert, lambda x, like: like, _convert)
define(primitives.is_double, lambda x: types.boolean, _is_double)
define(primitives.gather, lambda table, positions: positions, _gather)
define(primitives.gather_pairs, lambda table, at: types.UniTuple(at, 2), _gather_pairs)
define(primitives.add_pairs, lambda *arguments: types.none, _add_pairs)
define(primitives.scalars, lambda p: PointerType(p.element.dtype), _conversion("bitcast"))
define(primitives.call, lambda *arguments: types.none, _call)
define(primitives.address_of, lambda struct: types.int64, _conversion("ptrtoint"))
define(primitives.atomic_load, lambda *arguments: types.int64, _atomic_load)
define(primitives.atomic_store, lambda *arguments: types.none, _atomic_store)
define(primitives.atomic_add, lambda *arguments: types.int64, _atomic_add)
