"""The product of a matrix of numbers with a column of vectors, tiled for the registers."""

from efpcli.kernels.abi import Packs, Reals
from efpcli.kernels.jit import inline


@inline
def add_product(
    out: Packs, count: int, matrix: Reals, down: int, across: int, column: Packs, length: int
) -> None:
    """out[i] += Σ_j matrix[i·down + j·across] column[j], for i < count and j < length.

    Six sums at once fill twelve of AVX2's sixteen registers, enough to keep both of its
    multiply-add units busy. Unlike BLAS, this needs no packed copy of either operand.
    """
    i = 0
    while count - i >= 6 and count - i != 8:
        a, b, c, d, e, f = out[i], out[i + 1], out[i + 2], out[i + 3], out[i + 4], out[i + 5]
        entry = matrix + i * down
        for j in range(length):
            vector = column[j]
            a += vector * entry[0]
            b += vector * entry[down]
            c += vector * entry[2 * down]
            d += vector * entry[3 * down]
            e += vector * entry[4 * down]
            f += vector * entry[5 * down]
            entry = entry + across
        out[i], out[i + 1], out[i + 2], out[i + 3], out[i + 4], out[i + 5] = a, b, c, d, e, f
        i += 6
    while count - i >= 4:
        a, b, c, d = out[i], out[i + 1], out[i + 2], out[i + 3]
        entry = matrix + i * down
        for j in range(length):
            vector = column[j]
            a += vector * entry[0]
            b += vector * entry[down]
            c += vector * entry[2 * down]
            d += vector * entry[3 * down]
            entry = entry + across
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
        i += 4
    while i < count:
        a = out[i]
        for j in range(length):
            a += column[j] * matrix[i * down + j * across]
        out[i] = a
        i += 1


@inline
def fill(out: Packs, count: int, value: float) -> None:
    for index in range(count):
        out[index] = value


@inline
def copy(out: Packs, source: Packs, count: int) -> None:
    for index in range(count):
        out[index] = source[index]
