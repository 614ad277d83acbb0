"""Any loss, times a weight for each row. The weights have the mean 1, so means stay means."""

import numpy as np

from efpcli.aliases import Array
from efpcli.data.dataset import Data
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import call
from efpcli.jit.compiler.signature import Doubles
from efpcli.problem.terms.losses.base import Loss


@Kernel
def derivative(f: Doubles, y: Doubles, r: Doubles, rows: int, outputs: int, given: Doubles) -> None:
    """`given` has the other loss's kernel and numbers, and the columns of y: the last weighs."""
    columns = int(given[2])
    for row in range(rows):
        start = row * outputs
        own = y + row * columns
        call(int(given[0]), f + start, own, r + start, 1, outputs, int(given[1]))
        for index in range(start, start + outputs):
            r[index] *= own[columns - 1]


class Weighted(Loss):
    """Another loss, with the weights of some rows."""

    derivative = derivative

    def __init__(self, other: Loss, rows: Data) -> None:
        self.other = other
        self.shares = rows.shares
        columns = other.table(rows.y[:1]).shape[1] + 1
        self.numbers = np.array([*self.wrap(other), columns], float)

    @property
    def plain(self) -> Loss:
        return self.other

    def table(self, y: Array) -> Array:
        return np.column_stack([self.other.table(y), self.shares])

    def value(self, f: Array, y: Array) -> Array:
        return np.asarray(self.shares * self.other.value(f, y))

    def curvature(self, f: Array, y: Array) -> Array:
        return np.asarray(self.shares[:, None, None] * self.other.curvature(f, y))

    def inverse(self, r: Array) -> Array | None:
        return self.other.inverse(r / self.shares[:, None])


def loss_on(loss: Loss, rows: Data) -> Loss:
    """Return a loss as it applies to these rows."""
    return Weighted(loss.plain, rows) if rows.weights is not None and len(rows.z) else loss.plain
