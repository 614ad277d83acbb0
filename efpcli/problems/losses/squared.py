"""ℓ = |f − y|² / 2."""

import numpy as np

from efpcli.compiler.kernel import Kernel
from efpcli.compiler.signature import Array, Doubles
from efpcli.problems.losses.base import Loss, diagonal


@Kernel
def derivative(f: Doubles, y: Doubles, r: Doubles, rows: int, outputs: int, unused: float) -> None:
    for index in range(rows * outputs):
        r[index] = f[index] - y[index]


class Squared(Loss):
    derivative = derivative
    quadratic = True

    def value(self, f: Array, y: Array) -> Array:
        return np.asarray(np.sum((f - y) ** 2 / 2, axis=1))

    def curvature(self, f: Array, y: Array) -> Array:
        return diagonal(np.ones_like(f))
