"""A loss times a number."""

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

    def __init__(self, other: Loss, factor: float) -> None:
        self.other = other
        self.factor = factor
        self.numbers = np.array([*self.wrap(other), factor])
        self.convex &= factor > 0

    def value(self, f: Array, y: Array) -> Array:
        return self.factor * self.other.value(f, y)

    def curvature(self, f: Array, y: Array) -> Array:
        return self.factor * self.other.curvature(f, y)

    def inverse(self, r: Array) -> Array | None:
        return self.other.inverse(r / self.factor)
