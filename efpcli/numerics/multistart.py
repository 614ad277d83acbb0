"""A multi-start search: descents from many points, and the distinct minima among their ends."""

import functools
from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.descent import Surface, rough_minima
from efpcli.numerics.progress import tick

Descent = Callable[[Surface, Array], tuple[Array, Array]]
ROUGH: Descent = functools.partial(rough_minima, steps=80)
_RIDGE = 0.5
"""In the units of an energy whose density is exp(−energy): a lower ridge parts nothing."""
_STATIONS = np.arange(1, 8) / 8
"""At which the line between two ends is searched for a ridge."""


def multistart(surface: Surface, starts: Array, descent: Descent = ROUGH) -> tuple[Array, Array]:
    """Descend from each start (n, d). Returns the ends and their heights, deepest first."""
    tick()
    with np.errstate(all="ignore"):
        ends, heights = descent(surface, starts)
    order = np.argsort(heights)
    return ends[order], heights[order]


def distinct_minima(
    energy: Callable[[Array], Array], ends: Array, heights: Array, most: int
) -> Array:
    """Keep up to so many of a search's ends, each parted from the deeper ones by a ridge."""
    found: list[Array] = []
    while len(ends) and len(found) < most:
        found.append(ends[0])
        ridges = np.max([energy(ends[0] + share * (ends - ends[0])) for share in _STATIONS], axis=0)
        parted = ~(ridges <= heights + _RIDGE)
        ends = ends[parted]
        heights = heights[parted]
    return np.reshape(found, (-1, ends.shape[1]))
