"""A block-diagonal matrix, such as the Hessian of a sum over rows."""

from collections.abc import Callable, Sequence

import numpy as np

from efpcli.aliases import Array


class BlockDiagonal:
    """Stacks (count, k, k) of square blocks, one after another along the diagonal."""

    def __init__(self, stacks: Sequence[Array]) -> None:
        self.stacks = stacks

    def map(self, function: Callable[[Array], Array]) -> "BlockDiagonal":
        """Apply a function of matrices to every block."""
        return BlockDiagonal([*map(function, self.stacks)])

    def __matmul__(self, other: Array) -> Array:
        """Multiply a vector or a matrix."""
        columns = other.shape[1] if other.ndim == 2 else 1
        product = np.empty(other.shape)
        start = 0
        for stack in self.stacks:
            count, size, _ = stack.shape
            own = slice(start, start + count * size)
            part = other[own]
            product[own] = (stack @ part.reshape(count, size, columns)).reshape(part.shape)
            start = own.stop
        return product
