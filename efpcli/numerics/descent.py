"""Many points at once, each brought down to its own local minimum within a space."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from efpcli.aliases import Array

Surface = Callable[[Array, Array], tuple[Array, Array]]
"""Takes some of the points (n, d) and their indices, and gives heights (n,) and gradients (n,
d)."""
_MOST_ENTRIES = 10**7
"""In all the inverse curvatures. With more, each point keeps one number in their place."""
FAR = 1e9
"""In units of the first step: a point that has come so far has run away, and stops."""


class Space(Protocol):
    """What a descent needs of a domain. `problem/domains/domain.py` says what each does."""

    @property
    def units(self) -> Array: ...
    def confined(self, x: Array) -> Array: ...
    def projected(self, x: Array) -> Array: ...
    def along(self, x: Array, slopes: Array, blocked: bool = True) -> Array: ...


class Open:
    """All of Euclidean space."""

    def __init__(self, dimension: int) -> None:
        self.units = np.ones(dimension)

    def confined(self, x: Array) -> Array:
        return x

    def projected(self, x: Array) -> Array:
        return x

    def along(self, x: Array, slopes: Array, blocked: bool = True) -> Array:
        return slopes


def rough_minima(
    surface: Surface, x: Array, steps: int, confined: Callable[[Array], Array] = lambda x: x
) -> tuple[Array, Array]:
    """Descend by so many of Barzilai and Borwein's steps, and return the ends and their heights.

    It keeps one number for each point, and so is cheap in many coordinates.
    """
    every = np.arange(len(x))
    heights, slopes = surface(x, every)
    slopes = np.nan_to_num(slopes)
    step = 0.1 * np.linalg.norm(x, axis=1) / (np.linalg.norm(slopes, axis=1) + 1e-300)
    for _ in range(steps):
        move = -np.minimum(step, 1e30)[:, None] * slopes
        ahead = confined(x + move)
        there, pulls = surface(ahead, every)
        pulls = np.nan_to_num(pulls)
        bend = np.sum(move * (pulls - slopes), axis=1)
        lower = there < heights
        secant = np.where(bend > 0, np.sum(move**2, axis=1) / bend, 3 * step)
        step = np.where(lower, secant, step / 3)
        x = np.where(lower[:, None], ahead, x)
        slopes = np.where(lower[:, None], pulls, slopes)
        heights = np.where(lower, there, heights)
    return x, heights


def minima(
    surface: Surface, domain: Space, x: Array, lengths: Array, enough: float, steps: int = 80
) -> tuple[Array, Array]:
    """Descend by BFGS, first by `lengths`, until a step would gain less than `enough`.

    Returns the ends and their heights.
    """
    units = domain.units
    count, size = x.shape
    x = domain.projected(x).copy()
    live = np.arange(count)
    whole = count * size**2 <= _MOST_ENTRIES
    heights, slopes = surface(x, live)
    slopes = np.nan_to_num(slopes * units, posinf=0, neginf=0)
    start = x.copy()
    norms = np.linalg.norm(domain.along(x, slopes), axis=1)
    scalars = lengths / np.maximum(norms, 1e-100)
    trust = np.ones(count)
    inverses = np.zeros((count, size * whole, size * whole))
    known = np.zeros(count, bool)
    for _ in range(steps):
        free = domain.along(x[live], slopes[live])
        ways = -scalars[live, None] * free
        if whole:
            bent = -np.einsum("nij,nj->ni", inverses[live], free)
            ways = np.where(known[live, None], bent * (free != 0), ways)
        gains = -np.sum(ways * free, axis=1) * trust[live]
        near = abs(x[live] - start[live]).max(axis=1) < FAR * lengths[live] * units.max()
        going = (gains > enough) & np.isfinite(heights[live]) & near
        live = live[going]
        ways = ways[going]
        gains = gains[going]
        if not len(live):
            break
        ahead = domain.projected(x[live] + trust[live, None] * ways * units)
        there, pulls = surface(ahead, live)
        pulls = np.nan_to_num(pulls * units, posinf=0, neginf=0)
        moves = (ahead - x[live]) / units
        change = domain.along(ahead, pulls, False) - domain.along(x[live], slopes[live], False)
        change *= moves != 0
        bends = np.sum(moves * change, axis=1)
        lower = there < heights[live]
        learns = lower & (bends > 1e-9 * gains)
        # A step that fails is cut to where a parabola through both ends has its least value.
        cut = np.clip(np.nan_to_num(gains / (2 * (there - heights[live] + gains))), 0.02, 0.5)
        trust[live] = np.where(learns, 1, trust[live] * np.where(lower, 4, cut))
        which = live[learns]
        s = moves[learns]
        y = change[learns]
        bend = bends[learns]
        scalars[which] = np.sum(s**2, axis=1) / bend
        if whole:
            first = scalars[which, None, None] * np.eye(size)
            inverses[which] = _updated(
                np.where(known[which, None, None], inverses[which], first), s, y, bend
            )
            known[which] = True
        which = live[lower]
        x[which] = ahead[lower]
        heights[which] = there[lower]
        slopes[which] = pulls[lower]
    return domain.confined(x), heights


def _updated(inverses: Array, s: Array, y: Array, bends: Array) -> Array:
    """Return the inverse curvatures, corrected so that they turn y into s."""
    turned = np.einsum("nij,nj->ni", inverses, y)
    s_over = s / bends[:, None]
    half = s * (1 + np.sum(y * turned, axis=1) / bends)[:, None] / 2 - turned
    outer = half[:, :, None] * s_over[:, None, :]
    return np.asarray(inverses + outer + outer.swapaxes(1, 2))
