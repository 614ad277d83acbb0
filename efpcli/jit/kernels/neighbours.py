"""Each point's distance to its nearest neighbour, by a sweep along one sorted coordinate.

In a few dimensions this is at least as quick as SciPy's KD-tree, whose import alone takes longer
than the paper's whole experiment.
"""

import math

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.compiler.kernel import Kernel
from efpcli.jit.compiler.primitives import maximum, minimum, splat, total, where
from efpcli.jit.compiler.signature import LANES, Packs, Reals
from efpcli.jit.kernels.cloud import from_packs, to_packs


@Kernel
def sweep(x: Packs, rows: Reals, count: int, dimension: int, out: Packs) -> None:
    """Find each point's squared distance to its nearest neighbour.

    A pack meets the packs on either side, until they are too far along the first coordinate.
    """
    packs = (count + LANES - 1) // LANES
    for pack in range(packs):
        here = x + pack * dimension
        # The nearest point of all is the point itself.
        nearest = second = splat(math.inf, here[0])
        for way in (1, -1):
            other = pack if way == 1 else pack - 1
            while 0 <= other < packs:
                first = other * LANES
                last = min(count, (other + 1) * LANES)
                for index in range(first, last):
                    square = splat(0.0, second)
                    for j in range(dimension):
                        gap = here[j] - rows[index * dimension + j]
                        square += gap * gap
                    second = minimum(second, maximum(nearest, square))
                    nearest = minimum(nearest, square)
                gap = here[0] - rows[(last - 1 if way == 1 else first) * dimension]
                if total(where(gap * gap < second, splat(1.0, gap), 0.0)) == 0:
                    break
                other += way
        out[pack] = second


def squared_distances(points: Array) -> Array:
    """Return each point's squared distance to its nearest neighbour, in no particular order."""
    by_column = np.ascontiguousarray(points.T, float)
    by_column = by_column[np.argsort(-by_column.var(axis=1))]
    rows = np.ascontiguousarray(by_column.take(np.argsort(by_column[0]), axis=1).T)
    x = to_packs(rows, float)
    out = to_packs(np.zeros(len(rows)), float)
    sweep.from_python()(x.ctypes.data, rows.ctypes.data, *rows.shape, out.ctypes.data)
    return from_packs(out, len(rows))[:, 0]
