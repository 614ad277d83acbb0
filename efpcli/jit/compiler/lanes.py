"""Writing LLVM vector code with Python's operators. Traced formulas are compiled through this."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from llvmlite import ir

from efpcli.jit.compiler.signature import LANES, layout

WORD = ir.IntType(64)


def _arithmetic(name: str, reflected: bool = False) -> Callable[..., "Lanes"]:
    def method(self: "Lanes", other: Any) -> "Lanes":
        a, b = (self.value, self.like(other).value)[:: -1 if reflected else 1]
        if self.is_float:
            return self.new(getattr(self.builder, f"f{name}")(a, b, flags=["contract"]))
        return self.new(getattr(self.builder, name)(a, b))

    return method


def _comparison(sign: str) -> Callable[..., "Lanes"]:
    return lambda self, other: self.new(
        self.builder.fcmp_ordered(sign, self.value, self.like(other).value)
    )


class Lanes:
    """A vector of floats, of integers as wide, or of truth values."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value
        self.is_float = not isinstance(value.type.element, ir.IntType)
        self.is_double = isinstance(value.type.element, ir.DoubleType)

    __add__ = _arithmetic("add")
    __radd__ = _arithmetic("add", True)
    __sub__ = _arithmetic("sub")
    __rsub__ = _arithmetic("sub", True)
    __mul__ = _arithmetic("mul")
    __rmul__ = _arithmetic("mul", True)
    __truediv__ = _arithmetic("div")
    __rtruediv__ = _arithmetic("div", True)
    __and__ = _arithmetic("and_")
    __or__ = _arithmetic("or_")
    __xor__ = _arithmetic("xor")
    __lshift__ = _arithmetic("shl")
    __rshift__ = _arithmetic("ashr")
    __lt__, __le__, __gt__, __ge__, equals = map(_comparison, ("<", "<=", ">", ">=", "=="))

    def __neg__(self) -> "Lanes":
        return self.new(self.builder.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return self.intrinsic("fabs")

    def new(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)

    def again(self) -> "Lanes":
        """Return it. This loads an input that is at hand already."""
        return self

    def like(self, other: Any) -> "Lanes":
        """Return a number in every lane, with this type."""
        if isinstance(other, Lanes):
            return other
        if self.is_float and not self.is_double and abs(other) > 3.4028234e38:
            other *= float("inf")
        kind = self.value.type
        return self.new(kind([float(other) if self.is_float else other] * kind.count))

    def spread(self, number: Any) -> "Lanes":
        """Return a number that the code has computed in every lane, with this type."""
        word = ir.IntType(32)
        first = self.builder.insert_element(self.value, number, word(0))
        picks = ir.VectorType(word, self.value.type.count)(None)
        return self.new(self.builder.shuffle_vector(first, first, picks))

    def select(self, yes: Any, no: Any) -> "Lanes":
        model = yes if isinstance(yes, Lanes) else no
        return self.new(
            self.builder.select(self.value, model.like(yes).value, model.like(no).value)
        )

    def intrinsic(self, name: str, *more: Any) -> "Lanes":
        kind = self.value.type
        module = self.builder.module
        full = f"llvm.{name}.v{kind.count}f{64 if self.is_double else 32}"
        signature = ir.FunctionType(kind, [kind] * (1 + len(more)))
        function = module.globals.get(full) or ir.Function(module, signature, full)
        return self.new(self.builder.call(function, [self.like(x).value for x in (self, *more)]))

    def bits(self) -> "Lanes":
        kind = ir.VectorType(ir.IntType(64 if self.is_double else 32), self.value.type.count)
        return self.new(self.builder.bitcast(self.value, kind))

    def from_bits(self, like: "Lanes") -> "Lanes":
        return self.new(self.builder.bitcast(self.value, like.value.type))

    def to_float(self, like: "Lanes") -> "Lanes":
        """Convert integers that fit in 32 bits, which every CPU does quickly."""
        narrow = self.builder.trunc(
            self.value, ir.VectorType(ir.IntType(32), self.value.type.count)
        )
        return self.new(self.builder.sitofp(narrow, like.value.type))

    def rarely(self, rare: Callable[["Lanes"], "Lanes"], x: "Lanes", usual: "Lanes") -> "Lanes":
        """Take `rare(x)` in the lanes of this mask.

        It is computed out of line, and only if needed.
        """
        builder = self.builder
        kind = x.value.type
        name = f"rare.{rare.__name__}.{kind.count}"
        pointer = kind.as_pointer()
        function = builder.module.globals.get(name)
        if function is None:
            function = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [pointer]), name)
            for attribute in ("noinline", "cold"):
                function.attributes.add(attribute)
            inner = ir.IRBuilder(function.append_basic_block())
            inner.store(rare(Lanes(inner, inner.load(function.args[0]))).value, function.args[0])
            inner.ret_void()
        room = Variable(x)
        result = Variable(usual)
        result.set(usual)
        lanes = builder.bitcast(self.value, ir.IntType(kind.count))
        with builder.if_then(builder.icmp_unsigned("!=", lanes, lanes.type(0)), likely=False):
            room.set(x)
            builder.call(function, [room.place])
            result.set(self.select(room.get(), usual))
        return result.get()

    def shuffled(self, other: "Lanes", picks: Sequence[int]) -> "Lanes":
        mask = ir.VectorType(ir.IntType(32), len(picks))(list(picks))
        return self.new(self.builder.shuffle_vector(self.value, other.value, mask))

    @staticmethod
    def joined(parts: Sequence["Lanes"]) -> "Lanes":
        """Join 1, 2 or 4 vectors into a long one.

        LLVM cuts it up again, with the parts' work interleaved.
        """
        if len(parts) == 1:
            return parts[0]
        left = Lanes.joined(parts[: len(parts) // 2])
        right = Lanes.joined(parts[len(parts) // 2 :])
        return left.shuffled(right, range(2 * left.value.type.count))

    def parts(self) -> list["Lanes"]:
        starts = range(0, self.value.type.count, LANES)
        return [self.shuffled(self, range(start, start + LANES)) for start in starts]

    def total(self) -> Any:
        """Return the sum of the lanes, as one float64, in a fixed order."""
        builder = self.builder
        word = ir.IntType(32)
        part = builder.fpext(self.value, ir.VectorType(ir.DoubleType(), self.value.type.count))
        while part.type.count > 1:
            half = part.type.count // 2
            picks = (ir.VectorType(word, half)(list(range(at, at + half))) for at in (0, half))
            part = builder.fadd(*(builder.shuffle_vector(part, part, pick) for pick in picks))
        return builder.extract_element(part, word(0))


class Variable:
    """A vector that a loop changes. LLVM keeps it in a register."""

    def __init__(self, like: Lanes) -> None:
        self.like = like
        entry = ir.IRBuilder(like.builder.function.entry_basic_block)
        entry.position_at_start(entry.block)
        self.place = entry.alloca(like.value.type)

    def get(self) -> Lanes:
        return self.like.new(self.like.builder.load(self.place))

    def set(self, value: Any) -> None:
        self.like.builder.store(self.like.like(value).value, self.place)


class Function:
    """A kernel under construction. Its arguments, addresses and indices are 64-bit integers."""

    def __init__(self, symbol: str, arguments: int, precision: str, lanes: int = LANES) -> None:
        self.module = ir.Module(symbol)
        self.real = ir.DoubleType() if precision == "float64" else ir.FloatType()
        self.vector = ir.VectorType(self.real, lanes)
        kind = ir.FunctionType(ir.VoidType(), [WORD] * arguments)
        function = ir.Function(self.module, kind, symbol)
        entry = function.append_basic_block()
        body = function.append_basic_block()
        ir.IRBuilder(entry).branch(body)
        self.builder = ir.IRBuilder(body)
        self.arguments: Sequence[Any] = function.args
        self.zero = Lanes(self.builder, self.vector([0.0] * lanes))

    def finish(self) -> str:
        self.builder.ret_void()
        return str(self.module)

    def field(self, address: Any, struct: type, name: str) -> Any:
        return self.builder.load(self.at(address, WORD, layout(struct)[name][0]))

    def index(self, *terms: Any) -> Any:
        """Return a sum of terms, each an integer or a pair (integer, factor)."""
        total = WORD(0)
        for term in terms:
            value, factor = term if isinstance(term, tuple) else (term, 1)
            value = WORD(value) if isinstance(value, int) else value
            total = self.builder.add(total, self.builder.mul(value, WORD(factor)))
        return total

    def least(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def at(self, base: Any, kind: Any, *terms: Any) -> Any:
        """Return the place of an entry, in the array of `kind` at an address or a place."""
        if base.type == WORD:
            base = self.builder.inttoptr(base, kind.as_pointer())
        plain = len(terms) == 1 and isinstance(terms[0], int)
        return self.builder.gep(base, [WORD(terms[0]) if plain else self.index(*terms)])

    def packs(self, base: Any, *terms: Any) -> Any:
        return self.at(base, self.vector, *terms)

    def load(self, base: Any, *terms: Any) -> Lanes:
        return self.zero.new(self.builder.load(self.packs(base, *terms), align=4))

    def store(self, value: Lanes, base: Any, *terms: Any) -> None:
        self.builder.store(value.value, self.packs(base, *terms), align=4)

    def splat(self, base: Any, index: Any) -> Lanes:
        """Load one number of an array, in every lane."""
        return self.zero.spread(self.builder.load(self.at(base, self.real, index)))

    def lane_is(self, lane: Any) -> Lanes:
        """Return the mask of one lane, which is empty if there is no such lane."""
        builder = self.builder
        kind = ir.VectorType(ir.IntType(32), self.vector.count)
        first = builder.insert_element(kind(None), builder.trunc(lane, kind.element), WORD(0))
        spread = builder.shuffle_vector(first, first, kind(None))
        return self.zero.new(builder.icmp_signed("==", spread, kind(list(range(kind.count)))))

    def call(self, address: Any, *arguments: Any) -> None:
        builder = self.builder
        words = [WORD(one) if isinstance(one, int) else one for one in arguments]
        words = [one if one.type == WORD else builder.ptrtoint(one, WORD) for one in words]
        kind = ir.FunctionType(ir.VoidType(), [WORD] * len(words))
        builder.call(builder.inttoptr(address, kind.as_pointer()), words)

    def loop(self, first: Any, last: Any, stride: int = 1) -> AbstractContextManager[Any]:
        return loop(self.builder, self.index(first), self.index(last), stride)


@contextlib.contextmanager
def loop(builder: Any, first: Any, last: Any, stride: int) -> Iterator[Any]:
    """Write `for index in range(first, last, stride)`. It is not unrolled: its body is long."""
    before = builder.block
    body = builder.append_basic_block()
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", first, last), body, after)
    builder.position_at_end(body)
    index = builder.phi(WORD)
    index.add_incoming(first, before)
    yield index
    following = builder.add(index, WORD(stride))
    index.add_incoming(following, builder.block)
    again = builder.cbranch(builder.icmp_signed("<", following, last), body, after)
    rolled = builder.module.add_metadata(["llvm.loop.unroll.disable"])
    marker = ir.MDValue(builder.module, [], str(len(builder.module.metadata)))
    marker.operands = (marker, rolled)
    again.set_metadata("llvm.loop", marker)
    builder.position_at_end(after)
