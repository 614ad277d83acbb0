"""The operations that kernels have beyond Python's operators.

These are declarations: `lowering.py` gives each its machine code. Wherever a vector is
expected, a number serves too, and takes the type of the vectors beside it.
"""

from typing import Any

from efpcli.jit.compiler.signature import Doubles, Ints, Packs, Reals, Vector


def splat(value: float, like: Vector) -> Vector:
    """`value` in every lane, with the type of `like`."""


def where(mask: Vector, yes: Vector, no: Vector) -> Vector:
    """`yes` in the lanes where the comparison `mask` holds, `no` in the others."""


def minimum(a: Vector, b: Vector) -> Vector:
    """The smaller in each lane; `b` where either is NaN."""


def maximum(a: Vector, b: Vector) -> Vector:
    """The larger in each lane; `b` where either is NaN."""


def sqrt(x: Vector) -> Vector:
    """The square root of each lane."""


def floor(x: Vector) -> Vector:
    """The largest whole number that is not above each lane."""


def total(x: Vector) -> Any:
    """The sum of the lanes, in float64 and in a fixed order."""


def bits(x: Vector) -> Vector:
    """The same bits read as signed integers."""


def from_bits(x: Vector) -> Vector:
    """The bits of integers read as floats of the same width."""


def to_float32(x: Vector) -> Vector:
    """Signed integers converted to float32."""


def convert(x: Vector, like: Vector) -> Vector:
    """Floats converted to the precision of `like`."""


def is_double(x: Vector) -> Any:
    """Whether the lanes are 64 bits wide: a constant, so a branch on it costs nothing."""


def gather(table: Reals, positions: Vector) -> Vector:
    """The table's entry for each lane. Positions are floats, and their fractions are dropped."""


def gather_pairs(table: Reals, positions: Vector) -> tuple[Vector, Vector]:
    """`gather`, from a table whose entries are pairs of numbers."""


def add_pairs(table: Doubles, positions: Vector, a: Vector, b: Vector) -> None:
    """Add each lane's (a, b) to the pair at its position, lane after lane."""


def scalars(packs: Packs) -> Reals:
    """The same memory, addressed lane by lane."""


def call(address: int, *arguments: Any) -> None:
    """Call the kernel at `address`, whose signature must be that of the arguments."""


def on_stack(fields: tuple[Any, ...]) -> Any:
    """The address of a struct with these fields, for `call`. It lasts until the kernel returns."""


def address_of(struct: Any) -> Any:
    """The address of a struct, as an integer that `call` may pass in its place."""


def atomic_load(words: Ints, index: int) -> Any:
    """Read a word, and see all that its writer did before."""


def atomic_store(words: Ints, index: int, value: int) -> None:
    """Write a word, and publish all that this thread did before."""


def atomic_add(words: Ints, index: int, value: int) -> Any:
    """Add to a word in one indivisible step, and return its former value."""
