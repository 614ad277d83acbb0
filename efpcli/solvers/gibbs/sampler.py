"""Sequential Monte Carlo along a path of laws, after Del Moral, Doucet and Jasra (2006).

Each stage reweights the particles, resamples them where their weights have grown uneven, and moves
them. The caller gives the path and the moves.
"""

import math
from collections.abc import Callable

import numpy as np

from efpcli.aliases import Array
from efpcli.jit.kernels.cloud import Cloud
from efpcli.numerics.progress import tick
from efpcli.numerics.weights import effective_share, normalised, systematic

_EVEN = 0.9
"""The effective sample size that a stage leaves. Near 1, log Z has little bias."""
_MOST_STAGES = 2000
"""Several times what a thousand coordinates need."""


def even_rise(excess: Array, most: float, evenness: float = _EVEN) -> float:
    """Return a rise of the share that leaves the weights about so even."""
    excess = excess[np.isfinite(excess)]
    if not len(excess):
        return most
    with np.errstate(over="ignore", invalid="ignore"):
        # A few particles with huge energies are simply lost, and must not set the pace.
        spread = np.fmin(excess.std(), 1e3 * np.median(abs(excess - np.median(excess))) or np.inf)
    rise = min(most, 2 / float(np.clip(spread, 1e-9, 1e300)))
    while effective_share(normalised(-rise * excess)[0]) < evenness:
        rise *= 0.8
    return rise


def anneal(
    cloud: Cloud, excess: Callable[[], Array], move: Callable[[float], object],
    rng: np.random.Generator, shares: Array | None = None, groups: int = 1,
    most_stages: int = _MOST_STAGES, evenness: float = _EVEN,
) -> Array:  # fmt: skip
    """Carry a cloud along the path, and return each group's log ratio of the ends' normalisers.

    `excess` gives log(start / μ) at the particles, and `move` takes steps at a share. Without
    `shares` it finds its own way from 0 to 1. With them, exp of the result has no bias. The cloud
    is left as equally weighted draws from the last law.
    """
    size = cloud.count // groups
    share = 0.0 if shares is None else float(shares[0])
    logs = np.zeros((groups, size))
    totals = np.zeros(groups)
    for stage in range(1, most_stages + 1 if shares is None else len(shares)):
        tick()
        found = excess().reshape(logs.shape)
        if shares is None:
            least = share * (share ** (-1 / (most_stages + 1 - stage)) - 1) if share else 0.0
            rise = max(even_rise(found[0], 1 - share, evenness), least)
            share = share + rise
            last = not share < 1 - 1e-12
        else:
            rise = shares[stage] - share
            share = shares[stage]
            last = stage == len(shares) - 1
        logs = np.where(np.isfinite(found), logs - rise * np.nan_to_num(found), -np.inf)
        if not np.isfinite(logs.max(axis=1)).all():
            return np.full(groups, math.nan)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        uneven = weights.sum(axis=1) ** 2 < 0.5 * size * (weights**2).sum(axis=1)
        due = np.flatnonzero(uneven | last | (shares is None))
        if len(due):
            points = cloud.points().reshape(groups, size, -1)
            for group in due:
                masses, total = normalised(logs[group])
                points[group] = points[group][systematic(masses, size, rng)]
                totals[group] += total - math.log(size)
            logs[due] = 0
            cloud.place(points.reshape(cloud.count, -1))
        if last:
            break
        move(float(share))
    return totals
