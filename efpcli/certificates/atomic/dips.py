"""The search for the least value of δF/δm, on which Frank and Wolfe's bound rests."""

from typing import NamedTuple

import numpy as np

from efpcli.aliases import Array
from efpcli.certificates.atomic.evaluator import Evaluator, Measure
from efpcli.numerics.descent import minima
from efpcli.numerics.multistart import multistart
from efpcli.numerics.points import mesh, nearest
from efpcli.smc.modes import far_and_near

_NEGLECTED = 16
"""Rows of a mixture whose likeliest points are always tried."""


class Dips(NamedTuple):
    """The local minima of δF/δm that a search has found."""

    x: Array
    depths: Array
    """δF/δm less its mean under the measure, deepest first."""
    relief: float
    """How much it varies over the probes, which gives F a scale."""
    basis: str


def grid_around(evaluator: Evaluator, x: Array, count: int) -> tuple[Array, Array]:
    """Return the axes and the points of a grid over a compact domain, or else around some atoms."""
    ends = evaluator.domain.chart()
    if not evaluator.domain.compact:
        seen = np.vstack([x, evaluator.peaks])
        margin = 0.15 * np.ptp(seen, axis=0)
        margin[margin < 1e-6 * evaluator.problem.reference.std] = evaluator.problem.reference.std
        ends = np.column_stack([seen.min(axis=0) - margin, seen.max(axis=0) + margin])
    axes = np.linspace(ends[:, 0], ends[:, 1], round(count ** (1 / len(ends))) | 1).T
    return axes, evaluator.domain.projected(evaluator.domain.placed(mesh(axes)))


def probes(
    evaluator: Evaluator, x: Array, count: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return about so many points at which to look, and how many of them form a grid."""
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
    own = (
        evaluator.peaks[rng.integers(len(evaluator.peaks), size=each)]
        if len(evaluator.peaks)
        else x[:0]
    )
    if not len(own) and np.isfinite(domain.walls).all():  # designs sit at corners and midpoints
        low, high = domain.walls
        own = low + (high - low) * rng.integers(3, size=first.shape) / 2
    points = np.vstack([grid, mixed, own, far_and_near(evaluator.problem, each, rng)])
    return np.unique(domain.confined(domain.projected(points)), axis=0), len(grid)


def find_dips(
    evaluator: Evaluator, measure: Measure, count: int, enough: float, rng: np.random.Generator,
    earlier: Array,
) -> Dips:  # fmt: skip
    """Descend from the atoms, from earlier dips, and from probes below their neighbours."""
    domain = evaluator.domain
    x, masses, _ = evaluator.follow(measure.x, measure.masses)
    level = float(masses @ evaluator.surface(x)[0])
    points, on_grid = probes(evaluator, x, count, rng)
    given = np.vstack([x, earlier, evaluator.neglected(_NEGLECTED)])
    points = np.vstack([given, points])
    heights = evaluator.surface(points)[0]
    places = domain.embedded(points / domain.units if np.ptp(domain.units) else points)
    rank = min(2 * domain.freedom + 2, 8, len(points) - 1)
    if domain.freedom <= 10:
        radii, around = nearest(places, rank)
        lowest = heights <= heights[around].min(axis=1)
    else:  # where neighbours mean little, and take long to find
        radii = np.linalg.norm(points, axis=1) / 10
        lowest = np.ones(len(points), bool)
    lengths = radii / 4 / (1 if np.ptp(domain.units) else domain.units[0])
    lowest[: len(given)] = False
    best = np.flatnonzero(lowest)[np.argsort(heights[lowest])][: max(count // 16, 16)]
    starts = np.r_[np.arange(len(given)), best]
    least = 1e-3 * np.median(lengths) + 1e-12
    first_steps = np.maximum(lengths[starts], least)
    ends, depths = multistart(
        evaluator.surface,
        points[starts],
        lambda surface, x: minima(surface, domain, x, first_steps, enough),
    )
    relief = np.quantile(abs(heights[np.isfinite(heights)] - level), 0.5)
    grid = f"a grid of {on_grid:,} points and " if on_grid else ""
    basis = f"{len(starts):,} descents, from the atoms and the best of {grid}"
    basis += f"{max(len(points) - len(given) - on_grid, 0):,} scattered points"
    return Dips(ends, depths - level, float(relief), basis)
