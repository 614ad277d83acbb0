"""Complex numbers, each as a pair of real nodes. The graph and the kernels only meet the parts."""

import math
from collections.abc import Callable
from typing import Any

from efpcli.jit.tracing.graph import Graph, Untraceable

_LARGEST_WHOLE_POWER = 32


def halves(entry: Any) -> tuple[Any, Any]:
    """Return the real and the imaginary part of a pair, a node or a number."""
    return (entry.real, entry.imag) if isinstance(entry, ComplexPair | complex) else (entry, 0.0)


class ComplexPair:
    """A complex entry of an array of symbols."""

    def __init__(self, real: Any, imag: Any) -> None:
        self.real = real
        self.imag = imag

    def __add__(self, other: Any) -> "ComplexPair":
        real, imag = halves(other)
        return ComplexPair(self.real + real, self.imag + imag)

    def __mul__(self, other: Any) -> "ComplexPair":
        real, imag = halves(other)
        return ComplexPair(self.real * real - self.imag * imag, self.real * imag + self.imag * real)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "ComplexPair":
        return ComplexPair(-self.real, -self.imag)

    def __sub__(self, other: Any) -> "ComplexPair":
        real, imag = halves(other)
        return ComplexPair(self.real - real, self.imag - imag)

    def __rsub__(self, other: Any) -> "ComplexPair":
        return ComplexPair(*halves(other)) - self

    def __truediv__(self, other: Any) -> "ComplexPair":
        real, imag = halves(other)
        size = real * real + imag * imag
        return self * ComplexPair(real / size, -imag / size)

    def __complex__(self) -> complex:
        return complex(float(self.real), float(self.imag))

    def __float__(self) -> float:
        raise Untraceable("a complex number stands where a real one must. Take np.real or abs")

    def __abs__(self) -> Any:
        return (self.real * self.real + self.imag * self.imag).call("sqrt")

    def angle(self) -> Any:
        return self.imag.call("arctan2", self.real)

    def exp(self) -> "ComplexPair":
        return _turned(self.real.call("exp"), self.imag)

    def log(self) -> "ComplexPair":
        return ComplexPair(abs(self).call("log"), self.angle())

    def sqrt(self) -> "ComplexPair":
        """Return the principal root. The larger part comes first, and the other follows from it."""
        larger = ((abs(self) + abs(self.real)) / 2).call("sqrt")
        smaller = larger.equals(0).where(0, self.imag / (2 * larger))
        on_the_left = self.real < 0
        signed = (self.imag < 0).where(-larger, larger)
        return ComplexPair(
            on_the_left.where(abs(smaller), larger), on_the_left.where(signed, smaller)
        )

    def __pow__(self, exponent: "ComplexPair") -> "ComplexPair":
        is_fixed = exponent.real.op == exponent.imag.op == "constant" and not exponent.imag.label
        count = exponent.real.label
        if not (is_fixed and count.is_integer() and abs(count) <= _LARGEST_WHOLE_POWER):
            return (self.log() * exponent).exp()
        product = math.prod([self] * int(abs(count)), start=ComplexPair(1.0, 0.0))
        return product if count >= 0 else ComplexPair(1.0, 0.0) / product

    def cosh(self) -> "ComplexPair":
        x, y = self.real, self.imag
        return ComplexPair(x.call("cosh") * y.call("cos"), x.call("sinh") * y.call("sin"))

    def sinh(self) -> "ComplexPair":
        x, y = self.real, self.imag
        return ComplexPair(x.call("sinh") * y.call("cos"), x.call("cosh") * y.call("sin"))


def _turned(size: Any, angle: Any) -> ComplexPair:
    return ComplexPair(size * angle.call("cos"), size * angle.call("sin"))


def lifted(graph: Graph, entry: Any) -> Any:
    """Return an entry as a node, or as a pair of nodes."""
    if isinstance(entry, ComplexPair | complex):
        return ComplexPair(graph.lift(entry.real), graph.lift(entry.imag))
    return graph.lift(entry)


def choose(condition: Any, yes: Any, no: Any) -> ComplexPair:
    return ComplexPair(*map(condition.where, halves(yes), halves(no)))


_RULES: dict[str, Callable[..., Any]] = {
    "add": ComplexPair.__add__,
    "subtract": ComplexPair.__sub__,
    "multiply": ComplexPair.__mul__,
    "divide": ComplexPair.__truediv__,
    "power": ComplexPair.__pow__,
    "negative": ComplexPair.__neg__,
    "absolute": ComplexPair.__abs__,
    "conjugate": lambda a: ComplexPair(a.real, -a.imag),
    "square": lambda a: a * a,
    "reciprocal": lambda a: ComplexPair(1.0, 0.0) / a,
    "exp": ComplexPair.exp,
    "log": ComplexPair.log,
    "sqrt": ComplexPair.sqrt,
    "sinh": ComplexPair.sinh,
    "cosh": ComplexPair.cosh,
    "tanh": lambda a: a.sinh() / a.cosh(),
    "sin": lambda a: (a * 1j).sinh() * -1j,
    "cos": lambda a: (a * 1j).cosh(),
}


def rule_of(name: str) -> Callable[..., Any] | None:
    """Return how a function of NumPy is spelt, where some of its arguments are complex."""

    def rule(*entries: Any) -> Any:
        pairs = (
            one if isinstance(one, ComplexPair) else ComplexPair(one, one.graph.lift(0))
            for one in entries
        )
        return _RULES[name](*pairs)

    return rule if name in _RULES else None
