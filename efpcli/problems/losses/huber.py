"""ℓ = e²/2 for an error e within ±δ, and δ(|e| − δ/2) beyond, summed over the outputs."""

import numpy as np

from efpcli.compiler.kernel import Kernel
from efpcli.compiler.signature import Array, Doubles
from efpcli.problems.losses.base import Loss, diagonal
from efpcli.spec.schema import ProblemSpec


@Kernel
def derivative(f: Doubles, y: Doubles, r: Doubles, rows: int, outputs: int, delta: float) -> None:
    for index in range(rows * outputs):
        r[index] = min(max(f[index] - y[index], -delta), delta)


class Huber(Loss):
    derivative = derivative

    def __init__(self, settings: ProblemSpec) -> None:
        self.parameter = settings.huber_delta

    def value(self, f: Array, y: Array) -> Array:
        error = np.abs(f - y)
        inside = np.minimum(error, self.parameter)
        return np.asarray(np.sum(inside * (error - inside / 2), axis=1))

    def curvature(self, f: Array, y: Array) -> Array:
        return diagonal(np.abs(f - y) <= self.parameter)
