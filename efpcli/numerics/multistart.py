"""A multi-start search: descents from many points, and the distinct minima among their ends."""

import functools
from collections.abc import Callable, Iterable

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.atlas import Atlas
from efpcli.numerics.descent import Surface, rough_minima
from efpcli.numerics.progress import tick

Descent = Callable[[Surface, Array], tuple[Array, Array]]
ROUGH: Descent = functools.partial(rough_minima, steps=80)
_FLAT = Atlas()
BATCH, _KEPT = 4096, 4
"""Draws that are screened together, and those of them that become starts."""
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
    energy: Callable[[Array], Array], ends: Array, heights: Array, most: int, atlas: Atlas = _FLAT
) -> Array:
    """Label a search's ends by their minimum, the deepest 0. A ridge parts one from another.

    Ends that belong to none of the deepest `most` get the label `most`.
    """
    labels = np.full(len(ends), most)
    for label in range(most):
        left = np.flatnonzero((labels == most) & np.isfinite(heights))
        if not len(left):
            break
        lines = [atlas.between(ends[left[0]], ends[left], share) for share in _STATIONS]
        ridges = energy(np.vstack(lines)).reshape(len(lines), -1).max(axis=0)
        labels[left[ridges <= heights[left] + _RIDGE]] = label
        labels[left[0]] = label
    return labels


def deepest_of_each(labels: Array, most: int) -> Array:
    """Return the index of the first end with each label below `most`."""
    names, firsts = np.unique(labels, return_index=True)
    return np.asarray(firsts[names < most])


def batch_count(draws: float) -> int:
    return max(int(draws / BATCH), 1)


def steepest(
    surface: Surface, batches: Iterable[Array], projected: Callable[[Array], Array]
) -> Array:
    """Screen batches of draws for those on the rim of a narrow well, and step them into it.

    Such a well's basin is too small for a few thousand descents to meet. But within it, the
    gradient promises the deepest level after a far shorter way than elsewhere. That way is Polyak's
    step. The surface is in nats.
    """
    level = np.inf

    def steps_from(x: Array) -> tuple[Array, Array]:
        """Return the length of each point's step, and the gradient there."""
        nonlocal level
        heights, gradients = surface(x, np.arange(len(x)))
        level = min(level, float(np.nanmin(heights, initial=np.inf)))
        sizes = np.sqrt(np.einsum("ij,ij->i", gradients, gradients))
        return np.nan_to_num((heights - level + 1) / sizes, nan=np.inf), gradients

    kept = []
    for x in batches:
        tick()
        kept.append(x[np.argpartition(steps_from(x)[0], _KEPT)[:_KEPT]])
    x = np.vstack(kept)
    for _ in range(2):
        lengths, gradients = steps_from(x)
        moves = gradients * (lengths / np.linalg.norm(gradients, axis=1) / 2)[:, None]
        x = projected(x - np.nan_to_num(moves, posinf=0, neginf=0))
    return x
