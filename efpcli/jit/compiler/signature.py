"""What Python and compiled code pass to each other: numbers, pointers and structs.

A kernel's annotations are its machine signature. Kernels index raw pointers without bounds
checks, so the Python that fills a struct is responsible for the sizes of its arrays.
"""

import ctypes
import functools
import math
import typing
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Self, TypeAlias

import numpy as np

from efpcli.aliases import Array

LANES = 16
"""Particles in a pack: one vector holds one coordinate of each."""


class Element(NamedTuple):
    """What a pointer points to. The dtype `real` stands for the run's precision."""

    dtype: str
    vector: bool = False


# Each pointer is a contiguous NumPy array in Python. In a kernel it has `p[i]` and `p + i`.
Packs: TypeAlias = Annotated[Any, Element("real", vector=True)]
Streams: TypeAlias = Annotated[Any, Element("uint32", vector=True)]
Reals: TypeAlias = Annotated[Any, Element("real")]
Doubles: TypeAlias = Annotated[Any, Element("float64")]
Ints: TypeAlias = Annotated[Any, Element("int64")]

Vector: TypeAlias = Any
"""`LANES` values with elementwise operators. It exists only inside kernels."""


@functools.cache
def layout(owner: Any) -> dict[str, tuple[int, Any]]:
    """Return the position and kind of each field of a struct, or of each argument of a kernel."""
    hints = typing.get_type_hints(owner, include_extras=True)
    hints.pop("return", None)
    return {
        name: (position, getattr(hint, "__metadata__", [hint])[0])
        for position, (name, hint) in enumerate(hints.items())
    }


class Struct:
    """Base of the dataclasses that kernels read: assigning a field updates the native copy.

    Every field takes eight bytes. Kernels never write a field, only through its pointer.
    """

    if TYPE_CHECKING:

        @property
        def address(self) -> int: ...

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        self = super().__new__(cls)
        owner: Any = cls
        words = (ctypes.c_int64 * len(layout(owner)))()
        vars(self).update(_layout=layout(owner), address=ctypes.addressof(words))
        vars(self).update(_words=words, _floats=(ctypes.c_double * len(words)).from_buffer(words))
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        fields = vars(self)
        if name in fields and fields[name] is value:
            return
        position, kind = fields["_layout"][name]
        if kind is float:
            fields["_floats"][position] = value
        elif kind is int:
            fields["_words"][position] = value
        elif isinstance(kind, Element):
            fields["_words"][position] = pointer(value, kind)
        else:
            fields["_words"][position] = value.address
        fields[name] = value


def pointer(array: Array | None, element: Element) -> int:
    """Return the address of an array's data, or 0 for None."""
    if array is None:
        return 0
    fits = array.dtype.kind == "f" if element.dtype == "real" else array.dtype == element.dtype
    if not (fits and array.flags.c_contiguous):
        raise TypeError(f"a kernel needs a contiguous {element.dtype} array, not {array.dtype}")
    return int(array.ctypes.data)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw: Array = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return np.asarray(raw[start : start + size].view(dtype).reshape(shape))
