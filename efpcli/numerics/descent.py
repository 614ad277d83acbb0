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
    def along(self, x: Array, gradients: Array, blocked: bool = True) -> Array: ...


class Open:
    """All of Euclidean space."""

    def __init__(self, dimension: int) -> None:
        self.units = np.ones(dimension)

    def confined(self, x: Array) -> Array:
        return x

    def projected(self, x: Array) -> Array:
        return x

    def along(self, x: Array, gradients: Array, blocked: bool = True) -> Array:
        return gradients


def rough_minima(
    surface: Surface, x: Array, steps: int, confined: Callable[[Array], Array] = lambda x: x
) -> tuple[Array, Array]:
    """Descend by so many of Barzilai and Borwein's steps, and return the ends and their heights.

    It keeps one number for each point, and so is cheap in many coordinates.
    """
    every = np.arange(len(x))
    heights, gradients = surface(x, every)
    gradients = np.nan_to_num(gradients)
    step = 0.1 * np.linalg.norm(x, axis=1) / (np.linalg.norm(gradients, axis=1) + 1e-300)
    for _ in range(steps):
        move = -np.minimum(step, 1e30)[:, None] * gradients
        ahead = confined(x + move)
        there, gradients_ahead = surface(ahead, every)
        gradients_ahead = np.nan_to_num(gradients_ahead)
        curvature = np.sum(move * (gradients_ahead - gradients), axis=1)
        lower = there < heights
        secant = np.where(curvature > 0, np.sum(move**2, axis=1) / curvature, 3 * step)
        step = np.where(lower, secant, step / 3)
        x = np.where(lower[:, None], ahead, x)
        gradients = np.where(lower[:, None], gradients_ahead, gradients)
        heights = np.where(lower, there, heights)
    return x, heights


def minima(
    surface: Surface, domain: Space, x: Array, lengths: Array, tolerance: float, steps: int = 80
) -> tuple[Array, Array]:
    """Descend by BFGS, first by `lengths`, until a step would gain less than `tolerance`.

    Returns the ends and their heights.
    """
    units = domain.units
    count, size = x.shape
    x = domain.projected(x).copy()
    live = np.arange(count)
    whole = count * size**2 <= _MOST_ENTRIES
    heights, gradients = surface(x, live)
    gradients = np.nan_to_num(gradients * units, posinf=0, neginf=0)
    start = x.copy()
    norms = np.linalg.norm(domain.along(x, gradients), axis=1)
    scalars = lengths / np.maximum(norms, 1e-100)
    trust = np.ones(count)
    inverses = np.zeros((count, size * whole, size * whole))
    known = np.zeros(count, bool)
    for _ in range(steps):
        free = domain.along(x[live], gradients[live])
        directions = -scalars[live, None] * free
        if whole:
            quasi_newton = -np.einsum("nij,nj->ni", inverses[live], free)
            directions = np.where(known[live, None], quasi_newton * (free != 0), directions)
        gains = -np.sum(directions * free, axis=1) * trust[live]
        near = abs(x[live] - start[live]).max(axis=1) < FAR * lengths[live] * units.max()
        going = (gains > tolerance) & np.isfinite(heights[live]) & near
        live = live[going]
        directions = directions[going]
        gains = gains[going]
        if not len(live):
            break
        ahead = domain.projected(x[live] + trust[live, None] * directions * units)
        there, gradients_ahead = surface(ahead, live)
        gradients_ahead = np.nan_to_num(gradients_ahead * units, posinf=0, neginf=0)
        moves = (ahead - x[live]) / units
        change = domain.along(ahead, gradients_ahead, False) - domain.along(
            x[live], gradients[live], False
        )
        change *= moves != 0
        curvatures = np.sum(moves * change, axis=1)
        lower = there < heights[live]
        learns = lower & (curvatures > 1e-9 * gains)
        # A step that fails is cut to where a parabola through both ends has its least value.
        cut = np.clip(np.nan_to_num(gains / (2 * (there - heights[live] + gains))), 0.02, 0.5)
        trust[live] = np.where(learns, 1, trust[live] * np.where(lower, 4, cut))
        which = live[learns]
        s = moves[learns]
        y = change[learns]
        curvature = curvatures[learns]
        scalars[which] = np.sum(s**2, axis=1) / curvature
        if whole:
            first = scalars[which, None, None] * np.eye(size)
            inverses[which] = _updated(
                np.where(known[which, None, None], inverses[which], first), s, y, curvature
            )
            known[which] = True
        which = live[lower]
        x[which] = ahead[lower]
        heights[which] = there[lower]
        gradients[which] = gradients_ahead[lower]
    return domain.confined(x), heights


def _updated(inverses: Array, s: Array, y: Array, curvatures: Array) -> Array:
    """Return the inverse curvatures, corrected so that they turn y into s."""
    turned = np.einsum("nij,nj->ni", inverses, y)
    s_over = s / curvatures[:, None]
    half = s * (1 + np.sum(y * turned, axis=1) / curvatures)[:, None] / 2 - turned
    outer = half[:, :, None] * s_over[:, None, :]
    return np.asarray(inverses + outer + outer.swapaxes(1, 2))
