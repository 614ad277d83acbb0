"""ℓ = −log f, for a density f.

Below `FLOOR` the loss continues along its tangent, so a row that no particle covers has a
finite loss and a finite pull, and the loss stays convex.
"""

import numpy as np

from efpcli.compiler.kernel import Kernel
from efpcli.compiler.signature import Array, Doubles
from efpcli.problems.losses.base import Loss, diagonal

FLOOR = 1e-24


@Kernel
def derivative(f: Doubles, y: Doubles, r: Doubles, rows: int, outputs: int, unused: float) -> None:
    for index in range(rows):
        r[index] = -1 / max(f[index], FLOOR)


class NegativeLog(Loss):
    derivative = derivative
    task = "density"

    def value(self, f: Array, y: Array) -> Array:
        floored = np.maximum(f[:, 0], FLOOR)
        return np.asarray(1 - f[:, 0] / floored - np.log(floored))

    def curvature(self, f: Array, y: Array) -> Array:
        return diagonal(np.maximum(f, FLOOR) ** -2)
