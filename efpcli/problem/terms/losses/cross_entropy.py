"""ℓ = −log of the probability given to the true class.

Two classes have one output, the second's log-odds, as in logistic regression. More classes
have an output each, under a softmax. The targets are 0 or 1. It has a kernel of its own, as
the graph of its curvature would grow with the square of the number of classes.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.data.encoding import logits_of, probabilities
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.signature import Doubles
from efpcli.problem.terms.losses.base import Loss, diagonal


@Kernel
def derivative(f: Doubles, y: Doubles, r: Doubles, rows: int, outputs: int, _: Doubles) -> None:
    for row in range(rows):
        start = row * outputs
        top = 0.0 if outputs == 1 else f[start]
        for index in range(start, start + outputs):
            top = max(top, f[index])
        mass = math.exp(-top) if outputs == 1 else 0.0
        for index in range(start, start + outputs):
            r[index] = math.exp(f[index] - top)
            mass += r[index]
        for index in range(start, start + outputs):
            r[index] = r[index] / mass - y[index]


class CrossEntropy(Loss):
    """The loss of logits, for two classes or more."""

    derivative = derivative
    task = "classification"

    def value(self, f: Array, y: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(logits_of(f), axis=1) - np.sum(f * y, axis=1))

    def curvature(self, f: Array, y: Array) -> Array:
        p = probabilities(f)[:, -f.shape[1] :]
        return np.asarray(diagonal(p) - p[:, :, None] * p[:, None, :])
