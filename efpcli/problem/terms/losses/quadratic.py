"""The loss of an interaction that separates: ½ bᵀCb, where b is 1 and then some means."""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.signature import Doubles
from efpcli.problem.terms.losses.base import Loss


@Kernel
def derivative(f: Doubles, y: Doubles, r: Doubles, rows: int, outputs: int, given: Doubles) -> None:
    """`given` has the count of C's entries, the linear terms, and each entry's place and value."""
    entries = given + (1 + outputs)
    for index in range(outputs):
        r[index] = given[1 + index]
    for k in range(0, 3 * int(given[0]), 3):
        r[int(entries[k])] += entries[k + 2] * f[int(entries[k + 1])]


class Quadratic(Loss):
    """½ bᵀCb, for a single row."""

    derivative = derivative
    quadratic = True

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        square = matrix[1:, 1:]
        sizes = np.sqrt(abs(square).max(axis=1, initial=0)) + 1e-150
        self.convex = bool(np.all(np.linalg.eigvalsh(square / np.outer(sizes, sizes)) > -1e-9))

        places = np.argwhere(square)
        entries = np.column_stack([places, square[square != 0]])
        self.numbers = np.concatenate([[len(places)], matrix[0, 1:], entries.ravel()])

    def value(self, f: Array, y: Array) -> Array:
        b = np.column_stack([np.ones(len(f)), f])
        return np.asarray(np.sum(b @ self.matrix * b, axis=1) / 2)

    def residual(self, f: Array, y: Array) -> Array:
        return np.asarray(self.matrix[0, 1:] + f @ self.matrix[1:, 1:])

    def curvature(self, f: Array, y: Array) -> Array:
        return np.tile(self.matrix[1:, 1:], (len(f), 1, 1))
