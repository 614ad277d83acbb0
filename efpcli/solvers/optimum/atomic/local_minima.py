"""The search for the least value of δF/δm, on which Frank and Wolfe's bound rests."""

import math
from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.numerics.descent import Surface, minima
from efpcli.numerics.multistart import multistart
from efpcli.numerics.points import mesh
from efpcli.solvers.optimum.atomic.evaluator import Atoms, Evaluator
from efpcli.solvers.optimum.atomic.pieces import Pieces

_FEWEST = 16
"""Starts, neglected rows and candidates, of each of which a look takes at least so many."""
_IDLE = 1000
"""Times the least gain of a descent: a fall across all the probes that is none."""
_MOST_NEIGHBOURS, _AT_ONCE = 8192, 128
"""The lowest probes, among which neighbours are sought; and those that seek them at once."""


class LocalMinima(NamedTuple):
    """The local minima of δF/δm that a look has found."""

    x: Array
    depths: Array
    """δF/δm less its mean under the measure, deepest first."""
    level: float
    """That mean."""
    relief: float
    """How much it varies over the probes, which gives F a scale."""
    basis: str
    undefined: Array
    """The probes at which it is NaN."""


def region(evaluator: Evaluator, x: Array) -> Array:
    """Return the ends of each coordinate of a compact domain's chart, or else around some atoms."""
    if evaluator.domain.compact:
        return evaluator.domain.chart()
    seen = np.vstack([x, evaluator.peaks.x])
    margin = 0.15 * np.ptp(seen, axis=0)
    margin[margin < 1e-6 * evaluator.problem.reference.std] = evaluator.problem.reference.std
    return np.column_stack([seen.min(axis=0) - margin, seen.max(axis=0) + margin])


def grid_around(evaluator: Evaluator, x: Array, count: int) -> tuple[Array, Array]:
    """Return the axes and the points of a grid over that region."""
    bounds = region(evaluator, x)
    axes = np.linspace(bounds[:, 0], bounds[:, 1], round(count ** (1 / len(bounds))) | 1).T
    return axes, evaluator.domain.projected(evaluator.domain.placed(mesh(axes)))


def _favourites(evaluator: Evaluator, count: int, rng: np.random.Generator) -> Array:
    """Draw from the peaks of a mixture's rows, or else from the corners and midpoints of a box."""
    peaks = evaluator.peaks.x
    low, high = evaluator.domain.walls
    if len(peaks):
        return peaks[rng.integers(len(peaks), size=count)]
    if not np.isfinite(low).all():
        return peaks
    if 3 ** len(low) <= 2 * count:
        return mesh(np.linspace(low, high, 3).T)
    return np.asarray(low + (high - low) * rng.integers(3, size=(count, len(low))) / 2)


