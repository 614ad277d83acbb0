"""Sets of points: their pairs, product grids, and nearest neighbours."""

from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array


def nearest(
    x: Array, rank: int, norm: float = 2, period: float | None = None
) -> tuple[Array, Array]:
    """Return the distance to each point's neighbour of this rank, and all neighbours up to it."""
    from scipy.spatial import KDTree

    distances, indices = KDTree(x, boxsize=period).query(x, rank + 1, p=norm)
    return distances[:, -1], indices[:, 1:]


def on_every_pair(function: Callable[[Array, Array], Array], x: Array, z: Array) -> Array:
    """Apply a function of paired rows to each row of x with each of z. The result is (n, k, …)."""
    values = function(np.repeat(x, len(z), axis=0), np.tile(z, (len(x), 1)))
    return values.reshape(len(x), len(z), *values.shape[1:])


def mesh(axes: Array | list[Array]) -> Array:
    """Return a row for each point of a product grid."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def relief(heights: Array) -> float:
    """Return how much a function's values at some points vary, or 1 if they do not."""
    heights = heights[np.isfinite(heights)]
    if not len(heights):
        return 1.0
    return float(np.ptp(np.quantile(heights, [0.1, 0.6])) or np.ptp(heights) or 1)
