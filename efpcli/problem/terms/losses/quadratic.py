"""The loss of an interaction that separates: ½ bᵀCb, where b is 1 and the means of some features.

Those features follow the outputs of the problem's own feature, if it has one, whose loss is added.
"""

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import call
from efpcli.jit.compiler.signature import Doubles
from efpcli.problem.terms.losses.base import Loss

_HEAD = 5
"""The kernel's numbers begin with the other loss's kernel, numbers, outputs and columns of y, and
the count of C's entries. Then come the linear terms, and each entry's row, column and value."""


@Kernel
def derivative(f: Doubles, y: Doubles, r: Doubles, rows: int, outputs: int, given: Doubles) -> None:
    own = int(given[2])
    columns = int(given[3])
    entries = given + (_HEAD + outputs - own)
    for row in range(rows):
        start = row * outputs
        if own:
            call(int(given[0]), f + start, y + row * columns, r + start, 1, own, int(given[1]))
        for index in range(outputs - own):
            r[start + own + index] = given[_HEAD + index]
        for k in range(0, 3 * int(given[4]), 3):
            r[start + int(entries[k])] += entries[k + 2] * f[start + int(entries[k + 1])]


class Quadratic(Loss):
    """½ bᵀCb, and the `other` loss of the first `own` outputs."""

    derivative = derivative

    def __init__(self, matrix: Array, other: Loss | None = None, own: int = 0) -> None:
        self.matrix = matrix
        self.other = other
        self.own = own
        self.quadratic = True
        head = [0.0] * 4
        if other:
            head = [*self.wrap(other), own, other.table(np.zeros((1, own))).shape[1]]
        square = matrix[1:, 1:]
        sizes = np.sqrt(abs(square).max(axis=1, initial=0)) + 1e-150
        self.convex &= bool(np.all(np.linalg.eigvalsh(square / np.outer(sizes, sizes)) > -1e-9))
        places = np.argwhere(square)
        entries = np.column_stack([places + own, square[square != 0]])
        self.numbers = np.concatenate([head, [len(places)], matrix[0, 1:], entries.ravel()])

    def table(self, y: Array) -> Array:
        return self.other.table(y[:, : self.own]) if self.other else super().table(y)

    def value(self, f: Array, y: Array) -> Array:
        b = np.column_stack([np.ones(len(f)), f[:, self.own :]])
        pairs = np.sum(b @ self.matrix * b, axis=1) / 2
        own = self.other.value(f[:, : self.own], y[:, : self.own]) if self.other else 0
        return np.asarray(pairs + own)

    def curvature(self, f: Array, y: Array) -> Array:
        own = self.own
        found = np.zeros((*f.shape, f.shape[1]))
        found[:, own:, own:] = self.matrix[1:, 1:]
        if self.other:
            found[:, :own, :own] = self.other.curvature(f[:, :own], y[:, :own])
        return found