def probes(evaluator: Evaluator, x: Array, count: int, rng: np.random.Generator) -> Array:
    """Return about so many points at which to look."""
    domain = evaluator.domain
    each = count // 6
    grid = grid_around(evaluator, x, count // 2)[1] if domain.freedom <= 3 else x[:0]
    each *= 1 if len(grid) else 2
    first, second = x[rng.integers(len(x), size=(2, each))]
    # Between two atoms, or with some coordinates of each, or near one.
    shares = np.where(
        rng.random((each, 1)) < 0.5, rng.random((each, 1)), rng.random(first.shape) < 0.5
    )
    mixed = first + shares * (second - first)
    mixed += x.std(axis=0) * rng.normal(size=first.shape) * 10 ** rng.uniform(-3, 0, (each, 1))
    scattered = [
        mixed,
        _favourites(evaluator, each, rng),
        evaluator.problem.far_and_near(each, rng),
    ]
    return domain.confined(domain.projected(np.vstack([grid, *scattered])))


def _lowest_on_a_line(x: Array, heights: Array, ranks: Array, tie: float) -> tuple[Array, Array]:
    """Return the points below both neighbours, and each point's distance to those.

    A run of points on one level counts as its point of the least rank.
    """
    order = np.argsort(x)
    runs = np.r_[0, np.cumsum(~(abs(np.diff(heights[order])) <= tie))]
    by_rank = order[np.lexsort((ranks[order], runs))]
    chosen = by_rank[np.searchsorted(runs, np.arange(runs[-1] + 1))]
    levels = np.r_[np.inf, heights[chosen], np.inf]
    radii = np.empty(len(x))
    radii[order] = np.gradient(x[order]) * 2
    return chosen[(levels[1:-1] <= levels[:-2]) & (levels[1:-1] <= levels[2:])], radii


def _lowest_in_space(x: Array, heights: Array) -> tuple[Array, Array]:
    """Return the low points that lie below their neighbours, and the distances to lower ones."""
    order = np.argsort(heights)[:_MOST_NEIGHBOURS]
    places = (x[order] - np.median(x[order], axis=0)).clip(-1e9, 1e9).astype(np.float32)
    squares = np.einsum("ij,ij->i", places, places)
    rank = min(2 * x.shape[1] + 2, 8)
    lowest = []
    radii = np.zeros(len(x))
    for first in range(0, len(order) // 3 + 1, _AT_ONCE):
        own = np.arange(first, min(first + _AT_ONCE, len(order)))
        apart = places[own] @ (-2 * places.T) + squares  # less the square of each one's own place
        is_lower = np.arange(own[-1] + 1) < own[:, None]
        to_lower = np.where(is_lower, apart[:, : own[-1] + 1], np.inf).min(axis=1)
        lowest.append(order[own[np.count_nonzero(apart < to_lower[:, None], axis=1) > rank]])
        radii[order[own]] = np.sqrt(abs(to_lower + squares[own]))
    usual = np.median(radii[order[1 : own[-1] + 1]])
    return np.concatenate(lowest), np.clip(radii, usual, 4 * usual)


def _lowest(
    evaluator: Evaluator, x: Array, heights: Array, ranks: Array, tie: float
) -> tuple[Array, Array]:
    """Return the points that lie below their neighbours, and for every point a first step."""
    domain = evaluator.domain
    places = domain.embedded(x / domain.units if domain.is_convex else x)
    unit = 1 if domain.is_convex else domain.units[0]
    if places.shape[1] == 1:
        lowest, radii = _lowest_on_a_line(places[:, 0], heights, ranks, tie)
    else:
        lowest, radii = _lowest_in_space(places, heights)
    least = 1e-3 * np.median(radii) + 1e-9 * np.ptp(places)
    return lowest, np.maximum(radii, least) / (4 * unit)


def _relief(depths: Array) -> float:
    sizes = abs(depths[np.isfinite(depths)])
    return float(np.median(sizes)) if len(sizes) else 0.0


def among_candidates(evaluator: Evaluator, measure: Atoms, points: Array) -> LocalMinima:
    """Look at all of a list. The deepest are often alike, so some are taken from each depth."""
    level = float(measure.masses @ evaluator.heights(measure.x))
    depths = evaluator.heights(points) - level
    order = np.argsort(depths)
    count = max(len(measure.x) // 2, _FEWEST)
    below = max(int(np.sum(depths < 0)), 1)
    places = np.r_[np.arange(min(count, below)), np.geomspace(1, below, 2 * count).astype(int) - 1]
    chosen = order[np.unique(places)]
    basis = f"all {len(points):,} points of the list"
    undefined = points[np.isnan(depths)]
    return LocalMinima(points[chosen], depths[chosen], level, _relief(depths), basis, undefined)


def by_descents(
    evaluator: Evaluator, measure: Atoms, pieces: Pieces, earlier: Array, count: int,
    least_gain: float, rng: np.random.Generator,
) -> LocalMinima:  # fmt: skip
    """Descend from the atoms, from earlier minima, and from probes below their neighbours."""
    x = measure.x
    neglected = evaluator.peaks.neglected(evaluator.f, max(len(x) // 2, _FEWEST))
    given = np.vstack([x, earlier, evaluator.domain.projected(neglected)])
    points = np.vstack([given, probes(evaluator, x, count, rng), pieces.points])
    ranks = np.r_[np.full(len(points) - len(pieces.points), math.inf), pieces.ranks]
    heights = evaluator.heights(points)
    level = float(measure.masses @ heights[: len(x)])
    undefined = points[np.isnan(heights)]
    heights[np.isnan(heights)] = np.inf
    lowest, lengths = _lowest(evaluator, points, heights, ranks, least_gain)
    best = lowest[np.argsort(heights[lowest])][: max(count // 16, len(x), _FEWEST)]
    starts = best if pieces.is_flat else np.union1d(np.arange(len(given)), best)

    def descent(surface: Surface, x: Array) -> tuple[Array, Array]:
        """Descend, but not far along a slope that is only the rounding of a constant δF/δm."""
        ends, there = minima(surface, evaluator.domain, x, lengths[starts], least_gain)
        reaches = abs(ends - x).max(axis=1) / np.ptp(points)
        is_idle = (reaches > 1) & (heights[starts] - there < _IDLE * least_gain * reaches)
        return np.where(is_idle[:, None], x, ends), np.where(is_idle, heights[starts], there)

    ends, heights_there = multistart(evaluator.surface, points[starts], descent)
    edges = f", with {len(pieces.points):,} at kinks and jumps" if len(pieces.points) else ""
    basis = f"{len(starts):,} descents from the best of {len(points):,} points{edges}"
    basis = "every piece between the jumps" if pieces.is_flat else basis
    return LocalMinima(
        ends, heights_there - level, level, _relief(heights - level), basis, undefined
    )
