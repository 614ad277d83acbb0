"""Sets of points: product grids, and nearest neighbours."""

import numpy as np

from efpcli.aliases import Array


def nearest(
    x: Array, rank: int, norm: float = 2, period: float | None = None
) -> tuple[Array, Array]:
    """Return the distance to each point's neighbour of this rank, and all neighbours up to it."""
    from scipy.spatial import KDTree

    distances, indices = KDTree(x, boxsize=period).query(x, rank + 1, p=norm)
    return distances[:, -1], indices[:, 1:]


def mesh(axes: Array | list[Array]) -> Array:
    """Return a row for each point of a product grid."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
