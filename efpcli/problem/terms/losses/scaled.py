"""A loss times a number, plus another."""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import call
from efpcli.jit.compiler.signature import Doubles
from efpcli.problem.terms.losses.base import Loss


@Kernel
def derivative(f: Doubles, y: Doubles, r: Doubles, rows: int, outputs: int, given: Doubles) -> None:
    """`given` has the other loss's kernel and numbers, and the factor."""
    call(int(given[0]), f, y, r, rows, outputs, int(given[1]))
    for index in range(rows * outputs):
        r[index] *= given[2]


class Scaled(Loss):
    """A built-in loss, times a factor."""

    derivative = derivative

    def __init__(self, other: Loss, factor: float, offset: float = 0.0) -> None:
        self.other = other
        self.numbers = np.array([*self.wrap(other), factor])
        self.factor = factor
        self.offset = offset
        self.convex &= factor > 0

    def value(self, f: Array, y: Array) -> Array:
        return self.factor * self.other.value(f, y) + self.offset

    def curvature(self, f: Array, y: Array) -> Array:
        return self.factor * self.other.curvature(f, y)

    def inverse(self, r: Array) -> Array | None:
        return self.other.inverse(r / self.factor)


def scaled(loss: Loss, factor: float, offset: float = 0.0) -> Loss:
    return loss if factor == 1 and not offset else Scaled(loss, factor, offset)
