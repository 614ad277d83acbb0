"""Numba's view of the vectors, pointers and structs of `abi.py`."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from efpcli.jit.compiler.signature import LANES, Element, layout


class VectorType(types.Type):  # type: ignore[misc]
    """A pack of numbers, as Numba types it."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"vector_{dtype}")


class PointerType(types.Type):  # type: ignore[misc]
    """A raw pointer to numbers or to packs."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"pointer_{element}")


class StructType(types.Type):  # type: ignore[misc]
    """A pointer to one of our structs."""

    def __init__(self, struct: type, precision: str) -> None:
        self.struct = struct
        self.precision = precision
        super().__init__(f"{struct.__module__}.{struct.__name__}_{precision}")

    def field(self, name: str) -> tuple[int, Any]:
        position, kind = layout(self.struct)[name]
        return position, numba_type(kind, self.precision)


def numba_type(kind: Any, precision: str) -> Any:
    """Return the type of a struct field or of a kernel argument."""
    if kind in (int, float):
        return types.int64 if kind is int else types.float64
    if isinstance(kind, Element):
        dtype = getattr(types, precision if kind.dtype == "real" else kind.dtype)
        return PointerType(VectorType(dtype) if kind.vector else dtype)
    return StructType(kind, precision)


def _represent(numba_class: type, machine_type: Any) -> None:
    class DataModel(models.PrimitiveModel):  # type: ignore[misc]
        """Tells Numba how LLVM holds the type."""

        def __init__(self, manager: Any, kind: Any) -> None:
            super().__init__(manager, kind, machine_type(manager, kind))

    register_model(numba_class)(DataModel)


_represent(VectorType, lambda m, t: ir.VectorType(m.lookup(t.dtype).get_value_type(), LANES))
_represent(PointerType, lambda m, t: m.lookup(t.element).get_value_type().as_pointer())
_represent(StructType, lambda m, t: ir.IntType(64).as_pointer())


class _StructFields(AttributeTemplate):  # type: ignore[misc]
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.field(name)[1] if name in layout(struct.struct) else None


def _read_field(context: Any, builder: Any, struct: StructType, value: Any, name: str) -> Any:
    position, kind = struct.field(name)
    word = builder.gep(value, [ir.IntType(64)(position)])
    field = builder.load(builder.bitcast(word, context.get_value_type(kind).as_pointer()))
    # Without this promise, every store through a pointer would force the fields to be reread.
    field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


infer_getattr(_StructFields)
lower_getattr_generic(StructType)(_read_field)


def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    return builder.gep(values[0], [index])


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_offset(context, builder, signature, values), align=4)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = cast(context, builder, values[2], signature.args[2], signature.args[0].element)
    builder.store(value, _offset(context, builder, signature, values), align=4)
    return context.get_dummy_value()


def cast(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    """Convert a value. A number that meets a vector takes its precision and fills its lanes."""
    if source == target or not isinstance(target, VectorType):
        return context.cast(builder, value, source, target)
    lane = context.cast(builder, value, source, target.dtype)
    empty = ir.Constant(context.get_value_type(target), ir.Undefined)
    first = builder.insert_element(empty, lane, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), LANES)(None))


def _on_pointers(function: Any, typer: Any, lower: Any, *rest: Any) -> None:
    type_callable(function)(lambda context: typer)
    lower_builtin(function, PointerType, types.Integer, *rest)(lower)


def _indexes(pointer: Any, index: Any) -> bool:
    return isinstance(pointer, PointerType) and isinstance(index, types.Integer)


_on_pointers(operator.add, lambda p, i: p if _indexes(p, i) else None, _offset)
_on_pointers(operator.getitem, lambda p, i: p.element if _indexes(p, i) else None, _load)
_on_pointers(
    operator.setitem, lambda p, i, v: types.none if _indexes(p, i) else None, _store, types.Any
)
